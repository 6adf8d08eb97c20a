import numpy as np
import pytest

from ledger.metrology.composition import composition_contributions
from ledger.metrology.iso6976 import Iso6976
from ledger.metrology.lng_density import ISO_6578_2017
from ledger.metrology.lng_energy import (
    ENGINE_GAS_MJ_KG,
    VAPOUR_MJ_M3,
    convert_energy,
    net_transferred,
    unchecked_displaced_m3,
    vapour_limits,
)
from tests.ledger.metrology.vectors import (
    analysis,
    as_printed,
    assert_case,
    broken,
    floats,
    lng_cases,
)

# Vapour at half of 288.15 K and one atmosphere is twice its volume at base conditions.
VAPOUR = floats(144.075 - 273.15), floats(101.325)


def test_reference_cargoes():
    for case in lng_cases("lng_energy"):
        given = case["inputs"]
        mass = given["volume"] * given["density"]
        vapour = unchecked_displaced_m3(*(floats(given[k]) for k in ("volume", "t_vapour_C", "p_vapour_kPa")))
        parts = {
            "gross": mass * given["Hm"],
            "displaced": vapour * VAPOUR_MJ_M3,
            "engine": given["engine_kg"] * ENGINE_GAS_MJ_KG,
        }
        net = net_transferred(*parts.values(), loading=given["operation"] == "loading")
        assert_case(case, {"mass": mass, "net": net, **parts})


def test_a_surveyors_discharge_sheet():
    for case in lng_cases("discharge_sheet"):
        given = case["inputs"]
        volume = floats(given["opening"] - given["closing"]).round(1)  # as the sheet carries it forward
        heat = convert_energy(floats(given["Hm_btu_lb"] * given["lb_per_kg"] / 1e6), "MMBtu", "MJ")
        mass = volume * given["density"]
        gross = convert_energy(mass * heat, "MJ", "MMBtu")
        net = net_transferred(gross, floats(given["displaced"]), floats(given["engine"]), loading=False)
        assert_case(case, {"volume": volume, "mass": mass, "gross": gross, "net": net})


def test_reference_units():
    for case in lng_cases("convert_energy"):
        given = case["inputs"]
        source = given["source"].replace("MMBtu_15C_to_60F", "MMBtu-60F")
        assert_case(case, {"value": convert_energy(floats(given["value"]), source, given["target"])})


def test_one_analysis_correlates_density_and_calorific_value():
    for case in lng_cases("lng_energy_density"):
        given = case["inputs"]
        fractions, u_raw = analysis(given["x"]), analysis(given["u_raw"])
        density, heat = (
            composition_contributions(function, fractions, u_raw)[0] / function(fractions)
            for function in (
                lambda x, t=given["t_C"]: ISO_6578_2017.unchecked_density_kg_m3(x, floats(t)),
                lambda x: Iso6976().unchecked("gross_mj_kg", x),
            )
        )
        w_density, w_heat = np.linalg.norm(density), np.linalg.norm(heat)
        r, w_product = density @ heat / (w_density * w_heat), np.linalg.norm(density + heat)
        assert_case(case, {"w_density": w_density, "w_Hm": w_heat, "w_product": w_product, "r": r})


def test_engine_gas_is_added_on_loading_and_deducted_on_discharge():
    displaced_mj = unchecked_displaced_m3(floats(1000), *VAPOUR) * VAPOUR_MJ_M3
    net_mj = net_transferred(
        floats(24_300_000), displaced_mj, 200 * ENGINE_GAS_MJ_KG, np.array([True, False])
    )
    assert net_mj == pytest.approx([24_300_000 - 75_400 + 11_115, 24_300_000 - 75_400 - 11_115], rel=1e-12)


def test_units():
    assert convert_energy(floats(3.6), "MJ", "kWh")[0] == 1
    assert convert_energy(floats(1), "MWh", "MMBtu")[0] == as_printed("3.412142")


@pytest.mark.parametrize(("vapour_c", "vapour_kpaa"), [(133, 113), (-140, 12), (-140, 1130), (np.nan, 113)])
def test_vapour_in_the_wrong_unit_is_refused(vapour_c, vapour_kpaa):
    vapour = floats(vapour_c), floats(vapour_kpaa)
    assert len(broken(vapour_limits(*vapour))) == 1
