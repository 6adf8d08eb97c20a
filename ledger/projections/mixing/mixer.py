"""Follow each tank's contents through time: a sample resets them, an inflow mixes in, and water settles out."""

from bisect import bisect_left, bisect_right
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from math import fsum
from typing import NamedTuple, Self

import numpy as np

from ledger.events.times import DAY_US, MAX_TIME_US, MIN_TIME_US
from ledger.projections.mixing.assays import Assays
from ledger.projections.mixing.contents import (
    FORGOTTEN_SHARE,
    SETTLED_SCALE,
    SETTLED_WATER,
    Assay,
    Contents,
    Parcel,
    Parcels,
    blend,
    old_shares,
)
from ledger.projections.mixing.slots import Draw, Inflow, Settling, Slot, Turnover
from ledger.site.history import SiteHistory

# A sample serves a dip shortly before it, unless more than this share of the tank entered in between.
_MOST_INFLOW_BEFORE_SAMPLE = 0.02


class State(NamedTuple):
    """A tank's contents, with its own assay and its product at the time.

    Halfway through a receipt, it still has a share of `earlier` contents. Few readings ask for that blend.
    """

    contents: Contents
    own: Assay
    product: str
    earlier: tuple[Contents, float] | None = None

    def blended(self) -> Contents:
        """Return the contents with any earlier share blended in."""
        return blend([self.earlier, (self.contents, 1 - self.earlier[1])]) if self.earlier else self.contents


class _Step(IntEnum):
    """What can happen to a tank, in the order that holds at one time."""

    SETTLE = 0
    SAMPLE = 1
    PRODUCT_VALUE = 2
    # These begin just after their time.
    UNREAD = 3
    PRODUCT_CHANGE = 4
    INFLOW = 5


@dataclass
class Timeline:
    """The states that hold from each time on."""

    since_us: list[int] = field(default_factory=list)
    states: list[State] = field(default_factory=list)

    def add(self, since_us: int, state: State) -> None:
        """Let the state hold from a time on, in place of any that were to follow."""
        while self.since_us and self.since_us[-1] >= since_us:
            del self.since_us[-1], self.states[-1]
        self.since_us.append(since_us)
        self.states.append(state)

    def at(self, at_us: int) -> State:
        """Return the state at a time."""
        return self.states[bisect_right(self.since_us, at_us) - 1]


class Mixer:
    """The contents of the given tanks, for one property, through time.

    Attributes:
        leaving: by tank, the state of what leaves it at each time.
        holding: by tank, the state of what a dip finds.
        serves_from_us: by row of the samples, the earliest time of a dip that a tank's sample serves, if an inflow
            makes that later than `dip_window` allows.
        unsampled: the slots, by tank and with their parcels, in which an inflow had only the tank's last sample.
    """

    def __init__(self, assays: Assays, tanks: Collection[str], history: SiteHistory) -> None:
        self.parcels = Parcels()
        self._assays, self._history = assays, history
        self._every_tank = set(history.ever("tanks"))
        self.leaving, self.holding = ({tank: Timeline() for tank in tanks} for _ in range(2))
        self.serves_from_us: dict[int, int] = {}
        self.unsampled: list[tuple[Slot, Parcel]] = []
        self._sampled_us = {tank: [*assays.sample_times_us(tank), MAX_TIME_US] for tank in tanks}
        self._mixed_in: dict[str, list[tuple[Slot, float]]] = {tank: [] for tank in tanks}
        # By tank, what is still to happen to it, the latest first.
        self._steps: dict[str, list[tuple[int, _Step, object]]] = {}
        self._busy: set[str] = set()
        self._read_until_us = MIN_TIME_US
        for tank in tanks:
            own = assays.own(tank, MIN_TIME_US + 1)
            self._hold(tank, MIN_TIME_US, self.parcels.pure(Parcel(own, 0)), MIN_TIME_US + 1)

    def through(self, turnovers: Sequence[Turnover]) -> Self:
        """Return the mixer, once it has followed further turnovers, which are in order and may have gaps between."""
        for tank in self.holding:
            self._steps[tank] = sorted(
                self._steps_of(tank, turnovers), key=lambda step: step[:2], reverse=True
            )
        for at_us, tank in sorted({(step[0], tank) for tank, steps in self._steps.items() for step in steps}):
            self._advance(tank, at_us + 1)
        self._read_until_us = turnovers[-1].end_us
        return self

    def _steps_of(self, tank: str, turnovers: Sequence[Turnover]) -> Iterator[tuple[int, _Step, object]]:
        """Yield the time, the kind and the details of all that happens to a tank."""
        assays, sampled_us, read_until_us = self._assays, self._sampled_us[tank], self._read_until_us
        changes_us = assays.product_changes_us(tank)
        products = {assays.product_in(tank, at_us + 1) for at_us in (MIN_TIME_US, *changes_us)}
        valued_us = sorted(at_us for product in products for at_us in assays.product_sample_times_us(product))
        valued_us = sorted({*valued_us, *(at_us + 1 for at_us in self._history.since_us[1:])})
        for turnover in turnovers:
            start_us, end_us = turnover.start_us, turnover.end_us
            changed_us = turnover.last_change_us[assays.name].get(tank, MIN_TIME_US)
            if changed_us > read_until_us:
                yield read_until_us, _Step.UNREAD, changed_us
            # In a gap after the last change, the first sample ends the mixture and the last is what the tank holds.
            in_gap_us = _between(sampled_us, max(read_until_us, changed_us - 1), start_us)
            for at_us in {*in_gap_us[:1], *in_gap_us[-1:], *_between(sampled_us, start_us, end_us)}:
                yield at_us, _Step.SAMPLE, None
            for at_us in {start_us, *_between(valued_us, start_us, end_us)}:
                yield at_us, _Step.PRODUCT_VALUE, None
            yield from (
                (at_us, _Step.PRODUCT_CHANGE, None)
                for at_us in _between(changes_us, start_us - 1, end_us - 1)
            )
            for slot in turnover.slots.get(tank, ()):
                if start_us < slot.closes_us <= end_us:
                    yield slot.opens_us, _Step.INFLOW, slot
            for settling in turnover.settlings.get(tank, ()) if assays.name == "water" else ():
                if start_us < settling.times_us[-1] <= end_us:
                    yield int(settling.times_us[-1]), _Step.SETTLE, settling
            read_until_us = end_us

    def _hold(self, tank: str, since_us: int, contents: Contents, own_at_us: int | None = None) -> None:
        """Let the tank hold these contents from a time on."""
        state = self._state(tank, contents, since_us if own_at_us is None else own_at_us)
        self.leaving[tank].add(since_us, state)
        self.holding[tank].add(since_us, state)

    def _state(self, tank: str, contents: Contents, at_us: int) -> State:
        return State(contents, self._assays.own(tank, at_us), self._assays.product_in(tank, at_us))

    def _advance(self, tank: str, before_us: int) -> None:
        """Take the tank's steps that begin before a time. In a loop of flows, a tank gives what it held at first."""
        steps = self._steps[tank]
        if tank in self._busy:
            return
        self._busy.add(tank)
        while steps and steps[-1][0] < before_us:
            at_us, step, details = steps.pop()
            state = self.holding[tank].states[-1]
            if isinstance(details, Slot):
                self._mix(tank, state, details)
            elif isinstance(details, Settling):
                self._settle(tank, state, details)
            elif isinstance(details, int):
                self._hold(tank, at_us + 1, Contents({}, 1.0, details), details)
            elif step is _Step.SAMPLE:
                self._sample(tank, at_us)
            elif step is _Step.PRODUCT_CHANGE:
                self._hold(tank, at_us + 1, self._as_leaving(state))
            elif (own := self._assays.own(tank, at_us)) != state.own and own.of_product:
                self._revalue(tank, at_us, own)
        self._busy.remove(tank)

    def _revalue(self, tank: str, at_us: int, own: Assay) -> None:
        """Give a tank that was never sampled its product's new value, even in the middle of an inflow."""
        for timeline in (self.leaving[tank], self.holding[tank]):
            later = bisect_right(timeline.since_us, at_us)
            following = [
                (at_us, timeline.at(at_us)),
                *zip(timeline.since_us[later:], timeline.states[later:], strict=True),
            ]
            for since_us, state in following:
                timeline.add(since_us, state._replace(own=own))

    def _as_leaving(self, state: State) -> Contents:
        return self.parcels.leaving(state.contents, state.own) if state.own.of_product else state.contents

    def _sample(self, tank: str, at_us: int) -> None:
        own = self._assays.own(tank, at_us)
        self._hold(tank, at_us, self.parcels.pure(Parcel(own, at_us // DAY_US)))
        earliest_us, entered_m3 = at_us - self._history.at(at_us).settings.dip_window_us, 0.0
        for slot, known_m3 in reversed(self._mixed_in[tank]):
            if slot.closes_us <= earliest_us:
                break
            entered_m3 += known_m3
            if entered_m3 > _MOST_INFLOW_BEFORE_SAMPLE * (slot.held_m3 + known_m3):
                self.serves_from_us[own.sample] = slot.closes_us
                break

    def leaving_at(self, tank: str, at_us: int) -> State:
        """Return the state of what left any tank just before a time."""
        if tank not in self.leaving:
            own = self._assays.own(tank, at_us)
            return self._state(tank, self.parcels.pure(Parcel(own, at_us // DAY_US)), at_us)
        self._advance(tank, at_us)
        timeline = self.leaving[tank]
        sampled_us = self._sampled_us[tank]
        is_sampled_then = sampled_us[bisect_left(sampled_us, at_us)] == at_us
        return timeline.at(at_us - is_sampled_then)

    def _mix(self, tank: str, state: State, slot: Slot) -> None:
        """Mix a slot's inflows into what the tank held."""
        in_m3 = fsum(inflow.m3 for inflow in slot.inflows)
        found = [(*self._entering(tank, state, slot, inflow), inflow.m3) for inflow in slot.inflows]
        self._mixed_in[tank].append((slot, fsum(m3 for _, is_known, m3 in found if is_known)))
        kept, drawn = old_shares(slot.held_m3, in_m3, slot.out_m3)
        entered = [(each, (1 - kept) * m3 / in_m3) for each, _, m3 in found]
        at_end = State(blend([(state.contents, kept), *entered]), state.own, state.product)
        # What the tank held on average lies between its first contents and its last.
        first = (drawn - kept) / (1 - kept) if kept < 1 else 0.0
        meanwhile = State(at_end.contents, state.own, state.product, (state.contents, first))
        if slot.out_m3 > 0:
            meanwhile = State(meanwhile.blended(), state.own, state.product)
            self.leaving[tank].add(slot.opens_us + 1, meanwhile)
        self.leaving[tank].add(slot.closes_us + 1, at_end)
        self.holding[tank].add(slot.opens_us + 1, meanwhile)
        self.holding[tank].add(slot.closes_us, at_end)

    def _entering(self, tank: str, state: State, slot: Slot, inflow: Inflow) -> tuple[Contents, bool]:
        """Return what an inflow consists of, and whether that is known apart from the tank that it enters."""
        assay, day = inflow.assays.get(self._assays.name), slot.closes_us // DAY_US
        if assay is None and inflow.source in self._every_tank:
            left = self.leaving_at(inflow.source, inflow.until_us)
            is_alike = left.own.of_product == state.own.of_product
            return left.contents if is_alike else self._as_leaving(left), True
        assay = assay or state.own
        if not (assay.of_product or self._assays.subject_of(assay.sample) == tank):
            return self.parcels.pure(Parcel(assay, day)), True
        sampled_us = self._sampled_us[tank]
        next_us = sampled_us[bisect_left(sampled_us, slot.closes_us)]
        is_sampled_in_time = next_us <= slot.read_us + self._history.at(slot.read_us).settings.dip_window_us
        if assay.of_product or is_sampled_in_time or self._assays.name != "density":
            return self.parcels.pure(Parcel(assay, day)), False
        parcel = Parcel(assay, day, (tank, inflow.source))
        self.unsampled.append((slot, parcel))
        return self.parcels.pure(parcel), False

    def _settle(self, tank: str, state: State, settling: Settling) -> None:
        """Take out the water that has settled since the last reading, or since a later sample."""
        first_us, at_us = int(settling.times_us[0]), int(settling.times_us[-1])
        window_us = self._history.at(first_us).settings.dip_window_us
        since_us = max([first_us, *_between(self._sampled_us[tank], first_us + window_us, at_us)])
        before_m3 = np.interp(since_us - first_us, settling.times_us - first_us, settling.settled_m3)
        water_m3 = round(float(settling.settled_m3[-1] - before_m3), 3)
        if water_m3 and settling.held_m3 > abs(water_m3):
            share, water = (
                water_m3 / settling.held_m3,
                self.parcels.pure(Parcel(SETTLED_WATER, at_us // DAY_US)),
            )
            settled = state._replace(
                contents=blend([(state.contents, 1 + share), (water, -share * SETTLED_SCALE)])
            )
            self.leaving[tank].add(at_us + 1, settled)
            self.holding[tank].add(at_us, settled)

    def drawn(self, draws: Sequence[Draw]) -> State | None:
        """Return the state of all that one flow drew; None where its last tank's own assay says it all."""
        states = [self.leaving_at(draw.tank, draw.until_us) for draw in draws]
        if all(state.product != draws[0].product for state in states):
            return None
        last, whole_m3 = states[-1], fsum(draw.m3 for draw in draws)
        parts = [
            (
                state.contents if state.own.of_product == last.own.of_product else self._as_leaving(state),
                draw.m3 / whole_m3,
            )
            for state, draw in zip(states, draws, strict=True)
        ]
        is_of_one_tank = len({draw.tank for draw in draws}) == 1
        if is_of_one_tank and not any(self.parcels.mixture(*state[:2]).is_mixed for state in states):
            return last._replace(product=draws[0].product)
        return State(blend(parts), last.own, draws[0].product)

    def unread_until_us(self, tank: str, at_us: int) -> int | None:
        """Return the time up to which more history is needed for the tank's contents at a time; None if none is."""
        contents = self.holding[tank].at(at_us).contents
        return min(contents.unread_until_us, at_us) if contents.unread >= FORGOTTEN_SHARE else None


def _between(times_us: Sequence[int], after_us: int, until_us: int) -> Sequence[int]:
    """Return those of the times, which are in order, that lie in (after_us, until_us]."""
    return times_us[bisect_right(times_us, after_us) : bisect_right(times_us, until_us)]
