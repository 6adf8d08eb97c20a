"""Measurements as the JSON that the ledger stores, and back."""

from collections.abc import Mapping, Sequence

import polars as pl

from ledger.events.fields import FIELDS
from ledger.events.measurements import Kind
from ledger.events.times import as_iso, from_iso

# `source` is the position of the import event, and `replaces` that of the version corrected.
LINKS = {"position": pl.Int64(), "source": pl.Int64(), "row": pl.Int64(), "replaces": pl.Int64()}


def _is_time(name: str) -> bool:
    return name in FIELDS and FIELDS[name].type == "time"


def encode(rows: pl.DataFrame, columns: Sequence[str]) -> pl.Expr:
    """Return an expression that gives each of these rows as one JSON object, without its blank fields."""
    given = [name for name in columns if rows[name].null_count() < rows.height]
    members = [as_iso(pl.col(name)) if _is_time(name) else pl.col(name) for name in given]
    text = pl.struct(members).struct.json_encode()
    if any(rows[name].has_nulls() for name in given):
        # Quotes within a value are escaped, so this matches whole members only. The first is never blank.
        text = text.str.replace_all(r',"[a-z0-9_]+":null', "")
    return text


def decode(kind: Kind, bodies: pl.Series) -> pl.DataFrame:
    """Return stored bodies as a frame with the columns of LINKS and of the kind."""
    return decode_lines(LINKS | kind.schema, "\n".join(bodies).encode())


def decode_lines(schema: Mapping[str, pl.DataType], lines: bytes) -> pl.DataFrame:
    """Return JSON Lines as a frame of that schema, with times in microseconds. Other members are ignored."""
    stored = {name: pl.String() if _is_time(name) else dtype for name, dtype in schema.items()}
    rows = pl.read_ndjson(lines, schema=stored) if lines else pl.DataFrame(schema=stored)
    return rows.with_columns(from_iso(pl.col(name)) for name in schema if _is_time(name))
