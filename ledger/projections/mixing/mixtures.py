"""The mixture that serves each reading, for one property, and the errors that it brings."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np
import polars as pl
from scipy import sparse

from ledger.events.times import MIN_TIME_US
from ledger.frames import floats, ints
from ledger.metrology.arrays import Flags, Floats, Ints
from ledger.projections.mixing.assays import Assays
from ledger.projections.mixing.contents import Assay, Mixture, Parcel
from ledger.projections.mixing.mixer import Mixer, State, Timeline
from ledger.projections.mixing.slots import Turnover
from ledger.projections.movements.place_times import PlaceTimes, overlapping
from ledger.uncertainty.contributions import Contributions, weight_matrix
from ledger.uncertainty.sources import Source

col = pl.col

# An error, as its source and its event (None if it is systematic), with its size in the property's unit.
_Error = tuple[Source, int | None, float]


class Mixtures:
    """Finds what tanks held at the times of readings. A state is worked out only once a reading needs it."""

    def __init__(self, mixer: Mixer, assays: Assays, turnover: Turnover, sampled_us: Ints) -> None:
        """`turnover` is the window's. `sampled_us` has the time of each row of the samples."""
        self._mixer, self._assays, self._name = mixer, assays, assays.name
        self._states: list[State] = []
        self._mixtures: dict[int, Mixture] = {}
        self._errors_of: dict[Assay, list[_Error]] = {}
        self._holding, self._leaving = self._numbered(mixer.holding), self._numbered(mixer.leaving)
        self._of_position = {}
        for position, pieces in turnover.draws.items():
            if state := mixer.drawn(pieces):
                self._of_position[position] = len(self._states)
                self._states.append(state)
        self._products = pl.Series([*(state.product for state in self._states), None], dtype=pl.String)
        # One more entry stands for no sample.
        self._sampled_us = np.append(sampled_us, MIN_TIME_US)
        self._serves_from_us = np.full(len(self._sampled_us), MIN_TIME_US)
        self._serves_from_us[list(mixer.serves_from_us)] = list(mixer.serves_from_us.values())

    def _numbered(self, timelines: Mapping[str, Timeline]) -> PlaceTimes:
        """Return the `state` that holds at each tank from each time on, as its number."""
        places = [tank for tank, timeline in timelines.items() for _ in timeline.states]
        times_us = [since_us for timeline in timelines.values() for since_us in timeline.since_us]
        first = len(self._states)
        self._states += (state for timeline in timelines.values() for state in timeline.states)
        columns = {"place": places, "time": times_us, "state": range(first, len(self._states))}
        return PlaceTimes(
            pl.DataFrame(columns, schema={"place": pl.String, "time": pl.Int64, "state": pl.Int64})
        )

    def _mixture(self, number: int) -> Mixture:
        if number not in self._mixtures:
            state = self._states[number]
            self._mixtures[number] = self._mixer.parcels.mixture(state.blended(), state.own)
        return self._mixtures[number]

    def _states_of(self, rows: pl.DataFrame, is_dip: bool) -> Ints:
        """Return the number of the state behind each reading; -1 if it has a value of its own, or none applies."""
        timeline = self._holding if is_dip else self._leaving
        places = timeline.number_of(rows["instrument" if is_dip else "from"])
        index = timeline.search(places, ints(rows, "time"), "right") - 1
        numbers = np.where(
            timeline.is_of(index, places), np.append(ints(timeline.rows, "state"), -1)[index], -1
        )
        if self._of_position and not is_dip:
            drawn = (
                rows["position"]
                .replace_strict(self._of_position, default=-1, return_dtype=pl.Int64)
                .fill_null(-1)
            )
            numbers = np.where(drawn.to_numpy() >= 0, drawn.to_numpy(), numbers)
        is_served = (self._products.gather(numbers) == rows["product"]) & ~rows[f"own_{self._name}"]
        return np.where(is_served.fill_null(False).to_numpy(), numbers, -1)

    def values(self, rows: pl.DataFrame, is_dip: bool) -> Floats:
        """Return the value of each reading's mixture; NaN where the sample or default that it was given stands."""
        distinct, index = np.unique(self._states_of(rows, is_dip), return_inverse=True)
        mixtures = [self._mixture(number) if number >= 0 else None for number in distinct.tolist()]
        values = np.array([each.value if each else np.nan for each in mixtures])[index]
        serves: Flags = np.array([bool(each and each.is_mixed) for each in mixtures], dtype=bool)[index]
        if is_dip:
            sample, time_us = (
                rows[f"{self._name}_sample"].cast(pl.Int64).fill_null(-1).to_numpy(),
                ints(rows, "time"),
            )
            serves = np.where(
                self._sampled_us[sample] > time_us, time_us < self._serves_from_us[sample], serves
            )
        return np.where(serves, values, np.nan)

    def shares(self, reading: pl.DataFrame, is_dip: bool) -> list[tuple[Assay, float]]:
        """Return each assay in the mixture that served one reading, with its share of the volume, largest first."""
        number = int(self._states_of(reading, is_dip)[0])
        shares = self._mixture(number).shares if number >= 0 else {}
        return sorted(shares.items(), key=lambda each: -abs(each[1]))

    def add_errors(self, rows: pl.DataFrame, is_dip: bool, contributions: Contributions) -> None:
        """Record, for converted readings, the errors of their mixtures' samples and those of unsampled inflows."""
        name = self._name
        rows = rows.select(
            *("error_row", "position", "instrument", "from", "to", "time", "product"),
            *(f"kg_per_{name}", f"own_{name}", f"mixed_{name}", f"{name}_sample"),
        ).filter(col(f"kg_per_{name}") != 0, ~col(f"own_{name}"))
        keys = pl.DataFrame(
            {
                "state": self._states_of(rows, is_dip),
                "mixed": rows[f"mixed_{name}"],
                "sample": rows[f"{name}_sample"],
            }
        )
        distinct = keys.unique(maintain_order=True).with_row_index("key")
        errors = [self._errors(*key) for key in distinct.select(keys.columns).iter_rows()]
        key = ints(
            keys.join(distinct, on=keys.columns, how="left", nulls_equal=True, maintain_order="left"), "key"
        )
        readings = np.arange(rows.height)
        if self._mixer.unsampled and not is_dip:
            inflows, slots = self._unsampled_inflows(rows)
            readings, key = np.append(readings, inflows), np.append(key, slots + len(errors))
            errors += [[self._assays.unsampled_error(parcel)] for _, parcel in self._mixer.unsampled]
        uses = weight_matrix(
            readings, key, floats(rows, f"kg_per_{name}")[readings], (rows.height, len(errors))
        )
        _record(uses, errors, ints(rows, "error_row"), contributions)

    def _errors(self, number: int, is_mixed: bool, sample: int | None) -> list[_Error]:
        """Return the errors that a state adds to a reading. An unmixed one has its sample's already."""
        if number < 0 or not (is_mixed or self._mixer.unsampled):
            return []
        mixture, errors = self._mixture(number), []
        if not is_mixed and sample != mixture.own.sample:
            return []
        for assay, share in mixture.shares.items() if is_mixed else ():
            if assay not in self._errors_of:
                self._errors_of[assay] = list(self._assays.errors(assay))
            errors += [(source, event, size * share) for source, event, size in self._errors_of[assay]]
        for parcel, share in mixture.unsampled.items():
            source, sample_event, size = self._assays.unsampled_error(parcel)
            errors.append((source, sample_event, size * share))
        return errors

    def _unsampled_inflows(self, rows: pl.DataFrame) -> tuple[Ints, Ints]:
        """Return the flows that took an unsampled inflow's density, each with its index in `Mixer.unsampled`."""

        def place(parcel: Parcel) -> str:
            return "\t".join((*(parcel.unsampled or ()), str(parcel.assay.sample)))

        slots = pl.DataFrame(
            [(place(parcel), slot.opens_us, slot.closes_us) for slot, parcel in self._mixer.unsampled],
            schema=["place", "start", "time"],
            orient="row",
        )
        slots = slots.with_columns(pl.when(pl.struct(pl.all()).is_first_distinct()).then("place"))
        route = pl.concat_str("to", col("from").fill_null(""), f"{self._name}_sample", separator="\t")
        return overlapping(rows.select("time", start=col("time") - 1, place=route), slots)


def _record(
    uses: sparse.csr_array, errors: list[list[_Error]], error_rows: Ints, contributions: Contributions
) -> None:
    """Add to each reading the errors of the lists that it uses. `uses` has its kg for one unit of each list's sizes."""
    columns: dict[tuple[Source, int | None], int] = {}
    lists = np.repeat(np.arange(len(errors)), [len(each) for each in errors])
    numbers = np.array([columns.setdefault(error[:2], len(columns)) for each in errors for error in each])
    sizes = np.array([error[2] for each in errors for error in each])
    kg = sparse.csc_array(uses @ weight_matrix(lists, numbers, sizes, (len(errors), len(columns))))
    by_source = defaultdict(list)
    for (source, event), column in columns.items():
        by_source[source].append((column, event or 0))
    for source, listed in by_source.items():
        of_source, events = np.array(listed).T
        found = kg[:, of_source].tocoo()
        contributions.add(
            source,
            error_rows[found.row],
            found.data,
            None if source.nature == "systematic" else events[found.col],
        )
