"""Orifice compensation, against worked figures and against the full equations of ISO 5167 in `fluids`."""

from math import sqrt

import numpy as np
import pytest
from fluids import differential_pressure_meter_solver

from tests.books import DEPOT, run

SITE = (
    DEPOT.replace("[budgets]\n", "[budgets]\nown = [BUDGET]\n")
    + """
[products.gas]
family = "gas"
[units.CDU]
[meters.FI]
from = "CDU"
to = "Buyer"
budget = "own"
"""
)
LIQUID = "density15_kg_m3 = 850, density_kg_m3 = 780, temperature_c = 110"
GAS = "pressure_kpaa = 500, temperature_c = 40, molar_mass_kg_kmol = 20"
# 830 kg/m³ at 15 °C is 750 kg/m³ at this temperature, by the equation of API MPMS 11.1 for jet fuels.
OIL = {"density15_kg_m3": 830, "temperature_c": 124.2}
FUEL_GAS = {"pressure_kpaa": 450, "temperature_c": 30, "molar_mass_kg_kmol": 16}
R = 8.3144621


def start(desk, design, measures="mass", compensated=(), budget="", keys=""):
    product = "diesel" if "density15" in design else "gas"
    orifice = f"orifice = {{ {design}, compensated = {list(compensated)} }}"
    return desk.init(
        SITE.replace("BUDGET", budget) + f'product = "{product}"\nmeasures = "{measures}"\n{keys}\n{orifice}'
    )


def an_hour(desk, indicated, conditions, column="rate_kg_h"):
    """Return the quantity of one hour at a steady indicated rate, given as rates or as a totalizer's readings."""
    cells = "".join(f",{value}" for value in conditions.values())
    first = 0 if column == "total" else indicated
    rows = f"2026-03-01 01:00,FI,{first}{cells}\n2026-03-01 02:00,FI,{indicated}{cells}"
    desk.load(",".join(["time", "meter", column, *conditions]) + "\n" + rows)
    return desk.quantities()["FI@2026-03-01T02:00:00Z"]


def iso_5167_kg_h(density_kg_m3, pressure_kpaa, viscosity_pa_s, isentropic_exponent, differential_kpa):
    return 3600 * differential_pressure_meter_solver(
        D=0.2,
        D2=0.12,
        rho=density_kg_m3,
        mu=viscosity_pa_s,
        k=isentropic_exponent,
        P1=1e3 * pressure_kpaa,
        P2=1e3 * (pressure_kpaa - differential_kpa),
        meter_type="ISO 5167 orifice",
        taps="flange",
    )


@pytest.mark.parametrize("column", ["rate_m3_h", "total"])
def test_the_worked_liquid(desk, column):
    row = an_hour(start(desk, LIQUID, "volume15"), 100, OIL, column)
    assert row["volume15_m3"] == pytest.approx(100.42, abs=0.005)
    assert row["mass_kg"] == pytest.approx(83_350, abs=5)


def test_a_flowing_volume_is_divided_by_f(desk):
    row = an_hour(start(desk, LIQUID, "volume"), 100, OIL, "rate_m3_h")
    assert row["mass_kg"] == pytest.approx(100 / sqrt(750 / 780) * 750, abs=5)


@pytest.mark.parametrize("column", ["rate_kg_h", "total"])
def test_the_worked_gas(desk, column):
    assert an_hour(start(desk, GAS), 10_000, FUEL_GAS, column)["mass_kg"] == pytest.approx(8624, abs=0.5)


def test_a_liquid_agrees_with_iso_5167(desk):
    indicated, true = (iso_5167_kg_h(density, 1000, 1e-3, 1e9, 10) for density in (780, 750))
    assert an_hour(start(desk, LIQUID), indicated, OIL)["mass_kg"] == pytest.approx(true, rel=2e-4)


@pytest.mark.parametrize("measures", ["mass", "volume15", "volume"])
def test_a_real_gas_agrees_with_iso_5167(desk, measures):
    design, actual = 500 * 20 / (0.99 * R * 313.15), 450 * 16 / (0.97 * R * 303.15)
    indicated, true = (iso_5167_kg_h(*state, 1.1e-5, 1.3, 5) for state in ((design, 500), (actual, 450)))
    indicated /= {"mass": 1, "volume15": 101.325 * 20 / (R * 288.15), "volume": design}[measures]
    column = "rate_kg_h" if measures == "mass" else "rate_m3_h"
    row = an_hour(start(desk, GAS + ", z = 0.99", measures), indicated, FUEL_GAS | {"z": 0.97}, column)
    # The expansibility, which F leaves as designed, differs by 0.03 % at the lower pressure.
    assert row["mass_kg"] == pytest.approx(true, rel=5e-4)


@pytest.mark.parametrize(
    ("compensated", "factor"),
    [
        (["pressure", "temperature"], sqrt(16 / 20)),
        (["molar_mass"], sqrt(450 / 500 * 313.15 / 303.15)),
        (["pressure", "temperature", "density"], 1),
    ],
)
def test_what_the_control_system_has_compensated_is_not_applied_again(desk, compensated, factor):
    row = an_hour(start(desk, GAS, compensated=compensated), 10_000, FUEL_GAS)
    assert row["mass_kg"] == pytest.approx(10_000 * factor, abs=0.001)


def test_a_liquid_that_is_compensated_in_full_is_booked_as_read(desk):
    row = an_hour(start(desk, LIQUID, "volume15", ["temperature", "density"]), 100, OIL, "rate_m3_h")
    assert (row["volume15_m3"], row["mass_kg"]) == (100, 83_000)


def test_a_mass_that_is_compensated_in_full_needs_no_conditions(desk):
    start(desk, GAS, compensated=["pressure", "temperature", "molar_mass"])
    assert an_hour(desk, 10_000, {})["mass_kg"] == 10_000


def test_each_reading_is_compensated_at_its_own_conditions(desk):
    rng = np.random.default_rng(2)
    flow, kpag, celsius, molar = rng.uniform([0, 100, 0, 8], [9000, 700, 90, 40], (61, 4)).round(2).T
    lines = (
        f"2026-03-01 {m // 60:02}:{m % 60:02},FI,{flow[m]},{kpag[m]},{celsius[m]},{molar[m]}"
        for m in range(61)
    )
    start(desk, GAS).load(
        "\n".join(["time,meter,rate_kg_h,pressure_kpag,temperature_c,molar_mass_kg_kmol", *lines])
    )
    each = flow * np.sqrt((kpag + 101.325) / 500 * 313.15 / (celsius + 273.15) * molar / 20)
    (row,) = desk.quantities().values()
    assert row["mass_kg"] == pytest.approx(np.trapezoid(each, dx=1 / 60), abs=0.002)


@pytest.mark.parametrize(
    ("line", "relative"),
    [
        ('input = "pressure", systematic = "9 kPa"', 9 / 450 / 2),
        ('input = "temperature", systematic = "3 C"', 3 / 303.15 / 2),
        ('input = "molar_mass", systematic = "4 %"', 0.02),
    ],
)
@pytest.mark.parametrize("measures", ["mass", "volume"])
@pytest.mark.long
def test_a_gas_has_half_the_sensitivities_of_its_density(desk, line, relative, measures):
    start(desk, GAS, measures, budget=f"{{ {line} }}")
    row = an_hour(desk, 10_000, FUEL_GAS | {"z": 1}, "total")
    assert row["u_kg"] / row["mass_kg"] == pytest.approx(relative, rel=1e-4)


def test_a_liquid_has_half_the_sensitivity_to_its_density(desk):
    start(desk, LIQUID, "volume15", budget='{ input = "density", systematic = "1 %" }')
    row = an_hour(desk, 100, OIL | {"temperature_c": 15}, "rate_m3_h")
    assert row["u_kg"] / row["mass_kg"] == pytest.approx(0.005, rel=1e-3)


@pytest.mark.parametrize(("indicated", "pct"), [(5000, 0.2), (1000, 4.9)])
def test_the_transmitters_error_grows_as_the_flow_falls(desk, indicated, pct):
    start(
        desk,
        GAS + ", full_scale_per_hour = 10_000",
        budget='{ input = "differential", systematic = "0.1 %" }',
    )
    row = an_hour(desk, indicated, FUEL_GAS)
    assert 100 * row["u_kg"] / row["mass_kg"] == pytest.approx(pct, rel=0.005)


def test_an_unmeasured_pressure_is_taken_as_designed_and_said_to_be(desk):
    row = an_hour(start(desk, GAS), 10_000, {"temperature_c": 40, "molar_mass_kg_kmol": 20})
    assert (row["mass_kg"], row["u_kg"]) == pytest.approx((10_000, 500), abs=0.01)
    assert (
        "design pressure was assumed" in desk.json("explain", "meter_rate", row["ref"])["quantity"]["notice"]
    )


def test_explain_shows_the_compensation(desk):
    row = an_hour(start(desk, LIQUID, "volume15", keys="factor = 1.01"), 100, OIL, "total")
    explained = desk.json("explain", "meter_total", row["ref"])
    expected = [100, 1.01, sqrt(750 / 780), 850 / 830, 101.425]
    assert [step["value"] for step in explained["steps"][:5]] == pytest.approx(expected, rel=1e-4)
    assert {"what": "already compensated", "which": "nothing", "position": None} in explained["in_force"]


def test_an_unknown_molar_mass_gives_no_figure(desk):
    row = an_hour(start(desk, GAS), 10_000, {"temperature_c": 40, "pressure_kpaa": 500})
    assert row["mass_kg"] is None


@pytest.mark.parametrize(
    ("orifice", "expected"),
    [
        (LIQUID, "compensated"),
        ("compensated = [], temperature_c = 40", "either density15_kg_m3"),
        ("compensated = [], temperature_c = 40, molar_mass_kg_kmol = 20", "pressure_kpaa or pressure_kpag"),
    ],
)
def test_a_design_must_be_whole_and_say_what_is_compensated(desk, orifice, expected):
    desk.write("table.csv", "level_mm,volume_m3\n0,0\n10,10\n")
    site = desk.write("site.toml", SITE.replace("BUDGET", "") + f"orifice = {{ {orifice} }}")
    assert expected in desk.refused("init", site)


def test_a_heading_that_says_compensated_is_not_compensated_again(desk):
    text = "time,meter,Compensated flow (Sm3/h)\n2026-03-01 01:00,FI,5"
    assert "twice" in start(desk, GAS, "volume15").refused("import", desk.csv(text))


def test_calc_shows_the_figure_as_indicated(desk):
    start(desk, LIQUID, "volume15")
    given = ("meter=FI", "volume15_m3=100", *(f"{name}={value}" for name, value in OIL.items()))
    shown = " ".join(run("calc", "convert", "--site", desk.folder / "site.toml", *given).out.split())
    assert "Indicated 100.000" in shown
    assert "Orifice compensation 1.004" in shown


def test_an_orifice_is_not_proved_on_uncompensated_runs(desk):
    runs = desk.csv("duration_s,indicated,net_kg\n" + "60,100,101\n" * 3)
    assert "correct it twice" in start(desk, LIQUID).refused(
        "prove", runs, "--meter", "FI", "--time", "2026-03-01"
    )
