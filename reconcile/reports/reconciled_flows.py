"""One period as a network of streams, reconciled by weighted least squares. Nothing here is booked."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from scipy import sparse

from ledger.frames import among, floats
from reconcile.balance.balances import Balances
from reconcile.balance.postings import summed
from reconcile.statistics.steady_state.gross_errors import Hypothesis, Location, locate, meter_hypotheses
from reconcile.statistics.steady_state.least_squares import Evidence, Reconciliation, reconcile_network

col = pl.col

_KEYS = ("kind", "stream", "from", "to")
_STOCKS = {"opening": "opening stock", "recalibration": "recalibration", "closing": "closing stock"}
_WORTH_LISTING = 0.05


@dataclass(frozen=True)
class Flows:
    """`streams` has a row for each flow, then for each stock. `left_out` are nodes that can check nothing."""

    streams: pl.DataFrame
    evidence: Evidence
    explanations: list[dict[str, Any]]
    left_out: list[str]
    # False where there seem to be more faults than the search allows.
    searched_whole: bool

    @property
    def global_test(self) -> dict[str, Any]:
        evidence = self.evidence
        return {
            "chi_square": evidence.chi_square,
            "degrees_of_freedom": evidence.degrees_of_freedom,
            "chi_square_limit_95": evidence.chi_square_limit() if evidence.degrees_of_freedom else None,
            "p_value": evidence.p_value if evidence.degrees_of_freedom else None,
        }


def reconciled_flows(balances: Balances) -> Flows:
    """`balances` are of one period."""
    streams, errors = _streams(balances)
    nodes, left_out = _nodes(balances)
    places = streams.select(
        col("from", "to").replace_strict(
            {node: at for at, node in enumerate(nodes)}, default=-1, return_dtype=pl.Int64
        )
    )
    rows = np.concatenate([places[end].fill_null(-1).to_numpy() for end in ("to", "from")])
    columns, signs = np.tile(np.arange(streams.height), 2), np.repeat([1.0, -1.0], streams.height)
    inside = rows >= 0
    incidence = sparse.csr_array(
        (signs[inside], (rows[inside], columns[inside])), (len(nodes), streams.height)
    )
    result = reconcile_network(incidence, floats(streams, "measured_kg"), errors)

    hypotheses = meter_hypotheses([f"stream {at}" for at in range(streams.height)], incidence, result)
    # A wrong stock is the same to one period's balance as a leak, so the leak stands for both.
    hypotheses = [each for each in hypotheses if streams["kind"][int(each.name.split()[1])] != "stock"]
    hypotheses += [Hypothesis(f"node {at}", {at: 1.0}) for at in range(len(nodes))]
    location = locate(result.evidence, hypotheses)
    return Flows(
        _listed(streams, result, location),
        result.evidence,
        _explanations(location, streams, nodes),
        left_out,
        location.complete,
    )


def _named(method: pl.Expr, instrument: pl.Expr) -> pl.Expr:
    return (
        pl.when(method == "tank")
        .then(pl.concat_str(instrument, pl.lit(" by dips")))
        .otherwise(pl.coalesce(instrument, method))
    )


def _streams(balances: Balances) -> tuple[pl.DataFrame, sparse.csr_array]:
    """A stream with any flow of unknown size in it is unmeasured as a whole."""
    postings, named = balances.postings, _named(col("method"), col("instrument"))
    legs = postings.legs.drop_nulls("period").with_columns(
        kind=pl.lit("flow"), stream=named, sign=pl.lit(1, pl.Int64)
    )
    closing = col("line") == "closing"
    stocks = postings.entries.filter(among("line", _STOCKS)).with_columns(
        pl.when(closing).then("node").alias("from"),
        pl.when(~closing).then("node").alias("to"),
        kind=pl.lit("stock"),
        stream=pl.concat_str("node", col("line").replace(_STOCKS), separator=" "),
    )
    totals, errors = summed(
        pl.concat(part.select(*_KEYS, "term", "sign") for part in (legs, stocks)), postings, _KEYS
    )
    schema = dict.fromkeys(("method", "instrument", "from", "to"), pl.String)
    unknown = pl.DataFrame(
        [[flow[name] for name in schema] for flow in balances.coverage.unknown_in("site", 0)],
        schema,
        orient="row",
    )
    unknown = unknown.with_columns(kind=pl.lit("flow"), stream=named).select(*_KEYS, unknown=True).unique()
    undipped = [
        tank
        for tank, found in postings.stocks.items()
        if any(stock.dip is None for stretch in found.stretches[0] for stock in stretch)
    ]
    streams = (
        totals.with_row_index("row")
        .join(unknown, on=_KEYS, how="full", coalesce=True, nulls_equal=True)
        .filter(
            col("unknown")
            | (col("mass_g") != 0)
            | (col("kind") == "stock")
            | col("row").is_in(np.flatnonzero(errors.u_kg).tolist())
        )
        .sort("kind", pl.when(kind="stock").then(pl.coalesce("to", "from")), "from", "stream", "to")
    )
    blank = col("unknown").fill_null(False) | (
        (col("kind") == "stock") & pl.coalesce("to", "from").is_in(undipped)
    )
    streams = streams.with_columns(measured_kg=pl.when(~blank).then(col("mass_g") / 1e3))
    padded = sparse.vstack([errors.matrix, sparse.csr_array((1, errors.matrix.shape[1]))], format="csr")
    return streams, padded[streams["row"].fill_null(totals.height).to_numpy()]


def _nodes(balances: Balances) -> tuple[list[str], list[str]]:
    """Those whose balance holds, if need be with an unmeasured stream in it; and the others."""
    coverage, nodes, left_out = balances.coverage, list[str](), list[str]()
    for node in balances.rows["node"].drop_nulls():
        usable = True
        if node in balances.postings.stocks:
            within = coverage.unknown_in(f"place:{node}", 0)
            rolled_by_unknown = any(flow not in within for flow in coverage.unknown_at(node, 0))
            usable = not (coverage.of_dips(node, 0) or rolled_by_unknown)
        (nodes if usable else left_out).append(node)
    return nodes, left_out


def _listed(streams: pl.DataFrame, result: Reconciliation, location: Location) -> pl.DataFrame:
    tests = {test.name: test for test in location.tests}
    tested = [tests.get(f"stream {at}") for at in range(streams.height)]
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
        negative=pl.Series(result.negative) & ~col("stream").str.ends_with(" recalibration"),
        kind=streams["kind"],
    )


def _explanations(location: Location, streams: pl.DataFrame, nodes: list[str]) -> list[dict[str, Any]]:
    """Likeliest first. Each lists the faults that this period's data cannot tell apart."""
    tests = {test.name: test for test in location.tests}
    # Where there are several faults, each is sized with the others allowed for.
    jointly = {each.name: each for each in location.best}

    def described(name: str, group: tuple[str, ...]) -> dict[str, Any]:
        test, at = tests[name], int(name.split()[1])
        fitted = next((each for each in group if each in jointly), None)
        size_kg, u_kg = test.size, test.u
        if fitted and tests[fitted].size:
            size_kg, u_kg = jointly[fitted].size * test.size / tests[fitted].size, jointly[fitted].u
        if name.startswith("node"):
            fault = {"fault": "loss", "suspect": nodes[at], "from": nodes[at], "to": None}
        else:
            fault = {
                "fault": "reads_high",
                "suspect": streams["stream"][at],
                "from": streams["from"][at],
                "to": streams["to"][at],
            }
        return fault | {"size_kg": size_kg, "u_kg": u_kg, "z": test.z, "probability": test.probability}

    listed: list[dict[str, Any]] = [
        {"probability": group.probability, "alike": [described(name, group.names) for name in group.names]}
        for group in location.groups
        if location.significant and group.probability >= _WORTH_LISTING
    ]
    # A fault that these figures could hardly show keeps its prior probability, which is no evidence.
    return [each for each in listed if abs(each["alike"][0]["size_kg"]) > 2 * each["alike"][0]["u_kg"]]


def booked_routes(balances: Balances) -> list[tuple[str, str, float]]:
    """From, to and kg over all the periods. Adjustments with an open end are left out."""
    legs = balances.postings.legs.drop_nulls(["period", "from", "to"])
    return legs.group_by("from", "to").agg(col("mass_g").sum() / 1e3).sort("from", "to").rows()
