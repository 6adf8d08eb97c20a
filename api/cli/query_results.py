"""The rows that `sql` found, as a table, as JSON or as a file, each written a few rows at a time."""

import sys
from collections.abc import Iterator
from pathlib import Path

import polars as pl
import polars.selectors as cs
from polars.io.plugins import register_io_source

from api.cli.output import print_table
from api.reports.csv_text import as_csv
from ledger.store.atomic_files import replacing
from ledger.store.spool import Spool


def print_rows(rows: Spool) -> None:
    """Print the rows as a table."""
    headings = [f">{name}" if dtype.is_numeric() else name for name, dtype in rows.empty.schema.items()]
    cells = (["" if value is None else str(value) for value in row.values()] for row in rows)
    print_table(f"{len(rows):,} rows", headings, cells)


def print_rows_as_json(rows: Spool) -> None:
    """Print the rows as one JSON list."""
    sys.stdout.write("[")
    for number, some in enumerate(rows.frames()):
        text = some.with_columns(cs.datetime(time_zone="*").dt.strftime("%FT%T%.fZ")).write_json()
        sys.stdout.write("," * bool(number) + text[1:-1])
    print("]")


def write_rows(rows: Spool, path: Path) -> None:
    """Write the rows to a .csv or .parquet file, whole or not at all."""

    def source(*_: object) -> Iterator[pl.DataFrame]:
        return rows.frames()

    with replacing(path) as file:
        if path.suffix == ".parquet":
            register_io_source(source, schema=rows.empty.schema).sink_parquet(file)
            return
        headings = as_csv(rows.empty)
        file.write(headings.encode())
        file.writelines(as_csv(some).removeprefix(headings).encode() for some in rows.frames())
