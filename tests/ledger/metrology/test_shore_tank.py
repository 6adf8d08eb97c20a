import numpy as np
import pytest

from ledger.metrology.api2004 import BASE_60F_C, Api2004
from ledger.metrology.gravity import KG_PER_POUND, M3_PER_BARREL, api_from_density, density_from_api
from ledger.metrology.shore_tank import FloatingRoof, ctsh, rounded_ctsh, shell_temperature
from tests.ledger.metrology.vectors import (
    as_printed,
    broken,
    column,
    floats,
    petroleum_rows,
)

ZONE_MM = (1500, 1800)
AFLOAT = floats(9000)


def crude(api_gravity, temperature_f):
    density60 = density_from_api(floats(api_gravity))
    return density60, Api2004("crude").factors(
        density60, floats((temperature_f - 32) / 1.8), floats(0), BASE_60F_C
    ).ctl


def roofs(pounds, reference_api, barrels_per_api):
    reference = density_from_api(floats(reference_api))[0]
    weight = pounds * KG_PER_POUND
    return FloatingRoof(weight, ZONE_MM), FloatingRoof(
        weight, ZONE_MM, reference, barrels_per_api * M3_PER_BARREL
    )


def test_reference_shells():
    for row in petroleum_rows("tank_shell"):
        shell = shell_temperature(column([row], "t_liquid"), column([row], "t_ambient"))
        assert shell[0] == as_printed(row["expect_t_shell"])
        if row["expect_ctsh"]:
            assert rounded_ctsh(shell, float(row["t_table"]), float(row["alpha_steel"]))[0] == float(
                row["expect_ctsh"]
            )


def test_reference_roofs():
    for row in petroleum_rows("tank_roof"):
        density60, ctl = crude(float(row["api60"]), float(row["t_f"]))
        whole, by_api = roofs(float(row["roof_lb"]), float(row["api_reference"]), float(row["bbl_per_api"]))
        if row["expect_api_observed"]:
            assert api_from_density(density60 * ctl)[0] == as_printed(row["expect_api_observed"])
        if row["expect_adjustment_bbl"]:
            assert by_api.term_m3(AFLOAT, density60, ctl)[0] / M3_PER_BARREL == as_printed(
                row["expect_adjustment_bbl"]
            )
        if row["expect_correction_bbl"]:
            expected = pytest.approx(float(row["expect_correction_bbl"]), abs=float(row["tolerance"]))
            assert whole.term_m3(AFLOAT, density60, ctl)[0] / M3_PER_BARREL == expected


def test_both_roof_conventions():  # API MPMS 12.1.1, Annex C
    whole, by_api = roofs(1_215_000, 35, 24.59)
    assert whole.term_m3(AFLOAT, *crude(40.3, 84))[0] / M3_PER_BARREL == pytest.approx(-4269.89, abs=0.5)
    assert by_api.term_m3(AFLOAT, *crude(40.3, 84))[0] / M3_PER_BARREL == as_printed("-181.97")


def test_the_adjustment_by_weight_agrees_with_that_by_degree():  # the same example, to 0.05 °API
    by_weight = FloatingRoof(1_215_000 * KG_PER_POUND, ZONE_MM, density_from_api(floats(35))[0])
    assert by_weight.term_m3(AFLOAT, *crude(40.3, 84))[0] / M3_PER_BARREL == pytest.approx(-181.97, abs=1.23)


def test_a_landed_roof_displaces_nothing_and_a_landing_one_is_refused():
    roof, levels = FloatingRoof(84_892.7, ZONE_MM), floats(1500, 1650, 1800)
    assert roof.term_m3(levels, floats(850), floats(1)) == pytest.approx(
        [0, np.nan, -100], abs=1e-3, nan_ok=True
    )
    assert "1500 to 1800 mm" in broken(roof.limits(levels), 1)[0]


def test_a_warm_shell():
    # By hand: (7 × 50 + 8) / 8 = 44.75, booked as 45; (1 + 30 × 0.0000112)² = 1.000672
    shell = shell_temperature(floats(50), floats(8))
    assert shell[0] == 44.75
    assert rounded_ctsh(shell, 15, 11.2e-6)[0] == 1.00067
    assert ctsh(shell, 15, 11.2e-6)[0] == pytest.approx(1.0006665, abs=1e-7)
    assert shell_temperature(floats(50), floats(np.nan), insulated=True)[0] == 50
