"""What the books moved on a day, how far each place is out, and where a loss at a place would show."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from ledger.frames import ints
from ledger.projections.schemas import Sizing
from reconcile.balance.balances import Balances
from reconcile.balance.scopes import ROUNDING_KG, Scope
from reconcile.balance.unchecked import UncheckedCode

col = pl.col

_FLOW_COLUMNS = ("time", "start", "kind", "method", "instrument", "ref", "from", "to", "product", "mass_g")
# Sized flows form a forest, and a loss is followed through so many of them.
_LONGEST_CHAIN = 8


class Imbalance(NamedTuple):
    """The day's loss of a tank or unit that stands alone, or of an envelope of them."""

    nodes: tuple[str, ...]
    loss_kg: float  # positive is missing product
    u_kg: float  # standard uncertainty, never zero


class SizedFlow(NamedTuple):
    """A flow that one place's balance sized, so that it hands on what that place lost between two times."""

    place: str
    opens_us: int
    closes_us: int
    onward: str  # where the loss shows instead
    start_us: int  # and in which time
    end_us: int


@dataclass(frozen=True)
class BookedFlows:
    """One day's booked flows and imbalances."""

    flows: pl.DataFrame  # the parts that have a mass, in order of time
    imbalances: list[Imbalance]  # of all that can be checked
    sized: list[SizedFlow]

    @cached_property
    def _sized_at(self) -> dict[str, dict[tuple[int, int], list[SizedFlow]]]:
        found: dict[str, dict[tuple[int, int], list[SizedFlow]]] = defaultdict(lambda: defaultdict(list))
        for each in self.sized:
            found[each.place][each.opens_us, each.closes_us].append(each)
        return found

    def shows_at(self, place: str, start_us: int, end_us: int, depth: int = 0) -> dict[str, float]:
        """Return the share of a steady loss at a place, in that time, that shows in each place's balance."""
        shares: dict[str, float] = defaultdict(float, {place: 1.0})
        for (opens_us, closes_us), flows in self._sized_at[place].items() if depth < _LONGEST_CHAIN else ():
            within = (min(end_us, closes_us) - max(start_us, opens_us)) / (end_us - start_us)
            running_us = sum(each.end_us - each.start_us for each in flows)
            for each in flows if within > 0 else ():
                share = within * (each.end_us - each.start_us) / running_us
                shares[place] -= share
                for node, part in self.shows_at(each.onward, each.start_us, each.end_us, depth + 1).items():
                    shares[node] += share * part
        return {node: share for node, share in shares.items() if abs(share) > 1e-9}

    def fingerprint_values(self) -> tuple[object, ...]:
        """Return the plain values by which this enters a day's fingerprint."""
        return self.flows.write_csv(), self.sized


def booked_by_period(balances: Balances) -> list[BookedFlows]:
    """Return each period's booked flows."""
    boundaries_us = np.array(balances.periods.boundaries_us)

    def with_period(rows: pl.DataFrame) -> pl.DataFrame:
        return rows.with_columns(period=pl.Series(np.searchsorted(boundaries_us, ints(rows, "time")) - 1))

    flows = balances.quantities.parts_with(_FLOW_COLUMNS).filter(col("mass_g") > 0).sort(_FLOW_COLUMNS)
    firsts = np.searchsorted(ints(flows, "time"), boundaries_us, "right").tolist()
    sized: dict[int, list[SizedFlow]] = defaultdict(list)
    for period, *values in _sized_flows(with_period(balances.quantities.cut_parts)).iter_rows():
        sized[period].append(SizedFlow(*values))
    imbalances = _imbalances(balances)
    return [
        BookedFlows(flows[firsts[period] : firsts[period + 1]], imbalances[period], sized[period])
        for period in range(len(balances.periods))
    ]


def _sized_flows(parts: pl.DataFrame) -> pl.DataFrame:
    """Return the period and the fields of each `SizedFlow`."""
    parts = parts.filter(col("problem").is_null())
    remainders = parts.filter(sizing=Sizing.REMAINDER.value).unique(["period", "flow"], keep="last")
    sized = parts.drop_nulls(["sized_at", "began", "ended"]).join(
        remainders.select("period", "flow", "from", "to", "start", "time"),
        on=["period", "flow"],
        how="left",
        suffix="_rest",
    )
    is_source = col("sized_at") == col("from")
    far = pl.when(is_source).then("to").otherwise("from")
    # The far end of a measured flow has both this part and the remainder, and sees only their sum.
    to_rest = far == pl.when(is_source).then("to_rest").otherwise("from_rest")
    return (
        sized.select(
            *("period", "sized_at", "began", "ended"),
            pl.when(to_rest & is_source)
            .then("from_rest")
            .when(to_rest)
            .then("to_rest")
            .otherwise(far)
            .alias("on"),
            *(
                pl.when(to_rest).then(f"{name}_rest").otherwise(name).alias(name)
                for name in ("start", "time")
            ),
        )
        .with_columns(col("on").fill_null(""))
        .sort(pl.all())
    )


def _imbalances(balances: Balances) -> dict[int, list[Imbalance]]:
    """Return each period's imbalances, by their first node."""
    is_alone = col("checked_with").list.len() == 0
    is_complete = col("unchecked").is_null() | (
        ~is_alone & (col("unchecked_code") == UncheckedCode.CLOSES_BY_CONSTRUCTION)
    )
    rows = (
        balances.rows.drop_nulls("node")
        .filter(is_complete)
        .select(
            *("period", "node", "checked_with"),
            pl.when(is_alone).then("loss_g").otherwise("envelope_loss_g"),
            pl.when(is_alone).then("u_kg").otherwise("envelope_u_kg"),
        )
    )
    found: dict[int, dict[tuple[str, ...], Imbalance]] = defaultdict(dict)
    for period, node, others, loss_g, u_kg in rows.drop_nulls().iter_rows():
        nodes = tuple(sorted([node, *(Scope.parse(other).id for other in others)]))
        found[period][nodes] = Imbalance(nodes, loss_g / 1e3, round(u_kg + ROUNDING_KG, 1))
    return defaultdict(list, {period: sorted(each.values()) for period, each in found.items()})
