"""Commands that write a report to a file."""

from pathlib import Path
from typing import Annotated

import typer

from api.cli.options import HERE, AsJson, AsOf, BookFolder, First, Last, open_book, reading
from api.cli.output import print_json, print_text
from ledger.errors import RefusedError

app = typer.Typer()


@app.command()
def report(
    output: Annotated[Path, typer.Argument(metavar="FILE", help="Ends in .xlsx, .csv or .html.")],
    first: First,
    last: Last,
    journal: Annotated[
        bool, typer.Option("--journal", help="Write the general ledger's entries, as CSV.")
    ] = False,
    monthly: Annotated[bool, typer.Option("--monthly", help="Sum the journal by month.")] = False,
    as_of: AsOf = None,
    book: BookFolder = HERE,
    as_json: AsJson = False,
) -> None:
    """Write a period's statement, or its journal, to a file."""
    from typing import get_args

    from api.reports.downloads import Download, download
    from api.reports.period import PeriodView
    from ledger.events.times import parse_day
    from ledger.store.atomic_files import replace_file

    if monthly and not journal:
        raise RefusedError("Only a journal is summed by month: give --journal too.")
    wanted = f"{'journal' if journal else 'statement'}{'-monthly' * monthly}{output.suffix.lower()}"
    name = next((each for each in get_args(Download) if each == wanted), None)
    if name is None:
        raise RefusedError("A statement is written as .xlsx, .csv or .html, and a journal as .csv.")
    with open_book(book) as opened:
        replace_file(
            output, download(opened, PeriodView(opened.as_of(as_of), parse_day(first), parse_day(last)), name)
        )
    return print_json({"file": str(output)}) if as_json else print_text(f"Wrote {output}.")


@app.command()
def certificate(
    movement: Annotated[str, typer.Argument(help="The `movement` of the ship's gauges.")],
    output: Annotated[Path, typer.Argument(metavar="FILE.html")],
    as_of: AsOf = None,
    book: BookFolder = HERE,
    as_json: AsJson = False,
) -> None:
    """Write a cargo's quantity certificate."""
    from api.reports import html
    from ledger.store.atomic_files import replace_file
    from reconcile.reports.cargo import cargo_report

    with reading(book, as_of) as snapshot:
        replace_file(output, html.certificate(snapshot, cargo_report(snapshot, movement)).encode())
    return print_json({"file": str(output)}) if as_json else print_text(f"Wrote {output}.")
