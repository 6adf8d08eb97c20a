"""Look inside an .xlsx or .ods before it is parsed: for its true size, and for cells that the parser would lose.

Calamine gives an error cell as blank, 0.05 % as 0.0005, and midnight as a bare day. This finds the text that such cells
show. It goes by the XML's elements and local names, since programs differ in prefixes, order and what they leave out.
"""

import io
import posixpath
import re
import zipfile
from collections.abc import Callable
from datetime import date, timedelta
from decimal import Decimal
from functools import lru_cache
from xml.parsers import expat

from ingest.files.grid import (
    MAX_UNPACKED_BYTES,
    MAX_WORKBOOK_CELLS,
    TYPED_POINT,
    check_limit,
    check_size,
    unreadable,
)

NO_RESULT = "#FORMULA"
_BUILT_IN_FORMATS = {"9": "0%", "10": "0.00%", "22": "m/d/yy h:mm"}

Attributes = dict[str, str]
# The text of some cells of a sheet, by row and column from 0.
Shown = dict[tuple[int, int], str]


def as_shown(value: float, number_format: str, from_1904: bool = False) -> str | None:
    """Return the text of a number whose format changes what it says, or else None.

    Such are a percentage, a midnight, and an id padded with zeros.
    """
    codes = re.sub(r'"[^"]*"|\\.|\[[^]]*\]', "", number_format).lower()
    if "h" in codes and "d" in codes and float(value).is_integer() and 1 < value < 1e6:
        return f"{(date(1904, 1, 1) if from_1904 else date(1899, 12, 30)) + timedelta(value)} 00:00:00"
    if "%" in codes:
        return f"{Decimal(f'{value:.15g}').scaleb(2):f}%".replace(".", TYPED_POINT)
    if re.fullmatch("0{2,30}", number_format) and value >= 0 and float(value).is_integer():
        return f"{value:0{len(number_format)}.0f}"
    return None


def cells_as_shown(content: bytes, file: str) -> dict[str, Shown]:
    """Return, by sheet, the cells that the parser would lose. Refuses a workbook that is too large."""
    with zipfile.ZipFile(io.BytesIO(content)) as package:
        # Reading stops at the size that a member declares, so this bounds the work.
        check_limit(
            file, sum(part.file_size for part in package.infolist()), MAX_UNPACKED_BYTES, "bytes unpacked"
        )
        parts = _Parts(package)
        if "xl/workbook.xml" in parts.names:
            return _xlsx_cells(parts, file)
        if "content.xml" in parts.names:
            sheets = _OdsSheets(file)
            parts.walk("content.xml", sheets.start, sheets.end, sheets.text)
            return sheets.shown
    raise unreadable(file, "expected an .xlsx, .xls or .ods workbook; unpack an archive first")


@lru_cache(maxsize=256)
def _local(name: str) -> str:
    return name.rpartition(":")[2]


def _refuse_doctype(*_: object) -> None:
    raise ValueError("it declares a document type, which no workbook does")


class _Parts:
    """The XML members of a package, whose names do not depend on case."""

    def __init__(self, package: zipfile.ZipFile) -> None:
        self._package = package
        self.names = {name.lower().replace("\\", "/"): name for name in package.namelist()}

    def walk(
        self,
        path: str,
        start: Callable[[str, Attributes], object],
        end: Callable[[str], object] | None = None,
        text: Callable[[str], object] | None = None,
    ) -> None:
        """Call the functions for each opening tag, closing tag and text of a member, if there is such a member."""
        parser = expat.ParserCreate()
        parser.StartElementHandler, parser.EndElementHandler, parser.CharacterDataHandler = start, end, text
        parser.StartDoctypeDeclHandler = _refuse_doctype
        if path.lower() in self.names:
            with self._package.open(self.names[path.lower()]) as member:
                parser.ParseFile(member)

    def elements(self, path: str, *wanted: str) -> list[tuple[str, Attributes]]:
        """Return the local name and attributes of each of these elements in a member, in order."""
        found: list[tuple[str, Attributes]] = []

        def start(name: str, attributes: Attributes) -> None:
            if _local(name) in wanted:
                found.append((_local(name), {_local(key): value for key, value in attributes.items()}))

        self.walk(path, start)
        return found


def _xlsx_cells(parts: _Parts, file: str) -> dict[str, Shown]:
    related = [each for _, each in parts.elements("xl/_rels/workbook.xml.rels", "Relationship")]
    paths = {each["Id"]: posixpath.normpath(posixpath.join("/xl", each["Target"]))[1:] for each in related}
    styles = next(
        (paths[each["Id"]] for each in related if each["Type"].endswith("/styles")), "xl/styles.xml"
    )
    listed = parts.elements("xl/workbook.xml", "workbookPr", "sheet")
    from_1904 = any(each.get("date1904") in ("1", "true") for _, each in listed)
    formats, shown, cells = _significant_formats(parts, styles), {}, 0
    for each in (each for name, each in listed if name == "sheet"):
        sheet = _XlsxSheet(formats, from_1904, file)
        parts.walk(paths.get(each.get("id", ""), ""), sheet.start, sheet.end, sheet.texts.append)
        shown[each["name"]], cells = sheet.shown, cells + sheet.rows * sheet.columns
        check_limit(file, cells, MAX_WORKBOOK_CELLS, "cells")
    return shown


def _significant_formats(parts: _Parts, path: str) -> dict[int, str]:
    """Return the number formats that `as_shown` would apply, by the number of their cell style."""
    formats, used, section = dict(_BUILT_IN_FORMATS), [], ""
    for name, each in parts.elements(path, "numFmts", "cellStyleXfs", "cellXfs", "dxfs", "numFmt", "xf"):
        if name == "numFmt" and section == "numFmts":
            formats[each["numFmtId"]] = each["formatCode"]
        elif name == "xf" and section == "cellXfs":
            used.append(each.get("numFmtId", ""))
        elif name not in ("numFmt", "xf"):
            section = name
    return {n: code for n, number in enumerate(used) if as_shown(2, code := formats.get(number, ""))}


@lru_cache(maxsize=4096)
def _column_number(letters: str) -> int:
    """Return the number of a spreadsheet's column: 1 for A, and 27 for AA."""
    return sum(26**n * (ord(letter) - 64) for n, letter in enumerate(reversed(letters[:5].upper())))


class _XlsxSheet:
    """Follows a worksheet's elements. A row or a cell with no reference comes after the one before."""

    def __init__(self, formats: dict[int, str], from_1904: bool, file: str) -> None:
        self._formats, self._from_1904, self._file = formats, from_1904, file
        self._row = self._column = 0
        self._cell: Attributes = {}
        self._has_formula, self._value = False, ""
        self.texts: list[str] = []
        self.rows = self.columns = 0
        self.shown: Shown = {}

    def start(self, name: str, attributes: Attributes) -> None:
        name = _local(name)
        self.texts.clear()
        if name == "c":
            self._cell, self._has_formula, self._value = attributes, False, ""
            if reference := attributes.get("r"):
                letters = reference.rstrip("0123456789")
                self._column, self._row = _column_number(letters), int(reference[len(letters) :][:12])
            else:
                self._column += 1
        elif name == "row":
            self._row, self._column = int(attributes.get("r", self._row + 1)), 0
        elif name in ("v", "f", "is"):
            self._has_formula |= name == "f"
            if self._row > self.rows or self._column > self.columns:
                self.rows, self.columns = max(self.rows, self._row), max(self.columns, self._column)
                # The parser lays out the whole rectangle, so one far cell in a small file could take all the memory.
                check_size(self._file, self.rows, self.columns, MAX_WORKBOOK_CELLS)

    def end(self, name: str) -> None:
        name = _local(name)
        if name == "v":
            self._value = "".join(self.texts).strip()
        elif name == "c" and (text := self._as_shown()):
            self.shown[self._row - 1, self._column - 1] = text

    def _as_shown(self) -> str | None:
        kind = self._cell.get("t", "n")
        if not self._value:
            return NO_RESULT if self._has_formula and kind not in ("str", "inlineStr") else None
        if kind == "n" and (code := self._formats.get(int(self._cell.get("s", 0)))):
            return as_shown(float(self._value), code, self._from_1904)
        return self._value if kind == "e" else None


class _OdsSheets:
    """Follows the tables of an .ods, in which one element may stand for many equal rows or cells."""

    def __init__(self, file: str) -> None:
        self._file = file
        self._row = self._column = self._rows = self._columns = self._cells = 0
        self._height = self._width = 1
        self._cell: Attributes = {}
        self._texts: list[str] = []
        self._sheet: Shown = {}
        self._in_comment = False
        self.shown: dict[str, Shown] = {}

    def start(self, name: str, attributes: Attributes) -> None:
        name, given = _local(name), {_local(key): value for key, value in attributes.items()}
        if name == "table":
            self._cells += self._rows * self._columns
            self._sheet = self.shown.setdefault(given.get("name", ""), {})
            self._row = self._rows = self._columns = 0
        elif name == "table-row":
            self._height, self._column = int(given.get("number-rows-repeated", 1)), 0
        elif name in ("table-cell", "covered-table-cell"):
            # Two namespaces give a cell's type, and only one of them knows of errors.
            self._cell = given | ({"value-type": "error"} if "error" in attributes.values() else {})
            self._width, self._texts = int(given.get("number-columns-repeated", 1)), []
        self._in_comment |= name == "annotation"

    def text(self, text: str) -> None:
        self._texts += [] if self._in_comment else [text]

    def end(self, name: str) -> None:
        name = _local(name)
        self._in_comment &= name != "annotation"
        if name == "table-row":
            self._row += self._height
        elif name in ("table-cell", "covered-table-cell"):
            first, self._column = self._column, self._column + self._width
            if "value-type" in self._cell:
                self._rows, self._columns = self._row + self._height, max(self._columns, self._column)
                check_size(self._file, self._rows, self._columns, MAX_WORKBOOK_CELLS - self._cells)
                if text := self._as_shown("".join(self._texts).strip()):
                    rows, columns = range(self._row, self._rows), range(first, self._column)
                    self._sheet |= {(row, column): text for row in rows for column in columns}

    def _as_shown(self, text: str) -> str | None:
        match self._cell["value-type"]:
            case "error":
                return text or "#ERROR"
            case "percentage":
                return as_shown(float(self._cell["value"]), "%")
            case "float" if re.fullmatch(r"0\d+", text) and float(text) == float(self._cell["value"]):
                return text
            case "date":
                day, timed, clock = self._cell["date-value"].partition("T")
                is_midnight = not clock.strip("0:.") if timed else ":" in text
                return f"{day} 00:00:00" if is_midnight else None
        return None
