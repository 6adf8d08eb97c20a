"""Decide what is booked, cut it into parts, and size those: from measured flows to `Quantities.parts`."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import sqrt

import numpy as np
import polars as pl

from ledger.frames import among, selected, stacked
from ledger.projections.movements import booked_figure, sized_parts
from ledger.projections.movements.bounds import Bounds
from ledger.projections.movements.guesses import Guesses
from ledger.projections.movements.line_ups import LineUps
from ledger.projections.movements.network import Part
from ledger.projections.movements.pieces import cut_spans, network
from ledger.projections.movements.rises import FLOW_COLUMNS
from ledger.projections.movements.solver import parts_by_flow, solve, steady_share
from ledger.projections.movements.spans import SPAN, measured_spans
from ledger.projections.readings.totalizers import is_totalizer
from ledger.projections.schemas import PART, BookingRole, NoticeCode, Sizing
from ledger.site.history import SiteHistory
from ledger.uncertainty.contributions import Errors

col = pl.col

# Flow that no entry routes is believed where it is so many standard uncertainties more than the lined-up tanks took.
_UNROUTED_U = 4


@dataclass(frozen=True)
class Sized:
    """Flows with what is `booked` marked, and the parts of those that were cut, with the columns of `PART`.

    `order` has the parts in the order in which they were sized.
    """

    flows: pl.DataFrame
    cut_parts: pl.DataFrame
    order: list[Part]
    errors: Errors


@dataclass(frozen=True)
class _Solution:
    """One solved network. `unsized` are the spans of lined-up flows that have no figure."""

    parts: list[Part]
    order: list[Part]
    problems: dict[Part, str]
    unsized: pl.DataFrame
    guesses: Guesses
    errors: Errors


def size_movements(
    flows: pl.DataFrame, line_ups: LineUps, bounds: Bounds, history: SiteHistory, errors: Errors
) -> Sized:
    """Return the flows, booked and sized. `flows` are the measured ones and the stand-ins, each numbered in `flow`.

    A solution can show that a movement is better booked at another point, or that a meter stood still while no entry
    routed it. Then the network is solved again.
    """
    passed_over: dict[str, str] = {}
    idle: set[int] = set()
    tanks = set(history.ever("tanks"))
    while True:
        marked = _marked(flows, passed_over, history, errors)
        solution = _solved(marked, idle, line_ups, bounds, tanks, errors)
        if solution is None:
            return Sized(marked, pl.DataFrame(schema=PART), [], errors)
        more_passed_over = _better_booked_elsewhere(solution, marked, history, errors)
        more_idle = _idle_while_unrouted(solution.parts)
        if more_passed_over.keys() <= passed_over.keys() and more_idle <= idle:
            break
        passed_over, idle = more_passed_over | passed_over, idle | more_idle
    errors = solution.errors.joined(solution.guesses.errors(parts_by_flow(solution.parts)))
    rows, errors = sized_parts.as_rows(solution.parts, solution.problems, marked, errors)
    unsized = solution.unsized
    unsized = marked[unsized["flow"]].with_columns(
        *unsized.select("from", "to", "start", "time", line_up="entry")
    )
    return Sized(marked, stacked([rows, unsized]).select(list(PART)), solution.order, errors)


def _marked(
    flows: pl.DataFrame, passed_over: dict[str, str], history: SiteHistory, errors: Errors
) -> pl.DataFrame:
    """Return the flows with `chosen` and `booked`. A movement that is `passed_over` is not booked at its tanks."""
    if not passed_over:
        return booked_figure.mark_booked(flows, errors, history)
    why = col("movement").replace_strict(passed_over, default=None, return_dtype=pl.String)
    ranked = flows.with_columns(pl.when(why.is_null() | (col("method") != "tank")).then("mass_g"))
    marked = booked_figure.mark_booked(ranked, errors, history).with_columns(flows["mass_g"])
    is_noted = col("booked") & (why != "") & col("notice").is_null()
    return marked.with_columns(
        notice=pl.when(is_noted).then(why).otherwise("notice"),
        notice_code=pl.when(is_noted)
        .then(NoticeCode.TANK_FIGURE_PASSED_OVER.literal)
        .otherwise("notice_code"),
    )


def _solved(
    flows: pl.DataFrame, idle: set[int], line_ups: LineUps, bounds: Bounds, tanks: set[str], errors: Errors
) -> _Solution | None:
    """Return the solved network of the booked flows; None if there is nothing to cut or to size."""
    is_unmetered = col("method") == "tank"
    is_timed = col("booked") & (col("time") - col("start") > 1)
    if not flows.select((is_timed | (col("booked") & is_unmetered)).any()).item():
        return None
    timed = flows.filter(is_timed & ~is_unmetered & col("mass_g").ne_missing(0))
    window_us = bounds.boundaries_us[[0, -1]].tolist()
    unmetered = (
        flows.filter("booked", is_unmetered, col("problem").is_null())
        .select(*SPAN, "gauged_at")
        .with_columns(col("earliest", "start", "time", "latest").clip(*window_us), is_measured=False)
    )
    spans = measured_spans(timed, line_ups)
    is_idle = col("flow").is_in(list(idle)) & col("entry").is_null()
    spans = spans.filter(~is_idle).with_columns(gauged_at=pl.lit(None, pl.String), is_measured=True)
    has_problem = col("flow").is_in(timed.drop_nulls("problem")["flow"].implode())
    unsized = spans.filter(
        has_problem, col("start") < col("time"), col("entry").is_not_null().any().over("flow")
    )
    pieces = cut_spans(pl.concat([spans.filter(~has_problem), unmetered]), bounds)
    pieces = pieces.filter(col("flow").is_duplicated() | ~col("is_measured"))
    if pieces.is_empty() and unsized.is_empty():
        return None
    is_cut = col("flow").is_in(pl.concat([pieces["flow"], unsized["flow"]]).implode())
    whole = selected(flows, col("booked") & ~is_cut, FLOW_COLUMNS)
    gaps = (
        flows[unsized["flow"]]
        .with_columns(*unsized.select("from", "to", "start", "time"))
        .select(FLOW_COLUMNS)
    )
    parts, guesses, errors = network(
        pieces, flows.with_columns(is_totalizer=is_totalizer()), pl.concat([whole, gaps]), bounds, errors
    )
    order = solve(parts, guesses)
    return _Solution(parts, order, sized_parts.problems_of(parts, tanks), unsized, guesses, errors)


def _idle_while_unrouted(parts: Sequence[Part]) -> set[int]:
    """Return the lined-up flows of which the tanks do not show that any ran in the time that no entry covers."""
    idle = set()
    for flow, of_flow in parts_by_flow(part for part in parts if part.total).items():
        routed = [part for part in of_flow if part.entry is not None and part.running_us]
        unrouted = [part for part in of_flow if part.entry is None and None in part.route]
        if not (routed and unrouted):
            continue
        figures = [part.figure for part in unrouted if part.figure]
        mass_kg = sum(figure.amounts[0] for figure in figures) / 1e3
        u_kg = sqrt(sum(figure.variance_kg2 for figure in figures))
        if mass_kg <= _UNROUTED_U * u_kg + 1 or not any(part.sized_by for part in routed):
            idle.add(flow)
    return idle


def _better_booked_elsewhere(
    solution: _Solution, flows: pl.DataFrame, history: SiteHistory, errors: Errors
) -> dict[str, str]:
    """Return the movements whose tanks' figure should give way to another, each with the notice to give, or "".

    That is where the tanks give none. A purchase or a sale also gives way where it rests on a guess about another flow
    that is less certain than the other figure.
    """
    is_other = (col("method") != "tank") & (col("booking_role") == BookingRole.CANDIDATE)
    by_tanks = flows.filter("booked", col("method") == "tank", ~col("is_open"))
    others = flows.filter(is_other, among("movement", by_tanks["movement"].unique()))
    if others.is_empty():
        return {}
    points = booked_figure.measuring_points(others, errors)[0].drop_nulls("mass_g")
    best_u_kg = dict(points.group_by("movement").agg(col("u_kg").min()).iter_rows())
    parties, by_flow = set(history.ever("parties")), parts_by_flow(solution.parts)
    found = {}
    for flow, movement, *route in by_tanks.select("flow", "movement", "from", "to").iter_rows():
        parts = by_flow.get(flow, []) if movement in best_u_kg else []
        if any(part in solution.problems for part in parts):
            found[movement] = ""
        elif parties.intersection(route):
            intervals = dict.fromkeys(part.sized_by for part in parts if part.sized_by)
            beside = [other for interval in intervals for other, _ in interval.parts if other.flow != flow]
            guessed_kg2 = [_guessed_kg2(other) for other in beside]
            if sum(guessed_kg2) > best_u_kg.get(movement, np.inf) ** 2:
                row = flows.row(beside[int(np.argmax(guessed_kg2))].flow, named=True)
                other = row["ref"] if row["method"] == "tank" else row["instrument"] or row["ref"]
                found[movement] = (
                    f"it is booked in place of the shore tank's figure, which rests on a guess at how much of {other} "
                    "ran in the same time"
                )
    return found


def _guessed_kg2(part: Part) -> float:
    """Return the variance of a part that no reading of its own supports; zero for one that readings sized."""
    if part.sizing is Sizing.READINGS or part.figure is None:
        return 0.0
    if part.total and not part.is_margin:
        return steady_share(part).variance_kg2
    return part.figure.variance_kg2
