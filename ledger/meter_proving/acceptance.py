"""Whether a proving's runs repeat well enough, and recording one that does as the next calibration."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import polars as pl

from ledger.book import Book, Snapshot
from ledger.errors import ConflictError, RefusedError
from ledger.events.checks import Batch
from ledger.events.fields import FIELDS
from ledger.events.measurements import CALIBRATION
from ledger.frames import floats
from ledger.meter_proving.runs import Rig, RunSheet, worked_runs
from ledger.meter_proving.zeros import ZeroCheck
from ledger.metrology.meter_proving import summarise_runs
from ledger.metrology.propagation import coverage_factor
from ledger.projections.conversion.calibrations import Calibrations
from ledger.recording import Amendment, Receipt, record
from ledger.uncertainty.budget_lines import parse_size

col = pl.col

FEWEST_RUNS = 3
# Runs whose flow rates are within this ratio of the slowest are repeats of one point.
_SAME_FLOW = 1.1


@dataclass(frozen=True)
class Criteria:
    """`repeatability_pct` limits the range of the errors at each point. `reference` is a size: "0.05 % k=2"."""

    repeatability_pct: float
    reference: str | None = None
    zero: ZeroCheck | None = None


@dataclass(frozen=True)
class Point:
    """The runs at one flow rate. Uncertainties are of the factor, relative, and standard unless named 95."""

    row: int
    flow_per_hour: float
    runs: int
    mean_error_pct: float
    factor: float
    factor_before: float
    range_pct: float | None
    sd_pct: float | None
    type_a_pct: float | None
    type_a_95_pct: float | None
    u_pct: float | None


@dataclass(frozen=True)
class Proved:
    """`failures` is empty where the proving can be accepted."""

    rig: Rig
    criteria: Criteria
    unit: str
    runs: list[dict[str, Any]]
    points: list[Point]
    failures: list[str]


def assess(snapshot: Snapshot, sheet: RunSheet, rig: Rig, criteria: Criteria, time_us: int) -> Proved:
    if not 0 < criteria.repeatability_pct < math.inf:
        raise RefusedError("The limit on repeatability must be above zero.")
    reference_pct, site = _reference_pct(criteria.reference), snapshot.site_history.at(time_us)
    runs = worked_runs(sheet, rig, site)
    meter = site.meters[rig.meter]
    runs = runs.with_columns(col("point").fill_null(_by_flow(runs)), meter=pl.lit(rig.meter), time=time_us)
    rates = {"factor": floats(runs, "flow_per_hour")}
    before = Calibrations(snapshot).applied(
        runs.with_columns(factor=meter.factor), "meter", rates, "per hour"
    )
    points = sorted(
        (_point(part, reference_pct) for part in before.partition_by("point")), key=lambda p: p.flow_per_hour
    )
    unit = meter.unit or ("kg" if meter.measures == "mass" else "m3")
    failures = list(_failures(points, criteria, unit))
    return Proved(rig, criteria, unit, runs.drop("meter", "time").to_dicts(), points, failures)


def _reference_pct(text: str | None) -> float:
    try:
        size = parse_size("0 %" if text is None else text)
    except ValueError as error:
        raise RefusedError(f"The reference's uncertainty: {error}.") from error
    if size.unit != "%":
        raise RefusedError('The reference\'s uncertainty is relative, such as "0.05 % k=2".')
    return 100 * size.u


def _by_flow(runs: pl.DataFrame) -> pl.Series:
    rates = floats(runs, "flow_per_hour")
    slowest = [rates.min()]
    for rate in np.sort(rates):
        if rate > slowest[-1] * _SAME_FLOW:
            slowest.append(rate)
    return pl.Series(np.searchsorted(slowest, rates, side="right")).cast(pl.String)


def _point(runs: pl.DataFrame, reference_pct: float) -> Point:
    found = summarise_runs(floats(runs, "meter_kg"), floats(runs, "reference_kg"))
    type_a_pct = 100 * found.u_meter_factor / found.meter_factor
    spreads = (
        found.range_pct,
        found.repeatability_sd_pct,
        type_a_pct,
        type_a_pct * coverage_factor(found.degrees_of_freedom),
        math.hypot(type_a_pct, reference_pct),
    )
    return Point(
        runs["row"][0],
        float(f"{floats(runs, 'flow_per_hour').mean():.6g}"),
        runs.height,
        found.mean_error_pct,
        round(found.meter_factor, 6),
        float(floats(runs, "factor").mean()),
        *(None if math.isnan(each) else each for each in spreads),
    )


def _failures(points: list[Point], criteria: Criteria, unit: str) -> Iterator[str]:
    low, high = FIELDS["factor"].low, FIELDS["factor"].high
    for point in points:
        place = f"At {point.flow_per_hour:,g} {unit}/h"
        if point.runs < FEWEST_RUNS:
            yield f"{place} repeatability needs at least {FEWEST_RUNS} runs, and has {point.runs}."
        # Rounded so that a range equal to the limit in decimal is seen as equal.
        if round(point.range_pct or 0, 9) > criteria.repeatability_pct:
            yield f"{place} the errors span {point.range_pct:.3f} %; the limit is {criteria.repeatability_pct:g} %."
        if not low <= point.factor <= high:
            yield f"{place} the factor is outside {low:g} to {high:g}. Is the meter's count in {unit}?"
    if len({point.flow_per_hour for point in points}) < len(points):
        yield "Two points have the same flow rate. Give their runs one point."
    if criteria.zero and criteria.zero.verdict != "ok":
        yield criteria.zero.advice


@dataclass(frozen=True)
class Validity:
    """The certificate that an accepted proving becomes."""

    certificate: str
    since_us: int
    until_us: int | None = None


def accept(
    book: Book, sheet: RunSheet, proved: Proved, validity: Validity, author: str, reason: str | None = None
) -> Receipt:
    """One calibration row for each point. The file is kept, with what it does not itself say of the proving."""
    if proved.failures:
        raise RefusedError(f"The proving cannot be accepted. {' '.join(proved.failures)}")
    if proved.criteria.reference is None:
        raise RefusedError(
            "A calibration is no better than its reference: give that with --reference-uncertainty."
        )
    rows = pl.DataFrame(
        [(p.row, p.flow_per_hour, p.factor, round(p.u_pct or 0, 6)) for p in proved.points],
        schema=["row", "flow_per_hour", "factor", "uncertainty_pct"],
        orient="row",
    ).with_columns(
        certificate=pl.lit(validity.certificate),
        instrument=pl.lit(proved.rig.meter),
        time=pl.lit(validity.since_us, pl.Int64),
        until=pl.lit(validity.until_us, pl.Int64),
    )
    # Points at new flow rates would contradict nothing, and so would silently join an earlier curve.
    held = book.at().records.select(
        CALIBRATION,
        "certificate = $name AND instrument = $meter",
        name=validity.certificate,
        meter=proved.rig.meter,
    )
    if held.height and not held.select(rows.columns[1:]).equals(rows.drop("row")):
        raise ConflictError(
            f"{proved.rig.meter} already has a certificate {validity.certificate}, with other figures. "
            "Give this proving a number of its own."
        )
    provenance = {"proving": asdict(proved.rig) | asdict(proved.criteria)}
    batch = Batch(CALIBRATION, CALIBRATION.complete(rows), sheet.file, provenance, sheet.content)
    receipt = record(book, [batch], author, None if reason is None else Amendment(reason, changes=False))
    if not receipt.recorded and held.is_empty():
        raise ConflictError(f"Certificate {validity.certificate} was voided. Give this proving a new number.")
    return receipt
