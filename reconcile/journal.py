"""Double entries for the general ledger: each day's movements of each product, at that day's price.

Stock is not revalued when a price changes. That is a matter of accounting policy, for the general ledger.
"""

from datetime import date

import polars as pl

from ledger.book import Snapshot
from ledger.errors import Problem, RefusedError
from ledger.events.times import days_between
from reconcile.balances import balance
from reconcile.periods import Periods
from reconcile.statements import Statement

col = pl.col

# For each line of a product's account: the other account, and whether the line adds to stock.
_ACCOUNTS = {
    "purchases": ("Purchases", 1),
    "returns_in": ("Cost of sales", 1),
    "known_gains": ("Known losses", 1),
    "production": ("Work in process", 1),
    "regraded_in": ("Regrades", 1),
    "recalibration": ("Recalibration", 1),
    "prior_period": ("Prior-period adjustments", 1),
    "sales": ("Cost of sales", -1),
    "own_use": ("Own use", -1),
    "returns_out": ("Purchases", -1),
    "known_losses": ("Known losses", -1),
    "feed": ("Work in process", -1),
    "regraded_out": ("Regrades", -1),
    "loss": ("Unexplained losses", -1),
}
_COLUMNS = {
    "day": pl.Date,
    "entry": pl.String,
    "product": pl.String,
    "debit": pl.String,
    "credit": pl.String,
} | dict.fromkeys(("tonnes", "price_per_t", "amount"), pl.Float64)


def journal(snapshot: Snapshot, statement: Statement) -> pl.DataFrame:
    """As of the statement's own position, so that a closed period's journal never changes."""
    known, days = snapshot.earlier(statement.position), days_between(statement.first, statement.last)
    rows = balance(known, Periods.daily(known.site.calendar, statement.first, statement.last)).rows
    prior_g = {row["scope"]: round(row["prior_period_kg"] * 1e3) for row in statement.rows}
    prices = [known.site.prices_per_t(day) for day in days]
    entries, unpriced = [], dict[str, date]()
    for row in rows.filter(col("scope").str.starts_with("product:")).iter_rows(named=True):
        day, product = days[row["period"]], row["scope"].partition(":")[2]
        row["prior_period_g"] = prior_g.get(row["scope"], 0) * (day == statement.first)
        for line, (other, sign) in _ACCOUNTS.items():
            if not (added_g := sign * row[f"{line}_g"]):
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
