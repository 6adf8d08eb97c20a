"""Reconciliation of one period's flows by weighted least squares with their full covariance."""

from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from ledger.metrology.arrays import Flags, Floats, Ints
from reconcile.statistics.whitening import whiten


class StreamClass(StrEnum):
    REDUNDANT = "redundant"  # measured, and checked by the others
    NONREDUNDANT = "nonredundant"  # measured, and checked by nothing
    OBSERVABLE = "observable"  # unmeasured, and follows from the balances
    UNOBSERVABLE = "unobservable"


@dataclass(frozen=True)
class Evidence:
    """A period's imbalances as values that are independent and standard normal when nothing is wrong."""

    residuals: Floats
    whitener: Floats  # maps an effect on the nodes' imbalances to its effect on the residuals
    contradicted: Flags  # nodes that fail to balance where no uncertainty is stated; outside every test

    @property
    def degrees_of_freedom(self) -> int:
        return len(self.residuals)

    @property
    def chi_square(self) -> float:
        return float(self.residuals @ self.residuals)

    @property
    def p_value(self) -> float:
        """Of the global test; NaN where nothing can be checked."""
        dof = self.degrees_of_freedom
        return float(special.chdtrc(dof, self.chi_square)) if dof else np.nan

    def chi_square_limit(self, chance: float = 0.05) -> float:
        dof = self.degrees_of_freedom
        return float(special.chdtri(dof, chance)) if dof else np.nan


@dataclass(frozen=True)
class Reconciliation:
    """Arrays run over streams, but for the last two, which run over nodes. NaN means "no such figure"."""

    values: Floats
    u: Floats
    u_measured: Floats
    classes: tuple[StreamClass, ...]
    detectability: Floats
    adjustability: Floats
    z: Floats  # the maximum-power measurement test; positive where the meter reads high
    z_vdi: Floats  # the local test of VDI 2048
    negative: Flags
    evidence: Evidence
    imbalances: Floats
    nodal_z: Floats


def reconcile_network(
    balances: sparse.csr_array, measured: Floats, errors: sparse.csr_array
) -> Reconciliation:
    """Adjusts the streams so that `balances @ values` is zero.

    `balances` is nodes by streams: +1 in, −1 out, or any other coefficient. Opening stock is an inflow and
    closing stock an outflow. `measured` is NaN for an unmeasured stream, whose row of `errors` is ignored.
    """
    balances = sparse.csr_array(balances, dtype=np.float64)
    if balances.shape[1] != len(measured) or not np.isfinite(balances.data).all():
        raise ValueError("the balances need one column of finite coefficients for each stream")
    errors = _checked_errors(errors, measured)
    known = ~np.isnan(measured)
    readings = np.where(known, measured, 0.0)
    covariance = errors @ errors.T
    variance = np.where(known, covariance.diagonal(), np.nan)
    mix, checks, solve, solvable = _eliminate(balances.toarray(), known)

    scale = np.sqrt(checks.power(2) @ covariance.diagonal())
    white = whiten((checks @ covariance @ checks.T).toarray(), scale)
    gaps = checks @ readings
    broken = white.contradicted(gaps, 1e-12 * (abs(checks) @ np.abs(readings)))
    evidence = Evidence(white.matrix @ gaps, white.matrix @ mix, abs(mix).T @ broken > 0)
    signatures = checks.T @ white.matrix.T
    gains = solve @ (covariance @ signatures)

    explained = np.sum(gains**2, axis=1)
    values = np.where(solvable, solve @ readings - gains @ evidence.residuals, np.nan)
    before = (solve @ covariance).multiply(solve).sum(axis=1)
    u = np.where(solvable, np.sqrt(np.maximum(before - explained, 0)), np.nan)
    redundant = abs(checks).sum(axis=0) > 0
    imbalances = np.where(abs(balances) @ ~known > 0, np.nan, balances @ readings)
    z_vdi = _ratio(np.abs(values - measured), np.sqrt(np.maximum(explained, variance / 10)))
    return Reconciliation(
        values=values,
        u=u,
        u_measured=np.sqrt(variance),
        classes=tuple(map(_classify, known, redundant, solvable)),
        detectability=np.sqrt(np.minimum(_ratio(explained, variance), 1)),
        adjustability=1 - _ratio(u, np.sqrt(variance)),
        z=_ratio(signatures @ evidence.residuals, np.linalg.norm(signatures, axis=1)),
        z_vdi=np.where(redundant, z_vdi, np.nan),
        negative=values < -1e-12 * np.abs(readings).max(initial=0),
        evidence=evidence,
        imbalances=imbalances,
        nodal_z=_ratio(imbalances, np.sqrt((balances @ errors).power(2).sum(axis=1))),
    )


class _Elimination(NamedTuple):
    mix: sparse.csr_array  # combinations of nodes in which the unmeasured streams cancel
    checks: sparse.csr_array  # those combinations' balances
    solve: sparse.csr_array  # every stream in terms of the measured ones
    solvable: Flags


def _eliminate(balances: Floats, known: Flags) -> _Elimination:
    """Gauss-Jordan on the unmeasured columns. On a flow network this merges nodes, with no rounding."""
    nodes, streams = balances.shape
    table = np.hstack([balances, np.eye(nodes)])
    spare = np.ones(nodes, dtype=bool)
    pivots: dict[int, int] = {}
    for stream in np.flatnonzero(~known):
        sizes = np.abs(table[:, stream]) * spare
        if not sizes.any():
            continue
        row = pivots[int(stream)] = int(sizes.argmax())
        spare[row] = False
        table[row] /= table[row, stream]
        others: Ints = np.setdiff1d(np.flatnonzero(table[:, stream]), [row])
        removed = np.outer(table[others, stream], table[row])
        left = table[others] - removed
        table[others] = np.where(np.abs(left) > 1e-11 * np.abs(removed), left, 0)
    solve, solvable = sparse.diags_array(known.astype(float)).tolil(), known.copy()
    for column, row in pivots.items():
        if np.count_nonzero(table[row, :streams][~known]) == 1:
            terms = np.flatnonzero(table[row, :streams] * known)
            solve[column, terms] = -table[row, terms]
            solvable[column] = True
    mix, checks = sparse.csr_array(table[spare, streams:]), sparse.csr_array(table[spare, :streams])
    return _Elimination(mix, checks, solve.tocsr(), solvable)


def _checked_errors(errors: sparse.csr_array, values: Floats) -> sparse.csr_array:
    """The error rows, emptied where the value is NaN."""
    errors = sparse.csr_array(errors, dtype=np.float64, copy=True)
    if errors.shape[0] != len(values):
        raise ValueError(f"{len(values)} figures need as many rows of errors, not {errors.shape[0]}")
    errors.data[np.repeat(np.isnan(values), np.diff(errors.indptr))] = 0
    if np.isinf(values).any() or not np.isfinite(errors.data).all():
        raise ValueError("figures and their errors must be finite")
    return errors


def _classify(known: bool, redundant: bool, solvable: bool) -> StreamClass:
    if known:
        return StreamClass.REDUNDANT if redundant else StreamClass.NONREDUNDANT
    return StreamClass.OBSERVABLE if solvable else StreamClass.UNOBSERVABLE


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return top / np.where(bottom > 0, bottom, np.nan)
