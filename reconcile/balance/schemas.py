"""The columns of the frames in `Postings` and `Balances`. `postings` defines node, leg, term and entry.

Times are in microseconds since 1970, UTC. A frame has exactly its schema's columns, in any order;
tests/reconcile/balance/test_schemas.py checks that.
"""

import polars as pl

from ledger.projections.schemas import AMOUNT_COLUMNS, Schema
from reconcile.balance.accounts import AMOUNT_SUFFIXES, LINES

# `Postings.terms`: the amounts of each leg, and then of each dip used.
TERM: Schema = AMOUNT_COLUMNS

# `Postings.holdings`: a row for each stock that enters an account, so some repeat.
HOLDING: Schema = {
    "period": pl.Int64,  # which of the `Periods`, from 0
    "node": pl.String,  # the tank's or the unit's id; null at the end of a flow that nothing routes
    "product": pl.String,  # in a tank, what the tank holds, whatever a ticket calls it
}

# `Postings.entries`
ENTRY: Schema = HOLDING | {
    "line": pl.String,  # a key of `postings.LOSS_SIGNS`
    "term": pl.Int64,  # a row of `Postings.terms`
    "sign": pl.Int64,  # +1 or -1: how the term enters the line, not how the line enters the loss
}

# `Postings.legs`
LEG: Schema = {
    "term": pl.Int64,  # its row of `Postings.terms`
    "time": pl.Int64,  # the cut at which it ends
    "period": pl.Int64,  # null for a leg outside the periods, which can only roll a stock
    "from": pl.String,  # these five are its route, as in the flows that it sums
    "to": pl.String,
    "product": pl.String,
    "method": pl.String,
    "instrument": pl.String,
    **AMOUNT_COLUMNS,
    "from_inside": pl.Boolean,  # whether that end is a node; null at the open end of an adjustment
    "to_inside": pl.Boolean,
    "from_product": pl.String,  # the product's name at that end; if the two differ, the leg is a regrade
    "to_product": pl.String,
}

# `Balances.rows`
BALANCE: Schema = {
    "row": pl.UInt32,  # its own number, and the row of its loss in `Balances.errors`
    "period": pl.Int64,  # which of the `Periods`, from 0
    "scope": pl.String,  # a `Scope`, as text
    "node": pl.String,  # the tank's or the unit's id; null for the site and for products
    # Each line of its account, and its loss: mass in g, liquid at 15 °C in ml, and gas at 15 °C in litres.
    **{f"{line}_{suffix}": pl.Int64 for line in (*LINES, "loss") for suffix in AMOUNT_SUFFIXES},
    "u_kg": pl.Float64,  # the standard uncertainty of the loss
    "coverage": pl.Float64,  # the coverage factor k, which expands that
    "value": pl.Float64,  # what the loss is worth; null if a price is lacking
    "verdict": pl.String,  # a `Verdict`, but never "inconclusive"
    "closing_dip": pl.Int64,  # of a tank: the time of the dip behind its closing stock
    "unchecked": pl.String,  # why it cannot be checked, in words; null if it can
    "unchecked_code": pl.String,  # an `UncheckedCode` wherever there is such a reason
    "unchecked_parts": pl.List(
        pl.String
    ),  # if its figure is incomplete: the scopes of the nodes in it that are
    "checked_loss_g": pl.Int64,  # the loss without those nodes
    "checked_u_kg": pl.Float64,  # its standard uncertainty
    "checked_with": pl.List(pl.String),  # of a node: the scopes of the rest of its envelope
    "envelope_loss_g": pl.Int64,  # the envelope's loss, with its standard uncertainty and its verdict
    "envelope_u_kg": pl.Float64,
    "envelope_verdict": pl.String,
    "detectable_kg": pl.Float64,  # the smallest loss that it would show with a chance of 95 %
    "inconclusive": pl.Boolean,  # whether that is more than the site calls material
    "upgrade": pl.String,  # the device that adds most to `checked_u_kg`
    "upgraded_u_kg": pl.Float64,  # what `checked_u_kg` would be if that device were exact
}
