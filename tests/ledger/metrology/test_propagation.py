import math

import numpy as np
import pytest

from ledger.metrology.propagation import (
    Input,
    correlation_between,
    coverage_factor,
    monte_carlo,
    propagate,
    type_a,
)
from tests.ledger.metrology.vectors import (
    as_printed,
    assert_case,
    floats,
    lng_cases,
    outside_json,
)

PAIRS = (("V", "I"), ("V", "phi"), ("I", "phi"))
IMPEDANCE = (
    lambda x: x["V"] / x["I"] * np.cos(x["phi"]),
    lambda x: x["V"] / x["I"] * np.sin(x["phi"]),
    lambda x: x["V"] / x["I"],
)


def end_gauge(x):
    thermal = x["d_alpha"] * (x["theta_bar"] + x["Delta"]) + x["alpha_s"] * x["d_theta"]
    return x["ls"] + x["d0"] + x["d1"] + x["d2"] - x["ls"] * thermal


def total(x):
    return sum(x.values())


def assert_impedance(inputs, correlations, expected, value_digits, u_digits, r_digits):
    r, x, z = budgets = [propagate(model, inputs, correlations) for model in IMPEDANCE]
    assert [round(each.value, n) for each, n in zip(budgets, value_digits, strict=True)] == expected["value"]
    assert [round(each.u, u_digits) for each in budgets] == expected["u"]
    between = [correlation_between(a, b, correlations) for a, b in ((r, x), (r, z), (x, z))]
    assert [round(each, r_digits) for each in between] == expected["r_RX_RZ_XZ"]


def test_gum_h1_end_gauge():
    case = outside_json("networks/gum_h1_end_gauge.json")
    inputs = [
        Input(each["id"], each["value"], each["u"], "normal", each["dof"] or math.inf)
        for each in case["inputs"]
    ]
    budget, seen, recalled = propagate(end_gauge, inputs), case["seen"], case["recalled"]
    assert (round(budget.value), round(budget.u)) == (seen["value"], seen["u"])
    ranked = [(each.name, abs(each.u)) for each in budget.contributions[:6]]
    assert ranked == [(name, as_printed(str(u))) for name, u in seen["components"].items()]
    assert int(budget.degrees_of_freedom) == recalled["dof_truncated"]
    k = coverage_factor(budget.degrees_of_freedom, 0.99)
    assert (round(k, 2), round(k * round(budget.u))) == (recalled["k_99"], recalled["U_99"])
    assert round(monte_carlo(end_gauge, inputs).u) == seen["u_second_order"]


def test_gum_h2_from_the_observations():
    case = outside_json("networks/gum_h2_impedance.json")
    inputs, correlations = type_a({name: floats(*each) for name, each in case["observations"].items()})
    resistance, seen = propagate(IMPEDANCE[0], inputs, correlations), case["seen"]["from_observations"]
    assert (resistance.value, resistance.u) == pytest.approx((seen["R"], seen["u_R"]), rel=1e-9)
    printed = case["recalled"]["from_observations"]
    # The GUM has two approaches. Its u(X) of 0.295 is met by the second, which averages each set's result.
    # The first gives 0.29558, as the `uncertainties` package does.
    assert_impedance(inputs, correlations, printed | {"u": [0.071, 0.296, 0.236]}, (3, 3, 3), 3, 3)
    assert propagate(IMPEDANCE[1], inputs, correlations).u == as_printed("0.29558168")
    sets = {name: floats(*each) for name, each in case["observations"].items()}
    results, _ = type_a({name: model(sets) for name, model in zip("RXZ", IMPEDANCE, strict=True)})
    assert [round(each.u, 3) for each in results] == printed["u"]


def test_gum_h2_from_the_rounded_inputs():
    case = outside_json("networks/gum_h2_impedance.json")
    given = case["rounded_inputs"]
    inputs = list(map(Input, ("V", "I", "phi"), given["value"], given["u"]))
    correlations = dict(zip(PAIRS, given["r_VI_Vphi_Iphi"], strict=True))
    assert_impedance(inputs, correlations, case["seen"]["from_rounded_inputs"], (3, 2, 2), 2, 2)


def test_the_budgets_of_shunashu_and_casmir():
    for case in lng_cases("budget"):
        rows = {str(i): row for i, row in enumerate(case["inputs"]["rows"])}
        inputs = [Input(name, 0, size / divisor) for name, (size, divisor, _) in rows.items()]
        u = propagate(lambda x, rows=rows: sum(x[name] * row[2] for name, row in rows.items()), inputs).u
        assert_case(case, {"variance": u**2, "u": u, "U": 2 * u})


def test_a_resistance_from_correlated_readings():  # JCGM 100, H.2
    inputs = [Input("V", 4.999, 0.0032), Input("I", 0.019661, 9.5e-6), Input("phi", 1.04446, 0.00075)]
    correlations = dict(zip(PAIRS, (-0.36, 0.86, -0.65), strict=True))
    budget = propagate(IMPEDANCE[0], inputs, correlations)
    assert (budget.value, budget.u) == (as_printed("127.732"), as_printed("0.07"))
    assert sum(each.share for each in budget.contributions) == pytest.approx(1)
    assert monte_carlo(IMPEDANCE[0], inputs, correlations).u == pytest.approx(budget.u, rel=0.01)


def test_a_metered_load_ranked():  # Meškuotienė et al., Appl. Sci. 2025, 15, 6886: 0.306 %
    inputs = [Input("temperature", 15, 0.1), Input("density", 820, 0.5), Input("volume", 100, 0.3)]
    budget = propagate(lambda x: x["volume"] * x["density"] * (1 - 0.00095 * (x["temperature"] - 15)), inputs)
    assert 100 * budget.u / budget.value == as_printed("0.306")
    assert [each.name for each in budget.contributions] == ["volume", "density", "temperature"]
    assert [each.u for each in budget.contributions] == pytest.approx([246, 50, -7.79])


def test_a_shared_error_cancels_in_a_difference():
    inputs, shared = [Input("opening", 900, 2), Input("closing", 400, 2)], {("opening", "closing"): 1}
    assert propagate(lambda x: x["opening"] - x["closing"], inputs, shared).u == pytest.approx(0, abs=1e-9)
    assert monte_carlo(lambda x: x["opening"] - x["closing"], inputs, shared).u == pytest.approx(0, abs=1e-9)


def test_type_a_and_degrees_of_freedom_by_hand():
    inputs, correlations = type_a({"a": floats(1, 2, 3), "b": floats(6, 4, 2)})
    assert (inputs[0].value, inputs[0].u, inputs[0].degrees_of_freedom) == pytest.approx((2, 3**-0.5, 2))
    assert correlations == pytest.approx({("a", "b"): -1})
    assert propagate(total, inputs).degrees_of_freedom == pytest.approx(25 / (17 / 2))
    assert math.isnan(propagate(total, inputs, correlations).degrees_of_freedom)
    assert (coverage_factor(2.9), coverage_factor(math.inf)) == (as_printed("4.30"), as_printed("1.96"))


def test_slopes_survive_the_edge_of_a_range_and_a_jump_between_bands():
    def model(x):
        return np.where(x["edge"] <= 150, 2 * x["edge"], np.nan) + x["band"] + 50 * (x["band"] >= 966)

    budget = propagate(model, [Input("edge", 150, 1), Input("band", 966, 1)])
    assert [each.sensitivity for each in budget.contributions] == pytest.approx([2, 1])
    assert math.isnan(propagate(model, [Input("edge", 151, 0), Input("band", 966, 0)]).u)


def test_a_simulation_cut_off_by_a_range_gives_no_figure():
    found = monte_carlo(lambda x: np.where(x["t"] <= 150, x["t"], np.nan), [Input("t", 150, 1)])
    assert math.isnan(found.u)
    assert found.refused / found.draws == pytest.approx(0.5, abs=0.01)


def test_a_simulation_is_seeded_and_keeps_a_rectangle():
    inputs = [Input.from_limit("level", 10, 2)]
    found = monte_carlo(total, inputs, seed=7)
    assert (found.low, found.high, found.u) == pytest.approx((8.1, 11.9, 2 / 3**0.5), abs=0.01)
    assert found == monte_carlo(total, inputs, seed=7) != monte_carlo(total, inputs, seed=8)


def test_a_simulation_sees_what_the_first_order_misses():
    inputs = [Input("x", 0, 1)]
    assert propagate(lambda x: x["x"] ** 2, inputs).u == pytest.approx(0, abs=1e-12)
    assert monte_carlo(lambda x: x["x"] ** 2, inputs).u == pytest.approx(2**0.5, rel=0.02)


@pytest.mark.parametrize(
    ("correlations", "message"),
    [
        ({("a", "z"): 0.5}, "two different inputs"),
        ({("a", "b"): 1.1}, "-1 to 1"),
        ({("a", "b"): 0.1, ("b", "a"): 0.2}, "one figure"),
        ({("a", "b"): 0.9, ("b", "c"): 0.9, ("a", "c"): -0.9}, "contradict"),
    ],
)
def test_impossible_correlations_are_refused(correlations, message):
    with pytest.raises(ValueError, match=message):
        propagate(total, [Input(name, 0, 1) for name in "abc"], correlations)


def test_a_negative_uncertainty_is_refused():
    with pytest.raises(ValueError, match="not negative"):
        Input("level", 1, -1)
