"""Shifts: a word that stands for the time of day."""

import re
from dataclasses import replace

import polars as pl

from ingest.cells.headings import Heading
from ingest.cells.words import cell_words
from ingest.layouts.model import Layout
from ingest.sheets.sheet import Column, Sheet


def with_shifts_apart(sheet: Sheet, layout: Layout) -> Sheet:
    """Return the sheet with a shift that is written after the date, as in "02/03/26 DAY", in a column of its own."""
    names = "|".join(map(re.escape, (*layout.shifts, *cell_words("shift")))).replace("\\ ", " ")
    pattern = rf"(?i)^(.*\d)[\s,(-]+(?:shift )?({names})(?: shift)?\)?$"
    for column in sheet.columns_meaning("time"):
        if any(re.match(pattern, cell) for cell in column.sample):
            days = column.cells.str.extract(pattern, 1).fill_null(column.cells)
            shifts = Column(
                "shift", Heading("shift"), column.cells.str.extract(pattern, 2), origin=f"from {column.text}"
            )
            columns = [replace(each, cells=days) if each is column else each for each in sheet.columns]
            return replace(sheet, columns=[*columns, shifts])
    return sheet


def shift_hours_us(shifts: pl.Series, layout: Layout, day_starts_us: int) -> tuple[pl.Series, pl.Series]:
    """Return when each row's shift starts and ends, from the midnight that opens its date; null if it is not known."""
    starts_us, ends_us = {}, {}
    day_us = 86_400_000_000
    for name, hours in layout.shifts.items():
        start_us, end_us = (60_000_000 * (60 * int(each[:-3]) + int(each[-2:])) for each in hours.split("-"))
        # The small hours belong to the day that began the morning before.
        starts_us[name.lower()] = start_us + day_us * (start_us < day_starts_us)
        ends_us[name.lower()] = starts_us[name.lower()] + ((end_us - start_us) % day_us or day_us)
    names = shifts.str.to_lowercase()
    start, end = (
        names.replace_strict(each, default=None, return_dtype=pl.Int64) for each in (starts_us, ends_us)
    )
    return start, end
