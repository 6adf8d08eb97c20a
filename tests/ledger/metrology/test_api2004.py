import numpy as np
import pytest

from ledger.metrology.api2004 import BASE_60F_C, KPA_PER_PSI, Api2004, ipts68_f
from ledger.metrology.arrays import round_half_even
from ledger.metrology.sensitivity import derivative
from tests.outside import outside_rows


def one(value):
    return np.array([float(value)])


def vectors(name):
    """Each row with its method, base temperature and conditions in °C and kPa."""
    for row in outside_rows(f"reference/petroleum/api2004_{name}.csv"):
        method = Api2004(row["group"], float(row.get("alpha60") or 0))
        if "t_f" in row:
            conditions = (one(row["t_f"]) - 32) / 1.8, one(row["p_psig"]) * KPA_PER_PSI, BASE_60F_C
        else:
            conditions = one(row["t_c"]), one(row.get("p_kpa", 0)), float(row["base_c"])
        yield row, method, conditions


def check_factors(row, factors):
    found = {
        "expect_ctl": factors.ctl,
        "expect_cpl": factors.cpl,
        "expect_ctpl": factors.ctpl,
        "expect_fp_psi": factors.fp_per_psi,
        "expect_fp_kpa": factors.fp_per_psi / KPA_PER_PSI,
        "expect_ctpl_rounded": round_half_even(factors.ctpl, 1e-5),
        "expect_volume_base": round_half_even(factors.ctpl, 1e-5) * float(row.get("volume", 0)),
        "expect_rho": factors.ctpl * float(row.get("rho60", 0)),
    }
    for column, value in found.items():
        if row.get(column):
            assert value[0] == pytest.approx(float(row[column]), rel=1e-8), (column, row["source"])


@pytest.mark.parametrize("name", ["60f_base_to_alternate", "metric_base_to_alternate"])
def test_the_standards_examples_from_a_base_density(name):
    for row, method, conditions in vectors(name):
        factors = method.factors(one(row.get("rho60") or row["rho_base"]), *conditions)
        if row["expect_ctl"] == "error":
            assert np.isnan(factors.ctpl[0]), row["source"]
        else:
            check_factors(row, factors)


@pytest.mark.parametrize("name", ["60f_observed_to_base", "metric_observed_to_base"])
def test_the_standards_examples_from_an_observed_density(name):
    for row, method, conditions in vectors(name):
        base = method.base_density(one(row["rho_obs"]), *conditions)
        expected = row.get("expect_rho60") or row["expect_rho_base"]
        if expected == "error":
            assert np.isnan(base[0]), row["source"]
        else:
            assert base[0] == pytest.approx(float(expected), rel=1e-8), row["source"]
            check_factors(row, method.factors(base, *conditions))


def test_the_standards_sample_tables():
    for row, method, conditions in vectors("table53_59"):
        base = method.base_density(one(row["rho_obs"]), *conditions)
        assert round_half_even(base, 0.1)[0] == float(row["expect"])
    for row, method, conditions in vectors("table54_60"):
        ctl = method.factors(one(row["rho_base"]), *conditions).ctl
        assert round_half_even(ctl, 1e-5)[0] == float(row["expect"])
    for row in outside_rows("reference/petroleum/api2004_table54c_60c.csv"):
        method = Api2004("special", float(row["alpha60_per_c"]) / 1.8)
        ctl = method.factors(one(800), one(row["t_c"]), one(0), float(row["base_c"])).ctl
        assert round_half_even(ctl, 1e-5)[0] == float(row["expect"])


def test_the_standards_temperature_scale_shifts():
    for row in outside_rows("reference/petroleum/api2004_ipts68.csv"):
        assert ipts68_f((one(row["t90_f"]) - 32) / 1.8)[0] == pytest.approx(float(row["expect"]), abs=1e-11)


@pytest.mark.parametrize(
    ("group", "density15", "temperature_c", "pressure_kpag", "ctpl"),
    [  # API MPMS 11.1-2004, 11.1.7.1 examples 1, 3 and 6
        ("crude", 772.3, -32.8, 2460, 1.050152596978),
        ("refined", 865.6, 87.32, 75, 0.940490975260),
        ("refined", 657.3, 27.35, 1235, 0.984119864783),
    ],
)
def test_volume_correction(group, density15, temperature_c, pressure_kpag, ctpl):
    arguments = one(density15), one(temperature_c), one(pressure_kpag)
    assert Api2004(group).vcf(*arguments)[0] == pytest.approx(ctpl, rel=1e-8)
    assert Api2004(group).rounded_vcf(*arguments)[0] == round(ctpl, 5)


def test_observed_density_of_a_lubricant():  # 11.1.7.2 example 10
    assert Api2004("lube").base_density(one(734.3), one(150), one(100))[0] == pytest.approx(820.9791051)


def test_a_density_in_the_step_between_two_bands_takes_the_edge():
    assert Api2004("refined").base_density(one(776.567778), one(30), one(0))[0] == pytest.approx(
        787.939, abs=1e-3
    )


@pytest.mark.parametrize(
    ("density15", "temperature_c", "pressure_kpag", "named"),
    [(850, 150.1, 0, "150 °C"), (850, 20, 10400, "10,342 kPa"), (600, 20, 0, "610.6")],
)
def test_out_of_range_gives_no_figure_and_names_the_limit(density15, temperature_c, pressure_kpag, named):
    arguments = one(density15), one(temperature_c), one(pressure_kpag)
    assert np.isnan(Api2004("crude").vcf(*arguments)[0])
    [broken] = [limit.text for limit in Api2004("crude").limits(*arguments) if limit.broken[0]]
    assert named in broken


def test_sensitivity_exists_at_the_very_edge_of_the_range():
    def vcf(temperature_c):
        return Api2004("crude").vcf(np.full(2, 850.0), temperature_c, np.zeros(2))

    at = np.array([150.0, 149.9])
    edge, inside = derivative(vcf, at, vcf(at), 0.01)
    assert edge == pytest.approx(inside, rel=1e-3)


def test_ties_round_to_even_in_decimal():
    assert round_half_even(np.array([0.985125, 0.985135]), 1e-5).tolist() == [0.98512, 0.98514]
