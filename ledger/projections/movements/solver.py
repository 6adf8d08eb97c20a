"""Size the parts of a network one at a time, each from the least uncertain balance in which it is the only unknown.

That is Prim's spanning forest. Each figure is a plain sum of readings, so the arithmetic stays in whole grams, and each
part can say which readings sized it. The balances that are left over are the checks.

What a measured flow had run by a day's end fixes its remainder on a later day, which could size that day's cuts in
turn, and so on for ever. The stages of `solve` stop that after one step. A day's figures therefore rest on a few days'
readings, and are the same whichever period they are worked out for.
"""

import heapq
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from enum import IntEnum
from itertools import count
from typing import cast

from ledger.events.times import DAY_US, HOUR_US
from ledger.projections.movements.elimination import Symbols
from ledger.projections.movements.guesses import Guesses
from ledger.projections.movements.network import (
    IMPOSSIBLE_U,
    NOTHING,
    ZERO,
    Figure,
    Interval,
    Part,
    Total,
    is_possible,
    rank,
)
from ledger.projections.schemas import Sizing

# A movement is sized only from readings within this time of it.
READINGS_REACH_US = 31 * DAY_US
# Over a longer interval, a real loss would pass for what ran in the few minutes by which a log may be off.
LONGEST_FOR_MARGIN_US = 3 * HOUR_US
# An unmetered flow is taken to have gone on at the rate that it had nearby for no longer than this, and no
# longer than it was seen to have that rate.
_LONGEST_EXTRAPOLATION_US = 3 * HOUR_US


class Preference(IntEnum):
    """The ways to size a part, best first. Among equals, the least uncertain is taken."""

    REMAINDER = 0
    READINGS = 1
    EMPTY_MARGIN = 2
    # Where readings size a total's main part, a smaller part is left with all of the meter's error.
    READINGS_FOR_MAIN_PART = 3
    STEADY_RATE = 4
    READINGS_AT_OTHER_END = 5
    READINGS_SHARED_BY_TIME = 6
    READINGS_SHARED_AT_OTHER_END = 7
    UNIT_BALANCE = 8


def solve(parts: Sequence[Part], guesses: Guesses) -> list[Part]:
    """Give every part its figure, and return the parts in the order in which they were sized.

    A part that nothing determines gets a figure that is not known, as do all that rest on it.

    What ran between a day's end and the reading that closes the day is always taken at a steady rate. Readings would
    pass each day's imbalance on to the next through it. For an unmetered flow, a trial finds that rate.
    """
    by_flow = parts_by_flow(parts)
    rolls = [
        part
        for part in parts
        if part.rolls_stock
        and not (part.total or part.is_margin)
        and any(not (each.rolls_stock or each.is_margin) for each in by_flow[part.flow])
    ]
    given = {}
    if rolls:
        tried = _joined_to(rolls, parts, by_flow)
        _solve_given(tried, dict.fromkeys(rolls, ZERO), guesses.for_trial())
        found = {part: _at_rate_nearby(part, by_flow[part.flow]) for part in rolls}
        # The trial's errors are small beside that of the guess, and would tie one day to the next.
        given = {
            part: guesses.at_same_rate(part, Figure(each.amounts, {}, 0.0))
            for part, each in found.items()
            if each
        }
        for part in tried:
            part.figure = part.sizing = part.sized_by = None
            for interval in part.intervals:
                interval.sized = []
    return _solve_given(parts, given, guesses)


def _joined_to(
    some: Iterable[Part], parts: Sequence[Part], by_flow: Mapping[int, Sequence[Part]]
) -> list[Part]:
    """Return the parts that a chain of flows and intervals joins to some. No other can bear on their figures."""
    flows = {part.flow for part in some}
    waiting, seen = list(flows), set[Interval]()
    while waiting:
        intervals = {each for part in by_flow[waiting.pop()] for each in part.intervals} - seen
        seen |= intervals
        found = {part.flow for each in intervals for part, _ in each.parts} - flows
        flows |= found
        waiting += found
    return [part for part in parts if part.flow in flows]


def parts_by_flow(parts: Iterable[Part]) -> dict[int, list[Part]]:
    """Return the parts of each flow."""
    by_flow = defaultdict(list)
    for part in parts:
        by_flow[part.flow].append(part)
    return by_flow


def _solve_given(parts: Sequence[Part], steady: Mapping[Part, Figure], guesses: Guesses) -> list[Part]:
    """Return the order of `solve`, where some parts have been taken at a steady rate already."""
    solver = _Solver(parts, guesses)
    totals = list(dict.fromkeys(part.total for part in parts if part.total))
    for part in parts:
        if part in steady:
            solver.give(part, steady[part], Sizing.STEADY_RATE)
        elif part.rolls_stock and (part is not part.total.main if part.total else part.is_margin):
            solver.take_as_steady(part)
    solver.release(total for total in totals if not any(part.is_cut for part in total.parts))
    solver.size_up_to(Preference.READINGS_FOR_MAIN_PART)
    # A totalizer never stops. If its remainder sized its next cut, the tank would never be checked.
    solver.release([total for total in totals if not total.is_totalizer and _is_cut_already(total)])
    solver.size_up_to(Preference.READINGS_FOR_MAIN_PART)
    solver.allow_steady_rate(part for part in parts if part.is_cut)
    solver.size_up_to(Preference.STEADY_RATE)
    solver.release(totals)
    solver.allow_steady_rate(part for part in parts if part.total and part is not part.total.main)
    solver.size_up_to(Preference.UNIT_BALANCE)
    by_flow = parts_by_flow(parts)
    for part in sorted((part for part in parts if part.figure is None), key=lambda part: part.running_us):
        unsized_us = sum(
            each.running_us for each in by_flow[part.flow] if each.figure is None and each.day == part.day
        )
        is_short = part.figure is None and unsized_us <= _LONGEST_EXTRAPOLATION_US
        sized_us = max((each.running_us for each in by_flow[part.flow] if _gives_rate(each, part)), default=0)
        if is_short and unsized_us <= sized_us and (figure := _at_rate_nearby(part, by_flow[part.flow])):
            solver.give(
                part, solver.symbols.guess(part, guesses.at_same_rate(part, figure)), Sizing.STEADY_RATE
            )
            solver.size_up_to(Preference.UNIT_BALANCE)
    for part in parts:
        if part.figure is None:
            solver.give(part, solver.symbols.unknown(part), Sizing.UNKNOWN)
            solver.size_up_to(Preference.UNIT_BALANCE)
    solver.symbols.eliminate(solver.order)
    return solver.order


def _gives_rate(sized: Part, part: Part) -> bool:
    """Return whether readings alone gave one part of a flow a rate, within a day of another part."""
    is_known = sized.figure is not None and sized.figure.is_known
    return bool(is_known and sized.sized_by and sized.running_us and abs(sized.day - part.day) <= 1)


def _at_rate_nearby(part: Part, of_flow: Sequence[Part]) -> Figure | None:
    """Return an unmetered part's figure at the rate that readings gave its flow nearest in time; None if none did."""
    sized = [each for each in of_flow if _gives_rate(each, part)]
    if not sized:
        return None
    nearest = min(sized, key=lambda each: (each.day != part.day, -each.running_us, each.start_us))
    together = [
        each
        for each in of_flow
        if each.figure and each.figure.is_known and nearest.sized_by in each.intervals
    ]
    whole = ZERO
    for each in together:
        whole = whole.plus(each.figure or ZERO)
    return whole.share(0.0, part.running_us / sum(each.running_us for each in together))


def _is_cut_already(total: Total) -> bool:
    return all(part.figure for part in total.parts if part.is_cut)


def steady_share(part: Part) -> Figure:
    """Return the part's share of its total by time alone, with the error of that guess."""
    assert part.total
    if part.steady is None:
        share = part.total.figure.share(part.opens, part.closes)
        part.steady = share.plus(_steady_error(part))
    return part.steady


def _steady_error(part: Part) -> Figure:
    """Return the error of taking the rate of the part's total as steady."""
    assert part.total
    if part.steady_error is None:
        part.steady_error = part.total.variation.error(part.opens, part.closes)
    return part.steady_error


def _steady_variance_kg2(part: Part) -> float:
    """Return the variance of `steady_share`. Most parts are only ranked by it, and never need the figure."""
    assert part.total
    return part.total.figure.variance_kg2 * (part.closes - part.opens) ** 2 + _steady_error(part).variance_kg2


class _Solver:
    """A queue of the steps that are possible. A step is looked at afresh when its turn comes."""

    def __init__(self, parts: Sequence[Part], guesses: Guesses) -> None:
        self.order: list[Part] = []
        self.symbols = Symbols()
        self._guesses = guesses
        self._queue: list[tuple[Preference, float, tuple[object, ...], int, Interval | Total | Part]] = []
        self._arrivals = count()
        self._released: set[Total] = set()
        for interval in dict.fromkeys(interval for part in parts for interval in part.intervals):
            self._offer_interval(interval)
        for part in parts:
            if part.is_margin and not (part.total and part is part.total.main):
                self._offer(Preference.EMPTY_MARGIN, 0.0, part)

    def release(self, totals: Iterable[Total]) -> None:
        """Let the last unknown part of each total take the remainder."""
        for total in totals:
            self._released.add(total)
            self._offer_total(total)

    def allow_steady_rate(self, parts: Iterable[Part]) -> None:
        """Let these parts of totals be taken at a steady rate."""
        for part in parts:
            if part.figure is None:
                self._offer(Preference.STEADY_RATE, _steady_variance_kg2(part), part)

    def size_up_to(self, worst: Preference) -> None:
        """Take steps, best first, until none is left that is as good as `worst`."""
        while self._queue and self._queue[0][0] <= worst:
            preference, _, _, _, step = heapq.heappop(self._queue)
            if isinstance(step, Interval):
                # All that can share by time do so together, or the first would set off a chain along the flow.
                intervals = [step]
                while preference is Preference.READINGS_SHARED_BY_TIME and self._is_next(preference):
                    intervals.append(cast(Interval, heapq.heappop(self._queue)[-1]))
                for interval in intervals:
                    self._size_from_interval(interval, preference)
            elif isinstance(step, Total):
                if len(unknown := [part for part in step.parts if part.figure is None]) == 1:
                    self.give(unknown[0], _rest_of(step), Sizing.REMAINDER)
            elif step.figure is None and not _is_last_unknown(step):
                self.take_as_steady(step)

    def _is_next(self, preference: Preference) -> bool:
        return bool(self._queue) and self._queue[0][0] is preference

    def take_as_steady(self, part: Part) -> None:
        """Size a part by its share of the running time, which for a margin is none."""
        if part.is_margin:
            self.give(part, self._guesses.of_margin(part), Sizing.LOGGED_TIME)
            return
        if part.total and not part.is_cut and any(each.sized_by for each in part.total.parts):
            figure = _steady_share_of_rest(part, part.total)
        else:
            figure = steady_share(part)
        self.give(part, figure if part.rolls_stock else self.symbols.guess(part, figure), Sizing.STEADY_RATE)

    def give(self, part: Part, figure: Figure, sizing: Sizing, interval: Interval | None = None) -> None:
        """Give a part its figure, and queue the steps that this makes possible."""
        part.figure, part.sizing, part.sized_by = figure, sizing, interval
        self.order.append(part)
        for each in part.intervals:
            self._offer_interval(each)
        if part.total:
            self._offer_total(part.total)

    def _offer(self, preference: Preference, variance_kg2: float, step: Interval | Total | Part) -> None:
        # Ties go by time and place, which do not depend on what else is being solved.
        if isinstance(step, Interval):
            tie: tuple[object, ...] = (0, step.opens_us, step.place)
        else:
            part = step.parts[0] if isinstance(step, Total) else step
            tie = (1, part.start_us, str(part.route))
        heapq.heappush(self._queue, (preference, rank(variance_kg2), tie, next(self._arrivals), step))

    def _offer_total(self, total: Total) -> None:
        if total in self._released and sum(part.figure is None for part in total.parts) == 1:
            self._offer(Preference.REMAINDER, 0.0, total)

    def _offer_interval(self, interval: Interval) -> None:
        if found := _what_it_can_size(interval):
            self._offer(found[0], _variance_kg2(interval), interval)

    def _size_from_interval(self, interval: Interval, preference: Preference) -> None:
        found = _what_it_can_size(interval)
        if not found or found[0] > preference:
            return
        unknown = found[1]
        rest = ZERO.plus(interval.rest(), 1 if unknown[0].destination is interval else -1)
        if not is_possible(rest, unknown[0].total):
            return
        interval.sized = unknown
        if len(unknown) == 1:
            self.give(
                unknown[0], rest, Sizing.UNIT_BALANCE if interval.is_unit else Sizing.READINGS, interval
            )
            return
        variation = self._guesses.of_sharing(interval, unknown, rest.amounts[0] / 1e3)
        whole_us, elapsed_us = sum(part.running_us for part in unknown), 0
        left = rest
        for part in unknown:
            opens, closes = elapsed_us / whole_us, (elapsed_us + part.running_us) / whole_us
            elapsed_us += part.running_us
            figure = left
            if part is not unknown[-1]:
                figure = self.symbols.guess(
                    part, rest.share(opens, closes).plus(variation.error(opens, closes))
                )
                left = left.plus(figure, -1)
            self.give(part, figure, Sizing.READINGS_SHARED_BY_TIME, interval)


def _variance_kg2(interval: Interval) -> float:
    assert interval.unexplained
    known = [part.figure.variance_kg2 for part, _ in interval.parts if part.figure]
    return interval.unexplained.variance_kg2 + sum(known)


def _what_it_can_size(interval: Interval) -> tuple[Preference, list[Part]] | None:
    """Return the interval's unknown parts and how good a way to size them it is, or None if it is no way."""
    if interval.sized or interval.unexplained is None:
        return None
    if not (unknown := [part for part, _ in interval.parts if part.figure is None]):
        return None
    first = unknown[0]
    # Only a tank's readings cut a total, and only one part at a time.
    if first.total and (len(unknown) > 1 or (interval.is_unit and not first.is_margin)):
        return None
    if max(first.start_us - interval.opens_us, interval.closes_us - unknown[-1].end_us) > READINGS_REACH_US:
        return None
    if first.is_margin or (len(unknown) > 1 and any(part.is_margin for part in unknown)):
        short = interval.closes_us - interval.opens_us <= LONGEST_FOR_MARGIN_US
        possible = len(unknown) == 1 and short and not _is_last_unknown(first)
        return (Preference.READINGS, unknown) if possible else None
    if len(unknown) > 1:
        alike = all(part.total is None and part.route == first.route for part in unknown)
        if not alike or interval.is_unit:
            return (Preference.UNIT_BALANCE, unknown) if alike else None
        tanks = (each.place for each in first.intervals if not each.is_unit)
        is_usual_end = interval.place == (first.gauged_at or next(tanks))
        return (
            Preference.READINGS_SHARED_BY_TIME if is_usual_end else Preference.READINGS_SHARED_AT_OTHER_END,
            unknown,
        )
    if first.total:
        if not interval.within_day or _is_last_unknown(first):
            return None
        if _variance_kg2(interval) >= _steady_variance_kg2(first) and not _refutes_steady(interval, first):
            return None
        return (
            Preference.READINGS_FOR_MAIN_PART if first is first.total.main else Preference.READINGS,
            unknown,
        )
    if interval.is_unit:
        return Preference.UNIT_BALANCE, unknown
    at_other_end = first.gauged_at not in (None, interval.place)
    return Preference.READINGS_AT_OTHER_END if at_other_end else Preference.READINGS, unknown


def _refutes_steady(interval: Interval, part: Part) -> bool:
    """Return whether the readings show that a lined-up part did not run at its meter's mean rate, as in a trip."""
    if part.entry is None:
        return False
    steady, inward = steady_share(part), 1 if part.destination is interval else -1
    difference_kg = (inward * interval.rest().amounts[0] - steady.amounts[0]) / 1e3
    return difference_kg**2 > IMPOSSIBLE_U**2 * (_variance_kg2(interval) + steady.variance_kg2)


def _is_last_unknown(part: Part) -> bool:
    """Return whether the part must be kept to take its total's remainder."""
    if part.total is None or part.is_cut:
        return False
    main = part.total.main
    if main is not part and main is not None and main.figure is None:
        return False
    return not any(
        each.figure is None and each is not part and not (each.is_cut or each.is_margin)
        for each in part.total.parts
    )


def _rest_of(total: Total) -> Figure:
    rest = total.figure
    for part in total.parts:
        if part.figure:
            rest = rest.plus(part.figure, -1)
    return rest


def _steady_share_of_rest(part: Part, total: Total) -> Figure:
    """Return the part's share, by time, of what is left of a total of which readings have sized some."""
    unknown = [each for each in total.parts if each.figure is None]
    fraction = part.running_us / sum(each.running_us for each in unknown)
    error = _steady_error(part)
    for each in unknown:
        error = error.plus(_steady_error(each), -fraction)
    return _rest_of(total).share(0.0, fraction).plus(Figure(NOTHING, error.weights, error.variance_kg2))


def checked_by_us(order: Sequence[Part]) -> dict[Interval, int | None]:
    """Return, for each interval that sized something, the time by which another balance checks it; None if none does.

    Product lost in such an interval goes into the part that it sized. From there it passes to the part's other end or
    to its total's remainder, and on, until it shows in a balance that sized nothing, or leaves the site unseen.
    """
    by_interval: dict[Interval, int | None] = {}
    by_part: dict[Part, int | None] = {}
    for part in reversed(order):
        of_total = part.total.parts if part.total else []
        times_us = [by_part.get(each) for each in of_total if each.sizing is Sizing.REMAINDER]
        for interval in part.intervals:
            if interval is not part.sized_by and interval.unexplained:
                times_us.append(by_interval.get(interval) if interval.sized else interval.closes_us)
        by_part[part] = _earliest_us(times_us)
        if part.sized_by:
            by_interval[part.sized_by] = _earliest_us([by_part[part], by_interval.get(part.sized_by)])
    return by_interval


def _earliest_us(times_us: Iterable[int | None]) -> int | None:
    return min((time_us for time_us in times_us if time_us is not None), default=None)
