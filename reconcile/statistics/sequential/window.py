"""The recent days as one linear regression, in which any episode of any hypothesis is a column.

Stack the filter's residuals over the window, below the rows that stand for earlier days. Then

    r = G b + noise,  noise ~ N(0, I)

where b holds the faults' sizes, and each column of G is a signature: what one episode of size 1 adds to the
residuals. An episode's signature is the sum of the signatures of its single days.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ledger.metrology.arrays import Floats, Ints
from reconcile.statistics.sequential.kalman import FaultResponse, FilterStep, update
from reconcile.statistics.sequential.learned_scatter import ComponentSize, with_scatter
from reconcile.statistics.sequential.observation import CondensedObservation, FaultHypothesis, TimeProfile
from reconcile.statistics.sequential.tuning import STRIDE_DAYS
from reconcile.statistics.sequential.window_prior import CompactState, Episode, WindowPrior


@dataclass
class DailySignatures:
    """The pieces from which any episode of one hypothesis is summed.

    First come its episodes that the prior carries, as far as the window's start. Then comes each single day.
    """

    carried: list[Episode]
    columns: Floats  # residuals by pieces
    acting: list[int]  # the pieces that are carried or have an effect; the others' columns are zero
    response: FaultResponse  # a column for each acting piece
    masses: Floats  # a row for each piece, as in `CondensedObservation.masses`
    day_count: int = 0  # how many of the window's days are included so far


class DailyLosses(NamedTuple):
    """One node's losses on the days on which it was observed, with their stated standard uncertainties."""

    days: Ints
    loss_kg: Floats
    u_kg: Floats


class Window:
    """The filter's steps since the prior's day, and the signatures of faults over them.

    Attributes:
        prior: all that is kept of the days before the window.
        observations: the days as they were given, without the learned scatter.
        sizes: the learned scatter that is added to each day as it is appended.
        state: the filter's state after the latest day.
        steps: one for each day, oldest first.
        residuals: r, starting with the prior's rows.
        row_bounds: the residuals of `steps[n]` lie from `row_bounds[n]` up to `row_bounds[n + 1]`.
        hypotheses: by name, the latest form of each that a day of the window lists.
        hypothesis_index: by name, a number for each hypothesis that is listed or carried since the origin.
        affected_nodes: by name, the nodes on which a hypothesis has had an effect in the window.
        node_index: a number for each node that has had an uncertain loss.
    """

    def __init__(
        self,
        prior: WindowPrior,
        observations: Sequence[CondensedObservation] = (),
        sizes: Mapping[str, ComponentSize] | None = None,
    ) -> None:
        self.prior, self.sizes = prior, sizes or {}
        self.observations: list[CondensedObservation] = []
        self.state = prior.state.expanded()
        self.steps: list[FilterStep] = []
        # By day: the filter's state as each later stride begins, from which the next priors are made.
        self._stride_states: dict[int, CompactState] = {}
        self._reindex()
        for observation in observations:
            self.append(observation)

    @property
    def today(self) -> int:
        """Return the latest day in the window."""
        return self.prior.day + len(self.steps) - 1

    def append(self, observation: CondensedObservation) -> None:
        """Filter the next day, and add it to the window."""
        step, self.state = update(self.state, with_scatter(observation, self.state.sources, self.sizes))
        self.observations.append(observation)
        self.steps.append(step)
        self._index_step(step)
        if len(self.steps) % STRIDE_DAYS == 0:
            # The filter goes on from the rounded state, as one resumed from storage will.
            compact = self._stride_states[observation.day + 1] = CompactState.of(self.state)
            self.state = compact.expanded()

    def next_prior(self, detected: Sequence[Episode]) -> WindowPrior:
        """Return the prior a stride later, carrying the detected faults and each lasting hypothesis."""
        day = self.prior.day + STRIDE_DAYS
        begun = [each for each in detected if each.first_day < day]
        names = sorted(name for name, each in self.hypotheses.items() if each.profile is TimeProfile.LASTING)
        since_origin = [Episode(name, self.prior.origin, None) for name in names]
        episodes = {each.as_seen_before(day): each for each in [*since_origin, *begun]}
        return self.prior.advanced(
            self.steps[:STRIDE_DAYS], self._stride_states[day], list(episodes.values())
        )

    def slide(self, prior: WindowPrior) -> None:
        """Drop the oldest stride of days, which `prior` has taken in."""
        del self.steps[:STRIDE_DAYS], self.observations[:STRIDE_DAYS], self._stride_states[prior.day]
        self.prior = prior
        self._reindex()

    def daily_signatures(self, hypothesis: str) -> DailySignatures:
        """Return the hypothesis's pieces up to today. They are computed on demand, and kept."""
        if hypothesis not in self._daily_signatures:
            prior = self.prior
            columns = np.array(
                [i for i, each in enumerate(prior.episodes) if each.hypothesis == hypothesis], dtype=np.int64
            )
            self._daily_signatures[hypothesis] = DailySignatures(
                carried=[prior.episodes[column] for column in columns],
                columns=prior.regression[:, columns],
                acting=list(range(len(columns))),
                response=prior.response.take(columns),
                masses=prior.masses[columns],
            )
        daily = self._daily_signatures[hypothesis]
        if daily.day_count < len(self.steps):
            self._extend_to_today(hypothesis, daily)
        return daily

    def indicator(self, episode: Episode) -> Floats:
        """Return 1 for each piece of the hypothesis's `daily_signatures` that is in the episode, else 0."""
        begun = episode.as_seen_before(self.prior.day)
        days = np.arange(self.prior.day, self.today + 1)
        last_day = self.today if episode.last_day is None else episode.last_day
        during = (days >= episode.first_day) & (days <= last_day)
        carried = self.daily_signatures(episode.hypothesis).carried
        return np.array([*(each == begun for each in carried), *during], dtype=np.float64)

    def state_shift(self, episode: Episode) -> Floats:
        """Return how far the episode, at size 1, has moved the filter's estimate of each live source."""
        daily = self.daily_signatures(episode.hypothesis)
        return np.asarray(daily.response.state_shift @ self.indicator(episode)[daily.acting])

    def signatures(self, episodes: Sequence[Episode]) -> Floats:
        """Return G for these episodes: residuals by episodes."""
        signatures = np.zeros((len(self.residuals), len(episodes)))
        for column, episode in enumerate(episodes):
            if episode not in self._signatures:
                pieces = self.daily_signatures(episode.hypothesis).columns
                self._signatures[episode] = pieces @ self.indicator(episode)
            signatures[:, column] = self._signatures[episode]
        return signatures

    def daily_losses(self, node: str) -> DailyLosses:
        """Return a node's losses in the window."""
        rows = [
            (each.day, each.losses[row], each.stated_sds[row])
            for each in self.observations
            if node in each.nodes and (row := each.nodes.index(node)) < len(each.losses)
        ]
        days, loss_kg, u_kg = np.reshape(rows, (-1, 3)).T
        return DailyLosses(days.astype(np.int64), loss_kg, u_kg)

    def summed_effect(self, hypothesis: str) -> dict[str, float]:
        """Return, by node, what the hypothesis at size 1 on every day of the window would add to the losses."""
        sums = dict.fromkeys(sorted(self.affected_nodes.get(hypothesis, ())), 0.0)
        for observation in (step.observation for step in self.steps):
            if (index := observation.hypothesis_index.get(hypothesis)) is not None:
                for node, effect in observation.hypotheses[index].total_effect.items():
                    sums[node] += effect
        return sums

    def inner_products(self, vectors: Floats) -> tuple[Floats, Floats]:
        """Return the inner products of `vectors` (residuals by vectors) with every piece of every hypothesis.

        The first result is for single days, as days by `hypothesis_index` by vectors. The second is for the
        prior's episodes, as episodes by vectors. One backward pass gives both, and forms none of the signatures.
        """
        count, bounds = vectors.shape[1], self.row_bounds
        adjoint = FaultResponse.zeros(len(self.state.sources), len(self.state.nodes), count)
        daily = np.zeros((len(self.steps), len(self.hypothesis_index), count))
        for offset in reversed(range(len(self.steps))):
            sums, adjoint = self.steps[offset].backward(adjoint, vectors[bounds[offset] : bounds[offset + 1]])
            daily[offset, self._listed_hypotheses[offset]] = sums[:-1]
        state_shift, pending = self.prior.response
        before_window = self.prior.regression[:, :-1].T @ vectors[: bounds[0]]
        return daily, before_window + state_shift.T @ adjoint.state_shift + pending.T @ adjoint.pending

    def _reindex(self) -> None:
        """Rebuild all that is derived from the prior and the steps."""
        self.residuals: Floats = self.prior.regression[:, -1]
        self.row_bounds = [len(self.residuals)]
        self.hypotheses: dict[str, FaultHypothesis] = {}
        self.hypothesis_index = {name: index for index, name in enumerate(self.prior.since_origin)}
        self.affected_nodes: dict[str, set[str]] = {}
        self.node_index: dict[str, int] = {}
        self._listed_hypotheses: list[
            Ints
        ] = []  # for each day, its hypotheses' numbers in `hypothesis_index`
        self._signatures: dict[Episode, Floats] = {}
        self._daily_signatures: dict[str, DailySignatures] = {}
        for step in self.steps:
            self._index_step(step)

    def _index_step(self, step: FilterStep) -> None:
        """Add the next day's residuals, nodes and hypotheses to what is derived."""
        self.residuals = np.concatenate([self.residuals, step.residuals])
        self.row_bounds.append(len(self.residuals))
        self._signatures.clear()
        for node in step.uncertain_nodes:
            self.node_index.setdefault(node, len(self.node_index))
        for hypothesis in step.observation.hypotheses:
            self.hypotheses[hypothesis.name] = hypothesis
            self.hypothesis_index.setdefault(hypothesis.name, len(self.hypothesis_index))
            self.affected_nodes.setdefault(hypothesis.name, set()).update(
                hypothesis.effect, hypothesis.later_effect
            )
        listed = [self.hypothesis_index[name] for name in step.observation.hypothesis_index]
        self._listed_hypotheses.append(np.array(listed, dtype=np.int64))

    def _extend_to_today(self, hypothesis: str, daily: DailySignatures) -> None:
        """Pass the pieces through the days that they lack, adding a piece for each such day."""
        piece_count = len(daily.carried) + len(self.steps)
        columns, masses = np.zeros((len(self.residuals), piece_count)), np.zeros((piece_count, 2))
        columns[: len(daily.columns), : len(daily.masses)] = daily.columns
        masses[: len(daily.masses)] = daily.masses
        for offset in range(daily.day_count, len(self.steps)):
            step, piece = self.steps[offset], len(daily.carried) + offset
            observation = step.observation
            index = observation.hypothesis_index.get(hypothesis, -1)
            today = observation.effects[:, index], observation.later_effects[:, index]
            acts_today = any(each.any() for each in today)
            daily.acting += [piece] * acts_today
            effects = np.zeros((2, len(observation.nodes), len(daily.acting)))
            if acts_today:
                effects[:, :, -1] = today
            signatures, daily.response = step.forward(daily.response, *effects)
            columns[self.row_bounds[offset] : self.row_bounds[offset + 1], daily.acting] = signatures
            masses[piece] = observation.masses[index]
        daily.columns, daily.masses, daily.day_count = columns, masses, len(self.steps)
