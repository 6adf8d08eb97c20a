"""The detection benchmark's cases once more, through the whole product: files in, findings out.

python -m benchmarks.detection_in_books [--scale 0.1]
"""

import argparse
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from datetime import date, timedelta

import numpy as np
import polars as pl

from benchmarks.detection import note, seeds, show
from benchmarks.scratch import empty_place
from fixtures.simulation.plant import Plant, meter
from fixtures.simulation.terminal import terminal
from fixtures.simulation.tidy_refinery import tidy_refinery
from reconcile.runs.daily_runs import current_runs, reconcile
from reconcile.runs.findings import findings
from tests.books import simulated_book

FIRST = date(2025, 11, 1)
DAY_KG = 10e6


def depot(tanks, days, seed, lost_kg=0.0, reads=1.0):
    """Tanks in a row, 10,000 t a day, meters with 0.05 % of noise and 0.1 % of bias, and stocks good to 15 t.

    `lost_kg` leaves the first tank day by day, and `reads` is the second meter's factor. Two tanks have uneven flows.
    """
    places = ["Seller", *tanks, "Buyer"]
    table = pl.DataFrame({"level_mm": [0, 20_000], "volume_m3": [0, 200_000]})
    site = {
        "site": {"name": "Simulated depot", "timezone": "UTC", "day_starts": "00:00"},
        "products": {"oil": {"family": "refined", "density15_kg_m3": 800}},
        "parties": {"Seller": "supplier", "Buyer": "customer"},
        "tanks": {tank: {"product": "oil", "table": table, "budget": "gauge"} for tank in tanks},
        "meters": {f"FM-{n}": meter(*places[n : n + 2], "oil", "mass") for n in range(len(tanks) + 1)},
        "labs": {"Main": {"budget": "exact"}},
        "budgets": {
            "gauge": [{"input": "level", "random": "1.875 mm"}],
            "coriolis": [{"input": "reading", "systematic": "0.1 %", "random": "0.05 %"}],
            "exact": [],
        },
    }
    plant = Plant(site, {"oil": 800.0}, FIRST, FIRST + timedelta(days=days - 1), seed)
    edges_us = plant.boundaries_us
    flow_kg = DAY_KG * (1 + 0.2 * (len(tanks) > 1) * plant.rng.uniform(-1, 1, days))
    for name in site["meters"]:
        plant.ticket(name, edges_us[1:] - 1_000_000, flow_kg, reads if name == "FM-1" else 1.0)
    plant.move(edges_us, tanks[0], "gone", np.zeros(days) + lost_kg)
    for tank in tanks:
        plant.opening_kg[tank] = 80e6
        plant.dip(tank, edges_us)
        plant.sample(tank, "oil", edges_us, "Main")
    return plant


def watched(plant):
    """Every alarm, even one that was later withdrawn, by day; and each day's loss over u at each tank and unit."""
    with empty_place(None) as place, place.named(), simulated_book(plant, place.folder) as book:
        reconcile(book, plant.days[0], plant.days[-1], "benchmark")
        snapshot, raised = book.at(), {}
        for event in snapshot.log.events_under("run_findings|", snapshot.position):
            for each in (each for each in event["findings"] if each.get("severity") == "alarm"):
                raised.setdefault(
                    each["key"], each | {"day": (date.fromisoformat(event["day"]) - plant.days[0]).days}
                )
        z = [
            [
                row["loss_kg"] / row["u_kg"]
                for row in run.balances
                if row["scope"][:5] in ("tank:", "unit:") and row["verdict"] != "unchecked" and row["u_kg"]
            ]
            for run in current_runs(snapshot)
        ]
        return list(raised.values()), z, [row for row in findings(snapshot) if row.is_alarm]


def sound(name, alarms, z):
    per_year = 365 / len(z)
    flagged = {
        f"{name}: daily {limit}u, a year": per_year * np.sum(np.abs(np.concatenate(z)) > limit)
        for limit in (2, 3)
    }
    return {
        f"{name}: alarms a year, set to 1": per_year * sum(each["day"] < len(z) for each in alarms),
        **flagged,
    }


def leak(seed):
    alarms, z, _ = watched(depot(["A"], 225, seed, np.repeat([0, DAY_KG / 1000], [195, 30])))
    caught = {"leak of 0.1 %: an alarm within 30 days": any(each["day"] >= 195 for each in alarms)}
    caught |= {f"leak of 0.1 %: daily {limit}u": np.max(z[195:]) > limit for limit in (2, 3)}
    return sound("one sound tank", alarms, z[:195]) | caught


def theft(seed):
    alarms, z, _ = watched(depot(["A"], 31, seed, np.repeat([0, 6 * 26_460], [30, 1])))
    caught = {f"6u once: daily {limit}u": z[30][0] > limit for limit in (2, 3)}
    return {"6u once: an alarm that day": any(each["day"] == 30 for each in alarms), **caught}


def shift(seed):
    _, z, last = watched(depot(["A", "B"], 70, seed, reads=np.repeat([1, 1.004], [60, 10])))
    blamed = [row.suspects[0] for row in last if row.raised_on >= FIRST + timedelta(days=60)]
    both = {
        f"0.4 % shift: daily {limit}u flags both tanks": (np.abs(z[60:]) > limit).all(axis=1).any()
        for limit in (2, 3)
    }
    return {"0.4 % shift: that meter is first within 10 days": blamed[:1] == ["FM-1"], **both}


def sound_refinery(seed):
    return sound("sound refinery", *watched(tidy_refinery(FIRST, date(2026, 10, 31), seed, faults=False))[:2])


def sound_terminal(seed):
    return sound("sound LNG terminal", *watched(terminal(FIRST, date(2026, 10, 31), seed, faults=False))[:2])


def main():
    cases = {leak: 100, theft: 100, shift: 100, sound_refinery: 16, sound_terminal: 16}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "case", nargs="*", help=f"any of {', '.join(case.__name__ for case in cases)}; default all"
    )
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the number of runs")
    arguments = parser.parse_args()
    os.environ.update(POLARS_MAX_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for case, count in cases.items():
            if case.__name__ in arguments.case or not arguments.case:
                table = {}
                for figures in pool.map(case, seeds(count, arguments.scale)):
                    for label, value in figures.items():
                        note(table, label, value)
                show(table)


if __name__ == "__main__":
    main()
