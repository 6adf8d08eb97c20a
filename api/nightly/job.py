"""One pass of the nightly job. It asks the ledger what is due, so it may run late, twice, or on two hosts."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from pathlib import Path

from api.nightly.feed_step import FeedStep
from api.nightly.inbox import Arrival, empty_inbox
from api.nightly.outbox import Outbox
from api.nightly.settings import read_settings
from api.text.remedies import on_command_line
from ingest.feeds.pull import Pulled
from ledger.book import Book
from ledger.errors import RefusedError
from ledger.events.times import days_between, to_us
from ledger.site.types import duration_us
from ledger.store.atomic_files import replace_file
from reconcile.runs.daily_runs import (
    current_runs,
    first_due_day,
    last_finished_day,
    last_witnessed_day,
    reconcile,
)
from reconcile.runs.findings import findings

log = logging.getLogger("gaugebook.nightly")

AUTHOR = "nightly job"
# After a long stop, only the latest days are worth a report each.
_DAYS_OF_REPORTS = 7


@dataclass
class Outcome:
    """What one pass did: files and feeds taken in, days reconciled, reports written, failures, and messages."""

    files: list[Arrival] = field(default_factory=list)
    feeds: list[Pulled] = field(default_factory=list)
    days: list[date] = field(default_factory=list)
    reports: list[Path] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    sent: int = 0
    unsent: int = 0


class _NightlyPass:
    """The steps of one pass. Each adds what it did to `outcome`."""

    def __init__(self, book: Book, now: datetime) -> None:
        self.book, self.now, self.outcome = book, now, Outcome()
        self.settings = read_settings(book.folder)
        self.outbox = Outbox(book, self.settings)
        self.feeds_down: list[str] = []
        snapshot = book.at()
        self.site_name, self.last_day = (
            snapshot.site_history.latest.settings.name,
            last_finished_day(snapshot, now, self.settings.wait_us),
        )

    def notify(self, key: str, subject: str, text: str, **more: object) -> None:
        """Queue a message, unless one with that key has been. The key's first part, before a colon, is its kind."""
        self.outbox.queue(
            key, f"{self.site_name}: {subject}", text, to_us(self.now), kind=key.partition(":")[0], **more
        )

    def import_inbox(self) -> None:
        """Import the inbox's files that have stopped changing, and send word of any that is refused."""
        # Files are stamped by the machine's own clock.
        settled_before_s = time.time() - duration_us(self.settings.settle) / 1e6
        for arrival in empty_inbox(
            self.book, self.book.folder / self.settings.inbox, settled_before_s, AUTHOR
        ):
            self.outcome.files.append(arrival)
            if arrival.refusal:
                self.notify(f"refused:{arrival.kept_as}", f"{arrival.name} was refused", arrival.refusal)

    def pull_feeds(self) -> None:
        """Pull each feed. A day that lacks a feed's rows would show a false loss, so it waits until it is overdue."""
        if not self.settings.feeds:
            return
        step = FeedStep(self.book, self.now, self.settings.wait_us, AUTHOR, self.notify)
        for name, feed in self.settings.feeds.items():
            with self.reporting_failure(f"feed {name}"):
                if pulled := step.pull(name, feed):
                    self.outcome.feeds.append(pulled)
                    self.outcome.failures += (f"feed {name}: {each}" for each in pulled.failures)
        snapshot = self.book.at()
        for health in step.down:
            self.feeds_down.append(health.feed)
            self.last_day = min(
                self.last_day, max(step.last_day_read(snapshot, health), self.last_overdue_day())
            )

    def last_overdue_day(self) -> date:
        """Return the last day whose run should have been made by now."""
        then = self.now - timedelta(microseconds=duration_us(self.settings.overdue))
        return last_finished_day(self.book.at(), then, self.settings.wait_us)

    @contextmanager
    def reporting_failure(self, name: str) -> Iterator[None]:
        """Run a step. Nobody is watching: whatever goes wrong must be told, and the other steps go on."""
        try:
            yield
        except Exception as error:
            log.exception("a step of the nightly job failed", extra={"step": name})
            cause = _cause(error)
            self.outcome.failures.append(f"{name}: {cause}")
            self.notify(f"failed:{self.last_day}:{name}", f"the nightly job failed ({name})", cause)

    def reconcile_due_days(self) -> None:
        """Reconcile the finished days that are due, and send word if a run was overdue."""
        snapshot = self.book.at()
        if (witnessed := last_witnessed_day(snapshot, self.last_day, self.now)) < self.last_day:
            self.notify(
                f"silent:{witnessed}",
                f"no readings since {witnessed}",
                f"Nothing was recorded in the days after {witnessed}, "
                f"and the clock says {self.now:%Y-%m-%d}. Either it "
                "has jumped, or the job was stopped. Those days are reconciled once they have readings.",
            )
            self.last_day = witnessed
        first = first_due_day(snapshot, self.last_day)
        if first is None:
            return
        # The day after the latest run should have had its own by now. A book's first runs are never late.
        if runs := current_runs(snapshot, first - timedelta(days=1), self.last_day):
            missed = runs[-1].day + timedelta(days=1)
            if missed <= self.last_overdue_day():
                self.notify(
                    f"overdue:{missed}", f"the run for {missed} is overdue", "It is being made up for now."
                )
        reconcile(self.book, first, self.last_day, AUTHOR)
        self.outcome.days = days_between(first, self.last_day)

    def notify_alarms(self) -> None:
        """Send word of each open alarm, once."""
        caveat = "".join(
            f"\nThe feed {name} is down, so readings may be missing." for name in self.feeds_down
        )
        for finding in findings(self.book.at()):
            if finding.is_alarm and finding.status == "open":
                self.notify(
                    f"alarm:{finding.id}",
                    f"alarm {finding.id}, {finding.scope}",
                    finding.text + caveat,
                    finding=finding.as_document(),
                )

    def write_reports(self) -> None:
        """Write the missing reports of the latest days.

        Each is named for the run as well as the day, so that a rerun gets a report of its own.
        """
        snapshot, folder = self.book.at(), self.book.folder / self.settings.reports
        for run in current_runs(
            snapshot, self.last_day - timedelta(days=_DAYS_OF_REPORTS - 1), self.last_day
        ):
            path = folder / f"{run.day}-run-{run.position}.html"
            if not path.exists():
                # This loads the plotting library, which most passes never need.
                from api.reports.html import day_report

                folder.mkdir(parents=True, exist_ok=True)
                replace_file(path, day_report(snapshot, run.day).encode())
                self.outcome.reports.append(path)


def _cause(error: Exception) -> str:
    """Return what went wrong, in words for the operator."""
    if isinstance(error, RefusedError):
        return error.worded(on_command_line)
    return str(error) if isinstance(error, OSError) else repr(error)


def run_nightly(book: Book, now: datetime) -> Outcome:
    """Import the inbox, pull the feeds, reconcile, write reports and send messages, and return what was done.

    A step that fails is reported in the outcome and by a message, and the other steps still run.
    """
    night = _NightlyPass(book, now)
    # The names appear in messages, and in the keys by which a message is sent only once.
    steps = {
        "inbox": night.import_inbox,
        "feeds": night.pull_feeds,
        "runs": night.reconcile_due_days,
        "alarms": night.notify_alarms,
        "reports": night.write_reports,
    }
    for name, step in steps.items():
        with night.reporting_failure(name):
            step()
    night.outcome.sent, night.outcome.unsent = night.outbox.deliver(to_us(now))
    return night.outcome
