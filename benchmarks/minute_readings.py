"""Times a month of readings by the minute, from 30 simulated tanks and 10 orifices.

    python -m benchmarks.minute_readings

Each meter fills a tank of its own from a supplier, and the other tanks rest, one of them nearly empty.
"""

import json
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.commands import report, timed
from benchmarks.scratch import empty_place

TANKS, METERS, DAYS = 30, 10, 30
MONTH = ("--from", "2026-04-01", "--to", "2026-04-30")
SITE = """
[site]
name = "Simulated works"
timezone = "UTC"
[products.diesel]
family = "refined"
density15_kg_m3 = 835
[parties]
Supplier = "supplier"
"""
TANK = '[tanks.T-{0}]\nproduct = "diesel"\ntable = "table.csv"\n'
METER = """
[meters.FI-{0}]
measures = "mass"
from = "Supplier"
to = "T-{0}"
product = "diesel"
orifice = {{ compensated = [], density15_kg_m3 = 835, temperature_c = 40 }}
"""


def write_files(folder: Path) -> dict[str, list[Path]]:
    """Write the site, and the same readings in two forms. Return the files of each form."""
    rng, minutes = np.random.default_rng(1), np.arange(DAYS * 1440 + 1)
    began = datetime(2026, 4, 1, tzinfo=UTC)
    time = pl.select(
        (pl.lit(began) + pl.duration(minutes=pl.Series(minutes))).dt.strftime("%F %R")
    ).to_series()
    dips, rates, wide = [], [], {"Timestamp": time}
    for n in range(TANKS):
        level_mm = np.full(len(minutes), 600.0 if n == TANKS - 1 else 2000.0 + 100 * n)
        if n < METERS:
            rate_t_h = 10 + 3 * np.sin(minutes / (200 + 31 * n))
            level_mm += np.cumsum(rate_t_h / 60) / 0.835
            read = (rate_t_h + rng.normal(0, 0.05, len(minutes))).round(3)
            line_c = (40 + rng.normal(0, 0.1, len(minutes))).round(2)
            rates.append(
                pl.DataFrame({"time": time, "meter": f"FI-{n}", "rate_t_h": read, "temperature_c": line_c})
            )
            wide |= {f"FI-{n} flow (t/h)": read, f"FI-{n} temp (C)": line_c}
        level_mm = (level_mm + rng.normal(0, 0.5, len(minutes))).round(1)
        tank_c = (15 + rng.normal(0, 0.02, len(minutes))).round(2)
        dips.append(
            pl.DataFrame({"time": time, "tank": f"T-{n}", "level_mm": level_mm, "temperature_c": tank_c})
        )
        wide |= {f"T-{n} level (mm)": level_mm, f"T-{n} temp (C)": tank_c}
    entries = [*map(TANK.format, range(TANKS)), *map(METER.format, range(METERS))]
    (folder / "site.toml").write_text(SITE + "".join(entries))
    (folder / "table.csv").write_text("level_mm,volume_m3\n0,0\n15000,15000\n")
    pl.concat(dips).sort("time").write_csv(folder / "dips.csv")
    pl.concat(rates).sort("time").write_csv(folder / "rates.csv")
    pl.DataFrame(wide).write_csv(folder / "historian.csv")
    return {
        "the clean form": [folder / "dips.csv", folder / "rates.csv"],
        "a column for each tag": [folder / "historian.csv"],
    }


def main() -> None:
    with empty_place(None) as source:
        for form, files in write_files(source.folder).items():
            with empty_place(None) as place:
                timed(place, "init", source.folder / "site.toml")
                timing = timed(place, "import", *files, "--json")
                receipt = json.loads(timing.printed)
                report(
                    f"import, {form}", timing, f"{receipt['recorded']:,} readings; {receipt.get('notes', [])}"
                )
                if len(files) > 1:
                    day = ("--from", "2026-04-15", "--to", "2026-04-15")
                    report("balance of a day, building the cache", timed(place, "balance", *day))
                    report("balance of a day", timed(place, "balance", *day))
                    timing = timed(place, "balance", *MONTH, "--json")
                    site = next(row for row in json.loads(timing.printed) if row["scope"] == "site")
                    lost = f"loss {site['loss_kg'] / 1e3:.1f} t of {site['in_kg'] / 1e3:,.0f} t received"
                    report("balance of the month", timing, lost)


if __name__ == "__main__":
    main()
