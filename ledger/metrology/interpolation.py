"""Printed tables of one and two entries, interpolated linearly and never beyond their ends."""

from dataclasses import dataclass

import numpy as np

from ledger.metrology.arrays import Floats, Ints, outside


def segment(axis: Floats, at: Floats) -> tuple[Ints, Floats]:
    """Return the index of the segment of a rising axis that serves each value, and the share of it that lies below."""
    index = np.searchsorted(axis[1:-1], at, side="right")
    return index, (at - axis[index]) / np.diff(axis)[index]


def blend(low: Floats, high: Floats, share: Floats) -> Floats:
    """Return the value `share` of the way from `low` to `high`.

    A missing neighbour does not spoil a value that lies on the other one.
    """
    with np.errstate(invalid="ignore"):
        between = low + share * (high - low)
    return np.where(np.abs(share) < 1e-12, low, np.where(np.abs(share - 1) < 1e-12, high, between))


def _rising_order(axis: Floats) -> Ints:
    order = np.argsort(axis)
    if len(axis) < 2 or not np.isfinite(axis).all() or not (np.diff(axis[order]) > 0).all():
        raise ValueError("A table needs at least two headings each way, all of them different numbers.")
    return order


@dataclass(frozen=True, eq=False)
class Curve:
    """Values against one entry, given in any order. NaN marks a missing value."""

    entries: Floats
    values: Floats

    def __post_init__(self) -> None:
        if self.values.shape != self.entries.shape:
            raise ValueError("A table needs one value for each entry.")
        order = _rising_order(self.entries)
        object.__setattr__(self, "entries", self.entries[order])
        object.__setattr__(self, "values", self.values[order])

    def unchecked_at(self, entry: Floats) -> Floats:
        """Return the value with the end segments running on, for sensitivities only."""
        index, share = segment(self.entries, entry)
        return blend(self.values[index], self.values[index + 1], share)

    def at(self, entry: Floats) -> Floats:
        """Return the value at each entry; NaN beyond the ends, or where it needs a missing value."""
        return np.where(outside(entry, self.entries[0], self.entries[-1]), np.nan, self.unchecked_at(entry))


@dataclass(frozen=True, eq=False)
class Grid:
    """Cells by row and column, each given in any order.

    NaN marks a missing cell. Only the look-ups that need that cell fail; none is bridged or guessed.
    """

    rows: Floats
    columns: Floats
    cells: Floats

    def __post_init__(self) -> None:
        if self.cells.shape != (len(self.rows), len(self.columns)):
            raise ValueError("A table needs one cell for each row and column.")
        down, across = _rising_order(self.rows), _rising_order(self.columns)
        object.__setattr__(self, "rows", self.rows[down])
        object.__setattr__(self, "columns", self.columns[across])
        object.__setattr__(self, "cells", self.cells[np.ix_(down, across)])

    def unchecked_at(self, row: Floats, column: Floats) -> Floats:
        """Return the value with the edge cells running on, for sensitivities only."""
        index, share = segment(self.rows, row)
        return blend(self._across(index, column), self._across(index + 1, column), share)

    def at(self, row: Floats, column: Floats) -> Floats:
        """Return the bilinear value at each row and column; NaN beyond the edges, or for a missing cell."""
        beyond = outside(row, self.rows[0], self.rows[-1]) | outside(
            column, self.columns[0], self.columns[-1]
        )
        return np.where(beyond, np.nan, self.unchecked_at(row, column))

    def row_slope(self, row: Floats, column: Floats) -> Floats:
        """Return the change per unit of the row's entry.

        On a row with a gap after it, that is the slope of the segment before.
        """

        def slope(index: Ints) -> Floats:
            return (self._across(index + 1, column) - self._across(index, column)) / np.diff(self.rows)[index]

        index, share = segment(self.rows, row)
        ahead = slope(index)
        return np.where(np.isnan(ahead) & (share < 1e-12), slope(np.maximum(index - 1, 0)), ahead)

    def _across(self, row_index: Ints, column: Floats) -> Floats:
        index, share = segment(self.columns, column)
        return blend(self.cells[row_index, index], self.cells[row_index, index + 1], share)
