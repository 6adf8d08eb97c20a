"""A file as a grid of text. Nothing is inferred here, so leading zeros and odd cells survive."""

import csv
import io
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from ledger.errors import Problem, RefusedError
from ledger.events.checks import MOST_LISTED


@dataclass(frozen=True)
class Sheet:
    """`cells` has one text column for each heading, blank cells as nulls. `rows` are their line numbers."""

    file: str
    cells: pl.DataFrame
    rows: pl.Series
    problems: list[Problem]


def unreadable(file: str, message: str, row: int | None = None) -> RefusedError:
    return RefusedError(f"{file} cannot be read.", [Problem(message, file, row)])


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise unreadable(str(path), f"expected a readable file ({error.strerror})") from error


def as_text(content: bytes, file: str) -> str:
    try:
        text = content.decode("utf-8-sig")
    except UnicodeDecodeError as error:
        raise unreadable(file, "expected UTF-8 text", content.count(b"\n", 0, error.start) + 1) from error
    if "\0" in text:
        raise unreadable(file, "expected UTF-8 text, but it holds NUL bytes")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_sheet(content: bytes, file: str) -> Sheet:
    lines = _split(as_text(content, file), file)
    lines = lines.filter(pl.col("cells").list.join("").str.strip_chars() != "")
    if lines.is_empty():
        raise unreadable(file, "expected a header row, but the file is empty")
    headings = [heading.strip() for heading in lines["cells"][0]]
    if repeated := sorted({heading for heading in headings if headings.count(heading) > 1}):
        raise unreadable(file, f"expected each heading once, but found {repeated} twice", lines["row"][0])
    body = lines.slice(1).with_columns(width=pl.col("cells").list.len())
    ragged = body.filter(pl.col("width") != len(headings)).head(MOST_LISTED)
    problems = [
        Problem(f"expected {len(headings)} cells like the header, but found {width}", file, row)
        for row, width in ragged.select("row", "width").iter_rows()
    ]
    body = body.filter(pl.col("width") == len(headings))
    cells = body.select(
        pl.col("cells").list.get(n).str.strip_chars().replace("", None).alias(heading)
        for n, heading in enumerate(headings)
    )
    return Sheet(file, cells, body["row"], problems)


def _split(text: str, file: str) -> pl.DataFrame:
    if '"' not in text:
        lines = pl.DataFrame({"cells": pl.Series([text]).str.split("\n").explode().str.split(",")})
        return lines.with_columns(row=pl.int_range(pl.len()) + 1)
    reader = csv.reader(io.StringIO(text), strict=True)
    try:
        numbered = [(cells, reader.line_num) for cells in reader]
    except csv.Error as error:
        raise unreadable(file, f"expected well-formed CSV ({error})", reader.line_num) from error
    return pl.DataFrame(numbered, schema={"cells": pl.List(pl.String), "row": pl.Int64}, orient="row")
