"""Faults of tanks at rest, from the files to the finding."""

import numpy as np
import pytest

from tests.books import Desk
from tests.reconcile.detection.farm import Farm, days_of, named


def test_a_busy_farm_with_nothing_wrong_has_no_finding(desk):
    farm = Farm(6).move("A", "B", 20.2, 29.1, 900, logged=True).move("C", "D", 70, 74, 500, logged=True)
    for hour in np.arange(50.3, 62, 0.7):
        farm.load("A", hour, 26)
    assert farm.screened(desk) == []


def test_a_theft_is_one_alarm_with_its_hour_and_the_network_does_not_repeat_it(desk):
    [found] = Farm(4).move("B", None, 50.2, 50.8, 30).write(desk).findings(1, 4)
    assert (found["kind"], found["severity"], found["suspects"]) == ("loss", "alarm", ["B"])
    assert found["raised_on"] == "2026-03-03"
    assert "between 2026-03-03 02:00 and 2026-03-03 03:00" in found["text"]
    assert found["loss_kg"] == pytest.approx(30_000, abs=3 * found["u_kg"])
    assert found["value"] == found["loss_kg"] / 2


def test_a_theft_in_a_days_last_hour_is_raised_once_on_the_next(desk):
    [found] = Farm(4).move("B", None, 47.2, 47.8, 30).write(desk).findings(1, 4)
    assert (found["kind"], found["first_day"], found["raised_on"]) == ("loss", "2026-03-02", "2026-03-03")


def test_a_spike_at_the_days_end_is_one_notice_and_no_alarm(desk):
    farm = Farm(4)
    farm.stock_t["B"][48] -= 200
    [found] = farm.write(desk).findings(1, 4)
    assert (found["kind"], found["severity"], found["suspects"]) == ("bad_reading", "notice", ["B"])


def test_a_gauge_that_is_out_for_some_hours_is_no_theft(desk):
    farm = Farm(3)
    farm.stock_t["B"][30:36] -= 90
    assert named(farm.screened(desk)) == [("bad_reading", "B")]


def test_a_theft_between_two_lorries_is_found_and_a_meter_that_reads_low_is_not_called_one(desk):
    farm = Farm(4).move("A", None, 84.1, 84.2, 30)
    for day in range(4):
        for hour in np.arange(6.3, 20, 0.9):
            farm.load("A", 24 * day + hour, 26).load("B", 24 * day + hour, 50, reads=0.94)
    [found] = farm.screened(desk)
    assert named([found]) == [("loss", "A")]
    assert "a load with no ticket" in found.description.text


def test_draining_water_is_no_theft(desk):
    farm = Farm(3).move("B", None, 30.2, 30.8, 32)
    farm.water_mm["B"] += np.where(farm.hours > 30, 10, 50)
    assert farm.screened(desk) == []


def test_a_leak_is_one_finding_that_ends_with_the_repair(desk):
    [found] = Farm(24).move("C", None, 24 * 6, 24 * 16, 15).screened(desk)
    leak = found.description
    assert (leak.kind, leak.severity, leak.suspects) == ("leak", "alarm", ("C",))
    assert found.raised_on.day <= 11
    assert (leak.first_day.day, leak.last_day.day) == pytest.approx((7, 16), abs=1)
    assert leak.loss_kg == pytest.approx(15_000, rel=0.2)


def test_a_valve_that_passes_is_one_finding_that_names_both_tanks(desk):
    farm = Farm(8).move("B", "C", 24 * 3, 24 * 8, 50)
    # The receiving tank is busy at first, so only the loss shows.
    farm.move("C", "D", 60, 24 * 5, 600, logged=True)
    [found] = farm.write(desk).findings(1, 8)
    assert (found["kind"], found["suspects"], found["loss_kg"]) == ("passing_valve", ["B", "C"], None)
    assert found["evidence"]["kg_per_day"] == pytest.approx(10_000, rel=0.1)


def test_a_leak_does_not_hide_a_theft_from_the_same_tank(desk):
    farm = Farm(8).move("C", None, 48, 24 * 8, 60).move("C", None, 150.2, 150.8, 20)
    assert sorted(named(farm.screened(desk))) == [("leak", "C"), ("loss", "C")]


@pytest.mark.long
def test_night_by_night_gives_the_findings_of_one_long_run_and_replays(desk, tmp_path_factory):
    farm = Farm(4).move("A", "B", 44.5, 51.5, 700).move("C", None, 24, 96, 30).move("D", None, 71.2, 71.8, 30)
    nightly, whole = farm.write(desk), farm.write(Desk(tmp_path_factory.mktemp("whole")))
    for day in range(1, 5):
        found = nightly.findings(day)
    assert sorted(each["kind"] for each in found) == ["leak", "loss", "missing_movement"]
    assert found == whole.findings(1, 4)
    assert whole.run("replay").status == 0


@pytest.mark.long
def test_a_day_is_the_same_alone_as_among_others(desk):
    farm = Farm(4).move("A", "B", 20.2, 47.9, 900, logged=True).move("C", "D", 72.1, 80, 500, logged=True)
    farm.load("B", 72.3, 26).load("D", 47.9, 26).write(desk)
    assert [days_of(desk, day, day)[0].fingerprint for day in (2, 3)] == [
        day.fingerprint for day in days_of(desk, 1, 4)[1:3]
    ]
