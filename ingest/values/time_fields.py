"""Read columns of dates and times into instants, and refuse those in which day and month could be either way round."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import Literal

import polars as pl

from ingest.cells.dates import DATE_ORDERS, DateReadings, may_start_with_year, orders_shown, parse_date
from ingest.cells.headings import TIME_MEANINGS
from ingest.cells.numbers import without_blanks
from ingest.cells.time_of_day import clock_column, day_and_clock, read_clocks
from ingest.cells.time_zones import DayEnd, instants
from ingest.cells.words import tokens_of
from ingest.files.grid import TYPED_POINT, as_written
from ingest.mapping.time_columns import TimeColumns
from ingest.reshaping.shifts import shift_hours_us
from ingest.sheets.sheet import Column
from ingest.values.context import SheetContext, convention_remedies
from ledger.events.times import DAY_US, HOUR_US, Calendar
from ledger.events.zones import Zone
from ledger.remedies import Action, Remedy

col = pl.col

BareDay = DayEnd | Literal["middle"] | None
_EPOCHS = {"excel": datetime.fromisoformat("1899-12-30"), "excel-1904": datetime.fromisoformat("1904-01-01")}
_SERIAL = rf"^[2-9][0-9]{{4}}(?:[.,{TYPED_POINT}][0-9]+)?$"
_ALL_IN_UTC = re.compile(
    r"(?i)(?:times(?:tamps)?|time ?zone)\W+(?:are )?(?:in )?(?:utc|gmt)\b(?! ?[-+]0?[1-9])"
)
_NUMERIC_DATE = r"^\d\d?[-/.]\d\d?[-/.]\d{4}"
_MIDNIGHT = r"(?i)^(?:0?0:00(?::00(?:\.0+)?)?|12:00(?::00)? ?am)$"
_MAX_DAYS = 100_000
_DAY_ONLY = Remedy(
    Action.DAY_ONLY, "or, to say whether such a reading opens or closes its day", values=("opens", "closes")
)


@dataclass
class TimeReader:
    """Reads a sheet's times. `instruments` and `one_per_time` help to settle the hour that repeats.

    `running` marks the rows that have no end yet.
    """

    context: SheetContext
    calendar: Calendar
    now: datetime
    instruments: pl.Series
    one_per_time: bool
    running: pl.Series | None = None
    # Whether only the layout can say which instant a date alone means.
    takes_day_only: bool = False

    def read(
        self, moments: list[TimeColumns], bare_day: BareDay, starts_at: list[TimeColumns] | None = None
    ) -> pl.Series:
        """Return the latest of the times in each row, in microseconds since 1970 UTC.

        `bare_day` says which instant a date alone means. To read when a movement began, pass the columns of its end
        as `starts_at`: they show whether midnight lies between.
        """
        ends = [moment for moment in moments if moment.parts[-1].heading.meaning != "started"] or moments
        times = [self._instants(moment, bare_day, starts_at or moments) for moment in ends]
        return (
            pl.select(pl.max_horizontal(times)).to_series().set(times[0].is_null(), None)
            if times[1:]
            else times[0]
        )

    def _instants(self, moment: TimeColumns, bare_day: BareDay, row_moments: list[TimeColumns]) -> pl.Series:
        """Return one time's instants, in the zone that the layout, the heading or a title gives, or else the
        site's.
        """
        context, shown = self.context, moment.parts[-1]
        parts = self._days_and_clocks(moment, bare_day)
        if moment.shares_date or (moment.clock and len(row_moments) > 1):
            parts = parts.with_columns(
                col("day") + pl.duration(days=pl.lit(self._overnight_days(moment, parts, row_moments)))
            )
        zone = context.layout.timezone
        if not zone and (
            any("utc" in part.heading.concepts for part in moment.parts) or _ALL_IN_UTC.search(context.titles)
        ):
            zone = "UTC"
        if (parts["offset_us"].is_null() & parts["clock_us"].is_not_null()).any():
            context.applied.add("timezone")
        offsets = [
            part.heading.offset_minutes for part in moment.parts if part.heading.offset_minutes is not None
        ]
        if offsets and not context.layout.timezone:
            context.note_assumption(shown, f"at UTC{offsets[-1] / 60:+g} all year, as its heading says")
            parts = parts.with_columns(col("offset_us").fill_null(offsets[-1] * HOUR_US // 60))
        elif zone:
            context.describe(shown, f"in the time zone {zone}")
        read = instants(
            parts,
            self.calendar,
            Zone(zone) if zone and zone != self.calendar.zone.key else self.calendar.zone,
            bare_day,
            self.instruments,
            self.one_per_time,
        )
        if self.takes_day_only and read["bare"].any():
            context.applied.add("day_only")
        for expected in read["expected"].drop_nulls().unique().sort():
            rows = (read["expected"] == expected).fill_null(False)
            context.refuse_rows(
                shown, rows, expected, *([_DAY_ONLY] if read["bare"].filter(rows).any() else [])
            )
        return read["time"]

    def _days_and_clocks(self, moment: TimeColumns, bare_day: BareDay) -> pl.DataFrame:
        """Return `day`, `clock_us` and `offset_us`. The day is null where anything could not be read."""
        context = self.context
        cells = self._as_text(moment.day, bare_day)
        texts = day_and_clock(cells)
        days = self._days(moment.day, texts["day"])
        clocks = clock_column(without_blanks(moment.clock.cells)) if moment.clock else texts["clock"]
        if not moment.clock and self._are_dates_only(moment.day, clocks):
            clocks = clocks.clear(len(clocks))
        for zone in context.sheet.columns_meaning("zone")[:1]:
            clocks = (clocks + " " + zone.cells).fill_null(clocks)
            context.describe(zone, "as the offset of the times")
        read = read_clocks(clocks, self.calendar.zone, self.now.year)
        unread = read["clock_us"].is_null() & (clocks.is_not_null() | bool(moment.clock))
        no_day = days.is_null() & cells.is_not_null()
        context.refuse_rows(
            moment.day, no_day if moment.clock else no_day | unread, "a time such as 2026-03-02 06:00"
        )
        if moment.clock:
            needed = days.is_not_null()
            if self.running is not None and moment.clock.heading.meaning != "started":
                needed &= ~self.running
            context.refuse_rows(moment.clock, unread & needed, "a time of day such as 06:00")
        return self._by_shift(read.with_columns(day=days.set(unread, None)), bare_day)

    def _are_dates_only(self, column: Column, clocks: pl.Series) -> bool:
        """Return whether the times are all 00:00:00 because a program wrote its dates so, and note that."""
        layout = self.context.layout
        if (
            clocks.is_empty()
            or not clocks.str.contains(_MIDNIGHT).fill_null(False).all()
            or layout.date_format
        ):
            return False
        words = set(tokens_of(column.text))
        says_date = words & {"date", "day", "datum", "fecha", "дата"} and "time" not in words
        has_seconds = clocks.str.contains(r":00:00").all()
        if not (layout.day_only if self.takes_day_only and layout.day_only else says_date and has_seconds):
            return False
        as_midnight = Remedy(
            Action.DATE_FORMAT,
            "if midnight is meant",
            None,
            ("%Y-%m-%d %H:%M:%S", "FORMAT"),
        )
        self.context.note_assumption(column, "as dates only, since every time is 00:00", as_midnight)
        return True

    def _by_shift(self, parts: pl.DataFrame, bare_day: BareDay) -> pl.DataFrame:
        """Return the parts with the start, middle or end of its shift as the time of each row that has none."""
        context = self.context
        for column in context.sheet.columns_meaning("shift")[:1]:
            untimed = parts["clock_us"].is_null() & parts["day"].is_not_null() & column.cells.is_not_null()
            if not untimed.any() or not (self.takes_day_only or context.layout.shifts):
                continue
            hour = self.calendar.day_starts[-1][1]
            start_us, end_us = shift_hours_us(
                column.cells, context.layout, (hour.hour * 60 + hour.minute) * HOUR_US // 60
            )
            for name in (
                column.cells.filter(untimed & start_us.is_null()).unique(maintain_order=True).head(10)
            ):
                hours = Remedy(Action.SHIFTS, "to give them", name, ("START-END",))
                context.refuse_column(
                    column, (column.cells == name).fill_null(False), "this shift's hours are not known", hours
                )
            context.describe(column, "as the time of day")
            context.applied |= {"shifts", "day_only"}
            if bare_day:
                at_us = {"opens": start_us, "middle": (start_us + end_us) // 2, "closes": end_us}[bare_day]
                parts = parts.with_columns(col("clock_us").fill_null(at_us))
        return parts

    def _overnight_days(
        self, moment: TimeColumns, parts: pl.DataFrame, row_moments: list[TimeColumns]
    ) -> pl.Series:
        """Return the days to add (-1, 0 or 1) to a clock that shares its date with another, across midnight."""
        none = pl.repeat(0, parts.height, eager=True)
        other = next(
            (o.clock for o in row_moments if o.clock and o.clock is not moment.clock and o.day is moment.day),
            None,
        )
        if not other or not moment.clock:
            return none
        self.context.applied.add("overnight")
        other_us = read_clocks(clock_column(other.cells), self.calendar.zone, self.now.year)["clock_us"]
        ahead_us = (parts["clock_us"] - other_us).fill_null(0)
        dated = self.context.layout.overnight or (
            "date-in" if moment.day.heading.meaning == "started" else None
        )
        if moment.clock.heading.meaning == "started":
            return -((ahead_us > 0) & (dated != "date-in")).cast(pl.Int64)
        # Gross and tare come in either order, so only a gap of half a day shows that midnight lies between.
        slack_us = 0 if other.heading.meaning == "started" else DAY_US // 2
        past_midnight = ahead_us < -slack_us
        if not dated:
            purpose = f"if midnight lies between, to say whose day {moment.day.text!r} is"
            remedy = Remedy(Action.OVERNIGHT, purpose, values=("date-in", "date-out"))
            self.context.refuse_rows(moment.clock, past_midnight, f"a time after {other.text}", remedy)
        before_midnight = (ahead_us > 12 * HOUR_US) & bool(slack_us)
        return (
            past_midnight.cast(pl.Int64)
            if dated == "date-in"
            else -before_midnight.cast(pl.Int64)
            if dated
            else none
        )

    def _as_text(self, column: Column, bare_day: BareDay) -> pl.Series:
        """Return the cells with serial numbers, Unix times and the layout's own format written as ISO 8601."""
        cells, form = column.cells, self.context.layout.date_format
        if form and form not in _EPOCHS:
            self.context.describe(column, f"as {form}")
            written = {
                text: _iso_from_format(as_written(text), form, bare_day)
                for text in cells.drop_nulls().unique()
            }
            if any(_fits_format(as_written(text), form) for text in written):
                self.context.applied.add("date_format")
            return cells.replace_strict(written, default=None, return_dtype=pl.String)
        if cells.str.contains(r"^[0-9]{4}-").all():
            return cells
        cells = without_blanks(cells)
        number = cells.str.replace(f"[,{TYPED_POINT}]", ".").cast(pl.Float64, strict=False)
        serial = cells.str.contains(_SERIAL).fill_null(False)
        if serial.any():
            cells = self._from_serial(column, number.set(~serial, None)).zip_with(serial, cells)
        unix = cells.str.contains(
            rf"^1[0-9]{{9}}(?:(?:[0-9]{{3}}){{1,3}}|[.{TYPED_POINT}][0-9]+)?$"
        ).fill_null(False)
        if unix.any():
            self.context.describe(column, "as time since 1970")
            # Seconds have ten digits, and each finer unit three more.
            unix_ms = (number / 10 ** (number.log10().floor() - 12)).set(~unix, None).round().cast(pl.Int64)
            cells = unix_ms.cast(pl.Datetime("ms")).dt.strftime("%F %T%.3fZ").zip_with(unix, cells)
        return cells

    def _from_serial(self, column: Column, serial: pl.Series) -> pl.Series:
        """Return a spreadsheet's serial numbers as ISO 8601.

        Workbooks count days from 1900 or from 1904, so the column is refused unless the layout says which, or 1904
        would end in the future.
        """
        form = self.context.layout.date_format
        latest = _EPOCHS["excel-1904"] + timedelta(days=float(serial.drop_nulls().to_numpy().max()))
        if not form and latest.date() <= self.now.date() + timedelta(days=1):
            message = "this serial number could count from 1900 or from 1904"
            remedy = Remedy(Action.DATE_FORMAT, "to say which", values=tuple(_EPOCHS))
            self.context.refuse_column(column, serial.is_not_null(), message, remedy)
        self.context.describe(column, "as spreadsheet serial numbers")
        self.context.applied.add("date_format")
        # Five decimals of a day miss the second; nobody who rounds them so has timed to one.
        step_s = 60 if (serial.round(5) == serial).all() else 1
        seconds = (serial * 86_400 / step_s).round().cast(pl.Int64) * step_s
        moments = pl.select(
            pl.lit(_EPOCHS[form or "excel"]) + pl.duration(seconds=pl.lit(seconds))
        ).to_series()
        return moments.dt.strftime("%F" if (serial % 1 == 0).all() else "%F %T")

    def _days(self, column: Column, texts: pl.Series) -> pl.Series:
        """Return the date of each text, in the one order of day and month that holds for the column."""
        days = {
            text: parse_date(as_written(text))
            for text in texts.drop_nulls().unique(maintain_order=True).head(_MAX_DAYS)
        }
        order = None
        if any(day.day_first != day.month_first for day in days.values()) or may_start_with_year(days):
            order = self._date_order(column, texts, days)
            self.context.applied.add("date_order")
            self.context.describe(column, order.replace("-", " "))
            self.context.inferred_keys.setdefault("date_order", order)
        read = {text: day.in_order(order) for text, day in days.items()}
        return texts.replace_strict(read, default=None, return_dtype=pl.Date) if read else texts.cast(pl.Date)

    def _date_order(self, column: Column, texts: pl.Series, days: dict[str, DateReadings]) -> str:
        """Return the column's date order: from the layout, the heading, the dates themselves, or the site's
        convention.

        If it stays in doubt the column is refused, and day-first is returned so that reading can go on.
        """
        context = self.context
        if stated_order := context.layout.date_order or column.heading.date_order:
            return stated_order
        differ = [text for text, day in days.items() if day.day_first != day.month_first]
        ambiguous = texts.is_in(differ or list(days)).fill_null(False)
        if may_start_with_year(days):
            context.refuse_column(
                column,
                ambiguous,
                "the year could come first or last",
                Remedy(Action.DATE_FORMAT, "if it comes first, for example", values=("%y-%m-%d",)),
            )
            return DATE_ORDERS[0]
        shown = orders_shown(days.values()) or orders_shown(self._other_days())
        if len(shown) == 1:
            return shown.pop()
        if not shown and context.conventions.date_order:
            return context.conventions.date_order
        if not shown and all(re.search(r"\d\. ?\d+\.", text) for text in differ):
            context.note_assumption(column, "day first, as dates with points are")
        else:
            why = (
                "some rows put the day first and some the month"
                if shown
                else "the day or the month could come first"
            )
            context.refuse_column(
                column, ambiguous, why, *convention_remedies(Action.DATE_ORDER, *DATE_ORDERS)
            )
        return DATE_ORDERS[0]

    def _other_days(self) -> Iterable[DateReadings]:
        """Yield the dates in every column of times, including those of rows that a layout filtered out."""
        grid = self.context.sheet.grid.cells
        for n, other in enumerate(self.context.sheet.columns[: grid.width]):
            if other.heading.meaning in TIME_MEANINGS and not other.origin:
                yield from map(
                    parse_date, grid[:, n].str.extract(_NUMERIC_DATE, 0).drop_nulls().unique().head(_MAX_DAYS)
                )


def _fits_format(text: str, form: str) -> bool:
    try:
        return bool(datetime.strptime(text, form))  # noqa: DTZ007 - only the form matters
    except (ValueError, re.error):
        return False


def _iso_from_format(text: str, form: str, bare_day: BareDay) -> str:
    """Return a time in the layout's format as ISO 8601.

    A month alone becomes its first, 15th or last day, by `bare_day`.

    Text in another format is returned as it is if it is ISO 8601 already, and otherwise as "?", which is refused
    later.
    """
    try:
        moment = datetime.strptime(text, form)  # noqa: DTZ007 - the site's clock is applied later
    except (ValueError, re.error):
        return text if re.match(r"\d{4}-\d\d-\d\d", text) else "?"
    if re.search("%[HIcX]", form):
        return moment.isoformat(" ")
    day: date = moment.date()
    if not re.search("%[djx]", form) and bare_day != "opens" and day.year < 9999:
        last = (day + timedelta(days=31)).replace(day=1) - timedelta(days=1)
        day = last if bare_day == "closes" else day.replace(day=15)
    return day.isoformat()
