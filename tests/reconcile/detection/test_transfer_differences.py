"""One transfer with several figures, and the paper that should go with it."""

import numpy as np

from tests.books import DEPOT
from tests.outside import outside_rows

PAPER = (
    DEPOT.replace("exact = []", 'exact = []\npaper = [{ input = "reading", random = "0.2 % k=2" }]')
    + '\n[documents]\nbudget = "paper"\n'
)
DOCUMENTS = "document,time,from,to,product,quantity,unit,basis,movement"


def of_kind(found, start):
    return [row for row in found if row["kind"].startswith(start)]


def deliveries(desk, billed_per_metered, count=12, unbilled=(), unmetered=()):
    rng, tickets, documents = np.random.default_rng(2), [], []
    for day in range(1, count + 1):
        time, billed_t = f"2026-03-{day:02} 12:00", 100 * billed_per_metered(day) * rng.normal(1, 0.001)
        tickets += [f"T{day}x,{time},IN,100000,M{day}"] * (day not in unmetered)
        documents += [f"D{day},{time},Seller,A,diesel,{billed_t:.3f},t,vacuum,M{day}"] * (day not in unbilled)
    desk.init(PAPER).load(
        "\n".join(["ticket,time,meter,mass_kg,movement", *tickets]), "\n".join([DOCUMENTS, *documents])
    )
    return desk.findings(1, count)


def test_figures_that_agree_give_no_finding(desk):
    assert of_kind(deliveries(desk, lambda day: 1), "transfer") == []


def test_one_short_delivery_is_an_alarm_that_names_the_movement_and_the_party(desk):
    [found] = of_kind(deliveries(desk, lambda day: 1.02 if day == 7 else 1), "transfer")
    assert (found["severity"], found["raised_on"], found["evidence"]["refs"]) == (
        "alarm",
        "2026-03-07",
        ["M7"],
    )
    assert 1_700 < found["loss_kg"] < 2_300
    assert "Seller" in found["suspects"]


def test_a_party_that_is_always_a_little_short_is_one_finding(desk):
    [found] = of_kind(deliveries(desk, lambda day: 1.0042, 28), "transfer")
    assert found["kind"] == "transfer_bias"
    assert 0.37 < found["evidence"]["difference_pct"] < 0.47


def test_a_load_with_no_invoice_and_an_invoice_with_no_load(desk):
    found = deliveries(desk, lambda day: 1, unbilled=[9], unmetered=[11])
    assert [row["evidence"]["refs"] for row in of_kind(found, "load_without_document")] == [["M9"]]
    assert [row["evidence"]["refs"] for row in of_kind(found, "document_without_load")] == [["M11"]]


def test_a_gap_in_ticket_numbers(depot):
    rows = (f"W{n:04},2026-03-01 12:{n:02},OUT,{1000 + n}" for n in range(1, 20) if n != 14)
    depot.load("\n".join(["ticket,time,meter,mass_kg", *rows]))
    assert [row["evidence"]["refs"] for row in of_kind(depot.findings(1), "ticket_gap")] == [["W0014"]]


def test_a_check_meter_that_disagrees(desk):
    desk.init(DEPOT + '\n[meters.CHECK]\nmeasures = "mass"\nchecks = "IN"\nbudget = "meter"\n')
    desk.totals("IN", d1=0, d2=100_000)
    desk.totals("CHECK", d1=0, d2=98_000)
    [found] = of_kind(desk.findings(1), "transfer")
    assert (found["loss_kg"], set(found["suspects"]) >= {"IN", "CHECK"}) == (-2_000, True)


def test_the_tankers_first_parcel_disagrees_and_its_totals_agree(desk):
    parcels = outside_rows("real/tanker_ullage/parcels_bl_ship_outturn.csv")
    columns = {"BL": "bl_loading", "SHIP": "ship_figure_loading", "OUTTURN": "outturn_figure"}
    total = {"id": "all"} | {
        column: sum(float(row[column]) for row in parcels) for column in columns.values()
    }
    rows = [
        f"{name}-{row['id']},2026-03-{2 if row is total else 1:02} 12:00,"
        f"Seller,A,diesel,{row[column]},t,vacuum,P{row['id']}"
        for row in (*parcels, total)
        for name, column in columns.items()
    ]
    desk.init(PAPER).load("\n".join([DOCUMENTS, *rows]))
    [found] = of_kind(desk.findings(1, 2), "transfer")
    assert found["evidence"]["refs"] == ["P1"]
    assert "odd one out is document SHIP-1" in found["text"]


def test_the_depots_two_odd_receipts_are_flagged_and_the_other_six_are_not(desk):
    lines = [
        f"{row['id']},2026-03-01,IN,{float(row['volume_observed_l']) / 1e3},{row['temperature_c']},"
        f"{row['density_observed_kg_m3']},{row['temperature_c']},{float(row['field_volume_15_l']) / 1e3}"
        for row in outside_rows("real/depot_gasoil_receipts/receipts.csv")
    ]
    header = "ticket,time,meter,volume_m3,temperature_c,density_kg_m3,density_temperature_c,volume15_m3"
    desk.init(DEPOT.replace('"mass"', '"volume"')).load("\n".join([header, *lines]))
    [found] = of_kind(desk.findings(1), "stated_figure")
    assert found["evidence"]["refs"] == ["GASOIL_PROD_01", "GASOIL_PROD_02"]


def test_a_document_that_may_be_net_of_its_sampled_water_is_not_disputed(desk):
    desk.init(PAPER).load(
        "ticket,time,meter,mass_kg,movement\nT1,2026-03-01 12:00,IN,100000,M1",
        f"{DOCUMENTS}\nD1,2026-03-01 12:00,Seller,A,diesel,97,t,vacuum,M1",
        "sample,time,of,lab,density15_kg_m3,water_pct\nS,2026-03-01 12:00,M1,Lab,800,3",
    )
    assert [round(row["mass_kg"]) for row in desk.over("movements", 1)] == [97_000, 94_090]
    assert of_kind(desk.findings(1), "transfer") == []
