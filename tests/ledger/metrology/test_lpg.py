import numpy as np
import pytest

from ledger.metrology import lpg
from ledger.metrology.api2004 import KPA_PER_PSI
from ledger.metrology.lpg_pressure import compressibility_terms, cpl_limits, unchecked_cpl
from tests.ledger.metrology.vectors import (
    as_printed,
    assert_rows,
    broken,
    column,
    floats,
    petroleum_rows,
)

SATURATED = floats(0)
LPG = lpg.Lpg()


def test_table_23e_examples():
    rows = petroleum_rows("lpg_table23e")
    given = column(rows, "rd_obs"), column(rows, "t_f")
    assert_rows(lpg.table23e(*given), rows, lpg.table23e_limits(*given))


def test_table_24e_examples():
    rows = petroleum_rows("lpg_table24e")
    given = column(rows, "rd60"), column(rows, "t_f")
    assert_rows(lpg.table24e(*given), rows, lpg.table24e_limits(*given))


def test_table_24e_before_rounding():
    rows = petroleum_rows("lpg_table24e_unrounded")
    assert_rows(lpg.ctl60(column(rows, "rd60"), (column(rows, "t_f") - 32) / 1.8), rows)


@pytest.mark.parametrize("base_c", [15, 20])
def test_tables_53e_and_59e_examples(base_c):
    rows = [row for row in petroleum_rows("lpg_table53e_59e") if row["base_c"] == str(base_c)]
    given = column(rows, "rho_obs"), column(rows, "t_c")
    assert_rows(lpg.table53e(*given, base_c), rows, lpg.table53e_limits(*given))


@pytest.mark.parametrize("base_c", [15, 20])
def test_tables_54e_and_60e_examples(base_c):
    rows = [row for row in petroleum_rows("lpg_table54e_60e") if row["base_c"] == str(base_c)]
    given = column(rows, "rho_base"), column(rows, "t_c")
    assert_rows(lpg.table54e(*given, base_c), rows, lpg.table54e_limits(*given, base_c))
    if base_c == 15:
        assert_rows(LPG.rounded_vcf(*given, SATURATED), rows, LPG.limits(*given, SATURATED))
        assert (np.isnan(LPG.vcf(*given, SATURATED)) == np.isnan(column(rows, "expect"))).all()


def test_compressibility_examples():
    for row in petroleum_rows("lpg_compressibility"):
        state = column([row], "rd60"), (column([row], "t_f") - 32) / 1.8
        a_kpa, b = compressibility_terms(*state)
        a = a_kpa[0] if row["expect_a_kpa"] else a_kpa[0] / KPA_PER_PSI
        assert a == as_printed(row["expect_a_kpa"] or row["expect_a_psi"])
        assert b[0] == as_printed(row["expect_b"])
        assert unchecked_cpl(*state, column([row], "dp_psi") * KPA_PER_PSI)[0] == as_printed(
            row["expect_cpl"]
        )


def test_one_worked_example_of_each_table():  # API MPMS 11.2.4
    assert lpg.table23e(floats(0.67432), floats(-23.33))[0] == 0.6311
    assert lpg.table24e(floats(0.45153), floats(87.42))[0] == 0.93275
    assert lpg.table53e(floats(532.57), floats(-44.12))[0] == 441.2
    assert lpg.table53e(floats(532.57), floats(-44.12), 20)[0] == 431.3
    assert lpg.table54e(floats(569.42), floats(-16.09))[0] == 1.06129
    assert lpg.table54e(floats(569.42), floats(-16.09), 20)[0] == 1.07038


def test_the_books_forms_match_the_worked_examples():  # API MPMS 11.2.4, inputs as it rounds them
    assert LPG.vcf(floats(569.4), floats(-16.1), SATURATED)[0] == as_printed("1.06129")
    assert LPG.base_density(floats(532.6), floats(-44.1), SATURATED)[0] == as_printed("441.2")


def test_only_the_pressure_above_equilibrium_compresses():  # API MPMS 11.2.2M's example, as recalled
    density15 = LPG.base_density(floats(0.53 * 999.016), floats((60 - 32) / 1.8), SATURATED)
    pressed = LPG.vcf(density15, floats(5), floats(5000), floats(450))
    assert (pressed / LPG.vcf(density15, floats(5), SATURATED))[0] == as_printed("1.0151")
    assert LPG.rounded_vcf(density15, floats(5), floats(5000), floats(450)) == pytest.approx(
        pressed, abs=1e-4
    )


@pytest.mark.parametrize("equilibrium", [None, floats(900)])
def test_a_line_pressure_needs_a_lower_equilibrium_pressure(equilibrium):
    row = floats(510), floats(15), floats(800), equilibrium
    assert np.isnan(LPG.rounded_vcf(*row)[0])
    assert "equilibrium" in broken(LPG.limits(*row))[0]


def test_the_narrower_range_for_pressure_binds_only_under_pressure():
    limits = cpl_limits(floats(0.66, 0.66, 0.36), floats(20, 20, 30), floats(0, 100, 100))
    assert broken(limits, 0) == []
    assert "0.637" in broken(limits, 1)[0]
    assert "critical" in broken(limits, 2)[0]


def test_a_density_observed_under_pressure_comes_back():
    density, temperature = floats(440, 508, 580, 508), floats(25, 50, -20, 15)
    pressure, equilibrium = floats(12_000, 9000, 1500, 0), floats(2500, 1600, 0, np.nan)
    observed = density * LPG.vcf(density, temperature, pressure, equilibrium)
    assert LPG.base_density(observed, temperature, pressure, 15, equilibrium) == pytest.approx(
        density, abs=1e-5
    )


def test_the_unchecked_form_runs_past_the_edges():
    assert np.isfinite(LPG.unchecked_vcf(floats(351.5, 688), floats(-46.2, 93.2), SATURATED)).all()


def test_blank_and_absurd_rows_are_refused_quietly():
    row = floats(np.nan, 0, 510, 510), floats(15, 15, np.nan, 1e6), SATURATED
    assert np.isnan(LPG.rounded_vcf(*row)).all()
    assert np.isnan(LPG.base_density(*row)).all()


def test_propane_vapour_in_a_sphere():
    # By hand: 1000 × 836 × 44.1 / (0.836 × 8.314462 × 293.15)
    mass = lpg.vapour_space_kg(floats(1000, -1), floats(836), floats(20), floats(44.1), floats(0.836))
    assert mass[0] == pytest.approx(18_093.2, abs=0.1)
    assert np.isnan(mass[1])
