"""Values that a register showed for a reading or two and then took back: a zero, a garbled word, a slip in typing."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import polars as pl

col = pl.col

# So many different values in a row can be passed over. One that merely repeats counts once.
MOST_IN_A_ROW = 2
# A rise so many times as fast as the meter ran on either side is no flow.
_LEAST_SPIKE_RATIO = 10


class _Run(NamedTuple):
    """Readings of one value, from `time` to `until`. The register goes on from `leaves_at`."""

    total: float
    time: int
    rollover: float | None
    leaves_at: float
    until: int
    reset: bool
    series: str


def passing_values(runs: pl.DataFrame) -> pl.Series:
    """Return which runs were never the register's. `runs` has a `meter` and the fields of `_Run`, in order of time."""
    is_passing = pl.repeat(False, runs.height, eager=True)
    fell = (col("total") < col("leaves_at").shift()).any().over("meter")
    for own in runs.with_row_index().filter(fell).partition_by("meter"):
        listed = list(map(_Run._make, own.select(_Run._fields).iter_rows()))
        is_passing.scatter(own["index"].gather(_passing(listed)), True)
    return is_passing


def _passing(runs: Sequence[_Run]) -> list[int]:
    """Return the indexes of the runs to pass over. At each fall the fewest that mend it go, and low before high."""
    kept, passing, at = [0], [], 1
    while at < len(runs):
        following = at
        if runs[at].total < runs[kept[-1]].leaves_at:
            # So many of the runs before the fall, and so many from it on.
            for high, low in ((0, 1), (1, 0), (0, 2), (2, 0), (1, 1)):
                if len(kept) > high and at + low < len(runs):
                    sound = kept[: len(kept) - high] if high else kept
                    between = [*kept[len(sound) :], *range(at, at + low)]
                    around = [runs[n] for n in (*sound[-2:], *range(at + low, min(at + low + 2, len(runs))))]
                    if _comes_back(runs[sound[-1]], [runs[n] for n in between], runs[at + low], around, high):
                        kept, following = sound, at + low
                        passing += between
                        break
        kept.append(following)
        at = following + 1
    return passing


def _comes_back(before: _Run, between: list[_Run], after: _Run, around: list[_Run], high: int) -> bool:
    """Return whether the register goes on from `before` to `after`, and no reset or rollover explains the rest."""
    if after.total < before.leaves_at or any(each.reset for each in between):
        return False
    if any(before.leaves_at <= each.total <= after.total for each in between):
        return False
    if high and len({each.series for each in (before, *between, after)}) > 1:
        return False
    steps = [later.total - earlier.leaves_at for earlier, later in pairwise([before, *between, after])]
    if (
        before.rollover
        and len(between) > 1
        and all(step % before.rollover < before.rollover / 2 for step in steps)
    ):
        return False
    if not high:
        return True
    # After a reset that nobody recorded, the register also falls back, but to little, and from a usual rise.
    rates = [_rate(*pair) for pair in pairwise(around)]
    resumes = _LEAST_SPIKE_RATIO * (after.total - before.leaves_at) < before.leaves_at
    is_spike = (len(rates) > 1 or resumes) and _rate(before, between[0]) > _LEAST_SPIKE_RATIO * max(rates)
    return is_spike or after.total > _LEAST_SPIKE_RATIO * abs(steps[0])


def _rate(earlier: _Run, later: _Run) -> float:
    return (later.total - earlier.leaves_at) / max(later.time - earlier.until, 1)
