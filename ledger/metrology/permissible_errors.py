"""Maximum permissible errors of scales and meters, following OIML R 76, R 106 and R 117.

These are legal limits, not standard uncertainties: a budget takes them as rectangular half-widths.
An accuracy class that a recommendation does not have raises ValueError.
"""

from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from ledger.metrology.arrays import Floats, Limit, outside, within
from ledger.metrology.rounding import round_half_away

_T = TypeVar("_T")

R106_PCT = {0.2: 0.10, 0.5: 0.25, 1.0: 0.50, 2.0: 1.00}
# The whole measuring system (line A), then the meter alone (line B).
R117_PCT = {0.3: (0.3, 0.2), 0.5: (0.5, 0.3), 1.0: (1.0, 0.6), 1.5: (1.5, 1.0), 2.5: (2.5, 1.5)}


def r76_kg(load_kg: Floats, interval_kg: float, *, in_service: bool) -> Floats:
    """Return the error limit of one weighing on a static scale of class III.

    `interval_kg` is its verification interval e. In service the limit is twice that at verification.
    """
    intervals = np.round(load_kg / interval_kg, 7)
    at_verification = interval_kg * np.select([intervals <= 500, intervals <= 2000], [0.5, 1.0], 1.5)
    return within(at_verification * (2 if in_service else 1), r76_limits(load_kg, interval_kg))


def r76_limits(load_kg: Floats, interval_kg: float) -> list[Limit]:
    """Return the limit on the load that a scale of class III can weigh."""
    heaviest_kg = 10_000 * interval_kg
    return [
        Limit(outside(load_kg, 0, heaviest_kg), f"a load up to {heaviest_kg:,.10g} kg (10,000 intervals)")
    ]


def r76_notices(load_kg: Floats, interval_kg: float) -> list[Limit]:
    """Return the bound of the minimum load.

    Below its minimum load a scale still has an error limit, but may not be used for trade.
    """
    return [
        Limit(load_kg < 20 * interval_kg, f"a load of at least {20 * interval_kg:,.10g} kg (20 intervals)")
    ]


def r106_kg(
    mass_kg: Floats,
    accuracy_class: float,
    max_wagon_kg: float,
    interval_kg: float,
    wagons: Floats | int = 1,
    *,
    in_service: bool,
) -> Floats:
    """Return the error limit of a wagon weighed in motion, or of a whole train of `wagons`."""
    share = _of_class(R106_PCT, accuracy_class, "R 106") / 100
    counted = np.minimum(wagons, 10)
    by_mass = round_half_away(share * np.maximum(mass_kg, 0.35 * max_wagon_kg * counted), interval_kg)
    at_verification = np.maximum(by_mass, counted * interval_kg)
    return within(at_verification * (2 if in_service else 1), r106_limits(mass_kg, max_wagon_kg, wagons))


def r106_limits(mass_kg: Floats, max_wagon_kg: float, wagons: Floats | int = 1) -> list[Limit]:
    """Return the limit on the mass that so many wagons can have."""
    fits = (mass_kg >= 0) & (mass_kg <= max_wagon_kg * wagons) & (wagons >= 1)
    return [Limit(~fits, f"a mass up to {max_wagon_kg:,.10g} kg a wagon")]


def r117(
    litres_or_kg: Floats, accuracy_class: float, minimum_quantity: float = 0.0, *, meter_only: bool = False
) -> Floats:
    """Return the error limit of one delivery of a liquid.

    It is in the unit of the delivery and of the system's minimum measured quantity.
    """
    system_pct, meter_pct = _of_class(R117_PCT, accuracy_class, "R 117")
    proportional = litres_or_kg * (meter_pct if meter_only else system_pct) / 100
    error = np.maximum(proportional, 2 * minimum_quantity * system_pct / 100)
    return within(error, r117_limits(litres_or_kg, minimum_quantity))


def r117_limits(litres_or_kg: Floats, minimum_quantity: float = 0.0) -> list[Limit]:
    """Return the limit on the smallest delivery that the recommendation covers."""
    smallest = max(2.0, minimum_quantity)
    return [Limit(~(litres_or_kg >= smallest), f"a delivery of at least {smallest:,.10g} litres or kg")]


def _of_class(table: Mapping[float, _T], accuracy_class: float, recommendation: str) -> _T:
    if accuracy_class not in table:
        known = ", ".join(f"{each:g}" for each in table)
        raise ValueError(f"OIML {recommendation} has the classes {known}, not {accuracy_class:g}.")
    return table[accuracy_class]
