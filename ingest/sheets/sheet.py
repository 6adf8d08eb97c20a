"""A grid as columns under their headings, with titles, remarks, repeated headers and totals set apart."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import polars as pl

from ingest.cells.headings import Heading, understand
from ingest.cells.numbers import Figures, figures_in
from ingest.cells.words import cell_words, squashed
from ingest.files.grid import Grid, Line, as_written
from ingest.sheets.header_row import FIGURE, Header, Knows, find_header
from ledger.errors import Problem

col = pl.col

Role = Literal["data", "header", "other header", "remark", "total"]
_DATED = r"\d[-/.]\w+[-/.]\d|\d:\d\d"


@dataclass(frozen=True, eq=False)
class Column:
    """`text` is its heading in the file. `origin` says where a column comes from that the file does not have."""

    text: str
    heading: Heading
    cells: pl.Series
    told: bool = False
    origin: str | None = None
    # The rows of its cells, where a sheet with a row for each tag was turned to have a column for each.
    own_rows: pl.Series | None = None

    @cached_property
    def figures(self) -> Figures:
        return figures_in(self.cells)

    @cached_property
    def sample(self) -> list[str]:
        filled = self.cells.drop_nulls()
        return [cell[:100] for cell in filled.gather_every(len(filled) // 50 + 1)]


@dataclass(frozen=True)
class Sheet:
    """`rows` numbers the columns' cells. `remarks` and `totals` are other rows of the grid, by their numbers."""

    grid: Grid
    columns: list[Column]
    rows: pl.Series
    remarks: dict[int, list[str]]
    totals: dict[int, Line]
    problems: list[Problem]
    # Rows with fewer cells than the header, and how many they have.
    short: pl.DataFrame
    # The number of the header's last row; 0 if there is none.
    header_row: int

    @property
    def file(self) -> str:
        return self.grid.label

    def named(self, text: str) -> Column | None:
        exact = [column for column in self.columns if column.text == text]
        alike = exact or [column for column in self.columns if squashed(column.text) == squashed(text)]
        return alike[0] if alike else None

    def meaning(self, *meanings: str) -> list[Column]:
        return [column for column in self.columns if column.heading.meaning in meanings]

    def where(self, keep: pl.Series) -> Self:
        if keep.all(ignore_nulls=False):
            return self
        columns = [replace(column, cells=column.cells.filter(keep)) for column in self.columns]
        return replace(self, columns=columns, rows=self.rows.filter(keep))

    def constant(self, text: str | None) -> pl.Series:
        return pl.repeat(text, len(self.rows), dtype=pl.String, eager=True)


def letters(index: int) -> str:
    return (letters(index // 26 - 1) if index >= 26 else "") + chr(ord("A") + index % 26)


def read_sheet(grid: Grid, knows: Knows, header_row: int | None = None) -> Sheet:
    header = find_header(grid, knows, header_row)
    start = header.last + 1
    cells, rows, width = grid.cells.slice(start), grid.row.slice(start), grid.width.slice(start)
    odd: dict[Role, dict[int, Line]] = {"header": {}, "other header": {}, "remark": {}, "total": {}}
    odd["remark"] = dict(zip(grid.row, grid.lines(header.first), strict=False))
    repeats = [_folded(line) for line in grid.lines(start)]
    suspect = _suspects(cells)
    for row, line in zip(rows.filter(suspect), map(list, cells.filter(suspect).iter_rows()), strict=True):
        if (role := _role(line, repeats[header.first :], repeats[: header.first], header, knows)) != "data":
            odd[role][row] = line
    is_data = ~rows.is_in(
        pl.Series([row for found in odd.values() for row in found], dtype=pl.Int64).implode()
    )
    problems = [
        Problem(
            "expected the same header as above; put a table with other columns in a file of its own",
            grid.label,
            row,
        )
        for row in odd["other header"]
    ]
    fits, short, ragged = _widths(
        grid, header, cells.filter(is_data), rows.filter(is_data), width.filter(is_data)
    )
    cells, rows = cells.filter(is_data).filter(fits), rows.filter(is_data).filter(fits)
    columns = [
        Column(text or f"column {letters(n)}", understand(text), series)
        for n, (text, series) in enumerate(zip(header.headings, cells, strict=True))
    ]
    remarks = {row: [as_written(cell) for cell in line if cell] for row, line in odd["remark"].items()}
    header_row = grid.row[header.last] if header.last >= 0 else 0
    return Sheet(grid, columns, rows, remarks, odd["total"], problems + ragged, short, header_row)


def data_above_header(sheet: Sheet) -> list[int]:
    """The rows there that are no titles: nearly as full as the table's, with a date and further figures."""
    filled = sum(bool(column.sample) for column in sheet.columns)
    return [
        row
        for row, cells in sheet.remarks.items()
        if row < sheet.header_row and len(cells) >= max(3, 0.7 * filled)
        if not any(cell.endswith(":") for cell in cells)
        if sum(bool(FIGURE.match(cell[:100])) for cell in cells) > 1
        if any(re.search(_DATED, cell[:100]) for cell in cells)
    ]


def _folded(line: Line) -> list[str]:
    return [(cell or "").casefold() for cell in line]


_SUMMARY = "|".join(word.replace(" ", "[ -]?") for word in cell_words("total") + cell_words("statistic"))
_LABEL = re.compile(rf"(?i)^\W*(?:\S+ ){{0,2}}(?:{_SUMMARY})(?:$|[\s:(.])")


def _suspects(cells: pl.DataFrame) -> pl.Series:
    """Rows that may be no data. Finding them by column keeps the closer look off the rows of a clean file."""
    head = cells.head(30)
    dated = (name for name in head.columns if 2 * head[name].str.contains(_DATED).sum() > head.height)
    key = next(dated, None)
    undated = ~col(key).str.contains(r"^\d").fill_null(False) if key else pl.lit(True)
    filled = pl.sum_horizontal(pl.all().is_not_null())
    if cells.is_empty():
        return pl.Series(dtype=pl.Boolean)
    maybe = undated | (filled < filled.median() - 1) | pl.coalesce(pl.all()).str.contains("^(?:#|//)")
    mask = cells.select(maybe.fill_null(True)).to_series()
    labelled = pl.any_horizontal(pl.all().str.contains(_LABEL.pattern))
    wordy = ~pl.any_horizontal(pl.all().str.contains(r"^[-+]?\d").fill_null(False))
    closer = cells.filter(mask).select(
        (labelled | wordy | (filled <= 4) | pl.coalesce(pl.all()).str.contains("^(?:#|//)")).fill_null(False)
    )
    return mask.scatter(mask.arg_true(), closer.to_series()) if mask.any() else mask


def _role(
    line: Line, header_lines: Sequence[list[str]], titles: Sequence[list[str]], header: Header, knows: Knows
) -> Role:
    cells = [cell for cell in line if cell]
    if _folded(line) in header_lines:
        return "header"
    if (
        _folded(line) in titles
        or re.match(r"(?:#|//) ", cells[0])
        or not any(map(str.isalnum, "".join(cells)))
    ):
        return "remark"
    figures = [cell for cell in cells if FIGURE.match(cell[:100])]
    if (
        not figures
        and len(cells) > 1
        and 2 * sum(map(knows, cells)) > len(cells) >= sum(map(bool, header.headings)) - 1
    ):
        return (
            "other header"
            if any(understand(cell).unit or understand(cell).meaning == "time" for cell in cells)
            else "data"
        )
    words = [cell for cell in cells if not cell[0].isdigit() and cell not in figures]
    labels = [cell for cell in words[:2] if _LABEL.match(cell[:100])]
    if labels and len(words) <= 3 and not any(re.search(r"\d:\d\d", cell) for cell in figures):
        is_sum = any(word in labels[0].casefold() for word in cell_words("total"))
        return "total" if is_sum and any(cell[0].isdigit() for cell in cells) else "remark"
    if any(len(re.findall(r"[;,\t|]", cell)) > 2 for cell in cells):
        return "data"
    if (
        not figures
        and (len(cells) <= 2 or not any(map(str.isdigit, "".join(cells))))
        and 2 * len(cells) <= len(line)
    ):
        return "remark"
    return "remark" if cells[0].endswith(":") and len(cells) <= 4 else "data"


def _widths(
    grid: Grid, header: Header, cells: pl.DataFrame, rows: pl.Series, width: pl.Series
) -> tuple[pl.Series, pl.DataFrame, list[Problem]]:
    """Which rows fit the header. A cell too many moves its neighbours, as an unquoted decimal comma does."""
    headed = max((n + 1 for n, text in enumerate(header.headings) if text), default=0)
    short = pl.DataFrame({"row": rows, "width": width}).filter(col("width") < headed)
    if grid.separator is None or not headed or rows.is_empty():
        return pl.repeat(True, len(rows), eager=True), short, []
    usual = max(int(width.mode().to_numpy().min()), headed)
    beyond = cells.select(
        pl.any_horizontal(False, *(col(name).is_not_null() for name in cells.columns[headed:]))
    )
    fits = ~beyond.to_series().extend_constant(False, len(rows) - beyond.height) & (width <= usual)
    if header.last >= 0:
        fits |= width <= grid.width[header.last]
    hint = (
        "; a number with a decimal comma needs quotes, or another separator" if grid.separator == "," else ""
    )
    problems = [
        Problem(f"expected {headed} cells like the header, but found {found}{hint}", grid.label, row)
        for row, found in zip(rows.filter(~fits), width.filter(~fits), strict=True)
    ]
    return fits, short, problems
