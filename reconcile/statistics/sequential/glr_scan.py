"""The nightly search for a new fault: a likelihood-ratio test of every suspect over possible start days."""

from typing import NamedTuple

import numpy as np

from ledger.metrology.arrays import Flags, Floats, Ints
from reconcile.statistics.sequential.kalman import Step
from reconcile.statistics.sequential.observation import Shape
from reconcile.statistics.sequential.window import Window
from reconcile.statistics.sequential.window_prior import Episode

LOOK_BACK = 32  # nights over which the start of a lasting fault is sought, besides the very first day
_ONE_OFF_NIGHTS = 3  # later dips sharpen a one-off, but soon add no more


class Sweep(NamedTuple):
    """For each candidate: z with the found faults allowed for, and 0 where it cannot be tested."""

    names: list[str]
    first: Ints
    lasting: Flags
    z: Floats

    @property
    def peak(self) -> float:
        return float(np.abs(self.z).max(initial=0))

    def leader(self) -> Episode:
        # Rounding must not choose among candidates that are the same test.
        tied = np.flatnonzero(np.abs(self.z) >= self.peak * (1 - 1e-9))
        at = min(tied, key=lambda place: (self.names[place], self.first[place]))
        first = int(self.first[at])
        return Episode(self.names[at], first, None if self.lasting[at] else first)


class Scan:
    """Keeps, for each candidate (a suspect and a start), its column's squared length and its score."""

    def __init__(self, window: Window) -> None:
        anchor = window.anchor
        at = np.array(list(anchor.from_origin.values()), dtype=np.int64)
        self._origin = anchor.origin
        self._names = list(anchor.from_origin)
        self._first: Ints = np.full(len(at), anchor.origin)
        self._lasting: Flags = np.ones(len(at), dtype=bool)
        self._imprint = anchor.imprint.take(at)
        self._information: Floats = np.sum(anchor.rows[:, at] ** 2, axis=0)
        self._scores: Floats = anchor.rows[:, -1] @ anchor.rows[:, at]
        self._known = set(self._names)
        for step in window.steps:
            self.append(step, window.today)

    @property
    def tests(self) -> int:
        return int(np.count_nonzero(self._information))

    def append(self, step: Step, today: int) -> None:
        """Candidates that will not be wanted by `today` are dropped, or never begun."""
        record = step.record
        lasting = [each.name for each in record.suspects if each.shape is Shape.LASTING]
        fresh = [name for name in lasting if name not in self._known]
        once = [each.name for each in record.suspects if each.shape is not Shape.LASTING]
        self._known.update(fresh)
        born = sorted(self._known) if record.day > self._origin else []
        names = [*self._names, *fresh, *born, *once]
        first = np.concatenate(
            [self._first, np.repeat([self._origin, record.day], [len(fresh), len(born + once)])]
        )
        lasts = np.concatenate([self._lasting, np.repeat([True, False], [len(fresh + born), len(once)])])
        kept = np.flatnonzero(self._wanted(first, lasts, today))
        old = kept[kept < len(self._names)]
        self._names, self._first, self._lasting = [names[at] for at in kept], first[kept], lasts[kept]
        listed = np.array([record.columns.get(name, -1) for name in self._names], dtype=np.int64)
        at = np.where(self._lasting | (self._first == record.day), listed, -1)
        imprint = self._imprint.take(old).widen(len(kept) - len(old))
        moved, self._imprint = step.forward(imprint, record.effects[:, at], record.rebounds[:, at])
        information, scores = np.sum(moved**2, axis=0), step.residuals @ moved
        information[: len(old)] += self._information[old]
        scores[: len(old)] += self._scores[old]
        self._information, self._scores = information, scores

    def sweep(self, window: Window, found: Floats) -> Sweep:
        """`found` is an orthonormal basis of the found faults' columns."""
        shared = self._overlaps(window, found) if found.size else np.zeros((len(self._names), found.shape[1]))
        scores = self._scores - shared @ (found.T @ window.residuals)
        left = self._information - np.sum(shared**2, axis=1)
        listed = np.array([name in window.suspects for name in self._names], dtype=bool)
        testable = listed & (self._information > 0) & (left > 1e-8 * self._information)
        return Sweep(
            self._names, self._first, self._lasting, scores / np.sqrt(np.where(testable, left, np.inf))
        )

    def resolution(self, today: int) -> dict[str, float]:
        """The sd of each suspect's size: had it struck today or, if lasting, begun about a month ago."""
        recent = np.flatnonzero(
            np.where(self._lasting, self._first > today - LOOK_BACK, self._first == today)
        )
        oldest_last = recent[np.argsort(-self._first[recent], kind="stable")].tolist()
        found = dict(
            zip([self._names[at] for at in oldest_last], self._information[oldest_last].tolist(), strict=True)
        )
        return {name: information**-0.5 if information > 0 else np.inf for name, information in found.items()}

    def _overlaps(self, window: Window, found: Floats) -> Floats:
        daily, carried = window.products(found)
        onward = np.cumsum(daily[::-1], axis=0)[::-1]
        for name, at in window.anchor.from_origin.items():
            onward[0, window.places[name]] += carried[at]
        night = np.maximum(self._first - window.anchor.day, 0)
        place = np.array([window.places[name] for name in self._names], dtype=np.int64)
        return np.where(self._lasting[:, None], onward[night, place], daily[night, place])

    def _wanted(self, first: Ints, lasting: Flags, today: int) -> Flags:
        """Old starts a day or two apart are nearly the same test, so they are thinned with age."""
        age, count = today - first, first - self._origin
        spacing = np.where(age < 4, 1, np.where(age < 8, 2, 4))
        thinned = (count == 0) | ((age < LOOK_BACK) & (count % spacing == 0))
        return np.where(lasting, thinned, age < _ONE_OFF_NIGHTS)
