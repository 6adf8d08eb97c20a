"""The command that withdraws a measurement."""

import typer

from api.cli.options import (
    HERE,
    AsJson,
    Author,
    BookFolder,
    Instrument,
    MeasurementKind,
    MeasurementRef,
    Reason,
    Series,
    author_of,
    open_book,
)
from api.cli.output import print_json, print_text

app = typer.Typer()


@app.command()
def void(
    kind: MeasurementKind,
    ref: MeasurementRef,
    reason: Reason,
    instrument: Instrument = None,
    series: Series = None,
    book: BookFolder = HERE,
    author: Author = None,
    as_json: AsJson = False,
) -> None:
    """Withdraw a measurement. It stays in the ledger, and leaves the books."""
    from ledger import recording
    from ledger.events.measurements import kind_named
    from ledger.references import find_measurement

    with open_book(book) as opened:
        voided = find_measurement(opened.at(), kind_named(kind), ref, instrument, series)
        position = recording.void(opened, voided, author_of(author), reason)
    if as_json:
        print_json({"voided": voided, "position": position})
    else:
        print_text(f"Voided {kind} {ref}. The ledger is at position {position}.")
