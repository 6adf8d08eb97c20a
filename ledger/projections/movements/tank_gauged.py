"""Movements measured by a tank: the change between two dips, less whatever else moved in the meantime.

A gauging is one such pair of dips. Its `sign` is +1 at the receiving tank and -1 at the sending one.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy import sparse

from ledger.events.measurements import TRANSFER
from ledger.frames import groups, ints, known_sum
from ledger.metrology.arrays import Ints
from ledger.projections.movements.split_by_time import cut, piece_weights
from ledger.projections.schemas import AMOUNTS, BookingRole
from ledger.projections.tank_products import TankProducts
from ledger.uncertainty.contributions import Errors, weight_matrix

col = pl.col

GAUGED = "gauged_transfer"


def staged_gaugings(dips: pl.DataFrame) -> pl.DataFrame:
    """Return a gauging for each pair of dips taken before and after a movement, tank by tank.

    Both dips are read from the later one's table. A dip with no partner gives a gauging with one time null.
    """
    staged = dips.filter(col("stage").is_not_null()).sort("time").rename({"instrument": "tank"})
    own = staged.filter(~col("restated"))
    follows = (col("stage") == "after") & (col("stage").shift() == "before")
    own = own.with_columns(pair=(~follows.fill_null(False)).cum_sum().over("movement", "tank"))

    def of(stage: str, column: str) -> pl.Expr:
        return col(column).filter(col("stage") == stage).first()

    pairs = own.group_by("movement", "tank", "pair", maintain_order=True).agg(
        col(
            "position", "time", "from", "to", "product", "point", "owner", "duty_status", "calibration"
        ).last(),
        began=of("before", "time"),
        ended=of("after", "time"),
    )
    return pairs.drop("pair").with_columns(ref="movement", kind=pl.lit(GAUGED))


def logged_gaugings(
    transfers: pl.DataFrame, ends: pl.DataFrame, dips: pl.DataFrame, products: TankProducts
) -> pl.DataFrame:
    """Return a gauging for each end of each entry in the movement log, from the ordinary dips around it.

    `ends` is `Selection.logged`, which has the times of those dips.
    """
    entries = transfers.select(
        "position", "time", "from", "to", "point", "owner", "duty_status", ref="transfer"
    )
    tables = (
        dips.filter(~col("restated"))
        .select("calibration", tank="instrument", ended="time")
        .unique(["tank", "ended"])
    )
    rows = ends.select("position", "movement", "tank", "began", "ended").join(entries, on="position")
    rows = rows.join(tables, on=["tank", "ended"], how="left").sort("time", "ref", "tank")
    product = pl.coalesce(products.of(rows, "from"), products.of(rows, "to"))
    return rows.with_columns(product=product, kind=pl.lit(TRANSFER.name))


def as_flows(gaugings: pl.DataFrame, dips: pl.DataFrame, errors: Errors) -> tuple[pl.DataFrame, Errors]:
    """Return each gauging as a flow of the plain difference between its dips, and the errors extended by those.

    That is enough to choose between points. `net_of_other_flows` then allows for what else moved.
    """
    rows = gaugings.with_columns(sign=pl.when(col("tank") == col("to")).then(1).otherwise(-1))
    for time in ("began", "ended"):
        stock = dips.unique(["instrument", "calibration", "time"], keep="last").select(
            "calibration",
            col("time").alias(time),
            col("error_row", "problem", "position", *AMOUNTS).name.prefix(f"{time}_"),
            tank="instrument",
        )
        rows = rows.join(stock, on=["tank", "calibration", time], how="left", maintain_order="left")
    problem = pl.coalesce(
        pl.when(col("began").is_null()).then(pl.format("there is no dip of {} before it", "tank")),
        pl.when(col("ended").is_null()).then(pl.format("there is no dip of {} after it", "tank")),
        pl.when(pl.any_horizontal(col("began_problem", "ended_problem").is_not_null())).then(
            pl.format("a dip of {} cannot be converted", "tank")
        ),
    )
    # Two movements gauged at one tank at one time are better measured at their other ends.
    overlaps = (col("began") < col("ended").cum_max().shift()) | (col("ended") > col("began").shift(-1))
    rows = rows.sort("tank", "began", "movement").with_columns(
        *(((col(f"ended_{name}") - col(f"began_{name}")) * col("sign")).alias(name) for name in AMOUNTS),
        problem=problem,
        overlaps_another=overlaps.over("tank").fill_null(False),
        error_row=pl.int_range(pl.len()) + errors.count,
        start=col("time") - 1,
        instrument="tank",
        point=col("point").fill_null(
            pl.when(col("sign") > 0).then(pl.lit("receiving")).otherwise(pl.lit("sending"))
        ),
        method=pl.lit("tank"),
        booking_role=BookingRole.CANDIDATE.literal,
    )
    signs = ints(rows, "sign") * rows["problem"].is_null().to_numpy()
    weights = weight_matrix(
        np.tile(np.arange(rows.height), 2),
        np.concatenate([ints(rows, "ended_error_row"), ints(rows, "began_error_row")]),
        np.concatenate([signs, -signs]),
        (rows.height, max(errors.count, 1)),
    )
    rows = rows.drop(
        f"{time}_{name}" for time in ("began", "ended") for name in ("error_row", "problem", *AMOUNTS)
    )
    return rows.drop("tank", "calibration"), errors.extended(weights[:, : errors.count])


@dataclass
class _GaugedSize:
    """A gauged flow while it is being sized.

    `amounts` are its `AMOUNTS`, and `weights` its sum over the error rows. It is `settled` once all else is
    deducted.
    """

    amounts: list[int | None]
    weights: sparse.csr_array
    problem: str | None
    settled: bool = False

    def deduct(self, sign: int, other: "_GaugedSize") -> None:
        """Subtract `sign` times another flow. An amount that is unknown in either becomes unknown."""
        pairs = zip(self.amounts, other.amounts, strict=True)
        self.amounts = [
            None if mine is None or theirs is None else mine - sign * theirs for mine, theirs in pairs
        ]
        self.weights = self.weights - sign * other.weights
        if other.amounts[0] is None:
            self.problem = self.problem or "another movement at the tank in the same time has no figure"


def net_of_other_flows(flows: pl.DataFrame, errors: Errors) -> tuple[pl.DataFrame, Errors]:
    """Return the flows, with each gauged one net of the others booked at its tank between its dips.

    Also returns the errors, extended by the net figures. A gauged flow that depends on another is sized after it;
    those that depend on each other get a problem, and no mass.
    """
    is_gauged = col("sign").is_not_null()
    gauged = flows.filter(is_gauged)
    if gauged.is_empty():
        return flows, errors
    sizes = _net_of_measured(gauged, flows.filter(~is_gauged & col("booked")), errors)
    waits = _gauged_neighbours(gauged)
    while ready := [
        n for n, size in enumerate(sizes) if not size.settled and all(sizes[m].settled for m, _ in waits[n])
    ]:
        for n in ready:
            for m, sign in waits[n]:
                sizes[n].deduct(sign, sizes[m])
            sizes[n].settled = True
    for size in sizes:
        if not size.settled:
            size.problem = size.problem or "it cannot be told from another movement between the same dips"
    extended = errors.extended(sparse.vstack([size.weights for size in sizes], format="csr"))
    gauged = gauged.with_columns(
        *(pl.Series(name, [size.amounts[n] for size in sizes], pl.Int64) for n, name in enumerate(AMOUNTS)),
        problem=pl.Series([size.problem for size in sizes], dtype=pl.String),
        error_row=pl.int_range(pl.len()) + errors.count,
    )
    # A tiny transfer can come out below zero by chance; a large one has its stages or its ends swapped.
    backwards = col("mass_g") < pl.Series(-4e3 * extended.u_kg[errors.count :])
    gauged = gauged.with_columns(
        col("problem").fill_null(
            pl.when(backwards).then(pl.format("the dips of {} show it going the other way", "instrument"))
        )
    ).with_columns(pl.when(col("problem").is_null()).then(col(name)).alias(name) for name in AMOUNTS)
    return pl.concat([flows.filter(~is_gauged), gauged]), extended


def _net_of_measured(gauged: pl.DataFrame, measured: pl.DataFrame, errors: Errors) -> list[_GaugedSize]:
    """Return the size of each gauged flow, less the flows that other instruments measured between its dips."""
    tanks = gauged["instrument"].unique().implode()
    measured = measured.filter(col("from").is_in(tanks) | col("to").is_in(tanks))
    cuts_us = np.unique(np.concatenate([ints(gauged, "began"), ints(gauged, "ended")]))
    pieces = cut(measured, cuts_us).sort("time")
    times_us = ints(pieces, "time")
    members: list[Ints] = [np.zeros(0, dtype=np.int64)] * gauged.height
    for (tank,), index in groups(gauged, "instrument"):
        here = np.flatnonzero(((pieces["from"] == tank) | (pieces["to"] == tank)).fill_null(False).to_numpy())
        firsts, ends = (
            np.searchsorted(times_us[here], ints(gauged, time)[index], side="right")
            for time in ("began", "ended")
        )
        for n, first, end in zip(index, firsts, ends, strict=True):
            members[n] = here[first:end]
    target = np.repeat(np.arange(gauged.height), [len(found) for found in members])
    others = (
        pieces[np.concatenate(members)]
        .with_columns(
            target=pl.Series(target),
            tank=gauged["instrument"].gather(target),
            own=gauged["movement"].gather(target),
        )
        .filter(col("movement").ne_missing(col("own")))
    )
    shape = gauged.height, errors.count
    weights = weight_matrix(
        np.arange(gauged.height), ints(gauged, "error_row"), np.ones(gauged.height), shape
    )
    sizes = [
        _GaugedSize(amounts, weights[[n]], problem)
        for n, (*amounts, problem) in enumerate(gauged.select(*AMOUNTS, "problem").iter_rows())
    ]
    signs = ints(gauged, "sign")
    for end, direction in (("to", 1), ("from", -1)):
        side = others.filter(col(end) == col("tank"))
        side_weights = piece_weights(side, ints(side, "target"), shape)
        for n, *amounts in side.group_by("target").agg(map(known_sum, AMOUNTS)).iter_rows():
            sizes[n].deduct(int(signs[n]) * direction, _GaugedSize(amounts, side_weights[[n]], None))
    return sizes


def _gauged_neighbours(gauged: pl.DataFrame) -> list[list[tuple[int, int]]]:
    """Return, for each gauged flow, the row and sign of each other booked one at its tank between its dips."""
    numbered = gauged.with_row_index("n")
    booked = numbered.filter("booked")
    ends = pl.concat(
        booked.select(
            "time",
            "began",
            "ended",
            m="n",
            other="movement",
            sized_at="instrument",
            tank=end,
            direction=direction,
        )
        for end, direction in (("to", 1), ("from", -1))
    )
    pairs = numbered.select("n", "movement", "sign", opens="began", closes="ended", tank="instrument").join(
        ends, on="tank"
    )
    counted = col("time").is_between("opens", "closes", closed="right")
    # Gauged at the same tank over some of the same time, each hides in the other's figure.
    tangled = (
        (col("sized_at") == col("tank")) & (col("began") < col("closes")) & (col("ended") > col("opens"))
    )
    waits: list[list[tuple[int, int]]] = [[] for _ in range(gauged.height)]
    found = pairs.filter((col("other") != col("movement")) & (counted | tangled)).sort("n", "m")
    for n, m, sign in found.select("n", "m", col("sign") * col("direction")).iter_rows():
        waits[n].append((m, sign))
    return waits
