"""The faults that the monitor holds: how they are raised, revised, settled and withdrawn."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ledger.metrology.arrays import Floats
from reconcile.statistics.sequential.fault_posterior import MENDING_CHANCE, Explanation, follow, rank
from reconcile.statistics.sequential.glr_scan import LOOK_BACK, Scan, Sweep
from reconcile.statistics.sequential.window import Window
from reconcile.statistics.sequential.window_prior import Episode
from reconcile.statistics.whitening import basis

MOST_NEW = 10  # in one night; any more wait for the next
WITHDRAW_BELOW = 0.75  # of the limit that the fault passed
_SHORTLIST = 16
_OPENINGS = 3
_OPEN_MINDED_NIGHTS = 10  # no suspect is struck off sooner, because a tank may go days without a dip
_UNLIKELY = 1e-3


@dataclass(frozen=True)
class Fault:
    number: int  # kept through every re-identification; 0 for a notice
    raised_on: int
    z: float
    explanations: tuple[Explanation, ...]  # likeliest first
    episode: Episode  # the one whose size is a free parameter of the filter
    shortlist: tuple[str, ...]
    least_z: float  # it is withdrawn below this
    settled: bool = False  # cause, start and rivals are no longer revised; size and end still are
    start_doubt: tuple[float, float] = (0.0, 0.0)

    @property
    def leader(self) -> Explanation:
        return self.explanations[0]

    @property
    def group(self) -> tuple[str, ...]:
        """The leader and the suspects that the data cannot tell from it."""
        return tuple(each.name for each in self.explanations if each.alike)


def span(window: Window, faults: Sequence[Fault]) -> Floats:
    return basis(window.columns([fault.episode for fault in faults]))


def search(
    window: Window, scan: Scan, held: list[Fault], limit: float, number: int
) -> tuple[list[Fault], Sweep]:
    """The faults after tonight, new ones numbered from `number`, and the sweep of what they leave."""
    revised = _escape(window, _review(window, held, limit), limit)
    faults, sweep = _add(window, scan, revised, limit, number)
    if [each.episode for each in revised] != [each.episode for each in held]:
        # A large new fault can drag an old one away from its own cause, so the other order is tried too.
        other, other_sweep = _add(window, scan, held, limit, number)
        if (
            any(each.number >= number for each in other)
            and cost_of(window, other, limit) < cost_of(window, faults, limit) - 1e-3
        ):
            return other, other_sweep
    return faults, sweep


def describe(window: Window, sweep: Sweep, held: Sequence[Fault], number: int = 0) -> Fault | None:
    """The sweep's strongest sign as a fault, weighed against the suspects that touch the same nodes."""
    leader = sweep.leader()
    strength: dict[str, float] = {}
    for name, z in zip(sweep.names, np.abs(sweep.z).round(6).tolist(), strict=True):
        if window.reach.get(name, set()) & window.reach[leader.name]:
            strength[name] = max(strength.get(name, 0.0), z)
    names = sorted(strength, key=lambda name: (-strength[name], name))
    close = sum(strength[name] ** 2 > sweep.peak**2 - 10 for name in names)
    fault = Fault(number, window.today, 0.0, (), leader, tuple(names[: max(close, _SHORTLIST)]), least_z=0.0)
    return _revise(window, fault, held)


def _add(
    window: Window, scan: Scan, faults: list[Fault], limit: float, number: int
) -> tuple[list[Fault], Sweep]:
    sweep = scan.sweep(window, span(window, faults))
    for new in range(number, number + MOST_NEW):
        fault = describe(window, sweep, faults, new) if sweep.peak > limit else None
        if fault is None:
            break
        faults = _admit(window, faults, replace(fault, least_z=WITHDRAW_BELOW * limit), limit)
        sweep = scan.sweep(window, span(window, faults))
    return faults, sweep


def _admit(window: Window, faults: list[Fault], new: Fault, limit: float) -> list[Fault]:
    """A new sign may only show that an older fault was misjudged. It is then no alarm of its own."""
    if not faults:
        return [new]
    together = _review(window, [*faults, new], limit)
    corrected = _review(window, [fault for fault in together if fault.number != new.number], limit)
    to_beat = min(cost_of(window, together, limit), cost_of(window, faults, limit) - 1e-3)
    return corrected if cost_of(window, corrected, limit) < to_beat else together


def _escape(window: Window, faults: list[Fault], limit: float) -> list[Fault]:
    """Tries what revising one fault at a time can never find.

    A suspect held twice may be one fault and its end; and a recent end may be a neighbour's new fault.
    """
    best = faults
    for place, fault in enumerate(faults):
        (name, first, last), before, after = fault.episode, faults[:place], faults[place + 1 :]
        trials = []
        if any(each.episode.name == name and each.episode.last is None for each in before):
            trials.append(before + after)
        if last is not None and max(first, window.today - _OPEN_MINDED_NIGHTS) < last:
            nearby = [
                window.reach.get(each.episode.name, set()) for each in before + after if not each.settled
            ]
            if window.reach.get(name) and any(nodes & _around(window, name) for nodes in nearby):
                trials.append([*before, replace(fault, episode=Episode(name, first, None)), *after])
        for trial in trials:
            reviewed = _review(window, trial, limit)
            if cost_of(window, reviewed, limit) < cost_of(window, best, limit) - 1e-3:
                best = reviewed
    return best


def _around(window: Window, name: str) -> set[str]:
    """The nodes that a suspect touches, and their neighbours."""
    return {node for nodes in window.reach.values() if nodes & window.reach[name] for node in nodes}


def _review(window: Window, faults: list[Fault], limit: float, openings: int = _OPENINGS) -> list[Fault]:
    """Revises until nothing moves, the best-fitting change first.

    One fault can be bent to cover what another explains outright, and then neither gives way. So a few
    different first changes are each followed to their end.
    """

    def cost(candidate: list[Fault]) -> float:
        return round(cost_of(window, candidate, limit), 3)

    for _ in range(3 * len(faults)):
        revised = [_revise(window, each, faults[:at] + faults[at + 1 :]) for at, each in enumerate(faults)]
        # Newest first, so that of two faults that prove to be one the older remains.
        changes = [
            faults[:at] + ([new] if new else []) + faults[at + 1 :]
            for at, new in reversed(list(enumerate(revised)))
            if new is None or new.episode != faults[at].episode
        ]
        if not changes or len(faults) == 1:
            return [each for each in revised if each]
        changes.sort(key=cost)
        if openings > 1 and len(changes) > 1:
            return min((_review(window, change, limit, 1) for change in changes[:openings]), key=cost)
        faults = changes[0]
    return faults


def _revise(window: Window, fault: Fault, others: Sequence[Fault]) -> Fault | None:
    free = span(window, others)
    if fault.settled:
        return _update(window, fault, free)
    ranked = rank(window, free, fault.shortlist, fault.raised_on - LOOK_BACK - 8, fault.raised_on)
    if not ranked or abs(ranked[0].z) < fault.least_z:
        return None
    best, shortlist = ranked[0], fault.shortlist
    weighed = (each.explanation for each in ranked)
    likely = tuple(each for each in weighed if each.alike or each.probability >= _UNLIKELY)
    if window.today - fault.raised_on >= _OPEN_MINDED_NIGHTS:
        shortlist = tuple(each.name for each in likely)
    return replace(
        fault,
        z=best.z,
        explanations=likely,
        episode=best.episode,
        shortlist=shortlist,
        start_doubt=best.start_doubt,
    )


def _update(window: Window, fault: Fault, free: Floats) -> Fault | None:
    weighed = follow(window, free, fault.episode)
    if weighed is None:
        return None
    fresh, (of_size, of_total) = weighed.explanation, fault.start_doubt
    # The start is no longer weighed, so its doubt is added back; through the size, that grows with the days.
    of_total = max(of_total, of_size * abs(fresh.total / fresh.size) if fresh.size else 0.0)
    leader = replace(
        fresh,
        probability=fault.leader.probability,
        first_day_range=fault.leader.first_day_range,
        course_probability=fault.leader.course_probability,
        u_size=math.hypot(fresh.u_size, of_size),
        u_total=math.hypot(fresh.u_total, of_total),
    )
    return replace(
        fault, z=weighed.z, episode=weighed.episode, explanations=(leader, *fault.explanations[1:])
    )


def cost_of(window: Window, faults: Sequence[Fault], limit: float) -> float:
    """The chi-square that is left, and for each fault and each end what it must remove to be believed."""
    found = span(window, faults)
    left = window.residuals - found @ (found.T @ window.residuals)
    ends = sum(fault.episode.last not in (None, fault.episode.first) for fault in faults)
    return float(left @ left) + limit**2 * len(faults) - 2 * math.log(MENDING_CHANCE) * ends
