"""Turn the solved network into rows: the parts of flows, and the spans in which a balance sized one."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import polars as pl

from ledger.events.times import DAY_US
from ledger.frames import whole
from ledger.projections.movements.network import IMPOSSIBLE_U, Interval, Part
from ledger.projections.movements.rises import OTHER_HAS_NO_FIGURE
from ledger.projections.movements.solver import READINGS_REACH_US, checked_by_us
from ledger.projections.schemas import AMOUNTS, SIZING_SPAN, ProblemCode
from ledger.uncertainty.contributions import Errors, weight_matrix

col = pl.col

_SIZED = {
    **dict.fromkeys(("flow", "entry", "start", "time"), pl.Int64),
    **dict.fromkeys(("from", "to", "problem", "sizing", "sized_at"), pl.String),
    **dict.fromkeys(("began", "ended", "began_position", "ended_position"), pl.Int64),
}


def problems_of(parts: Sequence[Part], tanks: set[str]) -> dict[Part, str]:
    """Return why each part that has no figure has none."""
    problems = {part: _why_unknown(part, tanks) for part in parts if part.figure and not part.figure.is_known}
    by_day = defaultdict(list)
    for part in parts:
        if part.total is None and part not in problems:
            by_day[part.flow, part.day].append(part)
    for of_day in by_day.values():
        figures = [part.figure for part in of_day if part.figure]
        mass_kg = sum(figure.amounts[0] for figure in figures) / 1e3
        # A tiny transfer can come out below zero by chance; a large one has its stages or its ends swapped.
        if mass_kg < -1 and mass_kg**2 > IMPOSSIBLE_U**2 * sum(figure.variance_kg2 for figure in figures):
            place = next((part.sized_by.place for part in of_day if part.sized_by and part.running_us), None)
            if place:
                whose = "dips of {} show" if place in tanks else "balance of {} shows"
                problems |= dict.fromkeys(of_day, f"the {whose.format(place)} it going the other way")
    return problems


def _why_unknown(part: Part, tanks: set[str]) -> str:
    """Return why no balance could size a part."""
    reasons = []
    for place, interval in zip(part.route, (part.source, part.destination), strict=True):
        if interval is None:
            reasons += [f"there is no dip of {place} both before and after it"] * (place in tanks)
        elif part.start_us - interval.opens_us > READINGS_REACH_US:
            reasons.append(f"there is no dip of {place} before it")
        elif interval.closes_us - part.end_us > READINGS_REACH_US:
            reasons.append(f"there is no dip of {place} after it")
        elif interval.unexplained is None:
            reasons.append(OTHER_HAS_NO_FIGURE)
        else:
            return "it cannot be told from another movement between the same dips"
    return reasons[0] if reasons else "neither of its ends is a tank or a unit"


def as_rows(
    parts: Sequence[Part], problems: dict[Part, str], flows: pl.DataFrame, errors: Errors
) -> tuple[pl.DataFrame, Errors]:
    """Return each part as a row of its flow with its own route, times and figure, and the errors extended by those."""
    listed, amounts, targets = [], [], []
    error_rows, weights = list[int](), list[float]()
    for number, part in enumerate(parts):
        problem, by, figure = problems.get(part), part.sized_by, part.figure
        assert figure
        readings = (by.opens_us, by.closes_us, *by.positions) if by else (None,) * 4
        how = problem, part.sizing and part.sizing.value, by and by.place
        listed.append((part.flow, part.entry, part.start_us, part.end_us, *part.route, *how, *readings))
        amounts.append([np.nan] * len(AMOUNTS) if problem else figure.amounts)
        if not problem:
            targets += [number] * len(figure.weights)
            error_rows += figure.weights
            weights += figure.weights.values()
    sized = pl.DataFrame(listed, schema=_SIZED, orient="row")
    columns = np.array(amounts, dtype=float).reshape(-1, len(AMOUNTS)).T
    of_flows = flows[sized["flow"]]
    rows = of_flows.with_columns(
        *sized,
        *(whole(values, name) for values, name in zip(columns, AMOUNTS, strict=True)),
        error_row=pl.int_range(pl.len()) + errors.count,
        rate_variation=pl.lit(None, pl.Int64),
    )
    share = (col("mass_g") / of_flows["mass_g"]).fill_nan(0)
    rows = rows.with_columns(
        *((col(name) * share).round().cast(pl.Int64, strict=False) for name in ("mass_air_g", "water_ml")),
        problem_code=pl.when(col("problem").is_not_null()).then(ProblemCode.UNCONVERTIBLE.literal),
        line_up=pl.when(col("line_up").is_not_null()).then("entry"),
    )
    matrix = weight_matrix(
        np.array(targets), np.array(error_rows), np.array(weights), (len(parts), errors.count)
    )
    return rows, errors.extended(matrix)


def sizing_spans(order: Sequence[Part]) -> pl.DataFrame:
    """Return the rows of `Quantities.sizing_spans`. A check counts if it is made by the end of the next day."""
    checked_us: dict[Interval, int | None] = checked_by_us(order)
    return pl.DataFrame(
        [
            (
                each.place,
                each.opens_us,
                each.closes_us,
                by_us is not None and by_us <= each.closes_us + DAY_US,
            )
            for each, by_us in checked_us.items()
        ],
        schema=SIZING_SPAN,
        orient="row",
    ).sort("place", "start")
