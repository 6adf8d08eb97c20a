import sys

import numpy as np
import pytest

from ledger.metrology import gas
from ledger.metrology.composition import by_component, molar_mass_kg_kmol
from tests.ledger.metrology.vectors import (
    as_printed,
    assert_case,
    broken,
    floats,
    lng_cases,
    outside_json,
)

# The gas of ISO 6976:2016, example 1.
PIPELINE = by_component(
    {
        "methane": 0.933212,
        "ethane": 0.025656,
        "propane": 0.015368,
        "nitrogen": 0.01035,
        "carbon_dioxide": 0.015414,
    }
)


@pytest.fixture
def _aga8():
    pytest.importorskip("pyaga8")


def test_reference_masses():
    for case in lng_cases("gas_to_mass"):
        given = {key: floats(value) for key, value in case["inputs"].items()}
        state = given["p_kPa"], given["T_K"] - 273.15, given["M"], given["Z"]
        mass = gas.mass_kg(given["volume"], *state)
        if case["expected"] == "refused":
            assert np.isnan(mass[0])
            assert broken(gas.limits(*state))
        else:
            assert_case(
                case, {"mass": mass, "base_volume": gas.base_volume_m3(mass, given["M"], given["Z_base"])}
            )


def test_a_kilomole_of_ideal_gas():  # CODATA: 22.41397 m³ at 0 °C and one atmosphere
    assert gas.mass_kg(floats(22.41397), floats(101.325), floats(0), floats(16), floats(1))[
        0
    ] == pytest.approx(16, abs=1e-5)
    assert gas.base_volume_m3(floats(16), floats(16), floats(1), base_c=0)[0] == pytest.approx(
        22.41397, abs=1e-5
    )


def test_the_nist_check_case_from_its_z():  # NIST AGA8 reference code: 12.798286 mol/L
    mass = gas.mass_kg(floats(1), floats(50_000), floats(126.85), floats(20.5427445), floats(1.17469067))
    assert mass[0] == pytest.approx(12.798286 * 20.5427445, abs=0.002)


def test_impossible_states_are_named():
    state = floats(0, 200, 200, 200), floats(15, -274, 15, 15), floats(16, 16, 0.016, 16), floats(1, 1, 1, 98)
    assert np.isnan(gas.mass_kg(floats(1), *state)).all()
    for row, word in enumerate(["pressure", "temperature", "molar mass", "Z"]):
        (text,) = broken(gas.limits(*state), row)
        assert word in text


@pytest.mark.usefixtures("_aga8")
@pytest.mark.parametrize("equation", ["GERG-2008", "DETAIL"])
def test_the_nist_check_case_from_its_composition(equation):
    case = outside_json("lng/aga8_vector.json")
    names = {each: f"n_{each}" for each in ("hexane", "heptane", "octane", "nonane", "decane")}
    names["hydrogen_sulfide"] = "hydrogen_sulphide"
    given, expected = case["inputs"], case["expected"][equation]
    fractions = by_component({names.get(name, name): share for name, share in given["x"].items()})
    found = gas.real_gas(fractions, floats(given["p_kPa"]), floats(given["T_K"] - 273.15), equation)
    assert np.ravel(found) == pytest.approx(
        [expected["M"], expected["Z"], expected["mol_per_L"]], abs=case["tolerance"], rel=0
    )


@pytest.mark.usefixtures("_aga8")
def test_z_at_base_agrees_with_iso_6976():  # its example 1
    found = gas.real_gas(PIPELINE, floats(101.325), floats(15))
    assert found.z[0] == pytest.approx(0.99776224, abs=5e-5)
    assert found.molar_mass_kg_kmol[0] == as_printed("17.38843")


@pytest.mark.usefixtures("_aga8")
def test_olefins_borrow_a_z_but_keep_their_mass():
    fractions = by_component(
        {"hydrogen": 0.4, "methane": 0.5, "ethylene": floats(0.1, 0), "ethane": floats(0, 0.1)}
    )
    found = gas.real_gas(fractions, floats(500), floats(30))
    assert found.z[0] == found.z[1]
    assert found.molar_mass_kg_kmol[0] == pytest.approx(0.4 * 2.01588 + 0.5 * 16.04246 + 0.1 * 28.05316)
    assert found.molar_mass_kg_kmol == pytest.approx(molar_mass_kg_kmol(fractions))


@pytest.mark.usefixtures("_aga8")
@pytest.mark.parametrize("equation", ["GERG-2008", "DETAIL"])
def test_a_rows_digits_do_not_depend_on_its_neighbours(equation):
    fractions = np.vstack([PIPELINE, by_component({"methane": 1}), PIPELINE])
    pressure, temperature = floats(7000, 300, 4000), floats(10, 10, 10)
    alone = [gas.real_gas(fractions[[i]], pressure[[i]], temperature[[i]], equation).z[0] for i in range(3)]
    assert gas.real_gas(fractions, pressure, temperature, equation).z.tolist() == alone


@pytest.mark.usefixtures("_aga8")
def test_liquids_and_bad_analyses_are_refused():
    fractions = by_component({"methane": floats(1, 0, 95), "propane": floats(0, 1, 5)})
    state = fractions, floats(110, 6000, 500), floats(-160, 20, 20)
    found = gas.real_gas(*state)
    assert np.isnan(found).all()
    for row, word in enumerate(["-100", "all gas", "100 mol %"]):
        (text,) = broken(gas.real_gas_limits(*state, found.z), row)
        assert word in text


def test_without_the_extra_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyaga8", None)
    with pytest.raises(gas.Aga8MissingError, match=r"gaugebook\[gas\]"):
        gas.real_gas(PIPELINE, floats(500), floats(15))
