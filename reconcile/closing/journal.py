"""Double entries for the general ledger: each day's movements of each product, at that day's price.

When a price changes, stock is revalued, and so are the period's losses, which the statement values at its last day.
Those entries have no tonnes.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from datetime import date, timedelta
from typing import Any

import polars as pl

from ledger.book import Snapshot
from ledger.closed_periods import closes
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


def _revaluation(
    day: date, line: str, product: str | None, accounts: tuple[str, str], rise: float
) -> list[tuple[Any, ...]]:
    """Return the entry that raises the first account's balance against the second; none for less than a cent."""
    amount = round(abs(rise), 2)
    return [(day, line, product, *accounts[:: 1 if rise > 0 else -1], 0.0, None, amount)] if amount else []


def _opening_prices(snapshot: Snapshot, first: date) -> dict[str, float]:
    """Return the prices at which the journal of the days before `first` left the stock."""
    eve = first - timedelta(days=1)
    signed = [
        close.signed
        for close in closes(snapshot.log, snapshot.position)
        if close.in_force and close.last == eve
    ]
    if not signed:
        return snapshot.site_history.prices_per_t(eve)
    present = snapshot.site_history.renames.present_id
    then = snapshot.earlier(signed[0].as_of).site_history.prices_per_t(eve)
    return {present(["products"], name): price for name, price in then.items()}


def _revaluations(
    snapshot: Snapshot, statement: Statement, daily: list[dict[str, Any]], prices: list[dict[str, float]]
) -> Iterator[tuple[Any, ...]]:
    """Yield the entries that bring stock to each new price, and each scope's losses to the statement's value."""
    days, stated = (
        days_between(statement.first, statement.last),
        {row["scope"]: row for row in statement.rows},
    )
    before = [_opening_prices(snapshot, statement.first), *prices]
    rises: dict[tuple[str, str], float] = defaultdict(float)
    unit_values: Counter[str] = Counter()
    for row in daily:
        n, scope = row["period"], Scope.parse(row["scope"])
        if scope.kind is ScopeKind.UNIT:
            unit_values[row["scope"]] += round(100 * (row["value"] or 0))
        elif (price := prices[n].get(scope.id)) is not None:
            held_t = row["opening_g"] / 1e6 if n else stated.get(row["scope"], {}).get("opening_kg", 0) / 1e3
            rise = held_t * (price - before[n].get(scope.id, price))
            yield from _revaluation(
                days[n], "revaluation", scope.id, (f"Stock: {scope.id}", "Revaluation"), rise
            )
            for account, mass_g in (
                ("Stock losses", row["checked_loss_g"]),
                ("Suspense", row["loss_g"] - row["checked_loss_g"]),
            ):
                rises[scope.id, account] += mass_g / 1e6 * (prices[-1].get(scope.id, price) - price)
    for (product, account), rise in rises.items():
        yield from _revaluation(days[-1], "loss_revaluation", product, (account, "Revaluation"), rise)
    for name, cents in unit_values.items():
        if (value := stated.get(name, {}).get("value")) is not None:
            unit = Scope.parse(name).id
            account = "Suspense" if stated[name]["unchecked_because"] else f"Process losses: {unit}"
            yield from _revaluation(
                days[-1], "loss_revaluation", None, (account, "Work in process"), value - cents / 100
            )


def _with_codes(entries: pl.DataFrame, codes: dict[str, str]) -> pl.DataFrame:
    """Return the entries with the site's code for each account; null where it gives none."""
    names = {*entries["debit"], *entries["credit"]}
    coded = {name: codes.get(name, codes.get(name.partition(": ")[0])) for name in names}
    return entries.with_columns(
        pl.Series(f"{side}_code", [coded[name] for name in entries[side]], pl.String)
        for side in ("debit", "credit")
    )


def by_month(entries: pl.DataFrame, last: date) -> pl.DataFrame:
    """Return a journal summed by month, line, product and accounts. Each is dated at its month's end, or on `last`."""
    col, figures = pl.col, ("day", "tonnes", "price_per_t", "amount")
    return (
        entries.group_by(col("day").dt.month_end().alias("month"), pl.exclude(figures), maintain_order=True)
        .agg(col("tonnes").sum().round(6), col("amount").sum().round(2))
        .with_columns(
            day=pl.min_horizontal("month", pl.lit(last)),
            price_per_t=pl.when(col("tonnes") > 0).then(col("amount") / col("tonnes")).round(4),
        )
        .select(entries.columns)
    )


def journal(snapshot: Snapshot, statement: Statement) -> pl.DataFrame:
    """Return an entry for each day, product and line: the debit and credit accounts, and positive tonnes and money.

    It is as of the statement's own position, so that a closed period's journal never changes, but for the account
    codes, which are today's. Refuses if a product that moved has no price.
    """
    at_statement, days = snapshot.earlier(statement.position), days_between(statement.first, statement.last)
    rows = summary_balance(
        at_statement, Periods.daily(at_statement.site_history.calendar, statement.first, statement.last)
    ).rows
    prior_g = {row["scope"]: _prior_lines_g(row) for row in statement.rows}
    prices = [at_statement.site_history.prices_per_t(day) for day in days]
    entries: list[tuple[Any, ...]] = []
    unpriced: dict[str, date] = {}
    daily = rows.filter(ScopeKind.PRODUCT.matches() | ScopeKind.UNIT.matches()).to_dicts()
    entries += _revaluations(at_statement, statement, daily, prices)
    for row in map(dict, daily):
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
    frame = pl.DataFrame(entries, schema=_COLUMNS, orient="row").sort("day", maintain_order=True)
    frame = frame.with_columns(currency=pl.lit(statement.currency, pl.String))
    return _with_codes(frame, snapshot.site_history.latest.settings.accounts)
