"""What the ledger was told about one measurement, instrument or tank: when, by whom and why."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date
from typing import Any

import polars as pl

from ledger.book import Snapshot
from ledger.closed_periods import ADJUSTMENT_APPROVAL
from ledger.errors import NotFoundError, one_of
from ledger.events.encoding import VOID
from ledger.events.measurements import CALIBRATION, KINDS, Kind
from ledger.references import find_keys
from ledger.site.history import SITE_CHANGE, FactPath

Event = dict[str, Any]

# The columns in which a measurement of any kind can name equipment, besides its own instrument.
_NAMING = ("from", "to", "of")
_NOT_EQUIPMENT = ("site", "files", "documents", "budgets")


@dataclass(frozen=True)
class Difference:
    field: str
    before: Any
    after: Any


@dataclass(frozen=True)
class Entry:
    """One event. `action` is recorded, amended, voided, reinstated, approved, described or changed.

    The last two are of the site. `in_force` says of a measurement's version whether the books now use it.
    """

    position: int
    recorded_at: str
    author: str
    action: str
    kind: str
    ref: str
    reason: str | None
    changes: list[Difference] = field(default_factory=list)
    in_force: bool | None = None
    holds_from: str | None = None
    file: str | None = None
    row: int | None = None
    sha256: str | None = None


def measurement_history(
    snapshot: Snapshot, kind: Kind, ref: str, instrument: str | None = None, series: str | None = None
) -> list[Entry]:
    """Every version, oldest first. A voided measurement has a history too."""
    return _versions(snapshot, kind, find_keys(snapshot, kind, ref, instrument, series))


def equipment_history(snapshot: Snapshot, name: str) -> list[Entry]:
    """Of an instrument, a tank or anything else with an id in the site, oldest first.

    Its description and its budget's, its calibrations, and every version of each corrected measurement that names
    it. Measurements that were never corrected are left out.
    """
    known = {fact.path[1] for fact in snapshot.site_history.facts if fact.path[0] not in _NOT_EQUIPMENT}
    if name not in known:
        raise NotFoundError(f"The site has never had a {name!r}; {one_of(name, known)}")
    entries, versions = list(_site_changes(snapshot, name)), snapshot.versions
    corrected = "position IN (SELECT replaces FROM corrections UNION SELECT position FROM corrections)"
    for kind in filter(versions.has, KINDS.values()):
        own = (*(kind.instrument or ())[:1], "tank", "product")
        columns = [f'"{column}"' for column in dict.fromkeys((*own, *_NAMING)) if column in kind.schema]
        if columns and (kind is CALIBRATION or versions.has_corrections):
            where = f"$name IN ({', '.join(columns)}) AND {'true' if kind is CALIBRATION else corrected}"
            if (rows := versions.select(kind, where, name=name)).height:
                entries += _versions(snapshot, kind, rows.select(kind.key).to_series())
    return sorted(entries, key=lambda entry: entry.position)


def _entry(event: Event, action: str, kind: str, ref: str, **more: Any) -> Entry:
    return Entry(
        event["position"],
        event["recorded_at"],
        event["author"],
        action,
        kind,
        ref,
        event.get("reason"),
        **more,
    )


def _ref(kind: Kind, event: Event) -> str:
    if kind.number:
        return str(event[kind.number])
    return f"{event.get(kind.instrument[0]) if kind.instrument else ''}@{event['time']}"


def _versions(snapshot: Snapshot, kind: Kind, keys: pl.Series) -> list[Entry]:
    filed = snapshot.log.filed_under(keys).filter(pl.col("position") <= snapshot.position)
    latest = dict(filed.select("key", "position").iter_rows())
    values: dict[str, Event] = {}
    voided: set[int] = set()
    imports: dict[int | None, Event] = {None: {}}
    entries = []
    for event in map(json.loads, filed["body"]):
        before = values.get(event["key"], {})
        if event["kind"] == VOID:
            voided.add(event["position"])
            entries.append(_entry(event, "voided", kind.name, _ref(kind, before)))
            continue
        values[event["key"]] = event
        if (source := event.get("source")) not in imports:
            imports[source] = snapshot.log.event(source)
        entries.append(
            _entry(
                event,
                "reinstated" if event.get("replaces") in voided else "amended" if before else "recorded",
                kind.name,
                _ref(kind, event),
                changes=[
                    Difference(name, before.get(name), event.get(name))
                    for name in kind.schema
                    if before.get(name) != event.get(name)
                ],
                in_force=event["position"] == latest[event["key"]],
                file=imports[source].get("file"),
                row=event.get("row"),
                sha256=imports[source].get("sha256"),
            )
        )
    refs = {entry.position: entry.ref for entry in entries}
    for event in snapshot.log.events_under(f"{ADJUSTMENT_APPROVAL}|", snapshot.position):
        if event["approves"] in refs:
            entries.append(_entry(event, "approved", kind.name, refs[event["approves"]]))
    return sorted(entries, key=lambda entry: entry.position)


def _site_changes(snapshot: Snapshot, name: str) -> Iterator[Entry]:
    """`before` is the value that held on the same day, as the ledger had it until that event."""
    budgets = {
        ("budgets", fact.value)
        for fact in snapshot.site_history.facts
        if fact.path[1:] == (name, "budget") and fact.value
    }
    told: dict[FactPath, dict[str, Any]] = {}
    for event in snapshot.log.events_under(SITE_CHANGE, snapshot.position):
        day, changes, action = event["holds_from"], [], "changed" if told else "described"
        for fact in event["facts"]:
            path = tuple(fact["path"])
            if path in budgets or (path[1] == name and path[0] not in _NOT_EQUIPMENT):
                by_day = told.setdefault(path, {})
                before = by_day.get(max((since for since in by_day if since <= day), default=""))
                changes.append(Difference(".".join(path), before, fact["value"]))
                by_day[day] = fact["value"]
        if changes:
            holds_from = None if day == date.min.isoformat() else day
            yield _entry(event, action, SITE_CHANGE, name, changes=changes, holds_from=holds_from)
