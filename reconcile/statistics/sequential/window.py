"""The recent nights as one linear regression, in which any episode of any suspect is a column."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ledger.metrology.arrays import Floats, Ints
from reconcile.statistics.sequential.kalman import Imprint, Step, observe
from reconcile.statistics.sequential.observation import Record, Shape, Suspect
from reconcile.statistics.sequential.window_prior import Anchor, Episode, SavedBelief

SHORTEST = 48  # nights that the window always holds, once there are so many
STRIDE = 24  # nights by which its start moves at a time


@dataclass
class Trace:
    """One suspect's columns: first its episodes from before the window, then one for each single day."""

    carried: list[Episode]
    columns: Floats
    imprint: Imprint
    amounts: Floats
    nights: int = 0


class Window:
    def __init__(self, anchor: Anchor, records: Sequence[Record] = ()) -> None:
        self.anchor = anchor
        self.belief = anchor.snapshot.belief()
        self.steps: list[Step] = []
        self.snapshots: dict[int, SavedBelief] = {}
        self._index()
        for record in records:
            self.append(record)

    @property
    def today(self) -> int:
        return self.anchor.day + len(self.steps) - 1

    def append(self, record: Record) -> None:
        step, self.belief = observe(self.belief, record)
        self.steps.append(step)
        self._register(step)
        if len(self.steps) % STRIDE == 0:
            # The filter goes on from the rounded belief, as one resumed from storage will.
            self.snapshots[record.day + 1] = SavedBelief.of(self.belief)
            self.belief = self.snapshots[record.day + 1].belief()

    def next_anchor(self, found: Sequence[Episode]) -> Anchor:
        """The anchor a stride later, carrying the found faults and each lasting suspect since the origin."""
        day = self.anchor.day + STRIDE
        begun = [each for each in found if each.first < day]
        names = sorted(name for name, suspect in self.suspects.items() if suspect.shape is Shape.LASTING)
        lasting = [Episode(name, self.anchor.origin, None) for name in names]
        episodes = {each.before(day): each for each in [*lasting, *begun]}
        return self.anchor.advance(self.steps[:STRIDE], self.snapshots[day], list(episodes.values()))

    def move(self, anchor: Anchor) -> None:
        """Forgets the oldest stride, which `anchor` has taken in."""
        del self.steps[:STRIDE], self.snapshots[anchor.day]
        self.anchor = anchor
        self._index()

    def trace(self, name: str) -> Trace:
        if name not in self._traces:
            anchor = self.anchor
            at = np.array([i for i, each in enumerate(anchor.episodes) if each.name == name], dtype=np.int64)
            carried = [anchor.episodes[place] for place in at]
            self._traces[name] = Trace(
                carried, anchor.rows[:, at], anchor.imprint.take(at), anchor.amounts[at]
            )
        trace = self._traces[name]
        if trace.nights < len(self.steps):
            self._extend(name, trace)
        return trace

    def recipe(self, episode: Episode) -> Floats:
        """Which columns of the suspect's trace add up to the episode."""
        begun = episode.before(self.anchor.day)
        days = np.arange(self.anchor.day, self.today + 1)
        during = (days >= episode.first) & (days <= (self.today if episode.last is None else episode.last))
        return np.array(
            [*(each == begun for each in self.trace(episode.name).carried), *during], dtype=np.float64
        )

    def columns(self, episodes: Sequence[Episode]) -> Floats:
        columns = np.zeros((len(self.residuals), len(episodes)))
        for place, episode in enumerate(episodes):
            columns[:, place] = self.trace(episode.name).columns @ self.recipe(episode)
        return columns

    def effect(self, name: str) -> dict[str, float]:
        """A suspect's effect on each node, summed over the window."""
        sums = dict.fromkeys(sorted(self.reach.get(name, ())), 0.0)
        for record in (step.record for step in self.steps if name in step.record.columns):
            for node, effect in record.suspects[record.columns[name]].whole.items():
                sums[node] += effect
        return sums

    def products(self, weights: Floats) -> tuple[Floats, Floats]:
        """Products of `weights` with every single-day column (nights by suspects by weights) and with every
        carried one, in one backward pass that forms none of those columns."""
        count = weights.shape[1]
        later = Imprint(
            np.zeros((len(self.belief.sources), count)), np.zeros((len(self.belief.nodes), count))
        )
        daily = np.zeros((len(self.steps), len(self.places), count))
        for night in reversed(range(len(self.steps))):
            sums, later = self.steps[night].backward(
                later, weights[self.edges[night] : self.edges[night + 1]]
            )
            daily[night, self._listed[night]] = sums[:-1]
        absorbed, pending = self.anchor.imprint
        earlier = self.anchor.rows[:, :-1].T @ weights[: self.edges[0]]
        return daily, earlier + absorbed.T @ later.absorbed + pending.T @ later.pending

    def _index(self) -> None:
        self.residuals: Floats = self.anchor.rows[:, -1]
        self.edges = [len(self.residuals)]  # each night's residuals lie between two of these
        self.suspects: dict[str, Suspect] = {}
        self.places = {name: place for place, name in enumerate(self.anchor.from_origin)}
        self.reach: dict[str, set[str]] = {}  # the nodes that each suspect has touched
        self.nodes: dict[str, int] = {}
        self.observed: list[Ints] = []  # each night's places in `nodes`
        self._listed: list[Ints] = []
        self._traces: dict[str, Trace] = {}
        for step in self.steps:
            self._register(step)

    def _register(self, step: Step) -> None:
        self.residuals = np.concatenate([self.residuals, step.residuals])
        self.edges.append(len(self.residuals))
        seen = [self.nodes.setdefault(node, len(self.nodes)) for node in step.uncertain]
        self.observed.append(np.array(seen, dtype=np.int64))
        for suspect in step.record.suspects:
            self.suspects[suspect.name] = suspect
            self.places.setdefault(suspect.name, len(self.places))
            self.reach.setdefault(suspect.name, set()).update(suspect.whole)
        self._listed.append(np.array([self.places[name] for name in step.record.columns], dtype=np.int64))

    def _extend(self, name: str, trace: Trace) -> None:
        width = len(trace.carried) + len(self.steps)
        columns, amounts = np.zeros((len(self.residuals), width)), np.zeros((width, 2))
        columns[: len(trace.columns), : len(trace.amounts)] = trace.columns
        amounts[: len(trace.amounts)] = trace.amounts
        for night in range(trace.nights, len(self.steps)):
            record, place = self.steps[night].record, len(trace.carried) + night
            at = record.columns.get(name, -1)
            effects, rebounds = np.zeros((2, len(record.nodes), place + 1))
            effects[:, place], rebounds[:, place] = record.effects[:, at], record.rebounds[:, at]
            moved, trace.imprint = self.steps[night].forward(trace.imprint.widen(1), effects, rebounds)
            columns[self.edges[night] : self.edges[night + 1], : place + 1] = moved
            amounts[place] = record.amounts[at]
        trace.columns, trace.amounts, trace.nights = columns, amounts, len(self.steps)
