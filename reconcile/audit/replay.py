"""Recompute every recorded run and close from the events alone, each at its own position, and compare."""

import json
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import date, timedelta
from itertools import groupby
from typing import Any, Literal

from ledger.book import Snapshot
from ledger.errors import RefusedError
from ledger.events.administrative import DayReconciled, FindingsReported, JsonObject, PeriodClosed
from reconcile.balance.accounts import EQUATION
from reconcile.closing.statements import statement
from reconcile.detection.saved_state import STATES_TO_RESUME, DetectorState
from reconcile.runs import daily_runs

# Booked masses are integers, and must agree to the gram. Statistics are floats, and agree to this share.
TOLERANCE = 1e-4
_BOOKED_SUFFIXES, _STATISTIC_SUFFIXES = ("_kg", "_m3"), ("u_kg", "detectable_kg", "alarm_from_kg")
# What is compared of a finding. Its words and evidence repeat these, rounded, so they could differ in a last digit.
_EXACT_MEMBERS = ("kind", "severity", "scope", "suspects", "first_day", "last_day", "merged", "cleared")
_ESTIMATED_MEMBERS = ("loss_kg", "u_kg", "value")
_NEVER_ABSENT = {*(f"{line}_kg" for line in (*EQUATION, "loss", "u")), "verdict"}
_MOST_DETAILS = 5

Cause = Literal["unexplained", "corrected method", "newer method"]


@dataclass(frozen=True)
class Difference:
    """A recorded run or close that does not come out the same.

    Only an `unexplained` one is a fault. The others come from a release whose methods are not this one's.
    """

    what: str
    position: int
    cause: Cause
    details: list[str]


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

    def add_difference(self, what: str, event: DayReconciled | PeriodClosed, details: list[str]) -> None:
        """Note that a recorded event came out differently, with the cause. With no `details`, do nothing."""
        if not details:
            return
        version, details = event.method_version, details[:_MOST_DETAILS]
        cause: Cause = "unexplained" if version == daily_runs.METHOD_VERSION else "newer method"
        if version < daily_runs.METHOD_VERSION:
            corrections = [text for number, text in daily_runs.METHOD_CORRECTIONS.items() if number > version]
            cause, details = "corrected method", [*corrections, *details]
        self.differences.append(Difference(what, event.envelope.position, cause, details))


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
        recomputed = _recompute_runs(snapshot.earlier(as_of), recorded, recomputed_states)
        for event in recorded:
            try:
                run = next(recomputed)
                details = differences(
                    _comparable(event, reported.get((as_of, event.day), [])),
                    _comparable(run.reconciled, run.reported.findings),
                )
            except (RefusedError, ValueError, StopIteration) as error:
                details = [f"it cannot be recomputed: {error or 'neither could the run before it'}"]
            result.runs += 1
            result.add_difference(f"the run for {event.day}", event, details)
            if on_run:
                on_run()
    for close in log.read(PeriodClosed, position):
        if close.first <= last and close.last >= first:
            result.closes += 1
            result.add_difference(
                f"the close of {close.first} to {close.last}", close, _close_differences(snapshot, close)
            )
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
        "finding": {each["key"]: compared_members(each) for each in finding_updates},
    }


def _close_differences(snapshot: Snapshot, close: PeriodClosed) -> list[str]:
    try:
        found = statement(snapshot.earlier(close.as_of), close.first, close.last)
    except RefusedError as error:
        return [f"it cannot be recomputed: {error}"]
    return differences(by_scope(close.rows), by_scope(found.rows))


def by_scope(rows: list[JsonObject]) -> dict[str, JsonObject]:
    """Return the rows by their scope, so that a difference names the scope and not an index."""
    return {row["scope"]: row for row in rows}


def differences(recorded: Any, recomputed: Any, name: str = "") -> list[str]:
    """Return a sentence for each place where two pieces of JSON differ. `name` is the path to them.

    Booked figures must be equal, money must agree to the cent, and other floats within `TOLERANCE`. A member
    that only a later release adds to a row is no difference.
    """
    if isinstance(recorded, dict) and isinstance(recomputed, dict):
        expected = _NEVER_ABSENT & recomputed.keys() if "scope" in recorded else recomputed
        names = dict.fromkeys([*recorded, *sorted(expected)])
        return [
            text
            for each in names
            for text in differences(recorded.get(each), recomputed.get(each), f"{name} {each}".strip())
        ]
    booked = name.endswith(_BOOKED_SUFFIXES) and not name.endswith(_STATISTIC_SUFFIXES)
    if isinstance(recorded, float) and isinstance(recomputed, float) and not booked:
        # A finding's worth is an estimate. A balance's is a booked mass times a price, rounded to the cent.
        is_money = name.endswith(" value") and not name.startswith("finding ")
        same = math.isclose(recorded, recomputed, rel_tol=0 if is_money else TOLERANCE, abs_tol=0.011)
    else:
        same = recorded == recomputed
    return (
        [] if same else [f"{name} was recorded as {_brief(recorded)}, and recomputes as {_brief(recomputed)}"]
    )


def _brief(value: Any) -> str:
    return "absent" if value is None else "present" if isinstance(value, dict) else str(value)
