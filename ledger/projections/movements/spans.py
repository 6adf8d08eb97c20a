"""When each flow ran, and along which route.

A flow's paperwork may give only its end. The dips taken for its movement, its entry in the movement log or the ship's
gaugings then say when it ran. A span is one flow's time on one route; only a line-up gives a flow several.
"""

import polars as pl

from ledger.events.times import MAX_TIME_US
from ledger.frames import among
from ledger.projections.movements.booked_figure import POINT
from ledger.projections.movements.line_ups import LineUps
from ledger.projections.readings.totalizers import GAP, is_totalizer
from ledger.projections.schemas import Schema
from ledger.projections.selection import LONGEST_OPEN_GAUGING_US

col = pl.col

SPAN: Schema = {
    "flow": pl.Int64,  # the row of its flow
    "from": pl.String,
    "to": pl.String,
    "earliest": pl.Int64,  # how early it may really have begun, since a log's times are not exact
    "start": pl.Int64,
    "time": pl.Int64,
    "latest": pl.Int64,  # and how late it may have ended
    "entry": pl.Int64,  # the ledger position of the log entry that gives its times
}


def staged_gaugings(dips: pl.DataFrame) -> pl.DataFrame:
    """Return a gauging for each pair of dips taken before and after a movement, tank by tank.

    A dip with no partner gives a gauging with `began` or `ended` null. `until` is `ended` or, for want of one, the
    latest time to which the movement is taken to run.
    """
    own = (
        dips.filter(col("stage").is_not_null() & ~col("restated")).sort("time").rename({"instrument": "tank"})
    )
    follows = (col("stage") == "after") & (col("stage").shift() == "before")
    own = own.with_columns(pair=(~follows.fill_null(False)).cum_sum().over("movement", "tank"))

    def of(stage: str) -> pl.Expr:
        return col("time").filter(col("stage") == stage).first()

    pairs = own.group_by("movement", "tank", "pair", maintain_order=True).agg(
        col("position", "time", "from", "to", "product", "point", "owner", "duty_status").last(),
        began=of("before"),
        ended=of("after"),
    )
    following = col("began").shift(-1).over("tank")
    until = pl.coalesce("ended", pl.min_horizontal(following, col("began") + LONGEST_OPEN_GAUGING_US))
    return pairs.drop("pair").with_columns(until=until)


def entry_spans(entries: pl.DataFrame) -> pl.DataFrame:
    """Return log entries with the times of a span: `earliest`, `start`, `time`, `latest` and `entry`."""
    return entries.with_columns(
        earliest=col("started") - col("tolerance"),
        start="started",
        time="until",
        latest=col("until") + col("tolerance"),
        entry="position",
    )


def ship_spans(gauges: pl.DataFrame) -> pl.DataFrame:
    """Return the time between each movement's two gaugings of its ship, as `began` and `ended`, for each route."""
    spans = gauges.with_columns(
        began=col("time").filter(col("stage") == "before").min().over("movement"),
        ended=col("time").max().over("movement"),
    )
    return (
        spans.select("movement", "from", "to", "began", "ended").filter(col("began") < col("ended")).unique()
    )


def with_running_times(
    flows: pl.DataFrame, gaugings: pl.DataFrame, entries: pl.DataFrame, ships: pl.DataFrame
) -> pl.DataFrame:
    """Return the measured flows with the times that their movements give them, and any `tolerance` of those.

    A movement happened between the dips taken for it, whatever its paperwork says. A figure for a whole movement that
    has no start of its own runs from dip to dip; or else as the log says; or else while its ship was worked. Each of a
    movement's many loads stays an instant.
    """
    flows = flows.with_columns(tolerance=pl.lit(0, pl.Int64), entry=pl.lit(None, pl.Int64))
    if not (gaugings.height or entries.height or ships.height):
        return flows
    of_movement = col("movement").is_not_null() & ~is_totalizer()
    rows = flows.select(*POINT, "kind", "from", "to", "start", "time", "loads").with_row_index("row")
    rows = rows.filter(of_movement)
    dipped = (
        gaugings.drop_nulls(["began", "ended"])
        .group_by("movement", "tank")
        .agg(col("began").min(), col("ended").max())
    )
    for end in ("from", "to"):
        bounds = dipped.select(
            "movement", col("tank").alias(end), col("began", "ended").name.suffix(f"_{end}")
        )
        rows = rows.join(bounds, on=["movement", end], how="left", maintain_order="left")
    rows = rows.with_columns(shared_time(("began_from", "ended_from"), ("began_to", "ended_to")))
    logged = (
        entries.filter(col("until") < MAX_TIME_US)
        .group_by("movement", "from", "to")
        .agg(col("started", "position").min(), col("until", "tolerance").max())
    )
    worked = ships.group_by("movement").agg(worked_from=col("began").min(), worked_until=col("ended").max())
    rows = rows.join(logged, on=["movement", "from", "to"], how="left", maintain_order="left")
    rows = rows.join(worked, on="movement", how="left", maintain_order="left")

    is_instant, is_dipped = col("start") == col("time") - 1, col("began").is_not_null()
    is_whole = is_instant & (
        among("method", ("document", "ship")) | (col("loads").fill_null(1).sum().over(POINT) == 1)
    )
    by_log = is_whole & ~is_dipped & col("started").is_not_null()
    start, time = (
        pl.when(is_whole).then(pl.coalesce(*sources)).otherwise(sources[-1])
        for sources in (
            ("began", "started", "worked_from", "start"),
            ("ended", "until", "worked_until", "time"),
        )
    )
    time = pl.when(is_dipped).then(time.clip(col("began") + 1, "ended")).otherwise(time)
    start = pl.min_horizontal(pl.max_horizontal(start, "began"), time - 1)
    rows = rows.select(
        "row",
        start=pl.when(is_instant & ~is_whole).then(time - 1).otherwise(start),
        time=time,
        tolerance=pl.when(by_log).then("tolerance").otherwise(0),
        entry=pl.when(by_log).then("position"),
    )
    return flows.with_columns(
        flows[name].clone().scatter(rows["row"], rows[name]) for name in rows.columns[1:]
    )


def shared_time(one: tuple[str, str], other: tuple[str, str]) -> list[pl.Expr]:
    """Return expressions for `began` and `ended`: the time that two spans share, or the first if they share none.

    Each span is a pair of columns. One that is null leaves the other as it is.
    """
    began, ended = pl.max_horizontal(one[0], other[0]), pl.min_horizontal(one[1], other[1])
    return [
        pl.when(began < ended).then(began).otherwise(one[0]).alias("began"),
        pl.when(began < ended).then(ended).otherwise(one[1]).alias("ended"),
    ]


def measured_spans(flows: pl.DataFrame, line_ups: LineUps) -> pl.DataFrame:
    """Return the spans of those measured flows that took time. `flows` has `flow`, `tolerance` and `entry`."""
    timed = flows.filter(col("time") - col("start") > 1)
    if timed.is_empty():
        return pl.DataFrame(schema=SPAN)
    is_gap = col("kind") == GAP
    routed = timed.filter(col("line_up").is_not_null() | is_gap).with_columns(
        pl.when(is_gap).then(end).otherwise(f"usual_{end}").alias(f"usual_{end}") for end in ("from", "to")
    )
    lined_up = line_ups.spans(routed) if line_ups.entries.height else pl.DataFrame(schema=SPAN)
    plain = timed.join(lined_up, on="flow", how="anti", maintain_order="left").with_columns(
        earliest=col("start") - col("tolerance"), latest=col("time") + col("tolerance")
    )
    return pl.concat(part.select(list(SPAN)) for part in (plain, lined_up))
