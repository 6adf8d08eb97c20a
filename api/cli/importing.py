"""Commands that bring measurement files into a book."""

import sys
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Literal

import typer

from api.cli.options import HERE, AsJson, Author, BookFolder, author_of, open_book
from api.cli.output import print_json, progress
from api.figures import counted
from ledger.errors import RefusedError

app = typer.Typer()


@app.command("import")
def import_(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...")],
    kind: Annotated[
        str | None, typer.Option(help="The kind of measurement, if the columns do not say.")
    ] = None,
    amend: Annotated[bool, typer.Option("--amend", help="Accept changed rows, as corrections.")] = False,
    reinstate: Annotated[
        bool,
        typer.Option("--reinstate", help="With --amend: also bring back values that were amended or voided."),
    ] = False,
    reason: Annotated[
        str | None, typer.Option(help="Why rows are corrected, or added to a closed period.")
    ] = None,
    day_only: Annotated[
        Literal["opens", "closes"] | None,
        typer.Option(help="Whether a dip or total with only a date opens or closes that day."),
    ] = None,
    book: BookFolder = HERE,
    author: Author = None,
    as_json: AsJson = False,
) -> None:
    """Append measurement files: all of them, or nothing."""
    from ingest.measurements import Options, import_files
    from ledger.events.measurements import kind_named
    from ledger.recording import Amendment, stated

    if reinstate and not amend:
        raise RefusedError("--reinstate goes with --amend.")
    amendment = Amendment(stated(reason), reinstate, amend) if amend or reason else None
    with open_book(book) as opened, progress("Importing"):
        options = Options(kind_named(kind) if kind else None, amendment, day_only)
        imported = import_files(opened, files, author_of(author), options)
    receipt = imported.receipt
    for note in imported.notes:
        print(note, file=sys.stderr)
    if as_json:
        print_json(asdict(receipt))
    else:
        amended = f", amended {receipt.amended:,}" if amend else ""
        print(
            f"Recorded {counted(receipt.recorded, 'measurement')}{amended}; {receipt.already_recorded:,} were already "
            f"there. The ledger is at position {receipt.position}."
        )
