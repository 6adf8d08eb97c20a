"""Work out the tanks' contents for a window, reading back only as far as they depend on earlier days.

A sample ends that dependence, and so does enough turnover. The cost of a night therefore does not grow with history.
"""

from collections.abc import Callable, Mapping

from ledger.book import Snapshot
from ledger.events.times import DAY_US
from ledger.frames import ints
from ledger.projections.conversion.converter import Converter
from ledger.projections.mixing.assays import MIXED, Assays, Property
from ledger.projections.mixing.inflows import Inflows
from ledger.projections.mixing.mixer import Mixer
from ledger.projections.mixing.mixtures import Mixtures
from ledger.projections.mixing.slots import PART_COLUMNS, Turnover, settlings_of, slots_of
from ledger.projections.quantities import Booked
from ledger.projections.window import Window, day_end_us, day_start_us

# Tanks are mostly sampled weekly. Each further stretch of history is twice as long as the last.
_FIRST_STRETCH_US = 12 * DAY_US


class Mixing:
    """The tanks that can hold a mixture, by property, and the way to their contents in a window."""

    def __init__(self, snapshot: Snapshot, converter: Converter, window: Window) -> None:
        self._snapshot, self._converter, self._window = snapshot, converter, window
        self._assays = {name: Assays(name, converter) for name in MIXED}
        self._inflows = Inflows(snapshot, self._assays, window.after_us)
        self.tanks = {name: tanks for name in MIXED if (tanks := self._inflows.tanks_to_mix(name))}

    def sample_times_us(self) -> dict[str, list[int]]:
        """Return, for each tank to mix, the times at which it was sampled or changed its product."""
        times_us: dict[str, list[int]] = {}
        for name, tanks in self.tanks.items():
            for tank in tanks:
                assays = self._assays[name]
                times_us.setdefault(tank, []).extend(
                    (*assays.sample_times_us(tank), *assays.product_changes_us(tank))
                )
        return times_us

    def opening(self, book: Callable[[int, int], Booked]) -> dict[Property, Mixer]:
        """Return a mixer for each property that has followed the tanks up to the window's start.

        `book` gives the flows of earlier days, with each tank at its last sample.
        """
        window, history = self._window, self._snapshot.site_history
        anchors = [(tank, at_us) for tank, at_us in window.anchors.values() if at_us < window.after_us]
        wanted = {
            name: [
                *((tank, window.after_us) for tank in tanks),
                *(each for each in anchors if each[0] in tanks),
            ]
            for name, tanks in self.tanks.items()
        }
        # An empty stretch at the window's start is enough to tell what is still unread there.
        opening = Turnover(window.after_us, window.after_us, {}, {}, {}, self._last_changes_us(self._inflows))
        turnovers, stretch_us = [opening], _FIRST_STRETCH_US
        mixers: dict[Property, Mixer] = {}
        unread = {name: [window.after_us] for name in self.tanks}
        while True:
            for name in [name for name, times_us in unread.items() if times_us]:
                mixers[name] = Mixer(self._assays[name], self.tanks[name], history).through(turnovers)
                found = (mixers[name].unread_until_us(*each) for each in wanted[name])
                unread[name] = [until_us for until_us in found if until_us is not None]
            if not (unread_us := [until_us for times_us in unread.values() for until_us in times_us]):
                return mixers
            end_us = day_end_us(history.calendar, max(unread_us))
            read_us = [each.end_us for each in turnovers if each.end_us < end_us]
            start_us = max([day_start_us(history.calendar, end_us - stretch_us), *read_us])
            inflows = Inflows(self._snapshot, self._assays, start_us)
            turnovers.append(self._turnover(book(start_us, end_us), start_us, end_us, inflows))
            turnovers.sort(key=lambda each: each.start_us)
            stretch_us *= 2

    def mixtures(self, mixers: Mapping[Property, Mixer], booked: Booked) -> dict[Property, Mixtures]:
        """Return the mixtures of each property, from the `opening` mixers and the flows of the window."""
        last = self._turnover(booked, self._window.after_us, self._window.until_us, self._inflows)
        sampled_us = ints(self._converter.samples.rows, "time")
        return {
            name: Mixtures(mixer.through([last]), self._assays[name], last, sampled_us)
            for name, mixer in mixers.items()
        }

    def _last_changes_us(self, inflows: Inflows) -> Mapping[Property, Mapping[str, int]]:
        return {name: inflows.last_change_us(name) for name in self.tanks}

    def _turnover(self, booked: Booked, start_us: int, end_us: int, inflows: Inflows) -> Turnover:
        """Return what entered and left the tanks in a stretch for which `booked` is right."""
        history = self._snapshot.site_history
        assays = {name: (self._assays[name], tanks) for name, tanks in self.tanks.items()}
        slots, draws = slots_of(
            booked.parts(PART_COLUMNS), booked.flows, booked.edges, booked.bounds, assays, history
        )
        settlings = settlings_of(self.tanks.get("water", ()), booked.readings.listed, booked.bounds, history)
        return Turnover(start_us, end_us, slots, settlings, draws, self._last_changes_us(inflows))
