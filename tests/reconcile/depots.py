"""A simulated depot with steady trade, written out as its files, for tests that plant one fault."""

import numpy as np

from tests.books import DEPOT, TANK_B

NOISY = DEPOT.replace('systematic = "0.1 %"', 'systematic = "0.1 %", random = "0.02 %"')
TWO_TANKS = (
    NOISY.replace('from = "A"\nto = "Buyer"', 'from = "B"\nto = "Buyer"')
    + TANK_B
    + '\n[meters.MID]\nmeasures = "mass"\nfrom = "A"\nto = "B"\nproduct = "diesel"\nbudget = "meter"\n'
)


def trade(desk, days=20, site=NOISY, lost_kg=None, reads=None, level_mm=None, left_out=(), seed=1):
    """About 1,000 t a day through each meter, in March 2026, with errors as the budgets state them.

    `lost_kg` is by day, out of tank A; `reads` by meter and day, a factor; `level_mm` maps a day and A's true level
    to the one that is written down. Returns the tickets in `left_out`, by number, as a file.
    """
    rng, tickets, dips, late = np.random.default_rng(seed), [], [], []
    chain = (
        {"IN": (None, "A"), "MID": ("A", "B"), "OUT": ("B", None)}
        if "MID" in site
        else {"IN": (None, "A"), "OUT": ("A", None)}
    )
    stocks_kg = {tank: 4e6 for ends in chain.values() for tank in ends if tank}
    biases = {meter: rng.normal(1, 0.001) for meter in chain}
    for day in range(days + 1):
        for meter, (source, destination) in chain.items() if day else ():
            mass_kg = rng.uniform(0.8e6, 1.2e6)
            stocks_kg = {
                tank: kg + mass_kg * ((tank == destination) - (tank == source))
                for tank, kg in stocks_kg.items()
            }
            shown_kg = mass_kg * biases[meter] * rng.normal(1, 0.0002) * (reads or {}).get((meter, day), 1)
            number = f"{meter}{day}"
            (late if number in left_out else tickets).append(
                f"{number},2026-03-{day:02} 12:00,{meter},{shown_kg:.0f}"
            )
        stocks_kg["A"] -= (lost_kg or {}).get(day, 0)
        for tank, kg in stocks_kg.items():
            level = round(kg / 800 + rng.normal(0, 1), 1)
            level = level_mm(day, level) if level_mm and tank == "A" else level
            dips.append(f"2026-03-{day + 1:02} 00:00,{tank},{level},15,800")
    header = "ticket,time,meter,mass_kg"
    desk.init(site).load(
        "\n".join([header, *tickets]), "\n".join(["time,tank,level_mm,temperature_c,density15_kg_m3", *dips])
    )
    return "\n".join([header, *late])


def alarms(found):
    return [row for row in found if row["severity"] == "alarm" and row["status"] != "cleared"]
