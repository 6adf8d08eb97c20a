"""Which error sources may appear again after a day, judged from that day's data alone.

The monitor keeps such a source in its filter, and sums all the others into the day's noise. A source recurs if it
is persistent, or if it belongs to a closing dip, a totalizer's closing reading, a sample that still serves, a
drift or a hold-up that still acts, or a flow that some balance has yet to take in.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from ledger.events.measurements import DENSITIES, METER_RATE, METER_TOTAL
from ledger.events.times import DAY_US, MAX_TIME_US
from ledger.frames import among, ints
from ledger.projections.conversion.device_budgets import CERTIFICATE, SINCE
from ledger.projections.movements.split_by_time import RATE_VARIATION_SHARES
from ledger.uncertainty.drift import recurs_until_us
from ledger.uncertainty.sources import BY_LEVEL, Source, SourceId
from reconcile.balance.balances import Balances
from reconcile.detection.inputs.dip_intervals import DipIntervals

col = pl.col

# The two ends of a flow share its errors if their balances take it in within this time of each other.
_LONGEST_WAIT_US = 14 * DAY_US


@dataclass(frozen=True)
class RecurringSources:
    """The sources that may appear after one day. The monitor asks `key in recurring`, of earlier days' sources too."""

    keys: frozenset[str]  # of the sources that are known to recur
    sample_positions: frozenset[int]  # of the samples that may serve again
    # Budget lines, without their detail, that today's figures used under a dated calibration. Their errors under any
    # other calibration have been superseded.
    recalibrated: frozenset[Source]
    end_us: int = MAX_TIME_US  # of the day

    def __contains__(self, key: object) -> bool:
        if key in self.keys:
            return True
        source_id = SourceId.parse(str(key))
        # A table's error at a level that the tank has left is forgotten, which keeps the filter small.
        if source_id.source.nature != BY_LEVEL and (until_us := recurs_until_us(source_id)) is not None:
            return until_us >= self.end_us
        if source_id.persists:
            return _without_detail(source_id.source) not in self.recalibrated
        return source_id.event in self.sample_positions

    def including(self, sources: Iterable[SourceId]) -> "RecurringSources":
        """Return a copy in which these sources recur too."""
        return replace(self, keys=self.keys | {source.key for source in sources})


class RecurrenceFinder:
    """Finds the recurring sources for each period of some balances."""

    def __init__(self, balances: Balances, intervals: DipIntervals) -> None:
        quantities, history = balances.quantities, balances.quantities.history
        self._errors, self._intervals = quantities.errors, intervals

        # The booked flows, in order of their ends.
        flows = quantities.parts.filter(col("problem").is_null() & (col("mass_g") != 0))
        # A measured flow's last part is the rest of it, so the errors of its earlier parts come back there.
        is_measured = col("method") != "tank"
        flows = flows.with_columns(
            time=pl.when(is_measured).then(quantities.flows["time"].gather(flows["flow"])).otherwise("time")
        ).sort("time", maintain_order=True)
        self._end_rows = intervals.rows_of_ends(flows)
        self._start_us, self._time_us = ints(flows, "start"), ints(flows, "time")
        # For each flow, the earliest start of it and of all later ones, which rises and so can be searched.
        self._earliest_start_us = np.minimum.accumulate(self._start_us[::-1])[::-1]
        self._error_rows, self._rate_variation_rows = ints(flows, "error_row"), ints(flows, "rate_variation")
        self._positions = ints(flows, "position")
        self._is_whole = flows["sizing"].is_null().to_numpy()
        self._is_totalizer = flows["kind"].is_in([METER_TOTAL.name, METER_RATE.name]).to_numpy()

        # Stocks that are declared for something other than a tank, such as a unit's hold-up.
        declared = quantities.dips.filter(~among("instrument", intervals.tanks)).sort("time")
        self._declared_stocks = declared.select("time", "instrument", "product", "error_row").rows()

        # A sample of equipment or of a product serves until the next like it; one of a movement serves only that.
        sampled = [
            name for part in ("tanks", "meters", "scales", "ships", "products") for name in history.ever(part)
        ]
        samples = quantities.samples.filter(among("of", sampled)).with_columns(
            has_density=pl.any_horizontal(col(DENSITIES).is_not_null())
        )
        until = col("time").shift(-1).over("of", "product", "has_density").fill_null(MAX_TIME_US)
        samples = samples.select("position", "time", until=until).filter(col("until") > quantities.start_us)
        self._sample_positions = ints(samples, "position")
        self._sampled_us, self._superseded_us = ints(samples, "time"), ints(samples, "until")

    def after(self, period: int, used: list[SourceId]) -> RecurringSources:
        """Return the sources that may appear after the period. `used` are those of its own observation."""
        end_us = int(self._intervals.boundaries_us[period + 1])
        error_rows, closing_readings = self._unfinished_flows(period)
        error_rows += [closing.error_row for _, closing in self._intervals.dips[period].values()]
        latest_declared = {
            (holder, product): error_row
            for time_us, holder, product, error_row in self._declared_stocks
            if time_us < end_us + DAY_US // 2
        }
        error_rows += latest_declared.values()
        columns = np.unique(self._errors.matrix[np.array(error_rows, dtype=np.int64)].indices)
        persistent = [each for each in used if each.persists]
        # A totalizer's reading opens its next interval.
        opening = [each for each in used if each.source.input == "reading" and each.event in closing_readings]
        is_serving = (self._sampled_us < end_us + DAY_US) & (self._superseded_us > end_us)
        return RecurringSources(
            keys=frozenset(each.key for each in (*self._errors.source_ids(columns), *persistent, *opening)),
            sample_positions=frozenset(self._sample_positions[is_serving].tolist()),
            recalibrated=frozenset(
                _without_detail(each.source) for each in persistent if _is_dated(each.source)
            ),
            end_us=end_us,
        )

    def _unfinished_flows(self, period: int) -> tuple[list[int], set[int]]:
        """Return the error rows of flows that have begun, and that some balance has yet to take in whole.

        Also returns the positions of the totalizer readings at which a balance ends.
        """
        observed_us = self._intervals.observed_until_us[:, period + 1]
        end_us = self._intervals.boundaries_us[period + 1]
        near = slice(
            np.searchsorted(self._time_us, min(end_us - _LONGEST_WAIT_US, observed_us.min())),
            np.searchsorted(self._earliest_start_us, observed_us.max(), "right"),
        )
        start_us, time_us, is_totalizer = self._start_us[near], self._time_us[near], self._is_totalizer[near]
        # How far each flow's slower and faster end have been observed. Nothing waits for the world outside.
        inside_us = np.append(observed_us[:-1], MAX_TIME_US)
        slower_us = np.minimum(*(inside_us[rows[near]] for rows in self._end_rows))
        faster_us = np.maximum(*(observed_us[rows[near]] for rows in self._end_rows))
        unfinished = (start_us < faster_us) & (time_us > end_us - _LONGEST_WAIT_US) & (time_us > slower_us)
        # The errors of cutting a totalizer's interval lie in consecutive rows, from this one on.
        first_rows = self._rate_variation_rows[near][unfinished & is_totalizer & self._is_whole[near]]
        error_rows = np.concatenate(
            [self._error_rows[near][unfinished], *(first_rows + n for n in range(len(RATE_VARIATION_SHARES)))]
        )
        return error_rows.tolist(), set(self._positions[near][is_totalizer & (time_us == slower_us)].tolist())


def _is_dated(source: Source) -> bool:
    """Return whether the source belongs to one calibration or certificate, which a later one supersedes."""
    return SINCE in source.detail or CERTIFICATE in source.detail


def _without_detail(source: Source) -> Source:
    return Source(source.device, source.input, source.nature)
