"""Where to draw each tank's movements and levels on a timeline. Places across it are in per cent of its width."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import polars as pl

from ledger.events.times import HOUR_US, Calendar, days_between

col = pl.col
_LEAST_WIDTH_PCT, _MOST_POINTS, _MOST_TICKS = 0.6, 400, 8


class Bar(NamedTuple):
    """An entry in a tank's lane. Those that overlap get a `track` each, counted from 0."""

    entry: Mapping[str, Any]
    left: float
    width: float
    track: int
    is_inward: bool


class Timeline(NamedTuple):
    """The span that is drawn."""

    start_us: int
    end_us: int

    def across(self, instant_us: int) -> float:
        """Return an instant's place. One outside the span is at its edge."""
        return round(100 * min(max((instant_us - self.start_us) / (self.end_us - self.start_us), 0), 1), 2)

    def ticks(self, calendar: Calendar) -> list[tuple[float, str]]:
        """Return the place and the label of each grid line: days, or for a single day, hours."""
        days = days_between(calendar.day_of(self.start_us + 1), calendar.day_of(self.end_us))
        if len(days) == 1:
            instants_us = range(self.start_us, self.end_us, 4 * HOUR_US)
            return [(self.across(us), f"{calendar.local(us):%H:%M}") for us in instants_us]
        shown = days[:: -(-len(days) // _MOST_TICKS)]
        return [(self.across(calendar.start_us(day)), f"{day.day} {day:%b}") for day in shown]

    def bars(self, tank: str, entries: Iterable[Mapping[str, Any]]) -> list[Bar]:
        """Return the bars of a tank's entries, each on the first track that is free."""
        bars: list[Bar] = []
        ends: list[float] = []
        for entry in sorted(entries, key=lambda entry: entry["started"]):
            left, right = (
                min(self.across(entry["started"]), 100 - _LEAST_WIDTH_PCT),
                self.across(entry["until"]),
            )
            width = max(round(right - left, 2), _LEAST_WIDTH_PCT)
            track = next((n for n, end in enumerate(ends) if end <= left + 0.01), len(ends))
            ends[track : track + 1] = [left + width]
            bars.append(Bar(entry, left, width, track, entry["to"] == tank))
        return bars

    def level_line(self, dips: pl.DataFrame) -> str:
        """Return the points of an SVG line in a box of 100 by 100, from rows of `tank_levels`.

        The scale is the tank's own range, but at least 200 mm, so that a gauge's scatter does not look like a movement.
        """
        low, high = dips.select(low=col("height").min(), high=col("height").max()).row(0)
        middle, size = (low + high) / 2, max(high - low, 200)
        drawn = pl.concat([dips[:-1].gather_every(dips.height // _MOST_POINTS + 1), dips[-1:]])
        return " ".join(
            f"{100 * (us - self.start_us) / (self.end_us - self.start_us):.2f},{50 - 84 * (height - middle) / size:.1f}"
            for us, height in drawn.select("time", "height").iter_rows()
        )
