"""Read a capacity table: a list, lists side by side, a matrix, or increments."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypedDict

import polars as pl

from ingest.cells.headings import Heading, parse_heading
from ingest.cells.units import UNITS, unit_named
from ingest.cells.words import match_key
from ingest.files.grid import as_written, unreadable
from ingest.sheets.sheet import Column
from ingest.site.tables.columns import GAUGES, gauge_mm, gauge_of, in_unit
from ingest.site.tables.locate import PrintedTable, TableFiles, TableSource, find_table
from ingest.site.tables.matrices import as_list, is_matrix
from ingest.site.tables.typos import TablePoint, find_typos
from ledger.errors import Note, Problem

_VOLUMES = ("volume_m3", "capacity", "total_amount", "quantity", "total")
_RATE = re.compile(r"(?i)([^\s(\[,/]+(?: gal)?)\s*(?:/|\bper\b)\s*(mm|cm|m|in|inch|ft|foot)\b")


class CapacityDescription(TypedDict):
    """A capacity table as a site description holds it. It is validated with the site, as a `Table`."""

    name: str
    gauge: str
    gauge_mm: list[float]
    volume_m3: list[float]


@dataclass
class _Block:
    """A gauge, in one column or several, and the columns up to the next gauge."""

    gauges: list[Column]
    volumes: list[Column] = field(default_factory=list)
    increments: list[Column] = field(default_factory=list)


def read_table(path: Path) -> dict[str, Any]:
    """Return the capacity table in a file of its own, with the keys of `CapacityDescription`."""
    return dict(read_capacity(TableSource(file=path.name), [], TableFiles(path.parent)))


def read_capacity(source: TableSource, names: Sequence[str], table_files: TableFiles) -> CapacityDescription:
    """Return a tank's table in mm and m³, in order of gauge, or raise RefusedError.

    `names` are its id and aliases.
    """
    table = _own_rows(find_table(source, names, table_files))
    if is_matrix(table):
        table = as_list(table)
    blocks = _own_blocks(_blocks(table), table)
    gauge = gauge_of(blocks[0].gauges[0], table)
    listed = {point[:2]: point for block in reversed(blocks) for point in reversed(_points(block, table))}
    points = sorted(listed.values())
    if gauge == "ullage_mm" and len(points) > 2 and points[0][:2] == (0, 0) and points[1].volume_m3 > 0:
        table_files.notes.append(Note(f"{table.file}: the row of zeros above the ullages was left out."))
        points = points[1:]
    if (
        gauge == "level_mm"
        and len(points) > 2
        and points[0].volume_m3 > points[len(points) // 2].volume_m3 > points[-1].volume_m3
    ):
        how = f'{{ file = "{source.file}", gauge = "ullage" }}'
        raise unreadable(
            table.file,
            f"expected the volume to rise with the level; if these are ullages, say so as in {how}",
        )
    problems = list(find_typos(points, gauge == "level_mm", table.file, table_files.notes))
    table.raise_problems(problems if len(points) > 1 else [Problem("expected at least two rows", table.file)])
    return {
        "name": table.file,
        "gauge": gauge,
        "gauge_mm": [point.gauge_mm for point in points],
        "volume_m3": [point.volume_m3 for point in points],
    }


def _own_rows(table: PrintedTable) -> PrintedTable:
    """Return the table with only this tank's rows, if it has a column that names several tanks."""
    sheet = table.context.sheet
    for column in sheet.columns_meaning("tank")[:1]:
        tanks = column.cells.forward_fill()
        if len(found := tanks.drop_nulls().unique(maintain_order=True).to_list()) > 1:
            if len(ours := list(filter(table.names_this_tank, found))) != 1:
                raise table.ambiguity_error("the tanks", "tank", found)
            sheet = sheet.filter_rows(tanks == ours[0])
            above = dict(zip(sheet.columns, table.above.values(), strict=True))
            return replace(table, context=replace(table.context, sheet=sheet), above=above)
    return table


def _blocks(table: PrintedTable) -> list[_Block]:
    """Return the numeric columns in blocks, left to right.

    Two with unknown headings are taken as gauge and volume.
    """
    numeric = [
        column
        for column in table.above
        if column.numbers.values(".").count() and column.heading.meaning != "tank"
    ]
    blocks: list[_Block] = []
    for column in numeric:
        meaning, unit = column.heading.meaning, column.heading.unit
        if blocks and (_RATE.search(column.text) or "increment" in column.heading.concepts):
            blocks[-1].increments.append(column)
        elif meaning in GAUGES or (not meaning and unit and unit.dimension == "length"):
            if not blocks or blocks[-1].volumes or blocks[-1].increments:
                blocks.append(_Block([]))
            blocks[-1].gauges.append(column)
        elif blocks and (
            meaning in _VOLUMES
            or (unit and unit.dimension == "volume")
            or table.names_this_tank(column.text)
            or column.text == table.source.volume
        ):
            (blocks[-1].increments if table.source.increments else blocks[-1].volumes).append(column)
    blocks = [block for block in blocks if block.volumes or block.increments]
    if blocks:
        return blocks
    if len(numeric) != 2:
        found = ", ".join(column.text for column in list(table.above)[:40])
        raise unreadable(
            table.file,
            f"expected the columns level_mm (or ullage_mm) and volume_m3, in any units; found {found}",
        )
    first, second = (
        numeric[::-1]
        if numeric[1].heading.meaning in GAUGES or numeric[0].heading.meaning in _VOLUMES
        else numeric
    )
    return [_Block([first], [], [second]) if table.source.increments else _Block([first], [second])]


def _label(columns: list[Column], table: PrintedTable) -> str:
    """Return the text over the columns that is neither a quantity nor a unit, such as a tank's name."""
    texts = [text for column in columns for text in table.above[column]]
    return " ".join(
        dict.fromkeys(
            text
            for text in texts
            if not parse_heading(text).meaning and not unit_named(text) and not _RATE.search(text)
        )
    )


def _own_blocks(blocks: list[_Block], table: PrintedTable) -> list[_Block]:
    """Return this tank's blocks.

    Blocks side by side go on from one another, unless they bear the names of different tanks.
    """
    labels = [_label(block.gauges + block.volumes[:1], table) for block in blocks]
    if len(set(labels)) > 1:
        ours = [block for block, label in zip(blocks, labels, strict=True) if table.names_this_tank(label)]
        if not ours:
            raise table.ambiguity_error("the tables", "tank", labels)
        blocks = ours
    # A little table of millimetres beside one of centimetres only helps to interpolate.
    return [
        block for block in blocks if block.gauges[0].heading.unit in (blocks[0].gauges[0].heading.unit, None)
    ]


def _volume_column(columns: list[Column], table: PrintedTable) -> Column:
    """Return the column of this tank's volumes, or refuse the table if it could be any of several."""
    if stated_heading := table.source.volume:
        columns = [
            column
            for column in columns
            if match_key(stated_heading) in map(match_key, (column.text, *table.above[column]))
        ] or [*columns, *columns]
    elif len({column.heading.unit for column in columns if column.heading.meaning}) == len(columns):
        # The same volume in several units; the ledger's own, or else the first.
        return max(columns, key=lambda column: column.heading.unit == UNITS["m3"])
    ours = [
        column
        for column in columns
        if len(columns) == 1 or any(map(table.names_this_tank, table.above[column]))
    ]
    if len(ours) != 1:
        raise table.ambiguity_error("the volumes", "volume", [column.text for column in columns])
    return ours[0]


def _points(block: _Block, table: PrintedTable) -> list[TablePoint]:
    """Return a point for each row of the block that has both a gauge and a volume."""
    context = table.context
    column = _volume_column(block.volumes or block.increments, table)
    if block.volumes:
        gauge, levels_mm, volumes_m3 = (
            block.gauges[0],
            gauge_mm(block.gauges, table),
            in_unit(column, UNITS["m3"], table, 1),
        )
        start: list[TablePoint] = []
    else:
        gauge, levels_mm, volumes_m3, start = _sum_increments(block, column, table)
    given = column.numbers.cells.is_not_null()
    context.refuse_rows(gauge, given & levels_mm.is_null() & gauge.cells.is_null(), "a value")
    blank = ~given & levels_mm.is_not_null()
    # Readings may run on past the top of the tank, and need no word.
    blank &= given.reverse().cum_sum().reverse() > 0
    if not block.volumes:
        context.refuse_rows(column, blank & (given.cum_sum() > 0), "a value")
    elif blank.any():
        listed = context.sheet.rows.filter(blank)
        where = ", ".join(map(str, listed.head(8))) + f" and {len(listed) - 8:,} more" * (len(listed) > 8)
        effect = (
            "Between two volumes the table is interpolated" + ", and before the first it has none" * blank[0]
        )
        context.notes.append(Note(f"{table.file}: {column.text} is blank in row {where}. {effect}."))
    rows = zip(levels_mm, volumes_m3, context.sheet.rows, gauge.cells, column.cells, strict=True)
    return start + [
        TablePoint(mm, m3, row, as_written(level or f"{mm:g} mm"), as_written(volume or ""), column.text)
        for mm, m3, row, level, volume in rows
        if mm is not None and m3 is not None
    ]


def _sum_increments(
    block: _Block, column: Column, table: PrintedTable
) -> tuple[Column, pl.Series, pl.Series, list[TablePoint]]:
    """Return the gauge's column, its levels in mm, the summed volumes in m³, and the empty tank's point if there is
    one.

    An increment, or a volume for each unit of height, is that of the band that ends at its row's level.
    """
    bounded = len(block.gauges) == 2 and block.gauges[0].heading.unit == block.gauges[1].heading.unit
    gauge = block.gauges[-1] if bounded else block.gauges[0]
    tops_mm = gauge_mm([gauge] if bounded else block.gauges, table)
    floors_mm = gauge_mm(block.gauges[:1], table) if bounded else tops_mm.shift(fill_value=0)
    rate = _RATE.search(column.text)
    per = unit_named(rate[2]) if rate else None
    steps_m3 = in_unit(
        replace(column, heading=Heading(unit=unit_named(rate[1]))) if rate else column, UNITS["m3"], table, 1
    )
    if per and not bounded and tops_mm[0] == 0 and steps_m3[0]:
        if steps_m3[-1] is not None:
            raise unreadable(
                table.file,
                "a rate could hold up to its row's level or from it on; give each band a column "
                "`from` and a column `to`",
            )
        steps_m3 = steps_m3.shift()
    if per:
        steps_m3 = steps_m3 * (tops_mm - floors_mm) / per.factor
    table.context.refuse_rows(gauge, (tops_mm < floors_mm).fill_null(False), "the rows of increments to rise")
    table.context.refuse_rows(
        gauge, (floors_mm != tops_mm.shift()).fill_null(False), "each band to start where the one before ends"
    )
    table.context.refuse_rows(column, (steps_m3 < 0).fill_null(False), "zero or more")
    from_zero = per or bounded or not tops_mm[0] or (len(tops_mm) > 1 and tops_mm[1] == 2 * tops_mm[0])
    empty = TablePoint(floors_mm[0] or 0.0, 0.0, table.context.sheet.rows[0], "0", "0", column.text)
    starts_empty = from_zero and not (tops_mm[0] == 0 and steps_m3[0])
    return gauge, tops_mm, steps_m3.cum_sum().round_sig_figs(13), [empty] if starts_empty else []
