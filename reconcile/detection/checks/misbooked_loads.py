"""Loads that are in the books twice, or at the wrong tank, where the imbalances show just that."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import permutations
from math import hypot
from typing import NamedTuple

import numpy as np
import polars as pl

from ledger.events.measurements import DOCUMENT, METER_TICKET, WEIGHING
from ledger.frames import among
from ledger.metrology.arrays import Flags, Floats
from ledger.projections.readings.totalizers import is_totalizer
from reconcile.detection.checks.unexplained import FIT_SHARE, FIT_Z, GROSS_Z, Unexplained, fits
from reconcile.detection.findings.formatting import format_mass, join_names
from reconcile.detection.findings.types import CheckResult, Severity
from reconcile.detection.inputs.booked_flows import Imbalance
from reconcile.detection.inputs.day import Day

col = pl.col

# These bound a night's cost: the moves that are weighed for one product, and those tried as the first of two.
_MOST_MOVES, _MOST_FIRST_MOVES = 20_000, 200
# Among more loads than this, some two would add up to any amount by chance.
_MOST_LOADS_FOR_A_PAIR = 8
# Two loads that were swapped show only as their difference. They must fit at two tanks, so less than gross will do.
_SWAPPED_Z = 6.0


class _Move(NamedTuple):
    """Some loads taken from the tank that the books name, and given to another."""

    instrument: str
    refs: tuple[str, ...]
    mass_kg: float
    is_inflow: bool
    booked_at: str
    belongs_at: str


def _tickets(day: Day) -> pl.DataFrame:
    """Return the day's flows that have a ticket or a document of their own."""
    kinds = WEIGHING.name, METER_TICKET.name, DOCUMENT.name
    return day.booked.flows.filter(among("kind", kinds)).with_columns(col("instrument").fill_null(""))


def doubled_loads(day: Day, unexplained: Unexplained) -> Iterator[CheckResult]:
    """Yield an alarm for each instrument that has the same loads under two numbers, if the tanks saw only one."""
    if not unexplained.beyond(GROSS_Z):
        return
    tickets = _tickets(day)
    copies = tickets.filter(~pl.struct("instrument", "from", "to", "time", "mass_g").is_first_distinct())
    for (instrument,), rows in copies.partition_by("instrument", as_dict=True).items():
        excess_kg: dict[Imbalance, float] = defaultdict(float)
        for source, destination, mass_g in rows.select("from", "to", "mass_g").iter_rows():
            for node, sign in ((source, -1), (destination, 1)):
                if imbalance := unexplained.at(node):
                    excess_kg[imbalance] += sign * mass_g / 1e3
        shown = [(each, kg) for each, kg in excess_kg.items() if abs(kg) > GROSS_Z * each.u_kg]
        # Another fault may hide the copies at some tank, so most of them must fit and not all.
        if 2 * sum(fits(*each) for each in shown) <= len(shown):
            continue
        for imbalance, kg in excess_kg.items():
            if fits(imbalance, kg):
                unexplained.explain(imbalance.nodes, kg)
        nodes, refs = [node for each, _ in shown for node in each.nodes], tuple(rows["ref"])
        text = (
            f"{format_mass(int(rows['mass_g'].sum()) / 1e3)} are booked twice: {join_names(refs)} "
            f"{'repeats' if len(refs) == 1 else 'repeat'} the time, route and mass of other tickets, and the stock of "
            f"{join_names(nodes)} moved only once. Void the copies, or the import that brought them."
        )
        suspects = tuple(filter(None, (instrument, *nodes)))
        yield CheckResult(
            "doubled_ticket",
            instrument,
            day.scope_of(nodes[0]),
            suspects,
            text,
            Severity.ALARM,
            refs=refs,
            evidence={"loads": len(refs)},
        )


def loads_on_wrong_tanks(day: Day, unexplained: Unexplained, stepped: set[str]) -> Iterator[CheckResult]:
    """Yield an alarm for each load, or route's loads, that would settle the balances if it named another tank.

    `stepped` are the tanks that moved while at rest. In an envelope that has one, the fault is that tank's.
    """
    if not unexplained.beyond(_SWAPPED_Z):
        return
    tanks_by_product: dict[str, list[str]] = defaultdict(list)
    for imbalance in unexplained.beyond(FIT_Z):
        for tank in sorted(stepped.intersection(imbalance.nodes)) or imbalance.nodes:
            if tank in day.site.tanks:
                tanks_by_product[day.products[tank]].append(tank)
    tickets = _tickets(day)
    for tanks in tanks_by_product.values():
        for move in _settling_moves(_possible_moves(tickets, tanks, unexplained), unexplained):
            booked, other, verb = move.booked_at, move.belongs_at, "is" if len(move.refs) == 1 else "are"
            text = (
                f"{join_names(move.refs)}, {format_mass(move.mass_kg)}, {verb} booked "
                f"{'to' if move.is_inflow else 'from'} {booked}, but the stocks show that it was {other}. The site "
                f"has lost nothing by this. Check the line-up, and amend the tank."
            )
            suspects = tuple(filter(None, (booked, other, move.instrument)))
            yield CheckResult(
                "wrong_tank",
                move.instrument,
                day.scope_of(booked),
                suspects,
                text,
                Severity.ALARM,
                refs=move.refs,
                evidence={"loads": len(move.refs)},
            )


def wrong_splits(day: Day, unexplained: Unexplained, stepped: set[str]) -> Iterator[CheckResult]:
    """Yield a notice for each meter whose total was shared wrongly between two tanks that it was lined up to."""
    gross = [each for each in unexplained.beyond(GROSS_Z) if stepped.isdisjoint(each.nodes)]
    if len(gross) < 2:
        return
    totals = day.booked.flows.filter(is_totalizer())
    for end in ("from", "to"):
        lined_up = totals.group_by("instrument", "ref").agg(col(end).drop_nulls().unique().sort())
        for meter, _, tanks in sorted(lined_up.iter_rows()):
            for short, over in permutations(tanks, 2):
                lost, gained = unexplained.at(short), unexplained.at(over)
                if not (lost and gained and lost in gross and gained in gross and lost.loss_kg > 0):
                    continue
                if fits(gained._replace(u_kg=hypot(lost.u_kg, gained.u_kg)), -lost.loss_kg):
                    unexplained.explain((short, over), lost.loss_kg)
                    text = (
                        f"{meter} was switched between {short} and {over} on {day.day}, and its total is shared "
                        f"wrongly: {short} is {format_mass(lost.loss_kg)} short, and {over} as much over. The site "
                        "has lost nothing by this. Check the time of the switch, or import the meter's reading then."
                    )
                    yield CheckResult("wrong_split", meter, day.scope_of(short), (short, over, meter), text)


def _possible_moves(tickets: pl.DataFrame, tanks: list[str], unexplained: Unexplained) -> list[_Move]:
    """Return the moves between these tanks that are large enough to show at both, whole routes first."""
    tickets = tickets.filter(among("from", tanks) | among("to", tanks))
    keys = ("instrument", "from", "to")
    routes = tickets.group_by(keys, maintain_order=True).agg("ref", col("mass_g").sum())
    singles = tickets.select(*keys, pl.concat_list("ref"), "mass_g")
    imbalances = {tank: found for tank in tanks if (found := unexplained.at(tank))}
    moves = []
    for instrument, source, destination, refs, mass_g in (
        *routes.filter(col("ref").list.len() > 1).iter_rows(),
        *singles.iter_rows(),
    ):
        for booked, is_inflow in ((destination, True), (source, False)):
            moves += [
                _Move(instrument, tuple(refs), mass_g / 1e3, is_inflow, booked, other)
                for other, there in (imbalances.items() if booked in imbalances else ())
                if there != imbalances[booked] and other not in (source, destination)
                if mass_g / 1e3 > GROSS_Z * max(there.u_kg, imbalances[booked].u_kg)
            ]
        if len(moves) > _MOST_MOVES:
            break
    return moves


def _settling_moves(moves: list[_Move], unexplained: Unexplained) -> Iterator[_Move]:
    """Yield the moves that leave every tank that they touch in balance: single ones, then pairs that share a tank."""
    if not moves:
        return
    ends = [(unexplained.at(move.booked_at), unexplained.at(move.belongs_at)) for move in moves]
    imbalances = sorted({each for pair in ends for each in pair if each})
    numbers = {each: number for number, each in enumerate(imbalances)}
    booked, other = np.array([[numbers[each] for each in pair if each] for pair in ends]).T
    loss_kg, u_kg = np.array([(each.loss_kg, each.u_kg) for each in imbalances]).T
    # What each move takes off the loss of the tank that was booked, and adds to the other's.
    shift_kg = np.array([move.mass_kg if move.is_inflow else -move.mass_kg for move in moves])
    is_open = np.ones(len(moves), dtype=bool)

    def misfits(losses_kg: Floats) -> tuple[Floats, Floats]:
        """Return what each move leaves at either tank, as a share of what may be left."""
        at_booked, at_other = (
            np.abs(losses_kg[end] + sign * shift_kg) / (FIT_Z * u_kg[end] + FIT_SHARE * np.abs(shift_kg))
            for end, sign in ((booked, -1), (other, 1))
        )
        return at_booked, at_other

    def best(losses_kg: Floats, allowed: Flags) -> int | None:
        worse = np.where(allowed, np.maximum(*misfits(losses_kg)), np.inf)
        return int(worse.argmin()) if worse.min() < 1 else None

    def settle(*chosen: int) -> Iterator[_Move]:
        for number in chosen:
            touched = [booked[number], other[number]]
            is_open[np.isin(booked, touched) | np.isin(other, touched)] = False
            unexplained.explain((moves[number].booked_at, moves[number].belongs_at), shift_kg[number])
            yield moves[number]

    while (single := best(loss_kg, is_open)) is not None:
        yield from settle(single)
    at_booked, at_other = misfits(loss_kg)
    way = booked * len(imbalances) + other
    is_open &= np.bincount(way)[way] <= _MOST_LOADS_FOR_A_PAIR
    for first in np.argsort(np.where(is_open, np.minimum(at_booked, at_other), np.inf), kind="stable")[
        :_MOST_FIRST_MOVES
    ].tolist():
        after_kg = loss_kg.copy()
        after_kg[[booked[first], other[first]]] += [-shift_kg[first], shift_kg[first]]
        allowed = is_open & is_open[first]
        for end, misfit in ((booked[first], at_booked[first]), (other[first], at_other[first])):
            if misfit >= 1:
                allowed &= (booked == end) | (other == end)
        second = best(after_kg, allowed)
        if second is not None and not set(moves[first].refs) & set(moves[second].refs):
            yield from settle(first, second)
