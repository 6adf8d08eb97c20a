"""One pass of the nightly job. It asks the ledger what is due, so it may run late, twice, or on two hosts."""

import logging
import time
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from pathlib import Path

from api.nightly.inbox import Arrival, empty_inbox
from api.nightly.outbox import Outbox
from api.nightly.settings import read_settings
from ledger.book import Book
from ledger.errors import RefusedError
from ledger.events.times import days_between, to_us
from ledger.site.types import duration_us
from ledger.store.atomic_files import replace_file
from reconcile.runs.daily_runs import current_runs, first_due_day, last_finished_day, reconcile
from reconcile.runs.findings import findings

log = logging.getLogger("gaugebook.nightly")

AUTHOR = "nightly job"
# After a long stop, only the latest days are worth a report each.
_DAYS_OF_REPORTS = 7


@dataclass
class Outcome:
    files: list[Arrival] = field(default_factory=list)
    days: list[date] = field(default_factory=list)
    reports: list[Path] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    sent: int = 0
    unsent: int = 0


class _Night:
    def __init__(self, book: Book, now: datetime) -> None:
        self.book, self.now, self.outcome = book, now, Outcome()
        self.settings = read_settings(book.folder)
        self.outbox = Outbox(book, self.settings)
        snapshot = book.at()
        self.site_name, self.last = (
            snapshot.site_history.latest.settings.name,
            last_finished_day(snapshot, now, self.settings.wait_us),
        )

    def tell(self, key: str, subject: str, text: str, **more: object) -> None:
        self.outbox.queue(
            key, f"{self.site_name}: {subject}", text, to_us(self.now), kind=key.partition(":")[0], **more
        )

    def inbox(self) -> None:
        # Files are stamped by the machine's own clock.
        settled_before_s = time.time() - duration_us(self.settings.settle) / 1e6
        for arrival in empty_inbox(
            self.book, self.book.folder / self.settings.inbox, settled_before_s, AUTHOR
        ):
            self.outcome.files.append(arrival)
            if arrival.refusal:
                self.tell(f"refused:{arrival.kept_as}", f"{arrival.name} was refused", arrival.refusal)

    def runs(self) -> None:
        snapshot = self.book.at()
        first = first_due_day(snapshot, self.last)
        if first is None:
            return
        # The day after the latest run should have had its own by now. A book's first runs are never late.
        if ran := current_runs(snapshot, first - timedelta(days=1), self.last):
            missed = ran[-1].day + timedelta(days=1)
            if missed <= last_finished_day(
                snapshot,
                self.now - timedelta(microseconds=duration_us(self.settings.overdue)),
                self.settings.wait_us,
            ):
                self.tell(
                    f"overdue:{missed}", f"the run for {missed} is overdue", "It is being made up for now."
                )
        reconcile(self.book, first, self.last, AUTHOR)
        self.outcome.days = days_between(first, self.last)

    def alarms(self) -> None:
        for finding in findings(self.book.at()):
            if finding.is_alarm and finding.status == "open":
                self.tell(
                    f"alarm:{finding.id}",
                    f"alarm {finding.id}, {finding.scope}",
                    finding.text,
                    finding=finding.as_document(),
                )

    def reports(self) -> None:
        """Named for the run as well as the day, so that a rerun gets a report of its own."""
        snapshot, folder = self.book.at(), self.book.folder / self.settings.reports
        for run in current_runs(snapshot, self.last - timedelta(days=_DAYS_OF_REPORTS - 1), self.last):
            path = folder / f"{run.day}-run-{run.position}.html"
            if not path.exists():
                from api.reports.html import (
                    day_report,  # loads the plotting library, which most passes never need
                )

                folder.mkdir(parents=True, exist_ok=True)
                replace_file(path, day_report(snapshot, run.day).encode())
                self.outcome.reports.append(path)


def run_nightly(book: Book, now: datetime) -> Outcome:
    night = _Night(book, now)
    for step in (night.inbox, night.runs, night.alarms, night.reports):
        try:
            step()
        except (
            Exception
        ) as error:  # Nobody is watching: whatever went wrong must be told, and the rest go on.
            log.exception("a step of the nightly job failed", extra={"step": step.__name__})
            cause = str(error) if isinstance(error, RefusedError | OSError) else repr(error)
            night.outcome.failures.append(f"{step.__name__}: {cause}")
            night.tell(
                f"failed:{night.last}:{step.__name__}", f"the nightly job failed ({step.__name__})", cause
            )
    night.outcome.sent, night.outcome.unsent = night.outbox.deliver(to_us(now))
    return night.outcome
