"""A queue in which one process's writers take turns."""

import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

from ledger.errors import StorageError


class BusyError(StorageError):
    """Too much is waiting for the ledger. Nothing was recorded, and it is safe to try again."""

    def __init__(
        self, summary: str = "Too many writes are waiting, and this one was not recorded. Try again shortly."
    ) -> None:
        super().__init__(summary)


class Turns:
    """Lets threads through one at a time, in the order in which they came. `most_waiting` bounds the queue."""

    def __init__(self, longest_wait_s: float) -> None:
        self.most_waiting: int | None = None
        self._longest_wait_s = longest_wait_s
        self._queue: deque[object] = deque()
        self._changed = threading.Condition()

    @property
    def count(self) -> int:
        """How many are waiting, with the one whose turn it is."""
        return len(self._queue)

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Wait until all who came earlier are done. Raises BusyError if the queue is full, or the wait too long."""
        place = object()
        with self._changed:
            if self.most_waiting is not None and self.count > self.most_waiting:
                raise BusyError
            self._queue.append(place)
        try:
            with self._changed:
                if not self._changed.wait_for(lambda: self._queue[0] is place, self._longest_wait_s):
                    raise BusyError(
                        "Another write has held the ledger for too long, and this one was not recorded."
                    )
            yield
        finally:
            with self._changed:
                self._queue.remove(place)
                self._changed.notify_all()
