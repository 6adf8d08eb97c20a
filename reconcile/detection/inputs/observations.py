"""Each day's balances of tanks and units, as the sequential monitor takes them.

The monitor knows an error source by its `SourceId.key`, and a hypothesis by its `Cause.name`.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ledger.events.times import DAY_US
from ledger.frames import ints
from ledger.site.products import Product
from ledger.site.site import Site
from ledger.uncertainty.sources import DRIFT, ONE_DAY, PERSISTENT, Source, SourceId
from reconcile.balance.allowances import evaporation_allowance_kg
from reconcile.balance.balances import Balances
from reconcile.balance.scopes import ROUNDING_KG
from reconcile.detection.inputs import variance_components
from reconcile.detection.inputs.dip_intervals import DipIntervals
from reconcile.detection.inputs.fault_hypotheses import HypothesisBuilder, NodeLoss
from reconcile.detection.inputs.loss_paths import LossPaths
from reconcile.detection.inputs.shared_error_sources import RecurrenceFinder
from reconcile.detection.inputs.stream_samples import exposed_kg_by_period
from reconcile.statistics.sequential import tuning
from reconcile.statistics.sequential.observation import DipPair, Observation, VarianceComponent

# What rounding alone leaves: of tickets' last digits, and of a five-figure volume correction.
_ROUNDING_OF_FLOW, _ROUNDING_OF_STOCK = 1e-5, 4e-6
# An uncertainty so large that the monitor learns nothing from the loss.
_UNKNOWN_KG = 1e10
# Stands in for a density where only the order of a mass matters.
_USUAL_DENSITY_KG_M3 = 800.0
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
        self._paths = LossPaths(balances, self.intervals)
        self.hypothesis_builder = HypothesisBuilder(balances, self.intervals, self._paths)
        legs = balances.postings.legs.sort("time").partition_by("from", as_dict=True)
        # By node: the time of each outflow, and the running total in g before the first and after each.
        self._outflows = {
            node: (ints(own, "time"), np.append(0, ints(own, "mass_g").cumsum()))
            for (node,), own in legs.items()
        }
        self._recurrence = RecurrenceFinder(balances, self.intervals)
        self._exposed_kg = exposed_kg_by_period(balances)
        gauged = balances.quantities.dips.drop_nulls("gauge_mm").select("instrument", "time", "gauge_mm")
        self._gauges_mm = {(tank, at_us): gauge_mm for tank, at_us, gauge_mm in gauged.iter_rows()}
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
        rows = {each.node: row for row, each in enumerate(observed)}
        for balance in observed:
            source = _one_day_source(f"node:{balance.node}", "rounding")
            terms.append(ErrorTerm(balance.node, source, self._rounding_kg(period, balance)))
        for tank in dict.fromkeys([*rows, *self._paths.sizing_places(period)]):
            for node, expected_kg, own_terms in self._evaporation(period, tank, site):
                if node in rows:
                    losses_kg[rows[node]] -= expected_kg
                    terms += own_terms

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
        hypotheses = self.hypothesis_builder.hypotheses(period, is_tested, losses)
        systematic_kg = _systematic_kg(measured.errors, sources)
        return replace(
            observation,
            hypotheses=hypotheses,
            components=[
                *variance_components.of_instruments(hypotheses, site, systematic_kg),
                *variance_components.of_streams(self._exposed_kg[period], period, self._paths),
                *self._node_components(period, list(losses), site),
            ],
            opening_paths=self._paths.from_openings(period),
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

    def _evaporation(
        self, period: int, tank: str, site: Site
    ) -> Iterator[tuple[str, float, list[ErrorTerm]]]:
        """Yield each node at which a tank's allowed evaporation shows, with the kg expected and their errors.

        An allowance is a guess: the truth may be from nothing to twice that, varies by day, and goes on at rest.
        """
        product = site.products.get(self.products.get((period, tank), ""))
        if not (product and product.loss_allowance_pct and tank in site.tanks):
            return
        opened_us, closed_us = self.intervals.span_us(tank, period)
        times_us, totals_g = self._outflows.get(tank, (np.zeros(0), np.zeros(1)))
        before_g, after_g = totals_g[np.searchsorted(times_us, [opened_us, closed_us], "right")]
        working_kg = evaporation_allowance_kg(product, int(after_g - before_g))
        table, days = site.tanks[tank].table, (closed_us - opened_us) / DAY_US
        capacity_g = 1e3 * max(table.volume_m3) * _density_kg_m3(product) if table else 0.0
        turned_over_g = int(capacity_g * days / tuning.STANDING_LOSS_TURNOVER_DAYS)
        errors_kg = {
            SourceId(Source(f"tank:{tank}", "allowance", "systematic"), PERSISTENT): working_kg / 2,
            _one_day_source(f"tank:{tank}", "allowance"): working_kg / 2,
            SourceId(Source(f"tank:{tank}", "standing loss", "systematic"), PERSISTENT): (
                evaporation_allowance_kg(product, turned_over_g)
            ),
        }
        for node, share in self._paths.shares(tank, period).items():
            terms = [ErrorTerm(node, source, share * kg) for source, kg in errors_kg.items() if kg]
            yield node, share * working_kg, terms

    def _node_components(
        self, period: int, observed: Sequence[str], site: Site
    ) -> Iterator[VarianceComponent]:
        """Yield the variance components of each node that is observed, or that sizes a flow to one that is."""
        dips = self.intervals.dips[period]
        for node in dict.fromkeys([*observed, *self._paths.sizing_places(period)]):
            if node in site.units:
                yield from variance_components.of_unit(node, period, self._paths)
            elif node in site.tanks and node in dips:
                density = _density_kg_m3(site.products.get(self.products.get((period, node), "")))
                yield from variance_components.of_tank(
                    node, dips[node], density, period, site, self._paths, self._gauges_mm
                )


def _density_kg_m3(product: Product | None) -> float:
    """Return a rough density, for sizes that need not be exact."""
    return (product and product.density15_kg_m3) or _USUAL_DENSITY_KG_M3


def with_error_terms(observation: Observation, terms: Sequence[ErrorTerm]) -> Observation:
    """Return the observation with further error sources, which must be new to it. Terms may share a source."""
    node_rows = {node: row for row, node in enumerate(observation.nodes)}
    rows = np.array([node_rows[term.node] for term in terms], dtype=np.int64)
    numbers: dict[str, int] = {}
    columns = np.array([numbers.setdefault(term.source.key, len(numbers)) for term in terms], dtype=np.int64)
    added = sparse.csr_array(
        ([term.kg for term in terms], (rows, columns)), shape=(len(node_rows), len(numbers))
    )
    return replace(
        observation,
        errors=sparse.hstack([observation.errors, added], format="csr"),
        sources=[*observation.sources, *numbers],
    )


def _systematic_kg(errors: sparse.csr_array, sources: Sequence[SourceId]) -> dict[str, float]:
    """Return the most that each meter's systematic error adds to a loss, unless its budget states drift as well."""
    largest_kg = np.zeros(len(sources))
    np.maximum.at(largest_kg, errors.indices, np.abs(errors.data))
    by_meter: dict[str, float] = {}
    drifting = {source.device for source, _ in sources if source.nature == DRIFT}
    for (source, _), kg in zip(sources, largest_kg.tolist(), strict=True):
        kind, _, meter = source.device.partition(":")
        if (kind, source.input, source.nature) == (
            "meter",
            "reading",
            "systematic",
        ) and source.device not in drifting:
            by_meter[meter] = math.hypot(by_meter.get(meter, 0.0), kg)
    return by_meter


def _one_day_source(device: str, input_name: str) -> SourceId:
    return SourceId(Source(device, input_name, "random"), ONE_DAY)
