import numpy as np
import pytest
from scipy import linalg, sparse

from reconcile.statistics.steady_state.gross_errors import Hypothesis, locate_gross_errors
from reconcile.statistics.steady_state.least_squares import reconcile_network
from tests.reconcile.statistics.plants import random_network, weigh_imbalances
from tests.reconcile.statistics.published import NETWORKS, read_network


def reconcile(balances, measured, sds):
    errors = np.diag(sds) if np.ndim(sds) == 1 else sds
    return reconcile_network(
        sparse.csr_array(balances), np.array(measured, float), sparse.csr_array(errors, dtype=float)
    )


@pytest.mark.parametrize("name", NETWORKS)
def test_a_published_network_gives_its_listed_answers(name):
    file, balances, errors = read_network(name)
    for case in file["cases"]:
        measured = np.array(case.get("measured") or [each["measured"] for each in file["streams"]], float)
        result = reconcile_network(balances, measured, errors)
        leaks = locate_gross_errors(
            result.evidence, [Hypothesis(str(row), {row: 1}) for row in range(balances.shape[0])]
        )
        others = [np.where(np.arange(len(measured)) == at, np.nan, measured) for at in range(len(measured))]
        found = {
            "x": result.values,
            "half_width_95": 1.96 * result.u,
            "adjustability": result.adjustability,
            "detectability": result.detectability,
            "gamma": result.evidence.chi_square,
            "dof": result.evidence.degrees_of_freedom,
            "critical_95": result.evidence.chi_square_limit(0.05),
            "rejects_95": result.evidence.p_value < 0.05,
            "abs_nodal": abs(result.nodal_z),
            "abs_z": abs(result.z),
            "z_vdi": result.z_vdi,
            "glr_bias": result.z**2,
            "glr_leak": [test.z**2 for test in sorted(leaks.tests, key=lambda test: int(test.name))],
        }
        if "gamma_without" in case["expect"]:
            found["gamma_without"] = [
                reconcile_network(balances, y, errors).evidence.chi_square for y in others
            ]
        for key, listed in case["expect"].items():
            if key == "kind":
                assert list(result.classes) == listed
            else:
                expected = pytest.approx(np.array(listed, float), abs=case["tolerance"], nan_ok=True)
                assert np.array(found[key], float) == expected, (case["name"], key)


def test_two_meters_in_series_give_their_weighted_mean():
    result = reconcile([[1, -1]], [110, 100], [3, 4])
    assert result.values == pytest.approx([106.4, 106.4])  # (110 × 16 + 100 × 9) / 25
    assert result.u == pytest.approx([2.4, 2.4])
    assert result.z == pytest.approx([2, -2])
    assert result.z_vdi == pytest.approx([2, 2])
    assert result.nodal_z == pytest.approx([2])
    assert result.detectability == pytest.approx([0.6, 0.8])
    assert result.adjustability == pytest.approx([0.2, 0.4])
    assert result.evidence.p_value == pytest.approx(0.0455, abs=1e-4)
    assert result.evidence.chi_square_limit() == pytest.approx(3.841, abs=1e-3)


def test_a_common_prover_cancels_in_the_test_and_stays_in_the_result():
    result = reconcile([[1, -1]], [110, 100], [[3, 0, 50], [0, 4, 50]])
    assert result.evidence.chi_square == pytest.approx(4)
    assert result.u == pytest.approx([np.hypot(2.4, 50)] * 2)


def test_a_correlated_network_matches_a_fit_of_its_free_flows():
    balances, true, errors = random_network(60, seed=1)
    measured = true + errors @ np.random.default_rng(1).standard_normal(errors.shape[1])
    measured[[3, 17, 40]] = np.nan
    known, free = ~np.isnan(measured), linalg.null_space(balances.toarray())
    weight = np.linalg.inv((errors @ errors.T).toarray()[known][:, known])
    covariance = free @ np.linalg.inv(free[known].T @ weight @ free[known]) @ free.T
    result = reconcile_network(balances, measured, errors)
    assert result.values == pytest.approx(covariance[:, known] @ weight @ measured[known], rel=1e-9)
    assert result.u == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-8)


def test_an_unmetered_loop_gets_no_number_but_what_leaves_it_does():
    balances = [[1, -1, -1, 0, 0], [0, 1, 1, -1, -1]]
    result = reconcile(balances, [100, np.nan, np.nan, 30, np.nan], [3, 0, 0, 4, 0])
    assert result.classes == ("nonredundant", "unobservable", "unobservable", "nonredundant", "observable")
    assert result.values == pytest.approx([100, np.nan, np.nan, 30, 70], nan_ok=True)
    assert result.u == pytest.approx([3, np.nan, np.nan, 4, 5], nan_ok=True)
    assert np.isnan(result.nodal_z).all()
    assert np.isnan(result.evidence.p_value)


def test_a_negative_flow_is_flagged():
    assert reconcile([[1, -1, -1]], [100, 103, np.nan], [1, 1, 0]).negative.tolist() == [False, False, True]


def test_an_idle_unit_and_a_repeated_balance_add_no_degree_of_freedom():
    result = reconcile([[1, -1, 0, 0], [-1, 1, 0, 0], [0, 0, 1, -1]], [110, 100, 0, 0], [3, 4, 0, 0])
    assert result.evidence.degrees_of_freedom == 1
    assert result.values == pytest.approx([106.4, 106.4, 0, 0])
    assert not result.evidence.contradicted.any()


def test_exact_figures_that_disagree_are_reported():
    result = reconcile([[1, -1, 0, 0], [0, 0, 1, -1]], [110, 100, 7, 5], [3, 4, 0, 0])
    assert result.evidence.contradicted.tolist() == [False, True]
    one_meter = sparse.csr_array([[2.0], [-2.0], [0.0]])
    assert weigh_imbalances(np.array([3, -1, np.nan]), one_meter).contradicted.tolist() == [True, True, False]
    assert weigh_imbalances(np.array([3, -3, np.nan]), one_meter).chi_square == pytest.approx(2.25)


def test_an_infinite_reading_is_refused():
    with pytest.raises(ValueError, match="finite"):
        reconcile([[1, -1]], [np.inf, 100], [3, 4])
