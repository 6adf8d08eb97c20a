"""Whether the stated uncertainties hold, once the found faults are allowed for."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ledger.metrology.arrays import Floats
from reconcile.statistics.sequential.fault_search import Fault, span
from reconcile.statistics.sequential.window import Window
from reconcile.statistics.sequential.window_prior import Episode
from reconcile.statistics.thresholds import AlarmBudget, z_limit

PERSISTENT_NIGHTS = 7  # a younger source is a dip or a sample, which the search for faults covers
FEWEST_OBSERVATIONS = 10
_A_PILE = 4
_MODEST = 6  # times the limit


@dataclass(frozen=True)
class Bias:
    """A persistent source's estimated error, in units of its stated uncertainty."""

    source: str
    estimate: float
    u: float
    z: float  # the estimate over the spread that it would have if the budget held
    notice: bool
    alarm: bool


@dataclass(frozen=True)
class Scatter:
    node: str | None  # None for the whole site
    ratio: float  # of the observed scatter to the stated one
    observations: int
    notice: bool
    alarm: bool


def biases(window: Window, episodes: Sequence[Episode], budget: AlarmBudget) -> list[Bias]:
    """Largest z first. A steady leak from the first day, too small to be raised, ends up in these."""
    belief = window.belief
    mean, variance = belief.mean, np.diag(belief.covariance)
    if episodes:
        columns = window.columns(episodes)
        absorbed = np.column_stack(
            [window.trace(e.name).imprint.absorbed @ window.recipe(e) for e in episodes]
        )
        lengths = np.linalg.norm(columns, axis=0)
        left, weights, right = np.linalg.svd(columns / lengths, full_matrices=False)
        real = weights > 1e-7
        pull = (absorbed / lengths) @ right[real].T / weights[real]
        mean = mean - pull @ (left[:, real].T @ window.residuals)
        variance = variance + np.sum(pull**2, axis=1)
    young = {name for step in window.steps[-PERSISTENT_NIGHTS:] for name in step.record.entering}
    # Where the data have taught next to nothing, z would be a ratio of roundings.
    tested = [at for at, name in enumerate(belief.sources) if name not in young and variance[at] < 1 - 1e-3]
    notice = z_limit(budget.notice_chance("biases"), len(tested))
    alarm = z_limit(budget.alarm_chance("biases"), len(tested))
    figures = (
        mean[tested],
        np.sqrt(np.maximum(variance[tested], 0)),
        mean[tested] / np.sqrt(1 - variance[tested]),
    )
    found = [
        Bias(belief.sources[at], estimate, u, z, abs(z) > notice, abs(z) > alarm)
        for at, (estimate, u, z) in zip(tested, np.column_stack(figures).tolist(), strict=True)
    ]
    return sorted(found, key=lambda bias: (-round(abs(bias.z), 9), bias.source))


def scatter(
    window: Window, faults: Sequence[Fault], limit: float, budget: AlarmBudget
) -> tuple[list[Scatter], list[Fault]]:
    """The scatter, and the faults that would not have been raised had the budgets allowed for it.

    Those are counted as scatter. Taking them out would hide the very excess that raised them.
    """
    piled = _piled_up(window, faults, limit)
    sure = [fault for fault in faults if fault not in piled]
    if piled:
        doubted = _doubted(window, piled, _scatter(window, span(window, sure), budget), limit)
        sure = [fault for fault in faults if fault not in doubted]
    while True:
        tests = _scatter(window, span(window, sure), budget)
        if not (doubted := _doubted(window, sure, tests, limit)):
            return tests, [fault for fault in faults if fault not in sure]
        sure = [fault for fault in sure if fault not in doubted]


def _piled_up(window: Window, faults: Sequence[Fault], limit: float) -> list[Fault]:
    """Under a budget that is far too small, faults are raised until no scatter is left to show it.

    Real faults seldom crowd at one node, and repeated thefts are all losses.
    """
    modest = [fault for fault in faults if abs(fault.z) < _MODEST * limit]
    piled: set[int] = set()
    for node in window.nodes:
        here = [fault for fault in modest if node in window.reach.get(fault.episode.name, ())]
        if len(here) >= _A_PILE and sum(fault.leader.site_loss <= 0 for fault in here) >= _A_PILE / 2:
            piled |= {fault.number for fault in here}
    return [fault for fault in faults if fault.number in piled]


def _doubted(window: Window, faults: Sequence[Fault], tests: list[Scatter], limit: float) -> list[Fault]:
    return [
        fault
        for fault in faults
        for each in tests
        if each.notice
        and each.node in {None, *window.reach.get(fault.episode.name, ())}
        and abs(fault.z) < limit * each.ratio
    ]


def _scatter(window: Window, found: Floats, budget: AlarmBudget) -> list[Scatter]:
    """Chi-square tests of the window's residuals, for the site and then for each node."""
    left = window.residuals - found @ (found.T @ window.residuals)
    recent = left[window.edges[0] :]
    nights = zip(window.steps, window.edges, window.edges[1:], strict=False)
    surprises = np.concatenate([step.spread @ left[start:stop] for step, start, stop in nights])
    observed = np.concatenate(window.observed)
    totals = np.bincount(observed, surprises**2, len(window.nodes))
    counts = np.bincount(observed, minlength=len(window.nodes))
    sums: dict[str | None, tuple[float, int]] = {None: (float(recent @ recent), len(recent))}
    sums.update({node: (float(totals[at]), int(counts[at])) for node, at in sorted(window.nodes.items())})
    tested = {node: pair for node, pair in sums.items() if pair[1] >= FEWEST_OBSERVATIONS}
    result = []
    for scope, (squares, count) in tested.items():
        chance = float(special.chdtrc(count, squares)) * len(tested)
        notice, alarm = chance < budget.notice_chance("scatter"), chance < budget.alarm_chance("scatter")
        result.append(Scatter(scope, (squares / count) ** 0.5, count, notice, alarm))
    return result
