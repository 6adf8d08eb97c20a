"""Events that record the reconciliation of a day, and people's answers to what it found.

A day's result is three events, so that reading one part does not mean reading the others.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from typing import Any

from ledger.events.administrative.base import AdministrativeEvent, JsonObject


@dataclass(frozen=True, kw_only=True)
class RunEvent(AdministrativeEvent):
    """A part of the result of one accounting day's run. It supersedes earlier events of its kind for that day."""

    day: date
    as_of: int  # the ledger position that the run read
    method_version: int

    @classmethod
    def key_for(cls, day: date) -> str:
        """Return the key of this kind's events for a day. Keys sort as their days do."""
        return f"{cls.key_prefix()}{day}"

    @property
    def key(self) -> str:
        """The kind and the day."""
        return self.key_for(self.day)


@dataclass(frozen=True, kw_only=True)
class DayReconciled(RunEvent):
    """A day's balances and its verdict."""

    kind = "run"

    verdict: str
    afresh: bool  # whether the detector started on this day, with no saved state from the day before
    inputs: str  # a fingerprint of the data judged, which shows whether a later entry has changed the day
    balances: list[JsonObject]  # one for each scope

    @classmethod
    def upgrade(cls, stored: Mapping[str, Any]) -> Mapping[str, Any]:
        """Return the run with `afresh` and `inputs`. Without a fingerprint it matches no data, and is due again."""
        return {"afresh": False, "inputs": "", **stored}


@dataclass(frozen=True, kw_only=True)
class FindingsReported(RunEvent):
    """The findings that a day's run raised, revised or cleared. An empty list withdraws an earlier run's."""

    kind = "run_findings"

    findings: list[JsonObject]


@dataclass(frozen=True, kw_only=True)
class DetectorStateSaved(RunEvent):
    """What the sequential tests carry from this day's run into the next."""

    kind = "run_memory"

    pages: list[
        list[JsonObject]
    ]  # for each part of the network, the days observed since the last saved state
    state: JsonObject  # everything else, in full


@dataclass(frozen=True, kw_only=True)
class FindingAnswered(AdministrativeEvent):
    """What a person made of a finding.

    The finding's severity and size at that moment go with it, so that the answer lapses if the finding grows.
    """

    kind = "finding_answer"

    finding: str  # its id
    status: str
    reason: str
    severity: str
    loss_kg: float | None  # positive is missing product; None where no size is known

    @property
    def key(self) -> str:
        """The kind and the finding's id."""
        return f"{self.key_prefix()}{self.finding}"

    @classmethod
    def upgrade(cls, stored: Mapping[str, Any]) -> Mapping[str, Any]:
        """Return the answer with `loss_kg`, which the earliest answers of version 1 lack."""
        return {"loss_kg": None, **stored}
