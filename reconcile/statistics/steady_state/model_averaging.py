"""Bayesian model averaging over sets of faults, with a beam search in place of full enumeration.

The standardised imbalances are r = G b + noise, with noise ~ N(0, I) and a fault's signature in each column of G.
Each fault is present with its own prior probability p, and then has a normal size. Scale G so that the sizes are
N(0, 1). With L = I + G'G and s = G'r, both cut down to a set's members, the set's posterior weight is

    log w = (s' inverse(L) s - log det L) / 2 + sum of log(p / (1 - p))

relative to no fault at all. Sets grow one fault at a time, and only the heaviest of each size are extended.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from ledger.metrology.arrays import Floats, Ints

BEAM_WIDTH = 100  # sets of each size that are extended by one more fault
MAX_FAULTS = 30  # in one set
# The search stops at a size whose sets hold less than this share of the weight so far.
_NEGLIGIBLE_LOG_SHARE = np.log(1e-3)
# An extended set is dropped if its log weight is this far below the heaviest.
_PRUNING_LOG_GAP = 20
# So many of the heaviest sets of each size have each member swapped for every other fault.
_SWAPPED_SETS = 3


class FaultSets(NamedTuple):
    """Sets of one size: a row of members and a log posterior weight (no fault at all has 0) for each."""

    members: Ints
    log_weights: Floats


class _Model(NamedTuple):
    """The regression over all the faults, with signatures scaled so that the sizes are standard normal."""

    precision: Floats  # L
    scores: Floats  # s
    log_odds: Floats  # of each fault's prior
    keys: NDArray[np.uint64]  # a set is known by the sum of its members' keys

    def extend(self, members: Ints) -> FaultSets:
        """Return each set with each further fault, but for negligible ones. A rank-one update gives the weights."""
        count, size = members.shape
        lower = np.linalg.cholesky(self.precision[members[:, :, None], members[:, None, :]])
        inverse = np.linalg.inv(lower)
        cross = inverse @ self.precision[members]
        fitted = (inverse @ self.scores[members][:, :, None])[:, :, 0]
        parent_log_weights = np.sum(
            fitted**2 / 2 - np.log(np.diagonal(lower, 0, 1, 2)) + self.log_odds[members], axis=1
        )
        conditional_precision = np.maximum(np.diag(self.precision) - np.sum(cross**2, axis=1), 1)
        conditional_scores = self.scores - np.einsum("sk,skm->sm", fitted, cross)
        log_weights = (
            parent_log_weights[:, None]
            + (conditional_scores**2 / conditional_precision - np.log(conditional_precision)) / 2
            + self.log_odds
        )
        log_weights[np.repeat(np.arange(count), size), members.ravel()] = -np.inf
        parent, added = np.nonzero(log_weights > log_weights.max() - _PRUNING_LOG_GAP)
        return FaultSets(np.column_stack([members[parent], added]), log_weights[parent, added])

    def distinct(self, *parts: FaultSets) -> FaultSets:
        """Return each set once, heaviest first."""
        members, log_weights = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        _, first = np.unique(self.keys[members].sum(axis=1), return_index=True)
        order = first[np.argsort(-log_weights[first], kind="stable")]
        return FaultSets(members[order], log_weights[order])


def posterior_fault_sets(gram: Floats, scores: Floats, size_sds: Floats, priors: Floats) -> list[FaultSets]:
    """Return the sets of 0, 1, 2... faults that carry weight, each size heaviest first.

    `gram` is G'G and `scores` is G'r, both unscaled. `size_sds` and `priors` give each fault's prior.
    """
    count = len(scores)
    # The cap keeps the prior's unit diagonal above rounding where two signatures coincide.
    size_sds = np.minimum(size_sds, 1e6 / np.sqrt(np.diag(gram)))
    keys = np.random.default_rng(0).integers(2**64, size=count, dtype=np.uint64)
    precision = np.eye(count) + gram * np.outer(size_sds, size_sds)
    model = _Model(precision, scores * size_sds, special.logit(priors), keys)
    levels = [FaultSets(np.zeros((1, 0), dtype=np.int64), np.zeros(1))]
    log_total = 0.0
    for size in range(1, min(count, MAX_FAULTS) + 1):
        level = model.distinct(model.extend(levels[-1].members[:BEAM_WIDTH]))
        if size > 2:
            # The beam may have lost the rivals of a fault that was chosen early; swaps bring them back.
            fewer = [np.delete(level.members[:_SWAPPED_SETS], index, axis=1) for index in range(size)]
            level = model.distinct(level, model.extend(np.concatenate(fewer)))
        levels.append(level)
        log_weight = float(np.logaddexp.reduce(level.log_weights))
        log_total = float(np.logaddexp(log_total, log_weight))
        # Two faults can hide each other, so pairs are tried even when no single fault shows.
        if size > 1 and log_weight - log_total < _NEGLIGIBLE_LOG_SHARE:
            break
    return levels


def inclusion_probabilities(levels: list[FaultSets], labels: Ints) -> Floats:
    """Return, for each label, the probability that at least one fault that bears it is present.

    `labels` gives each fault a number from 0 up.
    """
    log_total = np.logaddexp.reduce(np.concatenate([level.log_weights for level in levels]))
    result = np.zeros(labels.max(initial=-1) + 1)
    for members, log_weights in levels:
        member_labels = np.sort(labels[members], axis=1)
        is_first = np.diff(member_labels, axis=1, prepend=-1) != 0
        result += np.bincount(
            member_labels.ravel(), (is_first * np.exp(log_weights - log_total)[:, None]).ravel(), len(result)
        )
    return np.minimum(result, 1)
