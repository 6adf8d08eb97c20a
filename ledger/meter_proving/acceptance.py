"""Whether a proving's runs repeat well enough, and recording one that does as the next calibration."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import cast

import numpy as np
import polars as pl

from ledger.book import Book, Snapshot
from ledger.errors import ConflictError, RefusedError
from ledger.events.administrative import Provenance
from ledger.events.checks import Batch
from ledger.events.fields import FIELDS
from ledger.events.measurements import CALIBRATION
from ledger.frames import floats
from ledger.meter_proving.runs import ProvingRun, Rig, RunSheet, worked_runs
from ledger.meter_proving.zeros import ZeroCheck
from ledger.metrology.meter_proving import summarise_runs
from ledger.metrology.propagation import coverage_factor
from ledger.projections.conversion.calibrations import Calibrations
from ledger.recording import Amendment, Receipt, record
from ledger.remedies import Action, Remedy
from ledger.uncertainty.budget_lines import parse_size

col = pl.col

FEWEST_RUNS = 3
# Runs whose flow rates are within this ratio of the slowest are repeats of one point.
_SAME_FLOW = 1.1


@dataclass(frozen=True)
class Criteria:
    """What a proving is judged by.

    `repeatability_pct` limits the range of the errors at each point. `reference` is the reference's uncertainty,
    such as "0.05 % k=2".
    """

    repeatability_pct: float
    reference: str | None = None
    zero: ZeroCheck | None = None


@dataclass(frozen=True)
class ProvingPoint:
    """The runs at one flow rate.

    `factor` multiplies the meter's readings, and `factor_before` is the one in force until now. Uncertainties are
    of the factor, relative, and standard unless named 95.
    """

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
class ProvingAssessment:
    """A proving's runs and points, with flow rates in `unit` an hour.

    `failures` is empty where the proving can be accepted.
    """

    rig: Rig
    criteria: Criteria
    unit: str
    runs: list[ProvingRun]
    points: list[ProvingPoint]
    failures: list[str]


def assess(
    snapshot: Snapshot, sheet: RunSheet, rig: Rig, criteria: Criteria, time_us: int
) -> ProvingAssessment:
    """Return a proving worked out and judged, with the meter as the site had it at `time_us`. Records nothing."""
    if not 0 < criteria.repeatability_pct < math.inf:
        raise RefusedError("The limit on repeatability must be above zero.")
    reference_pct, site = _reference_pct(criteria.reference), snapshot.site_history.at(time_us)
    runs = worked_runs(sheet, rig, site)
    meter = site.meters[rig.meter]
    runs = runs.with_columns(
        col("point").fill_null(_points_by_flow(runs)), meter=pl.lit(rig.meter), time=time_us
    )
    rates = {"factor": floats(runs, "flow_per_hour")}
    before = Calibrations(snapshot).applied(
        runs.with_columns(factor=meter.factor), "meter", rates, "per hour"
    )
    points = sorted(
        (_point(part, reference_pct) for part in before.partition_by("point")), key=lambda p: p.flow_per_hour
    )
    unit = meter.unit or ("kg" if meter.measures == "mass" else "m3")
    failures = list(_failures(points, criteria, unit))
    listed = cast(list[ProvingRun], runs.drop("meter", "time").to_dicts())
    return ProvingAssessment(rig, criteria, unit, listed, points, failures)


def _reference_pct(text: str | None) -> float:
    """Return the reference's standard uncertainty in per cent; zero if none is stated."""
    try:
        size = parse_size("0 %" if text is None else text)
    except ValueError as error:
        raise RefusedError(f"The reference's uncertainty: {error}.") from error
    if size.unit != "%":
        raise RefusedError('The reference\'s uncertainty is relative, such as "0.05 % k=2".')
    return 100 * size.u


def _points_by_flow(runs: pl.DataFrame) -> pl.Series:
    """Return a label for each run, shared by the runs at about one flow rate."""
    rates = floats(runs, "flow_per_hour")
    slowest = [rates.min()]
    for rate in np.sort(rates):
        if rate > slowest[-1] * _SAME_FLOW:
            slowest.append(rate)
    return pl.Series(np.searchsorted(slowest, rates, side="right")).cast(pl.String)


def _point(runs: pl.DataFrame, reference_pct: float) -> ProvingPoint:
    """Return the mean factor of one point's runs, with its spread and uncertainty."""
    found = summarise_runs(floats(runs, "meter_kg"), floats(runs, "reference_kg"))
    type_a_pct = 100 * found.u_meter_factor / found.meter_factor
    spreads = (
        found.range_pct,
        found.repeatability_sd_pct,
        type_a_pct,
        type_a_pct * coverage_factor(found.degrees_of_freedom),
        math.hypot(type_a_pct, reference_pct),
    )
    return ProvingPoint(
        runs["row"][0],
        float(f"{floats(runs, 'flow_per_hour').mean():.6g}"),
        runs.height,
        found.mean_error_pct,
        round(found.meter_factor, 6),
        float(floats(runs, "factor").mean()),
        *(None if math.isnan(each) else each for each in spreads),
    )


def _failures(points: list[ProvingPoint], criteria: Criteria, unit: str) -> Iterator[str]:
    """Yield a sentence for each reason why the proving cannot be accepted."""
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
    book: Book,
    sheet: RunSheet,
    assessment: ProvingAssessment,
    validity: Validity,
    author: str,
    reason: str | None = None,
) -> Receipt:
    """Record a proving as a calibration with a row for each point, and return the counts.

    The file is kept, with what it does not itself say of the proving. A `reason` lets it into a closed period.
    """
    if assessment.failures:
        raise RefusedError(f"The proving cannot be accepted. {' '.join(assessment.failures)}")
    if assessment.criteria.reference is None:
        raise RefusedError(
            "A calibration is no better than its reference.",
            remedies=[Remedy(Action.REFERENCE_UNCERTAINTY, "to say how good that is")],
        )
    rows = pl.DataFrame(
        [(p.row, p.flow_per_hour, p.factor, round(p.u_pct or 0, 6)) for p in assessment.points],
        schema=["row", "flow_per_hour", "factor", "uncertainty_pct"],
        orient="row",
    ).with_columns(
        certificate=pl.lit(validity.certificate),
        instrument=pl.lit(assessment.rig.meter),
        time=pl.lit(validity.since_us, pl.Int64),
        until=pl.lit(validity.until_us, pl.Int64),
    )
    # Points at new flow rates would contradict nothing, and so would silently join an earlier curve.
    held = book.at().records.select(
        CALIBRATION,
        "certificate = $name AND instrument = $meter",
        name=validity.certificate,
        meter=assessment.rig.meter,
    )
    if held.height and not held.select(rows.columns[1:]).equals(rows.drop("row")):
        raise ConflictError(
            f"{assessment.rig.meter} already has a certificate {validity.certificate}, with other figures. "
            "Give this proving a number of its own."
        )
    provenance: Provenance = {"proving": asdict(assessment.rig) | asdict(assessment.criteria)}
    batch = Batch(CALIBRATION, CALIBRATION.complete(rows), sheet.file, provenance, sheet.content)
    receipt = record(book, [batch], author, None if reason is None else Amendment(reason, changes=False))
    if not receipt.recorded and held.is_empty():
        raise ConflictError(f"Certificate {validity.certificate} was voided. Give this proving a new number.")
    return receipt
