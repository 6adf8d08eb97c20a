"""The entries behind a prior-period adjustment: what has been recorded about closed days since they were signed."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

import polars as pl

from ledger.book import Snapshot
from ledger.closed_periods import Close, back_dating_approvals
from ledger.events.administrative import JsonObject, MeasurementVoided, SiteChanged
from ledger.events.envelope import StoredEvent
from ledger.events.measurements import DECLARED_STOCK, KINDS, TANK_DIP
from ledger.history import reference_of, what_changed
from ledger.open_entries import is_ending
from reconcile.balance.periods import Periods
from reconcile.closing.period_changes import diff


def back_dated(snapshot: Snapshot, latest: Close) -> list[StoredEvent]:
    """Return the events since the last close that are dated in closed days, or correct something that is.

    These are measurements, their corrections and voids, and changes to the site.
    """
    since, versions = latest.signed.as_of, snapshot.versions
    end_us = snapshot.site_history.calendar.end_us(latest.last)
    dated: set[int] = set()
    correcting: set[int] = set()
    for kind in filter(versions.has, KINDS.values()):
        closed = f"SELECT position FROM {kind.name} WHERE {kind.placed_at_sql} <= $end"
        dated.update(versions.query(f"{closed} AND position > $since", end=end_us, since=since).to_series())
        if versions.has_corrections:
            sql = f"SELECT position FROM corrections WHERE position > $since AND replaces IN ({closed})"
            correcting.update(versions.query(sql, end=end_us, since=since).to_series())
    events = [
        event
        for event in _events_at(
            snapshot, sorted(each for each in dated | correcting if each <= snapshot.position)
        )
        # A movement that was running at the close has to end some time.
        if event["position"] in dated or not is_ending(snapshot.log.event(event["replaces"]), event)
    ]
    events += [
        each.to_stored()
        for each in snapshot.log.read(SiteChanged, snapshot.position)
        if each.envelope.position > since and each.holds_from <= latest.last and each.facts
    ]
    return sorted(events, key=lambda event: event["position"])


def _events_at(snapshot: Snapshot, positions: Sequence[int]) -> Iterator[StoredEvent]:
    """Yield the events at these sorted positions. Neighbours, such as the rows of one file, are read together."""
    runs = pl.DataFrame({"at": positions}, schema={"at": pl.Int64})
    runs = runs.group_by(run=pl.col("at") - pl.int_range(pl.len()), maintain_order=True).agg(
        low=pl.col("at").min(), high=pl.col("at").max()
    )
    for _, low, high in runs.iter_rows():
        for page in snapshot.log.pages(low - 1, high):
            yield from map(json.loads, page["body"])


def prior_period_entries(
    snapshot: Snapshot, latest: Close, periods: Periods | None, has_changed: bool
) -> list[JsonObject]:
    """Return an entry for each event since the last close that is back-dated, or has changed a closed figure.

    `periods` are the closed days that can have changed, and `has_changed` says whether their balances have. `mass_kg`
    is the change in the measurement's own mass, and stands on the last of its entries. It is None for an event that has
    no mass of its own, such as a sample, unless that alone has changed one instrument's flows.
    """
    since = latest.signed.as_of
    events = {event["position"]: event for event in back_dated(snapshot, latest)}
    dated = set(events)
    masses: dict[str, list[dict[str, Any]]] = {}
    recomputed = []
    if periods and (events or has_changed):
        changes = diff(snapshot.earlier(since), snapshot, periods)
        readings = [row for row in changes["measurements"] if row["change"] != "recomputed"]
        recomputed = [row for row in changes["measurements"] if row["change"] == "recomputed"]
        at = sorted({row["position"] for row in (*readings, *changes["events"] * has_changed)})
        found = {event["position"]: event for event in _events_at(snapshot, at)}
        for row in readings:
            masses.setdefault(found[row["position"]]["key"], []).append(row)
        if has_changed:
            events |= {at: event for at, event in found.items() if at > since}
    approvals = back_dating_approvals(snapshot.log, snapshot.position)
    ordered = [events[at] for at in sorted(events)]
    newest = {event["key"]: event["position"] for event in ordered}
    entries = [
        _entry(snapshot, event)
        | _masses(masses.get(event["key"], []) if newest[event["key"]] == event["position"] else [])
        | {"back_dated": event["position"] in dated, "approved_by": approvals.get(event["position"])}
        for event in ordered
    ]
    without_mass = [entry for entry in entries if entry["mass_kg"] is None]
    sources = {(row["kind"], row["instrument"]) for row in recomputed}
    if len(without_mass) == len(sources) == 1 and recomputed[0]["kind"] not in (
        TANK_DIP.name,
        DECLARED_STOCK.name,
    ):
        without_mass[0] |= _masses(recomputed)
    return entries


def _masses(readings: Sequence[dict[str, Any]]) -> JsonObject:
    """Return the readings' mass before and after, and its change. Each is None where none of them had a figure."""
    sides = [[row[name] for row in readings if row[name] is not None] for name in ("before_kg", "after_kg")]
    before_kg, after_kg = (round(sum(side), 3) if side else None for side in sides)
    change_kg = round((after_kg or 0.0) - (before_kg or 0.0), 3) if any(sides) else None
    return {"mass_kg": change_kg, "before_kg": before_kg, "after_kg": after_kg}


def _entry(snapshot: Snapshot, event: StoredEvent) -> JsonObject:
    acts_on = event.get("replaces") or event.get("approves")
    subject = event if event["kind"] in KINDS or not acts_on else snapshot.log.event(acts_on)
    if event["kind"] == SiteChanged.kind:
        action, ref = "changed", what_changed(SiteChanged.from_stored(event))
    else:
        action, ref = "recorded", reference_of(KINDS[subject["kind"]], subject)
        if event["kind"] not in KINDS:
            action = "voided" if event["kind"] == MeasurementVoided.kind else "approved"
        elif acts_on:
            before = snapshot.log.event(acts_on)
            ends = is_ending(before, event)
            action = (
                "reinstated" if before["kind"] == MeasurementVoided.kind else "ended" if ends else "amended"
            )
    return {
        "kind": subject["kind"],
        "ref": ref,
        "author": event["author"],
        "reason": event.get("reason"),
        "action": action,
        "position": event["position"],
        "recorded_at": event["recorded_at"],
    }
