"""The one source of offsets from UTC.

Neither the machine's zone rules nor those built into Polars are used: they differ from each other, and change with
every update. A book keeps its own copy of its zone's rules, and any other zone's come from the `tzdata` package.
"""

import base64
import io
import re
from bisect import bisect_right
from collections.abc import Callable, Sequence
from datetime import date, datetime, timedelta, tzinfo
from functools import cache
from importlib.resources import files
from typing import TypedDict
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
import tzdata
from numpy.typing import NDArray

_MICROSECOND = timedelta(microseconds=1)
_DAY_US = timedelta(days=1) // _MICROSECOND
_EPOCH = datetime.fromisoformat("1970-01-01")


class ZoneRules(TypedDict):
    """A zone's rules as a ledger stores them."""

    release: str  # of the IANA database, such as "2026b"
    tzif: str  # its file for the zone (RFC 9636), in base 64


@cache
def installed_rules(key: str) -> ZoneRules | None:
    """Return the rules that the `tzdata` package has for a zone, or None if it has no such zone."""
    path = files("tzdata.zoneinfo").joinpath(key)
    if not re.fullmatch(r"[\w+-]+(/[\w+-]+)*", key[:80]) or not path.is_file():
        return None
    content = path.read_bytes()
    rules = ZoneRules(release=tzdata.IANA_VERSION, tzif=base64.b64encode(content).decode())
    return rules if content.startswith(b"TZif") else None


@cache
def _zone_info(tzif: str) -> ZoneInfo:
    return ZoneInfo.from_file(io.BytesIO(base64.b64decode(tzif)))


class Zone(tzinfo):
    """A time zone under rules that each hold from a date on. The first also hold before theirs."""

    def __init__(self, key: str, rules: Sequence[tuple[date, ZoneRules]] = ()) -> None:
        """With no `rules`, the installed ones serve. Raises KeyError, ValueError or OSError for an unknown zone."""
        self.key, self._rules = key, list(rules)
        if not rules and (installed := installed_rules(key)):
            rules = [(date.min, installed)]
        self._since = [since for since, _ in rules[1:]]
        # An old book may have a name that only its machine knows, such as "localtime".
        self._zones = [_zone_info(each["tzif"]) for _, each in rules] or [ZoneInfo(key)]

    def __reduce__(self) -> tuple[type["Zone"], tuple[object, ...]]:
        return Zone, (self.key, self._rules)

    def __str__(self) -> str:
        return self.key

    def _at(self, moment: datetime | None) -> ZoneInfo:
        return self._zones[bisect_right(self._since, moment.date()) if moment else -1]

    def utcoffset(self, moment: datetime | None) -> timedelta | None:
        """Return how far the wall clock is ahead of UTC."""
        return self._at(moment).utcoffset(moment)

    def dst(self, moment: datetime | None) -> timedelta | None:
        """Return how much of that is summer time."""
        return self._at(moment).dst(moment)

    def tzname(self, moment: datetime | None) -> str | None:
        """Return the abbreviation, such as CET."""
        return self._at(moment).tzname(moment)

    def fromutc(self, moment: datetime) -> datetime:
        """Return the wall clock for a time whose fields are in UTC."""
        zone = self._at(moment)
        return zone.fromutc(moment.replace(tzinfo=zone)).replace(tzinfo=self)

    def wall_clocks(self, instants: pl.Series) -> pl.Series:
        """Return instants, as microseconds or as datetimes in UTC, as datetimes with no zone on the wall clock."""
        instants_us = instants.cast(pl.Int64)
        offsets_us = _offsets_us(instants_us, lambda at: self.fromutc(at.replace(tzinfo=self)).utcoffset())
        return (instants_us + offsets_us).cast(pl.Datetime("us"))

    def instants_us(self, wall_us: pl.Series) -> tuple[pl.Series, pl.Series]:
        """Return the earlier and the later instant at which the wall clock showed each time; null if it never did."""
        early = wall_us - _offsets_us(wall_us, self.utcoffset)
        late = wall_us - _offsets_us(wall_us, lambda at: self.utcoffset(at.replace(fold=1)))
        skipped = (early > late).fill_null(False)
        return early.set(skipped, None), late.set(skipped, None)


def _offsets_us(times_us: pl.Series, offset_at: Callable[[datetime], timedelta | None]) -> pl.Series:
    """Return the offset at each time. It is asked for twice a day, and for each time only on a day that it changes."""

    def at_each(values_us: NDArray[np.int64]) -> NDArray[np.int64]:
        offsets = (offset_at(_EPOCH + each * _MICROSECOND) or timedelta() for each in values_us.tolist())
        return np.array([each // _MICROSECOND for each in offsets], dtype=np.int64)

    values_us = times_us.fill_null(0).to_numpy()
    day_of = values_us // _DAY_US
    days = pl.Series(day_of).unique().sort().to_numpy()
    opening, closing = at_each(days * _DAY_US), at_each((days + 1) * _DAY_US - 1)
    index = np.searchsorted(days, day_of)
    offsets_us, changing = opening[index], (opening != closing)[index]
    distinct_us, inverse = np.unique(values_us[changing], return_inverse=True)
    offsets_us[changing] = at_each(distinct_us)[inverse]
    return pl.Series(offsets_us)
