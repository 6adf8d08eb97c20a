"""Read a feed's table as a file is read. A bad row is left out, so that it holds up no other."""

from dataclasses import dataclass, field, replace
from datetime import datetime

import polars as pl

from ingest.cells.aliases import SiteIds
from ingest.feeds.replies import Table
from ingest.files.grid import MAX_ROWS
from ingest.layouts.model import Layout
from ingest.read_file import FileReader, spare_columns
from ingest.repeats import find_repeats
from ingest.sheets.sheet import ColumnProblem
from ingest.values.rows import ImportContext
from ledger.book import Snapshot
from ledger.errors import Note, Problem, RefusedError
from ledger.events.checks import Batch, problems_in

# What is known of `Table.as_csv`, whatever a layout says of the same source's files.
_AS_WRITTEN = Layout(header_row=1, separator=",", encoding="utf-8")


@dataclass
class ReadTable:
    """A table's typed rows, a batch for each kind. The rows that have `problems` are still among them."""

    table: Table
    batches: list[Batch] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)
    gaps: list[Problem] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)


def read_table(table: Table, snapshot: Snapshot, now: datetime, trust: bool) -> ReadTable:
    """Return the table, typed. Raises RefusedError for a fault that leaving out rows does not get past."""
    if not table.lines:
        return ReadTable(table)
    history = snapshot.site_history
    context = ImportContext(SiteIds(history), history.calendar, now)
    checked_against = None if trust else snapshot
    reader = FileReader(history.latest, context, checked_against, {}, table.layout, _AS_WRITTEN, MAX_ROWS)
    reader.read(table.file, table.as_csv())
    parts = [part.batch for part in reader.parts]
    batches = [
        replace(
            next(each for each in parts if each.kind is kind),
            rows=pl.concat(each.rows.select("row", *kind.schema) for each in parts if each.kind is kind),
        )
        for kind in dict.fromkeys(each.kind for each in parts)
    ]
    problems = list(reader.problems)
    _refuse_unless_of_rows(table, problems, bool(batches))
    unread = {problem.row for problem in problems}
    problems += (p for each in batches for p in problems_in(each, history, MAX_ROWS) if p.row not in unread)
    bad = list({problem.row for problem in problems})
    repeats = find_repeats(
        snapshot, [replace(each, rows=each.rows.filter(~pl.col("row").is_in(bad))) for each in batches]
    )
    problems += repeats.problems
    _refuse_unless_of_rows(table, problems, bool(batches))
    notes = reader.notes + repeats.notes
    if spare := [repr(column.text) for column, _ in spare_columns(reader.parts)]:
        notes.append(
            Note(f"{table.file}: left out, as no part of a measurement: the column {', '.join(spare)}.")
        )
    return ReadTable(table, batches, problems, reader.gaps, notes)


def _refuse_unless_of_rows(table: Table, problems: list[Problem], has_rows: bool) -> None:
    general = [each for each in problems if not has_rows or not each.row or isinstance(each, ColumnProblem)]
    if general:
        raise RefusedError(f"{table.file} cannot be read.", general[:5])
