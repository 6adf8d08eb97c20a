"""The faults that the monitor holds: how they are raised, revised, settled and withdrawn.

This is stepwise model selection. A set of faults has the cost

    chi-square left after fitting their sizes  +  limit² for each fault  -  2 log(p) for each that has ended

where `z_limit` is the alarm's limit and p is the prior of an end on any one day. A fault is added when the scan's
largest |z| passes the limit. Each fault is then identified afresh with the others held as they are, and where
that leaves a choice, the set of lowest cost is kept.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ledger.metrology.arrays import Floats
from reconcile.statistics.sequential import tuning
from reconcile.statistics.sequential.fault_posterior import (
    FaultEstimate,
    StartUncertainty,
    rank_hypotheses,
    refit_episode,
)
from reconcile.statistics.sequential.glr_scan import GlrScan, GlrStatistics
from reconcile.statistics.sequential.window import Window
from reconcile.statistics.sequential.window_prior import Episode
from reconcile.statistics.whitening import orthonormal_basis

# Costs are compared to this many decimals, so that rounding does not choose between equal sets.
_COST_DECIMALS = 3
_COST_TOLERANCE = 1e-3


@dataclass(frozen=True)
class DetectedFault:
    """A fault that the residuals show, with the hypotheses that could explain it."""

    number: int  # kept through every re-identification; 0 for a weak fault, which is not held
    raised_on: int
    z: float
    estimates: tuple[FaultEstimate, ...]  # one for each hypothesis, likeliest first
    episode: Episode  # the one whose size is a free parameter of the filter
    shortlist: tuple[str, ...]  # the hypotheses that are compared when it is revised
    withdrawal_z: float  # it is withdrawn if |z| falls below this before it is settled
    settled: bool = False  # cause, start and rivals are no longer revised; size and end still are
    start_uncertainty: StartUncertainty = field(default_factory=StartUncertainty)
    is_alarm: bool = False  # it has passed the `AlarmLimit` too; until then it is doubtful
    is_record: bool = False  # it began with a loss far beyond any other at its node, which makes it an alarm

    @property
    def best(self) -> FaultEstimate:
        """Return the estimate under the likeliest hypothesis."""
        return self.estimates[0]

    @property
    def indistinguishable(self) -> tuple[str, ...]:
        """Return the names of the likeliest hypothesis and of those that the data cannot tell from it."""
        return tuple(each.hypothesis for each in self.estimates if each.indistinguishable)


def fault_basis(window: Window, faults: Sequence[DetectedFault]) -> Floats:
    """Return an orthonormal basis of the faults' signatures, as columns."""
    return orthonormal_basis(window.signatures([fault.episode for fault in faults]))


def affected_nodes(window: Window, fault: DetectedFault) -> set[str]:
    """Return the nodes that the fault's hypothesis has affected within the window; none if it has been idle."""
    return window.affected_nodes.get(fault.episode.hypothesis, set())


def model_cost(window: Window, faults: Sequence[DetectedFault], z_limit: float) -> float:
    """Return the chi-square that the faults leave, plus what each fault and each end must remove to be believed."""
    basis = fault_basis(window, faults)
    unexplained = window.residuals - basis @ (basis.T @ window.residuals)
    end_count = sum(fault.episode.last_day not in (None, fault.episode.first_day) for fault in faults)
    return (
        float(unexplained @ unexplained)
        + z_limit**2 * len(faults)
        - 2 * math.log(tuning.DAILY_END_PROBABILITY) * end_count
    )


class _Reviser:
    """Revises faults within one night's allowance of work, which is counted in fits so that a replay agrees.

    Among many faults, one is fitted again only when a neighbour has changed. An old one that is over rests.
    """

    def __init__(self, window: Window, is_refiltered: bool) -> None:
        self.window = window
        self._is_refiltered = is_refiltered
        self._fits_left = tuning.MAX_FITS_PER_DAY
        self._revised: dict[tuple[object, ...], DetectedFault | None] = {}

    @property
    def is_spent(self) -> bool:
        """Return whether the night's allowance is used up."""
        return self._fits_left <= 0

    def cost(self, faults: Sequence[DetectedFault], z_limit: float) -> float:
        """Return `model_cost`, which counts as a fit."""
        self._fits_left -= 1
        return model_cost(self.window, faults, z_limit)

    def revise(self, fault: DetectedFault, others: Sequence[DetectedFault]) -> DetectedFault | None:
        """Return the fault as `_revise` gives it, or as it is where that is not worth the work."""
        window, neighbours = self.window, others
        if len(others) >= tuning.FEW_FAULTS:
            nodes = {node for name in fault.shortlist for node in window.affected_nodes.get(name, ())}
            neighbours = [each for each in others if affected_nodes(window, each) & nodes]
        age_days = window.today - max(each.raised_on for each in (fault, *neighbours))
        is_over = fault.best.last_day is not None and not self._is_refiltered
        if is_over and age_days > tuning.KEEP_SHORTLIST_OBSERVATIONS and _is_identified(window, fault):
            return fault
        own = fault.number, fault.shortlist, fault.withdrawal_z, fault.settled and fault.episode
        key = *own, frozenset(each.episode for each in neighbours)
        if key not in self._revised:
            if self.is_spent:
                return fault
            self._fits_left -= 1 if fault.settled else len(fault.shortlist)
            self._revised[key] = _revise(window, fault, others)
        return self._revised[key]


def search_faults(
    window: Window,
    scan: GlrScan,
    held: list[DetectedFault],
    z_limit: float,
    next_number: int,
    is_refiltered: bool,
) -> tuple[list[DetectedFault], GlrStatistics]:
    """Return the faults after today, and the scan's statistics with those faults allowed for.

    `held` are yesterday's faults. New ones are numbered from `next_number`, and a withdrawn one is left out.
    `is_refiltered` says that the earlier days' residuals have changed since yesterday.
    """
    reviser = _Reviser(window, is_refiltered)
    revised = _escape_local_minimum(reviser, _revise_all(reviser, held, z_limit), z_limit)
    faults, statistics = _add_faults(reviser, scan, revised, z_limit, next_number)
    if [each.episode for each in revised] != [each.episode for each in held] and not reviser.is_spent:
        # A large new fault can drag an old one away from its own cause, so adding before revising is tried too.
        other, other_statistics = _add_faults(reviser, scan, held, z_limit, next_number)
        if any(each.number >= next_number for each in other) and _is_cheaper(window, other, faults, z_limit):
            return other, other_statistics
    return faults, statistics


def identify_strongest(
    window: Window, statistics: GlrStatistics, held: Sequence[DetectedFault], number: int = 0
) -> DetectedFault | None:
    """Return the scan's strongest candidate as a fault, or None if it cannot be fitted.

    It is compared with the hypotheses that affect any of the same nodes.
    """
    strongest = statistics.strongest()
    max_z: dict[str, float] = {}
    for name, z in zip(statistics.hypotheses, np.abs(statistics.z).round(6).tolist(), strict=True):
        if window.affected_nodes.get(name, set()) & window.affected_nodes[strongest.hypothesis]:
            max_z[name] = max(max_z.get(name, 0.0), z)
    names = sorted(max_z, key=lambda name: (-max_z[name], name))
    close_chi_square = statistics.max_abs_z**2 - tuning.SHORTLIST_CHI_SQUARE_GAP
    close_count = sum(max_z[name] ** 2 > close_chi_square for name in names)
    shortlist = tuple(names[: max(close_count, tuning.MIN_SHORTLIST)])
    unfitted = DetectedFault(number, window.today, 0.0, (), strongest, shortlist, withdrawal_z=0.0)
    return _revise(window, unfitted, held)


def _is_cheaper(
    window: Window, faults: list[DetectedFault], than: list[DetectedFault], z_limit: float
) -> bool:
    """Return whether the first set costs less than the second, by more than rounding."""
    return model_cost(window, faults, z_limit) < model_cost(window, than, z_limit) - _COST_TOLERANCE


def _add_faults(
    reviser: _Reviser, scan: GlrScan, faults: list[DetectedFault], z_limit: float, next_number: int
) -> tuple[list[DetectedFault], GlrStatistics]:
    """Return the faults with new ones added while a candidate passes the limit, and the statistics that remain."""
    window = reviser.window
    statistics = scan.statistics(window, fault_basis(window, faults))
    for number in range(next_number, next_number + tuning.MAX_NEW_FAULTS_PER_DAY):
        new = (
            identify_strongest(window, statistics, faults, number) if statistics.max_abs_z > z_limit else None
        )
        if new is None:
            break
        new = replace(new, withdrawal_z=tuning.WITHDRAWAL_SHARE_OF_LIMIT * z_limit)
        faults = _add_or_correct(reviser, faults, new, z_limit)
        if len(faults) > tuning.MAX_HELD_FAULTS:
            weakest = min(faults, key=lambda each: round(abs(each.z), 6))
            faults = [each for each in faults if each is not weakest]
        statistics = scan.statistics(window, fault_basis(window, faults))
    return faults, statistics


def _add_or_correct(
    reviser: _Reviser, faults: list[DetectedFault], new: DetectedFault, z_limit: float
) -> list[DetectedFault]:
    """Return the faults revised with the new one or, if that costs less, revised and without it.

    A new fault may only show that an older one was misjudged. It is then no alarm of its own.
    """
    window = reviser.window
    if not faults or reviser.is_spent:
        return [*faults, new]
    together = _revise_all(reviser, [*faults, new], z_limit)
    corrected = _revise_all(reviser, [fault for fault in together if fault.number != new.number], z_limit)
    to_beat = min(
        model_cost(window, together, z_limit), model_cost(window, faults, z_limit) - _COST_TOLERANCE
    )
    return corrected if model_cost(window, corrected, z_limit) < to_beat else together


def _escape_local_minimum(
    reviser: _Reviser, faults: list[DetectedFault], z_limit: float
) -> list[DetectedFault]:
    """Return the cheapest of the faults as they are, and of changes that revising one at a time can never find.

    A hypothesis held twice may be one fault and its end, so the later is dropped. A recent end may be a
    neighbour's new fault, so the episode is reopened.
    """
    best, window = faults, reviser.window
    for index, fault in enumerate(faults):
        (name, first_day, last_day), before, after = fault.episode, faults[:index], faults[index + 1 :]
        trials = []
        if any(each.episode.hypothesis == name and each.episode.last_day is None for each in before):
            trials.append(before + after)
        if last_day is not None and max(first_day, window.today - tuning.KEEP_SHORTLIST_DAYS) < last_day:
            nearby = _neighbourhood(window, affected_nodes(window, fault))
            if any(affected_nodes(window, each) & nearby for each in before + after if not each.settled):
                trials.append([*before, replace(fault, episode=Episode(name, first_day, None)), *after])
        for trial in () if reviser.is_spent else trials:
            revised = _revise_all(reviser, trial, z_limit)
            if _is_cheaper(window, revised, best, z_limit):
                best = revised
    return best


def _neighbourhood(window: Window, nodes: set[str]) -> set[str]:
    """Return the nodes that share a hypothesis with any of these, which includes these themselves."""
    return {node for affected in window.affected_nodes.values() if affected & nodes for node in affected}


def _revise_all(
    reviser: _Reviser,
    faults: list[DetectedFault],
    z_limit: float,
    first_changes: int = tuning.FIRST_CHANGES_TRIED,
) -> list[DetectedFault]:
    """Return the faults revised one at a time until no episode moves, taking the cheapest change first.

    One fault can be bent to cover what another explains outright, and then neither gives way. So up to
    `first_changes` different first changes are each followed to their end.
    """

    def cost(candidate: list[DetectedFault]) -> float:
        return round(reviser.cost(candidate, z_limit), _COST_DECIMALS)

    seen = set()
    for _ in range(tuning.REVISIONS_PER_FAULT * len(faults)):
        episodes = tuple(each.episode for each in faults)
        if reviser.is_spent or episodes in seen:
            break
        seen.add(episodes)
        revised = [reviser.revise(each, faults[:i] + faults[i + 1 :]) for i, each in enumerate(faults)]
        # Newest first, so that of two faults that prove to be one the older remains.
        changes = [
            faults[:i] + ([new] if new else []) + faults[i + 1 :]
            for i, new in reversed(list(enumerate(revised)))
            if new is None or new.episode != faults[i].episode
        ]
        if not changes or len(faults) == 1:
            return [each for each in revised if each]
        if reviser.is_spent:
            return changes[0]
        if len(changes) > 1:
            changes = sorted(changes[: tuning.FEW_FAULTS], key=cost)
        if first_changes > 1 and len(changes) > 1 and len(faults) <= tuning.FEW_FAULTS:
            return min(
                (_revise_all(reviser, change, z_limit, 1) for change in changes[:first_changes]), key=cost
            )
        faults = changes[0]
    return faults


def _revise(window: Window, fault: DetectedFault, others: Sequence[DetectedFault]) -> DetectedFault | None:
    """Return the fault fitted afresh with the others' sizes free, or None if the data no longer support it."""
    others_basis = fault_basis(window, others)
    if fault.settled:
        return _revise_settled(window, fault, others_basis)
    earliest_day = fault.raised_on - tuning.MAX_DAYS_BEFORE_RAISED
    fits = rank_hypotheses(window, others_basis, fault.shortlist, earliest_day, fault.raised_on)
    if not fits or abs(fits[0].z) < fault.withdrawal_z:
        return None
    best, shortlist = fits[0], fault.shortlist
    likely = tuple(
        fit.estimate
        for fit in fits
        if fit.estimate.indistinguishable or fit.estimate.probability >= tuning.NEGLIGIBLE_PROBABILITY
    )
    if _is_identified(window, fault):
        shortlist = tuple(each.hypothesis for each in likely)
    return replace(
        fault,
        z=best.z,
        estimates=likely,
        episode=best.episode,
        shortlist=shortlist,
        start_uncertainty=best.start_uncertainty,
    )


def _is_identified(window: Window, fault: DetectedFault) -> bool:
    """Return whether each of the fault's nodes has been observed often enough since, or long enough has passed."""
    age_days = window.today - fault.raised_on
    if not tuning.KEEP_SHORTLIST_OBSERVATIONS <= age_days < tuning.KEEP_SHORTLIST_DAYS:
        return age_days >= tuning.KEEP_SHORTLIST_DAYS
    since = window.steps[-age_days:]
    return all(
        sum(node in step.uncertain_nodes for step in since) >= tuning.KEEP_SHORTLIST_OBSERVATIONS
        for node in affected_nodes(window, fault)
    )


def _revise_settled(window: Window, fault: DetectedFault, others_basis: Floats) -> DetectedFault | None:
    """Return a settled fault with its size and end fitted afresh, or None if it can no longer be tested."""
    fit = refit_episode(window, others_basis, fault.episode)
    if fit is None:
        return None
    fresh, start = fit.estimate, fault.start_uncertainty
    # The start is no longer fitted, so its uncertainty is added back. Through the size, that grows with the days.
    through_size = start.u_size * abs(fresh.total_mass / fresh.size) if fresh.size else 0.0
    best = replace(
        fresh,
        probability=fault.best.probability,
        first_day_range=fault.best.first_day_range,
        mode_probability=fault.best.mode_probability,
        u_size=math.hypot(fresh.u_size, start.u_size),
        u_total_mass=math.hypot(fresh.u_total_mass, max(start.u_total_mass, through_size)),
    )
    return replace(fault, z=fit.z, episode=fit.episode, estimates=(best, *fault.estimates[1:]))
