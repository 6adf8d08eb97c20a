"""Printing: JSON for programs, tables for people. What users typed is always printed as plain text."""

import json
import os
import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, date, datetime
from typing import TYPE_CHECKING

from api.text.json_text import json_pieces
from api.text.remedies import on_command_line, refusal_document
from ledger.errors import RefusedError

if TYPE_CHECKING:
    import polars as pl

# The exit statuses other than 0.
CHECK_FAILED = 1
REFUSED = 2

_DEFAULT_WIDTH = 80
_WIDEST_NOTE = 110
_MOST_PRINTED_AT_ONCE = 100_000
# On a terminal, a cell that holds just one of these words is coloured.
_STYLES = {
    "loss": "bold red",
    "gain": "bold yellow",
    "unchecked": "yellow",
    "inconclusive": "yellow",
    "alarm": "bold red",
    "ok": "green",
}


def _json_form(value: object) -> object:
    """Return a frame as a list of rows, and a day or time in ISO 8601, with times in UTC."""
    if to_dicts := getattr(value, "to_dicts", None):
        return to_dicts()
    if isinstance(value, datetime):
        return value.astimezone(UTC).isoformat().replace("+00:00", "Z")
    if isinstance(value, date):
        return value.isoformat()
    raise TypeError(f"{type(value).__name__} has no JSON form")


def print_json(document: object) -> None:
    """Print one JSON document on one line. It may hold Polars frames, spools of rows, days and times."""
    sys.stdout.writelines(json_pieces(document, _as_json))
    print()


def _as_json(value: object) -> str:
    return json.dumps(value, default=_json_form, allow_nan=False)


def print_json_rows(frames: Iterable["pl.DataFrame"]) -> None:
    """Print the frames' rows as one JSON list, written as they come so that few are held at once."""
    before = "["
    for part in (part for frame in frames for part in frame.iter_slices()):
        sys.stdout.write(before + _as_json(part)[1:-1])
        before = ", "
    print("[]" if before == "[" else "]")


def print_refusal(refusal: RefusedError, as_json: bool) -> None:
    """Print a refusal on standard error, and with `as_json` also as a document on standard output."""
    print_warning(refusal.worded(on_command_line))
    if as_json:
        print_json(refusal_document(refusal))


def terminal_width() -> int | None:
    """Return the width that COLUMNS states, or else that of the terminal, or None if there is neither.

    Standard error and input are asked too, so that output piped to a pager fits the terminal that shows it.
    """
    stated = os.environ.get("COLUMNS", "")
    if stated.isdecimal() and int(stated):
        return int(stated)
    for descriptor in (1, 2, 0):
        with suppress(OSError):
            if columns := os.get_terminal_size(descriptor).columns:
                return columns
    return None


def _wrapped(text: str, width: int) -> str:
    """Return the text with long lines wrapped between words. A path, hash or number is never broken."""
    from textwrap import fill

    def wrap_line(line: str) -> str:
        indent = line[: len(line) - len(line.lstrip())]
        later = indent + ("  " if indent or line.startswith("- ") else "")
        return fill(line, width, subsequent_indent=later, break_long_words=False, break_on_hyphens=False)

    return "\n".join(line if len(line) <= width else wrap_line(line) for line in text.split("\n"))


def print_text(text: str = "") -> None:
    """Print sentences for people, wrapped to the terminal. What a program may read back goes through `print`."""
    print(_wrapped(text, terminal_width() or _DEFAULT_WIDTH))


def print_warning(text: str) -> None:
    """Print on standard error, wrapped to the terminal. With no terminal, a message stays one line of a log."""
    width = terminal_width()
    print(_wrapped(text, width) if width else text, file=sys.stderr)


def print_notes(notes: Iterable[str]) -> None:
    """Print each note as an item of a list, wrapped to the terminal."""
    width = min(terminal_width() or _DEFAULT_WIDTH, _WIDEST_NOTE)
    for note in notes:
        print(_wrapped("- " + note.replace("\n", " "), width))


def print_table(
    title: str,
    headings: Sequence[str],
    rows: Iterable[Sequence[str] | None],
    *,
    keys: Collection[str] = (),
    break_before: Collection[str] = (),
) -> None:
    """Print a table that fits the terminal. A figure is never cut or wrapped: a shortened one would be wrong.

    A heading that starts with ">" is of figures, and aligns right. A row of None is a rule.

    A table that is too wide is split into panels (see `api.cli.table_layout`). `keys` are the headings of the columns
    that each panel repeats; by default, the fewest leading ones that tell the rows apart. `break_before` are the
    headings that then start a new panel. Both are given without the ">".
    """
    from api.cli.table_layout import RULE, lay_out

    width = terminal_width() or _DEFAULT_WIDTH
    title = f"\n{_wrapped(title, width)}\n"
    lines = lay_out(headings, rows, width, keys, break_before)
    if not sys.stdout.isatty():
        sys.stdout.write(title)
        sys.stdout.writelines("".join(line).rstrip() + "\n" for line in lines)
        return
    from rich.console import Console
    from rich.text import Text

    console = Console(soft_wrap=True, highlight=False)
    table, in_heading = Text.assemble((title, "bold")), True
    for line in lines:
        if len(table) > _MOST_PRINTED_AT_ONCE:
            console.print(table, end="")
            table = Text()
        # A panel's headings run from a blank line to a rule. A word of theirs, such as "loss", is no verdict.
        is_rule = bool(line) and line[0].startswith(RULE)
        in_heading = not line or (in_heading and not is_rule)
        for cell in line:
            word = (
                "" if in_heading else cell.strip().removesuffix(" where checked").removesuffix(" in envelope")
            )
            table.append(cell, "dim" if is_rule else _STYLES.get(word))
        table.append("\n")
    console.print(table, end="")


@contextmanager
def progress(task: str, total: int | None = None) -> Iterator[Callable[..., None]]:
    """Show a progress bar if standard error is a terminal, and yield the function that advances it by one."""
    if not sys.stderr.isatty():
        yield lambda *_: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task_id = bar.add_task(task, total=total)
        yield lambda *_: bar.advance(task_id)
