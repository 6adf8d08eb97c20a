"""Which error sources may appear again after a night, judged from that night's data alone."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from ledger.events.measurements import DENSITIES, METER_TOTAL
from ledger.events.times import DAY_US, NEVER_US
from ledger.frames import among, ints
from ledger.metrology.arrays import Ints
from ledger.projections.sources import Errors, Source
from reconcile.balances import Balances
from reconcile.detection.horizons import Horizons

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
        *source, event = str(name).split("\t")
        return tuple(source[:3]) not in self.recalibrated if event == "0" else event in self.samples


class Recurrence:
    def __init__(self, balances: Balances, horizons: Horizons) -> None:
        quantities, history = balances.quantities, balances.quantities.history
        self._errors, self._horizons = quantities.errors, horizons
        flows = quantities.flows.filter(col("booked") & col("problem").is_null() & (col("mass_g") != 0))
        self._ends = horizons.of_ends(flows)
        self._start_us, self._time_us, self._figures = (
            ints(flows, name) for name in ("start", "time", "figure")
        )
        self._wander, self._positions = ints(flows, "wander"), ints(flows, "position")
        self._is_total = (flows["kind"] == METER_TOTAL.name).to_numpy()
        self._declared = quantities.dips.filter(~among("instrument", horizons.tanks)).sort("time")
        lasting = [
            name for part in ("tanks", "meters", "scales", "ships", "products") for name in history.ever(part)
        ]
        samples = quantities.samples.filter(among("of", lasting)).with_columns(
            weighed=pl.any_horizontal(col(DENSITIES).is_not_null())
        )
        until = col("time").shift(-1).over("of", "product", "weighed").fill_null(NEVER_US)
        self._samples = samples.select("position", "time", until=until).filter(
            col("until") > balances.periods.start_us
        )

    def after(self, period: int, used: list[str]) -> Recurring:
        """`used` are the night's own sources."""
        end_us = int(self._horizons.edges_us[period + 1])
        figures, readings = self._unfinished(period)
        figures += [closing.figure for _, closing in self._horizons.dips[period].values()]
        if self._declared.height:
            declared = self._declared.filter(col("time") < end_us + DAY_US // 2)
            figures += declared.unique(["instrument", "product"], keep="last")["figure"].to_list()
        columns = np.unique(self._errors.matrix[np.array(figures, dtype=np.int64)].indices)
        persistent = [name for name in used if persists(name)]
        # A totalizer's reading opens its next interval.
        opening = [name for name in used if "\treading\t" in name and name.rpartition("\t")[2] in readings]
        serving = self._samples.filter((col("time") < end_us + DAY_US) & (col("until") > end_us))
        return Recurring(
            frozenset([*source_names(self._errors, columns), *persistent, *opening]),
            frozenset(map(str, serving["position"])),
            frozenset(
                source_named(name)[:3] for name in persistent if "since " in name or "certificate " in name
            ),
        )

    def _unfinished(self, period: int) -> tuple[list[int], set[str]]:
        """The figures of flows that have begun and that some balance has yet to take in whole.

        Also the positions of the totalizer readings at which a balance ends.
        """
        reach_us, end_us = self._horizons.us[:, period + 1], self._horizons.edges_us[period + 1]
        inside_us = np.append(reach_us[:-1], NEVER_US)
        least_us = np.minimum(*(inside_us[end] for end in self._ends))
        most_us = np.maximum(*(reach_us[end] for end in self._ends))
        begun = (self._start_us < most_us) & (self._time_us > end_us - _LONGEST_WAIT_US)
        unfinished = begun & (self._time_us > least_us)
        wander = self._wander[unfinished & self._is_total]
        figures = np.concatenate([self._figures[unfinished], wander, wander + 1, wander + 2])
        return figures.tolist(), set(map(str, self._positions[self._is_total & (self._time_us == least_us)]))
