"""What conventions add to an imbalance. The figures for air and LPG are those of Meškuotienė et al. (2025)."""

import pytest

from tests.books import DEPOT, TANK_B
from tests.reconcile.depots import alarms


def invoiced(basis, site=DEPOT):
    return site.replace('Buyer = "customer"', f'Buyer = {{ role = "customer", {basis} }}')


def parts(desk, first=1, last=1, scope="site"):
    rows = {row["part"]: row for row in desk.over("losses", first, last) if row["scope"] == scope}
    for name in ("mass_kg", "value"):
        assert sum(row[name] for part, row in rows.items() if part != "invoiced") == pytest.approx(
            rows["invoiced"][name], abs=0.05
        )
    return rows


@pytest.mark.parametrize(("density", "low_t", "high_t"), [(740, 14.5, 15), (950, 11, 11.5)])
@pytest.mark.long
def test_ten_thousand_tonnes_a_day_bought_in_vacuum_and_sold_in_air(desk, density, low_t, high_t):
    site = DEPOT.replace("density15_kg_m3 = 800", f"density15_kg_m3 = {density}").replace(
        "price_per_t = 500", "price_per_t = 650"
    )
    desk.init(invoiced('invoice_basis = "air"', site)).dips(
        density=density, **{f"d{day}": 5000 for day in range(1, 12)}
    )
    for meter in ("IN", "OUT"):
        desk.tickets(meter, **{f"d{day}_1200": 10_000_000 for day in range(1, 11)})
    found = parts(desk, 1, 10)
    assert low_t < found["air"]["mass_kg"] / 1e4 < high_t
    assert found["invoiced"]["mass_kg"] == found["air"]["mass_kg"]
    assert 2.6e6 < found["air"]["value_per_year"] < 3.6e6
    assert found["unexplained"]["mass_kg"] == desk.balance(1, 10)["site"]["loss_kg"] == 0
    assert alarms(desk.findings(1, 10)) == []


def test_lpg_sold_without_the_closed_vessel_factor(desk):
    site = DEPOT.replace(
        'family = "refined"\ndensity15_kg_m3 = 800',
        'family = "lpg"\ndensity15_kg_m3 = 540\nair_correction = "closed-vessel"',
    )
    desk.init(invoiced('invoice_basis = { diesel = "air" }', site)).tickets("OUT", d1_1200=10_000_000)
    assert parts(desk)["lpg_factor"]["mass_kg"] == pytest.approx(-1_500, abs=1)


def test_warm_litres_on_the_invoice_are_a_paper_gain(desk):
    desk.init(invoiced('invoice_basis = "observed"', DEPOT.replace('"mass"', '"volume"')))
    desk.load(
        "ticket,time,meter,volume_m3,temperature_c,density15_kg_m3\n1,2026-03-01 12:00,OUT,39.291,23.2,843.4"
    )
    # 39,291 L at 23.2 °C are 39,020 L at 15 °C.
    assert parts(desk)["volume"]["mass_kg"] == pytest.approx(-271 * 0.8434, abs=1)
    desk.load("ticket,time,scale,from,to,product,net_kg\n2,2026-03-01 13:00,WB,A,Buyer,diesel,20000")
    assert (
        "is taken as invoiced in vacuum"
        in desk.run("losses", "--from", "2026-03-01", "--to", "2026-03-01").out
    )


def test_another_edition_of_the_tables_is_worth_what_booking_by_it_would_change(desk, tmp_path_factory):
    site, older = DEPOT.replace('"mass"', '"volume"'), type(desk)(tmp_path_factory.mktemp("older"))
    ticket = (
        "ticket,time,meter,volume_m3,temperature_c,density15_kg_m3\n1,2026-03-01 12:00,OUT,10000,31.3,843.4"
    )
    desk.init(invoiced('invoice_basis = "15C", invoice_tables = "1980"', site)).load(ticket)
    older.init(site.replace("price_per_t = 500", 'tables = "1980"')).load(ticket)
    difference_kg = desk.quantities()["1"]["mass_kg"] - older.quantities()["1"]["mass_kg"]
    assert abs(difference_kg) > 50
    assert parts(desk)["tables"]["mass_kg"] == pytest.approx(difference_kg, abs=0.01)


def test_a_real_loss_goes_first_to_the_allowance_then_to_the_instruments_and_the_rest_is_left(desk):
    desk.init(DEPOT.replace("price_per_t = 500", "price_per_t = 500\nloss_allowance_pct = 0.2")).dips(
        d1=2000, d2=990
    )
    desk.tickets("OUT", d1_1200=800_000)
    margin_kg = 2 * 800 * 3**0.5
    for scope in ("site", "product:diesel"):
        found = {part: row["mass_kg"] for part, row in parts(desk, scope=scope).items() if row["mass_kg"]}
        assert found == pytest.approx(
            {
                "invoiced": 8_000,
                "allowance": 1_600,
                "instruments": margin_kg,
                "unexplained": 6_400 - margin_kg,
            }
        )


def test_a_new_table_is_convention(depot):
    depot.dips(d1=1000, d2=1000, d3=1000)
    depot.write("table.csv", "level_mm,volume_m3\n0,0\n10000,9900\n")
    depot.apply(DEPOT, 2)
    found = parts(depot, 1, 2)
    assert [found[part]["mass_kg"] for part in ("invoiced", "recalibration", "unexplained")] == [
        8_000,
        8_000,
        0,
    ]


def test_each_balance_says_what_it_could_have_missed_and_what_to_improve(desk):
    desk.init(DEPOT.replace('currency = "EUR"', "material_loss_t = 10")).dips(d1=1000, d2=1000, d3=1000)
    desk.tickets("IN", d2_1200=4_000_000)
    desk.tickets("OUT", d2_1300=2_000_000, d2_1400=1_000_000)
    desk.load("ticket,time,meter,mass_kg,from,to\nx,2026-03-02 15:00,IN,1000000,A,Buyer")
    still, busy = (desk.balance(day)["tank:A"] for day in (1, 2))
    assert (still["detectable_kg"], still["inconclusive"], still["upgrade"]) == (
        pytest.approx(3.645 * 800 * 2**0.5, rel=1e-4),
        False,
        "tank:A",
    )
    assert (busy["verdict"], busy["inconclusive"], busy["upgrade"]) == ("ok", True, "meter:IN")
    assert busy["upgraded_u_kg"] == pytest.approx((2 * 800**2 + 3_000**2) ** 0.5)
    assert "could miss a loss" in desk.run("balance", "--from", "2026-03-02", "--to", "2026-03-02").out
    assert "meter IN" in desk.run("sensitivity", "--from", "2026-03-02", "--to", "2026-03-02").out


def test_a_dear_products_loss_is_not_priced_as_instrument_error(desk):
    dear = DEPOT.replace("price_per_t = 700", "price_per_t = 3000") + TANK_B.replace("diesel", "petrol")
    desk.init(dear).dips(d1=9000, d2=9000)
    desk.dips("B", density="750", d1=200, d2=100)
    parts = {row["part"]: row for row in desk.over("losses", 1) if row["scope"] == "site"}
    assert parts["invoiced"]["value"] == 75 * 3000
    assert parts["instruments"]["value"] <= parts["instruments"]["mass_kg"] * 3
