"""Provings through the command line, from the file of runs to the corrected ticket."""

import json

import pytest

from tests.books import DEPOT, Desk, run
from tests.ledger.metrology.vectors import assert_case, lng_cases

SITE = (
    DEPOT
    + """
[products.lng]
family = "lng"

[meters.COLD]
measures = "mass"
product = "lng"

[meters.TURBINE]
product = "diesel"

[meters.USM]
product = "lng"
body = { expansion_per_c = 1e-5, calibration_c = 20, calibration_kpag = 0 }
"""
)
# At 1,000 kg/h the meter reads 0.19, 0.20 and 0.21 % high; at about 2,000 it reads true.
RUNS = """duration_s,indicated,master_kg
3606.84,1001.9,1000
3607.2,1002.0,1000
3607.56,1002.1,1000
1800,1000,1000
1801,1000,1000
1799,1000,1000
"""
ACCEPT = ("--accept", "P-1", "--reference-uncertainty", "0.04 % k=2")


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    """For the tests that record nothing."""
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("GAUGEBOOK_DATABASE_URL", raising=False)
        return Desk(tmp_path_factory.mktemp("rig")).init(SITE)


def command(desk, meter, runs, *options):
    return "prove", desk.csv(runs), "--meter", meter, "--time", "2026-03-02", *options


def proved(desk, *arguments):
    result = desk.run(*command(desk, *arguments), "--json")
    assert result.status in (0, 1), result.err
    found = json.loads(result.out)
    assert found["passed"] == (result.status == 0)
    return found


def test_an_accepted_proving_corrects_later_tickets_and_its_file_is_kept(desk):
    rig = desk.init(SITE)
    slow, fast = proved(rig, "IN", RUNS, *ACCEPT)["points"]
    assert (slow["flow_per_hour"], slow["runs"], fast["factor"]) == (1000, 3, 1)
    assert (slow["range_pct"], slow["sd_pct"]) == pytest.approx((0.02, 0.01))
    assert slow["type_a_pct"] == pytest.approx(0.01 / 3**0.5 / 1.002, rel=1e-4)
    assert slow["type_a_95_pct"] == pytest.approx(4.303 * slow["type_a_pct"], rel=1e-3)
    rig.load(
        "ticket,time,meter,mass_kg,flow_per_hour\nold,2026-03-01 12:00,IN,10020,1000\nnew,2026-03-03,IN,10020,1000"
    )
    tickets = rig.quantities()
    assert tickets["old"]["mass_kg"] == 10_020
    assert (tickets["new"]["mass_kg"], tickets["new"]["certificate"]) == (
        pytest.approx(10_000, abs=0.001),
        "P-1",
    )
    # The budget's 10 kg, the reference's 2 kg and the runs' 0.576 kg.
    assert tickets["new"]["u_kg"] == pytest.approx((10**2 + 2**2 + 0.576**2) ** 0.5, abs=0.001)
    rig.run("source", rig.json("history", "calibration", "P-1")[0]["sha256"], "--output", rig.folder / "kept")
    assert (rig.folder / "kept").read_text() == RUNS

    assert proved(rig, "IN", RUNS, *ACCEPT)["receipt"]["recorded"] == 0
    assert "number of its own" in rig.refused(*command(rig, "IN", RUNS.replace("1800,", "1810,"), *ACCEPT))
    later = rig.json("prove", rig.csv(RUNS), "--meter", "IN", "--time", "2026-03-09")
    assert later["points"][0]["factor_before"] == pytest.approx(1 / 1.002, abs=1e-6)


@pytest.mark.parametrize(
    ("runs", "options", "named"),
    [
        (RUNS.replace("1002.1", "1002.5"), (), "span 0.060 %; the limit is 0.05 %"),
        (RUNS.removesuffix("1799,1000,1000\n"), (), "at least 3 runs"),
        (RUNS, ("--zero-limit", 1, *("--zero-offset", -1.1) * 3), "Adjust it"),
    ],
)
def test_a_failed_proving_records_nothing(rig, runs, options, named):
    result = rig.run(*command(rig, "IN", runs, *ACCEPT, *options))
    assert result.status == 1
    assert named in " ".join(result.out.split())
    assert "holds no calibration" in rig.refused("history", "calibration", "P-1")


def test_table_d1_of_the_standard(rig):
    cases = lng_cases("gravimetric_run")
    lines = ["duration_s,opening,closing,tare_kg,gross_kg,vented_kg,pipe_start_kg_m3,pipe_end_kg_m3"]
    for given in (case["inputs"] for case in cases):
        seconds, vented = (given[key][1] - given[key][0] for key in ("t", "vapour"))
        lines.append(",".join(map(str, [seconds, *given["meter"], *given["scale"], vented, *given["rho"]])))
    for case, found in zip(
        cases, proved(rig, "COLD", "\n".join(lines), "--pipe-m3", 0.353)["runs"], strict=True
    ):
        names = {"indicated": "meter_kg", "flow_kg_h": "flow_per_hour", "reference": "reference_kg"}
        assert_case(
            case, {key: found[name] for key, name in (names | {"error_percent": "error_pct"}).items()}
        )


def test_vented_vapour_and_a_cooling_pipe(rig):  # ISO 21903:2020, Table D.1, run 5
    runs = """duration_s,indicated,net_kg,vented_kg,pipe_start_c,pipe_end_c,density_kg_m3,density_pct_per_c
    200.78,73.57,71.122,0.694,-146,-152.2,445.58,-0.33"""
    (found,) = proved(rig, "COLD", runs, "--pipe-m3", 0.353)["runs"]
    assert (found["pipe_gain_kg"], found["error_pct"]) == pytest.approx((3.22, -1.95), abs=0.005)


def test_a_scale_weighs_an_open_vessel_in_air(rig):
    (found,) = proved(rig, "IN", "duration_s,indicated,net_kg,density15_kg_m3\n60,90132.7,90000,740")["runs"]
    assert found["error_pct"] == pytest.approx(0, abs=1e-4)


def test_two_volumes_are_compared_at_one_temperature(rig):
    runs = "duration_s,indicated,master_m3,master_factor,temperature_c,master_temperature_c\n60,10,10,1.001,16,15"
    # Table 54B: 800 kg/m³ grows by 0.093 % a degree, so the warmer meter passed less than it shows.
    assert proved(rig, "TURBINE", runs)["points"][0]["factor"] == pytest.approx(1.001 * 1.00093, abs=1e-5)


def test_a_cold_ultrasonic_body_behind_its_master(rig):
    runs = """duration_s,indicated,density_kg_m3,temperature_c,pressure_kpag,master_kg,pipe_start_kg_m3,pipe_end_kg_m3
    60,10,450,-160,500,4500,450,452"""
    (found,) = proved(rig, "USM", runs, "--pipe-m3", 1, "--master", "upstream")["runs"]
    assert found["meter_kg"] == pytest.approx(4500 * 0.9982**3 * 1.0002)
    assert found["reference_kg"] == 4498


@pytest.mark.parametrize(
    ("meter", "runs", "options", "named"),
    [
        ("IN", "duration_s,indicated,net_kg,vent_kg\n60,5,5,1", (), "did you mean vented_kg"),
        ("IN", "duration_s,indicated,net_kg\n60,five,5", (), "row 2, indicated: found 'five'"),
        ("IN", "duration_s,indicated,net_kg\n", (), "at least one run"),
        ("IN", "duration_s,opening,closing,net_kg\n60,9,5,5", (), "reading that rose"),
        ("IN", "duration_s,indicated,net_kg,master_kg\n60,5,5,\n60,5,,5", (), "one reference for all"),
        ("IN", RUNS, ("--pipe-m3", 1), "pipe's density or temperature"),
        ("IN", RUNS, ("--accept", "P-1"), "--reference-uncertainty"),
        ("IN", RUNS, (*ACCEPT, "--until", "2026-01-01"), "after it takes effect"),
        ("NI", RUNS, (), "no meter 'NI'"),
        ("TURBINE", "duration_s,indicated,net_kg,temperature_c\n60,5,4000,15", (), "density15_kg_m3"),
        (
            "TURBINE",
            "duration_s,indicated,net_kg,temperature_c,density15_kg_m3\n60,5,4000,160,800",
            (),
            "150 °C",
        ),
    ],
)
def test_bad_runs_are_refused(rig, meter, runs, options, named):
    assert named in rig.refused(*command(rig, meter, runs, *options))


@pytest.mark.parametrize(
    ("arguments", "verdict", "status"),
    [
        ((0.2, -0.3, 0.1), "ok", 0),
        ((-1.2, -1.1, -0.9), "adjust", 1),
        ((-0.5, 0.5, 0), "unstable", 1),
        ((4, 4.5, 5, "--adjusted"), "ok", 0),
        ((4, 4.5, 5.1, "--adjusted"), "repeat", 1),
    ],
)
def test_zero_verdicts(arguments, verdict, status):
    result = run("zero", *arguments, "--limit", 1, "--json")
    assert (json.loads(result.out)["verdict"], result.status) == (verdict, status)


def test_no_zero_verdict_from_two_offsets():
    result = run("zero", 0.1, 0.2, "--limit", 1)
    assert result.status == 2
    assert "at least 3" in result.err
