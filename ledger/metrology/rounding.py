"""Rounding for the standards that send ties away from zero."""

import numpy as np

from ledger.metrology.arrays import Floats


def round_half_away(values: Floats, step: float) -> Floats:
    """Return the nearest multiple of `step`, with decimal ties going away from zero."""
    # The inner rounding removes binary noise, so that a tie in decimal is seen as a tie.
    steps = np.floor(np.round(np.abs(values) / step, 7) + 0.5)
    return np.round(np.copysign(steps, values) * step, 12)
