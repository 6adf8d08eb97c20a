"""Writes rows as the programs that people use would, and holds a book against which files can be tried."""

import csv
import io
import json
from datetime import date, datetime, time
from decimal import Decimal
from textwrap import dedent

import pytest
import xlsxwriter
import xlwt
from odf import opendocument, table, text

from api.text.remedies import on_command_line
from ingest.import_files import Options, import_contents
from ingest.layouts.model import layout_of
from ingest.site.site_file import read_site
from ledger.book import Book
from ledger.errors import RefusedError
from tests.books import TABLE

NOW = datetime.fromisoformat("2026-06-01T12:00Z")
SITE = """
[site]
name = "Depot"
timezone = "Europe/Berlin"

[products]
diesel = { family = "refined", density15_kg_m3 = 835, aliases = ["AGO", "Дизель"] }
petrol = { family = "refined", density15_kg_m3 = 745 }

[parties]
Seller = "supplier"
Buyer = { role = "customer", aliases = ["Müller & Söhne"] }
Total = "customer"

[tanks]
T-1 = { product = "diesel", table = "table.csv", aliases = ["LT-101"] }
T-2 = { product = "petrol", table = "table.csv" }

[meters]
FM-1 = { measures = "volume", from = "Seller", to = "T-1", product = "diesel" }
FM-2 = { measures = "mass", from = "T-1", to = "Buyer", product = "diesel" }
FM-3 = { measures = "volume15", unit = "L", from = "T-2", to = "Buyer", product = "petrol" }

[scales.WB-1]

[labs.Main]

[ships.Aurora]
tanks.1P.table = "table.csv"
tanks.1S.table = "table.csv"
"""
_FORMATS = {datetime: "yyyy-mm-dd hh:mm:ss", date: "yyyy-mm-dd", time: "hh:mm"}


def as_bytes(content):
    return content if isinstance(content, bytes) else dedent(content).lstrip("\n").encode()


class Bench:
    """An open book. Options that are keys of a layout stand for the command line's."""

    def __init__(self, folder, site=SITE):
        (folder / "table.csv").write_text(TABLE)
        (folder / "site.toml").write_text(site, encoding="utf-8")
        self.book = Book.create(folder / "book", read_site(folder / "site.toml"), "test", lambda: NOW)

    def load(self, content, name="file.csv", dry_run=False, trust=False, **keys):
        options = Options(dry_run=dry_run, trust=trust, from_options=layout_of(keys))
        return import_contents(self.book, [(name, as_bytes(content))], "test", options)

    def read(self, content, **keys):
        """The first rows, as the ledger would keep them."""
        imported = self.load(content, dry_run=True, **keys)
        return [row for each in imported.previews for row in each.first_rows.to_dicts()]

    def refusal(self, content, **keys):
        with pytest.raises(RefusedError) as refused:
            self.load(content, dry_run=True, **keys)
        return refused.value.worded(on_command_line)


def delimited(rows, separator=",", line_end="\n", quoting=csv.QUOTE_MINIMAL):
    out = io.StringIO()
    csv.writer(out, delimiter=separator, lineterminator=line_end, quoting=quoting).writerows(rows)
    return out.getvalue()


def json_lines(rows, whole=False):
    headings, *body = rows
    items = [{name: cell for name, cell in zip(headings, row, strict=True) if cell != ""} for row in body]
    written = [
        json.dumps(item, default=lambda cell: float(cell) if isinstance(cell, Decimal) else str(cell))
        for item in items
    ]
    return (f'{{"rows": [{", ".join(written)}]}}' if whole else "\n".join(written)).encode()


def _cells(rows, corner):
    return [
        (corner + r, corner + c, cell)
        for r, row in enumerate(rows)
        for c, cell in enumerate(row)
        if cell != ""
    ]


def xlsx(sheets, corner=0, edit=None, **options):
    out = io.BytesIO()
    with xlsxwriter.Workbook(out, {"in_memory": True, **options}) as book:
        formats = {kind: book.add_format({"num_format": code}) for kind, code in _FORMATS.items()}
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for row, column, cell in _cells(rows, corner):
                sheet.write(row, column, cell, formats.get(type(cell)))
        if edit:
            edit(book, sheet)
    return out.getvalue()


def xls(sheets, corner=0, edit=None):
    book, out = xlwt.Workbook(), io.BytesIO()
    styles = {kind: xlwt.easyxf(num_format_str=code) for kind, code in _FORMATS.items()}
    for name, rows in sheets.items():
        sheet = book.add_sheet(name)
        for row, column, cell in _cells(rows, corner):
            sheet.write(row, column, cell, styles.get(type(cell), xlwt.Style.default_style))
    if edit:
        edit(sheet)
    book.save(out)
    return out.getvalue()


def _ods_cell(cell):
    if isinstance(cell, date):
        typed = {"valuetype": "date", "datevalue": cell.isoformat()}
    elif isinstance(cell, time):
        typed = {"valuetype": "time", "timevalue": f"PT{cell:%HH%MM%SS}"}
    elif isinstance(cell, str):
        typed = {"valuetype": "string"} if cell else {}
    else:
        typed = {"valuetype": "float", "value": str(cell)}
    element = table.TableCell(**typed)
    if cell != "":
        element.addElement(text.P(text=str(cell)))
    return element


def ods(sheets, corner=0):
    document, out = opendocument.OpenDocumentSpreadsheet(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = table.Table(name=name)
        for row in [[""]] * corner + list(rows):
            line = table.TableRow()
            for cell in [""] * corner + list(row):
                line.addElement(_ods_cell(cell))
            sheet.addElement(line)
        document.spreadsheet.addElement(sheet)
    document.write(out)
    return out.getvalue()
