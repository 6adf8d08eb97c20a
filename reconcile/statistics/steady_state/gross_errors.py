"""Which faults explain one period's imbalances: tests, probabilities, and what cannot be told apart."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ledger.metrology.arrays import Floats, Ints
from reconcile.statistics.steady_state.least_squares import Evidence, Reconciliation
from reconcile.statistics.steady_state.model_averaging import MOST_FAULTS, FaultSets, shares, weigh_sets
from reconcile.statistics.thresholds import POWER_95, z_limit
from reconcile.statistics.whitening import basis

WIDE_SHARE = 0.1  # the prior weight of "sizes are unrelated to the instrument", as with a typing slip
METER_SIGMAS = 15
_PARALLEL = 1e-10


@dataclass(frozen=True)
class Hypothesis:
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
    """`z`, `size` and `u` take this fault as the only one; `probability` allows for all the others."""

    name: str
    z: float
    size: float
    u: float
    detectable: float  # the smallest size that passes the limit 95 times in 100
    probability: float


@dataclass(frozen=True)
class Group:
    """Faults with the same effect on the data. Only their priors separate them."""

    names: tuple[str, ...]
    probability: float  # that at least one of them is present


@dataclass(frozen=True)
class Estimate:
    name: str
    size: float
    u: float


@dataclass(frozen=True)
class Location:
    limit: float
    tests: tuple[FaultTest, ...]  # likeliest first
    groups: tuple[Group, ...]  # likeliest first; every testable fault is in exactly one
    best: tuple[Estimate, ...]  # the likeliest set of faults, with sizes fitted together
    substitutes: tuple[str, ...]  # faults that could replace one of `best` and fit exactly as well
    untestable: tuple[str, ...]
    complete: bool  # False where there seem to be more faults than the search allows

    @property
    def significant(self) -> bool:
        return any(abs(test.z) > self.limit for test in self.tests)


def meter_hypotheses(
    names: Sequence[str], balances: sparse.csr_array, result: Reconciliation
) -> list[Hypothesis]:
    """That the meter reads high, for each stream that is measured with some uncertainty."""
    columns = sparse.csc_array(balances)
    flows = np.abs(result.values[result.u_measured > 0])
    typical = float(np.median(flows)) if len(flows) else 0.0
    found = []
    for stream, (name, u) in enumerate(zip(names, result.u_measured, strict=True)):
        if u > 0:
            part = slice(columns.indptr[stream], columns.indptr[stream + 1])
            effect = dict(zip(columns.indices[part].tolist(), columns.data[part].tolist(), strict=True))
            found.append(Hypothesis(name, effect, size_sd=METER_SIGMAS * u, wide_sd=typical or None))
    return found


def locate(evidence: Evidence, hypotheses: Sequence[Hypothesis], chance: float = 0.05) -> Location:
    """Tests and ranks the hypotheses. `chance` is that of any test passing the limit when all is sound."""
    if len({each.name for each in hypotheses}) < len(hypotheses):
        raise ValueError("each hypothesis needs a name of its own")
    columns = _signatures(evidence, hypotheses)
    visible = np.count_nonzero(columns, axis=0) > 0
    untestable = tuple(each.name for each, seen in zip(hypotheses, visible, strict=True) if not seen)
    tested = [each for each, seen in zip(hypotheses, visible, strict=True) if seen]
    if not tested:
        return Location(z_limit(chance, 1), (), (), (), (), untestable, complete=True)
    names, columns = [each.name for each in tested], columns[:, visible]
    gram, scores = columns.T @ columns, columns.T @ evidence.residuals
    u = 1 / np.sqrt(np.diag(gram))
    labels = np.unique((np.abs(gram * np.outer(u, u)) > 1 - _PARALLEL).argmax(axis=0), return_inverse=True)[1]
    limit = z_limit(chance, int(labels.max()) + 1)

    levels = _weigh(tested, gram, scores, u)
    probability, together = shares(levels, np.arange(len(names))), shares(levels, labels)
    order = np.argsort(-probability.round(12), kind="stable")
    figures = np.column_stack([scores * u, scores * u**2, u, (limit + POWER_95) * u, probability])
    members: dict[int, list[str]] = {}
    for place in order:
        members.setdefault(labels[place], []).append(names[place])
    groups = [Group(tuple(group), float(together[label])) for label, group in members.items()]
    chosen = _independent(columns, max(levels, key=lambda level: level.weights[0]).members[0])
    outside = 1 - np.sum((basis(columns[:, chosen]).T @ columns * u) ** 2, axis=0)
    return Location(
        limit=limit,
        tests=tuple(FaultTest(names[place], *figures[place].tolist()) for place in order),
        groups=tuple(sorted(groups, key=lambda group: -group.probability)),
        best=_fit(names, gram, scores, chosen),
        substitutes=tuple(names[at] for at in order if outside[at] < 2 * _PARALLEL and at not in chosen),
        untestable=untestable,
        complete=len(chosen) < MOST_FAULTS,
    )


def _signatures(evidence: Evidence, hypotheses: Sequence[Hypothesis]) -> Floats:
    effects = np.zeros((evidence.whitener.shape[1], len(hypotheses)))
    for place, each in enumerate(hypotheses):
        if not all(0 <= row < len(effects) for row in each.effect):
            raise ValueError(f"{each.name}: an effect names a node that does not exist")
        effects[list(each.effect), place] = list(each.effect.values())
    columns = evidence.whitener @ effects
    # Where the two ends of an effect cancel, rounding must not pass for a faint signature.
    gross = np.linalg.norm(evidence.whitener, axis=0) @ np.abs(effects)
    return np.where(np.linalg.norm(columns, axis=0) > 1e-9 * gross, columns, 0)


def _weigh(tested: Sequence[Hypothesis], gram: Floats, scores: Floats, u: Floats) -> list[FaultSets]:
    priors = np.array([each.prior or min(0.05, 1.5 / len(tested)) for each in tested])
    narrow = np.array([each.size_sd or 10 * sd for each, sd in zip(tested, u, strict=True)])
    wide = np.array([each.wide_sd or 10 * sd for each, sd in zip(tested, narrow, strict=True)])
    # A fault far beyond both priors would be shared out among its sound neighbours.
    wide = np.maximum(wide, np.abs(scores) * u**2)
    return [
        FaultSets(level.members, level.weights + np.log(share))
        for sds, share in ((narrow, 1 - WIDE_SHARE), (wide, WIDE_SHARE))
        for level in weigh_sets(gram, scores, sds, priors)
    ]


def _independent(columns: Floats, members: Ints) -> list[int]:
    chosen: list[int] = []
    for member in sorted(members.tolist()):
        if basis(columns[:, [*chosen, member]]).shape[1] > len(chosen):
            chosen.append(member)
    return chosen


def _fit(names: Sequence[str], gram: Floats, scores: Floats, chosen: list[int]) -> tuple[Estimate, ...]:
    covariance = np.linalg.inv(gram[chosen][:, chosen])
    sizes, sds = covariance @ scores[chosen], np.sqrt(np.diag(covariance))
    return tuple(Estimate(names[at], float(sizes[i]), float(sds[i])) for i, at in enumerate(chosen))
