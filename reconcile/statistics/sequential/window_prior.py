"""All that the monitor remembers of the nights before its window, in a size that does not grow."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from ledger.metrology.arrays import Floats, Ints
from reconcile.statistics.sequential.kalman import Belief, Imprint, Step


class Episode(NamedTuple):
    """A suspect at work from one day to another, both included."""

    name: str
    first: int
    last: int | None  # None while it continues

    def covers(self, day: int) -> bool:
        return self.first <= day and (self.last is None or day <= self.last)

    def before(self, day: int) -> "Episode":
        """As it looked on the eve of that day."""
        return self if self.last is not None and self.last < day - 1 else Episode(self.name, self.first, None)


class SavedBelief(NamedTuple):
    """A belief in half the bytes. Rounding a factor, unlike a covariance, cannot make a variance negative."""

    sources: tuple[str, ...]
    nodes: tuple[str, ...]
    mean: Floats
    order: Ints
    factor: NDArray[np.float32]  # the lower triangle of a pivoted Cholesky factor

    @staticmethod
    def of(belief: Belief) -> "SavedBelief":
        count = len(belief.sources)
        lower, order = np.zeros((0, 0)), np.zeros(0, dtype=np.int64)
        if count:
            lower, pivots, rank, _ = linalg.lapack.dpstrf(belief.covariance, tol=1e-14, lower=True)
            lower[:, rank:] = 0
            order = pivots.astype(np.int64) - 1
        factor = lower[np.tril_indices(count)].astype(np.float32)
        return SavedBelief(belief.sources, belief.nodes, belief.mean, order, factor)

    def belief(self) -> Belief:
        rows, columns = np.tril_indices(len(self.sources))
        root = np.zeros((len(self.sources),) * 2)
        root[self.order[rows], columns] = self.factor
        return Belief(self.sources, self.mean, root @ root.T, self.nodes)


@dataclass(frozen=True)
class Anchor:
    origin: int  # the monitor's first day
    day: int  # the window's first day
    snapshot: SavedBelief
    episodes: tuple[Episode, ...]  # begun before the window: found faults, and suspects since the origin
    imprint: Imprint
    rows: Floats  # stands in for all earlier residuals: a column an episode, and the residuals last
    amounts: Floats  # for each episode, the sums of `Record.amounts`

    @staticmethod
    def start(day: int) -> "Anchor":
        none = np.zeros((0, 0))
        return Anchor(
            day,
            day,
            SavedBelief.of(Belief.empty()),
            (),
            Imprint(none, none),
            np.zeros((0, 1)),
            np.zeros((0, 2)),
        )

    @property
    def from_origin(self) -> dict[str, int]:
        """The place of each lasting suspect's episode since the first day."""
        return {each.name: at for at, each in enumerate(self.episodes) if each[1:] == (self.origin, None)}

    def advance(self, steps: Sequence[Step], snapshot: SavedBelief, episodes: Sequence[Episode]) -> "Anchor":
        """Takes in the window's oldest steps, after which the belief was `snapshot`."""
        places = {episode: place for place, episode in enumerate(self.episodes)}
        earlier = [
            places.get(each.before(self.day), -1) if each.first < self.day else -1 for each in episodes
        ]
        taken = np.array(earlier, dtype=np.int64)
        imprint = self.imprint.widen(1).take(taken)
        amounts = np.vstack([self.amounts, np.zeros(2)])[taken]
        rows = [np.column_stack([self.rows[:, taken] * (taken >= 0), self.rows[:, -1]])]
        for step in steps:
            record = step.record
            at = [record.columns.get(each.name, -1) if each.covers(record.day) else -1 for each in episodes]
            moved, imprint = step.forward(imprint, record.effects[:, at], record.rebounds[:, at])
            rows.append(np.column_stack([moved, step.residuals]))
            amounts += record.amounts[at]
        day = self.day + len(steps)
        carried = tuple(each.before(day) for each in episodes)
        return Anchor(self.origin, day, snapshot, carried, imprint, _triangle(np.vstack(rows)), amounts)

    def retire(self, over: Collection[Episode]) -> "Anchor":
        """Integrates out the sizes of finished faults, leaving their doubt in the belief."""
        gone = np.array([at for at, each in enumerate(self.episodes) if each in over], dtype=np.int64)
        kept = np.array([at for at, each in enumerate(self.episodes) if each not in over], dtype=np.int64)
        lengths = np.linalg.norm(self.rows[:, gone], axis=0)
        lengths[lengths == 0] = 1
        fit = np.linalg.pinv(self.rows[:, gone] / lengths, rcond=1e-7) / lengths[:, None]
        others = self.rows[:, [*kept, -1]]
        pull = self.imprint.absorbed[:, gone] @ fit
        belief, imprint = self.snapshot.belief(), self.imprint.take(kept)
        belief = belief._replace(
            mean=belief.mean - pull @ others[:, -1], covariance=belief.covariance + pull @ pull.T
        )
        return Anchor(
            origin=self.origin,
            day=self.day,
            snapshot=SavedBelief.of(belief),
            episodes=tuple(self.episodes[at] for at in kept),
            imprint=Imprint(imprint.absorbed - pull @ others[:, :-1], imprint.pending),
            rows=_triangle(others - self.rows[:, gone] @ (fit @ others)),
            amounts=self.amounts[kept],
        )


def _triangle(rows: Floats) -> Floats:
    """As few rows as there are episodes, with the same least-squares fit."""
    return (
        np.asarray(np.linalg.qr(rows, mode="r"), dtype=np.float64)[: rows.shape[1] - 1] if len(rows) else rows
    )
