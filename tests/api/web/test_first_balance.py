"""From an empty folder to a first balance, with `serve` and a real browser."""

import re
import subprocess
import sys
from contextlib import contextmanager

import httpx
import pytest
from playwright.sync_api import expect, sync_playwright

from tests.api.serving import PASSWORD
from tests.api.web.test_browser import CHROMIUM, QUIET, go, press
from tests.api.web.test_setup import workbook

pytestmark = [pytest.mark.long, pytest.mark.skipif(not CHROMIUM, reason="no browser")]

LISTS = {
    "Parties": [["Name", "Type"], ["Refinery", "Supplier"], ["Bus depot", "Customer"]],
    "Meters": [["Meter", "Measures", "From", "Product"], ["Rack 1", "Mass", "t1", "Diesel"]],
}
DIPS = """Harbour depot - morning dips;;;
;;;
Date;Tank;Dip (cm);Temp °C
14.03.2024 00:00;t1;500,0;15,0
15.03.2024 00:00;T 1;490,0;15,0
"""
LOADS = [
    ["Loading rack, 14 March"],
    [],
    ["Ticket", "Time", "Meter", "Customer", "Ld"],
    [101, "14/03/2024 08:10", "RACK1", "City Buses Ltd", 30],
    [102, "14/03/2024 11:40", "RACK1", "Farm co-op", 25.5],
    [103, "14/03/2024 15:05", "RACK1", "Bus depot", 24],
    [104, "14/03/2024 16:00", "RACK1", "Bus depot", "see note"],
]


@contextmanager
def invited(folder):
    """Yield the link that `serve` prints in an empty folder."""
    folder.mkdir()
    command = [sys.executable, "-m", "api", "serve", "--port", "0", "--no-nightly", "--book", folder]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as server:
        try:
            yield next(line.strip() for line in server.stdout if "/first-admin" in line)
        finally:
            server.terminate()


def walk(page, link, folder, look=lambda name: None):
    """Set a depot up and balance its first day. `look` is called on each page that is worth a picture."""
    main = page.locator("main")

    def fill(**values):
        for label, value in values.items():
            control = page.get_by_label(re.compile(f"^{label.replace('_', '.')}")).first
            control.select_option(value) if control.evaluate("e => e.tagName") == "SELECT" else control.fill(
                value
            )

    def choose(label, name, content):
        (folder / name).write_bytes(content)
        page.get_by_label(label, exact=True).set_input_files(folder / name)

    def record():
        press(page, "Show the effect")
        look("preview")
        press(page, "Record the change")

    page.goto(link)
    look("welcome")
    fill(Site="Harbour depot", Time_zone="Europe/Vilnius", Currency="EUR", Your_name="chief accountant")
    fill(Password=PASSWORD, Password_again=PASSWORD)
    press(page, "Start the book")
    look("overview")
    go(page, "Name your products")
    go(page, "Add a product")
    fill(Name="diesel", Family="refined", Density_at="800", Price_per="500")
    record()
    go(page, "Tanks")
    go(page, "Add a tank")
    fill(Name="T-1", Product="diesel")
    choose("Capacity table", "chart.csv", b"Level (cm);Volume (m3)\n0;0\n1000;10000\n")
    look("tank")
    record()
    go(page, "Overview")
    choose("Spreadsheets", "lists.xlsx", workbook(**LISTS))
    record()

    go(page, "Upload")
    choose("Files", "dips.csv", DIPS.encode())
    press(page, "Show how it is read")
    press(page, "Record them")
    choose("Files", "loads.xlsx", workbook(March=LOADS))
    press(page, "Show how it is read")
    fill(What_Ld_holds="mass_kg", The_unit_of_Ld="t", Save_the_layout="rack")
    press(page, "Show how it is read")
    look("mending")
    page.get_by_role("row", name="Farm co-op").get_by_role("link", name="Add as a new customer").click()
    record()
    fill(What_City_Buses="Bus depot")
    press(page, "Add as another name")
    press(page, "Record the change")
    page.get_by_label("Leave out bad rows").check()
    press(page, "Show how it is read")
    expect(main).to_contain_text("This would record 3 new measurements")
    look("upload")
    press(page, "Record them")
    go(page, "Go to this morning")
    look("morning")


def test_an_empty_folder_to_a_first_balance_from_a_messy_spreadsheet(tmp_path):
    with (
        invited(tmp_path / "book") as link,
        httpx.Client(trust_env=False, cookies={"gaugebook_session": "of another book"}) as stranger,
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET) as browser,
    ):
        home, _, key = link.partition("/first-admin?key=")
        assert "The first admin is made by the link" in stranger.get(home, follow_redirects=True).text
        assert [stranger.get(url).status_code for url in (link + "x", f"{home}/readyz")] == [403, 503]
        form = {
            "key": key,
            "name": "a",
            "password": PASSWORD,
            "again": PASSWORD,
            "site_name": "x",
            "timezone": "Mars",
        }
        assert "expected a time zone" in stranger.post(f"{home}/first-admin", data=form).text
        assert list((tmp_path / "book").iterdir()) == []

        page = browser.new_page()
        expect.set_options(timeout=30_000)
        walk(page, link, tmp_path)
        # 100 mm is 100 m³, or 80 t, against 79.5 t of tickets.
        expect(page.get_by_role("row", name=re.compile(r"Sales.*79\.500")).first).to_be_visible()
        expect(page.get_by_role("row", name=re.compile(r"Loss\s+0\.500")).first).to_be_visible()
        assert stranger.post(f"{home}/first-admin", data=form | {"timezone": "UTC"}).status_code == 403
