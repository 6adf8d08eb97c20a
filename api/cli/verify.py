"""Commands that show that history is intact: checkpoints, verification and proofs."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from api.cli.integrity import (
    CheckpointFiles,
    Keys,
    exit_if_not_proven,
    read_checkpoint_file,
    read_text_file,
    report_verification,
    write_new_file,
)
from api.cli.options import (
    HERE,
    AsJson,
    AsOf,
    BookFolder,
    Instrument,
    MeasurementKind,
    MeasurementRef,
    NoBook,
    Series,
    open_book,
)
from api.cli.output import print_json, print_text
from api.text.numbers import counted
from ledger.errors import RefusedError

if TYPE_CHECKING:
    from ledger.integrity.results import Verification

app = typer.Typer()


@app.command()
def checkpoint(
    output: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write it to this file, which must be a new one.")
    ] = None,
    as_of: AsOf = None,
    book: BookFolder = HERE,
    as_json: AsJson = False,
) -> None:
    """Print a signed checkpoint, to keep where the ledger's administrators cannot reach it."""
    from ledger.integrity.checkpoints import make_checkpoint

    with open_book(book) as opened:
        signed = make_checkpoint(opened, opened.as_of(as_of).position)
    if output:
        write_new_file(output, signed.note)
    if as_json:
        print_json(signed.as_json())
    elif output:
        print_text(f"Wrote a checkpoint of {counted(signed.size, 'event')} to {output}.")
    else:
        print(signed.note, end="")


@app.command()
def key(book: BookFolder = HERE, as_json: AsJson = False) -> None:
    """Print the public key that signs checkpoints here. The first use makes the key."""
    from ledger.integrity.checkpoints import book_key
    from ledger.integrity.signed_notes import key_text

    with open_book(book) as opened:
        text = key_text(book_key(opened, opened.store, create=True).public_key())
    return print_json({"key": text}) if as_json else print(text)


@app.command()
def verify(
    checkpoints: CheckpointFiles = None, keys: Keys = None, book: BookFolder = HERE, as_json: AsJson = False
) -> None:
    """Rehash the whole ledger, and check its kept files, its checkpoints and the cache."""
    from ledger.integrity import verification
    from ledger.integrity.results import IntegrityFault, Verification
    from ledger.integrity.signed_notes import NotProvenError, checked_key
    from ledger.store.database import DamagedError

    trusted = list(map(checked_key, keys or ()))
    try:
        outside = list(map(read_checkpoint_file, checkpoints or ()))
        with open_book(book) as opened:
            verdict = verification.verify(opened, outside, trusted)
    except NotProvenError as error:
        verdict = Verification(
            faults=[IntegrityFault("checkpoint", f"{error}, so the ledger was not checked")]
        )
    except DamagedError as error:
        verdict = Verification(faults=[IntegrityFault("database", error.summary)])
    only_cache = all(fault.part == "cache" for fault in verdict.faults)
    failed = "FAILED: the ledger verifies, but the cache was wrong, and so may be figures read from it."
    report_verification(
        verdict,
        as_json,
        _success_text(verdict),
        failed
        if only_cache
        else "FAILED: the ledger does not verify. `gaugebook restore` makes a sound book from a backup.",
    )


def _success_text(verdict: "Verification") -> str:
    """Return what was verified, and whether a checkpoint kept elsewhere bears it out."""
    lines = [
        f"Verified {counted(verdict.events, 'event')}, {counted(verdict.files, 'kept file')}, "
        f"{counted(verdict.checkpoints, 'recorded checkpoint')} "
        f"and {counted(verdict.cache_segments, 'cache segment')}.",
        f"Root: {verdict.root}",
        *(
            f"The times of recording fall once, as the event at position {at} explains."
            for at in verdict.clock_corrections
        ),
        *(f"{counted(count, 'checkpoint')} signed by {signer}" for signer, count in verdict.signers.items()),
    ]
    if verdict.grew_from is None:
        lines.append(
            "The ledger agrees with itself. Only a --checkpoint kept elsewhere shows a rewrite or a cut tail."
        )
    else:
        lines.append(f"Its first {verdict.grew_from:,} events are exactly those of your checkpoint.")
    return "\n".join(lines)


@app.command()
def proof(
    kind: MeasurementKind,
    ref: MeasurementRef,
    instrument: Instrument = None,
    series: Series = None,
    checkpoint_file: Annotated[
        Path | None,
        typer.Option(
            "--checkpoint", metavar="FILE", help="Prove it under this checkpoint, and sign no new one."
        ),
    ] = None,
    as_of: AsOf = None,
    book: BookFolder = HERE,
    as_json: AsJson = False,
) -> None:
    """Print a proof, as JSON, that one measurement is in the ledger. It shows no other."""
    from ledger.events.measurements import kind_named
    from ledger.integrity.checkpoints import make_checkpoint
    from ledger.integrity.proofs import inclusion_document
    from ledger.references import find_measurement

    with exit_if_not_proven(as_json), open_book(book) as opened:
        snapshot = opened.as_of(as_of)
        position = find_measurement(snapshot, kind_named(kind), ref, instrument, series)
        signed = (
            read_checkpoint_file(checkpoint_file)
            if checkpoint_file
            else make_checkpoint(opened, snapshot.position)
        )
        print_json(inclusion_document(opened.store, position, signed))


@app.command()
def growth_proof(
    earlier: Annotated[Path, typer.Argument(metavar="CHECKPOINT")],
    as_of: AsOf = None,
    book: BookFolder = HERE,
    as_json: AsJson = False,
) -> None:
    """Print a proof, as JSON, that the ledger has only grown since a checkpoint. It shows no event."""
    from ledger.integrity.checkpoints import make_checkpoint
    from ledger.integrity.proofs import consistency_document

    with exit_if_not_proven(as_json), open_book(book) as opened:
        old = read_checkpoint_file(earlier)
        print_json(
            consistency_document(opened.store, old, make_checkpoint(opened, opened.as_of(as_of).position))
        )


@app.command()
def check_proof(
    file: Annotated[Path, typer.Argument(help="What `proof` or `growth-proof` printed.")],
    keys: Keys = None,
    _book: NoBook = None,
    as_json: AsJson = False,
) -> None:
    """Check a proof. This needs no book."""
    from ledger.integrity.proofs import check_document
    from ledger.integrity.signed_notes import checked_key

    try:
        document = json.loads(read_text_file(file))
    except (ValueError, RecursionError):
        raise RefusedError(f"{file} is not a proof: it is not JSON.") from None
    with exit_if_not_proven(as_json):
        proven = check_document(document, list(map(checked_key, keys or ())))
    signed, earlier = proven.checkpoint, proven.earlier
    if as_json:
        found = {
            "event": proven.event,
            "earlier": earlier and earlier.as_json(),
            "checkpoint": signed.as_json(),
        }
        return print_json({"ok": True, "key_checked": bool(keys), **found})
    if earlier:
        print_text(
            f"The ledger {signed.origin} grew from {earlier.size:,} to {signed.size:,} events, and changed none."
        )
        print(f"The earlier checkpoint, to compare with yours:\n\n{earlier.note}")
    else:
        print_text(f"This event is one of the first {signed.size:,} of the ledger {signed.origin}:")
        for name, value in (proven.event or {}).items():
            print_text(
                f"  {name if name.isprintable() else repr(name)}: {json.dumps(value, ensure_ascii=False)}"
            )
        print_text("The proof does not say whether it was corrected later.")
    print_text(f"Signed by {signed.key}")
    return print_text(
        "That is a key you named." if keys else "Anyone can make a key: give the one you trust with --key."
    )
