"""A table's columns as millimetres and cubic metres."""

from dataclasses import replace

import polars as pl

from ingest.cells.units import UNITS, Unit, unit_named
from ingest.files.grid import unreadable
from ingest.sheets.sheet import Column
from ingest.site.tables.locate import Page
from ingest.values.numeric_column import measured
from ingest.values.unit_inference import Expected, unstated_unit

GAUGES = ("level_mm", "ullage_mm")


def unit_of(column: Column, to: Unit, page: Page, place: int) -> Unit | None:
    """`place` is 0 for the first column and 1 for the figures. None if the cells give their own."""
    told = [unit for unit in map(unit_named, page.source.units) if unit and unit.dimension == to.dimension]
    if told and (to.dimension != "length" or len(told) > place):
        return told[place if to.dimension == "length" else 0]
    if column.heading.unit or column.figures.after is not None:
        return column.heading.unit
    if unit := unstated_unit(column, column.figures.with_point, Expected(to), page.context):
        return unit
    how = f'{{ file = "{page.source.file}", units = ["cm", "L"] }}'
    raise unreadable(
        page.file,
        f"expected a unit of {to.dimension} for {column.text}; write it in the heading, or in the "
        f"site file as in {how}",
    )


def in_unit(column: Column, to: Unit, page: Page, place: int = 0) -> pl.Series:
    heading = replace(column.heading, unit=unit_of(column, to, page, place))
    return measured(replace(column, heading=heading), Expected(to), page.context)


def gauge_mm(columns: list[Column], page: Page) -> pl.Series:
    """From one column, or from feet and inches. The feet are often printed only where they change."""
    first = columns[0]
    if [column.heading.unit for column in columns[:2]] != [UNITS["ft"], UNITS["in"]]:
        return in_unit(first, UNITS["mm"], page)
    feet, inches = (measured(column, Expected(UNITS["mm"]), page.context) for column in columns[:2])
    return (feet.forward_fill() + inches).round(9) if inches.drop_nulls().lt(304.8).all() else inches


def gauge_of(column: Column, page: Page) -> str:
    return (
        f"{page.source.gauge}_mm"
        if page.source.gauge
        else "ullage_mm"
        if column.heading.meaning == "ullage_mm"
        else "level_mm"
    )
