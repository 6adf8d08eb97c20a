"""One sheet's columns as typed rows of one kind."""

from dataclasses import dataclass, replace
from datetime import datetime

import polars as pl

from ingest.cells.words import cell_words
from ingest.context import Context
from ingest.files.grid import as_written
from ingest.mapping.fields import Mapping
from ingest.mapping.historian_tags import quality_is_good
from ingest.sheets.sheet import Column, Sheet
from ingest.values.aliases import Names
from ingest.values.numeric_fields import read_figures
from ingest.values.text_fields import read_texts, refuse_unfinished
from ingest.values.time_fields import Timing
from ledger.errors import Problem
from ledger.events.fields import FIELDS
from ledger.events.measurements import METER_TOTAL, TANK_DIP
from ledger.events.times import Calendar

col = pl.col


@dataclass(frozen=True)
class Setting:
    """What holds for every sheet of an import."""

    names: Names
    calendar: Calendar
    now: datetime


def typed_rows(mapping: Mapping, setting: Setting, context: Context) -> pl.DataFrame:
    kind, sheet = mapping.kind, context.sheet
    refuse_unfinished(context)
    _refuse_short_rows(mapping, context)
    columns = {"row": sheet.rows} | read_texts(mapping, setting.names, context)
    instruments = columns.get(kind.instrument[0] if kind.instrument else "", sheet.constant(""))
    columns |= read_figures(mapping, instruments, setting.names, context)
    timing = Timing(context, setting.calendar, setting.now, instruments, once="time" in kind.identity)
    for name, moments in mapping.moments.items():
        bare_day = kind.bare_day_of(name) or context.layout.day_only
        columns[name] = timing.read(moments, bare_day, mapping.moments["time"] if name == "started" else None)
    return kind.complete(pl.DataFrame(columns))


def _refuse_short_rows(mapping: Mapping, context: Context) -> None:
    """A row that lacks cells may have lost them at its end, or in its middle, which moves the rest.

    Some programs leave off trailing blanks. Then no row ends in a blank, and more than one is short.
    """
    sheet = context.sheet
    if sheet.short.is_empty():
        return
    headed = [column for column in sheet.columns if not column.origin]
    short = sheet.short.filter(col("row").is_in(sheet.rows.implode()))
    full = ~sheet.rows.is_in(short["row"].implode())
    if short.height > 1 and full.any() and not headed[-1].cells.filter(full).has_nulls():
        context.notes.append(
            f"{sheet.file}: {short.height:,} rows end early; their last cells were taken as blank."
        )
        return
    needed = max((n + 1 for n, column in enumerate(headed) if column in mapping.used), default=0)
    context.problems += (
        Problem(f"expected {len(headed)} cells like the header, but found {width}", sheet.file, row)
        for row, width in short.filter(col("width") < needed).head(context.most).iter_rows()
    )


def without_gaps(sheet: Sheet, mapping: Mapping) -> tuple[Sheet, list[Problem]]:
    """An instrument's error code is no reading. A row that lacks what it needs because of one is a gap."""
    if mapping.kind not in (TANK_DIP, METER_TOTAL):
        return sheet, []
    numeric = {name: column for name, column in mapping.fields.items() if FIELDS[name].type == "number"}
    coded = {name: bad for name, column in numeric.items() if (bad := _error_codes(column)).any()}
    causes = {numeric[name]: bad for name, bad in coded.items()}
    gap = pl.repeat(False, len(sheet.rows), eager=True)
    for group in (*((name,) for name in mapping.kind.required), *mapping.kind.alternatives):
        if coded.keys() & set(group):
            lacking = [
                numeric[name].cells.is_null() | coded.get(name, False) for name in group if name in numeric
            ]
            gap |= pl.select(
                pl.all_horizontal(lacking) & pl.any_horizontal(coded[name] for name in group if name in coded)
            ).to_series()
    for column in sheet.meaning("quality", "status"):
        if (good := quality_is_good(column.cells)).count() or column.figures.with_point.count():
            causes[column] = ~good.fill_null(False) & column.cells.is_not_null()
            gap |= causes[column]
    gaps = [
        Problem(
            "not a reading: " + ("a gap" if is_gap else "left blank"),
            sheet.file,
            row,
            column.text,
            as_written(cell),
        )
        for column, bad in causes.items()
        for row, cell, is_gap in zip(
            sheet.rows.filter(bad), column.cells.filter(bad), gap.filter(bad), strict=True
        )
    ]
    columns = [
        replace(column, cells=column.cells.set(causes[column], None)) if column in causes else column
        for column in sheet.columns
    ]
    return (replace(sheet, columns=columns).where(~gap) if causes else sheet), sorted(
        gaps, key=lambda problem: problem.row or 0
    )


def _error_codes(column: Column) -> pl.Series:
    if column.figures.with_point.null_count() == column.cells.null_count():
        return pl.repeat(False, len(column.cells), eager=True)
    text = column.cells.str.to_lowercase()
    return (text.is_in(cell_words("bad")) | text.str.contains(r"^(?:bad\b|\[-\d+\])")).fill_null(False)
