"""Read a table of corrections. It is entered by its first column, and any other cell may be blank."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import TypedDict

import polars as pl

from ingest.cells.units import UNITS
from ingest.files.grid import unreadable
from ingest.sheets.sheet import Column
from ingest.site.tables.columns import GAUGES, gauge_mm, gauge_of, in_unit
from ingest.site.tables.locate import PrintedTable, TableFiles, TableSource, find_table
from ingest.values.numeric_column import read_unitless
from ledger.errors import Note

_SIZE = r"(?P<size>[-+]?\d*[.,]?\d+)"
_BY_TRIM = re.compile(rf"(?i)(?:(?:[^\W\d_]+[\s_=:]+)*(?:tr|trim)[\s_=:(]*)?{_SIZE}[\s_]*m?\)?")
_BY_LIST = re.compile(
    rf"(?i)(?:(?:[^\W\d_]+[\s_=:]+)*(?:hc|heel|list)[\s_=:(]*)?{_SIZE}[\s_]*(?:°|deg)?[\s_]*"
    r"(?P<side>p|s|port|stbd|starboard)?\)?"
)
# For a ship's tables that are entered with the gauge: how their columns are headed, and the unit of their cells.
_ENTERED_BY_GAUGE = {
    "volumes_by_trim": (_BY_TRIM, "m3"),
    "trim_corrections": (_BY_TRIM, "mm"),
    "list_corrections": (_BY_LIST, "mm"),
    "list_volumes": (_BY_LIST, "m3"),
}


class CorrectionsDescription(TypedDict):
    """A table of corrections as a site description holds it. It is validated with the site, as a `Lookup`."""

    name: str
    entry: str
    rows: list[float]
    columns: list[str]
    cells: list[tuple[float | None, ...]]


def read_corrections(
    key: str, source: TableSource, names: Sequence[str], table_files: TableFiles, port_sign: int = -1
) -> CorrectionsDescription:
    """Return the table that the site file names under `key`, or raise RefusedError.

    `port_sign` is the sign of a list to port in this ship's tables.
    """
    table = find_table(source, names, table_files)
    entry, *others = _own_columns(table)
    context = table.context
    columns = {
        _nearest_heading(column, table): replace(column, cells=column.cells.replace("*", None))
        for column in others
    }
    if key in _ENTERED_BY_GAUGE:
        name, rows, values = (
            gauge_of(entry, table),
            gauge_mm([entry], table),
            _values_by_trim_or_list(key, entry, columns, table, port_sign),
        )
    else:
        name, rows = _nearest_heading(entry, table), read_unitless(entry, context)
        values = {_as_number(text): read_unitless(column, context) for text, column in columns.items()}
    if not values or len(columns) < len(others):
        raise unreadable(table.file, "expected at least two columns, each under a heading of its own")
    filled = pl.select(pl.any_horizontal(cells.is_not_null() for cells in values.values())).to_series()
    context.refuse_rows(entry, filled & entry.cells.is_null(), "a value")
    table.raise_problems()
    kept = rows.is_not_null()
    cells = pl.DataFrame(values).filter(kept).rows()
    return {
        "name": table.file,
        "entry": name,
        "rows": rows.filter(kept).to_list(),
        "columns": list(values),
        "cells": cells,
    }


def _nearest_heading(column: Column, table: PrintedTable) -> str:
    """Return the cell directly above the column's numbers."""
    return (table.above[column] or [column.text])[-1]


def _as_number(text: str) -> str:
    """Return a heading that is a number, or word_number, as that number with a decimal point; any other as it is."""
    found = re.fullmatch(rf"(?:[^\W\d_]+_)*{_SIZE}", text)
    return found["size"].replace(",", ".") if found else text


def _own_columns(table: PrintedTable) -> list[Column]:
    """Return the columns of this tank's table.

    Where the first column's heading comes again, another tank's table starts.
    """
    columns = list(table.above)
    starts = [
        n
        for n, column in enumerate(columns)
        if _nearest_heading(column, table) == _nearest_heading(columns[0], table)
    ]
    if len(starts) == 1:
        return columns
    blocks = [columns[start:end] for start, end in zip(starts, [*starts[1:], None], strict=True)]
    labels = [" ".join(text for column in block for text in table.above[column][:-1]) for block in blocks]
    ours = [block for block, label in zip(blocks, labels, strict=True) if table.names_this_tank(label)]
    if len(ours) != 1:
        raise table.ambiguity_error("the tables", "tank", labels)
    return ours[0]


def _values_by_trim_or_list(
    key: str, entry: Column, columns: dict[str, Column], table: PrintedTable, port_sign: int
) -> dict[str, pl.Series]:
    """Return each column's values in m³ or mm, by the trim in metres or the list in degrees that heads it."""
    pattern, unit = _ENTERED_BY_GAUGE[key]
    clean = _nearest_heading(entry, table) in GAUGES and len(table.source.units) < 2
    values, spare = {}, []
    for text, column in columns.items():
        found = pattern.fullmatch("0" if re.fullmatch(r"(?i)even keel|upright|ek", text) else text)
        if not found:
            spare.append(text)
            continue
        side = (found.groupdict().get("side") or "").lower()[:1]
        size = float(found["size"].replace(",", ".")) * {"p": port_sign, "s": -port_sign, "": 1}[side] + 0.0
        heading = _as_number(text) if re.fullmatch(_SIZE, text) else f"{size:g}"
        bare = replace(column, heading=replace(column.heading, unit=None))
        values[heading] = (
            read_unitless(column, table.context) if clean else in_unit(bare, UNITS[unit], table, 1)
        )
    if spare and (clean or not values):
        raise unreadable(
            table.file, f"expected a number over each column after the first, but found {', '.join(spare)}"
        )
    if spare:
        table.context.notes.append(Note(f"{table.file}: no part of {key}, and left out: {', '.join(spare)}."))
    return values
