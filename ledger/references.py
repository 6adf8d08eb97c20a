"""Finds a measurement by the reference that people know it by."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import polars as pl

from ledger.book import Snapshot
from ledger.errors import ConflictError, NotFoundError, Problem, RefusedError
from ledger.events.envelope import StoredEvent
from ledger.events.measurements import KINDS, Kind
from ledger.events.times import parse_moment, to_us
from ledger.remedies import Action, Remedy
from ledger.store.log import Log
from ledger.store.records import Records

col = pl.col

# Rows of these kinds can share a reference. REF#PART names one, as in Aurora@2026-03-02T06:00#1P or C-17#400.
_PARTS = {
    "ship_gauge": ("tank", "stage", "movement"),
    "calibration": ("flow_per_hour", "load_kg"),
    "declared_stock": ("product",),
}


class Numbered(NamedTuple):
    """A measurement that bears a certain number."""

    kind: str
    instrument: str | None
    time_us: int
    position: int


def find_measurement(
    snapshot: Snapshot, kind: Kind, ref: str, instrument: str | None = None, series: str | None = None
) -> int:
    """Return the position of a measurement's version in force.

    `ref` is its number, or INSTRUMENT@TIME. Refuses a reference that fits none, or several.
    """
    rows = _matching(snapshot, snapshot.records, kind, ref, instrument, series)
    if rows.is_empty():
        raise NotFoundError(
            f"The books hold no {kind.name} {ref}: it was never recorded, or has been voided."
        )
    return int(_only(snapshot, kind, ref, rows)["position"][0])


def latest_version(log: Log, position: int) -> StoredEvent:
    """Return the measurement at a position. Raises ConflictError if it has since been corrected or voided."""
    event = log.event(position)
    if event["kind"] not in KINDS:
        raise NotFoundError(f"There is no measurement at position {position}.")
    if log.filed_under(pl.Series([event["key"]]))["position"][-1] != position:
        raise ConflictError("That measurement has since been corrected or voided.")
    return event


def find_keys(
    snapshot: Snapshot, kind: Kind, ref: str, instrument: str | None = None, series: str | None = None
) -> pl.Series:
    """Return the keys that a measurement is filed under, even a voided one.

    A certificate has a key for each of its points.
    """
    rows = _matching(snapshot, snapshot.versions, kind, ref, instrument, series)
    if rows.is_empty():
        raise NotFoundError(f"The ledger holds no {kind.name} {ref}.")
    keys = snapshot.site_history.renames.as_stored(kind, rows).select(kind.key)
    rows = rows.hstack(keys).unique("key", keep="last", maintain_order=True)
    identity = (
        ["instrument", "series"] if kind.instrument and kind.instrument[0] in kind.identity else ["series"]
    )
    _only(snapshot, kind, ref, rows.unique(identity, maintain_order=True))
    return rows["key"]


def _parts_of(kind: Kind, row: Mapping[str, Any]) -> list[str]:
    """Return the texts that can follow a # to tell this row from others with its reference."""
    values = (row[name] for name in _PARTS.get(kind.name, ()))
    return [f"{value:.15g}" if isinstance(value, float) else value for value in values if value is not None]


def _matching(
    snapshot: Snapshot, records: Records, kind: Kind, ref: str, instrument: str | None, series: str | None
) -> pl.DataFrame:
    """Return the rows that fit a reference, with any #PART after it."""
    parts: list[str] = []
    # A certificate's number or a ship's name may hold a # of its own.
    while kind.name in _PARTS and "#" in ref.rpartition("@")[2]:
        if kind.number and _named(snapshot, records, kind, ref, instrument, series).height:
            break
        ref, _, part = ref.rpartition("#")
        parts.append(part)
    rows = _named(snapshot, records, kind, ref, instrument, series)
    if parts:
        fits = [set(parts) <= set(_parts_of(kind, row)) for row in rows.iter_rows(named=True)]
        return rows.filter(pl.Series(fits, dtype=pl.Boolean))
    return rows


def _named(
    snapshot: Snapshot, records: Records, kind: Kind, ref: str, instrument: str | None, series: str | None
) -> pl.DataFrame:
    """Return the rows that fit a number or INSTRUMENT@TIME, with an `instrument` column added."""
    calendar = snapshot.site_history.calendar
    if kind.number:
        rows = records.select(kind, f'"{kind.number}" = $ref', ref=ref)
    else:
        named, _, moment = ref.rpartition("@")
        if not (instrument := named or instrument):
            raise RefusedError(f"A {kind.name} is known as INSTRUMENT@TIME, such as T-1@2026-03-02T06:00.")
        rows = records.select(kind, "time = $time", time=to_us(parse_moment(moment, calendar.zone)))
    rows = rows.with_columns(kind.instrument_id)
    if instrument is not None:
        instrument = snapshot.site_history.renames.present_id((kind.instrument or ())[1:], instrument)
        rows = rows.filter(col("instrument") == instrument)
    if series is not None:
        rows = rows.filter(col("series").fill_null("") == series)
    return rows


def _only(snapshot: Snapshot, kind: Kind, ref: str, rows: pl.DataFrame) -> pl.DataFrame:
    """Return the rows if there is at most one. Otherwise refuse, listing how each can be named."""
    calendar = snapshot.site_history.calendar
    if rows.height > 1 and kind.name in _PARTS and rows.n_unique(["instrument", "series"]) == 1:
        raise RefusedError(
            f"There are {rows.height} of {kind.name} {ref}. Name one of them:",
            (Problem("#".join([ref, *_parts_of(kind, row)])) for row in rows.iter_rows(named=True)),
        )
    if rows.height > 1:
        raise RefusedError(
            f"There are {rows.height} of {kind.name} {ref}.",
            (
                Problem(f"instrument {by}, series {of or 'blank'}, at {calendar.wall_clock(time)}")
                for by, of, time in rows.select("instrument", "series", kind.placed_at).iter_rows()
            ),
            [Remedy(Action.INSTRUMENT, "to choose one"), Remedy(Action.SERIES, "to choose one")],
        )
    return rows


def bearing_number(
    snapshot: Snapshot, number: str, instrument: str | None = None, series: str | None = None
) -> list[Numbered]:
    """Return the last version of each measurement, of any kind, that has this number. Voided ones count too."""
    found = []
    for kind in (each for each in KINDS.values() if each.number and snapshot.versions.has(each)):
        rows = _named(snapshot, snapshot.versions, kind, number, instrument, series).sort("position")
        rows = rows.with_columns(kind.key).unique("key", keep="last", maintain_order=True)
        found += [
            Numbered(kind.name, *row) for row in rows.select("instrument", kind.placed_at, "position").rows()
        ]
    return found
