"""The books' uncertainties against two outside judges: the `uncertainties` package, and simulated truth."""

import math
from datetime import date

import numpy as np
import polars as pl
import pytest
from uncertainties import ufloat, umath

from fixtures.simulation.tidy_refinery import tidy_refinery
from ledger.projections.project import project
from reconcile.balance.balances import balances_of
from reconcile.balance.periods import Periods
from tests.books import DEPOT, simulated_book

BUDGETS = """
[budgets]
gauge = [
  { input = "level", systematic = "3 mm limit", random = "0.05 mm" },
  { input = "table", systematic = "0.2 % k=2" },
  { input = "temperature", systematic = "0.3 C", random = "0.02 C" },
]
meter = [
  { input = "reading", systematic = "0.1 %", shared = "prover" },
  { input = "reading", systematic = "0.05 %", random = "0.1 %" },
  { input = "temperature", systematic = "0.4 C", random = "0.2 C" },
]
exact = [{ input = "density", systematic = "0.3 kg/m3", random = "0.1 kg/m3" }]
scale = [{ input = "reading", systematic = "0.04 %", random = "15 kg" }]
"""


def vcf(density15, temperature_c):
    """Table 54B of 1980 for fuel oils: other arithmetic than the books', with the same slopes."""
    x = (186.9696 / density15**2 + 0.4862 / density15) * (temperature_c - 15)
    return umath.exp(-x * (1 + 0.8 * x))


def test_a_balance_of_many_tickets_agrees_with_the_uncertainties_package(desk):
    site = (
        DEPOT.partition("[budgets]")[0]
        .replace('"mass"', '"volume"')
        .replace("[scales.WB]", '[scales.WB]\nbudget = "scale"')
    )
    desk.init(site + BUDGETS)
    lab, prover, scale = ufloat(0, 0.3), ufloat(0, 1e-3), ufloat(0, 4e-4)
    density = {1: 850 + lab + ufloat(0, 0.1), 2: 852 + lab + ufloat(0, 0.1)}
    density[3] = 852 + lab + ufloat(0, 0.1)
    # The tank is sampled after each day's receipts, so that their unknown density widens nothing.
    taken = ("01 00:00,A,Lab,850", "01 23:00,A,Lab,852", "02 02:30,A,Lab,852", "02 23:00,A,Lab,852")
    files = [
        "\n".join(
            ["sample,time,of,lab,density15_kg_m3", *(f"{n},2026-03-{each}" for n, each in enumerate(taken))]
        )
    ]

    level, table, thermometer = ufloat(0, 3 / math.sqrt(3)), ufloat(0, 1e-3), ufloat(0, 0.3)
    loss = 0
    for sign, day, level_mm, temperature_c in ((1, 1, 400, 5), (-1, 3, 700, 30)):
        volume = (level_mm + level + ufloat(0, 0.05)) * (1 + table)
        loss += (
            sign * volume * density[day] * vcf(density[day], temperature_c + thermometer + ufloat(0, 0.02))
        )
    files.append("time,tank,level_mm,temperature_c\n2026-03-01 00:00,A,400,5\n2026-03-03 00:00,A,700,30")

    tickets = ["ticket,time,meter,volume_m3,temperature_c"]
    for meter, sign, count in (("IN", 1, 30), ("OUT", -1, 12)):
        own, thermometer = ufloat(0, 5e-4), ufloat(0, 0.4)
        for n in range(count):
            day, volume, temperature_c = 1 + n % 2, 20 + n / 3, 2 + n
            tickets.append(f"{n},2026-03-0{day} 12:{n:02},{meter},{volume},{temperature_c}")
            read = volume * (1 + prover + own + ufloat(0, 1e-3))
            loss += (
                sign * read * density[day] * vcf(density[day], temperature_c + thermometer + ufloat(0, 0.2))
            )
    weighings = ["ticket,time,scale,from,to,product,gross_kg,tare_kg"]
    for n in range(8):
        weighings.append(f"{n},2026-03-01 15:0{n},WB,A,Buyer,diesel,39000,14000")
        loss -= (25_000 * (1 + scale) + ufloat(0, 15) - ufloat(0, 15)) * 0.99985 / (1 - 1.2 / density[1])

    desk.load(*files, "\n".join(tickets), "\n".join(weighings))
    tank = desk.balance(1, 2)["tank:A"]
    assert tank["loss_kg"] == pytest.approx(loss.nominal_value, abs=2e-5 * 600_000)
    assert tank["u_kg"] == pytest.approx(loss.std_dev, rel=1e-3)


@pytest.mark.long
def test_on_sound_simulated_plants_loss_over_u_has_unit_spread(tmp_path):
    first, last, plants = date(2026, 3, 27), date(2026, 4, 1), 24
    days, wholes = [], []
    for seed in range(plants):
        plant = tidy_refinery(first, last, seed, faults=False, simple=True)
        with simulated_book(plant, tmp_path / str(seed)) as book:
            quantities = project(book.at(), *plant.boundaries_us[[0, -1]].tolist())
            for found, periods in ((days, Periods.daily), (wholes, Periods.spanning)):
                rows = balances_of(quantities, periods(plant.calendar, first, last)).rows
                assert "unchecked" not in rows["verdict"]
                z = rows.drop_nulls("node").select(pl.col("loss_g") / 1e3 / pl.col("u_kg")).to_series()
                found.append((z**2).mean())
    # One plant's scopes share errors, so the sampling error is taken from the scatter between plants.
    for variances in (days, wholes):
        standard_error = np.std(variances, ddof=1) / math.sqrt(plants)
        assert standard_error < 0.1
        assert np.mean(variances) == pytest.approx(1, abs=3 * standard_error)
