"""The corrections that each method version made, each with a test of which older figures it can have changed.

A test answers from what the ledger held, and errs towards "can". Where it says "cannot", an old figure must come out
as it was recorded. To add a correction, write its test and list it in `CORRECTIONS`.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from datetime import date
from enum import Enum
from functools import cached_property
from typing import NamedTuple

import polars as pl

from ledger.book import Snapshot
from ledger.frames import among
from ledger.projections.chunks import projections
from ledger.projections.conversion.device_budgets import budget_lines
from reconcile.balance.scopes import SITE, Scope
from reconcile.runs.methods.period_records import PeriodRecords

col = pl.col


class FigureKind(Enum):
    """The kinds of figure. Every other kind follows from the masses, and none follows from another."""

    MASS = 0  # with its value
    VERDICT = 1
    FINDING = 2  # and the limits for an alarm
    VOLUME = 3
    UNCERTAINTY = 4  # and the verdict, but never the mass

    def changes(self, other: "FigureKind") -> bool:
        """Return whether what changes figures of this kind is named as a cause for the other kind."""
        if self is FigureKind.UNCERTAINTY:
            return other in (self, FigureKind.VERDICT)
        return self is other or (self is FigureKind.MASS and other is not FigureKind.FINDING)


class Touch(NamedTuple):
    """The tanks and units whose figures a correction can change, and any products besides those that the tanks hold."""

    figures: FigureKind
    places: set[str]
    products: set[str]
    # Whether it reaches the site's figures even with no place.
    site: bool = False


@dataclass(frozen=True)
class Correction:
    """One correction of the method: the version that made it, its name, what it says, and its test."""

    version: int
    name: str
    text: str
    touches: Callable[[PeriodRecords], Iterable[Touch]]


def _by_end(flows: pl.DataFrame, places: pl.DataFrame) -> pl.DataFrame:
    return pl.concat(flows.with_columns(place=end) for end in ("from", "to")).join(places, on="place")


def _at_ends(
    flows: pl.DataFrame, places: pl.DataFrame, where: pl.Expr, figures: FigureKind = FigureKind.MASS
) -> Touch:
    """Return the ends of the flows that meet a condition, when joined to the rows of `places` for that end."""
    found = _by_end(flows, places).filter(where)
    return Touch(figures, set(found["place"]), set(found["product"].drop_nulls()))


_WITHIN_SPAN = (col("start") < col("high")) & (col("time") > col("low"))


def _running_at_a_cut(records: PeriodRecords) -> Iterator[Touch]:
    timed = pl.concat([records.ticketed, records.totalized, records.gauged])
    yield _at_ends(timed, records.cuts, (col("start") < col("at")) & (col("at") < col("time")))


def _sized_by_tanks(records: PeriodRecords) -> Iterator[Touch]:
    """Log entries; the meters that one may now route; and gauged movements that share a tank with a timed flow."""
    yield _at_ends(records.logged, records.spans, _WITHIN_SPAN)
    for end in ("from", "to"):
        pairs = records.totalized.join(records.logged, on=end, suffix="_logged")
        routed = pairs.filter(col("start_logged") < col("time"), col("start") < col("time_logged"))
        yield _at_ends(routed, records.spans, _WITHIN_SPAN)
    yield _at_ends(records.gauged_with_others, records.spans, _WITHIN_SPAN)


def _nearer_reading(records: PeriodRecords) -> Iterator[Touch]:
    yield Touch(
        FigureKind.MASS, set(records.stock_readings.filter(col("last") != col("nearest"))["place"]), set()
    )


def _passing_register_values(records: PeriodRecords) -> Iterator[Touch]:
    fallen = records.totalized.filter(among("meter", records.meters_that_fell))
    yield _at_ends(fallen, records.spans, _WITHIN_SPAN)


def _mixed_or_settled(records: PeriodRecords) -> Iterator[Touch]:
    """Readings that take their density or their water from a tank which has been filled, or which holds water."""
    filled, tanks = records.filled_since_sampled, records.history.ever("tanks")
    at_filled = records.routes.filter(among("from", filled) | among("to", filled))
    yield Touch(FigureKind.MASS, filled & set(records.dips.filter("lacks_density")["place"]), set())
    yield _at_ends(at_filled.filter("needs_density"), records.spans, _WITHIN_SPAN)
    yield _at_ends(at_filled.filter("lacks_density"), records.spans, _WITHIN_SPAN, FigureKind.VOLUME)

    products = records.wet_products
    # Water passes from tank to tank, whatever their products are called.
    wet = {tank for tank in tanks if records.products_in({tank}) & products}
    while further := set(records.routes.filter(among("from", wet), among("to", tanks))["to"]) - wet:
        wet |= further
    yield Touch(FigureKind.MASS, wet & set(records.dips.filter("lacks_water")["place"]), set())
    yield _at_ends(records.routes.filter(among("from", wet) | among("to", wet)), records.spans, _WITHIN_SPAN)


def _joined_by_gauging(records: PeriodRecords) -> Iterator[Touch]:
    yield _at_ends(
        pl.concat([records.logged, records.gauged]), records.spans, _WITHIN_SPAN, FigureKind.VERDICT
    )


def _built_in_drift_or_hold_up(records: PeriodRecords) -> Iterator[Touch]:
    """Units; and tanks, and the ends of meters, whose budget is a built-in one that has gained a drift."""
    sites = records.history.epochs

    def drifting(section: str) -> set[str]:
        return {
            name
            for site in sites
            for name, entry in site.section(section).items()
            if entry.budget not in site.budgets
            and any(line.drift for line in budget_lines(site, f"{section[:-1]}:{name}"))
        }

    units = {name for site in sites for name, unit in site.units.items() if unit.holdup_t != 0}
    yield Touch(FigureKind.UNCERTAINTY, units | drifting("tanks"), set())
    # A unit's balance may size a log entry, and pass its hold-up to the other end.
    at_units = records.logged.filter(among("from", units) | among("to", units))
    metered = records.routes.filter(among("meter", drifting("meters")))
    for flows in (at_units, metered):
        yield _at_ends(flows, records.spans, _WITHIN_SPAN, FigureKind.UNCERTAINTY)


def _any_findings(records: PeriodRecords) -> Iterator[Touch]:
    """Every scope: the test weighs the whole network together, and remembers earlier days."""
    yield Touch(
        FigureKind.FINDING, {*records.history.ever("tanks"), *records.history.ever("units")}, set(), site=True
    )


ENVELOPES = Correction(
    2,
    "envelopes",
    "verdicts are by envelope, and the site and each product are judged on their own figure",
    _joined_by_gauging,
)
CORRECTIONS = (
    Correction(2, "day's end", "movements that take time are cut at the day's end", _running_at_a_cut),
    Correction(
        2,
        "movement log",
        "unmetered movements are sized together, and log entries route meters",
        _sized_by_tanks,
    ),
    Correction(2, "nearest reading", "a day closes on the reading nearest its end", _nearer_reading),
    Correction(
        2, "mixing", "density and water are carried through tanks by mixing and settling", _mixed_or_settled
    ),
    Correction(
        2,
        "passing values",
        "a register's passing value is passed over, high or low",
        _passing_register_values,
    ),
    ENVELOPES,
    Correction(
        2,
        "drift and hold-up",
        "built-in budgets allow for drift and for a table's error by level, and units for their hold-up",
        _built_in_drift_or_hold_up,
    ),
    Correction(
        2, "nightly test", "the nightly test takes its inputs from the corrected balances", _any_findings
    ),
)


class Reach:
    """Which corrections since a method version can change which figures, in the ledger as one snapshot has it.

    `first` and `last` bound the days that will be asked about. Nothing is read until one is.
    """

    def __init__(self, snapshot: Snapshot, version: int, first: date, last: date) -> None:
        self._snapshot, self._first, self._last = snapshot, first, last
        self._corrections = [each for each in CORRECTIONS if each.version > version]
        self._found: dict[tuple[date, date], list[tuple[Correction, FigureKind, set[str]]]] = {}

    def of(self, first: date, last: date, scope: str, figures: FigureKind) -> list[Correction]:
        """Return the corrections that can change a scope's figures of that kind, in the balance of those days."""
        if (first, last) not in self._found:
            self._found[first, last] = list(self._touched(first, last))
        found = self._found[first, last]
        return list(
            dict.fromkeys(each for each, at, scopes in found if at.changes(figures) and scope in scopes)
        )

    def includes(self, correction: Correction) -> bool:
        """Return whether the correction came after the version."""
        return correction in self._corrections

    @cached_property
    def _unusable(self) -> pl.DataFrame:
        calendar = self._snapshot.site_history.calendar
        parts = projections(self._snapshot, calendar.start_us(self._first), calendar.end_us(self._last))
        return pl.concat(part.dips.filter(col("problem").is_not_null()).select("position") for part in parts)

    def _touched(self, first: date, last: date) -> Iterator[tuple[Correction, FigureKind, set[str]]]:
        calendar = self._snapshot.site_history.calendar
        records = PeriodRecords(
            self._snapshot, calendar.start_us(first), calendar.end_us(last), self._unusable
        )
        for correction in self._corrections:
            for touch in correction.touches(records):
                yield correction, touch.figures, _scopes(_through_gauged(touch, records), records)


def _through_gauged(touch: Touch, records: PeriodRecords) -> Touch:
    """Return the touch, passed on to the other end of each movement that a touched tank's readings may size."""
    if touch.figures not in (FigureKind.MASS, FigureKind.UNCERTAINTY):
        return touch
    places, products, tanks = set(touch.places), set(touch.products), set(records.history.ever("tanks"))
    sized = _by_end(pl.concat([records.gauged, records.logged]), records.spans).filter(_WITHIN_SPAN)
    ends = sized.select("from", "to", "product").unique().rows()
    while further := [
        route for route in ends if places & tanks & set(route[:2]) and not set(route[:2]) <= places
    ]:
        places |= {end for route in further for end in route[:2]}
        products |= {route[2] for route in further if route[2]}
    return touch._replace(places=places, products=products)


def _scopes(touch: Touch, records: PeriodRecords) -> set[str]:
    """Return the scopes of the touched places, and those that are sums over any of them."""
    history = records.history
    scopes = {Scope.tank(name) for name in touch.places.intersection(history.ever("tanks"))}
    scopes |= {Scope.unit(name) for name in touch.places.intersection(history.ever("units"))}
    if scopes or touch.site:
        scopes |= {SITE, *map(Scope.product, touch.products | records.products_in(touch.places))}
    return set(map(str, scopes))
