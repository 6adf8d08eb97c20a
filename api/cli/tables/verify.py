"""How a verification or a proof is reported, and the files that they are given."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from api.cli.output import print_json
from ledger.errors import RefusedError

if TYPE_CHECKING:
    from ledger.integrity.results import Verdict
    from ledger.integrity.signed_notes import Checkpoint

CHECK_FAILED = 1
_LONGEST_FILE = 16 << 20

CheckpointFiles = Annotated[
    list[Path] | None,
    typer.Option("--checkpoint", metavar="FILE", help="A checkpoint kept elsewhere. May be repeated."),
]
Keys = Annotated[
    list[str] | None,
    typer.Option("--key", metavar="KEY", help="Accept only this public key. May be repeated."),
]


def text_of(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(_LONGEST_FILE)
        # Windows PowerShell saves what a command prints as UTF-16.
        return content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except OSError as error:
        raise RefusedError(f"Cannot read {path}: {error.strerror}.") from error
    except UnicodeDecodeError:
        raise RefusedError(f"{path} is not text in UTF-8.") from None


def checkpoint_in(path: Path) -> "Checkpoint":
    from ledger.integrity.signed_notes import read_checkpoint

    return read_checkpoint(text_of(path))


@contextmanager
def proving(as_json: bool) -> Iterator[None]:
    """Ends the command with status 1 if a signature or a proof is wrong."""
    from ledger.integrity.signed_notes import NotProvenError

    try:
        yield
    except NotProvenError as error:
        if as_json:
            print_json({"ok": False, "message": str(error)})
        else:
            typer.echo(f"NOT PROVEN: {error}.", err=True)
        raise typer.Exit(CHECK_FAILED) from None


def report(verdict: "Verdict", as_json: bool, passed: str, failed: str) -> None:
    """Ends the command with status 1 if there are faults."""
    first = verdict.first_bad_position
    if as_json:
        print_json({"ok": verdict.ok, "first_bad_position": first, **asdict(verdict)})
    elif verdict.ok:
        print(passed)
    else:
        print(failed + ("" if first is None else f" The first bad position is {first}."))
        for fault in verdict.faults:
            place = "" if fault.position is None else f", position {fault.position}"
            print(f"- {fault.part}{place}: {fault.message}")
    if not verdict.ok:
        raise typer.Exit(CHECK_FAILED)
