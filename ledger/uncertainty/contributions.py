"""Uncertainty as signed contributions from named error sources.

Every figure is one row of a sparse matrix, in kg, and every independent error is one column. A total is a sum of
rows, so shared errors add or cancel as they should; its standard uncertainty is the row's length.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ledger.metrology.arrays import Floats, Ints
from ledger.uncertainty.sources import Source as Source  # ALIAS contributions.Source -> sources.Source
from ledger.uncertainty.sources import SourceId


@dataclass(frozen=True)
class Errors:
    matrix: sparse.csr_array
    sources: list[Source]
    # For each column: its source, and the position of the event that it belongs to (0 if to no single one).
    source_of: Ints
    event_of: Ints

    def combined(self, weights: sparse.sparray) -> "Errors":
        """The errors of new figures, each a weighted sum of these."""
        return replace(self, matrix=sparse.csr_array(weights @ self.matrix))

    def extended(self, weights: sparse.sparray) -> "Errors":
        return replace(self, matrix=sparse.vstack([self.matrix, weights @ self.matrix], format="csr"))

    def of(self, figures: Ints) -> "Errors":
        return replace(self, matrix=self.matrix[figures])

    @property
    def count(self) -> int:
        return int(self.matrix.shape[0])

    @property
    def u_kg(self) -> Floats:
        squares = sparse.csr_array(
            (self.matrix.data**2, self.matrix.indices, self.matrix.indptr), shape=self.matrix.shape
        )
        return np.asarray(np.sqrt(squares.sum(axis=1)), dtype=float)

    def source_ids(self, columns: Ints) -> list[SourceId]:
        """Return the id of the error in each of these columns."""
        pairs = zip(self.source_of[columns].tolist(), self.event_of[columns].tolist(), strict=True)
        return [SourceId(self.sources[source], event) for source, event in pairs]

    def budget(self, figure: int) -> list[tuple[Source, float]]:
        """One figure's standard uncertainty by source, largest first."""
        row = self.matrix[[figure]]
        variances = np.bincount(self.source_of[row.indices], row.data**2, len(self.sources))
        ranked = np.argsort(-variances, kind="stable")
        return [(self.sources[n], float(np.sqrt(variances[n]))) for n in ranked if variances[n] > 0]


def weight_matrix(
    targets: Ints, figures: Ints, weights: Floats | Ints, shape: tuple[int, int]
) -> sparse.csr_array:
    """Repeated pairs add up."""
    # With 64-bit indices here, SciPy would widen those of every matrix that this one multiplies.
    return sparse.csr_array(
        (weights.astype(float), (targets.astype(np.int32), figures.astype(np.int32))), shape=shape
    )


class Contributions:
    """Collects contributions while measurements are converted."""

    def __init__(self) -> None:
        self._count = 0
        self._blocks: dict[Source, list[tuple[Ints, Floats, Ints | None]]] = {}

    def new_figures(self, count: int) -> Ints:
        self._count += count
        return np.arange(self._count - count, self._count)

    def add(self, source: Source, figures: Ints, kg: Floats, events: Ints | None = None) -> None:
        """One error for all these figures; or with `events`, a separate one for each distinct event."""
        kept = np.isfinite(kg) & (kg != 0)
        if not kept.all():
            figures, kg, events = figures[kept], kg[kept], None if events is None else events[kept]
        if len(kg):
            self._blocks.setdefault(source, []).append((figures, kg, events))

    def absorb(self, other: "Contributions") -> int:
        """Takes over the other's figures. Returns how much is added to their numbers."""
        first, self._count = self._count, self._count + other._count
        for source, blocks in other._blocks.items():
            moved = ((figures + first, kg, events) for figures, kg, events in blocks)
            self._blocks.setdefault(source, []).extend(moved)
        return first

    def pooled(self, pool_of: Ints, own_events: Ints, pool_events: Ints) -> "Contributions":
        """The contributions to sums of these figures. Each figure, and each sum, has an event of its own.

        An error of a figure's own event is in no other figure, so those of one sum merge in quadrature.
        """
        result = Contributions()
        pools = result.new_figures(len(pool_events))
        for source, blocks in self._blocks.items():
            figures, kg = (np.concatenate([block[n] for block in blocks]) for n in (0, 1))
            if blocks[0][2] is None:
                result.add(source, pools, np.bincount(pool_of[figures], kg, len(pools)).astype(float))
                continue
            events = np.concatenate([block[2] for block in blocks])
            if (own := events == own_events[figures]).any():
                own_kg = np.bincount(figures, kg * own, self._count)
                result.add(source, pools, np.sqrt(np.bincount(pool_of, own_kg**2, len(pools))), pool_events)
            if not own.all():
                sums = sparse.csr_array((kg[~own], (pool_of[figures[~own]], events[~own]))).tocoo()
                result.add(source, sums.row.astype(np.int64), sums.data, sums.col.astype(np.int64))
        return result

    def errors(self) -> Errors:
        sources = sorted(self._blocks)
        none = np.zeros(0, dtype=np.int64)
        rows, columns, values, source_of, event_of = [none], [none], [np.zeros(0)], [none], [none]
        width = 0
        for number, source in enumerate(sources):
            figures, kg, events = zip(*self._blocks[source], strict=True)
            rows += figures
            values += kg
            if events[0] is None:
                distinct, index = np.zeros(1, dtype=np.int64), np.zeros(sum(map(len, kg)), dtype=np.int64)
            else:
                distinct, index = np.unique(np.concatenate(events), return_inverse=True)
            columns.append(width + index)
            source_of.append(np.full(len(distinct), number))
            event_of.append(distinct)
            width += len(distinct)
        places = (np.concatenate(part, dtype=np.int32, casting="same_kind") for part in (rows, columns))
        triplets = np.concatenate(values), tuple(places)
        matrix = sparse.csr_array(triplets, shape=(self._count, width))
        return Errors(matrix, sources, np.concatenate(source_of), np.concatenate(event_of))
