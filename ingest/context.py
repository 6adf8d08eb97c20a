"""What is known while a sheet is read, and what is found wrong in it."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import polars as pl

from ingest.cells.words import foreign_words
from ingest.files.encodings import Clues
from ingest.files.grid import as_written
from ingest.files.regions import country_of
from ingest.layouts.model import Layout
from ingest.sheets.sheet import Column, Sheet
from ledger.errors import Problem
from ledger.events.checks import MOST_LISTED
from ledger.site.site import FileConventions


def clues_for(usual: FileConventions, timezone: str, names: list[str], layout: Layout) -> Clues:
    def words() -> Iterator[str]:
        yield from (word.casefold() for word in (*names, *layout.needs))
        yield from foreign_words()

    return Clues(layout.encoding or usual.encoding, timezone, words)


@dataclass
class Context:
    """`usual` is the site's own way of writing files, and `most` the rows to list for any one fault."""

    sheet: Sheet
    layout: Layout
    usual: FileConventions
    timezone: str
    atmosphere_kpa: float = 0.0
    most: int = MOST_LISTED
    # The decimal marks that the sheet's columns show.
    marks: set[str] = field(default_factory=set)
    problems: list[Problem] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    # How each column was read, for people.
    phrases: dict[Column, list[str]] = field(default_factory=dict)
    # What was worked out, for a layout that would say it: under its keys, and the units by heading.
    settled: dict[str, str] = field(default_factory=dict)
    inferred_units: dict[str, str] = field(default_factory=dict)
    # The units that each column's figures were converted from.
    units: dict[Column, set[str]] = field(default_factory=dict)

    @property
    def gallon(self) -> str | None:
        return (
            self.layout.gallon or self.usual.gallon or ("US" if country_of(self.timezone) == "US" else None)
        )

    @property
    def titles(self) -> str:
        return "\n".join(" ".join(cells)[:300] for cells in list(self.sheet.remarks.values())[:200])

    def refuse(self, column: Column, broken: pl.Series, expected: str, name: str | None = None) -> None:
        """The rows where `broken` is true. `name` is the field, where the column's heading is another."""
        if not broken.any():
            return
        rows, cells = self.sheet.rows.filter(broken), column.cells.filter(broken)
        self.problems += (
            Problem(
                f"expected {expected}", self.sheet.file, row, name or column.text, cell and as_written(cell)
            )
            for row, cell in zip(rows.head(self.most), cells.head(self.most), strict=True)
        )
        if len(rows) > self.most:
            more = f"{len(rows) - self.most:,} more rows where {expected} was expected"
            self.problems.append(Problem(more, self.sheet.file, None, name or column.text))

    def ask(self, column: Column, doubtful: pl.Series, question: str) -> None:
        """A doubt about the whole column, shown by its first row. Skipping bad rows does not get past it."""
        first = doubtful.arg_true().head(1)
        for row, cell in zip(self.sheet.rows.gather(first), column.cells.gather(first), strict=True):
            self.problems.append(
                Question(question, self.sheet.file, row, column.text, cell and as_written(cell))
            )

    def say(self, column: Column, phrase: str) -> None:
        if phrase not in (phrases := self.phrases.setdefault(column, [])):
            phrases.append(phrase)

    def assume(self, column: Column, phrase: str) -> None:
        """Something that the file does not state outright, which the user is told in any case."""
        self.say(column, phrase)
        self.notes.append(f"{self.sheet.file}: {column.text!r} was read {phrase}.")


class Question(Problem):
    """A problem of a whole column or file, which an option settles."""


def option(name: str, values: str) -> str:
    return f"say which with --{name} {values}, or once with `{name.replace('-', '_')}` under [files] in the site file"
