"""Turns quantities into signed entries in the accounts of tanks and units, from which every balance is a sum.

Four words are used throughout:

    node    a tank or a process unit
    leg     all that moved along one route (from, to, product, method, instrument) between two consecutive cuts
    term    an amount that a balance adds or subtracts: a leg, or a dip
    entry   a term, with a sign, on one line of one node's account

Time is cut at each boundary and at each dip used, so every stock and every flow is a whole number of terms.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl
from scipy import sparse

from ledger.events.times import MAX_TIME_US, MIN_TIME_US
from ledger.frames import among, groups, ints, known_sum, selected
from ledger.projections.movements.split_by_time import cut, piece_weights
from ledger.projections.project import Quantities
from ledger.projections.schemas import AMOUNTS
from ledger.uncertainty.contributions import Errors, weight_matrix
from reconcile.balance.periods import Periods
from reconcile.balance.stocks import TankStocks, hold_up, tank_stocks

col = pl.col

# How each line of a node's account enters its loss. A heel is what is left in a tank when its product changes.
LOSS_SIGNS = {
    "opening": 1,
    "in": 1,
    "heel_in": 1,
    "recalibration": 1,
    "out": -1,
    "heel_out": -1,
    "closing": -1,
}
_ROUTE = ("from", "to", "product", "method", "instrument")
_HOLD_UP = {"period": pl.Int64, "unit": pl.String, "node": pl.String, "error_row": pl.Int64}


@dataclass(frozen=True)
class Postings:
    """The entries of every node in every period, and the terms that they refer to.

    `schemas` explains the columns of the frames. `terms` has the legs first and then the dips, and a `term`
    anywhere is a row of it, of `weights` and of `errors`.
    """

    entries: pl.DataFrame
    legs: pl.DataFrame
    terms: pl.DataFrame
    # Each term as a weighted sum of the rows of `Quantities.errors`, and the errors that follow.
    weights: sparse.csr_array
    errors: Errors
    stocks: dict[str, TankStocks]
    # What each node held in each period, even a tank with no entries.
    holdings: pl.DataFrame
    # For a period and a unit, the row of `errors`, after the terms', of its undeclared opening less closing contents.
    # `node` is where that shows as a loss.
    hold_up: pl.DataFrame = field(default_factory=lambda: pl.DataFrame(schema=_HOLD_UP))


def is_unrouted(end: str) -> pl.Expr:
    """Return an expression that is true where nothing says what the end "from" or "to" of a meter's flow is.

    Such a flow stays in the site's books, on an account that has no node, so that it is neither lost nor guessed at.
    """
    return col(end).is_null() & (col("method") != "adjustment")


def post(quantities: Quantities, periods: Periods) -> Postings:
    """Return the entries that the booked flows and the usable dips make in each period."""
    usable = quantities.dips.with_row_index("dip").filter(col("problem").is_null())
    by_tank = usable.select("instrument", "calibration", "product", "time", "dip").partition_by(
        "instrument", as_dict=True
    )
    stocks = {
        tank: tank_stocks(tank, by_tank.get((tank,), usable.clear()), quantities, periods)
        for tank in quantities.history.ever("tanks")
    }
    lines = {tank: found.lines for tank, found in stocks.items()} | {
        unit: hold_up(declared, quantities, periods)
        for (unit,), declared in by_tank.items()
        if unit not in stocks
    }
    stock_lines = pl.DataFrame(
        [
            (line.period, tank, line.product, line.line, line.sign, line.stock.dip, *line.stock[:2])
            for tank, found in lines.items()
            for line in found
        ],
        schema={"period": pl.Int64, "node": pl.String, "product": pl.String, "line": pl.String}
        | dict.fromkeys(("sign", "dip", "at_us", "dipped_us"), pl.Int64),
        orient="row",
    )
    times_us = [
        np.array([MIN_TIME_US, *periods.boundaries_us, MAX_TIME_US]),
        ints(stock_lines, "at_us"),
        ints(stock_lines, "dipped_us"),
    ]
    legs, leg_weights = _legs(quantities, periods, np.unique(np.concatenate(times_us)))

    used = np.unique(stock_lines["dip"].drop_nulls().to_numpy())
    dips = quantities.dips[used]
    shape = dips.height, quantities.errors.count
    dip_weights = weight_matrix(np.arange(dips.height), ints(dips, "error_row"), np.ones(dips.height), shape)
    weights = sparse.vstack([leg_weights, dip_weights], format="csr")
    terms = pl.concat(part.select(AMOUNTS) for part in (legs, dips))

    account = ("period", "node", "product", "line", "term", "sign")
    dipped = stock_lines.drop_nulls("dip")
    entries = [
        dipped.with_columns(term=pl.Series(legs.height + np.searchsorted(used, ints(dipped, "dip")))),
        *_rolls(stock_lines, legs),
        *(
            legs.filter(col("period").is_not_null() & (col(f"{end}_inside") | is_unrouted(end))).with_columns(
                node=end, product=f"{end}_product", line=pl.lit(line), sign=pl.lit(1, pl.Int64)
            )
            for end, line in (("from", "out"), ("to", "in"))
        ),
    ]
    joined = pl.concat(part.select(account) for part in entries)
    holdings = stock_lines.select("period", "node", "product")
    return Postings(joined, legs, terms, weights, quantities.errors.combined(weights), stocks, holdings)


def _legs(
    quantities: Quantities, periods: Periods, cuts_us: np.ndarray
) -> tuple[pl.DataFrame, sparse.csr_array]:
    """Return the legs of the booked flows that have a mass, and each leg's weights on the error rows."""
    columns = (*_ROUTE, "start", "time", "error_row", "rate_variation", *AMOUNTS)
    pieces = cut(
        selected(quantities.parts_with((*columns, "problem")), col("problem").is_null(), columns), cuts_us
    )
    pieces = pieces.with_columns(time=pl.Series(cuts_us[np.searchsorted(cuts_us, ints(pieces, "time"))]))
    keys = ("time", *_ROUTE)
    legs = pieces.group_by(keys).agg(map(known_sum, AMOUNTS)).sort(keys)
    legs = legs.with_columns(term=pl.int_range(pl.len()))
    term_of = pieces.select(keys).join(legs, on=keys, how="left", nulls_equal=True, maintain_order="left")
    weights = piece_weights(pieces, ints(term_of, "term"), (legs.height, quantities.errors.count))

    period = pl.Series(np.searchsorted(periods.boundaries_us, ints(legs, "time")) - 1)
    nodes = quantities.history.ever("tanks") + quantities.history.ever("units")
    legs = legs.with_columns(
        pl.when(period.is_between(0, len(periods) - 1)).then(period).alias("period"),
        *(among(end, nodes).alias(f"{end}_inside") for end in ("from", "to")),
        # In a tank, product is what the tank holds. A leg with another name at one end is a regrade.
        *(
            pl.coalesce(quantities.tank_products.of(legs, end), "product").alias(f"{end}_product")
            for end in ("from", "to")
        ),
    )
    return legs, weights


def _rolls(stock_lines: pl.DataFrame, legs: pl.DataFrame) -> list[pl.DataFrame]:
    """Return the entries of the legs that carry each stock from its dip to its own time."""
    rolls, stock_lines = [], stock_lines.filter(col("at_us") != col("dipped_us"))
    for (tank,), index in groups(stock_lines, "node"):
        lines = stock_lines[index]
        here = legs.filter((col("from") == tank) | (col("to") == tank))
        at, dipped = (
            np.searchsorted(ints(here, "time"), ints(lines, time), side="right")
            for time in ("at_us", "dipped_us")
        )
        counts = np.abs(at - dipped)
        line = np.repeat(np.arange(lines.height), counts)
        leg = np.arange(len(line)) + np.repeat(np.minimum(at, dipped) - np.cumsum(counts) + counts, counts)
        inward = np.where((here["to"] == tank).fill_null(False).to_numpy(), 1, -1)
        rolls.append(
            lines[line].with_columns(
                term=here["term"].gather(leg),
                sign=col("sign") * pl.Series(np.sign(at - dipped)[line] * inward[leg]),
            )
        )
    return rolls


def summed(entries: pl.DataFrame, postings: Postings, keys: Sequence[str]) -> tuple[pl.DataFrame, Errors]:
    """Return the signed total of the entries' terms for each value of `keys`, in that order, and their errors."""
    amounts = entries.hstack(postings.terms[entries["term"]].select(pl.all() * entries["sign"]))
    totals = amounts.group_by(keys).agg(map(known_sum, AMOUNTS)).sort(keys)
    numbered = entries.join(totals.select(keys).with_row_index("total"), on=keys, nulls_equal=True)
    shape = totals.height, postings.errors.count
    weights = weight_matrix(ints(numbered, "total"), ints(numbered, "term"), ints(numbered, "sign"), shape)
    return totals, postings.errors.combined(weights)
