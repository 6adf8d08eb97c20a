"""Fold the runs' finding updates into findings whose ids survive a rerun.

The detector gives each finding a `key`, which holds the day on which it first showed. A rerun on corrected data
can move that day, and so change the key. People's answers name the `id` instead, which is given out here.
"""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import date
from typing import NamedTuple

from ledger.events.administrative import Rename
from reconcile.detection.findings.updates import (
    FindingCleared,
    FindingDescribed,
    FindingMerged,
    FindingUpdate,
)

# A rerun may move a fault's first day this far, and it is still the same fault.
_SAME_WITHIN_DAYS = 10


class FindingState(NamedTuple):
    """What the current runs say of one finding."""

    description: FindingDescribed
    # The day on which it was first reported at its present severity.
    raised_on: date
    cleared_because: str | None = None
    # Whether it proved to be part of another finding, and which. `FindingsProjection.findings` gives that one's id.
    is_merged: bool = False
    merged_into: str | None = None


class FindingsProjection:
    """The findings that result from the runs so far. Apply the runs in the order in which they were recorded."""

    def __init__(self) -> None:
        self._updates_by_day: dict[date, list[FindingUpdate]] = {}
        # By key and then by day: what each day's current run says of the finding.
        self._updates_by_key: dict[str, dict[date, FindingUpdate]] = defaultdict(dict)
        self._id_by_key: dict[str, str] = {}
        # Findings that a rerun no longer reports, as they last stood.
        self._withdrawn_by_id: dict[str, FindingState] = {}
        self._ids_issued: Counter[str] = Counter()
        # The keys from before a renaming, after which the detector starts afresh and may find their problems again.
        self._forgotten_keys: set[str] = set()

    def rename(self, rename: Rename) -> None:
        """Give the findings so far the new id of a tank, meter or product. Their text stays as it was written."""
        section, old, new = rename
        for by_day in self._updates_by_key.values():
            for day, each in by_day.items():
                if isinstance(each, FindingDescribed):
                    is_renamed = str(each.scope) == f"{section.removesuffix('s')}:{old}"
                    by_day[day] = replace(
                        each,
                        scope=replace(each.scope, id=new) if is_renamed else each.scope,
                        suspects=tuple(new if name == old else name for name in each.suspects),
                    )
        self._forgotten_keys = set(self._id_by_key)

    def apply(self, updates_by_day: Mapping[date, list[FindingUpdate]]) -> None:
        """Replace those days' updates with the ones given, which must have been recorded together.

        A new key takes the id of a withdrawn finding with that key, else that of a finding which this very
        rerun withdrew and which describes the same problem, else that of one found again after a renaming, else a
        new id.
        """
        old_keys = [update.key for day in updates_by_day for update in self._updates_by_day.get(day, ())]
        before = {key: self._latest(key) for key in dict.fromkeys(old_keys)}
        for day, updates in updates_by_day.items():
            for update in self._updates_by_day.get(day, ()):
                self._updates_by_key[update.key].pop(day, None)
            self._updates_by_day[day] = updates
            for update in updates:
                self._updates_by_key[update.key][day] = update
        just_withdrawn = {
            self._id_by_key.pop(key): old
            for key, old in before.items()
            if old and key in self._id_by_key and not self._latest(key)
        }
        self._withdrawn_by_id |= just_withdrawn
        for key in dict.fromkeys(update.key for updates in updates_by_day.values() for update in updates):
            if key not in self._id_by_key and (new := self._latest(key)):
                same_key = (id for id, old in self._withdrawn_by_id.items() if old.description.key == key)
                same_problem = (
                    id
                    for id, old in just_withdrawn.items()
                    if id in self._withdrawn_by_id and _is_same_problem(old.description, new.description)
                )
                id = next(same_key, None) or next(same_problem, None) or self._take_over(new.description)
                self._id_by_key[key] = id or self._new_id(key)
                self._withdrawn_by_id.pop(self._id_by_key[key], None)

    def _take_over(self, new: FindingDescribed) -> str | None:
        """Return the id of the finding from before a renaming that `new` repeats, which gives it up; or None."""
        alike = []
        for key in self._forgotten_keys & self._id_by_key.keys():
            state = self._latest(key)
            if state and not (state.cleared_because or state.is_merged):
                old = state.description
                apart_days = abs(old.first_day - new.first_day).days
                # What began after the old finding was last described is a new problem, and needs its own answer.
                was_seen = new.first_day <= max(self._updates_by_key[key])
                if was_seen and apart_days <= _SAME_WITHIN_DAYS and _is_same_problem(old, new):
                    alike.append((apart_days, key))
        return self._id_by_key.pop(min(alike)[1]) if alike else None

    def findings(self) -> Iterator[tuple[str, FindingState]]:
        """Yield every finding's id and state. Those that a rerun withdrew come last, as cleared."""
        for key, id in self._id_by_key.items():
            if state := self._latest(key):
                yield id, state._replace(merged_into=self._id_by_key.get(state.merged_into or ""))
        for id, old in self._withdrawn_by_id.items():
            yield id, old._replace(cleared_because="a late entry or a correction removed its cause")

    def _latest(self, key: str) -> FindingState | None:
        """Return the finding's latest description and what has become of it, or None if no current run describes it."""
        updates = sorted(self._updates_by_key[key].items())
        descriptions = [(day, update) for day, update in updates if isinstance(update, FindingDescribed)]
        if not descriptions:
            return None
        latest = descriptions[-1][1]
        raised_on = next(day for day, update in descriptions if update.severity == latest.severity)
        match updates[-1][1]:
            case FindingMerged(into=into):
                return FindingState(latest, raised_on, is_merged=True, merged_into=into)
            case FindingCleared(reason=reason):
                return FindingState(latest, raised_on, cleared_because=reason)
        return FindingState(latest, raised_on)

    def _new_id(self, key: str) -> str:
        self._ids_issued[key] += 1
        # The letter keeps it from passing for a position.
        return "F" + hashlib.sha256(f"{key}|{self._ids_issued[key]}".encode()).hexdigest()[:7]


def _is_same_problem(old: FindingDescribed, new: FindingDescribed) -> bool:
    """Return whether two findings with different keys describe one problem.

    Faults (which have explanations) match by scope and first day. Other findings match by kind, scope and
    suspects, and must share a reference if the old one had any.
    """
    if old.explanations and new.explanations:
        return old.scope == new.scope and abs(old.first_day - new.first_day).days <= _SAME_WITHIN_DAYS
    alike = (old.kind, old.scope, old.suspects) == (new.kind, new.scope, new.suspects)
    old_refs, new_refs = (set(each.evidence.get("refs", ())) for each in (old, new))
    return alike and bool(old_refs & new_refs or not old_refs)
