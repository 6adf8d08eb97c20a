import csv
import re
from collections import Counter
from datetime import datetime

import openpyxl
import pytest

from tests.books import DEPOT

PERIOD = "--from", "2026-03-01", "--to", "2026-03-02"
FORMULA = "=1+1<b>"


@pytest.fixture
def written(desk):
    """Two days with a product and a ticket whose names look like a formula, and a price that changes."""
    site = DEPOT.replace("products.diesel", f'products."{FORMULA}"').replace('"diesel"', f'"{FORMULA}"')
    desk.init(site).dips(d1=1000, d2=990, d3=979)
    desk.load(f"ticket,time,meter,mass_kg\n{FORMULA},2026-03-01 12:00,OUT,8000\n2,2026-03-02 12:00,OUT,8000")
    desk.apply(site.replace("price_per_t = 500", "price_per_t = 600"), 2)

    def write(name, *options):
        assert desk.run("report", desk.folder / name, *PERIOD, *options).status == 0
        return desk.folder / name

    return write


def test_the_workbook_has_numbers_dates_text_and_its_checkpoint(written, desk):
    workbook = openpyxl.load_workbook(written("month.xlsx"))
    site = {row[0]: row[1] for row in workbook["Site"].values}
    assert (site["- Sales"], site["Loss, t"]) == (16, 0.8)
    assert workbook["By day"]["A2"].value == datetime.fromisoformat("2026-03-01")
    assert {
        cell.data_type for sheet in workbook for row in sheet for cell in row if cell.value == FORMULA
    } == {"s"}
    about = {row[0]: row[1] for row in workbook["About"].values}
    assert (
        desk.json("verify", "--checkpoint", desk.write("kept.txt", about["Checkpoint"]))["grew_from"]
        == about["Ledger position"]
    )


def test_the_html_file_needs_nothing_else_and_keeps_text_as_text(written):
    page = written("month.html").read_text(encoding="utf-8")
    assert "=1+1&lt;b&gt;" in page
    assert FORMULA not in page
    assert Counter(each[:5] for each in re.findall(r'(?:src|href)="([^"]*)', page)) == {"data:": 3}


def test_the_journal_is_at_each_days_price_and_csv_keeps_text_as_text(written):
    with written("journal.csv", "--journal").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [(row["day"][-1], row["debit"], float(row["amount"])) for row in rows] == [
        ("1", "Cost of sales", 4000),
        ("2", f"Stock: {FORMULA}", 792 * (600 - 500)),
        ("2", "Cost of sales", 4800),
        ("2", "Stock losses", 480),
    ]
    assert {(row["product"], row["credit"]) for row in rows} == {
        (f"'{FORMULA}", account) for account in (f"Stock: {FORMULA}", "Revaluation")
    }
    with written("month.csv").open(encoding="utf-8-sig") as file:
        assert float(next(csv.DictReader(file))["loss_kg"]) == 800
