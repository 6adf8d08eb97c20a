"""The book that a script holds. It reads as `api.notebook` does, and writes through the functions that commands use."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from os import PathLike
from pathlib import Path
from typing import Literal, TypedDict, Unpack

import polars as pl

import ledger.book
from api.authors import author_of
from api.notebook import Day, OpenBook
from ingest.import_files import Imported, Options, import_files
from ingest.import_frame import import_frame
from ingest.layouts.model import layout_of, read_layout
from ingest.site.site_file import read_site
from ledger.errors import RefusedError
from ledger.events.measurements import kind_named
from ledger.events.times import parse_day
from ledger.recording import amendment_from_options
from reconcile.runs import daily_runs
from reconcile.runs.findings import findings, findings_within

FilePath = str | PathLike[str]


class ImportOptions(TypedDict, total=False):
    """The keyword arguments of an import. Each does what the option of that name does for `gaugebook import`.

    `layout` is a saved layout's name, or the path of a .toml file. The keys from `columns` on are those of a layout.
    """

    kind: str
    amend: bool
    reinstate: bool
    reason: str
    trust: bool
    distinct: bool
    dry_run: bool
    layout: FilePath
    columns: Mapping[str, str]
    units: Mapping[str, str]
    set: Mapping[str, str]
    only: Mapping[str, str | Sequence[str]]
    unless: Mapping[str, str | Sequence[str]]
    identity: str | Sequence[str]
    sheet: str | Sequence[str]
    header_row: int
    encoding: str
    separator: str
    decimal_mark: Literal[".", ","]
    gallon: Literal["US", "imperial"]
    date_order: Literal["day-first", "month-first"]
    date_format: str
    timezone: str
    overnight: Literal["date-in", "date-out"]
    day_only: Literal["opens", "closes"]


@dataclass(frozen=True)
class ImportResult:
    """How many measurements an import recorded, found already there, and amended.

    `position` is the ledger's afterwards. `notes` say what was assumed or left out in reading the input.
    """

    recorded: int
    already_recorded: int
    amended: int
    position: int
    notes: tuple[str, ...]


class Book(OpenBook):
    """An open book. Get one from `open_book` or `create_book`, and close it, or use it in a `with` block.

    Reads stay at one `position`, so that their frames agree with each other, whatever other programs record meanwhile.
    An import or a reconciliation through this object moves that position to the end of the ledger.
    """

    def __init__(self, book: ledger.book.Book, as_of: str | None, author: str | None) -> None:
        super().__init__(book, as_of)
        self._is_in_the_past = as_of is not None
        self._author = author_of(author)

    def import_files(self, *paths: FilePath, **options: Unpack[ImportOptions]) -> ImportResult:
        """Record the files' measurements, all or none, and return the counts. Repeating an import is harmless."""
        self._refuse_if_in_the_past()
        if not paths:
            raise RefusedError("Name at least one file to import.")
        imported = import_files(self._book, list(map(Path, paths)), self._author, _import_options(options))
        return self._after_import(imported)

    def import_frame(
        self, frame: pl.DataFrame, name: str = "frame.csv", **options: Unpack[ImportOptions]
    ) -> ImportResult:
        """Record a Polars frame's rows, all or none, and return the counts.

        Columns are named as in a file. A time with no zone is on the site's clock. The frame is kept in the ledger as a
        CSV file called `name`, and a refusal gives rows of that file: the first measurement is row 2.
        """
        self._refuse_if_in_the_past()
        if not isinstance(frame, pl.DataFrame):
            raise TypeError("Expected a polars.DataFrame. Collect a lazy frame, or use polars.from_pandas.")
        return self._after_import(
            import_frame(self._book, frame, self._author, _import_options(options), name)
        )

    def reconcile(self, first: Day, last: Day) -> pl.DataFrame:
        """Run each accounting day in turn, record the runs, and return the findings that stand in that period.

        The columns are those of `findings`. A day whose data have not changed since its last run is not run again.
        """
        self._refuse_if_in_the_past()
        days = parse_day(str(first)), parse_day(str(last))
        daily_runs.reconcile(self._book, *days, self._author)
        self._snapshot = self._book.at()
        standing = [finding.id for finding in findings_within(findings(self._snapshot), *days)]
        return self.findings().filter(pl.col("id").is_in(standing))

    def _after_import(self, imported: Imported) -> ImportResult:
        """Move to the end of the ledger, and return the import's result."""
        self._snapshot, receipt = self._book.at(), imported.receipt
        notes = tuple(map(str, imported.notes))
        return ImportResult(
            receipt.recorded, receipt.already_recorded, receipt.amended, receipt.position, notes
        )

    def _refuse_if_in_the_past(self) -> None:
        if self._is_in_the_past:
            raise RefusedError("A book that was opened with as_of is read only. To write, open it without.")


def open_book(
    folder: FilePath = ".", as_of: int | str | date | datetime | None = None, *, author: str | None = None
) -> Book:
    """Return the book in a folder as it stands, or read only as it stood at a position, a time or the end of a day.

    `author` is recorded with all that is written. By default it is GAUGEBOOK_AUTHOR, or else your login name.
    """
    book = ledger.book.Book.open(Path(folder))
    try:
        return Book(book, None if as_of is None else str(as_of), author)
    except BaseException:
        book.close()
        raise


def create_book(folder: FilePath, site_file: FilePath, *, author: str | None = None) -> Book:
    """Start a book in a folder from a site file, as `gaugebook init` does, and return it open.

    A folder that already has a book is refused. What was assumed in reading the site file is issued as a warning.
    """
    notes: list[str] = []
    site = read_site(Path(site_file), notes)
    for note in notes:
        warnings.warn(str(note), stacklevel=2)
    return Book(ledger.book.Book.create(Path(folder), site, author_of(author)), None, author)


def _import_options(given: ImportOptions) -> Options:
    """Return the importer's options. A keyword that is none of its own is checked as a key of a layout."""
    own = ("kind", "amend", "reinstate", "reason", "trust", "distinct", "dry_run", "layout")
    kind, layout = given.get("kind"), str(given.get("layout") or "")
    return Options(
        kind=kind_named(kind) if kind else None,
        amend=amendment_from_options(
            given.get("amend", False), given.get("reason"), given.get("reinstate", False)
        ),
        layout=read_layout(Path(layout)) if layout.lower().endswith(".toml") else layout or None,
        dry_run=given.get("dry_run", False),
        from_options=layout_of({key: value for key, value in given.items() if key not in own}),
        trust=given.get("trust", False),
        distinct=given.get("distinct", False),
    )
