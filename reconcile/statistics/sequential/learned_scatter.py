"""The scatter that a site's history shows beyond its budgets, and how it is added to a day's observation.

`scatter_fit` estimates it. Each variance component with a memory is one more source in the filter's state.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from reconcile.statistics.sequential import tuning
from reconcile.statistics.sequential.observation import CondensedObservation, VarianceComponent, Wander

# A source's name begins with this if it is a variance component. No id holds a tab, so no budget's source does.
_LEARNED = "\tlearned\t"


class ComponentSize(NamedTuple):
    """A variance component's standard deviation, in its own unit, and how it goes on from day to day."""

    sd: float
    persistence: float
    returns: bool


class NodeScatter(NamedTuple):
    """How far one node's history contradicts its budgets. Each ratio is of real standard deviation to stated."""

    ratio: float  # of what the filter cannot predict, on which the alarms rest
    balance_ratio: float  # of a usual day's whole loss, whose ± the books state
    days: int  # how many balances show it
    main_component: str  # the one that accounts for most of the excess


@dataclass(frozen=True)
class LearnedScatter:
    """What the monitor adds to the stated errors. With no arguments, nothing."""

    day: int | None = None  # of the latest fit
    sizes: Mapping[str, ComponentSize] = field(default_factory=dict)  # by component
    budgets_hold: bool = True  # if so, `sizes` has only the components' least sizes
    nodes: Mapping[str, NodeScatter] = field(default_factory=dict)  # those whose own history shows an excess

    def faded(self, day: int) -> "LearnedScatter | None":
        """Return a copy with less variance, or None if no node is still clearly beyond its budgets.

        A quiet spell does not show that the scatter has gone, and nor does one whose worst days pass for faults.
        """
        if all(each.ratio <= tuning.REPORTED_SCATTER_RATIO for each in self.nodes.values()):
            return None
        kept = tuning.FADING_SHARE**0.5
        sizes = {name: each._replace(sd=each.sd * kept) for name, each in self.sizes.items()}
        nodes = {
            node: each._replace(ratio=each.ratio * kept, balance_ratio=each.balance_ratio * kept)
            for node, each in self.nodes.items()
        }
        return LearnedScatter(day, sizes, False, nodes)

    def with_least_sizes(self, components: Sequence[VarianceComponent]) -> "LearnedScatter":
        """Return a copy that also has each component that is new and has a least size."""
        new = {
            each.name: ComponentSize(each.least_sd, each.persistence, each.returns)
            for each in components
            if each.least_sd and each.name not in self.sizes
        }
        return replace(self, sizes={**self.sizes, **new}) if new else self


def is_learned(source: str) -> bool:
    """Return whether a source of the filter is a variance component, and not one of the budgets' errors."""
    return source.startswith(_LEARNED)


def with_scatter(
    observation: CondensedObservation, live_sources: Sequence[str], sizes: Mapping[str, ComponentSize]
) -> CondensedObservation:
    """Return the observation with the learned components added, for a filter with these live sources.

    `observation` knows only the budgets' sources, which are among `live_sources` in the same order. A component x
    goes on as x <- p x + w, and adds to the losses its effect times x or, if it returns, times the change in x.
    """
    if not sizes and not any(map(is_learned, live_sources)):
        return observation
    rows = {node: row for row, node in enumerate(observation.nodes[: len(observation.losses)])}
    noise_covariance, effects = observation.noise_covariance.copy(), {}
    for component in (each for each in observation.components if each.name in sizes):
        effect = np.zeros(len(rows))
        for node in component.effect.keys() & rows.keys():
            effect[rows[node]] = component.effect[node]
        if component.has_memory:
            effects[f"{_LEARNED}{component.name}\t{component.piece}"] = effect
        else:
            noise_covariance += sizes[component.name].sd ** 2 * np.outer(effect, effect)

    entering = (*observation.entering, *sorted(effects.keys() - set(live_sources)))
    sources = (*live_sources, *entering)
    learned = np.array([is_learned(name) for name in sources], dtype=bool)
    loadings, shock_loadings = np.zeros((2, len(rows), len(sources)))
    loadings[:, ~learned] = observation.loadings
    persistence, sds, leaving = np.ones(len(sources)), np.ones(len(sources)), list(observation.leaving)
    for column in np.flatnonzero(learned).tolist():
        name = sources[column]
        size = sizes.get(name.removeprefix(_LEARNED).rpartition("\t")[0])
        if size is None:
            leaving.append(name)
            continue
        sds[column] = size.sd
        # An error in a stock moves on only when the stock is read again.
        persistence[column] = size.persistence if name in effects or not size.returns else 1.0
        if name in effects:
            loadings[:, column] = effects[name] * (size.persistence - size.returns)
            shock_loadings[:, column] = effects[name]
    wander = Wander(persistence, sds, shock_loadings)
    return replace(
        observation,
        noise_covariance=noise_covariance + (shock_loadings * wander.shock_variances) @ shock_loadings.T,
        entering=entering,
        leaving=tuple(leaving),
        loadings=loadings,
        wander=wander,
    )
