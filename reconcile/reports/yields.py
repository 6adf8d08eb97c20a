"""Charge and yield: what each process unit took in and what it made, in per cent of its fresh feed.

A line is one unit's feed, or make, of one product, wherever it came from or went. For every unit,
feed = products + the rise in its declared stock + loss, which is its balance rearranged.
"""

from datetime import date

import numpy as np
import polars as pl

from ledger.book import Snapshot
from ledger.events.measurements import READINGS
from ledger.frames import among, floats, ints, known_sum
from ledger.metrology.arrays import Floats
from ledger.projections.quantities import KeptQuantities, none_kept
from ledger.projections.schemas import AMOUNTS
from ledger.uncertainty.contributions import weight_matrix
from reconcile.balance.accounts import with_roles
from reconcile.balance.balances import Balances, balances_of, summary_balance
from reconcile.balance.periods import Periods
from reconcile.balance.scopes import SITE, ScopeKind
from reconcile.reports.reconciled_flows import reconciled_sums
from reconcile.reports.shares import per_cent, shares_pct, stacked_errors

col = pl.col

FEED, PRODUCT = "feed", "product"
_UNIT = ("period", "unit")
_LINE = (*_UNIT, "direction", "product")
_IS_FEED = col("direction") == FEED
# What a row says of the whole unit, and so repeats.
_OF_UNIT = (
    *("junction", "unit_verdict", "unit_feed_kg", "unit_feed_u_kg", "unit_stock_change_kg"),
    *("unit_loss_kg", "unit_loss_u_kg", "unit_loss_pct", "unit_loss_u_pct"),
)
_TO_DATE = ("mass_kg", "u_kg", "pct_of_feed", "u_pct", "reconciled_pct_of_feed", "incomplete_because")
# A line's parts by the role of their other end.
_PARTS = {"own_use_kg": "own_use", "flare_kg": "flare", "known_kg": "nowhere"}


def _month_start(snapshot: Snapshot, last: date) -> date:
    """Return the first day of the month to date: the first of the month, or the day on which the books began."""
    span_us = snapshot.records.span_us(*READINGS)
    began = snapshot.site_history.calendar.day_of(span_us[0] + 1) if span_us else last
    return min(max(last.replace(day=1), began), last)


def yields_between(
    snapshot: Snapshot,
    first: date,
    last: date,
    balances: Balances | None = None,
    kept: KeptQuantities = none_kept,
) -> pl.DataFrame:
    """Return the yields of the days from `first` to `last`, with those of the month to `last` beside them.

    A caller that has the `balances` of those days can supply them.
    """

    def since(day: date) -> pl.DataFrame:
        periods = Periods.spanning(calendar, day, last)
        quantities = kept(periods.start_us, periods.end_us)
        return unit_yields(
            balances_of(quantities, periods) if quantities else summary_balance(snapshot, periods)
        )

    calendar, month_from = snapshot.site_history.calendar, _month_start(snapshot, last)
    period = unit_yields(balances) if balances else since(first)
    month = period if month_from == first else since(month_from)
    return _with_month_to_date(period, month, month_from, month_from < first)


def _with_month_to_date(
    period: pl.DataFrame, month: pl.DataFrame, month_from: date, month_is_longer: bool
) -> pl.DataFrame:
    """Return one period's `unit_yields`, with the month's in columns that begin with `mtd_`.

    A line that ran on only one side has a mass of zero on the other.
    """
    keys = _LINE[1:]
    to_date = month.select(*keys, col(*_TO_DATE, *_OF_UNIT).name.prefix("mtd_"))
    rows = period.drop("period").join(to_date, on=keys, how="full", coalesce=True, nulls_equal=True)
    for prefix in ("", "mtd_"):
        idle = col(f"{prefix}mass_kg").is_null()
        amounts = [f"{prefix}mass_kg", f"{prefix}u_kg"]
        if not prefix:
            amounts += ["volume15_m3", "gas_volume15_m3", "recycle_kg", *_PARTS]
            amounts += ["reconciled_kg", "u_reconciled_kg"]
        shares = [f"{prefix}{name}" for name in ("pct_of_feed", "u_pct", "reconciled_pct_of_feed")]
        rows = rows.with_columns(
            *(pl.when(idle).then(0.0).otherwise(name).alias(name) for name in amounts),
            *(
                pl.when(idle & col(name).is_not_null().any().over("unit"))
                .then(0.0)
                .otherwise(name)
                .alias(name)
                for name in shares
            ),
            *(col(f"{prefix}{name}").drop_nulls().first().over("unit") for name in _OF_UNIT),
        )
    rows = rows.with_columns(
        col("places").fill_null([]),
        col("network_p_value").max(),
        # The longer span says more of what a unit does.
        junction=pl.coalesce("mtd_junction", "junction")
        if month_is_longer
        else pl.coalesce("junction", "mtd_junction"),
        mtd_from=pl.lit(month_from),
    )
    return rows.drop("mtd_junction").sort(keys)


def unit_yields(balances: Balances, reconciled: bool = True) -> pl.DataFrame:
    """Return a row for each period, unit, direction and product, as `gaugebook yields --json` has them.

    Where a flow has no figure, `mass_kg` is the rest, `incomplete_because` says so, and what would rest on it is
    null. Without `reconciled`, the columns from least squares are left out.
    """
    routes = _unit_routes(balances)
    lines = (
        routes.group_by(_LINE)
        .agg(
            *((col("mass_g").filter(role=role).sum() / 1e3).alias(name) for name, role in _PARTS.items()),
            places=col("place").drop_nulls().unique().sort(),
            incomplete_because=col("problem").drop_nulls().first(),
            only_tanks=col("at_tank").all(),
        )
        .sort(_LINE)
        .with_row_index("line")
    )
    routes = routes.join(lines.select(*_LINE, "line"), on=_LINE, nulls_equal=True, maintain_order="left")
    recycled = _recycled(routes)
    recycle = recycled.group_by("line").agg(recycle_kg=col("mass_g").sum() / 1e3)
    lines = lines.join(recycle, on="line", how="left", maintain_order="left")
    fresh = pl.concat(
        part.select("line", "period", "from", "to", "product", "term", sign=pl.lit(sign, pl.Int64))
        for part, sign in ((routes, 1), (recycled, -1))
    )
    # Each unit's feed is one more figure, numbered after the lines.
    lines = lines.with_columns(
        col("recycle_kg").fill_null(0.0), feed=pl.len() + pl.struct(_UNIT).rle_id().cast(pl.Int64)
    )
    of_feeds = fresh.join(lines.filter(_IS_FEED).select("line", "feed"), on="line", maintain_order="left")
    sums = pl.concat(
        part.with_columns(figure=col(number).cast(pl.Int64)).select("figure", *fresh.columns[1:])
        for part, number in ((fresh, "line"), (of_feeds, "feed"))
    )
    rows = _measured(lines, sums.drop_nulls("term"), balances)
    if reconciled:
        rows = rows.hstack(_reconciled(lines, sums, balances))
    return rows


def _unit_routes(balances: Balances) -> pl.DataFrame:
    """Return each leg, and each flow with no figure, once for each of its ends that is a unit.

    `place` is the other end, and `role` that end's. A flow with no figure has a `problem`, and no `term`.
    """
    history = balances.quantities.history
    ends = dict.fromkeys(("from", "to", "product", "problem"), pl.String)
    unmeasured = pl.DataFrame(
        [
            (flow["from"], flow["to"], flow["product"], f"{flow['ref']}: {flow['problem']}", period, end_us)
            for period, end_us in enumerate(balances.periods.boundaries_us[1:])
            for flow in balances.unchecked_reasons.unmeasured_flows(SITE, period)
        ],
        ends | {"period": pl.Int64, "time": pl.Int64},
        orient="row",
    )
    legs = balances.postings.legs.drop_nulls("period")
    legs = legs.select("period", "time", "from", "to", "product", "term", "mass_g", "method")
    legs = with_roles(pl.concat([legs, unmeasured], how="diagonal"), history)
    return pl.concat(
        legs.filter(among(here, history.ever("units"))).with_columns(
            unit=here,
            direction=pl.lit(direction),
            place=there,
            role=f"{there}_role",
            at_tank=among(there, history.ever("tanks")).fill_null(False),
        )
        for direction, here, there in ((FEED, "to", "from"), (PRODUCT, "from", "to"))
    )


def _recycled(routes: pl.DataFrame) -> pl.DataFrame:
    """Return the routes that are recycle, once under their unit's feed `line` and once under its product line.

    Recycle is a product that a unit sends to a tank or another unit and takes back from there: the smaller of the
    two flows. Its main feed is no recycle at a tank, which may well be drawn one week and filled the next.
    """
    loop = (*_UNIT, "product", "place")
    measured = routes.filter(col("term").is_not_null() & (col("at_tank") | (col("role") == "unit")))
    main_feeds = (
        routes.filter(_IS_FEED)
        .group_by(*_UNIT, "product")
        .agg(col("mass_g").sum())
        .group_by(_UNIT)
        .agg(main_feed=col("product").sort_by("mass_g", "product").last())
    )
    loops = (
        measured.join(main_feeds, on=_UNIT)
        .filter(~col("at_tank") | (col("product") != col("main_feed")))
        .group_by(*loop, "direction", "line")
        .agg(col("mass_g").sum())
        .filter(col("mass_g") > 0)
        .filter(pl.len().over(loop) == 2)
        .with_columns(direction=col("direction").sort_by("mass_g", "direction").first().over(loop))
    )
    return measured.drop("line").join(loops.drop("mass_g"), on=[*loop, "direction"]).sort("line", "term")


def _measured(lines: pl.DataFrame, sums: pl.DataFrame, balances: Balances) -> pl.DataFrame:
    """Return the lines with their booked figures and those of their unit. `sums` has each figure's signed terms."""
    postings, at, feed = balances.postings, np.arange(lines.height), ints(lines, "feed")
    count = int(feed.max(initial=-1)) + 1
    amounts = sums.hstack(postings.terms[sums["term"]].select(col(*AMOUNTS) * sums["sign"]))
    totals = pl.select(figure=pl.int_range(count)).join(
        amounts.group_by("figure").agg(map(known_sum, AMOUNTS)),
        on="figure",
        how="left",
        maintain_order="left",
    )
    totals = totals.select(pl.when(col("mass_g").is_null()).then(0).otherwise(n).alias(n) for n in AMOUNTS)
    shape = count, postings.errors.count
    errors = postings.errors.combined(
        weight_matrix(ints(sums, "figure"), ints(sums, "term"), ints(sums, "sign"), shape)
    )
    accounts = lines.select(_UNIT).join(
        balances.rows.filter(ScopeKind.UNIT.matches()),
        left_on=_UNIT,
        right_on=["period", "node"],
        how="left",
        maintain_order="left",
    )
    # The losses are the balance's own, so they are figures too, after the feeds.
    loss, loss_errors = count + at, balances.errors.of(ints(accounts, "row"))
    errors = stacked_errors(errors, loss_errors)
    kg = np.concatenate([floats(totals, "mass_g"), floats(accounts, "loss_g")]) / 1e3
    u_kg, m3 = errors.u_kg, floats(totals, "volume15_ml") / 1e6
    (pct, u_pct), (loss_pct, loss_u_pct) = (shares_pct(kg, errors, part, feed) for part in (at, loss))
    stock_change_g = col("closing_g") - col("opening_g") - col("recalibration_g")

    lacks = col("incomplete_because").is_not_null()
    feed_lacks, unit_lacks = (lacks & _IS_FEED).any().over(_UNIT), lacks.any().over(_UNIT)

    def unless(unknown: pl.Expr, values: Floats) -> pl.Expr:
        return pl.when(~unknown).then(pl.Series(values, nan_to_null=True))

    return lines.select(
        *_UNIT,
        "product",
        "direction",
        mass_kg=pl.Series(kg[at]),
        u_kg=unless(lacks, u_kg[at]),
        pct_of_feed=unless(lacks | feed_lacks, pct),
        u_pct=unless(lacks | feed_lacks, u_pct),
        volume15_m3=pl.Series(m3[at], nan_to_null=True),
        volume_pct_of_feed=unless(lacks | feed_lacks, per_cent(m3[at], m3[feed])),
        gas_volume15_m3=totals["gas15_l"].gather(at) / 1e3,
        **{name: name for name in ("places", *_PARTS, "recycle_kg", "incomplete_because")},
        junction=_is_junction(),
        unit_verdict=accounts["verdict"],
        unit_feed_kg=unless(feed_lacks, kg[feed]),
        unit_feed_u_kg=unless(feed_lacks, u_kg[feed]),
        unit_stock_change_kg=accounts.select(stock_change_g / 1e3).to_series(),
        unit_loss_kg=unless(unit_lacks, kg[loss]),
        unit_loss_u_kg=unless(unit_lacks, u_kg[loss]),
        unit_loss_pct=unless(unit_lacks, loss_pct),
        unit_loss_u_pct=unless(unit_lacks, loss_u_pct),
    )


def _is_junction() -> pl.Expr:
    """Return an expression over lines: whether the unit only passes its feeds on, or blends tanks into one product."""
    feeds, products = (_IS_FEED.sum().over(_UNIT), (~_IS_FEED).sum().over(_UNIT))
    passes_on = (pl.len().over(*_UNIT, "product") == 2).all().over(_UNIT)
    blends = col("only_tanks").all().over(_UNIT) & (feeds > 1) & (products == 1)
    return passes_on | blends


def _reconciled(lines: pl.DataFrame, sums: pl.DataFrame, balances: Balances) -> pl.DataFrame:
    """Return each line's reconciled mass and yield, with their standard uncertainties; null where unobservable.

    `network_p_value` is the chance of imbalances as large as the period's, if the instruments and the plant are sound.
    """
    columns = np.full((5, lines.height), np.nan)
    for (period,), here in lines.partition_by("period", as_dict=True).items():
        at, feed = ints(here, "line"), ints(here, "feed")
        weights = (
            sums.filter(period=period)
            .unique(["figure", "from", "to", "product", "sign"], maintain_order=True)
            .select("figure", "from", "to", "product", weight="sign")
        )
        figures = np.unique(np.concatenate([at, feed]))
        weights = weights.with_columns(figure=np.searchsorted(figures, ints(weights, "figure")))
        kg, covariance, p_value = reconciled_sums(balances, period, weights, len(figures))
        part, whole = np.searchsorted(figures, at), np.searchsorted(figures, feed)
        pct = per_cent(kg[part], kg[whole])
        share = pct / 100
        variance = covariance[part, part] - 2 * share * covariance[part, whole]
        u_kg = np.sqrt(np.maximum(variance + share**2 * covariance[whole, whole], 0))
        columns[4, at] = p_value
        columns[:4, at] = kg[part], np.sqrt(covariance[part, part]), pct, per_cent(u_kg, kg[whole])
    names = (
        "reconciled_kg",
        "u_reconciled_kg",
        "reconciled_pct_of_feed",
        "u_reconciled_pct",
        "network_p_value",
    )
    return pl.DataFrame(dict(zip(names, columns, strict=True)), nan_to_null=True)
