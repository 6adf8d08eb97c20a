"""Carry a value that is typed once for a group of rows down to the others."""

from dataclasses import replace

import polars as pl

from ingest.layouts.apply import find_column
from ingest.layouts.model import Layout
from ingest.mapping.fields import REASON_COLUMN
from ingest.mapping.time_columns import is_time
from ingest.sheets.sheet import Column, Sheet
from ledger.errors import Note


def carried_down(sheet: Sheet, layout: Layout, notes: list[Note]) -> Sheet:
    """Return the sheet with the blanks of such columns filled, and without the rows that only head a group."""
    chosen = [find_column(sheet, text) for text in layout.fill_down]
    # In a file of rejected rows, the row above may be of another group.
    # In a movement log, a blank end or meter means something.
    if not sheet.column_named(REASON_COLUMN) and not sheet.columns_meaning("started", "transfer"):
        for column in sheet.columns:
            if column not in chosen and _heads_groups(column, chosen, sheet):
                chosen.append(column)
                notes.append(
                    Note(f"{sheet.file}: a blank under {column.text!r} was taken as the value above it.")
                )
    others = [column.cells.is_not_null() for column in sheet.columns if column not in chosen]
    if not chosen or not others:
        return sheet
    columns = [
        replace(column, cells=column.cells.forward_fill()) if column in chosen else column
        for column in sheet.columns
    ]
    return replace(sheet, columns=columns).filter_rows(pl.select(pl.any_horizontal(others)).to_series())


def _heads_groups(column: Column, chosen: list[Column], sheet: Sheet) -> bool:
    """Return whether a column of dates, instruments or shifts is plainly typed once for each group.

    It starts filled, is often blank, and never says the same twice running. A stray blank is none of that.
    """
    cells, meaning = column.cells, column.heading.meaning
    if (
        meaning not in ("time", "tank", "meter", "shift")
        or 3 * cells.null_count() < max(len(cells), 1)
        or not cells[0]
    ):
        return False
    if meaning == "time" and (
        not is_time(column) or any(":" in cell.removesuffix(" 00:00:00") for cell in column.sample)
    ):
        return False
    if meaning == "tank" and not sheet.columns_meaning("level_mm", "ullage_mm", "closing_level"):
        return False
    with_another = any(other.cells.is_null().equals(cells.is_null()) for other in chosen)
    return with_another or not (cells.drop_nulls() == cells.drop_nulls().shift()).any()
