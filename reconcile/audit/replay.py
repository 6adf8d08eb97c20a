"""Recomputes every recorded run and close from the events alone, each at its own position, and compares."""

import json
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import date, timedelta
from itertools import groupby
from typing import Any, Literal

from ledger.book import Snapshot
from ledger.closed_periods import CLOSE, PERIOD_KEY
from ledger.errors import RefusedError
from reconcile.balance.accounts import EQUATION
from reconcile.closing.statements import statement
from reconcile.detection.detector import DetectorState
from reconcile.runs import daily_runs
from reconcile.runs.findings import RUN_FINDINGS
from reconcile.statistics.sequential.monitor import MOST_PAGES

Event = dict[str, Any]
# Booked masses are integers, and must agree to the gram. Statistics are floats, and agree to this share.
TOLERANCE = 1e-4
_BOOKED, _STATISTICS = ("_kg", "_m3"), ("u_kg", "detectable_kg", "alarm_from_kg")
# A finding's words and its evidence repeat these, rounded, so they could differ in a last digit.
_OF_A_FINDING = ("kind", "severity", "scope", "suspects", "first_day", "last_day", "merged", "cleared")
_FIGURES_OF_A_FINDING = ("loss_kg", "u_kg", "value")
_NEVER_ABSENT = {*(f"{line}_kg" for line in (*EQUATION, "loss", "u")), "verdict"}
_MOST_DETAILS = 5


@dataclass(frozen=True)
class Difference:
    """Only an `unexplained` one is a fault. The others come from a release whose methods are not this one's."""

    what: str
    position: int
    cause: Literal["unexplained", "corrected method", "newer method"]
    details: list[str]


@dataclass
class Replay:
    runs: int = 0
    closes: int = 0
    differences: list[Difference] = field(default_factory=list)

    @property
    def ok(self) -> bool:
        return all(each.cause == "corrected method" for each in self.differences)

    def note(self, what: str, event: Event, details: list[str]) -> None:
        version = event["method_version"]
        if not details:
            return
        details = details[:_MOST_DETAILS]
        if version < daily_runs.METHOD_VERSION:
            since = [text for number, text in daily_runs.METHOD_CORRECTIONS.items() if number > version]
            self.differences.append(
                Difference(what, event["position"], "corrected method", [*since, *details])
            )
        else:
            cause: Literal["unexplained", "newer method"] = (
                "unexplained" if version == daily_runs.METHOD_VERSION else "newer method"
            )
            self.differences.append(Difference(what, event["position"], cause, details))


def replay(
    snapshot: Snapshot,
    first: date = date.min,
    last: date = date.max,
    on_run: Callable[[], None] | None = None,
) -> Replay:
    """Superseded runs too. Give an audit's snapshot, which never reads the book's cache.

    What a run remembered is recomputed as well, except for the days before `first`.
    """
    result, remembered = Replay(), dict[date, DetectorState]()
    log, position = snapshot.log, snapshot.position
    finding_updates = {
        (each["as_of"], each["day"]): each["findings"]
        for each in log.events_under(f"{RUN_FINDINGS}|", position)
    }
    for as_of, together in groupby(
        log.events_under(f"{daily_runs.RUN}|", position), key=lambda event: event["as_of"]
    ):
        recorded = [event for event in together if event["day"] <= str(last)]
        if not recorded or recorded[-1]["day"] < str(first):
            continue
        recomputed = _recomputed(snapshot.earlier(as_of), recorded, remembered)
        for event in recorded:
            try:
                run = next(recomputed)
                details = differences(
                    _of_run(
                        event["verdict"], event["balances"], finding_updates.get((as_of, event["day"]), [])
                    ),
                    _of_run(run.verdict, run.balances, run.finding_updates),
                )
            except (RefusedError, ValueError, StopIteration) as error:
                details = [f"it cannot be recomputed: {error or 'neither could the run before it'}"]
            result.runs += 1
            result.note(f"the run for {event['day']}", event, details)
            if on_run:
                on_run()
    for event in log.events_under(f"{PERIOD_KEY}|", position):
        if event["kind"] == CLOSE and event["first"] <= str(last) and event["last"] >= str(first):
            result.closes += 1
            result.note(
                f"the close of {event['first']} to {event['last']}", event, _of_close(snapshot, event)
            )
    return result


def _recomputed(
    snapshot: Snapshot, recorded: list[Event], remembered: dict[date, DetectorState]
) -> Iterator[daily_runs.ComputedRun]:
    first, last = (date.fromisoformat(event["day"]) for event in (recorded[0], recorded[-1]))
    earlier: list[DetectorState] = []
    if not recorded[0]["afresh"]:
        before = (first - timedelta(days=back) for back in range(1, MOST_PAGES + 1))
        earlier = [remembered[day] for day in before if day in remembered]
        if len(earlier) < MOST_PAGES:
            earlier += daily_runs.stored_detector_states(snapshot.log, snapshot.position, first)[
                len(earlier) :
            ]
    for result in daily_runs.compute_runs(snapshot, first, last, earlier):
        remembered[result.day] = json.loads(json.dumps(result.detector_state))
        yield result


def _of_run(verdict: str, balances: list[Event], finding_updates: list[Event]) -> Event:
    def gist(each: Event) -> Event:
        figures = {name.removesuffix("_kg"): each.get(name) for name in _FIGURES_OF_A_FINDING}
        return {name: each.get(name) for name in _OF_A_FINDING} | figures

    scopes = by_scope(balances)
    return {"verdict": verdict, **scopes, "finding": {each["key"]: gist(each) for each in finding_updates}}


def _of_close(snapshot: Snapshot, event: Event) -> list[str]:
    first, last = (date.fromisoformat(event[end]) for end in ("first", "last"))
    try:
        found = statement(snapshot.earlier(event["as_of"]), first, last)
    except RefusedError as error:
        return [f"it cannot be recomputed: {error}"]
    return differences(by_scope(event["rows"]), by_scope(found.rows))


def by_scope(rows: list[Event]) -> dict[str, Event]:
    return {row["scope"]: row for row in rows}


def differences(recorded: Any, recomputed: Any, name: str = "") -> list[str]:
    """Between two pieces of JSON. A member that only a later release adds to a row is no difference."""
    if isinstance(recorded, dict) and isinstance(recomputed, dict):
        expected = _NEVER_ABSENT & recomputed.keys() if "scope" in recorded else recomputed
        names = dict.fromkeys([*recorded, *sorted(expected)])
        return [
            text
            for each in names
            for text in differences(recorded.get(each), recomputed.get(each), f"{name} {each}".strip())
        ]
    booked = name.endswith(_BOOKED) and not name.endswith(_STATISTICS)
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
