"""The fit of a leak to a tank of 5,000 t whose readings scatter by 0.8 t."""

import numpy as np
import pytest

from ledger.events.times import HOUR_US
from reconcile.detection.at_rest.rates import blocks_of, fit_leaks
from reconcile.detection.inputs.gauge_intervals import GaugeIntervals

HOURS = np.arange(30 * 24 + 1)


def fit(lost_kg, resting=HOURS >= 0, temperature_c=HOURS * 0.0, evaporation_kg=0.0, seed=1):
    losses_kg = np.diff(lost_kg + np.random.default_rng(seed).normal(0, 800, len(HOURS)))
    intervals = GaugeIntervals.of(
        [
            ["A", hour * HOUR_US, (hour + 1) * HOUR_US, kg, 0, 800, 5_000, temperature_c[hour + 1]]
            for hour, kg in enumerate(losses_kg)
            if resting[hour]
        ]
    )
    spells = (intervals[each] for each in intervals.spells())
    blocks = [block for each in spells for block in blocks_of(each, each.u_kg, each.start_us[0], 0.0)]
    return fit_leaks(np.array(blocks), np.arange(30.0), evaporation_kg)


def test_a_leak_is_found_with_its_rate_and_its_start():
    found = fit(750 * (HOURS / 24 - 12).clip(0))
    assert abs(found.z.argmax() - 12) <= 2
    assert found.rate(12).kg_per_day == pytest.approx(750, abs=150)
    assert found.rate(12).hours == 18 * 24
    assert found.rate(12).z > 8


def test_a_tank_that_rests_only_at_night_does_not_leak_by_the_sun():
    sun_kg, at_night = 1_000 * np.sin(2 * np.pi * HOURS / 24), (HOURS + 2) % 24 < 8
    assert np.diff(sun_kg)[at_night[:-1]].mean() * 24 > 4_000, "what a plain slope would say"
    assert np.abs(fit(sun_kg, at_night).z).max() < 3


def test_an_error_that_follows_the_cooling_is_no_leak():
    temperature_c = 10 + 40 * np.exp(-HOURS / 150)
    lost_kg = -0.08 * 5_000 * temperature_c
    assert np.abs(fit(lost_kg, temperature_c=temperature_c).z).max() < 3
    assert np.abs(fit(lost_kg).z).max() > 4


def test_expected_evaporation_is_no_leak():
    assert np.abs(fit(1_500 * HOURS / 24, evaporation_kg=1_000).z).max() < 3
    assert fit(1_500 * HOURS / 24).z.max() > 5


def test_the_rates_before_and_after_a_repair():
    before, after = fit(2_000 * (HOURS / 24 - 5).clip(0, 10)).rates_around(5, 15)
    assert (before.kg_per_day, after.kg_per_day) == pytest.approx((2_000, 0), abs=200)


def test_the_stated_uncertainty_covers_a_sound_tank():
    z = [fit(HOURS * 0.0, HOURS % 72 < 40, seed=seed).z[28] for seed in range(40)]
    assert 0.6 < np.std(z) < 1.25
