"""The errors of what has to be assumed in sizing movements: a steady rate, and the times in the log."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from math import sqrt

import numpy as np

from ledger.projections.movements.network import NOTHING, Figure, Interval, Part, RateVariation
from ledger.projections.movements.split_by_time import RATE_VARIATION_SHARES, rate_variation_source
from ledger.uncertainty.contributions import Contributions, Errors
from ledger.uncertainty.sources import Source

# How far a rate strays from its mean, as a standard deviation. A batch is pumped fairly steadily, but for its start and
# its end. Separate movements along one route may run at quite different rates, and so may one at another time.
BATCH_VARIATION, LUMPED_VARIATION = 0.25, 0.5
_LOG = "movement log:"


class Guesses:
    """Hands out error rows, numbered from `first_row`, for the assumptions that the solver makes."""

    def __init__(self, first_row: int) -> None:
        self._first_row = self._next_row = first_row
        self._errors: dict[Source, list[tuple[int, float, int]]] = defaultdict(list)
        self._margins: dict[Part, int] = {}

    def for_trial(self) -> "Guesses":
        """Return guesses whose rows will never be used."""
        return Guesses(self._next_row)

    def _new_row(self) -> int:
        self._next_row += 1
        return self._next_row - 1

    def rate_variation(self, device: str, event: int, size_kg: float) -> RateVariation:
        """Return the variation of the rate of the flow that an event measured."""
        first_row = self._next_row
        for mode, share in enumerate(RATE_VARIATION_SHARES):
            self._errors[rate_variation_source(device, mode)].append(
                (self._new_row(), share * size_kg, event)
            )
        return RateVariation(first_row, size_kg)

    def of_sharing(self, interval: Interval, parts: Sequence[Part], mass_kg: float) -> RateVariation:
        """Return the variation of the rate at which an interval's parts moved `mass_kg` between them."""
        relative = BATCH_VARIATION if len({part.flow for part in parts}) == 1 else LUMPED_VARIATION
        event = interval.positions[1] or parts[0].entry or 0
        return self.rate_variation(f"tank:{interval.place}", event, relative * abs(mass_kg))

    def at_same_rate(self, part: Part, figure: Figure) -> Figure:
        """Return the figure with the error of taking a part's amounts from the rate at another time."""
        row, u_kg = self._new_row(), LUMPED_VARIATION * abs(figure.amounts[0]) / 1e3
        source = Source(_LOG, "flow beyond its readings", "random", str(part.start_us))
        self._errors[source].append((row, u_kg, part.entry or 0))
        return figure.plus(Figure(NOTHING, {row: 1.0}, u_kg**2))

    def of_margin(self, part: Part) -> Figure:
        """Return nothing, with the error of trusting a logged time. Its size follows once the flow's rate is known."""
        self._margins[part] = self._new_row()
        return Figure(NOTHING, {self._margins[part]: 1.0}, 0.0)

    def errors(self, by_flow: Mapping[int, Sequence[Part]]) -> Errors:
        """Return the errors of all the rows handed out, once every part has its figure."""
        for part, row in self._margins.items():
            running = [
                each for each in by_flow[part.flow] if each.running_us and abs(each.day - part.day) <= 1
            ]
            if not running:
                continue
            beside = min(
                running, key=lambda each: (each.route != part.route, abs(each.start_us - part.start_us))
            )
            kg_per_us = abs(beside.figure.amounts[0]) / 1e3 / beside.running_us if beside.figure else 0.0
            # The true time is anywhere in the tolerance, so half the time nothing ran in the margin at all.
            u_kg = kg_per_us * (part.end_us - part.start_us) / sqrt(6)
            which = "start" if part.start_us < beside.start_us else "end"
            self._errors[Source(_LOG, "logged time", "random", which)].append((row, u_kg, part.entry or 0))
        contributions = Contributions()
        contributions.new_rows(self._next_row - self._first_row)
        for source, listed in self._errors.items():
            rows, kg, events = map(np.array, zip(*listed, strict=True))
            contributions.add(source, rows - self._first_row, kg, events)
        return contributions.errors()
