"""Times a month's balance and a night's run, for a simulated refinery of 300 tanks with hourly gauges.

    python -m benchmarks.large_refinery [--trains N] [--keep DIR]

Its movement log has about 300 entries a day, and the month has a month of history before it.
"""

import argparse
import json
from datetime import date, timedelta
from pathlib import Path

from benchmarks.commands import report, timed
from benchmarks.scratch import Place, empty_place
from fixtures.simulation.refinery import Refinery

FIRST, MONTH = date(2026, 5, 1), (date(2026, 6, 1), date(2026, 6, 30))


def measure(place, trains):
    refinery = Refinery(FIRST, MONTH[1], trains=trains, batch_h=10, faults=False)
    files, entries = refinery.write(place.folder), len(refinery.rows()["transfer"])
    gauged = sum("table" in tank for tank in refinery.site["tanks"].values())
    print(
        f"{gauged} tanks, and {entries / len(refinery.days):.0f} entries a day in the movement log",
        flush=True,
    )
    timed(place, "init", place.folder / "site.toml")
    timing = timed(place, "import", *files, "--json")
    report("import of two months", timing, f"{json.loads(timing.printed)['recorded']:,} measurements")

    def over(command, first, last):
        return timed(place, command, "--from", first, "--to", last, "--json")

    last = MONTH[1]
    report("balance of a day, building the cache", over("balance", last, last))
    timing = report("balance of the month", over("balance", *MONTH), "target 10 s and 1,500 MB")
    site = next(row for row in json.loads(timing.printed) if row["scope"] == "site")
    print(
        f"    loss {site['loss_kg'] / 1e3:,.0f} ±{2 * site['u_kg'] / 1e3:,.0f} t, truly "
        f"{refinery.true_loss_kg(*MONTH) / 1e3:,.0f} t, of {site['purchases_kg'] / 1e3:,.0f} t bought",
        flush=True,
    )
    report(
        "reconcile of the week before the last night",
        over("reconcile", last - timedelta(7), last - timedelta(1)),
    )
    report("reconcile of the last night", over("reconcile", last, last))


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
