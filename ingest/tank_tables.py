"""Reads a capacity table, and names the rows that cannot be right."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import polars as pl

from ingest.measurements import numbers
from ingest.sheets import read_bytes, read_sheet, unreadable
from ledger.errors import Problem, RefusedError


def read_table(path: Path) -> dict[str, Any]:
    """The table as the site description holds it."""
    sheet = read_sheet(read_bytes(path), path.name)
    headings = sheet.cells.columns
    gauge = next((name for name in ("level_mm", "ullage_mm") if name in headings), None)
    if gauge is None or "volume_m3" not in headings:
        raise unreadable(
            path.name,
            f"expected the columns level_mm (or ullage_mm) and volume_m3; found {', '.join(headings)}",
        )
    (gauge_mm, gauge_faults), (volume_m3, volume_faults) = numbers(sheet, gauge), numbers(sheet, "volume_m3")
    points = pl.DataFrame({"row": sheet.rows, "gauge": gauge_mm, "volume": volume_m3})
    problems = sheet.problems + gauge_faults + volume_faults
    problems += [
        Problem("expected a value", path.name, row, name)
        for name in (gauge, "volume_m3")
        for row in sheet.rows.filter(sheet.cells[name].is_null())
    ]
    points = points.drop_nulls().sort("gauge", maintain_order=True)
    problems += _slips(points, gauge, path.name)
    if points.height < 2 and not problems:
        problems.append(Problem("expected at least two rows", path.name))
    if problems:
        raise RefusedError(f"The table {path.name} was refused.", problems)
    return {
        "name": path.name,
        "gauge": gauge,
        "gauge_mm": points["gauge"].to_list(),
        "volume_m3": points["volume"].to_list(),
    }


def _slips(points: pl.DataFrame, gauge: str, file: str) -> Iterator[Problem]:
    rising = 1 if gauge == "level_mm" else -1
    rows = points.rows()
    for n, (row, gauge_mm, volume_m3) in enumerate(rows):
        if volume_m3 < 0:
            yield Problem("expected zero or more", file, row, "volume_m3", f"{volume_m3:g}")
        elif n and gauge_mm == rows[n - 1][1]:
            yield Problem(
                f"expected each reading once; row {rows[n - 1][0]} has it too",
                file,
                row,
                gauge,
                f"{gauge_mm:g}",
            )
        elif n and (volume_m3 - rows[n - 1][2]) * rising < 0:
            than = f"{'at least' if rising > 0 else 'at most'} the {rows[n - 1][2]:g} of row {rows[n - 1][0]}"
            yield Problem(f"expected {than}", file, row, "volume_m3", f"{volume_m3:g}")


def read_lookup(path: Path) -> dict[str, Any]:
    """A table of corrections: its first column is the entry, and any other cell may be blank."""
    sheet = read_sheet(read_bytes(path), path.name)
    entry, *columns = sheet.cells.columns
    values, faults = zip(*(numbers(sheet, heading) for heading in sheet.cells.columns), strict=True)
    problems = [*sheet.problems, *(problem for found in faults for problem in found)]
    problems += [
        Problem("expected a value", path.name, row, entry)
        for row in sheet.rows.filter(sheet.cells[entry].is_null())
    ]
    if not columns:
        problems.append(Problem("expected at least two columns", path.name))
    if problems:
        raise RefusedError(f"The table {path.name} was refused.", problems)
    cells = pl.DataFrame(list(values[1:])).rows()
    return {
        "name": path.name,
        "entry": entry,
        "rows": values[0].to_list(),
        "columns": columns,
        "cells": cells,
    }
