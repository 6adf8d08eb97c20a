"""Look inside an .xlsx or .ods before it is parsed: for its true size, and for cells that a parser would lose.

Calamine gives an error cell as blank, 0.05 % as 0.0005, and midnight as a bare day. Such cells are rewritten as the
text that they show.
"""

import io
import re
import zipfile
from datetime import date, timedelta
from decimal import Decimal

from ingest.files.grid import (
    MAX_UNPACKED_BYTES,
    MAX_WORKBOOK_CELLS,
    TYPED_POINT,
    check_limit,
    check_size,
    unreadable,
)

NO_RESULT = "#FORMULA"
_SHEET = re.compile(r"xl/worksheets/[^/]+\.xml")
_BUILT_IN_FORMATS = {b"9": "0%", b"10": "0.00%", b"22": "m/d/yy h:mm"}
_ODS_ROW = re.compile(rb"<table:table-row\b([^>]*)>|<table:(?:covered-)?table-cell\b([^>]*)>|<table:table\s")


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


def checked_workbook(content: bytes, file: str) -> bytes:
    """Return the workbook with the cells that a parser would lose rewritten as text.

    Refuses one that is too large.
    """
    with zipfile.ZipFile(io.BytesIO(content)) as package:
        # Reading stops at the size that a member declares, so this bounds the memory.
        check_limit(
            file, sum(part.file_size for part in package.infolist()), MAX_UNPACKED_BYTES, "bytes unpacked"
        )
        parts = {name: package.read(name) for name in package.namelist()}
    if "xl/workbook.xml" in parts:
        formats = _significant_formats(parts.get("xl/styles.xml", b""))
        from_1904 = bool(re.search(rb'date1904="(?:1|true)"', parts["xl/workbook.xml"]))
        changed = {
            name: _rewrite_xlsx_sheet(xml, formats, from_1904, file)
            for name, xml in parts.items()
            if _SHEET.fullmatch(name)
        }
    elif "content.xml" in parts:
        changed = {"content.xml": _rewrite_ods_content(parts["content.xml"], file)}
    else:
        raise unreadable(file, "expected an .xlsx, .xls or .ods workbook; unpack an archive first")
    if all(parts[name] == xml for name, xml in changed.items()):
        return content
    rewritten = io.BytesIO()
    with zipfile.ZipFile(rewritten, "w") as package:
        for name, part in (parts | changed).items():
            package.writestr(name, part)
    return rewritten.getvalue()


def _significant_formats(styles: bytes) -> dict[bytes, str]:
    """Return the number formats that `as_shown` would apply, by the number of their cell style."""
    formats = dict(_BUILT_IN_FORMATS)
    for tag in re.findall(rb"<(?:\w+:)?numFmt\s[^>]*>", styles):
        code = _attribute(tag, b"formatCode").decode(errors="replace")
        formats[_attribute(tag, b"numFmtId")] = code.replace("&quot;", '"')
    cell_styles = re.split(rb"</?(?:\w+:)?cellXfs", styles)[1:2]
    used = [
        formats.get(_attribute(tag, b"numFmtId"), "")
        for tag in re.findall(rb"<(?:\w+:)?xf\s[^>]*>", b"".join(cell_styles))
    ]
    return {b"%d" % n: code for n, code in enumerate(used) if as_shown(2, code)}


def _attribute(tag: bytes, name: bytes) -> bytes:
    found = re.search(name + rb'="([^"]*)"', tag)
    return found[1] if found else b""


def _rewrite_xlsx_sheet(xml: bytes, formats: dict[bytes, str], from_1904: bool, file: str) -> bytes:
    """Return a sheet's XML with errors, formulas with no result and significant formats as text, once its size
    passes.
    """
    # The parser lays out the whole rectangle, so one far cell in a small file could take all the memory.
    rows, letters = 0, set()
    for start in range(0, len(xml), 1 << 22):
        filled = re.findall(
            rb"""\sr=["']([A-Za-z]+)(\d+)["'][^>]*(?<!/)>""", xml[start : start + (1 << 22) + 200]
        )
        letters |= {column for column, _ in filled}
        rows = max([rows, *(int(row[:12]) for _, row in filled)])
    check_size(file, rows, max(map(_column_number, letters), default=0), MAX_WORKBOOK_CELLS)
    xml = xml.replace(b' t="e"', b' t="str"')
    if b"<f" in xml:
        never_computed = (
            rb'<c (r="\w+")(?![^>]*t="str")[^>]*><f\b[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
        )
        xml = re.sub(never_computed, rb'<c \1 t="str"><v>%b</v></c>' % NO_RESULT.encode(), xml)

    def shown(cell: re.Match[bytes]) -> bytes:
        text = as_shown(float(cell[3]), formats[cell[2]], from_1904)
        return b'<c %b t="str"><v>%b</v>' % (cell[1], text.encode()) if text else cell[0]

    styled = rb'<c (r="\w+") s="(%b)"(?: t="n")?>(?:<f\b[^>]*(?:/>|>[^<]*</f>))?<v>([-+.\deE]+)</v>'
    return re.sub(styled % b"|".join(formats), shown, xml) if formats else xml


def _column_number(letters: bytes) -> int:
    """Return the number of a spreadsheet's column: 1 for A, and 27 for AA."""
    return sum(26**n * (letter - 64) for n, letter in enumerate(reversed(letters[:5].upper())))


def _rewrite_ods_content(xml: bytes, file: str) -> bytes:
    """Return an .ods file's XML with errors, percentages and midnights as text, once its size passes."""
    row = column = rows = columns = 0
    for tag in _ODS_ROW.finditer(xml):
        if tag[1] is not None:
            row, column = row + int(_attribute(tag[1], b"number-rows-repeated") or 1), 0
        elif tag[2] is None:
            row = 0
        else:
            column += int(_attribute(tag[2], b"number-columns-repeated") or 1) if b"repeated" in tag[2] else 1
            if b"value" in tag[2]:
                rows, columns = max(rows, row), max(columns, column)
    check_size(file, rows, columns, MAX_WORKBOOK_CELLS)

    def shown(cell: re.Match[bytes]) -> bytes:
        percent = b'"percentage"' in cell[0] and as_shown(float(_attribute(cell[0], b"office:value")), "%")
        kept = re.sub(rb'\s(?:office|calcext):(?:string-)?value(?:-type)?="[^"]*"', b"", cell[0])
        text = b' office:string-value="%b"' % percent.encode() if percent else b""
        return kept.replace(b"table-cell", b'table-cell office:value-type="string"' + text, 1)

    midnight = (
        rb'"date"([^>]*) office:date-value="([-\d]{10})(?:T00:00:00(?:\.0+)?"|"(?=[^>]*>\s*<text:p>[^<]*:))'
    )
    xml = re.sub(midnight, rb'"string"\1 office:string-value="\2 00:00:00"', xml)
    return re.sub(rb'<table:table-cell\b[^>]*value-type="(?:error|percentage)"[^>]*>', shown, xml)
