"""Two figures for one quantity: the points of a movement, a meter and its check meter, tickets and totalizer."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ledger.book import Snapshot
from ledger.events.measurements import DOCUMENT, METER_TICKET, METER_TOTAL
from ledger.events.times import DAY_US, MIN_TIME_US
from ledger.frames import among, ints
from ledger.metrology.arrays import Ints
from ledger.projections.movements.booked_figure import measuring_points
from ledger.projections.movements.split_by_time import cut, piece_weights
from ledger.projections.schemas import BookingRole
from ledger.uncertainty.contributions import Errors, weight_matrix
from reconcile.balance.balances import ROUNDING_KG, Balances
from reconcile.detection.inputs.shared_error_sources import source_names
from reconcile.reports.listings import period_points

col = pl.col

_MOST_POINTS = 6
_ROUNDING = 2e-5
# A meter that has had no ticket for so long is taken to have none any more.
_TICKETS_LAPSE_US = 14 * DAY_US


class Figure(NamedTuple):
    """`measurer` is the same for every movement that is measured this way; `label` names this one figure."""

    measurer: str
    label: str
    instruments: tuple[str, ...]
    mass_kg: float


class Comparison(NamedTuple):
    """Errors are those of `other` less `base`. The base is the booked figure, if either is."""

    subject: str
    is_movement: bool
    source: str
    destination: str
    product: str
    base: Figure
    other: Figure
    private_kg: float
    persistent_kg: tuple[tuple[str, float], ...]

    @property
    def difference_kg(self) -> float:
        return self.other.mass_kg - self.base.mass_kg

    @property
    def u_kg(self) -> float:
        return float(np.linalg.norm([self.private_kg, *(kg for _, kg in self.persistent_kg)]))


class _Pair(NamedTuple):
    period: int
    rows: tuple[int, int]  # of the base's errors and the other's
    comparison: Comparison


def comparisons(snapshot: Snapshot, balances: Balances) -> dict[int, list[Comparison]]:
    """By period."""
    found: dict[int, list[Comparison]] = defaultdict(list)
    for pairs, errors in (
        _of_movements(balances),
        _of_meters(balances, _last_tickets_us(snapshot, balances.periods.start_us)),
    ):
        for period, comparison in _with_errors(pairs, errors):
            found[period].append(comparison)
    return found


def _with_errors(pairs: list[_Pair], errors: Errors) -> Iterator[tuple[int, Comparison]]:
    rows, count = np.array([pair.rows for pair in pairs], dtype=np.int64).ravel(), len(pairs)
    weights = weight_matrix(
        np.arange(count).repeat(2), rows, np.tile([-1.0, 1.0], count), (count, errors.count)
    )
    matrix = errors.combined(weights).matrix
    for place, (period, _, comparison) in enumerate(pairs):
        part = slice(*matrix.indptr[place : place + 2])
        columns, kg = matrix.indices[part], matrix.data[part]
        lasts = errors.event_of[columns] == 0
        private_kg = np.linalg.norm([*kg[~lasts], ROUNDING_KG + _ROUNDING * comparison.base.mass_kg])
        persistent = zip(source_names(errors, columns[lasts]), kg[lasts].round(3).tolist(), strict=True)
        yield (
            period,
            comparison._replace(
                private_kg=round(float(private_kg), 3),
                persistent_kg=tuple(sorted(each for each in persistent if each[1])),
            ),
        )


def _of_movements(balances: Balances) -> tuple[list[_Pair], Errors]:
    quantities, pairs = balances.quantities, []
    if quantities.flows["movement"].count() == 0:
        return [], quantities.errors
    numbers = set(quantities.flows.filter(kind=DOCUMENT.name)["ref"])
    by_movement: dict[str, list[dict[str, Any]]] = defaultdict(list)
    for point in period_points(quantities).drop_nulls("mass_g").iter_rows(named=True):
        by_movement[point["movement"]].append(point)
    for movement, points in by_movement.items():
        period = int(np.searchsorted(balances.periods.boundaries_us, points[0]["counts_at"])) - 1
        route = [next(iter(points[0][end]), "") for end in ("from", "to", "product")]
        for base, other in combinations(points[:_MOST_POINTS], 2):
            # A tank's figure is net of what else moved meanwhile, and says little where that is gauged too.
            if not (base["overlaps_another"] or other["overlaps_another"]):
                comparison = Comparison(
                    movement,
                    True,
                    route[0],
                    route[1],
                    route[2],
                    _figure(base, numbers),
                    _figure(other, numbers),
                    0.0,
                    (),
                )
                pairs.append(_Pair(period, (base["number"], other["number"]), comparison))
    return pairs, measuring_points(quantities.flows, quantities.errors)[1]


def _figure(point: dict[str, Any], numbers: set[str]) -> Figure:
    """`numbers` are those of the documents. One that names its `point`, such as "outturn", is known by that."""
    instruments, mass_kg = tuple(point["instrument"]), point["mass_g"] / 1e3
    if point["method"] == "document":
        measurer = "the documents" if point["point"] in numbers else f"the {point['point']} documents"
        return Figure(measurer, f"document {point['point']}", (), mass_kg)
    label = f"{'scale' if point['method'] == 'weighing' else point['method']} {', '.join(instruments)}"
    return Figure(label, label, instruments, mass_kg)


def _last_tickets_us(snapshot: Snapshot, before_us: int) -> dict[str, int]:
    """By meter, of those whose tickets are still expected."""
    if not (snapshot.records.has(METER_TICKET) and snapshot.records.has(METER_TOTAL)):
        return {}
    sql = "SELECT meter, max(time) FROM meter_ticket WHERE time > $at - $lapse AND time <= $at GROUP BY meter"
    return dict(snapshot.records.query(sql, at=before_us, lapse=_TICKETS_LAPSE_US).iter_rows())


def _with_missing_tickets(
    sums: pl.DataFrame, edges_us: Ints, last_tickets_us: dict[str, int]
) -> Iterator[dict[str, Any]]:
    """A day that lacks a totalizer's usual tickets gets tickets of nothing, whose errors are in a row after the last.

    `sums` has each day's tickets before its totals.
    """
    last_us = dict(last_tickets_us)
    for row in sums.iter_rows(named=True):
        yield row
        start_us, latest_us = edges_us[row["period"]], last_us.get(row["instrument"], MIN_TIME_US)
        if row["kind"] == METER_TICKET.name:
            last_us[row["instrument"]] = row["time"]
        elif (
            row["mass_g"]
            and row["booking_role"] == BookingRole.CANDIDATE
            and 0 <= start_us - latest_us < _TICKETS_LAPSE_US
        ):
            yield row | {
                "kind": METER_TICKET.name,
                "mass_g": 0,
                "booking_role": BookingRole.TOTALIZED,
                "number": sums.height,
            }


def _of_meters(balances: Balances, last_tickets_us: dict[str, int]) -> tuple[list[_Pair], Errors]:
    """Day by day, for readings that belong to no movement."""
    quantities, edges_us = balances.quantities, np.array(balances.periods.boundaries_us)
    flows = quantities.flows.filter(among("kind", (METER_TICKET.name, METER_TOTAL.name)))
    ticketed, totalized = (
        set(flows["instrument"].filter(flows["kind"] == kind.name).unique())
        for kind in (METER_TICKET, METER_TOTAL)
    )
    if (flows["booking_role"] == BookingRole.CANDIDATE).all() and totalized.isdisjoint(
        {*ticketed, *last_tickets_us}
    ):
        return [], quantities.errors
    pieces = cut(flows, edges_us)
    pieces = pieces.with_columns(period=pl.Series(np.searchsorted(edges_us, ints(pieces, "time")) - 1))
    pieces = pieces.filter(col("period").is_between(0, len(edges_us) - 2))
    keys = ("period", "instrument", "kind")
    sums = (
        pieces.group_by(keys)
        .agg(
            col("mass_g").sum(),
            col("time").max(),
            col("from", "to", "product", "booking_role").min(),
            covered_us=(col("time") - col("start")).filter(col("start") < col("time") - 1).sum(),
            failed=col("mass_g").has_nulls(),
            in_movements=col("movement").is_not_null().all(),
        )
        .sort(keys)
        .with_row_index("number")
    )
    targets = ints(pieces.select(keys).join(sums, on=keys, how="left", maintain_order="left"), "number")
    errors = quantities.errors.combined(
        piece_weights(pieces, targets, (sums.height + 1, quantities.errors.count))
    )
    whole = {
        tuple(row[key] for key in keys): row
        for row in _with_missing_tickets(sums, edges_us, last_tickets_us)
        if not row["failed"]
        if row["kind"] == METER_TICKET.name or row["covered_us"] == np.diff(edges_us)[row["period"]]
    }
    pairs = []
    for (period, meter, kind), other in whole.items():
        main = quantities.history.at(int(edges_us[period + 1])).meters[meter].checks
        twin = METER_TICKET.name if kind == METER_TOTAL.name else METER_TOTAL.name
        base = whole.get((period, main, kind) if main else (period, meter, twin))
        if (
            base
            and other["booking_role"] in (BookingRole.COMPARED, BookingRole.TOTALIZED)
            and not (main and other["in_movements"])
        ):
            figures = [_metered(row, bool(main)) for row in (base, other)]
            route = [base[end] or "" for end in ("from", "to", "product")]
            comparison = Comparison(
                meter, False, route[0], route[1], route[2], figures[0], figures[1], 0.0, ()
            )
            pairs.append(_Pair(period, (base["number"], other["number"]), comparison))
    return pairs, errors


def _metered(row: dict[str, Any], in_series: bool) -> Figure:
    part = (
        "meter" if in_series else "the tickets of" if row["kind"] == METER_TICKET.name else "the totalizer of"
    )
    label = f"{part} {row['instrument']}"
    return Figure(label, label, (row["instrument"],), row["mass_g"] / 1e3)
