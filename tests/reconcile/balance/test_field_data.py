"""Readings that were really taken: a station tank (CUMCM 2010, problem A) and a depot's gasoil receipts."""

from datetime import date

import pytest

from ledger.book import Book
from reconcile.balance.balances import balance
from reconcile.balance.periods import Periods
from tests.books import DEPOT
from tests.outside import outside_rows
from tests.station import station

# Serial numbers, and the residual in litres (a gain is positive) by the station's own table and the tilted one.
RESIDUALS = [
    (201, 502, -303.96, 1.1),
    (502, 503, 494.05, -1.9),
    (503, 803, -590.51, 1.8),
    (201, 803, -400.42, 1.0),
    (201, 301, 581.99, -1.3),
    (401, 502, -740.33, 1.3),
]


@pytest.mark.parametrize(("table", "tolerance_l"), [("upright_l", 0.5), ("tilted_fit_l", 1.0)])
@pytest.mark.long
def test_the_stations_residuals(desk, table, tolerance_l):
    times = station(desk, table)
    for first, last, own_l, tilted_l in RESIDUALS:
        tank = desk.balance(times[first], times[last])["tank:A"]
        assert -tank["loss_kg"] / 0.8 == pytest.approx(
            own_l if table == "upright_l" else tilted_l, abs=tolerance_l
        )


@pytest.mark.parametrize(("table", "least", "most"), [("upright_l", 0.75, 1), ("tilted_fit_l", 0, 0)])
@pytest.mark.long
def test_most_days_are_flagged_by_the_wrong_table_and_none_by_the_right_one(desk, table, least, most):
    times = station(desk, table)
    first, last = (date.fromisoformat(times[serial][:10]) for serial in (201, 803))
    with Book.open(desk.book) as book:
        snapshot = book.at()
        rows = balance(snapshot, Periods.daily(snapshot.site_history.calendar, first, last)).rows.filter(
            scope="tank:A"
        )
    checked = [verdict for verdict in rows["verdict"] if verdict != "unchecked"]
    assert len(checked) >= 13
    assert least <= sum(verdict != "ok" for verdict in checked) / len(checked) <= most


def test_the_depots_receipts(desk):
    rows = outside_rows("real/depot_gasoil_receipts/receipts.csv")
    lines = [
        f"{row['id']},2026-03-01,IN,{float(row['volume_observed_l']) / 1e3},{row['temperature_c']},"
        f"{row['density_observed_kg_m3']},{row['temperature_c']}"
        for row in rows
    ]
    desk.init(DEPOT).load(
        "\n".join(["ticket,time,meter,volume_m3,temperature_c,density_kg_m3,density_temperature_c", *lines])
    )
    found = list(desk.quantities().values())
    # Computed with the 1980 equations, which differ from those of 2004 by up to 2e-5.
    litres = [38_813, 39_109, 39_020, 36_846, 38_150, 39_164, 37_226, 33_276]
    masses_kg = [32_903, 32_990, 32_910, 30_945, 32_029, 32_919, 31_253, 27_993]
    assert [row["volume15_m3"] * 1e3 for row in found] == pytest.approx(litres, abs=1.3)
    assert [row["mass_kg"] for row in found] == pytest.approx(masses_kg, abs=1)
