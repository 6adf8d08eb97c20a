"""The nightly recursion against plain linear algebra on the whole history."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, sparse

from reconcile.statistics.sequential.glr_scan import Scan
from reconcile.statistics.sequential.kalman import Belief, observe
from reconcile.statistics.sequential.monitor import MOST_PAGES, Monitor
from reconcile.statistics.sequential.observation import Night, condense
from reconcile.statistics.sequential.window import Window
from reconcile.statistics.sequential.window_prior import Anchor, Episode
from reconcile.statistics.whitening import basis
from tests.reconcile.statistics.plants import (
    ONE_TANK,
    Truth,
    during,
    node_suspects,
    random_plant,
    simulate,
    whole_history,
)

PLANT = replace(random_plant(4), proving_days=20, skip_dips=0.3, tickets=2)


def signature(days, seed, truth):
    """A fault's effect on every observation: the same simulated plant without its errors."""
    return np.concatenate([n.losses for n in simulate(PLANT, days, seed, replace(truth, scatter=0))])


def test_the_filter_gives_the_cholesky_residuals():
    nights = list(simulate(PLANT, 60, seed=1))
    belief, residuals = Belief.empty(), []
    for night in nights:
        step, belief = observe(belief, condense(night, belief.sources))
        residuals += step.residuals.tolist()
        assert set(belief.sources) <= night.recurring
    losses, covariance = whole_history(nights)
    expected = linalg.solve_triangular(np.linalg.cholesky(covariance), losses, lower=True)
    assert residuals == pytest.approx(expected, abs=1e-10)


def test_sizes_equal_a_fit_to_the_whole_history_long_after_faults_left_the_window():
    parts = [
        Truth(leaks={"N1": during(20, 199, 1.0)}),
        Truth(slips={"N2": {23: 1.0}}),
        Truth(shifts={"M2": during(40, 60, 1.0)}),
    ]
    truth = Truth({"N1": during(20, 199, 900.0)}, {"M2": during(40, 60, 0.2)}, {"N2": {23: 3000.0}})
    nights, monitor = list(simulate(PLANT, 200, 4, truth)), Monitor(0.05)
    reports = [monitor.observe(night) for night in nights]
    assert [fault.leader.name for fault in reports[70].faults] == ["leak:N1", "dip:N2", "shift:M2"]

    losses, covariance = whole_history(nights)
    design = np.column_stack([signature(200, 4, part) for part in parts])
    weighted = np.linalg.solve(covariance, design)
    doubt = np.linalg.inv(design.T @ weighted)
    (leak,) = reports[-1].faults
    assert leak.leader.size == pytest.approx((doubt @ weighted.T @ losses)[0], rel=1e-6)
    assert leak.leader.u_size == pytest.approx(doubt[0, 0] ** 0.5, rel=1e-5)
    assert leak.leader.total == pytest.approx(180 * leak.leader.size)


def test_the_search_allows_exactly_for_faults_already_found():
    nights = list(simulate(PLANT, 80, 5))
    window = Window(Anchor.start(0))
    found = [Episode("dip:N2", 23, 23), Episode("shift:M2", 10, None)]
    for night in nights:
        window.append(condense(night, window.belief.sources))
    window.move(window.next_anchor(found))
    sweep = Scan(window).sweep(window, basis(window.columns(found)))

    losses, covariance = whole_history(nights)
    known = [Truth(slips={"N2": {23: 1.0}}), Truth(shifts={"M2": during(10, 79, 1.0)})]
    columns = [signature(80, 5, truth) for truth in known]
    for first in (0, 60):
        design = np.column_stack([signature(80, 5, Truth(leaks={"N1": during(first, 79, 1.0)})), *columns])
        weighted = np.linalg.solve(covariance, design)
        doubt = np.linalg.inv(design.T @ weighted)
        (z,) = sweep.z[(np.array(sweep.names) == "leak:N1") & (sweep.first == first)]
        assert z == pytest.approx((doubt @ weighted.T @ losses)[0] / doubt[0, 0] ** 0.5, abs=1e-5)


def test_detectable_sizes_follow_from_the_whole_covariance():
    nights, monitor = list(simulate(PLANT, 101, 2)), Monitor(0.05)
    report = [monitor.observe(night) for night in nights][-1]
    precision = np.linalg.inv(whole_history(nights)[1])
    for name, leak in {"loss:N3": {100: 1.0}, "leak:N3": during(72, 100, 1.0)}.items():
        column = signature(101, 2, Truth(leaks={"N3": leak}))
        expected = (report.alarm_limit + 1.64485) / (column @ precision @ column) ** 0.5
        assert report.detectable[name] == pytest.approx(expected, rel=1e-5)


def test_a_resumed_monitor_reports_the_same_as_one_that_never_stopped():
    truth = Truth({"N1": during(10, 110, 150.0), "N3": {15: 500.0}}, {"M2": during(100, 130, 0.01)})
    nights, monitor = list(simulate(PLANT, 130, 3, truth)), Monitor(0.1)
    reports = [monitor.observe(night) for night in nights]
    assert sum(len(report.raised) for report in reports) == 3
    stored = [json.loads(json.dumps(report.page, allow_nan=False)) for report in reports]
    for day in (0, 11, 24, 72, 73, 96, 100, 121):
        resumed = Monitor.resume(stored[:day][::-1][:MOST_PAGES], 0.1)
        for night, expected in zip(nights[day : day + 2], reports[day:], strict=False):
            report = resumed.observe(night)
            assert report.detectable == pytest.approx(expected.detectable, rel=1e-12)
            assert replace(report, detectable={}) == replace(expected, detectable={})


def test_pages_that_are_missing_mixed_or_damaged_are_refused():
    one, other = (
        [m.observe(n).page for n in simulate(ONE_TANK, 4, seed)]
        for seed, m in enumerate([Monitor(), Monitor()])
    )
    with pytest.raises(ValueError, match="missing"):
        Monitor.resume(one[:0:-1])
    with pytest.raises(ValueError, match="does not follow"):
        Monitor.resume([one[3], *other[2::-1]])
    with pytest.raises(ValueError, match="damaged"):
        Monitor.resume([one[0] | {"night": other[0]["night"]}])


def test_private_sources_are_not_stored():
    sizes = []
    for tickets in (1, 2_000):
        (night,) = simulate(replace(ONE_TANK, tickets=tickets), 1, 0)
        sizes.append(len(json.dumps(Monitor().observe(night).page)))
    assert sizes[1] < sizes[0] + 50


def test_idle_nodes_empty_nights_and_singular_covariances():
    def night(day, losses, rows):
        nodes = ["A", "B", "idle"][: len(losses)]
        suspects = [suspect for node in nodes for suspect in node_suspects(node)]
        errors = sparse.csr_array(np.reshape(rows, (len(losses), 1)), dtype=float)
        return Night(day, nodes, np.array(losses, float), errors, ["meter"], {"meter"}, suspects)

    monitor = Monitor()
    assert monitor.observe(night(0, [], [])).faults == ()
    for day in range(1, 100):
        report = monitor.observe(night(day, [day, -day, 0], [2 * day, -2 * day, 0]))
        assert (report.faults, report.contradicted) == ((), ())
    assert report.biases[0].estimate == pytest.approx(0.5)
    assert report.detectable["loss:idle"] == np.inf
    assert monitor.observe(night(100, [1, -1, 5], [2, -2, 0])).contradicted == ("idle",)
    assert monitor.observe(night(101, [1, 3, 0], [2, -2, 0])).contradicted == ("B",)


def test_a_refused_night_changes_nothing():
    nights, monitor, twin = list(simulate(ONE_TANK, 3, 0)), Monitor(), Monitor()
    monitor.observe(nights[0])
    twin.observe(nights[0])
    with pytest.raises(ValueError, match="day 1 comes next"):
        monitor.observe(nights[2])
    with pytest.raises(ValueError, match="finite"):
        monitor.observe(replace(nights[1], losses=np.array([np.nan])))
    with pytest.raises(ValueError, match="node is named twice"):
        monitor.observe(replace(nights[1], deferred=["T"]))
    assert monitor.observe(nights[1]) == twin.observe(nights[1])
