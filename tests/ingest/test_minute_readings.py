"""Readings by the minute are ordinary input, and the checks of plausibility let them by."""

from tests.books import DEPOT, TANK_B


def export(hour, level_b_mm):
    lines = (
        f"2026-03-02 {hour:02}:{m:02},{5000 + m / 10},15,{level_b_mm + m % 3 / 10},15" for m in range(60)
    )
    return "\n".join(["Time,A level (mm),A temp (C),B level (mm),B temp (C)", *lines])


def test_a_tank_that_stays_empty_is_not_taken_to_be_read_in_metres(desk):
    desk.init(DEPOT + TANK_B).dips("B", d2=0)
    receipt = desk.load(export(1, 0.4))
    assert (receipt["recorded"], receipt.get("notes")) == (120, None)


def test_a_tag_that_changes_to_metres_is_still_refused(desk):
    desk.init(DEPOT + TANK_B).dips("B", d2=4200)
    assert "these look like m" in desk.refused("import", desk.csv(export(1, 4.2)))


def test_rates_by_the_minute_through_the_hour_that_repeats(desk):
    desk.init(DEPOT.replace('"UTC"', '"Europe/Vilnius"'))
    clocks = [f"{hour:02}:{minute:02}" for hour in (2, 3, 3, 4) for minute in range(60)]
    desk.load("\n".join(["Time,IN flow (t/h)", *(f"2025-10-26 {clock},6" for clock in clocks)]))
    assert desk.balance("2025-10-26")["tank:A"]["in_kg"] == 239 * 100
