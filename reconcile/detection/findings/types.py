"""The result of a failed check, and the parts that it shares with a finding."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, TypedDict

FindingUpdate = dict[str, Any]  # ALIAS FindingUpdate -> reconcile.detection.findings.updates.FindingUpdate


class Severity(StrEnum):
    """An alarm calls for action, and counts against the site's rate of false alarms. A notice does neither."""

    ALARM = "alarm"
    NOTICE = "notice"


ALARM, NOTICE = Severity.ALARM, Severity.NOTICE


class ComparedMass(TypedDict):
    """The mass that one measuring point gave for a transfer."""

    point: str
    mass_kg: float


class Evidence(TypedDict, total=False):
    """The figures behind a finding, as they are stored and shown. Each kind of finding has a few of them."""

    # Any failed check.
    times: int  # how often it has failed
    refs: list[str]  # the latest tickets, movements or readings on which it failed
    # A fault that the monitor found.
    z: float  # the size of its test statistic
    first_day_range: list[str]  # two dates that hold its start with at least 90 % probability
    site_loss_kg: float  # what it has added to the whole site's loss
    nodes: list[str]  # the tanks and units whose balances it affects
    # A wrong capacity table, which has `nodes` too.
    error_span_kg: float  # the table's largest error less its smallest
    # Figures for a transfer that differ: once, or time after time.
    figures: list[ComparedMass]
    comparisons: int
    difference_pct: float
    # Balances that scatter more than their budgets allow.
    ratio: float  # of the observed standard deviation to the stated one
    observations: int


@dataclass(frozen=True)
class CheckResult:
    """A check that failed on one day. Results of one `kind` and `subject` on nearby days become one finding."""

    kind: str  # becomes the finding's kind, such as "ticket_gap"
    subject: str  # what was checked; it only tells findings apart, and is not shown
    scope: str
    suspects: tuple[str, ...]  # the tanks, units, instruments or parties to look at, likeliest first
    text: str  # whole sentences: what is wrong, then what to do
    severity: Severity = Severity.NOTICE
    loss_kg: float | None = None  # positive is missing product
    u_kg: float | None = None  # standard uncertainty of `loss_kg`
    value: float | None = None  # of `loss_kg`, in the site's currency
    refs: tuple[str, ...] = ()  # the tickets, movements or readings concerned
    evidence: Evidence = field(default_factory=lambda: Evidence())


def mass(kg: float, u_kg: float | None = None, coverage: float = 2.0) -> str:
    """Without its sign, and with no more digits than the uncertainty bears."""
    kg, margin_kg = abs(kg), coverage * (u_kg or 0.0)
    per, unit = (1.0, "kg") if max(kg, margin_kg) < 1000 else (1e3, "t")
    finest = margin_kg or kg / 10
    decimals = sum(finest < limit * per for limit in ((10, 1, 0.1) if unit == "t" else (1,)))
    margin = "" if u_kg is None else f" ±{margin_kg / per:,.{decimals}f}"
    return f"{kg / per:,.{decimals}f}{margin} {unit}"


def worth(value: float | None, currency: str | None) -> str:
    return f", worth {abs(value):,.0f} {currency or ''}".rstrip() if value else ""


def in_words(names: Iterable[str], joint: str = "and", most: int = 6) -> str:
    names = list(names)
    if len(names) > most:
        names = [*names[:most], f"{len(names) - most} more"]
    return f" {joint} ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def rounded(value: float | None, digits: int = 6) -> float | None:
    """To significant digits. Beyond them, a sum depends on the order of its terms."""
    return None if value is None else float(f"{value:.{digits}g}")
