"""The test of whether the stated systematic errors hold, once the detected faults are allowed for."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ledger.metrology.arrays import Floats
from reconcile.statistics.sequential import tuning
from reconcile.statistics.sequential.learned_scatter import is_learned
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


def bias_tests(
    window: Window, episodes: Sequence[Episode], rate: FalseAlarmRate, leeway: float = 1.0
) -> list[BiasTest]:
    """Return a test of each long-lived source, largest |z| first. `episodes` are those of the detected faults.

    A source's prior is N(0, 1) and its posterior is N(m, P). If the budget holds, m itself is N(0, 1 - P), so
    z = m / sqrt(1 - P). A steady leak from the first day, too small to be raised, ends up in these.
    Both limits are multiplied by `leeway`.
    """
    sources, (mean, variance) = window.state.sources, _state_without_faults(window, episodes)
    young = {
        name for step in window.steps[-tuning.MIN_SOURCE_AGE_DAYS :] for name in step.observation.entering
    }
    tested = [
        i
        for i, name in enumerate(sources)
        if name not in young and not is_learned(name) and variance[i] < 1 - _MIN_VARIANCE_REMOVED
    ]
    notice_limit = leeway * sidak_limit(rate.notice_chance(Family.BIASES), len(tested))
    alarm_limit = leeway * sidak_limit(rate.alarm_chance(Family.BIASES), len(tested))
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
    state_shifts = np.column_stack([window.state_shift(each) for each in episodes])
    lengths = np.linalg.norm(signatures, axis=0)
    left, singular_values, right = np.linalg.svd(signatures / lengths, full_matrices=False)
    kept = singular_values > RANK_TOLERANCE
    correction = (state_shifts / lengths) @ right[kept].T / singular_values[kept]
    return mean - correction @ (left[:, kept].T @ window.residuals), variance + np.sum(correction**2, axis=1)
