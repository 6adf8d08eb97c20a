"""How much each tank's readings really scatter, as a multiple of what its budget says.

It is learned from the change between one interval's loss and the next's. A steady leak cancels in that, so it is
never learned as noise. Readings among loads are learned apart, since a load may be half done when the gauge is read.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ledger.metrology.arrays import Floats
from reconcile.detection.inputs.gauge_intervals import GaugeIntervals

# The second difference of independent readings has six times their variance.
_SECOND_DIFFERENCE_SD = 6**0.5
# The median of |z| for a normal z.
_MEDIAN_ABS_Z = 0.6745
# A value counts as at most so many times the day's robust scatter, so that a spike or a step teaches little.
_CLIP = 4.0
# The memory, in readings: about a month at rest.
_MEMORY = 500
# With fewer readings than this the scatter is not known. At rest it is then taken as twice the budget, and among
# loads as half of what was loaded.
_MIN_READINGS, _UNKNOWN_RATIO, _UNKNOWN_LOAD_SHARE = 12, 2.0, 0.5


class Scatter(NamedTuple):
    """The mean square of a tank's errors in units of its budget, and its count: at rest, and among loads."""

    square: float = 0.0
    readings: int = 0
    loading_square: float = 0.0
    loading_readings: int = 0


class GaugeScatter:
    """Learns each tank's scatter.

    Attributes:
        by_tank: what has been learned.
    """

    def __init__(self, by_tank: Mapping[str, Scatter]) -> None:
        self.by_tank = dict(by_tank)

    def learn(self, intervals: GaugeIntervals) -> None:
        """Add a day's intervals."""
        follows = (intervals.tank[1:] == intervals.tank[:-1]) & (
            intervals.start_us[1:] == intervals.end_us[:-1]
        )
        z = (np.abs(np.diff(intervals.loss_kg)) / intervals.u_kg[1:] / _SECOND_DIFFERENCE_SD)[follows]
        is_loading = (intervals.loads_kg[1:] + intervals.loads_kg[:-1] > 0)[follows]
        tanks, firsts = np.unique(intervals.tank[1:][follows], return_index=True)
        for tank, first, end in zip(tanks.tolist(), firsts, [*firsts[1:], len(z)], strict=False):
            known, values, loading = self.by_tank.get(tank, Scatter()), z[first:end], is_loading[first:end]
            self.by_tank[tank] = Scatter(
                *_updated(known.square, known.readings, values[~loading]),
                *_updated(known.loading_square, known.loading_readings, values[loading]),
            )

    def of(self, intervals: GaugeIntervals) -> Floats:
        """Return the standard deviation in kg of a reading in each interval. It is never less than the budget's."""
        tanks, tank = np.unique(intervals.tank, return_inverse=True)
        known = np.array([self.by_tank.get(name, Scatter()) for name in tanks.tolist()], dtype=float).reshape(
            -1, 4
        )
        square, readings, loading_square, loading_readings = known[tank].T
        at_rest_kg = intervals.u_kg * np.where(readings < _MIN_READINGS, _UNKNOWN_RATIO, 1.0)
        at_rest_kg = np.maximum(at_rest_kg, intervals.u_kg * np.sqrt(square))
        loading_kg = np.where(
            loading_readings < _MIN_READINGS,
            _UNKNOWN_LOAD_SHARE * intervals.loads_kg,
            intervals.u_kg * np.sqrt(loading_square),
        )
        return np.asarray(np.maximum(at_rest_kg, loading_kg * (intervals.loads_kg > 0)), dtype=float)


def _updated(square: float, readings: int, z: Floats) -> tuple[float, int]:
    """Return the mean square and its count of readings, with these added."""
    if not len(z):
        return square, readings
    # A step makes two large values, so the median of a few says nothing.
    robust = float(np.median(z)) / _MEDIAN_ABS_Z if len(z) >= _MIN_READINGS / 2 else 0.0
    added = float(np.sum(np.minimum(z, _CLIP * max(robust, square**0.5, 1.0)) ** 2))
    return round((square * readings + added) / (readings + len(z)), 3), min(readings + len(z), _MEMORY)
