"""Commands that list imports, and withdraw a measurement or a whole import."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from api.cli.options import (
    HERE,
    AsJson,
    AsOf,
    Author,
    BookFolder,
    Instrument,
    Reason,
    Series,
    author_of,
    open_book,
    reading,
)
from api.cli.output import print_json, print_table, print_text
from api.text.imports import withdrawal_text

if TYPE_CHECKING:
    from ledger.book import Book

app = typer.Typer()


@app.command()
def imports(as_of: AsOf = None, book: BookFolder = HERE, as_json: AsJson = False) -> None:
    """List the files that were imported, with the number by which to void each."""
    from ledger import imports

    with reading(book, as_of) as snapshot:
        listed = [each.as_document() for each in imports.imports(snapshot.log, snapshot.position)]
    if as_json:
        return print_json(listed)
    if not listed:
        return print_text("No file has been imported.")
    return print_table(
        "Imports. `gaugebook void import NUMBER` withdraws one",
        [">Import", "File", ">Rows", "Of", "Recorded, UTC", "By", "Hash", ""],
        (
            [
                str(row["import"]),
                row["file"],
                f"{row['recorded']:,}",
                ", ".join(row["kinds"]),
                row["recorded_at"][:16].replace("T", " "),
                row["author"],
                row["sha256"][:8],
                "voided" * row["voided"],
            ]
            for row in listed
        ),
    )


@app.command()
def void(
    kind: Annotated[str, typer.Argument(help="Such as weighing, meter_ticket or tank_dip; or `import`.")],
    ref: Annotated[
        str,
        typer.Argument(help="Its number, or INSTRUMENT@TIME. For an import: its number, file name or hash."),
    ],
    reason: Reason,
    instrument: Instrument = None,
    series: Series = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Say what would go, and record nothing.")
    ] = False,
    book: BookFolder = HERE,
    author: Author = None,
    as_json: AsJson = False,
) -> None:
    """Withdraw a measurement, or a whole import. It stays in the ledger, and leaves the books."""
    from ledger import recording
    from ledger.events.measurements import kind_named
    from ledger.references import find_measurement

    with open_book(book) as opened:
        if kind in ("import", "file"):
            return _void_import(opened, ref, reason, author_of(author), dry_run, as_json)
        voided = find_measurement(opened.at(), kind_named(kind), ref, instrument, series)
        position = (
            opened.store.head() if dry_run else recording.void(opened, voided, author_of(author), reason)
        )
    if as_json:
        return print_json({"voided": voided, "position": position})
    if dry_run:
        return print_text(f"Would void {kind} {ref}, at position {voided}. Nothing was written.")
    return print_text(f"Voided {kind} {ref}. The ledger is at position {position}.")


def _void_import(book: "Book", name: str, reason: str, author: str, dry_run: bool, as_json: bool) -> None:
    from ledger.recording import void_import

    imported, counts = void_import(book, name, author, reason, dry_run)
    if as_json:
        print_json(
            {"import": imported.id, "file": imported.file, **asdict(counts), "position": book.store.head()}
        )
    else:
        print_text(withdrawal_text(imported, counts, dry_run))
