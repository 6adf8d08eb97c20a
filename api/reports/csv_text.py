"""Frames as CSV in which users' text stays text."""

import polars as pl

# A spreadsheet would run a cell that starts with one of these.
_FORMULA = r"^([=+\-@\t\r])"


def as_csv(rows: pl.DataFrame) -> str:
    """Return the rows as CSV. Nested values become JSON, and text that looks like a formula gets an apostrophe."""
    nested = [name for name, dtype in rows.schema.items() if dtype.is_nested()]
    rows = rows.with_columns(
        pl.struct(pl.col(name).alias("v"))
        .struct.json_encode()
        .str.strip_prefix('{"v":')
        .str.strip_suffix("}")
        .alias(name)
        for name in nested
    )
    rows = rows.with_columns(pl.col(pl.Duration, pl.Binary).map_elements(str, return_dtype=pl.String))
    rows = rows.with_columns(pl.col(pl.String).str.replace(_FORMULA, "'$1"))
    return rows.rename(lambda name: pl.Series([name]).str.replace(_FORMULA, "'$1").item()).write_csv()
