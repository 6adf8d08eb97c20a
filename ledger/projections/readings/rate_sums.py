"""Sums one meter's rates over time, into intervals of at most an hour, each with the conditions at which it flowed.

Converting a reading and working out its errors is costly, and rates come by the minute. So an interval's conditions
are means, chosen so that converting the interval gives the sum of its readings converted one by one.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from ledger.events.times import HOUR_US, Calendar, days_between
from ledger.frames import floats, ints
from ledger.metrology.arrays import Flags, Floats, Ints
from ledger.metrology.gas import ZERO_C_K
from ledger.metrology.orifice import DENSITY_EXPONENT
from ledger.site.equipment import Meter
from ledger.site.history import SiteHistory
from ledger.site.site import Site

# Readings that differ in one of these are never summed together.
_LABELS = ("from", "to", "product", "point", "owner", "duty_status", "density_method")
# For each condition: its input, what is added to put it on an absolute scale (None: the atmosphere), and the power
# of that with which a flowing density goes. The order matters: a liquid's two temperatures must have like weights.
_CONDITIONS: dict[str, tuple[str, float | None, int]] = {
    "density15_kg_m3": ("density", 0, 1),
    "density_kg_m3": ("density", 0, 1),
    "density20_kg_m3": ("density", 0, 1),
    "api_gravity": ("density", 131.5, -1),
    "molar_mass_kg_kmol": ("density", 0, 1),
    "pressure_kpag": ("pressure", None, 1),
    "pressure_kpaa": ("pressure", 0, 1),
    "z": ("z", 0, -1),
    "temperature_c": ("temperature", ZERO_C_K, -1),
    "density_temperature_c": ("", 0, 0),
    "equilibrium_kpag": ("", 0, 0),
    "water_pct": ("", 0, 0),
}
# Stands in during an epoch in which the site lacks the meter.
_ABSENT = Meter.model_validate({"max_silence": "0 s"})
# Added to each rate where it is a weight, so that an interval at rest has mean conditions too.
_AT_REST = 1e-12
_TOO_FAST = "a rate is more than the meter can pass"
_UNSUITED = "its rate is not in what the site says that the meter measures"


def hour_ends_us(calendar: Calendar, after_us: int, until_us: int) -> Ints:
    """Return the ends of the hours of each accounting day that a span touches, counted from the day's start."""
    days = days_between(calendar.day_of(after_us), calendar.day_of(until_us))
    hours = [np.arange(calendar.start_us(day), calendar.end_us(day), HOUR_US) for day in days]
    return np.concatenate([*hours, [calendar.end_us(days[-1])]])


@dataclass(frozen=True)
class _Steps:
    """The time between each reading and the next, in pieces that no cut falls inside.

    `closing` numbers the reading that ends a piece's step, and the piece runs from the fraction `opens` of that step
    to `closes`. A step that is `whole` is an interval by itself, and a `silent` one is a gap.
    """

    start_us: Ints
    end_us: Ints
    epoch: Ints
    closing: Ints
    step_hours: Floats
    opens: Floats
    closes: Floats
    whole: Flags
    silent: Flags

    def pair(self, readings: pl.DataFrame, column: str) -> Floats:
        """Return a column in two rows: of the reading that opens each piece's step, and of the one that closes it."""
        return floats(readings, column)[np.array([self.closing - 1, self.closing])]


class _Intervals:
    """Runs of pieces that agree in all of some keys. `first` and `last` number each run's outermost pieces."""

    def __init__(self, *keys: Ints | Flags) -> None:
        is_first = np.append(True, (np.diff(np.array(keys, dtype=np.int64)) != 0).any(axis=0))
        self.of_piece, self.first = np.cumsum(is_first) - 1, np.flatnonzero(is_first)
        self.last = np.append(self.first[1:], len(is_first)) - 1

    def sum(self, values: Floats) -> Floats:
        """Return each interval's sum of the values, of which a piece has one, or one for each of its readings."""
        return np.bincount(self.of_piece, np.atleast_2d(values).sum(axis=0)).astype(float)


def sum_rates(readings: pl.DataFrame, history: SiteHistory, hours_us: Ints, cuts_us: Ints) -> pl.DataFrame:
    """Return the intervals that one meter's readings cover. The readings are in order, and of at least two times.

    Readings less than an hour apart are summed between `hours_us`. The time between two that are further apart is
    an interval of its own, or a gap if it is `silent`. No interval straddles one of `cuts_us`.

    In kg or m³ as indicated: `read` is the flow, `cut_off` what was counted as none, `sampling_u` the standard
    uncertainty of summing spot values, and `varies` the rate's variation, if the readings show it. `reversed` says
    that a rate was further below zero than the cut-off.
    """
    meters = [site.meters.get(readings["meter"][0], _ABSENT) for site in history.epochs]
    steps = _steps(ints(readings, "time"), history, meters, hours_us, cuts_us)

    def setting(of_meter: Callable[[Meter], float]) -> Floats:
        return np.array([of_meter(meter) for meter in meters], dtype=float)[steps.epoch]

    is_mass = setting(lambda meter: meter.measures == "mass") > 0
    is_spot = setting(lambda meter: meter.rates == "spot") > 0
    is_ahead = setting(lambda meter: meter.rates == "mean-until") > 0
    cutoff = setting(lambda meter: meter.cutoff_per_hour * meter.per_count)
    most = setting(lambda meter: (meter.max_per_hour or np.inf) * meter.per_count)

    # Between spot values the rate is taken to change evenly.
    closing_share = np.where(is_spot, (steps.opens + steps.closes) / 2, ~is_ahead)
    piece_hours = (steps.end_us - steps.start_us) / HOUR_US
    hours = piece_hours * np.array([1 - closing_share, closing_share])
    rate = np.where(is_mass, steps.pair(readings, "rate_kg_h"), steps.pair(readings, "rate_m3_h"))
    unsuited, too_fast = (
        (broken & (hours > 0)).any(axis=0) for broken in (np.isnan(rate), np.abs(rate) > most)
    )
    rate = np.nan_to_num(rate)
    flow = np.where(rate >= cutoff, rate, 0.0)

    labelled_by = steps.closing - is_ahead
    labels = readings.select(pl.struct(_LABELS).rle_id()).to_series().to_numpy()[labelled_by]
    hour, between_cuts = (np.searchsorted(edges_us, steps.end_us) for edges_us in (hours_us, cuts_us))
    intervals = _Intervals(hour, between_cuts, labels, steps.closing * steps.whole, unsuited, too_fast)
    first, last = intervals.first, intervals.last

    read, interval_hours = intervals.sum(flow * hours), intervals.sum(piece_hours)
    # The change from one spot value to the next may have come at any moment between them.
    sampling = intervals.sum(is_spot * (flow[1] - flow[0]) ** 2 * steps.step_hours * piece_hours / 12)
    spread = intervals.sum(hours * (flow - (read / interval_hours)[intervals.of_piece]) ** 2) * interval_hours
    problems = pl.Series([None, _TOO_FAST, _UNSUITED], dtype=pl.String)
    labelled: pl.DataFrame = readings.select("meter", "position", *_LABELS)[labelled_by[last]]
    return labelled.with_columns(
        *_mean_conditions(readings, (flow + _AT_REST) * hours, steps, intervals, history),
        start=steps.start_us[first],
        time=steps.end_us[last],
        silent=steps.silent[first],
        read=read,
        cut_off=intervals.sum((np.abs(rate) - flow) * hours),
        reversed=intervals.sum((rate < -cutoff) * hours) > 0,
        sampling_u=np.sqrt(sampling),
        # The size of a cosine is √2 times its root mean square.
        varies=pl.Series(np.where(steps.whole[first], np.nan, np.sqrt(2 * spread)), nan_to_null=True),
        problem=problems.gather(np.where(unsuited, 2, too_fast)[first]),
    )


def _steps(
    times_us: Ints, history: SiteHistory, meters: list[Meter], hours_us: Ints, cuts_us: Ints
) -> _Steps:
    """Return the steps between readings, cut at `cuts_us`; and, unless they are whole, at `hours_us` too."""
    lengths_us = np.diff(times_us, prepend=times_us[0])
    longest_us = np.array([meter.max_silence_us for meter in meters])
    silent = lengths_us > longest_us[history.epoch_of(times_us)]
    whole = silent | (lengths_us >= HOUR_US)
    hours_us, cuts_us = (each[(each > times_us[0]) & (each < times_us[-1])] for each in (hours_us, cuts_us))
    hours_us = hours_us[~whole[np.searchsorted(times_us, hours_us)]]
    edges_us = np.unique(np.concatenate([times_us, hours_us, cuts_us]))
    start_us, end_us = edges_us[:-1], edges_us[1:]
    closing, epoch = np.searchsorted(times_us, end_us), history.epoch_of(end_us)
    opened_us, length_us = times_us[closing - 1], lengths_us[closing]
    return _Steps(
        start_us,
        end_us,
        epoch,
        closing,
        length_us / HOUR_US,
        (start_us - opened_us) / length_us,
        (end_us - opened_us) / length_us,
        whole[closing],
        silent[closing] | (longest_us[epoch] == 0),
    )


def _scale(column: str, site: Site, readings: pl.DataFrame) -> tuple[float, float]:
    """Return the offset that makes a condition absolute, and the power of that with which the meter's mass goes.

    The power is 0 where the condition has no say, or acts almost linearly, as a liquid's temperature does.
    """
    (input_, offset, power), name = _CONDITIONS[column], readings["meter"][0]
    offset = site.settings.atmosphere_kpaa if offset is None else offset
    if not input_ or not (meter := site.meters.get(name)):
        return offset, 0
    products = [
        site.products.get(each or "") for each in (site.route(name)[2], *readings["product"].unique())
    ]
    if input_ != "density" and not any(product and product.family == "gas" for product in products):
        return offset, 0
    if meter.orifice and not meter.orifice.compensates(input_):
        return offset, power * DENSITY_EXPONENT
    return offset, power * (meter.measures != "mass" if input_ == "density" else meter.measures == "volume")


def _mean_conditions(
    readings: pl.DataFrame, weights: Floats, steps: _Steps, intervals: _Intervals, history: SiteHistory
) -> Iterator[pl.Series]:
    """Yield each interval's mean of each condition that the readings give. A blank counts as the mean.

    It is a weighted power mean, after which each weight is multiplied by (value ÷ mean) ^ power. Taken in turn like
    that, the means keep the weighted sum of the conditions' product exact. A power of 0 gives the plain mean.
    """
    for column in (column for column in _CONDITIONS if readings[column].count()):
        offset, power = np.array([_scale(column, site, readings) for site in history.epochs])[steps.epoch].T
        with np.errstate(all="ignore"):
            exponent = np.where(power == 0, 1, power)
            raised = (steps.pair(readings, column) + offset) ** exponent
            known = np.isfinite(raised)
            mean = intervals.sum(np.where(known, raised * weights, 0)) / intervals.sum(weights * known)
            relative = raised / mean[intervals.of_piece]
            weights = np.where((power != 0) & np.isfinite(relative), weights * relative, weights)
            values = mean ** (1 / exponent[intervals.first]) - offset[intervals.first]
        yield pl.Series(column, values.round(9), nan_to_null=True)
