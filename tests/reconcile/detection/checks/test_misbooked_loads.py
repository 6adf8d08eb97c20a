"""Loads that are booked twice or to the wrong tank, and tickets that never came."""

from dataclasses import replace

import pytest

from reconcile.detection.checks.misbooked_loads import wrong_splits
from reconcile.detection.checks.set_aside import SetAside
from reconcile.detection.checks.unexplained import History, Unexplained
from reconcile.detection.inputs.booked_flows import Imbalance
from tests.reconcile.detection.farm import PLAIN, SITE, Farm, at, days_of, named


def trading(days, **options):
    """Return a farm that loads three lorries a day from A and from B. The options hold from the fifth day."""
    farm = Farm(days)
    for day in range(days):
        for number, tank in enumerate("ABABAB"):
            farm.load(
                tank, 24 * day + 8.5 + number, 21 + 2 * number + day / 10, **(options if day >= 4 else {})
            )
    return farm


@pytest.mark.parametrize("every", [1, 24])
def test_a_load_on_the_wrong_tank(desk, every):
    [found] = Farm(2).load("C", 33.5, 60, booked_at="A").screened(desk, PLAIN, every)
    assert named([found]) == [("wrong_tank", "A", "C", "OUT")]
    assert found.description.evidence["refs"] == ["L0x"]


def test_two_loads_that_were_swapped(desk):
    farm = Farm(2).load("C", 33.5, 60, booked_at="A").load("A", 35.5, 95, booked_at="C")
    [found] = farm.screened(desk, PLAIN, 24)
    assert (found.description.kind, sorted(found.description.evidence["refs"])) == (
        "wrong_tank",
        ["L0x", "L1x"],
    )


@pytest.mark.parametrize("every", [1, 24])
def test_a_days_tickets_imported_again_under_other_numbers_are_one_finding(desk, every):
    farm = trading(3)
    farm.tickets += [f"copy-{each}" for each in farm.tickets[6:12]]
    [found] = farm.screened(desk, PLAIN, every)
    assert (found.description.kind, found.description.evidence["loads"]) == ("doubled_ticket", 6)


def test_two_equal_loads_that_both_happened_are_not_doubled(desk):
    farm = Farm(2).load("A", 33.5, 26).load("A", 33.5, 26).move("B", None, 30, 31, 90)
    assert farm.screened(desk, PLAIN, 24) == []


@pytest.mark.parametrize("every", [1, 24])
def test_a_meter_whose_tickets_stop_is_one_finding(desk, every):
    [found] = trading(7, ticketed=False).screened(desk, PLAIN, every)
    assert named([found]) == [("missing_data", "OUT", "A", "B")]
    assert (found.description.first_day.day, found.description.last_day.day) == (5, 7)


def test_a_small_theft_on_a_day_with_no_trade_is_not_blamed_on_the_meter(desk):
    farm = Farm(6).move("A", None, 122.2, 122.8, 20)
    for day in range(5):
        farm.load("A", 24 * day + 9.5, 95).load("A", 24 * day + 11.5, 90)
    assert named(farm.screened(desk)) == [("loss", "A")]


def test_many_tanks_unread_at_once_are_one_finding(desk):
    [found] = Farm(1).write(desk, PLAIN, 24).findings(1, 10)
    assert (found["kind"], found["suspects"]) == ("missing_data", ["A", "B", "C", "D"])


def test_loads_whose_numbers_are_skipped_are_one_finding_and_no_thefts(desk):
    farm = Farm(3)
    for number in range(24):
        farm.load("A", 24 + 2 * number + 0.5, 40)
    farm.tickets = [each.replace("x,", ",") for n, each in enumerate(farm.tickets) if n not in (3, 8, 18)]
    assert named(farm.screened(desk)) == [("ticket_error", "A", "OUT")]


@pytest.mark.parametrize(("over_t", "kinds"), [(400, ["wrong_split"]), (250, [])])
def test_two_tanks_of_one_line_up_that_are_out_by_opposite_amounts(desk, over_t, kinds):
    farm = Farm(1).move("U", "B", 0, 12, 600, logged=True, meter="RUN")
    farm.move("U", "C", 12, 24, 600, logged=True, meter="RUN")
    [day] = days_of(
        farm.write(desk, SITE, 24, f"time,meter,total\n{at(0)},RUN,0\n{at(24)},RUN,1200000"), 1, 1
    )
    imbalances = [Imbalance(("B",), 400e3, 2e3), Imbalance(("C",), -over_t * 1e3, 2e3)]
    day = replace(day, booked=replace(day.booked, imbalances=imbalances))
    assert [
        each.kind for each in wrong_splits(day, Unexplained(day, SetAside(), {}, History({}, {})), set())
    ] == kinds
