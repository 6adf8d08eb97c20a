"""The changes that a day's run makes to the findings, and the JSON in which they are stored.

A finding is known from run to run by its `key`. A run describes it (for the first time, or afresh), merges it
into another, or clears it. `reconcile.runs.findings` folds these updates into the findings that people see.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from datetime import date
from enum import Enum
from typing import Any

from reconcile.balance.scopes import Scope
from reconcile.detection.findings.types import Evidence, Severity

_BODY = ("scope", "suspects", "first_day", "last_day", "loss_kg", "u_kg", "value", "text", "explanations")


class MemberOrder(Enum):
    """The order of a description's members in the stored JSON, which depends on what raised the finding.

    The order means nothing to a reader. It is fixed because an event's bytes are hashed.
    """

    CHECK = ("key", "kind", "severity", *_BODY, "evidence")
    FAULT = ("kind", *_BODY, "evidence", "severity", "key")
    WEAK_FAULT = ("kind", *_BODY, "evidence", "key", "severity")
    WRONG_TABLE = ("kind", "severity", *_BODY, "evidence", "key")


@dataclass(frozen=True)
class Explanation:
    """A possible cause of a finding, as people are shown it. The fields are the stored members."""

    kind: str  # the kind that the finding would have if this were the cause
    suspect: str  # the tank, unit, instrument or party at fault
    probability: float
    indistinguishable: bool  # it is the likeliest cause, or the data cannot yet tell it from that one
    size: float  # in `unit`; positive for a loss, or for an instrument that reads high
    u_size: float  # standard uncertainty
    unit: str
    first_day: date
    text: str
    check: str  # what to do to confirm it or rule it out

    def to_json(self) -> dict[str, Any]:
        """Return the stored form."""
        return asdict(self) | {"first_day": str(self.first_day)}

    @staticmethod
    def from_json(stored: Mapping[str, Any]) -> "Explanation":
        """Return the explanation that `to_json` stored."""
        return Explanation(**{**stored, "first_day": date.fromisoformat(stored["first_day"])})


@dataclass(frozen=True)
class FindingDescribed:
    """A finding as it stands after a day's run. It replaces any earlier description with the same key."""

    key: str
    kind: str  # such as "leak" or "ticket_gap"
    severity: Severity
    scope: Scope
    suspects: tuple[str, ...]  # the tanks, units, instruments or parties to look at, likeliest first
    first_day: date
    last_day: date | None  # None while it is still going on
    loss_kg: float | None  # positive is missing product; None where the finding has no mass
    u_kg: float | None  # standard uncertainty of `loss_kg`
    value: float | None  # of `loss_kg`, in the site's currency
    text: str
    explanations: tuple[Explanation, ...] = ()  # likeliest first; only the monitor's faults have any
    evidence: Evidence = field(default_factory=lambda: Evidence())
    member_order: MemberOrder = field(default=MemberOrder.CHECK, compare=False, repr=False)

    @property
    def is_leak_alarm(self) -> bool:
        """Whether it is an alarm for a lasting loss at its scope."""
        return self.kind == "leak" and self.severity is Severity.ALARM

    def to_json(self) -> dict[str, Any]:
        """Return the stored form."""
        members = vars(self) | {
            "severity": str(self.severity),
            "scope": str(self.scope),
            "suspects": list(self.suspects),
            "first_day": str(self.first_day),
            "last_day": None if self.last_day is None else str(self.last_day),
            "explanations": [each.to_json() for each in self.explanations],
        }
        return {name: members[name] for name in self.member_order.value}

    @staticmethod
    def from_json(stored: Mapping[str, Any]) -> "FindingDescribed":
        """Return the description that `to_json` stored."""
        return FindingDescribed(
            key=stored["key"],
            kind=stored["kind"],
            severity=Severity(stored["severity"]),
            scope=Scope.parse(stored["scope"]),
            suspects=tuple(stored["suspects"]),
            first_day=date.fromisoformat(stored["first_day"]),
            last_day=None if stored["last_day"] is None else date.fromisoformat(stored["last_day"]),
            loss_kg=stored["loss_kg"],
            u_kg=stored["u_kg"],
            value=stored["value"],
            text=stored["text"],
            explanations=tuple(map(Explanation.from_json, stored["explanations"])),
            evidence=stored["evidence"],
            member_order=next(
                (each for each in MemberOrder if each.value == tuple(stored)), MemberOrder.CHECK
            ),
        )


@dataclass(frozen=True)
class FindingMerged:
    """The finding `key` proved to be part of the finding whose key is `into`."""

    key: str
    into: str

    def to_json(self) -> dict[str, Any]:
        """Return the stored form."""
        return {"key": self.key, "merged": self.into}


@dataclass(frozen=True)
class FindingCleared:
    """The data no longer support the finding `key`."""

    key: str
    reason: str  # a clause, such as "the sign has faded"

    def to_json(self) -> dict[str, Any]:
        """Return the stored form."""
        return {"key": self.key, "cleared": self.reason}


FindingUpdate = FindingDescribed | FindingMerged | FindingCleared


def update_from_json(stored: Mapping[str, Any]) -> FindingUpdate:
    """Return the update, of whichever of the three types, that its `to_json` stored."""
    if "merged" in stored:
        return FindingMerged(stored["key"], stored["merged"])
    if "cleared" in stored:
        return FindingCleared(stored["key"], stored["cleared"])
    return FindingDescribed.from_json(stored)
