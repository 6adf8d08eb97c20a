"""Columns that gave no field. One that could change a quantity or a time is a question, and never just a note."""

import re
from collections.abc import Iterator

import polars as pl

from ingest.cells.headings import TIME_MEANINGS
from ingest.cells.words import cell_words, tokens_of
from ingest.files.grid import as_written
from ingest.layouts.apply import IGNORE
from ingest.mapping.fields import ColumnMapping
from ingest.mapping.time_columns import is_time
from ingest.sheets.sheet import Column, ColumnProblem, Sheet
from ledger.errors import Problem
from ledger.events.fields import FIELDS
from ledger.events.measurements import DOCUMENT, METER_TICKET
from ledger.remedies import Action, Remedy

_FRACTION = re.compile(r"(?i)\b1/(?:4|8|16|32)\b|\b(?:quarters|qtrs?)\b")


def questions(column: Column, mapping: ColumnMapping, sheet: Sheet) -> Iterator[Problem]:
    """Yield the question that an unused column raises, if it raises one."""
    for doubt, *remedies in list(_doubts(column, mapping, sheet))[:1]:
        leave_out = Remedy(Action.COLUMNS, "if it changes nothing, to leave it out", column.text, (IGNORE,))
        message = f"this column is not used, but {doubt}"
        yield ColumnProblem(
            message, sheet.file, None, column.text, as_written(column.sample[0]), (*remedies, leave_out)
        )


def _doubts(
    column: Column, mapping: ColumnMapping, sheet: Sheet
) -> Iterator[tuple[str, *tuple[Remedy, ...]]]:
    """Yield why the column may matter, each time with any remedies that would put it to use."""
    heading, kind, fields = column.heading, mapping.kind, mapping.fields
    figures = column.numbers.values(".").drop_nulls()

    def use_as(purpose: str, target: str) -> Remedy:
        return Remedy(Action.COLUMNS, purpose, column.text, (target,))

    if heading.concepts & {"factor", "deduction"} and not figures.is_in([0.0, 1.0]).all():
        is_usable = (
            kind is METER_TICKET and "meter_factor" not in fields and fields.keys() & {"closing", "volume_m3"}
        )
        remedies = [use_as("if it multiplies the meter's reading", "meter_factor")] if is_usable else []
        yield "it may correct the quantity", *(remedies if figures.is_between(0.5, 2).all() else [])
    is_net = heading.concepts & {"net", "nsv"} and (heading.meaning or heading.unit) and len(figures)
    if (
        is_net
        and kind in (METER_TICKET, DOCUMENT)
        and not any(_is_same_figure(column, each) for each in mapping.used)
    ):
        yield ("it gives a net figure beside the one that would be booked",)
    gauge = fields.get("level_mm") or fields.get("ullage_mm")
    if gauge and _is_part_of_gauge(column, gauge, sheet):
        yield (
            "it looks like the last part of a gauge; head it `Fraction` or by its unit, such as `Eighths`",
        )
    numeric = [each for name, each in fields.items() if name not in FIELDS or FIELDS[name].type == "number"]
    if heading.meaning == "unit" and any(not each.heading.unit and not each.origin for each in numeric):
        yield ("it may give the unit of a figure, and that unit is not known",)
    density = fields.get("api_gravity")
    if (
        density
        and heading.meaning == "temperature_c"
        and "observed" in heading.concepts
        and not density.heading.base
    ):
        observed = Remedy(Action.COLUMNS, "if the gravity was read at it", density.text, ("observed API",))
        yield f"it may be the temperature at which {density.text!r} was read", observed
    if _is_second_time(column, mapping):
        used = " and ".join(repr(part.text) for part in mapping.times["time"][-1].parts)
        yield f"it gives another time than {used}", use_as("if it is the one that counts", "time")


def _is_same_figure(column: Column, used: Column) -> bool:
    return used.heading.meaning == column.heading.meaning or bool(used.heading.concepts & {"net", "nsv"})


def _is_part_of_gauge(column: Column, gauge: Column, sheet: Sheet) -> bool:
    """Return whether the column holds fractions, or is small lengths with no other meaning just after the gauge."""
    if _FRACTION.search(column.text) or all(
        re.fullmatch(r"[1-9]\d?/(?:2|4|8|16|32)|0", cell) for cell in column.sample
    ):
        return any(cell != "0" for cell in column.sample)
    follows = gauge in sheet.columns and sheet.columns.index(column) == sheet.columns.index(gauge) + 1
    return follows and column.heading.concepts - {"fraction"} == {"length"} and bool(column.heading.meaning)


def _is_second_time(column: Column, mapping: ColumnMapping) -> bool:
    """Return whether the column could as well be the row's time. When a record was made or printed could not."""
    if (
        "time" not in mapping.times
        or column.heading.meaning not in (*TIME_MEANINGS, None)
        or not is_time(column)
    ):
        return False
    parts = [part for moments in mapping.times.values() for moment in moments for part in moment.parts]
    is_settled = any(part.assigned or part.text == "time" for part in parts)
    if is_settled or set(tokens_of(column.text)) & set(cell_words("bookkeeping")):
        return False
    # Free text may mention a time.
    if column.heading.meaning is None and not all(
        re.match(r"\d|\w{3,9}\.? \d", cell) for cell in column.sample
    ):
        return False
    return not any(
        pl.select(pl.lit(part.cells).str.contains(pl.lit(column.cells), literal=True).all()).item()
        for part in parts
    )
