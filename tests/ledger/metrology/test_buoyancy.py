import numpy as np
import pytest

from ledger.metrology.buoyancy import air_density_kg_m3, mass_per_weight
from tests.ledger.metrology.vectors import assert_rows, column, petroleum_rows
from tests.outside import outside_rows


def test_a_petrol_wagon():  # Meškuotienė et al., Appl. Sci. 2025, 15, 6886
    assert 90_000 * mass_per_weight("oiml", np.array([740.0]))[0] == pytest.approx(90_132.7, abs=0.05)


def test_the_span_of_the_factor_over_weather_and_products():  # the same paper
    assert mass_per_weight("oiml", np.array([1000.0]), 0.8)[0] == pytest.approx(1.0007, abs=5e-5)
    assert mass_per_weight("oiml", np.array([600.0]), 1.6)[0] == pytest.approx(1.0025, abs=5e-5)


def test_a_sealed_vessel_needs_no_density():
    assert mass_per_weight("closed-vessel", np.array([np.nan]))[0] == pytest.approx(0.99985)
    assert mass_per_weight("none", np.array([np.nan]))[0] == 1


def test_table_56_weight_correction_factors():
    for row in outside_rows("reference/petroleum/table56_wcf.csv"):
        density = np.array([float(row["rho15"])])
        in_air = density / mass_per_weight("table56", density)
        assert in_air[0] == pytest.approx(float(row["expect"]), abs=float(row["tolerance"]))


@pytest.mark.parametrize(("name", "power"), [("air_to_vacuum", 1), ("vacuum_to_air", -1)])
def test_table_56_bands_are_the_general_formula_in_air_of_1_22(name, power):
    rows = petroleum_rows(f"table56_{name}")
    assert_rows(mass_per_weight("oiml", column(rows, "rho15"), 1.22) ** power, rows)


def test_laboratory_air_is_the_conventional_density():
    assert air_density_kg_m3(20, 101.325, 50) == pytest.approx(1.2, abs=1e-3)
