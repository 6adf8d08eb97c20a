"""The times at which a window's flows are cut: the ends of its days, and the readings chosen for each tank."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import polars as pl

from ledger.frames import groups, ints
from ledger.metrology.arrays import Flags, Ints
from ledger.projections.movements.bounding_readings import Span, bounding_readings, reading_for
from ledger.projections.movements.place_times import PlaceTimes, at_both_ends
from ledger.projections.readings.tank_readings import TankReadings
from ledger.site.history import SiteHistory

col = pl.col


@dataclass(frozen=True)
class Bounds:
    """Where flows are cut.

    `boundaries_us` are the window's, and `windows_us` the site's `dip_window` at each. `readings` has the `place`
    and `time` of each chosen reading, and of each boundary for a place that `is_unit`. `closing` has, for each tank
    and boundary (`time`), the time `dipped` of the reading that gives its stock there. `dips` holds all those readings,
    converted.
    """

    boundaries_us: Ints
    windows_us: Ints
    readings: PlaceTimes
    closing: PlaceTimes
    dips: pl.DataFrame

    def rolls_stock(self, places: pl.Series, closes_us: Ints) -> Flags:
        """Return whether the pieces that end at these times lie between a boundary and a reading within its window."""
        numbers, closing = self.closing.number_of(places), self.closing
        rolls = np.zeros(len(closes_us), dtype=bool)
        if not closing.rows.height:
            return rolls
        after = closing.search(numbers, closes_us, "left")
        for index in (after - 1, after):
            is_found = closing.is_of(index, numbers)
            index = np.where(is_found, index, 0)
            at_us, dipped_us = closing.times_us[index], ints(closing.rows, "dipped")[index]
            is_near = abs(at_us - dipped_us) <= self.windows_us[np.searchsorted(self.boundaries_us, at_us)]
            is_between = (np.minimum(at_us, dipped_us) < closes_us) & (
                closes_us <= np.maximum(at_us, dipped_us)
            )
            rolls |= is_found & is_near & is_between
        return rolls

    def is_within_day(self, opens_us: Ints, closes_us: Ints) -> Flags:
        """Return whether each span lies in one day, widened by `dip_window` at either end."""
        day = np.searchsorted(self.boundaries_us, (opens_us + closes_us) // 2).clip(
            1, len(self.boundaries_us) - 1
        )
        earliest_us, latest_us = self.boundaries_us - self.windows_us, self.boundaries_us + self.windows_us
        return np.asarray((opens_us >= earliest_us[day - 1]) & (closes_us <= latest_us[day]))


def choose_bounds(
    readings: TankReadings,
    history: SiteHistory,
    boundaries_us: Iterable[int],
    changes_us: Iterable[tuple[str, int]],
    to_size: pl.DataFrame,
    running: pl.DataFrame,
) -> Bounds:
    """Return the bounds, and convert the readings that they need.

    `to_size` has the spans that readings may have to size, and `running` those of all flows that take time.
    `changes_us` are further times at which a tank's stock is wanted.
    """
    ends_us = list(boundaries_us)
    windows_us = [history.at(at_us).settings.dip_window_us for at_us in ends_us]
    spans = list(
        map(Span._make, to_size.select("from", "to", "earliest", "start", "time", "latest").iter_rows())
    )
    busy = at_both_ends(running, "earliest", "latest")
    earliest_us, latest_us = ints(busy, "earliest"), ints(busy, "latest")
    running_us = {
        place: (np.sort(earliest_us[index]), np.sort(latest_us[index]))
        for (place,), index in groups(busy, "place")
    }
    staged = readings.dips.filter(col("stage").is_not_null(), col("problem").is_null(), ~col("restated"))
    changes = [(tank, at_us, history.at(at_us).settings.dip_window_us) for tank, at_us in changes_us]
    while True:
        times_us = readings.times_us()
        listed = {tank: np.ascontiguousarray(each).data for tank, each in times_us.items()}
        closing_us = {
            tank: [each[max(reading_for(each, *at), 0)] for at in zip(ends_us, windows_us, strict=True)]
            for tank, each in listed.items()
        }
        fixed_us = {tank: set(each) for tank, each in closing_us.items()}
        for tank, at_us in staged.select("instrument", "time").iter_rows():
            fixed_us[tank].add(at_us)
        for tank, at_us, window_us in changes:
            if tank in listed:
                fixed_us[tank].add(listed[tank][max(reading_for(listed[tank], at_us, window_us), 0)])
        chosen_us = bounding_readings(times_us, fixed_us, spans, running_us, ends_us)
        if readings.convert_at(chosen_us):
            break
    places = chosen_us | dict.fromkeys(history.ever("units"), ends_us)
    chosen = _exploded(places, "time").with_columns(is_unit=~col("place").is_in(list(chosen_us)))
    closing = _exploded(closing_us, "dipped").with_columns(
        time=pl.Series(ends_us * len(closing_us), dtype=pl.Int64)
    )
    return Bounds(
        np.array(ends_us), np.array(windows_us), PlaceTimes(chosen), PlaceTimes(closing), readings.dips
    )


def _exploded(times_us: dict[str, list[int]], name: str) -> pl.DataFrame:
    """Return a row for each place and each of its times."""
    places = pl.Series("place", list(times_us), pl.String)
    owners = np.repeat(np.arange(len(places)), [len(each) for each in times_us.values()])
    return pl.DataFrame(
        [
            places.gather(owners),
            pl.Series(name, [at_us for each in times_us.values() for at_us in each], pl.Int64),
        ]
    )
