"""The faults that the monitor holds: how they are raised, revised, settled and withdrawn."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ledger.metrology.arrays import Floats
from reconcile.statistics.anchor import Episode
from reconcile.statistics.explanation import Explanation, follow, rank
from reconcile.statistics.scan import LOOK_BACK, Scan, Sweep
from reconcile.statistics.whitening import basis
from reconcile.statistics.window import Window

MOST_NEW = 10  # in one night; any more wait for the next
WITHDRAW_BELOW = 0.75  # of the limit that the fault passed
_SHORTLIST = 16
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
    revised = _review(window, held)
    faults, sweep = _add(window, scan, revised, limit, number)
    if [each.episode for each in revised] != [each.episode for each in held]:
        # A large new fault can drag an old one away from its own cause, so the other order is tried too.
        other, other_sweep = _add(window, scan, held, limit, number)
        if (
            any(each.number >= number for each in other)
            and _cost(window, other, limit) < _cost(window, faults, limit) - 1e-3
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
    together = _review(window, _review(window, [*faults, new]))
    corrected = _review(window, [fault for fault in together if fault.number != new.number])
    to_beat = min(_cost(window, together, limit), _cost(window, faults, limit) - 1e-3)
    return corrected if _cost(window, corrected, limit) < to_beat else together


def _review(window: Window, faults: Sequence[Fault]) -> list[Fault]:
    """Revises each in turn. The newest goes first, so that of two that prove to be one the older remains."""
    current = list(faults)
    for place in reversed(range(len(current))):
        revised = _revise(window, current[place], current[:place] + current[place + 1 :])
        current[place : place + 1] = [revised] if revised else []
    return current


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


def _cost(window: Window, faults: Sequence[Fault], limit: float) -> float:
    """The chi-square that is left, and for each fault what it had to remove to be raised."""
    found = span(window, faults)
    left = window.residuals - found @ (found.T @ window.residuals)
    return float(left @ left) + limit**2 * len(faults)
