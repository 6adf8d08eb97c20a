"""Refusals of input, and notes on input that was accepted. Nothing has been written when a refusal is raised."""

from collections.abc import Iterable
from dataclasses import dataclass
from difflib import get_close_matches

from ledger.remedies import Remedy, Wording, as_keyword, with_remedies


@dataclass(frozen=True)
class Problem:
    """A fault in the input, where it is, and what would get past it.

    `row` counts as a spreadsheet does. `column` is a heading, a field, or a key in a site file. `value` is what
    was found there. `message` names no flag or control: those follow from `remedies`.
    """

    message: str
    file: str | None = None
    row: int | None = None
    column: str | None = None
    value: str | None = None
    remedies: tuple[Remedy, ...] = ()

    def worded(self, wording: Wording) -> str:
        """Return a line with the place, the value found, the message and the remedies."""
        place = ", ".join(filter(None, [self.file, f"row {self.row}" if self.row else None, self.column]))
        found = "" if self.value is None else f"found {self.value[:80]!r}; "
        text = found + with_remedies(self.message, self.remedies, wording)
        return f"{place}: {text}" if place else text

    def __str__(self) -> str:
        return self.worded(as_keyword)


@dataclass(frozen=True)
class Note:
    """Something that was assumed or left out in accepted input, and how to have it read otherwise."""

    message: str
    remedies: tuple[Remedy, ...] = ()

    def worded(self, wording: Wording) -> str:
        """Return the message, followed by the remedies."""
        return with_remedies(self.message, self.remedies, wording)

    def __str__(self) -> str:
        return self.worded(as_keyword)


class RefusedError(Exception):
    """Input that is not accepted, with every problem found in it.

    `remedies` are for the refusal as a whole; each problem has its own. `code` is the `error` member in JSON.
    """

    code = "refused"

    def __init__(
        self, summary: str, problems: Iterable[Problem] = (), remedies: Iterable[Remedy] = ()
    ) -> None:
        self.summary = summary
        self.problems = list(problems)
        self.remedies = tuple(remedies)
        super().__init__(self.worded(as_keyword))

    def worded(self, wording: Wording) -> str:
        """Return the summary with its remedies, and under it a line for each problem."""
        summary = with_remedies(self.summary, self.remedies, wording)
        return "\n  ".join([summary, *(problem.worded(wording) for problem in self.problems)])


class ConflictError(RefusedError):
    """The input is well formed, but contradicts what the ledger holds."""

    code = "conflict"


class NotFoundError(RefusedError):
    """The input names a book, a measurement or something else that does not exist."""

    code = "not-found"


class StorageError(RefusedError):
    """The database or the disk failed. The transaction was rolled back."""

    code = "storage"


def one_of(value: str, known: Iterable[str]) -> str:
    """Return a hint for a mistyped name: the nearest known name, or else a list of the first twelve."""
    names = {name.casefold(): name for name in sorted(known)}
    if nearest := get_close_matches(value.casefold(), names, n=1):
        return f"did you mean {names[nearest[0]]}?"
    listed = ", ".join(list(names.values())[:12]) + (", …" if len(names) > 12 else "")
    return f"known: {listed or 'none'}"
