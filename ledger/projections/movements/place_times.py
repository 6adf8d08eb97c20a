"""Look up many times at many places at once."""

from collections.abc import Hashable, Iterable
from typing import Literal

import numpy as np
import polars as pl

from ledger.frames import ints, spread
from ledger.metrology.arrays import Ints


class PlaceTimes:
    """Rows in order of `place` and then `time`, such as the readings of all tanks, for searching."""

    def __init__(self, rows: pl.DataFrame) -> None:
        self._names = pl.Enum(rows["place"].unique().drop_nulls().cast(pl.String).sort())
        places, times_us = self.number_of(rows["place"]), ints(rows, "time")
        # A time's rank stands for it in the keys, so that a place and a time fit one integer.
        self._distinct_us, ranks = np.unique(times_us, return_inverse=True)
        keys = self._key(places, ranks)
        order = np.argsort(keys, kind="stable")
        self.rows, self._keys = rows[order], keys[order]
        self.places, self.times_us = places[order], times_us[order]

    def _key(self, places: Ints, ranks: Ints) -> Ints:
        return places * (len(self._distinct_us) + 1) + ranks

    def number_of(self, places: pl.Series) -> Ints:
        """Return the number of each place, which is -1 for one that has no rows."""
        numbers = places.cast(pl.String).cast(self._names, strict=False).to_physical()
        # A blank becomes NaN on the way to NumPy.
        return np.asarray(np.nan_to_num(numbers.to_numpy(), nan=-1), dtype=np.int64)

    def search(self, places: Ints, times_us: Ints, side: Literal["left", "right"]) -> Ints:
        """Return where each numbered place and time would go among the rows, as `numpy.searchsorted` does."""
        ranks = np.searchsorted(self._distinct_us, times_us, side)
        return np.searchsorted(self._keys, self._key(places, ranks))

    def is_of(self, index: Ints, places: Ints) -> np.ndarray:
        """Return whether each index is that of a row, and of one at the given place."""
        return np.asarray(np.append(self.places, -2)[np.where(index < 0, -1, index)] == places)

    def between(self, places: pl.Series, after_us: Ints, until_us: Ints) -> tuple[Ints, Ints]:
        """Return pairs of a span's number and a row that lies at its place in (after_us, until_us]."""
        numbers = self.number_of(places)
        return spread(self.search(numbers, after_us, "right"), self.search(numbers, until_us, "right"))


def overlapping(spans: pl.DataFrame, others: pl.DataFrame) -> tuple[Ints, Ints]:
    """Return the rows of each pair of spans that share some time at one place. Both have `place`, `start`, `time`."""
    others = others.select("place", "start", "time").with_row_index("row").drop_nulls("place")
    by_start = PlaceTimes(others.select("place", "row", end="time", time="start"))
    # The latest end so far rises, so it can be searched.
    by_end = PlaceTimes(by_start.rows.select("place", time=pl.col("end").cum_max().over("place")))
    places, start_us = by_start.number_of(spans["place"]), ints(spans, "start")
    own, other = spread(
        by_end.search(places, start_us, "right"), by_start.search(places, ints(spans, "time"), "left")
    )
    kept = ints(by_start.rows, "end")[other] > start_us[own]
    return own[kept], ints(by_start.rows, "row")[other[kept]]


def at_both_ends(flows: pl.DataFrame, *columns: str) -> pl.DataFrame:
    """Return two rows for each flow, with those columns, a `place`, and `inward`: -1 at its source, +1 at its end."""
    return pl.concat(
        flows.select(*columns, place=end, inward=pl.lit(inward, pl.Int64))
        for end, inward in (("from", -1), ("to", 1))
    ).drop_nulls("place")


def connected(pairs: Iterable[tuple[Hashable, Hashable]]) -> dict[Hashable, int]:
    """Return a number for each thing in the pairs, which is the same for all that a chain of pairs joins."""
    # SciPy's own would load all its linear algebra, which takes longer than a small site's day.
    neighbours: dict[Hashable, list[Hashable]] = {}
    for one, other in pairs:
        neighbours.setdefault(one, []).append(other)
        neighbours.setdefault(other, []).append(one)
    numbers: dict[Hashable, int] = {}
    for number, first in enumerate(each for each in neighbours if each not in numbers):
        reached = [first]
        while reached:
            if (each := reached.pop()) not in numbers:
                numbers[each] = number
                reached += neighbours[each]
    return numbers
