"""Receipts and deliveries across the site's fence, by customer, owner, duty status and product."""

import polars as pl

from ledger.frames import among, known_sum
from ledger.projections.movements.split_by_time import cut, piece_weights
from ledger.projections.project import Quantities
from ledger.projections.schemas import AMOUNTS
from reconcile.balance.accounts import with_roles
from reconcile.reports.listings import in_users_units

col = pl.col


def receipts_and_deliveries(quantities: Quantities, by: list[str]) -> pl.DataFrame:
    """Return the booked totals that came from or went to a party, with their standard uncertainty `u_kg`.

    There is a row for each direction, product and value of the columns `by`, which are any of `owner` and
    `duty_status`. A flow that states neither takes it from another row of its movement; null means not
    stated.
    """
    pieces, parties = _pieces(quantities, by), quantities.history.ever("parties")
    pieces = pl.concat(
        pieces.filter(among(end, parties)).with_columns(direction=pl.lit(direction))
        for end, direction in (("from", "receipt"), ("to", "delivery"))
    )
    return _totals(quantities, pieces, (*by, "product", "direction"))


def sales(quantities: Quantities, by: list[str]) -> pl.DataFrame:
    """Return the booked totals that went to customers and traders: the balance's line of sales, taken apart.

    The rows are as in `receipts_and_deliveries`, with no direction, and `by` may name `customer` too.
    """
    pieces = with_roles(_pieces(quantities, [name for name in by if name != "customer"]), quantities.history)
    sold = pieces.filter(among("to_role", ("customer", "trader"))).with_columns(customer="to")
    return _totals(quantities, sold, (*by, "product"))


def _pieces(quantities: Quantities, by: list[str]) -> pl.DataFrame:
    """Return what was booked within the period, with the columns `by` filled in from each flow's movement."""
    stated = (
        col(name).fill_null(
            pl.when(col("movement").is_not_null()).then(col(name).drop_nulls().min().over("movement"))
        )
        for name in by
    )
    parts = quantities.parts.filter(col("problem").is_null())
    flows = parts.with_columns(*quantities.flows.select(stated)[parts["flow"]]) if by else parts
    bounds_us = quantities.start_us, quantities.end_us
    return cut(flows, pl.Series(bounds_us).to_numpy()).filter(
        col("time").is_between(*bounds_us, closed="right")
    )


def _totals(quantities: Quantities, pieces: pl.DataFrame, keys: tuple[str, ...]) -> pl.DataFrame:
    rows = (
        pieces.group_by(keys)
        .agg(
            *map(known_sum, AMOUNTS),
            loads=col("loads").fill_null(1).filter(col("flow").is_first_distinct()).sum(),
        )
        .sort(keys, nulls_last=True)
    )
    numbered = pieces.select(keys).join(
        rows.with_row_index("n"), on=keys, nulls_equal=True, maintain_order="left"
    )
    weights = piece_weights(
        pieces, numbered["n"].cast(pl.Int64).to_numpy(), (rows.height, quantities.errors.count)
    )
    return rows.select(
        *keys, "loads", *in_users_units(), pl.Series("u_kg", quantities.errors.combined(weights).u_kg)
    )
