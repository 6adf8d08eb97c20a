"""Turn correlated imbalances into independent standard normal values, even if their covariance is singular."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ledger.metrology.arrays import Flags, Floats

# Among columns of length 1, a singular value below this means that some of them repeat.
RANK_TOLERANCE = 1e-7
# A combination whose variance is this small a share of its terms' is exact: the rest is rounding.
_EXACT_VARIANCE = 1e-11
# Below this pivot a Cholesky factor no longer shows the rank reliably.
_SAFE_PIVOT = 1e-4


class Whitening(NamedTuple):
    """A matrix W with W S W' = I for a covariance S, and the combinations of figures that W has to leave out."""

    matrix: Floats  # W: degrees of freedom by figures
    null_space: Floats  # orthonormal combinations of the scaled figures that have no variance, as rows
    scale: Floats  # what each figure was divided by

    def contradicted(self, values: Floats, rounding: Floats | float = 1e-9) -> Flags:
        """Return which figures are in a combination that has no uncertainty, and yet is not zero.

        No test can see these. `rounding` is how far from zero a figure with no variance at all may be.
        """
        is_certain = self.scale == 0
        scaled = values / np.where(is_certain, np.inf, self.scale)
        excess = self.null_space.T @ (self.null_space @ scaled)
        limit = 10 * np.sqrt(_EXACT_VARIANCE) + 1e-9 * np.abs(scaled).max(initial=0)
        return np.where(is_certain, np.abs(values) > rounding, np.abs(excess) > limit)


def whiten(covariance: Floats, scale: Floats | None = None) -> Whitening:
    """Return the inverse Cholesky factor of the covariance or, where there is none, a W with fewer rows.

    `scale` is each figure's standard deviation before anything cancelled in it. It tells a variance that is
    small from one that is only rounding.
    """
    if scale is None:
        scale = np.sqrt(np.diag(covariance))
    used = np.flatnonzero(scale > 0)
    scaled = covariance[used][:, used] / np.outer(scale[used], scale[used])
    inverse_root, null_rows = _inverse_root(scaled)
    matrix, null_space = np.zeros((len(inverse_root), len(scale))), np.zeros((len(null_rows), len(scale)))
    matrix[:, used] = inverse_root / scale[used]
    null_space[:, used] = null_rows
    return Whitening(matrix, null_space, scale)


def _inverse_root(covariance: Floats) -> tuple[Floats, Floats]:
    """Return W and the null space as rows: by Cholesky where that is safe, and otherwise from eigenvectors."""
    if not len(covariance):
        return covariance, covariance
    lower, failed = linalg.lapack.dpotrf(covariance, lower=True)
    if not failed and np.diag(lower).min() > _SAFE_PIVOT:
        return linalg.lapack.dtrtri(lower, lower=True)[0], covariance[:0]
    variances, directions = np.linalg.eigh(covariance)
    varies = variances > _EXACT_VARIANCE
    return (directions[:, varies] / np.sqrt(variances[varies])).T, directions[:, ~varies].T


def orthonormal_basis(columns: Floats) -> Floats:
    """Return orthonormal columns that span the given ones, whatever their units and even if some repeat."""
    lengths = np.linalg.norm(columns, axis=0)
    if not lengths.any():
        return columns[:, :0]
    unit_columns = columns[:, lengths > 0] / lengths[lengths > 0]
    directions, singular_values, _ = np.linalg.svd(unit_columns, full_matrices=False)
    return np.asarray(directions[:, singular_values > RANK_TOLERANCE], dtype=np.float64)
