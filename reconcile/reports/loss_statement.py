"""The loss statement as refiners give it: the site's balance, rearranged around its intake.

    total loss = intake - output - own fuel - stock change = identified losses + unidentified loss

The balance counts flare as own use, and leaves evaporation in its loss. Here both are identified losses.
"""

from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import sparse

from ledger.events.measurements import ADJUSTMENT
from ledger.frames import ints
from ledger.uncertainty.contributions import Errors, weight_matrix
from reconcile.balance.accounts import scope_entries, with_roles
from reconcile.balance.balances import Balances
from reconcile.balance.postings import summed
from reconcile.balance.scopes import SITE, scope_row
from reconcile.reports.paper_losses import allowances_kg
from reconcile.reports.shares import shares_pct, stacked_errors

col = pl.col

LABELS = {
    "intake": "Intake",
    "output": "Output",
    "own_fuel": "Own fuel",
    "stock_change": "Stock change",
    "total_loss": "Total loss",
    "flare": "Flare",
    "known_loss": "Known loss",
    "evaporation": "Evaporation allowance",
    "identified": "Identified loss",
    "unidentified": "Unidentified loss",
}
# Where each line of the site's account goes, and with what sign. A return goes against the line that it undoes.
_FROM_ACCOUNT = {
    "purchases": ("intake", 1),
    "returns_out": ("intake", -1),
    "sales": ("output", 1),
    "returns_in customer": ("output", -1),
    "own_use own_use": ("own_fuel", 1),
    "returns_in own_use": ("own_fuel", -1),
    "own_use flare": ("flare", 1),
    "returns_in flare": ("flare", -1),
    "known_losses": ("known_loss", 1),
    "known_gains": ("known_loss", -1),
    "closing": ("stock_change", 1),
    "opening": ("stock_change", -1),
    "recalibration": ("stock_change", -1),
}
_BOOKED = ("intake", "output", "own_fuel", "stock_change", "flare", "known_loss")


class _Line(NamedTuple):
    """A line of the statement, as a weighted sum of the figures that `loss_statement` gathers."""

    line: str
    weights: dict[int, int]
    reason_code: str | None = None


def loss_statement(balances: Balances) -> pl.DataFrame:
    """Return the lines of one period's loss statement, as `gaugebook loss-statement --json` has them.

    There is a line `known_loss` for each reason recorded; a known gain is a negative one. The evaporation allowance
    is a convention, so it has no uncertainty, and is taken in full even where that leaves a gain.
    """
    site = scope_row(balances.rows, SITE)
    account = balances.rows.row(site, named=True)
    booked_g, booked_errors = _booked(balances)
    reasons, reason_errors = _known_by_reason(balances)
    allowance_g = sum(round(kg * 1e3) for kg in allowances_kg(balances).values())

    figures_g = np.array([*booked_g, account["loss_g"], *reasons["mass_g"], allowance_g], dtype=np.int64)
    exact = booked_errors.combined(sparse.csr_array((1, booked_errors.count)))
    errors = stacked_errors(booked_errors, balances.errors.of(np.array([site])), reason_errors, exact)
    at = {name: n for n, name in enumerate((*_BOOKED, "loss"))} | {"evaporation": len(figures_g) - 1}
    known = [
        _Line("known_loss", {len(_BOOKED) + 1 + n: 1}, code) for n, code in enumerate(reasons["reason_code"])
    ]

    def total(line: str, **weights: int) -> _Line:
        return _Line(line, {at[name]: weight for name, weight in (weights or {line: 1}).items()})

    lines = [
        *map(total, ("intake", "output", "own_fuel", "stock_change")),
        total("total_loss", flare=1, known_loss=1, loss=1),
        total("flare"),
        *known,
        total("evaporation"),
        total("identified", flare=1, known_loss=1, evaporation=1),
        total("unidentified", loss=1, evaporation=-1),
    ]
    weights = np.array([[line.weights.get(n, 0) for n in range(len(figures_g))] for line in lines])
    mass_kg, errors = (weights @ figures_g) / 1e3, errors.combined(sparse.csr_array(weights, dtype=float))
    pct, u_pct = shares_pct(mass_kg, errors, np.arange(len(lines)), np.zeros(len(lines), dtype=np.int64))
    rows = pl.DataFrame(
        {
            "line": [line.line for line in lines],
            "label": list(map(_label, lines)),
            "reason_code": pl.Series([line.reason_code for line in lines], dtype=pl.String),
            "mass_kg": mass_kg,
            "u_kg": errors.u_kg,
            "pct_of_intake": pct,
            "u_pct": u_pct,
        },
        nan_to_null=True,
    )
    is_unchecked = account["unchecked"] or account["unchecked_parts"]
    because = (account["unchecked"] or "a tank or unit could not be checked") if is_unchecked else None
    return rows.with_columns(
        pl.when(col("line") != "evaporation").then(col("u_kg", "u_pct")).name.keep(),
        unchecked_because=pl.lit(because, pl.String),
    )


def _label(line: _Line) -> str:
    if line.line == "known_loss":
        return f"{LABELS[line.line]}: {line.reason_code}"
    return LABELS[line.line]


def _booked(balances: Balances) -> tuple[list[int], Errors]:
    """Return the grams and the errors of each of `_BOOKED`, from the very entries of the site's account."""
    history, postings = balances.quantities.history, balances.postings
    roles = with_roles(postings.legs, history).select("term", "from_role", "to_role")
    role = pl.when(line="returns_in").then("from_role").when(line="own_use").then("to_role")
    key = pl.concat_str("line", role, separator=" ", ignore_nulls=True)
    figure_of = {name: _BOOKED.index(line) for name, (line, _) in _FROM_ACCOUNT.items()}
    sign_of = {name: sign for name, (_, sign) in _FROM_ACCOUNT.items()}
    entries = (
        scope_entries(postings, history)
        .filter(scope=str(SITE))
        .join(roles, on="term", how="left", maintain_order="left")
        .with_columns(
            col("sign") * key.replace_strict(sign_of, default=None, return_dtype=pl.Int64),
            figure=key.replace_strict(figure_of, default=None, return_dtype=pl.Int64),
        )
        .drop_nulls("figure")
    )
    totals, errors = summed(entries, postings, ["figure"])
    shape = len(_BOOKED), totals.height
    spread = weight_matrix(ints(totals, "figure"), np.arange(totals.height), np.ones(totals.height), shape)
    grams = dict(totals.select("figure", "mass_g").rows())
    return [grams.get(n, 0) for n in range(len(_BOOKED))], errors.combined(spread)


def _known_by_reason(balances: Balances) -> tuple[pl.DataFrame, Errors]:
    """Return each `reason_code` with the `mass_g` of its known losses less gains, and the errors of those."""
    quantities, periods = balances.quantities, balances.periods
    parts = quantities.parts_with(("kind", "from", "to", "time", "reason_code", "mass_g", "error_row"))
    errors = quantities.errors
    parts = (
        parts.filter(
            col("time").is_between(periods.start_us, periods.end_us, closed="right"),
            col("from").is_null() | col("to").is_null(),
            kind=ADJUSTMENT.name,
        )
        .drop_nulls("mass_g")
        .with_columns(sign=pl.when(col("to").is_null()).then(1).otherwise(-1))
        .with_columns(figure=col("reason_code").rank("dense") - 1)
    )
    totals = parts.group_by("reason_code").agg((col("mass_g") * col("sign")).sum()).sort("reason_code")
    shape = totals.height, errors.count
    weights = weight_matrix(ints(parts, "figure"), ints(parts, "error_row"), ints(parts, "sign"), shape)
    return totals, errors.combined(weights)
