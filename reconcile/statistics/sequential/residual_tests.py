"""Tests of whether the stated uncertainties hold, once the detected faults are allowed for.

A systematic error that is larger than stated shows in its source's estimate. Random errors that are larger than
stated show in the scatter of the residuals.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ledger.metrology.arrays import Floats
from reconcile.statistics.sequential import tuning
from reconcile.statistics.sequential.fault_search import DetectedFault, affected_nodes, fault_basis
from reconcile.statistics.sequential.window import Window
from reconcile.statistics.sequential.window_prior import Episode
from reconcile.statistics.thresholds import FalseAlarmRate, Family, sidak_limit
from reconcile.statistics.whitening import RANK_TOLERANCE

# Where the data have removed less than this share of a source's variance, z would be a ratio of roundings.
_MIN_VARIANCE_REMOVED = 1e-3


@dataclass(frozen=True)
class BiasTest:
    """A long-lived source's estimated error, in units of its stated standard uncertainty."""

    source: str
    estimate: float
    u: float
    z: float  # the estimate over the sd that it would have if the budget held
    is_notice: bool  # true of an alarm too
    is_alarm: bool


@dataclass(frozen=True)
class ScatterTest:
    """A chi-square test of the residuals in the window, for one node or for all."""

    node: str | None  # None for all the monitor's nodes together
    ratio: float  # of the observed standard deviation to the stated one
    observations: int
    is_notice: bool  # true of an alarm too
    is_alarm: bool


def bias_tests(window: Window, episodes: Sequence[Episode], rate: FalseAlarmRate) -> list[BiasTest]:
    """Return a test of each long-lived source, largest |z| first. `episodes` are those of the detected faults.

    A source's prior is N(0, 1) and its posterior is N(m, P). If the budget holds, m itself is N(0, 1 - P), so
    z = m / sqrt(1 - P). A steady leak from the first day, too small to be raised, ends up in these.
    """
    sources, (mean, variance) = window.state.sources, _state_without_faults(window, episodes)
    young = {
        name for step in window.steps[-tuning.MIN_SOURCE_AGE_DAYS :] for name in step.observation.entering
    }
    tested = [
        i for i, name in enumerate(sources) if name not in young and variance[i] < 1 - _MIN_VARIANCE_REMOVED
    ]
    notice_limit = sidak_limit(rate.notice_chance(Family.BIASES), len(tested))
    alarm_limit = sidak_limit(rate.alarm_chance(Family.BIASES), len(tested))
    mean, variance = mean[tested], variance[tested]
    figures = np.column_stack([mean, np.sqrt(np.maximum(variance, 0)), mean / np.sqrt(1 - variance)])
    tests = [
        BiasTest(sources[index], estimate, u, z, abs(z) > notice_limit, abs(z) > alarm_limit)
        for index, (estimate, u, z) in zip(tested, figures.tolist(), strict=True)
    ]
    return sorted(tests, key=lambda test: (-round(abs(test.z), 9), test.source))


def _state_without_faults(window: Window, episodes: Sequence[Episode]) -> tuple[Floats, Floats]:
    """Return the sources' means and variances with the faults' sizes free, as in `WindowPrior.marginalised`."""
    mean, variance = window.state.mean, np.diag(window.state.covariance)
    if not episodes:
        return mean, variance
    signatures = window.signatures(episodes)
    state_shifts = np.column_stack(
        [
            window.daily_signatures(each.hypothesis).response.state_shift @ window.indicator(each)
            for each in episodes
        ]
    )
    lengths = np.linalg.norm(signatures, axis=0)
    left, singular_values, right = np.linalg.svd(signatures / lengths, full_matrices=False)
    kept = singular_values > RANK_TOLERANCE
    correction = (state_shifts / lengths) @ right[kept].T / singular_values[kept]
    return mean - correction @ (left[:, kept].T @ window.residuals), variance + np.sum(correction**2, axis=1)


def scatter_tests(
    window: Window, faults: Sequence[DetectedFault], z_limit: float, rate: FalseAlarmRate
) -> tuple[list[ScatterTest], list[DetectedFault]]:
    """Return the tests of scatter, and the doubtful faults: those that the excess scatter could account for.

    A doubtful fault would not have been raised had the budgets allowed for that scatter. It is counted as
    scatter, since taking it out of the residuals would hide the very excess that raised it.
    """
    piled_up = _piled_up_faults(window, faults, z_limit)
    sure = [fault for fault in faults if fault not in piled_up]
    if piled_up:
        doubtful = _doubtful_faults(window, piled_up, _chi_square_tests(window, sure, rate), z_limit)
        sure = [fault for fault in faults if fault not in doubtful]
    while True:
        tests = _chi_square_tests(window, sure, rate)
        if not (doubtful := _doubtful_faults(window, sure, tests, z_limit)):
            return tests, [fault for fault in faults if fault not in sure]
        sure = [fault for fault in sure if fault not in doubtful]


def _piled_up_faults(window: Window, faults: Sequence[DetectedFault], z_limit: float) -> list[DetectedFault]:
    """Return the modest faults that crowd at one node, where half a pile or more of them are no loss.

    Under a budget that is far too small, faults are raised until no scatter is left to show it.
    """
    modest = [fault for fault in faults if abs(fault.z) < tuning.MODEST_FAULT_LIMITS * z_limit]
    numbers: set[int] = set()
    for node in window.node_index:
        here = [fault for fault in modest if node in affected_nodes(window, fault)]
        not_losses = sum(fault.best.site_loss <= 0 for fault in here)
        if len(here) >= tuning.PILE_UP_FAULTS and not_losses >= tuning.PILE_UP_FAULTS / 2:
            numbers |= {fault.number for fault in here}
    return [fault for fault in faults if fault.number in numbers]


def _doubtful_faults(
    window: Window, faults: Sequence[DetectedFault], tests: list[ScatterTest], z_limit: float
) -> list[DetectedFault]:
    """Return the faults that fall short of the limit once it is scaled by an excess scatter at their nodes."""
    return [
        fault
        for fault in faults
        for test in tests
        if test.is_notice
        and test.node in {None, *affected_nodes(window, fault)}
        and abs(fault.z) < z_limit * test.ratio
    ]


def _chi_square_tests(
    window: Window, faults: Sequence[DetectedFault], rate: FalseAlarmRate
) -> list[ScatterTest]:
    """Return tests of the residuals that these faults leave: for all the nodes together, and then for each.

    The sum of n squared residuals is compared with chi-square on n degrees of freedom. The p-values are
    multiplied by the number of tests (Bonferroni).
    """
    basis = fault_basis(window, faults)
    residuals = window.residuals - basis @ (basis.T @ window.residuals)
    in_window = residuals[window.row_bounds[0] :]
    days = zip(window.steps, window.row_bounds, window.row_bounds[1:], strict=False)
    node_z = np.concatenate([step.to_node_z @ residuals[start:stop] for step, start, stop in days])
    observed = np.concatenate(window.observed_nodes)
    squares = np.bincount(observed, node_z**2, len(window.node_index))
    counts = np.bincount(observed, minlength=len(window.node_index))
    sums: dict[str | None, tuple[float, int]] = {None: (float(in_window @ in_window), len(in_window))}
    sums.update({node: (float(squares[i]), int(counts[i])) for node, i in sorted(window.node_index.items())})
    tested = {node: (total, n) for node, (total, n) in sums.items() if n >= tuning.MIN_SCATTER_OBSERVATIONS}
    tests = []
    for node, (chi_square, count) in tested.items():
        p_value = float(special.chdtrc(count, chi_square)) * len(tested)
        is_notice = p_value < rate.notice_chance(Family.SCATTER)
        is_alarm = p_value < rate.alarm_chance(Family.SCATTER)
        tests.append(ScatterTest(node, (chi_square / count) ** 0.5, count, is_notice, is_alarm))
    return tests
