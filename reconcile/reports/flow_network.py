"""One period's balances as a network: its streams with their errors, and the nodes that they join."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy import sparse

from ledger.frames import among, floats, ints
from ledger.uncertainty.contributions import Errors
from reconcile.balance.balances import Balances
from reconcile.balance.postings import summed
from reconcile.balance.scopes import SITE, Scope
from reconcile.statistics.steady_state.least_squares import StandardisedImbalances, standardise_imbalances

col = pl.col

_KEYS = ("kind", "stream", "from", "to", "is_step", "method")
_STOCK_LABELS = {"opening": "opening stock", "recalibration": "recalibration", "closing": "closing stock"}


@dataclass(frozen=True)
class Network:
    """Streams, with a row of `errors` and a column of `incidence` for each. `incidence` has a row for each node.

    A stream `is_step` if it is a change in a stock, which may rightly be negative. `left_out` are the tanks whose dips
    check nothing.
    """

    streams: pl.DataFrame
    errors: Errors
    nodes: list[str]
    left_out: list[str]
    incidence: sparse.csr_array
    # The hold-up of units that state none, as further columns of `incidence` and rows of errors.
    assumed_hold_up: tuple[sparse.csr_array, sparse.csr_array]

    def evidence(self, reconciled: StandardisedImbalances) -> StandardisedImbalances:
        """Return the imbalances to test, given those that the reconciliation found.

        A hold-up that is only assumed moves no reconciled figure. It does widen the tests, as it does a verdict.
        """
        incidence, errors = self.assumed_hold_up
        if not errors.shape[0]:
            return reconciled
        return standardise_imbalances(
            sparse.hstack([self.incidence, incidence], format="csr"),
            np.append(floats(self.streams, "measured_kg"), np.zeros(errors.shape[0])),
            sparse.vstack([self.errors.matrix, errors], format="csr"),
        )


def flow_network(balances: Balances, period: int = 0, by_product: bool = False) -> Network:
    """Return one period's network. A stream is all that one instrument measured along one route, or a stock."""
    postings = balances.postings
    streams, errors = _streams(balances, period, (*_KEYS, "product") if by_product else _KEYS)
    nodes, left_out = _nodes(balances, period)
    units = balances.quantities.history.at(balances.periods.boundaries_us[period + 1]).units
    is_stated = among("unit", [name for name, unit in units.items() if unit.holdup_t is not None])
    hold_up = postings.hold_up.filter(period=period).with_columns(
        pl.lit(None, pl.String).alias("to"),
        col("node").alias("from"),
        kind=pl.lit("stock"),
        stream=pl.concat_str("unit", pl.lit(" rise in hold-up")),
        is_step=True,
        measured_kg=0.0,
    )
    stated, assumed = hold_up.filter(is_stated), hold_up.filter(~is_stated)
    streams = pl.concat([streams, stated.drop(postings.hold_up.columns)], how="diagonal")
    stated_errors, assumed_errors = (
        postings.errors.matrix[ints(each, "error_row")] for each in (stated, assumed)
    )
    return Network(
        streams,
        postings.errors.with_matrix(sparse.vstack([errors, -stated_errors], format="csr")),
        nodes,
        left_out,
        _incidence(streams, nodes),
        (_incidence(assumed, nodes), -assumed_errors),
    )


def _incidence(streams: pl.DataFrame, nodes: list[str]) -> sparse.csr_array:
    """Return the matrix of nodes by streams: +1 where a stream enters a node, and -1 where it leaves."""
    row_of = {node: row for row, node in enumerate(nodes)}
    ends = streams.select(col("from", "to").replace_strict(row_of, default=-1, return_dtype=pl.Int64))
    rows = np.concatenate([ends[end].fill_null(-1).to_numpy() for end in ("to", "from")])
    columns, signs = np.tile(np.arange(streams.height), 2), np.repeat([1.0, -1.0], streams.height)
    inside = rows >= 0
    return sparse.csr_array((signs[inside], (rows[inside], columns[inside])), (len(nodes), streams.height))


def _stream_name(method: pl.Expr, instrument: pl.Expr) -> pl.Expr:
    return (
        pl.when(method == "tank")
        .then(pl.concat_str(instrument, pl.lit(" by dips")))
        .otherwise(pl.coalesce(instrument, method))
    )


def _streams(balances: Balances, period: int, keys: Sequence[str]) -> tuple[pl.DataFrame, sparse.csr_array]:
    """Return a row for each flow and stock with its `measured_kg`, and the matrix of their errors in the same order.

    A stream with any flow of unknown size in it is unmeasured as a whole, as is the stock of an undipped
    tank.
    """
    postings, stream_name = balances.postings, _stream_name(col("method"), col("instrument"))
    legs = postings.legs.filter(period=period).with_columns(
        kind=pl.lit("flow"), is_step=False, stream=stream_name, sign=pl.lit(1, pl.Int64)
    )
    closing = col("line") == "closing"
    stocks = postings.entries.filter(among("line", _STOCK_LABELS), period=period).with_columns(
        *(pl.lit(None, pl.String).alias(name) for name in ("product", "method")),
        pl.when(closing).then("node").alias("from"),
        pl.when(~closing).then("node").alias("to"),
        kind=pl.lit("stock"),
        is_step=col("line") == "recalibration",
        stream=pl.concat_str("node", col("line").replace(_STOCK_LABELS), separator=" "),
    )
    totals, errors = summed(
        pl.concat(part.select(*keys, "term", "sign") for part in (legs, stocks)), postings, keys
    )
    schema = dict.fromkeys(("method", "instrument", "from", "to", "product"), pl.String)
    unknown = pl.DataFrame(
        [
            [flow["method"], flow["instrument"], flow["from"], flow["to"], flow["product"]]
            for flow in balances.unchecked_reasons.unmeasured_flows(SITE, period)
        ],
        schema,
        orient="row",
    )
    unknown = (
        unknown.with_columns(kind=pl.lit("flow"), is_step=False, stream=stream_name)
        .select(*keys, unknown=True)
        .unique()
    )
    undipped = [
        tank
        for tank, found in postings.stocks.items()
        if any(stock.dip is None for stretch in found.table_spans[period] for stock in stretch)
    ]
    streams = (
        totals.with_row_index("row")
        .join(unknown, on=keys, how="full", coalesce=True, nulls_equal=True)
        .filter(
            col("unknown")
            | (col("mass_g") != 0)
            | (col("kind") == "stock")
            | col("row").is_in(np.flatnonzero(errors.u_kg).tolist())
        )
        .sort(
            "kind",
            pl.when(kind="stock").then(pl.coalesce("to", "from")),
            "from",
            "stream",
            "to",
            *keys[_KEYS.index("method") :],
        )
    )
    unmeasured = col("unknown").fill_null(False) | (
        (col("kind") == "stock") & pl.coalesce("to", "from").is_in(undipped)
    )
    streams = streams.with_columns(measured_kg=pl.when(~unmeasured).then(col("mass_g") / 1e3))
    padded = sparse.vstack([errors.matrix, sparse.csr_array((1, errors.matrix.shape[1]))], format="csr")
    return streams, padded[streams["row"].fill_null(totals.height).to_numpy()]


def _nodes(balances: Balances, period: int) -> tuple[list[str], list[str]]:
    """Return the nodes whose balance holds, if need be with an unmeasured stream in it; and then the others."""
    reasons, nodes, left_out = balances.unchecked_reasons, list[str](), list[str]()
    for node in balances.rows.filter(period=period)["node"].drop_nulls():
        usable = True
        if node in balances.postings.stocks:
            within = reasons.unmeasured_flows(Scope.tank(node), period)
            rolled_by_unknown = any(
                flow not in within for flow in reasons.unmeasured_flows_of_tank(node, period)
            )
            usable = not (reasons.of_dips(node, period) or rolled_by_unknown)
        (nodes if usable else left_out).append(node)
    return nodes, left_out
