"""The faults that could have struck on a day, and what each would do to the balances."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import product
from typing import NamedTuple

import polars as pl

from ledger.events.measurements import METER_TICKET, METER_TOTAL, WEIGHING
from ledger.events.times import DAY_US
from ledger.frames import among
from reconcile.balance.balances import Balances
from reconcile.detection.inputs.dip_intervals import Horizons
from reconcile.statistics.sequential.observation import Shape, Suspect

col = pl.col

LOSS, LEAK, DIP, SHIFT, TICKET, TOTAL, TWICE, MOVED = (
    "loss", "leak", "dip", "shift", "ticket", "total", "twice", "moved"
)  # fmt: skip
# Where the data cannot tell them apart, missing product leads: it is the costlier one to overlook.
_PRIORS = {SHIFT: 0.5, TICKET: 0.25, TOTAL: 0.25, TWICE: 10.0, MOVED: 0.2}
_INWARDS = 0.05
# An instrument that goes wrong is out by tenths of a per cent, seldom by tens, however little passes through it.
_USUAL_SHIFT = 0.004
# Suspects that are listed because the losses suggest them need this much, or they would add false alarms.
_SUGGESTIVE = 3.5
_MOST_SUGGESTED = 5


class Cause(NamedTuple):
    """`subject` is a node or an instrument. The fields make a suspect's name, joined by tabs, which no id holds."""

    kind: str
    subject: str
    source: str = ""
    destination: str = ""
    detail: str = ""

    @staticmethod
    def named(name: str) -> "Cause":
        return Cause(*name.split("\t"))

    @property
    def name(self) -> str:
        return "\t".join(self).rstrip("\t")


class Route(NamedTuple):
    """All that one instrument booked along one route in a night, and whether each end's balance holds it yet."""

    instrument: str
    source: str
    destination: str
    source_now: bool
    destination_now: bool
    mass_kg: float


# For each node observed tonight: its loss and that figure's standard uncertainty.
Losses = Mapping[str, tuple[float, float]]


class Suspects:
    def __init__(self, balances: Balances, horizons: Horizons) -> None:
        self._horizons = horizons
        flows = balances.quantities.flows.filter(col("booked") & (col("mass_g") > 0))
        self._totalizers = set(flows.filter(kind=METER_TOTAL.name)["instrument"].unique())
        keys = ("night", "instrument", "from", "to", "from_now", "to_now")
        legs = horizons.with_nights(balances.postings.legs).with_columns(
            # A document's figure is the word of the party outside.
            col("instrument")
            .fill_null(pl.when("to_inside").then("from").otherwise("to"))
            .fill_null(col("method")),
            col("from", "to").fill_null(""),
        )
        self.routes: dict[int, list[Route]] = defaultdict(list)
        for night, *route in legs.group_by(keys).agg(col("mass_g").sum() / 1e3).sort(keys).iter_rows():
            if route[-1]:
                self.routes[night].append(Route(*route))
        tickets = horizons.with_nights(flows.filter(among("kind", (WEIGHING.name, METER_TICKET.name))))
        twins = tickets.group_by(*keys, "amount").agg(col("mass_g").max() / 1e3, col("ref").sort())
        self._twins: dict[int, list[tuple[Route, list[str]]]] = defaultdict(list)
        for night, *route, refs in (
            twins.filter(col("ref").list.len() == 2).sort(*keys, "amount").drop("amount").iter_rows()
        ):
            self._twins[night].append((Route(*route), refs))

    def of(self, period: int, nodes: Mapping[str, bool], losses: Losses) -> list[Suspect]:
        """`nodes` says of each whether its balance, tonight's or the next, will count."""
        return [
            *(suspect for node, counts in nodes.items() for suspect in self._of_node(period, node, counts)),
            *self._of_routes(period, nodes),
            *self._doubled(period, losses),
            *_misbooked(losses, self.routes[period]),
        ]

    def _of_node(self, period: int, node: str, counts: bool) -> Iterator[Suspect]:
        horizons = self._horizons
        opened_us, closed_us = horizons.us[horizons.places[node], period : period + 2].tolist()
        start_us, end_us = max(opened_us, horizons.edges_us[period]), horizons.edges_us[period + 1]
        now, later = max(closed_us - start_us, 0) / DAY_US, max(end_us - max(closed_us, start_us), 0) / DAY_US
        effect, due = {node: now} if counts and now else {}, {node: later} if later else {}
        if effect or due:
            yield Suspect(Cause(LEAK, node).name, Shape.LASTING, effect, reverse=_INWARDS, later=due)
        if counts:
            yield Suspect(Cause(LOSS, node).name, Shape.ONCE, {node: 1.0}, reverse=_INWARDS)
            if node in horizons.dips[period] and closed_us != opened_us:
                yield Suspect(Cause(DIP, node).name, Shape.REVERSED, {node: 1.0}, prior=0.7)

    def _of_routes(self, period: int, nodes: Mapping[str, bool]) -> Iterator[Suspect]:
        shifts: dict[str, tuple[dict[str, float], dict[str, float]]] = {}
        for route in self.routes[period]:
            now, later = _effects(route, nodes)
            if not (now or later):
                continue
            for sums, part in zip(shifts.setdefault(route.instrument, ({}, {})), (now, later), strict=True):
                for node, sign in part.items():
                    sums[node] = sums.get(node, 0.0) + sign * route.mass_kg
            # At a single tank, a slip after tonight's dip is one of tomorrow's suspects.
            if now or len(later) > 1:
                cause = Cause(TICKET, *route[:3], "".join(f"{seen:d}" for seen in route[3:5]))
                yield Suspect(cause.name, Shape.ONCE, now, _PRIORS[TICKET], later=later)
            if len(now) == 2 and route.instrument in self._totalizers:
                yield Suspect(Cause(TOTAL, *route[:3]).name, Shape.REVERSED, now, _PRIORS[TOTAL])
        for instrument, (now, later) in shifts.items():
            yield Suspect(
                Cause(SHIFT, instrument).name, Shape.LASTING, now, _PRIORS[SHIFT], _USUAL_SHIFT, later=later
            )

    def _doubled(self, period: int, losses: Losses) -> Iterator[Suspect]:
        """Two tickets for the same amount, where one of them is just what the balance has too much of."""
        for route, refs in self._twins[period]:
            now, later = _effects(route, dict.fromkeys(losses, True))
            if now and all(
                max(abs(losses[node][0] - sign * route.mass_kg) / 3, 0) < losses[node][1] < route.mass_kg / 6
                for node, sign in now.items()
            ):
                cause = Cause(TWICE, *route[:3], " and ".join(refs))
                yield Suspect(cause.name, Shape.ONCE, now, _PRIORS[TWICE], route.mass_kg, later=later)


def _effects(route: Route, nodes: Mapping[str, bool]) -> tuple[dict[str, float], dict[str, float]]:
    """What a kilogram booked in excess adds to each end's loss, tonight and at its next dip."""
    now: dict[str, float] = {}
    later: dict[str, float] = {}
    for node, seen, sign in (
        (route.source, route.source_now, -1.0),
        (route.destination, route.destination_now, 1.0),
    ):
        # A tank that gauges a movement agrees with that figure whatever its error.
        if node in nodes and node != route.instrument and (nodes[node] or not seen):
            (now if seen else later)[node] = sign
    return now, later


def _misbooked(losses: Losses, routes: list[Route]) -> Iterator[Suspect]:
    """One node short and another over by as much, with no instrument between them to blame."""
    ranked = sorted(losses, key=lambda node: (round(losses[node][0] / losses[node][1], 6), node))
    over = [node for node in ranked[:_MOST_SUGGESTED] if losses[node][0] < -_SUGGESTIVE * losses[node][1]]
    short = [node for node in ranked[-_MOST_SUGGESTED:] if losses[node][0] > _SUGGESTIVE * losses[node][1]]
    joined = {frozenset((route.source, route.destination)) for route in routes}
    for source, destination in product(short, over):
        (lost, u_lost), (gained, u_gained) = losses[source], losses[destination]
        if abs(lost + gained) < 3 * (u_lost + u_gained) and frozenset((source, destination)) not in joined:
            effect = {source: 1.0, destination: -1.0}
            yield Suspect(Cause(MOVED, source, source, destination).name, Shape.ONCE, effect, _PRIORS[MOVED])
