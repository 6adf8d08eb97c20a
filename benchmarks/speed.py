"""Speed and peak memory of whole commands on the simulated tidy refinery, beside their peers in the same run.

    python -m benchmarks.speed [SECTION ...] [--scale 0.1]

`decade` needs about 8 GB in the temporary folder.
"""

import argparse
import json
import shutil
from datetime import date, timedelta
from functools import partial
from itertools import pairwise

import numpy as np
import polars as pl

from benchmarks import peers
from benchmarks.commands import median_of, report, timed
from benchmarks.scratch import empty_place, postgres_server
from benchmarks.service import service
from benchmarks.tidy_book import build_tidy_book
from fixtures.simulation.site_files import as_toml
from fixtures.simulation.tidy_refinery import tidy_refinery

LAST = date(2025, 12, 31)
NIGHTS = 5
# This gives a million measurements a year.
CRUDE_T_PER_DAY = 78_000


def large_refinery(place, years, scale):
    """Start a large refinery's book. Return its files year by year, and those of each of its last few nights."""
    plant = tidy_refinery(
        date(LAST.year + 1 - years, 1, 1), LAST, 1, CRUDE_T_PER_DAY * scale, faults=False, simple=True
    )
    ends = [date(LAST.year - n, 12, 31) for n in range(years - 1, 0, -1)] + [
        LAST - timedelta(days=n) for n in range(NIGHTS, -1, -1)
    ]
    ends_us, parts = [plant.calendar.end_us(day) for day in ends], [[] for _ in ends]
    for path in plant.write(place.folder):
        rows = pl.read_csv(path, infer_schema=False)
        times = plant.rows()[{"documents": "document"}.get(path.stem, path.stem[:-1])]["time"]
        for (part,), chosen in (
            rows.with_columns(part=pl.Series(np.searchsorted(ends_us, times)))
            .partition_by("part", as_dict=True, include_key=False)
            .items()
        ):
            parts[part].append(place.folder / f"{part}-{path.name}")
            chosen.write_csv(parts[part][-1])
        path.unlink()
    timed(place, "init", place.folder / "site.toml")
    return parts[:years], parts[years:]


def period_options(first, last):
    """Return the command's options for the days from `first` to `last`."""
    return "--from", first, "--to", last


def everyday(place, nights, first):
    """Reconcile the history, then return the timings, by label, of the three things that must not grow with it."""
    report(
        "reconcile, the whole history",
        timed(place, "reconcile", *period_options(first, LAST - timedelta(days=NIGHTS))),
    )
    runs = []
    for back, files in zip(range(NIGHTS - 1, -1, -1), nights, strict=True):
        timed(place, "import", *files)
        runs.append(timed(place, "reconcile", *period_options(*[LAST - timedelta(days=back)] * 2)))
    month = [timed(place, "balance", *period_options("2025-11-01", "2025-11-30")) for _ in range(5)]
    appends = []
    for number in range(5):
        (place.folder / "one.csv").write_text(
            f"ticket,time,meter,mass_kg\nONE-{number},{LAST} 12:00,FM-101,1\n"
        )
        appends.append(timed(place, "import", place.folder / "one.csv"))
    labels = {"a night's run": runs, "a month's balance": month, "appending one ticket": appends}
    return {label: report(label, median_of(timings)) for label, timings in labels.items()}


def one_year(place, scale, with_peers):
    """Import and report on a year of the large refinery, printing the timings. Return those of `everyday`."""
    [files], nights = large_refinery(place, 1, scale)
    imported = timed(place, "import", *files, "--json")
    count = json.loads(imported.printed)["recorded"]
    rates = {}
    if with_peers:
        tickets = next(path for path in files if "meter_tickets" in path.name)
        rates["append"], rates["replay"] = peers.event_sourcing(tickets, 200_000, place.folder)
        rates["uncertainties"] = peers.propagation(tickets, 50_000)
        rates["floor"] = peers.bare_insertion(tickets, 200_000, place.folder)
        print("  peers, a second:", ", ".join(f"{name} {rate:,.0f}" for name, rate in rates.items()))

    def beside(label, timing, peer, target):
        rate = count / timing.seconds
        report(
            label,
            timing,
            f"{rate:,.0f}/s" + (f", {rate / rates[peer]:.1f} × {peer} (target {target})" if rates else ""),
        )

    beside(f"import of {count:,} measurements", imported, "append", 4)
    if with_peers:
        year, rebuilt = period_options("2025-01-01", LAST), []
        for _ in range(3):
            shutil.rmtree(place.folder / "book" / "cache", ignore_errors=True)
            rebuilt.append(timed(place, "quantities", *period_options(LAST, LAST)))
        beside("rebuilding the cache, with one day's quantities", median_of(rebuilt), "replay", 4)
        beside(
            "balance of the year",
            median_of(timed(place, "balance", *year) for _ in range(3)),
            "uncertainties",
            100,
        )
        beside("verify, with the cache", median_of(timed(place, "verify") for _ in range(3)), "replay", 6)
        report("report of the year", timed(place, "report", place.folder / "year.xlsx", *year))
        report("explain of the year", timed(place, "explain", "site", *year))
    return everyday(place, nights, "2025-01-01")


def million(scale):
    """A million measurements over one year, on SQLite"""
    with empty_place(None) as place:
        return one_year(place, scale, with_peers=True)


def postgresql(scale):
    """The same on PostgreSQL, on this machine"""
    with postgres_server() as server, empty_place(server) as place:
        one_year(place, scale, with_peers=False)


def decade(scale, of_one_year=None):
    """Ten million measurements over ten years, on SQLite"""
    with empty_place(None) as place:
        years, nights = large_refinery(place, 10, scale)
        imports = [timed(place, "import", *files, "--json") for files in years]
        report(
            f"import of the tenth year, to position {json.loads(imports[-1].printed)['position']:,}",
            imports[-1],
        )
        report("building the cache", timed(place, "quantities", *period_options(LAST, LAST)))
        for label, timing in everyday(place, nights, f"{LAST.year - 9}-01-01").items():
            if of_one_year:
                print(
                    f"  {label}: {timing.seconds / of_one_year[label].seconds:.2f} × that with one year (target 1.15)"
                )
        report("verify", timed(place, "verify"))
        whole = period_options(f"{LAST.year - 9}-01-01", LAST)
        report("balance of the ten years", timed(place, "balance", *whole))
        report("explain of them", timed(place, "explain", "site", *whole))
        report("sql over them", timed(place, "sql", "SELECT sum(mass_kg) FROM quantities", *whole))


def sample(_):
    """The demo, and the tidy refinery"""
    with empty_place(None) as place:
        report("--help", median_of(timed(place, "--help") for _ in range(7)), "target 0.3 s")
        report("demo", timed(place, "demo", place.folder / "book"))
    with empty_place(None) as place:
        build_tidy_book(place)
        day = partial(timed, place, "balance", *period_options("2026-10-14", "2026-10-14"))
        before = report("a day's balance", median_of(day() for _ in range(7)), "target 1.2 s")
        single_appends(place, 3000)
        after = median_of(day() for _ in range(7))
        report("the same, after 3,000 one-ticket appends", after, f"{after.seconds / before.seconds:.2f} ×")
    with empty_place(None) as place:
        files = tidy_refinery(date(2025, 11, 1), date(2026, 10, 31)).write(place.folder)
        timed(place, "init", place.folder / "site.toml")
        timed(
            place,
            "site",
            "apply",
            place.folder / "site-2026-10-08.toml",
            "--from",
            "2026-10-08",
            "--reason",
            "a survey",
        )
        timed(place, "import", *files)
        report(
            "reconcile, a year",
            timed(place, "reconcile", *period_options("2025-11-01", "2026-10-31")),
            "target 15 s",
        )
        report("replay of that year", timed(place, "replay"))


def single_appends(place, count):
    """Record `count` tickets one at a time, with a read after every fiftieth, since reads write the cache."""
    from benchmarks.scratch import Place
    from ingest.records import record_entries

    with Place(place.folder / "book").open() as book:
        for number in range(count):
            ticket = {
                "kind": "meter_ticket",
                "ticket": f"S{number}",
                "time": "2026-10-20 12:00",
                "meter": "FM-101",
                "mass_kg": 1,
            }
            record_entries(book, [ticket], "benchmark")
            if number % 50 == 0:
                _ = book.at().records


def network(_):
    """One day of 1,000 metered streams between 400 units, five of them faulty"""
    rng, nodes, flows_kg = np.random.default_rng(1), [f"N{n}" for n in range(400)], {}
    # Whole paths from outside to outside, so that every node balances.
    paths = [nodes[n : n + 4] for n in range(0, 400, 4)]
    while len(flows_kg) < 1000:
        path, mass_kg = (
            ["Out", *(paths.pop() if paths else rng.choice(nodes, 3, replace=False).tolist()), "Out"],
            rng.uniform(1e5, 1e6),
        )
        for ends in pairwise(path):
            flows_kg[ends] = flows_kg.get(ends, 0) + mass_kg
    site = {
        "site": {"name": "Simulated network", "timezone": "UTC"},
        "products": {"oil": {"family": "refined", "density15_kg_m3": 800}},
        "parties": {"Out": "trader"},
        "units": {node: {} for node in nodes},
        "meters": {
            f"M{n}": {"measures": "mass", "from": a, "to": b, "product": "oil", "budget": "meter"}
            for n, (a, b) in enumerate(flows_kg)
        },
        "budgets": {"meter": [{"input": "reading", "systematic": "0.2 %", "random": "0.1 %"}]},
    }
    read_kg = np.array(list(flows_kg.values())) * rng.normal(1, 0.05**0.5 / 100, len(flows_kg))
    read_kg[rng.choice(len(read_kg), 5, replace=False)] *= 1.1
    with empty_place(None) as place:
        (place.folder / "site.toml").write_text(as_toml(site, place.folder, {}))
        pl.DataFrame({"meter": list(site["meters"]), "mass_kg": read_kg.round()}).with_columns(
            ticket=1, time=pl.lit(f"{LAST} 12:00")
        ).write_csv(place.folder / "day.csv")
        timed(place, "init", place.folder / "site.toml")
        timed(place, "import", place.folder / "day.csv")
        report(
            "flows, with fault search",
            median_of(timed(place, "flows", *period_options(LAST, LAST)) for _ in range(3)),
            "target 3 s",
        )
        report("reconcile", timed(place, "reconcile", *period_options(LAST, LAST)), "target 3 s")


def main():
    """Run the sections that the command line names. The docstring of each is printed as its heading."""
    sections = {
        section.__name__: section for section in (sample, network, service, million, postgresql, decade)
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("section", nargs="*", help=f"any of {', '.join(sections)}; default all")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the large refinery's size")
    arguments, results = parser.parse_args(), {}
    if unknown := set(arguments.section) - set(sections):
        parser.error(f"no such section: {', '.join(sorted(unknown))}")
    for name in arguments.section or sections:
        print(sections[name].__doc__, flush=True)
        results[name] = sections[name](arguments.scale, *[results.get("million")] * (name == "decade"))


if __name__ == "__main__":
    main()
