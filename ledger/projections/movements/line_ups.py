"""Line-ups: entries in the movement log that say where a meter's flow went, and when.

The meter gives the quantity and the log the route. Where the route changes between two readings of the meter, the
tanks give the split, when the flow is cut into parts.
"""

import numpy as np
import polars as pl

from ledger.events.times import HOUR_US, MAX_TIME_US
from ledger.frames import ints
from ledger.projections.movements.place_times import overlapping
from ledger.projections.schemas import ENTRY

col = pl.col


class LineUps:
    """The entries of the movement log, with the columns of `ENTRY`, and the routes that they give to meters."""

    def __init__(self, entries: pl.DataFrame) -> None:
        # An entry that is `adopted` names no meter, but is taken as a line-up of the one in `meter`.
        self.entries = entries.with_columns(adopted=False)
        self._spells = _spells(self.entries)

    @classmethod
    def none(cls) -> "LineUps":
        """Return the line-ups of an empty log."""
        return cls(pl.DataFrame(schema=ENTRY))

    def adopt(self, intervals: pl.DataFrame) -> None:
        """Take as a meter's line-ups the entries that name none, but have its route while its register rose.

        Sized by themselves, they would book its stream a second time. The entry that follows one of them at a swing,
        or comes before it, is taken too: a day's total can name only one of the day's tanks.
        """
        unnamed = self.entries.filter(col("meter").is_null())
        if unnamed.is_empty():
            return
        rose = intervals.filter(
            col("read") > 0,
            col("movement").is_null(),
            col("checks").is_null(),
            col("books").ne_missing("nothing"),
        )
        place = pl.concat_str("from", "to", separator="\t")
        inner = unnamed.select(
            place=place, start=col("started") + col("tolerance"), time=col("until") - col("tolerance")
        )
        entry, interval = overlapping(inner, rose.select("start", "time", place=place))
        alike = unnamed[entry].with_columns(rose["meter"].gather(interval)).sort("meter")
        found = [alike]
        for shared in ("from", "to"):
            pairs = unnamed.drop("meter").join(
                alike.unique("position", keep="first"), on=shared, suffix="_alike"
            )
            swung = pl.min_horizontal(
                (col("started") - col("until_alike")).abs(), (col("until") - col("started_alike")).abs()
            )
            found.append(pairs.filter(swung <= col("tolerance")).sort("meter"))
        meters = pl.concat(part.select("position", found="meter") for part in found).unique(
            "position", keep="first"
        )
        entries = self.entries.join(meters, on="position", how="left", maintain_order="left")
        self.entries = entries.with_columns(
            col("meter").fill_null(col("found")), col("adopted") | col("found").is_not_null()
        ).drop("found")
        self._spells = _spells(self.entries)

    def route(self, rows: pl.DataFrame, only_blanks: bool = False) -> pl.DataFrame:
        """Return a meter's rows with the route that was lined up for longest in each one's time, and its `line_up`.

        A total's own route gives way to the log's. A ticket knows better, so `only_blanks` leaves what it states.
        """
        if self._spells.is_empty():
            return rows
        meter = pl.coalesce("checks", "meter") if "checks" in rows else col("meter")
        spans = rows.select("start", "time", place=meter)
        row, spell = overlapping(spans, self._with_tolerance())
        lined_up = self._spells[spell]
        shared_us = np.minimum(ints(spans, "time")[row], ints(lined_up, "time")) - np.maximum(
            ints(spans, "start")[row], ints(lined_up, "start")
        )
        longest = (
            lined_up.select("from", "to", line_up="position", row=pl.Series(row), shared=pl.Series(shared_us))
            # A short flow just outside an entry's times is that entry's: the log is not exact.
            .filter(
                (col("shared") > 0)
                | pl.Series(ints(spans, "time") - ints(spans, "start") <= HOUR_US).gather(row)
            )
            .sort("shared", maintain_order=True)
            .unique("row", keep="last")
        )
        found = pl.select(row=pl.int_range(rows.height)).join(
            longest, on="row", how="left", maintain_order="left"
        )
        applies = pl.lit(found["line_up"].is_not_null())
        if only_blanks:
            agrees = (col(end).is_null() | (col(end) == found[end]) for end in ("from", "to"))
            applies = pl.all_horizontal(applies, col("from").is_null() | col("to").is_null(), *agrees)
        return rows.with_columns(
            *(pl.when(applies).then(found[end]).otherwise(end).alias(end) for end in ("from", "to")),
            *(pl.when(applies).then(end).alias(f"usual_{end}") for end in ("from", "to")),
            line_up=pl.when(applies).then(found["line_up"]),
        )

    def _with_tolerance(self) -> pl.DataFrame:
        return self._spells.with_columns(col("start") - col("tolerance"), col("time") + col("tolerance"))

    def spans(self, flows: pl.DataFrame) -> pl.DataFrame:
        """Return the spans in which these flows ran along each route, with the columns of `spans.SPAN`.

        `flows` has `flow`, `instrument`, `start`, `time`, `usual_from` and `usual_to`. Time that no entry covers has
        the usual route, in which an end may be null.
        """
        row, spell = overlapping(flows.select("start", "time", place="instrument"), self._with_tolerance())
        pairs = flows[row].select("flow", "usual_from", "usual_to", opens="start", closes="time")
        pairs = pairs.hstack(self._spells[spell].drop("place")).with_columns(
            col("start", "time").clip("opens", "closes"),
            earliest=(col("start") - col("tolerance")).clip("opens", "closes"),
            latest=(col("time") + col("tolerance")).clip("opens", "closes"),
        )
        pairs = pairs.filter(col("flow").is_in(pairs.filter(col("start") < col("time"))["flow"].implode()))
        # Most flows lie within one entry, and windows over so many flows are slow.
        covered = pairs.filter(start=col("opens"), time=col("closes"))["flow"]
        partly = pairs.filter(~col("flow").is_in(covered.implode()))
        reached = col("time").cum_max().over("flow")
        before = partly.with_columns(start=reached.shift().over("flow").fill_null(col("opens")), time="start")
        after = partly.with_columns(start=reached, time="closes").unique(
            "flow", keep="last", maintain_order=True
        )
        uncovered = pl.concat([before, after]).filter(col("time") - col("start") > col("tolerance"))
        uncovered = uncovered.with_columns(
            col("usual_from").alias("from"), to="usual_to", earliest="start", latest="time", position=None
        ).cast({"position": pl.Int64})
        spans = pl.concat([pairs, uncovered]).sort("flow", "start", "time", maintain_order=True)
        return spans.select("flow", "from", "to", "earliest", "start", "time", "latest", entry="position")


def _spells(entries: pl.DataFrame) -> pl.DataFrame:
    """Return when each line-up held, with its meter as `place`, in order of meter and start.

    At a swing, one entry's end and the next one's start are the same moment, even if they were logged minutes apart, or
    the first was left open.
    """
    named = entries.drop_nulls("meter").sort("meter", "started", "until", "ref")
    following = col("started").shift(-1).over("meter")
    swings = (col("until") == MAX_TIME_US) | ((col("until") - following).abs() <= 2 * col("tolerance"))
    until = pl.when(swings & (following > col("started"))).then(following).otherwise("until")
    return named.select("position", "from", "to", "tolerance", place="meter", start="started", time=until)
