"""Times a month's balance and a night's run, for a simulated refinery of 300 tanks with hourly gauges.

    python -m benchmarks.large_refinery [--trains N] [--keep DIR]

Its movement log has about 300 entries a day, and the month has a month of history before it. The last night is run
twice: on sound records, and on a copy of the book in which a fifth of that day's are wrong or missing.
"""

import argparse
import json
import shutil
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.commands import median_of, report, timed
from benchmarks.scratch import Place, empty_place
from fixtures.simulation.refinery import Refinery

FIRST, MONTH = date(2026, 5, 1), (date(2026, 6, 1), date(2026, 6, 30))
RUNS = 3

SPOILED_SHARE = 0.2
# The figure that is mistyped in a wrong record. A wrong entry in the log has its two ends exchanged.
FIGURES = "level_mm", "total", "mass_kg", "volume_m3", "gross_kg", "density15_kg_m3", "rate_kg_h", "rate_m3_h"


def split_off_last_day(files):
    """Return new files with the rows of the last day, which are taken out of the given ones."""
    last_days = []
    for path in files:
        rows = pl.read_csv(path, infer_schema=False)
        when = pl.coalesce(name for name in ("time", "started") if name in rows)
        is_last = when > f"{MONTH[1]} 06:00:01"
        if (last := rows.filter(is_last)).height:
            rows.filter(~is_last).write_csv(path)
            last_days.append(path.with_stem(f"last-{path.stem}"))
            last.write_csv(last_days[-1])
    return last_days


def spoiled(path, rng):
    """Return a copy of a file in which a tenth of the rows are missing, and a tenth are wrong by up to 5 %."""
    rows = pl.read_csv(path, infer_schema=False)
    draws = pl.Series(rng.random(rows.height))
    factors = pl.Series(rng.uniform(0.95, 1.05, rows.height))
    changes = {
        name: (pl.col(name).cast(float) * factors).round(1).cast(str) for name in FIGURES if name in rows
    }
    if "transfer" in rows:
        changes = {"from": pl.col("to"), "to": pl.col("from")}
    rows = rows.with_columns(
        pl.when(draws < SPOILED_SHARE).then(wrong).otherwise(name).alias(name)
        for name, wrong in changes.items()
    )
    rows.filter(draws >= SPOILED_SHARE / 2).write_csv(copy := path.with_stem(f"spoiled-{path.stem}"))
    return copy


def measure(place, trains):
    refinery = Refinery(FIRST, MONTH[1], trains=trains, batch_h=10, faults=False)
    files, entries = refinery.write(place.folder), len(refinery.rows()["transfer"])
    last_days = split_off_last_day(files)
    gauged = sum("table" in tank for tank in refinery.site["tanks"].values())
    print(
        f"{gauged} tanks, and {entries / len(refinery.days):.0f} entries a day in the movement log",
        flush=True,
    )
    timed(place, "init", place.folder / "site.toml")
    timing = timed(place, "import", *files, "--json")
    report("import of two months", timing, f"{json.loads(timing.printed)['recorded']:,} measurements")

    def over(command, first, last, where=place):
        return timed(where, command, "--from", first, "--to", last, "--json")

    last, careless = MONTH[1], Place(place.folder / "careless")
    report(
        "reconcile of the week before the last night",
        over("reconcile", last - timedelta(7), last - timedelta(1)),
    )
    shutil.copytree(place.folder / "book", careless.folder / "book")
    timed(place, "import", *last_days)
    rng = np.random.default_rng(0)
    timed(careless, "import", *(spoiled(path, rng) for path in last_days), "--skip-bad-rows", "--trust")
    report("balance of a day", median_of(over("balance", last, last) for _ in range(RUNS)))
    timing = median_of(over("balance", *MONTH) for _ in range(RUNS))
    report("balance of the month", timing, "target 10 s and 1,500 MB")
    site = next(row for row in json.loads(timing.printed) if row["scope"] == "site")
    print(
        f"    loss {site['loss_kg'] / 1e3:,.0f} ±{2 * site['u_kg'] / 1e3:,.0f} t, truly "
        f"{refinery.true_loss_kg(*MONTH) / 1e3:,.0f} t, of {site['purchases_kg'] / 1e3:,.0f} t bought",
        flush=True,
    )

    def night(of):
        copy = Place(place.folder / "night")
        shutil.copytree(of.folder / "book", copy.folder / "book")
        timing = over("reconcile", last, last, copy)
        shutil.rmtree(copy.folder)
        return timing

    # They take turns, so that a busy spell of the machine falls on both.
    sound, wrong = zip(*((night(place), night(careless)) for _ in range(RUNS)), strict=True)
    report("reconcile of the last night", median_of(sound), "target 20 s")
    report("the same with a fifth of its records spoiled", median_of(wrong), "target twice that")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trains", type=int, default=10, help="each has 30 tanks")
    parser.add_argument(
        "--keep", type=Path, metavar="DIR", help="leaves the files and the book in this new folder"
    )
    options = parser.parse_args()
    if options.keep:
        options.keep.mkdir(parents=True)
        measure(Place(options.keep), options.trains)
    else:
        with empty_place(None) as place:
            measure(place, options.trains)


if __name__ == "__main__":
    main()
