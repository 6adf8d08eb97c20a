"""A Kalman filter whose state is the error sources that are still live.

Its residuals are the standardised independently transformed losses (SITMUF) that a Cholesky factor of the
whole history's covariance would give. It assumes that there is no fault. Faults are followed beside it, as
the `Imprint` that each leaves on its estimates, which equals giving each a free parameter in the state
(Friedland's two-stage filter) and lets a fault be re-identified without filtering again.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ledger.metrology.arrays import Floats, Ints
from reconcile.statistics.sequential.observation import Record
from reconcile.statistics.whitening import whiten


class Belief(NamedTuple):
    """The live sources' errors, in units of their stated uncertainty, given all the losses so far."""

    sources: tuple[str, ...]
    mean: Floats
    covariance: Floats
    nodes: tuple[str, ...]  # of the latest night

    @staticmethod
    def empty() -> "Belief":
        return Belief((), np.zeros(0), np.zeros((0, 0)), ())


class Imprint(NamedTuple):
    """What faults of size 1, one a column, have left behind."""

    absorbed: Floats  # in the sources' estimated errors
    pending: Floats  # for each node's next observation

    def take(self, columns: Ints) -> "Imprint":
        return Imprint(self.absorbed[:, columns], self.pending[:, columns])

    def widen(self, count: int) -> "Imprint":
        return Imprint(*(np.hstack([part, np.zeros((len(part), count))]) for part in self))


@dataclass(frozen=True)
class Step:
    """One night of the filter, as a linear map that can also be applied to faults."""

    record: Record
    residuals: Floats
    whitener: Floats
    uncertain: tuple[str, ...]  # the observed nodes whose loss was not known in advance
    spread: Floats  # maps residuals back to those nodes' surprises, each over its sd
    seen: Floats  # whitened loadings on the sources that were live before tonight
    gain: Floats  # for the sources that stay live
    stays: Ints  # places of the earlier sources that stay live; the entering ones follow them
    inherits: Floats  # tonight's nodes by last night's: 1 where they are the same node
    contradicted: tuple[str, ...]

    def forward(self, imprint: Imprint, effects: Floats, rebounds: Floats) -> tuple[Floats, Imprint]:
        """How faults with these effects tonight move the residuals, and their imprint afterwards."""
        observed = len(self.record.losses)
        due = effects + self.inherits @ imprint.pending
        moved = self.whitener @ due[:observed] - self.seen @ imprint.absorbed
        absorbed = self.gain @ moved
        absorbed[: len(self.stays)] += imprint.absorbed[self.stays]
        due[:observed] = 0
        return moved, Imprint(absorbed, due + rebounds)

    def backward(self, later: Imprint, weights: Floats) -> tuple[Floats, Imprint]:
        """The transpose of `forward`: what each suspect's effect tonight adds to sums of residuals."""
        moved = weights + self.gain.T @ later.absorbed
        absorbed = -(self.seen.T @ moved)
        absorbed[self.stays] += later.absorbed[: len(self.stays)]
        due = later.pending.copy()
        due[: len(self.record.losses)] = self.whitener.T @ moved
        sums = self.record.effects.T @ due + self.record.rebounds.T @ later.pending
        return sums, Imprint(absorbed, self.inherits.T @ due)


def observe(belief: Belief, record: Record) -> tuple[Step, Belief]:
    before, sources = len(belief.sources), belief.sources + record.entering
    mean = np.concatenate([belief.mean, np.zeros(len(record.entering))])
    covariance = np.eye(len(sources))
    covariance[:before, :before] = belief.covariance
    loadings = record.loadings
    shared = loadings @ covariance
    expected = shared @ loadings.T + record.private
    white = whiten(expected, np.sqrt(np.sum(loadings**2, axis=1) + np.diag(record.private)))
    surprise = record.losses - loadings @ mean
    residuals = white.matrix @ surprise

    leaving = set(record.leaving)
    kept = np.array([place for place, name in enumerate(sources) if name not in leaving], dtype=np.int64)
    gain = (white.matrix @ shared).T[kept]
    colour = expected @ white.matrix.T
    sd = np.linalg.norm(colour, axis=1)
    uncertain = np.flatnonzero(sd > 1e-6 * white.scale)
    places = {node: place for place, node in enumerate(belief.nodes)}
    earlier = np.array([places.get(node, -1) for node in record.nodes], dtype=np.int64)
    step = Step(
        record=record,
        residuals=residuals,
        whitener=white.matrix,
        uncertain=tuple(record.nodes[at] for at in uncertain),
        spread=colour[uncertain] / sd[uncertain, None],
        seen=white.matrix @ loadings[:, :before],
        gain=gain,
        stays=kept[kept < before],
        inherits=(earlier[:, None] == np.arange(len(places))).astype(np.float64),
        contradicted=tuple(record.nodes[at] for at in np.flatnonzero(white.contradicted(surprise))),
    )
    names = tuple(sources[place] for place in kept)
    return step, Belief(
        names, mean[kept] + gain @ residuals, covariance[kept][:, kept] - gain @ gain.T, record.nodes
    )
