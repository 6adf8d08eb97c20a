"""Commands that copy a whole ledger: backup, restore, and moving between databases."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Literal

import typer

from api.cli.integrity import CheckpointFiles, exit_if_not_proven, read_checkpoint_file, report_verification
from api.cli.options import HERE, AsJson, BookFolder, open_book
from api.text.numbers import counted

app = typer.Typer()


@contextmanager
def _exit_if_bad_copy(as_json: bool) -> Iterator[None]:
    """End the command with status 1, listing the faults, if a copy made within the block does not verify."""
    from ledger.backup import BadCopyError

    try:
        yield
    except BadCopyError as error:
        report_verification(
            error.verification, as_json, "", "FAILED: the ledger does not verify, so no copy was kept."
        )


@app.command()
def backup(
    file: Annotated[Path, typer.Argument(help="The file to make.")],
    book: BookFolder = HERE,
    as_json: AsJson = False,
) -> None:
    """Copy the ledger to one new file, and verify that. The book stays in use."""
    from ledger import backup
    from ledger.integrity.keys import key_path

    with _exit_if_bad_copy(as_json), open_book(book) as opened:
        verdict = backup.backup(opened.store.database, file)
    passed = (
        f"Backed up and verified {counted(verdict.events, 'event')} and {counted(verdict.files, 'kept file')} "
        f"in {file}.\nThe signing key is not in it: keep {key_path(book)} apart."
    )
    report_verification(verdict, as_json, passed, "")


@app.command()
def restore(
    file: Annotated[Path, typer.Argument(help="A file that `backup` made.")],
    checkpoints: CheckpointFiles = None,
    book: BookFolder = HERE,
    as_json: AsJson = False,
) -> None:
    """Make a book from a backup, and verify it. This never replaces a ledger."""
    from ledger import backup
    from ledger.integrity.keys import key_path

    with _exit_if_bad_copy(as_json), exit_if_not_proven(as_json):
        verdict = backup.restore(file, book, list(map(read_checkpoint_file, checkpoints or ())))
    report_verification(
        verdict,
        as_json,
        f"Restored and verified {counted(verdict.events, 'event')}. Root: {verdict.root}\n"
        f"Before any other command, put the signing key back as {key_path(book)}, or a new one is made.",
        "",
    )


@app.command()
def move(
    to: Annotated[Literal["postgresql", "sqlite"], typer.Argument(metavar="postgresql|sqlite")],
    book: BookFolder = HERE,
    as_json: AsJson = False,
) -> None:
    """Move the ledger to the database in GAUGEBOOK_DATABASE_URL, or from it into the book's folder."""
    from ledger import backup

    with _exit_if_bad_copy(as_json):
        verdict, place = backup.move(book, to == "postgresql")
    passed = (
        f"Moved and verified {counted(verdict.events, 'event')}. The ledger is now in {place}.\n"
        f"Root: {verdict.root}\n"
        f"From now on, {'set' if to == 'postgresql' else 'unset'} GAUGEBOOK_DATABASE_URL wherever the book is used."
    )
    report_verification(verdict, as_json, passed, "")
