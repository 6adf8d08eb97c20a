"""A wrong capacity table: an imbalance that follows the level, and comes back when the level does."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ledger.metrology.arrays import Floats
from reconcile.statistics.sequential.fault_search import Fault, cost_of, span
from reconcile.statistics.sequential.kalman import Imprint
from reconcile.statistics.sequential.observation import Record
from reconcile.statistics.sequential.window import Window

MOST_TERMS = 5
_COST_OF_TERM = 8.0  # chi-square that each further term of the curve must remove
_MARGIN = 6.0  # a tie goes to the loss, which is the worse thing to miss
_NEARLY_ALL = 0.97
_ALIKE = 0.9  # correlation between the dipped and the booked changes in stock


class WrongTable(NamedTuple):
    node: str
    table: str
    raised_on: int
    first_day: int
    span: float  # between the table's largest and smallest error, over the levels seen
    slope: float  # its steepest error, as a share of the change in stock


def wrong_table(
    window: Window, faults: list[Fault], node: str, limit: float
) -> tuple[WrongTable, list[Fault]] | None:
    """The table, if a smooth error in it fits better than the faults at that tank; and the faults that remain."""
    table = window.steps[-1].record.swings[node].table
    swings = {
        night: (swing.opening, swing.closing)
        for night, step in enumerate(window.steps)
        if (swing := step.record.swings.get(node)) and swing.table == table
    }
    stocks = np.array(list(swings.values()))
    # A curve through barely more points than it has terms would fit a theft too.
    terms = min(MOST_TERMS, (int(np.count_nonzero(np.diff(stocks))) - 3) // 2)
    if terms < 1 or not _moved_as_booked(window, node, swings):
        return None
    half = float(np.ptp(stocks)) / 2
    shapes = chebyshev.chebvander((stocks - stocks.min()) / half - 1, terms)[:, :, 1:]
    columns = _whitened(window, node, dict(zip(swings, shapes[:, 0] - shapes[:, 1], strict=True)))
    reach = {fault.number: window.reach.get(fault.episode.name, set()) for fault in faults}
    held, fits = cost_of(window, faults, limit), []
    for numbers in {
        tuple(number for number, nodes in reach.items() if node not in nodes),
        tuple(number for number, nodes in reach.items() if nodes != {node}),
    }:
        left = [fault for fault in faults if fault.number in numbers]
        without = cost_of(window, left, limit)
        removed, curve = _fit(window, left, columns)
        cost = without - removed + limit**2 + _COST_OF_TERM * (len(curve) - 1)
        # No smooth curve follows a gross error closely enough to win on cost, but then faults pile up.
        piled = len(faults) - len(left) > len(curve) + 1 and removed > _NEARLY_ALL * (without - held)
        if cost + _MARGIN < held or piled:
            fits.append((cost, curve, left))
    if not fits:
        return None
    _, curve, left = min(fits, key=lambda fit: fit[0])
    errors = shapes[:, :, : len(curve)] @ curve
    steps = np.abs(np.diff(stocks)).ravel()
    slopes = (np.abs(np.diff(errors)).ravel() / np.maximum(steps, np.median(steps[steps > 0]))).max()
    first_day = window.anchor.day + min(swings)
    return WrongTable(node, table, window.today, first_day, float(np.ptp(errors)), float(slopes)), left


def _moved_as_booked(window: Window, node: str, swings: dict[int, tuple[float, float]]) -> bool:
    """In a tank that stands still, every loss and every slip of the gauge follows the level, and proves nothing."""
    records = [window.steps[night].record for night in swings]
    dipped = np.array([closing - opening for opening, closing in swings.values()])
    booked = dipped + [record.losses[record.nodes.index(node)] for record in records]
    return bool(dipped @ booked > _ALIKE * np.linalg.norm(dipped) * np.linalg.norm(booked))


def widened(record: Record, tables: Sequence[WrongTable]) -> Record:
    """The night with room for those tables' errors, so that only a larger fault is raised at their tanks."""
    extra = np.zeros(len(record.losses))
    for table in tables:
        swing = record.swings.get(table.node)
        if swing and swing.table == table.table:
            # Doubled, because levels not yet seen may be worse.
            extra[record.nodes.index(table.node)] = 2 * table.slope * (swing.closing - swing.opening)
    return replace(record, private=record.private + np.diag(extra**2)) if extra.any() else record


def _whitened(window: Window, node: str, effects: dict[int, Floats]) -> Floats:
    """How effects on one node, given by night, move the window's residuals."""
    count, kept = len(next(iter(effects.values()))), window.anchor.snapshot
    imprint = Imprint(np.zeros((len(kept.sources), count)), np.zeros((len(kept.nodes), count)))
    parts = [np.zeros((window.edges[0], count))]
    for night, step in enumerate(window.steps):
        tonight, none = np.zeros((2, len(step.record.nodes), count))
        if night in effects:
            tonight[step.record.nodes.index(node)] = effects[night]
        moved, imprint = step.forward(imprint, tonight, none)
        parts.append(moved)
    return np.vstack(parts)


def _fit(window: Window, others: Sequence[Fault], columns: Floats) -> tuple[float, Floats]:
    """The chi-square that the curve removes, with as many terms as earn their place, and its coefficients."""
    free = span(window, others)
    columns = columns - free @ (free.T @ columns)
    gram, scores = columns.T @ columns, columns.T @ window.residuals
    curves = [np.linalg.lstsq(gram[:n, :n], scores[:n], rcond=1e-10)[0] for n in range(1, len(scores) + 1)]
    fits = [(float(curve @ scores[: len(curve)]), curve.astype(np.float64)) for curve in curves]
    return max(fits, key=lambda fit: fit[0] - _COST_OF_TERM * len(fit[1]))
