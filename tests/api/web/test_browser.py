"""People at the pages, in a real browser."""

import os
import re
import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.api.serving import PASSWORD, serving
from tests.reconcile.closing.test_closing import close, sound
from tests.reconcile.depots import trade

CHROMIUM = os.environ.get("GAUGEBOOK_BROWSER") or shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = pytest.mark.skipif(
    not CHROMIUM, reason="no browser: install Chromium, or name one in GAUGEBOOK_BROWSER"
)
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
HOSTILE = '<img src=x onerror="document.title=1"> & =SUM(1)'


@contextmanager
def signed_in(site, role):
    """Fails if a page breaks its content policy, or asks anything of another host."""
    site.service.access.set_user(role, role, PASSWORD)
    complaints, asked = [], []
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET) as browser,
    ):
        page = browser.new_page()
        expect.set_options(timeout=30_000)
        page.on("console", lambda message: complaints.append(message.text))
        page.on("request", lambda request: asked.append(request.url))
        page.goto(site.url)
        page.get_by_label("Name").fill(role)
        page.get_by_label("Password").fill(PASSWORD)
        page.keyboard.press("Enter")
        expect(page.get_by_role("button", name="Sign out")).to_be_visible()
        yield page
    assert [text for text in complaints if "status of 422" not in text] == []
    assert all(url.startswith(site.url) for url in asked)


def go(page, name):
    page.get_by_role("link", name=name, exact=True).first.click()


def press(page, name):
    page.get_by_role("button", name=name, exact=True).first.click()


@pytest.mark.long
def test_an_accountant_goes_from_upload_through_a_finding_and_a_correction_to_the_close(desk):
    late = trade(desk, 6, lost_kg={2: 30_000}, left_out=["OUT5"])
    mass_kg = late.rpartition(",")[2]
    with serving(desk) as site, signed_in(site, "accountant") as page:
        main = page.locator("main")
        expect(main).to_contain_text("2026-03-06 has not been reconciled")
        go(page, "Upload")
        page.get_by_label("Files").set_input_files(desk.write("wrong.csv", late.replace(",OUT,", ",UOT,")))
        press(page, "Show how it is read")
        expect(main).to_contain_text("did you mean OUT?")
        page.get_by_label("Files").set_input_files(
            desk.write("late.csv", late.replace(mass_kg, str(int(mass_kg) - 90_000)))
        )
        press(page, "Show how it is read")
        expect(main).to_contain_text("Nothing is recorded yet. This would record 1 new measurement")
        assert "OUT5" not in desk.quantities()
        press(page, "Record them")
        go(page, "This morning")
        press(page, "Reconcile what is due now")
        expect(main).to_contain_text("2 alarms need an explanation")

        page.get_by_role("row").filter(has_text="2026-03-05").get_by_role("link").click()
        go(page, "The balance and measurements of those days")
        go(page, "OUT5")
        go(page, "Correct this reading")
        page.get_by_label("Mass, kg", exact=True).fill(mass_kg)
        page.get_by_label("Reason").fill("a digit was mistyped")
        press(page, "Record the correction")
        expect(main).to_contain_text("a digit was mistyped")

        closing = f"{site.url}/close?from=2026-03-01&to=2026-03-06"
        page.goto(closing)
        expect(main).to_contain_text("The days from 2026-03-05 have not been reconciled")
        press(page, "Reconcile what is due now")
        expect(main).to_contain_text("1 alarm needs an explanation")
        page.get_by_role("row").filter(has_text="alarm").get_by_role("link").click()
        page.get_by_label("What you found").fill(HOSTILE)
        press(page, "Explain")
        expect(main).to_contain_text(HOSTILE)
        page.goto(closing)
        press(page, "Sign off these figures")
        expect(main).to_contain_text("This period is closed")
        go(page, "The whole statement")
        expect(main).to_contain_text("Signed off by accountant")
        page.wait_for_load_state()
        assert [image.evaluate("image => image.naturalWidth > 0") for image in page.locator("img").all()] == [
            True
        ] * 2
        page.locator("figure.plot").scroll_into_view_if_needed()
        expect(page.locator("figure.plot .js-plotly-plot")).to_have_count(2, timeout=60_000)
    assert desk.quantities()["OUT5"]["mass_kg"] == int(mass_kg)
    assert desk.over("statement", 1, 6)["signatures"][0]["author"] == "accountant"


@pytest.mark.long
def test_an_auditor_looks_at_the_past_sees_who_changed_it_and_verifies(depot):
    depot.dips(d1=1000, d2=990)
    before = depot.tickets("OUT", d1_1200=8_000)["position"]
    kept = depot.run("checkpoint").out
    depot.load(
        "ticket,time,meter,mass_kg\nd1_1200,2026-03-01 12:00,OUT,7000",
        options=("--amend", "--reason", "misread", "--author", "night shift"),
    )
    with serving(depot) as site, signed_in(site, "auditor") as page:
        main, sales = page.locator("main"), page.get_by_role("row").filter(has_text="Sales").first
        expect(page.get_by_role("link", name="Upload")).to_have_count(0)
        go(page, "Statement")
        expect(sales).to_contain_text("7.000")
        page.get_by_label("As known on").fill(str(before))
        page.keyboard.press("Enter")
        expect(sales).to_contain_text("8.000")
        sales.get_by_role("link").click()
        go(page, "d1_1200")
        expect(main).to_contain_text("8.000 t in vacuum")
        go(page, "Back to the present")
        expect(main).to_contain_text("This version was replaced")

        go(page, "Audit")
        go(page, "show a difference")
        page.get_by_label("since").fill(str(before))
        press(page, "Show period")
        expect(page.get_by_role("row").filter(has_text="night shift")).to_contain_text("misread")
        go(page, "Audit")
        page.get_by_label("A checkpoint that you kept").fill(kept)
        press(page, "Verify the ledger")
        expect(main).to_contain_text(f"The ledger has only grown since your checkpoint of {before} events")


@pytest.mark.long
def test_a_close_a_late_ticket_and_the_next_statement(desk):
    sound(desk).dips(d6=990)
    with serving(desk) as site, signed_in(site, "accountant") as page:
        main = page.locator("main")
        go(page, "Close")
        expect(main).to_contain_text("Closing 2026-03-01 to 2026-03-31")
        page.get_by_label("to", exact=True).fill("2026-03-02")
        press(page, "Show period")
        page.get_by_role("button", name="Sign off these figures").dblclick()
        expect(main).to_contain_text("This period is closed")
        expect(main).to_contain_text("Signed off by accountant")

        ticket = {
            "kind": "meter_ticket",
            "ticket": "late",
            "time": "2026-03-02T12:00Z",
            "meter": "OUT",
            "mass_kg": 500,
        }
        assert (
            site.client("gauger").post("/api/v1/events", params={"reason": HOSTILE}, json=[ticket]).is_success
        )
        go(page, "The whole statement")
        expect(page.get_by_role("row").filter(has_text="Sales").first).to_contain_text("8.000")
        go(page, "Close")
        go(page, "The whole statement")
        expect(page.get_by_role("row").filter(has_text="Prior-period deliveries")).to_contain_text("0.500")
        entry = page.get_by_role("row").filter(has_text="meter ticket late")
        for text in ("+0.500", "gauger", HOSTILE):
            expect(entry).to_contain_text(text)
        go(page, "Twelve months side by side")
        expect(page.get_by_role("row").filter(has_text="Status").get_by_role("cell")).to_have_text(
            ["closed", "open"]
        )
    assert desk.json("sql", "SELECT count(*)::INT AS closes FROM events WHERE kind = 'close'") == [
        {"closes": 1}
    ]


@pytest.mark.long
def test_an_auditor_takes_a_pack_and_replays_the_period(desk):
    signed = close(sound(desk))
    with serving(desk) as site, signed_in(site, "auditor") as page:
        go(page, "Audit")
        with page.expect_download() as downloading:
            press(page, "Download the pack")
        downloading.value.save_as(desk.folder / "pack.zip")
        page.get_by_label("Kind").select_option("close")
        press(page, "Filter")
        expect(page.locator("tbody tr")).to_have_text([re.compile("Signed off 2026-03-01 to 2026-03-02")])
        press(page, "Replay these days")
        expect(page.locator("main")).to_contain_text("Replayed 2 runs and 1 close: all came out as recorded")
    checked = desk.json("check-pack", desk.folder / "pack.zip")
    assert (checked["ok"], checked["statement"]) == (True, signed)
