import numpy as np
import pytest

from ledger.metrology.permissible_errors import r76_kg, r76_limits, r76_notices, r106_kg, r117, r117_limits
from tests.ledger.metrology.vectors import (
    assert_rows,
    broken,
    floats,
    petroleum_rows,
)


def test_r76_reference_rows():
    for row in petroleum_rows("oiml_r76"):
        given = floats(row["load"]), float(row["e"])
        assert_rows(r76_kg(*given, in_service=row["in_service"] == "1"), [row], r76_limits(*given))


def test_r106_reference_rows():
    for row in petroleum_rows("oiml_r106"):
        scale = (float(row[key]) for key in ("accuracy_class", "max_wagon", "d", "wagons"))
        assert_rows(r106_kg(floats(row["mass"]), *scale, in_service=row["in_service"] == "1"), [row])


def test_r117_reference_rows():
    for row in petroleum_rows("oiml_r117"):
        system = float(row["accuracy_class"]), float(row["minimum_quantity"])
        assert_rows(r117(floats(row["quantity"]), *system, meter_only=row["meter_only"] == "1"), [row])


def test_a_rail_scale_steps_at_500_and_2000_intervals():  # OIML R 76-1, Table 6
    loads = floats(25_000, 25_050, 100_000, 100_050, 500_050, -1)
    assert r76_kg(loads, 50, in_service=False) == pytest.approx([25, 50, 50, 75, np.nan, np.nan], nan_ok=True)
    assert r76_kg(loads, 50, in_service=True)[0] == 50
    assert r76_notices(floats(950, 1000), 50)[0].broken.tolist() == [True, False]


def test_wagons_in_motion():  # OIML R 106, class 1: 0.5 % of the mass, or of 35 % of the heaviest wagon
    masses, wagons = floats(90_000, 10_000, 240_000, 130_000), floats(1, 1, 12, 1)
    found = r106_kg(masses, 1, 120_000, 10, wagons, in_service=False)
    assert found == pytest.approx([450, 210, 2100, np.nan], nan_ok=True)
    assert r106_kg(floats(10_000), 0.2, 120_000, 100, in_service=True)[0] == 200


def test_a_pipeline_meter():  # OIML R 117, class 0.3
    assert r117(floats(100_000, 1500, 900), 0.3, 1000) == pytest.approx([300, 6, np.nan], nan_ok=True)
    assert r117(floats(100_000), 0.3, meter_only=True)[0] == pytest.approx(200)
    assert "1,000" in broken(r117_limits(floats(900), 1000))[0]


def test_an_unknown_class_lists_the_known():
    with pytest.raises(ValueError, match=r"0\.3, 0\.5"):
        r117(floats(1000), 0.2)
