"""A grid as columns under their headings, with titles, remarks, repeated headers and totals set apart."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import polars as pl

from ingest.cells.headings import Heading, parse_heading
from ingest.cells.numbers import ParsedNumbers, parse_numbers
from ingest.cells.words import cell_words, match_key
from ingest.files.grid import Grid, Line, as_written
from ingest.sheets.header_row import NUMBER_OR_TIME, Header, IsHeading, find_header
from ledger.errors import Problem

col = pl.col

RowRole = Literal["data", "header", "other header", "remark", "total"]
_DATED = r"\d[-/.]\w+[-/.]\d|\d:\d\d"


class ColumnProblem(Problem):
    """A problem of a whole column or file.

    It may show a row as an example, but skipping bad rows does not get past it.
    """


@dataclass(frozen=True, eq=False)
class Column:
    """A column's cells as text, under its heading.

    `text` is the heading as the file has it, and `heading` what that means. `assigned` says that the meaning was
    given, by a layout or a tag, and not read from the text. `origin` says where a column that the file does not
    have comes from.
    """

    text: str
    heading: Heading
    cells: pl.Series
    assigned: bool = False
    origin: str | None = None
    # The rows of its cells, where a sheet with a row for each tag was turned to have a column for each.
    own_rows: pl.Series | None = None
    # Whether it was added to hold the instrument that a historian's tags name.
    from_tags: bool = False

    @cached_property
    def numbers(self) -> ParsedNumbers:
        """Return the cells parsed as numbers."""
        return parse_numbers(self.cells)

    @cached_property
    def sample(self) -> list[str]:
        """Return up to 50 filled cells, evenly spaced. It is empty only if the column is."""
        filled = self.cells.drop_nulls()
        return [cell[:100] for cell in filled.gather_every(len(filled) // 50 + 1)]


@dataclass(frozen=True)
class Sheet:
    """The rows of data in a grid, as columns.

    `rows` has the row number of each cell; `remarks` and `totals` are the grid's other rows, by number.
    """

    grid: Grid
    columns: list[Column]
    rows: pl.Series
    remarks: dict[int, list[str]]
    totals: dict[int, Line]
    problems: list[Problem]
    # Rows with fewer cells than the header, and how many they have.
    short_rows: pl.DataFrame
    # The number of the header's last row; 0 if there is none.
    header_row: int

    @property
    def file(self) -> str:
        """Return the name under which the sheet's problems are reported."""
        return self.grid.label

    def column_named(self, text: str) -> Column | None:
        """Return the column with this heading, exactly or else by its `match_key`, or None."""
        exact = [column for column in self.columns if column.text == text]
        alike = exact or [column for column in self.columns if match_key(column.text) == match_key(text)]
        return alike[0] if alike else None

    def columns_meaning(self, *meanings: str) -> list[Column]:
        """Return the columns whose headings have any of these meanings."""
        return [column for column in self.columns if column.heading.meaning in meanings]

    def filter_rows(self, keep: pl.Series) -> Self:
        """Return the sheet with only the rows where `keep` is true."""
        if keep.all(ignore_nulls=False):
            return self
        columns = [replace(column, cells=column.cells.filter(keep)) for column in self.columns]
        return replace(self, columns=columns, rows=self.rows.filter(keep))

    def constant(self, text: str | None) -> pl.Series:
        """Return cells that hold this text in every row."""
        return pl.repeat(text, len(self.rows), dtype=pl.String, eager=True)


def placeholder_heading(index: int) -> str:
    """Return the heading of a column that has none: "column A" for index 0."""
    return f"column {_letters(index)}"


def _letters(index: int) -> str:
    return (_letters(index // 26 - 1) if index >= 26 else "") + chr(ord("A") + index % 26)


def read_sheet(grid: Grid, is_heading: IsHeading, header_row: int | None = None) -> Sheet:
    """Return the grid as headed columns, with the rows that are no data set apart.

    `is_heading` and `header_row` are as in `find_header`.
    """
    header = find_header(grid, is_heading, header_row)
    start = header.last + 1
    cells, rows, width = grid.cells.slice(start), grid.row.slice(start), grid.width.slice(start)
    other_rows: dict[RowRole, dict[int, Line]] = {"header": {}, "other header": {}, "remark": {}, "total": {}}
    other_rows["remark"] = dict(zip(grid.row, grid.lines(header.first), strict=False))
    repeats = [_folded(line) for line in grid.lines(start)]
    suspect = _may_not_be_data(cells)
    for row, line in zip(rows.filter(suspect), map(list, cells.filter(suspect).iter_rows()), strict=True):
        if (
            role := _role(line, repeats[header.first :], repeats[: header.first], header, is_heading)
        ) != "data":
            other_rows[role][row] = line
    is_data = ~rows.is_in(
        pl.Series([row for found in other_rows.values() for row in found], dtype=pl.Int64).implode()
    )
    problems = [
        Problem(
            "expected the same header as above; put a table with other columns in a file of its own",
            grid.label,
            row,
        )
        for row in other_rows["other header"]
    ]
    fits, short_rows, ragged = _check_widths(
        grid, header, cells.filter(is_data), rows.filter(is_data), width.filter(is_data)
    )
    cells, rows = cells.filter(is_data).filter(fits), rows.filter(is_data).filter(fits)
    columns = [
        Column(text or placeholder_heading(n), parse_heading(text), series)
        for n, (text, series) in enumerate(zip(header.headings, cells, strict=True))
    ]
    remarks = {row: [as_written(cell) for cell in line if cell] for row, line in other_rows["remark"].items()}
    header_row = grid.row[header.last] if header.last >= 0 else 0
    return Sheet(grid, columns, rows, remarks, other_rows["total"], problems + ragged, short_rows, header_row)


def data_above_header(sheet: Sheet) -> list[int]:
    """Return the rows above the header that look like data: nearly as full as the table's, with a date and a
    number.
    """
    filled = sum(bool(column.sample) for column in sheet.columns)
    return [
        row
        for row, cells in sheet.remarks.items()
        if row < sheet.header_row and len(cells) >= max(3, 0.7 * filled)
        if not any(cell.endswith(":") for cell in cells)
        if sum(bool(NUMBER_OR_TIME.match(cell[:100])) for cell in cells) > 1
        if any(re.search(_DATED, cell[:100]) for cell in cells)
    ]


def _folded(line: Line) -> list[str]:
    return [(cell or "").casefold() for cell in line]


_SUMMARY = "|".join(word.replace(" ", "[ -]?") for word in cell_words("total") + cell_words("statistic"))
_LABEL = re.compile(rf"(?i)^\W*(?:\S+ ){{0,2}}(?:{_SUMMARY})(?:$|[\s:(.])")


def _may_not_be_data(cells: pl.DataFrame) -> pl.Series:
    """Return which rows need a look by `_role`.

    Finding them by column keeps that slow look off the rows of a clean file.
    """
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
    line: Line,
    header_lines: Sequence[list[str]],
    titles: Sequence[list[str]],
    header: Header,
    is_heading: IsHeading,
) -> RowRole:
    """Return what a row under the header is. `header_lines` and `titles` are in lower case, to find their repeats."""
    cells = [cell for cell in line if cell]
    if _folded(line) in header_lines:
        return "header"
    if (
        _folded(line) in titles
        or re.match(r"(?:#|//) ", cells[0])
        or not any(map(str.isalnum, "".join(cells)))
    ):
        return "remark"
    numbers = [cell for cell in cells if NUMBER_OR_TIME.match(cell[:100])]
    if (
        not numbers
        and len(cells) > 1
        and 2 * sum(map(is_heading, cells)) > len(cells) >= sum(map(bool, header.headings)) - 1
    ):
        return (
            "other header"
            if any(parse_heading(cell).unit or parse_heading(cell).meaning == "time" for cell in cells)
            else "data"
        )
    words = [cell for cell in cells if not cell[0].isdigit() and cell not in numbers]
    labels = [cell for cell in words[:2] if _LABEL.match(cell[:100])]
    if labels and len(words) <= 3 and not any(re.search(r"\d:\d\d", cell) for cell in numbers):
        is_sum = any(word in labels[0].casefold() for word in cell_words("total"))
        return "total" if is_sum and any(cell[0].isdigit() for cell in cells) else "remark"
    if any(len(re.findall(r"[;,\t|]", cell)) > 2 for cell in cells):
        return "data"
    if (
        not numbers
        and (len(cells) <= 2 or not any(map(str.isdigit, "".join(cells))))
        and 2 * len(cells) <= len(line)
    ):
        return "remark"
    return "remark" if cells[0].endswith(":") and len(cells) <= 4 else "data"


def _check_widths(
    grid: Grid, header: Header, cells: pl.DataFrame, rows: pl.Series, width: pl.Series
) -> tuple[pl.Series, pl.DataFrame, list[Problem]]:
    """Return which rows fit the header, the rows that are short, and a problem for each that is too long.

    A cell too many moves its neighbours, as an unquoted decimal comma does.
    """
    headed = max((n + 1 for n, text in enumerate(header.headings) if text), default=0)
    short_rows = pl.DataFrame({"row": rows, "width": width}).filter(col("width") < headed)
    if grid.separator is None or not headed or rows.is_empty():
        return pl.repeat(True, len(rows), eager=True), short_rows, []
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
    return fits, short_rows, problems
