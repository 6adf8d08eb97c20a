"""Takes the days in turn and says what each has changed. All that it remembers is JSON, stored with the runs."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from reconcile.detection import saved_state
from reconcile.detection.checks.missing_documents import Paperwork
from reconcile.detection.checks.stuck_gauges import Stuck, without_stuck_gauges
from reconcile.detection.checks.transfer_differences import Transfers
from reconcile.detection.checks.understated_uncertainty import doubts
from reconcile.detection.findings import updates
from reconcile.detection.findings.from_checks import Matters
from reconcile.detection.findings.from_faults import Cases
from reconcile.detection.findings.types import FindingUpdate, rounded
from reconcile.detection.inputs.day import Day
from reconcile.detection.inputs.fault_hypotheses import LEAK, LOSS, Cause
from reconcile.detection.inputs.observations import part_of
from reconcile.statistics.sequential.monitor import Monitor, Report
from reconcile.statistics.sequential.observation import Night
from reconcile.statistics.sequential.saved_state import Page
from reconcile.statistics.thresholds import AlarmBudget

# `pages` has a list for each part of the site, and `state` the rest.
DetectorState = dict[str, Any]  # ALIAS DetectorState -> reconcile.detection.saved_state.DetectorState

# A monitor's cost grows with the cube of its nodes, so a larger site is watched in parts.
LARGEST_PART = 32
TRANSFERS_SHARE = 0.15
_MOST_ALARMS_A_YEAR = 365.0
# What a run calls the smallest fault of each kind that it would have raised.
ALARM_LIMITS = {LOSS: "alarm_from_kg", LEAK: "alarm_from_kg_per_day"}


class AlarmLimits(NamedTuple):
    """The smallest losses at a node that raise an alarm 95 times in 100. None where none can be tested."""

    leak_kg_per_day: float | None = None
    loss_kg: float | None = None

    def to_json(self) -> dict[str, float]:
        """Return the members that a run adds to the node's balance."""
        members = {"alarm_from_kg_per_day": self.leak_kg_per_day, "alarm_from_kg": self.loss_kg}
        return {name: limit for name, limit in members.items() if limit is not None}


ALARM_LIMIT_MEMBERS = ("alarm_from_kg", "alarm_from_kg_per_day")


class Detector:
    def __init__(self, states: Sequence[saved_state.DetectorState | DetectorState] = ()) -> None:
        newest_first = [each if isinstance(each, dict) else each.to_json() for each in states]
        state = newest_first[0]["state"] if newest_first else {}
        self._parts: list[list[str]] = state.get("parts", [])
        self._monitors = [Monitor.resume(_pages(newest_first, part)) for part in range(len(self._parts))]
        self._stuck: Stuck = dict(state.get("stuck", {}))
        self._cases = Cases(state.get("cases", {}))
        self._matters = Matters(state.get("matters", {}))
        self._transfers = Transfers(state.get("transfers", {}))
        self._paperwork = Paperwork(state.get("paperwork", {}))
        self._unsaved: dict[int, list[Page]] = defaultdict(list)
        # By node, as of the last day observed.
        self.detectable: dict[str, dict[str, float | None]] = {}

    def learn(self, day: Day) -> None:
        """A day before the first run teaches the instruments' biases and the habits, and reports nothing."""
        self._reports(day, without_stuck_gauges(day, self._stuck)[0])
        self._transfers.judge(day, _transfers_chance(day))
        self._paperwork.judge(day.papers, set(day.site.parties))

    def detect(self, day: Day) -> list[updates.FindingUpdate]:
        return [updates.update_from_json(each) for each in self.observe(day)]

    def save(self) -> saved_state.DetectorState:
        return saved_state.DetectorState.from_json(self.memory())

    @property
    def alarm_limits(self) -> dict[str, AlarmLimits]:
        return {
            n: AlarmLimits(e.get("alarm_from_kg_per_day"), e.get("alarm_from_kg"))
            for n, e in self.detectable.items()
        }

    def observe(self, day: Day) -> list[FindingUpdate]:
        night, signs = without_stuck_gauges(day, self._stuck)
        reports = self._reports(day, night)
        self.detectable = _detectable(reports)
        signs += [sign for part, report in enumerate(reports) for sign in doubts(day, report, part)]
        signs += self._transfers.judge(day, _transfers_chance(day))
        signs += self._paperwork.judge(day.papers, set(day.site.parties))
        return [*self._cases.review(day, reports), *self._matters.note(day.day, [*signs, *day.signs])]

    def memory(self) -> DetectorState:
        """What has been added since the last one."""
        pages, self._unsaved = [self._unsaved[part] for part in range(len(self._parts))], defaultdict(list)
        state = {
            "parts": self._parts,
            "stuck": dict(self._stuck),
            "cases": self._cases.state,
            "matters": dict(self._matters.state),
            "transfers": self._transfers.state,
            "paperwork": self._paperwork.state,
        }
        return {"pages": pages, "state": state}

    def _reports(self, day: Day, night: Night) -> list[Report]:
        self._parts = _with_new_nodes(self._parts, day)
        self._monitors += [Monitor() for _ in self._parts[len(self._monitors) :]]
        rate = _rate(day) * (1 - TRANSFERS_SHARE) / sum(map(len, self._parts or [[""]]))
        reports = []
        for part, (nodes, monitor) in enumerate(zip(self._parts, self._monitors, strict=True)):
            monitor.budget = AlarmBudget(rate * len(nodes))
            reports.append(monitor.observe(night if len(self._parts) == 1 else part_of(night, set(nodes))))
            self._unsaved[part].append(reports[-1].page)
        return reports


def _detectable(reports: list[Report]) -> dict[str, dict[str, float | None]]:
    """The loss that raises an alarm 95 times in 100: on that one day, and day after day for a month."""
    found: dict[str, dict[str, float | None]] = defaultdict(dict)
    for name, size in (each for report in reports for each in report.detectable.items()):
        cause = Cause.named(name)
        if cause.kind in ALARM_LIMITS and math.isfinite(size):
            found[cause.subject][ALARM_LIMITS[cause.kind]] = rounded(size, 4)
    return dict(found)


def _rate(day: Day) -> float:
    return min(day.site.settings.false_alarms_per_year, _MOST_ALARMS_A_YEAR)


def _transfers_chance(day: Day) -> float:
    return TRANSFERS_SHARE * _rate(day) / 365.25


def _pages(newest_first: Sequence[DetectorState], part: int) -> Iterator[Page]:
    for memory in newest_first:
        yield from reversed(memory["pages"][part] if part < len(memory["pages"]) else [])


def _with_new_nodes(parts: list[list[str]], day: Day) -> list[list[str]]:
    """A node never changes its part. New ones are taken neighbour by neighbour, so that few meters are cut."""
    site = day.site
    new = {*site.tanks, *site.units} - {node for part in parts for node in part}
    if not new:
        return parts
    neighbours: dict[str | None, set[str | None]] = defaultdict(set)
    for source, destination, _ in map(site.route, site.meters):
        neighbours[source].add(destination)
        neighbours[destination].add(source)
    parts = [list(part) for part in parts]
    size = LARGEST_PART if parts else -(-len(new) // -(-len(new) // LARGEST_PART))
    while new:
        if not parts or len(parts[-1]) >= size:
            parts.append([])
        members = set(parts[-1])
        node = min(new, key=lambda each: (-len(neighbours[each] & members), each))
        parts[-1].append(node)
        new.remove(node)
    return parts
