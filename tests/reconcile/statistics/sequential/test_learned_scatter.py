"""Scatter that the budgets do not state: its filter against plain linear algebra, and its fit against the truth."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, sparse, stats

from reconcile.statistics.sequential.alarm_limits import student_limit
from reconcile.statistics.sequential.learned_scatter import ComponentSize
from reconcile.statistics.sequential.monitor import Monitor
from reconcile.statistics.sequential.node_history import node_histories
from reconcile.statistics.sequential.observation import Observation, VarianceComponent, condense
from reconcile.statistics.sequential.window import Window
from reconcile.statistics.sequential.window_prior import Episode, WindowPrior
from tests.reconcile.statistics.plants import TWO_TANKS, Truth, node_hypotheses, simulate

COMPONENTS = [
    VarianceComponent("white", "white", {"U": 1.0}),
    VarianceComponent("hold-up", "hold-up", {"U": 1.0}, 0.6, returns=True),
    VarianceComponent("drift", "drift", {"U": 2.0}, 0.95),
]


def unit_days(losses):
    """Return the days of a unit whose budgets state a random error of 1."""
    hypotheses, errors = node_hypotheses("U", dipped=False), sparse.csr_array([[1.0]])
    return [
        Observation(
            day, ["U"], np.array([loss]), errors, ["ticket"], set(), hypotheses, components=COMPONENTS
        )
        for day, loss in enumerate(losses)
    ]


def wandering_losses(days, sd, seed=0):
    """Return the losses of a unit whose hold-up wanders with this sd."""
    rng = np.random.default_rng(seed)
    held = np.linalg.cholesky(linalg.toeplitz(0.6 ** np.arange(days + 1))) @ rng.normal(0, sd, days + 1)
    return np.diff(held) + rng.normal(0, 1, days)


def watch(observations):
    monitor = Monitor()
    return [monitor.observe(each) for each in observations]


def alarm_days(reports):
    return sorted({fault.raised_on for report in reports for fault in report.faults if fault.is_alarm})


def test_the_filter_and_the_fit_both_use_the_covariance_of_the_stated_processes():
    days, sds = 25, {"white": 2.0, "hold-up": 5.0, "drift": 1.5}
    change = np.diff(np.eye(days + 1), axis=0)
    covariance = (
        (1 + 2.0**2) * np.eye(days)
        + 5.0**2 * change @ linalg.toeplitz(0.6 ** np.arange(days + 1)) @ change.T
        + (2 * 1.5) ** 2 * linalg.toeplitz(0.95 ** np.arange(days))
    )
    losses, root = wandering_losses(days, 5), np.linalg.cholesky(covariance)
    sizes = {each.name: ComponentSize(sds[each.name], each.persistence, each.returns) for each in COMPONENTS}
    window = Window(WindowPrior.start(0), [condense(each, ()) for each in unit_days(losses)], sizes)
    assert window.residuals == pytest.approx(linalg.solve_triangular(root, losses, lower=True))
    leak = linalg.solve_triangular(root, np.arange(days) >= 10, lower=True)
    assert window.signatures([Episode("leak:U", 10, None)])[:, 0] == pytest.approx(leak)
    daily, _ = window.inner_products(window.residuals[:, None])
    assert daily[10:, window.hypothesis_index["leak:U"], 0].sum() == pytest.approx(leak @ window.residuals)
    [history], components = node_histories(window.observations, ())
    assert history.covariance(np.array([sds[each.name] ** 2 for each in components])) == pytest.approx(
        covariance
    )


def test_a_hold_up_is_learned_and_a_theft_beyond_it_is_the_only_alarm():
    losses = wandering_losses(90, 8)
    losses[80] += 100
    reports = watch(unit_days(losses))
    assert alarm_days(reports[3:]) == [80]
    assert reports[-1].scatter.nodes["U"].main_component == "hold-up"
    assert reports[-1].scatter.sizes["hold-up"].sd == pytest.approx(8, rel=0.3)
    assert [reports[day].is_learning for day in (5, 40)] == [True, False]


def test_a_leak_is_not_learned_away_and_does_not_hide_a_later_theft():
    losses = wandering_losses(100, 3) + 4 * (np.arange(100) >= 45)
    losses[90] += 60
    reports = watch(unit_days(losses))
    leak, theft = (fault for fault in reports[-1].faults if fault.is_alarm)
    assert (leak.best.hypothesis, leak.best.last_day, theft.episode) == ("leak:U", None, ("loss:U", 90, 90))
    assert leak.best.size == pytest.approx(4, abs=1)


def test_budgets_that_are_too_small_give_their_ratio_and_no_alarm():
    reports = watch(simulate(TWO_TANKS, 60, 0, Truth(scatter=2)))
    assert alarm_days(reports) == []
    assert [each.ratio for each in reports[-1].scatter.nodes.values()] == pytest.approx([2, 2], abs=0.5)


def test_a_monitor_that_has_learned_resumes_as_if_it_had_never_stopped():
    observations = unit_days(wandering_losses(80, 8))
    reports = watch(observations)
    stored = [json.loads(json.dumps(report.saved, allow_nan=False)) for report in reports]
    for day in (2, 33, 72, 79):
        resumed = Monitor.resume(stored[:day][::-1]).observe(observations[day])
        assert resumed.detectable_sizes == pytest.approx(reports[day].detectable_sizes, rel=1e-9)
        assert replace(resumed, detectable_sizes={}) == replace(reports[day], detectable_sizes={})


@pytest.mark.parametrize("degrees", [4, 100])
def test_the_tails_limit_is_the_quantile_of_the_distribution_drawn_from(degrees):
    values = np.random.default_rng(0).standard_t(degrees, 20_000)
    assert student_limit(values, 1e-4) == pytest.approx(stats.t.isf(0.5e-4, degrees), rel=0.05)


def test_the_pieces_of_a_component_are_separate_errors_of_one_size():
    # Like a table's errors at two levels: each is met again on the days when the level is back there.
    pieces = [0, 1, 0, 0, 1, 1, 0, 1]
    days = [
        replace(day, components=[VarianceComponent("table", "table", {"U": 1.0}, 0.9, piece=piece)])
        for day, piece in zip(unit_days(wandering_losses(8, 5)), pieces, strict=True)
    ]
    covariance = np.eye(8) + 3.0**2 * linalg.toeplitz(0.9 ** np.arange(8)) * np.equal.outer(pieces, pieces)
    sizes = {"table": ComponentSize(3.0, 0.9, False)}
    window = Window(WindowPrior.start(0), [condense(each, ()) for each in days], sizes)
    losses = np.concatenate([each.losses for each in days])
    assert window.residuals == pytest.approx(np.linalg.solve(np.linalg.cholesky(covariance), losses))
    [history], _ = node_histories(window.observations, ())
    assert history.covariance(np.array([3.0**2])) == pytest.approx(covariance)
