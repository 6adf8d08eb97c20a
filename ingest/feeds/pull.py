"""Pull some days from one feed: fetch them, compare them with the books, and book the difference in one commit."""

from dataclasses import dataclass, field
from datetime import date, datetime
from pathlib import Path
from typing import Any

import polars as pl

from ingest.feeds.booking import Booked, book_table, compare_table
from ingest.feeds.historian import fetch_history
from ingest.feeds.reading import ReadTable, read_table
from ingest.feeds.replies import FIRST_ROW, FeedError, Reply, Window
from ingest.feeds.secrets import scrubbed
from ingest.feeds.settings import Feed, OpcUaFeed, SqlFeed
from ingest.feeds.sql import fetch_sql
from ingest.feeds.vanished import booked_by, vanished_from
from ledger.book import Book, Snapshot
from ledger.closed_periods import closed_until
from ledger.errors import ConflictError, RefusedError, StorageError
from ledger.events.times import MIN_TIME_US, Calendar, iso, to_datetime, to_us
from ledger.remedies import Wording, as_keyword
from ledger.store.log import Log


@dataclass(frozen=True)
class PullOptions:
    """What a person may choose. A `reason` lets rows into a closed period, and brings back a voided import's."""

    dry_run: bool = False
    reason: str | None = None
    trust: bool = False
    wording: Wording = as_keyword


@dataclass
class Pulled:
    """What a pull did, or in a dry run would do. Every member is plain JSON, and holds no secret.

    `failures` say what could not be fetched or read, `warnings` what came but is suspect, and `held_back` which rows
    were not booked. `newest` is the time of the latest row that came.
    """

    feed: str
    first: str
    last: str
    recorded: int = 0
    already_recorded: int = 0
    amended: int = 0
    newest: str | None = None
    failures: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    held_back: list[str] = field(default_factory=list)
    proposed_voids: list[dict[str, Any]] = field(default_factory=list)
    gaps: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    would_book: list[dict[str, Any]] = field(default_factory=list)

    def add(self, booked: Booked, wording: Wording) -> None:
        """Add one table's outcome."""
        self.recorded += booked.receipt.recorded
        self.already_recorded += booked.receipt.already_recorded
        self.amended += booked.receipt.amended
        self.held_back += (each.worded(wording) for each in booked.held_back)
        self.would_book += booked.would_book


def pull(
    book: Book,
    name: str,
    feed: Feed,
    days: tuple[date, date],
    author: str,
    now: datetime,
    options: PullOptions,
) -> Pulled:
    """Return what came of pulling the accounting days from the first to the last. A feed's failure is in the result.

    Pulling is repeatable, so a pull that was cut short is mended by the next.
    """
    snapshot, pulled = book.at(), Pulled(name, str(days[0]), str(days[1]))
    calendar = snapshot.site_history.calendar
    window = Window(calendar.start_us(days[0]), calendar.end_us(days[1]))
    try:
        reply = _fetch(name, feed, window, snapshot, book.folder, to_us(now))
    except StorageError:
        raise
    except (FeedError, RefusedError) as error:
        reply = Reply(failures=[str(error)])
    except Exception as error:
        # A driver may raise anything, and a traceback could show its password.
        reply = Reply(failures=[f"{type(error).__name__}: {error}"])
    tables = []
    for table in reply.tables:
        try:
            tables.append(read_table(table, snapshot, now, options.trust))
        except StorageError:
            raise
        except RefusedError as error:
            reply.failures.append(error.worded(options.wording))
    pulled.failures = [scrubbed(each, feed) for each in reply.failures]
    if not tables:
        return pulled
    compared = [(each, compare_table(snapshot, name, each)) for each in tables]
    try:
        with book.store.writing(author) as writer:
            closed_us = _closed_until_us(writer, calendar)
            booked = [
                book_table(writer, name, *each, closed_us, options.reason, options.dry_run)
                for each in compared
            ]
            if options.dry_run:
                writer.discard()
    except ConflictError as error:
        pulled.failures.append(error.worded(options.wording))
        return pulled
    for each in booked:
        pulled.add(each, options.wording)
    _review(pulled, tables, booked_by(snapshot, name, window), window, options.wording)
    return pulled


def _fetch(name: str, feed: Feed, window: Window, snapshot: Snapshot, folder: Path, now_us: int) -> Reply:
    if isinstance(feed, SqlFeed):
        return fetch_sql(name, feed, window, snapshot, folder)
    # The readings that open the first day close the day before.
    if window.after_us != _closed_until_us(snapshot.log, snapshot.site_history.calendar):
        window = window._replace(after_us=window.after_us - 1)
    if isinstance(feed, OpcUaFeed):
        try:
            from ingest.feeds.opcua import opcua_history
        except ImportError as error:
            raise FeedError(f"OPC UA needs an extra: pip install 'gaugebook[opcua]' ({error})") from None
        connected = opcua_history(feed, folder)
    else:
        from ingest.feeds.pi import pi_history

        connected = pi_history(feed, folder)
    with connected as history_of:
        return fetch_history(name, feed, history_of, window, snapshot.site_history, now_us)


def _closed_until_us(log: Log, calendar: Calendar) -> int:
    day = closed_until(log, log.head())
    return calendar.end_us(day) if day else MIN_TIME_US


def _review(
    pulled: Pulled, tables: list[ReadTable], booked: pl.DataFrame, window: Window, wording: Wording
) -> None:
    """Add to the outcome what the tables lack: gaps, and rows that have vanished."""
    for read in tables:
        table, subject = read.table, read.table.instrument or "The query"
        pulled.notes += (note.worded(wording) for note in read.notes)
        pulled.gaps += (
            f"{gap.column} at {table.lines[gap.row - FIRST_ROW][0]}: {gap.value}"
            if table.instrument
            else str(gap)
            for gap in read.gaps
            if gap.row
        )
        proposed, in_bulk = vanished_from(read, booked, window)
        time = pl.col("at_us").map_elements(lambda us: iso(to_datetime(us)), pl.String)
        pulled.proposed_voids += proposed.select(
            "kind", "ref", "instrument", "series", "position", time=time
        ).to_dicts()
        if in_bulk.height:
            pulled.warnings.append(
                f"{subject} no longer gives {in_bulk.height:,} of the rows that it gave before. "
                "That looks like a purge, "
                "an outage or a reply cut short, so they stay in the books and no void is proposed."
            )
        elif not any(batch.rows.height for batch in read.batches):
            pulled.warnings.append(f"{subject} gave no readings. That does not show that nothing moved.")
    times_us = [b.rows.select(b.kind.placed_at.max()).item() for read in tables for b in read.batches]
    if newest_us := max(filter(None, times_us), default=None):
        pulled.newest = iso(to_datetime(newest_us))
