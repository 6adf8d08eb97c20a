"""Tell a file's format from its bytes, since its name often misleads, and read it into grids."""

import re
from dataclasses import replace

from ingest.files.delimited import read_delimited
from ingest.files.encodings import EncodingHints, decode
from ingest.files.grid import (
    MAX_CELLS,
    MAX_COLUMNS,
    MAX_FILE_BYTES,
    MAX_JSON_BYTES,
    MAX_ROWS,
    Grid,
    check_limit,
    unreadable,
)
from ingest.files.json_files import looks_like_json, read_json
from ingest.files.workbooks import OLE, ZIP, read_workbook
from ledger.errors import Note

_UNSUPPORTED_FORMATS = {
    b"%PDF": "a PDF; export the figures as CSV or .xlsx",
    b"\x1f\x8b": "a compressed file; unpack it first",
    b"PAR1": "a Parquet file; export it as CSV",
}


def read_grids(
    content: bytes, file: str, hints: EncodingHints, notes: list[Note], separator: str | None = None
) -> list[Grid]:
    """Return a grid for each sheet that holds anything, and add to `notes` any hidden sheet.

    Raises RefusedError if the file is empty, too large, or in no format that can be read.
    """
    check_limit(file, len(content), MAX_FILE_BYTES, "bytes")
    for start, what in _UNSUPPORTED_FORMATS.items():
        if content.startswith(start):
            raise unreadable(file, f"expected CSV, a workbook or JSON, but this is {what}")
    if content.startswith((ZIP, OLE)):
        grids = read_workbook(content, file, notes)
    else:
        _check_before_decoding(content, file)
        decoded = decode(content, file, hints)
        if re.match(r"\s*<(?:\?xml|!doctype|html|table|meta)", decoded.text[:1000], re.IGNORECASE):
            raise unreadable(
                file,
                "expected CSV, a workbook or JSON, but this is HTML or XML; open it, and save it as .xlsx",
            )
        if looks_like_json(decoded.text):
            grids = [replace(grid, ambiguous=decoded.ambiguous) for grid in read_json(decoded.text, file)]
        else:
            grids = [read_delimited(decoded, file, separator)]
    if not (grids := [grid for grid in grids if grid.cells.height]):
        raise unreadable(file, "expected a header row, but the file is empty")
    return grids


def _check_before_decoding(content: bytes, file: str) -> None:
    """Refuse text that is plainly past a limit while it is still bytes, since decoding it takes several copies."""
    if len(content) <= MAX_ROWS:
        return
    start = content[:20_000].replace(b"\0", b"").decode("ascii", "ignore")
    if looks_like_json(start):
        check_limit(file, len(content), MAX_JSON_BYTES, "bytes of JSON")
        check_limit(file, content.count(b"{") + content.count(b"["), MAX_ROWS + 1, "objects and lists")
        return
    check_limit(file, max(content.count(b"\n"), content.count(b"\r")), MAX_ROWS, "rows")
    lines = start.splitlines()
    separator = max(";\t,|", key=lambda mark: sum(mark in line for line in lines))
    if content.count(separator.encode(), 0, 1 << 20) > MAX_COLUMNS and b"\n" not in content[: 1 << 20]:
        check_limit(
            file,
            content.count(separator.encode()) * (b"\r" not in content[: 1 << 20]),
            MAX_COLUMNS,
            "columns",
        )
    check_limit(file, content.count(separator.encode()), MAX_CELLS, "cells")
