"""The rows of `Quantities.flows` for movements that no instrument measures whole: log entries, and staged dips.

Each starts as a stand-in, which is enough to choose the point that a movement is booked at. Once the parts are sized, a
booked one is the sum of its parts. Every other is what its own tank saw: its rise, less all else that moved. The `sign`
of such a row is +1 at the receiving tank and -1 at the sending one.
"""

from collections.abc import Collection

import numpy as np
import polars as pl
from scipy import sparse

from ledger.events.measurements import TRANSFER
from ledger.events.times import MAX_TIME_US
from ledger.frames import among, ints, known_sum, stacked
from ledger.projections.movements.bounds import Bounds
from ledger.projections.movements.line_ups import LineUps
from ledger.projections.movements.place_times import overlapping
from ledger.projections.movements.rises import FLOW_COLUMNS, between_readings, net_rises
from ledger.projections.movements.solver import LONGEST_FOR_MARGIN_US, READINGS_REACH_US
from ledger.projections.movements.spans import entry_spans, shared_time
from ledger.projections.schemas import AMOUNTS, BookingRole, NoticeCode, Schema
from ledger.projections.tank_products import TankProducts
from ledger.uncertainty.contributions import Errors, weight_matrix

col = pl.col

GAUGED = "gauged_transfer"
# What a stand-in has beyond the columns of a flow.
STAND_IN: Schema = {
    "earliest": pl.Int64,  # these three are as in `spans.SPAN`
    "latest": pl.Int64,
    "entry": pl.Int64,
    "gauged_at": pl.String,  # the tank whose dips were taken for it
    "stated_point": pl.String,  # the point that its log entry names
}
# All that `tank_figures` reads of a part.
PART_COLUMNS = (
    *FLOW_COLUMNS,
    "flow",
    "line_up",
    "sized_at",
    "began",
    "ended",
    "began_position",
    "ended_position",
)
_SIDE = pl.when(col("sign") > 0).then(pl.lit("receiving")).otherwise(pl.lit("sending"))


def going_the_other_way(tank: pl.Expr | str) -> pl.Expr:
    """Return the problem of a movement that readings make negative: its stages or its ends are swapped."""
    return pl.format("the dips of {} show it going the other way", tank)


def stand_ins(
    measured: pl.DataFrame,
    gaugings: pl.DataFrame,
    line_ups: LineUps,
    dips: pl.DataFrame,
    products: TankProducts,
    errors: Errors,
) -> tuple[pl.DataFrame, Errors]:
    """Return a flow for each gauging and each log entry, and the errors extended by a row for each."""
    entries = line_ups.entries
    unmetered = entries.filter(col("meter").is_null())
    # Dips taken for a movement are better than the ordinary ones around its entry, but they name only one route.
    routes = pl.struct("from", "to").n_unique().over("movement")
    is_paired = (col("began").is_not_null() & col("ended").is_not_null()).all().over("movement")
    logged = unmetered.filter((routes > 1) | ~among("movement", gaugings.filter(is_paired)["movement"]))
    has_ended = (
        measured.filter(col("booking_role") != BookingRole.COMPARED).select("movement", "time").drop_nulls()
    )
    staged, errors = _of_gaugings(gaugings, has_ended, logged["movement"], dips, errors)

    # A line-up has a row to show what its meter passed, unless the meter's own rows name the movement.
    metered = measured.drop_nulls("line_up").select("start", "time", place="instrument")
    lined_up = entry_spans(entries.drop_nulls("meter")).join(
        measured.select("movement", meter="instrument").drop_nulls(), on=["movement", "meter"], how="anti"
    )
    lined_up = lined_up[np.unique(overlapping(lined_up.with_columns(place="meter"), metered)[0])]
    rows = pl.concat([entry_spans(logged), lined_up]).sort("started", "ref")
    is_line_up = col("meter").is_not_null()
    begun = rows.with_columns(
        time=pl.when(col("until") < MAX_TIME_US).then("until").otherwise(col("started") + 1)
    )
    rows = rows.select(
        *("position", "ref", "movement", "from", "to", "owner", "duty_status"),
        *("earliest", "start", "time", "latest", "entry"),
        *(pl.lit(0, pl.Int64).alias(name) for name in AMOUNTS),
        product=pl.coalesce(products.of(begun, "from"), products.of(begun, "to")),
        kind=pl.lit(TRANSFER.name),
        instrument="meter",
        method=pl.when(is_line_up).then(pl.lit("meter")).otherwise(pl.lit("tank")),
        stated_point="point",
        point=col("meter").fill_null(""),
        booking_role=pl.when(is_line_up)
        .then(BookingRole.TOTALIZED.literal)
        .otherwise(BookingRole.CANDIDATE.literal),
        error_row=pl.int_range(pl.len()) + errors.count,
        is_open=col("until") == MAX_TIME_US,
        notice=pl.when("adopted").then(
            pl.format(
                "it looks like a line-up of {}, and is booked as one: name the meter on the entry", "meter"
            )
        ),
        notice_code=pl.when("adopted").then(NoticeCode.TAKEN_AS_LINE_UP.literal),
    )
    return stacked([pl.DataFrame(schema=STAND_IN), staged, rows]), errors.extended(
        sparse.csr_array((rows.height, errors.count))
    )


def _of_gaugings(
    gaugings: pl.DataFrame, measured: pl.DataFrame, logged: pl.Series, dips: pl.DataFrame, errors: Errors
) -> tuple[pl.DataFrame, Errors]:
    """Return each gauging as a flow of the plain difference between its dips, and the errors extended by those.

    `measured` has the movement and time of every other figure. The `logged` movements are booked from their entries.
    """
    spans = gaugings.with_columns(
        place="tank", is_unit=False, sign=pl.when(col("tank") == col("to")).then(1).otherwise(-1)
    ).sort("tank", "began", "movement")
    rows, weights = net_rises(
        spans, dips, pl.DataFrame(schema=dips.schema).select(FLOW_COLUMNS), errors.count
    )
    # With a dip before and none after, the movement is still running, unless another figure says that it is over.
    rows = rows.join(
        measured.group_by("movement").agg(over=col("time").max()),
        on="movement",
        how="left",
        maintain_order="left",
    )
    is_open = (
        col("ended").is_null() & col("began").is_not_null() & (col("over") <= col("began")).fill_null(True)
    )
    is_open &= col("ended").is_null().all().over("movement") | (col("sign").n_unique().over("movement") == 1)
    # The other end's dips narrow the time in which it can have run.
    ends = rows.drop_nulls(["began", "ended"]).group_by("movement", "from", "to", sign=-col("sign"))
    rows = rows.join(
        ends.agg(other_began=col("began").min(), other_ended=col("ended").max()),
        on=["movement", "from", "to", "sign"],
        how="left",
        maintain_order="left",
    )
    start, time = shared_time(("began", "until"), ("other_began", "other_ended"))
    start = pl.when(col("began").is_null()).then(col("time") - 1).otherwise(start)
    time = pl.when(col("problem").is_not_null() & ~is_open).then("time").otherwise(time)
    # Two movements gauged at one tank at one time are better measured at their other ends.
    overlaps = (col("began") < col("ended").cum_max().shift()) | (col("ended") > col("began").shift(-1))
    rows = rows.select(
        *("position", "movement", "from", "to", "product", "owner", "duty_status", "sign"),
        *("began", "ended", "began_position", "ended_position"),
        *(pl.when(is_open).then(0).otherwise(col(name) * col("sign")).alias(name) for name in AMOUNTS),
        problem=pl.when(~is_open).then("problem"),
        start=pl.min_horizontal(start, time - 1),
        time=time,
        is_open=is_open,
        gauged_at="tank",
        ref="movement",
        kind=pl.lit(GAUGED),
        instrument="tank",
        method=pl.lit("tank"),
        point=col("point").fill_null(_SIDE),
        booking_role=pl.when(among("movement", logged))
        .then(BookingRole.COMPARED.literal)
        .otherwise(BookingRole.CANDIDATE.literal),
        overlaps_another=overlaps.over("tank").fill_null(False),
        error_row=pl.int_range(pl.len()) + errors.count,
    )
    return rows.with_columns(earliest="start", latest="time"), errors.extended(weights)


def tank_figures(
    rows: pl.DataFrame,
    parts: pl.DataFrame,
    bounds: Bounds,
    tanks: Collection[str],
    period_us: tuple[int, int],
    errors: Errors,
) -> tuple[pl.DataFrame, Errors]:
    """Return the stand-ins with their figures, in their order; then a further row for each other end of a log entry.

    Also returns the errors, extended by those figures. `parts` has all that is booked. A movement that is still running
    shows what it moved in the period.
    """
    running_on = col("is_open") & (col("time") > period_us[1])
    rows = rows.with_columns(
        shown_from=pl.when("is_open").then(period_us[0]).otherwise(-MAX_TIME_US),
        time=pl.when(running_on).then(pl.max_horizontal(period_us[1], col("start") + 1)).otherwise("time"),
    )
    is_line_up = col("method") == "meter"
    of_entries = parts.drop_nulls("line_up").drop("flow")
    members = pl.concat(
        [
            parts.join(rows.filter("booked").select("flow"), on="flow", how="semi"),
            of_entries.join(rows.filter(is_line_up).select("flow", line_up="position"), on="line_up"),
        ],
        how="diagonal",
    ).join(rows.select("flow", "shown_from", "is_open", shown_until="time"), on="flow")
    members = members.filter(
        ~col("is_open") | col("time").is_between("shown_from", "shown_until", closed="right")
    )
    summed, errors = _sums_of_parts(rows, members.sort("flow", "time"), tanks, errors)

    is_entry = (col("kind") == TRANSFER.name) & ~is_line_up
    ends = pl.concat(
        summed.filter(is_entry, among(end, tanks)).with_columns(
            instrument=end, sign=pl.lit(sign, pl.Int32), booked_sign="sign"
        )
        for end, sign in (("from", -1), ("to", 1))
    )
    is_further = col("sign") != col("booked_sign")
    ends = _with_readings_around(ends.filter(~col("is_open"), is_further | ~col("booked")), bounds)
    ends = ends.with_columns(
        point=pl.when(is_further).then(_SIDE).otherwise("point"),
        chosen=col("chosen") & ~is_further,
        booked=False,
        flow=pl.when(~is_further).then("flow"),
    ).drop("booked_sign")
    seen = pl.concat([summed.filter(col("kind") == GAUGED, ~col("booked"), ~col("is_open")), ends])
    seen, errors = _seen_by_tanks(seen, parts, bounds, errors)
    rows = pl.concat([summed.join(seen, on="flow", how="anti"), seen.select(summed.columns)])
    still_running = pl.when("is_open", "booked", col("notice").is_null())
    return rows.sort("flow", nulls_last=True, maintain_order=True).with_columns(
        notice=still_running.then(pl.lit("it has no end yet: this is what it moved in the period")).otherwise(
            "notice"
        ),
        notice_code=still_running.then(NoticeCode.STILL_RUNNING.literal).otherwise("notice_code"),
    ), errors


def _sums_of_parts(
    rows: pl.DataFrame, members: pl.DataFrame, tanks: Collection[str], errors: Errors
) -> tuple[pl.DataFrame, Errors]:
    """Return the rows, with those that have parts as their sum, and each entry at the end that sized most of it."""
    at_ends = (
        col("mass_g").abs().filter(col("sized_at") == col(end)).sum().alias(f"by_{end}")
        for end in ("from", "to")
    )
    sums = members.group_by("flow", maintain_order=True).agg(
        *map(known_sum, AMOUNTS),
        *at_ends,
        col("problem", "began", "began_position").drop_nulls().first(),
        col("ended", "ended_position").drop_nulls().last(),
    )
    sums = sums.with_columns(error_row=pl.int_range(pl.len()) + errors.count)
    known = members.filter(col("problem").is_null()).join(sums.select("flow", total="error_row"), on="flow")
    shape = sums.height, errors.count
    weights = weight_matrix(
        ints(known, "total") - errors.count, ints(known, "error_row"), np.ones(known.height), shape
    )
    rows = rows.join(sums, on="flow", how="left", suffix="_sum", maintain_order="left")
    has_parts, is_entry = (
        col("error_row_sum").is_not_null(),
        (col("kind") == TRANSFER.name) & (col("method") == "tank"),
    )
    replaced = dict.fromkeys((*AMOUNTS, "problem", "error_row"), has_parts)
    replaced |= dict.fromkeys(("began", "ended", "began_position", "ended_position"), has_parts & is_entry)
    lead = (col("by_to").fill_null(0) - col("by_from").fill_null(0)).sum().over("movement")
    receives = (lead > 0) | ((lead == 0) & ~among("from", tanks).all().over("movement"))
    rows = rows.with_columns(
        *(pl.when(where).then(f"{name}_sum").otherwise(name).alias(name) for name, where in replaced.items()),
        sign=pl.when(is_entry).then(pl.when(receives).then(1).otherwise(-1)).otherwise("sign"),
    )
    near, far = (pl.when(col("sign") == sign).then("to").otherwise("from") for sign in (1, -1))
    rows = rows.with_columns(
        instrument=pl.when(is_entry)
        .then(pl.when(among(near, tanks)).then(near).otherwise(far))
        .otherwise("instrument"),
        point=pl.when(is_entry).then(col("stated_point").fill_null(_SIDE)).otherwise("point"),
    )
    return rows.drop("by_from", "by_to", pl.selectors.ends_with("_sum")), errors.extended(weights)


def _with_readings_around(ends: pl.DataFrame, bounds: Bounds) -> pl.DataFrame:
    """Return the rows with `began` and `ended`: the chosen readings of their tanks before and after them, or nulls."""
    readings = bounds.readings
    places, times_us = readings.number_of(ends["instrument"]), np.append(readings.times_us, 0)
    found = {}
    for name, stated, outside in (("began", "start", "earliest"), ("ended", "time", "latest")):
        options = []
        for column, reach_us in ((outside, LONGEST_FOR_MARGIN_US), (stated, READINGS_REACH_US)):
            at_us = ints(ends, column)
            index = (
                readings.search(places, at_us, "right") - 1
                if name == "began"
                else readings.search(places, at_us, "left")
            )
            is_found = readings.is_of(index, places) & (abs(times_us[index] - at_us) <= reach_us)
            options.append(pl.when(pl.Series(is_found)).then(pl.Series(times_us[index])))
        found[name] = pl.coalesce(options)
    return ends.with_columns(**found)


def _seen_by_tanks(
    rows: pl.DataFrame, parts: pl.DataFrame, bounds: Bounds, errors: Errors
) -> tuple[pl.DataFrame, Errors]:
    """Return the rows with what their tanks saw between `began` and `ended`, and the errors extended by that."""
    # Several entries of one movement, such as a blend's, are one rise to the tank that they enter.
    together = "movement", "instrument", "kind", "point"
    is_entry = col("kind") == TRANSFER.name
    rows = rows.with_columns(
        began=pl.when(is_entry, ~col("began").has_nulls().over(together))
        .then(col("began").min().over(together))
        .otherwise("began"),
        ended=pl.when(is_entry, ~col("ended").has_nulls().over(together))
        .then(col("ended").max().over(together))
        .otherwise("ended"),
        share=pl.when(is_entry, ~pl.struct(together).is_first_distinct()).then(0).otherwise("sign"),
    )
    spans = rows.select("movement", "began", "ended", place="instrument", is_unit=False)
    rises, weights = net_rises(spans, bounds.dips, parts, errors.count)
    extended = errors.extended(
        sparse.diags_array(ints(rows, "share").astype(float)) @ weights if rows.height else weights
    )
    # Where the tank sized another movement too, its figure for this one is no second opinion.
    sized = parts.drop_nulls("sized_at").select("movement", "start", "time", place="sized_at")
    row, part = overlapping(between_readings(spans), sized)
    overlaps = np.zeros(rows.height, dtype=bool)
    overlaps[row[spans["movement"].gather(row).ne_missing(sized["movement"].gather(part)).to_numpy()]] = True
    rows = rows.with_columns(
        *((rises[name] * rows["share"]).alias(name) for name in AMOUNTS),
        *rises.select("problem", "began_position", "ended_position"),
        overlaps_another=col("overlaps_another").fill_null(False) | pl.Series(overlaps),
        error_row=pl.int_range(pl.len()) + errors.count,
    )
    # A tiny transfer can come out below zero by chance.
    backwards = col("mass_g") < pl.Series(-4e3 * extended.of(ints(rows, "error_row")).u_kg - 1e3)
    rows = rows.with_columns(
        col("problem").fill_null(pl.when(backwards).then(going_the_other_way("instrument")))
    )
    return rows.with_columns(
        pl.when(col("problem").is_null()).then(name).alias(name) for name in AMOUNTS
    ), extended
