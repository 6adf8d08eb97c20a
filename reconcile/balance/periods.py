"""The periods that a balance covers: consecutive spans between boundaries."""

from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import Self

from ledger.errors import RefusedError
from ledger.events.times import Calendar, days_between, to_us


@dataclass(frozen=True)
class Periods:
    """Consecutive periods. Period i runs from boundary i (excluded) to boundary i+1 (included)."""

    boundaries_us: tuple[int, ...]
    # Boundaries that were given as times, not as days.
    exact_us: frozenset[int] = frozenset()

    @classmethod
    def spanning(cls, calendar: Calendar, first: date | datetime, last: date | datetime) -> Self:
        """Return a single period between two times, or from the start of one accounting day to the end of another.

        Raises RefusedError unless it ends after it starts.
        """
        start_us = to_us(first) if isinstance(first, datetime) else calendar.start_us(first)
        end_us = to_us(last) if isinstance(last, datetime) else calendar.end_us(last)
        if start_us >= end_us:
            raise RefusedError(f"The period ends ({last}) before it starts ({first}).")
        exact = (us for us, given in ((start_us, first), (end_us, last)) if isinstance(given, datetime))
        return cls((start_us, end_us), frozenset(exact))

    @classmethod
    def daily(cls, calendar: Calendar, first: date, last: date) -> Self:
        """Return a period for each accounting day from `first` to `last`, both included."""
        cls.spanning(calendar, first, last)  # refuses days that are out of order
        return cls(tuple(map(calendar.start_us, days_between(first, last + timedelta(days=1)))))

    @property
    def start_us(self) -> int:
        """When the first period starts."""
        return self.boundaries_us[0]

    @property
    def end_us(self) -> int:
        """When the last period ends."""
        return self.boundaries_us[-1]

    def __len__(self) -> int:
        return len(self.boundaries_us) - 1
