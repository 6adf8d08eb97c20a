"""Commands that recompute what was recorded: in the book, or from an audit pack on any machine."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from api.cli.integrity import CheckpointFiles, Keys, exit_if_not_proven, read_checkpoint_file
from api.cli.options import HERE, AnyFirst, AnyLast, AsJson, AsOf, BookFolder, First, Last, NoBook, open_book
from api.cli.output import CHECK_FAILED, print_json, print_notes, print_text, progress
from api.text.numbers import counted, listed

if TYPE_CHECKING:
    from reconcile.audit.replay import Difference, Replay

app = typer.Typer()

_CAUSES = {
    "unexplained": "DIFFERS",
    "corrected method": "differs only where the method has since been corrected",
    "newer method": "was recorded by a newer Gaugebook, and cannot be checked with this one",
}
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
    from reconcile.runs.methods.corrections import CORRECTIONS

    outcome = (
        f"{len(result.differences):,} did not come out the same"
        if result.differences
        else "all came out as recorded"
    )
    print_text(f"Replayed {counted(result.runs, 'run')} and {counted(result.closes, 'close')}: {outcome}.")
    # Faults come first, so that years of corrected runs cannot push one out of sight.
    ranked = sorted(result.differences, key=lambda each: each.cause == "corrected method")
    print_notes(map(_described, ranked[:_MOST_SHOWN]))
    if len(ranked) > _MOST_SHOWN:
        print_text(f"And {len(ranked) - _MOST_SHOWN:,} more. `--json` lists them all, figure by figure.")
    named = {name for each in result.differences for name in each.corrections}
    if named:
        print_text("The corrections:")
        print_notes(
            f"{each.name} (version {each.version}): {each.text}."
            for each in CORRECTIONS
            if each.name in named
        )


def _described(difference: "Difference") -> str:
    """Return a sentence on a record that differs. One of an older method has each correction with its scopes."""
    details = difference.details
    if difference.cause == "corrected method":
        scopes: dict[str, dict[str, None]] = {name: {} for name in difference.corrections}
        for figure in difference.figures:
            for name in figure.corrections:
                scopes[name]["site" if figure.path == ["verdict"] else figure.path[0]] = None
        details = [f"{name} ({listed(found, 4)})" for name, found in scopes.items()]
    return f"At position {difference.position}, {difference.what} {_CAUSES[difference.cause]}: {'; '.join(details)}."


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
