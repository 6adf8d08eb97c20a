"""Double entries for the general ledger: each day's movements of each product, at that day's price.

Stock is not revalued when a price changes. That is a matter of accounting policy, for the general ledger.
"""

from collections.abc import Iterator
from datetime import date
from typing import Any

import polars as pl

from ledger.book import Snapshot
from ledger.errors import Problem, RefusedError
from ledger.events.times import days_between
from reconcile.balance.balances import summary_balance
from reconcile.balance.periods import Periods
from reconcile.balance.scopes import Scope, ScopeKind
from reconcile.closing.statements import Statement

# For each line of a product's account: the other account, and whether the line adds to stock.
_ACCOUNTS = {
    "purchases": ("Purchases", 1),
    "returns_in": ("Cost of sales", 1),
    "known_gains": ("Known losses", 1),
    "production": ("Work in process", 1),
    "regraded_in": ("Regrades", 1),
    "recalibration": ("Recalibration", 1),
    "prior_in": ("Prior-period receipts", 1),
    "prior_out": ("Prior-period deliveries", -1),
    "prior_loss": ("Prior-period losses", -1),
    "prior_period": ("Prior-period adjustments", 1),
    "sales": ("Cost of sales", -1),
    "own_use": ("Own use", -1),
    "returns_out": ("Purchases", -1),
    "known_losses": ("Known losses", -1),
    "feed": ("Work in process", -1),
    "regraded_out": ("Regrades", -1),
    "loss": ("Stock losses", -1),
    "unchecked": ("Suspense", -1),
}
_COLUMNS = {
    "day": pl.Date,
    "entry": pl.String,
    "product": pl.String,
    "debit": pl.String,
    "credit": pl.String,
} | dict.fromkeys(("tonnes", "price_per_t", "amount"), pl.Float64)


def _prior_lines_g(row: dict[str, Any]) -> dict[str, int]:
    """Return a statement row's prior-period adjustment in grams: receipts, deliveries, loss and the rest.

    Corrections to closed periods can move their sales and their loss, and still leave the stock as it was.
    """
    grams = {line: round(row[f"prior_{line}_kg"] * 1e3) for line in ("in", "out", "loss", "period")}
    grams["period"] -= grams["in"] - grams["out"] - grams["loss"]
    return {f"prior_{line}_g": mass_g for line, mass_g in grams.items()}


def _unit_loss_entries(day: date, row: dict[str, Any]) -> Iterator[tuple[Any, ...]]:
    """Yield the entry for a unit's loss on one day, if it has a loss and a price.

    A unit's loss is of no one product. It leaves work in process at the price of the day's feed, if it had
    any.
    """
    if row["loss_g"] and row["value"]:
        other = "Suspense" if row["unchecked"] else f"Process losses: {row['node']}"
        accounts = (other, "Work in process")[:: 1 if row["loss_g"] > 0 else -1]
        tonnes, amount = abs(row["loss_g"]) / 1e6, abs(row["value"])
        yield day, "loss", None, *accounts, tonnes, round(amount / tonnes, 4), round(amount, 2)


def journal(snapshot: Snapshot, statement: Statement) -> pl.DataFrame:
    """Return an entry for each day, product and line: the debit and credit accounts, and positive tonnes and money.

    It is as of the statement's own position, so that a closed period's journal never changes. Refuses if a
    product that moved has no price.
    """
    at_statement, days = snapshot.earlier(statement.position), days_between(statement.first, statement.last)
    rows = summary_balance(
        at_statement, Periods.daily(at_statement.site_history.calendar, statement.first, statement.last)
    ).rows
    prior_g = {row["scope"]: _prior_lines_g(row) for row in statement.rows}
    prices = [at_statement.site_history.prices_per_t(day) for day in days]
    entries: list[tuple[Any, ...]] = []
    unpriced: dict[str, date] = {}
    for row in rows.filter(ScopeKind.PRODUCT.matches() | ScopeKind.UNIT.matches()).iter_rows(named=True):
        day, scope = days[row["period"]], Scope.parse(row["scope"])
        if scope.kind is ScopeKind.UNIT:
            entries += _unit_loss_entries(day, row)
            continue
        product = scope.id
        row |= {"loss_g": row["checked_loss_g"], "unchecked_g": row["loss_g"] - row["checked_loss_g"]}
        row |= prior_g.get(row["scope"], {}) if day == statement.first else {}
        for line, (other, sign) in _ACCOUNTS.items():
            if not (added_g := sign * row.get(f"{line}_g", 0)):
                continue
            if (price := prices[row["period"]].get(product)) is None:
                unpriced.setdefault(product, day)
                continue
            accounts = (f"Stock: {product}", other)[:: 1 if added_g > 0 else -1]
            entries.append(
                (
                    day,
                    line,
                    product,
                    *accounts,
                    abs(added_g) / 1e6,
                    price,
                    round(abs(added_g) / 1e6 * price, 2),
                )
            )
    if unpriced:
        problems = (Problem(f"{product} has no price_per_t on {day}") for product, day in unpriced.items())
        raise RefusedError(
            "A journal needs a price for every product that moved. A price of 0 will do.", problems
        )
    return pl.DataFrame(entries, schema=_COLUMNS, orient="row").with_columns(
        currency=pl.lit(statement.currency, pl.String)
    )
