"""How widely two ways of measuring really differ: the size of their scatter, and its tails.

A budget gives the size and says nothing of the tails, yet a few cargoes in every hundred are out by far more than a
normal law allows. So each of a few sizes and tails is weighed by how well it has predicted the comparisons so far,
and a new difference is judged by the chance that they give it together.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy import special

from ledger.metrology.arrays import Floats

# The random errors may be so many times their budget, each with its prior chance. Most budgets are about right.
_SIZES = {1.0: 0.8, 1.4: 0.14, 2.0: 0.05, 2.8: 0.01}
# Student's degrees of freedom, likewise: as good as normal, somewhat heavy, and as heavy as field data commonly are.
_TAILS = {1000.0: 0.7, 8.0: 0.15, 4.0: 0.15}
# Each comparison leaves this much of the evidence before it, so the memory is a few hundred comparisons.
_KEPT = 0.995

_SIZE, _DEGREES = np.array(list(product(_SIZES, _TAILS))).T
_LOG_PRIOR = np.log([size * tails for size, tails in product(_SIZES.values(), _TAILS.values())])
NO_EVIDENCE = (0.0,) * len(_SIZE)


def _to_student(degrees: Floats) -> Floats:
    """Return the factor that turns a variable of unit variance into Student's t."""
    return np.sqrt(degrees / (degrees - 2))


def with_residual(evidence: Sequence[float], z: float) -> tuple[float, ...]:
    """Return the log-likelihood of each size and tail, with one more residual in units of its random budget."""
    per_z = _to_student(_DEGREES) / _SIZE
    log_density = (
        np.log(per_z / np.sqrt(_DEGREES))
        - special.betaln(0.5, _DEGREES / 2)
        - (_DEGREES + 1) / 2 * np.log1p((z * per_z) ** 2 / _DEGREES)
    )
    total = _KEPT * np.array(evidence) + log_density
    return tuple((total - total.max()).round(3).tolist())


def normal_z(
    evidence: Sequence[float], difference: float, random: float, persistent: float, count: float = 1
) -> float:
    """Return the z at which a normal variable is as rare as this difference is.

    `random` and `persistent` are its standard uncertainties by the budgets. `count` is how many comparisons it sums.
    """
    random_variance = (_SIZE * random) ** 2
    variance = random_variance + persistent**2
    # Welch and Satterthwaite: the tails thin as independent errors, and normal ones, are added.
    degrees = _DEGREES * count / np.maximum(random_variance / variance, 1e-3) ** 2
    chances = special.stdtr(degrees, -abs(difference) / np.sqrt(variance) * _to_student(degrees))
    return float(-special.ndtri(max(special.softmax(_LOG_PRIOR + evidence) @ chances, 1e-300)))
