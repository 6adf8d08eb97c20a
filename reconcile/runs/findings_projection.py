"""Fold the runs' finding updates into findings whose ids survive a rerun.

The detector gives each finding a `key`, which holds the day on which it first showed. A rerun on corrected data
can move that day, and so change the key. People's answers name the `id` instead, which is given out here.
"""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from datetime import date
from typing import Any

# A finding's stored members: a run's whole description of it, or only its `key` with `merged` or `cleared`.
StoredFinding = dict[str, Any]
# A rerun may move a fault's first day this far, and it is still the same fault.
_SAME_WITHIN_DAYS = 10


class FindingsProjection:
    """The findings that result from the runs so far. Apply the runs in the order in which they were recorded."""

    def __init__(self) -> None:
        self._updates_by_day: dict[str, list[StoredFinding]] = {}
        # By key and then by day: what each day's current run says of the finding.
        self._updates_by_key: dict[str, dict[str, StoredFinding]] = defaultdict(dict)
        self._id_by_key: dict[str, str] = {}
        # Findings that a rerun no longer reports, as they last stood.
        self._withdrawn_by_id: dict[str, StoredFinding] = {}
        self._ids_issued: Counter[str] = Counter()

    def apply(self, updates_by_day: Mapping[str, list[StoredFinding]]) -> None:
        """Replace those days' updates with the ones given, which must have been recorded together.

        A new key takes the id of a withdrawn finding with that key, else that of a finding which this very
        rerun withdrew and which describes the same problem, else a new id.
        """
        old_keys = [update["key"] for day in updates_by_day for update in self._updates_by_day.get(day, ())]
        before = {key: self._latest(key) for key in dict.fromkeys(old_keys)}
        for day, updates in updates_by_day.items():
            for update in self._updates_by_day.get(day, ()):
                self._updates_by_key[update["key"]].pop(day, None)
            self._updates_by_day[day] = updates
            for update in updates:
                self._updates_by_key[update["key"]][day] = update
        just_withdrawn = {
            self._id_by_key.pop(key): old for key, old in before.items() if old and not self._latest(key)
        }
        self._withdrawn_by_id |= just_withdrawn
        for key in dict.fromkeys(update["key"] for updates in updates_by_day.values() for update in updates):
            if key not in self._id_by_key and (new := self._latest(key)):
                same_key = (id for id, old in self._withdrawn_by_id.items() if old["key"] == key)
                same_problem = (
                    id
                    for id, old in just_withdrawn.items()
                    if id in self._withdrawn_by_id and _is_same_problem(old, new)
                )
                self._id_by_key[key] = next(same_key, None) or next(same_problem, None) or self._new_id(key)
                self._withdrawn_by_id.pop(self._id_by_key[key], None)

    def findings(self) -> Iterator[StoredFinding]:
        """Yield every finding with its `id` and `raised_on`. Those that a rerun withdrew come last, as cleared."""
        for key, id in self._id_by_key.items():
            latest = self._latest(key) or {}
            merged = {"merged": self._id_by_key.get(latest["merged"])} if "merged" in latest else {}
            yield latest | {"id": id} | merged
        for id, old in self._withdrawn_by_id.items():
            yield old | {"id": id, "cleared": "a late entry or a correction removed its cause"}

    def _latest(self, key: str) -> StoredFinding | None:
        """Return the finding's latest description, or None if no current run describes it.

        `raised_on` is the day on which it was first reported at its present severity.
        """
        updates = sorted(self._updates_by_key[key].items())
        descriptions = [(day, update) for day, update in updates if "text" in update]
        if not descriptions:
            return None
        latest = descriptions[-1][1]
        raised_on = next(day for day, update in descriptions if update["severity"] == latest["severity"])
        return latest | updates[-1][1] | {"raised_on": raised_on}

    def _new_id(self, key: str) -> str:
        self._ids_issued[key] += 1
        # The letter keeps it from passing for a position.
        return "F" + hashlib.sha256(f"{key}|{self._ids_issued[key]}".encode()).hexdigest()[:7]


def _is_same_problem(old: StoredFinding, new: StoredFinding) -> bool:
    """Return whether two findings with different keys describe one problem.

    Faults (which have explanations) match by scope and first day. Other findings match by kind, scope and
    suspects, and must share a reference if the old one had any.
    """
    days_apart = abs(date.fromisoformat(old["first_day"]) - date.fromisoformat(new["first_day"])).days
    if old["explanations"] and new["explanations"]:
        return old["scope"] == new["scope"] and days_apart <= _SAME_WITHIN_DAYS
    alike = all(old[name] == new[name] for name in ("kind", "scope", "suspects"))
    old_refs, new_refs = (set(each["evidence"].get("refs", ())) for each in (old, new))
    return alike and bool(old_refs & new_refs or not old_refs)
