"""A book: one site's ledger in a folder, and what was known in it at any position."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import date, datetime
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from ledger.errors import NotFoundError, RefusedError, StorageError
from ledger.events.administrative import SiteChanged, SiteFact
from ledger.events.times import day_or_time, to_datetime
from ledger.events.zones import installed_rules
from ledger.remedies import Action, Remedy
from ledger.site.history import FactPath, SiteHistory, facts_of
from ledger.site.site import Site
from ledger.store.cache import Cache
from ledger.store.database import Database
from ledger.store.log import Clock, Log, Store, system_clock
from ledger.store.postgres import Postgres
from ledger.store.records import Records
from ledger.store.sqlite import Sqlite

LEDGER_FILE = "ledger.sqlite"
DATABASE_URL = "GAUGEBOOK_DATABASE_URL"


def database_of(folder: Path) -> Database:
    """Return the book's database: PostgreSQL if the environment names one, and else the file in the folder."""
    url = os.environ.get(DATABASE_URL)
    return Postgres(url) if url else Sqlite(folder / LEDGER_FILE)


def make_folder(folder: Path) -> None:
    """Make the folder and its parents unless they exist. Raises StorageError if the disk refuses."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise StorageError(f"Cannot make the folder {folder}: {error.strerror}.") from error


def site_history(log: Log, position: int) -> SiteHistory:
    """Return the site's description through time, as the ledger had it at `position`."""
    return log.built(SiteChanged, position, SiteHistory.from_events)


def first_site_event(facts: dict[FactPath, Any]) -> SiteChanged:
    """Return the event that starts a book: the site's facts, and the installed rules of its time zone."""
    return SiteChanged(
        holds_from=date.min,
        reason="the book was started",
        facts=[SiteFact(path, value) for path, value in facts.items()],
        zone_rules=installed_rules(facts["site", "timezone"]),
    )


class Snapshot:
    """What the ledger held at one position. Every answer is a pure function of this and a period."""

    def __init__(self, log: Log, cache: Cache, position: int) -> None:
        self.log = log
        self.position = position
        self._cache = cache

    def earlier(self, position: int) -> "Snapshot":
        """Return the snapshot at an earlier position, or at this one if that lies later."""
        return Snapshot(self.log, self._cache, min(position, self.position))

    @cached_property
    def site_history(self) -> SiteHistory:
        """The site's description through time, as it was known at this position."""
        return site_history(self.log, self.position)

    @cached_property
    def records(self) -> Records:
        """The measurements in force: the latest version of each, unless it was voided."""
        return Records(self._cache, self.position, self.site_history.renames)

    @cached_property
    def versions(self) -> Records:
        """Every version of every measurement, the amended and voided ones included."""
        return Records(self._cache, self.position, self.site_history.renames, superseded=True)


class Book:
    """A site's ledger, with the folder that holds its cache.

    Get one by `open` or `create`, and close it after use.
    """

    def __init__(self, folder: Path, clock: Clock = system_clock, database: Database | None = None) -> None:
        self.folder = folder
        self.store = Store(database or database_of(folder), clock)
        self.cache = Cache(folder / "cache", self.store)
        self._scratch = ExitStack()
        self._audit_cache: Cache | None = None

    @classmethod
    def open(cls, folder: Path, clock: Clock = system_clock) -> Self:
        """Return the existing book of a folder. Raises NotFoundError if there is none."""
        book = cls(folder, clock)
        with book._closed_on_error():
            if not book.store.exists():
                place = book.store.database.name if os.environ.get(DATABASE_URL) else folder
                raise NotFoundError(
                    f"There is no book in {place}.",
                    remedies=[
                        Remedy(Action.BOOK, "to name another"),
                        Remedy(Action.RUN, "to start one", "init"),
                    ],
                )
        return book

    @classmethod
    def create(cls, folder: Path, site: Site, author: str, clock: Clock = system_clock) -> Self:
        """Start a book whose first event describes the site, and return it open. Refuses to replace one."""
        make_folder(folder)
        book = cls(folder, clock)
        with book._closed_on_error(), book.store.writing(author, create=True) as writer:
            writer.record(first_site_event(facts_of(site)))
        return book

    def at(self, as_of: int | datetime | None = None, audit: bool = False) -> Snapshot:
        """Return the snapshot at a position, or as known at a time; by default, the latest.

        With `audit` it never touches the book's cache, and decodes the ledger itself, once for all its positions.
        """
        head = self.store.head()
        if isinstance(as_of, datetime):
            position = head if as_of >= self.store.clock() else self.store.position_at(as_of)
            if position == 0:
                raise RefusedError(f"The book was only started at {self.store.event(1)['recorded_at']}.")
        else:
            position = head if as_of is None else as_of
            if not 1 <= position <= head:
                raise RefusedError(f"There is no position {position}: the ledger runs from 1 to {head}.")
        return Snapshot(self.store, self._private_cache() if audit else self.cache, position)

    def as_of(self, text: str | None, audit: bool = False) -> Snapshot:
        """Return the snapshot that a user names by a position, a time or a day; by default, the latest.

        A day means the end of that accounting day.
        """
        if text is None or text.removeprefix("-").isdecimal():
            return self.at(None if text is None else int(text), audit)
        calendar = self.at().site_history.calendar
        moment = day_or_time(text, calendar)
        return self.at(
            moment if isinstance(moment, datetime) else to_datetime(calendar.end_us(moment)), audit
        )

    def _private_cache(self) -> Cache:
        """Return the audit's cache, in a temporary folder that lasts until the book is closed."""
        if self._audit_cache is None:
            scratch = tempfile.TemporaryDirectory(prefix="gaugebook-audit-", ignore_cleanup_errors=True)
            self._audit_cache = Cache(Path(self._scratch.enter_context(scratch)), self.store)
        return self._audit_cache

    def close(self) -> None:
        """Release the database's connections, and delete the audit's cache."""
        self._scratch.close()
        self._audit_cache = None
        self.store.database.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @contextmanager
    def _closed_on_error(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self.close()
            raise
