"""Turn a historian's tags into a table for each instrument, with a row at each of the day's marks."""

from collections.abc import Callable
from decimal import Decimal

from ingest.cells.aliases import SiteIds
from ingest.cells.units import unit_named
from ingest.feeds.replies import FeedError, Reply, Table, Window
from ingest.feeds.samples import Role, TagHistory, Value
from ingest.feeds.settings import HistorianFeed
from ingest.layouts.model import Layout
from ingest.mapping.historian_tags import Tag, tag_in
from ledger.events.measurements import RATES
from ledger.events.times import Calendar, days_between, iso, to_datetime
from ledger.site.history import SiteHistory
from ledger.site.types import duration_us

# Returns a tag's history for a window, as known at a time. Raises TagError if the fault is that tag's alone.
HistoryOf = Callable[[str, Window, int], TagHistory]

_BASIS = "historian's samples"
_LAYOUT = Layout(decimal_mark=".", columns={_BASIS: "ignore"})
_ROLES: dict[str | None, Role] = {
    "total": "register",
    "level_mm": "level",
    "ullage_mm": "level",
    "volume_m3": "level",
}


class TagError(FeedError):
    """One tag cannot be read, though the server answers."""


def marks_us(calendar: Calendar, window: Window, every_us: int) -> list[int]:
    """Return the window's instants at which readings are booked: each day's start, and every so often after it."""
    days = days_between(calendar.day_of(window.after_us), calendar.day_of(window.until_us + 1))
    marks = (us for day in days for us in range(calendar.start_us(day), calendar.end_us(day), every_us))
    return [us for us in marks if window.after_us < us <= window.until_us]


def fetch_history(
    name: str, feed: HistorianFeed, history_of: HistoryOf, window: Window, site: SiteHistory, now_us: int
) -> Reply:
    """Return a table for each instrument whose tags could all be read, and the failures of the others."""
    reply, names, by_instrument = Reply(), SiteIds(site), dict[str, dict[str, Tag]]()
    for source, heading in feed.tags.items():
        tag = tag_in(heading, names)
        if not tag or not tag.heading.meaning:
            raise FeedError(
                f'{source}: expected a tank or meter and its reading, as in "T-1 level_mm"; found {heading!r}'
            )
        if tag.heading.meaning in ("rate", *RATES):
            raise FeedError(
                f"{source}: a rate read now and then does not add up to a quantity; use the meter's total"
            )
        by_instrument.setdefault(tag.instrument, {})[source] = tag
    window = window._replace(until_us=min(window.until_us, now_us))
    marks = marks_us(site.calendar, window, duration_us(feed.every))
    for instrument, tags in by_instrument.items():
        columns, bases = [], []
        try:
            for source, tag in tags.items() if marks else ():
                history = history_of(source, Window(marks[0], marks[-1]), now_us)
                unit = _unit_to_state(source, history.unit, tag)
                values = [history.at(us, _ROLES.get(tag.heading.meaning, "condition")) for us in marks]
                columns.append([_cell(each, unit) for each in values])
                bases.append([f"{source}: {', '.join(map(str, each.basis)) or 'none'}" for each in values])
        except TagError as error:
            reply.failures.append(f"{instrument}: {error}")
            continue
        lines = [
            [iso(to_datetime(us)), *(each[n] for each in columns), " | ".join(each[n] for each in bases)]
            for n, us in enumerate(marks)
        ]
        headings = ["time", *(feed.tags[source] for source in tags), _BASIS]
        file = f"{name}-{''.join(c if c.isalnum() else '-' for c in instrument)}.csv"
        reply.tables.append(Table(file, headings, lines, _LAYOUT, instrument))
    return reply


def _unit_to_state(source: str, stated: str, tag: Tag) -> str:
    """Return the historian's unit, if the feed names none. Raises TagError if the two disagree."""
    theirs, ours = unit_named(stated) if stated else None, tag.heading.unit
    if theirs and ours and theirs != ours:
        raise TagError(f"the historian has {source} in {stated}, but the feed reads it in {ours.name}")
    return stated if theirs and not ours else ""


def _cell(value: Value, unit: str) -> str:
    if isinstance(value.figure, str):
        return value.figure
    return f"{Decimal(str(value.figure)).normalize():f} {unit}".strip()
