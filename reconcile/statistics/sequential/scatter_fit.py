"""Estimate the variance components from the nodes' histories, by restricted maximum likelihood (REML).

The nodes' likelihoods are multiplied as if they were independent. That composite likelihood still gives consistent
estimates, and needs no matrix larger than the window. With P a node's precision once its outstanding patterns have
free sizes, a step of Fisher scoring solves I v = I v0 + s for the variances v, none below its least:

    s[j] = (y' P K[j] P y - trace(P K[j])) / 2,    I[j, k] = trace(P K[j] P K[k]) / 2

summed over the nodes. Each family is first given one variance, towards which its members are then drawn. So a tank
that has yet to move is expected to behave as those like it have.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import optimize, special

from ledger.metrology.arrays import Floats, Ints
from reconcile.statistics.sequential import tuning
from reconcile.statistics.sequential.learned_scatter import ComponentSize, LearnedScatter, NodeScatter
from reconcile.statistics.sequential.node_history import NodeHistory, inverted, projected
from reconcile.statistics.sequential.observation import VarianceComponent

# Added to the diagonal of the information, once that is scaled to 1, so that components that look alike share.
_RIDGE = 1e-3
# Sizes are kept to this many figures. They are stored every night, and are not known to more than one.
_DIGITS = 3


def fit_scatter(
    day: int,
    histories: Sequence[NodeHistory],
    components: Sequence[VarianceComponent],
    earlier: Mapping[str, ComponentSize],
) -> LearnedScatter:
    """Return the scatter that these histories show, or only the least sizes if they do not contradict the budgets.

    `earlier` are the sizes of a previous fit that is to be averaged with this one.
    """
    least = np.array([each.least_sd**2 for each in components])
    _, family_of = np.unique([each.family for each in components], return_inverse=True)
    unlearned = LearnedScatter(day).with_least_sizes(components)
    if not components or not histories:
        return unlearned
    # Against the budgets alone, each of a tank's few movements might be set aside as a fault, and teach nothing.
    variances = np.maximum(least, [each.usual_sd**2 for each in components])
    if not _suggests_excess(*_scores(histories, least, variances), family_of):
        return unlearned
    remembered = np.array(
        [earlier[each.name].sd ** 2 if each.name in earlier else 0.0 for each in components]
    )
    variances = np.maximum(variances, remembered)
    most = np.array([(each.most_sd or np.inf) ** 2 for each in components])
    likely = np.array([(each.likely_sd or np.inf) ** 2 for each in components])
    for _ in range(tuning.SCORING_STEPS):
        scores, information = _scores(histories, variances, None)
        excess = variances - least
        excess, sds = _scoring_step(
            information, information @ excess + scores, excess, (likely, most), family_of
        )
        variances = least + excess
    # The mode is often zero where the data are few, and would then be a promise that they cannot make.
    variances = least + _truncated_mean(excess, sds)

    gains = [_likelihood_gain(history, least, variances) for history in histories]
    fitted_families = len(set(family_of[variances > least].tolist()))
    if max(sum(gains), *gains) < tuning.EXCESS_CHI_SQUARE + fitted_families:
        return unlearned
    if earlier:
        variances = np.maximum(variances + tuning.MEMORY_SHARE * (remembered - variances), least)
    sizes = {
        each.name: ComponentSize(_rounded(variance**0.5), each.persistence, each.returns)
        for each, variance in zip(components, variances.tolist(), strict=True)
        if variance > 0
    }
    nodes = {
        history.node: _node_scatter(history, variances, components)
        for history, gain in zip(histories, gains, strict=True)
        if gain > tuning.EXCESS_CHI_SQUARE
    }
    return LearnedScatter(day, sizes, False, nodes)


def _scores(
    histories: Sequence[NodeHistory], variances: Floats, for_patterns: Floats | None
) -> tuple[Floats, Floats]:
    """Return s and I at these variances. The patterns are chosen afresh, under `for_patterns` if that is given."""
    scores, information = np.zeros(len(variances)), np.zeros((len(variances),) * 2)
    for history in (each for each in histories if len(each.components)):
        precision, _ = inverted(history.covariance(variances))
        judge = precision if for_patterns is None else inverted(history.covariance(for_patterns))[0]
        precision = projected(precision, history.set_aside(judge))
        weighted, products = precision @ history.losses, history.kernels @ precision
        own, count = history.components, len(history.components)
        scores[own] += (history.kernels @ weighted @ weighted - np.trace(products, axis1=1, axis2=2)) / 2
        transposed = products.transpose(0, 2, 1).reshape(count, -1)
        information[np.ix_(own, own)] += products.reshape(count, -1) @ transposed.T / 2
    return scores, (information + information.T) / 2


def _suggests_excess(scores: Floats, information: Floats, family_of: Ints) -> bool:
    """Return whether the score test of any component or family makes a full fit worth its cost."""
    members = np.eye(int(family_of.max()) + 1)[family_of]
    variances = np.concatenate([np.diag(information), np.diag(members.T @ information @ members)])
    z = np.concatenate([scores, scores @ members]) / np.sqrt(np.where(variances > 0, variances, np.inf))
    return bool(z.max() > tuning.EXCESS_SCORE_Z)


def _scoring_step(
    information: Floats, targets: Floats, excess: Floats, bounds: tuple[Floats, Floats], family_of: Ints
) -> tuple[Floats, Floats]:
    """Return each variance's next excess over its least, and the sd of that. With no prior, I v = `targets`.

    `bounds` are the excess that is believed of each, and the most that is possible.
    """
    likely, most = bounds
    members = np.eye(int(family_of.max()) + 1)[family_of]
    # Fitted as one, a family follows its quietest members, so their mean counts too.
    as_one = _solve_non_negative(members.T @ information @ members, targets @ members)
    usual = members @ np.maximum(as_one, excess @ members / members.sum(axis=0))
    # A member may stand out from its family. Its own estimate then sets the scale.
    own = np.maximum(np.diag(information), 0)
    alone = excess + (targets - information @ excess) / np.where(own > 0, own, np.inf)
    stands_out = alone * np.sqrt(own) > tuning.EXCESS_SCORE_Z
    spreads = tuning.SPREAD_IN_FAMILY * np.maximum.reduce([usual, excess, np.where(stands_out, alone, 0)])
    most = np.where(stands_out, most, np.minimum(most, likely))
    usual, spreads = np.minimum(usual, most), np.minimum(spreads, most)
    free = np.flatnonzero(spreads > 0)
    prior = spreads[free] ** -2
    modes, sds = np.zeros((2, len(excess)))
    modes[free] = _solve_non_negative(
        information[np.ix_(free, free)] + np.diag(prior), targets[free] + prior * usual[free]
    )
    sds[free] = (own[free] + prior) ** -0.5
    return np.minimum(modes, most), sds


def _truncated_mean(modes: Floats, sds: Floats) -> Floats:
    """Return the mean of the part above zero of each normal distribution."""
    z = modes / np.where(sds > 0, sds, np.inf)
    return np.asarray(modes + sds * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) / special.ndtr(z))


def _solve_non_negative(matrix: Floats, targets: Floats) -> Floats:
    """Return the v >= 0 that minimises v' M v / 2 - v' t, which solves M v = t where that is possible."""
    result, used = np.zeros(len(targets)), np.flatnonzero(np.diag(matrix) > 0)
    if len(used):
        scale = np.sqrt(np.diag(matrix)[used])
        values, vectors = np.linalg.eigh(matrix[np.ix_(used, used)] / np.outer(scale, scale))
        roots = np.sqrt(np.maximum(values, 0) + _RIDGE)
        wanted = (targets[used] / scale) @ vectors / roots
        result[used] = optimize.nnls((vectors * roots).T, wanted, maxiter=30 * len(used))[0] / scale
    return result


def _likelihood_gain(history: NodeHistory, least: Floats, variances: Floats) -> float:
    """Return twice the log of the likelihood ratio of the fit against the budgets.

    Each sets aside its own patterns, and pays for them. So a leak, or a few thefts, count for the budgets.
    """
    deviances = []
    for each in (least, variances):
        precision, log_determinant = inverted(history.covariance(each))
        deviances.append(log_determinant + history.misfit(precision, history.set_aside(precision)))
    return deviances[0] - deviances[1]


def _node_scatter(
    history: NodeHistory, variances: Floats, components: Sequence[VarianceComponent]
) -> NodeScatter:
    covariance, count = history.covariance(variances), len(history.losses)
    precision, log_determinant = inverted(covariance)
    ratio = np.exp((log_determinant - inverted(history.stated)[1]) / (2 * count))
    balance_ratio = np.sqrt(np.median(np.diag(covariance) / np.diag(history.stated)))
    shares = variances[history.components] * np.sum(history.kernels * precision, axis=(1, 2))
    main = components[history.components[np.argmax(shares.round(6))]]
    return NodeScatter(_rounded(ratio), _rounded(balance_ratio), count, main.name)


def _rounded(value: float) -> float:
    return float(f"{value:.{_DIGITS}g}")
