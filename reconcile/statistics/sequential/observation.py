"""One day's input to the monitor, and the condensed form in which the filter uses it and a run stores it."""

from collections.abc import Collection, Container, Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ledger.metrology.arrays import Floats


class TimeProfile(StrEnum):
    """How a fault acts over time. The values are stored."""

    ONCE = "once"  # one day only: a theft, a missing or doubled ticket
    LASTING = "lasting"  # every day from a start until mended: a leak, a meter's shift
    REVERSED = "reversed"  # undone at the node's next observation: a mistyped dip


@dataclass(frozen=True)
class FaultHypothesis:
    """A possible fault, and what it would do on one day. It has no effect on a day that does not list it."""

    name: str  # the same on every day
    profile: TimeProfile
    effect: Mapping[str, float]  # by node: what a fault of size 1 adds to this one day's loss
    prior_weight: float = 1.0  # how often it begins, relative to the other hypotheses
    size_sd: float | None = None  # its usual size; the default is set by a day's uncertainty
    negative_odds: float = 1.0  # how often its size is negative, against positive
    # By node: the effect that falls after today's dip, and so shows in the node's next observation.
    later_effect: Mapping[str, float] = field(default_factory=dict)
    max_size: float | None = None  # a larger size, of either sign, is not physically possible
    mass: float | None = None  # what size 1 puts wrong today, if that is not its largest effect on a node

    @cached_property
    def total_effect(self) -> dict[str, float]:
        """Return `effect` plus `later_effect`, by node."""
        return {
            node: self.effect.get(node, 0.0) + self.later_effect.get(node, 0.0)
            for node in (*self.effect, *self.later_effect)
        }


class DipPair(NamedTuple):
    """The stocks at the two dips between which a tank was observed, both read from one capacity table."""

    table: str  # a name that changes when the tank gets a new table
    opening_stock: float
    closing_stock: float


class VarianceComponent(NamedTuple):
    """A way in which the real errors may be larger than stated, and what an error of size 1 of it does on one day.

    Its standard deviation is learned. One with no memory may be listed several times a day, for separate errors.
    """

    name: str  # the same on every day
    family: str  # components of one family are expected to be of like size
    effect: Mapping[str, float]  # by node
    persistence: float = 0.0  # the correlation of its error with that of the day before
    returns: bool = False  # it is an error in a stock, so that only its change adds to the loss
    least_sd: float = 0.0  # what is assumed of it, whatever the history shows
    usual_sd: float = 0.0  # what is common at real sites; the fit starts there
    most_sd: float | None = None  # how far beyond its least size it can physically be
    # How far beyond its least size it is believed to be, unless its own history stands out.
    likely_sd: float | None = None
    piece: int = 0  # one with memory may be listed in numbered pieces: separate errors of the same size

    @property
    def has_memory(self) -> bool:
        """Return whether its error on one day bears on the next."""
        return self.returns or self.persistence > 0


class Wander(NamedTuple):
    """How the live sources change in a day: x <- p x + w, with w new and just large enough to keep their sds."""

    persistence: Floats  # p, which is 1 for a constant source
    sds: Floats
    shock_loadings: Floats  # observed nodes by sources: what w adds to today's losses

    @property
    def shock_variances(self) -> Floats:
        """Return the variance of w."""
        return self.sds**2 * (1 - self.persistence**2)


@dataclass(frozen=True)
class Observation:
    """One day's losses, their errors, and the faults that could have struck."""

    day: int  # consecutive, such as `date.toordinal()`
    nodes: Sequence[str]  # the nodes that have a loss today
    losses: Floats  # by node; positive is missing product
    errors: sparse.csr_array  # nodes by sources: what an error of one standard uncertainty adds to the loss
    sources: Sequence[str]
    recurring: Container[str]  # sources, today's or earlier, that may appear on a later day
    hypotheses: Sequence[FaultHypothesis]
    deferred: Collection[str] = ()  # unchecked nodes whose next observation will include today
    dip_pairs: Mapping[str, DipPair] = field(default_factory=dict)  # by tank
    components: Sequence[VarianceComponent] = ()
    # By node: where what was pending for its next loss shows instead, because its readings have sized a flow.
    opening_paths: Mapping[str, Mapping[str, float]] = field(default_factory=dict)


@dataclass(frozen=True)
class CondensedObservation:
    """An observation as y = H x + e, with the sources of this day alone, however many, summed into cov(e).

    A source is live, and so part of x, from the day on which it enters until the day on which it leaves.
    """

    day: int
    nodes: tuple[str, ...]  # the observed ones, then the deferred
    losses: Floats  # y, for the observed nodes
    noise_covariance: Floats  # R = cov(e)
    entering: tuple[str, ...]  # sources that become live today
    leaving: tuple[str, ...]  # sources that cannot appear after today
    loadings: Floats  # H: observed nodes by live sources, with the entering ones last
    hypotheses: tuple[FaultHypothesis, ...]  # sorted by name
    dip_pairs: Mapping[str, DipPair]
    components: tuple[VarianceComponent, ...] = ()
    opening_paths: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    # None if every source is constant; R includes what w adds. It is never stored.
    wander: Wander | None = None

    @cached_property
    def hypothesis_index(self) -> dict[str, int]:
        """Return each hypothesis's index in `hypotheses`, by name.

        `effects`, `later_effects` and `masses` end with zeros, so index -1 stands for a hypothesis not listed.
        """
        return {hypothesis.name: index for index, hypothesis in enumerate(self.hypotheses)}

    @cached_property
    def stated_sds(self) -> Floats:
        """Return the standard uncertainty of each loss, before anything is learned of its errors."""
        return np.asarray(np.sqrt(np.sum(self.loadings**2, axis=1) + np.diag(self.noise_covariance)))

    @cached_property
    def effects(self) -> Floats:
        """Return what each fault of size 1 adds to today's losses, as nodes by hypotheses."""
        rows = {node: row for row, node in enumerate(self.nodes)}
        effects = np.zeros((len(rows), len(self.hypotheses) + 1))
        for column, hypothesis in enumerate(self.hypotheses):
            # A dip that was not taken cannot have been mistyped, so such a fault skips the deferred nodes.
            row_count = len(self.losses) if hypothesis.profile is TimeProfile.REVERSED else len(rows)
            for node, effect in hypothesis.effect.items():
                if rows.get(node, row_count) < row_count:
                    effects[rows[node], column] = effect
        return effects

    @cached_property
    def later_effects(self) -> Floats:
        """Return what each fault of size 1 today adds to the nodes' next losses, as nodes by hypotheses."""
        rows = {node: row for row, node in enumerate(self.nodes)}
        is_reversed = [each.profile is TimeProfile.REVERSED for each in self.hypotheses]
        later = np.where([*is_reversed, False], -self.effects, 0)
        for column, hypothesis in enumerate(self.hypotheses):
            for node in hypothesis.later_effect.keys() & rows.keys():
                later[rows[node], column] += hypothesis.later_effect[node]
        return later

    @cached_property
    def masses(self) -> Floats:
        """Return two masses for each hypothesis at size 1, as a row each.

        The first is the mass that it puts wrong today: by default its largest effect on a node. The second is
        what it adds to the site's loss, which is nothing if the next observation undoes it.
        """
        masses = np.zeros((len(self.hypotheses) + 1, 2))
        for row, hypothesis in enumerate(self.hypotheses):
            effects = list(hypothesis.total_effect.values())
            site_loss = 0.0 if hypothesis.profile is TimeProfile.REVERSED else sum(effects)
            masses[row] = hypothesis.mass or max(map(abs, effects), default=0.0), site_loss
        return masses


def condense(observation: Observation, live_sources: Sequence[str]) -> CondensedObservation:
    """Return the observation in the form that a filter with these live sources takes.

    Raises ValueError for an observation that is inconsistent or not finite.
    """
    errors = sparse.csc_array(observation.errors, dtype=np.float64)
    losses = np.array(observation.losses, dtype=np.float64)
    nodes = (*observation.nodes, *sorted(observation.deferred))
    _validate(observation, nodes, losses, errors)

    state_index = {name: index for index, name in enumerate(live_sources)}
    entry_counts = np.diff(errors.indptr)
    used = [observation.sources[column] for column in np.flatnonzero(entry_counts).tolist()]
    entering = sorted(name for name in used if name not in state_index and name in observation.recurring)
    state_index.update({name: len(live_sources) + index for index, name in enumerate(entering)})

    # Each stored entry of `errors` goes to its source's column of H or, if that is not live, to the noise.
    columns = np.repeat([state_index.get(name, -1) for name in observation.sources], entry_counts)
    columns = columns.astype(np.int64)
    is_live, loadings = columns >= 0, np.zeros((len(losses), len(state_index)))
    np.add.at(loadings, (errors.indices[is_live], columns[is_live]), errors.data[is_live])
    noise = sparse.csc_array((np.where(is_live, 0, errors.data), errors.indices, errors.indptr), errors.shape)
    dip_pairs = observation.dip_pairs
    return CondensedObservation(
        day=int(observation.day),
        nodes=nodes,
        losses=losses,
        noise_covariance=(noise @ noise.T).toarray(order="C"),
        entering=tuple(entering),
        leaving=tuple(name for name in live_sources if name not in observation.recurring),
        loadings=loadings,
        hypotheses=tuple(map(_normalised, sorted(observation.hypotheses, key=lambda each: each.name))),
        dip_pairs={node: dip_pairs[node] for node in observation.nodes if node in dip_pairs},
        components=tuple(
            each._replace(effect={node: float(value) for node, value in sorted(each.effect.items())})
            for each in observation.components
        ),
        opening_paths=observation.opening_paths,
    )


def _normalised(hypothesis: FaultHypothesis) -> FaultHypothesis:
    """Return the hypothesis with plain floats and sorted nodes, as it will be when read back from storage."""
    effect, later_effect = (
        {node: float(value) for node, value in sorted(by_node.items())}
        for by_node in (hypothesis.effect, hypothesis.later_effect)
    )
    return FaultHypothesis(
        name=hypothesis.name,
        profile=TimeProfile(hypothesis.profile),
        effect=effect,
        prior_weight=float(hypothesis.prior_weight),
        size_sd=None if hypothesis.size_sd is None else float(hypothesis.size_sd),
        negative_odds=float(hypothesis.negative_odds),
        later_effect=later_effect,
        max_size=hypothesis.max_size,
        mass=hypothesis.mass,
    )


def _validate(
    observation: Observation, nodes: Sequence[str], losses: Floats, errors: sparse.csc_array
) -> None:
    """Raise ValueError unless shapes agree, figures are finite, names are unique and priors are positive."""
    count, hypotheses = len(observation.nodes), observation.hypotheses
    if losses.shape != (count,) or errors.shape != (count, len(observation.sources)):
        raise ValueError("each observed node needs one loss, and one row of errors with a column a source")
    effects = [value for each in hypotheses for value in each.total_effect.values()]
    effects += [value for each in observation.components for value in each.effect.values()]
    if not np.isfinite(np.concatenate([losses, errors.data, effects])).all():
        raise ValueError("losses, errors and effects must be finite; leave an unchecked node out")
    for kind, names in (
        ("node", nodes),
        ("source", observation.sources),
        ("hypothesis", [each.name for each in hypotheses]),
    ):
        if len(set(names)) < len(names):
            raise ValueError(f"a {kind} is named twice")
    for each in hypotheses:
        if not (0 < each.prior_weight < np.inf and (each.size_sd is None or 0 < each.size_sd < np.inf)):
            raise ValueError(f"{each.name}: priors must be positive")
