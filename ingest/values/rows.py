"""Turn a sheet's columns into typed rows of one kind."""

from dataclasses import dataclass
from datetime import datetime

import polars as pl

from ingest.cells.aliases import SiteIds
from ingest.mapping.fields import ColumnMapping
from ingest.values.context import SheetContext
from ingest.values.movement_log import check_statuses, refuse_unread_meters, still_running
from ingest.values.numeric_fields import read_numeric_fields
from ingest.values.text_fields import read_text_fields, refuse_unfinished
from ingest.values.time_fields import TimeReader
from ledger.errors import Note, Problem
from ledger.events.times import Calendar

col = pl.col


@dataclass(frozen=True)
class ImportContext:
    """What holds for every sheet of an import: the site's ids, its calendar and the present time."""

    names: SiteIds
    calendar: Calendar
    now: datetime


def typed_rows(mapping: ColumnMapping, import_context: ImportContext, context: SheetContext) -> pl.DataFrame:
    """Return `row` and every field of the kind, in the ledger's units.

    A cell that cannot be read is added to the context's problems.
    """
    kind, sheet = mapping.kind, context.sheet
    running = still_running(mapping, sheet)
    refuse_unfinished(context, check_statuses(running, context))
    refuse_unread_meters(mapping, import_context.names, context)
    _refuse_short_rows(mapping, context)
    columns = {"row": sheet.rows} | read_text_fields(mapping, import_context.names, context)
    instruments = columns.get(kind.instrument[0] if kind.instrument else "", sheet.constant(""))
    columns |= read_numeric_fields(mapping, instruments, import_context.names, context)
    time_reader = TimeReader(
        context,
        import_context.calendar,
        import_context.now,
        instruments,
        one_per_time="time" in kind.identity,
        running=running,
        takes_day_only=kind.bare_day is None,
    )
    for name, moments in mapping.times.items():
        bare_day = kind.bare_day_of(name) or context.layout.day_only
        columns[name] = time_reader.read(
            moments, bare_day, mapping.times.get("time") if name == "started" else None
        )
    return kind.complete(pl.DataFrame(columns))


def _refuse_short_rows(mapping: ColumnMapping, context: SheetContext) -> None:
    """Refuse the rows that end before a column in use: a cell lost in the middle would have moved the rest.

    Some programs leave off trailing blanks. Then no full row ends in a blank and more than one row is short, and
    they are accepted with a note.
    """
    sheet = context.sheet
    if sheet.short_rows.is_empty():
        return
    headed = [column for column in sheet.columns if not column.origin]
    short = sheet.short_rows.filter(col("row").is_in(sheet.rows.implode()))
    full = ~sheet.rows.is_in(short["row"].implode())
    if short.height > 1 and full.any() and not headed[-1].cells.filter(full).has_nulls():
        context.notes.append(
            Note(f"{sheet.file}: {short.height:,} rows end early; their last cells were taken as blank.")
        )
        return
    needed = max((n + 1 for n, column in enumerate(headed) if column in mapping.used), default=0)
    context.problems += (
        Problem(f"expected {len(headed)} cells like the header, but found {width}", sheet.file, row)
        for row, width in short.filter(col("width") < needed).head(context.max_listed).iter_rows()
    )
