"""A period's statement: the signed figures if it is closed, else those that closing it would sign.

An open period that follows a closed one opens on the signed stock. What has been corrected since then shows as a
prior-period adjustment, so that: loss = opening + prior period + in - out + recalibration - closing.
"""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Any, Literal

import polars as pl

from ledger.book import Snapshot
from ledger.closed_periods import Close, closes
from ledger.errors import Problem, RefusedError
from ledger.events.times import as_iso
from reconcile.balance.accounts import list_balances
from reconcile.balance.balances import Balances, summary_balance
from reconcile.balance.periods import Periods
from reconcile.reports.listings import caveats
from reconcile.runs.earliest_affected_day import earliest_affected_day

col = pl.col

Row = dict[str, Any]
# What the prior-period adjustment to stock consists of: opening + in - out + recalibration - loss.
PRIOR_LINES = ("opening", "in", "out", "recalibration", "loss")


@dataclass(frozen=True)
class Statement:
    """`rows` are those of `list_balances`, with `prior_period_kg` and `prior_LINE_kg`. Times in them are text."""

    site: str
    first: date
    last: date
    status: Literal["open", "awaiting approval", "closed"]
    # The ledger position that the figures are as of, and a digest of them by which they are signed off.
    position: int
    fingerprint: str
    currency: str | None
    rows: list[Row]
    notes: list[str]
    close: Close | None = None

    @property
    def signatures(self) -> list[dict[str, Any]]:
        """Who closed it and who approved that, each with the time and the event's position."""
        events = (self.close.event, self.close.approval) if self.close else ()
        return [
            {name: event[name] for name in ("kind", "author", "recorded_at", "position")}
            for event in events
            if event
        ]

    def as_document(self) -> dict[str, Any]:
        members = {name: value for name, value in vars(self).items() if name != "close"}
        return members | {"first": str(self.first), "last": str(self.last), "signatures": self.signatures}


def statement(
    snapshot: Snapshot, first: date, last: date, worked_out: Callable[[], Balances] | None = None
) -> Statement:
    """`worked_out` gives the period's balances, for a caller that keeps them."""
    known = closes(snapshot.log, snapshot.position)
    same = next((close for close in known if (close.first, close.last) == (first, last)), None)
    if same and same.in_force:
        return signed(same)
    closed = [close for close in known if close.in_force]
    if overlapping := [close for close in closed if close.first <= last and first <= close.last]:
        raise RefusedError(
            "A statement covers one closed period, or open days only. `balance` gives any span as it is known now.",
            (Problem(f"closed: {close.first} to {close.last}") for close in overlapping),
        )
    balances = (
        worked_out()
        if worked_out
        else summary_balance(snapshot, Periods.spanning(snapshot.site_history.calendar, first, last))
    )
    rows = list_balances(balances.rows).drop("period")
    rows = rows.with_columns(
        as_iso(col("closing_dip").cast(pl.Int64)),
        **{f"prior_{line}_kg": 0.0 for line in ("period", *PRIOR_LINES)},
        prior_period_volume15_m3=0.0,
        prior_period_gas_volume15_m3=0.0,
    )
    listed = rows.to_dicts()
    if closed and closed[-1].last + timedelta(days=1) == first:
        _open_on_signed_stock(listed, snapshot, closed)
    settings = snapshot.site_history.at(balances.periods.end_us).settings
    return Statement(
        settings.name,
        first,
        last,
        "awaiting approval" if same else "open",
        snapshot.position,
        _fingerprint(listed),
        settings.currency,
        listed,
        caveats(balances.quantities),
        same,
    )


def signed(close: Close) -> Statement:
    event = close.event
    return Statement(
        event["site"],
        close.first,
        close.last,
        "closed",
        event["as_of"],
        event["fingerprint"],
        event["currency"],
        event["rows"],
        event["notes"],
        close,
    )


def _fingerprint(rows: list[Row]) -> str:
    """Of the booked masses, the money and the verdicts. Uncertainties are floats, and count to the kilogram."""
    figures = [
        {
            name: round(value) if name.endswith("u_kg") else value
            for name, value in row.items()
            if name.endswith(("_kg", "scope", "verdict", "value"))
            and name not in ("detectable_kg", "upgraded_u_kg")
        }
        for row in rows
    ]
    return hashlib.sha256(json.dumps(figures, sort_keys=True).encode()).hexdigest()[:12]


def _grams(rows: list[Row], line: str) -> dict[str, int]:
    return {row["scope"]: round(row[f"{line}_kg"] * 1e3) for row in rows}


def _open_on_signed_stock(rows: list[Row], snapshot: Snapshot, closed: list[Close]) -> None:
    latest, calendar = closed[-1], snapshot.site_history.calendar
    signed_rows = {row["scope"]: row for row in latest.event["rows"]}
    for row in rows:
        before = signed_rows.get(row["scope"], {})
        for unit in ("kg", "volume15_m3", "gas_volume15_m3"):
            known, row[f"opening_{unit}"] = row[f"opening_{unit}"], before.get(f"closing_{unit}", 0.0)
            unknown = known is None or row[f"opening_{unit}"] is None
            row[f"prior_period_{unit}"] = (
                None if unknown else round(known - row[f"opening_{unit}"], 3 if unit == "kg" else 6)
            )
    touched = earliest_affected_day(snapshot, latest.event["as_of"])
    first = next((close.first for close in closed if touched and close.last >= touched), None)
    if first is None:
        return
    periods = Periods.spanning(calendar, first, latest.last)
    then, now = (
        list_balances(summary_balance(known, periods).rows).to_dicts()
        for known in (snapshot.earlier(latest.event["as_of"]), snapshot)
    )
    for line in PRIOR_LINES:
        then_g, now_g = _grams(then, line), _grams(now, line)
        for row in rows:
            row[f"prior_{line}_kg"] = (now_g.get(row["scope"], 0) - then_g.get(row["scope"], 0)) / 1e3
