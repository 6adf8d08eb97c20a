"""Errors that wander with time or with level, as weighted sums of independent errors at fixed knots.

Between two knots the weights are the cosine and the sine of a quarter turn, so the variance is the same everywhere.
In time, three rows of knots, from far apart to close, add up to a correlation near exp(-lag ÷ over). A
table's error is smooth, so in level one row serves. docs/uncertainty.md says how near these come.
"""

import math
import re
from functools import cache
from typing import NamedTuple

import numpy as np

from ledger.events.times import MAX_TIME_US
from ledger.metrology.arrays import Floats, Ints
from ledger.site.types import duration_us
from ledger.uncertainty.sources import BY_LEVEL, DRIFT, HOLD_UP, ONE_DAY, Source, SourceId

# How a source's detail gives its `over`.
OVER = "over "
_LENGTH = re.compile(r"\s*(?P<number>\d*\.?\d+)\s*(?P<unit>mm|cm|m)\s*")
_MM_PER = {"mm": 1, "cm": 10, "m": 1000}
# A flow that takes long is spread evenly over at most this many times.
_MOST_TIMES_OF_A_FLOW = 64


class _Knots(NamedTuple):
    """Rows of knots: the spacing of each in units of `over`, and its share of the variance.

    A reading's place is first rounded to one of `steps` in each `over`, so that tickets can be added up by step.
    """

    spacings: tuple[float, ...]
    shares: tuple[float, ...]
    steps: int


# Fitted to the exponential by least squares. The area under the mean correlation is held to its 2 × over, so that long
# totals come out right.
_KNOTS = {DRIFT: _Knots((2.25, 0.75, 0.125), (0.39, 0.44, 0.17), 256), BY_LEVEL: _Knots((1.25,), (1,), 65536)}


class Over(NamedTuple):
    """How far an error wanders before it has forgotten its value: `DRIFT` in µs, or `BY_LEVEL` in mm."""

    nature: str
    length: float

    def steps(self, places: Floats | Ints) -> Ints:
        """Return the step in which each time or level lies. One that is unknown or below zero is in the first."""
        scaled = np.nan_to_num(places * (_KNOTS[self.nature].steps / self.length))
        return np.maximum(scaled, 0).astype(np.int64)

    def spread(self, start_us: Ints, end_us: Ints) -> tuple[Ints, Floats, Ints]:
        """Return pieces of spans of time, each short enough to have one error: its span, its share and its step."""
        length_us = end_us - start_us
        closest_us = self.length * min(_KNOTS[DRIFT].spacings)
        counts = np.ceil(2 * length_us / closest_us).clip(1, _MOST_TIMES_OF_A_FLOW).astype(np.int64)
        span = np.repeat(np.arange(len(counts)), counts)
        piece = np.arange(len(span)) - (np.cumsum(counts) - counts)[span]
        share = 1 / counts[span]
        return span, share, self.steps(start_us[span] + length_us[span] * share * (piece + 0.5))


@cache
def parse_over(text: str) -> Over:
    """Return what a text such as "20 d" or "1.5 m" states. Raises ValueError for any other, and for zero."""
    match = _LENGTH.fullmatch(text)
    try:
        over = (
            Over(BY_LEVEL, float(match["number"]) * _MM_PER[match["unit"]])
            if match
            else Over(DRIFT, duration_us(text))
        )
    except ValueError:
        raise ValueError(f'{text!r} is not a time such as "20 d", or a height such as "1.5 m"') from None
    if over.length < 1:
        raise ValueError("over must be more than zero; an error that is new in each reading is random")
    return over


def wanders(source: Source) -> bool:
    """Return whether the source's errors belong to knots."""
    return source.nature in _KNOTS


def knot_weights(source: Source, steps: Ints) -> tuple[Ints, Floats]:
    """Return the `event` of each knot that has a say at each step, and its weight. Both have a row for each step.

    The events are below `ONE_DAY`, so that none is a position in the ledger.
    """
    knots = _KNOTS[source.nature]
    events, weights = [], []
    for row, (spacing, share) in enumerate(zip(knots.spacings, knots.shares, strict=True)):
        knot, within = np.divmod(steps, round(spacing * knots.steps))
        angle = (within + 0.5) / (spacing * knots.steps) * math.pi / 2
        events += [ONE_DAY - 1 - (each * len(knots.spacings) + row) for each in (knot, knot + 1)]
        weights += [math.sqrt(share) * np.cos(angle), math.sqrt(share) * np.sin(angle)]
    return np.column_stack(events), np.column_stack(weights)


def recurs_until_us(source_id: SourceId) -> int | None:
    """Return the time after which nothing newly measured has this error; None if it is no knot's and no hold-up's.

    A knot in level comes back whenever the tank does, for as long as its table holds. A hold-up belongs to one
    boundary: it closes the balance that ends then, and opens the next. What was measured earlier, such as a closing
    dip, a sample or a running flow, keeps its errors for as long as it is used.
    """
    source, event = source_id
    if source.input == HOLD_UP:
        return -event
    if source.nature != DRIFT:
        return MAX_TIME_US if source.nature == BY_LEVEL else None
    spacings = _KNOTS[DRIFT].spacings
    knot, row = divmod(ONE_DAY - 1 - event, len(spacings))
    over = parse_over(source.detail.partition(OVER)[2].split(",")[0])
    return math.ceil((knot + 1) * spacings[row] * over.length)
