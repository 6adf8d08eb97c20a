"""What is peculiar to a movement log: the ways of saying that an entry still runs, and its column of meters."""

from dataclasses import replace

import polars as pl

from ingest.cells.aliases import SiteIds
from ingest.cells.words import cell_words
from ingest.mapping.fields import ColumnMapping
from ingest.sheets.sheet import Column, Sheet
from ingest.values.context import SheetContext
from ledger.events.measurements import TRANSFER
from ledger.remedies import Action, Remedy


def with_running_ends_blank(sheet: Sheet, mapping: ColumnMapping) -> Sheet:
    """Return the sheet with a word such as "running" blanked where it stands in place of an entry's end."""
    ends = mapping.times["time"][-1].parts if "time" in mapping.times else []
    columns = [
        replace(column, cells=column.cells.set(_says(column, "running", "blank"), None))
        if column in ends
        else column
        for column in sheet.columns
    ]
    return replace(sheet, columns=columns)


def still_running(mapping: ColumnMapping, sheet: Sheet) -> pl.Series:
    """Return whether each row is an entry with no end. Where the end's date is the row's own, its clock is blank."""
    if not mapping.kind.may_be_open or "time" not in mapping.times:
        return pl.repeat(mapping.kind.may_be_open, len(sheet.rows), eager=True)
    end = mapping.times["time"][-1]
    own = end.parts[-1:] if end.shares_date else end.parts
    return pl.select(pl.all_horizontal(column.cells.is_null() for column in own)).to_series()


def check_statuses(running: pl.Series, context: SheetContext) -> pl.Series:
    """Return the rows whose status says, rightly, that they still run. Refuse a finished entry that has no end."""
    rightly = pl.repeat(False, len(running), eager=True)
    for column in context.sheet.columns_meaning("status") if running.any() else ():
        says_running = _says(column, "running")
        rightly |= running & says_running
        context.refuse_rows(
            column, running & _says(column, "finished") & ~says_running, "an end time for a finished entry"
        )
    return rightly


def refuse_unread_meters(mapping: ColumnMapping, names: SiteIds, context: SheetContext) -> None:
    """Refuse a log's unused column of meters. Passed over, it would make line-ups into movements of their own."""
    if mapping.kind is not TRANSFER or "meter" in mapping.fields:
        return
    meters = names.matcher_for("meters")
    for column in context.sheet.columns:
        unused = column not in mapping.used and column.heading.meaning != "ignore"
        if unused and column.sample and all(map(meters.id_of, column.sample)):
            context.refuse_column(
                column,
                column.cells.is_not_null(),
                "this column names meters, but its heading is not understood",
                Remedy(Action.COLUMNS, "if these entries route them", column.text, ("meter",)),
                Remedy(Action.COLUMNS, "to leave it out", column.text, ("ignore",)),
            )


def _says(column: Column, *concepts: str) -> pl.Series:
    """Return which cells hold a word for one of the concepts."""
    words = [word for concept in concepts for word in cell_words(concept)]
    return column.cells.str.to_lowercase().is_in(words).fill_null(False)
