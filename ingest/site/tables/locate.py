"""Find a printed table in its file: the sheet, the rows of numbers, and each column's heading."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Literal

import polars as pl
from pydantic import Field

from ingest.cells.headings import Heading, parse_heading
from ingest.cells.units import unit_named
from ingest.cells.words import match_key
from ingest.files.detect_format import read_grids
from ingest.files.grid import TYPED_POINT, Grid, Line, as_written, check_limit, read_bytes, unreadable
from ingest.layouts.model import Layout, Text, UnitName
from ingest.sheets.sheet import Column, Sheet, placeholder_heading
from ingest.values.context import SheetContext, encoding_hints
from ledger.errors import Note, Problem, RefusedError, one_of
from ledger.site.site import FileConventions
from ledger.site.types import StrictModel

MAX_TABLE_CELLS = 2_000_000
_NUMBER = re.compile(rf"[-+−]?[.,{TYPED_POINT}]?\d")
_TANK = re.compile(r"(?i)\d+ ?[psc]")


class TableSource(StrictModel):
    """What a site file may say of a table, in place of just its file's name."""

    file: str
    sheet: Text | None = None
    # The tank's name, in a file that holds several.
    tank: Text | None = None
    # The units of the first column, and of the values.
    units: Annotated[tuple[UnitName, ...], Field(max_length=2)] = ()
    gauge: Literal["level", "ullage"] | None = None
    volume: Text | None = None
    increments: bool = False
    decimal_mark: Literal[".", ","] | None = None
    skip_rows: tuple[int, ...] = ()


@dataclass
class TableFiles:
    """The folder beside a site file, with the site's conventions. Each file in it is parsed once."""

    folder: Path
    conventions: FileConventions = field(default_factory=FileConventions)
    timezone: str = "UTC"
    notes: list[Note] = field(default_factory=list)
    _grids: dict[Path, list[Grid]] = field(default_factory=dict)

    def grids(self, file: str, names: Sequence[str]) -> list[Grid]:
        """Return the sheets of a file. `names` are the tank's id and aliases, which help to recognise a code page."""
        path = self._path(file)
        if path not in self._grids:
            hints = encoding_hints(self.conventions, self.timezone, list(names), Layout())
            self._grids[path] = read_grids(read_bytes(path), path.name, hints, self.notes)
        return self._grids[path]

    def _path(self, file: str) -> Path:
        """Return the file's path in the folder. A name written on Windows may have backslashes, and any case."""
        path = self.folder / file.replace("\\", "/")
        try:
            alike = (
                []
                if path.exists()
                else [p for p in path.parent.iterdir() if p.name.casefold() == path.name.casefold()]
            )
        except (OSError, ValueError):
            return path
        return alike[0] if len(alike) == 1 else path


@dataclass(frozen=True)
class PrintedTable:
    """A table as found in its file, before its numbers are read.

    `above` has the cells over each column's numbers, the nearest last. `names` are those of the tank whose table is
    wanted.
    """

    context: SheetContext
    source: TableSource
    above: dict[Column, list[str]]
    names: Sequence[str]

    @property
    def file(self) -> str:
        """Return the name under which the table's problems are reported."""
        return self.context.sheet.file

    def names_this_tank(self, text: str) -> bool:
        """Return whether the text, or a word of it, is a name of the tank whose table is wanted."""
        words = {
            _tank_name(text),
            *map(_tank_name, re.split(r"[\s(),:]+", text)),
            _tank_name(re.sub(r"\(.*", "", text)),
        }
        return any(_tank_name(name) in words for name in self.names)

    def ambiguity_error(self, what: str, key: str, found: Sequence[str]) -> RefusedError:
        """Return the refusal of a file that holds several tables, which shows the `key` that would choose one."""
        listed = ", ".join(dict.fromkeys(found[:40]))
        how = f'{{ file = "{self.source.file}", {key} = "{found[0]}" }}'
        return unreadable(
            self.file,
            f"expected one table, but found {what} {listed}; say which in the site file, as in {how}",
        )

    def raise_problems(self, problems: Sequence[Problem] = ()) -> None:
        """Raise RefusedError if reading the table found any problem, or the caller gives one."""
        if problems := list(dict.fromkeys([*self.context.sheet.problems, *self.context.problems, *problems])):
            raise RefusedError(
                f"The table {self.file} was refused.", sorted(problems, key=lambda problem: problem.row or 0)
            )


def _tank_name(text: str) -> str:
    """Return a key under which 1 PORT, COT 1P and 1P are one tank."""
    name = re.sub("^(?:cot|tank|no)(?=.)", "", match_key(text))
    return re.sub("(?<=.)(?:starboard|stbd)$", "s", re.sub("(?<=.)port$", "p", name))


def looks_numeric(cell: str | None) -> bool:
    """Return whether the cell is a number, even one with a typo in it, which is to be refused and not passed over."""
    return bool(
        cell
        and _NUMBER.match(cell)
        and (not re.search(r"[^\W\d_]{3}", cell) or unit_named(re.sub(r"^[\W\d]+", "", cell)))
    )


def find_table(source: TableSource, names: Sequence[str], table_files: TableFiles) -> PrintedTable:
    """Return the table on the sheet that is named, that alone holds one, or that bears the tank's name."""
    names = [source.tank] if source.tank else names
    grids = table_files.grids(source.file, names)
    for grid in grids:
        check_limit(grid.file, grid.cells.height * grid.cells.width, MAX_TABLE_CELLS, "cells in a table")
    if source.sheet and grids[0].sheet:
        if not (named := [grid for grid in grids if str(grid.sheet).casefold() == source.sheet.casefold()]):
            raise unreadable(
                source.file,
                f"expected a sheet {source.sheet!r}; {one_of(source.sheet, [str(g.sheet) for g in grids])}",
            )
        grids = named
    tables = [table for grid in grids if (table := _table_in(grid, source, names, table_files))]
    if not tables:
        raise unreadable(
            grids[0].file, "expected a table: at least two rows of readings, each with its figures"
        )
    if len(tables) > 1:
        sheets = [str(table.context.sheet.grid.sheet) for table in tables]
        ours = [table for table, sheet in zip(tables, sheets, strict=True) if table.names_this_tank(sheet)]
        if len(ours) != 1:
            raise tables[0].ambiguity_error("the sheets", "sheet", sheets)
        tables = ours
    if tables[0].context.sheet.grid.sheet:
        table_files.notes.append(Note(f"{tables[0].file}: this sheet was used."))
    return tables[0]


def _first_row(lines: list[Line]) -> int | None:
    """Return the index of the first row of numbers, or None.

    The header of a matrix has numbers too, but not in its corner.
    """
    places = [
        {n for n, cell in enumerate(line) if looks_numeric(cell) and not _TANK.fullmatch(cell or "")}
        for line in lines
    ]
    rows = [
        n for n, found in enumerate(places) if len(found) > 1 and 2 * len(found) >= sum(map(bool, lines[n]))
    ]
    for row, following in pairwise(rows):
        if min(places[row]) <= min(places[following]):
            # A first row with a slip in it is still a row.
            slipped = row and looks_numeric(lines[row - 1][min(places[row])]) and len(places[row - 1]) == 1
            return (
                row - 1
                if slipped and sum(map(bool, lines[row - 1])) <= 2 and len(places[row]) == 2 and row > 1
                else row
            )
    return None


def _table_in(
    grid: Grid, source: TableSource, names: Sequence[str], table_files: TableFiles
) -> PrintedTable | None:
    """Return the table on a sheet, without repeated headers and totals; None if the sheet holds none."""
    kept = [
        (row, line)
        for row, line in zip(grid.row, grid.lines(len(grid.row)), strict=True)
        if row not in source.skip_rows
    ]
    first = _first_row([line for _, line in kept[:300]])
    if first is None:
        return None
    head = [line for _, line in kept[:first]]
    body = [
        (row, line)
        for row, line in kept[first:]
        if not _repeats(line, head) and any(map(looks_numeric, line))
    ]
    body = [(row, line) for row, line in body if not re.match(r"(?i)total|\D.*:$", next(filter(None, line)))]
    remarks = {row: [as_written(cell) for cell in line if cell] for row, line in kept[:first]}
    rows = pl.Series([row for row, _ in body], dtype=pl.Int64)
    wide = [
        line
        for line in head[-4:]
        if sum(map(bool, line)) > 1 and not any(cell and cell.endswith(":") for cell in line)
    ]
    above = {}
    for n in range(grid.cells.width):
        texts = [" ".join(as_written(cell).split()) for line in wide if (cell := line[n])]
        cells = pl.Series([line[n] for _, line in body], dtype=pl.String)
        if texts or cells.count():
            above[Column(" ".join(texts[-2:]) or placeholder_heading(n), _heading(texts), cells)] = texts
    sheet = Sheet(grid, list(above), rows, remarks, {}, _overlong_rows(grid, wide, body), pl.DataFrame(), 0)
    context = SheetContext(
        sheet,
        Layout(decimal_mark=source.decimal_mark),
        table_files.conventions,
        table_files.timezone,
        notes=table_files.notes,
    )
    context.decimal_marks |= {mark for column in above for mark in column.numbers.decimal_marks}
    return PrintedTable(context, source, above, names)


def _repeats(line: Line, head: list[Line]) -> bool:
    """Return whether the line only repeats one of those above the table, as at the top of a printed page."""
    return any(all(cell in (None, above) for cell, above in zip(line, other, strict=True)) for other in head)


def _overlong_rows(grid: Grid, head: list[Line], body: list[tuple[int, Line]]) -> list[Problem]:
    """Return a problem for each row with numbers past the header.

    A decimal comma between commas makes two cells of one.
    """
    if grid.separator != "," or not head or not all(head[-1][:2]):
        return []
    headed = max(n + 1 for line in head for n, cell in enumerate(line) if cell)
    message = f"expected {headed} cells like the header; a number with a decimal comma needs quotes"
    return [Problem(message, grid.label, row) for row, line in body if any(map(looks_numeric, line[headed:]))]


def _heading(texts: list[str]) -> Heading:
    """Return what the cells over a column mean together.

    Any that says nothing, such as a tank's name, is passed over.
    """
    texts = ["inch" if text.strip("()[].").lower() == "in" else text for text in texts]
    informative = [
        text
        for text in texts
        if (heading := parse_heading(text)).meaning or heading.unit or "increment" in heading.concepts
    ]
    whole = parse_heading(" ".join(informative))
    if whole.meaning or not informative:
        return whole
    unit = next((unit for text in reversed(informative) if (unit := parse_heading(text).unit)), None)
    worded = [parse_heading(text) for text in informative if not unit_named(text)]
    return replace(worded[-1], unit=unit) if worded else whole
