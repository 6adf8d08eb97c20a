"""Which error sources may appear again after a night, judged from that night's data alone."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from ledger.events.measurements import DENSITIES, METER_TOTAL
from ledger.events.times import DAY_US, MAX_TIME_US
from ledger.frames import among, ints
from ledger.metrology.arrays import Ints
from ledger.projections.conversion.device_budgets import CERTIFICATE, SINCE
from ledger.projections.movements.split_by_time import WANDER_SHARES
from ledger.uncertainty.contributions import Errors, Source
from reconcile.balance.balances import Balances
from reconcile.detection.inputs.dip_intervals import Horizons

col = pl.col

# The two ends of a flow share its errors if their balances take it in within this time of each other.
_LONGEST_WAIT_US = 14 * DAY_US


def source_names(errors: Errors, columns: Ints) -> list[str]:
    """Names that hold from one projection to the next: the source, then its event, or 0 if it persists."""
    pairs = zip(errors.source_of[columns].tolist(), errors.event_of[columns].tolist(), strict=True)
    return ["\t".join((*errors.sources[source], str(event))) for source, event in pairs]


def source_named(name: str) -> Source:
    return Source(*name.split("\t")[:4])


def persists(name: str) -> bool:
    return name.endswith("\t0")


@dataclass(frozen=True)
class Recurring:
    names: frozenset[str]
    samples: frozenset[str]  # positions of those that may serve again
    recalibrated: frozenset[tuple[str, ...]]  # device, input and nature

    def __contains__(self, name: object) -> bool:
        if name in self.names:
            return True
        source, _, event = str(name).rpartition("\t")
        return (
            tuple(source.split("\t")[:3]) not in self.recalibrated if event == "0" else event in self.samples
        )


class Recurrence:
    def __init__(self, balances: Balances, horizons: Horizons) -> None:
        quantities, history = balances.quantities, balances.quantities.history
        self._errors, self._horizons = quantities.errors, horizons
        flows = quantities.flows.filter(col("booked") & col("problem").is_null() & (col("mass_g") != 0))
        flows = flows.sort("time", maintain_order=True)
        self._ends = horizons.of_ends(flows)
        self._earliest_start_us = np.minimum.accumulate(ints(flows, "start")[::-1])[::-1]
        self._start_us, self._time_us, self._figures = (
            ints(flows, name) for name in ("start", "time", "error_row")
        )
        self._wander, self._positions = ints(flows, "rate_variation"), ints(flows, "position")
        self._is_total = (flows["kind"] == METER_TOTAL.name).to_numpy()
        declared = quantities.dips.filter(~among("instrument", horizons.tanks)).sort("time")
        self._declared = declared.select("time", "instrument", "product", "error_row").rows()
        lasting = [
            name for part in ("tanks", "meters", "scales", "ships", "products") for name in history.ever(part)
        ]
        samples = quantities.samples.filter(among("of", lasting)).with_columns(
            weighed=pl.any_horizontal(col(DENSITIES).is_not_null())
        )
        until = col("time").shift(-1).over("of", "product", "weighed").fill_null(MAX_TIME_US)
        samples = samples.select("position", "time", until=until).filter(col("until") > quantities.start_us)
        self._samples = [ints(samples, name) for name in samples.columns]

    def after(self, period: int, used: list[str]) -> Recurring:
        """`used` are the night's own sources."""
        end_us = int(self._horizons.edges_us[period + 1])
        figures, readings = self._unfinished(period)
        figures += [closing.figure for _, closing in self._horizons.dips[period].values()]
        before_us = end_us + DAY_US // 2
        figures += {row[1:3]: row[3] for row in self._declared if row[0] < before_us}.values()
        columns = np.unique(self._errors.matrix[np.array(figures, dtype=np.int64)].indices)
        persistent = [name for name in used if persists(name)]
        # A totalizer's reading opens its next interval.
        opening = [name for name in used if "\treading\t" in name and name.rpartition("\t")[2] in readings]
        samples, taken_us, until_us = self._samples
        serving = samples[(taken_us < end_us + DAY_US) & (until_us > end_us)]
        return Recurring(
            frozenset([*source_names(self._errors, columns), *persistent, *opening]),
            frozenset(map(str, serving.tolist())),
            frozenset(source_named(name)[:3] for name in persistent if SINCE in name or CERTIFICATE in name),
        )

    def _unfinished(self, period: int) -> tuple[list[int], set[str]]:
        """The figures of flows that have begun and that some balance has yet to take in whole.

        Also the positions of the totalizer readings at which a balance ends.
        """
        reach_us, end_us = self._horizons.us[:, period + 1], self._horizons.edges_us[period + 1]
        near = slice(
            np.searchsorted(self._time_us, min(end_us - _LONGEST_WAIT_US, reach_us.min())),
            np.searchsorted(self._earliest_start_us, reach_us.max(), "right"),
        )
        start_us, time_us, is_total = self._start_us[near], self._time_us[near], self._is_total[near]
        inside_us = np.append(reach_us[:-1], MAX_TIME_US)
        least_us = np.minimum(*(inside_us[end[near]] for end in self._ends))
        most_us = np.maximum(*(reach_us[end[near]] for end in self._ends))
        unfinished = (start_us < most_us) & (time_us > end_us - _LONGEST_WAIT_US) & (time_us > least_us)
        wander = self._wander[near][unfinished & is_total]
        figures = np.concatenate(
            [self._figures[near][unfinished], *(wander + n for n in range(len(WANDER_SHARES)))]
        )
        return figures.tolist(), set(map(str, self._positions[near][is_total & (time_us == least_us)]))
