"""Solving one equation per row, for the tables that run from an observed density back to the base."""

from collections.abc import Callable

import numpy as np

from ledger.metrology.arrays import Floats

_MAX_PASSES = 200
_RELATIVE_TOLERANCE = 1e-13


def invert(
    function: Callable[[Floats, Floats], Floats],
    target: Floats,
    condition: Floats,
    low: Floats | float,
    high: Floats | float,
) -> Floats:
    """Return the x in [low, high] at which a rising `function(x, condition)` meets `target`; NaN if there is none.

    False position with the Illinois rule. It keeps the bracket, so a target that falls in the small step between
    two density bands gives the edge between them.
    """
    shape = np.broadcast(target, condition, low, high).shape
    target, condition, a, b = (
        np.broadcast_to(np.asarray(each, float), shape).ravel() for each in (target, condition, low, high)
    )
    roots = np.full(target.size, np.nan)
    with np.errstate(all="ignore"):
        miss_a, miss_b = function(a, condition) - target, function(b, condition) - target
        slack = _RELATIVE_TOLERANCE * np.abs(target)
        rows = np.flatnonzero((miss_a <= slack) & (miss_b >= -slack) & (a < b) & np.isfinite(target))
        a, b, miss_a, miss_b = a[rows], b[rows], miss_a[rows], miss_b[rows]
        for _ in range(_MAX_PASSES):
            if not rows.size:
                break
            x = b - miss_b * (b - a) / (miss_b - miss_a)
            miss = function(x, condition[rows]) - target[rows]
            crossed = miss * miss_b < 0
            a, miss_a = np.where(crossed, b, a), np.where(crossed, miss_b, miss_a / 2)
            done = (np.abs(miss) <= slack[rows]) | (np.abs(x - a) <= 1e-10 * np.abs(x))
            roots[rows[done]] = x[done]
            rows, a, b, miss_a, miss_b = (each[~done] for each in (rows, a, x, miss_a, miss))
    return roots.reshape(shape)
