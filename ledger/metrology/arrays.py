"""Conventions that every method shares.

A method takes and returns float arrays. Outside its range it returns NaN, never an extrapolated or clamped
value, and its `Limit`s say which bound was broken.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]


class Limit(NamedTuple):
    """A bound of a method's range: the rows that break it, and a phrase for what the method needs instead."""

    broken: Flags
    text: str


def within(values: Floats, limits: Iterable[Limit]) -> Floats:
    """Return the values, with NaN wherever a limit is broken."""
    for limit in limits:
        values = np.where(limit.broken, np.nan, values)
    return values


def outside(values: Floats, low: float, high: float) -> Flags:
    """Return True for values beyond an inclusive range, and for NaN.

    The slack forgives unit conversions at the very edge.
    """
    slack = 1e-11 * max(abs(low), abs(high))
    return ~((values >= low - slack) & (values <= high + slack))


def round_half_even(values: Floats, step: float) -> Floats:
    """Return the nearest multiple of `step`, with decimal ties going to the even multiple."""
    # The inner rounding removes binary noise, so that a tie in decimal is seen as a tie.
    return np.round(np.rint(np.round(values / step, 7)) * step, 12)
