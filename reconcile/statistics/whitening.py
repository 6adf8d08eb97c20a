"""Turns correlated imbalances into independent standard normal values, even if the covariance is singular."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ledger.metrology.arrays import Flags, Floats

# A combination whose variance is this small a share of its terms' is exact: the rest is rounding.
EXACT = 1e-11
# Below this pivot a Cholesky factor no longer shows the rank reliably.
_SAFE_PIVOT = 1e-4


class Whitening(NamedTuple):
    matrix: Floats  # degrees of freedom by figures
    exact: Floats  # orthonormal combinations of the scaled figures that have no variance
    scale: Floats

    def contradicted(self, values: Floats, slack: Floats | float = 1e-9) -> Flags:
        """The figures in a combination that has no uncertainty and yet is not zero. No test can see these.

        `slack` is the rounding that a figure with no variance at all may carry.
        """
        certain = self.scale == 0
        scaled = values / np.where(certain, np.inf, self.scale)
        excess = self.exact.T @ (self.exact @ scaled)
        limit = 10 * np.sqrt(EXACT) + 1e-9 * np.abs(scaled).max(initial=0)
        return np.where(certain, np.abs(values) > slack, np.abs(excess) > limit)


def whiten(covariance: Floats, scale: Floats | None = None) -> Whitening:
    """The inverse Cholesky factor, or a full-rank stand-in for it where there is none.

    `scale` is each figure's standard deviation before anything cancelled in it. It tells a variance that is
    small from one that is only rounding.
    """
    if scale is None:
        scale = np.sqrt(np.diag(covariance))
    used = np.flatnonzero(scale > 0)
    scaled = covariance[used][:, used] / np.outer(scale[used], scale[used])
    inverse, null = _invert_root(scaled)
    matrix, exact = np.zeros((len(inverse), len(scale))), np.zeros((len(null), len(scale)))
    matrix[:, used] = inverse / scale[used]
    exact[:, used] = null
    return Whitening(matrix, exact, scale)


def _invert_root(scaled: Floats) -> tuple[Floats, Floats]:
    if not len(scaled):
        return scaled, scaled
    lower, failed = linalg.lapack.dpotrf(scaled, lower=True)
    if not failed and np.diag(lower).min() > _SAFE_PIVOT:
        return linalg.lapack.dtrtri(lower, lower=True)[0], scaled[:0]
    variances, directions = np.linalg.eigh(scaled)
    real = variances > EXACT
    return (directions[:, real] / np.sqrt(variances[real])).T, directions[:, ~real].T


def basis(columns: Floats) -> Floats:
    """Orthonormal columns that span the given ones, whatever their units and even if some repeat."""
    lengths = np.linalg.norm(columns, axis=0)
    if not lengths.any():
        return columns[:, :0]
    directions, weights, _ = np.linalg.svd(
        columns[:, lengths > 0] / lengths[lengths > 0], full_matrices=False
    )
    return np.asarray(directions[:, weights > 1e-7], dtype=np.float64)
