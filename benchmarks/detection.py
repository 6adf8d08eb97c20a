"""Seeded benchmark of fault location and of the sequential monitor, on simulated plants.

    python -m benchmarks.detection [SECTION ...] [--scale 0.1]

The steam network is read from the folder that GAUGEBOOK_TEST_DATA names. Times are processor seconds.
"""

import argparse
import json
import time
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from scipy import linalg, optimize

from reconcile.statistics.sequential.monitor import Monitor
from reconcile.statistics.steady_state.gross_errors import locate_gross_errors, meter_hypotheses
from reconcile.statistics.steady_state.least_squares import reconcile_network
from tests.reconcile.statistics.plants import (
    ONE_TANK,
    TWO_TANKS,
    Truth,
    during,
    random_network,
    random_plant,
    simulate,
    whole_history,
)
from tests.reconcile.statistics.published import read_network

FIRST_SEED = 1_000  # clear of the seeds that the tests use
RATES = (1, 0.05)


def run_monitor(observations, rate, earlier=()):
    monitor = Monitor.resume((report.saved for report in reversed(earlier)), rate)
    return (monitor.observe(observation) for observation in observations)


def count_alarms(reports):
    """Each time that a fault or a bias goes into alarm."""
    count, ringing = 0, set()
    for report in reports:
        now = {each.source for each in report.biases if each.is_alarm}
        now |= {each.number for each in report.faults if each.is_alarm}
        count, ringing = count + len(now - ringing), now
    return count


def at_each_rate(observations, rates):
    """Reports for falling rates. A run without an alarm stands for the stricter settings too."""
    reports = None
    for rate in rates:
        if reports is None or count_alarms(reports):
            reports = list(run_monitor(observations, rate))
        yield rate, reports


def daily_z(observations):
    return np.concatenate(
        [
            observation.losses / np.sqrt(observation.errors.power(2).sum(axis=1))
            for observation in observations
        ]
    )


def seeds(count, scale):
    return range(FIRST_SEED, FIRST_SEED + max(round(count * scale), 2))


def show(table):
    for label, values in table.items():
        error = np.std(values, ddof=1) / len(values) ** 0.5
        print(f"  {label:<62}{np.mean(values):8.3f} ± {error:.3f}  (n = {len(values)})", flush=True)


def note(table, label, value):
    table.setdefault(label, []).append(float(value))


def steam(scale):
    """Steam network, three faults of 4 to 40 sigma; a meter is named above a probability of 0.5"""
    try:
        file, balances, errors = read_network("serth_heenan_steam")
    except pytest.skip.Exception as reason:
        print(f"  skipped: {reason}")
        return
    rng, table = np.random.default_rng(FIRST_SEED), {}
    true, sds = (np.array([each[key] for each in file["streams"]]) for key in ("true", "sigma"))
    for _ in seeds(3_000, scale):
        faulty, measured = rng.choice(len(true), 3, replace=False), rng.normal(true, sds)
        measured[faulty] += rng.uniform(4, 40, 3) * rng.choice([-1, 1], 3) * sds[faulty]
        result = reconcile_network(balances, measured, errors)
        found = locate_gross_errors(
            result.evidence, meter_hypotheses(list(map(str, range(len(true)))), balances, result)
        )
        named = {int(test.name): test.probability for test in found.tests if test.probability > 0.5}
        note(table, "power", len(named.keys() & set(faulty)) / 3)
        note(table, "sound meters accused per trial", len(named.keys() - set(faulty)))
        for meter in (meter for meter, probability in named.items() if probability > 0.9):
            note(table, "truly faulty, of those named above 0.9", meter in faulty)
    show(table)


def sound(scale):
    """Alarms a year on sound plants"""
    for name, plant, years in (("one tank", ONE_TANK, 40), ("20 nodes", random_plant(20), 16)):
        table = {}
        for seed in seeds(years, scale):
            observations = list(simulate(plant, 365, seed))
            for rate, reports in at_each_rate(observations, (5, 1, 0.1, 0.05)):
                note(table, f"{name}: monitor set to {rate}", count_alarms(reports))
            for limit in (2, 3):
                note(table, f"{name}: daily {limit}u", np.sum(abs(daily_z(observations)) > limit))
        show(table)


def page_alarms(observations, rate):
    """Page's two-sided test (k = 0.5) on Cholesky residuals, its limit from Siegmund's run length."""
    losses, covariance = whole_history(observations)
    limit = optimize.brentq(lambda b: 2 * (np.exp(b) - b - 1) - 2 * 365.25 / rate, 1, 30) - 1.166
    sums, alarms = np.zeros(2), []
    for residual in linalg.solve_triangular(np.linalg.cholesky(covariance), losses, lower=True):
        sums = np.maximum(sums + np.array([residual, -residual]) - 0.5, 0)
        alarms.append(sums[0] > limit)
        sums[sums > limit] = 0
    return alarms


def tank(scale):
    """One tank, 10,000 t a day, after 195 sound days: share of runs caught"""
    start, table = 195, {}
    cases = {"10 t a day, in 30 days": during(start, start + 29, 10), "6u once, that day": {start: 6 * 26.46}}
    for seed in seeds(200, scale):
        histories = list(at_each_rate(list(simulate(ONE_TANK, start, seed)), RATES))
        for case, leak in cases.items():
            observations = list(simulate(ONE_TANK, start + len(leak), seed, Truth(leaks={"T": leak})))
            for rate, earlier in histories:
                caught = any(
                    fault.is_alarm and fault.raised_on >= start
                    for report in run_monitor(observations[start:], rate, earlier)
                    for fault in report.faults
                )
                note(table, f"{case}: monitor set to {rate}", caught)
                note(table, f"{case}: Page set to {rate}", any(page_alarms(observations, rate)[start:]))
            for limit in (2, 3):
                note(table, f"{case}: daily {limit}u", max(daily_z(observations[start:])) > limit)
    show(table)


def shift(scale):
    """A 0.4 % shift in the meter between two tanks, after 60 sound days: share of runs"""
    start, table = 60, {}
    truth = Truth(shifts={"mid": during(start, start + 9, 0.004)})
    for seed in seeds(200, scale):
        observations = list(simulate(TWO_TANKS, start + 10, seed, truth))
        for rate, earlier in at_each_rate(observations[:start], RATES):
            reports = list(run_monitor(observations[start:], rate, earlier))
            first = [fault.best.hypothesis for report in reports for fault in report.raised][:1]
            last = [fault.best.hypothesis for fault in reports[-1].faults if fault.raised_on >= start][:1]
            note(table, f"set to {rate}: its shift leads on the tenth day", last == ["shift:mid"])
            note(
                table,
                f"set to {rate}: the meter leads the first alarm",
                first in (["shift:mid"], ["ticket:mid"]),
            )
        z = daily_z(observations[start:]).reshape(-1, 2)
        for limit in (2, 3):
            note(table, f"daily {limit}u: both tanks flagged on one day", (abs(z) > limit).all(axis=1).any())
    show(table)


def mended(scale):
    """Two tanks, 20 t a day from day 60 to day 119, watched until day 160 at the default setting"""
    table = {}
    for seed in seeds(100, scale):
        reports = list(
            run_monitor(simulate(TWO_TANKS, 161, seed, Truth(leaks={"A": during(60, 119, 20)})), 1)
        )
        note(table, "alarms while it leaks (1 is right)", count_alarms(reports[60:120]))
        later = count_alarms(reports[60:]) - count_alarms(reports[60:120])
        note(table, "alarms in the 41 days after (the setting allows 0.11)", later)
        faults = [fault for fault in reports[-1].faults if "leak:A" in fault.indistinguishable]
        note(table, "the leak is in a fault's leading group", bool(faults))
        for found in (fault.best for fault in faults[:1]):
            note(table, "end recognised, within 5 days of the truth", abs((found.last_day or 0) - 119) <= 5)
            note(
                table,
                "start inside its 90 % range",
                found.first_day_range[0] <= 60 <= found.first_day_range[1],
            )
            note(table, "total loss within 2u", abs(found.site_loss - 1_200) < 2 * found.u_total_mass)
    show(table)


def speed(scale):
    """Speed and size"""
    balances, measured, errors = random_network(1_000)
    rng = np.random.default_rng(FIRST_SEED)
    measured += errors @ rng.standard_normal(errors.shape[1])
    measured[rng.choice(1_000, 5, replace=False)] *= 1.1
    measured[rng.choice(1_000, 50, replace=False)] = np.nan
    began = time.process_time()
    result = reconcile_network(balances, measured, errors)
    locate_gross_errors(result.evidence, meter_hypotheses(list(map(str, range(1_000))), balances, result))
    print(f"  1,000 streams, 5 faults, 50 unmeasured, with fault search: {time.process_time() - began:.2f} s")
    faulty = Truth({"N4": during(50, 120, 30), "N5": {200: 300}}, {"M9": during(250, 365, 0.004)})
    for label, truth, few in (("sound", None, True), ("3 faults", faulty, True), ("3 faults", faulty, False)):
        observations = list(simulate(random_plant(20), 365, FIRST_SEED, truth))
        if few:
            kinds = ("leak", "loss", *(f"shift:M{at}:" for at in range(20)))
            observations = [
                replace(n, hypotheses=[s for s in n.hypotheses if f"{s.name}:".startswith(kinds)])
                for n in observations
            ]
        time_monitor(f"20 nodes, {label}", observations)
    if scale >= 1:
        time_monitor("200 nodes, sound", list(islice(simulate(random_plant(200), 365, FIRST_SEED), 80)))


def time_monitor(label, observations):
    monitor, began = Monitor(), time.process_time()
    saved_days = [monitor.observe(observation).saved for observation in observations]
    ran = time.process_time()
    Monitor.resume(reversed(saved_days))
    sizes = [len(json.dumps(saved)) / 1_000 for saved in saved_days]
    print(
        f"  {label}, {len(observations[-1].hypotheses)} hypotheses, {len(monitor.live_sources)} live sources: "
        f"{len(observations)} days {ran - began:.2f} s, resuming {time.process_time() - ran:.2f} s; "
        f"saved day median {np.median(sizes):.1f} kB, mean {np.mean(sizes):.1f}, largest {max(sizes):.0f}",
        flush=True,
    )


def main():
    sections = {section.__name__: section for section in (steam, sound, tank, shift, mended, speed)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("section", nargs="*", help=f"any of {', '.join(sections)}; default all")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the number of runs")
    arguments = parser.parse_args()
    if unknown := set(arguments.section) - set(sections):
        parser.error(f"no such section: {', '.join(sorted(unknown))}")
    for name in arguments.section or sections:
        print(sections[name].__doc__, flush=True)
        sections[name](arguments.scale)


if __name__ == "__main__":
    main()
