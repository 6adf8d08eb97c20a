"""Read the recorded runs back. This loads none of the statistics, which take longer than a small balance."""

from dataclasses import dataclass
from datetime import date
from typing import Any

from ledger.book import Snapshot
from ledger.events.administrative import DayReconciled
from ledger.store.log import Log
from reconcile.balance.scopes import Verdict

# Members of a run's balance rows: how many times its stated ± a node's history shows, and, for the site, whether the
# detector was still learning that.
SCATTER_RATIO, LEARNING = "scatter_ratio", "learning"


@dataclass(frozen=True)
class Run:
    """The recorded result of reconciling one accounting day."""

    day: date
    # The position of the run's own event, and the position of the ledger that it was computed from.
    position: int
    as_of: int
    recorded_at: str
    author: str
    method_version: int
    # The site's verdict for the day.
    verdict: Verdict
    # Whether the chain starts here, with no detector state from the day before.
    afresh: bool
    # A fingerprint of all that the detector was given, by which a changed day is recognised.
    inputs: str
    # A row for each scope: its balance, and the smallest losses that would have raised an alarm.
    balances: list[dict[str, Any]]

    @classmethod
    def from_event(cls, event: DayReconciled) -> "Run":
        """Return the run that an event read from the ledger records."""
        return cls(
            day=event.day,
            position=event.envelope.position,
            as_of=event.as_of,
            recorded_at=event.envelope.recorded_at,
            author=event.envelope.author,
            method_version=event.method_version,
            verdict=Verdict(event.verdict),
            afresh=event.afresh,
            inputs=event.inputs,
            balances=event.balances,
        )

    @property
    def is_learning(self) -> bool:
        """Whether too few days had been seen to know the real scatter, so that only larger faults were alarms."""
        return any(row.get(LEARNING) for row in self.balances)

    def as_document(self) -> dict[str, Any]:
        """Return the run as a JSON object."""
        return vars(self) | {"day": self.day.isoformat()}


def current_runs(snapshot: Snapshot, first: date = date.min, last: date = date.max) -> list[Run]:
    """Return the newest run of each day from `first` to `last` that has one, in order of day."""
    return runs_between(snapshot.log, snapshot.position, first, last)


def runs_between(log: Log, position: int, first: date, last: date) -> list[Run]:
    """Return `current_runs` from a log, which may be a transaction that is still open."""
    return [Run.from_event(event) for event in log.read_days(DayReconciled, position, first, last)]


def end_of_chain(log: Log, position: int, last: bool = True) -> Run | None:
    """Return the run of the last day that has one, or else of the first. None if there are no runs."""
    event = log.read_outermost(DayReconciled, position, last=last)
    return Run.from_event(event) if event else None


def last_run_day(snapshot: Snapshot) -> date | None:
    """Return the last day that has a run, or None."""
    head = end_of_chain(snapshot.log, snapshot.position)
    return head.day if head else None


def scatter_ratios(snapshot: Snapshot, day: date) -> dict[str, float]:
    """Return how many times its stated daily ± each scope's history shows, where that is clearly more.

    The figures are those of the day's run or, if it has none yet, of the last run before it.
    """
    day = min(day, last_run_day(snapshot) or day)
    rows = (row for run in current_runs(snapshot, day, day) for row in run.balances)
    return {row["scope"]: row[SCATTER_RATIO] for row in rows if SCATTER_RATIO in row}
