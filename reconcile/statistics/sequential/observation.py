"""What the monitor is told each night, and the compact form in which it remembers that."""

from collections.abc import Collection, Container, Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ledger.metrology.arrays import Floats


class Shape(StrEnum):
    ONCE = "once"  # one day only: a theft, a missing or doubled ticket
    LASTING = "lasting"  # every day from a start until mended: a leak, a meter's shift
    REVERSED = "reversed"  # undone at the node's next observation: a mistyped dip


@dataclass(frozen=True)
class Suspect:
    """A possible fault. It has no effect on a night when it is not listed."""

    name: str
    shape: Shape
    effect: Mapping[str, float]  # node -> what a fault of size 1 adds to this one day's loss
    prior: float = 1.0  # how often it begins, relative to the other suspects
    size_sd: float | None = None  # its usual size; the default is set by a day's uncertainty
    reverse: float = 1.0  # how often its size is negative, against positive: tanks seldom leak inwards
    later: Mapping[str, float] = field(default_factory=dict)  # the effect that falls after tonight's dip

    @cached_property
    def whole(self) -> dict[str, float]:
        return {n: self.effect.get(n, 0.0) + self.later.get(n, 0.0) for n in (*self.effect, *self.later)}


class Swing(NamedTuple):
    """The two dips between which a tank was observed, and the table that both were read from."""

    table: str
    opening: float
    closing: float


@dataclass(frozen=True)
class Night:
    day: int  # consecutive, such as `date.toordinal()`
    nodes: Sequence[str]  # those that give an observation tonight
    losses: Floats
    errors: sparse.csr_array  # nodes by sources
    sources: Sequence[str]
    recurring: Container[str]  # sources, tonight's or earlier, that may appear on a later night
    suspects: Sequence[Suspect]
    deferred: Collection[str] = ()  # unchecked nodes whose next observation will include today
    swings: Mapping[str, Swing] = field(default_factory=dict)


@dataclass(frozen=True)
class Record:
    """A night with its private sources, however many, summed into one covariance."""

    day: int
    nodes: tuple[str, ...]  # the observed ones, then the deferred
    losses: Floats
    private: Floats
    entering: tuple[str, ...]
    leaving: tuple[str, ...]
    loadings: Floats  # observed nodes by live sources, with the entering ones last
    suspects: tuple[Suspect, ...]
    swings: Mapping[str, Swing]

    @cached_property
    def columns(self) -> dict[str, int]:
        return {suspect.name: place for place, suspect in enumerate(self.suspects)}

    @cached_property
    def effects(self) -> Floats:
        """Nodes by suspects, with a last column of zeros that stands for any suspect not listed."""
        rows = {node: place for place, node in enumerate(self.nodes)}
        effects = np.zeros((len(rows), len(self.suspects) + 1))
        for place, suspect in enumerate(self.suspects):
            # A dip that was not taken cannot have been mistyped.
            reach = len(self.losses) if suspect.shape is Shape.REVERSED else len(rows)
            for node, effect in suspect.effect.items():
                if rows.get(node, reach) < reach:
                    effects[rows[node], place] = effect
        return effects

    @cached_property
    def rebounds(self) -> Floats:
        """What each suspect leaves for the nodes' next observations."""
        rows = {node: place for place, node in enumerate(self.nodes)}
        due = np.where([each.shape is Shape.REVERSED for each in self.suspects] + [False], -self.effects, 0)
        for place, suspect in enumerate(self.suspects):
            for node in suspect.later.keys() & rows.keys():
                due[rows[node], place] += suspect.later[node]
        return due

    @cached_property
    def amounts(self) -> Floats:
        """For each suspect of size 1: the mass that it puts wrong today, and the loss that the site shows."""
        amounts = np.zeros((len(self.suspects) + 1, 2))
        for place, suspect in enumerate(self.suspects):
            effects = list(suspect.whole.values())
            net = 0.0 if suspect.shape is Shape.REVERSED else sum(effects)
            amounts[place] = max(map(abs, effects), default=0.0), net
        return amounts


def condense(night: Night, live: Sequence[str]) -> Record:
    """Raises ValueError for a night that is inconsistent or not finite."""
    errors, losses = (
        sparse.csc_array(night.errors, dtype=np.float64),
        np.array(night.losses, dtype=np.float64),
    )
    nodes = (*night.nodes, *sorted(night.deferred))
    _check(night, nodes, losses, errors)
    places = {name: place for place, name in enumerate(live)}
    used = [night.sources[at] for at in np.flatnonzero(np.diff(errors.indptr)).tolist()]
    entering = sorted(name for name in used if name not in places and name in night.recurring)
    places.update({name: len(live) + place for place, name in enumerate(entering)})
    targets = np.repeat([places.get(name, -1) for name in night.sources], np.diff(errors.indptr)).astype(
        np.int64
    )
    shared, loadings = targets >= 0, np.zeros((len(losses), len(places)))
    np.add.at(loadings, (errors.indices[shared], targets[shared]), errors.data[shared])
    private = sparse.csc_array(
        (np.where(shared, 0, errors.data), errors.indices, errors.indptr), errors.shape
    )
    return Record(
        day=int(night.day),
        nodes=nodes,
        losses=losses,
        private=(private @ private.T).toarray(order="C"),
        entering=tuple(entering),
        leaving=tuple(name for name in live if name not in night.recurring),
        loadings=loadings,
        suspects=tuple(_plain(suspect) for suspect in sorted(night.suspects, key=lambda each: each.name)),
        swings={node: night.swings[node] for node in night.nodes if node in night.swings},
    )


def _plain(suspect: Suspect) -> Suspect:
    effect, later = (
        {node: float(value) for node, value in sorted(part.items())}
        for part in (suspect.effect, suspect.later)
    )
    size_sd = None if suspect.size_sd is None else float(suspect.size_sd)
    return Suspect(
        suspect.name,
        Shape(suspect.shape),
        effect,
        float(suspect.prior),
        size_sd,
        float(suspect.reverse),
        later,
    )


def _check(night: Night, nodes: Sequence[str], losses: Floats, errors: sparse.csc_array) -> None:
    if losses.shape != (len(night.nodes),) or errors.shape != (len(night.nodes), len(night.sources)):
        raise ValueError("each observed node needs one loss, and one row of errors with a column a source")
    effects = [value for suspect in night.suspects for value in suspect.whole.values()]
    if not np.isfinite(np.concatenate([losses, errors.data, effects])).all():
        raise ValueError("losses, errors and effects must be finite; leave an unchecked node out")
    for kind, names in (
        ("node", nodes),
        ("source", night.sources),
        ("suspect", [s.name for s in night.suspects]),
    ):
        if len(set(names)) < len(names):
            raise ValueError(f"a {kind} is named twice")
    for suspect in night.suspects:
        if not (0 < suspect.prior < np.inf and (suspect.size_sd is None or 0 < suspect.size_sd < np.inf)):
            raise ValueError(f"{suspect.name}: priors must be positive")
