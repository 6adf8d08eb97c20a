"""Options that many commands share, and the book and period that they name."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from api.authors import author_of as author_of
from api.cli.output import print_warning

if TYPE_CHECKING:
    from ledger.book import Book, Snapshot
    from reconcile.balance.periods import Periods

BookFolder = Annotated[
    Path, typer.Option("--book", envvar="GAUGEBOOK_BOOK", metavar="DIR", help="The book's folder.")
]
# For a command that needs no book: scripts may pass --book to every one.
NoBook = Annotated[Path | None, typer.Option("--book", hidden=True)]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON document, and nothing else.")]
AsOf = Annotated[
    str | None, typer.Option("--as-of", metavar="POSITION|TIME", help="Answer as the ledger stood then.")
]
First = Annotated[str, typer.Option("--from", metavar="DAY", help="The first accounting day.")]
Last = Annotated[str, typer.Option("--to", metavar="DAY", help="The last accounting day, included.")]
AnyFirst = Annotated[str | None, typer.Option("--from", metavar="DAY", help="The first accounting day.")]
AnyLast = Annotated[
    str | None, typer.Option("--to", metavar="DAY", help="The last accounting day, included.")
]
Reason = Annotated[str, typer.Option("--reason", help="Why. It is kept in the ledger.")]
Author = Annotated[
    str | None,
    typer.Option("--author", envvar="GAUGEBOOK_AUTHOR", help="Who enters this. By default, your login name."),
]
MeasurementKind = Annotated[str, typer.Argument(help="Such as weighing, meter_ticket or tank_dip.")]
MeasurementRef = Annotated[
    str, typer.Argument(help="The ticket, sample or document number, or INSTRUMENT@TIME.")
]
Instrument = Annotated[str | None, typer.Option(metavar="ID", help="Where several have that number.")]
Series = Annotated[str | None, typer.Option(help="Where a counter has restarted.")]
HERE = Path()


def open_book(folder: Path) -> "Book":
    """Return the open book in a folder. The ledger's libraries are loaded only here, to keep `--help` quick."""
    from ledger.book import Book
    from ledger.events.times import to_us
    from ledger.store.clock import stamped_ahead
    from ledger.store.database import DamagedError

    book = Book.open(folder)
    book.store.warn = cache(print_warning)  # so each warning is given once
    # `verify` must get to say what is wrong with a damaged ledger.
    with suppress(DamagedError, TypeError, OverflowError):
        if warning := stamped_ahead(book.store, to_us(book.store.clock())):
            print_warning(warning)
    return book


@contextmanager
def reading(folder: Path, as_of: str | None) -> Iterator["Snapshot"]:
    """Open the book, and yield it as it stood at `--as-of`, or as it stands if that is None."""
    with open_book(folder) as book:
        yield book.as_of(as_of)


def period_of(snapshot: "Snapshot", first: str, last: str) -> "Periods":
    """Return the single period that `--from` and `--to` name. Each is an accounting day, included, or a time."""
    from ledger.events.times import day_or_time
    from reconcile.balance.periods import Periods

    calendar = snapshot.site_history.calendar
    return Periods.spanning(calendar, day_or_time(first, calendar), day_or_time(last, calendar))
