"""Commands that recompute what was recorded: in the book, or from an audit pack on any machine."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from api.cli.integrity import CheckpointFiles, Keys, exit_if_not_proven, read_checkpoint_file
from api.cli.options import HERE, AnyFirst, AnyLast, AsJson, AsOf, BookFolder, First, Last, NoBook, open_book
from api.cli.output import CHECK_FAILED, print_json, print_notes, print_text, progress
from api.text.numbers import counted

if TYPE_CHECKING:
    from reconcile.audit.replay import Replay

app = typer.Typer()

_MOST_SHOWN = 20


@app.command()
def replay(
    first: AnyFirst = None,
    last: AnyLast = None,
    as_of: AsOf = None,
    book: BookFolder = HERE,
    as_json: AsJson = False,
) -> None:
    """Recompute every recorded run and close from the events alone, and compare."""
    from datetime import date

    from ledger.events.times import parse_day
    from reconcile.audit import replay as replaying

    days = parse_day(first) if first else date.min, parse_day(last) if last else date.max
    with open_book(book) as opened, progress("Replaying") as advance:
        result = replaying.replay(opened.as_of(as_of, audit=True), *days, advance)
    print_json({"ok": result.ok, **asdict(result)}) if as_json else _print_replay(result)
    raise typer.Exit(0 if result.ok else CHECK_FAILED)


def _print_replay(result: "Replay") -> None:
    from api.text import replay as words

    print_text(words.outcome(result))
    differences = words.differences(result)
    print_notes(differences[:_MOST_SHOWN])
    if len(differences) > _MOST_SHOWN:
        print_text(f"And {len(differences) - _MOST_SHOWN:,} more. `--json` lists them all, figure by figure.")
    if corrections := words.corrections(result):
        print_text("The corrections:")
        print_notes(corrections)


@app.command()
def pack(
    file: Annotated[Path, typer.Argument(metavar="FILE.zip")],
    first: First,
    last: Last,
    as_of: AsOf = None,
    book: BookFolder = HERE,
    as_json: AsJson = False,
) -> None:
    """Write a period's audit pack: events, source files, statement, checkpoint and proofs."""
    from ledger.events.times import parse_day
    from reconcile.audit.pack import write_pack

    with open_book(book) as opened, progress("Packing"):
        signed = write_pack(opened, opened.as_of(as_of, audit=True), parse_day(first), parse_day(last), file)
    if as_json:
        return print_json({"checkpoint": signed.as_json()})
    return print_text(
        f"Wrote {file}, with all of the first {counted(signed.size, 'event')}. `gaugebook check-pack` checks it."
    )


@app.command()
def check_pack(
    file: Path,
    checkpoints: CheckpointFiles = None,
    keys: Keys = None,
    _book: NoBook = None,
    as_json: AsJson = False,
) -> None:
    """Verify and replay an audit pack. This needs no book."""
    from api.text.numbers import margin, tonnes
    from ledger.integrity.signed_notes import checked_key
    from reconcile.audit import pack as packs

    with exit_if_not_proven(as_json), progress("Checking"):
        result = packs.check_pack(
            file, list(map(read_checkpoint_file, checkpoints or ())), list(map(checked_key, keys or ()))
        )
    signed, found = result.checkpoint, result.statement
    if as_json:
        documents = {"checkpoint": signed and signed.as_json(), "statement": found and found.as_document()}
        counts = {"sources": result.sources, "proofs": result.proofs, "replay": asdict(result.replay)}
        print_json({"ok": result.ok, "faults": result.faults, **counts, **documents})
    elif result.faults or not (signed and found):
        print_text("FAILED: the pack does not verify.")
        print_notes(result.faults)
    else:
        site = found.rows[0]
        print_text(
            f"Verified {counted(signed.size, 'event')}, {counted(result.sources, 'source file')} and "
            f"{counted(result.proofs, 'proof')}, signed by {signed.key}\n"
            f"{found.site}, {found.first} to {found.last}, is {found.status}. "
            f"Its loss is {tonnes(site['loss_kg'])} t {margin(site['u_kg'], site['coverage'])} t. "
            f"Its fingerprint is {found.fingerprint}."
        )
        _print_replay(result.replay)
        if not (keys or checkpoints):
            print_text(
                "Anyone can sign a pack: give the --key that you trust, or a --checkpoint that you kept."
            )
    raise typer.Exit(0 if result.ok else CHECK_FAILED)
