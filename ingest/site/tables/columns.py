"""Read a table's columns as millimetres and cubic metres."""

from dataclasses import replace

import polars as pl

from ingest.cells.units import UNITS, Unit, unit_named
from ingest.files.grid import unreadable
from ingest.sheets.sheet import Column
from ingest.site.tables.locate import PrintedTable
from ingest.values.numeric_column import read_in_unit
from ingest.values.unit_inference import ExpectedQuantity, infer_unit

GAUGES = ("level_mm", "ullage_mm")


def unit_of(column: Column, to: Unit, table: PrintedTable, place: int) -> Unit | None:
    """Return the column's unit, from the site file, its heading or inference; None if its cells give their own.

    `place` is 0 for the first column and 1 for the values.
    """
    stated_units = [
        unit for unit in map(unit_named, table.source.units) if unit and unit.dimension == to.dimension
    ]
    if stated_units and (to.dimension != "length" or len(stated_units) > place):
        return stated_units[place if to.dimension == "length" else 0]
    if column.heading.unit or column.numbers.suffixes is not None:
        return column.heading.unit
    if unit := infer_unit(column, column.numbers.with_point, ExpectedQuantity(to), table.context):
        return unit
    how = f'{{ file = "{table.source.file}", units = ["cm", "L"] }}'
    raise unreadable(
        table.file,
        f"expected a unit of {to.dimension} for {column.text}; write it in the heading, or in the "
        f"site file as in {how}",
    )


def in_unit(column: Column, to: Unit, table: PrintedTable, place: int = 0) -> pl.Series:
    """Return the column's values in the unit `to`. `place` is as in `unit_of`."""
    heading = replace(column.heading, unit=unit_of(column, to, table, place))
    return read_in_unit(replace(column, heading=heading), ExpectedQuantity(to), table.context)


def gauge_mm(columns: list[Column], table: PrintedTable) -> pl.Series:
    """Return the gauge from one column, or from feet and inches.

    The feet are often printed only where they change.
    """
    first = columns[0]
    if [column.heading.unit for column in columns[:2]] != [UNITS["ft"], UNITS["in"]]:
        return in_unit(first, UNITS["mm"], table)
    feet, inches = (
        read_in_unit(column, ExpectedQuantity(UNITS["mm"]), table.context) for column in columns[:2]
    )
    return (feet.forward_fill() + inches).round(9) if inches.drop_nulls().lt(304.8).all() else inches


def gauge_of(column: Column, table: PrintedTable) -> str:
    """Return "level_mm" or "ullage_mm", as the site file or else the heading says. By default it is a level."""
    return (
        f"{table.source.gauge}_mm"
        if table.source.gauge
        else "ullage_mm"
        if column.heading.meaning == "ullage_mm"
        else "level_mm"
    )
