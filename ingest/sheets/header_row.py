"""Find the header among a sheet's first rows, and join a header of several rows into one heading for each column."""

import re
from collections.abc import Callable
from typing import NamedTuple

from ingest.cells.headings import DATE_PATTERN, parse_heading
from ingest.cells.units import unit_named
from ingest.cells.words import cell_words
from ingest.files.grid import TYPED_POINT, Grid, Line, as_written
from ledger.events.fields import FIELDS

SEARCHED_ROWS = 100
# A number, a date or a time: what a header does not hold.
NUMBER_OR_TIME = re.compile(
    rf"[-+(]?[.,{TYPED_POINT}]?\d[\d.,:/ T{TYPED_POINT}+Z'\"-]*$|\d+[-/.]\d+[-/.]\d+|.*\d:\d\d"
)

# Tells whether a text is a heading that the reader knows.
IsHeading = Callable[[str], bool]


class Header(NamedTuple):
    """Where the header is, and its text.

    `first` and `last` index the grid's rows. A column with no heading has "".
    """

    first: int
    last: int
    headings: list[str]


def has_numbers(line: Line) -> bool:
    """Return whether any cell is a number, a date or a time."""
    return any(NUMBER_OR_TIME.match(cell[:100]) for cell in line if cell)


def is_known_heading(text: str) -> bool:
    """Return whether the text has a meaning as a heading."""
    return parse_heading(text).meaning is not None


def find_header(grid: Grid, is_heading: IsHeading, row: int | None = None) -> Header:
    """Return the header, with any rows of units below it and of groups above it.

    `is_heading` tells whether a text is a known heading. `row` is where a layout says that the header is; 0 says
    that there is none.
    """
    if row == 0:
        return Header(0, -1, [""] * grid.cells.width)
    main = min(int(grid.row.search_sorted(row)), len(grid.row) - 1) if row else None
    lines = grid.lines((main or 0) + SEARCHED_ROWS)
    if main is None:
        main = _likeliest_header(lines, is_heading)
    first = last = main
    headings = [_single_spaced(cell) for cell in lines[main]]
    while last + 1 < min(len(lines), main + 3) and _continues_header(
        lines[last + 1], lines[main], is_heading
    ):
        last += 1
        headings = _joined(headings, [_single_spaced(cell) for cell in lines[last]], is_heading)
    if not row and main and grid.row[main - 1] == grid.row[main] - 1 and _names_groups(lines[main - 1]):
        first -= 1
        headings = _joined(
            [_single_spaced(cell) for cell in lines[first]], headings, is_heading, fall_back=True
        )
    return Header(first, last, headings)


def _single_spaced(cell: str | None) -> str:
    return " ".join(as_written(cell or "").split())


def _likeliest_header(lines: list[Line], is_heading: IsHeading) -> int:
    """Return the index of the line with the best score.

    Words are slow to look up, so a line is passed over if it could not lead even were they all known.
    """
    main, best = 0, -1.0
    for n, line in enumerate(lines):
        if _header_score(line, None) > best and (score := _header_score(line, is_heading)) > best:
            main, best = n, score
    return main


def _header_score(line: Line, is_heading: IsHeading | None) -> float:
    """Return how much the line looks like a header: about its count of known words, or -1 if half is numbers.

    With no `is_heading`, every cell counts as known, which gives an upper bound.
    """
    cells = {cell for cell in line if cell}
    figures = sum(bool(NUMBER_OR_TIME.match(cell[:100])) for cell in cells)
    if figures * 2 >= len(cells):
        return -1
    words: float = len(cells)
    if is_heading:
        words = sum(0.4 if unit_named(cell) else not cell.endswith(":") for cell in cells if is_heading(cell))
    return (words + len(cells) / 100) / (1 + 2 * figures)


def _is_hint(cell: str) -> bool:
    """Return whether the cell is a unit, or what stands in a row of units under a column that has none."""
    bare = cell.strip("[]() ").lower()
    return bool(
        unit_named(cell) or DATE_PATTERN.search(cell) or not bare or bare in (*cell_words("blank"), "utc")
    )


def _continues_header(line: Line, above: Line, is_heading: IsHeading) -> bool:
    """Return whether the line is more of the header above it, and not the first row of data."""
    cells = [cell for cell in line if cell]
    if has_numbers(line) or line == above:
        return False
    fitting = sum(
        _is_hint(cell) or is_heading(cell) or is_heading(f"{top} {cell}")
        for top, cell in zip(above, line, strict=True)
        if cell
    )
    lone = len(cells) == 1 and not _is_hint(cells[0])
    return 2 * fitting >= len(cells) and not lone


def _names_groups(line: Line) -> bool:
    """Return whether the line names groups of columns, and is no title."""
    cells = [cell for cell in line if cell]
    return (
        not has_numbers(line) and (len(cells) > 1 or not line[0]) and not any(":" in cell for cell in cells)
    )


def _joined(upper: list[str], lower: list[str], is_heading: IsHeading, fall_back: bool = False) -> list[str]:
    """Return two rows of a header as one.

    A merged cell is saved as its text and then blanks, so a heading reaches over the blanks to its right.
    """
    headings, group = [], ""
    for top, bottom in zip(upper, lower, strict=True):
        group = top or group
        if not bottom:
            headings.append(top)
        elif _is_hint(bottom):
            headings.append(_with_hint(top or group, bottom))
        else:
            headings.append(_under_group(group, bottom, is_heading, own=bool(top), fall_back=fall_back))
    return headings


def _with_hint(heading: str, hint: str) -> str:
    """Return the heading with the unit or format from below it, unless that adds nothing or spoils its meaning."""
    unit, stated = unit_named(hint), parse_heading(heading)
    both = f"{heading} ({hint.strip('[]() ')})" if heading else hint
    is_text = stated.meaning in FIELDS and FIELDS[stated.meaning].type != "number"
    if (
        (unit and unit == stated.unit)
        or ((is_text or not unit) and not is_known_heading(both))
        or not hint.strip("[]()-–— ")
    ):
        return heading
    return both


def _under_group(group: str, heading: str, is_heading: IsHeading, own: bool, fall_back: bool) -> str:
    """Return a heading joined to the name of its group where that gives a better meaning, or else alone.

    `own` says that the group's name is directly above it. `fall_back` leaves the heading alone if it is unknown
    both alone and joined.
    """
    both, alone = f"{group} {heading}".strip(), parse_heading(heading)
    together = parse_heading(both)
    if not alone.meaning:
        return both if is_heading(both) or not (fall_back or is_heading(heading)) else heading
    if not together.meaning and is_heading(both):
        return both
    names_something = alone.meaning in FIELDS and FIELDS[alone.meaning].type == "text"
    if names_something or (alone.rank == 0 and alone.unit):
        return both if own and together.meaning in ("from", "to") else heading
    if together.meaning and together.rank < 2:
        return both
    unit = parse_heading(group).unit
    if unit and not alone.unit and is_known_heading(read_in_unit := f"{heading} ({unit.name})"):
        return read_in_unit
    return heading
