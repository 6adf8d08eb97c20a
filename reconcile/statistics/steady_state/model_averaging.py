"""Bayesian model averaging over sets of faults, with a beam search in place of full enumeration."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ledger.metrology.arrays import Floats, Ints

SHORTLIST = 100  # sets of each size that are extended by one more fault
MOST_FAULTS = 30
_NEGLIGIBLE = np.log(1e-3)


class FaultSets(NamedTuple):
    """Sets of one size: a row of members and a log posterior weight (no fault at all has 0) for each."""

    members: Ints
    weights: Floats


class _Model(NamedTuple):
    """Signatures are scaled by their size prior, so the sizes are standard normal."""

    precision: Floats
    scores: Floats
    log_odds: Floats
    keys: NDArray[np.uint64]  # a set is known by the sum of its members' keys

    def extend(self, members: Ints) -> FaultSets:
        """Each set with each further fault, weighed by a rank-one update."""
        count, size = members.shape
        lower = np.linalg.cholesky(self.precision[members[:, :, None], members[:, None, :]])
        inverse = np.linalg.inv(lower)
        cross = inverse @ self.precision[members]
        fitted = (inverse @ self.scores[members][:, :, None])[:, :, 0]
        base = np.sum(fitted**2 / 2 - np.log(np.diagonal(lower, 0, 1, 2)) + self.log_odds[members], axis=1)
        left = np.maximum(np.diag(self.precision) - np.sum(cross**2, axis=1), 1)
        score = self.scores - np.einsum("sk,skm->sm", fitted, cross)
        weights = base[:, None] + (score**2 / left - np.log(left)) / 2 + self.log_odds
        weights[np.repeat(np.arange(count), size), members.ravel()] = -np.inf
        parent, added = np.nonzero(weights > weights.max() - 20)
        return FaultSets(np.column_stack([members[parent], added]), weights[parent, added])

    def distinct(self, *parts: FaultSets) -> FaultSets:
        """Each set once, heaviest first."""
        members, weights = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        _, first = np.unique(self.keys[members].sum(axis=1), return_index=True)
        order = first[np.argsort(-weights[first], kind="stable")]
        return FaultSets(members[order], weights[order])


def weigh_sets(gram: Floats, scores: Floats, size_sds: Floats, priors: Floats) -> list[FaultSets]:
    """The sets of 0, 1, 2... faults that carry weight, when each size is normal with the given sd."""
    count = len(scores)
    # The cap keeps the prior's unit diagonal above rounding where two signatures coincide.
    size_sds = np.minimum(size_sds, 1e6 / np.sqrt(np.diag(gram)))
    keys = np.random.default_rng(0).integers(2**64, size=count, dtype=np.uint64)
    precision = np.eye(count) + gram * np.outer(size_sds, size_sds)
    model = _Model(precision, scores * size_sds, special.logit(priors), keys)
    levels = [FaultSets(np.zeros((1, 0), dtype=np.int64), np.zeros(1))]
    total = 0.0
    for size in range(1, min(count, MOST_FAULTS) + 1):
        level = model.distinct(model.extend(levels[-1].members[:SHORTLIST]))
        if size > 2:
            # The shortlist may have lost the rivals of a fault that was chosen early; swaps bring them back.
            fewer = [np.delete(level.members[:3], place, axis=1) for place in range(size)]
            level = model.distinct(level, model.extend(np.concatenate(fewer)))
        levels.append(level)
        weight = float(np.logaddexp.reduce(level.weights))
        total = float(np.logaddexp(total, weight))
        # Two faults can hide each other, so pairs are tried even when no single fault shows.
        if size > 1 and weight - total < _NEGLIGIBLE:
            break
    return levels


def shares(levels: list[FaultSets], labels: Ints) -> Floats:
    """For each label, the probability that at least one fault that bears it is present."""
    total = np.logaddexp.reduce(np.concatenate([level.weights for level in levels]))
    result = np.zeros(labels.max(initial=-1) + 1)
    for members, weights in levels:
        held = np.sort(labels[members], axis=1)
        once = np.diff(held, axis=1, prepend=-1) != 0
        result += np.bincount(held.ravel(), (once * np.exp(weights - total)[:, None]).ravel(), len(result))
    return np.minimum(result, 1)
