"""`calc` through the command line. Since it converts as the books do, published chains are checked here too."""

import json
import math

import pytest

from tests.books import DEPOT, TABLE, run
from tests.ledger.metrology.vectors import as_printed, outside_json, petroleum_rows
from tests.outside import outside_file

TICKET = "family=refined volume_m3=100 temperature_c=25 density15_kg_m3=820"
METER_LIMITS = {"reading": "0.3 %", "density": "0.5 kg/m3", "temperature": "0.1 C"}
TANK_LIMITS = {"table": "0.2 %", "density": "0.6 kg/m3", "temperature": "0.5 C"}


def calc(command, *more):
    result = run("calc", *command.split(), *more, "--json")
    assert result.status == 0, result.err
    return json.loads(result.out)


def steps(settings, *more):
    return {step["name"]: step["value"] for step in calc(f"convert {settings}", *more)["steps"]}


@pytest.fixture
def site(desk):
    def written(text):
        desk.write("table.csv", TABLE)
        return "--site", desk.write("site.toml", text)

    return written


def test_a_dip_gives_what_the_books_give_and_touches_no_database(desk, monkeypatch):
    header, values = "level_mm,water_mm,temperature_c,density15_kg_m3,water_pct", "4000,100,31,812,0.3"
    desk.init().load(f"time,tank,{header}\n2026-03-02 12:00,A,{values}")
    (booked,) = desk.quantities().values()
    monkeypatch.setenv("GAUGEBOOK_DATABASE_URL", "not a database")
    settings = " ".join(map("=".join, zip(header.split(","), values.split(","), strict=True)))
    found = calc(f"convert tank=A {settings}", "--site", desk.folder / "site.toml")
    assert (found["mass_kg"], found["u_kg"]) == (booked["mass_kg"], booked["u_kg"])
    assert [step["value"] for step in found["steps"][:4]] == [4000, 4000, 100, 3900]


def test_a_petrol_wagon():  # Meškuotienė et al., Appl. Sci. 2025, 15, 6886
    found = steps("family=refined gross_kg=114000 tare_kg=24000 density15_kg_m3=740")
    assert (found["air_factor"], found["mass_kg"]) == (as_printed("1.00147"), as_printed("90132.7"))


def test_losses_that_exist_only_on_paper():  # the same paper
    def paper_loss_t(settings):
        return 10_000 - steps(f"quantity=10000 unit=t basis=vacuum {settings}")["mass_air_kg"] / 1e3

    light_t = paper_loss_t("family=refined density15_kg_m3=740")
    assert (light_t, paper_loss_t("family=refined density15_kg_m3=950")) == (
        as_printed("15"),
        as_printed("11"),
    )
    assert light_t * 365 * 650 / 1e6 == as_printed("3")
    assert paper_loss_t("family=lpg density15_kg_m3=540 air_correction=closed-vessel") == as_printed("-1.5")


@pytest.mark.parametrize(
    ("reading", "lines", "as_standard", "as_limits"),
    [
        ("volume_m3=100 density15_kg_m3=820", METER_LIMITS, "0.306", "0.354"),
        ("tank=A level_mm=5000 density15_kg_m3=850", TANK_LIMITS, "0.217", "0.251"),
    ],
)
def test_the_papers_two_budgets(site, reading, lines, as_standard, as_limits):
    # The paper's slope, 0.095 % a degree, is a little steeper than the table's at these densities.
    product = '[products.paper]\nfamily = "special"\nexpansion_rule = "linear"\nexpansion_per_c = 0.00095\n'
    for suffix, coverage, expected in (("", 1, as_standard), (" limit", 2, as_limits)):
        listed = ", ".join(
            f'{{ input = "{name}", systematic = "{size}{suffix}" }}' for name, size in lines.items()
        )
        found = calc(
            f"convert {reading} product=paper temperature_c=15 budget=paper",
            *site(f"{DEPOT}paper = [{listed}]\n{product}"),
        )
        assert 100 * coverage * found["u_kg"] / found["mass_kg"] == as_printed(expected)


def test_errors_of_50_and_10_kg_make_51(site):
    budget = 'paper = [{ input = "reading", systematic = "50 kg", random = "10 kg" }]'
    found = calc("budget mass_kg=30000 product=diesel budget=paper", *site(DEPOT + budget))
    assert found["u_kg"] == as_printed("51")
    assert [(line["stated"], line["share"]) for line in found["lines"]] == [
        ("50 kg", pytest.approx(25 / 26)),
        ("10 kg", pytest.approx(1 / 26)),
    ]


def test_the_reference_meter_ticket():
    (row,) = petroleum_rows("meter_ticket")
    found = steps(
        "opening={opening} closing={closing} factor={meter_factor} density15_kg_m3={rho15} temperature_c={t_c} "
        "pressure_kpag={p_kpa} family={group} water_pct={sw_percent} tables=2004-unrounded".format(**row)
    )
    for name, column in {
        "ccf": "expect_ccf",
        "gross_volume15_m3": "expect_gsv",
        "volume15_m3": "expect_nsv",
    }.items():
        assert found[name] == pytest.approx(float(row[column]), abs=float(row["tolerance"]))


def test_a_ticket_that_rounds_its_combined_factor():
    # At 15 °C only the meter's factor is left to round.
    found = steps(f"{TICKET.replace('=25', '=15')} factor=1.00126 ccf_decimals=4")
    assert found["volume15_m3"] == 100.13


def test_the_reference_shore_tank(desk):
    """The example gives factors, not readings; these are readings that lead to its factors."""
    (row,) = petroleum_rows("tank_chain")
    observed_api = 141.5 * 999.016 / (800 * float(row["ctl"])) - 131.5
    desk.write("chain.csv", f"level_mm,volume_m3\n0,0\n10,{row['free_water']}\n20000,{row['tov']}")
    site = f"""
    site = {{ name = "Chain", timezone = "UTC" }}
    [products.oil]
    family = "special"
    expansion_rule = "linear"
    expansion_per_c = {(1 - float(row["ctl"])) / 10}
    [tanks.A]
    product = "oil"
    table = "chain.csv"
    roof.weight_in_air_kg = 1e5
    roof.critical_zone_mm = [100, 200]
    roof.reference_api = {round(observed_api + 1, 1)}
    roof.m3_per_api = {row["roof"]}
    """
    found = steps(
        f"tank=A level_mm=20000 water_mm=10 temperature_c=25 density15_kg_m3=800 water_pct={row['sw_percent']} "
        "shell_expansion_per_c=1e-5 table_temperature_c=9 insulated=true",
        *("--site", desk.write("site.toml", site)),
    )
    assert found["shell_factor"] == float(row["ctsh_factor"])
    for name, column in {"observed_m3": "gov", "gross_volume15_m3": "gsv", "volume15_m3": "nsv"}.items():
        assert found[name] == pytest.approx(float(row[f"expect_{column}"]), abs=float(row["tolerance"]))


def test_a_meter_alone_has_the_narrower_limit_of_r117():
    found = calc("budget family=solid mass_kg=10000 budget=oiml-r117-0.5 mpe_line=B")
    assert found["lines"][0]["u_kg"] == pytest.approx(30 / 3**0.5)


def test_an_analysis_as_gas_and_as_liquid():
    # ISO 6976:2016, Annex D, example 1.
    shares = {"methane": (93.3212, 0.0346), "ethane": (2.5656, 0.0243), "propane": (1.5368, 0.0148)}
    shares |= {"nitrogen": (1.035, 0.0195), "carbon_dioxide": (1.5414, 0.0111)}
    given = " ".join(f"{name}_mol_pct={x} u_{name}_mol_pct={u}" for name, (x, u) in shares.items())
    heat = next(each for each in calc(f"gas {given}")["figures"] if each["name"] == "gross_mj_m3")
    assert (heat["value"], heat["u"]) == (as_printed("38.410611"), as_printed("0.026267"))
    # A surveyor's report of a discharge.
    shares = {
        "methane": 97.98,
        "ethane": 1.78,
        "propane": 0.15,
        "isobutane": 0.03,
        "n_butane": 0.02,
        "nitrogen": 0.04,
    }
    given = " ".join(f"{name}_mol_pct={x}" for name, x in shares.items())
    assert calc(f"gas {given} --liquid-c -159.3")["figures"][-1]["value"] == as_printed("426.0")


def test_the_two_factors_of_a_ticket_under_pressure():  # API MPMS 11.1-2004, 11.1.7.1 example 1
    found = steps("family=crude volume_m3=100 density15_kg_m3=772.3 temperature_c=-32.8 pressure_kpag=2460")
    assert found["ctl"] * found["cpl"] == pytest.approx(1.050152596978, rel=1e-8)
    assert found["volume15_m3"] == 105.015


def test_monte_carlo_sees_a_rectangle_that_the_first_order_cannot(site):
    budget = 'flat = [{ input = "temperature", systematic = "10 C limit" }]'
    found = calc(f"budget {TICKET} budget=flat", *site(DEPOT + budget))
    check = found["monte_carlo"]
    assert found["redrawn"] == ["temperature"]
    assert check["u"] == pytest.approx(found["u_kg"], rel=0.01)
    assert (check["high"] - check["low"]) / 2 == pytest.approx(0.95 * 3**0.5 * found["u_kg"], rel=0.01)


def test_a_worked_out_z_follows_the_errors_of_pressure_and_temperature(site):
    pytest.importorskip("pyaga8")
    budget = 'line = [{ input = "pressure", random = "0.5 %" }, { input = "temperature", random = "1 C" }]'
    gas = "family=gas volume_m3=1000 temperature_c=5 pressure_kpaa=8000 methane_mol_pct=100"
    found = calc(f"budget {gas} budget=line --draws 2000", *site(DEPOT + budget))
    # With Z held fixed, the first order would be 25 % lower.
    assert found["monte_carlo"]["u"] == pytest.approx(found["u_kg"], rel=0.05)


def test_no_monte_carlo_at_the_edge_of_a_method():
    result = run("calc", "budget", *TICKET.replace("=25", "=150").split(), "--draws", 1000)
    assert "draws left the method's range" in result.out


def test_three_ways_to_measure_a_batch(site):
    tape = 'tape = [{ input = "level", systematic = "9 mm", random = "3 mm" }]'
    options = "--tank A --hand-budget tape --gauge-budget gauge --meter-budget meter"
    found = calc(f"compare --volume-m3 2000 {options}", *site(DEPOT + tape))
    assert (found["opening_mm"], found["closing_mm"]) == (5000, 3000)
    # A millimetre is 800 kg, and a tape's standing error cancels. The lab's limits are 0.3 and 0.5 kg/m³.
    lab_kg = 2000 * math.hypot(0.3, 0.5) / 3**0.5
    for way, own_kg in zip(found["ways"], (2400 * 2**0.5, 800 * 2**0.5, 1600), strict=True):
        assert way["mass_kg"] == 1_600_000
        assert way["at_risk"] == pytest.approx(2 * math.hypot(own_kg, lab_kg) / 1e3 * 500)


def test_a_small_batch_from_a_wide_tank_needs_the_meter():
    hand, gauge, meter = calc("compare --volume-m3 50 --diameter-m 40 --density15-kg-m3 835")["ways"]
    assert hand["at_risk_t"] > gauge["at_risk_t"] > 5 * meter["at_risk_t"]


def test_gum_h1():
    name = "networks/gum_h1_end_gauge.json"
    case, (found,) = (
        outside_json(name),
        calc("model --probability 0.99", outside_file(f"reference/{name}"))["results"],
    )
    assert (round(found["value"]), round(found["u"])) == (case["seen"]["value"], case["seen"]["u"])
    assert round(found["monte_carlo"]["u"]) == case["seen"]["u_second_order"]
    assert (int(found["dof"]), round(found["k"], 2)) == (
        case["recalled"]["dof_truncated"],
        case["recalled"]["k_99"],
    )
    assert [line["input"] for line in found["lines"][:6]] == list(case["seen"]["components"])


def test_gum_h2():
    name = "networks/gum_h2_impedance.json"
    expected, found = (
        outside_json(name)["recalled"]["from_observations"],
        calc("model", outside_file(f"reference/{name}")),
    )
    assert [round(result["value"], 3) for result in found["results"]] == expected["value"]
    assert [result["u"] for result in found["results"]] == pytest.approx(expected["u"], abs=0.001)
    assert [round(r, 3) for *_, r in found["correlations"]] == expected["r_RX_RZ_XZ"]


MODEL = """
model = "net = gross - tare; mass = net * 2"
correlations = [["gross", "tare", 0.5]]
inputs = [{ id = "gross", value = 40, expanded = 6 }, { id = "tare", value = 15, u = 3 }]
"""


def test_a_model_with_correlated_inputs(desk):
    net, mass = calc("model", desk.write("model.toml", MODEL))["results"]
    assert (net["value"], net["u"], mass["u"], mass["k"]) == pytest.approx((25, 3, 6, 1.96), abs=1e-4)


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("net * 2", "nett * 2", "did you mean net"),
        ("net * 2", "net.real", "is not made of numbers"),
        ("net * 2", "net / 0", "no value"),
        ("u = 3", "u = 3, limit = 1", "one of u, limit and expanded"),
        ('"tare", 0.5', '"tar", 0.5', "two different inputs"),
        ("inputs =", "inputs", "expected TOML"),
    ],
)
def test_a_bad_model_is_refused(desk, old, new, named):
    assert named in desk.refused("calc", "model", desk.write("model.toml", MODEL.replace(old, new)))


@pytest.mark.parametrize(
    ("command", "named"),
    [
        (f"convert {TICKET.replace('=25', '=151')}", "-50 to 150 °C"),
        ("convert family=lng volume_m3=1 temperature_c=-150 methane_mol_pct=100", "-168.15 to -153.15 °C"),
        (f"convert {TICKET} tables=1990", "1980"),
        (f"convert {TICKET} presure_kpag=5", "did you mean pressure_kpag"),
        (f"convert {TICKET} water_pct=a", "expected a number"),
        (f"convert {TICKET} 5", "NAME=VALUE"),
        ("convert volume_m3=1", "family="),
        ("convert family=refined", "Give a reading"),
        ("convert family=refined gross_kg=1 tare_kg=2", "more than tare_kg"),
        (f"budget {TICKET} --draws 5", "1,000 to"),
        ("compare --volume-m3 9e5 --diameter-m 30 --density15-kg-m3 800", "does not fit"),
        ("compare --volume-m3 9 --diameter-m 30", "--density15-kg-m3"),
        ("gas methane_mol_pct=90", "adds up to 100"),
        ("table 54B 600 20", "610.6"),
        ("table 24E 0.35 200", "-46 to 93 °C"),
        ("table 54B 800", "is entered with"),
    ],
)
def test_refusals_name_their_cause(desk, command, named):
    assert named in desk.refused("calc", *command.split())


@pytest.mark.parametrize(
    ("entry", "printed"),
    [
        ("3B 12", 985.5),
        ("58B 734", 8.588),
        ("D4311-60F 10 0", 1.0211),
        ("54B-1980 990.3 34", 0.987),
        ("6B 40 60", 1),
    ],
)
def test_printed_tables(entry, printed):
    assert calc(f"table {entry}")["value"] == printed


def test_a_survey_pooled_over_two_tanks(site):
    # Scale errors of 1 and 3 in 10,000 here, and of 0, 1 and 2 elsewhere: variances 2 and 1, pooled 4/3.
    survey = """[tanks.A.survey]
    tapes_m = [[10.001, 10], [10.003, 10]]
    other_tanks_tapes_m = [[[10, 10], [10.001, 10], [10.002, 10]]]"""
    found = calc("survey A", *site(DEPOT + survey))
    assert found["bias_pct"] == pytest.approx(0.06)
    assert found["bias_interval_pct"] == pytest.approx(0.03 * 3.182 * (4 / 3 / 2) ** 0.5, rel=1e-3)
    dip = calc("budget tank=A level_mm=1000 temperature_c=15 density15_kg_m3=800", *site(DEPOT + survey))
    by_table = next(line["u_kg"] for line in dip["lines"] if line["input"] == "table")
    assert by_table == pytest.approx(8000 * found["bias_interval_pct"] / 2)
