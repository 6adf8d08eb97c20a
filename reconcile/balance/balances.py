"""Balances of the site, and of each tank, unit and product.

Loss = opening + in - out + recalibration - closing. Positive is missing product. `_with_verdicts` is where each
loss is judged against its uncertainty.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl

from ledger.book import Snapshot
from ledger.frames import ints, known_sum
from ledger.projections.project import Quantities, project
from ledger.projections.schemas import Schema
from ledger.uncertainty.contributions import Errors, weight_matrix
from reconcile.balance.accounts import AMOUNT_SUFFIXES, LINES, loss_values, scope_lines
from reconcile.balance.detection_limits import with_detection_limits
from reconcile.balance.envelopes import envelope_links, with_envelopes
from reconcile.balance.hold_up import hold_up_errors, with_hold_up
from reconcile.balance.periods import Periods
from reconcile.balance.postings import LOSS_SIGNS, Postings, post
from reconcile.balance.scopes import ROUNDING_KG, SITE, Scope, ScopeKind, Verdict
from reconcile.balance.unchecked import Unchecked, UncheckedCode, UncheckedReasons

col = pl.col


@dataclass(frozen=True)
class Balances:
    """The balance of every scope in every period, with what it was made from.

    `rows` has one row for each period and scope, with the columns of `schemas.BALANCE`. The same row of `errors`
    holds the errors of its loss.
    """

    rows: pl.DataFrame
    errors: Errors
    periods: Periods
    quantities: Quantities
    postings: Postings
    unchecked_reasons: UncheckedReasons


def balance(snapshot: Snapshot, periods: Periods) -> Balances:
    """Return the balances of the periods, as the snapshot knows them."""
    return balances_of(project(snapshot, periods.start_us, periods.end_us), periods)


def summary_balance(snapshot: Snapshot, periods: Periods) -> Balances:
    """Return the same figures as `balance` in little memory, however long the periods.

    The result's quantities hold totals of tickets, and list no single one.
    """
    return balances_of(project(snapshot, periods.start_us, periods.end_us, periods.boundaries_us), periods)


def balances_of(quantities: Quantities, periods: Periods) -> Balances:
    """Return the balances of periods that lie within the span that was projected."""
    postings = with_hold_up(post(quantities, periods), quantities, periods)
    reasons = UncheckedReasons(quantities, periods, postings.stocks)
    scopes = _scopes(quantities, periods, postings, reasons)

    accounts, account_errors = _product_accounts(postings)
    nodes = scopes.drop_nulls("node").select(
        *("period", "node", "is_left_out", "lacks_stock"),
        node_scope="scope",
        closes_by_construction=col("unchecked_code") == UncheckedCode.CLOSES_BY_CONSTRUCTION,
    )
    accounts = accounts.join(nodes, on=["period", "node"], how="left", maintain_order="left")
    accounts = accounts.filter(col("node_scope").is_not_null() | col("node").is_null())
    accounts = accounts.with_columns(value=loss_values(accounts, postings, quantities.history, periods))
    in_tanks = accounts.filter(ScopeKind.TANK.matches("node_scope") | col("node").is_null())
    # Each account counts in its node, in the site and, if it is in a tank, in its product.
    members = pl.concat(
        [
            accounts.with_columns(scope="node_scope"),
            accounts.with_columns(scope=pl.lit(str(SITE))),
            in_tanks.with_columns(scope=ScopeKind.PRODUCT.scope_of("product")),
        ]
    ).join(
        scopes.select("period", "scope", "row", lacks_flow="is_left_out"),
        on=["period", "scope"],
        maintain_order="left",
    )

    def errors_of(chosen: pl.DataFrame) -> Errors:
        shape = scopes.height, account_errors.count
        errors = account_errors.combined(
            weight_matrix(ints(chosen, "row"), ints(chosen, "account"), np.ones(chosen.height), shape)
        )
        if postings.hold_up.is_empty():
            return errors
        left_out = members.select("row", "node").join(chosen, on=["row", "node"], how="anti")
        return errors.with_matrix(errors.matrix + hold_up_errors(postings, scopes, left_out).matrix)

    errors = errors_of(members)
    # Where a figure is incomplete, it is worked out again without the nodes that make it so.
    is_incomplete = (col("lacks_flow") | col("lacks_stock")).any().over("row")
    members = members.with_columns(is_left_out=is_incomplete & col("is_left_out").fill_null(False))
    checked = members.filter(~col("is_left_out"))
    checked_errors = errors if checked.height == members.height else errors_of(checked)
    sums = members.group_by("row").agg(
        known_sum("value"),
        checked_loss_g=col("loss_g").filter(~col("is_left_out")).sum(),
        unchecked_parts=col("node_scope").filter("is_left_out").unique().sort(),
        has_no_check=col("closes_by_construction").fill_null(False).all(),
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
    rows = with_envelopes(_with_losses(rows), errors, envelope_links(quantities, periods))
    rows = with_detection_limits(_with_verdicts(rows), checked_errors, quantities.history, periods)
    return Balances(rows, errors, periods, quantities, postings, reasons)


def _product_accounts(postings: Postings) -> tuple[pl.DataFrame, Errors]:
    """Return each account's period, node, product and `loss_g`, numbered in `account`, and the errors of those losses.

    An account is one node's, of one product. Every scope's loss is a sum of them.
    """
    entries = postings.entries.with_columns(
        col("sign") * col("line").replace_strict(LOSS_SIGNS, return_dtype=pl.Int64)
    )
    entries = entries.with_columns(postings.terms["mass_g"].gather(entries["term"]) * entries["sign"])
    keys = ("period", "node", "product")
    amounts = pl.concat(
        [entries.select(*keys, "mass_g"), postings.holdings.with_columns(mass_g=pl.lit(0, pl.Int64))]
    )
    accounts = amounts.group_by(keys).agg(loss_g=col("mass_g").sum()).sort(keys).with_row_index("account")
    entries = entries.join(accounts.select(*keys, "account"), on=keys, nulls_equal=True)
    shape = accounts.height, postings.errors.count
    account_errors = postings.errors.combined(
        weight_matrix(ints(entries, "account"), ints(entries, "term"), ints(entries, "sign"), shape)
    )
    return accounts, account_errors


def _scopes(
    quantities: Quantities, periods: Periods, postings: Postings, reasons: UncheckedReasons
) -> pl.DataFrame:
    """Return the scopes that exist in each period, in the order in which they are shown, and why any is unchecked.

    A scope `is_left_out` of a partial figure if it has a flow with no figure, or `lacks_stock`.
    """
    history, rows = quantities.history, []
    epochs = history.epoch_of(np.array(periods.boundaries_us))
    for period in range(len(periods)):
        sites = [history.epoch(epoch) for epoch in range(epochs[period], epochs[period + 1] + 1)]
        found: list[tuple[Scope, Unchecked | None, int | None]] = [(SITE, reasons.of_sum(SITE, period), None)]
        for tank in sorted({name for site in sites for name in site.tanks}):
            table_spans = postings.stocks[tank].table_spans[period]
            closing = table_spans[-1][1] if table_spans else None
            dipped_us = closing.dipped_us if closing and closing.dip is not None else None
            found.append((Scope.tank(tank), reasons.of_tank(tank, period), dipped_us))
        units = map(Scope.unit, sorted({name for site in sites for name in site.units}))
        products = map(Scope.product, sorted({name for site in sites for name in site.products}))
        found += [(scope, reasons.of_unit(scope.id, period), None) for scope in units]
        found += [(scope, reasons.of_sum(scope, period), None) for scope in products]
        for scope, reason, dipped_us in found:
            node = scope.id if scope.is_node else None
            why = (reason.text, reason.code.value) if reason else (None, None)
            is_left_out = bool(reason and reason.code is not UncheckedCode.CLOSES_BY_CONSTRUCTION)
            lacks_stock = (
                is_left_out and scope.kind is ScopeKind.TANK and reasons.lacks_stock(scope.id, period)
            )
            rows.append(
                (
                    period,
                    str(scope),
                    node,
                    *why,
                    is_left_out,
                    lacks_stock,
                    dipped_us,
                    sites[-1].settings.coverage,
                )
            )
    schema: Schema = {"period": pl.Int64}
    schema |= dict.fromkeys(("scope", "node", "unchecked", "unchecked_code"), pl.String)
    schema |= dict.fromkeys(("is_left_out", "lacks_stock"), pl.Boolean)
    frame = pl.DataFrame(
        rows, schema=schema | {"closing_dip": pl.Int64, "coverage": pl.Float64}, orient="row"
    )
    return frame.with_row_index("row")


def _with_losses(rows: pl.DataFrame) -> pl.DataFrame:
    """Return the rows with their loss in each amount."""
    # A line with no entries is zero. On one that has entries, a volume that is unknown stays so.
    rows = rows.with_columns(
        *(col(f"{line}_g").fill_null(0) for line in LINES),
        *(
            pl.when(col(f"{line}_g").is_null())
            .then(0)
            .otherwise(f"{line}_{suffix}")
            .alias(f"{line}_{suffix}")
            for line in LINES
            for suffix in AMOUNT_SUFFIXES[1:]
        ),
        col("checked_loss_g").fill_null(0),
        col("unchecked_parts").fill_null([]),
    )
    return rows.with_columns(
        (
            col(f"opening_{suffix}")
            + col(f"in_{suffix}")
            - col(f"out_{suffix}")
            + col(f"recalibration_{suffix}")
            - col(f"closing_{suffix}")
        ).alias(f"loss_{suffix}")
        for suffix in AMOUNT_SUFFIXES
    )


def _judged(loss_g: str, u_kg: str) -> pl.Expr:
    """Return an expression for the verdict on a loss: whether it is beyond its expanded uncertainty, k × u."""
    limit_g = (col("coverage") * col(u_kg) + ROUNDING_KG) * 1e3
    return (
        pl.when(col(loss_g) > limit_g)
        .then(Verdict.LOSS.literal)
        .when(col(loss_g) < -limit_g)
        .then(Verdict.GAIN.literal)
        .when(col(loss_g).is_not_null())
        .then(Verdict.OK.literal)
    )


def _with_verdicts(rows: pl.DataFrame) -> pl.DataFrame:
    """Return the rows with their verdict, and their envelope's.

    A verdict judges the row's own figure. An incomplete figure is never ok, and is a loss or a gain only if the part
    that is complete is one too.
    """
    has_no_check = col("has_no_check").fill_null(False) & col("node").is_null() & col("unchecked").is_null()
    rows = rows.with_columns(
        unchecked=pl.when(has_no_check)
        .then(pl.lit("all its tanks and units close by construction"))
        .otherwise("unchecked"),
        unchecked_code=pl.when(has_no_check)
        .then(UncheckedCode.CLOSES_BY_CONSTRUCTION.literal)
        .otherwise("unchecked_code"),
    )
    own, checked = _judged("loss_g", "u_kg"), _judged("checked_loss_g", "checked_u_kg")
    is_complete = col("unchecked").is_null() & (col("unchecked_parts").list.len() == 0)
    is_shown = is_complete | ((own == checked) & (own != Verdict.OK))
    return rows.with_columns(
        verdict=pl.when(is_shown).then(own).otherwise(Verdict.UNCHECKED.literal),
        envelope_verdict=_judged("envelope_loss_g", "envelope_u_kg"),
        value=pl.when(col("loss_g") == 0).then(col("value").fill_null(0)).otherwise("value"),
    ).drop("has_no_check", "is_left_out", "lacks_stock")
