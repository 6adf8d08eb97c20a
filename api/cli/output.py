"""Printing: JSON for programs, tables for people. What users typed is always printed as plain text."""

import json
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from datetime import UTC, date, datetime
from typing import TYPE_CHECKING, Any

from ledger.errors import RefusedError

if TYPE_CHECKING:
    import polars as pl

_STYLES = {
    "loss": "bold red",
    "gain": "bold yellow",
    "unchecked": "yellow",
    "inconclusive": "yellow",
    "alarm": "bold red",
    "ok": "green",
}


def _plain(value: object) -> object:
    if to_dicts := getattr(value, "to_dicts", None):
        return to_dicts()
    if isinstance(value, datetime):
        return value.astimezone(UTC).isoformat().replace("+00:00", "Z")
    if isinstance(value, date):
        return value.isoformat()
    raise TypeError(f"{type(value).__name__} has no JSON form")


def print_json(document: Any) -> None:
    print(json.dumps(document, default=_plain, allow_nan=False))


def print_json_rows(frames: Iterable["pl.DataFrame"]) -> None:
    """One list, written as its rows come."""
    before = "["
    for part in (part for frame in frames for part in frame.iter_slices()):
        sys.stdout.write(before + json.dumps(part.to_dicts(), default=_plain, allow_nan=False)[1:-1])
        before = ", "
    print("[]" if before == "[" else "]")


def print_refusal(refusal: RefusedError, as_json: bool) -> None:
    print(refusal, file=sys.stderr)
    if as_json:
        print_json(
            {
                "error": refusal.code,
                "message": refusal.summary,
                "problems": list(map(asdict, refusal.problems)),
            }
        )


def print_table(title: str, headings: Sequence[str], rows: Iterable[Sequence[str] | None]) -> None:
    """A heading that starts with ">" is of figures, and aligns right. A row of None is a rule.

    Cells are never cut or wrapped to fit the terminal: a shortened figure would be a wrong one.
    """
    from rich.cells import cell_len

    right = [heading.startswith(">") for heading in headings]
    lines = [[heading.removeprefix(">") for heading in headings], None, *rows]
    widths = [max(cell_len(line[n]) for line in lines if line) for n in range(len(headings))]
    pieces: list[tuple[str, str]] = [(f"\n{title}\n", "bold")]
    for line in lines:
        if line is None:
            pieces.append(("─" * (sum(widths) + 2 * len(widths) - 2), "dim"))
        for n, cell in enumerate(line or ()):
            space = " " * (widths[n] - cell_len(cell))
            padded = "  " * (n > 0) + (space + cell if right[n] else cell + space * (n < len(widths) - 1))
            pieces.append((padded, _STYLES.get(cell.removesuffix(" where checked"), "")))
        pieces.append(("\n", ""))
    if sys.stdout.isatty():
        from rich.console import Console
        from rich.text import Text

        Console(soft_wrap=True, highlight=False).print(Text.assemble(*pieces), end="")
    else:
        sys.stdout.write("".join(text for text, _ in pieces))


def print_notes(notes: Iterable[str]) -> None:
    from shutil import get_terminal_size
    from textwrap import fill

    width = min(get_terminal_size((110, 24)).columns, 110)
    for note in notes:
        print(fill(note, width, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False))


@contextmanager
def progress(task: str, total: int | None = None) -> Iterator[Callable[..., None]]:
    """A bar on a terminal, and nothing elsewhere. Yields the function that advances it by one."""
    if not sys.stderr.isatty():
        yield lambda *_: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task_id = bar.add_task(task, total=total)
        yield lambda *_: bar.advance(task_id)
