import numpy as np
import pytest

from ledger.metrology import gravity
from ledger.metrology.api2004 import Api2004
from ledger.metrology.bitumen import Bitumen
from ledger.metrology.lpg import Lpg
from ledger.metrology.tables1980 import Tables1980
from tests.ledger.metrology.vectors import (
    assert_rows,
    column,
    floats,
    petroleum_rows,
)

REFINED = Api2004("refined")


def test_table_3():
    rows = petroleum_rows("api_to_rho15")
    assert_rows(gravity.density15_from_api(REFINED, column(rows, "api60")), rows)


def test_table_51():
    rows = petroleum_rows("rho15_to_api")
    assert_rows(gravity.api_from_density15(REFINED, column(rows, "rho15")), rows)


def test_table_58():
    rows = petroleum_rows("barrels_per_tonne_in_air")
    assert_rows(gravity.barrels_per_tonne(REFINED, column(rows, "rho15"), "table56"), rows)


def test_one_entry_of_each_table():  # ASTM D1250-80, Tables 3, 51 and 58
    assert gravity.density15_from_api(REFINED, floats(12))[0] == pytest.approx(985.5, abs=0.1)
    assert gravity.api_from_density15(REFINED, floats(734))[0] == pytest.approx(61.22, abs=0.02)
    assert gravity.barrels_per_tonne(REFINED, floats(734), "table56")[0] == pytest.approx(8.588, abs=0.001)


def test_a_barrel_is_measured_warmer_than_a_cubic_metre():
    # By hand: crude of 850 kg/m³ grows 0.085 % per °C, over 5/9 °C, from 6.28981 barrels.
    assert gravity.barrels_per_m3(Api2004("crude"), floats(850))[0] == pytest.approx(6.2928, abs=1e-4)


@pytest.mark.parametrize(("liquid", "density"), [(Tables1980("crude"), 850), (Lpg(), 510), (Bitumen(), 1020)])
def test_every_liquid_converts_both_ways(liquid, density):
    api = gravity.api_from_density15(liquid, floats(density))
    assert api[0] > 141.5 * 999.016 / density - 131.5
    assert gravity.density15_from_api(liquid, api)[0] == pytest.approx(density, abs=1e-6)


def test_definitions():
    assert gravity.density_from_api(floats(10))[0] == pytest.approx(999.016)
    assert gravity.long_tons(floats(1016.0469088))[0] == pytest.approx(1, abs=1e-12)


def test_a_gravity_outside_the_method_is_refused():
    assert np.isnan(gravity.density15_from_api(REFINED, floats(120, -131.5, np.nan))).all()
