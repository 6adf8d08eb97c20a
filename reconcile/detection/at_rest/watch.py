"""Takes each day's gauge readings in turn, and keeps what the tests of tanks at rest need of the days before."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np
import polars as pl

from ledger.events.times import DAY_US
from ledger.metrology.arrays import Floats
from ledger.uncertainty.sources import Source, SourceId
from reconcile.balance.allowances import evaporation_allowance_kg
from reconcile.detection.at_rest.leaks import Leak, LeakWatch, start_number
from reconcile.detection.at_rest.rates import (
    SUN_C,
    WINDOW_DAYS,
    Block,
    LeakFit,
    RestRate,
    blocks_of,
    fit_leaks,
)
from reconcile.detection.at_rest.scatter import GaugeScatter, Scatter
from reconcile.detection.at_rest.steps import WIDTHS, Spike, Step, find_steps
from reconcile.detection.checks.set_aside import NAMED, SIZE_FACTOR, SetAside
from reconcile.detection.findings.updates import FindingUpdate
from reconcile.detection.inputs.day import Day
from reconcile.detection.inputs.gauge_intervals import GaugeIntervals

# A day's closing dip is doubted if it is so many standard deviations from the readings at rest before it.
_DOUBTED_SD = 4.0
# The memory, in days, of the outflow on which evaporation is allowed.
_OUTFLOW_DAYS = 30
# Until that is known, a tank is taken to turn over in so many days.
_TURNOVER_DAYS = 15


class OpenSpell(NamedTuple):
    """A spell with no loads that had not ended at a tank's latest reading."""

    began_us: int
    until_us: int
    lost_kg: float


class DoubtedDip(NamedTuple):
    """A closing dip that was out of line. Its error opens the tank's next balance."""

    position: int
    u_kg: float


@dataclass(frozen=True)
class RestState:
    """What is carried from day to day. Of the states before the newest, only `blocks` is needed."""

    blocks: Mapping[str, Sequence[Sequence[float]]] = field(
        default_factory=dict
    )  # those since the state before
    latest: GaugeIntervals = field(default_factory=lambda: GaugeIntervals.of([]))  # each tank's last few
    open_spells: Mapping[str, OpenSpell] = field(default_factory=dict)
    scatter: Mapping[str, Scatter] = field(default_factory=dict)
    sun_c: Mapping[str, float] = field(default_factory=dict)
    outflows: Mapping[str, tuple[float, int]] = field(
        default_factory=dict
    )  # by product: kg a day, over so many
    doubted_dips: Mapping[str, DoubtedDip] = field(default_factory=dict)
    leaks: Sequence[Leak] = ()
    leaks_ended_on: Mapping[str, int] = field(default_factory=dict)


class RestWatch:
    """Watches the tanks at rest. For each day, call `steps` and then `leaks`."""

    def __init__(self, newest_first: Sequence[RestState]) -> None:
        state = newest_first[0] if newest_first else RestState()
        rows: dict[str, list[Sequence[float]]] = defaultdict(list)
        for each in reversed(newest_first[:WINDOW_DAYS]):
            for tank, blocks in each.blocks.items():
                rows[tank] += blocks
        self._blocks: dict[str, Floats] = {tank: np.array(each, dtype=float) for tank, each in rows.items()}
        self._unsaved: dict[str, list[Block]] = defaultdict(list)
        self._latest, self._open_spells = state.latest, dict(state.open_spells)
        self._scatter, self._sun_c = GaugeScatter(state.scatter), dict(state.sun_c)
        self._outflows, self._doubted_dips = dict(state.outflows), dict(state.doubted_dips)
        self._leaks = LeakWatch(state.leaks, state.leaks_ended_on)
        self._fits: dict[str, LeakFit] = {}
        self._today = 0

    def save(self) -> RestState:
        """Return the state after the latest day. It holds the blocks since the last call."""
        unsaved, self._unsaved = self._unsaved, defaultdict(list)
        return RestState(
            dict(unsaved),
            self._latest,
            dict(self._open_spells),
            dict(self._scatter.by_tank),
            dict(self._sun_c),
            dict(self._outflows),
            dict(self._doubted_dips),
            list(self._leaks.leaks),
            dict(self._leaks.ended_on),
        )

    def steps(self, day: Day, chance: float) -> tuple[list[Step], list[Spike]]:
        """Return the day's steps and spikes. `chance` is that of a false step anywhere."""
        self._scatter.learn(day.gauge_intervals)
        intervals = self._latest.followed_by(day.gauge_intervals)
        sun_c = defaultdict(lambda: 2 * SUN_C, self._sun_c)
        chance_each = chance / (24 * max(len(day.site.tanks), 1))
        sd_kg, lost_kg = self._scatter.of(intervals), intervals.loss_kg.copy()
        # A leak that is being followed is no step.
        for leak in self._leaks.leaks:
            for tank, sign in leak.sides:
                days = (intervals.end_us - intervals.start_us) / DAY_US * (intervals.tank == tank)
                lost_kg -= sign * leak.scale_kg * days
        steps, spikes = find_steps(replace(intervals, loss_kg=lost_kg), sd_kg, sun_c, chance_each)
        # The day's first reading settles whether the last one of the day before was a spike.
        opened_us = {
            tank: int(at_us) for tank, at_us in zip(self._latest.tank, self._latest.end_us, strict=True)
        }
        return steps, [each for each in spikes if each.time_us >= opened_us.get(each.tank, 0)]

    def leaks(
        self, day: Day, settled: Sequence[Step], unusable: set[str], chance: float, set_aside: SetAside
    ) -> list[FindingUpdate]:
        """Add the day's hours at rest, and return the changes to the findings of leaks and passing valves.

        The hours of the `settled` steps are left out, as is the whole day of each `unusable` tank.
        """
        intervals = self._latest.followed_by(day.gauge_intervals)
        is_kept = ~np.isin(intervals.tank, list(unusable))
        for step in settled:
            is_before_end = (intervals.tank == step.tank) & (intervals.end_us <= step.end_us)
            is_kept &= ~(is_before_end & (intervals.end_us > step.start_us))
            if step.start_us < day.span_us[0]:
                self._open_spells.pop(step.tank, None)
        intervals = intervals[is_kept]
        self._keep_latest(day, intervals, set_aside)
        self._add_blocks(intervals[(intervals.end_us > day.span_us[0]) & (intervals.loads_kg == 0)])
        self._fit(day)
        return (
            self._leaks.check(day, self._fits, chance, set_aside) if self._fits or self._leaks.leaks else []
        )

    @property
    def followed(self) -> list[Leak]:
        """Return the leaks that are running."""
        return self._leaks.leaks

    def forget_leaks(self) -> None:
        """Drop the leaks that are being followed, so that the next day raises them afresh."""
        self._leaks.leaks = []

    def rate(self, tank: str, since: date) -> RestRate | None:
        """Return the rate of a leak that began on that day, as of the latest day; None if the tank has not rested."""
        fit = self._fits.get(tank)
        return fit.rate(start_number(since.toordinal(), self._today)) if fit else None

    def _keep_latest(self, day: Day, intervals: GaugeIntervals, set_aside: SetAside) -> None:
        """Keep the end of each spell that may go on tomorrow, and doubt a closing dip that is out of line with it."""
        for tank in sorted(self._doubted_dips.keys() - set(day.observation.deferred)):
            dip = self._doubted_dips.pop(tank)
            set_aside.shared(_dip_source(tank, dip), {tank: dip.u_kg}, recurs=False)
        for tank, dip in self._doubted_dips.items():
            set_aside.shared(_dip_source(tank, dip), {}, recurs=True)
        is_latest, sd_kg = np.zeros(len(intervals), dtype=bool), self._scatter.of(intervals)
        for spell in {str(intervals.tank[each.start]): each for each in intervals.spells()}.values():
            tank, last = str(intervals.tank[spell.start]), spell.stop - 1
            if intervals.end_us[last] <= day.span_us[0]:
                continue
            tail = slice(max(spell.start, spell.stop - max(WIDTHS)), spell.stop)
            is_latest[tail] = True
            if tank in day.dips and day.dips[tank][1].time_us == intervals.end_us[last]:
                off_kg = abs(float(np.median(np.cumsum(intervals.loss_kg[tail][::-1])[:3])))
                if off_kg > _DOUBTED_SD * sd_kg[last]:
                    dip = self._doubted_dips[tank] = DoubtedDip(
                        day.dips[tank][1].position, SIZE_FACTOR * off_kg
                    )
                    set_aside.shared(_dip_source(tank, dip), {tank: -dip.u_kg}, recurs=True)
        self._latest = intervals[is_latest]

    def _add_blocks(self, intervals: GaugeIntervals) -> None:
        earlier, self._open_spells, sd_kg = self._open_spells, {}, self._scatter.of(intervals)
        for each in intervals.spells():
            spell = intervals[each]
            tank, start_us = str(spell.tank[0]), int(spell.start_us[0])
            before = earlier.get(tank)
            if before is None or before.until_us != start_us:
                before = OpenSpell(start_us, start_us, 0.0)
            lost_kg = before.lost_kg + float(spell.loss_kg.sum())
            self._open_spells[tank] = OpenSpell(before.began_us, int(spell.end_us[-1]), lost_kg)
            if blocks := blocks_of(spell, sd_kg[each], before.began_us, before.lost_kg):
                self._unsaved[tank] += blocks
                self._blocks[tank] = np.vstack(
                    [*([self._blocks[tank]] if tank in self._blocks else []), blocks]
                )

    def _fit(self, day: Day) -> None:
        """Fit each tank's blocks within the window."""
        self._today, self._fits = day.day.toordinal(), {}
        if not self._blocks:
            return
        days = [day.day - timedelta(back) for back in reversed(range(WINDOW_DAYS))]
        starts = np.array([day.calendar.start_us(each) for each in days]) / DAY_US
        for tank, blocks in list(self._blocks.items()):
            since = starts[start_number(self._leaks.ended_on.get(tank, 0), self._today)]
            self._blocks[tank] = blocks[blocks[:, Block._fields.index("time")] > since]
        self._blocks = {tank: blocks for tank, blocks in sorted(self._blocks.items()) if len(blocks)}
        evaporation_kg = self._evaporation_kg_per_day(day) if self._blocks else {}
        for tank, blocks in self._blocks.items():
            if tank in day.site.tanks and (fit := fit_leaks(blocks, starts, evaporation_kg[tank])):
                self._fits[tank], self._sun_c[tank] = fit, fit.sun_c

    def _evaporation_kg_per_day(self, day: Day) -> dict[str, float]:
        """Return each tank's expected evaporation: an equal share of the allowance on its product's usual outflow."""
        outflows_g = dict(day.booked.flows.group_by("from").agg(pl.col("mass_g").sum()).iter_rows())
        tanks_by_product: dict[str, list[str]] = defaultdict(list)
        for tank in day.site.tanks:
            tanks_by_product[day.products[tank]].append(tank)
        expected_kg: dict[str, float] = defaultdict(float)
        for name, tanks in tanks_by_product.items():
            product = day.site.products.get(name)
            if not (product and product.loss_allowance_pct):
                continue
            stock_kg = sum(day.dips[tank][1].mass_kg for tank in tanks if tank in day.dips)
            usual_kg, count = self._outflows.get(name, (stock_kg / _TURNOVER_DAYS, 1))
            usual_kg += (sum(outflows_g.get(tank, 0) for tank in tanks) / 1e3 - usual_kg) / (count + 1)
            self._outflows[name] = round(usual_kg), min(count + 1, _OUTFLOW_DAYS)
            allowed_kg = evaporation_allowance_kg(product, round(usual_kg) * 1000)
            expected_kg |= dict.fromkeys(tanks, allowed_kg / len(tanks))
        return expected_kg


def _dip_source(tank: str, dip: DoubtedDip) -> SourceId:
    return SourceId(Source(f"tank:{tank}", NAMED, "random", "closing dip"), dip.position)
