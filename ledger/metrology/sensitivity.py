"""Sensitivity coefficients by finite differences."""

from collections.abc import Callable

import numpy as np

from ledger.metrology.arrays import Floats


def derivative(function: Callable[[Floats], Floats], at: Floats, value: Floats, step: float) -> Floats:
    """Return the slope of `function` at `at`, where its result is `value`.

    Takes the gentler of the two one-sided slopes. That one is finite at the edge of a method's range, and does not
    straddle the small step between two density bands.
    """
    above = (function(at + step) - value) / step
    below = (value - function(at - step)) / step
    return np.where(np.isnan(above) | (np.abs(below) < np.abs(above)), below, above)
