"""Movements that the log lacks, and accepting them."""

import pytest

from tests.reconcile.detection.farm import SITE, Farm, at, named


def entry(state):
    proposed = state.description.evidence["entry"]
    return proposed["from"], proposed["to"], proposed["started"][8:13], proposed["time"][8:13]


def test_a_movement_over_midnight_is_one_finding_and_accepting_it_clears_it(desk):
    [found] = Farm(3).move("A", "B", 20.5, 27.5, 700).write(desk).findings(1, 3)
    assert (found["kind"], found["suspects"], found["raised_on"]) == (
        "missing_movement",
        ["A", "B"],
        "2026-03-01",
    )
    proposed = found["evidence"]["entry"]
    assert (proposed["started"][8:16], proposed["time"][8:16]) == ("01T20:00", "02T04:00")
    assert proposed["mass_kg"] == pytest.approx(700_000, abs=4_000)

    assert desk.json("accept", found["id"])["recorded"] == 1
    assert desk.json("accept", found["id"])["recorded"] == 0
    assert [each["status"] for each in desk.findings(1, 3)] == ["cleared"]
    assert desk.balance(1, 3)["tank:B"]["in_kg"] == pytest.approx(700_000, abs=4_000)
    assert "needs no entry" in desk.refused("accept", found["id"])


def test_a_receipt_from_nowhere_is_accepted_only_with_its_source(desk):
    [found] = Farm(2).move(None, "B", 30, 34, 400).write(desk).findings(1, 2)
    assert (found["kind"], found["severity"], found["suspects"]) == ("missing_movement", "alarm", ["B"])
    assert "does not know where the product came from" in desk.refused("accept", found["id"])
    assert "Nobody" in desk.refused("accept", found["id"], "--source", "Nobody")
    accepted = desk.json("accept", found["id"], "--source", "Seller", "--started", "2026-03-02 06:10")[
        "entry"
    ]
    assert (accepted["from"], accepted["to"], accepted["started"]) == ("Seller", "B", "2026-03-02 06:10")


def test_a_blends_missing_component_is_routed_to_the_blend(desk):
    [found] = Farm(2).move("A", "C", 30, 38, 2000, logged=True).move("B", "C", 30, 38, 120).screened(desk)
    assert entry(found) == ("B", "C", "02T06", "02T14")


def test_a_missing_line_up_names_its_meter_and_its_tank(desk):
    farm = Farm(3).move("U", "B", 0, 30, 1500, logged=True, meter="RUN").move("U", "C", 30, 60, 1500)
    farm.move("U", "D", 60, 72, 600, logged=True, meter="RUN")
    totals = "\n".join(["time,meter,total", *(f"{at(24 * day)},RUN,{1_200_000 * day}" for day in range(4))])
    [found] = farm.screened(desk, SITE, 1, totals)
    assert named([found]) == [("missing_movement", "U", "C", "RUN")]
    assert entry(found) == ("U", "C", "02T06", "03T12")


def test_with_one_dip_a_day_it_has_its_route_and_its_day(desk):
    [found] = Farm(3).move("A", "B", 30, 34, 400).screened(desk, every=24)
    assert entry(found) == ("A", "B", "02T00", "03T00")


def test_a_loss_and_a_gain_of_other_sizes_and_hours_are_no_movement(desk):
    found = Farm(2).move("A", None, 26, 28, 100).move(None, "B", 40, 44, 400).screened(desk)
    assert named(found) == [("loss", "A"), ("missing_movement", "B")]
