from itertools import product

import numpy as np
import pytest
from scipy import sparse, stats

from reconcile.statistics.steady_state.gross_errors import Hypothesis, locate_gross_errors, meter_hypotheses
from reconcile.statistics.steady_state.least_squares import reconcile_network
from reconcile.statistics.thresholds import sidak_limit
from tests.reconcile.statistics.plants import random_network, weigh_imbalances
from tests.reconcile.statistics.published import read_network


def evidence(losses, sds):
    return weigh_imbalances(np.array(losses, float), sparse.csr_array(np.diag(sds), dtype=float))


def test_limits_match_the_normal_table():
    assert sidak_limit(0.05, 1) == pytest.approx(1.960, abs=5e-4)
    assert sidak_limit(1 - 0.99**10, 10) == pytest.approx(2.576, abs=5e-4)


def test_one_fault_by_hand():
    (test,) = locate_gross_errors(evidence([30, -30], [3, 4]), [Hypothesis("meter", {0: 1, 1: -1})]).tests
    assert (test.size, test.u, test.z) == pytest.approx((30, 2.4, 12.5))
    assert test.detectable == pytest.approx((1.960 + 1.645) * 2.4, abs=2e-3)


def test_probabilities_match_a_sum_over_every_set():
    effects = np.array([[1, 0, 0], [1, -1, 0], [0, 1, -1], [0, 0, 1], [1, 0, -1], [0, 1, 0]], float)
    losses, sds, priors = np.array([9, -2, -7]), np.array([1, 2, 1.5]), np.linspace(0.02, 0.2, 6)
    weights = {}
    for present in product([0, 1], repeat=6):
        held = effects[np.array(present, bool)]
        fit = sum(
            share * stats.multivariate_normal.pdf(losses, cov=np.diag(sds**2) + sd**2 * held.T @ held)
            for share, sd in ((0.9, 8), (0.1, 60))
        )
        weights[present] = fit * np.prod(np.where(present, priors, 1 - priors))
    exact = np.array(list(weights.values())) @ np.array(list(weights)) / sum(weights.values())
    hypotheses = [Hypothesis(str(at), dict(enumerate(effects[at])), priors[at], 8, 60) for at in range(6)]
    tests = locate_gross_errors(evidence(losses, sds), hypotheses).tests
    assert [test.probability for test in tests] == pytest.approx(sorted(exact, reverse=True), abs=1e-4)
    assert [int(test.name) for test in tests] == np.argsort(-exact).tolist()


def test_a_leak_and_the_sales_meter_are_one_group_split_by_their_priors():
    hypotheses = [
        Hypothesis("leak", {0: 1}, prior=0.003),
        Hypothesis("sales", {0: -1}, prior=0.001),
        Hypothesis("elsewhere", {1: 1}),
        Hypothesis("unchecked", {2: 1}),
    ]
    found = locate_gross_errors(evidence([12, 0, np.nan], [1, 1, 1]), hypotheses)
    assert found.significant
    assert found.groups[0].names == ("leak", "sales")
    assert found.groups[0].probability == pytest.approx(1)
    assert [test.probability for test in found.tests[:2]] == pytest.approx([0.75, 0.25], abs=0.01)
    assert (found.substitutes, found.untestable) == (("sales",), ("unchecked",))


def test_any_two_faults_on_a_loop_of_three_fit_alike():
    loop = [Hypothesis("a", {0: 1}), Hypothesis("b", {1: 1}), Hypothesis("between", {0: 1, 1: -1})]
    found = locate_gross_errors(evidence([30, 15], [1, 1]), loop)
    assert len(found.best) == 2
    assert {each.name for each in found.best} | set(found.substitutes) == {"a", "b", "between"}


@pytest.mark.parametrize("faults", [{}, {5: 30, 60: -25, 90: 40}, {7: 50_000}, {7: 50_000, 60: -25}])
def test_faulty_meters_and_no_others_are_named(faults):
    balances, measured, errors = random_network(120)
    sds = np.sqrt((errors @ errors.T).diagonal())
    for place, sigmas in faults.items():
        measured[place] += sigmas * sds[place]
    result = reconcile_network(balances, measured, errors)
    found = locate_gross_errors(
        result.evidence, meter_hypotheses([str(at) for at in range(120)], balances, result)
    )
    assert {int(test.name) for test in found.tests if test.probability > 0.5} == set(faults)
    assert {int(each.name): each.size / sds[int(each.name)] for each in found.best} == pytest.approx(faults)
    assert found.significant == bool(faults)


def test_a_meter_inside_an_unmetered_loop_cannot_be_tested():
    balances = sparse.csr_array([[1.0, -1, -1, 0], [0, 1, 1, -1]])
    result = reconcile_network(balances, np.array([100, 60, np.nan, 99]), sparse.csr_array(np.eye(4)))
    found = locate_gross_errors(
        result.evidence, meter_hypotheses(["in", "main", "bypass", "out"], balances, result)
    )
    assert found.untestable == ("main",)
    assert [set(group.names) for group in found.groups] == [{"in", "out"}]


def test_the_steam_network_has_eight_leaks_that_pass_for_a_meter():
    file, balances, errors = read_network("serth_heenan_steam")
    result = reconcile_network(balances, np.array([each["measured"] for each in file["streams"]]), errors)
    meters = meter_hypotheses([each["id"] for each in file["streams"]], balances, result)
    leaks = [Hypothesis(node, {row: 1}) for row, node in enumerate(file["nodes"])]
    assert (
        sum(len(group.names) == 2 for group in locate_gross_errors(result.evidence, meters + leaks).groups)
        == 8
    )
