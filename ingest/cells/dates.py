"""Parse the date in a cell. Whether the day or the month comes first is settled by all the cells together."""

import re
from collections.abc import Iterable
from datetime import date
from typing import NamedTuple

from ingest.cells.words import concepts, folded
from ledger.events.times import YEARS

DATE_ORDERS = ("day-first", "month-first")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? |^(?:mo|di|mi|do|fr|sa|so)\.?,? ")
_FILLERS = ("st", "nd", "rd", "th", "er", "of", "de", "at", "г", "m", "d", "年", "月", "日", "년", "월", "일")


class DateReadings(NamedTuple):
    """The date that a text gives if the day comes first, and if the month does. None is no valid date."""

    day_first: date | None = None
    month_first: date | None = None

    def in_order(self, order: str | None) -> date | None:
        """Return the date in one of DATE_ORDERS. With no order, return None unless both readings agree."""
        if order is None:
            return self.day_first if self.day_first == self.month_first else None
        return self.day_first if order == DATE_ORDERS[0] else self.month_first


def _date(year: str, month: str | int, day: str) -> date | None:
    """Return the date, or None if it is not valid. Two-digit years run from 1970 to 2069."""
    if len(year) not in (2, 4) or len(day) > 2 or len(str(month)) > 2:
        return None
    full_year = int(year) + (0 if len(year) == 4 else 2000 if int(year) < 70 else 1900)
    try:
        return date(full_year, int(month), int(day)) if full_year in YEARS else None
    except ValueError:
        return None


def _month(word: str) -> int | None:
    months = concepts("months")
    month = months.get(word[:4]) or months.get(word[:3])
    return int(month) if month and len(word) < 12 else None


def parse_date(text: str) -> DateReadings:
    """Return both readings of a date, which may have a weekday, a named month, or no separators."""
    text = _WEEKDAY.sub("", folded(text[:60]).strip())
    if re.search(r"[^\w\s,./'-]", text):
        return DateReadings()
    parts = [part for part in re.findall(r"[0-9]+|[^\W0-9]+", text) if part not in _FILLERS]
    if len(parts) == 1 and re.fullmatch(r"[0-9]{8}", text):
        parts = [text[:4], text[4:6], text[6:]]
    numbers = [part for part in parts if part.isascii() and part.isdigit()]
    if len(parts) != 3 or len(numbers) < 2:
        return DateReadings()
    if len(numbers) == 2:
        month = _month(next(part for part in parts if part not in numbers))
        year, day = numbers if len(numbers[0]) == 4 else numbers[::-1]
        return DateReadings(*[_date(year, month, day) if month else None] * 2)
    first, second, third = numbers
    if len(first) == 4:
        return DateReadings(*[_date(first, second, third)] * 2)
    return DateReadings(_date(third, second, first), _date(third, first, second))


def orders_shown(days: Iterable[DateReadings]) -> set[str]:
    """Return the date orders that at least one of the dates is valid in alone."""
    return {
        DATE_ORDERS[day.day_first is None]
        for day in days
        if (day.day_first is None) != (day.month_first is None)
    }


def may_start_with_year(texts: Iterable[str]) -> bool:
    """Return whether 26-03-04 could as well be 4 March 2026.

    Dashes suggest it, and so does a last number that changes while the first does not.
    """
    short = [
        found for text in texts if (found := re.fullmatch(r"(\d\d)([-/.])(?:0\d|1[0-2])\2([0-3]\d)", text))
    ]
    firsts, lasts = {found[1] for found in short}, {found[3] for found in short}
    return len(firsts) == 1 and (len(lasts) > 1 or short[0][2] == "-")
