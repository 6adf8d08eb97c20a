"""What is known while a sheet's cells are read, and what is found wrong in them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

import polars as pl

from ingest.cells.words import foreign_words
from ingest.files.encodings import EncodingHints
from ingest.files.grid import as_written
from ingest.files.regions import country_of
from ingest.layouts.model import Layout
from ingest.sheets.sheet import Column, ColumnProblem, Sheet
from ledger.errors import Note, Problem
from ledger.events.checks import MOST_LISTED
from ledger.remedies import Action, Remedy
from ledger.site.site import FileConventions


def encoding_hints(
    conventions: FileConventions, timezone: str, names: list[str], layout: Layout
) -> EncodingHints:
    """Return the hints to a file's code page. `names` are ids and aliases that the file may hold."""

    def words() -> Iterator[str]:
        yield from (word.casefold() for word in (*names, *layout.required_headings))
        yield from foreign_words()

    return EncodingHints(layout.encoding or conventions.encoding, timezone, words)


@dataclass
class SheetContext:
    """A sheet with its layout and the site's conventions, and the problems and notes that reading it has raised.

    `max_listed` is how many rows to list for any one fault.
    """

    sheet: Sheet
    layout: Layout
    conventions: FileConventions
    timezone: str
    atmosphere_kpa: float = 0.0
    max_listed: int = MOST_LISTED
    # The decimal marks that the sheet's columns show.
    decimal_marks: set[str] = field(default_factory=set)
    problems: list[Problem] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)
    # How each column was read, for people.
    descriptions: dict[Column, list[str]] = field(default_factory=dict)
    # What had to be inferred, for the draft of a layout: its keys, and the units by heading.
    inferred_keys: dict[str, str] = field(default_factory=dict)
    inferred_units: dict[str, str] = field(default_factory=dict)
    # The units that each column's figures were converted from.
    units: dict[Column, set[str]] = field(default_factory=dict)
    # The layout's keys that had an effect.
    applied: set[str] = field(default_factory=set)

    @property
    def gallon(self) -> str | None:
        """Return "US" or "imperial", from the layout, the site's conventions or a US time zone; or else None."""
        return (
            self.layout.gallon
            or self.conventions.gallon
            or ("US" if country_of(self.timezone) == "US" else None)
        )

    @property
    def titles(self) -> str:
        """Return the text of the sheet's titles and remarks, a row to a line."""
        return "\n".join(" ".join(cells)[:300] for cells in list(self.sheet.remarks.values())[:200])

    def refuse_rows(self, column: Column, broken: pl.Series, expected: str, *remedies: Remedy) -> None:
        """Add a problem for each row where `broken` is true. `expected` completes the words "expected ..."."""
        if not broken.any():
            return
        rows, cells = self.sheet.rows.filter(broken), column.cells.filter(broken)
        self.problems += (
            Problem(
                f"expected {expected}", self.sheet.file, row, column.text, cell and as_written(cell), remedies
            )
            for row, cell in zip(rows.head(self.max_listed), cells.head(self.max_listed), strict=True)
        )
        if len(rows) > self.max_listed:
            more = f"{len(rows) - self.max_listed:,} more rows where {expected} was expected"
            self.problems.append(Problem(more, self.sheet.file, None, column.text, remedies=remedies))

    def refuse_column(self, column: Column, ambiguous: pl.Series, message: str, *remedies: Remedy) -> None:
        """Add a problem of the whole column if any row is `ambiguous`, with the first such row as the example."""
        first = ambiguous.arg_true().head(1)
        for row, cell in zip(self.sheet.rows.gather(first), column.cells.gather(first), strict=True):
            self.problems.append(
                ColumnProblem(message, self.sheet.file, row, column.text, cell and as_written(cell), remedies)
            )

    def describe(self, column: Column, phrase: str) -> None:
        """Add a phrase to the preview's account of how the column was read."""
        if phrase not in (descriptions := self.descriptions.setdefault(column, [])):
            descriptions.append(phrase)

    def note_assumption(self, column: Column, phrase: str, *remedies: Remedy) -> None:
        """Describe the column, and add a note: the user is always told of what the file does not state outright."""
        self.describe(column, phrase)
        self.notes.append(Note(f"{self.sheet.file}: {column.text!r} was read {phrase}.", remedies))


def convention_remedies(action: Action, *values: str) -> tuple[Remedy, Remedy]:
    """Return the two ways to settle a doubt: an option for this import, or the same key once in the site file."""
    return Remedy(action, "to say which", values=values), Remedy(
        Action.SITE_CONVENTION, "to say which", action.value
    )


def keeping_remedies(problems: Iterable[Problem], *actions: Action) -> list[Problem]:
    """Return the problems with only the remedies of these actions.

    Capacity tables and proving runs are read by the same code as measurements, but take none of an import's options.
    """
    return [
        replace(problem, remedies=tuple(remedy for remedy in problem.remedies if remedy.action in actions))
        for problem in problems
    ]
