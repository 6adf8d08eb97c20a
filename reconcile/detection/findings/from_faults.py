"""Make findings of the monitors' faults, weak faults and wrong tables.

A leak that drifts, or starts at noon, is several faults to a monitor and one finding here. So each day the held
faults are grouped afresh, and a group takes the key that any of its faults had the day before.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from reconcile.balance.scopes import Scope
from reconcile.detection.findings.formatting import round_significant
from reconcile.detection.findings.rest_evidence import RateAtRest, weighed_at_rest
from reconcile.detection.findings.text import (
    ExplainedFault,
    describe_fault,
    describe_weak_fault,
    describe_wrong_table,
)
from reconcile.detection.findings.updates import (
    FindingCleared,
    FindingDescribed,
    FindingMerged,
    FindingUpdate,
)
from reconcile.detection.inputs.day import Day
from reconcile.statistics.sequential import tuning
from reconcile.statistics.sequential.fault_search import DetectedFault
from reconcile.statistics.sequential.monitor import MonitorReport


class FaultId(NamedTuple):
    """A fault's id across the site: its monitor's part, and its number there."""

    part: int
    number: int


class WeakNotice(NamedTuple):
    """The open notice of a weak fault, which is one that falls short of an alarm."""

    key: str
    last_seen: int  # a day's ordinal
    nodes: list[str]


@dataclass(frozen=True)
class FaultFindingsState:
    """What `FaultFindings` carries from one day to the next."""

    finding_keys: Mapping[FaultId, str] = field(
        default_factory=dict
    )  # the finding that each fault belongs to
    weak_notices: Mapping[Scope, WeakNotice] = field(default_factory=dict)
    summaries: Mapping[str, str] = field(default_factory=dict)  # by key: `_summary` of the latest description


@dataclass(frozen=True)
class _HeldFault:
    """A fault that a monitor holds today."""

    id: FaultId
    fault: DetectedFault
    explanations: list[ExplainedFault]  # likeliest first
    is_doubtful: bool  # excess scatter could account for it
    is_in_scatter: bool  # each of its nodes scatters more than its budgets allow

    @property
    def best(self) -> ExplainedFault:
        """Return the likeliest explanation."""
        return self.explanations[0]

    @property
    def is_lasting(self) -> bool:
        """Return whether the likeliest cause is a leak or a meter's shift."""
        return self.best.cause.kind.is_lasting

    @property
    def plausible(self) -> dict[str, ExplainedFault]:
        """Return the explanations that are still possible, the likeliest included, by hypothesis."""
        return {
            each.estimate.hypothesis: each
            for each in self.explanations
            if each.estimate.indistinguishable or each.estimate.probability > tuning.PLAUSIBLE_PROBABILITY
        }


class FaultFindings:
    """The findings that the monitors' reports have raised. `FaultFindingsState` says what is remembered."""

    def __init__(self, state: FaultFindingsState) -> None:
        self._finding_keys = dict(state.finding_keys)
        self._weak_notices = dict(state.weak_notices)
        self._summaries = dict(state.summaries)
        # All the findings that the latest day given to `update` described, changed or not.
        self.standing: list[FindingDescribed] = []

    @property
    def state(self) -> FaultFindingsState:
        """Return a copy of what must be carried to the next day."""
        return FaultFindingsState(dict(self._finding_keys), dict(self._weak_notices), dict(self._summaries))

    def update(self, day: Day, reports: list[MonitorReport], rate_at_rest: RateAtRest) -> list[FindingUpdate]:
        """Return the day's changes to these findings. `reports` has one report for each part of the site.

        A finding is described again only when its summary has changed.
        """
        held = sorted(_held_faults(day, reports, rate_at_rest), key=lambda each: each.fault.raised_on)
        earlier_keys, self._finding_keys = self._finding_keys, {}
        updates = list(_wrong_table_updates(day, reports, earlier_keys))
        updates += self._group_updates(day, held, earlier_keys)

        # A fault leaves its monitor when it is withdrawn, or when it is long over. Then it keeps its last figures.
        held_ids = {each.id for each in held}
        departed = {fault: key for fault, key in earlier_keys.items() if fault not in held_ids}
        withdrawn = [
            FaultId(part, number) for part, report in enumerate(reports) for number in report.withdrawn
        ]
        updated_keys = {update.key for update in updates}
        updates += [
            FindingCleared(departed[fault], "later readings no longer support it")
            for fault in withdrawn
            if fault in departed and departed[fault] not in updated_keys
        ]
        # Once one fault of a group is long over, the rest no longer add up to the finding. Its total stands as it was.
        frozen_keys = {key for fault, key in departed.items() if fault not in withdrawn}
        frozen_keys &= set(self._finding_keys.values())
        self._finding_keys |= {fault: key for fault, key in departed.items() if key in frozen_keys}
        updates = [
            each for each in updates if not (isinstance(each, FindingDescribed) and each.key in frozen_keys)
        ]

        updates += self._close_weak_notices(day, held)
        updates += self._weak_fault_updates(day, reports, held)
        self.standing = [each for each in updates if isinstance(each, FindingDescribed)]
        earlier_summaries = self._summaries
        self._summaries = {each.key: _summary(each) for each in self.standing}
        return [
            each
            for each in updates
            if not isinstance(each, FindingDescribed) or earlier_summaries.get(each.key) != _summary(each)
        ]

    def _group_updates(
        self, day: Day, held: list[_HeldFault], earlier_keys: Mapping[FaultId, str]
    ) -> Iterator[FindingUpdate]:
        """Yield a description of each group, and note its key. Findings whose faults share a group are merged."""
        for group in _grouped(held):
            known_keys = {earlier_keys[each.id] for each in group if each.id in earlier_keys}
            free_keys = sorted(known_keys - set(self._finding_keys.values()))
            key = free_keys[0] if free_keys else _new_key(day, group[0])
            self._finding_keys |= {each.id: key for each in group}
            yield _describe_group(key, group)
            yield from (FindingMerged(other, into=key) for other in free_keys[1:])

    def _close_weak_notices(self, day: Day, held: list[_HeldFault]) -> Iterator[FindingUpdate]:
        """Yield a merge for each notice at whose nodes a fault was raised today, and clear any that has faded."""
        today = day.day.toordinal()
        for scope, notice in list(self._weak_notices.items()):
            successors = [
                self._finding_keys[each.id]
                for each in held
                if each.fault.raised_on == today and each.best.effect.keys() & notice.nodes
            ]
            if successors:
                del self._weak_notices[scope]
                yield FindingMerged(notice.key, into=successors[0])
            elif today - notice.last_seen >= tuning.WEAK_FAULT_FADES_DAYS:
                del self._weak_notices[scope]
                yield FindingCleared(notice.key, "the sign has faded")

    def _weak_fault_updates(
        self, day: Day, reports: list[MonitorReport], held: list[_HeldFault]
    ) -> Iterator[FindingDescribed]:
        """Yield a notice for each monitor's weak fault. It continues any open notice that shares a node with it."""
        today = day.day.toordinal()
        # Beside a fault that is still being sized, a weak one is most likely its misfit.
        busy_nodes = {
            node
            for each in held
            if each.fault.best.last_day is None or each.fault.raised_on == today
            for node in each.best.effect
        }
        for report in reports:
            fault = report.weak_fault
            explanations = _explanations(day, report, fault) if fault else []
            if fault and explanations and busy_nodes.isdisjoint(explanations[0].effect):
                nodes = list(explanations[0].effect)
                overlapping = (
                    scope for scope, each in self._weak_notices.items() if set(each.nodes) & set(nodes)
                )
                scope = next(overlapping, day.scope_of(explanations[0].node))
                key = (
                    self._weak_notices[scope].key
                    if scope in self._weak_notices
                    else f"weak|{day.day}|{scope}"
                )
                self._weak_notices[scope] = WeakNotice(key, today, nodes)
                yield describe_weak_fault(key, explanations, fault.z)


def _new_key(day: Day, main: _HeldFault) -> str:
    """Return the key of a finding that this fault opens. The finding's id is a hash of it, so its form is fixed."""
    return f"fault|{day.day}|{main.best.node}|{main.id.part}.{main.id.number}"


def _was_opened_at(key: str, node: str) -> bool:
    """Return whether `_new_key` made the key for a fault at this node. Only the key records that."""
    return node in key.split("|")


def _summary(finding: FindingDescribed) -> str:
    """Return the finding's main facts, rounded. The text is stored and compared, so it holds plain values only."""
    loss_kg = None if finding.loss_kg is None else round_significant(finding.loss_kg, 3)
    u_kg = None if finding.u_kg is None else round_significant(finding.u_kg, 2)
    days = str(finding.first_day), None if finding.last_day is None else str(finding.last_day)
    return repr((loss_kg, u_kg, list(finding.suspects), finding.kind, finding.severity.value, *days))


def _wrong_table_updates(
    day: Day, reports: list[MonitorReport], earlier_keys: dict[FaultId, str]
) -> Iterator[FindingUpdate]:
    """Yield a description of each table found wrong today, which takes over the findings that it explains.

    Their faults are removed from `earlier_keys`.
    """
    for part, report in enumerate(reports):
        for table in (each for each in report.wrong_tables if each.raised_on == report.day):
            faults = [
                FaultId(part, number) for number, cause in report.explained_by_table.items() if cause == table
            ]
            withdrawn = (FaultId(part, number) for number in report.withdrawn)
            faults += [each for each in withdrawn if _was_opened_at(earlier_keys.get(each, ""), table.tank)]
            keys = sorted({earlier_keys.pop(fault) for fault in faults if fault in earlier_keys})
            key = keys[0] if keys else f"table|{day.day}|{table.tank}"
            yield describe_wrong_table(key, day, table)
            yield from (FindingMerged(other, into=key) for other in keys[1:])


def _explanations(day: Day, report: MonitorReport, fault: DetectedFault) -> list[ExplainedFault]:
    """Return the fault's explanations that still have an effect, likeliest first.

    The list is empty if the likeliest has been idle for so long that its effects have left the monitor's window.
    """
    explanations = [ExplainedFault(day, each, report.effects[each.hypothesis]) for each in fault.estimates]
    return [each for each in explanations if each.effect] if explanations[0].effect else []


def _held_faults(day: Day, reports: list[MonitorReport], rate_at_rest: RateAtRest) -> Iterator[_HeldFault]:
    """Yield the monitors' faults that can still be explained."""
    for part, report in enumerate(reports):
        for fault in report.faults:
            if explanations := _explanations(day, report, fault):
                explanations = weighed_at_rest(explanations, rate_at_rest)
                is_doubtful = fault.number in report.doubtful or explanations[0].contrary_rate is not None
                is_in_scatter = explanations[0].effect.keys() <= report.scatter.nodes.keys()
                yield _HeldFault(FaultId(part, fault.number), fault, explanations, is_doubtful, is_in_scatter)


def _grouped(held: list[_HeldFault]) -> list[list[_HeldFault]]:
    """Return the faults in groups that are one finding each, with the main fault of each group first."""
    groups: list[list[_HeldFault]] = []
    for fault in sorted(held, key=lambda each: (not each.is_lasting, each.is_doubtful, each.fault.raised_on)):
        for group in groups:
            if pair := _as_one_across_parts(group[0], fault):
                group[:1] = pair
                break
            if any(_continues(member, fault) for member in group):
                group.append(fault)
                break
        else:
            groups.append([fault])
    return groups


def _as_one_across_parts(one: _HeldFault, other: _HeldFault) -> list[_HeldFault] | None:
    """Return two parts' faults with only the explanation that they share, or None if they share none.

    A meter between two parts of a large site shows in both, and that tells it from a leak in either. The second
    fault's masses are set to zero, so that they count once.
    """
    if one.id.part == other.id.part:
        return None
    for hypothesis, explanation in one.plausible.items():
        if hypothesis not in other.plausible:
            continue
        first, second = explanation.estimate, other.plausible[hypothesis].estimate
        sizes_agree = abs(first.size - second.size) < tuning.SAME_FAULT_SIGMAS * (
            first.u_size + second.u_size
        )
        if sizes_agree and abs(first.first_day - second.first_day) <= tuning.SAME_FAULT_START_DAYS:
            certain = replace(explanation, estimate=replace(first, probability=1.0))
            massless = replace(
                explanation, estimate=replace(first, total_mass=0.0, u_total_mass=0.0, site_loss=0.0)
            )
            return [replace(one, explanations=[certain]), replace(other, explanations=[massless])]
    return None


def _continues(main: _HeldFault, other: _HeldFault) -> bool:
    """Return whether the other fault is a change in a lasting fault's rate, or the partial day at either end of it."""
    same_place = (
        main.best.effect.keys() == other.best.effect.keys()
        or main.best.cause.subject == other.best.cause.subject
    )
    if not (main.is_lasting and same_place):
        return False
    episode, estimate = main.fault.episode, other.best.estimate
    first_day = episode.first_day
    last_day = main.best.day.day.toordinal() if episode.last_day is None else episode.last_day
    # Where the balances are rough anyway, a standing fault is uneven too, and its swings have no causes of their own.
    today = main.best.day.day.toordinal()
    gap_days = max(estimate.first_day - last_day, first_day - (estimate.last_day or today))
    is_modest = _daily_kg(other) < tuning.UNEVEN_FAULT_RATIO * _daily_kg(main)
    if (
        other.is_in_scatter
        and not main.is_doubtful
        and is_modest
        and gap_days <= tuning.SAME_FAULT_START_DAYS
    ):
        return True
    if other.is_lasting:
        return (
            estimate.first_day <= last_day + tuning.RATE_CHANGE_GAP_DAYS
            and first_day <= (estimate.last_day or first_day) + tuning.RATE_CHANGE_GAP_DAYS
            and main.best.estimate.hypothesis in other.plausible
        )
    ends = (first_day,) if episode.last_day is None else (first_day, last_day)
    is_at_an_end = any(abs(estimate.first_day - end) <= tuning.PARTIAL_DAY_GAP_DAYS for end in ends)
    largest_kg = (
        tuning.PARTIAL_DAY_MAX_RATIO * abs(main.best.estimate.total_mass) / (last_day - first_day + 1)
    )
    return is_at_an_end and abs(estimate.total_mass) < largest_kg


def _daily_kg(held: _HeldFault) -> float:
    """Return the mass that the fault has put wrong on an average day of its course."""
    estimate = held.best.estimate
    last_day = estimate.last_day or held.best.day.day.toordinal()
    return abs(estimate.total_mass) / (last_day - estimate.first_day + 1)


def _describe_group(key: str, group: list[_HeldFault]) -> FindingDescribed:
    """Return the group's finding. It is still going on if any of its lasting faults is."""
    main = group[0]
    continuations = [each.best for each in group[1:] if each.best.estimate.total_mass]
    is_doubtful = all(each.is_doubtful for each in group)
    finding = describe_fault(key, main.explanations, main.fault.z, continuations, is_doubtful)
    if any(each.is_lasting and each.best.estimate.last_day is None for each in group):
        return replace(finding, last_day=None)
    return finding
