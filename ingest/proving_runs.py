"""Reads a file of proving runs."""

from pathlib import Path

import polars as pl

from ingest.sheets import read_bytes, read_sheet
from ledger.errors import Problem, RefusedError, one_of
from ledger.provings.runs import LABELS, RANGES, RunSheet


def read_runs(path: Path) -> RunSheet:
    """An unknown column is refused: a misspelt correction would otherwise go into the meter's factor."""
    content = read_bytes(path)
    sheet = read_sheet(content, path.name)
    known = (*LABELS, *RANGES)
    problems = list(sheet.problems) + [
        Problem(f"not a column of a proving; {one_of(heading, known)}", path.name, None, heading)
        for heading in sheet.cells.columns
        if heading not in known
    ]
    cells = sheet.cells.with_columns(
        pl.lit(None, pl.String).alias(name) for name in known if name not in sheet.cells
    )
    rows = cells.select(
        *LABELS, pl.col(*RANGES).cast(pl.Float64, strict=False).fill_nan(None), row=sheet.rows
    )
    for name in RANGES:
        unread = cells[name].is_not_null() & rows[name].is_null()
        problems += [
            Problem("expected a number, such as 1234.5", path.name, row, name, text)
            for row, text in zip(sheet.rows.filter(unread), cells[name].filter(unread), strict=True)
        ]
    if sheet.cells.is_empty():
        problems.append(Problem("expected at least one run", path.name))
    if problems:
        raise RefusedError("The proving runs were refused.", problems)
    return RunSheet(path.name, rows, content)
