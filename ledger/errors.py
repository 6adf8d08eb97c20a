"""Refusals: input that is not accepted. Nothing has been written when one is raised."""

from collections.abc import Iterable
from dataclasses import dataclass
from difflib import get_close_matches


@dataclass(frozen=True)
class Problem:
    """One fault in the input. `row` counts as a spreadsheet does; `column` is a key in a site file."""

    message: str
    file: str | None = None
    row: int | None = None
    column: str | None = None
    value: str | None = None

    def __str__(self) -> str:
        place = ", ".join(filter(None, [self.file, f"row {self.row}" if self.row else None, self.column]))
        found = "" if self.value is None else f"found {self.value[:80]!r}; "
        return f"{place}: {found}{self.message}" if place else found + self.message


class RefusedError(Exception):
    code = "refused"

    def __init__(self, summary: str, problems: Iterable[Problem] = ()) -> None:
        self.summary = summary
        self.problems = list(problems)
        super().__init__("\n  ".join([summary, *map(str, self.problems)]))


class ConflictError(RefusedError):
    """The input is well formed, but contradicts what the ledger holds."""

    code = "conflict"


class NotFoundError(RefusedError):
    code = "not-found"


class StorageError(RefusedError):
    """The database or the disk failed. The transaction was rolled back."""

    code = "storage"


def one_of(value: str, known: Iterable[str]) -> str:
    """A hint for a mistyped name: the nearest known one, or else the list."""
    names = {name.casefold(): name for name in sorted(known)}
    if nearest := get_close_matches(value.casefold(), names, n=1):
        return f"did you mean {names[nearest[0]]}?"
    listed = ", ".join(list(names.values())[:12]) + (", …" if len(names) > 12 else "")
    return f"known: {listed or 'none'}"
