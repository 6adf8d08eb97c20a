"""How far a fault must stand out to be an alarm, given how well the scatter is known and how heavy its tails are.

A fault is held once it passes the limit for normal errors of known size, so that it leaves the residuals. Until it
also passes the limit set here, it is doubtful.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ledger.metrology.arrays import Floats
from reconcile.statistics.sequential import tuning
from reconcile.statistics.sequential.fault_search import DetectedFault, fault_basis
from reconcile.statistics.sequential.window import Window


class AlarmLimit(NamedTuple):
    """The |z| that makes an alarm of a fault that has shown on one day, and of one that has shown on very many."""

    one_day: float
    lasting: float
    since_origin: float  # of a fault that nothing but the stated systematic errors tells from a bias

    def after(self, day_count: int) -> float:
        """Return the limit for a fault that has shown on so many days. A sum's tails are lighter than its terms'."""
        return (
            self.lasting + max(self.one_day - self.lasting, 0) / day_count if day_count > 1 else self.one_day
        )

    def of(self, fault: DetectedFault, window: Window) -> float:
        """Return the limit for this fault."""
        _, first_day, last_day = fault.episode
        limit = self.after((window.today if last_day is None else last_day) - first_day + 1)
        return (
            max(limit, self.since_origin) if first_day == window.prior.origin and last_day is None else limit
        )


def alarm_limit(
    window: Window, faults: Sequence[DetectedFault], z_limit: float, chance: float, budgets_hold: bool
) -> AlarmLimit:
    """Return today's limits. `chance` is that allowed for a false alarm, and `z_limit` the normal limit for it."""
    day_count = window.today - window.prior.origin + 1
    if budgets_hold and day_count >= tuning.LEARNING_DAYS:
        return AlarmLimit(z_limit, z_limit, z_limit)
    if budgets_hold:
        limit = z_limit * (1 + tuning.UNPROVEN_MARGIN * (day_count**-0.5 - tuning.LEARNING_DAYS**-0.5))
        return AlarmLimit(limit, limit, limit)
    root_days = min(day_count, tuning.MIN_WINDOW_DAYS) ** 0.5
    one_day = z_limit * (1 + tuning.ONE_DAY_MARGIN / root_days)
    lasting = z_limit * (1 + tuning.LASTING_MARGIN / root_days)
    limit = AlarmLimit(one_day, lasting, lasting * tuning.SINCE_ORIGIN_FACTOR)
    # Faults that are plain to see say nothing of the tails. Those near the limit may be nothing else.
    gross = [each for each in faults if abs(each.z) > tuning.GROSS_LIMITS * limit.of(each, window)]
    node_z = _node_z(window, gross)
    tail = student_limit(node_z, chance / max(len(window.node_index), 1))
    return limit._replace(one_day=max(one_day, tail))


def student_limit(values: Floats, chance: float) -> float:
    """Return the size that one more such value passes with this chance, by the Student's t that fits them best.

    The degrees of freedom come from a short list, and the scale is fitted by EM for each.
    """
    if len(values) < tuning.MIN_VALUES_FOR_TAILS or not values.any():
        return 0.0
    degrees, squares = np.array(tuning.TAIL_DEGREES)[:, None], values**2
    variances = np.full_like(degrees, squares.mean())
    for _ in range(tuning.TAIL_EM_STEPS):
        weights = (degrees + 1) / (degrees + squares / variances)
        variances = (weights * squares).sum(axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True)
    log_densities = (
        special.gammaln((degrees + 1) / 2)
        - special.gammaln(degrees / 2)
        - np.log(degrees * variances) / 2
        - (degrees + 1) / 2 * np.log1p(squares / (degrees * variances))
    )
    best = int(np.argmax(log_densities.sum(axis=1).round(6)))
    return float(-special.stdtrit(degrees[best, 0], chance / 2) * np.sqrt(variances[best, 0]))


def _node_z(window: Window, faults: Sequence[DetectedFault]) -> Floats:
    """Return each node's daily innovations over their own sds, less what these faults explain."""
    basis = fault_basis(window, faults)
    residuals = window.residuals - basis @ (basis.T @ window.residuals)
    days = zip(window.steps, window.row_bounds, window.row_bounds[1:], strict=False)
    return np.concatenate([step.to_node_z @ residuals[start:stop] for step, start, stop in days])
