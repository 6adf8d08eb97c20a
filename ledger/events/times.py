"""Instants and accounting days. In frames and arrays an instant is microseconds since 1970, UTC."""

from bisect import bisect_right
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta

import polars as pl

from ledger.errors import RefusedError
from ledger.events.zones import Zone

HOUR_US = 3_600_000_000
DAY_US = 24 * HOUR_US
# Far beyond any real time, and small enough that their difference fits 64 bits.
MIN_TIME_US = -(2**60)
MAX_TIME_US = 2**60
YEARS = range(1900, 2200)

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_ISO = "%Y-%m-%dT%H:%M:%S%.fZ"


def to_us(moment: datetime) -> int:
    """Return a time that has a zone as microseconds since 1970, UTC."""
    return (moment - _EPOCH) // timedelta(microseconds=1)


def to_datetime(instant_us: int) -> datetime:
    """Return an instant as a time in UTC."""
    return _EPOCH + timedelta(microseconds=int(instant_us))


def iso(moment: datetime) -> str:
    """Return a time as ISO 8601 in UTC, ending in Z."""
    return moment.astimezone(UTC).isoformat().replace("+00:00", "Z")


def as_datetime(instant_us: pl.Expr) -> pl.Expr:
    """Return a column of instants as Polars datetimes in UTC."""
    return instant_us.cast(pl.Datetime("us", "UTC"))


def as_iso(instant_us: pl.Expr) -> pl.Expr:
    """Return a column of instants as ISO 8601 text in UTC, as events store them."""
    return instant_us.cast(pl.Datetime("us")).dt.strftime(_ISO)


def from_iso(text: pl.Expr) -> pl.Expr:
    """Return a column of text that `as_iso` wrote as instants."""
    # A format of fixed width parses ten times as fast, and few times have a fraction of a second.
    whole = text.str.len_bytes() == len("2026-03-02T06:00:00Z")
    return pl.coalesce(
        pl.when(chosen).then(text).str.to_datetime(form, time_unit="us", cache=False)
        for chosen, form in ((whole, _ISO.replace("%.f", "")), (~whole, _ISO))
    ).cast(pl.Int64)


@dataclass(frozen=True)
class Calendar:
    """A site's accounting days. Day D runs from its start (excluded) to the start of D+1 (included)."""

    zone: Zone
    # The hour at which days start, from each date on. The first entry holds from the beginning.
    day_starts: tuple[tuple[date, time], ...]

    def start_us(self, day: date) -> int:
        """Return the instant at which the day starts, which itself belongs to the day before."""
        hour = self.day_starts[bisect_right(self.day_starts, day, key=lambda entry: entry[0]) - 1][1]
        return to_us(datetime.combine(day, hour, self.zone))

    def end_us(self, day: date) -> int:
        """Return the last instant of the day."""
        return self.start_us(day + timedelta(days=1))

    def middle_us(self, day: date) -> int:
        """Return the instant halfway through the day."""
        return (self.start_us(day) + self.end_us(day)) // 2

    def day_of(self, instant_us: int) -> date:
        """Return the accounting day that holds the instant."""
        day = self.local(instant_us).date()
        while instant_us <= self.start_us(day):
            day -= timedelta(days=1)
        return day

    def local(self, instant_us: int) -> datetime:
        """Return the instant as a time in the site's zone."""
        return to_datetime(instant_us).astimezone(self.zone)

    def wall_clock(self, instant_us: int) -> str:
        """Return the instant as the site's clock shows it, such as "2026-03-02 06:00"."""
        return f"{self.local(instant_us):%Y-%m-%d %H:%M}"


def days_between(first: date, last: date) -> list[date]:
    """Return every day from `first` to `last`, both included."""
    return [first + timedelta(days=n) for n in range((last - first).days + 1)]


def parse_day(text: str) -> date:
    """Return the day that YYYY-MM-DD names. Refuses other text, and a year outside YEARS."""
    try:
        day = date.fromisoformat(text)
    except ValueError:
        raise RefusedError(f"{text!r} is not a day; expected YYYY-MM-DD.") from None
    if day.year not in YEARS:
        raise RefusedError(f"{text!r} is not between the years {YEARS[0]} and {YEARS[-1]}.")
    return day


def parse_moment(text: str, zone: Zone) -> datetime:
    """Return the time that ISO 8601 text names.

    Without an offset it is the site's wall clock, and must be unambiguous.
    """
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise RefusedError(f"{text!r} is not a time; expected one such as 2026-03-02T06:00.") from None
    parse_day(moment.date().isoformat())
    if moment.tzinfo:
        return moment
    local = moment.replace(tzinfo=zone)
    if local.utcoffset() != local.replace(fold=1).utcoffset():
        raise RefusedError(f"{text!r} falls in a clock change in {zone.key}; add its offset, such as +02:00.")
    return local


def day_or_time(text: str, calendar: Calendar) -> date | datetime:
    """Return the day or the time that the text names, whichever it gives."""
    return parse_day(text) if len(text) <= len("YYYY-MM-DD") else parse_moment(text, calendar.zone)
