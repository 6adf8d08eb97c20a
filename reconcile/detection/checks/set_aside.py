"""Keep a fault that has been named out of the network's test, as an error of unknown size."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

from scipy import sparse

from ledger.uncertainty.sources import ONE_DAY, Source, SourceId
from reconcile.detection.inputs.shared_error_sources import RecurringSources
from reconcile.statistics.sequential.observation import Observation

# The `input` of every error source that is made here.
NAMED = "named"
# The error is this many times the fault. The fault then passes for chance, and a far larger one still shows.
SIZE_FACTOR = 3.0


class SetAside:
    """The errors that one day's named faults add to its observation."""

    def __init__(self) -> None:
        self._effects_kg: dict[SourceId, dict[str, float]] = {}
        self._recurring: list[SourceId] = []
        self._doubted_tanks: set[str] = set()

    def today(self, nodes: Iterable[str], size_kg: float) -> None:
        """Add a fault of about this size to each node's loss, for this day alone."""
        for node in sorted(set(nodes)):
            source = SourceId(Source(f"node:{node}", NAMED, "random"), ONE_DAY)
            effect = self._effects_kg.setdefault(source, {node: 0.0})
            effect[node] += SIZE_FACTOR * abs(size_kg)
            self._doubted_tanks.add(node)

    def shared(self, source: SourceId, effect_kg: Mapping[str, float], recurs: bool) -> None:
        """Add an error that is the same on several days. It `recurs` on all but the last."""
        self._effects_kg[source] = dict(effect_kg)
        if recurs:
            self._recurring.append(source)

    def applied_to(self, observation: Observation) -> Observation:
        """Return the observation with the errors added. A tank that is set aside says nothing of its table."""
        if not self._effects_kg:
            return observation
        if not isinstance(observation.recurring, RecurringSources):
            raise TypeError("a day's observation must say which sources recur by a RecurringSources")
        rows = {node: row for row, node in enumerate(observation.nodes)}
        added = sparse.lil_array((len(rows), len(self._effects_kg)))
        for column, effect_kg in enumerate(self._effects_kg.values()):
            for node in effect_kg.keys() & rows.keys():
                added[rows[node], column] = effect_kg[node]
        return replace(
            observation,
            errors=sparse.hstack([observation.errors, added], format="csr"),
            sources=[*observation.sources, *(source.key for source in self._effects_kg)],
            recurring=observation.recurring.including(self._recurring),
            dip_pairs={
                tank: dips for tank, dips in observation.dip_pairs.items() if tank not in self._doubted_tanks
            },
        )
