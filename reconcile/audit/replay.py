"""Recompute every recorded run and close from the events alone, each at its own position, and compare."""

import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta
from itertools import groupby
from typing import Any, Literal

from ledger.book import Snapshot
from ledger.errors import RefusedError
from ledger.events.administrative import DayReconciled, FindingsReported, JsonObject, PeriodClosed
from reconcile.audit.comparison import FINDING, Mismatch, by_scope, mismatches
from reconcile.audit.old_figures import OldFigures
from reconcile.closing.statements import statement
from reconcile.detection.saved_state import STATES_TO_RESUME, DetectorState
from reconcile.runs import daily_runs
from reconcile.runs.methods.corrections import CORRECTIONS, Reach

# What is compared of a finding. Its words and evidence repeat these, rounded, so they could differ in a last digit.
_EXACT_MEMBERS = ("kind", "severity", "scope", "suspects", "first_day", "last_day", "merged", "cleared")
_ESTIMATED_MEMBERS = ("loss_kg", "u_kg", "value")
_MOST_DETAILS = 5

Cause = Literal["unexplained", "corrected method", "newer method"]


@dataclass(frozen=True)
class Figure:
    """A figure that came out differently, with the names of the corrections that can account for that.

    `path` is its scope and its member, or "finding" and the finding's key.
    """

    path: list[str]
    recorded: Any
    recomputed: Any
    corrections: list[str]


@dataclass(frozen=True)
class Difference:
    """A recorded run or close that does not come out the same.

    It is put down to a `corrected method` only if a correction applies to every figure that differs.
    """

    what: str
    position: int
    cause: Cause
    details: list[str]
    # The names of all the corrections that apply to its figures.
    corrections: list[str] = field(default_factory=list)
    figures: list[Figure] = field(default_factory=list)


@dataclass
class Replay:
    """How many runs and closes were recomputed, and which of them differ."""

    runs: int = 0
    closes: int = 0
    differences: list[Difference] = field(default_factory=list)

    @property
    def ok(self) -> bool:
        """Whether everything came out as recorded, or differs only by a method that has since been corrected."""
        return all(each.cause == "corrected method" for each in self.differences)

    def compare(
        self, what: str, position: int, version: int, found: Sequence[Mismatch], old: OldFigures
    ) -> None:
        """Note the figures of a record that came out differently, if any did, with the cause.

        `version` is the record's method version. `old` is asked only if that is older than this release's.
        """
        if not found:
            return
        is_older = version < daily_runs.METHOD_VERSION
        causes = [old.corrections_for(each) if is_older else [] for each in found]
        applied = [each for each in CORRECTIONS if any(each in some for some in causes)]
        figures = [
            Figure(list(each.path), each.recorded, each.recomputed, [one.name for one in some])
            for each, some in zip(found, causes, strict=True)
        ]
        unexplained = [
            f"{each}{', which no correction of the method touches' * is_older}"
            for each, some in zip(found, causes, strict=True)
            if not some
        ]
        cause = _cause(version) if unexplained else "corrected method"
        details = unexplained[:_MOST_DETAILS] or [
            *(each.text for each in applied),
            *map(str, found[:_MOST_DETAILS]),
        ]
        self.differences.append(
            Difference(what, position, cause, details, [each.name for each in applied], figures)
        )

    def add_failure(self, what: str, event: DayReconciled | PeriodClosed, why: str) -> None:
        """Note a record that cannot be recomputed, which no correction excuses."""
        details = [f"it cannot be recomputed: {why}"]
        self.differences.append(
            Difference(what, event.envelope.position, _cause(event.method_version), details)
        )


def _cause(version: int) -> Cause:
    """Return the cause of a difference that no correction accounts for, in a record of that method version."""
    return "newer method" if version > daily_runs.METHOD_VERSION else "unexplained"


def replay(
    snapshot: Snapshot,
    first: date = date.min,
    last: date = date.max,
    on_run: Callable[[], None] | None = None,
) -> Replay:
    """Return the result of recomputing the runs, superseded ones too, and the closes that touch those days.

    Give an audit's snapshot, which never reads the book's cache. The detector's states are recomputed as
    well, except for the days before `first`.
    """
    result, recomputed_states = Replay(), dict[date, DetectorState]()
    log, position = snapshot.log, snapshot.position
    reported = {(event.as_of, event.day): event.findings for event in log.read(FindingsReported, position)}
    for as_of, together in groupby(log.read(DayReconciled, position), key=lambda event: event.as_of):
        recorded = [event for event in together if event.day <= last]
        if not recorded or recorded[-1].day < first:
            continue
        then = snapshot.earlier(as_of)
        recomputed = _recompute_runs(then, recorded, recomputed_states)
        reach = Reach(then, recorded[0].method_version, recorded[0].day, recorded[-1].day)
        for event in recorded:
            what, result.runs = f"the run for {event.day}", result.runs + 1
            try:
                run = next(recomputed)
            except (RefusedError, ValueError, StopIteration) as error:
                result.add_failure(what, event, str(error) or "neither could the run before it")
            else:
                found = mismatches(
                    _comparable(event, reported.get((as_of, event.day), [])),
                    _comparable(run.reconciled, run.reported.findings),
                )
                old = OldFigures(by_scope(event.balances), reach, (event.day, event.day))
                result.compare(what, event.envelope.position, event.method_version, list(found), old)
            if on_run:
                on_run()
    for close in log.read(PeriodClosed, position):
        if close.first <= last and close.last >= first:
            result.closes += 1
            _compare_close(snapshot.earlier(close.as_of), close, result)
    return result


def _recompute_runs(
    snapshot: Snapshot, recorded: list[DayReconciled], recomputed_states: dict[date, DetectorState]
) -> Iterator[daily_runs.ComputedRun]:
    """Yield the results of runs that were recorded together, and add each day's state to `recomputed_states`.

    The detector resumes from recomputed states where there are any, and from stored ones before those.
    """
    first, last = recorded[0].day, recorded[-1].day
    earlier: list[DetectorState] = []
    if not recorded[0].afresh:
        before = (first - timedelta(days=back) for back in range(1, STATES_TO_RESUME + 1))
        earlier = [recomputed_states[day] for day in before if day in recomputed_states]
        if len(earlier) < STATES_TO_RESUME:
            earlier += daily_runs.stored_detector_states(snapshot.log, snapshot.position, first)[
                len(earlier) :
            ]
    for result in daily_runs.compute_runs(snapshot, first, last, earlier):
        # Through JSON and back, as a state that was stored would have come.
        stored = json.loads(json.dumps(result.saved.members()))
        recomputed_states[result.saved.day] = DetectorState.from_json(stored)
        yield result


def _comparable(run: DayReconciled, finding_updates: list[JsonObject]) -> JsonObject:
    """Return the parts of a run that must come out the same, by scope and by finding's key."""

    def compared_members(each: JsonObject) -> JsonObject:
        figures = {name.removesuffix("_kg"): each.get(name) for name in _ESTIMATED_MEMBERS}
        return {name: each.get(name) for name in _EXACT_MEMBERS} | figures

    scopes = by_scope(run.balances)
    return {
        "verdict": run.verdict,
        **scopes,
        FINDING: {each["key"]: compared_members(each) for each in finding_updates},
    }


def _compare_close(snapshot: Snapshot, close: PeriodClosed, result: Replay) -> None:
    """Recompute a close's statement from the snapshot that it was made from, and note any difference."""
    what, signed = f"the close of {close.first} to {close.last}", by_scope(close.rows)
    try:
        found = statement(snapshot, close.first, close.last)
    except RefusedError as error:
        return result.add_failure(what, close, str(error))
    old = OldFigures.of_statement(signed, snapshot, close.method_version, (close.first, close.last))
    differing = list(mismatches(signed, by_scope(found.rows)))
    if close.method_version == found.method_version:
        for name, key in (("alarms", "id"), ("prior_period_entries", "position")):
            if (carried := getattr(close, name)) is not None:
                sides = ({str(each[key]): each for each in side} for side in (carried, getattr(found, name)))
                differing += mismatches(next(sides), next(sides), (name,))
    return result.compare(what, close.envelope.position, close.method_version, differing, old)
