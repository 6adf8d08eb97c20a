"""Which faults explain one period's imbalances: tests, probabilities, and what cannot be told apart.

A gross error is a fault of an instrument, or a leak. With g its signature and r the standardised imbalances, its
size is estimated as g'r / g'g, and the generalised likelihood ratio test uses z = g'r / sqrt(g'g). Probabilities
come from averaging over sets of faults, which names fewer sound meters than serial elimination does.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ledger.metrology.arrays import Floats, Ints
from reconcile.statistics.steady_state.least_squares import Reconciliation, StandardisedImbalances
from reconcile.statistics.steady_state.model_averaging import (
    MAX_FAULTS,
    FaultSets,
    inclusion_probabilities,
    posterior_fault_sets,
)
from reconcile.statistics.thresholds import POWER_95, sidak_limit
from reconcile.statistics.whitening import orthonormal_basis

# The priors are judgements, and no derivation of their values is recorded.
# A fault's prior probability, which is lowered where it would expect more faults in all than the second figure.
_DEFAULT_PRIOR, _MAX_EXPECTED_FAULTS = 0.05, 1.5
# The sd of a fault's size: in standard uncertainties of a meter, or else of the fault's estimated size.
_METER_SIZE_SIGMAS, _DEFAULT_SIZE_SIGMAS = 15, 10
# A second, wide prior says that sizes are unrelated to the instrument, as with a typing slip. These are its weight,
# and its default sd over that of the first.
_WIDE_PRIOR_WEIGHT, _DEFAULT_WIDE_FACTOR = 0.1, 10
# Two signatures are parallel if their cosine is within this of 1 or -1.
_PARALLEL = 1e-10
_NO_EFFECT = 1e-9


@dataclass(frozen=True)
class Hypothesis:
    """A possible fault in one period, with its priors."""

    name: str
    effect: Mapping[int, float]  # node's row -> change in its imbalance for a fault of size 1
    prior: float | None = None  # default: 0.05, less where that would expect over 1.5 faults in all
    size_sd: float | None = None  # default: 10 times the sd of its estimated size
    wide_sd: float | None = None  # of the second size prior; default: 10 times `size_sd`

    def __post_init__(self) -> None:
        if self.prior is not None and not 0 < self.prior < 1:
            raise ValueError(f"{self.name}: a prior probability lies between 0 and 1")
        if any(sd is not None and not 0 < sd < np.inf for sd in (self.size_sd, self.wide_sd)):
            raise ValueError(f"{self.name}: a size prior must be positive")
        if not np.isfinite(list(self.effect.values())).all():
            raise ValueError(f"{self.name}: an effect must be finite")


@dataclass(frozen=True)
class FaultTest:
    """The test of one hypothesis.

    `z`, `size` and `u` take this fault as the only one; `probability` allows for all the others.
    """

    name: str
    z: float
    size: float
    u: float
    detectable: float  # the smallest size that passes the limit 95 times in 100
    probability: float


@dataclass(frozen=True)
class EquivalentFaults:
    """Faults with the same effect on the data. Only their priors separate them."""

    names: tuple[str, ...]
    probability: float  # that at least one of them is present


@dataclass(frozen=True)
class FittedSize:
    """A fault's size and its standard uncertainty, fitted together with the other faults of a set."""

    name: str
    size: float
    u: float


@dataclass(frozen=True)
class GrossErrors:
    """The tests of all the hypotheses, and the set of faults that best explains the period."""

    limit: float  # on |z|, allowing for the number of groups
    tests: tuple[FaultTest, ...]  # likeliest first
    groups: tuple[EquivalentFaults, ...]  # likeliest first; every testable fault is in exactly one
    best: tuple[FittedSize, ...]  # the likeliest set of faults, with sizes fitted together
    substitutes: tuple[str, ...]  # faults that could replace one of `best` and fit exactly as well
    untestable: tuple[str, ...]  # faults that would change no imbalance that can be tested
    complete: bool  # False where there seem to be more faults than the search allows

    @property
    def significant(self) -> bool:
        """Return whether any test passes the limit."""
        return any(abs(test.z) > self.limit for test in self.tests)


def meter_hypotheses(
    names: Sequence[str], balances: sparse.csr_array, result: Reconciliation
) -> list[Hypothesis]:
    """Return the hypothesis that its meter reads high, for each stream that is measured with some uncertainty."""
    typical = typical_flow(result)
    return [
        meter_hypothesis(name, effect, u, typical)
        for name, effect, u in zip(names, balances.toarray().T, result.u_measured, strict=True)
        if u > 0
    ]


def meter_hypothesis(name: str, effect: Floats, u: float, typical: float | None) -> Hypothesis:
    """Return the hypothesis that a meter reads high. `effect` is on each node, and `typical` is `typical_flow`."""
    # An effect that cancels at a node leaves only rounding there.
    rows = np.flatnonzero(np.abs(effect) > _NO_EFFECT)
    effects = dict(zip(rows.tolist(), effect[rows].tolist(), strict=True))
    return Hypothesis(name, effects, size_sd=_METER_SIZE_SIGMAS * u, wide_sd=typical)


def typical_flow(result: Reconciliation) -> float | None:
    """Return the median of the measured streams, which is how large a gross slip may be; None if that is nothing."""
    flows = np.abs(result.values[result.u_measured > 0])
    return (float(np.median(flows)) if len(flows) else 0.0) or None


def locate_gross_errors(
    evidence: StandardisedImbalances, hypotheses: Sequence[Hypothesis], chance: float = 0.05
) -> GrossErrors:
    """Return the hypotheses tested, ranked and grouped.

    `chance` is that of any test passing the limit when all is sound. Raises ValueError if two hypotheses share a
    name, or one affects a node that does not exist.
    """
    if len({each.name for each in hypotheses}) < len(hypotheses):
        raise ValueError("each hypothesis needs a name of its own")
    signatures = _signatures(evidence, hypotheses)
    visible = np.count_nonzero(signatures, axis=0) > 0
    untestable = tuple(
        each.name for each, is_visible in zip(hypotheses, visible, strict=True) if not is_visible
    )
    tested = [each for each, is_visible in zip(hypotheses, visible, strict=True) if is_visible]
    if not tested:
        return GrossErrors(sidak_limit(chance, 1), (), (), (), (), untestable, complete=True)
    names, signatures = [each.name for each in tested], signatures[:, visible]
    gram, scores = signatures.T @ signatures, signatures.T @ evidence.residuals
    u = 1 / np.sqrt(np.diag(gram))
    # Faults with parallel signatures get the same label, and form one group.
    labels = np.unique((np.abs(gram * np.outer(u, u)) > 1 - _PARALLEL).argmax(axis=0), return_inverse=True)[1]
    limit = sidak_limit(chance, int(labels.max()) + 1)

    levels = _fault_sets(tested, gram, scores, u)
    probability, group_probability = (
        inclusion_probabilities(levels, np.arange(len(names))),
        inclusion_probabilities(levels, labels),
    )
    order = np.argsort(-probability.round(12), kind="stable")
    figures = np.column_stack([scores * u, scores * u**2, u, (limit + POWER_95) * u, probability])
    members: dict[int, list[str]] = {}
    for index in order:
        members.setdefault(labels[index], []).append(names[index])
    groups = [
        EquivalentFaults(tuple(group), float(group_probability[label])) for label, group in members.items()
    ]
    chosen = _independent_members(signatures, max(levels, key=lambda level: level.log_weights[0]).members[0])
    share_outside_best = 1 - np.sum(
        (orthonormal_basis(signatures[:, chosen]).T @ signatures * u) ** 2, axis=0
    )
    return GrossErrors(
        limit=limit,
        tests=tuple(FaultTest(names[index], *figures[index].tolist()) for index in order),
        groups=tuple(sorted(groups, key=lambda group: -group.probability)),
        best=_fit_jointly(names, gram, scores, chosen),
        substitutes=tuple(
            names[i] for i in order if share_outside_best[i] < 2 * _PARALLEL and i not in chosen
        ),
        untestable=untestable,
        complete=len(chosen) < MAX_FAULTS,
    )


def _signatures(evidence: StandardisedImbalances, hypotheses: Sequence[Hypothesis]) -> Floats:
    """Return what each fault of size 1 adds to the residuals, as a column; zeros if it cannot be tested."""
    effects = np.zeros((evidence.whitener.shape[1], len(hypotheses)))
    for index, each in enumerate(hypotheses):
        if not all(0 <= row < len(effects) for row in each.effect):
            raise ValueError(f"{each.name}: an effect names a node that does not exist")
        effects[list(each.effect), index] = list(each.effect.values())
    signatures = evidence.whitener @ effects
    # Where the two ends of an effect cancel, rounding must not pass for a faint signature.
    gross = np.linalg.norm(evidence.whitener, axis=0) @ np.abs(effects)
    return np.where(np.linalg.norm(signatures, axis=0) > 1e-9 * gross, signatures, 0)


def _fault_sets(tested: Sequence[Hypothesis], gram: Floats, scores: Floats, u: Floats) -> list[FaultSets]:
    """Return the sets of faults that carry weight, under the narrow prior of sizes and under the wide one."""
    priors = np.array(
        [each.prior or min(_DEFAULT_PRIOR, _MAX_EXPECTED_FAULTS / len(tested)) for each in tested]
    )
    narrow = np.array([each.size_sd or _DEFAULT_SIZE_SIGMAS * sd for each, sd in zip(tested, u, strict=True)])
    wide = np.array(
        [each.wide_sd or _DEFAULT_WIDE_FACTOR * sd for each, sd in zip(tested, narrow, strict=True)]
    )
    # A fault far beyond both priors would be shared out among its sound neighbours.
    wide = np.maximum(wide, np.abs(scores) * u**2)
    return [
        FaultSets(level.members, level.log_weights + np.log(share))
        for sds, share in ((narrow, 1 - _WIDE_PRIOR_WEIGHT), (wide, _WIDE_PRIOR_WEIGHT))
        for level in posterior_fault_sets(gram, scores, sds, priors)
    ]


def _independent_members(signatures: Floats, members: Ints) -> list[int]:
    """Return the members, less any whose signature is a combination of earlier members' signatures."""
    chosen: list[int] = []
    for member in sorted(members.tolist()):
        if orthonormal_basis(signatures[:, [*chosen, member]]).shape[1] > len(chosen):
            chosen.append(member)
    return chosen


def _fit_jointly(
    names: Sequence[str], gram: Floats, scores: Floats, chosen: list[int]
) -> tuple[FittedSize, ...]:
    """Return the least-squares sizes of the chosen faults."""
    covariance = np.linalg.inv(gram[chosen][:, chosen])
    sizes, sds = covariance @ scores[chosen], np.sqrt(np.diag(covariance))
    return tuple(FittedSize(names[index], float(sizes[i]), float(sds[i])) for i, index in enumerate(chosen))
