"""What a process unit holds without declaring it. It is booked as nothing, with an uncertainty.

Each boundary has an error of its own. It closes one period and opens the next, so it cancels between them, and a
month has no more of it than a day.
"""

from dataclasses import replace

import numpy as np
import polars as pl

from ledger.events.times import DAY_US
from ledger.frames import ints
from ledger.projections.quantities import Quantities
from ledger.projections.schemas import Sizing
from ledger.uncertainty.contributions import Contributions, Errors, weight_matrix
from ledger.uncertainty.sources import HOLD_UP, Source
from reconcile.balance.periods import Periods
from reconcile.balance.postings import Postings
from reconcile.balance.scopes import SITE, ScopeKind

col = pl.col

# The hold-up of a unit that states none, as a share of a day's throughput: about three minutes' flow. Columns and drums
# hold some tens of minutes' flow, and level control keeps that to about a tenth.
BUILT_IN_SHARE_OF_A_DAY = 0.002


def with_hold_up(postings: Postings, quantities: Quantities, periods: Periods) -> Postings:
    """Return the postings with each unit's `hold_up` in each period, and the rows of `errors` that it refers to."""
    history = quantities.history
    if not history.ever("units"):
        return postings
    nodes = {*history.ever("tanks"), *history.ever("units")}
    passed_to = _passed_to(quantities, periods)
    throughput_kg = _throughput_kg(postings, history.ever("units"))
    contributions, found = Contributions(), []
    for period in range(len(periods)):
        ends_us = np.array(periods.boundaries_us[period : period + 2])
        days = max((ends_us[1] - ends_us[0]) / DAY_US, 1)
        # At a boundary the site is as it was just before, for both of the periods that meet there.
        sites = [history.at(at_us) for at_us in ends_us.tolist()]
        for name in history.ever("units"):
            built_in_kg = BUILT_IN_SHARE_OF_A_DAY * throughput_kg.get((period, name), 0) / days
            stated_t = [site.units[name].holdup_t if name in site.units else 0 for site in sites]
            u_kg = np.array([built_in_kg if each is None else each * 1e3 for each in stated_t])
            node: str | None = name
            for _ in history.ever("units"):
                node = passed_to.get((period, node), node)
            if u_kg.any() and node in nodes:
                (row,) = contributions.new_rows(1).tolist()
                source = Source(f"unit:{name}", HOLD_UP, "random")
                contributions.add(source, np.array([row, row]), u_kg * [1, -1], -ends_us)
                found.append((period, name, node, postings.errors.count + row))
    return replace(
        postings,
        errors=postings.errors.joined(contributions.errors()),
        hold_up=pl.DataFrame(found, postings.hold_up.schema, orient="row"),
    )


def hold_up_errors(postings: Postings, scopes: pl.DataFrame, left_out: pl.DataFrame) -> Errors:
    """Return what hold-up adds to the errors of each `row` of the scopes. `left_out` has each row's nodes to skip."""
    held, keys = postings.hold_up, ["period", "node"]
    tanks = scopes.filter(ScopeKind.TANK.matches()).select(keys)
    products = postings.holdings.unique(keys, keep="last", maintain_order=True).join(tanks, on=keys)
    members = pl.concat(
        [
            held.join(scopes.select(*keys, "scope"), on=keys),
            held.with_columns(scope=pl.lit(str(SITE))),
            held.join(products.select(*keys, scope=ScopeKind.PRODUCT.scope_of("product")), on=keys),
        ]
    ).join(scopes.select("period", "scope", "row"), on=["period", "scope"])
    members = members.join(left_out, on=["row", "node"], how="anti")
    shape = scopes.height, postings.errors.count
    return postings.errors.combined(
        weight_matrix(ints(members, "row"), ints(members, "error_row"), np.ones(members.height), shape)
    )


def _passed_to(quantities: Quantities, periods: Periods) -> dict[tuple[int, str | None], str | None]:
    """Return, by period and unit, the other end of the flow that the unit's balance sized all through that period.

    Such a unit closes by construction. What it gains or gives up goes into the flow's figure, and shows at that end.
    """
    parts = quantities.cut_parts.filter(col("problem").is_null(), sizing=Sizing.UNIT_BALANCE.value)
    passed_to: dict[tuple[int, str | None], str | None] = {}
    for period in range(len(periods)) if parts.height else ():
        start_us, end_us = periods.boundaries_us[period : period + 2]
        overlap_us = col("time").clip(start_us, end_us) - col("start").clip(start_us, end_us)
        sizing = quantities.sizing_spans.group_by("place").agg(overlap_us=overlap_us.sum())
        throughout = set(sizing.filter(col("overlap_us") >= end_us - start_us)["place"])
        within = parts.filter(overlap_us > 0).sort("mass_g", "from", "to")
        for unit, source, destination in within.select("sized_at", "from", "to").iter_rows():
            if unit in throughout:
                passed_to[period, unit] = destination if source == unit else source
    return passed_to


def _throughput_kg(postings: Postings, units: list[str]) -> dict[tuple[int, str], float]:
    """Return, by period and unit, the larger of what went in and what came out."""
    entries = postings.entries.filter(col("node").is_in(units), col("line").is_in(["in", "out"]))
    entries = entries.with_columns(postings.terms["mass_g"].gather(entries["term"]))
    lines = entries.group_by("period", "node", "line").agg(col("mass_g").sum().abs())
    largest = lines.group_by("period", "node").agg(col("mass_g").max())
    return {(period, unit): mass_g / 1e3 for period, unit, mass_g in largest.iter_rows()}
