"""Commands for the month's end: the statement, closing it, approving and reopening."""

from typing import TYPE_CHECKING, Annotated

import typer

from api.cli.options import (
    HERE,
    AsJson,
    AsOf,
    Author,
    BookFolder,
    First,
    Last,
    Reason,
    author_of,
    open_book,
    reading,
)
from api.cli.output import print_json, print_text

if TYPE_CHECKING:
    from ledger.book import Book

app = typer.Typer()
approve = typer.Typer(help="Approve, as a second person.", no_args_is_help=True)
app.add_typer(approve, name="approve")

Seen = Annotated[str, typer.Option(metavar="FINGERPRINT", help="From the statement that you looked at.")]


def _unless_repeated(book: "Book", position: int, head_before: int) -> str:
    """Return the words that say who had recorded an event already, or "" if it is new."""
    if position > head_before:
        return ""
    event = book.store.event(position)
    return f" {event['author']} did that at {event['recorded_at'][:19]}Z, and nothing more was recorded."


@app.command()
def statement(
    first: First, last: Last, as_of: AsOf = None, book: BookFolder = HERE, as_json: AsJson = False
) -> None:
    """Show a period's statement: as signed if it is closed, with later corrections in the next."""
    from api.cli.tables.balance import print_statement
    from ledger.events.times import parse_day
    from reconcile.closing import statements
    from reconcile.runs.findings import waiting_alarms

    with reading(book, as_of) as snapshot:
        found = statements.statement(snapshot, parse_day(first), parse_day(last))
        if as_json:
            return print_json(found.as_document())
        return print_statement(found, snapshot.site_history.calendar, waiting_alarms(snapshot, found.last))


@app.command()
def close(
    first: First,
    last: Last,
    seen: Seen,
    book: BookFolder = HERE,
    author: Author = None,
    as_json: AsJson = False,
) -> None:
    """Sign off a period's statement. It never changes after that."""
    from ledger.events.times import parse_day
    from reconcile.closing.close_period import close_period

    with open_book(book) as opened:
        head = opened.store.head()
        found = close_period(opened, parse_day(first), parse_day(last), seen, author_of(author))
        repeat = _unless_repeated(opened, found.signatures[0]["position"], head)
    return (
        print_json(found.as_document())
        if as_json
        else print_text(f"{first} to {last} is {found.status}.{repeat}")
    )


@approve.command("close")
def approve_close(
    seen: Seen, book: BookFolder = HERE, author: Author = None, as_json: AsJson = False
) -> None:
    """Approve the close that is waiting."""
    from reconcile.closing import close_period

    with open_book(book) as opened:
        head = opened.store.head()
        found = close_period.approve_close(opened, seen, author_of(author))
        repeat = _unless_repeated(opened, found.signatures[-1]["position"], head)
    return (
        print_json(found.as_document())
        if as_json
        else print_text(f"{found.first} to {found.last} is closed.{repeat}")
    )


@approve.command("adjustment")
def approve_adjustment(
    ref: str, book: BookFolder = HERE, author: Author = None, as_json: AsJson = False
) -> None:
    """Approve a manual adjustment, which is then booked."""
    from ledger.events.measurements import ADJUSTMENT
    from ledger.references import find_measurement
    from reconcile.closing import close_period

    with open_book(book) as opened:
        head = opened.store.head()
        position = close_period.approve_adjustment(
            opened, find_measurement(opened.at(), ADJUSTMENT, ref), author_of(author)
        )
        repeat = _unless_repeated(opened, position, head)
    return (
        print_json({"position": position}) if as_json else print_text(f"Approved adjustment {ref}.{repeat}")
    )


@approve.command("back-dated")
def approve_back_dated(
    seen: Annotated[
        int, typer.Option(metavar="POSITION", help="The ledger position of the statement that you looked at.")
    ],
    book: BookFolder = HERE,
    author: Author = None,
    as_json: AsJson = False,
) -> None:
    """Approve what others have dated in a closed period. The next statement lists it."""
    from reconcile.closing import close_period

    with open_book(book) as opened:
        head = opened.store.head()
        position = close_period.approve_back_dating(opened, seen, author_of(author))
        count, repeat = len(opened.store.event(position)["entries"]), _unless_repeated(opened, position, head)
    text = f"Approved {count:,} back-dated {'entry' if count == 1 else 'entries'}.{repeat}"
    return print_json({"position": position}) if as_json else print_text(text)


@approve.command("reopening")
def approve_reopening(
    first: First, book: BookFolder = HERE, author: Author = None, as_json: AsJson = False
) -> None:
    """Approve the reopening that someone has asked for, from the first day of its period."""
    from ledger.events.times import parse_day
    from reconcile.closing import close_period

    with open_book(book) as opened:
        head = opened.store.head()
        position = close_period.approve_reopening(opened, parse_day(first), author_of(author))
        event, repeat = opened.store.event(position), _unless_repeated(opened, position, head)
    return (
        print_json(event) if as_json else print_text(f"Reopened {event['first']} to {event['last']}.{repeat}")
    )


@app.command()
def reopen(
    first: First, reason: Reason, book: BookFolder = HERE, author: Author = None, as_json: AsJson = False
) -> None:
    """Reopen the closed period that holds a day, and those after it."""
    from ledger.events.administrative.signatures import ReopeningRequested
    from ledger.events.times import parse_day
    from reconcile.closing import close_period

    with open_book(book) as opened:
        head = opened.store.head()
        position = close_period.reopen(opened, parse_day(first), author_of(author), reason)
        event, repeat = opened.store.event(position), _unless_repeated(opened, position, head)
    days = f"{event['first']} to {event['last']}"
    if as_json:
        return print_json(event)
    if event["kind"] == ReopeningRequested.kind:
        return print_text(
            f"Asked to reopen {days}.{repeat} The days stay closed until a second person runs "
            f"`gaugebook approve reopening --from {event['first']}`."
        )
    return print_text(f"Reopened {days}.{repeat}")
