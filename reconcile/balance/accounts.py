"""The lines of each scope's account, and what its loss is worth.

A line is one row of an account as an accountant reads it, such as "opening" or "sales". A regrade is product that
takes another product's name.
"""

import polars as pl

from ledger.events.times import as_datetime
from ledger.frames import among, known_sum
from ledger.projections.schemas import AMOUNTS
from ledger.projections.site_columns import with_epoch
from ledger.site.history import SiteHistory
from reconcile.balance.periods import Periods
from reconcile.balance.postings import Postings, is_unrouted
from reconcile.balance.scopes import SITE, ScopeKind

col = pl.col

# The lines of every account: loss = opening + in - out + recalibration - closing.
EQUATION = ("opening", "in", "out", "recalibration", "closing")
# Site and product rows say what their `in` and `out` consist of. Flare is part of own use.
INTO_SITE = ("purchases", "returns_in", "known_gains")
OUT_OF_SITE = ("sales", "own_use", "returns_out", "known_losses")
INWARD = (*INTO_SITE, "production", "regraded_in")
OUTWARD = (*OUT_OF_SITE, "feed", "regraded_out")
DETAIL = (*INWARD, *OUTWARD, "flare")
LINES = (*EQUATION, *DETAIL)
# The ending of each line's column for each of the amounts.
AMOUNT_SUFFIXES = ("g", "ml", "gas")

# The line that a leg goes on, by the role of the place that it comes from, or goes to.
_LINE_FROM = {
    "supplier": "purchases",
    "trader": "purchases",
    "unit": "production",
    "nowhere": "known_gains",
} | dict.fromkeys(("customer", "own_use", "flare"), "returns_in")
_LINE_TO = {
    "customer": "sales",
    "trader": "sales",
    "supplier": "returns_out",
    "unit": "feed",
    "nowhere": "known_losses",
} | dict.fromkeys(("own_use", "flare"), "own_use")


def with_roles(legs: pl.DataFrame, history: SiteHistory) -> pl.DataFrame:
    """Return the legs with `from_role` and `to_role`: a party's role, "unit", "nowhere", or null for a tank.

    "nowhere" is the open end of a known loss or gain.
    """
    legs = with_epoch(legs, history)
    roles = pl.DataFrame(
        [
            (epoch, name, role)
            for epoch in legs["epoch"].unique()
            for site in [history.epoch(epoch)]
            for name, role in [
                *((name, party.role) for name, party in site.parties.items()),
                *((name, "unit") for name in site.units),
            ]
        ],
        schema={"epoch": pl.Int64, "place": pl.String, "role": pl.String},
        orient="row",
    )
    for end in ("from", "to"):
        named = roles.rename({"place": end, "role": f"{end}_role"})
        legs = legs.join(named, on=["epoch", end], how="left", maintain_order="left")
        is_open = col(end).is_null() & ~is_unrouted(end)
        legs = legs.with_columns(
            pl.when(is_open).then(pl.lit("nowhere")).otherwise(f"{end}_role").alias(f"{end}_role")
        )
    return legs


def scope_entries(postings: Postings, history: SiteHistory) -> pl.DataFrame:
    """Return the terms on each line of each scope's account: period, scope, line, term and sign."""
    entries = postings.entries
    legs = with_roles(postings.legs.drop_nulls("period"), history).with_columns(sign=pl.lit(1, pl.Int64))
    stocks, in_tank = entries.filter(~among("line", ("in", "out"))), among("node", history.ever("tanks"))
    regrades = legs.filter(col("from_product") != col("to_product"))
    heel_line = col("line").replace({"heel_in": "regraded_in", "heel_out": "regraded_out"})
    crossing = pl.concat(
        part.select("period", "product", "line", "term", "sign")
        for part in (
            legs.with_columns(
                product="from_product", line=col("from_role").replace_strict(_LINE_FROM, default=None)
            ),
            legs.with_columns(
                product="to_product", line=col("to_role").replace_strict(_LINE_TO, default=None)
            ),
            legs.filter(col("to_role") == "flare").with_columns(product="to_product", line=pl.lit("flare")),
            regrades.with_columns(product="from_product", line=pl.lit("regraded_out")),
            regrades.with_columns(product="to_product", line=pl.lit("regraded_in")),
            stocks.filter(in_tank).with_columns(line=heel_line),
        )
    ).drop_nulls("line")
    of_product = crossing.with_columns(scope=ScopeKind.PRODUCT.scope_of("product"))
    of_site = crossing.with_columns(scope=pl.lit(str(SITE)))
    node_scope = (
        pl.when(in_tank).then(ScopeKind.TANK.scope_of("node")).otherwise(ScopeKind.UNIT.scope_of("node"))
    )
    parts = [
        entries.filter(among("line", EQUATION)).with_columns(scope=node_scope),
        of_product,
        of_site,
        # A unit's hold-up is the site's stock, but has left its product's account as feed.
        stocks.filter(~in_tank).with_columns(scope=pl.lit(str(SITE))),
        of_product.filter(among("line", INWARD)).with_columns(line=pl.lit("in")),
        of_product.filter(among("line", OUTWARD)).with_columns(line=pl.lit("out")),
        # Production, feed and regrades stay inside the site's fence.
        of_site.filter(among("line", INTO_SITE)).with_columns(line=pl.lit("in")),
        of_site.filter(among("line", OUT_OF_SITE)).with_columns(line=pl.lit("out")),
    ]
    return pl.concat(part.select("period", "scope", "line", "term", "sign") for part in parts)


def scope_lines(postings: Postings, history: SiteHistory) -> pl.DataFrame:
    """Return a row for each period and scope, with each line's amounts, such as `in_g`; null if it has no entries."""
    entries = scope_entries(postings, history)
    amounts = postings.terms[entries["term"]].select(pl.all() * entries["sign"])
    totals = entries.hstack(amounts).group_by("period", "scope", "line").agg(map(known_sum, AMOUNTS))
    return totals.group_by("period", "scope").agg(
        col(amount).filter(col("line") == line).first().alias(f"{line}_{unit}")
        for line in LINES
        for amount, unit in zip(AMOUNTS, AMOUNT_SUFFIXES, strict=True)
    )


def loss_values(
    accounts: pl.DataFrame, postings: Postings, history: SiteHistory, periods: Periods
) -> pl.Series:
    """Return what each account's loss is worth at the prices of the period's last day; null if it has no price.

    An account is one node's, of one product. A unit loses its feed, so the mean price of that is taken.
    """
    prices = pl.DataFrame(
        [
            (period, *price)
            for period, end_us in enumerate(periods.boundaries_us[1:])
            for price in history.prices_per_t(history.calendar.day_of(end_us)).items()
        ],
        schema={"period": pl.Int64, "product": pl.String, "price": pl.Float64},
        orient="row",
    )
    feeds = postings.legs.filter(among("to", history.ever("units")) & (col("mass_g") > 0))
    feed_prices = (
        feeds.join(prices, on=["period", "product"], how="left", maintain_order="left")
        .with_columns(cost=col("mass_g") * col("price"))
        .group_by("period", node="to")
        .agg(feed_price=known_sum("cost") / col("mass_g").sum())
    )
    priced = accounts.join(prices, on=["period", "product"], how="left", maintain_order="left").join(
        feed_prices, on=["period", "node"], how="left", maintain_order="left"
    )
    price = pl.when(ScopeKind.UNIT.matches("node_scope")).then("feed_price").otherwise("price")
    return priced.select(
        pl.when(col("loss_g") == 0).then(0.0).otherwise(col("loss_g") / 1e6 * price)
    ).to_series()


def list_balances(rows: pl.DataFrame) -> pl.DataFrame:
    """Return `Balances.rows` in the units and names that users see, as in `gaugebook balance --json`."""
    is_sum_of_nodes = col("node").is_null()
    throughput_g = pl.max_horizontal("in_g", "out_g")
    # A unit turns one density into another, so the site's volume is not conserved and its loss would mislead.
    refines = ScopeKind.SITE.matches() & ((col("feed_g") != 0) | (col("production_g") != 0))
    rows = rows.with_columns(pl.when(~refines).then(name).alias(name) for name in ("loss_ml", "loss_gas"))
    return rows.select(
        "period",
        "scope",
        *((col(f"{line}_g") / 1e3).alias(f"{line}_kg") for line in (*EQUATION, "loss")),
        "u_kg",
        "verdict",
        *(pl.when(is_sum_of_nodes).then(col(f"{line}_g") / 1e3).alias(f"{line}_kg") for line in DETAIL),
        pl.when(throughput_g > 0).then(100 * col("loss_g") / throughput_g).alias("loss_pct"),
        col("value").round(2),
        "coverage",
        *((col(f"{line}_ml") / 1e6).alias(f"{line}_volume15_m3") for line in (*EQUATION, "loss")),
        *(
            pl.when(is_sum_of_nodes).then(col(f"{line}_ml") / 1e6).alias(f"{line}_volume15_m3")
            for line in DETAIL
        ),
        *((col(f"{line}_gas") / 1e3).alias(f"{line}_gas_volume15_m3") for line in (*EQUATION, "loss")),
        *(
            pl.when(is_sum_of_nodes).then(col(f"{line}_gas") / 1e3).alias(f"{line}_gas_volume15_m3")
            for line in DETAIL
        ),
        col("unchecked").alias("unchecked_because"),
        pl.when(is_sum_of_nodes).then("unchecked_parts").otherwise([]).alias("unchecked_parts"),
        (col("checked_loss_g") / 1e3).alias("checked_loss_kg"),
        "checked_u_kg",
        "checked_with",
        (col("envelope_loss_g") / 1e3).alias("envelope_loss_kg"),
        *("envelope_u_kg", "envelope_verdict"),
        *("detectable_kg", "inconclusive", "upgrade", "upgraded_u_kg"),
        as_datetime(col("closing_dip")),
    )
