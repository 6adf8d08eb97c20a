"""Scenarios on simulated plants, judged against what was put into them."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse, stats

from reconcile.statistics.sequential.monitor import Monitor
from reconcile.statistics.sequential.observation import FaultHypothesis, Observation, TimeProfile
from tests.reconcile.statistics.plants import ONE_TANK, TWO_TANKS, Truth, during, simulate, whole_history


def run_monitor(plant, days, truth=None, seed=0, rate=0.1):
    monitor = Monitor(rate)
    return [monitor.observe(observation) for observation in simulate(plant, days, seed, truth)]


def alarms(reports):
    return [fault.raised_on for report in reports for fault in report.raised]


def single_test(loss, rate):
    hypotheses = [FaultHypothesis("theft", TimeProfile.ONCE, {"T": 1})]
    observation = Observation(
        0, ["T"], np.array([loss]), sparse.csr_array([[1.0]]), ["ticket"], set(), hypotheses
    )
    return Monitor(rate).observe(observation)


@pytest.mark.parametrize("rate", [0.05, 0.1, 1, 5])
def test_the_limits_follow_from_the_one_setting(rate):
    alarm, notice = stats.norm.isf(np.array([1, 10]) * 0.9 * rate / 365.25 / 2)
    reports = [single_test(loss, rate) for loss in (notice - 0.01, notice + 0.01, alarm - 0.01, alarm + 0.01)]
    assert [len(report.raised) for report in reports] == [0, 0, 0, 1]
    assert reports[0].weak_fault is None
    assert reports[2].weak_fault.best.size == pytest.approx(alarm - 0.01)


def test_a_sound_plant_is_quiet():
    reports = run_monitor(TWO_TANKS, 120)
    assert alarms(reports) == []
    assert not any(each.is_alarm for report in reports for each in report.biases)
    assert all(report.scatter.budgets_hold for report in reports)


def test_a_theft_is_raised_that_night_and_never_echoes():
    reports = run_monitor(ONE_TANK, 200, Truth(leaks={"T": {40: 2_000}}))
    assert alarms(reports) == [40]
    (fault,) = reports[60].faults
    assert set(fault.indistinguishable) == {"loss:T", "ticket:in", "ticket:out"}
    assert [each.probability for each in fault.estimates] == pytest.approx([1 / 3] * 3)
    assert fault.best.site_loss == pytest.approx(2_000, abs=3 * fault.best.u_total_mass)
    assert reports[-1].faults == ()
    assert not any(report.withdrawn for report in reports)
    assert not any(bias.is_alarm for report in reports for bias in report.biases)


@pytest.mark.long
def test_a_slow_leak_is_one_fault_until_mended_and_leaves_no_gain():
    truth = Truth(leaks={"T": during(100, 199, 10)})
    reports = run_monitor(ONE_TANK, 300, truth)
    (raised,) = alarms(reports)
    assert 100 <= raised < 130
    going, mended = reports[190].faults[0], reports[235].faults[0]
    assert set(going.indistinguishable) == {"leak:T", "shift:in", "shift:out"}  # the flow is steady
    assert going.best.last_day is None
    assert going.best.first_day == pytest.approx(100, abs=7)
    assert going.best.size == pytest.approx(10, abs=3 * going.best.u_size)
    assert mended.best.last_day == pytest.approx(199, abs=7)
    # The yardstick is a fit to the whole history that is told the true start and end.
    losses, covariance = whole_history(list(simulate(ONE_TANK, 236, 0, truth)))
    leaking = np.repeat([0, 0.01, 0], [100, 100, 36])
    weights = np.linalg.solve(covariance, leaking)
    u = (weights @ leaking) ** -0.5
    assert mended.best.total_mass == pytest.approx(weights @ losses * u**2, abs=u)
    assert u <= mended.best.u_total_mass < 1.2 * u


@pytest.mark.parametrize(
    ("truth", "name", "site_loss"),
    [
        (Truth(leaks={"A": during(30, 60, 400)}), "leak:A", 11 * 400),
        (Truth(slips={"A": {30: 400}}), "dip:A", 0),
        (Truth(slips={"A": {30: -4e6}}), "dip:A", 0),
        (Truth(leaks={"A": {30: -400}}), "loss:A", -400),
        (Truth(shifts={"mid": during(30, 60, 0.04)}), "shift:mid", 0),
    ],
)
def test_what_looks_like_a_one_off_is_identified_by_the_next_days(truth, name, site_loss):
    reports = run_monitor(TWO_TANKS, 41, truth)
    assert alarms(reports) == [30]
    assert len(reports[30].faults[0].indistinguishable) > 1
    (fault,) = reports[-1].faults
    assert (fault.number, fault.best.hypothesis, fault.best.first_day) == (1, name, 30)
    assert fault.best.site_loss == pytest.approx(site_loss, abs=3 * fault.best.u_total_mass)


def test_a_small_shift_between_two_tanks_is_blamed_on_the_meter():
    (fault,) = run_monitor(TWO_TANKS, 70, Truth(shifts={"mid": during(60, 69, 0.004)}))[-1].faults
    assert fault.indistinguishable == ("shift:mid",)
    assert fault.best.probability > 0.99
    assert fault.best.size == pytest.approx(0.004, abs=3 * fault.best.u_size)


def test_a_theft_from_an_undipped_tank_is_dated_to_the_gap():
    plant = replace(ONE_TANK, skip_dips=0.7)
    dipped = [observation.day for observation in simulate(plant, 60, 0) if observation.nodes]
    before, after = next((a, b) for a, b in itertools.pairwise(dipped) if a > 20 and b - a > 2)
    reports = run_monitor(plant, 60, Truth(leaks={"T": {before + 2: 900}}))
    assert alarms(reports) == [after]
    assert reports[-1].faults[0].best.first_day_range == (before + 1, after)


def test_a_large_new_fault_does_not_take_over_an_older_one():
    reports = run_monitor(TWO_TANKS, 45, Truth(leaks={"A": {30: 150}, "B": during(31, 50, 5_000)}))
    found = [(fault.number, fault.best.hypothesis, fault.best.first_day) for fault in reports[-1].faults]
    assert found == [(1, "loss:A", 30), (2, "leak:B", 31)]


@pytest.mark.long
def test_a_leak_from_the_first_day_is_told_from_meter_bias_when_flows_vary():
    reports = run_monitor(replace(ONE_TANK, flow_variation=0.8), 300, Truth(leaks={"T": during(0, 300, 20)}))
    assert len(alarms(reports)) == 1
    best = reports[-1].faults[0].best
    assert (best.hypothesis, best.first_day) == ("leak:T", 0)
    assert best.size == pytest.approx(20, abs=3 * best.u_size)


def test_a_steady_loss_strains_the_meters_stated_bias():
    monitor = Monitor()
    for observation in simulate(ONE_TANK, 100, 0):
        report = monitor.observe(replace(observation, losses=np.array([100.0]), hypotheses=[]))
    # Two biases of 10 t a day each must share 100 t a day: 5 sd each, and 100 / √200 together.
    assert [abs(bias.estimate) for bias in report.biases] == pytest.approx([5, 5], rel=0.01)
    assert [abs(bias.z) for bias in report.biases] == pytest.approx([7.07, 7.07], rel=0.01)
    assert all(bias.is_alarm for bias in report.biases)


@pytest.mark.long
def test_a_meter_that_falls_idle_for_months_keeps_its_fault():
    monitor, reports = Monitor(0.1), []
    truth = Truth(shifts={"mid": during(20, 39, 0.02) | during(170, 200, 0.02)})
    for observation in simulate(TWO_TANKS, 200, 0, truth):
        listed = [
            each
            for each in observation.hypotheses
            if "mid" not in each.name or not 40 <= observation.day < 170
        ]
        reports.append(monitor.observe(replace(observation, hypotheses=listed)))
    assert alarms(reports) == [20]
    assert reports[-1].faults[0].best.size == pytest.approx(0.02, rel=0.03)


def test_two_faults_mended_on_one_day_raise_nothing_further():
    truth = Truth(leaks={"A": during(10, 30, 9_000), "B": during(26, 30, 300)})
    reports = run_monitor(TWO_TANKS, 40, truth)
    assert alarms(reports) == [10, 26]
    assert [fault.episode for fault in reports[-1].faults] == [("leak:A", 10, 30), ("leak:B", 26, 30)]
