"""Find the columns that give each time: date and time of day together or apart, and the times in and out."""

import re
from typing import NamedTuple

from ingest.cells.headings import TIME_MEANINGS
from ingest.files.grid import TYPED_POINT
from ingest.sheets.sheet import Column, Sheet
from ledger.events.measurements import CALIBRATION, Kind

_CLOCK_ALONE = re.compile(
    rf"(?i)(?:(?:1899-12-3[01]|19(?:00|04|70)-01-01)[T ].*|\d\d?[:h]\d\d(?!.*\d[-/.]\d+[-/.]\d).*"
    rf"|\d\d?\.\d\d(?:\.[0-5]\d)?|\d\d? ?[ap]\.?m\.?|\d{{1,4}}|\d{{6}}|0[.,{TYPED_POINT}]\d+)$"
)
_DOTTED = re.compile(r"\d\d?\.\d\d\.\d\d$")
_REAL_CLOCK = re.compile(
    rf"(?i)(?<![\d:+-])(?!0?0:00(?::00)?(?![:\d]))\d\d?[:h]\d\d|^\d{{5}}[.,{TYPED_POINT}]\d|^\d{{10,19}}$"
)


class TimeColumns(NamedTuple):
    """The columns of one time: `day`, which may hold the time of day too, and perhaps a separate `clock`.

    `shares_date` says that the date is the row's own, and not this clock's in particular.
    """

    day: Column
    clock: Column | None = None
    shares_date: bool = False

    @property
    def parts(self) -> list[Column]:
        """Return the one or two columns, the date's first."""
        return [self.day, self.clock] if self.clock else [self.day]

    @property
    def is_timed(self) -> bool:
        """Return whether there is a time of day: a clock column, or some cell with a time other than midnight."""
        return bool(self.clock) or any(map(_REAL_CLOCK.search, self.day.sample))


def is_time(column: Column) -> bool:
    """Return whether any sampled cell looks like a date or a time of day."""
    return any(re.search(r"\d:\d\d|\d[-/.]\w+[-/.]\d\d(?!\d[.,]|\d$)", cell) for cell in column.sample)


def clocks_among(columns: list[Column]) -> list[Column]:
    """Return the columns that mostly hold a time of day alone. 01.03.26 is a date, unless another column is surely
    that.
    """

    def mostly(column: Column, pattern: re.Pattern[str]) -> bool:
        return 2 * sum(bool(pattern.match(cell)) for cell in column.sample) > len(column.sample)

    clocks = [column for column in columns if mostly(column, _CLOCK_ALONE)]
    dotted = [column for column in clocks if mostly(column, _DOTTED)]
    return [column for column in clocks if len(clocks) < len(columns) or column not in dotted[:1]]


def _best_column(columns: list[Column], meaning: str, rivals: dict[str, list[Column]]) -> Column | None:
    """Return the best of the columns with one meaning, and add to `rivals` if an equally good one differs."""

    def rank(column: Column) -> tuple[bool, bool, bool, int]:
        return (
            not column.assigned,
            not column.sample,
            not TimeColumns(column).is_timed,
            max(column.heading.rank, 1),
        )

    best = [column for column in columns if rank(column) == min(map(rank, columns))]
    best = [column for column in best if column.text == meaning] or best
    if not all(column.cells.equals(best[0].cells) for column in best):
        rivals[meaning] = best
    return best[0] if best else None


def _columns_by_meaning(sheet: Sheet, rivals: dict[str, list[Column]]) -> dict[str, TimeColumns]:
    """Return the columns of each time that the sheet has, such as "started" or "tare_time"."""
    days: dict[str, Column | None] = {}
    clocks: dict[str, Column | None] = {}
    for meaning in TIME_MEANINGS:
        columns = sheet.columns_meaning(meaning)
        alone = clocks_among(columns)
        days[meaning] = _best_column([column for column in columns if column not in alone], meaning, rivals)
        clocks[meaning] = _best_column(alone, meaning, rivals)
    shared = days["time"] or days["started"] or days["ended"]
    moments = {}
    for meaning in TIME_MEANINGS:
        day, clock = days[meaning], clocks[meaning]
        if day and (day.sample or sheet.rows.is_empty()):
            moments[meaning] = TimeColumns(
                day, None if TimeColumns(day).is_timed and not (clock and clock.assigned) else clock
            )
        elif clock and shared:
            moments[meaning] = TimeColumns(shared, clock, shares_date=True)
        elif (only := day or clock) and (meaning == "time" or not shared):
            moments[meaning] = TimeColumns(only)
    return moments


def find_time_columns(
    sheet: Sheet, kind: Kind
) -> tuple[dict[str, list[TimeColumns]], dict[str, list[Column]]]:
    """Return the times from which each time field is read, and the columns that are rivals for a field.

    Where a field has several times, the latest of them counts.
    """
    rivals: dict[str, list[Column]] = {}
    found = _columns_by_meaning(sheet, rivals)
    plain = found.get("time")
    plain_time_wins = (
        plain and plain.is_timed and (plain.day.assigned or plain.day.text == "time" or not kind.number)
    )
    if kind is CALIBRATION:
        meanings = {
            "time": ["started" if "started" in found else "time"],
            "until": ["until" if "until" in found else "ended"],
        }
    else:
        # A movement counts when it ended, and a weighing at the later of its two.
        ends = [
            meaning
            for meaning in ("ended", "gross_time", "tare_time")
            if meaning in found and not plain_time_wins
        ]
        begun = ["started"] if "started" in found else []
        only_start = not plain or (begun and found["started"].shares_date and not plain.is_timed)
        meanings = {"time": (begun + ends if ends else begun if only_start else ["time"])}
        # A column of ends that is blank throughout leaves every entry open, whatever other times there are.
        no_ends = sheet.columns_meaning("ended") and not ends and not plain_time_wins
        if kind.may_be_open and begun and (no_ends or meanings["time"] == begun):
            meanings = {"started": begun}
        elif "started" in kind.schema and meanings["time"] != begun:
            meanings["started"] = begun
    moments = {
        name: [found[meaning] for meaning in listed if meaning in found] for name, listed in meanings.items()
    }
    parts = {part for listed in moments.values() for moment in listed for part in moment.parts}
    return (
        {name: listed for name, listed in moments.items() if listed},
        {
            "time" if meaning not in meanings else meaning: tied
            for meaning, tied in rivals.items()
            if tied[0] in parts
        },
    )
