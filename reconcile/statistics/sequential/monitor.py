"""The sequential monitor of a set of nodes: one day's observation in, and one report out."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from reconcile.statistics.sequential import tuning
from reconcile.statistics.sequential.alarm_limits import AlarmLimit, alarm_limit
from reconcile.statistics.sequential.capacity_table_check import (
    WrongTable,
    find_wrong_table,
    table_behind_scatter,
    with_table_noise,
)
from reconcile.statistics.sequential.fault_search import (
    DetectedFault,
    affected_nodes,
    fault_basis,
    identify_strongest,
    search_faults,
)
from reconcile.statistics.sequential.glr_scan import GlrScan
from reconcile.statistics.sequential.learned_scatter import LearnedScatter, is_learned
from reconcile.statistics.sequential.node_history import node_histories
from reconcile.statistics.sequential.observation import Observation, TimeProfile, condense
from reconcile.statistics.sequential.record_losses import Record, record_losses, with_oldest_stride
from reconcile.statistics.sequential.residual_tests import BiasTest, bias_tests
from reconcile.statistics.sequential.saved_state import SavedDay, load_state, save_day
from reconcile.statistics.sequential.scatter_fit import fit_scatter
from reconcile.statistics.sequential.window import DailyLosses, Window
from reconcile.statistics.sequential.window_prior import WindowPrior
from reconcile.statistics.thresholds import POWER_95, FalseAlarmRate, Family, sidak_limit

# The window slides when it is this long, so resuming never reads more saved days than this.
MAX_WINDOW_DAYS = tuning.MIN_WINDOW_DAYS + tuning.STRIDE_DAYS


@dataclass(frozen=True)
class MonitorReport:
    """All that the monitor knows after one day."""

    day: int
    faults: tuple[
        DetectedFault, ...
    ]  # all that are held; one that is long over drops out, its last figures final
    withdrawn: tuple[int, ...]  # numbers of faults that, as of today, the data no longer support
    doubtful: tuple[int, ...]  # numbers of the faults that fall short of `alarm_limit`
    wrong_tables: tuple[WrongTable, ...]  # every table that has been found wrong, on any day
    explained_by_table: Mapping[int, WrongTable]  # by number: faults that proved today to be such a table
    effects: Mapping[str, Mapping[str, float]]  # `Window.summed_effect` of each hypothesis named here
    weak_fault: (
        DetectedFault | None
    )  # the strongest candidate left, if it passes the notice limit; it is not held
    biases: tuple[BiasTest, ...]
    scatter: LearnedScatter
    is_learning: bool  # too few days have been seen to say whether the budgets hold
    contradicted: tuple[str, ...]  # nodes that fail to balance where no uncertainty is stated
    # By hypothesis, the size that is caught 95 times in 100: today or, if lasting, within a month.
    detectable_sizes: Mapping[str, float]
    z_limit: float  # the |z| above which a fault is raised
    alarm_limit: AlarmLimit  # the |z| above which it is an alarm
    saved: SavedDay  # to be stored for `Monitor.resume`

    @property
    def raised(self) -> tuple[DetectedFault, ...]:
        """Return the faults that are new today."""
        return tuple(fault for fault in self.faults if fault.raised_on == self.day)


class Monitor:
    """Takes consecutive days' observations, and holds the faults and wrong tables that they show.

    `false_alarm_rate` may be changed between days.
    """

    def __init__(self, false_alarms_per_year: float = 1.0) -> None:
        self.false_alarm_rate = FalseAlarmRate(false_alarms_per_year)
        self._running: tuple[Window, GlrScan] | None = None  # None before the first day
        self._faults: list[DetectedFault] = []
        self._wrong_tables: list[WrongTable] = []
        self._scatter = LearnedScatter()
        self._records: Mapping[str, Record] = {}
        self._next_number = 1
        self._digest = ""  # of the latest saved day

    @classmethod
    def resume(cls, newest_first: Iterable[SavedDay], false_alarms_per_year: float = 1.0) -> "Monitor":
        """Return the monitor as it was after the newest of these days, or a new one if there are none.

        Raises ValueError where saved days are missing, damaged or from different runs.
        """
        monitor, state = cls(false_alarms_per_year), load_state(newest_first)
        if state is not None:
            observations = [with_table_noise(each, state.wrong_tables) for each in state.observations]
            window = Window(state.prior, observations, state.scatter.sizes)
            monitor._running, monitor._scatter = (window, GlrScan(window)), state.scatter
            monitor._faults, monitor._wrong_tables = state.faults, state.wrong_tables
            monitor._next_number, monitor._digest = state.next_number, state.digest
            monitor._records = state.records
        return monitor

    @property
    def live_sources(self) -> tuple[str, ...]:
        """Return the budgets' error sources that are in the filter's state."""
        return _stated(self._running[0].state.sources) if self._running else ()

    @property
    def scatter(self) -> LearnedScatter:
        """Return what has been learned so far."""
        return self._scatter

    @property
    def latest_losses(self) -> dict[str, float]:
        """Return the loss of each node that was observed on the latest day."""
        if not self._running:
            return {}
        latest = self._running[0].observations[-1]
        return dict(zip(latest.nodes, latest.losses.tolist(), strict=False))

    def daily_losses(self, node: str) -> DailyLosses:
        """Return a node's losses, as far back as the window goes. At least one day must have been observed."""
        assert self._running
        return self._running[0].daily_losses(node)

    def observe(self, observation: Observation) -> MonitorReport:
        """Return the report after filtering the next day, searching for faults and testing the budgets.

        Raises ValueError, and changes nothing, for an observation that is malformed or out of turn.
        """
        condensed, rate = condense(observation, self.live_sources), self.false_alarm_rate
        window, scan, prior_is_new = self._make_room(observation)
        self._scatter = self._scatter.with_least_sizes(condensed.components)
        window.sizes = self._scatter.sizes
        window.append(with_table_noise(condensed, self._wrong_tables))
        scan.append(window.steps[-1], condensed.day)

        chance, first_window, held = rate.alarm_chance(Family.FAULTS), window, self._faults
        z_limit = sidak_limit(chance, scan.test_count)
        explained_by_table: dict[int, WrongTable] = {}
        if self._is_time_to_learn(window, scan, z_limit):
            window, scan = self._learn(window, scan, explained_by_table)
        records = record_losses(window, self._faults, self._records, chance) & self._scatter.nodes.keys()
        # A record loss needs an explanation, even if the learned scatter could account for it.
        search_limit = z_limit * tuning.WITHDRAWAL_SHARE_OF_LIMIT if records else z_limit
        self._faults, statistics = search_faults(
            window, scan, self._faults, search_limit, self._next_number, window is not first_window
        )
        numbers = [fault.number for fault in self._faults]
        withdrawn = [each.number for each in held if each.number not in (*numbers, *explained_by_table)]
        self._next_number = max([self._next_number - 1, *numbers]) + 1
        budgets_hold, weak_fault = self._scatter.budgets_hold, None
        # Where the budgets do not hold, the doubtful faults are the weak signs.
        if budgets_hold and statistics.max_abs_z > sidak_limit(
            rate.notice_chance(Family.FAULTS), scan.test_count
        ):
            weak_fault = identify_strongest(window, statistics, self._faults)

        known_count = len(self._wrong_tables)
        explained_by_table |= self._check_tables(window, z_limit)
        if new_tables := self._wrong_tables[known_count:]:
            (window, scan), weak_fault = self._refilter(window, new_tables), None

        limit = alarm_limit(window, self._faults, z_limit, chance, self._scatter)
        faults = self._faults = [_graded(each, window, limit, records) for each in self._faults]
        prior = window.prior if prior_is_new else None
        saved, self._digest = save_day(
            condensed,
            prior,
            faults,
            self._wrong_tables,
            self._scatter,
            self._records,
            self._next_number,
            self._digest,
        )
        named = {each.hypothesis for fault in (*faults, weak_fault) if fault for each in fault.estimates}
        return MonitorReport(
            day=condensed.day,
            faults=tuple(faults),
            withdrawn=tuple(withdrawn),
            doubtful=tuple(each.number for each in faults if not each.is_alarm),
            wrong_tables=tuple(self._wrong_tables),
            explained_by_table=explained_by_table,
            effects={name: window.summed_effect(name) for name in sorted(named)},
            weak_fault=weak_fault,
            biases=tuple(
                bias_tests(window, [each.episode for each in faults], rate, limit.since_origin / z_limit)
            ),
            scatter=self._scatter,
            is_learning=_is_learning(window),
            contradicted=window.steps[-1].contradicted,
            detectable_sizes=_detectable_sizes(window, scan, limit),
            z_limit=z_limit,
            alarm_limit=limit,
            saved=saved,
        )

    def _is_time_to_learn(self, window: Window, scan: GlrScan, z_limit: float) -> bool:
        """Return whether the history has grown enough for a new fit, or a new fault should first be held against it."""
        if self._scatter.day is None:
            return True
        days_since, day_count = window.today - self._scatter.day, window.today - window.prior.origin
        if days_since >= min(day_count * tuning.REFIT_GROWTH, tuning.MAX_DAYS_BETWEEN_FITS):
            return True
        if days_since * tuning.NODES_FITTED_PER_DAY < len(window.node_index):
            return False
        return scan.statistics(window, fault_basis(window, self._faults)).max_abs_z > z_limit

    def _learn(
        self, window: Window, scan: GlrScan, explained_by_table: dict[int, WrongTable]
    ) -> tuple[Window, GlrScan]:
        """Fit the scatter afresh, and return the window filtered with it.

        A tank's scatter may prove to be its table. The faults held at that tank alone then go to `explained_by_table`.
        """
        sources = _stated(window.prior.state.sources)
        histories, components = node_histories(window.observations, sources)
        earlier = {} if _is_learning(window) or self._scatter.budgets_hold else self._scatter.sizes
        fitted = fit_scatter(window.today, histories, components, earlier)
        self._scatter = (self._scatter.faded(window.today) or fitted) if fitted.budgets_hold else fitted
        dip_pairs, known = window.observations[-1].dip_pairs, {each.table for each in self._wrong_tables}
        tables = [
            table
            for each in histories
            if each.node in self._scatter.nodes and each.node in dip_pairs
            if dip_pairs[each.node].table not in known and (table := table_behind_scatter(window, each))
        ]
        if tables:
            for table in tables:
                here = (each for each in self._faults if affected_nodes(window, each) == {table.tank})
                explained_by_table |= {each.number: table for each in here}
            self._faults = [each for each in self._faults if each.number not in explained_by_table]
            self._wrong_tables = [*self._wrong_tables, *tables]
            observations = [with_table_noise(each, tables) for each in window.observations]
            self._scatter = fit_scatter(window.today, *node_histories(observations, sources), {})
        return (
            self._refilter(window, tables)
            if tables or self._scatter.sizes != window.sizes
            else (window, scan)
        )

    def _refilter(self, window: Window, new_tables: list[WrongTable]) -> tuple[Window, GlrScan]:
        """Filter the whole window again, with the scatter as now learned and room for these tables' errors."""
        observations = [with_table_noise(each, new_tables) for each in window.observations]
        window = Window(window.prior, observations, self._scatter.sizes)
        self._running = window, GlrScan(window)
        return self._running

    def _make_room(self, observation: Observation) -> tuple[Window, GlrScan, bool]:
        """Start the window, or slide it if it is full. Return it, its scan, and whether its prior is new."""
        if self._running is None:
            window = Window(WindowPrior.start(int(observation.day)))
            self._running = window, GlrScan(window)
            return *self._running, True
        _validate_next(self._running[0], observation)
        is_full = len(self._running[0].steps) == MAX_WINDOW_DAYS
        if is_full:
            self._records = with_oldest_stride(
                self._records, self._running[0], self._faults, self._scatter.nodes
            )
            self._running = self._slide_window(*self._running)
        return *self._running, is_full

    def _check_tables(self, window: Window, z_limit: float) -> dict[int, WrongTable]:
        """Test the table of each tank with a recent fault, and drop the faults that one explains.

        Returns the table that explains each dropped fault, by the fault's number.
        """
        # A wrong table keeps raising faults, so between fits it is enough to look at the newest.
        days = tuning.LOOK_BACK_DAYS if self._scatter.day == window.today else 1
        recent = (fault for fault in self._faults if window.today - fault.raised_on < days)
        troubled = {node for fault in recent for node in affected_nodes(window, fault)}
        dip_pairs, known = window.steps[-1].observation.dip_pairs, {each.table for each in self._wrong_tables}
        explained: dict[int, WrongTable] = {}
        for tank in sorted(troubled & dip_pairs.keys()):
            if dip_pairs[tank].table not in known and (
                found := find_wrong_table(window, self._faults, tank, z_limit)
            ):
                table, remaining = found
                explained |= {fault.number: table for fault in self._faults if fault not in remaining}
                self._wrong_tables, self._faults = [*self._wrong_tables, table], remaining
        return explained

    def _slide_window(self, window: Window, scan: GlrScan) -> tuple[Window, GlrScan]:
        """Return the window and its scan with the start moved on by a stride, which keeps a day's cost constant.

        Faults that ended before the old start, and have no effect still pending, are dropped. Faults whose start
        is leaving the window are settled.
        """
        episodes = [fault.episode for fault in self._faults]
        prior = window.next_prior(episodes)
        pending = {
            each for each, due in zip(prior.episodes, prior.response.pending.T, strict=True) if due.any()
        }
        ended = {each for each in episodes if each.last_day is not None and each.last_day < window.prior.day}
        finished = ended - pending
        self._faults = [
            replace(fault, settled=fault.settled or _must_settle(fault, prior))
            for fault in self._faults
            if fault.episode not in finished
        ]
        if finished:
            observations = window.observations[tuning.STRIDE_DAYS :]
            window = Window(prior.marginalised(finished), observations, window.sizes)
            return window, GlrScan(window)
        # The scan is rebuilt when hypotheses come or go, so that a resumed monitor sets the same limits.
        same_hypotheses = set(prior.since_origin) == set(window.prior.since_origin)
        window.slide(prior)
        return window, scan if same_hypotheses else GlrScan(window)


def _is_learning(window: Window) -> bool:
    return window.today - window.prior.origin + 1 < tuning.LEARNING_DAYS


def _stated(sources: Iterable[str]) -> tuple[str, ...]:
    """Return those of the filter's sources that the budgets state."""
    return tuple(name for name in sources if not is_learned(name))


def _graded(fault: DetectedFault, window: Window, limit: AlarmLimit, records: set[str]) -> DetectedFault:
    """Return the fault as an alarm or as doubtful.

    An alarm stays one until it falls well short of the limit. A doubtful fault that is long over stays doubtful: the
    limit may have come down since, but nothing new has been seen. One that accounts for today's loss at a node in
    `records` is an alarm for as long as it is held.
    """
    is_of_today = window.today in (fault.raised_on, fault.episode.first_day)
    if fault.is_record or (is_of_today and records & affected_nodes(window, fault)):
        return replace(fault, is_alarm=True, is_record=True)
    needed, last_day = limit.of(fault, window), fault.episode.last_day
    if fault.is_alarm:
        return replace(
            fault, is_alarm=fault.settled or abs(fault.z) >= tuning.WITHDRAWAL_SHARE_OF_LIMIT * needed
        )
    is_news = (
        last_day is None or window.today - max(last_day, fault.raised_on) < tuning.KEEP_SHORTLIST_OBSERVATIONS
    )
    is_sized = abs(fault.best.total_mass) >= tuning.MIN_SIZE_SIGMAS * fault.best.u_total_mass
    return replace(fault, is_alarm=is_news and is_sized and abs(fault.z) >= needed)


def _detectable_sizes(window: Window, scan: GlrScan, limit: AlarmLimit) -> dict[str, float]:
    """Return `MonitorReport.detectable_sizes`."""
    lasting = {name for name, each in window.hypotheses.items() if each.profile is TimeProfile.LASTING}
    return {
        name: (limit.after(tuning.LOOK_BACK_DAYS if name in lasting else 1) + POWER_95) * sd
        for name, sd in scan.size_sds(window.today).items()
    }


def _must_settle(fault: DetectedFault, prior: WindowPrior) -> bool:
    """Return whether likely starts lie before this prior's day, so that rivals can no longer be compared fairly."""
    earliest_start, latest_start = fault.best.first_day_range
    if latest_start == prior.origin and fault.episode.last_day is None:
        return fault.raised_on < prior.day  # the prior carries every rival since the origin
    return earliest_start < prior.day


def _validate_next(window: Window, observation: Observation) -> None:
    """Raise ValueError unless this is the next day, and each hypothesis keeps its time profile."""
    if observation.day != window.today + 1:
        raise ValueError(
            f"day {window.today + 1} comes next, not {observation.day}; give an empty observation for a gap"
        )
    for hypothesis in observation.hypotheses:
        if window.hypotheses.get(hypothesis.name, hypothesis).profile != hypothesis.profile:
            raise ValueError(f"{hypothesis.name} has changed its time profile")
