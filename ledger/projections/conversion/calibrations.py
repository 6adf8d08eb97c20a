"""Calibration certificates: they correct a meter's or a scale's readings, and start a new systematic error.

The certificate in force is the instrument's latest. A later change of the meter's `factor` in the site ends it.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from ledger.book import Snapshot
from ledger.events.measurements import CALIBRATION
from ledger.events.times import MAX_TIME_US
from ledger.frames import Reasons, floats, groups, ints
from ledger.metrology.arrays import Floats, Ints, outside
from ledger.projections.conversion.notices import Notices
from ledger.projections.schemas import NoticeCode

col = pl.col


@dataclass(frozen=True)
class Certificate:
    """A calibration certificate of one instrument.

    `factors` are true over shown, at each of the flow rates or loads in `points`; or there is one, for all. It
    applies in (since_us, ends_us], and is overdue, though still applied, after `until_us`. `relative_u` is the
    standard uncertainty that it states, as a fraction.
    """

    name: str
    since_us: int
    ends_us: int
    until_us: int
    relative_u: float
    points: Floats
    factors: Floats


class Calibrations:
    """Every instrument's certificates, in order of time."""

    def __init__(self, snapshot: Snapshot) -> None:
        history = self._history = snapshot.site_history
        self._certificates: dict[str, list[Certificate]] = {}
        if not snapshot.records.has(CALIBRATION):
            return
        rows = snapshot.records.select(CALIBRATION).with_columns(
            point=pl.coalesce("flow_per_hour", "load_kg"),
            factor=pl.coalesce(
                "factor", 1 / (1 + col("error_pct") / 100), (1 - col("error_kg") / col("load_kg")).fill_nan(1)
            ),
        )
        listed = (
            rows.filter(col("factor").is_finite())
            .sort("point")
            .group_by("instrument", "certificate", "series")
            .agg(col("time").min(), col("until").min(), col("uncertainty_pct").max(), "point", "factor")
        )
        for row in listed.sort("time", "certificate", "series").iter_rows(named=True):
            changes = history.changes("meters", row["instrument"], lambda meter: meter.factor)
            ends_us = min(
                (at for epoch in changes if (at := history.since_us[epoch]) > row["time"]),
                default=MAX_TIME_US,
            )
            points, factors = np.array(row["point"], dtype=float), np.array(row["factor"])
            curve = ~np.isnan(points) if np.isfinite(points).any() else np.isnan(points)
            certificate = Certificate(
                row["certificate"],
                row["time"],
                ends_us,
                row["until"] or MAX_TIME_US,
                (row["uncertainty_pct"] or 0) / 100,
                points[curve],
                factors[curve],
            )
            self._certificates.setdefault(row["instrument"], []).append(certificate)

    def _in_force(self, rows: pl.DataFrame, column: str) -> Iterator[tuple[str, Certificate, Ints]]:
        """Yield each instrument named in `column`, each of its certificates, and the rows that this applies to."""
        times_us = ints(rows, "time")
        for (name,), index in groups(rows, column):
            certificates = self._certificates.get(name, [])
            latest = (
                np.searchsorted([each.since_us for each in certificates], times_us[index], side="left") - 1
            )
            for n, certificate in enumerate(certificates):
                if len(served := index[(latest == n) & (times_us[index] <= certificate.ends_us)]):
                    yield name, certificate, served

    def applied(self, rows: pl.DataFrame, column: str, at: dict[str, Floats], unit: str) -> pl.DataFrame:
        """Return the rows with each factor column named in `at` set from the certificate in force.

        `column` names the instrument, and `at` gives the flow rates or loads, in `unit`, at which to read the
        curve. Adds `certificate`, with its relative uncertainty in `certificate_u`. Off the curve, nothing is
        extrapolated: the curve's mean serves, its spread goes in `off_curve_u`, and there is a notice. If the
        ledger has no certificate at all, the rows come back unchanged.
        """
        if not self._certificates:
            return rows
        factors = {name: floats(rows, name).copy() for name in at}
        names, notices = Reasons(rows, ""), Notices(rows)
        stated_u, spread_u = np.zeros(rows.height), np.zeros(rows.height)
        for instrument, certificate, index in self._in_force(rows, column):
            names.add(index, certificate.name)
            stated_u[index] = certificate.relative_u
            if (overdue := ints(rows, "time")[index] > certificate.until_us).any():
                day = self._history.calendar.day_of(certificate.until_us)
                notices.add(
                    index[overdue],
                    f"the calibration of {instrument} ({certificate.name}) ran out on {day}",
                    NoticeCode.CALIBRATION_OVERDUE,
                )
            points, curve = certificate.points, certificate.factors
            for name, values in at.items():
                factors[name][index] = curve.mean()
                if len(curve) > 1:
                    factors[name][index], off = _factors_on_curve(
                        points, curve, values[index], by_load=unit == "kg"
                    )
                    spread_u[index[off]] = np.ptp(curve) / np.sqrt(3)
                    span = f"{points[0]:,g} to {points[-1]:,g} {unit}"
                    notices.add(
                        index[off], f"the curve of {certificate.name} covers {span}, so its mean was used"
                    )
        return rows.with_columns(
            *(pl.Series(name, values) for name, values in factors.items()),
            *notices.columns,
            certificate=names.texts,
            certificate_u=pl.Series(stated_u),
            off_curve_u=pl.Series(spread_u),
        )


def _factors_on_curve(
    points: Floats, factors: Floats, at: Floats, by_load: bool
) -> tuple[Floats, np.ndarray]:
    """Return the factor at each value, and which values are off the curve. A reading of zero never is."""
    off = outside(at, points[0], points[-1])
    with np.errstate(all="ignore"):
        # A scale's errors are interpolated in kg, as its certificate lists them.
        on_curve = np.interp(at, points, points * factors) / at if by_load else np.interp(at, points, factors)
    return np.where(off | (at == 0), factors.mean(), on_curve), off & (at != 0)
