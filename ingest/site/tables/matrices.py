"""A capacity table printed as a matrix: tens down the side and units across, or feet and inches."""

import re
from dataclasses import replace

import numpy as np
import polars as pl

from ingest.cells.headings import Heading, parse_heading
from ingest.cells.units import UNITS, unit_named
from ingest.files.grid import TYPED_POINT, unreadable
from ingest.sheets.sheet import Column
from ingest.site.tables.columns import in_unit, unit_of
from ingest.site.tables.locate import PrintedTable

_OFFSET = re.compile(r"""\+?(\d*[.,]?\d+)\s*([^\d\s]{1,6})?""")
_LEAST_COLUMNS = 3


def _offsets(table: PrintedTable) -> dict[Column, re.Match[str]]:
    """Return the columns that are headed by a number to add to the row's level, each with that number and its unit."""
    return {
        column: found
        for column, texts in table.above.items()
        if texts
        and (found := _OFFSET.fullmatch(texts[-1]))
        and column.sample
        and (not found[2] or unit_named(found[2]))
    }


def is_matrix(table: PrintedTable) -> bool:
    """Return whether at least three columns are headed by numbers that rise from zero."""
    offsets = [float(found[1].replace(",", ".")) for found in _offsets(table).values()]
    return len(offsets) >= _LEAST_COLUMNS and offsets[0] == 0 and offsets == sorted(set(offsets))


def as_list(table: PrintedTable) -> PrintedTable:
    """Return the matrix as two columns, gauge and volume, with a row for each cell in order of gauge."""
    offsets, sheet = _offsets(table), table.context.sheet
    side = next((column for column in table.above if column not in offsets and column.sample), None)
    if side is None:
        raise unreadable(table.file, "expected a column of levels beside the matrix")
    # The corner may read "cm \ mm", or "Level (cm) / Volume (L)".
    corner = [parse_heading(text) for text in re.split(r"\s*[\\/|]\s*", side.text)]
    side = replace(side, heading=side.heading if side.heading.meaning and len(corner) == 1 else corner[0])
    down_mm = in_unit(side, UNITS["mm"], table)
    across = np.array([float(found[1].replace(",", ".")) for found in offsets.values()])
    named = next(filter(None, (unit_named(found[2] or "") for found in offsets.values())), None)
    across_mm = across * (named.factor if named else _mm_across(across, down_mm, side, table))
    count = len(across_mm)
    order = pl.Series(np.arange(len(down_mm) * count).reshape(count, -1).T.ravel())
    levels_mm = pl.concat([(down_mm + offset).round(9) for offset in across_mm]).gather(order)
    cells = pl.concat([column.cells for column in offsets]).gather(order)
    rows = pl.concat([sheet.rows] * count).gather(order)
    rising = levels_mm.arg_sort()
    gauge = Column(
        side.text,
        replace(side.heading, meaning=side.heading.meaning or "level_mm", unit=None),
        levels_mm.gather(rising)
        .cast(pl.String)
        .str.strip_suffix(".0")
        .str.replace(".", TYPED_POINT, literal=True)
        + " mm",
    )
    spanning = [parse_heading(text) for texts in table.above.values() for text in texts[:-1]] + corner
    unit = next(
        (heading.unit for heading in spanning if heading.unit and heading.unit.dimension == "volume"), None
    )
    volume = Column("volume", Heading("volume_m3", unit), cells.gather(rising))
    listed = replace(sheet, columns=[gauge, volume], rows=rows.gather(rising))
    table.context.decimal_marks.update(volume.numbers.decimal_marks)
    return replace(table, context=replace(table.context, sheet=listed), above={gauge: [], volume: []})


def _mm_across(
    across: np.ndarray[tuple[int], np.dtype[np.float64]],
    down_mm: pl.Series,
    side: Column,
    table: PrintedTable,
) -> float:
    """Return the size in mm of the unit of the columns' headings: the one in which they fill the step between rows."""
    levels_mm = np.unique(down_mm.drop_nulls().to_numpy())
    if len(levels_mm) > 1:
        step_mm, step = float(np.median(np.diff(levels_mm))), across[1]
        own = unit_of(side, UNITS["mm"], table, 0)
        for unit in filter(None, (own, *(UNITS[name] for name in ("mm", "cm", "m", "in", "ft")))):
            units_across = np.isclose(step_mm, np.array([across[-1] + step, across[-1]]) * unit.factor).any()
            if units_across or np.isclose(levels_mm[-1] + step_mm, step * unit.factor):
                return unit.factor
    raise unreadable(
        table.file,
        "expected the matrix's columns to fill the step between its rows; write their unit over each, as in `5 mm`",
    )
