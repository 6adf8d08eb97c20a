"""A tank table's uncertainty, following the method of Siegwarth, LaBrecque and Carroll (1984).

Tapes of known length hang in the tank while it is surveyed. What the survey makes of them gives its scale
error, and a volume errs by three times that. The paper's figures are limits near 95 %, not standard
uncertainties.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ledger.metrology.arrays import Floats


class Scatter(NamedTuple):
    """The standard deviation of one tape's scale error."""

    sd: float
    degrees_of_freedom: float


class ErrorLimit(NamedTuple):
    """Limits on a table's volume near 95 %, in per cent: the random part, and that plus the systematic part."""

    random_pct: float
    total_pct: float


class TableSurvey(NamedTuple):
    """What the tapes say of a capacity table. A positive bias means that the table overstates the volume.

    The bias is in neither `limit` nor `u_pct`: correct the table for it, or use `u_uncorrected_pct`. The authors
    take a bias inside its own interval as zero. The standard uncertainties are not the paper's; they read its
    random limits as k = 2 and its systematic ones as rectangular.
    """

    scale_error: float
    bias_pct: float
    bias_interval_pct: float
    bias_significant: bool
    limit: ErrorLimit
    u_pct: float
    u_uncorrected_pct: float


def volume_pct(scale_error: float) -> float:
    """Return what a relative error in every length, or its interval, does to a volume, in per cent."""
    return 300 * scale_error


def scale_interval(sd: float, coverage_factor: float, tapes: int) -> float:
    """Return the half-width of the interval around the mean scale error of that many tapes."""
    return coverage_factor * sd / float(np.sqrt(tapes))


def tape_scatter(surveyed_m: Floats, reference_m: Floats) -> Scatter:
    """Return the scatter of these tapes' scale errors about their mean."""
    return Scatter(float((surveyed_m / reference_m - 1).std(ddof=1)), len(surveyed_m) - 1)


def pooled_scatter(scatters: Sequence[Scatter]) -> Scatter:
    """Return the common scatter of several tanks or ships that were surveyed in the same way."""
    degrees = sum(each.degrees_of_freedom for each in scatters)
    if not degrees > 0:
        raise ValueError("Pooling needs at least one degree of freedom.")
    squares = sum(each.degrees_of_freedom * each.sd**2 for each in scatters)
    return Scatter(float(np.sqrt(squares / degrees)), degrees)


def error_limit(random_pct: Sequence[float], systematic_pct: Sequence[float]) -> ErrorLimit:
    """Return the combined limit on a volume.

    Random limits combine as a root sum of squares; systematic ones are then added outright.
    """
    random = float(np.sqrt(sum(each**2 for each in random_pct)))
    return ErrorLimit(random, random + sum(abs(each) for each in systematic_pct))


def assess_survey(
    surveyed_m: Floats,
    reference_m: Floats,
    other_random_pct: Sequence[float] = (),
    systematic_pct: Sequence[float] = (),
    scatter: Scatter | None = None,
) -> TableSurvey:
    """Return the bias and uncertainty of one tank's table, from each tape's length as surveyed and as calibrated.

    `scatter` replaces these tapes' own, as when it is pooled over a ship. The tapes test only the scale: the other
    limits on the volume, such as the fit of its shape and its shrinking when cold, must be given.
    """
    lengths = np.concatenate([surveyed_m, reference_m])
    if len(surveyed_m) != len(reference_m) or not (np.isfinite(lengths) & (lengths > 0)).all():
        raise ValueError("Each tape needs a surveyed and a reference length, both above zero.")
    tapes = len(surveyed_m)
    if tapes < (1 if scatter else 2):
        raise ValueError("A survey needs two tapes, or one and a scatter known from other surveys.")
    errors = surveyed_m / reference_m - 1
    sd, degrees = scatter or tape_scatter(surveyed_m, reference_m)
    scale_error = float(errors.mean())
    bias_pct = volume_pct(scale_error)
    interval_pct = volume_pct(scale_interval(sd, float(stdtrit(degrees, 0.975)), tapes))
    limit = error_limit([interval_pct, *other_random_pct], systematic_pct)
    u_pct = float(np.sqrt((limit.random_pct / 2) ** 2 + sum(each**2 for each in systematic_pct) / 3))
    significant = abs(bias_pct) > interval_pct
    u_uncorrected_pct = float(np.hypot(u_pct, bias_pct if significant else 0))
    return TableSurvey(scale_error, bias_pct, interval_pct, significant, limit, u_pct, u_uncorrected_pct)
