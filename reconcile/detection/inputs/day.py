"""All that one day's data say. It is the same whether the day is projected alone or with others."""

import hashlib
import json
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ledger.book import Snapshot
from ledger.events.times import Calendar, days_between
from ledger.projections.chunks import day_chunks
from ledger.site.site import Site
from reconcile.balance.balances import Balances, balance
from reconcile.balance.periods import Periods
from reconcile.balance.scopes import SITE, Scope, Verdict
from reconcile.detection.checks.data_quality import check_data_quality
from reconcile.detection.findings.formatting import round_significant
from reconcile.detection.findings.types import CheckResult
from reconcile.detection.inputs.booked_flows import BookedFlows, booked_by_period
from reconcile.detection.inputs.density_steps import DensityStep, density_steps_by_period
from reconcile.detection.inputs.dip_intervals import Dip
from reconcile.detection.inputs.gauge_intervals import GaugeIntervals, intervals_by_period
from reconcile.detection.inputs.observations import NodeBalance, ObservationBuilder
from reconcile.detection.inputs.paperwork import Paperwork, paperwork_by_period
from reconcile.detection.inputs.transfer_figures import Comparison, comparisons_by_period
from reconcile.statistics.sequential.observation import FaultHypothesis, Observation


class ScopeBalance(NamedTuple):
    """A scope's balance for the day, as a run records it."""

    scope: Scope
    loss_kg: float  # positive is missing product
    u_kg: float  # standard uncertainty
    verdict: Verdict

    def to_json(self) -> dict[str, Any]:
        """Return the stored form."""
        return {
            "scope": str(self.scope),
            "loss_kg": self.loss_kg,
            "u_kg": self.u_kg,
            "verdict": str(self.verdict),
        }


@dataclass(frozen=True)
class Day:
    """The detector's input for one accounting day."""

    day: date
    site: Site  # as it stood at the day's end
    calendar: Calendar
    scope_balances: list[ScopeBalance]  # the site's first
    observation: Observation  # for the sequential monitor
    dips: dict[str, tuple[Dip, Dip]]  # by tank: the dips that open and close the day
    product_prices_per_t: dict[str, float]
    node_prices_per_t: dict[str, float]  # of what each tank holds, or each unit is fed
    data_quality: list[CheckResult]  # the failed checks of the data themselves, which need no other day
    comparisons: list[Comparison]
    paperwork: Paperwork
    products: dict[str, str]  # what each tank holds, or each unit is fed
    booked: BookedFlows
    gauge_intervals: GaugeIntervals  # those in which nothing but loads moved
    density_steps: list[DensityStep]

    @cached_property
    def span_us(self) -> tuple[int, int]:
        """Return when the day starts and ends."""
        return self.calendar.start_us(self.day), self.calendar.end_us(self.day)

    @property
    def verdict(self) -> Verdict:
        """Return the verdict on the whole site's balance."""
        return self.scope_balances[0].verdict

    def scope_of(self, name: str | None) -> Scope:
        """Return the scope of the tank or unit with this id, or the site's for anything else."""
        if name is not None and name in self.site.tanks:
            return Scope.tank(name)
        return Scope.unit(name) if name is not None and name in self.site.units else SITE

    def value_at_node(self, node: str | None, mass_kg: float) -> float | None:
        """Return what this mass of the node's product is worth, with the mass's sign; None if there is no price."""
        return _value(mass_kg, self.node_prices_per_t.get(node or ""))

    def value_of_product(self, product: str, mass_kg: float) -> float | None:
        """Return what this mass of the product is worth, with the mass's sign; None if there is no price."""
        return _value(mass_kg, self.product_prices_per_t.get(product))

    @cached_property
    def fingerprint(self) -> str:
        """Return a hash of what the day's run rests on. Each run stores it, and is run again if it changes.

        Only plain values are hashed, as JSON, so renaming a class or a field changes nothing. A named tuple counts
        as the list of its values: adding or reordering its fields does change the hash.
        """
        observation, settings = self.observation, self.site.settings
        facts = (
            (settings.false_alarms_per_year, settings.coverage, settings.currency),
            [each.to_json() for each in self.scope_balances],
            (observation.nodes, observation.deferred, np.round(observation.losses, 2).tolist()),
            [(key, key in observation.recurring) for key in sorted(observation.sources)],
            [_hypothesis_values(each) for each in observation.hypotheses],
            sorted(observation.dip_pairs.items()),
            (sorted(self.product_prices_per_t.items()), sorted(self.node_prices_per_t.items())),
            [_result_values(each) for each in self.data_quality],
            self.comparisons,
            self.paperwork,
            self.booked.fingerprint_values(),
            self.gauge_intervals.rows(),
            self.density_steps,
        )
        return hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:16]


def project_days(snapshot: Snapshot, first: date, last: date) -> Iterator[Day]:
    """Yield each day from `first` to `last`, both included. They are balanced a stretch at a time, to bound memory."""
    for start, end in day_chunks(snapshot, first, last):
        balances = balance(snapshot, Periods.daily(snapshot.site_history.calendar, start, end))
        yield from _days_of(snapshot, balances, days_between(start, end))


class ProjectedDays:
    """A snapshot's days up to `last`. Where they are asked for in order, each is balanced only once."""

    def __init__(self, snapshot: Snapshot, last: date) -> None:
        self._snapshot, self._last = snapshot, last
        self._latest: Day | None = None
        self._following: Iterator[Day] = iter(())

    def between(self, first: date, last: date) -> Iterator[Day]:
        """Yield each day from `first` to `last`, both included."""
        latest = self._latest
        if latest is None or not 0 <= (first - latest.day).days <= 1 or last > self._last:
            self._last = max(last, self._last)
            self._latest, self._following = None, project_days(self._snapshot, first, self._last)
        for day in days_between(first, last):
            if self._latest is None or self._latest.day < day:
                self._latest = next(self._following)
            yield self._latest


def _days_of(snapshot: Snapshot, balances: Balances, dates: list[date]) -> Iterator[Day]:
    """Yield a day for each period of these daily balances."""
    history, builder = balances.quantities.history, ObservationBuilder(balances)
    scope_balances: dict[int, list[ScopeBalance]] = defaultdict(list)
    scope_rows = balances.rows.select("period", "scope", "loss_g", "u_kg", "verdict")
    for period, scope, loss_g, u_kg, verdict in scope_rows.iter_rows():
        rounded_u_kg = round_significant(round(u_kg, 4))
        scope_balances[period].append(
            ScopeBalance(Scope.parse(scope), loss_g / 1e3, rounded_u_kg, Verdict(verdict))
        )
    node_balances: dict[int, list[NodeBalance]] = defaultdict(list)
    for period, *fields in (
        balances.rows.drop_nulls("node").select("period", *NodeBalance._fields).iter_rows()
    ):
        node_balances[period].append(NodeBalance(*fields))
    data_quality = check_data_quality(balances, builder.intervals)
    comparisons, paperwork = comparisons_by_period(snapshot, balances), paperwork_by_period(balances)
    booked, gauge_intervals = booked_by_period(balances), intervals_by_period(balances)
    density_steps = density_steps_by_period(balances, builder.intervals)
    for period, day in enumerate(dates):
        site, prices_per_t = history.at(balances.periods.boundaries_us[period + 1]), history.prices_per_t(day)
        products = _node_products(builder, period, site)
        yield Day(
            day=day,
            site=site,
            calendar=history.calendar,
            scope_balances=scope_balances[period],
            observation=builder.observation(period, day, node_balances[period], site),
            dips=builder.intervals.dips[period],
            product_prices_per_t=prices_per_t,
            node_prices_per_t={
                node: prices_per_t[name] for node, name in products.items() if name in prices_per_t
            },
            data_quality=data_quality.get(period, []),
            comparisons=comparisons[period],
            paperwork=paperwork[period],
            products=products,
            booked=booked[period],
            gauge_intervals=gauge_intervals[period],
            density_steps=density_steps[period],
        )


def _node_products(builder: ObservationBuilder, period: int, site: Site) -> dict[str, str]:
    """Return the product that each node would lose: what a tank holds, or a unit's largest feed."""
    products = {tank: builder.products.get((period, tank), "") for tank in site.tanks}
    for route in sorted(builder.hypothesis_builder.route_totals[period], key=lambda route: route.mass_kg):
        meter = site.meters.get(route.instrument)
        if route.destination in site.units and (
            feed := products.get(route.source) or (meter and meter.product)
        ):
            products[route.destination] = feed
    return products


def _value(mass_kg: float, price_per_t: float | None) -> float | None:
    return None if price_per_t is None else round(mass_kg / 1e3 * price_per_t, 2)


def _hypothesis_values(hypothesis: FaultHypothesis) -> tuple[object, ...]:
    """Return the plain values by which a hypothesis enters the fingerprint."""
    effects = (*hypothesis.effect.items(), *hypothesis.later_effect.items())
    return hypothesis.name, [(node, round_significant(effect)) for node, effect in effects]


def _result_values(result: CheckResult) -> tuple[object, ...]:
    """Return the plain values by which a failed check enters the fingerprint."""
    words = result.kind, result.subject, str(result.scope), result.suspects, result.text, result.severity
    return *words, result.loss_kg, result.u_kg, result.value, result.refs, result.evidence
