"""A register's passing value is passed over and named, and a reset or a rollover is not taken for one."""

import pytest

from tests.books import DEPOT


def booked(desk, totals, site=DEPOT):
    desk.init(site).totals("OUT", **{f"d{day}": total for day, total in enumerate(totals, 2)})
    return [row["mass_kg"] for row in desk.quantities().values()]


@pytest.mark.parametrize(
    ("totals", "masses_kg"),
    [
        ([7000, 7010, 702000, 7030, 7040], [0, 10, 0, 20, 10]),
        ([7000, 702000, 7020], [0, 0, 20]),
        ([0, 10, 99999, 99998, 40, 50], [0, 10, 0, 0, 30, 10]),
        ([7000, 7010, 0, 3, 7040], [0, 10, 0, 0, 30]),
        ([7000, 7010, 5, 3, 7040], [0, 10, 0, 0, 30]),
        ([7000, 7010, 99999, 0, 7040, 7050], [0, 10, 0, 0, 30, 10]),
        ([0, 5000, 20, 3000, 4000], [0, 5000, None, 2980, 1000]),
        ([7000, 8000, 10, 1000, 2000, 3000], [0, 1000, None, 990, 1000, 1000]),
    ],
)
@pytest.mark.long
def test_only_a_value_that_the_register_takes_back_is_passed_over(desk, totals, masses_kg):
    assert booked(desk, totals) == masses_kg


def test_a_quick_register_that_rolls_over_has_no_passing_values(desk):
    site = DEPOT.replace('to = "Buyer"', 'to = "Buyer"\nrollover = 1000')
    assert booked(desk, [100, 550, 990, 430, 870], site) == [0, 450, 440, 440, 440]


def test_the_notice_names_the_spike_and_not_the_good_reading_after_it(desk):
    booked(desk, [7000, 7010, 702000, 7030, 7040])
    [found] = [row for row in desk.findings(2, 5) if row["kind"] == "suspect_reading"]
    assert "OUT@2026-03-04" in found["text"]
