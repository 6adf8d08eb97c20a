"""Choose the tank readings at which flows are cut. A gauge may be read every minute; the books need a few a day.

They are the reading for each day's end, the dips taken for movements, and the readings around each flow that has to be
sized. The choice rests on times alone, so it is made before anything is converted.
"""

from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ledger.metrology.arrays import Ints
from ledger.projections.movements.place_times import connected


class Span(NamedTuple):
    """When a flow runs between two places: as stated, and at the outside."""

    source: str | None
    destination: str | None
    earliest_us: int
    start_us: int
    end_us: int
    latest_us: int

    @property
    def tolerance_us(self) -> int:
        """How far its stated times may be off."""
        return max(self.start_us - self.earliest_us, self.latest_us - self.end_us)


def reading_for(times_us: Sequence[int], at_us: int, window_us: int) -> int:
    """Return the index of the reading for the stock at a time: the nearest in the window, else the last before.

    Of two equally near, the later is taken. The index is -1 where all the readings come after the window.
    """
    after = bisect_left(times_us, at_us)
    if after == len(times_us) or times_us[after] - at_us > window_us:
        return after - 1
    return after - 1 if after and at_us - times_us[after - 1] < times_us[after] - at_us else after


def bounding_readings(
    readings_us: Mapping[str, Ints],
    fixed_us: Mapping[str, Iterable[int]],
    to_size: Sequence[Span],
    running_us: Mapping[str, tuple[Ints, Ints]],
    day_ends_us: Sequence[int],
) -> dict[str, list[int]]:
    """Return the times, in order, of the readings at which each tank's flows are cut.

    `readings_us` are each tank's usable readings, and `fixed_us` those that are taken in any case. `running_us` has the
    starts and the ends, each in order, of all that flows at a tank for some time.

    A flow is bounded by readings at which nothing is running, so that no other flow need be cut. Only where flows then
    cannot be told apart are the readings between their starts and ends used as well.
    """
    chosen = {tank: set(fixed_us.get(tank, ())) for tank in readings_us}
    by_tank: dict[str, list[Span]] = defaultdict(list)
    for span in to_size:
        for tank in chosen.keys() & {span.source, span.destination}:
            by_tank[tank].append(span)
    for tank, spans in by_tank.items():
        times_us, (starts_us, ends_us) = readings_us[tank], running_us[tank]
        at_rest = np.searchsorted(starts_us, times_us, "left") == np.searchsorted(ends_us, times_us, "right")
        quiet_us = np.union1d(times_us[at_rest], np.fromiter(chosen[tank], np.int64))
        chosen[tank].update(_around(quiet_us.data, spans))
    ordered = {tank: sorted(times_us) for tank, times_us in chosen.items()}
    # A memory view is searched as fast as a list, and copies nothing.
    every_us = {tank: np.ascontiguousarray(readings_us[tank]).data for tank in by_tank}
    for span, first_us, last_us in _entangled(to_size, ordered, day_ends_us):
        for tank in chosen.keys() & {span.source, span.destination}:
            found_us = (*_around(every_us[tank], [span]), *_at_ends(every_us[tank], span))
            chosen[tank].update(at_us for at_us in found_us if first_us < at_us < last_us)
    _cut_both_ends_alike(chosen, every_us, by_tank)
    return {tank: sorted(times_us) for tank, times_us in chosen.items()}


def _around(times_us: Sequence[int], spans: Iterable[Span]) -> Iterable[int]:
    """Yield the last time before each span and the first after it, outside its tolerance."""
    for span in spans:
        before, after = bisect_right(times_us, span.earliest_us) - 1, bisect_left(times_us, span.latest_us)
        yield from (times_us[index] for index in (before, after) if 0 <= index < len(times_us))


def _at_ends(times_us: Sequence[int], span: Span) -> Iterable[int]:
    """Yield the times nearest to a span's start and to its end, where they are within its tolerance."""
    for at_us in (span.start_us, span.end_us):
        index = reading_for(times_us, at_us, span.tolerance_us)
        if index >= 0 and at_us - times_us[index] <= span.tolerance_us:
            yield times_us[index]


def _entangled(
    spans: Sequence[Span], chosen_us: Mapping[str, Sequence[int]], day_ends_us: Sequence[int]
) -> Iterable[tuple[Span, int, int]]:
    """Yield the flows that the chosen readings cannot tell apart, each with the start and end of the day in question.

    Take the intervals between readings as nodes, and each day of a flow as an edge. Flows can be told apart where they
    form a tree, in which all the places that have no readings count as one node.
    """
    edges = []
    for span in spans:
        first, last = bisect_right(day_ends_us, span.start_us), bisect_left(day_ends_us, span.end_us)
        for day in range(max(first, 1), min(last + 1, len(day_ends_us))):
            day_us = day_ends_us[day - 1], day_ends_us[day]
            middle_us = (max(span.start_us, day_us[0]) + min(span.end_us, day_us[1])) // 2
            ends = [tank for tank in (span.source, span.destination) if tank and chosen_us.get(tank)]
            if nodes := [(tank, bisect_left(chosen_us[tank], middle_us), day) for tank in ends]:
                edges.append((nodes, span, day_us))
    tree_of = connected((nodes[0], nodes[-1]) for nodes, _, _ in edges)
    sizes = Counter(tree_of.values())
    all_edges = Counter(tree_of[nodes[0]] for nodes, _, _ in edges)
    inner_edges = Counter(tree_of[nodes[0]] for nodes, _, _ in edges if len(nodes) == 2)
    for nodes, span, day_us in edges:
        tree = tree_of[nodes[0]]
        if all_edges[tree] > sizes[tree] or inner_edges[tree] >= sizes[tree]:
            yield span, *day_us


def _cut_both_ends_alike(
    chosen: dict[str, set[int]], every_us: Mapping[str, Sequence[int]], by_tank: Mapping[str, Sequence[Span]]
) -> None:
    """Where a reading cuts a flow between two tanks, take the other tank's reading of that time too."""
    waiting = [
        (tank, span, at_us)
        for tank, spans in by_tank.items()
        for times_us in [sorted(chosen[tank])]
        for span in spans
        for at_us in times_us[
            bisect_right(times_us, span.earliest_us) : bisect_left(times_us, span.latest_us)
        ]
    ]
    while waiting:
        tank, span, at_us = waiting.pop()
        other = span.source if tank == span.destination else span.destination
        if other is None or other not in every_us:
            continue
        index = reading_for(every_us[other], at_us, span.tolerance_us)
        if (
            index < 0
            or at_us - (read_us := every_us[other][index]) > span.tolerance_us
            or read_us in chosen[other]
        ):
            continue
        chosen[other].add(read_us)
        waiting += [
            (other, each, read_us) for each in by_tank[other] if each.earliest_us < read_us < each.latest_us
        ]
