"""Numbers and times as the site's people write them, turned into the ledger's notation and back."""

import re
from contextlib import suppress
from datetime import datetime
from typing import Any

import numpy as np

from ingest.cells.dates import parse_date
from ledger.errors import RefusedError
from ledger.events.fields import FIELDS
from ledger.events.times import parse_moment, to_us
from ledger.site.history import SiteHistory

_DAY_AND_CLOCK = re.compile(r"(.*?)(?:[ ,]+([0-9]{1,2})[:.]([0-9]{2}(?::[0-9]{2})?))?", re.DOTALL)


class Notation:
    """The date order and the decimal mark of the site file's [files]. What could mean two things is refused."""

    def __init__(self, history: SiteHistory) -> None:
        self._calendar, self._order = history.calendar, history.latest.files.date_order
        self.mark = history.latest.files.decimal_mark or "."
        day_first = "%d.%m.%Y" if self.mark == "," else "%d/%m/%Y"
        self._day_format = {"day-first": day_first, "month-first": "%m/%d/%Y", None: "%Y-%m-%d"}[self._order]

    @property
    def time_pattern(self) -> str:
        """How a time is written, as a hint in an empty field: "DD.MM.YYYY HH:MM"."""
        return self._day_format.replace("%d", "DD").replace("%m", "MM").replace("%Y", "YYYY") + " HH:MM"

    def read(self, field: str, typed: str) -> str:
        """Return what was typed in a field as `record_entries` takes it. That refuses what is no number or time."""
        text, form = typed.strip(), FIELDS[field].type
        return self._number(text) if form == "number" else self._time(text) if form == "time" else text

    def write(self, field: str, value: Any) -> str:
        """Return a recorded value as it would be typed. Reading that gives the very same value."""
        if value is None:
            return ""
        if FIELDS[field].type == "number":
            return np.format_float_positional(float(value), trim="-").replace(".", self.mark)
        if FIELDS[field].type == "text":
            return str(value)
        instant_us = to_us(datetime.fromisoformat(value)) if isinstance(value, str) else value
        local = self._calendar.local(instant_us)
        text = local.strftime(f"{self._day_format} %H:%M{':%S' * bool(local.second)}")
        # The hour that a clock change repeats needs its offset.
        with suppress(RefusedError):
            if to_us(parse_moment(self._time(text), self._calendar.zone)) == instant_us:
                return text
        return local.isoformat(" ")

    def _number(self, text: str) -> str:
        other, text = "," if self.mark == "." else ".", text.replace("−", "-")
        if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}[{other}]\d{{3}}", text):
            raise RefusedError(
                f"could mean two things; write {text.replace(other, '')} or {text.replace(other, self.mark)}"
            )
        if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}([{other}\s'’]\d{{3}})+([{self.mark}]\d*)?", text):
            text = re.sub(rf"[{other}\s'’]", "", text)
        # A phone's keypad may offer only the other mark.
        return text.replace(",", ".")

    def _time(self, text: str) -> str:
        found = _DAY_AND_CLOCK.fullmatch(text[:80])
        assert found
        written, hour, minute = found.groups()
        day_first, month_first = parse_date(written)
        if not (day_first or month_first):
            return text
        if not re.search(r"[0-9]{4}", written):
            raise RefusedError("expected the year in full, with four digits")
        if not self._order and day_first and month_first and day_first != month_first:
            raise RefusedError(f"could be {day_first} or {month_first}; write it as one of those")
        day = {"day-first": day_first, "month-first": month_first, None: day_first or month_first}[
            self._order
        ]
        if not day:
            raise RefusedError(f"expected a time written as {self.time_pattern}")
        return f"{day} {int(hour):02}:{minute}" if hour else str(day)
