"""Each day's balances of tanks and units, as the sequential monitor takes them.

The monitor knows an error source by its `SourceId.key`, and a hypothesis by its `Cause.name`.
"""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import sparse

from ledger.site.site import Site
from ledger.uncertainty.sources import ONE_DAY, PERSISTENT, Source, SourceId
from reconcile.balance.allowances import evaporation_allowance_kg
from reconcile.balance.balances import Balances
from reconcile.balance.scopes import ROUNDING_KG
from reconcile.detection.inputs.dip_intervals import DipIntervals
from reconcile.detection.inputs.fault_hypotheses import HypothesisBuilder, NodeLoss
from reconcile.detection.inputs.shared_error_sources import RecurrenceFinder
from reconcile.statistics.sequential.observation import DipPair, Observation

col = pl.col


# What rounding alone leaves: of tickets' last digits, and of a five-figure volume correction.
_ROUNDING_OF_FLOW, _ROUNDING_OF_STOCK = 1e-5, 4e-6
# An uncertainty so large that the monitor learns nothing from the loss.
_UNKNOWN_KG = 1e10
# A smaller contribution is what is left of an error that cancelled.
_NEGLIGIBLE_KG = 1e-6


class NodeBalance(NamedTuple):
    """A tank's or unit's balance for one period. The fields are columns of `Balances.rows`."""

    node: str
    row: int  # in `Balances.errors`
    unchecked: str | None  # why it cannot be checked
    loss_g: int
    u_kg: float
    in_g: int
    out_g: int


class ErrorTerm(NamedTuple):
    """An error source that affects one node, and what one standard uncertainty of it adds to that node's loss."""

    node: str
    source: SourceId
    kg: float


class ObservationBuilder:
    """Makes the monitor's observation for each period of some daily balances.

    Attributes:
        intervals: the span of time that each balance tests.
        hypothesis_builder: lists the faults that could have struck.
        products: by period and node, the product that the node held last.
    """

    def __init__(self, balances: Balances) -> None:
        self._balances = balances
        self.intervals = DipIntervals(balances)
        self.hypothesis_builder = HypothesisBuilder(balances, self.intervals)
        self._recurrence = RecurrenceFinder(balances, self.intervals)
        holdings = balances.postings.holdings.unique(["period", "node"], keep="last")
        self.products = {(period, node): name for period, node, name in holdings.iter_rows()}

    def observation(self, period: int, day: date, balances: Sequence[NodeBalance], site: Site) -> Observation:
        """Return the period's observation, in kg. A tank's loss is net of its evaporation allowance."""
        dips, errors = self.intervals.dips[period], self._balances.errors
        observed, deferred, restarting = self._classify(period, balances)
        matrix = errors.matrix[np.array([each.row for each in observed], dtype=np.int64)]
        matrix.data[np.abs(matrix.data) < _NEGLIGIBLE_KG] = 0
        matrix.eliminate_zeros()
        columns, new_columns = np.unique(matrix.indices, return_inverse=True)
        row_starts = np.append(matrix.indptr, [matrix.nnz] * len(restarting)).astype(np.int64)
        nodes = [*(each.node for each in observed), *restarting]
        losses_kg = np.array([*(each.loss_g / 1e3 for each in observed), *[0.0] * len(restarting)])

        terms = [
            ErrorTerm(node, _one_day_source(f"node:{node}", "unknown"), _UNKNOWN_KG) for node in restarting
        ]
        for row, balance in enumerate(observed):
            node = balance.node
            terms.append(
                ErrorTerm(
                    node, _one_day_source(f"node:{node}", "rounding"), self._rounding_kg(period, balance)
                )
            )
            if allowance_kg := self._allowance_kg(period, node, site):
                # An allowance is a guess: the true evaporation may be from nothing to twice that, and varies by day.
                losses_kg[row] -= allowance_kg
                persistent = SourceId(Source(f"tank:{node}", "allowance", "systematic"), PERSISTENT)
                terms.append(ErrorTerm(node, persistent, allowance_kg / 2))
                terms.append(ErrorTerm(node, _one_day_source(f"tank:{node}", "allowance"), allowance_kg / 2))

        sources = errors.source_ids(columns)
        measured = Observation(
            day=day.toordinal(),
            nodes=nodes,
            losses=losses_kg,
            errors=sparse.csr_array((matrix.data, new_columns, row_starts), shape=(len(nodes), len(columns))),
            sources=[source.key for source in sources],
            recurring=self._recurrence.after(period, [*sources, *(term.source for term in terms)]),
            hypotheses=(),
            deferred=deferred,
        )
        observation = with_error_terms(measured, terms)
        u_kg = np.sqrt(observation.errors.power(2).sum(axis=1))
        is_tested = dict.fromkeys((*nodes, *deferred), True) | dict.fromkeys(restarting, False)
        losses = {
            each.node: NodeLoss(float(losses_kg[row]), float(u_kg[row])) for row, each in enumerate(observed)
        }
        return replace(
            observation,
            hypotheses=self.hypothesis_builder.hypotheses(period, is_tested, losses),
            dip_pairs={
                tank: DipPair(f"{tank}\t{closing.calibration}", opening.mass_kg, closing.mass_kg)
                for tank, (opening, closing) in dips.items()
                if tank in losses and opening.calibration == closing.calibration
            },
        )

    def _classify(
        self, period: int, balances: Sequence[NodeBalance]
    ) -> tuple[list[NodeBalance], list[str], list[str]]:
        """Return the balances that are observed, the nodes that are deferred, and the nodes that restart.

        A deferred tank has had no new dip, so its next observation will cover today. A restarting tank has a dip
        before the day's end but no balance to test. It is given a loss of unknown size, so that what happens after
        that dip is carried to its next observation. Any other node is left out.
        """
        intervals, observed, deferred, restarting = self.intervals, [], [], []
        for balance in balances:
            opened_us, closed_us = intervals.span_us(balance.node, period)
            if balance.unchecked is None and (balance.u_kg or balance.loss_g or balance.in_g):
                observed.append(balance)
            elif balance.node in intervals.dips[period] and opened_us == closed_us:
                deferred.append(balance.node)
            elif closed_us < intervals.boundaries_us[period + 1]:
                restarting.append(balance.node)
        return observed, deferred, restarting

    def _rounding_kg(self, period: int, balance: NodeBalance) -> float:
        """Return the standard uncertainty that rounding alone gives the balance, whatever its budgets say."""
        dips = self.intervals.dips[period]
        stock_kg = max(dip.mass_kg for dip in dips[balance.node]) if balance.node in dips else 0.0
        flow_g = max(balance.in_g, balance.out_g)
        return ROUNDING_KG + _ROUNDING_OF_FLOW * flow_g / 1e3 + _ROUNDING_OF_STOCK * stock_kg

    def _allowance_kg(self, period: int, node: str, site: Site) -> float:
        """Return the evaporation allowed on what left a tank between its two dips. A unit has none."""
        product = site.products.get(self.products.get((period, node), ""))
        if not (product and product.loss_allowance_pct and node in site.tanks):
            return 0.0
        opened_us, closed_us = self.intervals.span_us(node, period)
        is_outflow = (col("from") == node) & col("time").is_between(opened_us, closed_us, closed="right")
        return evaporation_allowance_kg(
            product, int(self._balances.postings.legs.filter(is_outflow)["mass_g"].sum())
        )


def with_error_terms(observation: Observation, terms: Sequence[ErrorTerm]) -> Observation:
    """Return the observation with further error sources, each of which must be new to it."""
    node_rows = {node: row for row, node in enumerate(observation.nodes)}
    rows = np.array([node_rows[term.node] for term in terms], dtype=np.int64)
    added = sparse.csr_array(
        ([term.kg for term in terms], (rows, np.arange(len(terms)))), shape=(len(node_rows), len(terms))
    )
    return replace(
        observation,
        errors=sparse.hstack([observation.errors, added], format="csr"),
        sources=[*observation.sources, *(term.source.key for term in terms)],
    )


def _one_day_source(device: str, input_name: str) -> SourceId:
    return SourceId(Source(device, input_name, "random"), ONE_DAY)
