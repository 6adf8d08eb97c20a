"""What the ledger was told about one measurement, instrument or tank: when, by whom and why."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cache
from typing import Any, Literal

import polars as pl

from ledger.book import Snapshot
from ledger.errors import NotFoundError, one_of
from ledger.events.administrative import (
    AdjustmentApproved,
    MeasurementsImported,
    MeasurementVoided,
    SiteChanged,
)
from ledger.events.envelope import Envelope, StoredEvent
from ledger.events.measurements import CALIBRATION, KINDS, Kind
from ledger.open_entries import is_ending
from ledger.references import find_keys
from ledger.site.history import FLAT_SECTIONS, FactPath
from ledger.site.renames import RENAMABLE

HistoryAction = Literal[
    "recorded", "ended", "amended", "voided", "reinstated", "approved", "described", "changed"
]

# The columns in which a measurement of any kind can name equipment, besides its own instrument.
_EQUIPMENT_COLUMNS = ("from", "to", "of")


@dataclass(frozen=True)
class Difference:
    """A field of a measurement, or a key of the site, that an event changed. None is blank."""

    field: str
    before: Any
    after: Any


@dataclass(frozen=True)
class HistoryEntry:
    """An event in the history of a measurement or of equipment.

    The actions "described" and "changed" are of the site. `in_force` says of a measurement's version whether the
    books now use it. `file`, `row` and `sha256` say where it was imported from.
    """

    position: int
    recorded_at: str
    author: str
    action: HistoryAction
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
) -> list[HistoryEntry]:
    """Return every version of a measurement, oldest first. A voided measurement has a history too."""
    return _versions(snapshot, kind, find_keys(snapshot, kind, ref, instrument, series))


def equipment_history(snapshot: Snapshot, name: str) -> list[HistoryEntry]:
    """Return the history of an instrument, a tank or anything else with an id in the site, oldest first.

    That is its description and its budget's, its calibrations, and every version of each corrected measurement that
    names it. Measurements that were never corrected are left out.
    """
    renames = snapshot.site_history.renames
    known = {fact.path[1] for fact in snapshot.site_history.facts if fact.path[0] not in FLAT_SECTIONS}
    name = name if name in known else renames.present_id(RENAMABLE, name)
    if name not in known:
        raise NotFoundError(f"The site has never had a {name!r}; {one_of(name, known)}")
    entries, versions = list(_site_changes(snapshot, name)), snapshot.versions
    corrected = "position IN (SELECT replaces FROM corrections UNION SELECT position FROM corrections)"
    for kind in filter(versions.has, KINDS.values()):
        own = (*(kind.instrument or ())[:1], "tank", "product")
        columns = [
            f'"{column}"' for column in dict.fromkeys((*own, *_EQUIPMENT_COLUMNS)) if column in kind.schema
        ]
        if columns and (kind is CALIBRATION or versions.has_corrections):
            where = f"$name IN ({', '.join(columns)}) AND {'true' if kind is CALIBRATION else corrected}"
            if (rows := versions.select(kind, where, name=name)).height:
                listed = _versions(snapshot, kind, renames.as_stored(kind, rows).select(kind.key).to_series())
                entries += _without_mere_endings(listed) if kind.may_be_open else listed
    return sorted(entries, key=lambda entry: entry.position)


def _without_mere_endings(entries: list[HistoryEntry]) -> list[HistoryEntry]:
    """Return the entries of those movements that were corrected, and not only ended."""
    corrected = {entry.ref for entry in entries if entry.action not in ("recorded", "ended")}
    return [entry for entry in entries if entry.ref in corrected]


def _entry(
    envelope: Envelope, action: HistoryAction, kind: str, ref: str, reason: str | None = None
) -> HistoryEntry:
    return HistoryEntry(envelope.position, envelope.recorded_at, envelope.author, action, kind, ref, reason)


def reference_of(kind: Kind, version: StoredEvent) -> str:
    """Return what people know a measurement by: its number, or INSTRUMENT@TIME."""
    if kind.number:
        return str(version[kind.number])
    return f"{version.get(kind.instrument[0]) if kind.instrument else ''}@{version['time']}"


def what_changed(event: SiteChanged, most: int = 6) -> str:
    """Return a phrase that names what a site change changed, such as "T-1 renamed T-9, meters.FM-1.factor"."""
    names = [
        *(f"{old} renamed {new}" for _, old, new in event.renames),
        *(".".join(fact.path) for fact in event.facts),
    ]
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest or "the rules of the time zone"


def _versions(snapshot: Snapshot, kind: Kind, keys: pl.Series) -> list[HistoryEntry]:
    """Return an entry for each version, void and approval of the measurements under these keys, oldest first."""
    filed = snapshot.log.filed_under(keys).filter(pl.col("position") <= snapshot.position)
    latest_position = dict(filed.select("key", "position").iter_rows())
    import_at = cache(lambda position: MeasurementsImported.from_stored(snapshot.log.event(position)))
    previous: dict[str, StoredEvent] = {}
    voids: set[int] = set()
    entries = []
    for event in map(json.loads, filed["body"]):
        envelope = Envelope.of(event)
        before, reason = previous.get(envelope.key, {}), event.get("reason")
        if envelope.kind == MeasurementVoided.kind:
            voids.add(envelope.position)
            entries.append(_entry(envelope, "voided", kind.name, reference_of(kind, before), reason))
            continue
        previous[envelope.key] = event
        imported = import_at(event["source"]) if event.get("source") else None
        action: HistoryAction = "recorded"
        if event.get("replaces") in voids:
            action = "reinstated"
        elif before:
            action = "ended" if is_ending(before, event) else "amended"
        entries.append(
            replace(
                _entry(envelope, action, kind.name, reference_of(kind, event), reason),
                changes=[
                    Difference(name, before.get(name), event.get(name))
                    for name in kind.schema
                    if before.get(name) != event.get(name)
                ],
                in_force=envelope.position == latest_position[envelope.key],
                file=imported.file if imported else None,
                row=event.get("row"),
                sha256=imported.sha256 if imported else None,
            )
        )
    refs = {entry.position: entry.ref for entry in entries}
    for approval in snapshot.log.read(AdjustmentApproved, snapshot.position):
        if approval.approves in refs:
            entries.append(_entry(approval.envelope, "approved", kind.name, refs[approval.approves]))
    return sorted(entries, key=lambda entry: entry.position)


def _site_changes(snapshot: Snapshot, name: str) -> Iterator[HistoryEntry]:
    """Yield an entry for each site change that touched this equipment or its budget.

    A difference's `before` is the value that held on the same day, as the ledger had it until that event.
    """
    budgets = {
        ("budgets", fact.value)
        for fact in snapshot.site_history.facts
        if fact.path[1:] == (name, "budget") and fact.value
    }
    present = snapshot.site_history.renames.present_id
    values_by_day: dict[FactPath, dict[date, Any]] = {}
    for event in snapshot.log.read(SiteChanged, snapshot.position):
        action: HistoryAction = "changed" if values_by_day else "described"
        day = event.holds_from
        changes = [Difference("id", old, new) for at, old, new in event.renames if present([at], new) == name]
        for (section, of, *keys), value in event.facts:
            path = (section, present([section], of), *keys)
            if path in budgets or (path[1] == name and section not in FLAT_SECTIONS):
                by_day = values_by_day.setdefault(path, {})
                before = by_day.get(max((since for since in by_day if since <= day), default=day))
                changes.append(Difference(".".join(path), before, value))
                by_day[day] = value
        if changes:
            entry = _entry(event.envelope, action, event.kind, name, event.reason)
            yield replace(entry, changes=changes, holds_from=None if day == date.min else day.isoformat())
