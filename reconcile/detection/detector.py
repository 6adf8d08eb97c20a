"""The detector takes the days in turn, and says how each changes the findings."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ledger.threads import in_threads
from reconcile.detection.checks.missing_documents import PaperworkCheck
from reconcile.detection.checks.stuck_gauges import StuckGaugeCheck
from reconcile.detection.checks.transfer_differences import TransferCheck
from reconcile.detection.checks.understated_uncertainty import check_stated_uncertainty
from reconcile.detection.checks.uneven_losses import UnevenLossCheck
from reconcile.detection.checks.unexplained import History
from reconcile.detection.findings.formatting import round_significant
from reconcile.detection.findings.from_checks import CheckFindings
from reconcile.detection.findings.from_faults import FaultFindings
from reconcile.detection.findings.updates import FindingDescribed, FindingMerged, FindingUpdate
from reconcile.detection.inputs.day import Day
from reconcile.detection.inputs.fault_hypotheses import Cause, FaultKind
from reconcile.detection.inputs.partition import restricted_to, with_new_nodes
from reconcile.detection.saved_state import DetectorState
from reconcile.detection.screening import AT_REST_SHARE, Screening
from reconcile.statistics.sequential.monitor import Monitor, MonitorReport
from reconcile.statistics.sequential.observation import Observation
from reconcile.statistics.sequential.saved_state import SavedDay
from reconcile.statistics.sequential.tuning import REPORTED_SCATTER_DAYS, REPORTED_SCATTER_RATIO
from reconcile.statistics.sequential.window import DailyLosses
from reconcile.statistics.thresholds import (
    DAYS_PER_YEAR,
    MAX_FALSE_ALARMS_PER_YEAR,
    TRANSFERS_SHARE,
    FalseAlarmRate,
)

# What a run calls the two `AlarmLimits`.
_LOSS_MEMBER, _LEAK_MEMBER = ALARM_LIMIT_MEMBERS = ("alarm_from_kg", "alarm_from_kg_per_day")


class AlarmLimits(NamedTuple):
    """The smallest losses at a node that raise an alarm 95 times in 100. None where none can be tested."""

    leak_kg_per_day: float | None = None  # lost day after day for a month
    loss_kg: float | None = None  # lost on this one day

    def to_json(self) -> dict[str, float]:
        """Return the members that a run adds to the node's balance."""
        members = {_LEAK_MEMBER: self.leak_kg_per_day, _LOSS_MEMBER: self.loss_kg}
        return {name: limit for name, limit in members.items() if limit is not None}


class Detector:
    """Runs the checks, and a sequential monitor for each part of the site, over consecutive days.

    Attributes:
        alarm_limits: by node, as of the latest day given to `detect`.
        scatter_ratios: likewise, how many times its stated ± a node's history shows, where that is clearly more.
        is_learning: whether too few days have been seen to know the scatter.
    """

    def __init__(self, newest_first: Sequence[DetectorState] = ()) -> None:
        """Carry on from the states that `save` gave on the days before, or start afresh if there are none."""
        state = newest_first[0] if newest_first else DetectorState()
        self._parts = state.parts
        saved = (_saved_days(newest_first, part) for part in range(len(self._parts)))
        self._monitors = list(in_threads(Monitor.resume, saved))
        self._stuck_gauges = StuckGaugeCheck(state.stuck_gauges)
        self._screening = Screening(self._stuck_gauges, [each.screening for each in newest_first])
        self._transfers = TransferCheck(state.transfer_histories, state.transfer_scatter)
        self._paperwork = PaperworkCheck(state.document_habits, state.ticket_sequences)
        self._uneven_losses = UnevenLossCheck(state.uneven_losses)
        self._fault_findings = FaultFindings(state.fault_findings)
        self._check_findings = CheckFindings(state.check_findings)
        self._unsaved_days: dict[int, list[SavedDay]] = defaultdict(list)  # by part
        self.alarm_limits: dict[str, AlarmLimits] = {}
        self.scatter_ratios: dict[str, float] = {}
        self.is_learning = True

    def learn(self, day: Day) -> None:
        """Learn the instruments' biases and the parties' habits from a day before the first run. Reports nothing."""
        self._run_monitors(day, self._screening.learn(day, self._history()))
        self._transfers.check(day, _transfer_alarm_chance(day))
        self._paperwork.check(day.paperwork, set(day.site.parties))

    def detect(self, day: Day) -> list[FindingUpdate]:
        """Return the changes that the next day makes to the findings."""
        screened = self._screening.screen(day, self._history())
        observation, uneven = self._uneven_losses.follow(day, screened.observation)
        results = screened.results
        reports = self._run_monitors(day, observation)
        self.alarm_limits = _alarm_limits(reports)
        self.scatter_ratios = {
            node: each.balance_ratio
            for report in reports
            for node, each in report.scatter.nodes.items()
            if each.balance_ratio >= REPORTED_SCATTER_RATIO and each.days >= REPORTED_SCATTER_DAYS
        }
        self.is_learning = any(report.is_learning for report in reports)
        results += check_stated_uncertainty(day, reports)
        results += self._transfers.check(day, _transfer_alarm_chance(day))
        results += self._paperwork.check(day.paperwork, set(day.site.parties))
        results += screened.data_quality
        from_faults = self._fault_findings.update(day, reports, self._screening.rate_at_rest)
        standing = self._fault_findings.standing
        from_faults = list(self._uneven_losses.take_over(day, from_faults, standing, self._daily_losses))
        # A leak that the network found first shows at rest too, and must not be counted twice.
        leaks = {each.scope: each.key for each in standing if each.is_leak_alarm}
        at_rest = [
            FindingMerged(each.key, leaks[each.scope])
            if isinstance(each, FindingDescribed) and each.is_leak_alarm and each.scope in leaks
            else each
            for each in screened.updates
        ]
        return [*at_rest, *uneven, *from_faults, *self._check_findings.update(day.day, results)]

    def _daily_losses(self, node: str) -> DailyLosses:
        return next(
            monitor.daily_losses(node)
            for nodes, monitor in zip(self._parts, self._monitors, strict=True)
            if node in nodes
        )

    def _history(self) -> History:
        """Return what the monitors know of the days so far."""
        return History(
            {node: each for monitor in self._monitors for node, each in monitor.latest_losses.items()},
            {
                node: each.balance_ratio
                for monitor in self._monitors
                for node, each in monitor.scatter.nodes.items()
            },
        )

    def save(self) -> DetectorState:
        """Return the state to store with the latest day's run. It holds the monitors' days since the last call."""
        unsaved_days, self._unsaved_days = self._unsaved_days, defaultdict(list)
        return DetectorState(
            parts=self._parts,
            monitor_days=[unsaved_days[part] for part in range(len(self._parts))],
            stuck_gauges=dict(self._stuck_gauges.gauges),
            fault_findings=self._fault_findings.state,
            check_findings=dict(self._check_findings.open_findings),
            transfer_histories=self._transfers.histories,
            transfer_scatter=dict(self._transfers.scatter),
            document_habits=dict(self._paperwork.habits),
            ticket_sequences=dict(self._paperwork.sequences),
            screening=self._screening.save(),
            uneven_losses=dict(self._uneven_losses.losses),
        )

    def _run_monitors(self, day: Day, observation: Observation) -> list[MonitorReport]:
        """Return each part's report on the day. The parts share the false alarms by their numbers of nodes."""
        self._parts = with_new_nodes(self._parts, day.site, observation)
        self._monitors += [Monitor() for _ in self._parts[len(self._monitors) :]]
        node_count = max(sum(map(len, self._parts)), 1)
        share = 1 - TRANSFERS_SHARE - AT_REST_SHARE * bool(len(day.gauge_intervals))
        rate_per_node = _false_alarms_per_year(day) * share / node_count

        def observe(part: int) -> MonitorReport:
            nodes, monitor = self._parts[part], self._monitors[part]
            monitor.false_alarm_rate = FalseAlarmRate(rate_per_node * len(nodes))
            return monitor.observe(
                observation if len(self._parts) == 1 else restricted_to(observation, set(nodes))
            )

        reports = list(in_threads(observe, range(len(self._parts))))
        for part, report in enumerate(reports):
            self._unsaved_days[part].append(report.saved)
        return reports


def _alarm_limits(reports: list[MonitorReport]) -> dict[str, AlarmLimits]:
    """Return the limits of each node at which a loss or a leak can be tested."""
    limits: dict[str, AlarmLimits] = defaultdict(AlarmLimits)
    for name, size in (each for report in reports for each in report.detectable_sizes.items()):
        kind, node, *_, detail = Cause.parse(name)
        if kind is FaultKind.LOSS and not detail and math.isfinite(size):
            limits[node] = limits[node]._replace(loss_kg=round_significant(size, 4))
        elif kind is FaultKind.LEAK and math.isfinite(size):
            limits[node] = limits[node]._replace(leak_kg_per_day=round_significant(size, 4))
    return dict(limits)


def _false_alarms_per_year(day: Day) -> float:
    return min(day.site.settings.false_alarms_per_year, MAX_FALSE_ALARMS_PER_YEAR)


def _transfer_alarm_chance(day: Day) -> float:
    """Return the chance allowed for a false alarm from any of the day's comparisons of transfers."""
    return TRANSFERS_SHARE * _false_alarms_per_year(day) / DAYS_PER_YEAR


def _saved_days(newest_first: Sequence[DetectorState], part: int) -> Iterator[SavedDay]:
    """Yield the days that one part's monitor saved, newest first."""
    for state in newest_first:
        if part < len(state.monitor_days):
            yield from reversed(state.monitor_days[part])
