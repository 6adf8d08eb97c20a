"""Reads measurement files into typed rows, and imports them."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path

import polars as pl

from ingest.sheets import Sheet, read_bytes, read_sheet, unreadable
from ingest.times import DayEnd, read_times
from ledger.book import Book
from ledger.errors import Problem, RefusedError
from ledger.events.checks import Batch, any_of, broken
from ledger.events.fields import FIELDS
from ledger.events.measurements import KINDS, Kind, Rule
from ledger.events.times import Calendar
from ledger.recording import Amendment, Receipt, check, record

col = pl.col


@dataclass(frozen=True)
class Options:
    """`layout` names a saved layout; without it, one that matches a file applies by itself."""

    kind: Kind | None = None
    amend: Amendment | None = None
    day_only: DayEnd | None = None
    layout: str | None = None
    dry_run: bool = False
    skip_bad_rows: bool = False


@dataclass(frozen=True)
class Understood:
    """How one file or sheet was read. Each of `columns` is a heading, its field if any, and a phrase."""

    file: str
    kind: str
    rows: int
    columns: Sequence[tuple[str, str | None, str]]
    preview: pl.DataFrame


@dataclass(frozen=True)
class Imported:
    receipt: Receipt
    notes: list[str]
    understood: list[Understood]


@dataclass
class Reading:
    """What was made of some files. `notes` say what was passed over."""

    batches: list[Batch] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    understood: list[Understood] = field(default_factory=list)


_AS_FOUND = Options()


def import_files(book: Book, paths: Sequence[Path], author: str, options: Options = _AS_FOUND) -> Imported:
    return import_contents(book, [(path.name, read_bytes(path)) for path in paths], author, options)


def import_contents(
    book: Book, files: Sequence[tuple[str, bytes]], author: str, options: Options = _AS_FOUND
) -> Imported:
    """All of the files, each given as its name and content, or nothing."""
    history = book.at().site
    reading = Reading()
    for name, content in files:
        try:
            _read_file(content, name, options.kind, history.calendar, options.day_only, reading)
        except RefusedError as error:
            reading.problems += error.problems
    if reading.problems:
        check(reading.batches, history, reading.problems)
    receipt = record(book, reading.batches, author, options.amend, options.dry_run)
    return Imported(receipt, reading.notes, reading.understood)


def _read_file(
    content: bytes,
    file: str,
    kind: Kind | None,
    calendar: Calendar,
    day_only: DayEnd | None,
    reading: Reading,
) -> None:
    sheet = read_sheet(content, file)
    headings = sheet.cells.columns
    kind = kind or _kind_of(sheet)
    faults = [
        Problem(
            f"expected this column in a {kind.name} file; found {', '.join(headings)}", file, None, missing
        )
        for missing in _missing(kind, headings)
    ]
    for heading in headings:
        if heading not in kind.schema:
            absent = [name for name in kind.schema if name not in headings]
            if meant := get_close_matches(heading.lower(), absent, n=1, cutoff=0.7):
                faults.append(
                    Problem(f"not a column of a {kind.name}; did you mean {meant[0]}?", file, None, heading)
                )
            else:
                reading.notes.append(
                    f"{file}: the column {heading!r} means nothing in a {kind.name}, and was left out."
                )
    if faults:
        raise RefusedError(f"{file} has the wrong columns.", faults)
    rows, problems = typed(sheet, kind, calendar, day_only)
    reading.problems += sheet.problems + problems
    known = [heading for heading in headings if heading in kind.schema]
    columns = [(name, name, "as written") if name in known else (name, None, "left out") for name in headings]
    reading.understood.append(Understood(file, kind.name, rows.height, columns, rows.select(known).head()))
    reading.batches.append(Batch(kind, rows, file, {"sha256": hashlib.sha256(content).hexdigest()}, content))


def _missing(kind: Kind, headings: Sequence[str]) -> list[str]:
    groups = [*((name,) for name in kind.required), *kind.alternatives]
    return [any_of(group) for group in groups if not set(group) & set(headings)]


def _kind_of(sheet: Sheet) -> Kind:
    """The kind whose required columns are there; or the nearest, so that the refusal can name what is not."""
    headings = sheet.cells.columns
    fits = sorted(
        KINDS.values(), key=lambda kind: (len(_missing(kind, headings)), -len(kind.schema.keys() & headings))
    )
    complete = [kind for kind in fits if not _missing(kind, headings)]
    if len(complete) > 1 and not set(headings) <= complete[0].schema.keys():
        names = " or a ".join(kind.name for kind in complete)
        raise unreadable(sheet.file, f"these columns could be a {names}; say which with --kind")
    nearest = complete[0] if complete else max(fits, key=lambda kind: len(kind.schema.keys() & headings))
    if len(nearest.schema.keys() & headings) < 2:
        raise unreadable(
            sheet.file, f"expected the columns of one of {', '.join(KINDS)}; found {', '.join(headings)}"
        )
    return nearest


def numbers(sheet: Sheet, heading: str) -> tuple[pl.Series, list[Problem]]:
    values = sheet.cells[heading].cast(pl.Float64, strict=False)
    values = values.set(~values.is_finite().fill_null(True), None) + 0.0  # adding zero turns -0 into 0
    rule = Rule(heading, col(heading).is_not_null() & pl.lit(values).is_null(), "a number, such as 1234.5")
    return values, list(broken(sheet.cells.select(heading, row=sheet.rows), [rule], sheet.file))


def typed(
    sheet: Sheet, kind: Kind, calendar: Calendar, day_only: DayEnd | None
) -> tuple[pl.DataFrame, list[Problem]]:
    columns, problems = {"row": sheet.rows}, []
    instruments = sheet.cells.with_columns(
        kind.instrument_id
        if kind.instrument and kind.instrument[0] in sheet.cells
        else pl.lit("").alias("instrument")
    )["instrument"]
    for name in (name for name in kind.schema if name in sheet.cells):
        cells = sheet.cells[name]
        if FIELDS[name].type == "number":
            columns[name], found = numbers(sheet, name)
            problems += found
        elif FIELDS[name].type == "time":
            bare_day = kind.bare_day_of(name) or day_only
            read = read_times(cells, calendar, bare_day, instruments, once="time" in kind.identity)
            columns[name] = read["time"]
            rules = [
                Rule(name, col("expected") == text, text)
                for text in read["expected"].drop_nulls().unique().sort()
            ]
            problems += broken(read.with_columns(cells, row=sheet.rows), rules, sheet.file)
        else:
            columns[name] = cells
    return kind.complete(pl.DataFrame(columns)), problems
