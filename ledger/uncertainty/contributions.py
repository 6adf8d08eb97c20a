"""Uncertainty as signed contributions from named error sources.

Every figure (a reading's mass, a stock, a loss) is one row of a sparse matrix, called its error row, and every
independent error is one column. An entry is the kg by which the figure moves when that error is one standard
uncertainty. A total is a sum of rows, so shared errors add or cancel as they should; its standard uncertainty is
the row's length.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ledger.metrology.arrays import Floats, Ints
from ledger.uncertainty.drift import knot_weights, wanders
from ledger.uncertainty.sources import Source, SourceId


@dataclass(frozen=True)
class Errors:
    """The matrix of contributions in kg, with a row for each figure and a column for each independent error.

    It is held as `blocks` of rows, one under another, so that adding a few rows does not copy millions of entries.
    """

    blocks: tuple[sparse.csr_array, ...]
    sources: list[Source]
    # For each column: its source, and the position of the event that it belongs to (0 if to no single one).
    source_of: Ints
    event_of: Ints

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The whole matrix."""
        return self.blocks[0] if len(self.blocks) == 1 else sparse.vstack(self.blocks, format="csr")

    def with_matrix(self, matrix: sparse.csr_array) -> "Errors":
        """Return the errors of other figures, which have the same columns."""
        return replace(self, blocks=(matrix,))

    def combined(self, weights: sparse.sparray) -> "Errors":
        """Return the errors of new figures, each a weighted sum of these. `weights` has a row for each new figure."""
        if len(self.blocks) == 1:
            return self.with_matrix(sparse.csr_array(weights @ self.matrix))
        weights = sparse.csr_array(weights)
        used, index = np.unique(weights.indices, return_inverse=True)
        of_used = sparse.csr_array(
            (weights.data, index.astype(weights.indices.dtype), weights.indptr),
            shape=(weights.shape[0], len(used)),
        )
        return self.with_matrix(sparse.csr_array(of_used @ self._rows_in_order(used)))

    def extended(self, weights: sparse.sparray) -> "Errors":
        """Return these errors with the rows of `combined(weights)` added below, so that row numbers stay valid."""
        return replace(self, blocks=(*self.blocks, self.combined(weights).matrix))

    def joined(self, other: "Errors") -> "Errors":
        """Return these errors with the rows of independent ones added below, so that row numbers stay valid."""
        if not other.count:
            return self
        sources = list(dict.fromkeys([*self.sources, *other.sources]))
        numbers = {source: number for number, source in enumerate(sources)}
        renumbered = np.array([numbers[source] for source in other.sources], dtype=np.int64)
        width, below = len(self.source_of), other.matrix
        parts = [(each.data, each.indices, each.indptr) for each in self.blocks]
        parts.append((below.data, below.indices + width, below.indptr))
        return Errors(
            tuple(sparse.csr_array(part, shape=(len(part[2]) - 1, width + below.shape[1])) for part in parts),
            sources,
            np.concatenate([self.source_of, renumbered[other.source_of]]),
            np.concatenate([self.event_of, other.event_of]),
        )

    def of(self, error_rows: Ints) -> "Errors":
        """Return the errors of the chosen rows alone, in that order."""
        if len(self.blocks) == 1:
            return self.with_matrix(self.matrix[error_rows])
        distinct, index = np.unique(error_rows, return_inverse=True)
        rows = self._rows_in_order(distinct)
        return self.with_matrix(rows if np.array_equal(distinct, error_rows) else rows[index])

    def _rows_in_order(self, error_rows: Ints) -> sparse.csr_array:
        """Return the rows that have these numbers, which rise."""
        firsts = np.cumsum([0, *(block.shape[0] for block in self.blocks[:-1])])
        by_block = np.split(error_rows, np.searchsorted(error_rows, firsts[1:]))
        found = [
            block[rows - first]
            for block, rows, first in zip(self.blocks, by_block, firsts, strict=True)
            if len(rows)
        ]
        if not found:
            return sparse.csr_array((0, len(self.source_of)))
        return found[0] if len(found) == 1 else sparse.vstack(found, format="csr")

    @property
    def count(self) -> int:
        """The number of rows."""
        return sum(int(block.shape[0]) for block in self.blocks)

    @property
    def u_kg(self) -> Floats:
        """The standard uncertainty of each row's figure, in kg."""
        squares = sparse.csr_array(
            (self.matrix.data**2, self.matrix.indices, self.matrix.indptr), shape=self.matrix.shape
        )
        return np.asarray(np.sqrt(squares.sum(axis=1)), dtype=float)

    def source_ids(self, columns: Ints) -> list[SourceId]:
        """Return the id of the error in each of these columns."""
        pairs = zip(self.source_of[columns].tolist(), self.event_of[columns].tolist(), strict=True)
        return [SourceId(self.sources[source], event) for source, event in pairs]

    def budget(self, error_row: int) -> list[tuple[Source, float]]:
        """Return one figure's standard uncertainty in kg by source, largest first."""
        row = self.of(np.array([error_row])).matrix
        variances = np.bincount(self.source_of[row.indices], row.data**2, len(self.sources))
        ranked = np.argsort(-variances, kind="stable")
        return [(self.sources[n], float(np.sqrt(variances[n]))) for n in ranked if variances[n] > 0]


def weight_matrix(
    targets: Ints, error_rows: Ints, weights: Floats | Ints, shape: tuple[int, int]
) -> sparse.csr_array:
    """Return the matrix that adds row `error_rows[n]`, times `weights[n]`, into row `targets[n]`.

    Repeated pairs add up. The result is what `Errors.combined` takes.
    """
    # With 64-bit indices here, SciPy would widen those of every matrix that this one multiplies.
    return sparse.csr_array(
        (weights.astype(float), (targets.astype(np.int32), error_rows.astype(np.int32))), shape=shape
    )


class Contributions:
    """Collects contributions while measurements are converted; `errors` then builds their matrix."""

    def __init__(self) -> None:
        self._count = 0
        # By source: the rows, kg and events of each call to `add`.
        self._blocks: dict[Source, list[tuple[Ints, Floats, Ints | None]]] = {}

    def new_rows(self, count: int) -> Ints:
        """Reserve error rows for `count` more figures, and return their numbers."""
        self._count += count
        return np.arange(self._count - count, self._count)

    def add(self, source: Source, error_rows: Ints, kg: Floats, events: Ints | None = None) -> None:
        """Record how many kg one standard uncertainty of the source adds to each of these rows.

        All the rows share one error; or, with `events` (a ledger position for each row), there is a separate error
        for each distinct event. For a source that wanders, `events` are the rows' steps in time or level.
        Contributions that are zero or NaN are dropped.
        """
        kept = np.isfinite(kg) & (kg != 0)
        if not kept.all():
            error_rows, kg, events = error_rows[kept], kg[kept], None if events is None else events[kept]
        if len(kg):
            self._blocks.setdefault(source, []).append((error_rows, kg, events))

    def absorb(self, other: "Contributions") -> int:
        """Append the other's rows to these, and return the offset that is added to their numbers."""
        first, self._count = self._count, self._count + other._count
        for source, blocks in other._blocks.items():
            moved = ((error_rows + first, kg, events) for error_rows, kg, events in blocks)
            self._blocks.setdefault(source, []).extend(moved)
        return first

    def summed(self, total_of: Ints, own_events: Ints, total_events: Ints) -> "Contributions":
        """Return the contributions to totals of these rows, where row n goes into total `total_of[n]`.

        Each row, and each total, has an event of its own. An error of a row's own event is in no other row, so
        those within one total merge in quadrature into a single error. Shared errors add with their signs.
        """
        result = Contributions()
        totals = result.new_rows(len(total_events))
        for source, blocks in self._blocks.items():
            error_rows, kg = (np.concatenate([block[n] for block in blocks]) for n in (0, 1))
            if blocks[0][2] is None:
                result.add(source, totals, np.bincount(total_of[error_rows], kg, len(totals)).astype(float))
                continue
            events = np.concatenate([block[2] for block in blocks])
            own = np.zeros(len(kg), dtype=bool) if wanders(source) else events == own_events[error_rows]
            if own.any():
                own_kg = np.bincount(error_rows, kg * own, self._count)
                result.add(
                    source, totals, np.sqrt(np.bincount(total_of, own_kg**2, len(totals))), total_events
                )
            if not own.all():
                sums = sparse.csr_array((kg[~own], (total_of[error_rows[~own]], events[~own]))).tocoo()
                result.add(source, sums.row.astype(np.int64), sums.data, sums.col.astype(np.int64))
        return result

    def errors(self) -> Errors:
        """Return the matrix of all that was recorded. Its columns are ordered by source, then by event."""
        sources = sorted(self._blocks)
        none = np.zeros(0, dtype=np.int64)
        rows, columns, values, source_of, event_of = [none], [none], [np.zeros(0)], [none], [none]
        width = 0
        for number, source in enumerate(sources):
            error_rows, kg, events = zip(*self._blocks[source], strict=True)
            if events[0] is None:
                distinct, index = np.zeros(1, dtype=np.int64), np.zeros(sum(map(len, kg)), dtype=np.int64)
            else:
                distinct, index = np.unique(np.concatenate(events), return_inverse=True)
            if wanders(source):
                knots, weights = knot_weights(source, distinct)
                error_rows = (np.repeat(np.concatenate(error_rows), knots.shape[1]),)
                kg = ((np.concatenate(kg)[:, None] * weights[index]).ravel(),)
                distinct, of_knot = np.unique(knots, return_inverse=True)
                index = of_knot.reshape(knots.shape)[index].ravel()
            rows += error_rows
            values += kg
            columns.append(width + index)
            source_of.append(np.full(len(distinct), number))
            event_of.append(distinct)
            width += len(distinct)
        places = (np.concatenate(part, dtype=np.int32, casting="same_kind") for part in (rows, columns))
        triplets = np.concatenate(values), tuple(places)
        matrix = sparse.csr_array(triplets, shape=(self._count, width))
        return Errors((matrix,), sources, np.concatenate(source_of), np.concatenate(event_of))
