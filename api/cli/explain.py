"""Commands that show where a figure comes from, and what has changed it."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from api.cli.options import (
    HERE,
    AnyFirst,
    AnyLast,
    AsJson,
    AsOf,
    BookFolder,
    First,
    Instrument,
    Last,
    Series,
    open_book,
    period_of,
    reading,
)
from api.cli.output import print_json, print_warning
from ledger.errors import NotFoundError, Problem, RefusedError

if TYPE_CHECKING:
    from ledger.book import Snapshot
    from reconcile.audit.explain import BalanceExplanation

app = typer.Typer()


@app.command()
def explain(
    what: Annotated[
        str,
        typer.Argument(
            help="A scope such as tank:T-1, a finding's id, a ticket's number, a position, or a kind."
        ),
    ],
    ref: Annotated[
        str | None,
        typer.Argument(help="After a kind: the number, or INSTRUMENT@TIME. After `position`: the position."),
    ] = None,
    first: AnyFirst = None,
    last: AnyLast = None,
    line: Annotated[
        str | None, typer.Option(help="List every measurement on one line, such as sales.")
    ] = None,
    instrument: Instrument = None,
    series: Series = None,
    as_of: AsOf = None,
    book: BookFolder = HERE,
    as_json: AsJson = False,
) -> None:
    """Trace a balance or a finding to its measurements, or a measurement to its file and factors."""
    from api.cli.tables import explain as tables
    from ledger.events.measurements import kind_named
    from ledger.references import find_measurement
    from reconcile.audit.explain import explain_measurement

    with reading(book, as_of) as snapshot:
        history = snapshot.site_history
        if ref is None:
            position = _position_meant(snapshot, what, instrument, series, as_json)
        elif what == "position":
            if not ref.isdecimal():
                raise RefusedError(f"A position is a whole number, and {ref!r} is not.")
            position = int(ref)
        else:
            position = find_measurement(snapshot, kind_named(what), ref, instrument, series)
        if position is None:
            balance = _explain_scope_or_finding(snapshot, what, first, last, line, as_json)
            if as_json:
                return print_json(balance)
            return tables.print_balance(balance, history.calendar, every=line is not None)
        measurement = explain_measurement(snapshot, position)
    if as_json:
        return print_json(measurement)
    return tables.print_measurement(measurement, history.latest.settings.coverage, history.calendar)


def _position_meant(
    snapshot: "Snapshot", what: str, instrument: str | None, series: str | None, as_json: bool
) -> int | None:
    """Return the position that a bare number or position stands for; None for a scope or a finding.

    Refuses a word that can mean several measurements. To a program, a plain whole number is always a position.
    """
    from ledger.events.measurements import KINDS
    from ledger.references import bearing_number

    if what == "site":
        return None
    found = bearing_number(snapshot, what, instrument, series)
    clock = snapshot.site_history.calendar.wall_clock
    meanings = {
        each.position: (
            f"{each.kind} {what}{f' of {each.instrument}' if each.instrument else ''}, "
            f"at {clock(each.time_us)}"
        )
        for each in found
    }
    if what.isdecimal() and not what.startswith("0") and not (instrument or series):
        at = int(what)
        is_measurement = at <= snapshot.position and snapshot.log.event(at)["kind"] in KINDS
        if not found or (as_json and is_measurement):
            if meanings.keys() - {at}:
                print_warning(
                    f"This is position {at}. For the {found[0].kind} of that number, give its kind first."
                )
            return at
        if is_measurement:
            meanings.setdefault(at, f"the {snapshot.log.event(at)['kind']} at ledger position {at}")
    if len(meanings) > 1:
        raise RefusedError(
            f"{what} can mean {len(meanings)} measurements. Say which:",
            (Problem(f"`explain position {at}` for {words}") for at, words in meanings.items()),
        )
    if what.isdecimal() and not meanings:
        raise NotFoundError(
            f"No measurement has the number {what}. For a ledger position, use `explain position {int(what)}`."
        )
    return next(iter(meanings), None)


def _explain_scope_or_finding(
    snapshot: "Snapshot", what: str, first: str | None, last: str | None, line: str | None, as_json: bool
) -> "BalanceExplanation":
    """Return the explanation of `what`, which is taken for a finding's id unless it has the form of a scope."""
    from reconcile.audit.explain import explain_finding, explain_scope
    from reconcile.balance.accounts import EQUATION

    lines = (line,) if line else EQUATION
    if what != "site" and ":" not in what:
        return explain_finding(snapshot, what, lines)
    if not (first and last):
        raise RefusedError("A balance is for a period: give --from and --to.")
    return explain_scope(
        snapshot, period_of(snapshot, first, last), what, lines, itemised=as_json or bool(line)
    )


@app.command()
def diff(
    first: First,
    last: Last,
    since: Annotated[str, typer.Option(metavar="POSITION|TIME", help="The earlier state of the ledger.")],
    as_of: AsOf = None,
    book: BookFolder = HERE,
    as_json: AsJson = False,
) -> None:
    """Show what has changed in a period since an earlier position or time, and who changed it."""
    from api.cli.tables.explain import print_diff
    from reconcile.audit import diff as differences

    with open_book(book) as opened:
        after = opened.as_of(as_of)
        found = differences.diff(opened.as_of(since), after, period_of(after, first, last))
    return print_json(found) if as_json else print_diff(found, after.site_history.calendar)


@app.command()
def sql(
    select: Annotated[
        str, typer.Argument(help="One SELECT over events, quantities, movements, balances, findings.")
    ],
    first: AnyFirst = None,
    last: AnyLast = None,
    output: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a .csv or .parquet file.")
    ] = None,
    as_of: AsOf = None,
    book: BookFolder = HERE,
    as_json: AsJson = False,
) -> None:
    """Query the books with read-only DuckDB SQL."""
    from api.cli.query_results import print_rows, print_rows_as_json, write_rows
    from ledger.events.times import parse_day
    from reconcile.audit.views import query_rows

    if output and output.suffix not in (".csv", ".parquet"):
        raise RefusedError("--output takes a file that ends in .csv or .parquet.")
    with reading(book, as_of) as snapshot:
        rows = query_rows(
            snapshot, select, parse_day(first) if first else None, parse_day(last) if last else None
        )
    if output:
        write_rows(rows, output)
        print_warning(f"Wrote {len(rows):,} rows to {output}.")
    if as_json:
        print_rows_as_json(rows)
    elif not output:
        print_rows(rows)
