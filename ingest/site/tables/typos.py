"""Find the rows of a capacity table that cannot be right: out of order, or off a line that their neighbours keep
to.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from ledger.errors import Note, Problem

# The share of a tank's capacity that its calibration is good to, roughly. A smaller typo is only noted.
_HARMLESS_FRACTION = 0.001


class TablePoint(NamedTuple):
    """A row of a capacity table. `gauge` and `volume` are its cells as written, and `column` heads the volume."""

    gauge_mm: float
    volume_m3: float
    row: int
    gauge: str
    volume: str
    column: str


def find_typos(points: Sequence[TablePoint], rising: bool, file: str, notes: list[Note]) -> Iterator[Problem]:
    """Yield a problem for each point that cannot be right.

    One that is in order, and too small to matter, is only noted.

    `points` are in order of their gauge. `rising` says that the volume rises with it, as with levels and not
    ullages.
    """

    def problem(point: TablePoint, expected: str) -> Problem:
        return Problem(f"at {point.gauge}, expected {expected}", file, point.row, point.column, point.volume)

    sound: list[TablePoint] = []
    for point in points:
        if point.volume_m3 < 0:
            yield problem(point, "zero or more")
        elif sound and point.gauge_mm == sound[-1].gauge_mm:
            yield problem(
                point, f"each reading once; row {sound[-1].row} has it too, with {sound[-1].volume}"
            )
        else:
            sound.append(point)
    # From here on the volume rises, and a distance is a difference of gauges.
    sound = sound if rising else [point._replace(gauge_mm=-point.gauge_mm) for point in reversed(sound)]
    found = dict(_out_of_order(sound))
    for n, expected in () if found else _off_the_line(sound):
        if (
            0 < n < len(sound) - 1
            and abs(_deviation_m3(*sound[n - 1 : n + 2])) < _HARMLESS_FRACTION * sound[-1].volume_m3
        ):
            notes.append(Note(f"{problem(sound[n], expected)}. It was kept as it stands."))
        else:
            found[n] = expected
    for n in sorted(found):
        yield problem(sound[n], found[n])


def _deviation_m3(before: TablePoint, point: TablePoint, after: TablePoint) -> float:
    """Return how far the point's volume lies above the line through two others."""
    return point.volume_m3 - before.volume_m3 - _slope(before, after) * (point.gauge_mm - before.gauge_mm)


def _slope(first: TablePoint, second: TablePoint) -> float:
    """Return the rise in volume between two points, in m³ per mm."""
    return (second.volume_m3 - first.volume_m3) / (second.gauge_mm - first.gauge_mm)


def _between(before: TablePoint, after: TablePoint) -> str:
    return f"a volume between the {before.volume} at {before.gauge} and the {after.volume} at {after.gauge}"


def _out_of_order(points: Sequence[TablePoint]) -> Iterator[tuple[int, str]]:
    """Yield the index of each point that makes the volume fall, and what was expected there.

    A fall is the fault of the row before it as often as of the row after.
    """
    kept: list[int] = []
    for n, point in enumerate(points):
        if not kept or point.volume_m3 >= (last := points[kept[-1]]).volume_m3:
            kept.append(n)
            continue
        before = points[kept[-2]] if len(kept) > 1 else None
        after = next((later for later in points[n + 1 : n + 4] if later.volume_m3 >= last.volume_m3), None)
        high_m3 = (
            abs(_deviation_m3(before, last, point)) if before and before.volume_m3 <= point.volume_m3 else 0.0
        )
        low_m3 = abs(_deviation_m3(last, point, after)) if after else 0.0
        if before and high_m3 > low_m3:
            yield kept.pop(), _between(before, point)
            if n == len(points) - 1 and high_m3 < point.volume_m3 / 4:
                yield n, f"at least the {last.volume} at {last.gauge}, unless that is the slip"
            kept.append(n)
        elif not before and not after and n + 1 < len(points):
            yield kept.pop(), f"at most the {point.volume} at {point.gauge}"
            kept.append(n)
        else:
            yield n, _between(last, after) if after else f"at least the {last.volume} at {last.gauge}"


def _are_steady(*slopes: float) -> bool:
    """Return whether the slopes are positive, and within a tenth of one another."""
    return 0 < max(slopes) <= 1.1 * min(slopes)


def _off_the_line(points: Sequence[TablePoint]) -> Iterator[tuple[int, str]]:
    """Yield the index of each point that is in order but off its neighbours' line, and what was expected there.

    Such a typo makes one step too long and the next too short.
    """
    slopes = [_slope(*pair) for pair in pairwise(points)]
    steps_m3 = sorted({round(b.volume_m3 - a.volume_m3, 9) for a, b in pairwise(points)})
    # The last digit of a rounded table makes its steps uneven by this much.
    rounding_m3 = min((b - a for a, b in pairwise(steps_m3)), default=0.0) if len(steps_m3) != 3 else 0.0
    for n in range(2, len(points) - 2):
        before, point, after = points[n - 1 : n + 2]
        deviation_m3 = abs(_deviation_m3(before, point, after))
        large = deviation_m3 > max(
            (after.volume_m3 - before.volume_m3) / 5, 2 * rounding_m3, 3 * _last_digit_m3(point)
        )
        if large and _are_steady(slopes[n - 2], _slope(before, after), slopes[n + 1]):
            yield n, f"about halfway: {_between(before, after)}"
    # At either end, a misplaced point or an extra digit leaves the order as it was.
    for n, inner, times in ((len(points) - 1, -1, 0.1), (0, 1, 10)) if len(points) > 2 else ():
        end, near, far = points[n], points[n + inner], points[n + 2 * inner]
        mended = end._replace(volume_m3=end.volume_m3 * times)
        if (
            _slope(end, near) > 5 * _slope(near, far) > 0
            and abs(_deviation_m3(far, mended, near))
            < abs(near.volume_m3 - far.volume_m3) / 2
            < mended.volume_m3 / 2
        ):
            yield (
                n,
                f"a volume in line with the {near.volume} at {near.gauge}; this is ten times too "
                f"{'large' if n else 'small'}",
            )


def _last_digit_m3(point: TablePoint) -> float:
    """Return what one in the last written digit of the volume is worth."""
    digits = "".join(filter(str.isdigit, point.volume))[:18]
    return point.volume_m3 / int(digits) if digits.isascii() and digits.strip("0") else 0.0
