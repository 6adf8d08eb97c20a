"""What the detector carries from one day to the next, and the JSON in which a run stores it.

Ledgers hold this JSON for good, so its keys and their order must not change; no other module here knows them.
Named tuples are stored as lists, in the order of their fields. The monitors' own days are laid out by
`reconcile.statistics.sequential.saved_state`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ledger.uncertainty.sources import SourceId
from reconcile.balance.scopes import Scope
from reconcile.detection.at_rest.leaks import Leak
from reconcile.detection.at_rest.scatter import Scatter
from reconcile.detection.at_rest.watch import DoubtedDip, OpenSpell, RestState
from reconcile.detection.checks.missing_documents import DocumentHabit, TicketSequence
from reconcile.detection.checks.missing_movements import Unrecorded
from reconcile.detection.checks.silent_instruments import TicketHabit
from reconcile.detection.checks.stuck_gauges import StuckGauge
from reconcile.detection.checks.transfer_differences import OutlierStreak, PairHistory
from reconcile.detection.checks.uneven_losses import UnevenLoss
from reconcile.detection.findings.from_faults import FaultFindingsState, FaultId, WeakNotice
from reconcile.detection.findings.from_movements import OpenMovement
from reconcile.detection.findings.updates import FindingDescribed
from reconcile.detection.inputs.gauge_intervals import GaugeIntervals
from reconcile.detection.screening import ScreeningState
from reconcile.statistics.sequential.monitor import MAX_WINDOW_DAYS
from reconcile.statistics.sequential.saved_state import SavedDay

# The detector resumes from the states of at most this many days.
STATES_TO_RESUME = MAX_WINDOW_DAYS


@dataclass(frozen=True)
class DetectorState:
    """The detector's state after one day. With no arguments, that of a detector which has seen no day.

    Only `monitor_days` and the blocks of tanks at rest are needed from the states before the newest.
    """

    parts: list[list[str]] = field(default_factory=list)  # the nodes of each part of the site
    # For each part, oldest first: the days since the state before. That is one day, except in a first run.
    monitor_days: list[list[SavedDay]] = field(default_factory=list)
    stuck_gauges: Mapping[str, StuckGauge] = field(default_factory=dict)
    fault_findings: FaultFindingsState = field(default_factory=FaultFindingsState)
    check_findings: Mapping[str, FindingDescribed] = field(default_factory=dict)
    transfer_histories: Mapping[str, PairHistory] = field(default_factory=dict)
    document_habits: Mapping[str, DocumentHabit] = field(default_factory=dict)
    ticket_sequences: Mapping[str, TicketSequence] = field(default_factory=dict)
    transfer_scatter: Mapping[str, Sequence[float]] = field(default_factory=dict)
    screening: ScreeningState = field(default_factory=ScreeningState)
    uneven_losses: Mapping[str, UnevenLoss] = field(default_factory=dict)

    def to_json(self) -> dict[str, Any]:
        """Return the members that a run's event stores."""
        state = {
            "parts": self.parts,
            "stuck": {
                tank: [gauge.source.key, gauge.u_kg, gauge.loss_kg]
                for tank, gauge in self.stuck_gauges.items()
            },
            "cases": _fault_findings_to_json(self.fault_findings),
            "matters": {topic: finding.to_json() for topic, finding in self.check_findings.items()},
            "transfers": {
                pair: _history_to_json(history) for pair, history in self.transfer_histories.items()
            },
            "paperwork": {
                "habits": {party: list(habit) for party, habit in self.document_habits.items()},
                "series": {
                    instrument: list(sequence) for instrument, sequence in self.ticket_sequences.items()
                },
            },
            "transfer_scatter": {key: list(each) for key, each in self.transfer_scatter.items()},
            "screening": _screening_to_json(self.screening),
            "uneven_losses": _as_lists(self.uneven_losses),
        }
        return {"pages": self.monitor_days, "state": state}

    @staticmethod
    def from_json(stored: Mapping[str, Any]) -> "DetectorState":
        """Return the state in a stored event. The event's other members are ignored."""
        state = stored["state"]
        paperwork = state["paperwork"]
        return DetectorState(
            parts=state["parts"],
            monitor_days=stored["pages"],
            stuck_gauges={
                tank: StuckGauge(SourceId.parse(source), u_kg, loss_kg)
                for tank, (source, u_kg, loss_kg) in state["stuck"].items()
            },
            fault_findings=_fault_findings_from_json(state["cases"]),
            check_findings={
                topic: FindingDescribed.from_json(each) for topic, each in state["matters"].items()
            },
            transfer_histories={pair: _history_from_json(each) for pair, each in state["transfers"].items()},
            document_habits={party: DocumentHabit(*each) for party, each in paperwork["habits"].items()},
            ticket_sequences={
                instrument: TicketSequence(*each) for instrument, each in paperwork["series"].items()
            },
            transfer_scatter=state.get("transfer_scatter", {}),
            screening=_screening_from_json(state["screening"]) if "screening" in state else ScreeningState(),
            uneven_losses={
                node: UnevenLoss(*_as_tuples(each)) for node, each in state.get("uneven_losses", {}).items()
            },
        )


def _fault_findings_to_json(state: FaultFindingsState) -> dict[str, Any]:
    return {
        "keys": {f"{fault.part}.{fault.number}": key for fault, key in state.finding_keys.items()},
        "weak": {str(scope): list(notice) for scope, notice in state.weak_notices.items()},
        "told": dict(state.summaries),
    }


def _fault_findings_from_json(stored: Mapping[str, Any]) -> FaultFindingsState:
    return FaultFindingsState(
        finding_keys={FaultId(*map(int, fault.split("."))): key for fault, key in stored["keys"].items()},
        weak_notices={Scope.parse(scope): WeakNotice(*notice) for scope, notice in stored["weak"].items()},
        summaries=stored["told"],
    )


def _screening_to_json(state: ScreeningState) -> dict[str, Any]:
    rest = state.at_rest
    return {
        "blocks": {tank: list(map(list, blocks)) for tank, blocks in rest.blocks.items()},
        "latest": rest.latest.rows(),
        "open_spells": _as_lists(rest.open_spells),
        "scatter": _as_lists(rest.scatter),
        "sun_c": dict(sorted(rest.sun_c.items())),
        "outflows": _as_lists(rest.outflows),
        "doubted_dips": _as_lists(rest.doubted_dips),
        "leaks": list(map(list, rest.leaks)),
        "leaks_ended_on": dict(rest.leaks_ended_on),
        "ticket_habits": _as_lists(state.ticket_habits),
        "routes": list(map(list, state.routes)),
        "movements": [[key, _as_list(moved)] for key, moved in state.movements],
    }


def _as_lists(named: Mapping[str, tuple[Any, ...]]) -> dict[str, list[Any]]:
    return {name: _as_list(values) for name, values in sorted(named.items())}


def _as_list(values: tuple[Any, ...]) -> list[Any]:
    return [list(each) if isinstance(each, tuple) else each for each in values]


def _as_tuples(values: list[Any]) -> list[Any]:
    return [tuple(each) if isinstance(each, list) else each for each in values]


def _screening_from_json(stored: Mapping[str, Any]) -> ScreeningState:
    return ScreeningState(
        at_rest=RestState(
            blocks=stored["blocks"],
            latest=GaugeIntervals.of(stored["latest"]),
            open_spells={tank: OpenSpell(*each) for tank, each in stored["open_spells"].items()},
            scatter={tank: Scatter(*each) for tank, each in stored["scatter"].items()},
            sun_c=stored["sun_c"],
            outflows={product: tuple(each) for product, each in stored["outflows"].items()},
            doubted_dips={tank: DoubtedDip(*each) for tank, each in stored["doubted_dips"].items()},
            leaks=[Leak(*each) for each in stored["leaks"]],
            leaks_ended_on=stored["leaks_ended_on"],
        ),
        ticket_habits={
            name: TicketHabit(*_as_tuples(each)) for name, each in stored["ticket_habits"].items()
        },
        routes=_as_tuples(stored["routes"]),
        movements=[OpenMovement(key, Unrecorded(*_as_tuples(moved))) for key, moved in stored["movements"]],
    )


def _history_to_json(history: PairHistory) -> dict[str, Any]:
    return {
        "day": history.day,
        "count": history.count,
        "difference_kg": history.difference_kg,
        "base_kg": history.base_kg,
        "private_kg2": history.random_variance_kg2,
        "persistent_kg": {source.key: kg for source, kg in history.persistent_kg.items()},
        "run": None if history.streak is None else list(history.streak),
    }


def _history_from_json(stored: Mapping[str, Any]) -> PairHistory:
    return PairHistory(
        day=stored["day"],
        count=stored["count"],
        difference_kg=stored["difference_kg"],
        base_kg=stored["base_kg"],
        random_variance_kg2=stored["private_kg2"],
        persistent_kg={SourceId.parse(source): kg for source, kg in stored["persistent_kg"].items()},
        streak=None if stored["run"] is None else OutlierStreak(*stored["run"]),
    )
