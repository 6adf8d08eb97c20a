"""The result of a failed check, and the parts that it shares with a finding."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import TypedDict

from reconcile.balance.scopes import Scope


class Severity(StrEnum):
    """How urgent a finding is. An alarm calls for action; a notice is weaker evidence, or a lesser matter."""

    ALARM = "alarm"
    NOTICE = "notice"


class ComparedMass(TypedDict):
    """The mass that one measuring point gave for a transfer."""

    point: str
    mass_kg: float


# An entry for the movement log, with its columns. A member is None where it is not known. Times are ISO 8601 in UTC,
# and `mass_kg` is only for information: the books size the entry themselves.
ProposedEntry = TypedDict(
    "ProposedEntry",
    {
        "from": str | None,
        "to": str | None,
        "started": str,
        "time": str | None,
        "meter": str | None,
        "mass_kg": int,
    },
)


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
    # A leak or a passing valve that tanks at rest show, which has `z` and `nodes` too.
    hours_at_rest: int
    kg_per_day: float
    u_kg_per_day: float
    # What moved with no record, which has `nodes` too.
    entry: ProposedEntry
    # Loads that are booked twice, or to the wrong tank.
    loads: int  # how many, on all its days
    # A wrong capacity table, which has `nodes` too.
    error_span_kg: float  # the table's largest error less its smallest
    # Figures for a transfer that differ: once, or time after time.
    figures: list[ComparedMass]
    comparisons: int
    difference_pct: float
    # Balances that scatter more than their budgets allow.
    ratio: float  # of the observed standard deviation to the stated one
    observations: int
    budget_lines: list[str]  # what to add to the site file, so that the budgets would fit


@dataclass(frozen=True)
class CheckResult:
    """A check that failed on one day. Results of one `kind` and `subject` on nearby days become one finding."""

    kind: str  # becomes the finding's kind, such as "ticket_gap"
    subject: str  # what was checked; it only tells findings apart, and is not shown
    scope: Scope
    suspects: tuple[str, ...]  # the tanks, units, instruments or parties to look at, likeliest first
    text: str  # whole sentences: what is wrong, then what to do
    severity: Severity = Severity.NOTICE
    loss_kg: float | None = None  # positive is missing product
    u_kg: float | None = None  # standard uncertainty of `loss_kg`
    value: float | None = None  # of `loss_kg`, in the site's currency
    refs: tuple[str, ...] = ()  # the tickets, movements or readings concerned
    evidence: Evidence = field(default_factory=lambda: Evidence())
