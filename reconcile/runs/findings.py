"""Findings and their life. Runs raise, revise and clear them; people answer them. All of that is events."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Iterable
from datetime import date
from itertools import groupby
from typing import Any

from ledger.book import Book, Snapshot
from ledger.errors import ConflictError, NotFoundError, RefusedError, one_of
from ledger.store.log import Log

SIGHTINGS, ANSWER = "run_findings", "finding_answer"
ANSWERS = ("acknowledged", "explained", "dismissed", "open")
UNANSWERED = ("open", "acknowledged")
CLEARED = "cleared"
_SAME_WITHIN_DAYS = 10

Finding = dict[str, Any]
Event = dict[str, Any]


def findings(snapshot: Snapshot) -> list[Finding]:
    """Oldest first. One that proved to be part of another is left out."""
    return [each for each in _findings(snapshot.log, snapshot.position) if "merged" not in each]


def finding(snapshot: Snapshot, id: str) -> Finding:
    """For one that proved to be part of another, that other."""
    return _named(_findings(snapshot.log, snapshot.position), id)


def findings_within(listed: list[Finding], first: date, last: date) -> list[Finding]:
    """Those that touch the period and still stand, alarms first. One with no last day is still going on."""
    touching = (
        row
        for row in listed
        if row["status"] != CLEARED
        and row["first_day"] <= str(last)
        and max(row["last_day"] or str(date.max), row["raised_on"]) >= str(first)
    )
    return sorted(touching, key=lambda row: row["severity"] != "alarm")


def waiting_alarms(snapshot: Snapshot, last: date) -> list[Finding]:
    """Those raised up to a day that nobody has explained or dismissed."""
    return [
        row
        for row in findings(snapshot)
        if row["severity"] == "alarm" and row["status"] in UNANSWERED and row["raised_on"] <= str(last)
    ]


def days_of(found: Finding, latest: date) -> tuple[date, date]:
    """The first and last day that it covers. One that is still going on reaches to `latest`."""
    first = date.fromisoformat(found["first_day"])
    return first, max(first, date.fromisoformat(found["last_day"]) if found["last_day"] else latest)


def answer(book: Book, id: str, status: str, author: str, reason: str) -> Finding:
    """Records what a person makes of a finding, and returns it as it then stands."""
    if status not in ANSWERS:
        raise RefusedError(f"{status!r} is no answer to a finding; {one_of(status, ANSWERS)}")
    if not reason.strip() or not reason.replace("\n", " ").replace("\r", " ").isprintable():
        raise RefusedError("An answer needs a reason, in plain text.")
    with book.store.writing(author) as writer:
        found = _named(_findings(writer, writer.position), id)
        if found["status"] == CLEARED:
            raise ConflictError(f"Finding {id} needs no answer: {found['cleared_because']}.")
        fields = {
            "finding": found["id"],
            "status": status,
            "reason": reason.strip(),
            "severity": found["severity"],
            "loss_kg": found["loss_kg"],
        }
        writer.append(ANSWER, f"{ANSWER}|{found['id']}", fields)
        return _named(_findings(writer, writer.position), id)


def _named(listed: list[Finding], id: str) -> Finding:
    by_id = {each["id"]: each for each in listed}
    if id not in by_id:
        raise NotFoundError(f"There is no finding {id!r}. `gaugebook findings` lists them.")
    while by_id[id].get("merged") in by_id:
        id = by_id[id]["merged"]
    return by_id[id]


def _findings(log: Log, position: int) -> list[Finding]:
    story = _Story()
    for _, events in groupby(log.events_under(f"{SIGHTINGS}|", position), key=lambda event: event["as_of"]):
        story.rerun(list(events))
    answers: dict[str, list[Event]] = defaultdict(list)
    for event in log.events_under(f"{ANSWER}|", position):
        answers[event["finding"]].append(event)
    listed = [_answered(each, answers[each["id"]]) for each in story.findings()]
    return sorted(
        listed,
        key=lambda each: (each["raised_on"], each["severity"], each["scope"], each["kind"], each["id"]),
    )


class _Story:
    """Follows the runs in the order in which they were recorded, so that a finding keeps its id through reruns."""

    def __init__(self) -> None:
        self._days: dict[str, list[Finding]] = {}
        # By key: what each day's current run says.
        self._threads: dict[str, dict[str, Finding]] = defaultdict(dict)
        self._ids: dict[str, str] = {}
        self._undone: dict[str, Finding] = {}  # by id
        self._uses: Counter[str] = Counter()

    def rerun(self, events: list[Event]) -> None:
        """`events` were recorded together."""
        old = [each["key"] for event in events for each in self._days.get(event["day"], ())]
        before = {key: self._summary(key) for key in dict.fromkeys(old)}
        for event in events:
            for each in self._days.get(event["day"], ()):
                self._threads[each["key"]].pop(event["day"], None)
            self._days[event["day"]] = event["findings"]
            for each in event["findings"]:
                self._threads[each["key"]][event["day"]] = each
        lost = {self._ids.pop(key): was for key, was in before.items() if was and not self._summary(key)}
        self._undone |= lost
        for key in dict.fromkeys(each["key"] for event in events for each in event["findings"]):
            if key not in self._ids and (new := self._summary(key)):
                back = (id for id, was in self._undone.items() if was["key"] == key)
                heirs = (id for id, was in lost.items() if id in self._undone and _same_matter(was, new))
                self._ids[key] = next(back, None) or next(heirs, None) or self._new_id(key)
                self._undone.pop(self._ids[key], None)

    def findings(self) -> Iterable[Finding]:
        for key, id in self._ids.items():
            found = self._summary(key) or {}
            yield (
                found | {"id": id} | ({"merged": self._ids.get(found["merged"])} if "merged" in found else {})
            )
        for id, was in self._undone.items():
            yield was | {"id": id, "cleared": "a late entry or a correction removed its cause"}

    def _summary(self, key: str) -> Finding | None:
        """Its latest description. `raised_on` is when it was first reported at its present severity."""
        thread = sorted(self._threads[key].items())
        told = [(day, each) for day, each in thread if "text" in each]
        if not told:
            return None
        latest = told[-1][1]
        raised_on = next(day for day, each in told if each["severity"] == latest["severity"])
        return latest | thread[-1][1] | {"raised_on": raised_on}

    def _new_id(self, key: str) -> str:
        self._uses[key] += 1
        # The letter keeps it from passing for a position.
        return "F" + hashlib.sha256(f"{key}|{self._uses[key]}".encode()).hexdigest()[:7]


def _same_matter(was: Finding, new: Finding) -> bool:
    apart = abs(date.fromisoformat(was["first_day"]) - date.fromisoformat(new["first_day"])).days
    if was["explanations"] and new["explanations"]:
        return was["scope"] == new["scope"] and apart <= _SAME_WITHIN_DAYS
    same = all(was[key] == new[key] for key in ("kind", "scope", "suspects"))
    refs = [set(each["evidence"].get("refs", ())) for each in (was, new)]
    return same and bool(refs[0] & refs[1] or not refs[0])


def _settles(answer: Event, found: Finding) -> bool:
    """What was said of a notice does not settle an alarm, nor what was said of a loss one over twice its size."""
    then_kg, now_kg = answer.get("loss_kg"), found["loss_kg"]
    grown = then_kg is not None and abs(now_kg or 0) > 2 * (abs(then_kg) + (found["u_kg"] or 0))
    return answer["severity"] in ("alarm", found["severity"]) and not grown


def _answered(found: Finding, answers: list[Event]) -> Finding:
    standing = [each for each in answers if _settles(each, found)]
    status = CLEARED if "cleared" in found else standing[-1]["status"] if standing else "open"
    keys = (
        "id",
        "kind",
        "severity",
        "scope",
        "suspects",
        "raised_on",
        "first_day",
        "loss_kg",
        "u_kg",
        "value",
    )
    return {
        **{key: found[key] for key in keys},
        "status": status,
        **{
            key: found[key]
            for key in ("text", "last_day", "explanations", "evidence", "merged")
            if key in found
        },
        "cleared_because": found.get("cleared"),
        "answers": [
            {key: each[key] for key in ("status", "author", "reason", "recorded_at", "position")}
            for each in answers
        ],
    }
