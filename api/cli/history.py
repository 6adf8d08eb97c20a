"""Commands that trace a measurement back: its versions, and the file that it came from."""

import sys
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from api.cli.options import HERE, AsJson, AsOf, BookFolder, Instrument, Series, reading
from api.cli.output import print_json, print_text
from ledger.errors import RefusedError, StorageError

if TYPE_CHECKING:
    from ledger.history import HistoryEntry

app = typer.Typer()


@app.command()
def history(
    subject: Annotated[
        str, typer.Argument(metavar="KIND|ID", help="A kind of measurement, or an instrument or tank.")
    ],
    ref: Annotated[str | None, typer.Argument(help="After a kind: its number, or INSTRUMENT@TIME.")] = None,
    instrument: Instrument = None,
    series: Series = None,
    as_of: AsOf = None,
    book: BookFolder = HERE,
    as_json: AsJson = False,
) -> None:
    """Show the versions of a measurement, or the changes to an instrument or tank: who, when and why."""
    from ledger.events.measurements import KINDS, kind_named
    from ledger.history import equipment_history, measurement_history

    with reading(book, as_of) as snapshot:
        if ref is not None:
            entries = measurement_history(snapshot, kind_named(subject), ref, instrument, series)
        elif subject in KINDS and all(fact.path[1] != subject for fact in snapshot.site_history.facts):
            raise RefusedError(f"Say which one: `gaugebook history {subject} REF`.")
        else:
            entries = equipment_history(snapshot, subject)
    if as_json:
        print_json(list(map(asdict, entries)))
    else:
        print_text(
            f"History of {subject}{f' {ref}' if ref else ''}, as known at position {snapshot.position}"
        )
        for entry in entries:
            _print_entry(entry)


def _print_entry(entry: "HistoryEntry") -> None:
    """Print one event of a history: who did what and why, its source, and each field that it changed."""
    from api.text.events import value_text

    what = entry.ref if entry.in_force is None and entry.changes else f"{entry.kind} {entry.ref}"
    since = f", holding from {entry.holds_from}" if entry.holds_from else ""
    state = " (in force)" if entry.in_force else ""
    print_text(
        f"\nPosition {entry.position}, {entry.recorded_at}: {entry.author} {entry.action} {what}{since}{state}"
    )
    if entry.reason:
        print_text(f"  Reason: {entry.reason if entry.reason.isprintable() else repr(entry.reason)}")
    if entry.file:
        print_text(
            f"  Source: {entry.file}, row {entry.row}"
            + (f", hash {entry.sha256[:16]}" if entry.sha256 else "")
        )
    for change in entry.changes:
        was = "" if entry.action in ("recorded", "described") else f"{value_text(change.before)} → "
        print_text(f"    {change.field}: {was}{value_text(change.after)}")


@app.command()
def source(
    digest: Annotated[str, typer.Argument(metavar="HASH", help="The file's SHA-256, or its first digits.")],
    output: Annotated[Path | None, typer.Option(metavar="FILE", help="Write it to this new file.")] = None,
    as_of: AsOf = None,
    book: BookFolder = HERE,
) -> None:
    """Print an imported file, byte for byte as it was imported."""
    from ledger.store.source_files import full_hash, kept_file

    with reading(book, as_of) as snapshot:
        content = kept_file(snapshot.log, full_hash(snapshot.log, digest, snapshot.position))
    if output is None:
        sys.stdout.buffer.write(content)
        return
    try:
        with output.open("xb") as file:
            file.write(content)
    except OSError as error:
        raise StorageError(f"Cannot write {output}: {error.strerror}.") from error
