"""Steps and spikes in one tank's readings, whose scatter is 1 t."""

import numpy as np
import pytest

from ledger.events.times import HOUR_US
from reconcile.detection.at_rest.scatter import GaugeScatter
from reconcile.detection.at_rest.steps import find_steps
from reconcile.detection.inputs.gauge_intervals import GaugeIntervals


def intervals(lost_t, loads_t=0):
    return GaugeIntervals.of(
        [
            ["A", hour * HOUR_US, (hour + 1) * HOUR_US, loss_t * 1e3, loads_t * 1e3, 1e3, 4e3, 15]
            for hour, loss_t in enumerate(np.diff(lost_t))
        ]
    )


def found(lost_t, loads_t=0, sun_c=0.3):
    noisy_t = lost_t + np.random.default_rng(1).normal(0, 1, len(lost_t))
    return find_steps(intervals(noisy_t, loads_t), np.full(len(lost_t) - 1, 1e3), {"A": sun_c}, 1e-7)


HOURS = np.arange(25)


def test_a_step_is_found_in_its_hour_with_its_size():
    [step], spikes = found(15.0 * (HOURS >= 10))
    assert (step.start_us, step.end_us, step.is_confirmed, spikes) == (9 * HOUR_US, 10 * HOUR_US, True, [])
    assert step.loss_kg == pytest.approx(15_000, abs=3 * step.u_kg)
    assert step.u_kg < 1_000


def test_two_movements_in_one_day_are_told_apart():
    steps, _ = found(50.0 * (HOURS - 3).clip(0, 4) - 80.0 * (HOURS - 15).clip(0, 2))
    assert [
        (each.start_us // HOUR_US, each.end_us // HOUR_US, round(each.loss_kg, -4)) for each in steps
    ] == [
        (3, 7, 200_000),
        (15, 17, -160_000),
    ]


def test_a_spike_that_returns_is_no_step():
    steps, [spike] = found(-300.0 * (HOURS == 10))
    assert (steps, spike.time_us) == ([], 10 * HOUR_US)
    assert spike.excess_kg == pytest.approx(300_000, abs=4_000)


def test_a_step_at_the_last_reading_waits_for_the_next():
    [step], _ = found(300.0 * (HOURS == 24))
    assert (step.is_confirmed, step.is_latest) == (False, True)


def test_a_year_of_heavy_tailed_readings_has_no_step():
    noise_t = np.random.default_rng(2).standard_t(4, 8_761) / 2**0.5
    assert np.abs(noise_t).max() > 7
    assert find_steps(intervals(noise_t), np.full(8_760, 1e3), {"A": 0.0}, 1e-6)[0] == []


def test_the_suns_swing_is_allowed_for_where_the_tank_is_known_to_have_one():
    swing_t = 12 * np.sin(2 * np.pi * HOURS / 24)
    assert found(swing_t, sun_c=3.0)[0] == []
    assert found(swing_t, sun_c=0.1)[0] != []


@pytest.mark.parametrize(("true_t", "taken_t"), [(3, 3), (0.3, 1)])
def test_scatter_is_learned_where_it_is_wider_than_the_budget_and_a_leak_is_not(true_t, taken_t):
    rng, scatter = np.random.default_rng(3), GaugeScatter({})
    for _ in range(20):
        day = intervals(10.0 * HOURS + rng.normal(0, true_t, 25))
        scatter.learn(day)
    assert scatter.of(day) == pytest.approx(taken_t * 1e3, rel=0.12)
