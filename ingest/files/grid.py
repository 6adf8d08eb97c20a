"""A sheet as a grid of text, and the limits on its size. Nothing is inferred, so leading zeros survive."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

import polars as pl

from ledger.errors import Problem, RefusedError
from ledger.remedies import Remedy

MAX_FILE_BYTES = 512 << 20
MAX_JSON_BYTES = 256 << 20
MAX_UNPACKED_BYTES = 512 << 20
MAX_ROWS = 10_000_000
MAX_COLUMNS = 2_000
MAX_CELLS = 100_000_000
MAX_WORKBOOK_CELLS = 20_000_000

# Stands for the point of a number that a workbook or JSON holds as a number, where it cannot mark thousands.
TYPED_POINT = "⎖"
_INVISIBLE = "\ufeff\u200b\u200e\u200f\x00\x1a"

Line = list[str | None]


@dataclass(frozen=True)
class Grid:
    """The rows of a sheet that are not empty, as text.

    `row` numbers them as a spreadsheet does, `width` is how many cells each had in the file, and in `cells` a blank
    is null.
    """

    file: str
    row: pl.Series
    width: pl.Series
    cells: pl.DataFrame
    sheet: str | None = None
    separator: str | None = None
    encoding: str | None = None
    # Characters that another code page, just as likely, would read otherwise.
    ambiguous: frozenset[str] = frozenset()

    @property
    def label(self) -> str:
        """Return the name under which problems are reported: the file's, with the sheet's if it has one."""
        return f"{self.file}, sheet {self.sheet}" if self.sheet else self.file

    def lines(self, count: int) -> list[Line]:
        """Return the cells of the first `count` rows."""
        return [list(line) for line in self.cells.head(count).iter_rows()]


def unreadable(
    file: str, message: str, row: int | None = None, remedies: Sequence[Remedy] = ()
) -> RefusedError:
    """Return the refusal of a file for one problem, for the caller to raise."""
    return RefusedError(f"{file} cannot be read.", [Problem(message, file, row, remedies=tuple(remedies))])


def check_limit(file: str, count: int, limit: int, what: str) -> None:
    """Refuse the file if it has more than `limit` of `what`, such as "rows"."""
    if count > limit:
        raise unreadable(
            file, f"expected at most {limit:,} {what}, the limit for one file; split it in parts"
        )


def check_size(file: str, rows: int, columns: int, max_cells: int = MAX_CELLS) -> None:
    """Refuse the file if it has too many rows, columns or cells."""
    check_limit(file, rows, MAX_ROWS, "rows")
    check_limit(file, columns, MAX_COLUMNS, "columns")
    check_limit(file, rows * columns, max_cells, "cells")


def read_bytes(path: Path) -> bytes:
    """Return the file's content, or raise RefusedError if it cannot be read or is too large."""
    try:
        check_limit(path.name, path.stat().st_size, MAX_FILE_BYTES, "bytes")
        with path.open("rb") as file:
            # A pipe has no size to ask for.
            return file.read() if path.is_file() else file.read(MAX_FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        raise unreadable(
            str(path), f"expected a readable file ({getattr(error, 'strerror', error)})"
        ) from error


def as_written(cell: str) -> str:
    """Return the cell as the user would see it, with an ordinary point for TYPED_POINT."""
    return cell.replace(TYPED_POINT, ".")


def without_invisible(text: str) -> str:
    """Return the text without the marks and padding that no editor shows."""
    for mark in _INVISIBLE:
        text = text.replace(mark, "")
    return text


def frame_of(lines: Sequence[Sequence[str | None]]) -> pl.DataFrame:
    """Return the lines as text columns named "0", "1" and so on. Short lines are filled with null."""
    columns = list(zip_longest(*lines)) or [(None,) * len(lines)]
    return pl.DataFrame([pl.Series(str(n), cells, pl.String) for n, cells in enumerate(columns)])


def trimmed_rows(
    cells: pl.DataFrame, row: pl.Series, width: pl.Series | None = None
) -> tuple[pl.Series, pl.Series, pl.DataFrame]:
    """Return a grid's `row`, `width` and `cells`, without padding and without empty rows."""
    text = pl.all().str.strip_chars()
    cells = cells.select(text).select(pl.when(pl.all() != "").then(pl.all()).name.keep())
    filled = cells.select(pl.any_horizontal(pl.all().is_not_null())).to_series()
    width = pl.repeat(cells.width, cells.height, eager=True) if width is None else width
    return row.cast(pl.Int64).filter(filled), width.cast(pl.Int64).filter(filled), cells.filter(filled)
