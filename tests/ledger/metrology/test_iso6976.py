import numpy as np
import pytest

from ledger.metrology.composition import COMPONENTS, by_component, component_index, composition_contributions
from ledger.metrology.iso6976 import Iso6976
from tests.ledger.metrology.vectors import (
    analysis,
    as_printed,
    assert_case,
    broken,
    lng_cases,
    our_name,
)

PROPERTIES = {
    "M": "molar_mass_kg_kmol",
    "Z": "z",
    "Hc_gross": "gross_kj_mol",
    "Hm_gross": "gross_mj_kg",
    "Hv_gross": "gross_mj_m3",
    "Hv_net": "net_mj_m3",
    "D": "density_kg_m3",
    "G": "relative_density",
    "W_gross": "gross_wobbe_mj_m3",
    "W_net": "net_wobbe_mj_m3",
}
# ISO 6976:2016, Annex D, example 1.
NAMES = ("methane", "ethane", "propane", "nitrogen", "carbon_dioxide")
EXAMPLE = by_component(dict(zip(NAMES, (0.933212, 0.025656, 0.015368, 0.01035, 0.015414), strict=True)))
U_EXAMPLE = by_component(dict(zip(NAMES, (0.000346, 0.000243, 0.000148, 0.000195, 0.000111), strict=True)))


def conditions(given):
    temperatures = (given.get(key, 15) for key in ("t_combustion", "t_metering"))
    return Iso6976(*(t if t == "60F" else f"{t}C" for t in temperatures), given.get("p_kPa", 101.325))


def test_annex_d():
    for case in lng_cases("gas_properties"):
        given = case["inputs"]
        fractions = analysis(given["x"])
        if case["expected"] == "refused":
            if given.keys() == {"x"}:
                assert np.isnan(Iso6976().value("z", fractions)[0])
            else:
                with pytest.raises(ValueError, match="metering"):
                    conditions(given)
            continue
        correlation = None
        if "r_x" in given:
            correlation, places = (
                np.eye(len(COMPONENTS)),
                [component_index(our_name(each)) for each in given["x"]],
            )
            correlation[np.ix_(places, places)] = given["r_x"]
        method, results = conditions(given), {}
        for key, wanted in PROPERTIES.items():
            results[key] = method.value(wanted, fractions)
            results[f"u_{key}"] = method.uncertainty(wanted, fractions, analysis(given["u_x"]), correlation)
        assert_case(case, results)


@pytest.mark.parametrize(
    ("wanted", "value", "u"),
    [
        ("gross_kj_mol", "906.179959", "0.615609872"),
        ("gross_mj_kg", "52.113961", "0.024301"),
        ("gross_mj_m3", "38.410611", "0.026267"),
    ],
)
def test_example_1(wanted, value, u):
    assert Iso6976().value(wanted, EXAMPLE)[0] == as_printed(value)
    assert Iso6976().uncertainty(wanted, EXAMPLE, U_EXAMPLE)[0] == as_printed(u)


def test_the_other_properties_follow_by_hand_from_example_1():
    relative = 17.38843 / 28.96546 * 0.999595 / 0.99776224
    water_formed = 2 * 0.933212 + 3 * 0.025656 + 4 * 0.015368
    method = Iso6976()
    assert method.value("density_kg_m3", EXAMPLE)[0] == pytest.approx(38.410611 / 52.113961)
    assert method.value("relative_density", EXAMPLE)[0] == pytest.approx(relative)
    assert method.value("gross_wobbe_mj_m3", EXAMPLE)[0] == pytest.approx(38.410611 / relative**0.5)
    assert method.value("net_mj_kg", EXAMPLE)[0] == pytest.approx(
        (906.179959 - 44.431 * water_formed) / 17.38843
    )


def test_a_correlation_matrix_and_a_raw_analysis_tell_the_same_story():
    method = Iso6976()
    by_raw = (np.eye(len(COMPONENTS)) - EXAMPLE.T) * U_EXAMPLE
    covariance = by_raw @ by_raw.T
    u = np.sqrt(np.diag(covariance))
    correlation = covariance / np.where(np.outer(u, u) > 0, np.outer(u, u), 1)
    parts = composition_contributions(lambda x: method.unchecked("net_wobbe_mj_m3", x), EXAMPLE, U_EXAMPLE)
    expected = np.hypot(np.linalg.norm(parts), method.constants_uncertainty("net_wobbe_mj_m3", EXAMPLE))
    assert method.uncertainty("net_wobbe_mj_m3", EXAMPLE, u, correlation) == pytest.approx(expected)


def test_an_inert_gas_has_no_heat_and_no_doubt_about_it():
    nitrogen = by_component({"nitrogen": 1})
    assert Iso6976().value("gross_mj_m3", nitrogen)[0] == 0
    assert Iso6976().constants_uncertainty("gross_mj_m3", nitrogen)[0] == 0


@pytest.mark.parametrize(
    ("shares", "named"),
    [
        ({"n_heptane": 1}, "above 0.9"),
        ({"methane": 0.99, "n_octane": 0.01}, "octane"),
        ({"methane": 0}, "100 mol %"),
    ],
)
def test_refusals(shares, named):
    fractions = by_component(shares)
    assert np.isnan(Iso6976().value("gross_mj_kg", fractions)[0])
    assert np.isnan(Iso6976().uncertainty("gross_mj_kg", fractions, U_EXAMPLE)[0])
    assert named in broken(Iso6976().limits(fractions))[0]


@pytest.mark.parametrize("settings", [{"combustion": "30C"}, {"metering": "25C"}, {"pressure_kpaa": 500}])
def test_conditions_that_are_not_tabulated(settings):
    with pytest.raises(ValueError, match="ISO 6976 needs"):
        Iso6976(**settings)
