"""What entered and left each tank, by volume at 15 °C with its water, in slots of time with steady flows."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ledger.frames import among, ints
from ledger.metrology.arrays import Ints
from ledger.projections.mixing.assays import MIXED, Assays, Property
from ledger.projections.mixing.contents import Assay
from ledger.projections.mixing.settling import settled_m3
from ledger.projections.movements.bounds import Bounds
from ledger.projections.movements.place_times import PlaceTimes
from ledger.site.history import SiteHistory

col = pl.col

# All that `slots_of` reads of a part.
PART_COLUMNS = (
    *(
        "from",
        "to",
        "start",
        "time",
        "read_at",
        "position",
        "movement",
        "product",
        "method",
        "instrument",
        "loads",
    ),
    *("mass_g", "volume15_ml", "water_ml", "ended_position", "problem", "flow"),
    *(column for name in MIXED for column in (f"own_{name}", f"{name}_sample")),
)


class Inflow(NamedTuple):
    """What entered a tank from one place in a slot.

    `assays` has the properties that the flow was converted with, unless it left a tank and had none of its own.
    """

    m3: float
    source: str
    until_us: int
    assays: dict[Property, Assay]


class Slot(NamedTuple):
    """A time in which something entered a tank that held `held_m3` at first."""

    opens_us: int
    closes_us: int
    held_m3: float
    out_m3: float
    inflows: list[Inflow]
    # When the tank is next read, or the day ends. Until then, nothing shows what the inflow did to its density.
    read_us: int


class Settling(NamedTuple):
    """The times of a tank's readings since the last that the books use, and the water that had settled by each."""

    times_us: Ints
    settled_m3: np.ndarray
    held_m3: float


class Draw(NamedTuple):
    """A piece of a flow, of `product`, that left a tank by `until_us`."""

    tank: str
    until_us: int
    m3: float
    product: str


@dataclass(frozen=True)
class Turnover:
    """The slots and the settling of each tank in (start_us, end_us].

    `draws` has, by ledger position, the pieces of each flow that left tanks in more than one slot, or at another time
    than its paperwork's. `last_change_us` says when each tank's contents last changed before the start.
    """

    start_us: int
    end_us: int
    slots: dict[str, list[Slot]]
    settlings: dict[str, list[Settling]]
    draws: dict[int, list[Draw]]
    last_change_us: Mapping[Property, Mapping[str, int]]


def slots_of(
    parts: pl.DataFrame,
    flows: pl.DataFrame,
    edges: PlaceTimes,
    bounds: Bounds,
    assays: Mapping[Property, tuple[Assays, set[str]]],
    history: SiteHistory,
) -> tuple[dict[str, list[Slot]], dict[int, list[Draw]]]:
    """Return each tank's slots between its `edges`, and the draws.

    `flows` are those that the parts are of. `assays` has, for each property, its assays and the tanks that mix it.
    """
    tanks = set(history.ever("tanks"))
    pieces = _pieces(parts, flows, edges, bounds.dips, tanks)
    count, ml = edges.rows.height, ints(pieces, "ml")
    out_ml, in_ml = (
        np.bincount(ints(pieces, end) + 1, ml, count + 1)[1:].astype(np.int64)
        for end in ("from_slot", "to_slot")
    )
    held_ml, read_us = _held_ml(edges, np.cumsum(in_ml - out_ml), bounds)
    keys = ("to_slot", "from", "from_slot", "product", "method", "instrument", "gauged", *PART_COLUMNS[-4:])
    inflows = (
        pieces.filter(col("to_slot") > 0)
        .with_columns(gauged=pl.when(col("method") == "tank").then("movement"))
        .group_by(keys)
        .agg(
            col("ml", "mass_g", "volume15_ml", "water_ml").sum(),
            col("time", "to").max(),
            col("position").min(),
            col("loads").fill_null(1).filter(col("flow").is_first_distinct()).sum(),
        )
        .filter(col("ml") > 0)
        .sort(keys)
    )
    # These can tell the density or the water of a movement that tanks gauge.
    stated = flows.filter(
        among("method", ("document", "ship")), col("movement").is_not_null(), col("volume15_ml") > 0
    )
    finder = _AssayFinder(assays, stated, tanks, history)
    by_slot = defaultdict(list)
    for row in inflows.iter_rows(named=True):
        by_slot[row["to"], row["to_slot"]].append(
            Inflow(row["ml"] / 1e6, row["from"] or "", row["time"], finder.of(row))
        )
    slots = defaultdict(list)
    times_us, held_m3, out_m3 = edges.times_us.tolist(), (held_ml / 1e6).tolist(), (out_ml / 1e6).tolist()
    for (tank, n), entered in by_slot.items():
        slots[tank].append(
            Slot(times_us[n - 1], times_us[n], held_m3[n - 1], out_m3[n], entered, int(read_us[n]))
        )
    is_apart = col("position").is_duplicated() | (
        (col("time") != col("read_at")) & (col("time") - col("start") > 1)
    )
    drawn = pieces.filter(among("from", tanks), col("method") != "tank", col("ml") > 0).filter(is_apart)
    draws = defaultdict(list)
    listed = drawn.sort("time", "from").select("position", "from", "time", col("ml") / 1e6, "product")
    for position, *draw in listed.iter_rows():
        draws[position].append(Draw(*draw))
    return slots, draws


def _pieces(
    parts: pl.DataFrame, flows: pl.DataFrame, edges: PlaceTimes, dips: pl.DataFrame, tanks: set[str]
) -> pl.DataFrame:
    """Return the parts cut at the edges of both ends, with their `ml`, and their slot at each end or -1.

    A slot's number is that of the edge that closes it.
    """
    parts = parts.filter(
        col("problem").is_null(), col("volume15_ml") != 0, among("from", tanks) | among("to", tanks)
    )
    # A part that dips sized is net of the water that those deduct.
    wet = dips.select(ended_position="position", water_pct="water_pct").unique("ended_position")
    parts = parts.join(wet, on="ended_position", how="left", maintain_order="left")
    gross = (col("volume15_ml") / (1 - col("water_pct").fill_null(0) / 100)).round().cast(pl.Int64)
    parts = parts.with_columns(ml=pl.coalesce(col("volume15_ml") + col("water_ml"), gross))
    # A part that a tank sized has that tank's density so far. Its own is that of the whole flow.
    parts = parts.with_columns(*flows.select("mass_g", "volume15_ml", "water_ml")[parts["flow"]])
    timed = parts.filter(col("time") - col("start") > 1)
    start_us, end_us = ints(timed, "start"), ints(timed, "time")
    cuts = [(np.arange(timed.height), end_us)]
    for end in ("from", "to"):
        part, edge = edges.between(timed[end], start_us, end_us)
        cuts.append((part, edges.times_us[edge]))
    part, closes_us = map(np.concatenate, zip(*cuts, strict=True))
    ends = pl.DataFrame({"part": part, "closes": closes_us}).unique().sort("part", "closes")
    so_far = (
        (col("ml") * ((col("closes") - col("start")) / (col("time") - col("start")))).round().cast(pl.Int64)
    )
    before = pl.when(col("part") == col("part").shift()).then(so_far.shift()).otherwise(0)
    cut = (
        timed[ends["part"]]
        .hstack(ends)
        .with_columns(ml=so_far - before, time="closes")
        .drop("part", "closes")
    )
    pieces = pl.concat([parts.filter(col("time") - col("start") <= 1), cut])
    for end in ("from", "to"):
        places = edges.number_of(pieces[end])
        slot = edges.search(places, ints(pieces, "time"), "left")
        is_inside = edges.is_of(slot, places) & edges.is_of(slot - 1, places)
        pieces = pieces.with_columns(pl.Series(f"{end}_slot", np.where(is_inside, slot, -1)))
    return pieces


def _held_ml(edges: PlaceTimes, risen_ml: Ints, bounds: Bounds) -> tuple[Ints, Ints]:
    """Return what each tank held at each edge, rolled from a reading; and when it is next read or the day ends.

    `risen_ml` is the running total of the net inflow. A tank that has no reading is taken to hold nothing.
    """
    places, times_us, readings, closing = edges.rows["place"], edges.times_us, bounds.readings, bounds.closing
    numbers, read_us = readings.number_of(places), np.append(readings.times_us, 0)
    latest, following = (
        readings.search(numbers, times_us, "right") - 1,
        readings.search(numbers, times_us, "left"),
    )
    day_end_us = bounds.boundaries_us[np.searchsorted(bounds.boundaries_us[:-1], times_us)]
    next_us = np.where(
        readings.is_of(following, numbers), np.minimum(read_us[following], day_end_us), day_end_us
    )
    tanks = closing.number_of(places)
    opening = closing.search(tanks, times_us, "right") - 1
    opened_us = np.append(ints(closing.rows, "dipped"), 0)[opening]
    has_opening, has_latest = closing.is_of(opening, tanks), readings.is_of(latest, numbers)
    dipped_us = np.where(
        has_opening & ~(has_latest & (read_us[latest] > opened_us)), opened_us, read_us[latest]
    )
    gross = (col("volume15_ml") / (1 - col("water_pct").fill_null(0) / 100)).round().cast(pl.Int64)
    stocks = bounds.dips.filter(~col("restated"), col("problem").is_null()).select(
        "time", place="instrument", ml=gross
    )
    dipped = pl.DataFrame({"place": places, "time": dipped_us}).join(
        stocks.unique(["place", "time"]), on=["place", "time"], how="left", maintain_order="left"
    )
    dipped_edge = edges.search(edges.places, dipped_us, "left").clip(0, max(len(times_us) - 1, 0))
    return np.where(
        has_opening | has_latest, ints(dipped, "ml") + risen_ml - risen_ml[dipped_edge], 0
    ), next_us


class _AssayFinder:
    """Finds the assays of inflows."""

    def __init__(
        self,
        assays: Mapping[Property, tuple[Assays, set[str]]],
        stated: pl.DataFrame,
        tanks: set[str],
        history: SiteHistory,
    ) -> None:
        self._tanks, self._history = tanks, history
        self._assays = {name: each for name, (each, _) in assays.items()}
        self._mixing = {name: mixing for name, (_, mixing) in assays.items()}
        self._stated: dict[tuple[Property, str], dict[str, Any]] = {
            (name, row["movement"]): row
            for name in MIXED
            for row in stated.filter(f"own_{name}").sort("time", "ref").iter_rows(named=True)
        }

    def of(self, row: dict[str, Any]) -> dict[Property, Assay]:
        """Return the assays of a row of summed pieces."""
        found = {name: self._find(name, row) for name, tanks in self._mixing.items() if row["to"] in tanks}
        return {name: assay for name, assay in found.items() if assay}

    def _find(self, name: Property, row: dict[str, Any]) -> Assay | None:
        assays, product = (
            self._assays[name],
            row["product"] or self._assays[name].product_in(row["to"], row["time"]),
        )
        if movement := row["gauged"]:
            stated = self._stated.get((name, movement))
            return assays.of_movement(movement, product) or (
                self._as_converted(name, stated, product) if stated else None
            )
        if row[f"own_{name}"]:
            return self._as_converted(name, row, product)
        if row["from"] in self._tanks:
            return None
        if product != assays.product_in(row["to"], row["time"]):
            return assays.of_product(product, row["time"])
        sample = row[f"{name}_sample"]
        is_of_tank = sample is not None and assays.subject_of(sample) == row["to"]
        return assays.of_sample(sample, product) if is_of_tank else None

    def _as_converted(self, name: Property, row: dict[str, Any], product: str) -> Assay:
        """Return the sample that served a row, or else the value that it states."""
        if (sample := row[f"{name}_sample"]) is not None:
            return self._assays[name].of_sample(sample, product)
        net_ml, water_ml = row["volume15_ml"] or 1, row["water_ml"] or 0
        value = 1e3 * row["mass_g"] / net_ml if name == "density" else 100 * water_ml / (net_ml + water_ml)
        kind = {"weighing": "scale", "document": "documents", "adjustment": "estimate"}.get(
            row["method"], row["method"]
        )
        epoch = int(self._history.epoch_of(np.array([row["time"]]))[0])
        event = row["position"] if (row["loads"] or 1) == 1 else 0
        assay = Assay(round(value, 6), f"{kind}:{row['instrument'] or ''}", epoch, event)
        return assay._replace(at_us=row["time"]) if self._assays[name].drifts(assay) else assay


def settlings_of(
    tanks: Iterable[str], listed: pl.DataFrame, bounds: Bounds, history: SiteHistory
) -> dict[str, list[Settling]]:
    """Return, for each tank, the settling up to each reading that the books use. `listed` has all its readings."""
    wet = listed.filter(among("tank", tanks), (col("water_mm") > 0).any().over("tank"))
    stocks = bounds.dips.filter(
        among("instrument", wet["tank"].unique()), ~col("restated"), col("problem").is_null()
    )
    stocks = stocks.join(
        bounds.readings.rows, left_on=["instrument", "time"], right_on=["place", "time"], how="semi"
    )
    gross_m3 = col("volume15_ml") / 1e6 / (1 - col("water_pct").fill_null(0) / 100)
    stocks = (
        stocks.unique(["instrument", "time"])
        .sort("time")
        .select("instrument", "time", gross_m3, "calibration")
    )
    by_tank, settlings = stocks.partition_by("instrument", as_dict=True, include_key=False), {}
    for (tank,), readings in wet.partition_by("tank", as_dict=True).items():
        times_us, used = ints(readings, "time"), by_tank.get((tank,), stocks.drop("instrument").clear())
        by_table = {
            table: settled_m3(history.epoch(table).tanks[tank], readings)
            for table in used["calibration"].unique()
        }
        index = np.searchsorted(times_us, ints(used, "time")).tolist()
        settlings[tank] = [
            Settling(times_us[first : last + 1], by_table[table][first : last + 1], held_m3)
            for first, last, (_, held_m3, table) in zip(index, index[1:], used[1:].iter_rows(), strict=False)
        ]
    return settlings
