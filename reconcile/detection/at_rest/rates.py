"""What a tank's hours at rest say about a leak.

The readings of each spell at rest, with no loads, are averaged in blocks of a few hours. The changes from block to
block are then fitted by generalised least squares. A leak that began on any recent day competes with four things that
move a tank's figure while nothing is lost, each with a normal prior:

    evaporation   a steady loss, of about the product's allowance; with it goes the seasons' drift of the thermometer
    the sun       an error in temperature that follows the time of day: a sine and a cosine
    cooling       an error in temperature that is a share of its change, as in a layered tank
    wander        an error in temperature that walks at random
"""

from dataclasses import dataclass
from math import hypot
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky_banded, solve_banded

from ledger.events.times import DAY_US, HOUR_US
from ledger.metrology.arrays import Floats
from reconcile.detection.inputs.gauge_intervals import GaugeIntervals

# The days that are fitted. A leak that shows in no shorter time is lost in the seasons' drift.
WINDOW_DAYS = 45
# Four blocks a day still follow the sun. A block takes so many readings that its median can tame a spike.
_BLOCK_READINGS, _MIN_BLOCK_READINGS = 6, 3
# A reading counts as at most so many standard deviations from its block's median.
_CLIP_SD = 2.5
# The priors' standard deviations. One thermometer in a large tank is good to some tenths of a degree, which the sun
# moves in a day and the seasons in a month.
SUN_C, _DRIFT_C_PER_DAY, _WANDER_C_PER_ROOT_DAY = 0.3, 0.015, 0.03
# A tank's layers, its shell and its table of expansion leave about this share of a change in temperature uncorrected.
_COOLING_SHARE = 0.05


class RestRate(NamedTuple):
    """A tank's loss while it stood still, from some day until today, beyond its expected evaporation."""

    hours: float  # at rest in that time
    kg_per_day: float  # positive is missing product
    u_kg_per_day: float  # standard uncertainty

    @property
    def z(self) -> float:
        """Return the rate in standard uncertainties."""
        return self.kg_per_day / self.u_kg_per_day


class Block(NamedTuple):
    """The means of a few consecutive readings of a tank at rest."""

    spell: float  # tells the tank's spells apart: the day on which this one began
    time: float  # in days since 1970, as is `spell`
    lost_kg: float  # since the spell began
    u_kg: float  # the standard uncertainty of that mean
    sine: float  # of the time of day
    cosine: float
    temperature_c: float
    kg_per_c: float
    hours: float


def blocks_of(spell: GaugeIntervals, sd_kg: Floats, began_us: int, lost_before_kg: float) -> list[Block]:
    """Return the blocks of one day's part of a spell, which began at `began_us` and had lost so much before it."""
    lost_kg, days = lost_before_kg + np.cumsum(spell.loss_kg), spell.end_us / DAY_US
    hours, angle = (spell.end_us - spell.start_us) / HOUR_US, 2 * np.pi * (days % 1)
    columns = np.array(
        [days, np.sin(angle), np.cos(angle), spell.temperature_c, spell.kg_per_c, hours, sd_kg]
    )
    count = min(
        -(-len(spell) // _BLOCK_READINGS) + (len(spell) == _BLOCK_READINGS), len(spell) // _MIN_BLOCK_READINGS
    )
    blocks = []
    for number in range(count):
        part = slice(number * len(spell) // count, (number + 1) * len(spell) // count)
        time, sine, cosine, temperature_c, kg_per_c, mean_hours, sd = columns[:, part].mean(axis=1).tolist()
        values = sorted(lost_kg[part].tolist())
        size = len(values)
        median = (values[size // 2] + values[(size - 1) // 2]) / 2
        mean_kg = (
            sum(min(max(each, median - _CLIP_SD * sd), median + _CLIP_SD * sd) for each in values) / size
        )
        blocks.append(
            Block(
                round(began_us / DAY_US, 4),
                round(time, 4),
                round(mean_kg),
                round(sd / size**0.5, 1),
                round(sine, 2),
                round(cosine, 2),
                round(temperature_c, 2),
                round(kg_per_c),
                round(mean_hours * size, 1),
            )
        )
    return blocks


@dataclass(frozen=True)
class LeakFit:
    """The fit of a leak that began at each of some times. The arrays are by those times, oldest first."""

    scores: Floats  # x' P y, where x is a leak of 1 kg a day, and P the precision that the other causes leave
    information: Floats  # x' P x, for each pair of times
    hours: Floats  # at rest since
    sun_c: float  # the largest daily swing, either way, that the readings allow

    @property
    def z(self) -> Floats:
        """Return each leak's rate in standard uncertainties, or zero where the tank has not rested since."""
        return np.asarray(self.scores / np.sqrt(np.maximum(self.information.diagonal(), 1e-30)))

    def rate(self, start: int) -> RestRate | None:
        """Return the rate of a leak that began at time number `start`; None if the tank has not rested since."""
        information = float(self.information[start, start])
        if information <= 0:
            return None
        return RestRate(float(self.hours[start]), float(self.scores[start]) / information, information**-0.5)

    def rates_around(self, start: int, change: int) -> tuple[RestRate, RestRate] | None:
        """Return the rate of such a leak before and after a later time; None unless the tank rested in both."""
        both = [start, change]
        # The first regressor is made to stop where the second begins.
        stop = np.array([[1.0, -1.0], [0.0, 1.0]])
        information = stop @ self.information[np.ix_(both, both)] @ stop.T
        if np.linalg.det(information) <= 1e-9 * self.information[start, start] ** 2:
            return None
        covariance = np.linalg.inv(information)
        rates, u = (covariance @ stop @ self.scores[both]).tolist(), np.sqrt(covariance.diagonal()).tolist()
        hours = float(self.hours[start] - self.hours[change]), float(self.hours[change])
        return RestRate(hours[0], rates[0], u[0]), RestRate(hours[1], rates[1], u[1])


def fit_leaks(blocks: Floats, starts: Floats, evaporation_kg_per_day: float) -> LeakFit | None:
    """Return the fit to a tank's blocks, which are the rows; None if no spell has two. `starts` are in days."""
    spell, time, lost_kg, u_kg, sine, cosine, temperature_c, kg_per_c, hours = blocks.T
    later = np.flatnonzero(spell[1:] == spell[:-1]) + 1
    if not len(later):
        return None
    earlier, scale = later - 1, kg_per_c[later]
    days = time[later] - time[earlier]
    # Two changes that share a block share its error.
    variances = u_kg[later] ** 2 + u_kg[earlier] ** 2 + (_WANDER_C_PER_ROOT_DAY * scale) ** 2 * days
    shared = np.append(-(u_kg[later[:-1]] ** 2) * (np.diff(later) == 1), 0.0)
    root = cholesky_banded(np.array([variances, shared]), lower=True, check_finite=False)
    columns = np.column_stack(
        [
            lost_kg[later] - lost_kg[earlier] - evaporation_kg_per_day * days,
            # An allowance is a guess: the true evaporation may be from nothing to twice that.
            np.hypot(evaporation_kg_per_day / 2, _DRIFT_C_PER_DAY * scale) * days,
            *(SUN_C * scale * (wave[later] - wave[earlier]) for wave in (sine, cosine)),
            _COOLING_SHARE * scale * (temperature_c[later] - temperature_c[earlier]),
            np.clip(time[later, None] - starts, 0, days[:, None]),
        ]
    )
    whitened = solve_banded((1, 0), root, columns, check_finite=False)
    products, causes = whitened.T @ whitened, slice(1, 5)
    covariance = np.linalg.inv(products[causes, causes] + np.eye(4))
    left = products - products[:, causes] @ covariance @ products[causes]
    scores, information = left[0, 5:], left[5:, 5:]
    # Where the blocks scatter more than this model says, even with the best leak, everything is that much less sure.
    explained = float(np.max(scores**2 / np.maximum(information.diagonal(), 1e-30)))
    excess = max(1.0, (left[0, 0] - explained + 1) / len(later))
    sun = (covariance @ products[causes, 0])[1:3]
    return LeakFit(
        scores / excess,
        information / excess,
        (hours[:, None] * (time[:, None] > starts)).sum(axis=0),
        round(SUN_C * (hypot(*sun) + float(np.sqrt(covariance.diagonal()[1:3].sum()))), 3),
    )
