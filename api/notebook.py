"""Read a book from Python, as Polars frames. This module is public; `gaugebook` adds writing to it.

>>> with open_book("demo-book") as book:  # doctest: +SKIP
...     book.balances("2026-10-01", "2026-10-31", daily=True)
"""

from collections.abc import Iterator
from datetime import date, datetime
from os import PathLike
from pathlib import Path
from typing import Self

import polars as pl

from ledger.book import Book
from ledger.errors import RefusedError
from ledger.events.times import parse_day
from ledger.projections.chunks import projections
from ledger.projections.project import Quantities
from reconcile.audit.views import query
from reconcile.balance.accounts import list_balances
from reconcile.balance.balances import Balances, summary_balance
from reconcile.balance.periods import Periods
from reconcile.closing.alarms import paper_losses_with_alarms
from reconcile.reports.blends import blends_between
from reconcile.reports.listings import list_movements, list_quantities
from reconcile.reports.loss_statement import loss_statement
from reconcile.reports.yields import yields_between
from reconcile.runs.period_flows import period_flows

__all__ = ["OpenBook", "RefusedError", "open_book"]

Day = date | str


def open_book(
    folder: str | PathLike[str] = ".", as_of: int | str | date | datetime | None = None
) -> "OpenBook":
    """Return the book as it stands, or as it stood at a position, a time or the end of a day."""
    book = Book.open(Path(folder))
    try:
        return OpenBook(book, None if as_of is None else str(as_of))
    except BaseException:
        book.close()
        raise


class OpenBook:
    """A book open for reading, held at one position so that its frames agree with each other.

    Get one from `open_book`. `first` and `last` are accounting days, both included. Columns are those of each
    command's `--json`. Anything that a command would refuse raises `RefusedError`.
    """

    def __init__(self, book: Book, as_of: str | None) -> None:
        self._book, self._snapshot = book, book.as_of(as_of)

    @property
    def position(self) -> int:
        """The number of events in the ledger that reads take into account."""
        return self._snapshot.position

    def quantities(self, first: Day, last: Day) -> pl.DataFrame:
        """Return a row for each measurement, with its mass in vacuum (`mass_kg`) and standard uncertainty (`u_kg`)."""
        return pl.concat(map(list_quantities, self._projected(first, last)))

    def movements(self, first: Day, last: Day) -> pl.DataFrame:
        """Return a row for each movement and measuring point. `booked` marks the one that the books take."""
        return pl.concat(map(list_movements, self._projected(first, last)))

    def balances(self, first: Day, last: Day, daily: bool = False) -> pl.DataFrame:
        """Return a row for each scope, or with `daily` for each `day` and scope.

        A positive `loss_kg` is missing product.
        """
        if daily:
            return query(self._snapshot, "FROM balances", _parse_day(first), _parse_day(last))
        return list_balances(self._balances(first, last).rows).drop("period")

    def flows(self, first: Day, last: Day) -> pl.DataFrame:
        """Return a row for each stream and stock, in kg as measured and as reconciled."""
        return period_flows(self._snapshot, self._balances(first, last)).flows.streams

    def losses(self, first: Day, last: Day) -> pl.DataFrame:
        """Return each scope's imbalance as invoiced, and its parts by cause, in kg and money. Positive is a loss."""
        return pl.DataFrame(
            paper_losses_with_alarms(self._snapshot, self._period(first, last)).rows, infer_schema_length=None
        )

    def yields(self, first: Day, last: Day, daily: bool = False) -> pl.DataFrame:
        """Return a row for each unit's feed and make of each product, with the month to date beside it.

        With `daily` there are such rows for each `day`, and no month to date.
        """
        if daily:
            return query(self._snapshot, "FROM yields", _parse_day(first), _parse_day(last))
        return yields_between(self._snapshot, _parse_day(first), _parse_day(last))

    def blends(self, first: Day, last: Day) -> pl.DataFrame:
        """Return a row for each component of each blend that ended on those days."""
        return blends_between(self._snapshot, _parse_day(first), _parse_day(last))

    def loss_statement(self, first: Day, last: Day) -> pl.DataFrame:
        """Return the lines of the site's loss statement, in kg and in per cent of intake."""
        return loss_statement(self._balances(first, last))

    def findings(self) -> pl.DataFrame:
        """Return a row for each finding that the recorded runs have raised, cleared ones included."""
        return self.sql("FROM findings")

    def sql(self, select: str) -> pl.DataFrame:
        """Return the result of one SELECT over the views of `gaugebook sql`."""
        return query(self._snapshot, select)

    def close(self) -> None:
        """Release the ledger's database. Frames that were read stay usable."""
        self._book.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _period(self, first: Day, last: Day) -> Periods:
        return Periods.spanning(self._snapshot.site_history.calendar, _parse_day(first), _parse_day(last))

    def _projected(self, first: Day, last: Day) -> Iterator[Quantities]:
        """Return the period's converted measurements, a chunk of days at a time."""
        period = self._period(first, last)
        return projections(self._snapshot, period.start_us, period.end_us)

    def _balances(self, first: Day, last: Day) -> Balances:
        return summary_balance(self._snapshot, self._period(first, last))


def _parse_day(day: Day) -> date:
    return parse_day(str(day))
