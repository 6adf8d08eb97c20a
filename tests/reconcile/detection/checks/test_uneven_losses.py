"""Product that leaves unrecorded on many days, and not on others, is one finding."""

import pytest

from tests.reconcile.depots import alarms, trade

LOST_KG = {
    8: 20_000,
    10: 17_000,
    11: 25_000,
    14: 18_000,
    17: 22_000,
    18: 12_000,
    21: 19_000,
    24: 24_000,
    28: 15_000,
}


def test_unticketed_loading_on_many_days_ends_as_one_alarm_with_the_whole_mass(desk):
    trade(desk, 30, lost_kg=LOST_KG)
    [found] = alarms(desk.findings(1, 30))
    assert (found["kind"], found["suspects"], found["first_day"]) == ("leak", ["A"], "2026-03-08")
    assert found["evidence"]["times"] == len(LOST_KG)
    assert found["loss_kg"] == pytest.approx(sum(LOST_KG.values()), abs=3 * found["u_kg"])
    assert "on some days and not on others" in found["text"]


def test_a_gross_theft_among_them_has_an_alarm_of_its_own(desk):
    trade(desk, 30, lost_kg=LOST_KG | {29: 300_000})
    found = {row["kind"]: row for row in alarms(desk.findings(1, 30))}
    assert (found["loss"]["first_day"], found["leak"]["first_day"]) == ("2026-03-29", "2026-03-08")
    assert found["leak"]["loss_kg"] < 250_000
