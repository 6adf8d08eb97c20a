"""What a feed is asked for, and what it answers, whatever its kind."""

import csv
import io
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ingest.layouts.model import Layout

# As a spreadsheet counts: the header is row 1.
FIRST_ROW = 2


class FeedError(Exception):
    """A feed gave no reply that can be trusted. The message may hold a secret until it has been scrubbed."""


class Window(NamedTuple):
    """The time after `after_us`, up to and with `until_us`."""

    after_us: int
    until_us: int


@dataclass(frozen=True)
class Table:
    """Rows of text that are read as a file is.

    A table with an `instrument` speaks for that one alone, and any other for the whole feed.
    """

    file: str
    headings: Sequence[str]
    lines: Sequence[Sequence[str]]
    layout: Layout
    instrument: str | None = None

    def as_csv(self) -> bytes:
        """Return the table as a CSV file."""
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows([self.headings, *self.lines])
        return text.getvalue().encode()


@dataclass
class Reply:
    """The tables that came whole, and why any others did not."""

    tables: list[Table] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
