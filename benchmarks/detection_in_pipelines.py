"""Two years of real gas pipelines, with built-in budgets: the alarms raised, and whether a planted loss is found.

    python -m benchmarks.detection_in_pipelines [PIPELINE ...] [--every DAYS]

The series are daily receipts and deliveries from the Australian Energy Market Operator's Gas Bulletin Board, read from
the folder that GAUGEBOOK_TEST_DATA names. Their line pack is not published. 1 TJ is taken as 20 t.
"""

import argparse
import copy
import tempfile
from dataclasses import replace
from datetime import date
from pathlib import Path

import pytest

from ledger.book import Book
from reconcile.detection.detector import Detector
from reconcile.detection.findings.updates import FindingDescribed
from reconcile.detection.inputs.day import project_days
from tests.books import Desk
from tests.outside import outside_rows

KG_PER_TJ = 20_000
# The loss that is planted in each, in kg: about a dozen times the scatter of its daily imbalance.
PLANTED_KG = {"carpentaria": 1.2e6, "tasmania": 2e6, "berwyndale": None}
SOUND_DAYS, DAYS_TO_FIND = 92, 2
SITE = """
site = { name = "Pipeline", timezone = "UTC" }
products.gas = { family = "gas", molar_mass_kg_kmol = 17 }
parties = { Fields = "supplier", Users = "customer" }
units.PIPE = {}
meters.IN = { measures = "mass", from = "Fields", to = "PIPE", product = "gas" }
meters.OUT = { measures = "mass", from = "PIPE", to = "Users", product = "gas" }
"""


def pipeline_days(name, folder):
    """Return the detector's input for each day of the series. A day that lacks either figure has no tickets."""
    rows = [row for row in outside_rows(f"real/aemo/{name}.csv") if row["in_tj"] and row["out_tj"]]
    tickets = [
        f"{number},{row['day']} 12:00,{meter},{mass_kg:.0f}"
        for meter in ("IN", "OUT")
        for number, row in enumerate(rows)
        if (mass_kg := float(row[f"{meter.lower()}_tj"]) * KG_PER_TJ) > 0
    ]
    desk = Desk(folder).init(SITE)
    desk.load("\n".join(["ticket,time,meter,mass_kg", *tickets]))
    with Book.open(desk.book) as book:
        return list(project_days(book.at(), *(date.fromisoformat(rows[at]["day"]) for at in (0, -1))))


def alarms_of(updates):
    return {
        each.key: each for each in updates if isinstance(each, FindingDescribed) and each.severity == "alarm"
    }


def is_found(detector, days, loss_kg, known):
    """Return whether a loss added to the first day's balance raises a new alarm on one of these days."""
    detector, observation = copy.deepcopy(detector), days[0].observation
    planted = replace(days[0], observation=replace(observation, losses=observation.losses + loss_kg))
    return any(alarms_of(detector.detect(day)).keys() - known for day in (planted, *days[1:]))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("pipeline", nargs="*", help=f"any of {', '.join(PLANTED_KG)}; default all")
    parser.add_argument("--every", type=int, default=1, help="plant the loss on every so many days")
    arguments = parser.parse_args()
    for name in arguments.pipeline or PLANTED_KG:
        with tempfile.TemporaryDirectory() as folder:
            try:
                days = pipeline_days(name, Path(folder))
            except pytest.skip.Exception as reason:
                return print(f"skipped: {reason}")
        detector, raised, found = Detector(), {}, {}
        for number, day in enumerate(days):
            is_due = number >= SOUND_DAYS and number % arguments.every == 0 and len(day.observation.losses)
            if PLANTED_KG[name] and is_due:
                found[day.day] = is_found(
                    detector, days[number:][: DAYS_TO_FIND + 1], PLANTED_KG[name], raised.keys()
                )
            for key, alarm in alarms_of(detector.detect(day)).items():
                if raised.setdefault(key, alarm) is alarm:
                    print(f"  {day.day}, z = {alarm.evidence.get('z')}: {alarm.text[:100]}", flush=True)
            detector.save()
        missed = [str(day) for day, is_caught in found.items() if not is_caught]
        print(
            f"{name}: {len(raised)} alarms ever raised; {len(found) - len(missed)} of {len(found)} planted losses found"
        )
        print(f"  missed: {', '.join(missed) or 'none'}", flush=True)
    return None


if __name__ == "__main__":
    main()
