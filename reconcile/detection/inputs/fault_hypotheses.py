"""The faults that could have struck on a day, and what each would do to the balances.

Their priors, and the cut-offs for listing them, are in `reconcile.statistics.sequential.tuning`.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from enum import StrEnum
from itertools import product
from typing import NamedTuple

import polars as pl

from ledger.events.measurements import METER_TICKET, METER_TOTAL, WEIGHING
from ledger.frames import among
from reconcile.balance.balances import Balances
from reconcile.detection.inputs.dip_intervals import DipIntervals
from reconcile.detection.inputs.loss_paths import ROUTE_KEYS, LossPaths, Shown, with_measurer
from reconcile.statistics.sequential import tuning
from reconcile.statistics.sequential.observation import FaultHypothesis, TimeProfile

col = pl.col


class FaultKind(StrEnum):
    """What can go wrong, and what a positive size means. The values are stored in the hypotheses' names."""

    LOSS = "loss"  # kg that left a node unrecorded on one day
    LEAK = "leak"  # kg a day that keep leaving a node
    WRONG_DIP = "dip"  # kg by which a tank's closing dip is too low
    METER_SHIFT = "shift"  # the share by which an instrument keeps reading high
    WRONG_TICKET = "ticket"  # kg booked in excess on one route on one day
    WRONG_TOTALIZER = "total"  # kg by which a day's last totalizer reading is too high
    DOUBLED_TICKET = "twice"  # kg of one load that has two tickets
    WRONG_TANK = "moved"  # kg that the books have at one node, and that are at another

    @property
    def is_lasting(self) -> bool:
        """Return whether the fault goes on from day to day until it is mended."""
        return self in (FaultKind.LEAK, FaultKind.METER_SHIFT)

    @property
    def is_reversed(self) -> bool:
        """Return whether the next reading undoes the fault."""
        return self in (FaultKind.WRONG_DIP, FaultKind.WRONG_TOTALIZER)

    @property
    def is_physical(self) -> bool:
        """Return whether product has really gone or come, as against a figure being wrong."""
        return self in (FaultKind.LOSS, FaultKind.LEAK)


class Cause(NamedTuple):
    """What a hypothesis says went wrong. The monitor knows it only by its `name`."""

    kind: FaultKind
    subject: str  # a node, or whatever gave the figure: an instrument, a gauged tank, a ship or a party
    source: str = ""
    destination: str = ""
    # A doubled ticket's two references; which ends of a wrong ticket's route saw it that day; or, for a loss, the
    # number of the span in which the node's readings were sizing a flow.
    detail: str = ""

    @staticmethod
    def parse(name: str) -> "Cause":
        """Return the cause whose `name` this is."""
        kind, *fields = name.split("\t")
        return Cause(FaultKind(kind), *fields)

    @property
    def name(self) -> str:
        """Return the fields joined by tabs, which no id holds. Runs store this form, so it must not change."""
        return "\t".join(self).rstrip("\t")

    @property
    def suspects(self) -> tuple[str, ...]:
        """Return the ids that a finding names for this cause."""
        names = (self.subject, self.destination) if self.kind is FaultKind.WRONG_TANK else (self.subject,)
        return tuple(filter(None, names))


class RouteTotal(NamedTuple):
    """All that one instrument booked along one route in a period, and whether each end's balance holds it yet."""

    instrument: str
    source: str
    destination: str
    seen_at_source: bool
    seen_at_destination: bool
    mass_kg: float

    def cause(self, kind: FaultKind, detail: str = "") -> Cause:
        """Return a fault of this instrument on this route."""
        return Cause(kind, self.instrument, self.source, self.destination, detail)


class NodeLoss(NamedTuple):
    """A node's loss on one day, positive where product is missing, and its standard uncertainty."""

    loss_kg: float
    u_kg: float


class HypothesisBuilder:
    """Lists the hypotheses for each period of some balances.

    Attributes:
        route_totals: by period, what was booked along each route.
    """

    def __init__(self, balances: Balances, intervals: DipIntervals, paths: LossPaths) -> None:
        self._intervals, self._paths, self._corrections = intervals, paths, paths.route_corrections()
        flows = balances.quantities.flows.filter(col("booked") & (col("mass_g") > 0))
        self._totalizers = set(flows.filter(kind=METER_TOTAL.name)["instrument"].unique())
        keys, legs = ROUTE_KEYS, with_measurer(intervals.with_first_period(balances.postings.legs))
        self.route_totals: dict[int, list[RouteTotal]] = defaultdict(list)
        for period, *fields in legs.group_by(keys).agg(col("mass_g").sum() / 1e3).sort(keys).iter_rows():
            if (route := RouteTotal(*fields)).mass_kg:
                self.route_totals[period].append(route)
        tickets = intervals.with_first_period(flows.filter(among("kind", (WEIGHING.name, METER_TICKET.name))))
        by_amount = tickets.group_by(*keys, "amount").agg(col("mass_g").max() / 1e3, col("ref").sort())
        pairs = by_amount.filter(col("ref").list.len() == 2).sort(*keys, "amount").drop("amount")
        # By period: each pair of tickets for one amount on one route, with the mass of one and both references.
        self._equal_tickets: dict[int, list[tuple[RouteTotal, list[str]]]] = defaultdict(list)
        for period, *fields, refs in pairs.iter_rows():
            self._equal_tickets[period].append((RouteTotal(*fields), refs))

    def hypotheses(
        self, period: int, is_tested: Mapping[str, bool], losses: Mapping[str, NodeLoss]
    ) -> list[FaultHypothesis]:
        """Return the faults that could have struck in the period.

        `is_tested` has each node of the observation. It is true where a balance, today's or a deferred one, tests
        what happened up to the node's closing dip. `losses` has the nodes that are observed today.
        """
        nodes = dict.fromkeys([*is_tested, *self._paths.sizing_places(period)])
        return [
            *(each for node in nodes for each in self._at_node(period, node, is_tested)),
            *self._on_routes(period, is_tested),
            *self._doubled_tickets(period, losses),
            *_wrong_tanks(losses, self.route_totals[period]),
        ]

    def _at_node(self, period: int, node: str, is_tested: Mapping[str, bool]) -> Iterator[FaultHypothesis]:
        """Yield a leak, a loss and a wrong dip, where each could show.

        A loss while the node's readings size a flow shows elsewhere, and so is a hypothesis of its own.
        """
        paths, odds = self._paths, tuning.GAIN_ODDS
        effect, later = _where_tested(paths.of_leak(node, period), is_tested)
        days, spans = paths.days(node, period), list(paths.spans_in(node, period))
        if effect or later:
            name, mass = Cause(FaultKind.LEAK, node).name, days if spans else None
            yield FaultHypothesis(
                name, TimeProfile.LASTING, effect, negative_odds=odds, later_effect=later, mass=mass
            )
        for number, (span, span_days) in enumerate(spans):
            effect, later = _where_tested(paths.through(span, period), is_tested)
            if effect or later:
                name = Cause(FaultKind.LOSS, node, detail=str(number + 1)).name
                yield FaultHypothesis(
                    name,
                    TimeProfile.ONCE,
                    effect,
                    span_days,
                    negative_odds=odds,
                    later_effect=later,
                    mass=1.0,
                )
        if not is_tested.get(node) or (spans and math.isclose(sum(each for _, each in spans), days)):
            return
        yield FaultHypothesis(
            Cause(FaultKind.LOSS, node).name, TimeProfile.ONCE, {node: 1.0}, negative_odds=odds
        )
        opened_us, closed_us = self._intervals.span_us(node, period)
        sizes_a_flow = any(span.end_us == closed_us for span, _ in spans)
        if node in self._intervals.dips[period] and closed_us != opened_us and not sizes_a_flow:
            name = Cause(FaultKind.WRONG_DIP, node).name
            yield FaultHypothesis(name, TimeProfile.REVERSED, {node: 1.0}, tuning.WRONG_DIP_PRIOR)

    def _of_route(
        self, period: int, route: RouteTotal, is_tested: Mapping[str, bool]
    ) -> tuple[dict[str, float], dict[str, float], float]:
        """Return what 1 kg of error in the route's instrument adds to losses, today and later; and the mass it read."""
        effect, later = _effects_of_excess(route, is_tested)
        correction = self._corrections.get((period, *route[:-1]))
        if correction is None:
            return effect, later, route.mass_kg
        mass_kg = round(route.mass_kg + correction.mass_kg, 3)
        if mass_kg <= 0:
            return {}, {}, 0.0
        plain = Shown(
            {(node, each is later): sign for each in (effect, later) for node, sign in each.items()}
        )
        shown = Shown().add(plain, route.mass_kg / mass_kg).add(correction.shown, 1 / mass_kg)
        return *_where_tested(shown, is_tested), mass_kg

    def _on_routes(self, period: int, is_tested: Mapping[str, bool]) -> Iterator[FaultHypothesis]:
        """Yield a wrong ticket and a wrong totalizer reading for each route, then a shift for each instrument."""
        shift_effects: dict[str, tuple[dict[str, float], dict[str, float]]] = {}
        for route in self.route_totals[period]:
            effect, later, mass_kg = self._of_route(period, route, is_tested)
            if not (effect or later):
                continue
            for sums, signs in zip(
                shift_effects.setdefault(route.instrument, ({}, {})), (effect, later), strict=True
            ):
                for node, sign in signs.items():
                    sums[node] = sums.get(node, 0.0) + sign * mass_kg
            # At a single tank, a slip after today's dip is one of tomorrow's hypotheses.
            if effect or len(later) > 1:
                name = route.cause(
                    FaultKind.WRONG_TICKET, f"{route.seen_at_source:d}{route.seen_at_destination:d}"
                ).name
                yield FaultHypothesis(
                    name, TimeProfile.ONCE, effect, tuning.WRONG_TICKET_PRIOR, later_effect=later
                )
            if len(effect) == 2 and route.instrument in self._totalizers:
                name = route.cause(FaultKind.WRONG_TOTALIZER).name
                yield FaultHypothesis(name, TimeProfile.REVERSED, effect, tuning.WRONG_TOTALIZER_PRIOR)
        for instrument, (effect, later) in shift_effects.items():
            yield FaultHypothesis(
                name=Cause(FaultKind.METER_SHIFT, instrument).name,
                profile=TimeProfile.LASTING,
                effect=effect,
                prior_weight=tuning.METER_SHIFT_PRIOR,
                max_size=tuning.METER_MAX_SHIFT,
                size_sd=tuning.METER_SHIFT_SD,
                later_effect=later,
            )

    def _doubled_tickets(self, period: int, losses: Mapping[str, NodeLoss]) -> Iterator[FaultHypothesis]:
        """Yield each pair of tickets for the same amount, where one of them is just what the balances are out by."""
        for route, refs in self._equal_tickets[period]:
            effect, later = _effects_of_excess(route, dict.fromkeys(losses, True))
            if effect and all(
                _matches_ticket(losses[node], sign, route.mass_kg) for node, sign in effect.items()
            ):
                yield FaultHypothesis(
                    name=route.cause(FaultKind.DOUBLED_TICKET, " and ".join(refs)).name,
                    profile=TimeProfile.ONCE,
                    effect=effect,
                    prior_weight=tuning.DOUBLED_TICKET_PRIOR,
                    size_sd=route.mass_kg,
                    later_effect=later,
                )


def _where_tested(shown: Shown, is_tested: Mapping[str, bool]) -> tuple[dict[str, float], dict[str, float]]:
    """Return the effects today and later, at the nodes where a balance will test them."""
    effect, later = shown.split()
    return (
        {node: weight for node, weight in effect.items() if is_tested.get(node)},
        {node: weight for node, weight in later.items() if node in is_tested},
    )


def _matches_ticket(loss: NodeLoss, sign: float, ticket_kg: float) -> bool:
    """Return whether the loss is the ticket's mass with this sign, and the ticket is large enough to stand out."""
    misfit_kg = abs(loss.loss_kg - sign * ticket_kg)
    return (
        misfit_kg / tuning.DOUBLED_TICKET_MATCH_SIGMAS
        < loss.u_kg
        < ticket_kg / tuning.DOUBLED_TICKET_MIN_SIGMAS
    )


def _effects_of_excess(
    route: RouteTotal, is_tested: Mapping[str, bool]
) -> tuple[dict[str, float], dict[str, float]]:
    """Return what a kilogram booked in excess adds to each end's loss: today, and at its next dip."""
    effect: dict[str, float] = {}
    later: dict[str, float] = {}
    for node, is_seen, sign in (
        (route.source, route.seen_at_source, -1.0),
        (route.destination, route.seen_at_destination, 1.0),
    ):
        # A tank that gauges a movement agrees with that figure whatever its error.
        if node in is_tested and node != route.instrument and (is_tested[node] or not is_seen):
            (effect if is_seen else later)[node] = sign
    return effect, later


def _wrong_tanks(losses: Mapping[str, NodeLoss], routes: list[RouteTotal]) -> Iterator[FaultHypothesis]:
    """Yield each pair of one node short and another over by as much, with no instrument between them to blame."""
    by_z = sorted(losses, key=lambda node: (round(losses[node].loss_kg / losses[node].u_kg, 6), node))
    count, min_z = tuning.WRONG_TANK_MAX_NODES, tuning.WRONG_TANK_MIN_Z
    over = [node for node in by_z[:count] if losses[node].loss_kg < -min_z * losses[node].u_kg]
    short = [node for node in by_z[-count:] if losses[node].loss_kg > min_z * losses[node].u_kg]
    joined = {frozenset((route.source, route.destination)) for route in routes}
    for source, destination in product(short, over):
        lost, gained = losses[source], losses[destination]
        cancels = abs(lost.loss_kg + gained.loss_kg) < tuning.WRONG_TANK_MATCH_SIGMAS * (
            lost.u_kg + gained.u_kg
        )
        if cancels and frozenset((source, destination)) not in joined:
            name = Cause(FaultKind.WRONG_TANK, source, source, destination).name
            yield FaultHypothesis(
                name, TimeProfile.ONCE, {source: 1.0, destination: -1.0}, tuning.WRONG_TANK_PRIOR
            )
