"""A period's statement: the signed figures if it is closed, else those that closing it would sign.

An open period that follows a closed one opens on the signed stock. What has been corrected since then shows as a
prior-period adjustment, so that: loss = opening + prior period + in - out + recalibration - closing.
"""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Any, Literal, TypedDict

import polars as pl

from ledger.book import Snapshot
from ledger.closed_periods import Close, closes
from ledger.errors import Problem, RefusedError
from ledger.events.administrative import JsonObject
from ledger.events.times import as_iso
from ledger.projections.caveats import caveats
from ledger.remedies import Action, Remedy
from reconcile.balance.accounts import list_balances
from reconcile.balance.balances import Balances, summary_balance
from reconcile.balance.periods import Periods
from reconcile.balance.scopes import with_present_scopes
from reconcile.closing.alarms import period_alarms, with_alarms
from reconcile.closing.method_change import MethodChange, method_change
from reconcile.closing.prior_entries import prior_period_entries
from reconcile.runs import daily_runs
from reconcile.runs.earliest_affected_day import earliest_affected_day

col = pl.col

# A row of `list_balances`, as it is shown in JSON and stored in a close.
BalanceRow = dict[str, Any]
# What the prior-period adjustment to stock consists of: opening + in - out + recalibration - loss.
PRIOR_LINES = ("opening", "in", "out", "recalibration", "loss")


class Signature(TypedDict):
    """The envelope of a close or of its approval: the kind of event, who recorded it and when, and its position."""

    kind: str
    author: str
    recorded_at: str
    position: int


@dataclass(frozen=True)
class Statement:
    """The balances of a period, as they were signed or would be.

    `rows` are those of `list_balances`, the site's first, with `prior_period_kg` and a `prior_LINE_kg` for
    each of `PRIOR_LINES`. After a change of method, `prior_method_kg` and `prior_method_LINE_kg` say how much of those
    is due to it. Times in them are text.
    """

    site: str
    first: date
    last: date
    status: Literal["open", "awaiting approval", "closed"]
    # The ledger position that the figures are as of, and a digest of them by which they are signed off.
    position: int
    fingerprint: str
    currency: str | None
    rows: list[BalanceRow]
    notes: list[str]
    method_version: int
    # From `period_alarms` and `prior_period_entries`.
    alarms: list[JsonObject]
    prior_period_entries: list[JsonObject]
    close: Close | None = None

    @property
    def marked_rows(self) -> list[BalanceRow]:
        """The rows, each with the ids of its `alarms`, which those of an early close lack."""
        return with_alarms(self.rows, self.alarms)

    @property
    def signatures(self) -> list[Signature]:
        """Who closed the period and then who approved that, as far as either has happened."""
        events = (self.close.signed, self.close.approved) if self.close else ()
        return [
            Signature(
                kind=each.kind, author=each.author, recorded_at=each.recorded_at, position=each.position
            )
            for each in (event.envelope for event in events if event)
        ]

    def as_document(self) -> dict[str, Any]:
        """Return the statement as a JSON object."""
        members = {name: value for name, value in vars(self).items() if name != "close"}
        return members | {"first": str(self.first), "last": str(self.last), "signatures": self.signatures}


def statement(
    snapshot: Snapshot, first: date, last: date, get_balances: Callable[[], Balances] | None = None
) -> Statement:
    """Return the statement of the days from `first` to `last`.

    Refuses a span that overlaps a different, closed period.

    A caller that keeps the period's balances can supply them through `get_balances`.
    """
    all_closes = closes(snapshot.log, snapshot.position)
    same = next((close for close in all_closes if (close.first, close.last) == (first, last)), None)
    if same and same.in_force:
        return _signed_statement(snapshot, same, all_closes[: all_closes.index(same)])
    closed = [close for close in all_closes if close.in_force]
    if overlapping := [close for close in closed if close.first <= last and first <= close.last]:
        raise RefusedError(
            "A statement covers one closed period, or open days only.",
            (Problem(f"closed: {close.first} to {close.last}") for close in overlapping),
            [Remedy(Action.RUN, "for any span as it is known now", "balance")],
        )
    balances = (
        get_balances()
        if get_balances
        else summary_balance(snapshot, Periods.spanning(snapshot.site_history.calendar, first, last))
    )
    rows = list_balances(balances.rows).drop("period")
    rows = rows.with_columns(
        as_iso(col("closing_dip").cast(pl.Int64)),
        **{f"prior_{line}_kg": 0.0 for line in ("period", *PRIOR_LINES)},
        prior_period_volume15_m3=0.0,
        prior_period_gas_volume15_m3=0.0,
    )
    alarms = period_alarms(snapshot, first, last, balances.quantities)
    listed, notes, entries = with_alarms(rows.to_dicts(), alarms), [], []
    if closed and closed[-1].last + timedelta(days=1) == first:
        affected = _affected_days(snapshot, closed)
        _open_on_signed_stock(listed, snapshot, closed[-1], affected)
        entries = prior_period_entries(snapshot, closed[-1], affected, _has_corrections(listed))
        if change := method_change(snapshot, closed):
            _add_method_change(listed, change)
            notes.append(change.note)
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
        [*notes, *caveats(balances.quantities)],
        daily_runs.METHOD_VERSION,
        alarms,
        entries,
        same,
    )


def _signed_statement(snapshot: Snapshot, close: Close, before: list[Close]) -> Statement:
    """Return the statement that a close holds. What an early close did not store is read from the ledger as it was."""
    event = close.signed
    then, entries = snapshot.earlier(event.as_of), event.prior_period_entries
    if entries is None and before and _has_corrections(event.rows):
        entries = prior_period_entries(then, before[-1], _affected_days(then, before), has_changed=True)
    return Statement(
        event.site,
        close.first,
        close.last,
        "closed",
        event.as_of,
        event.fingerprint,
        event.currency,
        event.rows,
        event.notes,
        event.method_version,
        period_alarms(then, close.first, close.last) if event.alarms is None else event.alarms,
        entries or [],
        close,
    )


def _fingerprint(rows: list[BalanceRow]) -> str:
    """Return a digest of the booked masses, the money and the verdicts.

    Uncertainties are floats, so they count only to the kilogram. An envelope's figures follow from its members'.
    """
    figures = [
        {
            name: round(value) if name.endswith("u_kg") else value
            for name, value in row.items()
            if name.endswith(("_kg", "scope", "verdict", "value"))
            and name not in ("detectable_kg", "upgraded_u_kg")
            and not name.startswith("envelope_")
        }
        for row in rows
    ]
    return hashlib.sha256(json.dumps(figures, sort_keys=True).encode()).hexdigest()[:12]


def _grams_by_scope(rows: list[BalanceRow], line: str) -> dict[str, int]:
    return {row["scope"]: round(row[f"{line}_kg"] * 1e3) for row in rows}


def _has_corrections(rows: list[BalanceRow]) -> bool:
    """Return whether later data have changed any line of the closed periods."""
    return any(
        row.get(f"prior_{line}_kg", 0) != row.get(f"prior_method_{line}_kg", 0)
        for row in rows
        for line in PRIOR_LINES
    )


def _affected_days(snapshot: Snapshot, closed: list[Close]) -> Periods | None:
    """Return the span of the closed periods that events since the last close can have changed, or None."""
    affected = earliest_affected_day(snapshot, closed[-1].signed.as_of)
    first = next((close.first for close in closed if affected and close.last >= affected), None)
    return Periods.spanning(snapshot.site_history.calendar, first, closed[-1].last) if first else None


def _open_on_signed_stock(
    rows: list[BalanceRow], snapshot: Snapshot, latest: Close, periods: Periods | None
) -> None:
    """Change `rows` to open on the last close's stock, and fill in their prior-period adjustments.

    Each line of the adjustment is the closed periods' balance as known now, less the same as known at the close.
    """
    renames = snapshot.site_history.renames
    signed_rows = {row["scope"]: row for row in with_present_scopes(latest.signed.rows, renames)}
    for row in rows:
        before = signed_rows.get(row["scope"], {})
        for unit in ("kg", "volume15_m3", "gas_volume15_m3"):
            known, row[f"opening_{unit}"] = row[f"opening_{unit}"], before.get(f"closing_{unit}", 0.0)
            unknown = known is None or row[f"opening_{unit}"] is None
            row[f"prior_period_{unit}"] = (
                None if unknown else round(known - row[f"opening_{unit}"], 3 if unit == "kg" else 6)
            )
    if periods is None:
        return
    then, now = (
        with_present_scopes(list_balances(summary_balance(known, periods).rows).to_dicts(), renames)
        for known in (snapshot.earlier(latest.signed.as_of), snapshot)
    )
    for line in PRIOR_LINES:
        then_g, now_g = _grams_by_scope(then, line), _grams_by_scope(now, line)
        for row in rows:
            row[f"prior_{line}_kg"] = (now_g.get(row["scope"], 0) - then_g.get(row["scope"], 0)) / 1e3


def _add_method_change(rows: list[BalanceRow], change: MethodChange) -> None:
    """Add the change of method to each row's prior-period lines. The adjustment to its stock has it already."""
    for row in rows:
        row |= change.members.get(row["scope"], {})
        for line in PRIOR_LINES:
            row[f"prior_{line}_kg"] = round(
                row[f"prior_{line}_kg"] + row.get(f"prior_method_{line}_kg", 0.0), 3
            )
