import numpy as np
import pytest

from ledger.metrology.bitumen import Bitumen, rounded_vcf60, unchecked_vcf60, vcf60_limits
from tests.ledger.metrology.vectors import (
    assert_rows,
    broken,
    column,
    floats,
    petroleum_rows,
)

NO_PRESSURE = floats(0)
BITUMEN = Bitumen()


def test_reference_rows_at_15c():
    rows = petroleum_rows("bitumen_15c")
    given = column(rows, "rho15"), column(rows, "t_c"), NO_PRESSURE
    assert_rows(BITUMEN.vcf(*given), rows, BITUMEN.limits(*given))


def test_a_highway_departments_table_at_60f():
    rows = petroleum_rows("bitumen_60f")
    given = column(rows, "api60"), column(rows, "t_f")
    assert_rows(unchecked_vcf60(*given), rows, vcf60_limits(*given))


def test_two_printed_factors():  # Iowa DOT, IM T102C
    assert rounded_vcf60(floats(10), floats(0, 207)).tolist() == [1.0211, 0.9496]


def test_every_column_is_one_at_its_base():
    assert BITUMEN.vcf(floats(1020, 900), floats(15), NO_PRESSURE) == pytest.approx([1, 1], abs=1e-6)
    assert unchecked_vcf60(floats(10, 20), floats(60)) == pytest.approx([1, 1], abs=3e-6)


def test_the_two_bases_describe_the_same_liquid():
    at_15c = BITUMEN.vcf(floats(1020, 930), floats(150), NO_PRESSURE)
    at_60f = unchecked_vcf60(floats(7, 20), floats(302)) / unchecked_vcf60(floats(7, 20), floats(59))
    assert at_15c == pytest.approx(at_60f, abs=2e-4)


def test_column_a_starts_at_966():
    # By hand from each column's polynomial.
    assert BITUMEN.rounded_vcf(floats(966, 965.9), floats(150), NO_PRESSURE).tolist() == [0.9177, 0.9072]


def test_base_density_refuses_what_fits_neither_column():
    found = BITUMEN.base_density(floats(1020 * 0.917735, 881, 966), floats(150, 150, 15), NO_PRESSURE)
    assert found == pytest.approx([1020, np.nan, 966], abs=1e-3, nan_ok=True)


def test_refusals_and_notices():
    row = floats(849, 1020), floats(100, 276), floats(0, 300)
    assert np.isnan(BITUMEN.rounded_vcf(*row)).all()
    assert "850" in broken(BITUMEN.limits(*row), 0)[0]
    assert "275" in broken(BITUMEN.limits(*row), 1)[0]
    assert BITUMEN.notices(*row)[0].broken.tolist() == [False, True]
    assert np.isnan(rounded_vcf60(floats(35, 10), floats(100, 501))).all()
