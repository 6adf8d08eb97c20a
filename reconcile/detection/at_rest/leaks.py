"""Raise, follow and end the findings of a steady loss at rest: a leak, or a valve that passes to another tank."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import date, timedelta
from math import hypot
from typing import NamedTuple

import numpy as np

from ledger.uncertainty.sources import Source, SourceId
from reconcile.detection.at_rest.rates import WINDOW_DAYS, LeakFit, RestRate
from reconcile.detection.checks.set_aside import NAMED, SIZE_FACTOR, SetAside
from reconcile.detection.findings.formatting import format_mass, round_significant, worth_clause
from reconcile.detection.findings.types import Severity
from reconcile.detection.findings.updates import (
    FindingCleared,
    FindingDescribed,
    FindingMerged,
    FindingUpdate,
)
from reconcile.detection.inputs.day import Day
from reconcile.statistics.thresholds import sidak_limit

# Less than a day at rest cannot tell a slope from one small step, or from the sun.
_MIN_HOURS = 24
# The tests of one tank's start days overlap so much that they count as about so many.
_TESTS_PER_TANK = 3
# The chance that a tank is wrongly named as a valve's other side, and how far the two rates may differ.
_PARTNER_CHANCE, _PARTNER_FIT_Z, _PARTNER_FIT_SHARE = 0.01, 3.0, 0.1
# A leak's first day is revised for so long after it was raised.
_REVISED_DAYS = 10
# A leak has stopped if the rate since is below this z, and below the rate before by this z. It was never there if the
# whole of it falls below the first.
_NOTHING_Z, _STOPPED_Z = 2.0, 4.0
# A leak's rate varies with the head above it, by about this share from day to day.
_DAILY_VARIATION = 0.2


class Leak(NamedTuple):
    """A steady loss or gain that is being followed. Days are ordinals."""

    key: str  # of its finding
    losing: str  # the tank that loses, or "" if only a gain is seen
    gaining: str  # the tank that gains, or ""
    first_day: int
    raised_on: int
    scale_kg: float  # a day of it when it was raised

    @property
    def sides(self) -> list[tuple[str, int]]:
        """Return its tanks, each with the sign of its loss."""
        return [(tank, sign) for tank, sign in ((self.losing, 1), (self.gaining, -1)) if tank]


class LeakWatch:
    """Tests the fits of all tanks each day.

    Attributes:
        leaks: those that are running.
        ended_on: by tank, the ordinal of the day before which its readings belong to a leak that is over.
    """

    def __init__(self, leaks: Sequence[Leak], ended_on: Mapping[str, int]) -> None:
        self.leaks, self.ended_on = list(leaks), dict(ended_on)

    def check(
        self, day: Day, fits: Mapping[str, LeakFit], chance: float, set_aside: SetAside
    ) -> list[FindingUpdate]:
        """Return the day's changes to the findings. `chance` is that of a false alarm from any tank."""
        today, updates = day.day.toordinal(), list[FindingUpdate]()
        self._raise_new(today, fits, sidak_limit(chance, _TESTS_PER_TANK * len(fits)))
        updates += self._pair(day, fits)
        leaks, self.leaks = self.leaks, []
        for leak in leaks:
            revised = _with_best_start(leak, today, fits)
            start = start_number(revised.first_day, today)
            rate = _pooled([(fits[tank].rate(start), sign) for tank, sign in leak.sides if tank in fits])
            if rate is not None and rate.z < _NOTHING_Z and start > 0:
                updates.append(FindingCleared(leak.key, "later hours at rest do not bear it out"))
            elif stopped := _stopped(revised, start, fits):
                first_sound_day = today - (WINDOW_DAYS - 1 - stopped[0])
                self.ended_on |= {tank: first_sound_day for tank, _ in leak.sides}
                updates.append(_described(day, revised, stopped[1], date.fromordinal(first_sound_day - 1)))
            else:
                self.leaks.append(revised)
                updates += [_described(day, revised, rate, None)] if rate else []
                _set_aside(day, revised, set_aside)
        return updates

    def _raise_new(self, today: int, fits: Mapping[str, LeakFit], limit_z: float) -> None:
        followed = {tank for leak in self.leaks for tank, _ in leak.sides}
        for tank, fit in fits.items():
            z = fit.z * (fit.hours >= _MIN_HOURS)
            start = _latest_best(np.abs(z))
            if tank not in followed and abs(z[start]) > limit_z and (rate := fit.rate(start)):
                sides = (tank, "") if z[start] > 0 else ("", tank)
                key = f"at_rest|{tank}|{date.fromordinal(today)}"
                first_day = today - (WINDOW_DAYS - 1 - start)
                self.leaks.append(Leak(key, *sides, first_day, today, round(abs(rate.kg_per_day))))

    def _pair(self, day: Day, fits: Mapping[str, LeakFit]) -> Iterator[FindingMerged]:
        """Yield the findings that merge, as each lone loss or gain is given the tank that shows the opposite."""
        today = day.day.toordinal()
        for leak in sorted(self.leaks, key=lambda each: not each.losing):
            if len(leak.sides) == 2 or leak not in self.leaks or leak.sides[0][0] not in fits:
                continue
            [(tank, sign)], start = leak.sides, start_number(leak.first_day, today)
            followed = {name: each for each in self.leaks for name, _ in each.sides}
            rate, candidates = fits[tank].rate(start), []
            limit_z = sidak_limit(_PARTNER_CHANCE, list(day.products.values()).count(day.products[tank]))
            for other, fit in fits.items():
                theirs, their_leak = fit.rate(start), followed.get(other)
                if not (rate and theirs) or (their_leak and their_leak.sides != [(other, -sign)]):
                    continue
                allowed = _PARTNER_FIT_Z * hypot(rate.u_kg_per_day, theirs.u_kg_per_day)
                cancels = (
                    abs(rate.kg_per_day + theirs.kg_per_day) < allowed + _PARTNER_FIT_SHARE * leak.scale_kg
                )
                # Tanks of one product share their pipes, and are few. Any other must stand out among all.
                is_alike = day.products.get(other) == day.products.get(tank)
                if cancels and (their_leak or (is_alike and -sign * theirs.z > limit_z)):
                    candidates.append((is_alike, -sign * theirs.z, other))
            if candidates:
                other = max(candidates)[2]
                paired = leak._replace(gaining=other) if sign > 0 else leak._replace(losing=other)
                self.leaks[self.leaks.index(leak)] = paired
                if their_leak := followed.get(other):
                    self.leaks.remove(their_leak)
                    if their_leak.raised_on < today:
                        yield FindingMerged(their_leak.key, leak.key)


def start_number(first_day: int, today: int) -> int:
    """Return which of a fit's start times is that of a day; the oldest, for a day before the window."""
    return min(max(WINDOW_DAYS - 1 - (today - first_day), 0), WINDOW_DAYS - 1)


def _latest_best(strengths: np.ndarray) -> int:
    """Return the start that fits best. Days on which the tank never rested fit alike, and the last of them is taken."""
    return len(strengths) - 1 - int(strengths.round(6)[::-1].argmax())


def _with_best_start(leak: Leak, today: int, fits: Mapping[str, LeakFit]) -> Leak:
    """Return the leak with the first day that fits best now, while it is young."""
    strengths = [np.maximum(sign * fits[tank].z, 0) ** 2 for tank, sign in leak.sides if tank in fits]
    if today - leak.raised_on > _REVISED_DAYS or not strengths:
        return leak
    start = _latest_best(np.sum(strengths, axis=0)[: start_number(leak.raised_on, today) + 1])
    return leak._replace(first_day=today - (WINDOW_DAYS - 1 - start))


def _pooled(rates: Sequence[tuple[RestRate | None, int]]) -> RestRate | None:
    """Return the weighted mean of the rates that there are, each times its sign."""
    known = [(rate, sign, rate.u_kg_per_day**-2) for rate, sign in rates if rate]
    weight = sum(each for *_, each in known)
    if not known:
        return None
    mean = sum(sign * rate.kg_per_day * each for rate, sign, each in known) / weight
    return RestRate(sum(rate.hours for rate, *_ in known), mean, weight**-0.5)


def _stopped(leak: Leak, start: int, fits: Mapping[str, LeakFit]) -> tuple[int, RestRate] | None:
    """Return the start number of the first day without the leak, and its rate until then; None if it goes on."""
    found = []
    for change in range(start + 1, WINDOW_DAYS):
        around = [
            (rates, sign)
            for tank, sign in leak.sides
            if tank in fits and (rates := fits[tank].rates_around(start, change))
        ]
        before, after = (_pooled([(rates[side], sign) for rates, sign in around]) for side in (0, 1))
        if before and after:
            fall_z = (before.kg_per_day - after.kg_per_day) / hypot(before.u_kg_per_day, after.u_kg_per_day)
            found.append((fall_z, change, before, after))
    if not found:
        return None
    fall_z, change, before, after = max(found)
    is_over = fall_z > _STOPPED_Z and after.z < _NOTHING_Z and after.hours >= _MIN_HOURS
    return (change, before) if is_over else None


def leaked_kg(day: Day, leaks: Sequence[Leak]) -> dict[str, float]:
    """Return what the leaks add to each node's loss on the day."""
    effect_kg: dict[str, float] = {}
    for leak in leaks:
        for tank, sign in leak.sides:
            for node, share in day.booked.shows_at(tank, *day.span_us).items():
                effect_kg[node] = effect_kg.get(node, 0.0) + sign * share * leak.scale_kg
    return effect_kg


def _set_aside(day: Day, leak: Leak, set_aside: SetAside) -> None:
    """Give the leak a free rate in the network's test, at the places where it shows today."""
    effect_kg = leaked_kg(day, [leak])
    for name, share, recurs in (("", SIZE_FACTOR, True), (str(day.day), _DAILY_VARIATION, False)):
        source = SourceId(Source(f"tank:{leak.losing}>{leak.gaining}", NAMED, "leak", name), leak.raised_on)
        set_aside.shared(source, {node: share * kg for node, kg in effect_kg.items()}, recurs)


def _described(day: Day, leak: Leak, rate: RestRate, last_day: date | None) -> FindingDescribed:
    """Return the leak's finding. `rate` is positive."""
    settings, first_day = day.site.settings, date.fromordinal(leak.first_day)
    days = ((last_day or day.day) - first_day + timedelta(1)).days
    tanks = tuple(tank for tank, _ in leak.sides)
    total_kg, u_kg = (round_significant(days * each, 4) for each in rate[1:])
    loss_kg = None if len(tanks) == 2 else leak.sides[0][1] * total_kg
    value = None if loss_kg is None else day.value_at_node(tanks[0], loss_kg)
    amount = (
        f"{format_mass(rate.kg_per_day, rate.u_kg_per_day, settings.coverage)} a day "
        + (f"from about {first_day} to {last_day}" if last_day else f"since about {first_day}")
        + f": {format_mass(total_kg, u_kg, settings.coverage)} in all{worth_clause(value, settings.currency)}"
    )
    proof = f"That is measured over {rate.hours:,.0f} hours in which nothing flowed, so no meter or table is the cause."
    if len(tanks) == 2:
        kind = "passing_valve"
        text = (
            f"Product {'passed' if last_day else 'has been passing'} from {tanks[0]} to {tanks[1]}, {amount}. {proof} "
            "The one loses what the other gains. Check the valves between them."
        )
    elif leak.losing:
        kind = "leak"
        text = (
            f"{tanks[0]} {'lost' if last_day else 'has been losing'} {amount}. {proof} It is more than evaporation is "
            "allowed, or the sun and the tank's cooling explain. Check its floor, drains and valves."
        )
    else:
        kind = "gain"
        text = (
            f"{tanks[0]} {'gained' if last_day else 'has been gaining'} {amount}. {proof} Look for a valve that "
            "passes into it, for water getting in, or for a gauge that drifts."
        )
    return FindingDescribed(
        key=leak.key,
        kind=kind,
        severity=Severity.ALARM if leak.losing else Severity.NOTICE,
        scope=day.scope_of(tanks[0]),
        suspects=tanks,
        first_day=first_day,
        last_day=last_day,
        loss_kg=loss_kg,
        u_kg=None if loss_kg is None else u_kg,
        value=value,
        text=text,
        evidence={
            "z": round(rate.z, 1),
            "nodes": list(tanks),
            "hours_at_rest": round(rate.hours),
            "kg_per_day": round_significant(rate.kg_per_day, 4),
            "u_kg_per_day": round_significant(rate.u_kg_per_day, 4),
        },
    )
