"""Read a file of meter proving runs."""

from dataclasses import replace
from pathlib import Path

import polars as pl

from ingest.cells.headings import Heading
from ingest.cells.words import match_key
from ingest.files.detect_format import read_grids
from ingest.files.encodings import EncodingHints
from ingest.files.grid import TYPED_POINT, read_bytes, unreadable
from ingest.layouts.model import Layout
from ingest.sheets.sheet import Column, placeholder_heading, read_sheet
from ingest.values.context import SheetContext, keeping_remedies
from ingest.values.numeric_column import read_unitless
from ledger.errors import Problem, RefusedError, one_of
from ledger.meter_proving.runs import LABELS, RANGES, RunSheet
from ledger.site.site import FileConventions


def read_runs(path: Path) -> RunSheet:
    """Return the runs, one to a row, with the file's bytes.

    An unknown column is refused: a misspelt correction would otherwise go into the meter's factor.
    """
    content = read_bytes(path)
    known = {match_key(name): name for name in (*LABELS, *RANGES)}
    grid, *others = read_grids(content, path.name, EncodingHints(), [])
    if others:
        raise unreadable(path.name, "expected the runs on the only sheet")
    sheet = read_sheet(grid, lambda text: match_key(text) in known)
    context = SheetContext(sheet, Layout(), FileConventions(), "UTC", problems=list(sheet.problems))
    context.decimal_marks = {mark for column in sheet.columns for mark in column.numbers.decimal_marks}
    given: dict[str, Column] = {}
    for index, column in enumerate(sheet.columns):
        name = known.get(match_key(column.text))
        if name and name not in given:
            given[name] = replace(column, heading=Heading(name, rank=0))
        elif column.sample or column.text != placeholder_heading(index):
            message = (
                "expected each column once"
                if name
                else f"not a column of a proving; {one_of(column.text, known.values())}"
            )
            context.problems.append(Problem(message, path.name, None, column.text))
    context.problems += (
        Problem(f"expected a cell under each heading, but found {width}", path.name, row)
        for row, width in sheet.short_rows.iter_rows()
    )
    blank = Column("", Heading(), sheet.constant(None))
    labels = {name: given.get(name, blank).cells.str.replace(TYPED_POINT, ".") for name in LABELS}
    figures = {name: read_unitless(given.get(name, blank), context) for name in RANGES}
    rows = pl.DataFrame(labels | figures | {"row": sheet.rows})
    if rows.is_empty():
        context.problems.append(Problem("expected at least one run", path.name))
    if context.problems:
        raise RefusedError("The proving runs were refused.", keeping_remedies(context.problems))
    return RunSheet(path.name, rows, content)
