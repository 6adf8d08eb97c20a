"""Which columns say when: one with both, or a date and a clock apart; the time in and the time out."""

import re
from typing import NamedTuple

from ingest.files.grid import POINT
from ingest.sheets.sheet import Column, Sheet
from ledger.events.measurements import CALIBRATION, Kind

TIMES = ("time", "started", "ended", "gross_time", "tare_time", "until")
_CLOCK_ALONE = re.compile(
    rf"(?i)(?:(?:1899-12-3[01]|19(?:00|04|70)-01-01)[T ].*|\d\d?[:h]\d\d(?!.*\d[-/.]\d+[-/.]\d).*"
    rf"|\d\d?\.\d\d(?:\.[0-5]\d)?|\d\d? ?[ap]\.?m\.?|\d{{1,4}}|\d{{6}}|0[.,{POINT}]\d+)$"
)
_DOTTED = re.compile(r"\d\d?\.\d\d\.\d\d$")
_REAL_CLOCK = re.compile(
    rf"(?i)(?<![\d:+-])(?!0?0:00(?::00)?(?![:\d]))\d\d?[:h]\d\d|^\d{{5}}[.,{POINT}]\d|^\d{{10,14}}$"
)


class Moment(NamedTuple):
    """`borrowed` says that the day is the row's own, and not this clock's in particular."""

    day: Column
    clock: Column | None = None
    borrowed: bool = False

    @property
    def parts(self) -> list[Column]:
        return [self.day, self.clock] if self.clock else [self.day]

    @property
    def is_timed(self) -> bool:
        return bool(self.clock) or any(map(_REAL_CLOCK.search, self.day.sample))


def is_time(column: Column) -> bool:
    return any(re.search(r"\d:\d\d|\d[-/.]\w+[-/.]\d\d(?!\d[.,]|\d$)", cell) for cell in column.sample)


def _clocks_among(columns: list[Column]) -> list[Column]:
    """01.03.26 is a date, unless another column is surely that."""

    def mostly(column: Column, pattern: re.Pattern[str]) -> bool:
        return 2 * sum(bool(pattern.match(cell)) for cell in column.sample) > len(column.sample)

    clocks = [column for column in columns if mostly(column, _CLOCK_ALONE)]
    dotted = [column for column in clocks if mostly(column, _DOTTED)]
    return [column for column in clocks if len(clocks) < len(columns) or column not in dotted[:1]]


def _best(columns: list[Column], role: str, ties: dict[str, list[Column]]) -> Column | None:
    def rank(column: Column) -> tuple[bool, bool, bool, int]:
        return not column.told, not column.sample, not Moment(column).is_timed, max(column.heading.rank, 1)

    best = [column for column in columns if rank(column) == min(map(rank, columns))]
    best = [column for column in best if column.text == role] or best
    if not all(column.cells.equals(best[0].cells) for column in best):
        ties[role] = best
    return best[0] if best else None


def _by_role(sheet: Sheet, ties: dict[str, list[Column]]) -> dict[str, Moment]:
    days: dict[str, Column | None] = {}
    clocks: dict[str, Column | None] = {}
    for role in TIMES:
        columns = sheet.meaning(role)
        alone = _clocks_among(columns)
        days[role] = _best([column for column in columns if column not in alone], role, ties)
        clocks[role] = _best(alone, role, ties)
    shared = days["time"] or days["started"] or days["ended"]
    moments = {}
    for role in TIMES:
        day, clock = days[role], clocks[role]
        if day and (day.sample or sheet.rows.is_empty()):
            moments[role] = Moment(
                day, None if Moment(day).is_timed and not (clock and clock.told) else clock
            )
        elif clock and shared:
            moments[role] = Moment(shared, clock, borrowed=True)
        elif (only := day or clock) and (role == "time" or not shared):
            moments[role] = Moment(only)
    return moments


def moments_of(sheet: Sheet, kind: Kind) -> tuple[dict[str, list[Moment]], dict[str, list[Column]]]:
    """For each time field, the moments of which it is the latest; and the columns that vie for a field."""
    ties: dict[str, list[Column]] = {}
    found = _by_role(sheet, ties)
    plain = found.get("time")
    stands = plain and plain.is_timed and (plain.day.told or plain.day.text == "time" or not kind.number)
    if kind is CALIBRATION:
        roles = {
            "time": ["started" if "started" in found else "time"],
            "until": ["until" if "until" in found else "ended"],
        }
    else:
        # A movement counts when it ended, and a weighing at the later of its two.
        ends = [role for role in ("ended", "gross_time", "tare_time") if role in found and not stands]
        begun = ["started"] if "started" in found else []
        only_start = not plain or (begun and found["started"].borrowed and not plain.is_timed)
        roles = {"time": (begun + ends if ends else begun if only_start else ["time"])}
        if "started" in kind.schema and roles["time"] != begun:
            roles["started"] = begun
    moments = {name: [found[role] for role in listed if role in found] for name, listed in roles.items()}
    parts = {part for listed in moments.values() for moment in listed for part in moment.parts}
    return (
        {name: listed for name, listed in moments.items() if listed},
        {"time" if role not in roles else role: tied for role, tied in ties.items() if tied[0] in parts},
    )
