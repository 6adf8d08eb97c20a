"""Pairs of figures for one quantity, each pair with the uncertainty of its difference.

They are the measuring points of a movement, a meter and its check meter, and a meter's tickets, totals and rates.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
import polars as pl

from ledger.book import Snapshot
from ledger.events.measurements import DOCUMENT, METER_RATE, METER_TICKET, METER_TOTAL, TRANSFER
from ledger.events.times import DAY_US, MIN_TIME_US
from ledger.frames import among, ints
from ledger.metrology.arrays import Ints
from ledger.projections.movements.booked_figure import measuring_points
from ledger.projections.movements.period_points import period_points
from ledger.projections.movements.split_by_time import cut, piece_weights
from ledger.projections.schemas import BookingRole
from ledger.uncertainty.contributions import Errors, weight_matrix
from ledger.uncertainty.sources import PERSISTENT, Source, SourceId
from reconcile.balance.balances import Balances
from reconcile.balance.scopes import ROUNDING_KG

col = pl.col

# Of a movement's measuring points, only the first so many are compared, each with each.
_MAX_POINTS = 6
# The share of a figure by which rounding alone may make two figures differ.
_ROUNDING_SHARE = 2e-5
# A meter that has had no ticket for so long is taken to have none any more.
_TICKETS_LAPSE_US = 14 * DAY_US
# A document that states no water may give the gross figure or the net. The books take it as gross, but a party writes
# all its documents the same way, so in a comparison that water is one error for them all.
_GROSS_OR_NET = SourceId(Source("documents", "water", "systematic", "gross or net"))
# The records that a meter can have, each with how it is spoken of.
_RECORDS = {
    METER_TOTAL.name: "the totalizer of",
    METER_TICKET.name: "the tickets of",
    METER_RATE.name: "the rates of",
}


class TransferFigure(NamedTuple):
    """The mass that one way of measuring gave for a transfer."""

    measurer: str  # a phrase that is the same for every transfer measured this way, such as "the documents"
    label: str  # a phrase for this one figure, such as "document BL-7"
    instruments: tuple[str, ...]
    mass_kg: float
    method: str = "meter"


class Comparison(NamedTuple):
    """Two figures for one transfer. The base is the booked one, if either is. Errors are of `other` less `base`."""

    subject: str  # a movement, or else a meter whose whole day is compared
    is_movement: bool
    source: str
    destination: str
    product: str
    base: TransferFigure
    other: TransferFigure
    random_u_kg: float = (
        0.0  # the standard uncertainty from rounding, and from all errors that do not persist
    )
    persistent_kg: tuple[tuple[SourceId, float], ...] = ()  # each persistent error's signed contribution

    @property
    def difference_kg(self) -> float:
        """Return the other figure less the base."""
        return self.other.mass_kg - self.base.mass_kg

    @property
    def persistent_u_kg(self) -> float:
        """Return the standard uncertainty of the difference from the errors that persist."""
        return float(np.linalg.norm([kg for _, kg in self.persistent_kg]))

    @property
    def u_kg(self) -> float:
        """Return the standard uncertainty of the difference."""
        return float(np.linalg.norm([self.random_u_kg, *(kg for _, kg in self.persistent_kg)]))


class _Pair(NamedTuple):
    """A comparison whose errors are still to be filled in."""

    period: int
    error_rows: tuple[int, int]  # of the base and of the other figure
    comparison: Comparison


class _Point(NamedTuple):
    """One measuring point of a movement. The fields are columns of `period_points`."""

    movement: str
    number: int  # its row in the points' errors
    counts_at: int  # the time, in µs, at which the movement is booked
    sources: list[str]
    destinations: list[str]
    product: list[str]
    method: str
    point: str
    instrument: list[str]
    mass_g: int
    overlaps_another: bool


class _MeterDay(NamedTuple):
    """The sum of one meter's tickets, or of its totalizer's intervals, over one period."""

    error_row: int
    period: int
    instrument: str
    kind: str
    mass_g: int
    last_us: int  # the time of the last of them
    source: str | None
    destination: str | None
    product: str | None
    booking_role: str
    covered_us: int  # the time that the intervals cover
    failed: bool  # one of them has no mass
    in_movements: bool  # all of them belong to named movements


def comparisons_by_period(snapshot: Snapshot, balances: Balances) -> dict[int, list[Comparison]]:
    """Return each period's comparisons: those of movements, then those of meters. Any period may be looked up."""
    comparisons: dict[int, list[Comparison]] = defaultdict(list)
    for pairs, errors in (
        _movement_pairs(balances),
        _meter_pairs(balances, _last_tickets_us(snapshot, balances.periods.start_us)),
    ):
        for period, comparison in _with_errors(pairs, errors):
            comparisons[period].append(comparison)
    return comparisons


def _with_errors(pairs: list[_Pair], errors: Errors) -> Iterator[tuple[int, Comparison]]:
    """Yield each pair's period, and its comparison with the errors of the difference, to the gram."""
    error_rows, count = np.array([pair.error_rows for pair in pairs], dtype=np.int64).ravel(), len(pairs)
    weights = weight_matrix(
        np.arange(count).repeat(2), error_rows, np.tile([-1.0, 1.0], count), (count, errors.count)
    )
    differences = errors.combined(weights).matrix
    for row, (period, _, comparison) in enumerate(pairs):
        entries = slice(*differences.indptr[row : row + 2])
        columns, kg = differences.indices[entries], differences.data[entries]
        persists = errors.event_of[columns] == PERSISTENT
        rounding_kg = ROUNDING_KG + _ROUNDING_SHARE * comparison.base.mass_kg
        random_u_kg = round(float(np.linalg.norm([*kg[~persists], rounding_kg])), 3)
        persistent = zip(errors.source_ids(columns[persists]), kg[persists].round(3).tolist(), strict=True)
        persistent_kg = sorted(
            (each for each in (*persistent, *comparison.persistent_kg) if each[1]),
            key=lambda each: each[0].key,
        )
        yield period, comparison._replace(random_u_kg=random_u_kg, persistent_kg=tuple(persistent_kg))


def _movement_pairs(balances: Balances) -> tuple[list[_Pair], Errors]:
    """Return the pairs of measuring points of each named movement, and the errors that their rows refer to."""
    quantities, pairs = balances.quantities, []
    if quantities.flows["movement"].count() == 0:
        return [], quantities.errors
    document_refs = set(quantities.flows.filter(kind=DOCUMENT.name)["ref"])
    water_kg = _sampled_water_kg(quantities.flows)
    # What the two ends of a log entry differ by is in their tanks' balances already. An open one has no figure yet.
    of_movement = quantities.flows.drop_nulls("movement").group_by("movement")
    passed = of_movement.agg(passed=(col("kind") == TRANSFER.name).all() | col("is_open").any()).filter(
        "passed"
    )
    all_points = (
        period_points(quantities)
        .drop_nulls("mass_g")
        .join(passed, on="movement", how="anti", maintain_order="left")
    )
    all_points = all_points.rename({"from": "sources", "to": "destinations"})
    by_movement: dict[str, list[_Point]] = defaultdict(list)
    for point in map(_Point._make, all_points.select(_Point._fields).iter_rows()):
        by_movement[point.movement].append(point)
    for movement, points in by_movement.items():
        first = points[0]
        period = int(np.searchsorted(balances.periods.boundaries_us, first.counts_at)) - 1
        for base, other in combinations(points[:_MAX_POINTS], 2):
            # A tank's figure is net of what else moved meanwhile, and says little where that is gauged too.
            if not (base.overlaps_another or other.overlaps_another):
                comparison = Comparison(
                    subject=movement,
                    is_movement=True,
                    source=next(iter(first.sources), ""),
                    destination=next(iter(first.destinations), ""),
                    product=next(iter(first.product), ""),
                    base=_point_figure(base, document_refs),
                    other=_point_figure(other, document_refs),
                    persistent_kg=(
                        (_GROSS_OR_NET, water_kg[movement, other.point] - water_kg[movement, base.point]),
                    ),
                )
                pairs.append(_Pair(period, (base.number, other.number), comparison))
    return pairs, measuring_points(quantities.flows, quantities.errors)[1]


def _sampled_water_kg(flows: pl.DataFrame) -> dict[tuple[str, str], float]:
    """Return, by movement and point, the water that the books took off a document on the word of a sample."""
    wet = flows.filter(col("water_sample").is_not_null(), kind=DOCUMENT.name)
    water_kg = (col("mass_g") / 1e3 * col("water_pct") / (100 - col("water_pct"))).sum().round()
    sums = wet.group_by("movement", "point").agg(water_kg)
    return defaultdict(float, {(movement, point): kg for movement, point, kg in sums.iter_rows()})


def _point_figure(point: _Point, document_refs: set[str]) -> TransferFigure:
    """Return the point's figure. A document that names its point, such as "outturn", is a measurer of that kind."""
    instruments, mass_kg = tuple(point.instrument), point.mass_g / 1e3
    if point.method == "document":
        measurer = "the documents" if point.point in document_refs else f"the {point.point} documents"
        return TransferFigure(measurer, f"document {point.point}", (), mass_kg, point.method)
    label = f"{'scale' if point.method == 'weighing' else point.method} {', '.join(instruments)}"
    return TransferFigure(label, label, instruments, mass_kg, point.method)


def _last_tickets_us(snapshot: Snapshot, before_us: int) -> dict[str, int]:
    """Return the time of each meter's last ticket up to then, for the meters whose tickets are still expected."""
    has = snapshot.records.has
    if not (has(METER_TICKET) and (has(METER_TOTAL) or has(METER_RATE))):
        return {}
    sql = "SELECT meter, max(time) FROM meter_ticket WHERE time > $at - $lapse AND time <= $at GROUP BY meter"
    return dict(snapshot.records.query(sql, at=before_us, lapse=_TICKETS_LAPSE_US).iter_rows())


def _meter_pairs(balances: Balances, last_tickets_us: dict[str, int]) -> tuple[list[_Pair], Errors]:
    """Return the pairs of whole days' sums, and the errors that their rows refer to.

    A check meter is paired with its main meter, unless movements already compare them. Any other meter's unbooked
    records are paired with its booked one. Totals and rates count only on a day that they cover in full.
    """
    quantities, boundaries_us = balances.quantities, np.array(balances.periods.boundaries_us)
    flows = quantities.flows.filter(among("kind", _RECORDS))
    is_ticket = flows["kind"] == METER_TICKET.name
    ticketed, totalized = (set(flows["instrument"].filter(rows).unique()) for rows in (is_ticket, ~is_ticket))
    all_are_candidates = (flows["booking_role"] == BookingRole.CANDIDATE).all()
    if all_are_candidates and totalized.isdisjoint({*ticketed, *last_tickets_us}):
        return [], quantities.errors
    meter_days, errors = _meter_days(flows, boundaries_us, quantities.errors)
    complete = {
        (each.period, each.instrument, each.kind): each
        for each in _with_missing_tickets(meter_days, boundaries_us, last_tickets_us)
        if not each.failed
        if each.kind == METER_TICKET.name or each.covered_us == np.diff(boundaries_us)[each.period]
    }
    pairs = []
    for (period, meter, _), other in complete.items():
        main_meter = quantities.history.at(int(boundaries_us[period + 1])).meters[meter].checks
        base = _base_for(other, main_meter, complete)
        is_unbooked = other.booking_role in (BookingRole.COMPARED, BookingRole.TOTALIZED)
        if base and is_unbooked and not (main_meter and other.in_movements):
            comparison = Comparison(
                subject=meter,
                is_movement=False,
                source=base.source or "",
                destination=base.destination or "",
                product=base.product or "",
                base=_meter_figure(base, bool(main_meter)),
                other=_meter_figure(other, bool(main_meter)),
            )
            pairs.append(_Pair(period, (base.error_row, other.error_row), comparison))
    return pairs, errors


def _base_for(
    other: _MeterDay, main_meter: str | None, complete: dict[tuple[int, str, str], _MeterDay]
) -> _MeterDay | None:
    """Return the sum with which to compare `other`, a booked one first; or None.

    That is another record of its own meter. For a check meter it is the main meter's like record; failing that, any
    record where one of the two is of rates.
    """
    if main_meter and (like := complete.get((other.period, main_meter, other.kind))):
        return like
    kinds = [kind for kind in _RECORDS if kind != other.kind]
    if main_meter and other.kind != METER_RATE.name:
        kinds = [METER_RATE.name]
    found = filter(
        None, (complete.get((other.period, main_meter or other.instrument, kind)) for kind in kinds)
    )
    return min(found, key=lambda each: each.booking_role != BookingRole.CANDIDATE, default=None)


def _meter_days(flows: pl.DataFrame, boundaries_us: Ints, errors: Errors) -> tuple[list[_MeterDay], Errors]:
    """Return the meters' sums by period, meter and kind (tickets first); and their errors, with an empty last row."""
    pieces = cut(flows, boundaries_us)
    pieces = pieces.with_columns(period=pl.Series(np.searchsorted(boundaries_us, ints(pieces, "time")) - 1))
    pieces = pieces.filter(col("period").is_between(0, len(boundaries_us) - 2))
    keys = ("period", "instrument", "kind")
    sums = (
        pieces.group_by(keys)
        .agg(
            col("mass_g").sum(),
            col("product", "booking_role").min(),
            last_us=col("time").max(),
            source=col("from").min(),
            destination=col("to").min(),
            covered_us=(col("time") - col("start")).filter(col("start") < col("time") - 1).sum(),
            failed=col("mass_g").has_nulls(),
            in_movements=col("movement").is_not_null().all(),
        )
        .sort(keys)
        .with_row_index("error_row")
    )
    targets = ints(pieces.select(keys).join(sums, on=keys, how="left", maintain_order="left"), "error_row")
    summed_errors = errors.combined(piece_weights(pieces, targets, (sums.height + 1, errors.count)))
    return list(map(_MeterDay._make, sums.select(_MeterDay._fields).iter_rows())), summed_errors


def _with_missing_tickets(
    meter_days: list[_MeterDay], boundaries_us: Ints, last_tickets_us: dict[str, int]
) -> Iterator[_MeterDay]:
    """Yield the sums, adding tickets of no mass and no error for a day that lacks a totalizer's usual tickets."""
    last_us = dict(last_tickets_us)
    for each in meter_days:
        yield each
        since_ticket_us = boundaries_us[each.period] - last_us.get(each.instrument, MIN_TIME_US)
        if each.kind == METER_TICKET.name:
            last_us[each.instrument] = each.last_us
        elif (
            each.mass_g
            and each.booking_role == BookingRole.CANDIDATE
            and 0 <= since_ticket_us < _TICKETS_LAPSE_US
        ):
            yield each._replace(
                kind=METER_TICKET.name,
                mass_g=0,
                booking_role=BookingRole.TOTALIZED,
                error_row=len(meter_days),
            )


def _meter_figure(meter_day: _MeterDay, between_meters: bool) -> TransferFigure:
    """Return the sum as a figure, labelled by its meter, or by its kind where a meter is compared with itself."""
    label = f"{'meter' if between_meters else _RECORDS[meter_day.kind]} {meter_day.instrument}"
    return TransferFigure(label, label, (meter_day.instrument,), meter_day.mass_g / 1e3)
