"""Rows that an import did not book: a file of them to mend, and the event that records them."""

import csv
import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PurePath

import polars as pl

from ingest.files.grid import as_written
from ingest.mapping.fields import REASON_COLUMN
from ingest.sheets.sheet import Sheet
from ledger.errors import Problem
from ledger.events.administrative import RowsLeftOut
from ledger.remedies import Wording

# The event lists every row, but only this many reasons.
_MAX_REASONS = 1000


@dataclass(frozen=True)
class RejectedRows:
    """The bad rows of a sheet, as a file that can be mended and imported like any other.

    `content` is CSV with the rows as they were written, after a column of reasons. `name` is the name to save it
    under, `file` the sheet that it came from, and `rows` their count.
    """

    file: str
    name: str
    rows: int
    content: bytes

    def write_to(self, folders: Sequence[Path]) -> Path | None:
        """Write the file in the first folder that allows it, and return its path, or None if none does.

        Another file of that name may be half mended, so it is never replaced.
        """
        for folder in folders:
            for attempt in range(1, 1000):
                path = folder / (
                    self.name if attempt == 1 else self.name.replace(".left-out", f".left-out-{attempt}")
                )
                try:
                    with path.open("xb") as file:
                        file.write(self.content)
                except FileExistsError:
                    if not path.is_file() or path.read_bytes() != self.content:
                        continue
                except OSError:
                    break
                return path
        return None


def reasons_by_row(problems: Sequence[Problem], file: str, wording: Wording | None = None) -> dict[int, str]:
    """Return the problems of each row of the file as one line, in order of row.

    Without a `wording` the remedies are omitted, as suits the ledger, which is read by every way in.
    """
    reasons: dict[int, dict[str, None]] = {}
    for problem in problems:
        if problem.file == file and problem.row:
            unplaced = replace(problem, file=None, row=None)
            reason = unplaced.worded(wording) if wording else str(replace(unplaced, remedies=()))
            reasons.setdefault(problem.row, {})[reason] = None
    return {row: " | ".join(reasons[row]) for row in sorted(reasons)}


def file_to_mend(sheet: Sheet, reasons: dict[int, str]) -> RejectedRows:
    """Return the rows that have a reason as CSV, with the sheet's titles and headings."""
    grid = sheet.grid
    text = io.StringIO()
    writer = csv.writer(text, delimiter=grid.separator if grid.separator in (";", "\t", "|") else ",")
    headings = [column.text for column in sheet.columns]
    # Titles may name the tank or the unit.
    titles = {row: cells for row, cells in sheet.remarks.items() if row < max(reasons)}
    writer.writerows(cells for row, cells in titles.items() if row < min(reasons))
    writer.writerow([REASON_COLUMN, *headings])
    chosen = grid.row.is_in(pl.Series([*reasons, *(row for row in titles if row > min(reasons))]).implode())
    for row, line in zip(grid.row.filter(chosen), grid.cells.filter(chosen).iter_rows(), strict=True):
        cells = [as_written(cell or "") for cell in line]
        writer.writerow([f"row {row}: {reasons[row]}", *cells] if row in reasons else cells)
    stem = PurePath(grid.file).stem.removesuffix(".left-out")
    page = "".join(c if c.isalnum() else "-" for c in f".{grid.sheet}") if grid.sheet else ""
    return RejectedRows(
        grid.label, f"{stem}{page}.left-out.csv", len(reasons), text.getvalue().encode("utf-8-sig")
    )


def left_out_events(
    sheet: Sheet, sha256: str, bad: dict[int, str], gaps: dict[int, str]
) -> Iterator[RowsLeftOut]:
    """Yield an event for the sheet's bad rows and one for its gaps, where it has any. Both are reasons by row."""
    for why, reasons in (("bad rows", bad), ("gaps", gaps)):
        if reasons:
            yield RowsLeftOut(
                file=sheet.grid.file,
                sheet=sheet.grid.sheet,
                sha256=sha256,
                why=why,
                rows=list(reasons),
                reasons=list(reasons.values())[:_MAX_REASONS],
            )
