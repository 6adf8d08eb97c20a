"""Workbooks as grids of text. Dates become ISO 8601, and numbers keep a point that cannot be mistaken."""

import io
import unicodedata
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from typing import Any, NamedTuple

import polars as pl
import xlrd
from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from ingest.files.grid import (
    MAX_WORKBOOK_CELLS,
    TYPED_POINT,
    Grid,
    Line,
    check_size,
    frame_of,
    trimmed_rows,
    unreadable,
    without_invisible,
)
from ingest.files.inspect_zip import Shown, as_shown, cells_as_shown
from ledger.errors import Note, RefusedError

ZIP, OLE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


class _Worksheet(NamedTuple):
    """A sheet of a workbook, as either parser gives it."""

    name: str
    hidden: bool
    lines: list[Line]
    # The first row, last row and first column of each merged range.
    merged: list[tuple[int, int, int]]


def read_workbook(content: bytes, file: str, notes: list[Note]) -> list[Grid]:
    """Return a grid for each visible sheet that holds anything, and add to `notes` each hidden one that does."""
    try:
        worksheets = list(
            _read_xls(content, file) if content.startswith(OLE) else _read_zipped(content, file)
        )
    except (RefusedError, KeyboardInterrupt, SystemExit):
        raise
    # The parsers fail in many ways on a damaged file, and a panic in Rust is no Exception.
    except BaseException as error:
        why = f"it is damaged, or locked with a password ({str(error)[:100] or type(error).__name__})"
        raise unreadable(file, f"expected a workbook that can be opened, but {why}") from error
    grids = []
    for worksheet in worksheets:
        _fill_down(worksheet)
        grid = Grid(
            file,
            *trimmed_rows(frame_of(worksheet.lines), pl.int_range(1, len(worksheet.lines) + 1, eager=True)),
            worksheet.name,
        )
        if grid.cells.height and worksheet.hidden:
            notes.append(Note(f"{grid.label}: this sheet is hidden, and was left out."))
        elif grid.cells.height:
            grids.append(grid)
    return grids


def _fill_down(worksheet: _Worksheet) -> None:
    """Copy a name or a date that is merged over several rows into each.

    A number is not copied: it would be counted again.
    """
    for first, last, column in worksheet.merged:
        cell = (
            worksheet.lines[first][column]
            if first < len(worksheet.lines) and column < len(worksheet.lines[first])
            else None
        )
        if cell and not cell.replace(TYPED_POINT, "").isdigit():
            for line in worksheet.lines[first + 1 : last + 1]:
                if any(line):
                    line[column] = cell


def _read_zipped(content: bytes, file: str) -> Iterator[_Worksheet]:
    """Yield the sheets of an .xlsx or .ods."""
    shown = cells_as_shown(content, file)
    workbook = CalamineWorkbook.from_filelike(io.BytesIO(content))
    for about in workbook.sheets_metadata:
        if about.typ == SheetTypeEnum.WorkSheet:
            sheet = workbook.get_sheet_by_name(about.name)
            lines = [list(map(_cell_text, line)) for line in sheet.to_python(skip_empty_area=False)]
            _write_in(lines, shown.get(about.name, {}))
            merged = [(start[0], end[0], start[1]) for start, end in sheet.merged_cell_ranges or ()]
            yield _Worksheet(about.name, about.visible != SheetVisibleEnum.Visible, lines, merged)


def _write_in(lines: list[Line], shown: Shown) -> None:
    """Put the texts into their cells, which may lie beyond all those that the parser saw."""
    width = max([*(column + 1 for _, column in shown), *map(len, lines[:1])], default=0)
    lines += [[] for _ in range(len(lines), max((row + 1 for row, _ in shown), default=0))]
    for line in lines if shown else ():
        line += [None] * (width - len(line))
    for (row, column), text in shown.items():
        lines[row][column] = text


def _read_xls(content: bytes, file: str) -> Iterator[_Worksheet]:
    """Yield the sheets of an .xls, Excel's format before 2007."""
    book = xlrd.open_workbook(
        file_contents=content, formatting_info=True, on_demand=True, logfile=io.StringIO()
    )
    formats = [
        getattr(book.format_map.get(style.format_key), "format_str", None) or "" for style in book.xf_list
    ]
    significant = {n: code for n, code in enumerate(formats) if as_shown(2, code)}

    def text(cell: Any) -> str | None:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return str(xlrd.error_text_from_code.get(cell.value, "#ERROR"))
        is_significant = (
            cell.ctype in (xlrd.XL_CELL_NUMBER, xlrd.XL_CELL_DATE) and cell.xf_index in significant
        )
        if is_significant and (shown := as_shown(cell.value, significant[cell.xf_index], book.datemode)):
            return shown
        if cell.ctype == xlrd.XL_CELL_DATE and 0 <= cell.value < 1e6:
            return _cell_text(
                timedelta(cell.value) if cell.value <= 1 else _day_or_time(cell.value, book.datemode)
            )
        return _cell_text(bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value)

    cells = 0
    for sheet in map(book.sheet_by_index, range(book.nsheets)):
        cells += sheet.nrows * sheet.ncols
        check_size(file, cells // 100, 100, MAX_WORKBOOK_CELLS)
        lines = [list(map(text, line)) for line in sheet.get_rows()]
        merged = [(first, end - 1, column) for first, end, column, _ in sheet.merged_cells]
        yield _Worksheet(sheet.name, bool(sheet.visibility), lines, merged)


def _day_or_time(serial: float, datemode: int) -> date:
    """Return a spreadsheet's serial number as a date if it is whole, and otherwise as a datetime."""
    moment: datetime = xlrd.xldate_as_datetime(serial, datemode)
    return moment.date() if serial.is_integer() else moment


def _cell_text(value: Any) -> str | None:
    """Return a typed cell as text, or None for an empty one."""
    if isinstance(value, str):
        return (value if value.isascii() else unicodedata.normalize("NFC", without_invisible(value))) or None
    if isinstance(value, float):
        return (
            f"{value:.0f}"
            if value.is_integer() and abs(value) < 1e15
            else f"{value:.15g}".replace(".", TYPED_POINT)
        )
    if isinstance(value, datetime):
        # A day's fraction in a float misses the second by a hair.
        near = value + timedelta(milliseconds=2)
        return (near.replace(microsecond=0) if near.microsecond <= 4000 else value).isoformat(" ")
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, time):
        value = timedelta(0, value.hour * 3600 + value.minute * 60 + value.second, value.microsecond)
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return str(value)
