"""The rules for stock. In tank A a millimetre is 800 kg."""

import math

import pytest

from tests.books import DEPOT, TANK_B


def figures(row):
    return tuple(row[f"{line}_kg"] for line in ("opening", "in", "out", "recalibration", "closing", "loss"))


@pytest.mark.long
def test_a_loss_is_judged_against_both_dips(depot):
    depot.dips(d1=1000, d2=997, d3=995)
    assert [depot.balance(day)["tank:A"]["verdict"] for day in (1, 2)] == ["loss", "ok"]
    both = depot.balance(1, 2)["tank:A"]
    assert (both["loss_kg"], both["value"]) == (4000, 2000)
    assert both["u_kg"] == pytest.approx(800 * math.sqrt(2))


def test_a_missing_delivery_is_a_gain_until_its_ticket_arrives(depot):
    before = depot.dips(d1=1000, d2=1480)["position"]
    assert depot.balance(1)["site"]["verdict"] == "gain"
    depot.tickets("IN", d1_1200=384_000)
    assert depot.balance(1)["site"]["loss_kg"] == 0
    assert depot.balance(1, 1, "--as-of", before)["site"]["loss_kg"] == -384_000


def test_stock_is_rolled_to_the_boundary_from_either_side(depot):
    depot.dips(d1_0100=990, d1_2300=990)
    depot.tickets("OUT", d1_0030=8000, d1_2330=4000)
    assert figures(depot.balance(1)["tank:A"]) == (800_000, 0, 12_000, 0, 788_000, 0)


def test_a_movement_at_the_time_of_a_dip_comes_before_it_and_ends_the_earlier_day(depot):
    depot.dips(d1=1000, d2=990, d3=990)
    depot.tickets("OUT", d2=8000)
    assert figures(depot.balance(1)["tank:A"]) == (800_000, 0, 8000, 0, 792_000, 0)
    assert figures(depot.balance(2)["tank:A"]) == (792_000, 0, 0, 0, 792_000, 0)


@pytest.mark.parametrize(
    ("later", "closing_mm"),
    [
        ({"d2": 999, "d2_0200": 998}, 999),
        ({"d1_2330": 999, "d2_0020": 998}, 998),
        ({"d1_2300": 999, "d2_0100": 998}, 998),
        ({"d1_1200": 999, "d2_0200": 998}, 998),
        ({"d1_1200": 999, "d2_0201": 900}, 999),
    ],
)
@pytest.mark.long
def test_a_day_closes_on_the_nearest_dip_in_the_window_or_else_the_last_before(depot, later, closing_mm):
    depot.dips(d1=1000, **later)
    assert depot.balance(1)["tank:A"]["closing_kg"] == closing_mm * 800


def test_a_span_between_two_dips_takes_those_very_dips(depot):
    depot.dips(d1_0800=1000, d1_0830=990, d1_0900=970, d1_0930=900)
    assert depot.balance("2026-03-01T08:00", "2026-03-01T09:00")["tank:A"]["loss_kg"] == 30 * 800


def test_days_without_a_dip_are_unchecked_and_the_gap_shows_at_the_next(depot):
    depot.dips(d1=1000, d20=900)
    depot.tickets("OUT", d2_1200=40_000)
    quiet, next_dip = depot.balance(12), depot.balance(19)
    assert (quiet["tank:A"]["verdict"], quiet["site"]["verdict"]) == ("unchecked", "unchecked")
    assert figures(quiet["tank:A"]) == (760_000, 0, 0, 0, 760_000, 0)
    assert (next_dip["tank:A"]["verdict"], next_dip["tank:A"]["loss_kg"]) == ("loss", 40_000)


def test_a_tank_is_unchecked_before_its_first_dip(depot):
    depot.dips(d20=1000, d21=1000)
    depot.tickets("IN", d15_1200=80_000)
    assert figures(depot.balance(3)["tank:A"]) == (720_000, 0, 0, 0, 720_000, 0)
    assert [depot.balance(*days)["tank:A"]["verdict"] for days in ((3,), (3, 20), (20,))] == [
        "unchecked",
        "unchecked",
        "ok",
    ]


def test_a_wider_scope_names_its_unchecked_part_and_still_shows_the_rest(desk):
    desk.init(DEPOT + TANK_B).dips(d1=1000, d2=1000, d3=900)
    sound, short = desk.balance(1), desk.balance(2)
    for scope in ("site", "product:diesel"):
        assert (sound[scope]["verdict"], short[scope]["verdict"]) == ("unchecked", "loss")
        assert short[scope]["unchecked_parts"] == ["tank:B"]
    assert (
        "Tank B, because it has no usable dip"
        in desk.run("balance", "--from", "2026-03-01", "--to", "2026-03-01").out
    )


def test_a_dip_outside_the_table_counts_as_not_taken_and_is_a_finding(depot):
    depot.dips(d1=1000, d2=10_001, d3=1000)
    assert [depot.balance(day)["tank:A"]["verdict"] for day in (1, 2)] == ["unchecked", "ok"]
    assert depot.quantities()["A@2026-03-02T00:00:00Z"]["mass_kg"] is None
    [finding] = [row for row in depot.findings(1, 2) if row["kind"] == "unconvertible"]
    assert "0 to 10,000 mm" in finding["text"]


def test_a_movement_with_no_figure_leaves_its_balances_unchecked(depot):
    depot.dips(d1=1000, d2=900)
    depot.load("ticket,time,meter,volume_m3,temperature_c\n1,2026-03-01 12:00,OUT,100,151")
    day = depot.balance(1)
    assert {day[scope]["verdict"] for scope in ("site", "tank:A", "product:diesel")} == {"unchecked"}
    assert "-50 to 150 °C" in day["tank:A"]["unchecked_because"]


def test_free_water_and_sediment_are_deducted(desk):
    desk.init(table="level_mm,volume_m3\n0,5\n10000,10005\n").load(
        """
        time,tank,level_mm,water_mm,temperature_c,water_pct
        2026-03-01 01:00,A,1000,,15,
        2026-03-01 02:00,A,1000,0,15,
        2026-03-01 03:00,A,1000,100,15,
        2026-03-01 04:00,A,1000,100,15,0.5
        """
    )
    assert [row["volume15_m3"] for row in desk.quantities().values()] == [1005, 1005, 900, 895.5]


@pytest.mark.parametrize("closing_dip", ["d2", "d2_0020", "d1_2340"])
@pytest.mark.long
def test_a_new_table_is_recalibration_and_not_loss(desk, closing_dip):
    site = DEPOT.replace('"1 mm" }]', '"1 mm" }, { input = "table", systematic = "1 %" }]')
    desk.init(site, new="level_mm,volume_m3\n0,0\n10000,9900\n").dips(d1=1000, d3=1000, **{closing_dip: 1000})
    first_day = desk.balance(1)
    desk.apply(site.replace("table.csv", "new.csv"), 2)
    assert desk.balance(1) == first_day
    assert figures(desk.balance(2)["tank:A"]) == (800_000, 0, 0, -8000, 792_000, 0)
    both = desk.balance(1, 2)["site"]
    assert (both["recalibration_kg"], both["verdict"]) == (-8000, "ok")
    assert both["u_kg"] < 1200  # neither table's 1 % enters a still tank's loss


def test_a_tank_changes_product_without_loss_or_gain(depot):
    depot.load(
        """
        time,tank,level_mm,temperature_c,product
        2026-03-01 00:00,A,100,15,
        2026-03-02 00:00,A,1015,15,petrol
        2026-03-03 00:00,A,1015,15,
        """,
        """
        ticket,time,meter,mass_kg,product
        1,2026-03-01 08:00,OUT,68000,
        2,2026-03-01 12:00,IN,750000,petrol
        """,
    )
    days = depot.balance(1, 2)
    assert figures(days["tank:A"]) == (80_000, 750_000, 68_000, 0, 762_000, 0)
    assert figures(days["product:diesel"]) == (80_000, 0, 80_000, 0, 0, 0)
    assert figures(days["product:petrol"]) == (0, 762_000, 0, 0, 762_000, 0)
    assert days["product:diesel"]["regraded_out_kg"] == days["product:petrol"]["regraded_in_kg"] == 12_000


def test_a_tank_that_joins_the_site_leaves_earlier_days_alone(depot):
    depot.dips(d1=1000, d2=1000, d3=1000)
    first_day = depot.balance(1)
    depot.apply(DEPOT + TANK_B, 2)
    depot.dips("B", d2_0030=10, d3=10)
    assert depot.balance(1) == first_day
    assert figures(depot.balance(1, 2)["site"]) == (800_000, 0, 0, 8000, 808_000, 0)


def test_the_lines_of_a_refinery(desk):
    desk.init(
        DEPOT.replace("[parties]", '[units.U]\nholdup_t = 0\n[parties]\nBoiler = "own_use"\nStack = "flare"')
    )
    desk.dips(d1=1000, d2=900)
    desk.load(
        """
        ticket,time,meter,from,to,product,mass_kg
        1,2026-03-01 01:00,IN,,,,20000
        2,2026-03-01 03:00,OUT,A,U,diesel,100000
        3,2026-03-01 04:00,OUT,U,Buyer,petrol,90000
        4,2026-03-01 05:00,OUT,U,Boiler,petrol,5000
        5,2026-03-01 06:00,OUT,U,Stack,petrol,1000
        """.replace("01:00", "02:30")
    )
    day = desk.balance(1)
    lines = ("purchases", "feed", "production", "sales", "own_use", "flare", "in", "out", "loss")
    assert [day["site"][f"{line}_kg"] / 1e3 for line in lines] == [20, 100, 96, 90, 6, 1, 20, 96, 4]
    assert [day["product:petrol"][f"{line}_kg"] / 1e3 for line in lines] == [0, 0, 96, 90, 6, 1, 96, 96, 0]
    assert (day["unit:U"]["loss_kg"], day["unit:U"]["value"], day["unit:U"]["loss_pct"]) == (4000, 2000, 4)
    # One meter counts both ways, so its error applies to the difference alone.
    assert day["unit:U"]["u_kg"] == pytest.approx(4)


def test_a_book_with_no_measurements_is_unchecked(depot):
    assert depot.balance(1)["site"]["verdict"] == "unchecked"
    assert depot.quantities() == {}
    assert depot.over("movements", 1) == []
