"""The measurements on the lines of a balance."""

import numpy as np
import polars as pl
from scipy import sparse

from ledger.book import Snapshot
from ledger.errors import NotFoundError, one_of
from ledger.events.times import MAX_TIME_US, MIN_TIME_US, as_datetime
from ledger.frames import among, ints
from ledger.projections.chunks import chunks_us
from ledger.projections.movements.split_by_time import cut, piece_weights
from ledger.projections.project import Quantities, project
from ledger.projections.schemas import AMOUNTS, Sizing
from ledger.store.spool import Spool
from ledger.uncertainty.contributions import weight_matrix
from reconcile.audit.parts import SIZING_COLUMNS, sizing_columns
from reconcile.balance.accounts import EQUATION, LINES, scope_entries
from reconcile.balance.balances import Balances
from reconcile.balance.scopes import Scope, scope_row

col = pl.col

_COLUMNS = ("error_row", "position", "kind", "ref", "instrument", "time", "from", "to", "product", "mass_g")
_ORDER = ("time", "ref", "instrument", "from", "to", "share", "position")
# What tells one leg from another.
_LEG = ("time", "from", "to", "product", "method", "instrument")


def line_measurements(balances: Balances, scope: str, lines: tuple[str, ...] = EQUATION) -> pl.DataFrame:
    """Return the measurements on those lines of a scope's one-period balance.

    A flow that is cut has a row for each part, which says how that was sized.
    `counted_kg` is the part of each that the line takes. Of a summary balance, a row stands for as many as
    its `loads` say.
    """
    return _listed(balances.quantities, _terms_on(balances, scope, lines) @ balances.postings.weights, lines)


def every_measurement(snapshot: Snapshot, balances: Balances, scope: str, lines: tuple[str, ...]) -> Spool:
    """Return the rows of `line_measurements` with each ticket on its own, even if the balances are a summary.

    The summary says which legs are on each line. The tickets of those are then found a chunk at a time.
    """
    if not balances.quantities.flows["loads"].count():
        return Spool([line_measurements(balances, scope, lines)])
    postings, (first_us, last_us) = balances.postings, balances.periods.boundaries_us
    on_line, legs = _terms_on(balances, scope, lines), postings.legs.height
    dips = _listed(balances.quantities, on_line[:, legs:] @ postings.weights[legs:], lines).drop("loads")
    found = Spool([dips.clear()])
    for start_us, end_us in chunks_us(snapshot, first_us, last_us):
        # Readings outside the period, on which its stocks rest, go with the first or last chunk.
        own = (
            col("time")
            .cast(pl.Int64)
            .is_between(
                MIN_TIME_US if start_us == first_us else start_us,
                MAX_TIME_US if end_us == last_us else end_us,
                closed="right",
            )
        )
        chunk = project(snapshot, start_us, end_us)
        rows = pl.concat([_listed(chunk, on_line[:, :legs] @ _leg_weights(chunk, balances), lines), dips])
        del chunk
        found.deal(rows.filter(own).sort(_ORDER), col("line").cast(pl.Enum(lines)).to_physical())
        del rows
    return found


def _terms_on(balances: Balances, scope: str, lines: tuple[str, ...]) -> sparse.csr_array:
    """Return the sign of each term on each of the lines. Refuses a scope or a line that the balance lacks."""
    scope_row(balances.rows, scope)
    known_lines = EQUATION if Scope.parse(scope).is_node else LINES
    if unknown := next((line for line in lines if line not in known_lines), None):
        raise NotFoundError(f"The balance of {scope} has no line {unknown!r}; {one_of(unknown, known_lines)}")
    postings = balances.postings
    entries = scope_entries(postings, balances.quantities.history).filter(among("line", lines), scope=scope)
    numbers = entries["line"].cast(pl.Enum(lines)).to_physical().cast(pl.Int64).to_numpy()
    return weight_matrix(
        numbers, ints(entries, "term"), ints(entries, "sign"), (len(lines), postings.terms.height)
    )


def _leg_weights(chunk: Quantities, whole: Balances) -> sparse.csr_array:
    """Return each leg of the whole period as a weighted sum of a chunk's error rows."""
    postings = whole.postings
    used = pl.Series(postings.weights[postings.legs.height :].indices, dtype=pl.Int64)
    dips = whole.quantities.dips.filter(col("error_row").is_in(used.implode()))
    ends_us = [MIN_TIME_US, *whole.periods.boundaries_us, MAX_TIME_US]
    cuts_us = np.unique(np.concatenate([ends_us, ints(postings.legs, "time"), ints(dips, "time")]))
    parts = chunk.parts_with((*_LEG, "start", "error_row", "rate_variation", "problem", *AMOUNTS))
    pieces = cut(parts.filter(col("problem").is_null()), cuts_us)
    pieces = pieces.with_columns(time=pl.Series(cuts_us[np.searchsorted(cuts_us, ints(pieces, "time"))]))
    pieces = pieces.join(
        postings.legs.select(*_LEG, "term"), on=_LEG, nulls_equal=True, maintain_order="left"
    )
    return piece_weights(pieces, ints(pieces, "term"), (postings.legs.height, chunk.errors.count))


def _listed(quantities: Quantities, on_lines: sparse.csr_array, lines: tuple[str, ...]) -> pl.DataFrame:
    """Return the rows of `line_measurements`, given the weight of each error row on each line."""
    weights = on_lines.tocoo()
    shares = pl.DataFrame(
        {"order": weights.row, "error_row": weights.col.astype(np.int64), "share": weights.data}
    )
    pooled = ["loads"] if quantities.flows["loads"].count() else []
    parts = quantities.parts_with((*_COLUMNS, *pooled, "method", "flow", "start", *SIZING_COLUMNS))
    # A part of a measured flow is shown as a share of that. What no instrument measured has only its parts.
    whole = quantities.flows.select("mass_g", "error_row")[parts["flow"]]
    is_share = col("sizing").is_not_null() & (col("method") != "tank")
    parts = parts.with_columns(
        whole_g=pl.when(is_share).then(whole["mass_g"]), whole_row=pl.when(is_share).then(whole["error_row"])
    )
    readings = pl.concat([parts, quantities.dips.select(_COLUMNS)], how="diagonal")
    rows = shares.filter(col("share").abs() > 1e-12).join(readings, on="error_row")
    rows = rows.filter((col("mass_g") != 0) | col("sizing").ne_missing(Sizing.LOGGED_TIME)).with_columns(
        col("whole_g").fill_null(col("mass_g")), col("whole_row").fill_null(col("error_row"))
    )
    rows = rows.select(
        pl.Series("line", lines).gather(rows["order"]),
        *("kind", "ref", "instrument"),
        as_datetime(col("time")),
        *("from", "to", "product"),
        (col("whole_g") / 1e3).alias("mass_kg"),
        pl.Series("u_kg", quantities.errors.of(ints(rows, "whole_row")).u_kg),
        col("share") * (col("mass_g") / col("whole_g")).fill_nan(1.0),
        (col("mass_g") * col("share") / 1e3).round(3).alias("counted_kg"),
        "position",
        *(col(name).fill_null(1) for name in pooled),
        as_datetime(pl.when(col("sizing").is_not_null()).then("start")).alias("started"),
        *sizing_columns(),
    )
    return rows.sort(col("line").cast(pl.Enum(lines)), *_ORDER)
