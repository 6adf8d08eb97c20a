from dataclasses import replace

import numpy as np
import pytest

from ledger.metrology.composition import by_component
from ledger.metrology.interpolation import Grid
from ledger.metrology.lng_density import ISO_6578_2017
from tests.ledger.metrology.vectors import (
    analysis,
    as_printed,
    assert_case,
    broken,
    floats,
    lng_cases,
    our_name,
)

# From a surveyor's report of a discharge: 426.0 kg/m³ at -159.3 °C.
LEAN = by_component(
    {
        "methane": 0.9798,
        "ethane": 0.0178,
        "propane": 0.0015,
        "isobutane": 0.0003,
        "n_butane": 0.0002,
        "nitrogen": 0.0004,
    }
)


def constant(value):
    return Grid(floats(16, 25), floats(105, 120), np.full((2, 2), value))


def test_reference_densities():
    for case in lng_cases("lng_density"):
        given, method = case["inputs"], ISO_6578_2017
        if "k1" in given:
            method = replace(method, k1_m3_kmol=constant(given["k1"]), k2_m3_kmol=constant(given["k2"]))
        row = analysis(given["x"]), floats(given["t_C"])
        if case["expected"] == "refused":
            assert np.isnan(method.density_kg_m3(*row)[0]), case["id"]
            assert broken(method.limits(*row))
            continue
        results = dict(zip(["M", "V_ideal", "k1", "k2"], method.unchecked_steps(*row), strict=False))
        for name in given["x"]:
            results[f"V_{name}"] = method.molar_volumes_m3_kmol[our_name(name)].at(row[1] + 273.15)
        subjects = [
            text.removeprefix("a ").replace("molar mass", "molar_mass")
            for text in broken(method.notices(*row))
        ]
        results["flags"] = sorted(text.split()[0] for text in subjects)
        assert_case(case, results | {"density": method.density_kg_m3(*row)})


def test_reference_uncertainty():
    for case in lng_cases("lng_density_uncertainty"):
        given = case["inputs"]
        row = analysis(given["x"]), floats(given["t_C"])
        u = ISO_6578_2017.uncertainty_kg_m3(*row, given["u_t"], model_relative_u=given["u_model_rel"])
        assert_case(case, {"slope": ISO_6578_2017.slope_kg_m3_per_c(*row), "u": u})


def test_a_surveyed_cargo():
    assert ISO_6578_2017.density_kg_m3(LEAN, floats(-159.3))[0] == as_printed("426.0")


def test_a_cargo_on_the_tables_nodes_by_hand():
    fractions = by_component({"methane": 0.92, "nitrogen": 0.08})
    # M is 17.0001 and T is 110 K, where k1 is 0.180 and k2 0.320.
    volume = 0.92 * 0.037735 + 0.08 * 0.045031 - (0.180 + 0.140 * 0.08 / 0.0425) * 0.92 / 1000
    assert ISO_6578_2017.density_kg_m3(fractions, floats(-163.15))[0] == pytest.approx(
        17.000135 / volume, abs=1e-3
    )
    assert broken(ISO_6578_2017.notices(fractions, floats(-163.15))) == ["nitrogen below 4 mol %"]


def test_a_contract_brings_its_own_tables():
    own = replace(ISO_6578_2017, edition="Annex C", k1_m3_kmol=constant(0.0), k2_m3_kmol=constant(0.0))
    assert own.density_kg_m3(LEAN, floats(-159.3))[0] == pytest.approx(16.3601 / 0.038476, abs=0.01)
    assert "Annex C" in own.name
    with pytest.raises(ValueError, match="1000"):
        replace(own, k1_m3_kmol=constant(0.18))


def test_each_row_is_refused_on_its_own():
    fractions = np.vstack([LEAN, LEAN, by_component({"methane": 0.999, "carbon_dioxide": 0.001}), 100 * LEAN])
    row = fractions, floats(-160, -153, -160, -160)
    assert np.isnan(ISO_6578_2017.density_kg_m3(*row)).tolist() == [False, True, True, True]
    for i, words in [(1, "-168.15 to -153.15 °C"), (2, "no carbon dioxide"), (3, "100 mol %")]:
        assert words in broken(ISO_6578_2017.limits(*row), i)[0]


def test_the_slope_exists_at_both_ends_of_the_tables():
    assert ISO_6578_2017.slope_kg_m3_per_c(LEAN, floats(-168.15, -153.15)) == pytest.approx(
        [-1.4, -1.5], abs=0.05
    )


def test_uncertainty_from_the_model_and_from_the_analysis():
    assert ISO_6578_2017.uncertainty_kg_m3(LEAN, floats(-159.3), 0)[0] == pytest.approx(0.213, abs=1e-4)
    richer = (LEAN + by_component({"ethane": 0.001})) / 1.001
    shift = ISO_6578_2017.density_kg_m3(richer, floats(-160)) - ISO_6578_2017.density_kg_m3(
        LEAN, floats(-160)
    )
    u = ISO_6578_2017.uncertainty_kg_m3(LEAN, floats(-160), 0, by_component({"ethane": 0.001}), 0)
    assert u == pytest.approx(shift, rel=0.005)
