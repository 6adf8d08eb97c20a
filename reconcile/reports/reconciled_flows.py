"""One period's streams, reconciled by weighted least squares and searched for faults. Nothing here is booked."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, NotRequired, TypedDict

import numpy as np
import polars as pl
from scipy import sparse

from ledger.frames import floats, groups, ints
from ledger.metrology.arrays import Floats, Ints
from ledger.uncertainty.contributions import weight_matrix
from reconcile.balance.balances import Balances
from reconcile.balance.scopes import Scope
from reconcile.reports.flow_network import Network, flow_network
from reconcile.statistics.steady_state.gross_errors import (
    GrossErrors,
    Hypothesis,
    locate_gross_errors,
    meter_hypothesis,
    typical_flow,
)
from reconcile.statistics.steady_state.least_squares import (
    Reconciliation,
    StandardisedImbalances,
    reconcile_network,
)

col = pl.col

_LEAST_LISTED_PROBABILITY = 0.05


# Functional syntax, since "from" is a keyword. `size_kg` is positive for a loss or for a stream that reads high. An end
# is null where a meter had several. `checked_with` are the other places in which a loss would look the same.
SuspectedFault = TypedDict(
    "SuspectedFault",
    {
        "fault": Literal["loss", "reads_high"],
        "suspect": str,
        "from": str | None,
        "to": str | None,
        "checked_with": list[str],
        "size_kg": float,
        "u_kg": float,
        "z": float,
        "probability": float,
    },
)


class FaultGroup(TypedDict):
    """Faults that the data cannot tell apart, and the probability that at least one is present.

    Where the probabilities are a nightly finding's, `finding` is its id.
    """

    probability: float
    alike: list[SuspectedFault]
    finding: NotRequired[str]


class _Place(NamedTuple):
    """Where a hypothesis puts its fault: at these rows of the streams, or with none, at the node `suspect`."""

    suspect: str
    rows: Ints


@dataclass(frozen=True)
class Flows:
    """A period's reconciled network, and the faults that could explain its imbalances, likeliest first.

    `streams` has a row for each flow, then for each stock. `left_out` are the tanks whose dips check nothing.
    """

    streams: pl.DataFrame
    evidence: StandardisedImbalances
    explanations: list[FaultGroup]
    # Every fault that this period can test, however unlikely, likeliest first.
    tested: list[SuspectedFault]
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
    """Return the streams of one period's balances, adjusted so that every node balances, and the likely faults.

    The search knows this period alone. What people are shown also heeds the nightly findings: see `period_flows`.
    """
    network = flow_network(balances)
    result = reconcile_network(
        network.incidence, floats(network.streams, "measured_kg"), network.errors.matrix
    )
    evidence, suspected = network.evidence(result.evidence), list(_hypotheses(network, result))
    places = {hypothesis.name: place for hypothesis, place in suspected}
    location = locate_gross_errors(evidence, [hypothesis for hypothesis, _ in suspected])
    tested = _described(location, places, network, balances)
    return Flows(
        _stream_table(network.streams, result, location, places),
        evidence,
        _explanations(location, tested),
        list(tested.values()),
        network.left_out,
        location.complete,
    )


def _hypotheses(network: Network, result: Reconciliation) -> Iterator[tuple[Hypothesis, _Place]]:
    """Yield the faults to weigh: that an instrument reads high, and that a node has lost product.

    A wrong stock is the same to one period's balance as a leak, so the leak stands for both, and for a flow that
    such a stock sized. A meter is one suspect, however many routes it had.
    """
    flows = network.streams.with_columns(row=pl.int_range(pl.len())).filter(
        pl.Series(result.u_measured > 0), col("kind") == "flow", col("method") != "tank"
    )
    flows = flows.with_columns(route=pl.when(method="meter").then(-1).otherwise("row"))
    errors, incidence = network.errors, sparse.csc_array(network.incidence)
    by_error, typical_kg = sparse.csc_array(errors.matrix), typical_flow(result)
    calibrations = np.array(
        [source.device if source[1:3] == ("reading", "systematic") else "" for source in errors.sources],
        dtype=str,
    )
    for (name, route), index in groups(flows, "stream", "route"):
        rows = ints(flows, "row")[index]
        # Where tanks give the split between routes, a meter's error goes where its calibration's does.
        shift = np.zeros(network.streams.height)
        if route < 0:
            shift = by_error[
                :, np.isin(errors.source_of, np.flatnonzero(calibrations == f"meter:{name}"))
            ].sum(axis=1)
        if shift[rows].sum() <= 0:
            shift[:], shift[rows] = 0, result.u_measured[rows]
        u_kg = (
            float(np.linalg.norm(errors.matrix[rows].sum(axis=0)))
            if len(rows) > 1
            else result.u_measured[rows[0]]
        )
        effect = incidence @ (shift / shift[rows].sum())
        if u_kg > 0:
            yield meter_hypothesis(f"stream {rows[0]}", effect, u_kg, typical_kg), _Place(name, rows)
    for row, node in enumerate(network.nodes):
        yield Hypothesis(f"node {row}", {row: 1.0}), _Place(node, np.zeros(0, dtype=np.int64))


class ReconciledSums(NamedTuple):
    """Sums of reconciled flows, which are NaN where unobservable; and the p-value of the network's global test."""

    mass_kg: Floats
    covariance: Floats
    p_value: float


def reconciled_sums(balances: Balances, period: int, weights: pl.DataFrame, count: int) -> ReconciledSums:
    """Return `count` weighted sums of one period's reconciled flows.

    Each row of `weights` adds the flows with its `from`, `to` and `product`, times `weight`, to sum `figure`.
    """
    network = flow_network(balances, period, by_product=True)
    streams, errors = network.streams, network.errors.matrix
    terms = weights.join(
        streams.with_row_index("column").filter(kind="flow"), on=["from", "to", "product"], nulls_equal=True
    )
    shape = count, streams.height
    sums = weight_matrix(ints(terms, "figure"), ints(terms, "column"), floats(terms, "weight"), shape)
    # Each sum is one more unmeasured stream, with a balance that defines it. So it is found even where its terms,
    # such as two unmetered lines side by side, cannot be told apart.
    result = reconcile_network(
        sparse.block_array([[network.incidence, None], [sums, -sparse.eye_array(count)]], format="csr"),
        np.append(floats(streams, "measured_kg"), np.full(count, np.nan)),
        sparse.vstack([errors, sparse.csr_array((count, errors.shape[1]))], format="csr"),
    )
    added = streams.height + np.arange(count)
    return ReconciledSums(
        result.values[added], result.covariance(added), network.evidence(result.evidence).p_value
    )


def _stream_table(
    streams: pl.DataFrame, result: Reconciliation, location: GrossErrors, places: dict[str, _Place]
) -> pl.DataFrame:
    """Return the streams with their reconciled figures and their tests, as users see them."""
    tests = {row: test for test in location.tests for row in places[test.name].rows.tolist()}
    tested = [tests.get(row) for row in range(streams.height)]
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
        negative=pl.Series(result.negative) & ~streams["is_step"],
        kind=streams["kind"],
    )


def _described(
    location: GrossErrors, places: dict[str, _Place], network: Network, balances: Balances
) -> dict[str, SuspectedFault]:
    """Return each fault that was tested, by its hypothesis's name."""
    tests = {test.name: test for test in location.tests}
    sizes = {test.name: (test.size, test.u) for test in location.tests}
    # Where there are several faults, each is sized with the others allowed for.
    jointly = {each.name: each for each in location.best}
    for group in location.groups:
        fitted = next((each for each in group.names if each in jointly), None)
        if fitted and tests[fitted].size:
            scale = jointly[fitted].size / tests[fitted].size
            sizes |= {name: (tests[name].size * scale, jointly[fitted].u) for name in group.names}
    envelopes = dict(balances.rows.filter(period=0).select("node", "checked_with").iter_rows())
    routes = network.streams.select("from", "to").rows()

    def described(name: str) -> SuspectedFault:
        suspect, rows = places[name]
        ends: list[set[str | None]] = (
            [{routes[row][end] for row in rows} for end in (0, 1)] if len(rows) else [{suspect}, {None}]
        )
        source, destination = (each.pop() if len(each) == 1 else None for each in ends)
        others = [] if len(rows) else [Scope.parse(each).id for each in envelopes[suspect]]
        return {
            "fault": "reads_high" if len(rows) else "loss",
            "suspect": suspect,
            "from": source,
            "to": destination,
            "checked_with": others,
            "size_kg": sizes[name][0],
            "u_kg": sizes[name][1],
            "z": tests[name].z,
            "probability": tests[name].probability,
        }

    return {name: described(name) for name in tests}


def _explanations(location: GrossErrors, tested: dict[str, SuspectedFault]) -> list[FaultGroup]:
    """Return the groups of faults that are worth showing, likeliest first."""
    listed: list[FaultGroup] = [
        {"probability": group.probability, "alike": [tested[name] for name in group.names]}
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
