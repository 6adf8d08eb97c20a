"""Voiding one row, where several share a reference."""

from tests.books import DEPOT
from tests.ledger.projections.readings.test_ship_gauges import TWO_TANKS, gauges, with_ship

WHY = ("--reason", "a slip")


def test_one_gauge_of_a_ship(desk):
    rows = ["before,1,9000,15", "before,2,7000,15", "after,1,0,15"]
    desk.init(with_ship(TWO_TANKS)).load(gauges("level_mm,temperature_c", *rows))
    assert (
        "tank 2 was gauged only before"
        in desk.run("deliveries", "--from", "2026-03-01", "--to", "2026-03-01").err
    )
    assert "S@2026-03-01T06:00#2#before#V" in desk.refused("void", "ship_gauge", "S@2026-03-01T06:00", *WHY)
    assert "hold no" in desk.refused("void", "ship_gauge", "S@2026-03-01T06:00#3", *WHY)
    desk.json("void", "ship_gauge", "S@2026-03-01T06:00#2", *WHY)
    assert desk.over("movements", 1)[0]["mass_kg"] == 7_200_000


def test_one_point_of_a_calibration(desk):
    desk.init().load(
        "certificate,time,instrument,flow_per_hour,factor\nC#1,2026-03-01,IN,100,1.002\nC#1,2026-03-01,IN,400,1.2",
        "ticket,time,meter,mass_kg,flow_per_hour\nt,2026-03-02,IN,1000,400",
    )
    assert "C#1#400" in desk.refused("void", "calibration", "C#1", *WHY)
    desk.json("void", "calibration", "C#1#400", *WHY)
    assert desk.quantities()["t"]["mass_kg"] == 1002


def test_one_product_of_a_declared_stock(desk):
    lines = (f"2026-03-01 00:00,CDU,{name},{t},t,vacuum,5" for name, t in (("diesel", 30), ("petrol", 20)))
    desk.init(DEPOT + "[units.CDU]").load(
        "\n".join(["time,place,product,quantity,unit,basis,uncertainty_pct", *lines])
    )
    desk.json("void", "declared_stock", "CDU@2026-03-01T00:00#petrol", *WHY)
    assert desk.balance(1)["unit:CDU"]["closing_kg"] == 30_000
