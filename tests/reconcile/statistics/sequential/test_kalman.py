"""The daily recursion against plain linear algebra on the whole history."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, sparse

from reconcile.statistics.sequential.glr_scan import GlrScan
from reconcile.statistics.sequential.kalman import FilterState, update
from reconcile.statistics.sequential.monitor import MAX_WINDOW_DAYS, Monitor
from reconcile.statistics.sequential.observation import Observation, condense
from reconcile.statistics.sequential.window import Window
from reconcile.statistics.sequential.window_prior import Episode, WindowPrior
from reconcile.statistics.whitening import orthonormal_basis
from tests.reconcile.statistics.plants import (
    ONE_TANK,
    Truth,
    during,
    node_hypotheses,
    random_plant,
    simulate,
    whole_history,
)

PLANT = replace(random_plant(4), proving_days=20, skip_dips=0.3, tickets=2)


def signature(days, seed, truth):
    """A fault's effect on every observation: the same simulated plant without its errors."""
    return np.concatenate([n.losses for n in simulate(PLANT, days, seed, replace(truth, scatter=0))])


def test_the_filter_gives_the_cholesky_residuals():
    observations = list(simulate(PLANT, 60, seed=1))
    state, residuals = FilterState.empty(), []
    for observation in observations:
        step, state = update(state, condense(observation, state.sources))
        residuals += step.residuals.tolist()
        assert set(state.sources) <= observation.recurring
    losses, covariance = whole_history(observations)
    expected = linalg.solve_triangular(np.linalg.cholesky(covariance), losses, lower=True)
    assert residuals == pytest.approx(expected, abs=1e-10)


@pytest.mark.long
def test_sizes_equal_a_fit_to_the_whole_history_long_after_faults_left_the_window():
    parts = [
        Truth(leaks={"N1": during(20, 199, 1.0)}),
        Truth(slips={"N2": {23: 1.0}}),
        Truth(shifts={"M2": during(40, 60, 1.0)}),
    ]
    truth = Truth({"N1": during(20, 199, 900.0)}, {"M2": during(40, 60, 0.2)}, {"N2": {23: 3000.0}})
    observations, monitor = list(simulate(PLANT, 200, 4, truth)), Monitor(0.05)
    # The fit below knows only the budgets, so the monitor is given nothing to learn.
    reports = [monitor.observe(replace(observation, components=())) for observation in observations]
    assert [fault.best.hypothesis for fault in reports[70].faults] == ["leak:N1", "dip:N2", "shift:M2"]

    losses, covariance = whole_history(observations)
    design = np.column_stack([signature(200, 4, part) for part in parts])
    weighted = np.linalg.solve(covariance, design)
    size_covariance = np.linalg.inv(design.T @ weighted)
    (leak,) = reports[-1].faults
    assert leak.best.size == pytest.approx((size_covariance @ weighted.T @ losses)[0], rel=1e-6)
    assert leak.best.u_size == pytest.approx(size_covariance[0, 0] ** 0.5, rel=1e-5)
    assert leak.best.total_mass == pytest.approx(180 * leak.best.size)


def test_the_search_allows_exactly_for_faults_already_found():
    observations = list(simulate(PLANT, 80, 5))
    window = Window(WindowPrior.start(0))
    found = [Episode("dip:N2", 23, 23), Episode("shift:M2", 10, None)]
    for observation in observations:
        window.append(condense(observation, window.state.sources))
    window.slide(window.next_prior(found))
    statistics = GlrScan(window).statistics(window, orthonormal_basis(window.signatures(found)))

    losses, covariance = whole_history(observations)
    known = [Truth(slips={"N2": {23: 1.0}}), Truth(shifts={"M2": during(10, 79, 1.0)})]
    columns = [signature(80, 5, truth) for truth in known]
    for first in (0, 60):
        design = np.column_stack([signature(80, 5, Truth(leaks={"N1": during(first, 79, 1.0)})), *columns])
        weighted = np.linalg.solve(covariance, design)
        size_covariance = np.linalg.inv(design.T @ weighted)
        (z,) = statistics.z[(np.array(statistics.hypotheses) == "leak:N1") & (statistics.first_days == first)]
        assert z == pytest.approx(
            (size_covariance @ weighted.T @ losses)[0] / size_covariance[0, 0] ** 0.5, abs=1e-5
        )


def test_detectable_sizes_follow_from_the_whole_covariance():
    observations, monitor = list(simulate(PLANT, 101, 2)), Monitor(0.05)
    report = [monitor.observe(observation) for observation in observations][-1]
    precision = np.linalg.inv(whole_history(observations)[1])
    for name, leak in {"loss:N3": {100: 1.0}, "leak:N3": during(72, 100, 1.0)}.items():
        column = signature(101, 2, Truth(leaks={"N3": leak}))
        expected = (report.z_limit + 1.64485) / (column @ precision @ column) ** 0.5
        assert report.detectable_sizes[name] == pytest.approx(expected, rel=1e-5)


@pytest.mark.long
def test_a_resumed_monitor_reports_the_same_as_one_that_never_stopped():
    truth = Truth({"N1": during(10, 110, 150.0), "N3": {15: 500.0}}, {"M2": during(100, 130, 0.01)})
    observations, monitor = list(simulate(PLANT, 130, 3, truth)), Monitor(0.1)
    reports = [monitor.observe(observation) for observation in observations]
    assert sum(len(report.raised) for report in reports) == 3
    stored = [json.loads(json.dumps(report.saved, allow_nan=False)) for report in reports]
    for day in (0, 11, 24, 72, 73, 96, 100, 121):
        resumed = Monitor.resume(stored[:day][::-1][:MAX_WINDOW_DAYS], 0.1)
        for observation, expected in zip(observations[day : day + 2], reports[day:], strict=False):
            report = resumed.observe(observation)
            assert report.detectable_sizes == pytest.approx(expected.detectable_sizes, rel=1e-12)
            assert replace(report, detectable_sizes={}) == replace(expected, detectable_sizes={})


def test_saved_days_that_are_missing_mixed_or_damaged_are_refused():
    one, other = (
        [m.observe(n).saved for n in simulate(ONE_TANK, 4, seed)]
        for seed, m in enumerate([Monitor(), Monitor()])
    )
    with pytest.raises(ValueError, match="missing"):
        Monitor.resume(one[:0:-1])
    with pytest.raises(ValueError, match="does not follow"):
        Monitor.resume([one[3], *other[2::-1]])
    with pytest.raises(ValueError, match="damaged"):
        Monitor.resume([one[0] | {"night": other[0]["night"]}])


def test_one_days_sources_are_not_stored():
    sizes = []
    for tickets in (1, 2_000):
        (observation,) = simulate(replace(ONE_TANK, tickets=tickets), 1, 0)
        sizes.append(len(json.dumps(Monitor().observe(observation).saved)))
    assert sizes[1] < sizes[0] + 50


def test_idle_nodes_empty_days_and_singular_covariances():
    def observation(day, losses, rows):
        nodes = ["A", "B", "idle"][: len(losses)]
        hypotheses = [hypothesis for node in nodes for hypothesis in node_hypotheses(node)]
        errors = sparse.csr_array(np.reshape(rows, (len(losses), 1)), dtype=float)
        return Observation(day, nodes, np.array(losses, float), errors, ["meter"], {"meter"}, hypotheses)

    monitor = Monitor()
    assert monitor.observe(observation(0, [], [])).faults == ()
    for day in range(1, 100):
        report = monitor.observe(observation(day, [day, -day, 0], [2 * day, -2 * day, 0]))
        assert (report.faults, report.contradicted) == ((), ())
    assert report.biases[0].estimate == pytest.approx(0.5)
    assert report.detectable_sizes["loss:idle"] == np.inf
    assert monitor.observe(observation(100, [1, -1, 5], [2, -2, 0])).contradicted == ("idle",)
    assert monitor.observe(observation(101, [1, 3, 0], [2, -2, 0])).contradicted == ("B",)


def test_a_refused_observation_changes_nothing():
    observations, monitor, twin = list(simulate(ONE_TANK, 3, 0)), Monitor(), Monitor()
    monitor.observe(observations[0])
    twin.observe(observations[0])
    with pytest.raises(ValueError, match="day 1 comes next"):
        monitor.observe(observations[2])
    with pytest.raises(ValueError, match="finite"):
        monitor.observe(replace(observations[1], losses=np.array([np.nan])))
    with pytest.raises(ValueError, match="node is named twice"):
        monitor.observe(replace(observations[1], deferred=["T"]))
    assert monitor.observe(observations[1]) == twin.observe(observations[1])
