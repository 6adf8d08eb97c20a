"""Balances of the site, and of each tank, unit and product.

Loss = opening + in - out + recalibration - closing. Positive is missing product.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl

from ledger.book import Snapshot
from ledger.frames import ints, known_sum
from ledger.projections.project import Quantities, project
from ledger.uncertainty.contributions import Errors, weight_matrix
from reconcile.balance.accounts import LINES, UNITS, part_values, scope_lines
from reconcile.balance.detection_limits import with_sensitivity
from reconcile.balance.periods import Periods
from reconcile.balance.postings import LOSS_SIGNS, Postings, post
from reconcile.balance.unchecked import Coverage

col = pl.col

# Booked figures are rounded, so even exact instruments do not close to the gram.
ROUNDING_KG = 0.1


@dataclass(frozen=True)
class Balances:
    """`rows` has one row for each period and scope, and `errors` those of each row's loss.

    The `checked_` columns leave out the parts of a wider scope that are unchecked.
    """

    rows: pl.DataFrame
    errors: Errors
    periods: Periods
    quantities: Quantities
    postings: Postings
    coverage: Coverage


def balance(snapshot: Snapshot, periods: Periods) -> Balances:
    return balances_of(project(snapshot, periods.start_us, periods.end_us), periods)


def summary_balance(snapshot: Snapshot, periods: Periods) -> Balances:
    """The same figures in little memory, however long the periods. Its quantities list no single ticket."""
    return balances_of(project(snapshot, periods.start_us, periods.end_us, periods.boundaries_us), periods)


def balances_of(quantities: Quantities, periods: Periods) -> Balances:
    """`periods` lie within the span that was projected."""
    postings = post(quantities, periods)
    coverage = Coverage(quantities, periods, postings.stocks)
    scopes = _scopes(quantities, periods, postings, coverage)

    # A part is one node's account of one product. Every scope's loss is a sum of parts.
    entries = postings.entries.with_columns(
        col("sign") * col("line").replace_strict(LOSS_SIGNS, return_dtype=pl.Int64)
    )
    entries = entries.with_columns(postings.terms["mass_g"].gather(entries["term"]) * entries["sign"])
    keys = ("period", "node", "product")
    amounts = pl.concat(
        [entries.select(*keys, "mass_g"), postings.holdings.with_columns(mass_g=pl.lit(0, pl.Int64))]
    )
    parts = amounts.group_by(keys).agg(loss_g=col("mass_g").sum()).sort(keys).with_row_index("part")
    entries = entries.join(parts.select(*keys, "part"), on=keys, nulls_equal=True)
    shape = parts.height, postings.errors.count
    part_errors = postings.errors.combined(
        weight_matrix(ints(entries, "part"), ints(entries, "term"), ints(entries, "sign"), shape)
    )

    nodes = scopes.drop_nulls("node").select("period", "node", node_scope="scope", node_unchecked="unchecked")
    parts = parts.join(nodes, on=["period", "node"], maintain_order="left")
    parts = parts.with_columns(value=part_values(parts, postings, quantities.history, periods))
    in_tanks = parts.filter(col("node_scope").str.starts_with("tank:"))
    members = pl.concat(
        [
            parts.with_columns(scope="node_scope"),
            parts.with_columns(scope=pl.lit("site")),
            in_tanks.with_columns(scope=pl.concat_str(pl.lit("product:"), "product")),
        ]
    ).join(scopes.select("period", "scope", "row"), on=["period", "scope"], maintain_order="left")

    def errors_of(chosen: pl.DataFrame) -> Errors:
        shape = scopes.height, part_errors.count
        return part_errors.combined(
            weight_matrix(ints(chosen, "row"), ints(chosen, "part"), np.ones(chosen.height), shape)
        )

    errors = errors_of(members)
    checked = members.filter(col("node_unchecked").is_null())
    checked_errors = errors if checked.height == members.height else errors_of(checked)
    sums = members.group_by("row").agg(
        known_sum("value"),
        checked_loss_g=col("loss_g").filter(col("node_unchecked").is_null()).sum(),
        unchecked_parts=col("node_scope").filter(col("node_unchecked").is_not_null()).unique().sort(),
    )
    rows = (
        scopes.join(
            scope_lines(postings, quantities.history),
            on=["period", "scope"],
            how="left",
            maintain_order="left",
        )
        .join(sums, on="row", how="left", maintain_order="left")
        .with_columns(u_kg=pl.Series(errors.u_kg), checked_u_kg=pl.Series(checked_errors.u_kg))
    )
    rows = with_sensitivity(_judged(rows), checked_errors, quantities.history, periods)
    return Balances(rows, errors, periods, quantities, postings, coverage)


def _scopes(quantities: Quantities, periods: Periods, postings: Postings, coverage: Coverage) -> pl.DataFrame:
    """The scopes that exist in each period, in the order in which they are shown."""
    history, rows = quantities.history, []
    epochs = history.epoch_of(np.array(periods.boundaries_us))
    for period in range(len(periods)):
        sites = [history.epoch(epoch) for epoch in range(epochs[period], epochs[period + 1] + 1)]
        found: list[tuple[str, str | None, str | None, int | None]] = [
            ("site", None, coverage.of_flows("site", period), None)
        ]
        for tank in sorted({name for site in sites for name in site.tanks}):
            stretches = postings.stocks[tank].stretches[period]
            closing = stretches[-1][1] if stretches else None
            dipped_us = closing.dipped_us if closing and closing.dip is not None else None
            found.append((f"tank:{tank}", tank, coverage.of_tank(tank, period), dipped_us))
        for unit in sorted({name for site in sites for name in site.units}):
            found.append((f"unit:{unit}", unit, coverage.of_flows(f"place:{unit}", period), None))
        for product in sorted({name for site in sites for name in site.products}):
            found.append((f"product:{product}", None, coverage.of_flows(f"product:{product}", period), None))
        rows += [(period, *scope, sites[-1].settings.coverage) for scope in found]
    schema = {"period": pl.Int64} | dict.fromkeys(("scope", "node", "unchecked"), pl.String)
    frame = pl.DataFrame(
        rows, schema=schema | {"closing_dip": pl.Int64, "coverage": pl.Float64}, orient="row"
    )
    return frame.with_row_index("row")


def _judged(rows: pl.DataFrame) -> pl.DataFrame:
    rows = rows.with_columns(
        *(col(f"{line}_g").fill_null(0) for line in LINES),
        *(
            pl.when(col(f"{line}_g").is_null()).then(0).otherwise(f"{line}_{u}").alias(f"{line}_{u}")
            for line in LINES
            for u in UNITS[1:]
        ),
        col("checked_loss_g").fill_null(0),
        col("unchecked_parts").fill_null([]),
    )
    rows = rows.with_columns(
        (
            col(f"opening_{u}")
            + col(f"in_{u}")
            - col(f"out_{u}")
            + col(f"recalibration_{u}")
            - col(f"closing_{u}")
        ).alias(f"loss_{u}")
        for u in UNITS
    )
    limit_g = (col("coverage") * col("checked_u_kg") + ROUNDING_KG) * 1e3
    verdict = (
        pl.when(col("checked_loss_g") > limit_g)
        .then(pl.lit("loss"))
        .when(col("checked_loss_g") < -limit_g)
        .then(pl.lit("gain"))
        .when(col("unchecked").is_not_null() | (col("unchecked_parts").list.len() > 0))
        .then(pl.lit("unchecked"))
        .otherwise(pl.lit("ok"))
    )
    return rows.with_columns(
        verdict=verdict, value=pl.when(col("loss_g") == 0).then(col("value").fill_null(0)).otherwise("value")
    )
