"""In which balances a loss shows, where the readings of a tank or a unit have sized a flow.

Product lost while a tank's readings size a part goes into that part's figure. It shows at the part's other end, or in
the remainder of its ticket, and passes on again if that place is sizing a part too. This is how the members of an
envelope are watched: each keeps its own balance, and each fault is given the effects that it really has.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from ledger.events.times import DAY_US
from ledger.frames import among, ints
from ledger.projections.schemas import Sizing
from reconcile.balance.balances import Balances
from reconcile.detection.inputs.dip_intervals import DipIntervals

col = pl.col

ROUTE_KEYS = ("first_period", "instrument", "from", "to", "seen_at_source", "seen_at_destination")
# A weight below this share of the whole is what is left of effects that cancel.
_NEGLIGIBLE = 1e-9


class Shown(dict[tuple[str, bool], float]):
    """What is added to losses: by node, and by whether it shows only in the node's next balance."""

    def add(self, other: "Shown", factor: float) -> "Shown":
        """Add `factor` times the other, and return this."""
        for key, weight in other.items():
            self[key] = self.get(key, 0.0) + factor * weight
        return self

    def split(self, whole: float = 1.0) -> tuple[dict[str, float], dict[str, float]]:
        """Return the effects on today's balances and on the next ones, by node. `whole` is their usual size."""
        kept = sorted(item for item in self.items() if abs(item[1]) > _NEGLIGIBLE * whole)
        today = {node: weight for (node, is_later), weight in kept if not is_later}
        return today, {node: weight for (node, is_later), weight in kept if is_later}


class _Part(NamedTuple):
    flow: int
    source: str | None
    destination: str | None
    start_us: int
    time_us: int
    mass_kg: float


class SizingSpan(NamedTuple):
    """The time between two readings of a place, and the parts that they sized."""

    place: str
    start_us: int
    end_us: int
    parts: tuple[_Part, ...]

    @property
    def rise_kg(self) -> float:
        """Return what those parts brought into the place, less what they took out."""
        return sum(each.mass_kg * (1 if each.destination == self.place else -1) for each in self.parts)


class RouteCorrection(NamedTuple):
    """How a route's error differs from that of a plain flow, for an error of the whole reading."""

    shown: Shown  # in kg, to be added to the booked mass at each end
    mass_kg: float  # to be added to the booked mass, to give the mass on which the error falls


class LossPaths:
    """Follows a loss through the sized parts of some daily balances."""

    def __init__(self, balances: Balances, intervals: DipIntervals) -> None:
        self._quantities, self._intervals = balances.quantities, intervals
        self._nodes = {*intervals.tanks, *balances.quantities.history.ever("units")}
        cut = self._quantities.cut_parts.filter(col("problem").is_null()).sort("time", "start", "from", "to")
        fields = "flow", "from", "to", "start", "time", col("mass_g") / 1e3
        self._remainders = {
            row[0]: _Part(*row) for row in cut.filter(sizing=Sizing.REMAINDER).select(fields).iter_rows()
        }
        sized = defaultdict(list)
        for place, began, ended, *row in (
            cut.drop_nulls("sized_at").select("sized_at", "began", "ended", *fields).iter_rows()
        ):
            sized[place, began, ended].append(_Part(*row))
        self._spans: dict[str, list[SizingSpan]] = defaultdict(list)
        for key, parts in sorted(sized.items()):
            self._spans[key[0]].append(SizingSpan(*key, tuple(parts)))
        self._ends_us = {
            place: np.array([each.end_us for each in spans]) for place, spans in self._spans.items()
        }
        self._through: dict[tuple[str, int, int], Shown] = {}

    def sizing_places(self, period: int) -> list[str]:
        """Return the nodes whose readings size a part at some time in the period."""
        return [place for place in self._ends_us if any(self.spans_in(place, period))]

    def spans_in(self, node: str, period: int) -> Iterator[tuple[SizingSpan, float]]:
        """Yield each span of the node that reaches into the period, with the days that it has there."""
        if node not in self._ends_us:
            return
        start_us, _, end_us = self._day_us(node, period)
        spans = self._spans[node]
        for index in range(int(np.searchsorted(self._ends_us[node], start_us, "right")), len(spans)):
            span = spans[index]
            if span.start_us >= end_us:
                return
            yield span, (min(span.end_us, end_us) - max(span.start_us, start_us)) / DAY_US

    def days(self, node: str, period: int) -> float:
        """Return the length of the time over which `of_leak` loses product."""
        start_us, _, end_us = self._day_us(node, period)
        return max(end_us - start_us, 0) / DAY_US

    def of_leak(self, node: str, period: int) -> Shown:
        """Return where a loss of 1 kg a day shows. The day is split at the node's closing dip."""
        start_us, closed_us, end_us = self._day_us(node, period)
        shown = Shown()
        shown[node, False] = max(closed_us - start_us, 0) / DAY_US
        shown[node, True] = max(end_us - max(closed_us, start_us), 0) / DAY_US
        for span, days in self.spans_in(node, period):
            shown[node, span.end_us > closed_us] -= days
            shown.add(self.through(span, period), days)
        return shown

    def shares(self, node: str, period: int) -> dict[str, float]:
        """Return the share of a loss, spread evenly over the node's balance, that shows in each balance today."""
        if not any(self.spans_in(node, period)):
            return {node: 1.0}
        days = self.days(node, period)
        return {other: each / days for other, each in self.of_leak(node, period).split()[0].items()}

    def from_openings(self, period: int) -> dict[str, dict[str, float]]:
        """Return where 1 kg shows that an opening dip has too much, for each tank that sizes a flow from that dip."""
        return {
            tank: self.through(span, period).split()[0]
            for tank in self.sizing_places(period)
            for span, _ in self.spans_in(tank, period)
            if tank in self._intervals.dips[period]
            and span.start_us == self._intervals.span_us(tank, period)[0]
        }

    def through(self, span: SizingSpan, period: int) -> Shown:
        """Return where 1 kg shows that is lost during the span."""
        key = span.place, span.end_us, period
        if key not in self._through:
            # Parts are sized in an order, so no path comes back here. If one did, it would end.
            self._through[key], shown = Shown(), Shown()
            whole_us = sum(each.time_us - each.start_us for each in span.parts)
            for part in span.parts:
                share = (part.time_us - part.start_us) / whole_us if whole_us else 1 / len(span.parts)
                excess = share if part.source == span.place else -share
                shown.add(self._of_excess(part, period, besides=span.place), excess)
                if remainder := self._remainders.get(part.flow):
                    shown.add(self._of_excess(remainder, period), -excess)
            self._through[key] = shown
        return self._through[key]

    def route_corrections(self) -> dict[tuple[object, ...], RouteCorrection]:
        """Return the correction of each route that has one, by `ROUTE_KEYS`.

        A meter's error falls on no part that readings sized: the remainder takes it for them.
        """
        corrections: dict[tuple[object, ...], RouteCorrection] = {}
        fields = "flow", "from", "to", "start", "time", col("mass_g") / 1e3
        parts = self._parts_to_correct()
        keys = with_measurer(parts.with_columns(to_inside=among("to", sorted(self._nodes)))).select(
            ROUTE_KEYS
        )
        for key, (*row, exposed_kg, sized_at) in zip(
            keys.iter_rows(), parts.select(*fields, "exposed_kg", "sized_at").iter_rows(), strict=True
        ):
            part, (period, instrument, _, _, *seen) = _Part(*row), key
            shown, mass_kg = corrections.get(key) or (Shown(), 0.0)
            if exposed_kg:
                shown.add(self._of_excess(part, period, besides=sized_at), exposed_kg)
            for node, is_seen, sign in zip((part.source, part.destination), seen, (-1, 1), strict=True):
                if node in self._nodes and node != instrument:
                    shown.add(Shown({(node, not is_seen): sign}), -part.mass_kg)
            corrections[key] = RouteCorrection(shown, mass_kg + exposed_kg - part.mass_kg)
        return corrections

    def _parts_to_correct(self) -> pl.DataFrame:
        """Return the parts that are cut, or have an end in a span, with the mass whose error each takes."""
        columns = (
            "flow",
            "from",
            "to",
            "start",
            "time",
            "mass_g",
            "method",
            "instrument",
            "sizing",
            "sized_at",
        )
        parts = self._quantities.parts_with((*columns, "problem")).filter(col("problem").is_null())
        whole_g = self._quantities.flows["mass_g"].gather(parts["flow"])
        is_steady = col("sizing") == Sizing.STEADY_RATE
        exposed_g = (
            pl.when(col("sizing").is_null() | is_steady | (col("method") == "tank"))
            .then("mass_g")
            .when(col("sizing") == Sizing.REMAINDER)
            .then(whole_g - col("mass_g").filter(is_steady).sum().over("flow"))
        )
        parts = parts.with_columns(exposed_kg=exposed_g.fill_null(0) / 1e3)
        is_wanted, times_us = parts["sizing"].is_not_null().to_numpy().copy(), ints(parts, "time")
        for place, ends_us in self._ends_us.items():
            rows = ((parts["from"] == place) | (parts["to"] == place)).arg_true().to_numpy()
            starts_us = np.array([*(each.start_us for each in self._spans[place]), np.iinfo(np.int64).max])
            is_wanted[rows] |= starts_us[np.searchsorted(ends_us, times_us[rows])] < times_us[rows]
        return self._intervals.with_first_period(
            parts.filter(is_wanted).sort("time", "start", "from", "to", "mass_g")
        )

    def _of_excess(self, part: _Part, period: int, besides: str | None = None) -> Shown:
        """Return where 1 kg shows by which a part is booked too large. The place that sized it agrees with it."""
        shown = Shown()
        for node, sign in ((part.source, -1), (part.destination, 1)):
            if node is not None and node in self._nodes and node != besides:
                shown.add(self._at(node, part.time_us, period), sign)
        return shown

    def _at(self, node: str, time_us: int, period: int) -> Shown:
        """Return where 1 kg shows that a node lacks at this time. Another day's spans are not followed."""
        for span, _ in self.spans_in(node, period):
            if span.start_us < time_us <= span.end_us:
                return self.through(span, period)
        return Shown({(node, time_us > self._intervals.span_us(node, period)[1]): 1.0})

    def _day_us(self, node: str, period: int) -> tuple[int, int, int]:
        """Return when the node's day starts, when its balance closes, and the later of that and the day's end."""
        opened_us, closed_us = self._intervals.span_us(node, period)
        start_us, end_us = self._intervals.boundaries_us[period : period + 2].tolist()
        return max(opened_us, start_us), closed_us, max(end_us, closed_us)


def with_measurer(legs: pl.DataFrame) -> pl.DataFrame:
    """Return the legs with whatever gave each figure as its `instrument`, and "" for an end that is missing."""
    # A document's figure is the word of the party outside.
    party = pl.when("to_inside").then("from").otherwise("to")
    return legs.with_columns(
        col("instrument").fill_null(party).fill_null(col("method")), col("from", "to").fill_null("")
    )
