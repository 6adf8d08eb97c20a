"""Findings as people see them. Runs raise, revise and clear them, and people answer them, all by events."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from datetime import date
from itertools import groupby
from typing import Any

from ledger.book import Book, Snapshot
from ledger.errors import ConflictError, NotFoundError, RefusedError, one_of
from ledger.events.administrative import FindingAnswered, FindingsReported, SiteChanged
from ledger.remedies import Action, Remedy
from ledger.store.log import Log
from reconcile.detection.findings.types import Evidence, Severity
from reconcile.detection.findings.updates import Explanation, update_from_json
from reconcile.runs.findings_projection import FindingsProjection, FindingState

ANSWERS = ("acknowledged", "explained", "dismissed", "open")


@dataclass(frozen=True)
class Answer:
    """What a person said of a finding. `position` is that of the answer's event."""

    status: str
    author: str
    reason: str
    recorded_at: str
    position: int


@dataclass(frozen=True)
class Finding:
    """A continuing problem that the runs have found, with its latest figures and the answers to it."""

    id: str
    kind: str
    severity: Severity
    scope: str
    # The tanks, instruments or parties that may be at fault.
    suspects: list[str]
    # The day whose run first reported it at its present severity.
    raised_on: date
    first_day: date
    # Positive is missing product. `u_kg` is its standard uncertainty, and `value` its worth in the site's currency.
    loss_kg: float | None
    u_kg: float | None
    value: float | None
    # One of `ANSWERS`, or "cleared".
    status: str
    text: str
    # None while it is still going on.
    last_day: date | None
    # Likeliest first.
    explanations: list[Explanation]
    # The members depend on `kind`.
    evidence: Evidence
    cleared_because: str | None
    # Oldest first, including any that no longer set the status.
    answers: list[Answer]
    # Whether it proved to be part of another finding, and that one's id if it is still reported.
    is_merged: bool = False
    merged_into: str | None = None

    @property
    def is_alarm(self) -> bool:
        """Whether it is an alarm, which holds up a close, and not a mere notice."""
        return self.severity == Severity.ALARM

    @property
    def is_cleared(self) -> bool:
        """Whether later or corrected data have removed its cause."""
        return self.status == "cleared"

    @property
    def is_waiting(self) -> bool:
        """Whether someone has yet to explain or dismiss it. Acknowledging it is not enough."""
        return self.status in ("open", "acknowledged")

    def days(self, latest: date) -> tuple[date, date]:
        """Return its first and last day, both included. A finding that is still going on reaches to `latest`."""
        return self.first_day, max(self.first_day, self.last_day or latest)

    def as_document(self) -> dict[str, Any]:
        """Return the JSON object that commands, the HTTP API and webhooks give for it."""
        document = asdict(self)
        del document["is_merged"], document["merged_into"]
        document |= {
            "severity": str(self.severity),
            "explanations": [each.to_json() for each in self.explanations],
        }
        for name in ("raised_on", "first_day", "last_day"):
            document[name] = document[name] and document[name].isoformat()
        return document | ({"merged": self.merged_into} if self.is_merged else {})


def findings(snapshot: Snapshot) -> list[Finding]:
    """Return the findings, oldest first, without those that proved to be part of another."""
    return [each for each in _all_findings(snapshot.log, snapshot.position) if not each.is_merged]


def finding(snapshot: Snapshot, id: str) -> Finding:
    """Return the finding with that id, or the one that it proved to be part of. Raises `NotFoundError`."""
    return _look_up(_all_findings(snapshot.log, snapshot.position), id)


def findings_within(listed: Iterable[Finding], first: date, last: date) -> list[Finding]:
    """Return the findings that touch the days from `first` to `last` and are not cleared, alarms first."""
    touching = (
        each
        for each in listed
        if not each.is_cleared
        and each.first_day <= last
        and max(each.last_day or date.max, each.raised_on) >= first
    )
    return sorted(touching, key=lambda each: not each.is_alarm)


def waiting_alarms(snapshot: Snapshot, last: date) -> list[Finding]:
    """Return the alarms raised on or before `last` that nobody has explained or dismissed."""
    return [
        each for each in findings(snapshot) if each.is_alarm and each.is_waiting and each.raised_on <= last
    ]


def answer(book: Book, id: str, status: str, author: str, reason: str) -> Finding:
    """Record what a person makes of a finding, and return the finding as it then stands."""
    _check_answer(status, reason)
    with book.store.writing(author) as writer:
        found = _look_up(_all_findings(writer, writer.position), id)
        writer.record(_answer_to(found, status, reason))
        return _look_up(_all_findings(writer, writer.position), id)


def answer_notices(book: Book, ids: Iterable[str], status: str, author: str, reason: str) -> int:
    """Give one answer to several notices, all or none, and return how many did not have that answer already.

    An alarm among them is refused, since each deserves a reason of its own.
    """
    _check_answer(status, reason)
    with book.store.writing(author) as writer:
        listed, events = _all_findings(writer, writer.position), []
        chosen = {found.id: found for found in (_look_up(listed, id) for id in ids)}
        if not chosen:
            raise RefusedError("No notice was chosen.")
        for found in chosen.values():
            if found.is_alarm:
                raise ConflictError(
                    f"Finding {found.id} is an alarm, which is answered by itself. Nothing was recorded."
                )
            last = [(each.author, each.reason) for each in found.answers[-1:]]
            if found.status != status or last != [(author, reason.strip())]:
                events.append(_answer_to(found, status, reason))
        for event in events:
            writer.record(event)
        return len(events)


def _check_answer(status: str, reason: str) -> None:
    if status not in ANSWERS:
        raise RefusedError(f"{status!r} is no answer to a finding; {one_of(status, ANSWERS)}")
    if not reason.strip() or not reason.replace("\n", " ").replace("\r", " ").isprintable():
        raise RefusedError("An answer needs a reason, in plain text.")


def _answer_to(found: Finding, status: str, reason: str) -> FindingAnswered:
    if found.is_cleared:
        raise ConflictError(f"Finding {found.id} needs no answer: {found.cleared_because}.")
    return FindingAnswered(
        finding=found.id,
        status=status,
        reason=reason.strip(),
        severity=str(found.severity),
        loss_kg=found.loss_kg,
    )


def _look_up(listed: list[Finding], id: str) -> Finding:
    by_id = {each.id: each for each in listed}
    if id not in by_id:
        raise NotFoundError(
            f"There is no finding {id!r}.", remedies=[Remedy(Action.RUN, "to list them", "findings")]
        )
    found = by_id[id]
    while found.merged_into is not None and found.merged_into in by_id:
        found = by_id[found.merged_into]
    return found


def _all_findings(log: Log, position: int) -> list[Finding]:
    """Return the findings at a ledger position, oldest first, the merged ones included."""
    projection = FindingsProjection()
    renames = [
        (event.envelope.position, each) for event in log.read(SiteChanged, position) for each in event.renames
    ]
    for as_of, events in groupby(log.read(FindingsReported, position), key=lambda event: event.as_of):
        while renames and renames[0][0] <= as_of:
            projection.rename(renames.pop(0)[1])
        projection.apply({event.day: list(map(update_from_json, event.findings)) for event in events})
    for _, rename in renames:
        projection.rename(rename)
    answers = defaultdict(list)
    for event in log.read(FindingAnswered, position):
        answers[event.finding].append(event)
    listed = [_with_answers(id, state, answers[id]) for id, state in projection.findings()]
    return sorted(listed, key=lambda each: (each.raised_on, each.severity, each.scope, each.kind, each.id))


def _still_applies(answer: FindingAnswered, state: FindingState) -> bool:
    """Return whether an answer holds for the finding as it has since been revised.

    What was said of a notice does not settle an alarm, nor does what was said of a loss settle one of over
    twice its size.
    """
    now, then_kg = state.description, answer.loss_kg
    has_grown = then_kg is not None and abs(now.loss_kg or 0) > 2 * (abs(then_kg) + (now.u_kg or 0))
    return answer.severity in (Severity.ALARM, now.severity) and not has_grown


def _with_answers(id: str, state: FindingState, answers: list[FindingAnswered]) -> Finding:
    """Return the finding with its status: cleared, else that of the last answer that still applies, else open."""
    described = state.description
    statuses = ["open", *(each.status for each in answers if _still_applies(each, state))]
    return Finding(
        id=id,
        kind=described.kind,
        severity=described.severity,
        scope=str(described.scope),
        suspects=list(described.suspects),
        raised_on=state.raised_on,
        first_day=described.first_day,
        loss_kg=described.loss_kg,
        u_kg=described.u_kg,
        value=described.value,
        status=statuses[-1] if state.cleared_because is None else "cleared",
        text=described.text,
        last_day=described.last_day,
        explanations=list(described.explanations),
        evidence=described.evidence,
        cleared_because=state.cleared_because,
        answers=[
            Answer(
                each.status,
                each.envelope.author,
                each.reason,
                each.envelope.recorded_at,
                each.envelope.position,
            )
            for each in answers
        ],
        is_merged=state.is_merged,
        merged_into=state.merged_into,
    )
