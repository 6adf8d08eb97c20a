"""Set apart the rows in which an instrument reported an error in place of a reading."""

from dataclasses import replace

import polars as pl

from ingest.cells.words import cell_words
from ingest.files.grid import as_written
from ingest.mapping.fields import ColumnMapping
from ingest.mapping.quality import judged_quality
from ingest.sheets.sheet import Column, Sheet
from ledger.errors import Problem
from ledger.events.fields import FIELDS
from ledger.events.measurements import METER_RATE, METER_TOTAL, TANK_DIP


def without_gaps(sheet: Sheet, mapping: ColumnMapping) -> tuple[Sheet, list[Problem]]:
    """Return the sheet with error codes blanked and gaps removed, and a problem that describes each such cell.

    A gap is a row of bad quality, or one that lacks what it needs because of an error code. Only dips, and
    meters' totals and rates, have gaps.
    """
    if mapping.kind not in (TANK_DIP, METER_TOTAL, METER_RATE):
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
    for column in sheet.columns_meaning("quality", "status"):
        if (good := judged_quality(column, sheet.file)).count():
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
    return (replace(sheet, columns=columns).filter_rows(~gap) if causes else sheet), sorted(
        gaps, key=lambda problem: problem.row or 0
    )


def _error_codes(column: Column) -> pl.Series:
    """Return which cells hold an instrument's or a historian's error code, such as Bad."""
    if column.numbers.with_point.null_count() == column.cells.null_count():
        return pl.repeat(False, len(column.cells), eager=True)
    text = column.cells.str.to_lowercase()
    return (text.is_in(cell_words("bad")) | text.str.contains(r"^(?:bad\b|\[-\d+\])")).fill_null(False)
