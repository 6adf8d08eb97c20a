"""One period as a network of streams, reconciled by weighted least squares. Nothing here is booked."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypedDict

import numpy as np
import polars as pl
from scipy import sparse

from ledger.frames import among, floats, ints
from ledger.metrology.arrays import Floats
from ledger.uncertainty.contributions import weight_matrix
from reconcile.balance.balances import Balances
from reconcile.balance.postings import summed
from reconcile.balance.scopes import SITE, Scope
from reconcile.statistics.steady_state.gross_errors import (
    GrossErrors,
    Hypothesis,
    locate_gross_errors,
    meter_hypotheses,
)
from reconcile.statistics.steady_state.least_squares import (
    Reconciliation,
    StandardisedImbalances,
    reconcile_network,
)

col = pl.col

_KEYS = ("kind", "stream", "from", "to", "is_recalibration")
_STOCK_LABELS = {"opening": "opening stock", "recalibration": "recalibration", "closing": "closing stock"}
_LEAST_LISTED_PROBABILITY = 0.05


# Functional syntax, since "from" is a keyword. `size_kg` is positive for a loss or for a stream that reads high.
SuspectedFault = TypedDict(
    "SuspectedFault",
    {
        "fault": Literal["loss", "reads_high"],
        "suspect": str,
        "from": str | None,
        "to": str | None,
        "size_kg": float,
        "u_kg": float,
        "z": float,
        "probability": float,
    },
)


class FaultGroup(TypedDict):
    """Faults that this period's data cannot tell apart, and the probability that at least one is present."""

    probability: float
    alike: list[SuspectedFault]


class _Place(NamedTuple):
    """Where a hypothesis puts its fault: at a row of the streams, or at one of the nodes."""

    kind: Literal["stream", "node"]
    row: int

    @property
    def name(self) -> str:
        """The name by which the search knows the hypothesis. It is only ever looked up."""
        return f"{self.kind} {self.row}"


@dataclass(frozen=True)
class Flows:
    """A period's reconciled network, and the faults that could explain its imbalances, likeliest first.

    `streams` has a row for each flow, then for each stock. `left_out` are the tanks whose dips check nothing.
    """

    streams: pl.DataFrame
    evidence: StandardisedImbalances
    explanations: list[FaultGroup]
    left_out: list[str]
    # False where there seem to be more faults than the search allows.
    searched_whole: bool

    @property
    def global_test(self) -> dict[str, Any]:
        """The chi-square test of all the imbalances together, as JSON.

        With nothing to test, its limit and p are None.
        """
        evidence = self.evidence
        return {
            "chi_square": evidence.chi_square,
            "degrees_of_freedom": evidence.degrees_of_freedom,
            "chi_square_limit_95": evidence.chi_square_limit() if evidence.degrees_of_freedom else None,
            "p_value": evidence.p_value if evidence.degrees_of_freedom else None,
        }


def reconciled_flows(balances: Balances) -> Flows:
    """Return the streams of one period's balances, adjusted so that every node balances, and the likely faults."""
    streams, errors = _streams(balances)
    nodes, left_out = _nodes(balances)
    incidence = _incidence(streams, nodes)
    result = reconcile_network(incidence, floats(streams, "measured_kg"), errors)

    at_streams = [_Place("stream", row) for row in range(streams.height)]
    at_nodes = [_Place("node", row) for row in range(len(nodes))]
    places = {place.name: place for place in (*at_streams, *at_nodes)}
    hypotheses = meter_hypotheses([place.name for place in at_streams], incidence, result)
    # A wrong stock is the same to one period's balance as a leak, so the leak stands for both.
    hypotheses = [each for each in hypotheses if streams["kind"][places[each.name].row] != "stock"]
    hypotheses += [Hypothesis(place.name, {place.row: 1.0}) for place in at_nodes]
    location = locate_gross_errors(result.evidence, hypotheses)
    return Flows(
        _stream_table(streams, result, location),
        result.evidence,
        _explanations(location, places, streams, nodes),
        left_out,
        location.complete,
    )


class ReconciledSums(NamedTuple):
    """Sums of reconciled flows, which are NaN where unobservable; and the p-value of the network's global test."""

    mass_kg: Floats
    covariance: Floats
    p_value: float


def reconciled_sums(balances: Balances, period: int, weights: pl.DataFrame, count: int) -> ReconciledSums:
    """Return `count` weighted sums of one period's reconciled flows.

    Each row of `weights` adds the flows with its `from`, `to` and `product`, times `weight`, to sum `figure`.
    """
    streams, errors = _streams(balances, period, (*_KEYS, "product"))
    terms = weights.join(
        streams.with_row_index("column").filter(kind="flow"), on=["from", "to", "product"], nulls_equal=True
    )
    shape = count, streams.height
    sums = weight_matrix(ints(terms, "figure"), ints(terms, "column"), floats(terms, "weight"), shape)
    # Each sum is one more unmeasured stream, with a balance that defines it. So it is found even where its terms,
    # such as two unmetered lines side by side, cannot be told apart.
    incidence = _incidence(streams, _nodes(balances, period)[0])
    result = reconcile_network(
        sparse.block_array([[incidence, None], [sums, -sparse.eye_array(count)]], format="csr"),
        np.append(floats(streams, "measured_kg"), np.full(count, np.nan)),
        sparse.vstack([errors, sparse.csr_array((count, errors.shape[1]))], format="csr"),
    )
    added = streams.height + np.arange(count)
    return ReconciledSums(result.values[added], result.covariance(added), result.evidence.p_value)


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


def _streams(
    balances: Balances, period: int = 0, keys: Sequence[str] = _KEYS
) -> tuple[pl.DataFrame, sparse.csr_array]:
    """Return a row for each flow and stock with its `measured_kg`, and the matrix of their errors in the same order.

    A stream with any flow of unknown size in it is unmeasured as a whole, as is the stock of an undipped
    tank.
    """
    postings, stream_name = balances.postings, _stream_name(col("method"), col("instrument"))
    legs = postings.legs.filter(period=period).with_columns(
        kind=pl.lit("flow"), is_recalibration=False, stream=stream_name, sign=pl.lit(1, pl.Int64)
    )
    closing = col("line") == "closing"
    stocks = postings.entries.filter(among("line", _STOCK_LABELS), period=period).with_columns(
        pl.lit(None, pl.String).alias("product"),
        pl.when(closing).then("node").alias("from"),
        pl.when(~closing).then("node").alias("to"),
        kind=pl.lit("stock"),
        is_recalibration=col("line") == "recalibration",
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
        unknown.with_columns(kind=pl.lit("flow"), is_recalibration=False, stream=stream_name)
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
            *keys[len(_KEYS) :],
        )
    )
    unmeasured = col("unknown").fill_null(False) | (
        (col("kind") == "stock") & pl.coalesce("to", "from").is_in(undipped)
    )
    streams = streams.with_columns(measured_kg=pl.when(~unmeasured).then(col("mass_g") / 1e3))
    padded = sparse.vstack([errors.matrix, sparse.csr_array((1, errors.matrix.shape[1]))], format="csr")
    return streams, padded[streams["row"].fill_null(totals.height).to_numpy()]


def _nodes(balances: Balances, period: int = 0) -> tuple[list[str], list[str]]:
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


def _stream_table(streams: pl.DataFrame, result: Reconciliation, location: GrossErrors) -> pl.DataFrame:
    """Return the streams with their reconciled figures and their tests, as users see them."""
    tests = {test.name: test for test in location.tests}
    tested = [tests.get(_Place("stream", row).name) for row in range(streams.height)]
    figures = {
        "u_kg": result.u_measured,
        "reconciled_kg": result.values,
        "u_reconciled_kg": result.u,
        "detectability": result.detectability,
        "adjustability": result.adjustability,
        "z": result.z,
        "z_vdi2048": result.z_vdi,
        "detectable_kg": np.array([test.detectable if test else np.nan for test in tested]),
        "fault_probability": np.array([test.probability if test else np.nan for test in tested]),
    }
    return streams.select("stream", "from", "to", "measured_kg").with_columns(
        *(pl.Series(name, values, dtype=pl.Float64, nan_to_null=True) for name, values in figures.items()),
        pl.Series("class", list(map(str, result.classes)), dtype=pl.String),
        # A new table can lower a stock, so that step may rightly be negative.
        negative=pl.Series(result.negative) & ~streams["is_recalibration"],
        kind=streams["kind"],
    )


def _explanations(
    location: GrossErrors, places: dict[str, _Place], streams: pl.DataFrame, nodes: list[str]
) -> list[FaultGroup]:
    """Return the groups of faults that are worth showing, likeliest first."""
    tests = {test.name: test for test in location.tests}
    # Where there are several faults, each is sized with the others allowed for.
    jointly = {each.name: each for each in location.best}

    def described(name: str, group: tuple[str, ...]) -> SuspectedFault:
        test, place = tests[name], places[name]
        fitted = next((each for each in group if each in jointly), None)
        size_kg, u_kg = test.size, test.u
        if fitted and tests[fitted].size:
            size_kg, u_kg = jointly[fitted].size * test.size / tests[fitted].size, jointly[fitted].u
        if place.kind == "node":
            suspect, source, destination = nodes[place.row], nodes[place.row], None
        else:
            suspect, source, destination = streams.select("stream", "from", "to").row(place.row)
        return {
            "fault": "loss" if place.kind == "node" else "reads_high",
            "suspect": suspect,
            "from": source,
            "to": destination,
            "size_kg": size_kg,
            "u_kg": u_kg,
            "z": test.z,
            "probability": test.probability,
        }

    listed: list[FaultGroup] = [
        {"probability": group.probability, "alike": [described(name, group.names) for name in group.names]}
        for group in location.groups
        if location.significant and group.probability >= _LEAST_LISTED_PROBABILITY
    ]
    # A fault that these figures could hardly show keeps its prior probability, which is no evidence.
    return [each for each in listed if abs(each["alike"][0]["size_kg"]) > 2 * each["alike"][0]["u_kg"]]


def booked_routes(balances: Balances) -> list[tuple[str, str, float]]:
    """Return the source, destination and kg of each route, over all the periods.

    Adjustments with an open end are left out.
    """
    legs = balances.postings.legs.drop_nulls(["period", "from", "to"])
    return legs.group_by("from", "to").agg(col("mass_g").sum() / 1e3).sort("from", "to").rows()
