"""A Kalman filter whose state is the error sources that are still live.

Its residuals are the standardised innovations. They equal the standardised independently transformed losses
(SITMUF) that a Cholesky factor of the whole history's covariance would give.

The filter assumes that there is no fault. Because it is linear, a fault adds a known pattern to the residuals,
its signature, and shifts the state by a known amount. Faults are followed beside the filter in that way. This
equals giving each a free parameter in the state (Friedland's two-stage filter), and lets a fault be
re-identified without filtering again.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ledger.metrology.arrays import Floats, Ints
from reconcile.statistics.sequential.observation import CondensedObservation, Wander
from reconcile.statistics.whitening import whiten

# An innovation whose sd is under this share of its loss's stated uncertainty was known in advance.
_PREDICTED_EXACTLY = 1e-6


class FilterState(NamedTuple):
    """The live sources' errors given all the losses so far: N(m, P), in units of their standard uncertainty."""

    sources: tuple[str, ...]
    mean: Floats
    covariance: Floats
    nodes: tuple[str, ...]  # of the latest day, observed or deferred

    @staticmethod
    def empty() -> "FilterState":
        """Return the state before the first day, which has no sources."""
        return FilterState((), np.zeros(0), np.zeros((0, 0)), ())


class FaultResponse(NamedTuple):
    """What faults of size 1 have left in the filter. Each fault is a column of both matrices."""

    state_shift: Floats  # by live source: how far the fault has moved the estimate m
    pending: Floats  # by node: what the fault will add to the node's next observed loss

    @staticmethod
    def zeros(source_count: int, node_count: int, fault_count: int) -> "FaultResponse":
        """Return the response of faults that have had no effect yet."""
        return FaultResponse(np.zeros((source_count, fault_count)), np.zeros((node_count, fault_count)))

    def take(self, columns: Ints) -> "FaultResponse":
        """Return the response of the faults in these columns."""
        return FaultResponse(*(part.take(columns, axis=1) for part in self))

    def padded(self, count: int) -> "FaultResponse":
        """Return the response with `count` columns of zeros added, for faults that have yet to begin."""
        return FaultResponse(*(np.hstack([part, np.zeros((len(part), count))]) for part in self))


@dataclass(frozen=True)
class FilterStep:
    """One day of the filter, as a linear map that can also be applied to faults. `update` defines the symbols."""

    observation: CondensedObservation
    residuals: Floats  # r
    whitener: Floats  # W
    uncertain_nodes: tuple[str, ...]  # the observed nodes whose loss was not known in advance
    to_node_z: Floats  # maps residuals back to those nodes' innovations, each over its own sd
    whitened_loadings: Floats  # W H, for the sources that were live before today
    gain: Floats  # K, for the sources that stay live
    staying: Ints  # indices of the earlier sources that stay live; the entering ones follow them
    persistence: Floats  # p for each of those, as a column
    node_map: Floats  # today's nodes by yesterday's: where what was pending at each shows
    contradicted: tuple[str, ...]  # nodes that fail to balance where no uncertainty is stated

    def forward(
        self, response: FaultResponse, effects: Floats, later_effects: Floats
    ) -> tuple[Floats, FaultResponse]:
        """Return what faults add to today's residuals (their signatures), and their response after today.

        `effects` and `later_effects` are nodes by faults. With f today's effect plus what was pending, and a the
        shift of the state so far:

            g = W (f - H a)     the signature
            a <- p a + K g

        A deferred node's part of f stays pending, and the later effects are added to what is pending. The effects
        may have more columns than the response, for faults that begin today.
        """
        observed, begun = len(self.observation.losses), response.pending.shape[1]
        due = effects.copy()
        due[:, :begun] += self.node_map @ response.pending
        signatures = self.whitener @ due[:observed]
        signatures[:, :begun] -= self.whitened_loadings @ response.state_shift
        state_shift = self.gain @ signatures
        carried = response.state_shift.take(self.staying, axis=0)
        carried *= self.persistence
        state_shift[: len(self.staying), :begun] += carried
        due[:observed] = 0
        due += later_effects
        return signatures, FaultResponse(state_shift, due)

    def backward(self, adjoint: FaultResponse, weights: Floats) -> tuple[Floats, FaultResponse]:
        """Return what each hypothesis, acting today, adds to weighted sums of residuals; and yesterday's adjoint.

        This is the transpose of `forward`. `weights` is today's residuals by sums, and the first result is
        hypotheses by sums. `adjoint` is the derivative of the sums' later terms by the response after today.
        """
        by_signature = weights + self.gain.T @ adjoint.state_shift
        by_state_shift = -(self.whitened_loadings.T @ by_signature)
        by_state_shift[self.staying] += self.persistence * adjoint.state_shift[: len(self.staying)]
        by_effect = adjoint.pending.copy()
        by_effect[: len(self.observation.losses)] = self.whitener.T @ by_signature
        sums = self.observation.effects.T @ by_effect + self.observation.later_effects.T @ adjoint.pending
        return sums, FaultResponse(by_state_shift, self.node_map.T @ by_effect)


def update(state: FilterState, observation: CondensedObservation) -> tuple[FilterStep, FilterState]:
    """Return the day's step and the state after it: the Kalman measurement update.

    The live sources are x ~ N(m, P), and one that enters today starts as N(0, 1). With no fault the losses
    are y = H x + e, where e ~ N(0, R). A budget's source is constant: p = 1 and Q = 0. A learned one has its own sd,
    and goes on as x <- p x + w, where w has the variance Q and adds L w to e.

        S = H P H' + R      innovation covariance
        r = W (y - H m)     residuals, where W S W' = I
        K = (W (H P p + L Q))'    gain
        m <- p m + K r,  P <- p P p + Q - K K'

    Sources that cannot appear again are then dropped. Where S is singular, r is shorter than y.
    """
    earlier_count, sources = len(state.sources), state.sources + observation.entering
    mean = np.concatenate([state.mean, np.zeros(len(observation.entering))])
    ones = np.ones(len(sources))
    wander = observation.wander or Wander(ones, ones, np.zeros_like(observation.loadings))
    loadings, noise_covariance = observation.loadings, observation.noise_covariance
    # P is never formed whole. The entering sources are independent of all others, and many leave again at once.
    cross_covariance = loadings * wander.sds**2
    cross_covariance[:, :earlier_count] = loadings[:, :earlier_count] @ state.covariance
    innovation_covariance = cross_covariance @ loadings.T + noise_covariance
    stated_sds = np.sqrt(np.sum(loadings**2, axis=1) + np.diag(noise_covariance))
    whitening = whiten(innovation_covariance, stated_sds)
    innovation = observation.losses - loadings @ mean
    residuals = whitening.matrix @ innovation

    leaving = set(observation.leaving)
    kept = np.array([index for index, name in enumerate(sources) if name not in leaving], dtype=np.int64)
    with_next_state = cross_covariance * wander.persistence + wander.shock_loadings * wander.shock_variances
    gain = (whitening.matrix @ with_next_state).T[kept]
    persistence = wander.persistence[kept]
    staying = kept[kept < earlier_count]
    carried = state.covariance.take(staying, axis=0).take(staying, axis=1)
    if observation.wander:
        carried *= persistence[: len(staying)]
        carried *= persistence[: len(staying), None]
    covariance = gain @ gain.T
    np.negative(covariance, out=covariance)
    covariance[: len(staying), : len(staying)] += carried
    new_variances = np.where(kept < earlier_count, wander.shock_variances[kept], wander.sds[kept] ** 2)
    covariance[np.diag_indices(len(kept))] += new_variances
    to_innovation = innovation_covariance @ whitening.matrix.T
    innovation_sds = np.linalg.norm(to_innovation, axis=1)
    uncertain = np.flatnonzero(innovation_sds > _PREDICTED_EXACTLY * whitening.scale)
    nodes = observation.nodes
    step = FilterStep(
        observation=observation,
        residuals=residuals,
        whitener=whitening.matrix,
        uncertain_nodes=tuple(nodes[row] for row in uncertain),
        to_node_z=to_innovation[uncertain] / innovation_sds[uncertain, None],
        whitened_loadings=whitening.matrix @ loadings[:, :earlier_count],
        gain=gain,
        staying=staying,
        persistence=persistence[: len(staying), None],
        node_map=_node_map(state.nodes, observation),
        contradicted=tuple(nodes[row] for row in np.flatnonzero(whitening.contradicted(innovation))),
    )
    return step, FilterState(
        sources=tuple(sources[index] for index in kept),
        mean=persistence * mean[kept] + gain @ residuals,
        covariance=covariance,
        nodes=nodes,
    )


def _node_map(earlier_nodes: tuple[str, ...], observation: CondensedObservation) -> Floats:
    """Return today's nodes by yesterday's: the share of what was pending at each that is due at each today."""
    rows = {node: row for row, node in enumerate(observation.nodes)}
    shares = np.zeros((len(rows), len(earlier_nodes)))
    for column, earlier in enumerate(earlier_nodes):
        for node, share in observation.opening_paths.get(earlier, {earlier: 1.0}).items():
            if node in rows:
                shares[rows[node], column] = share
    return shares
