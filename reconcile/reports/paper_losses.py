"""The imbalance of a period as it was invoiced, split into convention, allowance, instruments and what is left.

The books are in vacuum. An invoice may be in air, or in litres at whatever temperature, and the difference looks
like a loss in the accounts although no product went anywhere.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple, TypedDict

import numpy as np
import polars as pl

from ledger.events.times import DAY_US
from ledger.frames import among, floats, groups
from ledger.metrology.arrays import Floats
from ledger.metrology.buoyancy import mass_per_weight
from ledger.projections.conversion.substances import volume_correction
from ledger.projections.conversion.substances.base import BASE_TEMPERATURE_C
from ledger.projections.movements.split_by_time import cut
from ledger.projections.project import Quantities
from ledger.projections.site_columns import with_epoch
from ledger.site.products import Product
from ledger.site.site import Party, Site
from reconcile.balance.allowances import evaporation_allowance_kg
from reconcile.balance.balances import Balances
from reconcile.balance.scopes import SITE, Scope

col = pl.col

CONVENTIONS = {
    "air": "Invoiced in air, not in vacuum",
    "lpg_factor": "The closed-vessel factor for LPG",
    "volume": "Invoiced by volume at another temperature",
    "tables": "Invoiced by another edition of the tables",
    "recalibration": "New tank tables",
}
LABELS = {
    "invoiced": "Imbalance as invoiced",
    **CONVENTIONS,
    "known": "Known losses, less gains",
    "unchecked": "In parts that could not be checked",
    "located": "Located losses: leaks and missing product",
    "traced": "Traced to an instrument or a record",
    "allowance": "Expected evaporation",
    "instruments": "Within what the instruments can explain",
    "unexplained": "Unexplained",
}
# A new table is one step, and errors of measurement may as well go the other way next month.
_NOT_RECURRING = ("invoiced", "recalibration", "unchecked", "located", "traced", "instruments")
_YEAR_US = 365 * DAY_US


class LossPart(TypedDict):
    """A part of a scope's imbalance as invoiced, or the whole of it. Positive is a loss."""

    scope: str
    # A key of `LABELS`, and its words.
    part: str
    label: str
    mass_kg: float
    # In the site's currency. None if a product has no price; per year, also for a part that does not recur.
    value: float | None
    value_per_year: float | None


class TracedLoss(NamedTuple):
    """What an alarm has added to the period's loss. `part` is "located" for missing product, and else "traced"."""

    part: str
    scope: str
    product: str | None
    mass_kg: float
    value: float | None


class _Amount(NamedTuple):
    mass_kg: float
    value: float | None


@dataclass(frozen=True)
class PaperLosses:
    """Each scope's imbalance as invoiced, then the parts that add up to it; and notes on what had to be assumed."""

    rows: list[LossPart]
    notes: list[str]

    def of(self, scope: str) -> list[LossPart]:
        """Return a scope's rows, without the optional parts that come to nothing."""
        kept = ("invoiced", "instruments", "unexplained")
        return [row for row in self.rows if row["scope"] == scope and (row["mass_kg"] or row["part"] in kept)]


def paper_losses(
    balances: Balances, tickets: Iterable[Quantities], traced: Sequence[TracedLoss] = ()
) -> PaperLosses:
    """Return the split of the imbalance for the site and for each product.

    `balances` are of one period. `tickets` cover that period with every ticket on its own row.
    """
    history, periods = balances.quantities.history, balances.periods
    prices = history.prices_per_t(history.calendar.day_of(periods.end_us))
    by_product, notes = _convention_losses_kg(tickets)
    scope_rows = balances.rows.filter(col("node").is_null()).to_dicts()
    products = {Scope.parse(row["scope"]).id: row for row in scope_rows[1:]}
    for name, row in products.items():
        by_product.setdefault(name, {}).update(_booked_parts_kg(row))
    allowed_kg = allowances_kg(balances)
    periods_per_year = _YEAR_US / (periods.end_us - periods.start_us)
    rows = []
    for row in scope_rows:
        scope = Scope.parse(row["scope"])
        names = list(products) if scope == SITE else [scope.id]
        split = {}
        for part in (*CONVENTIONS, "known"):
            masses_kg = {name: by_product[name].get(part, 0.0) for name in names}
            split[part] = _Amount(sum(masses_kg.values()), _value_of(masses_kg, prices))
        if scope == SITE:  # a unit's hold-up and spills belong to no product's account
            split |= {part: _Amount(kg, split[part].value) for part, kg in _booked_parts_kg(row).items()}
        handled_kg = {
            name: max(products[name][f"{line}_g"] for line in ("in", "out", "closing")) / 1e3
            for name in names
        }
        # The whole loss of an unchecked tank or unit has a line already.
        own = [
            each
            for each in traced
            if (scope == SITE or each.product == scope.id)
            and each.scope not in (row["unchecked_parts"] or ())
        ]
        split |= _split_loss(
            row, {name: allowed_kg.get(name, 0.0) for name in names}, handled_kg, prices, own
        )
        rows += _loss_parts(scope, split, periods_per_year)
    return PaperLosses(rows, notes)


def _booked_parts_kg(row: dict[str, Any]) -> dict[str, float]:
    """Return the two parts that are lines of the scope's account: new tank tables, and known losses less gains."""
    return {
        "recalibration": -row["recalibration_g"] / 1e3,
        "known": (row["known_losses_g"] - row["known_gains_g"]) / 1e3,
    }


def _loss_parts(scope: Scope, split: dict[str, _Amount], periods_per_year: float) -> list[LossPart]:
    """Return the sum of the parts, which is the imbalance as invoiced, and then each part, all rounded."""
    values = [amount.value for amount in split.values()]
    whole = _Amount(
        sum(kg for kg, _ in split.values()), None if None in values else sum(filter(None, values))
    )
    # Adding 0.0 turns a negative zero into zero.
    return [
        LossPart(
            scope=str(scope),
            part=part,
            label=LABELS[part],
            mass_kg=round(kg, 3) + 0.0,
            value=None if value is None else round(value, 2) + 0.0,
            value_per_year=None
            if value is None or part in _NOT_RECURRING
            else round(value * periods_per_year) + 0.0,
        )
        for part, (kg, value) in ({"invoiced": whole} | split).items()
    ]


def _value_of(masses_kg: dict[str, float], prices: dict[str, float]) -> float | None:
    """Return the worth of masses by product at prices per tonne, or None if one that is not zero has no price."""
    moved = {name: kg for name, kg in masses_kg.items() if kg}
    return (
        sum(kg / 1e3 * prices[name] for name, kg in moved.items()) if moved.keys() <= prices.keys() else None
    )


def _split_loss(
    row: dict[str, Any],
    allowed_kg: dict[str, float],
    handled_kg: dict[str, float],
    prices: dict[str, float],
    traced: Sequence[TracedLoss],
) -> dict[str, _Amount]:
    """Return a balance's loss split into unchecked, what alarms have traced, allowance, instruments and unexplained.

    An allowance is taken up only as far as there is a loss.
    """
    found = {}
    for part in ("located", "traced"):
        if own := [each for each in traced if each.part == part]:
            worths = [each.value for each in own]
            found[part] = _Amount(
                sum(each.mass_kg for each in own), None if None in worths else sum(filter(None, worths))
            )
    checked_kg = row["checked_loss_g"] / 1e3 - sum(kg for kg, _ in found.values())
    allowance_kg = sum(allowed_kg.values())
    expected_kg = min(max(checked_kg, 0.0), allowance_kg)
    margin_kg = row["coverage"] * row["checked_u_kg"]
    explained_kg = round(float(np.clip(checked_kg - expected_kg, -margin_kg, margin_kg)), 3)
    parts = {
        "unchecked": (row["loss_g"] - row["checked_loss_g"]) / 1e3,
        "allowance": expected_kg,
        "instruments": explained_kg,
        "unexplained": round(checked_kg - expected_kg - explained_kg, 3),
    }
    handled_value = _value_of(handled_kg, prices)
    if handled_value is None or row["value"] is None or any(value is None for _, value in found.values()):
        return found | {part: _Amount(kg, None if kg else 0.0) for part, kg in parts.items()}
    # Nobody knows of which product a share of the site's loss is, so it has the mean price of all that was handled.
    # The largest share takes what that leaves of the loss's real worth.
    price_per_kg = handled_value / (sum(handled_kg.values()) or 1.0)
    values = {part: kg * price_per_kg for part, kg in parts.items()}
    left = row["value"] - sum(values.values()) - sum(value or 0.0 for _, value in found.values())
    values[max(("instruments", *parts), key=lambda part: abs(parts[part]))] += left
    return found | {part: _Amount(kg, values[part]) for part, kg in parts.items()}


def allowances_kg(balances: Balances) -> dict[str, float]:
    """Return, by product, the evaporation allowed on all that left its tanks in the period."""
    history = balances.quantities.history
    legs = with_epoch(
        balances.postings.legs.drop_nulls("period").filter(among("from", history.ever("tanks"))), history
    )
    allowed_kg: dict[str, float] = {}
    for epoch, name, mass_g in (
        legs.group_by("epoch", "from_product").agg(col("mass_g").sum()).sort("epoch").iter_rows()
    ):
        if product := history.epoch(epoch).products.get(name):
            allowed_kg[name] = allowed_kg.get(name, 0.0) + evaporation_allowance_kg(product, mass_g)
    return allowed_kg


def _traded_flows(quantities: Quantities) -> Iterator[tuple[int, Site, str, str, pl.DataFrame]]:
    """Yield the flows of each party and product: a sign, the site as it then was, the party, the product and the
    rows.

    The sign is +1 for what the party supplied, and -1 for what it took.
    """
    history, bounds_us = quantities.history, (quantities.start_us, quantities.end_us)
    flows = quantities.parts.filter(col("problem").is_null() & (col("mass_g") != 0))
    pieces = cut(flows.with_columns(air_per_vacuum=col("mass_air_g") / col("mass_g")), np.array(bounds_us))
    pieces = with_epoch(pieces.filter(col("time").is_between(*bounds_us, closed="right")), history)
    for end, sign in (("from", 1), ("to", -1)):
        traded = pieces.filter(among(end, history.ever("parties")))
        for (epoch, party, name), index in groups(traded, "epoch", end, "product"):
            site = history.epoch(epoch)
            if party in site.parties and name in site.products:
                yield sign, site, party, name, traded[index]


def _convention_losses_kg(tickets: Iterable[Quantities]) -> tuple[dict[str, dict[str, float]], list[str]]:
    """Return what the invoices add to the loss, by product and part; and notes on what could not be worked out."""
    losses_kg: dict[str, dict[str, float]] = {}
    unknown_kg: dict[tuple[str, str], float] = {}
    for sign, site, party, name, rows in chain.from_iterable(map(_traded_flows, tickets)):
        mass_kg, parts = floats(rows, "mass_g") / 1e3, losses_kg.setdefault(name, {})
        for part, ratio in _invoiced_per_booked(rows, site, site.parties[party], name).items():
            parts[part] = parts.get(part, 0.0) + sign * float(np.nansum(mass_kg * (ratio - 1)))
            if lacking_kg := float(mass_kg[np.isnan(ratio)].sum()):
                unknown_kg[party, name] = unknown_kg.get((party, name), 0.0) + lacking_kg
    return losses_kg, [
        f"{kg / 1e3:,.3f} t of {name} for {party} is taken as invoiced in vacuum: the booked readings do not give "
        "the temperature or density that its invoice basis needs."
        for (party, name), kg in sorted(unknown_kg.items())
    ]


def _invoiced_per_booked(rows: pl.DataFrame, site: Site, party: Party, name: str) -> dict[str, Floats]:
    """Return, by part, each row's invoiced mass over its booked mass. NaN where a row cannot say.

    A volume on an invoice enters the accounts at the density at 15 °C.
    """
    basis, product = party.basis_of(name), site.products[name]
    density15 = floats(rows, "density15_kg_m3")
    if basis == "air":
        return {"lpg_factor" if product.air == "closed-vessel" else "air": floats(rows, "air_per_vacuum")}
    if basis == "closed-vessel":
        return {
            "lpg_factor": floats(rows, "air_per_vacuum")
            * mass_per_weight("closed-vessel", density15, site.settings.air_kg_m3)
        }
    observed = (rows["basis"] == "observed").fill_null(False).to_numpy()
    if basis == "observed":
        return {"volume": np.where(observed, 1 / floats(rows, "vcf"), np.nan)}
    ratios = {}
    if basis in ("20C", "60F"):
        ratios["volume"] = 1 / _vcf(
            product, density15, np.full(rows.height, BASE_TEMPERATURE_C[basis]), rounded=False
        )
    if (
        party.invoice_tables
        and party.invoice_tables != product.tables
        and product.family in ("crude", "refined", "lube")
    ):
        theirs, temperature_c = (
            product.model_copy(update={"tables": party.invoice_tables}),
            floats(rows, "temperature_c"),
        )
        edition = _vcf(theirs, density15, temperature_c) / _vcf(product, density15, temperature_c)
        # A weight goes through no table.
        weighed = rows["basis"].is_in(["air", "vacuum"]).fill_null(False).to_numpy()
        ratios["tables"] = np.where(weighed, 1.0, np.where(observed, edition, np.nan))
    return ratios


def _vcf(product: Product, density15: Floats, temperature_c: Floats, rounded: bool = True) -> Floats:
    """Return the volume correction factors to 15 °C at zero gauge pressure, or NaN if the product has no tables."""
    correction = volume_correction(product)
    if correction is None:
        return np.full(len(density15), np.nan)
    return (correction.rounded_vcf if rounded else correction.vcf)(
        density15, temperature_c, np.zeros(len(density15))
    )
