"""Find the hours in which a tank at rest suddenly lost or gained, and the readings that jumped and came back.

At each interval, the median of the readings before it is compared with that of the readings after. A gauge's errors
have heavy tails, so the limit comes from Student's t, and falls quickly with the number of readings that must agree.
"""

from collections.abc import Mapping
from functools import cache
from math import comb, pi, sin
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ledger.metrology.arrays import Flags, Floats, Ints
from reconcile.detection.inputs.gauge_intervals import GaugeIntervals

# The numbers of readings that are compared on either side. Few see a large step at once, and many see a small one.
WIDTHS = (1, 3, 6)
# The heaviest tails that still have a variance worth learning.
_DEGREES_OF_FREEDOM = 4
# A meter and a table may differ by this share of what was loaded, with nothing lost.
_LOAD_SHARE = 0.01
# A reading is a spike if it is so many standard deviations from both its neighbours, and they are this much nearer
# to each other than to it.
_SPIKE_SD, _SPIKE_RETURN = 6.0, 1 / 3
# A step's hours are those in which the stock moved by more than so many standard deviations. They may include so many
# intervals in which it did not.
_MOVING_SD, _LONGEST_PAUSE = 3.0, 2
# This bounds a night's cost.
_MOST_STEPS_IN_SPELL = 6
# The standard error of a median, over that of a mean.
_MEDIAN_FACTOR = 1.25


class Step(NamedTuple):
    """A change in a tank's stock, between two readings, that no flow accounts for."""

    tank: str
    start_us: int
    end_us: int
    loss_kg: float  # positive is missing product
    u_kg: float
    is_confirmed: bool  # it rests on more than one reading at either end
    is_latest: bool  # the spell has no reading after it
    loads_kg: float  # what was loaded in those hours
    intervals: int


class Spike(NamedTuple):
    """A reading that is far out, while those on either side of it agree."""

    tank: str
    time_us: int
    excess_kg: float  # by which it shows too much


class _Readings(NamedTuple):
    """The readings of some spells, one after another. Each figure is of the interval that ends at the reading."""

    spell: Ints
    lost_kg: Floats  # since the spell began
    sd_kg: Floats
    loads_kg: Floats
    sun_kg: Floats  # how far the day's heat may move the stock either way


@cache
def _limits_sd(chance: float) -> Floats:
    """Return, for each count of readings, the error that most of them exceed on one side with at most this chance."""
    counts = range(1, max(WIDTHS) + 1)
    tails = [(chance / comb(count, count // 2 + 1)) ** (1 / (count // 2 + 1)) for count in counts]
    unit_variance = ((_DEGREES_OF_FREEDOM - 2) / _DEGREES_OF_FREEDOM) ** 0.5
    return np.array([np.inf, *-stdtrit(_DEGREES_OF_FREEDOM, tails) * unit_variance])


def find_steps(
    intervals: GaugeIntervals, sd_kg: Floats, sun_c: Mapping[str, float], chance: float
) -> tuple[list[Step], list[Spike]]:
    """Return the steps and the spikes in the intervals.

    `sd_kg` is the scatter of a reading in each, and `sun_c` has each tank's daily swing in its temperature's error.
    `chance` is that of a false step at any one interval.
    """
    spells = intervals.spells()
    if not spells:
        return [], []
    limits_sd = _limits_sd(chance / (2 * len(WIDTHS)))
    # A spell has one more reading than it has intervals: the first, which borrows its interval's figures.
    firsts = np.array([each.start for each in spells])
    interval = np.insert(np.arange(len(intervals)), firsts, firsts)
    spell = np.repeat(np.arange(len(spells)), [each.stop - each.start + 1 for each in spells])
    times_us = np.insert(intervals.end_us, firsts, intervals.start_us[firsts])
    tanks = intervals.tank[firsts].tolist()
    readings = _Readings(
        spell,
        np.cumsum(np.insert(intervals.loss_kg, firsts, 0.0)),
        sd_kg[interval],
        intervals.loads_kg[interval],
        intervals.kg_per_c[interval] * np.array([sun_c[tank] for tank in tanks])[spell],
    )
    jumps_kg = _spikes_kg(readings)
    spikes = [
        Spike(tanks[spell[at]], int(times_us[at]), -float(jumps_kg[at]))
        for at in np.flatnonzero(
            (np.abs(jumps_kg) > limits_sd[1] * readings.sd_kg) & (readings.loads_kg == 0)
        )
    ]
    readings = readings._replace(lost_kg=readings.lost_kg - jumps_kg)

    steps = []
    for number in np.unique(spell[np.abs(_excesses(readings, limits_sd)[0]) > 1]):
        here = spell == number
        of_spell, at_us = _Readings(*(column[here] for column in readings)), times_us[here].tolist()
        for first, last, loss_kg, u_kg, is_confirmed in _steps_in(of_spell, limits_sd):
            loads_kg = float(of_spell.loads_kg[first + 1 : last + 1].sum())
            span = at_us[first], at_us[last]
            is_latest = last == len(at_us) - 1
            steps.append(
                Step(tanks[number], *span, loss_kg, u_kg, is_confirmed, is_latest, loads_kg, last - first)
            )
    return steps, spikes


def _spikes_kg(readings: _Readings) -> Floats:
    """Return how far each spike lies from the mean of its neighbours, and zero for every other reading."""
    lost_kg, spell = readings.lost_kg, readings.spell
    jump_kg = lost_kg[1:-1] - (lost_kg[:-2] + lost_kg[2:]) / 2
    is_spike = (spell[:-2] == spell[2:]) & (np.abs(jump_kg) > _SPIKE_SD * readings.sd_kg[1:-1])
    is_spike &= np.abs(lost_kg[2:] - lost_kg[:-2]) < _SPIKE_RETURN * np.abs(jump_kg)
    return np.concatenate([[0.0], jump_kg * is_spike, [0.0]])


def _excesses(readings: _Readings, limits_sd: Floats) -> tuple[Floats, Floats]:
    """Return the signed step after each reading: as a share of its limit, and in kg. Each is at its best width."""
    count = len(readings.spell)
    at, best, best_kg = np.arange(count), np.zeros(count), np.zeros(count)
    for width in WIDTHS:
        sides = []
        for offsets in (-np.arange(width), 1 + np.arange(width)):
            index = at[:, None] + offsets
            inside: Flags = (index >= 0) & (index < count)
            index = index.clip(0, count - 1)
            inside &= readings.spell[index] == readings.spell[:, None]
            taken = inside.sum(axis=1)
            ordered = np.sort(np.where(inside, readings.lost_kg[index], np.inf), axis=1)
            # Of two middle values, the one that makes the step smaller counts.
            low, high = (np.nan_to_num(ordered[at, n], posinf=0) for n in ((taken - 1) // 2, taken // 2))
            limit_kg = limits_sd[taken] * np.where(inside, readings.sd_kg[index], 1e-9).max(axis=1)
            sides.append((low, high, limit_kg, (readings.loads_kg[index] * inside).sum(axis=1)))
        (low, high, limit_kg, loads_kg), (next_low, next_high, next_limit_kg, next_loads_kg) = sides
        step_kg = np.maximum(next_low - high, 0) + np.minimum(next_high - low, 0)
        # The middles of the two sides are about `width` hours apart, and a sine wave moves by at most this chord.
        allowed_kg = 2 * sin(pi * width / 24) * readings.sun_kg + _LOAD_SHARE * (loads_kg + next_loads_kg) / 2
        excess = step_kg / (np.hypot(limit_kg, next_limit_kg) + allowed_kg)
        is_better = np.abs(excess) > np.abs(best)
        best, best_kg = np.where(is_better, excess, best), np.where(is_better, step_kg, best_kg)
    return best, best_kg


def _steps_in(readings: _Readings, limits_sd: Floats) -> list[tuple[int, int, float, float, bool]]:
    """Return the first and last reading of each step in one spell, its loss and uncertainty, and if it is confirmed."""
    pieces, spans = np.zeros(len(readings.spell), dtype=np.int64), []
    for _ in range(_MOST_STEPS_IN_SPELL):
        excess, step_kg = _excesses(readings._replace(spell=pieces), limits_sd)
        at = int(np.abs(excess).argmax())
        if abs(excess[at]) <= 1:
            break
        piece = np.flatnonzero(pieces == pieces[at])
        # A slow step is spread over both sides, so an hour of it is this much at least.
        moving_kg = min(_MOVING_SD * readings.sd_kg[at], abs(step_kg[at]) / (2 * max(WIDTHS)))
        first, last = piece[0] + _extent(
            np.sign(excess[at]) * readings.lost_kg[piece], at - piece[0], moving_kg
        )
        spans.append((int(first), int(last)))
        # What is left on either side is searched again, and the readings within the step are not.
        pieces[first + 1 :] += np.arange(1, len(pieces) - first).clip(max=last - first)
    found = []
    for first, last in sorted(spans):
        before = readings.lost_kg[pieces == pieces[first]][-max(WIDTHS) :]
        after = readings.lost_kg[pieces == pieces[last]][: max(WIDTHS)]
        sd_kg = _MEDIAN_FACTOR * readings.sd_kg[last] * (1 / len(before) + 1 / len(after)) ** 0.5
        loss_kg, u_kg = np.median(after) - np.median(before), np.hypot(sd_kg, readings.sun_kg[last] / 2)
        is_confirmed = min(len(before), len(after)) > 1 or last - first > 1
        found.append((first, last, float(round(loss_kg)), float(round(u_kg)), is_confirmed))
    return found


def _extent(risen_kg: Floats, near: int, moving_kg: float) -> Ints:
    """Return the first and last reading of the rise that follows reading `near`, or lies within a width of it."""
    reach = slice(max(near - max(WIDTHS) // 2, 0), near + max(WIDTHS) // 2 + 1)
    steepest = reach.start + int(np.diff(risen_kg)[reach].argmax())
    # The hours on either side must beat a tenth of the steepest, up to a point, or noise would widen a sharp step.
    moving_kg = max(moving_kg, min((risen_kg[steepest + 1] - risen_kg[steepest]) / 10, 2 * moving_kg))
    ends = []
    for end, direction in ((steepest, -1), (steepest + 1, 1)):
        at = end + direction
        while 0 <= at < len(risen_kg) and abs(at - end) <= _LONGEST_PAUSE + 1:
            if direction * (risen_kg[at] - risen_kg[end]) > moving_kg * abs(at - end):
                end = at
            at += direction
        ends.append(end)
    return np.array(ends)
