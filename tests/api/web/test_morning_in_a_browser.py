"""A morning's work in a real browser, under the pages' content policy."""

import pytest
from playwright.sync_api import expect

from tests.api.serving import serving
from tests.api.web.test_browser import go, press, pytestmark, signed_in
from tests.reconcile.detection.farm import Farm

__all__ = ["pytestmark"]


@pytest.mark.long
def test_a_morning_with_a_missing_movement(desk):
    Farm(5).move("A", "B", 100.5, 105.5, 700).write(desk).findings(1, 5)
    with serving(desk) as site, signed_in(site, "accountant") as page:
        main = page.locator("main")
        expect(main).to_contain_text("There are no readings for the days after this one")

        page.set_viewport_size({"width": 360, "height": 740})
        go(page, "Enter the dips")
        page.wait_for_load_state()
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        page.get_by_role("group", name="A", exact=True).get_by_label("Level, mm").click()
        # 700 t is 875 mm. D's level is typed with a digit too many.
        for level_mm in ("4125", "5875", "5000", "50000"):
            for value in (level_mm, "15", "0", "800"):
                page.keyboard.type(value)
                page.keyboard.press("Enter")
        page.keyboard.press("Enter")
        tank_d = page.get_by_role("group", name="D", exact=True)
        expect(tank_d).to_contain_text("outside the tank's table")
        tank_d.get_by_label("Level, mm").fill("5000")
        press(page, "Record the dips")
        expect(main).to_contain_text("4 dips recorded")

        page.set_viewport_size({"width": 1280, "height": 900})
        go(page, "This morning")
        expect(page.get_by_role("listitem").filter(has_text="Movements to mend")).to_contain_text(
            "went from A to B"
        )
        go(page, "Mend them on the timeline")
        page.get_by_role("group", name="Movements and level of B").locator("a.proposed").click()
        expect(page.get_by_label("From", exact=True)).to_have_value("A")
        expect(page.get_by_label("Started")).to_have_value("2026-03-05 04:00")
        press(page, "Enter it in the log")
        cells = page.get_by_role("row").filter(has_text="Tank B").get_by_role("cell")
        expect(cells.nth(1)).to_have_text("gain")
        assert [float(cells.nth(n).inner_text()) for n in (0, 2)] == pytest.approx([-700, 0], abs=4)
        expect(main).not_to_contain_text("Missing from the log")
        press(page, "Reconcile what is due now")
        expect(main).to_contain_text("No movement needs mending")

        page.get_by_label("Search the books").fill("b")
        page.keyboard.press("Enter")
        go(page, "B")
        level = page.locator(".area").first
        expect(level.locator(".point").first).to_be_attached()
        level.locator(".point").last.hover(force=True)
        expect(level.locator(".hovertext")).to_contain_text("5,875.0 mm")
        whole_range = level.evaluate("area => area.layout.xaxis.range")
        box = level.bounding_box()
        page.mouse.move(box["x"] + 200, box["y"] + 100)
        page.mouse.down()
        page.mouse.move(box["x"] + 350, box["y"] + 100, steps=3)
        page.mouse.up()
        expect(page.get_by_role("button", name="Show all")).to_be_visible()
        assert level.evaluate("area => area.layout.xaxis.range")[0] > whole_range[0]
        press(page, "Show all")
        expect(page.get_by_role("button", name="Show all")).to_have_count(0)
        level.locator(".point").last.hover(force=True)
        expect(level.locator(".hovertext")).to_be_attached()
        level.locator(".point").last.click(force=True)
        expect(main).to_contain_text("4,700.000 t in vacuum")

        go(page, "Equipment")
        go(page, "Flow diagram")
        page.locator(".diagram path").click()
        expect(page.get_by_role("heading", level=1)).to_contain_text("Tank A")
    assert [each["status"] for each in desk.json("findings") if each["kind"] == "missing_movement"] == [
        "cleared"
    ]
    assert desk.balance(1, 6)["tank:B"]["in_kg"] == pytest.approx(700_000, abs=4_000)
