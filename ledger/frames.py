"""Small bridges between Polars frames and NumPy arrays."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import copy
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl

from ledger.metrology.arrays import Flags, Floats, Ints

_WORTH_THINNING = 10_000


class Numbers:
    """Some rows of a frame, to be read by `floats`. Taking rows from a wide frame would copy every column."""

    def __init__(self, rows: pl.DataFrame) -> None:
        self._rows, self._names = rows, set(rows.columns)
        self._arrays: dict[str, Floats] = {}
        self._index: Ints | None = None
        self._replaced: dict[str, Floats] = {}
        self.height = rows.height

    def __contains__(self, column: str) -> bool:
        return column in self._names or column in self._replaced

    def at(self, index: Ints) -> "Numbers":
        """Return those of these rows that are at the indexes."""
        part = copy(self)
        part._index, part.height = index if self._index is None else self._index[index], len(index)
        part._replaced = {column: values[index] for column, values in self._replaced.items()}
        return part

    def replacing(self, columns: Mapping[str, Floats]) -> "Numbers":
        """Return these rows with other values in some columns."""
        other = copy(self)
        other._replaced = {**self._replaced, **columns}
        return other

    def array(self, column: str) -> Floats:
        """Return a column's values, with NaN for a missing one."""
        if column in self._replaced:
            return self._replaced[column]
        if column not in self._arrays:
            self._arrays[column] = floats(self._rows, column)
        return self._arrays[column] if self._index is None else self._arrays[column][self._index]


# What a calculation reads its inputs from.
Rows = pl.DataFrame | Numbers


def floats(rows: Rows, column: str, blank: float = np.nan) -> Floats:
    """Return a column as an array, with `blank` for a missing value. A column that the frame lacks is all blank."""
    if column not in rows:
        return np.full(rows.height, blank)
    if isinstance(rows, Numbers):
        values = rows.array(column)
    else:
        values = np.asarray(rows.get_column(column).to_numpy(), dtype=np.float64)
    return values if np.isnan(blank) else np.where(np.isnan(values), blank, values)


def ints(rows: pl.DataFrame, column: str) -> Ints:
    """Return a column as an array of integers, with zero for a missing value."""
    values = rows[column]
    return np.asarray((values.fill_null(0) if values.has_nulls() else values).to_numpy(), dtype=np.int64)


def groups(rows: pl.DataFrame, *columns: str) -> Iterator[tuple[Any, Ints]]:
    """Yield each distinct tuple of the columns' values, in sorted order, with the indexes of its rows."""
    # Every call on a frame has a fixed cost, which is most of a single day's time. So the sorting is done here.
    grouped = rows[list(columns)].with_row_index("_row").group_by(columns).agg("_row")
    members = grouped["_row"]
    ends = members.list.len().to_numpy().cumsum().tolist()
    every = members.explode().to_numpy().astype(np.int64) if ends else np.zeros(0, dtype=np.int64)
    numbers = (every[first:end] for first, end in pairwise([0, *ends]))
    found = zip(grouped[list(columns)].iter_rows(), numbers, strict=True)
    return iter(sorted(found, key=lambda group: [(value is not None, value) for value in group[0]]))


def spread(firsts: Ints, ends: Ints) -> tuple[Ints, Ints]:
    """Return every pair (n, m) with `firsts[n] <= m < ends[n]`, as two arrays in order of n and then m."""
    counts = np.maximum(ends - firsts, 0)
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) + np.repeat(firsts - np.cumsum(counts) + counts, counts)


def stacked(frames: Sequence[pl.DataFrame]) -> pl.DataFrame:
    """Return the frames one under another, with the columns of all.

    Columns that are blank throughout take no memory, and most are.
    """
    schema = {name: dtype for frame in frames for name, dtype in frame.schema.items()}
    filled = [frame for frame in frames if frame.height]
    given = {column.name for frame in filled for column in frame if column.null_count() < frame.height}
    if not given or sum(frame.height for frame in filled) < _WORTH_THINNING:
        return pl.concat(frames, how="diagonal")
    rows = pl.concat(
        (frame.select(name for name in frame.columns if name in given) for frame in filled), how="diagonal"
    )
    return rows.rechunk().select(
        name if name in given else pl.lit(None, dtype).alias(name) for name, dtype in schema.items()
    )


def selected(rows: pl.DataFrame, where: pl.Expr, columns: Iterable[str]) -> pl.DataFrame:
    """Return these columns of the rows that meet a condition, without copying the other columns."""
    return rows.select(columns).filter(rows.select(where).to_series())


def detached(rows: pl.DataFrame) -> pl.DataFrame:
    """Return the rows with their own copy of their texts.

    A few rows taken from a large frame would keep all of that one's in memory.
    """
    return rows.with_columns(pl.col(pl.String) + "")


def among(column: str | pl.Expr, names: Iterable[str]) -> pl.Expr:
    """Return an expression that is true where a text is one of `names`, and null where it is blank."""
    texts = pl.col(column) if isinstance(column, str) else column
    return texts.is_in(pl.Series(list(names), dtype=pl.String).implode())


def whole(values: Floats, name: str) -> pl.Series:
    """Return the values rounded to integers, with ties going to the even one and a blank for NaN."""
    return pl.Series(name, np.rint(values), nan_to_null=True).cast(pl.Int64, strict=False)


def known_sum(column: str) -> pl.Expr:
    """Return an expression for a column's sum, which is blank if any term is.

    A total that skipped one would look complete.
    """
    return pl.when(~pl.col(column).has_nulls()).then(pl.col(column).sum()).alias(column)


class Reasons:
    """A text for each row, such as why it has no figure.

    The first given for a row stands; `found` marks those rows.
    """

    def __init__(self, rows: pl.DataFrame, column: str) -> None:
        """Start from the texts in that column, if the rows have it."""
        self._earlier = rows.get_column(column, default=None)
        self._texts: list[str | None] = [None]
        self._text_of = np.zeros(rows.height, dtype=np.int64)
        self.found = np.zeros(rows.height, dtype=bool)
        if self._earlier is not None:
            self.found |= self._earlier.is_not_null().to_numpy()

    def add(self, rows: Ints, text: str | None) -> None:
        """Give the text to the rows at these indexes, unless they have one."""
        rows = rows[~self.found[rows]]
        if len(rows):
            self.found[rows], self._text_of[rows] = True, len(self._texts)
            self._texts.append(text)

    def take(self, other: "Reasons", where: Flags | bool = True) -> None:
        """Give rows the texts that were added to `other`, where `where` is true and they have none."""
        for number, text in enumerate(other._texts[1:], 1):
            self.add(np.flatnonzero((other._text_of == number) & where), text)

    @property
    def texts(self) -> pl.Series:
        """Each row's text, or null."""
        texts = pl.Series(self._texts, dtype=pl.String).gather(self._text_of)
        return texts if self._earlier is None else self._earlier.fill_null(texts)
