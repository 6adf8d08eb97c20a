"""Lay a table out within a given width, without cutting, wrapping or dropping a figure.

A table that is too wide gives way in three steps:

1. Headings are wrapped.
2. Cells of text are wrapped between words.
3. The columns are dealt into panels, one below the other. Each panel repeats the key columns, which say which row is
   which. A long table is first cut into pages, so that the panels of a row stay near each other.
"""

import json
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, count, islice
from tempfile import SpooledTemporaryFile, gettempdir
from textwrap import wrap
from typing import IO

from rich.cells import cell_len, chop_cells

from ledger.errors import StorageError

# A row's cells, or None for a rule across the table.
TableRow = Sequence[str] | None
# A line of output, as padded cells. They are kept apart so that a verdict can be coloured.
Line = list[str]

RULE = "─"
_GAP = 2
# Text is not wrapped to less than this, so names, dates and times stay on one line.
_NARROWEST_TEXT = 24
_ROWS_PER_PAGE = 40
_ROWS_AT_ONCE = 10_000
_MOST_IN_MEMORY_BYTES = 4 << 20


@dataclass(frozen=True)
class _Column:
    """A column and its widths: `full_width` wraps nothing, and `least_width` is the narrowest that reads well."""

    index: int
    heading: str
    holds_figures: bool
    is_blank: bool
    full_width: int
    least_width: int


class _Rows:
    """A table's rows, which can be millions. They are kept in a file, to be measured and then printed."""

    def __init__(self, rows: Iterable[TableRow], file: IO[bytes]) -> None:
        self._file, self._sizes_bytes = file, []
        for some in _batches(rows, _ROWS_AT_ONCE):
            self._sizes_bytes.append(file.write(json.dumps(some).encode()))

    def __iter__(self) -> Iterator[TableRow]:
        self._file.seek(0)
        for size_bytes in self._sizes_bytes:
            yield from json.loads(self._file.read(size_bytes))


def _batches(rows: Iterable[TableRow], size: int) -> Iterator[list[TableRow]]:
    """Yield the rows in lists of a size. There is one list even if there are no rows."""
    rest = iter(rows)
    yield list(islice(rest, size))
    while some := list(islice(rest, size)):
        yield some


def lay_out(
    headings: Sequence[str],
    rows: Iterable[TableRow],
    width: int,
    keys: Collection[str] = (),
    break_before: Collection[str] = (),
) -> Iterator[Line]:
    """Yield the table's lines. The arguments are those of `api.cli.output.print_table`.

    A line exceeds `width` only if a single figure does not fit beside the key columns.
    """
    with SpooledTemporaryFile(_MOST_IN_MEMORY_BYTES) as file:
        try:
            kept = _Rows(rows, file)
        except OSError as error:
            raise StorageError(f"Cannot keep a long table in {gettempdir()}: {error.strerror}.") from error
        yield from _lines(headings, kept, width, keys, break_before)


def _lines(
    headings: Sequence[str],
    rows: Iterable[TableRow],
    width: int,
    keys: Collection[str],
    break_before: Collection[str],
) -> Iterator[Line]:
    """Yield the lines of `lay_out`, from rows that can be read more than once."""
    measured = [
        [_measure(index, heading, some) for index, heading in enumerate(headings)]
        for some in _batches(rows, _ROWS_AT_ONCE)
    ]
    columns = [_widest(parts) for parts in zip(*measured, strict=True)]
    if _span([column.full_width for column in columns]) > width:
        columns = [column for column in columns if not column.is_blank] or columns
    if _least_span(columns) <= width:
        yield from _panel_lines(columns, rows, width)
        return
    key_columns = [column for column in columns if column.heading in keys] or _leading_keys(columns, rows)
    if not key_columns or _least_span(key_columns) > width * 0.55:
        rows, key_columns = _with_row_numbers(rows, len(headings))
    others = [column for column in columns if column not in key_columns]
    panels = _deal(others, width - _least_span(key_columns) - _GAP, break_before)
    for pages_before, page in enumerate(_batches(rows, _ROWS_PER_PAGE)):
        for number, panel in enumerate(panels):
            # After the first panel, a row with nothing more to say is left out.
            shown = [row for row in page if not number or not row or any(row[c.index] for c in panel)]
            if number and not any(shown):
                continue
            if pages_before or number:
                yield []
            yield from _panel_lines([*key_columns, *panel], shown, width)


def _measure(index: int, marked_heading: str, rows: Sequence[TableRow]) -> _Column:
    """Return the column at `index`, with the widths that its heading and cells need."""
    heading, holds_figures = marked_heading.removeprefix(">"), marked_heading.startswith(">")
    cells = {row[index] for row in rows if row}
    widest = least = max(map(cell_len, cells), default=0)
    if not holds_figures and widest > _NARROWEST_TEXT:
        least = max([_NARROWEST_TEXT, *(cell_len(word) for cell in cells for word in cell.split())])
    least = max([least, *map(cell_len, _heading_words(heading))])
    return _Column(index, heading, holds_figures, not widest, max(widest, cell_len(heading)), least)


def _widest(parts: Sequence[_Column]) -> _Column:
    """Return the column that has room for each of its parts."""
    return replace(
        parts[0],
        is_blank=all(part.is_blank for part in parts),
        full_width=max(part.full_width for part in parts),
        least_width=max(part.least_width for part in parts),
    )


def _heading_words(heading: str) -> list[str]:
    """Return the pieces between which a heading may be wrapped. A temperature stays with its unit."""
    return [word.replace("\0", " ") for word in heading.replace(" °", "\0°").split()]


def _span(widths: Sequence[int]) -> int:
    """Return the width of columns that stand side by side."""
    return sum(widths) + _GAP * (len(widths) - 1)


def _least_span(columns: Sequence[_Column]) -> int:
    return _span([column.least_width for column in columns])


def _leading_keys(columns: Sequence[_Column], rows: Iterable[TableRow]) -> list[_Column]:
    """Return the fewest leading columns that tell the rows apart, or none if the first four do not."""
    import numpy as np

    for leading in (columns[:size] for size in range(1, min(len(columns), 5))):
        hashes = np.fromiter((hash(tuple(row[c.index] for c in leading)) for row in rows if row), np.int64)
        hashes.sort()
        if (hashes[1:] != hashes[:-1]).all():
            return list(leading)
    return []


def _with_row_numbers(rows: Iterable[TableRow], index: int) -> tuple[Iterator[TableRow], list[_Column]]:
    """Return the rows with their number added as the cell at `index`, and that column, to serve as the key."""
    last, numbers = sum(map(bool, rows)), count(1)
    column = _measure(index, ">Row", [[str(last or "")] * (index + 1)])
    return ([*row[:index], str(next(numbers))] if row else None for row in rows), [column]


def _deal(columns: Sequence[_Column], room: int, break_before: Collection[str]) -> list[list[_Column]]:
    """Return the columns in order, as panels that each fit in `room`. A ± stays beside the figure before it."""
    groups: list[list[_Column]] = []
    for column in columns:
        if not column.holds_figures:
            column = replace(column, least_width=min(column.least_width, max(room, 1)))
        if groups and column.heading.startswith("±") and _least_span([*groups[-1], column]) <= room:
            groups[-1].append(column)
        else:
            groups.append([column])
    panels: list[list[_Column]] = []
    for group in groups:
        if panels and group[0].heading not in break_before and _least_span(panels[-1] + group) <= room:
            panels[-1] += group
        else:
            panels.append(group)
    return panels or [[]]


def _share_width(columns: Sequence[_Column], width: int) -> list[int]:
    """Return each column's width. What is spare goes first to wrapped text, and then to wrapped headings."""
    widths = [column.least_width for column in columns]
    spare = max(width - _span(widths), 0)
    wanted = [column.full_width - column.least_width for column in columns]
    for n in sorted(range(len(columns)), key=lambda n: (columns[n].holds_figures, wanted[n])):
        given = min(wanted[n], spare)
        if given == wanted[n] or not columns[n].holds_figures:
            widths[n] += given
            spare -= given
    return widths


def _panel_lines(columns: Sequence[_Column], rows: Iterable[TableRow], width: int) -> Iterator[Line]:
    """Yield the headings, a rule and the rows, for columns that fit side by side."""
    widths = _share_width(columns, width)
    headings = [_wrap_heading(column.heading, room) for column, room in zip(columns, widths, strict=True)]
    height = max(map(len, headings), default=0)
    yield from _side_by_side([[""] * (height - len(lines)) + lines for lines in headings], columns, widths)
    for row in chain([None], rows):
        if row is None:
            yield [RULE * _span(widths)]
        else:
            cells = [_wrap_cell(row[c.index], room) for c, room in zip(columns, widths, strict=True)]
            yield from _side_by_side(cells, columns, widths)


def _wrap_heading(heading: str, width: int) -> list[str]:
    lines: list[str] = []
    for word in _heading_words(heading):
        if lines and cell_len(f"{lines[-1]} {word}") <= width:
            lines[-1] += f" {word}"
        else:
            lines += chop_cells(word, width)
    return lines or [""]


def _wrap_cell(cell: str, width: int) -> list[str]:
    """Return a cell's lines. Later lines keep its indent; a word is broken only if it is wider than the column."""
    if cell_len(cell) <= width:
        return [cell]
    indent = " " * min(len(cell) - len(cell.lstrip()), width // 4)
    lines = wrap(cell, width, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False)
    return [piece for line in lines for piece in chop_cells(line, width)] or [""]


def _side_by_side(
    cells: Sequence[Sequence[str]], columns: Sequence[_Column], widths: Sequence[int]
) -> Iterator[Line]:
    """Yield the lines of one row, whose cells may each have several. Figures align right, and text left."""
    for depth in range(max(map(len, cells), default=0)):
        line = []
        for n, lines in enumerate(cells):
            text = lines[depth] if depth < len(lines) else ""
            padding = " " * (widths[n] - cell_len(text))
            line.append(
                " " * _GAP * (n > 0) + (padding + text if columns[n].holds_figures else text + padding)
            )
        yield line
