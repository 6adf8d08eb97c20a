"""One node's losses over the window, taken by themselves, as a small dense linear model.

    y ~ N(X b, C0 + sum over components of (variance * K))

C0 is what the budgets state. K is a variance component's covariance over the days, at variance 1. X holds the few
patterns, such as a theft or the start of a leak, that are set aside so that they do not pass for scatter.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from ledger.metrology.arrays import Floats, Ints
from reconcile.statistics.sequential import tuning
from reconcile.statistics.sequential.observation import CondensedObservation, TimeProfile, VarianceComponent

# Added to a correlation matrix's diagonal. An error of unknown size that cancels between two days makes it singular.
_JITTER = 1e-10
# A pattern that keeps less than this share of its information is one of those set aside, over again.
_MIN_INFORMATION_SHARE = 1e-6


@dataclass(frozen=True)
class NodeHistory:
    """The days on which one node was observed. Every matrix has a row for each of them."""

    node: str
    offsets: Ints  # of those days, from the window's start
    losses: Floats  # y
    stated: Floats  # C0
    components: Ints  # the indices of those that affect it
    kernels: Floats  # K for each of those
    steps: Floats  # a column for each lasting fault and start
    step_faults: Ints  # for each of those, a number for its fault

    def covariance(self, variances: Floats) -> Floats:
        """Return the covariance of the losses, given every component's variance."""
        return np.asarray(self.stated + np.tensordot(variances[self.components], self.kernels, 1))

    def set_aside(self, precision: Floats) -> Floats:
        """Return X: the patterns that stand out most under this precision, chosen one at a time.

        They are one day's loss, a loss that the next day undoes, and the start of a lasting fault. Their number is
        limited, so that scatter cannot all be explained away.
        """
        count, greedy = len(self.losses), self._chosen_greedily(precision)
        most = int(count * tuning.SET_ASIDE_SHARE) + 1
        if greedy.shape[1] < most:
            return greedy
        # Several thefts distort each other's tests, so that wrong choices use up the places. The plainest days may
        # then fit better.
        z = (np.abs(self.losses) / np.sqrt(np.diag(self.stated))).round(6)
        days = np.argsort(-z, kind="stable")[:most]
        plainest = np.eye(count)[:, days[z[days] > tuning.SET_ASIDE_Z]]
        return min(greedy, plainest, key=lambda patterns: round(self.misfit(precision, patterns), 6))

    def misfit(self, precision: Floats, patterns: Floats) -> float:
        """Return the chi-square that the patterns leave, plus their cost."""
        chi_square = float(self.losses @ projected(precision, patterns) @ self.losses)
        return float(chi_square + patterns.shape[1] * tuning.PATTERN_CHI_SQUARE)

    def _chosen_greedily(self, precision: Floats) -> Floats:
        count = len(self.losses)
        pulses = np.eye(count)
        patterns = np.hstack([pulses, (pulses - np.eye(count, k=-1))[:, :-1], self.steps])
        faults = np.append(np.full(2 * count - 1, -1), self.step_faults)
        is_step = faults >= 0
        weighted = precision @ patterns
        whole = np.sum(patterns * weighted, axis=0)
        information, scores, chosen = whole.copy(), self.losses @ weighted, list[int]()
        while len(chosen) <= count * tuning.SET_ASIDE_SHARE:
            step_count = int(is_step[chosen].sum())
            step_z = tuning.SET_ASIDE_Z if step_count else tuning.FIRST_STEP_Z
            limits = np.where(
                is_step, step_z if step_count < tuning.MAX_STEPS else np.inf, tuning.SET_ASIDE_Z
            )
            is_new = information > _MIN_INFORMATION_SHARE * whole
            if step_count:
                # Steps in a node's inlet and outlet meters together would fit any losses exactly.
                is_new &= ~is_step | (faults == faults[chosen].max())
            z = np.abs(scores) / np.sqrt(np.where(is_new, information, np.inf))
            best = int(np.argmax(np.where(z > limits, z, 0).round(6)))
            if z[best] <= limits[best]:
                break
            overlaps = patterns[:, best] @ weighted / information[best]
            scores = scores - overlaps * scores[best]
            weighted = weighted - np.outer(weighted[:, best], overlaps)
            information = information - overlaps**2 * information[best]
            chosen.append(best)
        return patterns[:, chosen]


def inverted(covariance: Floats) -> tuple[Floats, float]:
    """Return a covariance's inverse and the log of its determinant."""
    sds = np.sqrt(np.diag(covariance))
    scale = np.outer(sds, sds)
    lower = np.linalg.cholesky(covariance / scale + _JITTER * np.eye(len(sds)))
    root = linalg.lapack.dtrtri(lower, lower=True)[0]
    return root.T @ root / scale, 2 * float(np.log(np.diag(lower) * sds).sum())


def projected(precision: Floats, patterns: Floats) -> Floats:
    """Return the precision that is left when the patterns have free sizes."""
    if not patterns.shape[1]:
        return precision
    weighted = precision @ patterns
    return precision - weighted @ inverted(patterns.T @ weighted)[0] @ weighted.T


def node_histories(
    observations: Sequence[CondensedObservation], live_sources: Sequence[str]
) -> tuple[list[NodeHistory], list[VarianceComponent]]:
    """Return the history of each node that has two uncertain losses or more, and the latest form of each component.

    `live_sources` are those before the first of these days.
    """
    listed = {each.name: each for observation in observations for each in observation.components}
    components = [listed[name] for name in sorted(listed)]
    effects = _Effects(observations, components)
    histories = []
    for node, (offsets, losses, stated) in _stated_models(observations, live_sources).items():
        if len(offsets) > 1:
            histories.append(
                NodeHistory(
                    node,
                    offsets,
                    losses,
                    stated,
                    *effects.kernels(node, offsets),
                    *effects.steps(node, offsets),
                )
            )
    return histories, components


def _stated_models(
    observations: Sequence[CondensedObservation], live_sources: Sequence[str]
) -> dict[str, tuple[Ints, Floats, Floats]]:
    """Return each node's days, losses and C0."""
    numbers = {name: number for number, name in enumerate(live_sources)}
    live, blocks, rows_by_node, row_count = list(live_sources), [], defaultdict(list), 0
    for observation in observations:
        live += observation.entering
        source_numbers = np.array([numbers.setdefault(name, len(numbers)) for name in live], dtype=np.int64)
        rows, columns = np.nonzero(observation.loadings)
        blocks.append((observation.loadings[rows, columns], rows + row_count, source_numbers[columns]))
        for row, node in enumerate(observation.nodes[: len(observation.losses)]):
            rows_by_node[node].append(row_count + row)
        row_count += len(observation.losses)
        leaving = set(observation.leaving)
        live = [name for name in live if name not in leaving]
    values, all_rows, all_columns = map(np.concatenate, zip(*blocks, strict=True))
    loadings = sparse.csr_array((values, (all_rows, all_columns)), shape=(row_count, max(len(numbers), 1)))
    losses = np.concatenate([each.losses for each in observations])
    noise = np.concatenate([np.diag(each.noise_covariance) for each in observations])
    offsets = np.repeat(np.arange(len(observations)), [len(each.losses) for each in observations])
    models = {}
    for node, listed in sorted(rows_by_node.items()):
        own = loadings[listed]
        stated = (own @ own.T).toarray() + np.diag(noise[listed])
        is_uncertain = np.diag(stated) > 0
        kept = np.array(listed)[is_uncertain]
        models[node] = offsets[kept], losses[kept], stated[is_uncertain][:, is_uncertain]
    return models


class _Effects:
    """What each component and each lasting hypothesis does to each node, day by day."""

    def __init__(
        self, observations: Sequence[CondensedObservation], components: Sequence[VarianceComponent]
    ) -> None:
        count, index = len(observations), {each.name: number for number, each in enumerate(components)}
        self._components = components
        self._is_listed = np.zeros((len(components), count), dtype=np.int64)
        # By node, component and piece: its effect, or the sum of the squares of its effects if it has no memory.
        self._of_components: dict[str, dict[int, dict[int, Floats]]] = defaultdict(
            lambda: defaultdict(lambda: defaultdict(lambda: np.zeros(count)))
        )
        self._of_faults: dict[str, dict[str, Floats]] = defaultdict(
            lambda: defaultdict(lambda: np.zeros(count))
        )
        for offset, observation in enumerate(observations):
            for component in observation.components:
                number, power = index[component.name], 1 if component.has_memory else 2
                self._is_listed[number, offset] = 1
                for node, effect in component.effect.items():
                    self._of_components[node][number][component.piece][offset] += effect**power
            for hypothesis in observation.hypotheses:
                if hypothesis.profile is TimeProfile.LASTING:
                    for node, effect in hypothesis.total_effect.items():
                        self._of_faults[node][hypothesis.name][offset] = effect

    def kernels(self, node: str, offsets: Ints) -> tuple[Ints, Floats]:
        """Return the components that affect the node on these days, and K for each."""
        numbers, kernels = [], []
        for number, pieces in sorted(self._of_components[node].items()):
            component, effects = self._components[number], np.array([*pieces.values()])[:, offsets]
            if not effects.any():
                continue
            numbers.append(number)
            if not component.has_memory:
                kernels.append(np.diag(effects.sum(axis=0)))
                continue
            ticks = np.cumsum(self._is_listed[number])[offsets] if component.returns else offsets
            by_lag = component.persistence ** np.arange(int(np.ptp(ticks)) + 2)
            if component.returns:
                by_lag = 2 * by_lag[:-1] - by_lag[1:] - np.append(by_lag[1], by_lag[:-2])
            kernels.append(by_lag[np.abs(ticks[:, None] - ticks)] * (effects.T @ effects))
        return np.array(numbers, dtype=np.int64), np.reshape(
            kernels, (len(numbers), len(offsets), len(offsets))
        )

    def steps(self, node: str, offsets: Ints) -> tuple[Floats, Ints]:
        """Return a column for each lasting fault at the node and each start, and the number of each one's fault."""
        from_day_on, blocks = np.tri(len(offsets)), [np.zeros((len(offsets), 0))]
        for _, by_day in sorted(self._of_faults[node].items()):
            # What happened while the node went unobserved shows at its next observation.
            effects = np.diff(np.cumsum(by_day)[offsets], prepend=0)
            blocks.append((from_day_on * effects[:, None])[:, effects != 0])
        return np.hstack(blocks), np.repeat(np.arange(len(blocks)), [each.shape[1] for each in blocks])
