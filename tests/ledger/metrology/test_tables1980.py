import numpy as np
import pytest

from ledger.metrology.api2004 import Api2004
from ledger.metrology.tables1980 import Tables1980, hydrometer_factor
from tests.ledger.metrology.vectors import (
    assert_rows,
    broken,
    column,
    floats,
    petroleum_rows,
)

NO_PRESSURE = floats(0)
REFINED = Tables1980("refined")


def test_published_table_54b():
    rows = petroleum_rows("table54_1980")
    assert {row["group"] for row in rows} == {"refined"}
    assert_rows(REFINED.rounded_vcf(column(rows, "rho15"), column(rows, "t_c"), NO_PRESSURE), rows)


def test_jet_fuel_and_avgas():  # Measurement Canada's tables, 2016
    assert REFINED.rounded_vcf(floats(800, 710), floats(-40, -20), NO_PRESSURE).tolist() == [1.0502, 1.0450]


def test_the_transition_band_runs_to_787_5():
    # By hand: α = 2680.3206 / 780² - 0.00336312 = 0.0010424. The jet band would give 0.9803.
    assert REFINED.rounded_vcf(floats(780), floats(35), NO_PRESSURE)[0] == 0.9790


@pytest.mark.parametrize(
    ("group", "density"), [("crude", 860), ("refined", 730), ("refined", 950), ("lube", 890)]
)
def test_the_two_editions_agree_at_ordinary_temperatures(group, density):
    row = floats(density), floats(0, 15, 30, 45), NO_PRESSURE
    assert Tables1980(group).vcf(*row) == pytest.approx(Api2004(group).vcf(*row), abs=3e-5)


def test_unrounded_mode_books_the_formula():
    # By hand: α = 346.4228 / 737.7² + 0.4388 / 737.7 = 0.00123139, over 4 °C.
    unrounded = Tables1980("refined", printed=False)
    assert unrounded.rounded_vcf(floats(737.7), floats(19), NO_PRESSURE)[0] == pytest.approx(
        0.995067, abs=5e-7
    )


def test_pressure_is_not_ignored():
    # Diesel gives about 0.08 % per megapascal.
    ratio = REFINED.vcf(floats(840), floats(20), floats(1000)) / REFINED.vcf(
        floats(840), floats(20), NO_PRESSURE
    )
    assert ratio[0] == pytest.approx(1.0008, abs=5e-5)


def test_table_53_undoes_a_published_factor():
    assert REFINED.base_density(floats(800 * 1.0502), floats(-40), NO_PRESSURE)[0] == pytest.approx(
        800, abs=0.05
    )


def test_table_53_finds_every_density_even_at_band_edges():
    rng = np.random.default_rng(1)
    density = np.concatenate([rng.uniform(653, 1075, 2000), floats(653, 770.25, 787.75, 838.75, 1075)])
    temperature, pressure = rng.uniform(-18, 90, len(density)), rng.choice([0.0, 5000.0], len(density))
    found = REFINED.base_density(density * REFINED.vcf(density, temperature, pressure), temperature, pressure)
    assert found[:2000] == pytest.approx(density[:2000], abs=0.25)
    assert np.median(np.abs(found - density)) < 1e-8
    assert found[2000:] == pytest.approx(density[2000:], abs=0.25)


def test_table_53_leaves_no_hole_between_bands():
    observed = np.arange(720, 830, 0.005)
    assert np.isfinite(REFINED.base_density(observed, floats(60), NO_PRESSURE)).all()


def test_glass_expands():
    # By hand: 22.5 × 0.000023 + 22.5² × 0.00000002
    assert hydrometer_factor(floats(15, 37.5)) == pytest.approx([1, 1 - 0.000527625], abs=1e-12)


@pytest.mark.parametrize(
    ("density", "temperature", "named"),
    [
        (652, 15, "653 to 1075"),
        (750, 96, "up to 95"),
        (800, 126, "up to 125"),
        (900, -41, "-40"),
        (0, 15, "653"),
    ],
)
def test_refusals_name_their_limit(density, temperature, named):
    row = floats(density), floats(temperature), NO_PRESSURE
    assert np.isnan(REFINED.rounded_vcf(*row)[0])
    assert named in "".join(broken(REFINED.limits(*row)))


def test_the_unchecked_form_runs_past_the_edge_and_cold_is_noticed():
    assert np.isfinite(REFINED.unchecked_vcf(floats(652.9), floats(95.1), floats(500))[0])
    assert REFINED.notices(floats(800), floats(-19, -18), NO_PRESSURE)[0].broken.tolist() == [True, False]
