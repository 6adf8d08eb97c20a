"""How much suspended water settles out in a tank: the rise of its free water, allowing for what was drained."""

import numpy as np
import polars as pl

from ledger.events.times import HOUR_US
from ledger.frames import floats, ints
from ledger.metrology.arrays import Floats
from ledger.site.equipment import Tank

# A water gauge scatters by a few mm. A fall is a drain where it is more than this, judged by the readings nearby.
_LEAST_DRAIN_MM = 10.0
_NEARBY_US = 3 * HOUR_US
# A smaller fall is a drain where the level fell by as much, to within this share.
_LEAST_MATCHED_MM, _MATCHED_WITHIN = 2.0, 0.25


def settled_m3(tank: Tank, readings: pl.DataFrame) -> Floats:
    """Return the water that had settled by each of a tank's readings, from an arbitrary zero.

    A small fall that is no drain counts as water taken up again, so that the gauge's scatter cancels.
    """
    water_mm, times_us = floats(readings, "water_mm", 0.0), ints(readings, "time")
    fall_mm, level_fall_mm = -np.diff(water_mm), -np.diff(floats(readings, "level_mm"))
    drained_m3 = np.zeros(len(water_mm))
    for last in np.flatnonzero(fall_mm > 0).tolist():
        before_mm, after_mm = water_mm[last], water_mm[last + 1]
        is_matched = abs(level_fall_mm[last] - fall_mm[last]) <= _MATCHED_WITHIN * fall_mm[last]
        if after_mm and not (
            is_matched and fall_mm[last] >= _LEAST_MATCHED_MM and _is_sparse(times_us, last)
        ):
            if fall_mm[last] <= _LEAST_DRAIN_MM:
                continue
            earlier, later = slice(max(last - 2, 0), last + 1), slice(last + 1, last + 4)
            before_mm = np.median(water_mm[earlier][times_us[earlier] >= times_us[last] - _NEARBY_US])
            after_mm = np.median(water_mm[later][times_us[later] <= times_us[last + 1] + _NEARBY_US])
            if before_mm - after_mm <= _LEAST_DRAIN_MM:
                continue
        drained_m3[last + 1] = np.diff(_free_water_m3(tank, np.array([after_mm, before_mm]))).item()
    # In whole litres, so that differences are the same wherever the readings start.
    return np.asarray(
        (np.rint(_free_water_m3(tank, water_mm) * 1e3) + np.cumsum(np.rint(drained_m3 * 1e3))) / 1e3
    )


def _is_sparse(times_us: np.ndarray, last: int) -> bool:
    """Return whether the next reading is not nearby. Among frequent ones, scatter alone would often match."""
    return bool(times_us[last + 1] - times_us[last] > _NEARBY_US)


def _free_water_m3(tank: Tank, water_mm: Floats) -> Floats:
    """Return the volume below each water level; zero for none, and where the table does not give it."""
    if not tank.table:
        return np.zeros(len(water_mm))
    gauge_mm = water_mm if tank.table.gauge == "level_mm" else (tank.reference_height_mm or np.nan) - water_mm
    return np.where(water_mm > 0, np.nan_to_num(tank.table.capacity.volume_m3(gauge_mm)), 0.0)
