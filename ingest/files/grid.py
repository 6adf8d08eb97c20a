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
    """The rows that are not empty: `row` as a spreadsheet counts, `width` in cells, and `cells`, blank as null."""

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
        return f"{self.file}, sheet {self.sheet}" if self.sheet else self.file

    def lines(self, count: int) -> list[Line]:
        return [list(line) for line in self.cells.head(count).iter_rows()]


def unreadable(
    file: str, message: str, row: int | None = None, remedies: Sequence[Remedy] = ()
) -> RefusedError:
    return RefusedError(f"{file} cannot be read.", [Problem(message, file, row, remedies=tuple(remedies))])


def check_limit(file: str, count: int, limit: int, what: str) -> None:
    if count > limit:
        raise unreadable(
            file, f"expected at most {limit:,} {what}, the limit for one file; split it in parts"
        )


def check_size(file: str, rows: int, columns: int, max_cells: int = MAX_CELLS) -> None:
    check_limit(file, rows, MAX_ROWS, "rows")
    check_limit(file, columns, MAX_COLUMNS, "columns")
    check_limit(file, rows * columns, max_cells, "cells")


def read_bytes(path: Path) -> bytes:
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
    return cell.replace(TYPED_POINT, ".")


def without_invisible(text: str) -> str:
    """Without the marks and padding that no editor shows."""
    for mark in _INVISIBLE:
        text = text.replace(mark, "")
    return text


def frame_of(lines: Sequence[Sequence[str | None]]) -> pl.DataFrame:
    columns = list(zip_longest(*lines)) or [(None,) * len(lines)]
    return pl.DataFrame([pl.Series(str(n), cells, pl.String) for n, cells in enumerate(columns)])


def trimmed_rows(
    cells: pl.DataFrame, row: pl.Series, width: pl.Series | None = None
) -> tuple[pl.Series, pl.Series, pl.DataFrame]:
    """A grid's `row`, `width` and `cells`, without padding and without empty rows."""
    text = pl.all().str.strip_chars()
    cells = cells.select(text).select(pl.when(pl.all() != "").then(pl.all()).name.keep())
    filled = cells.select(pl.any_horizontal(pl.all().is_not_null())).to_series()
    width = pl.repeat(cells.width, cells.height, eager=True) if width is None else width
    return row.cast(pl.Int64).filter(filled), width.cast(pl.Int64).filter(filled), cells.filter(filled)
