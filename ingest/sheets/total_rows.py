"""Check rows of totals, which are never booked. A wrong total means that rows are missing or misread."""

import re
from collections.abc import Iterator

import numpy as np
import polars as pl

from ingest.cells.headings import TIME_MEANINGS
from ingest.cells.numbers import DECIMAL_MARKS, parse_numbers
from ingest.cells.units import unit_named
from ingest.files.grid import TYPED_POINT, Line, as_written
from ingest.sheets.sheet import Column, ColumnProblem, Sheet
from ledger.errors import Problem

_ADDITIVE = (
    *(
        "gross",
        "net",
        "gross_kg",
        "tare_kg",
        "net_kg",
        "first_kg",
        "second_kg",
        "mass",
        "mass_kg",
        "mass_air",
        "quantity",
    ),
    *("volume_m3", "volume15_m3", "volume20_m3", "volume60f_m3", "standard_volume", "net_volume"),
)


def without_unlabelled_total(sheet: Sheet) -> Sheet:
    """Return the sheet less a last row that has amounts but neither a time nor a name, which is added to its
    totals.
    """
    if (
        len(sheet.rows) < 2
        or not (sums := sheet.columns_meaning(*_ADDITIVE))
        or not sheet.columns_meaning(*TIME_MEANINGS)
    ):
        return sheet
    last = [column.cells[-1] for column in sheet.columns]
    named = sheet.columns_meaning(*TIME_MEANINGS, "ticket", "tank", "meter", "scale", "document", "reference")
    if any(column.cells[-1] for column in named) or not any(column.cells[-1] for column in sums):
        return sheet
    sheet.totals[sheet.rows[-1]] = last
    return sheet.filter_rows(sheet.rows != sheet.rows[-1])


def wrong_totals(sheet: Sheet, booked: pl.Series) -> Iterator[Problem]:
    """Yield a problem for each total that is not a sum of its column, within rounding.

    A total may be of all rows above, of those since any earlier total, or of the `booked` among them.
    """
    rows = sheet.rows.to_numpy()
    ends = np.searchsorted(rows, sorted(sheet.totals))
    for n, column in enumerate(sheet.columns if sheet.totals else ()):
        if column.heading.meaning not in _ADDITIVE or not column.sample:
            continue
        cells = pl.Series([sheet.totals[row][n] for row in sorted(sheet.totals)], dtype=pl.String)
        stated = parse_numbers(cells)
        if (
            len(
                {
                    unit_named(text)
                    for part in (column.numbers.suffixes, stated.suffixes)
                    if part is not None
                    for text in part.drop_nulls().unique().head(50)
                }
            )
            > 1
        ):
            continue
        running = {
            (mark, only): np.concatenate(
                [[0], (column.numbers.values(mark).fill_null(0) * (booked | (not only))).to_numpy().cumsum()]
            )
            for mark in DECIMAL_MARKS
            for only in (False, True)
        }
        for turn, row in enumerate(sorted(sheet.totals)):
            total = {mark: stated.values(mark)[turn] for mark in DECIMAL_MARKS}
            if total["."] is None:
                continue
            starts = np.concatenate([[0], ends[:turn]])
            tolerance = _half_last_digit(cells[turn]) + _half_last_digit(
                max(column.sample, key=_decimals)
            ) * np.sqrt(ends[turn] - starts) * _is_rounded(column)
            fits = any(
                (
                    np.abs(sums[ends[turn]] - sums[starts] - total[mark])
                    <= tolerance + 1e-9 * abs(total[mark])
                ).any()
                for (mark, _), sums in running.items()
            )
            if not fits and not _is_of_a_group(sheet, column, sheet.totals[row], total["."], tolerance[0]):
                mark = "," if column.numbers.decimal_marks == {","} else "."
                summed = running[mark, False][ends[turn]] - running[mark, False][starts[-1]]
                message = (
                    f"expected the sum of the rows above, {summed:.12g}; a row may be missing or changed. "
                    "If the total is what is wrong, delete it"
                )
                yield ColumnProblem(message, sheet.file, row, column.text, as_written(cells[turn]))


def _decimals(cell: str) -> int:
    found = re.search(rf"[.,{TYPED_POINT}](\d+)\D*$", cell)
    return len(found[1]) if found else 0


def _half_last_digit(cell: str) -> float:
    """Return how far rounding can have moved the number in the cell."""
    return 0.5 * 10.0 ** -_decimals(cell)


def _is_rounded(column: Column) -> bool:
    """Return whether the column may be shown with fewer digits than were added up.

    Weights read off a scale are not.
    """
    return column.heading.meaning not in ("gross_kg", "tare_kg", "net_kg", "first_kg", "second_kg")


def _is_of_a_group(sheet: Sheet, column: Column, line: Line, total: float, tolerance: float) -> bool:
    """Return whether the total is of the rows that its label names, as "Total diesel" is under several products."""
    label = " ".join(filter(None, line)).casefold()
    for other in sheet.columns:
        for name in {name for name in other.sample if not name[0].isdigit() and name.casefold() in label}:
            if abs(float(column.numbers.values(".").filter(other.cells == name).sum()) - total) <= tolerance:
                return True
    return False
