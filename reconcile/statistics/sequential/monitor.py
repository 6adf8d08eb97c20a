"""The whole site's sequential monitor: one night in, one report and one page of memory out."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from reconcile.statistics.sequential.capacity_table_check import WrongTable, widened, wrong_table
from reconcile.statistics.sequential.fault_search import Fault, describe, search
from reconcile.statistics.sequential.glr_scan import LOOK_BACK, Scan
from reconcile.statistics.sequential.observation import Night, condense
from reconcile.statistics.sequential.residual_tests import Bias, Scatter, biases, scatter
from reconcile.statistics.sequential.saved_state import Page, read_pages, write_page
from reconcile.statistics.sequential.window import SHORTEST, STRIDE, Window
from reconcile.statistics.sequential.window_prior import Anchor
from reconcile.statistics.thresholds import POWER_95, AlarmBudget, z_limit

MOST_PAGES = SHORTEST + STRIDE  # that resuming ever reads


@dataclass(frozen=True)
class Report:
    day: int
    faults: tuple[Fault, ...]  # all that are held; one that is long over drops out, its last figures final
    withdrawn: tuple[int, ...]  # numbers of faults that the data no longer support
    doubtful: tuple[int, ...]  # numbers of faults that the excess scatter could account for
    tables: tuple[WrongTable, ...]  # every table that has been found wrong
    explained: Mapping[int, WrongTable]  # by number: faults that proved tonight to be such a table
    effects: Mapping[str, Mapping[str, float]]  # of each suspect named here, by node, over the recent nights
    notice: Fault | None  # the strongest sign short of an alarm; it is not remembered
    biases: tuple[Bias, ...]
    scatter: tuple[Scatter, ...]
    contradicted: tuple[str, ...]  # nodes that fail to balance where no uncertainty is stated
    detectable: Mapping[str, float]  # by suspect, caught 95 times in 100: tonight or, if lasting, in a month
    alarm_limit: float
    page: Page  # JSON, to be stored for `Monitor.resume`

    @property
    def raised(self) -> tuple[Fault, ...]:
        """Tonight's new alarms."""
        return tuple(fault for fault in self.faults if fault.raised_on == self.day)


class Monitor:
    def __init__(self, false_alarms_per_year: float = 1.0) -> None:
        self.budget = AlarmBudget(false_alarms_per_year)
        self._running: tuple[Window, Scan] | None = None
        self._faults: list[Fault] = []
        self._tables: list[WrongTable] = []
        self._next_number = 1
        self._digest = ""

    @classmethod
    def resume(
        cls, newest_first: Iterable[Mapping[str, Any]], false_alarms_per_year: float = 1.0
    ) -> "Monitor":
        """The monitor as it was after the newest of these pages, or a new one if there are none."""
        monitor, memory = cls(false_alarms_per_year), read_pages(newest_first)
        if memory is not None:
            window = Window(memory.anchor, [widened(each, memory.tables) for each in memory.records])
            monitor._running = window, Scan(window)
            monitor._faults, monitor._tables, monitor._next_number, monitor._digest = memory[2:]
        return monitor

    @property
    def live_sources(self) -> tuple[str, ...]:
        return self._running[0].belief.sources if self._running else ()

    def observe(self, night: Night) -> Report:
        """Raises ValueError, and changes nothing, for a night that is malformed or out of turn."""
        record = condense(night, self.live_sources)
        if self._running is None:
            window = Window(Anchor.start(record.day))
            anchored, self._running = True, (window, Scan(window))
        else:
            _check_turn(self._running[0], night)
            anchored = len(self._running[0].steps) == MOST_PAGES
            if anchored:
                self._running = self._move_on(*self._running)
        window, scan = self._running
        window.append(widened(record, self._tables))
        scan.append(window.steps[-1], record.day)

        alarm_limit = z_limit(self.budget.alarm_chance("faults"), scan.tests)
        notice_limit = z_limit(self.budget.notice_chance("faults"), scan.tests)
        faults, sweep = search(window, scan, self._faults, alarm_limit, self._next_number)
        numbers = [fault.number for fault in faults]
        withdrawn = tuple(fault.number for fault in self._faults if fault.number not in numbers)
        self._faults, self._next_number = faults, max([self._next_number - 1, *numbers]) + 1
        spread, doubtful = scatter(window, faults, alarm_limit, self.budget)
        notice = describe(window, sweep, faults) if sweep.peak > notice_limit else None
        known = len(self._tables)
        explained = self._doubt_tables(window, spread, alarm_limit)
        if len(self._tables) > known:
            records = [widened(step.record, self._tables[known:]) for step in window.steps]
            window = Window(window.anchor, records)
            scan, faults, notice = Scan(window), self._faults, None
            self._running = window, scan
            spread, doubtful = scatter(window, faults, alarm_limit, self.budget)
        anchor = window.anchor if anchored else None
        page = write_page(record, anchor, faults, self._tables, self._next_number, self._digest)
        self._digest = page["digest"]
        named = {each.name for fault in (*faults, notice) if fault for each in fault.explanations}
        return Report(
            day=record.day,
            faults=tuple(faults),
            withdrawn=withdrawn,
            doubtful=tuple(fault.number for fault in doubtful),
            tables=tuple(self._tables),
            explained=explained,
            effects={name: window.effect(name) for name in sorted(named)},
            notice=notice,
            biases=tuple(biases(window, [fault.episode for fault in faults], self.budget)),
            scatter=tuple(spread),
            contradicted=window.steps[-1].contradicted,
            detectable={
                name: (alarm_limit + POWER_95) * u for name, u in scan.resolution(record.day).items()
            },
            alarm_limit=alarm_limit,
            page=page,
        )

    def _doubt_tables(self, window: Window, spread: list[Scatter], limit: float) -> dict[int, WrongTable]:
        """Tries a wrong table wherever something has lately gone amiss, and drops the faults that it explains."""
        recent = (fault for fault in self._faults if window.today - fault.raised_on < LOOK_BACK)
        troubled = {node for fault in recent for node in window.reach.get(fault.episode.name, ())}
        troubled |= {each.node for each in spread if each.node and each.notice}
        swings, known = window.steps[-1].record.swings, {each.table for each in self._tables}
        explained: dict[int, WrongTable] = {}
        for node in sorted(troubled & swings.keys()):
            if swings[node].table not in known and (found := wrong_table(window, self._faults, node, limit)):
                table, left = found
                explained |= {fault.number: table for fault in self._faults if fault not in left}
                self._tables, self._faults = [*self._tables, table], left
        return explained

    def _move_on(self, window: Window, scan: Scan) -> tuple[Window, Scan]:
        """Moves the window's start, which keeps the cost of a night constant."""
        episodes = [fault.episode for fault in self._faults]
        anchor = window.next_anchor(episodes)
        waiting = {
            each for each, due in zip(anchor.episodes, anchor.imprint.pending.T, strict=True) if due.any()
        }
        over = {
            each for each in episodes if each.last is not None and each.last < window.anchor.day
        } - waiting
        self._faults = [
            replace(fault, settled=fault.settled or _slips_away(fault, anchor))
            for fault in self._faults
            if fault.episode not in over
        ]
        if over:
            window = Window(anchor.retire(over), [step.record for step in window.steps[STRIDE:]])
            return window, Scan(window)
        same_suspects = set(anchor.from_origin) == set(window.anchor.from_origin)
        window.move(anchor)
        return window, scan if same_suspects else Scan(window)


def _slips_away(fault: Fault, anchor: Anchor) -> bool:
    """Whether starts that matter are leaving the window, so that a fair comparison is no longer possible."""
    if fault.leader.first_day_range[1] == anchor.origin and fault.episode.last is None:
        return fault.raised_on < anchor.day  # the anchor carries every rival since the origin
    return fault.leader.first_day_range[0] < anchor.day


def _check_turn(window: Window, night: Night) -> None:
    if night.day != window.today + 1:
        raise ValueError(f"day {window.today + 1} comes next, not {night.day}; give an empty night for a gap")
    for suspect in night.suspects:
        if window.suspects.get(suspect.name, suspect).shape != suspect.shape:
            raise ValueError(f"{suspect.name} has changed its shape")
