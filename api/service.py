"""What a running server holds: the book, who may use it, and answers that it has already worked out."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from datetime import date, datetime
from typing import Any, NamedTuple, TypeVar

from api.access import Access
from api.kept_figures import KeptView, RecentDays, only_measurements_since
from api.nightly.job import Outcome
from api.post_queue import PostQueue
from api.reports.period import PeriodView
from ledger.book import Book, Snapshot
from ledger.integrity.results import Verification
from ledger.store.log import Clock
from reconcile.runs.findings import Finding, findings

T = TypeVar("T")
_MOST_ANSWERS, _MOST_PERIODS, _MOST_WAITING_UPLOADS = 48, 16, 6
# A waiting writer holds one of the server's 40 threads, and readers need the rest.
MOST_WAITING_WRITERS = 20


class LruCache:
    """A cache, safe between threads, that drops the least recently used value once it is full."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._values: OrderedDict[Hashable, Any] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Return the value under the key, computing and keeping it if there is none.

        The lock is not held meanwhile, so two threads may both compute it. Both get the first result.
        """
        with self._lock:
            if key in self._values:
                self._values.move_to_end(key)
                cached: T = self._values[key]
                return cached
        result = compute()
        with self._lock:
            result = self._values.setdefault(key, result)
            self._trim()
        return result

    def put(self, key: Hashable, value: Any) -> None:
        """Keep the value, in place of any other under the key."""
        with self._lock:
            self._values[key] = value
            self._values.move_to_end(key)
            self._trim()

    def _trim(self) -> None:
        while len(self._values) > self._capacity:
            self._values.popitem(last=False)


class LastVerification(NamedTuple):
    """The result of verifying the ledger from the audit page, who asked for it, and when."""

    result: Verification
    by: str
    at: datetime


class Service:
    """The state that all requests share.

    `clock` says what day it is; events are stamped by the book's own clock. `last_night` is when the nightly job last
    woke, and its outcome. `uploads` holds files between their preview and their confirmation.
    """

    def __init__(self, book: Book, clock: Clock | None = None) -> None:
        self.book = book
        self.clock = clock or book.store.clock
        self.access = Access(book)
        self.last_night: tuple[datetime, Outcome] | None = None
        self.last_verification: LastVerification | None = None
        self.uploads = LruCache(_MOST_WAITING_UPLOADS)
        self.posts = PostQueue(book)
        book.store.database.writers.most_waiting = MOST_WAITING_WRITERS
        self.recent = RecentDays()
        self._answers = LruCache(_MOST_ANSWERS)
        # The latest view of each period, and the latest findings. Older ones are among the answers.
        self._latest = LruCache(_MOST_PERIODS)

    def remember(self, snapshot: Snapshot, key: Hashable, compute: Callable[[], T]) -> T:
        """Return the answer under that key at the snapshot's position, computing it only if it is not cached.

        An answer at one position never changes, so nothing here is ever invalidated.
        """
        return self._answers.get((snapshot.position, key), compute)

    def forget(self) -> None:
        """Drop every cached answer. This is for when the book's cache, which they came from, was found to be wrong."""
        self._answers, self._latest = LruCache(_MOST_ANSWERS), LruCache(_MOST_PERIODS)
        self.recent = RecentDays()

    def view(self, snapshot: Snapshot, first: date, last: date) -> PeriodView:
        """Return the period's figures, shared between requests until an event comes that can change them."""

        def following(earlier: KeptView | None) -> KeptView:
            # The view gets a snapshot of its own, since other threads will use it.
            return KeptView(snapshot.earlier(snapshot.position), first, last, earlier, self.recent)

        latest: KeptView = self._latest.get((first, last), lambda: following(None))
        if snapshot.position < latest.snapshot.position:
            return self.remember(snapshot, (first, last), lambda: following(None))
        if snapshot.position > latest.snapshot.position:
            self._latest.put((first, last), latest := following(latest))
        return latest

    def findings(self, snapshot: Snapshot) -> list[Finding]:
        """Return every finding at the snapshot's position, cached. No measurement changes one until it is run."""
        position, found = self._latest.get("findings", lambda: (snapshot.position, findings(snapshot)))
        if not only_measurements_since(snapshot, position):
            found = self.remember(snapshot, "findings", lambda: findings(snapshot))
        if snapshot.position > position:
            self._latest.put("findings", (snapshot.position, found))
        return found
