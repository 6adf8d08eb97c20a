"""The rows of a long answer, kept in a temporary file until they are sent.

So an answer is whole before its first row goes out, and a refusal never follows half of one.
"""

import io
import threading
import weakref
from collections.abc import Iterable, Iterator
from tempfile import SpooledTemporaryFile, gettempdir
from typing import Any, NamedTuple

import polars as pl

from ledger.errors import StorageError

# Few enough to be turned into Python's objects at once.
_ROWS_AT_ONCE = 10_000
_MOST_IN_MEMORY_BYTES = 4 << 20


class _Stored(NamedTuple):
    section: int
    rows: int
    start: int
    size_bytes: int


class Spool:
    """Frames with the same columns, read back a few rows at a time, as often as wanted and by any thread.

    The file has no name, and is gone with the spool.
    """

    def __init__(self, frames: Iterable[pl.DataFrame] = ()) -> None:
        # The columns, with no rows.
        self.empty = pl.DataFrame()
        self._stored: list[_Stored] = []
        self._lock = threading.Lock()
        self._file = SpooledTemporaryFile(_MOST_IN_MEMORY_BYTES)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        for rows in frames:
            self.add(rows)

    def add(self, rows: pl.DataFrame, section: int = 0) -> None:
        """Put rows at the end of a section. Sections are read back in the order of their numbers."""
        self.empty = rows.clear()
        for some in rows.iter_slices(_ROWS_AT_ONCE):
            some.write_ipc_stream(content := io.BytesIO(), compression="lz4")
            try:
                with self._lock:
                    start = self._file.seek(0, io.SEEK_END)
                    self._stored.append(
                        _Stored(section, some.height, start, self._file.write(content.getvalue()))
                    )
                    self._file.flush()
            except OSError as error:
                raise StorageError(
                    f"Cannot keep a long answer in {gettempdir()}: {error.strerror}."
                ) from error

    def deal(self, rows: pl.DataFrame, section: pl.Expr) -> None:
        """Put each row at the end of the section that an expression gives it."""
        self.add(rows.clear())
        numbered = rows.with_columns(_section=section)
        for (number,), some in numbered.partition_by("_section", as_dict=True, include_key=False).items():
            self.add(some, number)

    def __len__(self) -> int:
        return sum(each.rows for each in self._stored)

    def __getitem__(self, wanted: slice) -> list[dict[str, Any]]:
        """Return a run of rows, as a list of all would."""
        (first, end, _), found = wanted.indices(len(self)), []
        for each in self._in_order():
            if first < each.rows and end > 0:
                found += self._read(each)[max(first, 0) : end].to_dicts()
            first, end = first - each.rows, end - each.rows
        return found

    def __iter__(self) -> Iterator[dict[str, Any]]:
        """Yield each row, by its columns' names."""
        return (row for rows in self.frames() for row in rows.iter_rows(named=True))

    def frame(self, section: int | None = None) -> pl.DataFrame:
        """Return all rows as one frame, or those of one section."""
        return pl.concat([self.empty, *self.frames(section)], how="diagonal_relaxed")

    def frames(self, section: int | None = None) -> Iterator[pl.DataFrame]:
        """Yield all rows in order, or those of one section. No frame is empty."""
        return (self._read(each) for each in self._in_order() if section in (None, each.section))

    def _in_order(self) -> list[_Stored]:
        return sorted(self._stored, key=lambda each: each.section)

    def _read(self, stored: _Stored) -> pl.DataFrame:
        with self._lock:
            self._file.seek(stored.start)
            content = self._file.read(stored.size_bytes)
        return pl.read_ipc_stream(content)
