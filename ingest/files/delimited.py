"""Read text with a separator between its cells, such as CSV."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice

import polars as pl

from ingest.files.encodings import Decoded
from ingest.files.fixed_width import with_tabs
from ingest.files.grid import (
    MAX_COLUMNS,
    MAX_ROWS,
    Grid,
    check_limit,
    check_size,
    frame_of,
    trimmed_rows,
    unreadable,
)

# Columns lined up with blanks. A single blank separates only where nothing else does.
ALIGNED, BLANK = "  ", " "
_SEPARATORS = (";", "\t", ",", "|", ALIGNED)
_ANY_SEPARATOR = re.compile(r"[;\t|]|  |(?<!\d),|,(?!\d)")
_CHUNK_ROWS = 50_000
_CHUNK_CHARACTERS = 4 << 20


def read_delimited(decoded: Decoded, file: str, separator: str | None) -> Grid:
    """Return the text as a grid. With no `separator`, it is taken from Excel's `sep=` line, or else inferred."""
    text = decoded.text
    if declared := re.match(r'"?sep=(.)"?[,;]*(?=\n)', text, re.IGNORECASE):
        separator, text = separator or declared[1], text[declared.end() :]
    check_limit(file, text.count("\n"), MAX_ROWS, "rows")
    separator = separator or _separator_of(text)
    if separator == ALIGNED and (cut := with_tabs(text)):
        text = cut
    elif separator in (ALIGNED, BLANK):
        text = re.sub(f" {{{len(separator)},}}", "\t", re.sub(r"(?m)^ +|(?<! ) +$", "", text))
    between = "\t" if separator in (ALIGNED, BLANK) else separator
    cells, row, width = (_split_quoted if '"' in text else _split_unquoted)(text, between, file)
    return Grid(file, *trimmed_rows(cells, row, width), None, separator, decoded.encoding, decoded.ambiguous)


def _separator_of(text: str) -> str:
    """Return the separator that leaves most cells with no other separator in them."""
    sample = re.sub(r'"[^"]*"', "x", text[:200_000])
    lines = [line[:5000].strip(" ") for line in sample.split("\n") if line.strip()][:200]

    def clean_cell_count(separator: str) -> int:
        rows = [line.split(separator) for line in lines if separator in line]
        blank_counts = separator != ALIGNED
        return sum(
            not _ANY_SEPARATOR.search(cell.strip()) and (blank_counts or bool(cell))
            for row in rows
            for cell in row
        )

    best = max(_SEPARATORS, key=clean_cell_count)
    return best if clean_cell_count(best) else BLANK


def _split_unquoted(text: str, separator: str, file: str) -> tuple[pl.DataFrame, pl.Series, pl.Series]:
    """Return the cells, each row's number and each row's width, of text that has no quotes."""
    rows, columns, parts, widths = text.count("\n") + (not text.endswith("\n")), 1, [], []
    for part in _in_parts(text):
        parts.append(pl.Series([part]).str.split("\n").explode())
        widths.append(parts[-1].str.count_matches(separator, literal=True) + 1)
        columns = max(columns, int(widths[-1].to_numpy().max()))
        # Checked part by part, so that a file past the limit is refused before the rest of it takes memory.
        check_size(file, rows, columns)
    lines, width = pl.concat(parts), pl.concat(widths)
    cells = lines.str.split_exact(separator, columns - 1).struct.unnest()
    cells.columns = list(map(str, range(columns)))
    return cells, pl.int_range(1, len(lines) + 1, eager=True), width


def _in_parts(text: str) -> Iterator[str]:
    """Yield the text in runs of whole lines. Splitting reserves many times a text's size, however few its lines."""
    start = 0
    while (end := text.find("\n", start + _CHUNK_CHARACTERS)) >= 0:
        yield text[start:end]
        start = end + 1
    yield text[start:]


def _split_quoted(text: str, separator: str, file: str) -> tuple[pl.DataFrame, pl.Series, pl.Series]:
    """Return the cells, each row's number and each row's width, by the slower parser that quotes need."""
    rows: list[int] = []
    widths: list[int] = []
    chunks = []
    records = _records(text, separator, file)
    while chunk := list(islice(records, _CHUNK_ROWS)):
        rows += (row for row, _ in chunk)
        widths += (len(cells) for _, cells in chunk)
        check_size(file, len(rows), max(widths))
        chunks.append(frame_of([cells for _, cells in chunk]))
    return pl.concat(chunks, how="diagonal"), pl.Series(rows), pl.Series(widths)


def _records(text: str, separator: str, file: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the line on which each record starts, and its cells."""
    mark = re.escape(separator)
    if '" ' in text:
        text = re.sub(f'" +(?={mark}|\n|$)', '"', text)
    if '="' in text:
        # Excel's way to keep leading zeros.
        text = re.sub(f'(?m)(?:^|(?<={mark}))(?:=("[^"\n]*")|"="("[^"\n]*")"")', r"\1\2", text)
    if re.search(f"(?m)^(?:[^{mark}\n]*+{mark}){{{10 * MAX_COLUMNS}}}", text[: 1 << 20]):
        check_limit(file, 10 * MAX_COLUMNS, MAX_COLUMNS, "columns")
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
    row = 1
    try:
        for cells in reader:
            check_limit(file, len(cells), MAX_COLUMNS, "columns")
            yield row, cells
            row = reader.line_num + 1
    except csv.Error as error:
        raise unreadable(
            file, f"expected every quote to be closed, and a cell to end there ({error})", row
        ) from error
