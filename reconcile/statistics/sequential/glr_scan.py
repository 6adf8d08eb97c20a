"""The daily test for a new fault: a generalised likelihood ratio (GLR) for each hypothesis and start day.

A candidate is a hypothesis with a start day. With g its signature and r the residuals, its information is g'g and
its score is g'r. The estimate of its size is g'r / g'g, and

    z = g'r / sqrt(g'g)

is N(0, 1) when there is no fault; z² is twice the log likelihood ratio. Faults that are already detected have free
sizes, so their signatures are first projected out of g. With Q an orthonormal basis of those signatures:

    z = (g'r - g'Q Q'r) / sqrt(g'g - g'Q Q'g)
"""

from typing import NamedTuple

import numpy as np

from ledger.metrology.arrays import Flags, Floats, Ints
from reconcile.statistics.sequential import tuning
from reconcile.statistics.sequential.kalman import FilterStep
from reconcile.statistics.sequential.observation import TimeProfile
from reconcile.statistics.sequential.window import Window
from reconcile.statistics.sequential.window_prior import Episode

# Values of z within this share of each other are tied. Rounding must not choose among what is one test.
_TIED = 1e-9
# A candidate that keeps less than this share of its information is one of the detected faults over again.
_MIN_INFORMATION_SHARE = 1e-8


class GlrStatistics(NamedTuple):
    """Each candidate's z with the detected faults allowed for, which is 0 where it cannot be tested."""

    hypotheses: list[str]
    first_days: Ints
    is_lasting: Flags
    z: Floats

    @property
    def max_abs_z(self) -> float:
        """Return the largest |z|, or 0 if there is no candidate."""
        return float(np.abs(self.z).max(initial=0))

    def strongest(self) -> Episode:
        """Return the candidate with the largest |z|. Ties go to the first name, then to the earliest start."""
        tied = np.flatnonzero(np.abs(self.z) >= self.max_abs_z * (1 - _TIED))
        best = min(tied, key=lambda index: (self.hypotheses[index], self.first_days[index]))
        first_day = int(self.first_days[best])
        return Episode(self.hypotheses[best], first_day, None if self.is_lasting[best] else first_day)


class GlrScan:
    """The candidates, with the information, score and response of each brought up to date day by day."""

    def __init__(self, window: Window) -> None:
        prior = window.prior
        columns = np.array(list(prior.since_origin.values()), dtype=np.int64)
        self._origin = prior.origin
        # Each of these six has an entry, or a column, for every candidate.
        self._hypotheses = list(prior.since_origin)
        self._first_days: Ints = np.full(len(columns), prior.origin)
        self._is_lasting: Flags = np.ones(len(columns), dtype=bool)
        self._response = prior.response.take(columns)
        self._information: Floats = np.sum(prior.regression[:, columns] ** 2, axis=0)
        self._scores: Floats = prior.regression[:, -1] @ prior.regression[:, columns]
        self._lasting_hypotheses = set(self._hypotheses)
        for step in window.steps:
            self.append(step, window.today)

    @property
    def test_count(self) -> int:
        """Return how many candidates have any information, and so share the chance of a false alarm."""
        return int(np.count_nonzero(self._information))

    def append(self, step: FilterStep, today: int) -> None:
        """Add the candidates that start on the step's day, and update them all with its residuals.

        `today` is later than the step's day while a scan is being rebuilt. Candidates that will not be wanted by
        then are dropped, or never begun.
        """
        observation = step.observation
        lasting = [each.name for each in observation.hypotheses if each.profile is TimeProfile.LASTING]
        one_day = [each.name for each in observation.hypotheses if each.profile is not TimeProfile.LASTING]
        from_origin = [name for name in lasting if name not in self._lasting_hypotheses]
        self._lasting_hypotheses.update(from_origin)
        from_today = sorted(self._lasting_hypotheses) if observation.day > self._origin else []

        names = [*self._hypotheses, *from_origin, *from_today, *one_day]
        new_days = np.repeat([self._origin, observation.day], [len(from_origin), len(from_today + one_day)])
        new_lasting = np.repeat([True, False], [len(from_origin + from_today), len(one_day)])
        first_days = np.concatenate([self._first_days, new_days])
        is_lasting = np.concatenate([self._is_lasting, new_lasting])
        kept = np.flatnonzero(self._is_wanted(first_days, is_lasting, today))
        old = kept[kept < len(self._hypotheses)]
        self._hypotheses = [names[index] for index in kept]
        self._first_days, self._is_lasting = first_days[kept], is_lasting[kept]

        listed = [observation.hypothesis_index.get(name, -1) for name in self._hypotheses]
        is_active = self._is_lasting | (self._first_days == observation.day)
        active = np.where(is_active, np.array(listed, dtype=np.int64), -1)
        response = self._response if len(old) == len(self._scores) else self._response.take(old)
        signatures, self._response = step.forward(
            response, observation.effects[:, active], observation.later_effects[:, active]
        )
        information, scores = np.sum(signatures**2, axis=0), step.residuals @ signatures
        information[: len(old)] += self._information[old]
        scores[: len(old)] += self._scores[old]
        self._information, self._scores = information, scores

    def statistics(self, window: Window, fault_basis: Floats) -> GlrStatistics:
        """Return every candidate's z. `fault_basis` is Q, an orthonormal basis of the detected faults' signatures."""
        if fault_basis.size:
            overlaps = self._overlaps(window, fault_basis)
        else:
            overlaps = np.zeros((len(self._hypotheses), fault_basis.shape[1]))
        scores = self._scores - overlaps @ (fault_basis.T @ window.residuals)
        information = self._information - np.sum(overlaps**2, axis=1)
        listed = np.array([name in window.hypotheses for name in self._hypotheses], dtype=bool)
        testable = (
            listed & (self._information > 0) & (information > _MIN_INFORMATION_SHARE * self._information)
        )
        max_sizes = {name: each.max_size for name, each in window.hypotheses.items() if each.max_size}
        largest = np.array([max_sizes.get(name, np.inf) for name in self._hypotheses])
        testable &= np.abs(scores) / largest <= information
        z = scores / np.sqrt(np.where(testable, information, np.inf))
        return GlrStatistics(self._hypotheses, self._first_days, self._is_lasting, z)

    def size_sds(self, today: int) -> dict[str, float]:
        """Return, by hypothesis, the sd of its estimated size, which is infinite where it cannot be tested.

        A one-day fault is taken to have struck today. A lasting one is taken to have begun on its oldest start
        within the look-back, about a month ago. Detected faults are not allowed for.
        """
        is_recent = self._first_days > today - tuning.LOOK_BACK_DAYS
        recent = np.flatnonzero(np.where(self._is_lasting, is_recent, self._first_days == today))
        oldest_last = recent[np.argsort(-self._first_days[recent], kind="stable")].tolist()
        names = [self._hypotheses[index] for index in oldest_last]
        by_name = dict(zip(names, self._information[oldest_last].tolist(), strict=True))
        return {
            name: information**-0.5 if information > 0 else np.inf for name, information in by_name.items()
        }

    def _overlaps(self, window: Window, fault_basis: Floats) -> Floats:
        """Return g'Q, with a row for each candidate."""
        daily, carried = window.inner_products(fault_basis)
        from_day_on = np.cumsum(daily[::-1], axis=0)[::-1]
        for name, episode_index in window.prior.since_origin.items():
            from_day_on[0, window.hypothesis_index[name]] += carried[episode_index]
        offsets = np.maximum(self._first_days - window.prior.day, 0)
        indices = np.array([window.hypothesis_index[name] for name in self._hypotheses], dtype=np.int64)
        return np.where(self._is_lasting[:, None], from_day_on[offsets, indices], daily[offsets, indices])

    def _is_wanted(self, first_days: Ints, is_lasting: Flags, today: int) -> Flags:
        """Return which candidates are still tested today. Old starts are thinned, but the origin is always kept."""
        age_days, days_after_origin = today - first_days, first_days - self._origin
        spacing_days = np.where(
            age_days < tuning.EVERY_SECOND_START_FROM_DAYS,
            1,
            np.where(age_days < tuning.EVERY_FOURTH_START_FROM_DAYS, 2, 4),
        )
        on_grid = (age_days < tuning.LOOK_BACK_DAYS) & (days_after_origin % spacing_days == 0)
        return np.where(
            is_lasting, (days_after_origin == 0) | on_grid, age_days < tuning.ONE_DAY_FAULT_TEST_DAYS
        )
