"""Group commit: posts that arrive while one transaction is being written share the next."""

import threading
from concurrent.futures import Future, ThreadPoolExecutor

from ingest.records import Post, record_posts
from ledger.book import Book
from ledger.recording import Receipt
from ledger.store.turns import BusyError

MOST_WAITING_POSTS = 256
# Clients that were answered together soon post again. Waiting for them costs less than a second transaction would.
_LINGER_S = 0.03


class PostQueue:
    """Records posts on a thread of its own, so that a waiting one holds neither a thread nor a connection."""

    def __init__(self, book: Book) -> None:
        self._book = book
        self._lock = threading.Condition()
        self._waiting: list[tuple[str, Post, Future[Receipt]]] = []
        # For each author, how many posts were under way when the last transaction ended.
        self._expected: dict[str, int] = {}
        self._thread = ThreadPoolExecutor(1, "gaugebook-posts")

    def submit(self, post: Post, author: str) -> Future[Receipt]:
        """Return the post's receipt to come, which is given only after its commit. Raises BusyError when full."""
        receipt: Future[Receipt] = Future()
        with self._lock:
            if len(self._waiting) >= MOST_WAITING_POSTS:
                raise BusyError
            self._waiting.append((author, post, receipt))
            self._lock.notify()
        self._thread.submit(self._record_next)
        return receipt

    def _count(self, author: str) -> int:
        return sum(each[0] == author for each in self._waiting)

    def _record_next(self) -> None:
        """Record the oldest waiting post, and all of the same author's: a transaction has only one."""
        with self._lock:
            if not self._waiting:
                return
            author = self._waiting[0][0]
            self._lock.wait_for(lambda: self._count(author) >= self._expected.get(author, 0), _LINGER_S)
            taken = [each for each in self._waiting if each[0] == author]
            self._waiting = [each for each in self._waiting if each[0] != author]
        wanted = {receipt: post for _, post, receipt in taken if receipt.set_running_or_notify_cancel()}
        outcomes: list[Receipt | BaseException]
        try:
            outcomes = list(record_posts(self._book, list(wanted.values()), author))
        except BaseException as error:  # a panic in Polars is no Exception, and nobody may be left waiting
            outcomes = [error] * len(wanted)
        with self._lock:
            self._expected[author] = len(wanted) + self._count(author)
        for receipt, outcome in zip(wanted, outcomes, strict=True):
            if isinstance(outcome, BaseException):
                receipt.set_exception(outcome)
            else:
                receipt.set_result(outcome)
