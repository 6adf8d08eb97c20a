import numpy as np
import pytest

from ledger.metrology import meter_proving
from tests.ledger.metrology.vectors import (
    as_printed,
    assert_case,
    floats,
    lng_cases,
)


def test_table_d1_against_a_scale():
    for case in lng_cases("gravimetric_run"):
        given = case["inputs"]
        duration, indicated, weighed, vented = (
            np.diff(given[key]) for key in ("t", "meter", "scale", "vapour")
        )
        pipe = meter_proving.pipe_gain_kg(given["pipe_volume"], *map(floats, given["rho"]))
        reference = meter_proving.scale_reference_kg(weighed, vented, pipe)
        results = {
            "indicated": indicated,
            "flow_kg_h": meter_proving.flow_per_h(indicated, duration),
            "reference": reference,
        }
        assert_case(case, results | {"error_percent": meter_proving.meter_error_pct(indicated, reference)})


def test_pipe_contents_in_tables_d1_and_d2():
    for case in lng_cases("line_pack"):
        given = {key: floats(value) for key, value in case["inputs"].items()}
        results = {
            "by_density": meter_proving.pipe_gain_kg(given["pipe_volume"], given["rho1"], given["rho2"])
        }
        if "s_T" in given:
            results["by_temperature"] = meter_proving.pipe_gain_by_temperature_kg(
                given["pipe_volume"],
                (given["rho1"] + given["rho2"]) / 2,
                given["T1"],
                given["T2"],
                given["s_T"],
            )
        assert_case(case, results)


def test_table_d2_against_a_master_meter():
    for case in lng_cases("master_meter_run"):
        given = case["inputs"]
        volume = floats(given["volume"])
        mass = meter_proving.master_reference_kg(
            volume, floats(0), meter_upstream=True, density_kg_m3=floats(given["density"])
        )
        assert_case(case, {"flow_m3_h": meter_proving.flow_per_h(volume, np.diff(given["t"])), "mass": mass})


def test_reference_body_corrections():
    for case in lng_cases("usm_body_factors"):
        given = case["inputs"]
        body = floats(20 + given["delta_T"]), 20, given["alpha"]
        results = {
            "K_bt": meter_proving.body_temperature_factor(*body),
            "K_bt_linear": meter_proving.body_temperature_factor(*body, linearised=True),
            "K_pb": meter_proving.body_pressure_factor(
                floats(100 + given["delta_p_kPa"]), 100, given["C_pb"]
            ),
        }
        assert_case(case, results)


def test_reference_bore_growth():
    # The case's other figure, the pressure lost in a flow conditioner, belongs to pipe design.
    for case in lng_cases("pressure_effects"):
        given = case["inputs"]
        per_kpa = meter_proving.bore_growth_pct_per_kpa(given["diameter"], given["wall"], given["E_Pa"] / 1e9)
        growth = meter_proving.body_pressure_factor(floats(given["p_Pa"] / 1000), 0, per_kpa)[0] - 1
        assert abs(growth - case["expected"]["area_change"]) <= case["tolerance"]["area_change"]


def test_reference_zero_verdicts():
    for case in lng_cases("zero_verification"):
        assert_case(
            case,
            {
                "verdict": meter_proving.zero_verification(
                    floats(*case["inputs"]["offsets"]), case["inputs"]["limit"]
                )
            },
        )
    for case in lng_cases("zero_adjustment"):
        assert_case(
            case,
            {
                "verdict": meter_proving.zero_adjustment(
                    floats(*case["inputs"]["stored"]), case["inputs"]["limit"]
                )
            },
        )


def test_a_small_run_where_the_pipe_decides_the_sign():  # ISO 21903:2020, Table D.1, run 5
    pipe = meter_proving.pipe_gain_kg(0.353, floats(441.02), floats(450.14))
    by_temperature = meter_proving.pipe_gain_by_temperature_kg(
        0.353, floats(445.58), floats(-146), floats(-152.2), floats(-0.33, 0.33)
    )
    reference = meter_proving.scale_reference_kg(floats(71.122), floats(0.694), pipe)
    assert pipe[0] == as_printed("3.22")
    assert by_temperature[0] == as_printed("3.22")
    assert np.isnan(by_temperature[1])
    assert meter_proving.meter_error_pct(floats(73.57), reference)[0] == as_printed("-1.95")


def test_what_the_pipe_keeps_passed_only_the_upstream_meter():
    assert meter_proving.master_reference_kg(floats(500), floats(2), meter_upstream=True)[0] == 502
    assert (
        meter_proving.master_reference_kg(
            floats(1), floats(2), meter_upstream=False, density_kg_m3=floats(450)
        )[0]
        == 448
    )


def test_three_runs_of_a_meter_that_reads_high():
    found = meter_proving.summarise_runs(floats(1001, 1002, 1003), floats(1000, 1000, 1000))
    assert (found.mean_error_pct, found.range_pct, found.repeatability_sd_pct) == pytest.approx(
        (0.2, 0.2, 0.1)
    )
    assert found.meter_factor == pytest.approx(1 / 1.002, abs=1e-6)
    assert found.u_meter_factor == pytest.approx(0.001 / 3**0.5 / 1.002**2, rel=1e-4)
    assert found.degrees_of_freedom == 2


def test_one_run_claims_no_repeatability_and_a_bad_run_is_not_dropped():
    assert np.isnan(meter_proving.summarise_runs(floats(1001), floats(1000)).u_meter_factor)
    assert np.isnan(meter_proving.summarise_runs(floats(1001, 1002, 5), floats(1000, 1000, 0)).meter_factor)


def test_a_cold_body_under_pressure_by_hand():
    assert meter_proving.body_temperature_factor(floats(-80), 20, 1e-5)[0] == pytest.approx(
        0.997002999, abs=1e-12
    )
    assert meter_proving.body_pressure_factor(floats(2600), 100)[0] == pytest.approx(1.001, abs=1e-12)
    assert meter_proving.bore_growth_pct_per_kpa(0.19, 0.01, 200) == pytest.approx(1e-5)


@pytest.mark.parametrize(
    ("offsets", "verdict"),
    [((0.1, 0.15, 0), "ok"), ((-0.2, -0.15, -0.1), "adjust"), ((0.1, 0.3, 0.2), "unstable")],
)
def test_zero_verification(offsets, verdict):
    assert meter_proving.zero_verification(floats(*offsets), 0.2) == verdict


def test_zero_adjustment_accepts_a_spread_at_the_limit():
    assert meter_proving.zero_adjustment(floats(4.1, 4.2, 4.4), 0.3) == "ok"
    assert meter_proving.zero_adjustment(floats(4.1, 4.2, 4.41), 0.3) == "repeat"


@pytest.mark.parametrize("offsets", [floats(0, 0), floats(0, 0, np.nan)])
def test_no_verdict_without_three_offsets(offsets):
    with pytest.raises(ValueError, match="at least 3"):
        meter_proving.zero_verification(offsets, 1)
