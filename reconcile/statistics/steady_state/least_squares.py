"""Reconciliation of one period's flows by weighted least squares with their full covariance.

The true flows x satisfy the balances A x = 0, and the measurements are y = x + error, with covariance V.
Unmeasured streams are first eliminated, which leaves reduced balances B on the measured ones. Then

    r = W B y           standardised imbalances, where W (B V B') W' = I
    x = y - V B' W' r   the reconciled flows, which minimise (y - x)' inverse(V) (y - x)

r'r is the statistic of the global test: chi-square, if nothing is wrong. An unmeasured stream is then worked out
from the reconciled ones, where the balances determine it.
"""

from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from ledger.metrology.arrays import Flags, Floats, Ints
from reconcile.statistics.whitening import whiten


class StreamClass(StrEnum):
    """What the balances can say of a stream."""

    REDUNDANT = "redundant"  # measured, and checked by the others
    NONREDUNDANT = "nonredundant"  # measured, and checked by nothing
    OBSERVABLE = "observable"  # unmeasured, and follows from the balances
    UNOBSERVABLE = "unobservable"  # unmeasured, and does not follow from them


@dataclass(frozen=True)
class StandardisedImbalances:
    """A period's imbalances as values that are independent and standard normal when nothing is wrong."""

    residuals: Floats
    whitener: Floats  # maps an effect on the nodes' imbalances to its effect on the residuals
    contradicted: Flags  # nodes that fail to balance where no uncertainty is stated; outside every test

    @property
    def degrees_of_freedom(self) -> int:
        """Return the number of independent balances that can be tested."""
        return len(self.residuals)

    @property
    def chi_square(self) -> float:
        """Return the global test's statistic: the sum of the squared residuals."""
        return float(self.residuals @ self.residuals)

    @property
    def p_value(self) -> float:
        """Return the global test's p-value, or NaN where nothing can be checked."""
        dof = self.degrees_of_freedom
        return float(special.chdtrc(dof, self.chi_square)) if dof else np.nan

    def chi_square_limit(self, chance: float = 0.05) -> float:
        """Return the chi-square that sound data exceed with this chance, or NaN where nothing can be checked."""
        dof = self.degrees_of_freedom
        return float(special.chdtri(dof, chance)) if dof else np.nan


@dataclass(frozen=True)
class Reconciliation:
    """The reconciled flows and their tests, in the unit of the measurements.

    Arrays run over streams, but for `imbalances` and `nodal_z`, which run over nodes. NaN means "no such figure".
    """

    values: Floats  # the reconciled flows
    u: Floats  # their standard uncertainties
    u_measured: Floats  # those of the measurements
    classes: tuple[StreamClass, ...]
    detectability: Floats  # the sd of the adjustment over that of the measurement, from 0 to 1
    adjustability: Floats  # the share of the measurement's uncertainty that reconciling removes
    z: Floats  # the maximum-power measurement test; positive where the meter reads high
    z_vdi: Floats  # the local test of VDI 2048
    negative: Flags  # the reconciled flow is below zero
    evidence: StandardisedImbalances
    imbalances: Floats  # in less out, as measured
    nodal_z: Floats  # each imbalance over its standard uncertainty
    from_measured: sparse.csr_array  # every stream in terms of the measured ones
    measured_covariance: sparse.csr_array
    gains: Floats  # how far each stream is adjusted for each standardised imbalance

    def covariance(self, streams: Ints) -> Floats:
        """Return the covariance matrix of these streams' reconciled values; NaN for one that has no value."""
        terms, gains = self.from_measured[streams], self.gains[streams]
        covariance = (terms @ self.measured_covariance @ terms.T).toarray() - gains @ gains.T
        np.fill_diagonal(covariance, self.u[streams] ** 2)
        unknown = np.isnan(self.values[streams])
        return np.where(unknown | unknown[:, None], np.nan, covariance)


def reconcile_network(
    balances: sparse.csr_array, measured: Floats, errors: sparse.csr_array
) -> Reconciliation:
    """Return the streams adjusted so that `balances @ values` is zero.

    `balances` is nodes by streams: +1 in, −1 out, or any other coefficient. Opening stock is an inflow and
    closing stock an outflow. `measured` is NaN for an unmeasured stream, whose row of `errors` is ignored.
    Raises ValueError where shapes disagree, or a figure is infinite.
    """
    balances, errors = _checked_balances(balances, measured), _checked_errors(errors, measured)
    is_measured = ~np.isnan(measured)
    readings = np.where(is_measured, measured, 0.0)
    covariance = errors @ errors.T
    variance = np.where(is_measured, covariance.diagonal(), np.nan)
    elimination = _eliminate(balances.toarray(), is_measured)
    _, reduced_balances, from_measured, solvable = elimination

    evidence, whitener = _standardised(elimination, readings, covariance)
    signatures = reduced_balances.T @ whitener.T
    gains = from_measured @ (covariance @ signatures)

    adjustment_variance = np.sum(gains**2, axis=1)
    values = np.where(solvable, from_measured @ readings - gains @ evidence.residuals, np.nan)
    unadjusted_variance = (from_measured @ covariance).multiply(from_measured).sum(axis=1)
    u = np.where(solvable, np.sqrt(np.maximum(unadjusted_variance - adjustment_variance, 0)), np.nan)
    redundant = abs(reduced_balances).sum(axis=0) > 0
    imbalances = np.where(abs(balances) @ ~is_measured > 0, np.nan, balances @ readings)
    z_vdi = _ratio(np.abs(values - measured), np.sqrt(np.maximum(adjustment_variance, variance / 10)))
    return Reconciliation(
        values=values,
        u=u,
        u_measured=np.sqrt(variance),
        classes=tuple(map(_classify, is_measured, redundant, solvable)),
        detectability=np.sqrt(np.minimum(_ratio(adjustment_variance, variance), 1)),
        adjustability=1 - _ratio(u, np.sqrt(variance)),
        z=_ratio(signatures @ evidence.residuals, np.linalg.norm(signatures, axis=1)),
        z_vdi=np.where(redundant, z_vdi, np.nan),
        negative=values < -1e-12 * np.abs(readings).max(initial=0),
        evidence=evidence,
        imbalances=imbalances,
        nodal_z=_ratio(imbalances, np.sqrt((balances @ errors).power(2).sum(axis=1))),
        from_measured=from_measured,
        measured_covariance=covariance,
        gains=gains,
    )


def standardise_imbalances(
    balances: sparse.csr_array, measured: Floats, errors: sparse.csr_array
) -> StandardisedImbalances:
    """Return the `evidence` of `reconcile_network`, without the cost of adjusting the streams."""
    balances, errors = _checked_balances(balances, measured), _checked_errors(errors, measured)
    elimination = _eliminate(balances.toarray(), ~np.isnan(measured))
    return _standardised(elimination, np.nan_to_num(measured), errors @ errors.T)[0]


class _Elimination(NamedTuple):
    """The balances with the unmeasured streams eliminated."""

    node_combinations: sparse.csr_array  # combinations of nodes in which the unmeasured streams cancel
    reduced_balances: sparse.csr_array  # those combinations' balances
    from_measured: sparse.csr_array  # every stream in terms of the measured ones
    solvable: Flags  # the streams that are measured, or follow from those that are


def _eliminate(balances: Floats, is_measured: Flags) -> _Elimination:
    """Return the balances reduced by Gauss-Jordan elimination of the unmeasured columns.

    On a flow network this merges nodes, with no rounding.
    """
    nodes, streams = balances.shape
    table = np.hstack([balances, np.eye(nodes)])
    is_free = np.ones(nodes, dtype=bool)
    pivots: dict[int, int] = {}
    for stream in np.flatnonzero(~is_measured):
        sizes = np.abs(table[:, stream]) * is_free
        if not sizes.any():
            continue
        row = pivots[int(stream)] = int(sizes.argmax())
        is_free[row] = False
        table[row] /= table[row, stream]
        others: Ints = np.setdiff1d(np.flatnonzero(table[:, stream]), [row])
        removed = np.outer(table[others, stream], table[row])
        remainder = table[others] - removed
        table[others] = np.where(np.abs(remainder) > 1e-11 * np.abs(removed), remainder, 0)
    from_measured, solvable = sparse.diags_array(is_measured.astype(float)).tolil(), is_measured.copy()
    for column, row in pivots.items():
        if np.count_nonzero(table[row, :streams][~is_measured]) == 1:
            terms = np.flatnonzero(table[row, :streams] * is_measured)
            from_measured[column, terms] = -table[row, terms]
            solvable[column] = True
    node_combinations, reduced_balances = (
        sparse.csr_array(table[is_free, streams:]),
        sparse.csr_array(table[is_free, :streams]),
    )
    return _Elimination(node_combinations, reduced_balances, from_measured.tocsr(), solvable)


def _standardised(
    elimination: _Elimination, readings: Floats, covariance: sparse.csr_array
) -> tuple[StandardisedImbalances, Floats]:
    """Return the standardised imbalances, and the matrix that makes them from those of the reduced balances."""
    node_combinations, reduced_balances, _, _ = elimination
    scale = np.sqrt(reduced_balances.power(2) @ covariance.diagonal())
    whitening = whiten((reduced_balances @ covariance @ reduced_balances.T).toarray(), scale)
    reduced_imbalances = reduced_balances @ readings
    contradicted = whitening.contradicted(
        reduced_imbalances, 1e-12 * (abs(reduced_balances) @ np.abs(readings))
    )
    evidence = StandardisedImbalances(
        whitening.matrix @ reduced_imbalances,
        whitening.matrix @ node_combinations,
        abs(node_combinations).T @ contradicted > 0,
    )
    return evidence, whitening.matrix


def _checked_balances(balances: sparse.csr_array, measured: Floats) -> sparse.csr_array:
    """Return the balances as floats. Raises ValueError if they are unusable."""
    balances = sparse.csr_array(balances, dtype=np.float64)
    if balances.shape[1] != len(measured) or not np.isfinite(balances.data).all():
        raise ValueError("the balances need one column of finite coefficients for each stream")
    return balances


def _checked_errors(errors: sparse.csr_array, values: Floats) -> sparse.csr_array:
    """Return the error rows, emptied where the value is NaN. Raises ValueError if they are unusable."""
    errors = sparse.csr_array(errors, dtype=np.float64, copy=True)
    if errors.shape[0] != len(values):
        raise ValueError(f"{len(values)} figures need as many rows of errors, not {errors.shape[0]}")
    errors.data[np.repeat(np.isnan(values), np.diff(errors.indptr))] = 0
    if np.isinf(values).any() or not np.isfinite(errors.data).all():
        raise ValueError("figures and their errors must be finite")
    return errors


def _classify(is_measured: bool, redundant: bool, solvable: bool) -> StreamClass:
    if is_measured:
        return StreamClass.REDUNDANT if redundant else StreamClass.NONREDUNDANT
    return StreamClass.OBSERVABLE if solvable else StreamClass.UNOBSERVABLE


def _ratio(numerator: Floats, denominator: Floats) -> Floats:
    """Return the quotient, or NaN where the denominator is not positive."""
    return numerator / np.where(denominator > 0, denominator, np.nan)
