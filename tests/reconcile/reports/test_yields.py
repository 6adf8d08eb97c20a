"""Charge and yield, against figures worked by hand."""

from math import hypot, sqrt

import openpyxl
import pytest

import gaugebook
from tests.api.serving import serving

ROUTES = {
    "FEED": ("Seller", "CDU", "crude"),
    "LIGHT": ("CDU", "Buyer", "light"),
    "HEAVY": ("CDU", "Buyer", "heavy"),
    "FUEL": ("CDU", "Furnaces", "offgas"),
    "FLARE": ("CDU", "Stack", "offgas"),
}
DAY = {"FEED": 1000, "LIGHT": 600, "HEAVY": 350, "FUEL": 30, "FLARE": 10}


def plant(routes=ROUTES, budget='systematic = "1 %"', units=("CDU",), more=""):
    """Return a site of units and mass meters, each with that one error."""
    densities = {"crude": 800, "light": 620, "heavy": 875, "offgas": 620}
    text = '[site]\nname = "Works"\ntimezone = "UTC"\n'
    text += '[parties]\nSeller = "supplier"\nBuyer = "customer"\nFurnaces = "own_use"\nStack = "flare"\n'
    for name, density in densities.items():
        text += f'[products.{name}]\nfamily = "crude"\ndensity15_kg_m3 = {density}\n'
    text += "".join(f'[units."{name}"]\n' for name in units)
    for meter, (source, destination, product) in routes.items():
        text += f'[meters.{meter}]\nmeasures = "mass"\nfrom = "{source}"\nto = "{destination}"\n'
        text += f'product = "{product}"\nbudget = "meter"\n'
    return text + more + f'[budgets]\nmeter = [{{ input = "reading", {budget} }}]\n'


def run_day(desk, day, tonnes):
    lines = [f"{day},2026-03-{day:02} 12:00,{meter},{1000 * t}" for meter, t in tonnes.items()]
    desk.load("\n".join(["ticket,time,meter,mass_kg", *lines]))


def yields(desk, first, last=None, unit="CDU"):
    rows = [row for row in desk.over("yields", first, last) if row["unit"] == unit]
    return {(row["direction"], row["product"]): row for row in rows}


def test_yields_and_loss_make_a_hundred_per_cent_and_are_the_units_balance(desk):
    run_day(desk.init(plant()), 1, DAY)
    rows = yields(desk, 1)
    assert {key: (row["mass_kg"], row["pct_of_feed"]) for key, row in rows.items()} == {
        ("feed", "crude"): (1e6, 100),
        ("product", "heavy"): (350e3, 35),
        ("product", "light"): (600e3, 60),
        ("product", "offgas"): (40e3, 4),
    }
    gas, light, account = rows["product", "offgas"], rows["product", "light"], desk.balance(1)["unit:CDU"]
    assert (gas["own_use_kg"], gas["flare_kg"], gas["places"]) == (30e3, 10e3, ["Furnaces", "Stack"])
    assert (gas["unit_loss_kg"], gas["unit_loss_pct"]) == (account["loss_kg"], 1) == (10e3, 1)
    # The built-in hold-up is 200 kg at each end of the day.
    assert gas["unit_loss_u_pct"] == pytest.approx(hypot(990, 600, 350, 30, 10, 200, 200) / 1000)
    assert (light["u_kg"], light["u_pct"]) == pytest.approx((6000, 0.6 * sqrt(2)))
    assert light["volume_pct_of_feed"] == pytest.approx(100 * (600 / 620) / (1000 / 800))
    assert rows["feed", "crude"]["u_pct"] == 0


def test_an_error_that_feed_and_product_share_leaves_the_yield_exact(desk):
    run_day(desk.init(plant(budget='systematic = "1 %", shared = "prover"')), 1, DAY)
    light = yields(desk, 1)["product", "light"]
    assert (light["u_kg"], light["u_pct"]) == pytest.approx((6000, 0), abs=1e-9)


def test_reconciled_yields_are_the_least_squares_of_one_node(desk):
    run_day(desk.init(plant()), 1, DAY)
    rows = yields(desk, 1)
    # The imbalance of 10 t is shared out by variance, and each variance falls by its share of their sum.
    feed_var, light_var, total_var = 10.0**2, 6.0**2, sum((t / 100) ** 2 for t in DAY.values())
    feed, light = 1000 - 10 * feed_var / total_var, 600 + 10 * light_var / total_var
    share, covariance = light / feed, feed_var * light_var / total_var
    feed_var, light_var = (var - var**2 / total_var for var in (feed_var, light_var))
    row = rows["product", "light"]
    assert (row["reconciled_kg"], row["u_reconciled_kg"]) == pytest.approx(
        (1e3 * light, 1e3 * sqrt(light_var))
    )
    assert row["u_reconciled_pct"] == pytest.approx(
        100 * sqrt(light_var - 2 * share * covariance + share**2 * feed_var) / feed
    )
    made = [row["reconciled_pct_of_feed"] for (direction, _), row in rows.items() if direction == "product"]
    assert sum(made) == pytest.approx(100)
    streams = {row["stream"]: row["reconciled_kg"] for row in desk.over("flows", 1)}
    assert rows["product", "offgas"]["reconciled_kg"] == pytest.approx(streams["FUEL"] + streams["FLARE"])
    assert "too narrow" not in desk.run("yields", "--from", "2026-03-01", "--to", "2026-03-01").out
    run_day(desk, 2, DAY | {"LIGHT": 500})
    assert "too narrow" in desk.run("yields", "--from", "2026-03-02", "--to", "2026-03-02").out


def test_the_month_to_date_stands_beside_the_day_and_has_streams_that_stopped(desk):
    desk.init(plant()).load("ticket,time,meter,mass_kg\nF,2026-02-28 12:00,FEED,5000")
    run_day(desk, 1, DAY)
    run_day(desk, 2, {"FEED": 3000, "LIGHT": 2940})
    rows = yields(desk, 2)
    figures = ("mass_kg", "pct_of_feed", "mtd_mass_kg", "mtd_pct_of_feed", "mtd_from", "mtd_unit_loss_kg")
    assert [rows["product", "light"][name] for name in figures] == [
        2940e3,
        98,
        3540e3,
        88.5,
        "2026-03-01",
        70e3,
    ]
    assert [rows["product", "heavy"][name] for name in figures] == [0, 0, 350e3, 8.75, "2026-03-01", 70e3]
    assert yields(desk, 3)["feed", "crude"]["pct_of_feed"] is None


def test_recycle_is_neither_feed_nor_product_and_its_junction_is_not_shown(desk):
    loop = {
        "TO": ("CDU", "Drum", "heavy"),
        "BACK": ("Drum", "CDU", "heavy"),
        "HEAVY": ("Drum", "Buyer", "heavy"),
    }
    run_day(desk.init(plant(ROUTES | loop, units=("CDU", "Drum"))), 1, DAY | {"TO": 550, "BACK": 200})
    rows = yields(desk, 1)
    heavy = rows["product", "heavy"]
    assert (heavy["mass_kg"], heavy["recycle_kg"], heavy["pct_of_feed"]) == (350e3, 200e3, 35)
    assert heavy["u_kg"] == pytest.approx(hypot(5500, 2000))
    assert (rows["feed", "heavy"]["mass_kg"], heavy["unit_feed_kg"]) == (0, 1e6)
    period = "--from", "2026-03-01", "--to", "2026-03-01"
    shown = desk.run("yields", *period).out
    assert ("Unit CDU" in shown, "Unit Drum" in shown, "headers: Drum" in shown) == (True, False, True)
    assert "Unit Drum" in desk.run("yields", *period, "--unit", "Drum").out
    assert "did you mean CDU?" in desk.refused("yields", *period, "--unit", "CUD")


def test_a_tank_that_feeds_and_is_later_filled_with_the_same_product_is_no_recycle(desk):
    routes = {"FEED": ("T", "CDU", "crude"), "BACK": ("CDU", "T", "crude")}
    desk.init(plant(routes, more='[tanks.T]\nproduct = "crude"\ntable = "table.csv"\n'))
    run_day(desk, 1, {"FEED": 1000, "BACK": 990})
    assert yields(desk, 1)["product", "crude"]["pct_of_feed"] == 99


def test_declared_hold_up_is_a_line_of_its_own(desk):
    run_day(desk.init(plant()), 1, DAY)
    desk.load(
        "time,place,product,quantity,unit,basis,uncertainty_pct\n"
        "2026-03-01 00:00,CDU,crude,50,t,vacuum,1\n2026-03-02 00:00,CDU,crude,57,t,vacuum,1"
    )
    row = yields(desk, 1)["feed", "crude"]
    assert (row["unit_stock_change_kg"], row["unit_loss_kg"]) == (7000, 3000)


def test_a_silent_feed_meter_gives_no_measured_yield_but_a_reconciled_one(desk):
    desk.init(plant()).totals("FEED", d1=0, d1_0600=250_000)
    run_day(desk, 1, {meter: t for meter, t in DAY.items() if meter != "FEED"})
    rows = yields(desk, 1)
    feed, light = rows["feed", "crude"], rows["product", "light"]
    assert ("FEED" in feed["incomplete_because"], feed["mass_kg"], feed["u_kg"]) == (True, 250e3, None)
    assert (light["mass_kg"], light["pct_of_feed"], light["unit_loss_kg"]) == (600e3, None, None)
    assert (feed["reconciled_kg"], light["reconciled_pct_of_feed"]) == pytest.approx((990e3, 100 * 600 / 990))


@pytest.mark.parametrize("command", ["yields", "blends", "loss-statement"])
def test_an_empty_book_has_an_answer_and_days_out_of_order_are_refused(depot, command):
    assert not any(row["mass_kg"] for row in depot.over(command, 1, 2))
    assert depot.run(command, "--from", "2026-03-01", "--to", "2026-03-02").status == 0
    assert "before it starts" in depot.refused(command, "--from", "2026-03-03", "--to", "2026-03-01")


@pytest.mark.long
def test_every_way_in_gives_the_same_yields_and_keeps_text_as_text(desk):
    unit = "=1+1<b>"
    routes = {meter: tuple(unit if end == "CDU" else end for end in route) for meter, route in ROUTES.items()}
    desk.init(plant(routes, units=(unit,)))
    run_day(desk, 1, DAY)
    run_day(desk, 2, DAY | {"LIGHT": 580})
    with gaugebook.open_book(desk.book) as book:
        assert book.yields("2026-03-01", "2026-03-02").filter(product="light")["pct_of_feed"].item() == 59
        daily = book.yields("2026-03-01", "2026-03-02", daily=True).filter(product="light")
        assert daily["pct_of_feed"].to_list() == [60, 58]
        assert daily["reconciled_kg"][1] == pytest.approx(
            yields(desk, 2, unit=unit)["product", "light"]["reconciled_kg"]
        )
        assert book.loss_statement("2026-03-01", "2026-03-02").filter(line="flare")["mass_kg"].item() == 20e3
        assert book.blends("2026-03-01", "2026-03-02").is_empty()
    period = {"from": "2026-03-01", "to": "2026-03-02"}
    with serving(desk) as site:
        for name in ("yields", "blends", "loss-statement"):
            answer = site.client("auditor").get(f"/api/v1/{name}", params=period)
            assert answer.json()["items"] == desk.over(name, 1, 2)
        client = site.signed_in("accountant")[0]
        page = client.get("/production", params=period).text
        assert ("=1+1&lt;b&gt;" in page, unit in page, "59.00" in page) == (True, False, True)
        assert "Unidentified loss" in client.get("/production/loss-statement", params=period).text
    desk.run("report", desk.folder / "month.xlsx", "--from", period["from"], "--to", period["to"])
    workbook = openpyxl.load_workbook(desk.folder / "month.xlsx")
    made = [row for row in workbook["Yields"].values if row[1] in ("product", "loss")]
    assert [(row[0], row[3], row[5]) for row in made] == [
        (unit, 700, 35),
        (unit, 1180, 59),
        (unit, 80, 4),
        (unit, 40, 2),
    ]
    assert made[0][4] == pytest.approx(2 * 7)
    assert len(list(workbook["Yields by day"].values)) == 1 + 2 * 5


@pytest.mark.long
def test_a_rundown_is_one_product_whichever_tanks_the_log_sends_it_to(desk):
    more = "".join(f'[tanks.{tank}]\nproduct = "light"\ntable = "table.csv"\n' for tank in "AB")
    more += '[meters.RUN]\nmeasures = "mass"\nfrom = "CDU"\nproduct = "light"\nbudget = "meter"\n'
    desk.init(plant(more=more)).totals("RUN", d1=0, d2=620_000, d3=1_240_000)
    desk.dips("A", 620, d1=1000, d2=1250, d3=1250)
    desk.dips("B", 620, d1=1000, d2=1750, d3=1750)
    desk.load(
        "transfer,started,time,from,to,meter\n"
        "1,2026-03-01 00:00,2026-03-01 06:00,CDU,A,RUN\n2,2026-03-01 06:00,2026-03-02 00:00,CDU,B,RUN"
    )
    for day in (1, 2):
        run_day(desk, day, {"FEED": 1000, "HEAVY": 380})
    routed, unrouted = (yields(desk, day)["product", "light"] for day in (1, 2))
    assert (routed["pct_of_feed"], routed["places"], routed["u_kg"]) == (62, ["A", "B"], pytest.approx(6200))
    # What no entry routes was made all the same, and is no known loss.
    assert (unrouted["pct_of_feed"], unrouted["known_kg"], unrouted["unit_loss_kg"]) == (62, 0, 0)
    found = {row["line"]: row["mass_kg"] for row in desk.over("loss-statement", 2)}
    assert found["intake"] - found["output"] - found["stock_change"] == found["unidentified"]
