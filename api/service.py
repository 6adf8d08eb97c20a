"""What a running server holds: the book, who may use it, and answers that it has already worked out."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from datetime import date, datetime
from typing import Annotated, Any, TypeVar

from fastapi import Depends, HTTPException, Query, Request

from api.access import Access, Right, User
from api.http.problems import naming
from api.nightly.job import Outcome
from api.reports.period import PeriodView
from ledger.book import Book, Snapshot
from ledger.store.log import Clock
from reconcile.runs.findings import Finding, findings

T = TypeVar("T")
_REMEMBERED, _WAITING_UPLOADS = 24, 6


class Recent:
    """Keeps the answers that were last asked for."""

    def __init__(self, most: int) -> None:
        self._most = most
        self._known: OrderedDict[Hashable, Any] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable, work: Callable[[], T]) -> T:
        with self._lock:
            if key in self._known:
                self._known.move_to_end(key)
                known: T = self._known[key]
                return known
        result = work()
        with self._lock:
            result = self._known.setdefault(key, result)
            while len(self._known) > self._most:
                self._known.popitem(last=False)
        return result


class Service:
    """`clock` says what day it is. Events are stamped by the book's own."""

    def __init__(self, book: Book, clock: Clock | None = None) -> None:
        self.book = book
        self.clock = clock or book.store.clock
        self.access = Access(book)
        self.last_night: tuple[datetime, Outcome] | None = None
        self.last_verification: Any = None
        self.uploads = Recent(_WAITING_UPLOADS)
        self._answers = Recent(_REMEMBERED)

    def remember(self, snapshot: Snapshot, key: Hashable, work: Callable[[], T]) -> T:
        """An answer at one position never changes, so nothing here is ever invalidated."""
        return self._answers.get((snapshot.position, key), work)

    def forget(self) -> None:
        """For when the cache that the answers came from was found to be wrong."""
        self._answers = Recent(_REMEMBERED)

    def view(self, snapshot: Snapshot, first: date, last: date) -> PeriodView:
        # The view gets a snapshot of its own, since other threads will use it.
        return self.remember(
            snapshot, (first, last), lambda: PeriodView(snapshot.earlier(snapshot.position), first, last)
        )

    def findings(self, snapshot: Snapshot) -> list[Finding]:
        return self.remember(snapshot, "findings", lambda: findings(snapshot))


def _service(request: Request) -> Service:
    service: Service = request.app.state.service
    return service


TheService = Annotated[Service, Depends(_service)]


def _snapshot(
    service: TheService,
    as_of: Annotated[
        str | None, Query(max_length=40, description="A ledger position, a time or a day.")
    ] = None,
) -> Snapshot:
    with naming("as_of"):
        return service.book.as_of(as_of.strip() or None if as_of else None)


def _with_right(right: Right) -> Any:
    def user(request: Request) -> User:
        found: User = request.state.user
        if not found.may(right):
            raise HTTPException(403, f"The role {found.role} may not do this.")
        return found

    return Depends(user)


SnapshotAsOf = Annotated[Snapshot, Depends(_snapshot)]
Recorder = Annotated[User, _with_right("record")]
Accountant = Annotated[User, _with_right("account")]
Admin = Annotated[User, _with_right("administer")]
