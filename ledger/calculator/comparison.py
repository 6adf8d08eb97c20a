"""Compares three ways of measuring one batch: by hand dips, by an automatic gauge, and by a meter."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ledger.calculator.budget import ContributionLine, ranked_contributions
from ledger.calculator.readings import DESTINATION, description_from
from ledger.calculator.unrecorded import NOON_US, checked_rows, project_unrecorded
from ledger.errors import RefusedError, one_of
from ledger.events.measurements import METER_TICKET, SAMPLE, TANK_DIP
from ledger.events.times import HOUR_US
from ledger.remedies import Action, Remedy
from ledger.site.equipment import Tank
from ledger.site.site import Site
from ledger.site.types import Table
from ledger.site.validation import validate_site

_METER = "(meter)"
_TALLEST_MM = 30_000.0


@dataclass(frozen=True)
class Delivery:
    """A batch that leaves `tank` of a site, or else an upright cylinder of `diameter_m`, down to `closing_mm`."""

    volume_m3: float
    temperature_c: float
    closing_mm: float
    density15_kg_m3: float | None
    price_per_t: float | None
    family: str | None
    diameter_m: float | None
    tank: str | None


@dataclass(frozen=True)
class MethodUncertainty:
    """The batch's mass and standard uncertainty by one method.

    `at_risk_t` is the expanded uncertainty, and `at_risk` that at the product's price: an interval, not an expected
    loss.
    """

    method: str
    budget: str
    mass_kg: float
    u_kg: float
    at_risk_t: float
    at_risk: float | None
    lines: list[ContributionLine]


@dataclass(frozen=True)
class Comparison:
    """The tank's gauge before and after the batch, and the batch as each method would measure it."""

    opening_mm: float
    closing_mm: float
    coverage: float
    currency: str | None
    ways: list[MethodUncertainty]


def compare(delivery: Delivery, budgets: dict[str, str], site: Site | None) -> Comparison:
    """Return how well each method would measure the batch.

    `budgets` names one for each of "hand dip", "automatic gauge" and "meter". One sample serves all three.
    """
    if not 0 < delivery.volume_m3 < math.inf:
        raise RefusedError("The batch needs a volume above zero.")
    description, name = _described(delivery, site)
    site = validate_site(description, None, [])
    product_name = site.tanks[name].product
    product = site.products[product_name]
    if product.family in ("gas", "lng", "solid") or product.density15_kg_m3 is None:
        raise RefusedError(
            "The comparison is for a liquid with a density at 15 °C.",
            remedies=[Remedy(Action.DENSITY15_KG_M3, "to state one")],
        )
    gauge, levels_mm = _levels_mm(site.tanks[name], delivery)
    route = {"from": name, "to": DESTINATION, "product": product_name}
    common = {**route, "movement": "batch", "temperature_c": delivery.temperature_c}
    dips = [
        common | {"tank": name, "stage": stage, "time": time_us, gauge: gauge_mm}
        for stage, time_us, gauge_mm in zip(
            ("before", "after"), (NOON_US - HOUR_US, NOON_US), levels_mm, strict=True
        )
    ]
    ticket = common | {"ticket": "1", "meter": _METER, "volume_m3": delivery.volume_m3}
    sample = {
        "sample": "1",
        "of": "batch",
        "product": product_name,
        "density15_kg_m3": product.density15_kg_m3,
    }
    ways = []
    for method, budget in budgets.items():
        entry = description["meters"][_METER] if method == "meter" else description["tanks"][name]
        entry["budget"] = budget
        site = validate_site(description, None, [])
        kind, rows = (METER_TICKET, [ticket]) if method == "meter" else (TANK_DIP, dips)
        quantities = project_unrecorded(
            site, {kind: checked_rows(kind, rows, site), SAMPLE: checked_rows(SAMPLE, [sample], site)}
        )
        flow = quantities.flows.filter(movement="batch").row(0, named=True)
        if problem := quantities.dips["problem"].drop_nulls().first() or flow["problem"]:
            raise RefusedError(f"The batch has no figure by {method}: {problem!s}.")
        u_kg = float(quantities.errors.u_kg[flow["error_row"]])
        at_risk_t = site.settings.coverage * u_kg / 1e3
        money = None if product.price_per_t is None else at_risk_t * product.price_per_t
        lines = [line for line, _ in ranked_contributions(quantities, flow["error_row"])]
        ways.append(MethodUncertainty(method, budget, flow["mass_g"] / 1e3, u_kg, at_risk_t, money, lines))
    return Comparison(*levels_mm, site.settings.coverage, site.settings.currency, ways)


def _described(delivery: Delivery, site: Site | None) -> tuple[dict[str, Any], str]:
    """Return the site's description with the tank, its product and a meter in it; and the tank's name."""
    description, name = description_from(site), delivery.tank or "(tank)"
    tanks, products = description.setdefault("tanks", {}), description.setdefault("products", {})
    if (delivery.tank is None) == (delivery.diameter_m is None):
        raise RefusedError(
            "The tank is either a cylinder of a given diameter or a tank of a site; one of the two.",
            remedies=[
                Remedy(Action.DIAMETER_M, "for a cylinder"),
                Remedy(Action.TANK, "for a tank of a site"),
                Remedy(Action.SITE, "to name that site"),
            ],
        )
    if delivery.diameter_m is not None:
        if not 0.1 <= delivery.diameter_m <= 200:
            raise RefusedError("The tank needs a diameter from 0.1 to 200 m.")
        full_m3 = math.pi * delivery.diameter_m**2 / 4 * _TALLEST_MM / 1e3
        table = Table(name="a cylinder", gauge="level_mm", gauge_mm=(0, _TALLEST_MM), volume_m3=(0, full_m3))
        tanks[name] = {"product": "(product)", "table": table.model_dump()}
        products["(product)"] = {"family": "refined"}
    elif name not in tanks:
        raise RefusedError(f"The site has no tank {name!r}; {one_of(name, tanks)}")
    given = {key: getattr(delivery, key) for key in ("family", "density15_kg_m3", "price_per_t")}
    products[tanks[name]["product"]] |= {key: value for key, value in given.items() if value is not None}
    # The site's own totalizers have no readings here, and would count as unknown flow at the tank.
    description["meters"] = {_METER: {}}
    return description, name


def _levels_mm(tank: Tank, delivery: Delivery) -> tuple[str, tuple[float, float]]:
    """Return the table's gauge column, and its readings before and after the batch."""
    if tank.table is None:
        raise RefusedError("The tank has no capacity table to dip it by.")
    table = tank.table.capacity
    opening_m3 = table.volume_m3(np.array([delivery.closing_mm])) + delivery.volume_m3
    if not opening_m3[0] <= table.volumes_m3.max():
        raise RefusedError(
            f"A batch of {delivery.volume_m3:,g} m³ that closes at {delivery.closing_mm:,g} mm does not fit the "
            f"tank, whose table runs from {table.gauge_mm[0]:,g} to {table.gauge_mm[-1]:,g} mm "
            f"and holds {table.volumes_m3.max():,.0f} m³."
        )
    return tank.table.gauge, (float(table.gauge_at(opening_m3)[0]), delivery.closing_mm)
