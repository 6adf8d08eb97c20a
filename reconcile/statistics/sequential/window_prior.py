"""All that the monitor keeps of the days before its window, in a size that does not grow.

Those days matter in two ways. They set the filter's state at the window's start. They also hold evidence on the
size b of any fault that had begun by then, through the regression r = G b + noise, where G has a signature in
each column. A QR factorisation of [G r] gives the same least-squares fit from as many rows as G has columns.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from ledger.metrology.arrays import Floats, Ints
from reconcile.statistics.sequential.kalman import FaultResponse, FilterState, FilterStep
from reconcile.statistics.whitening import RANK_TOLERANCE

# The Cholesky factorisation stops at a pivot below this: what is left of the covariance is rounding.
_SMALLEST_PIVOT = 1e-14


class Episode(NamedTuple):
    """A hypothesis at work from one day to another, both included."""

    hypothesis: str
    first_day: int
    last_day: int | None  # None while it continues

    def covers(self, day: int) -> bool:
        """Return whether the fault is at work on that day."""
        return self.first_day <= day and (self.last_day is None or day <= self.last_day)

    def as_seen_before(self, day: int) -> "Episode":
        """Return the episode as the days before `day` show it: still open if it was at work on the last of them."""
        has_ended = self.last_day is not None and self.last_day < day - 1
        return self if has_ended else Episode(self.hypothesis, self.first_day, None)


class CompactState(NamedTuple):
    """A filter state in half the bytes, its covariance held as a Cholesky factor in single precision.

    Rounding a factor, unlike rounding a covariance, cannot make a variance negative.
    """

    sources: tuple[str, ...]
    nodes: tuple[str, ...]
    mean: Floats
    pivots: Ints  # the source of each row of the factor
    factor: NDArray[np.float32]  # the lower triangle, row by row

    @staticmethod
    def of(state: FilterState) -> "CompactState":
        """Return the state, compacted and so slightly rounded."""
        count = len(state.sources)
        lower, pivots = np.zeros((0, 0)), np.zeros(0, dtype=np.int64)
        if count:
            lower, one_based, rank, _ = linalg.lapack.dpstrf(
                state.covariance, tol=_SMALLEST_PIVOT, lower=True
            )
            lower[:, rank:] = 0
            pivots = one_based.astype(np.int64) - 1
        factor = lower[np.tril_indices(count)].astype(np.float32)
        return CompactState(state.sources, state.nodes, state.mean, pivots, factor)

    def expanded(self) -> FilterState:
        """Return the state with its covariance multiplied out."""
        rows, columns = np.tril_indices(len(self.sources))
        root = np.zeros((len(self.sources),) * 2)
        root[self.pivots[rows], columns] = self.factor
        return FilterState(self.sources, self.mean, root @ root.T, self.nodes)


@dataclass(frozen=True)
class WindowPrior:
    """The filter's state at the window's start, and the earlier evidence on the episodes that it carries.

    It carries the detected faults that had begun, and every lasting hypothesis as an episode since the origin.
    """

    origin: int  # the monitor's first day
    day: int  # the window's first day
    state: CompactState
    episodes: tuple[Episode, ...]
    response: FaultResponse  # a column for each episode
    regression: Floats  # [G r], reduced: a column for each episode, and the residuals last
    masses: Floats  # for each episode, `CondensedObservation.masses` summed over its days

    @staticmethod
    def start(day: int) -> "WindowPrior":
        """Return the prior of a monitor whose first day this is."""
        return WindowPrior(
            origin=day,
            day=day,
            state=CompactState.of(FilterState.empty()),
            episodes=(),
            response=FaultResponse.zeros(0, 0, 0),
            regression=np.zeros((0, 1)),
            masses=np.zeros((0, 2)),
        )

    @property
    def since_origin(self) -> dict[str, int]:
        """Return, by hypothesis, the index of its episode that has run ever since the origin."""
        return {
            each.hypothesis: index
            for index, each in enumerate(self.episodes)
            if each.first_day == self.origin and each.last_day is None
        }

    def advanced(
        self, steps: Sequence[FilterStep], state: CompactState, episodes: Sequence[Episode]
    ) -> "WindowPrior":
        """Return the prior with the window's oldest `steps` taken in, carrying these episodes.

        `state` is the filter's after those steps. An episode that this prior does not carry starts from zeros.
        """
        index = {episode: column for column, episode in enumerate(self.episodes)}
        columns = np.array(
            [
                index.get(each.as_seen_before(self.day), -1) if each.first_day < self.day else -1
                for each in episodes
            ],
            dtype=np.int64,
        )
        response = self.response.padded(1).take(columns)
        masses = np.vstack([self.masses, np.zeros(2)])[columns]
        blocks = [np.column_stack([self.regression[:, columns] * (columns >= 0), self.regression[:, -1]])]
        for step in steps:
            observation = step.observation
            active = [
                observation.hypothesis_index.get(each.hypothesis, -1) if each.covers(observation.day) else -1
                for each in episodes
            ]
            signatures, response = step.forward(
                response, observation.effects[:, active], observation.later_effects[:, active]
            )
            blocks.append(np.column_stack([signatures, step.residuals]))
            masses += observation.masses[active]
        day = self.day + len(steps)
        carried = tuple(each.as_seen_before(day) for each in episodes)
        return WindowPrior(self.origin, day, state, carried, response, _reduced(np.vstack(blocks)), masses)

    def marginalised(self, finished: Collection[Episode]) -> "WindowPrior":
        """Return the prior without the finished episodes, their sizes integrated out under a flat prior.

        With G their signatures, G+ its pseudo-inverse and A their shifts of the state, the sizes are estimated as
        G+ r. The state gives back what they put into it, and takes on their uncertainty:

            m <- m - A G+ r,  P <- P + (A G+)(A G+)'

        The other episodes' shifts are corrected as m is, and G is projected out of the regression.
        """
        gone = np.array([i for i, each in enumerate(self.episodes) if each in finished], dtype=np.int64)
        kept = np.array([i for i, each in enumerate(self.episodes) if each not in finished], dtype=np.int64)
        lengths = np.linalg.norm(self.regression[:, gone], axis=0)
        lengths[lengths == 0] = 1
        inverse = np.linalg.pinv(self.regression[:, gone] / lengths, rcond=RANK_TOLERANCE) / lengths[:, None]
        others = self.regression[:, [*kept, -1]]
        correction = self.response.state_shift[:, gone] @ inverse
        state, response = self.state.expanded(), self.response.take(kept)
        state = state._replace(
            mean=state.mean - correction @ others[:, -1],
            covariance=state.covariance + correction @ correction.T,
        )
        return WindowPrior(
            origin=self.origin,
            day=self.day,
            state=CompactState.of(state),
            episodes=tuple(self.episodes[index] for index in kept),
            response=FaultResponse(response.state_shift - correction @ others[:, :-1], response.pending),
            regression=_reduced(others - self.regression[:, gone] @ (inverse @ others)),
            masses=self.masses[kept],
        )


def _reduced(regression: Floats) -> Floats:
    """Return [G r] in no more rows than G has columns, with the same least-squares fit."""
    if not len(regression):
        return regression
    return np.asarray(np.linalg.qr(regression, mode="r"), dtype=np.float64)[: regression.shape[1] - 1]
