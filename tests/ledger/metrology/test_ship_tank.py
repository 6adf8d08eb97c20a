import csv

import numpy as np
import pytest

from ledger.metrology.buoyancy import mass_per_weight
from ledger.metrology.capacity import CapacityTable
from ledger.metrology.interpolation import Curve, Grid
from ledger.metrology.ship_tank import (
    Gauging,
    ShellExpansion,
    ShipTank,
    Sphere,
    Wedge,
    cargo_uncertainty,
)
from ledger.metrology.tables1980 import Tables1980
from tests.ledger.metrology.vectors import (
    as_printed,
    assert_case,
    assert_rows,
    broken,
    column,
    floats,
    lng_cases,
    petroleum_rows,
)
from tests.outside import outside_file, outside_rows

BOX = CapacityTable(floats(0, 10_000), floats(0, 1000))
TRIM_MM = Grid(floats(1000, 9000), floats(-2, 0, 2), np.array([[20.0, 0, -20], [40, 0, -40]]))
PORT_AND_STARBOARD = Grid(floats(0, 10_000), floats(-2, 2), np.array([[-1.0, 3], [-1, 3]]))


def reading(gauge_mm, trim_m=0, list_deg=0, **others):
    return Gauging(
        floats(gauge_mm), floats(trim_m), floats(list_deg), **{k: floats(v) for k, v in others.items()}
    )


def test_every_correction_to_the_gauge_is_added():
    tank = ShipTank(
        BOX,
        trim_mm=TRIM_MM,
        list_mm=PORT_AND_STARBOARD,
        temperature_mm=Curve(floats(-160, -120), floats(-8, -4)),
        density_mm=Curve(floats(420, 480), floats(3, -3)),
        shell=Curve(floats(-165, -155), floats(0.9998, 1.0002)),
    )
    found = tank.volume(reading(5000, -1, 1, liquid_c=-162.5, vapour_c=-140, density_kg_m3=440))
    assert found.corrected_gauge_mm[0] == pytest.approx(5000 + 15 + 1.5 - 6 + 1)
    assert found.volume_m3[0] == pytest.approx(501.15 * 0.9999)
    assert found.slope_m3_per_mm[0] == pytest.approx(0.1 * 0.9999)
    assert broken(found.limits) == []


def test_a_tapes_correction_may_depend_on_the_level_too():
    tape = Grid(floats(0, 10_000), floats(-160, -120), np.array([[-8.0, -4], [0, 0]]))
    assert ShipTank(BOX, temperature_mm=tape).volume(reading(5000, vapour_c=-140)).volume_m3[
        0
    ] == pytest.approx(499.7)


def test_a_volume_for_each_trim_with_a_volume_for_list():
    by_trim = Grid(floats(0, 1000), floats(0, -2), np.array([[2.0, 0], [102, 96]]))
    found = ShipTank(by_trim, list_m3=PORT_AND_STARBOARD).volume(reading(500, -1, -1))
    assert found.volume_m3[0] == pytest.approx(50 - 0.5)
    assert found.slope_m3_per_mm[0] == pytest.approx(0.098)


def test_an_upright_ship_gets_no_correction_from_a_table_that_omits_it():
    assert ShipTank(BOX, list_m3=PORT_AND_STARBOARD).volume(reading(5000)).volume_m3[0] == 500


def test_an_even_keel_needs_no_row_in_the_trim_table():
    assert ShipTank(BOX, trim_mm=TRIM_MM).volume(reading(500)).volume_m3[0] == 50


@pytest.mark.parametrize(
    ("tank", "gauging", "named"),
    [
        (ShipTank(BOX, trim_mm=TRIM_MM), reading(5000, 2.1), "trim from -2 to 2 m"),
        (ShipTank(BOX, trim_mm=TRIM_MM), reading(500, 1), "gauge from 1000 to 9000 mm"),
        (ShipTank(BOX, trim_mm=TRIM_MM), reading(5000, np.nan), "trim"),
        (ShipTank(BOX, list_mm=PORT_AND_STARBOARD), reading(9999, 0, 2), "corrected gauge from 0 to 10000"),
        (ShipTank(BOX, list_m3=PORT_AND_STARBOARD), reading(5000, 0, 3), "list from -2 to 2°"),
        (ShipTank(BOX, list_m3=PORT_AND_STARBOARD), reading(1, 0, -2), "not negative"),
        (ShipTank(BOX, shell=ShellExpansion(1e-5, 20)), reading(5000), "liquid temperature"),
        (ShipTank(Sphere(20)), reading(40_001), "0 to 40000"),
    ],
)
def test_a_refusal_names_its_one_cause(tank, gauging, named):
    found = tank.volume(gauging)
    assert np.isnan(found.volume_m3[0])
    (text,) = broken(found.limits)
    assert named in text


def test_trim_without_a_table_is_noticed():
    assert broken(ShipTank(BOX).notices(reading(5000, 1))) == ["an even keel, as the tank has no trim table"]
    assert broken(ShipTank(BOX, trim_mm=TRIM_MM).notices(reading(5000, 1))) == []


def test_trim_cannot_be_corrected_twice():
    with pytest.raises(ValueError, match="no trim correction as well"):
        ShipTank(TRIM_MM, trim_mm=TRIM_MM)


def test_a_cold_sphere_half_full():
    found = ShipTank(Sphere(20), shell=ShellExpansion(2e-5, 20)).volume(reading(20_000, liquid_c=-160))
    assert found.volume_m3[0] == pytest.approx(2 / 3 * np.pi * (20 * 0.9964) ** 3)
    assert Sphere(20).slope_m3_per_mm(floats(20_000))[0] == pytest.approx(np.pi * 400 / 1000)


def test_a_wedge():
    # By hand: slope 0.01, 0.08 m deep at the bulkhead, so 8 m long and 10 m wide.
    wedge = Wedge(200, tank_length_m=30, tank_width_m=10, gauge_height_m=20, gauge_to_aft_bulkhead_m=2.2)
    innage, trim = floats(0.06, 0.3, 0.06, 0), floats(2, 2, 0, 2)
    assert wedge.volume_m3(innage, trim) == pytest.approx([3.2, np.nan, np.nan, np.nan], nan_ok=True)
    for row, word in [(1, "forward bulkhead"), (2, "stern"), (3, "gauge point")]:
        (text,) = broken(wedge.limits(innage, trim), row)
        assert word in text


def test_uncertainties_by_hand():
    assert cargo_uncertainty(floats(2, 2), floats(1, 2)) == pytest.approx((13**0.5, 5))


def test_reference_wedges():
    for row in petroleum_rows("wedge"):
        wedge = Wedge(
            *(float(row[k]) for k in ("lbp", "length", "width", "gauge_height", "gauge_to_aft_bulkhead"))
        )
        given = column([row], "innage"), column([row], "trim")
        assert_rows(wedge.volume_m3(*given), [row], wedge.limits(*given))


def test_a_bunker_survey():
    (row,) = petroleum_rows("ship_tank")
    table = CapacityTable(
        1000 * floats(row["level_lo"], row["level_hi"]), floats(row["volume_lo"], row["volume_hi"])
    )
    volume = ShipTank(table).volume(reading(1000 * float(row["sounding"]))).volume_m3
    density = floats(row["rho15"])
    vcf = Tables1980("refined").rounded_vcf(density, floats(row["t_c"]), floats(0))
    assert volume[0] == as_printed(row["expect_volume"])
    assert vcf[0] == float(row["expect_vcf"])
    tonnes_in_air = volume * vcf * density / mass_per_weight("table56", density) / 1000
    assert tonnes_in_air[0] == as_printed(row["expect_tonnes_in_air"])


def test_reference_cargo_uncertainty():
    for case in lng_cases("cargo_volume_uncertainty"):
        found = cargo_uncertainty(floats(*case["inputs"]["u_initial"]), floats(*case["inputs"]["u_final"]))
        assert_case(case, {"independent": found.independent_m3, "correlated": found.fully_correlated_m3})


@pytest.mark.parametrize(("heading", "gauge_mm"), [("GAUG", 3010), ("ULL", 14_600)])
def test_a_real_sounding_table(heading, gauge_mm):
    rows = outside_rows("real/ship_sounding/MGO_TK_P.csv")

    def grid(headings):
        cells = np.column_stack([column(rows, each) for each in headings])
        return Grid(10 * column(rows, heading), floats(*headings.values()), cells)

    trims = {each: each[3:] for each in rows[0] if each.startswith("tr=")}
    heels = {f"HC{n}{side}": sign * n for n in (1, 2, 3) for side, sign in (("P", -1), ("S", 1))}
    found = ShipTank(grid(trims), list_m3=grid(heels)).volume(
        Gauging(floats(gauge_mm), floats(-0.75), floats(0, 1))
    )
    assert found.volume_m3.tolist() == [as_printed("59.95"), as_printed("60.33")]


def test_a_real_tankers_trim_correction():
    def first_tank(name, skipped, width):
        with outside_file(f"real/tanker_ullage/{name}.csv").open(encoding="utf-8", newline="") as file:
            rows = list(csv.reader(file))[skipped:]
        return rows[0][:width], np.array([row[:width] for row in rows[1:] if row[0].isdigit()], float)

    capacities = first_tank("ullage_tables", 3, 2)[1]
    headings, trims = first_tank("trim_corrections", 1, 11)
    tank = ShipTank(
        CapacityTable(*capacities.T), trim_mm=Grid(trims[:, 0], floats(*headings[1:]), trims[:, 1:])
    )
    found = tank.volume(reading(1040, -0.25))
    assert found.corrected_gauge_mm[0] == as_printed("1043")
    assert found.volume_m3[0] == as_printed("778.936")
