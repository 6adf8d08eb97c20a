"""Rebuild a book that was started under the wrong time zone, as a new book under the right one.

Every event is carried over in order, with its author. A time that was read on the site's clock keeps that reading; one
that came with an offset keeps its instant. Runs, closes and checkpoints are of the old days, and stay behind.
"""

import json
import shutil
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path
from tempfile import TemporaryDirectory

import polars as pl

from ingest.cells.aliases import SiteIds
from ingest.layouts.model import Layout, layout_of
from ingest.read_file import FileReader
from ingest.values.rows import ImportContext
from ledger.backup import copy_other_tables
from ledger.book import LEDGER_FILE, Book, Snapshot, first_site_event, make_folder
from ledger.errors import RefusedError
from ledger.events import administrative as events
from ledger.events.encoding import decode, encode
from ledger.events.envelope import LINEAGE_MEMBERS
from ledger.events.fields import FIELDS
from ledger.events.measurements import KINDS, Kind
from ledger.events.zones import Zone, installed_rules
from ledger.store.log import Writer
from ledger.store.source_files import keep, kept_file
from ledger.store.sqlite import Sqlite

col = pl.col

_CARRIED = (
    *KINDS,
    *(
        each.kind
        for each in (
            events.SiteChanged,
            events.MeasurementsImported,
            events.ImportWithdrawn,
            events.MeasurementVoided,
            events.RowsLeftOut,
            events.LayoutSaved,
            events.AdjustmentApproved,
            events.FindingAnswered,
            events.AccessGranted,
            events.AccessRevoked,
        )
    ),
)
_TRANSACTION = ["author", "recorded_at"]
_ORIGIN = pl.Struct({"author": pl.String, "recorded_at": pl.String, "source": pl.Int64})
_SETTINGS_FILES = ("service.toml", "signing-key.pem")


@dataclass
class Rebuilt:
    """How many versions of measurements were carried over, how many of them moved, and how many came with no file."""

    measurements: int = 0
    moved: int = 0
    entered: int = 0


def rebuild(book: Book, folder: Path, timezone: str, entries_have_offsets: bool = False) -> Rebuilt:
    """Make the new book in a folder that has none, and return the counts. The old book is left as it is.

    What was entered with no file is taken as read on the site's clock, unless `entries_have_offsets`.
    """
    snapshot = book.at()
    if not installed_rules(timezone):
        raise RefusedError(f'{timezone!r} is not a time zone; expected one such as "Europe/Vilnius".')
    if timezone == snapshot.site_history.calendar.zone.key:
        raise RefusedError(f"The book's time zone is {timezone} already.")
    if (folder / LEDGER_FILE).exists():
        raise RefusedError(f"{folder} already holds a book.")
    make_folder(folder)
    with TemporaryDirectory(dir=folder, prefix=".unfinished-") as scratch:
        draft = Path(scratch, LEDGER_FILE)
        with Book(Path(scratch), book.store.clock, Sqlite(draft)) as new:
            counts = _Carrier(snapshot, Zone(timezone), new, entries_have_offsets).carry()
            copy_other_tables(book.store.database, new.store.database)
        for name in _SETTINGS_FILES:
            if (book.folder / name).exists() and not (folder / name).exists():
                shutil.copy2(book.folder / name, folder / name)
        draft.rename(folder / LEDGER_FILE)
    return counts


class _Carrier:
    """Copies the events, and keeps track of their new positions and times."""

    def __init__(self, old: Snapshot, zone: Zone, new: Book, entries_have_offsets: bool) -> None:
        self._old, self._zone, self._new, self._entries_have_offsets = old, zone, new, entries_have_offsets
        # For each stretch of events that were carried over together: its last old position, and how far it moved.
        self._lasts: list[int] = []
        self._shifts: list[int] = []
        self._stated_us: dict[str, pl.Series] = {}  # by the hash of a file and how it was read
        self._counts = Rebuilt()

    def carry(self) -> Rebuilt:
        """Copy every event that is carried over, and return the counts."""
        for (author, _), stretches in groupby(
            self._stretches(), lambda rows: rows.select(_TRANSACTION).row(0)
        ):
            with self._new.store.writing(author, create=not self._lasts) as writer:
                for rows in stretches:
                    if kind := KINDS.get(rows["kind"][0]):
                        self._carry_measurements(writer, kind, rows)
                    else:
                        self._carry_others(writer, rows)
                    self._lasts.append(rows["position"][-1])
                    self._shifts.append(writer.position - rows["position"][-1])
        return self._counts

    def _stretches(self) -> Iterator[pl.DataFrame]:
        """Yield runs of consecutive events that share their kind, transaction and source."""
        for page in self._old.log.pages(0, self._old.position, _CARRIED):
            page = page.with_columns(col("body").str.json_decode(_ORIGIN).struct.unnest())
            run = pl.struct(
                "kind", "recorded_at", "source", gap=col("position") - pl.int_range(pl.len())
            ).rle_id()
            yield from page.with_columns(run=run).partition_by("run")

    def _position(self, old: int) -> int:
        return old + self._shifts[bisect_left(self._lasts, old)]

    def _carry_others(self, writer: Writer, rows: pl.DataFrame) -> None:
        for stored in map(json.loads, rows["body"]):
            event = events.read_administrative(stored)
            match event:
                case events.SiteChanged() if stored["position"] == 1:
                    event = first_site_event(dict(event.facts) | {("site", "timezone"): self._zone.key})
                case events.SiteChanged():
                    event = replace(event, zone_rules=None)
                case events.MeasurementsImported(sha256=str(sha256), kept_bytes=int()):
                    keep(writer, kept_file(self._old.log, sha256))
                case events.ImportWithdrawn():
                    event = replace(event, sources=list(map(self._position, event.sources)))
                case events.MeasurementVoided():
                    position = self._position(event.replaces)
                    event = replace(event, replaces=position, measurement_key=writer.event(position)["key"])
                case events.AdjustmentApproved():
                    event = replace(event, approves=self._position(event.approves))
            assert event
            writer.record(event)

    def _carry_measurements(self, writer: Writer, kind: Kind, stored: pl.DataFrame) -> None:
        rows = decode(kind, stored["body"]).with_columns(
            reason=stored["body"].str.json_path_match("$.reason")
        )
        source = events.MeasurementsImported.from_stored(self._old.log.event(rows["source"][0]))
        times = [name for name in kind.schema if FIELDS[name].type == "time"]
        moved = rows.with_columns(self._moved_us(rows[name], source) for name in times)
        for index, before in enumerate(rows["replaces"]) if rows["replaces"].count() else ():
            for name in times if before else ():
                moved[index, name] = self._as_before(
                    writer, kind, before, name, rows[index, name], moved[index, name]
                )
        self._counts.measurements += rows.height
        self._counts.moved += int(
            (moved.select(kind.placed_at) != rows.select(kind.placed_at)).to_series().sum()
        )
        self._counts.entered += rows.height * (source.kept_bytes is None)
        moved = moved.with_columns(kind.key, col("source", "replaces").map_elements(self._position, pl.Int64))
        writer.append_many(moved, pl.lit(kind.name), encode(moved, [*LINEAGE_MEMBERS, *kind.schema]))

    def _as_before(self, writer: Writer, kind: Kind, before: int, name: str, old_us: int, new_us: int) -> int:
        """Return a correction's new time. One that it did not change goes wherever the version before it went."""
        while (event := self._old.log.event(before))["kind"] != kind.name:
            before = event["replaces"]
        old, new = (
            decode(kind, pl.Series([body]))
            for body in (json.dumps(event), writer.body(self._position(before)))
        )
        return int(new[name][0]) if old_us is not None and old[name][0] == old_us else new_us

    def _moved_us(self, times_us: pl.Series, source: events.MeasurementsImported) -> pl.Series:
        """Return the instants at which the right clock showed these times, but for those that came with an offset."""
        if source.kept_bytes is None and self._entries_have_offsets:
            return times_us
        wall_us = self._old.site_history.calendar.zone.wall_clocks(times_us).cast(pl.Int64)
        moved_us = self._zone.instants_us(wall_us)[0].fill_null(times_us).alias(times_us.name)
        if source.kept_bytes is None:
            return moved_us
        return times_us.zip_with(times_us.is_in(self._stated_in(source).implode()).fill_null(False), moved_us)

    def _stated_in(self, source: events.MeasurementsImported) -> pl.Series:
        """Return the instants of a file that do not depend on the site's zone: it gives them under either."""
        key = json.dumps([source.sha256, source.layout])
        if key not in self._stated_us:
            under_old, under_new = (self._times_us(source, zone) for zone in (None, self._zone))
            same = (
                under_old.filter(under_old == under_new)
                if len(under_old) == len(under_new)
                else under_old.clear()
            )
            self._stated_us = {key: same}
        return self._stated_us[key]

    def _times_us(self, source: events.MeasurementsImported, zone: Zone | None) -> pl.Series:
        """Return every time that a kept file gives, in order, were the site in this zone or else in its own."""
        history = self._old.site_history
        calendar = replace(history.calendar, zone=zone or history.calendar.zone)
        context = ImportContext(SiteIds(history), calendar, self._new.store.clock())
        reader = FileReader(history.latest, context, None, {}, layout_of(source.layout or {}), Layout())
        if not source.proving:
            reader.read(str(source.file), kept_file(self._old.log, str(source.sha256)))
        if reader.problems and not reader.parts:
            raise RefusedError(
                f"{source.file} can no longer be read, so its times cannot be told.", reader.problems
            )
        columns = (part.batch.rows[name] for part in reader.parts for name in part.mapping.times)
        return pl.concat([pl.Series(dtype=pl.Int64), *columns])
