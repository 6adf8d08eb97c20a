"""Turn times with an offset, on a wall clock, or with only a date into instants."""

from datetime import date
from typing import Literal

import numpy as np
import polars as pl

from ledger.events.times import DAY_US, Calendar
from ledger.events.zones import Zone
from ledger.metrology.arrays import Flags, Ints

col = pl.col

DayEnd = Literal["opens", "closes"]


def instants(
    parts: pl.DataFrame,
    calendar: Calendar,
    zone: Zone,
    bare_day: DayEnd | Literal["middle"] | None,
    instruments: pl.Series,
    one_per_time: bool,
) -> pl.DataFrame:
    """Return `time` in microseconds since 1970 UTC, from the columns `day`, `clock_us` and `offset_us`.

    Where a date gives no instant, `expected` says what was wanted. `bare` marks the rows with a date alone, and
    `bare_day` says which instant of its accounting day such a date means. `one_per_time` says that an instrument is
    read at most once at a time, which helps to settle the hour that repeats when clocks go back.
    """
    written_us = col("day").cast(pl.Int64) * DAY_US + col("clock_us")
    wall_us = parts.select(pl.when(col("offset_us").is_null()).then(written_us)).to_series()
    early_us, late_us = zone.instants_us(wall_us)
    stated = written_us - col("offset_us")
    read = parts.select(
        "day",
        bare=col("clock_us").is_null() & col("day").is_not_null(),
        early=pl.coalesce(stated, early_us),
        late=pl.coalesce(stated, late_us),
    )
    instant_of = {"opens": calendar.start_us, "closes": calendar.end_us, "middle": calendar.middle_us}
    days: list[date] = read.filter("bare")["day"].unique().to_list()
    of_day = {day: instant_of[bare_day](day) for day in days} if bare_day else {}
    time = (
        pl.when("bare").then(col("day").replace_strict(of_day, default=None, return_dtype=pl.Int64))
        if of_day
        else pl.when("bare").then(None)
    )
    read = read.with_columns(
        time=time.otherwise(pl.lit(_resolve_repeated_hour(read, instruments, one_per_time)))
    )
    expected = (
        pl.when(col("time").is_not_null() | col("day").is_null())
        .then(None)
        .when("bare")
        .then(pl.lit("a time of day"))
        .when(col("early").is_null())
        .then(pl.lit(f"a time that exists: clocks in {zone.key} skipped this one"))
        .otherwise(
            pl.lit(
                f"an offset, such as +02:00: clocks in {zone.key} showed this time twice, "
                "and the order of the rows does not say which is meant"
            )
        )
    )
    return read.select("time", "bare", expected=expected)


def _resolve_repeated_hour(read: pl.DataFrame, instruments: pl.Series, one_per_time: bool) -> pl.Series:
    """Return each time, from its `early` and `late` readings; null where they differ and the rows' order allows
    both.
    """
    early, late = (read[name].fill_null(0).to_numpy() for name in ("early", "late"))
    known, unsure = read["early"].is_not_null().to_numpy(), early != late
    times = early.copy()
    names = instruments.fill_null("").rank("dense").to_numpy() if unsure.any() else early
    for change_us in np.unique(late[unsure] // DAY_US) * DAY_US:
        near = known & (np.abs(early - change_us) < 3 * DAY_US)
        # One instrument's rows are in order even where the file as a whole is not.
        for rows, strictly in [
            *((near & (names == name), one_per_time) for name in np.unique(names[near & unsure])),
            (near, False),
        ]:
            index = np.flatnonzero(rows)
            first, last = np.where(unsure, early, times)[index], np.where(unsure, late, times)[index]
            if (order := _only_order(first, last, unsure[index], strictly)) is not None:
                times[index], unsure[index] = order, False
    return pl.Series(times).set(pl.Series(unsure | ~known), None)


def _only_order(early: Ints, late: Ints, unsure: Flags, strictly: bool) -> Ints | None:
    """Return the times, if just one place for the clock change puts the rows in order, oldest or newest first."""
    positions = np.flatnonzero(unsure)
    for direction in (1, -1) if len(positions) else ():
        before, after = (early, late)[::direction]
        fits = []
        for split in [*positions, len(early)]:
            times = np.concatenate([before[:split], after[split:]])
            if (np.diff(times) * direction >= strictly).all():
                fits.append(times)
        if fits:
            return fits[0] if len(fits) == 1 else None
    return None
