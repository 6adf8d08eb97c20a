"""What the commands that verify have in common: their options, the files that they read, and their reports."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from api.cli.output import CHECK_FAILED, print_json, print_text, print_warning
from ledger.errors import RefusedError

if TYPE_CHECKING:
    from ledger.integrity.results import Verification
    from ledger.integrity.signed_notes import Checkpoint

_LONGEST_FILE_BYTES = 16 << 20

CheckpointFiles = Annotated[
    list[Path] | None,
    typer.Option("--checkpoint", metavar="FILE", help="A checkpoint kept elsewhere. May be repeated."),
]
Keys = Annotated[
    list[str] | None,
    typer.Option("--key", metavar="KEY", help="Accept only this public key. May be repeated."),
]


def read_text_file(path: Path) -> str:
    """Return the text of a checkpoint or a proof, in UTF-8 or UTF-16. Only the first 16 MiB are read."""
    try:
        with path.open("rb") as file:
            content = file.read(_LONGEST_FILE_BYTES)
        # Windows PowerShell saves what a command prints as UTF-16, and Set-Content in a Windows code page.
        if content[:2] in (b"\xff\xfe", b"\xfe\xff"):
            return content.decode("utf-16")
        return content.replace(b"\n\x97 ", "\n— ".encode()).decode("utf-8-sig")
    except OSError as error:
        raise RefusedError(f"Cannot read {path}: {error.strerror}.") from error
    except UnicodeDecodeError:
        raise RefusedError(f"{path} is not text in UTF-8.") from None


def write_new_file(path: Path, text: str) -> None:
    """Write the text in UTF-8, whole or not at all. Refuses to replace a file, which may be an earlier checkpoint."""
    from ledger.store.atomic_files import new_file

    try:
        with new_file(path) as draft:
            draft.write_bytes(text.encode())
    except OSError as error:
        raise RefusedError(f"Cannot write {path}: {error.strerror}.") from error


def read_checkpoint_file(path: Path) -> "Checkpoint":
    """Return the checkpoint in a file. Raises NotProvenError if its signature is wrong."""
    from ledger.integrity.signed_notes import read_checkpoint

    return read_checkpoint(read_text_file(path))


@contextmanager
def exit_if_not_proven(as_json: bool) -> Iterator[None]:
    """End the command with status 1 if a signature or a proof turns out to be wrong within the block."""
    from ledger.integrity.signed_notes import NotProvenError

    try:
        yield
    except NotProvenError as error:
        if as_json:
            print_json({"ok": False, "message": str(error)})
        else:
            print_warning(f"NOT PROVEN: {error}.")
        raise typer.Exit(CHECK_FAILED) from None


def report_verification(verdict: "Verification", as_json: bool, passed: str, failed: str) -> None:
    """Print the text `passed`, or else `failed` and each fault. If there are faults, end the command with status 1."""
    first = verdict.first_bad_position
    if as_json:
        print_json({"ok": verdict.ok, "first_bad_position": first, **asdict(verdict)})
    elif verdict.ok:
        print_text(passed)
    else:
        print_text(failed + ("" if first is None else f" The first bad position is {first}."))
        for fault in verdict.faults:
            place = "" if fault.position is None else f", position {fault.position}"
            print_text(f"- {fault.part}{place}: {fault.message}")
    if not verdict.ok:
        raise typer.Exit(CHECK_FAILED)
