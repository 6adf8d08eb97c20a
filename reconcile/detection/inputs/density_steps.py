"""The tanks whose mass is out on a day while their volume at 15 °C balances: only their density has changed."""

from collections import defaultdict
from typing import NamedTuple

import polars as pl

from ledger.projections.quantities import Quantities
from reconcile.balance.balances import Balances
from reconcile.balance.scopes import ROUNDING_KG
from reconcile.detection.inputs.dip_intervals import DipIntervals

col = pl.col

# The mass must be out by so many standard uncertainties. Its direction then tells the cause, so no alarm is at stake.
_LEAST_Z = 4.0
# The volume balances if it accounts for less than this share of the mass.
_MOST_VOLUME_SHARE = 1 / 3


class DensityStep(NamedTuple):
    """A change in a tank's density that its receipts do not account for."""

    tank: str
    loss_kg: float  # what that adds to its loss
    density15_kg_m3: float  # at its closing dip
    step_kg_m3: float
    sample: str  # that brought it, or "" if the dip states its own density


def density_steps_by_period(balances: Balances, intervals: DipIntervals) -> dict[int, list[DensityStep]]:
    """Return each period's steps, by tank."""
    out = balances.rows.drop_nulls(["node", "loss_g", "loss_ml"]).filter(
        col("loss_g").abs() / 1e3 > _LEAST_Z * (col("u_kg") + ROUNDING_KG)
    )
    found, quantities = defaultdict(list), balances.quantities
    for period, tank, loss_g, loss_ml in (
        out.select("period", "node", "loss_g", "loss_ml").sort("node").rows()
    ):
        opening, closing = intervals.dips[period].get(tank, (None, None))
        if not (opening and closing and closing.mass_kg and (density := closing.density15_kg_m3)):
            continue
        loss_kg, by_volume_kg = loss_g / 1e3, loss_ml / 1e6 * density
        if abs(by_volume_kg) < _MOST_VOLUME_SHARE * abs(loss_kg):
            sample = _latest_sample(quantities, tank, opening.time_us, closing.time_us)
            step = (by_volume_kg - loss_kg) / closing.mass_kg * density
            if sample or closing.has_own_density:
                sample = "" if closing.has_own_density else sample
                found[period].append(
                    DensityStep(
                        tank, round(loss_kg - by_volume_kg), round(density, 1), round(step, 1), sample
                    )
                )
    return found


def _latest_sample(quantities: Quantities, tank: str, opened_us: int, closed_us: int) -> str:
    """Return the last sample of a tank that can serve its closing dip and not its opening one; "" if there is none."""
    window_us = quantities.history.at(closed_us).settings.dip_window_us
    samples = quantities.samples.filter(
        col("of") == tank, col("time") > opened_us, col("time") <= closed_us + window_us
    )
    return str(samples["sample"][-1]) if samples.height else ""
