import numpy as np
import pytest

from ledger.metrology.composition import composition_contributions
from ledger.metrology.iso6976 import Iso6976
from ledger.metrology.lng_density import ISO_6578_2017
from ledger.metrology.lng_energy import (
    cargo_energy,
    convert_energy,
    displaced_kg,
    energy_uncertainty_mj,
    net_transferred,
    vapour_limits,
)
from tests.metrology.vectors import (
    analysis,
    as_printed,
    assert_case,
    broken,
    floats,
    lng_cases,
)

# Vapour at half of 288.15 K and one atmosphere is twice its volume at base conditions.
VAPOUR = floats(144.075 - 273.15), floats(101.325)


def round_cargo(loading):
    return cargo_energy(floats(1000), floats(450), floats(54), *VAPOUR, floats(200), loading=loading)


def test_reference_cargoes():
    for case in lng_cases("lng_energy"):
        given = case["inputs"]
        columns = (
            floats(given[k]) for k in ("volume", "density", "Hm", "t_vapour_C", "p_vapour_kPa", "engine_kg")
        )
        found = cargo_energy(*columns, loading=given["operation"] == "loading")
        assert_case(case, dict(zip(["mass", "gross", "displaced", "engine", "net"], found, strict=True)))


def test_a_surveyors_discharge_sheet():
    for case in lng_cases("discharge_sheet"):
        given = case["inputs"]
        volume = floats(given["opening"] - given["closing"]).round(1)  # as the sheet carries it forward
        heat = convert_energy(floats(given["Hm_btu_lb"] * given["lb_per_kg"] / 1e6), "MMBtu", "MJ")
        found = cargo_energy(volume, floats(given["density"]), heat, *VAPOUR, floats(0), loading=False)
        gross = convert_energy(found.gross_mj, "MJ", "MMBtu")
        net = net_transferred(gross, floats(given["displaced"]), floats(given["engine"]), loading=False)
        assert_case(case, {"volume": volume, "mass": found.liquid_kg, "gross": gross, "net": net})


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
        r, cargo = density @ heat / (w_density * w_heat), round_cargo(loading=False)
        u = energy_uncertainty_mj(
            cargo,
            volume_relative_u=0,
            density_relative_u=w_density,
            calorific_relative_u=w_heat,
            density_calorific_correlation=r,
        )
        assert_case(case, {"w_density": w_density, "w_Hm": w_heat, "w_product": u / cargo.gross_mj, "r": r})


def test_engine_gas_is_added_on_loading_and_deducted_on_discharge():
    found = round_cargo(loading=np.array([True, False]))
    assert found.net_mj == pytest.approx(
        [24_300_000 - 75_400 + 11_115, 24_300_000 - 75_400 - 11_115], rel=1e-12
    )


def test_the_returned_vapours_mass_matches_its_energy():  # ISO 6976: methane has 55.572 MJ/kg
    assert displaced_kg(floats(1000), *VAPOUR)[0] == pytest.approx(75_400 / 55.572, rel=2e-4)


def test_units():
    assert convert_energy(floats(3.6), "MJ", "kWh")[0] == 1
    assert convert_energy(floats(1), "MWh", "MMBtu")[0] == as_printed("3.412142")


def test_each_term_of_the_uncertainty():
    def u(**given):
        exact = {"volume_relative_u": 0, "density_relative_u": 0, "calorific_relative_u": 0}
        return energy_uncertainty_mj(round_cargo(loading=False), **exact | given)[0]

    assert u(volume_relative_u=0.001) == pytest.approx(24_224.6)
    assert u(density_relative_u=0.003, calorific_relative_u=0.004) == pytest.approx(121_500)
    assert u(
        density_relative_u=0.003, calorific_relative_u=0.004, density_calorific_correlation=-1
    ) == pytest.approx(24_300)
    assert u(vapour_relative_u=0.01, u_engine_mj=754) == pytest.approx(754 * 2**0.5)


@pytest.mark.parametrize(("vapour_c", "vapour_kpaa"), [(133, 113), (-140, 12), (-140, 1130), (np.nan, 113)])
def test_vapour_in_the_wrong_unit_is_refused(vapour_c, vapour_kpaa):
    vapour = floats(vapour_c), floats(vapour_kpaa)
    assert np.isnan(
        cargo_energy(floats(1000), floats(450), floats(54), *vapour, floats(0), loading=True).net_mj[0]
    )
    assert np.isnan(displaced_kg(floats(1000), *vapour)[0])
    assert len(broken(vapour_limits(*vapour))) == 1
