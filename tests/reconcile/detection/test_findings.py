"""Planted faults, from the files to the finding. A day's loss at tank A has a standard uncertainty of about 1.8 t."""

import re

import numpy as np
import pytest

from tests.books import DEPOT, TANK_B
from tests.reconcile.depots import NOISY, TWO_TANKS, alarms, trade
from tests.station import station


def test_a_sound_depot_raises_no_alarm_and_a_second_run_records_nothing(desk):
    trade(desk, 30)
    assert alarms(desk.findings(1, 30)) == []
    position = desk.json("checkpoint")["size"]
    desk.findings(1, 30)
    assert desk.json("checkpoint")["size"] == position


def test_a_theft_is_one_alarm_on_its_day_with_its_size_and_worth(desk):
    trade(desk, 25, lost_kg={12: 20_000})
    [found] = alarms(desk.findings(1, 25))
    assert (found["kind"], found["scope"], found["suspects"][0]) == ("loss", "tank:A", "A")
    assert (found["raised_on"], found["first_day"]) == ("2026-03-12", "2026-03-12")
    assert found["loss_kg"] == pytest.approx(20_000, abs=3 * found["u_kg"])
    assert found["u_kg"] < 1_200
    assert found["value"] == pytest.approx(found["loss_kg"] / 2, abs=0.01)
    assert {"IN", "OUT"} <= set(found["suspects"]), "a wrong ticket would look just the same"


def test_a_leak_far_inside_each_days_margin_is_one_finding_with_its_start_and_rate(desk):
    trade(desk, 30, lost_kg=dict.fromkeys(range(15, 31), 1_500))
    assert desk.balance(20)["tank:A"]["verdict"] == "ok"
    [found] = alarms(desk.findings(1, 30))
    [leak] = [each for each in found["explanations"] if each["kind"] == "leak"]
    assert "2026-03-13" <= found["first_day"] <= "2026-03-17"
    assert leak["size"] == pytest.approx(1_500, abs=3 * leak["u_size"])
    assert found["last_day"] is None


def test_a_meter_between_two_tanks_is_blamed_first(desk):
    trade(desk, 25, TWO_TANKS, reads={("MID", day): 1.004 for day in range(16, 26)})
    [found] = alarms(desk.findings(1, 25))
    assert (found["kind"], found["suspects"][0]) == ("meter_bias", "MID")
    assert found["explanations"][0]["size"] == pytest.approx(0.004, abs=0.0005)


def test_a_mistyped_dip_is_named_as_such_and_not_as_a_loss_and_a_gain(desk):
    trade(desk, 15, level_mm=lambda day, level: level - 90 * (day == 9))
    [found] = alarms(desk.findings(1, 15))
    assert (found["kind"], found["first_day"], found["loss_kg"]) == ("bad_reading", "2026-03-09", None)


def test_a_stuck_gauge_is_no_theft(desk):
    held = {}
    trade(desk, 16, level_mm=lambda day, level: held.setdefault(8 if 8 <= day <= 12 else day, level))
    assert [row["kind"] for row in alarms(desk.findings(1, 16))] == ["stuck_gauge"]


def test_a_late_ticket_clears_its_alarm_and_the_past_still_shows_it(desk):
    late = trade(desk, 12, left_out=["OUT8"])
    [found] = alarms(desk.findings(1, 12))
    position = desk.json("checkpoint")["size"]
    desk.load(late)
    after = desk.findings(1, 12)
    assert alarms(after) == []
    assert [row["status"] for row in after if row["id"] == found["id"]] == ["cleared"]
    assert alarms(desk.json("findings", "--as-of", position)) == [found]
    assert "needs no answer" in desk.refused("answer", found["id"], "dismissed", "--reason", "gone")


@pytest.mark.long
def test_night_by_night_gives_the_findings_of_one_long_run(desk, tmp_path_factory):
    other = type(desk)(tmp_path_factory.mktemp("other"))
    for each in (desk, other):
        trade(each, 7, lost_kg={5: 20_000})
    for day in range(1, 8):
        nightly = desk.findings(day)
    assert len(nightly) == 1
    assert nightly == other.findings(1, 7)


@pytest.mark.long
def test_an_answer_is_kept_with_its_author_and_survives_a_rerun(desk):
    trade(desk, 12, lost_kg={8: 20_000})
    [found] = desk.findings(1, 12)
    assert "needs a reason" in desk.refused("answer", found["id"], "explained", "--reason", " ")
    assert "no finding" in desk.refused("answer", "nothing", "explained", "--reason", "why")
    desk.json("answer", found["id"], "explained", "--reason", "a valve was open", "--author", "accounts")
    desk.tickets("OUT", d3_1500=10)
    [again] = desk.findings(1, 12)
    assert (again["id"], again["status"]) == (found["id"], "explained")
    assert [(each["author"], each["reason"]) for each in again["answers"]] == [
        ("accounts", "a valve was open")
    ]
    assert desk.json("explain", found["id"])["balance"]["loss_kg"] == desk.balance(8)["tank:A"]["loss_kg"]


@pytest.mark.long
def test_a_budget_that_is_too_optimistic_is_said_to_be(desk):
    trade(desk, 30, NOISY.replace('random = "1 mm"', 'random = "0.1 mm"').replace("0.02 %", "0.005 %"))
    found = desk.findings(1, 30)
    assert alarms(found) == []
    [notice] = [row for row in found if row["kind"] == "optimistic_budget"]
    [line] = notice["evidence"]["budget_lines"]
    size_mm = re.fullmatch(r'in the budget of A, { input = "level", random = "(.*) mm" }', line)[1]
    assert float(size_mm) == pytest.approx(1, abs=0.4)


def test_repeated_thefts_do_not_pass_for_scatter(desk):
    trade(desk, 30, lost_kg=dict.fromkeys((8, 13, 17, 22, 27), 12_000))
    assert [(row["kind"], row["raised_on"][-2:]) for row in alarms(desk.findings(1, 30))] == [
        ("loss", day) for day in ("08", "13", "17", "22", "27")
    ]


def test_evaporation_within_its_allowance_is_no_leak(desk, tmp_path_factory):
    allowing = type(desk)(tmp_path_factory.mktemp("allowing"))
    lost_kg = dict.fromkeys(range(1, 11), 10_000)
    trade(desk, 10, lost_kg=lost_kg)
    trade(
        allowing, 10, NOISY.replace("price_per_t = 500", "price_per_t = 500\nloss_allowance_pct = 1"), lost_kg
    )
    assert len(alarms(desk.findings(1, 10))) >= 1, "a leak that was there from the first day"
    assert alarms(allowing.findings(1, 10)) == []


def test_a_silent_totalizer_is_missing_data_and_no_theft(depot):
    depot.dips(d1=1000, d2=900, d3=800, d4=700)
    depot.totals("OUT", d1=0, d2=80_000)
    assert [(row["kind"], row["severity"], row["suspects"]) for row in depot.findings(1, 3)] == [
        ("missing_data", "notice", ["OUT"])
    ]


@pytest.mark.parametrize(("table", "kinds"), [("upright_l", ["wrong_table"]), ("tilted_fit_l", [])])
@pytest.mark.long
def test_the_stations_own_table_is_found_wrong_and_nothing_leaks(desk, table, kinds):
    times = station(desk, table)
    assert [row["kind"] for row in alarms(desk.findings(times[201][:10], times[803][:10]))] == kinds


def test_a_theft_from_a_tank_that_stands_still_is_no_wrong_table(depot):
    noise_mm = np.random.default_rng(3).normal(0, 1, 25).round(1)
    depot.dips(**{f"d{day}": 5000 + mm - 8 * (day > 20) for day, mm in enumerate(noise_mm, 1)})
    assert [(row["kind"], row["first_day"]) for row in alarms(depot.findings(1, 24))] == [
        ("loss", "2026-03-20")
    ]


@pytest.mark.long
def test_the_smallest_loss_that_a_run_says_it_would_raise_is_raised_and_a_third_of_it_is_not(
    desk, tmp_path_factory
):
    trade(desk, 10)
    desk.findings(1, 10)
    [limit_kg] = [row["alarm_from_kg"] for row in desk.over("sensitivity", 10) if row["scope"] == "tank:A"]
    for share, count in ((1, 1), (1 / 3, 0)):
        other = type(desk)(tmp_path_factory.mktemp("other"))
        trade(other, 10, lost_kg={10: share * limit_kg})
        assert len(alarms(other.findings(1, 10))) == count


@pytest.mark.parametrize("wrong", "AB")
def test_a_mistyped_dip_that_goes_on_to_size_a_transfer_is_no_theft_from_the_other_tank(desk, wrong):
    desk.init(DEPOT + TANK_B).load("transfer,started,time,from,to\nT1,2026-03-09 08:00,2026-03-09 12:00,A,B")
    for tank, moved_mm in (("A", -400), ("B", 400)):
        slips_mm = {9: 90} if tank == wrong else {}
        desk.dips(
            tank, **{f"d{day}": 5000 + moved_mm * (day > 9) + slips_mm.get(day, 0) for day in range(1, 14)}
        )
    assert [(row["kind"], row["suspects"][0]) for row in alarms(desk.findings(1, 12))] == [
        ("bad_reading", wrong)
    ]


def test_a_stream_whose_density_moves_between_samples_is_no_faulty_meter(desk):
    site = DEPOT.replace('systematic = "0.1 %"', 'systematic = "0.02 %"')
    # The level follows the true density, which the only sample misses by 0.4 %.
    densities = np.where(np.arange(20) < 10, 800, 796.8)
    levels_mm = 1000 + np.append(0, np.cumsum(400_000 / densities))
    dips = [f"2026-03-{day:02} 00:00,A,{level / 1.2:.1f},15" for day, level in enumerate(levels_mm, 1)]
    desk.init(site, table="level_mm,volume_m3\n0,0\n10000,12000\n").load(
        "\n".join(["time,tank,level_mm,temperature_c", *dips]),
        "sample,time,of,lab,density15_kg_m3\nS1,2026-02-28 12:00,A,Lab,800\nS2,2026-02-28 12:00,IN,Lab,800",
    )
    desk.tickets("IN", **{f"d{day}_1200": 400_000 for day in range(1, 21)})
    assert alarms(desk.findings(1, 20)) == []
