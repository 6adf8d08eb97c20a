"""The test for a wrong capacity table: an imbalance that follows the level, and comes back when the level does.

If the table overstates a stock s by c(s), a day's loss gains c(opening) - c(closing). The curve c is fitted as a
Chebyshev series over the stocks seen. It competes, on the cost that `fault_search` defines, with the faults that
are held at that tank.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ledger.metrology.arrays import Floats
from reconcile.statistics.sequential import tuning
from reconcile.statistics.sequential.fault_search import (
    DetectedFault,
    affected_nodes,
    fault_basis,
    model_cost,
)
from reconcile.statistics.sequential.kalman import FaultResponse
from reconcile.statistics.sequential.node_history import NodeHistory, inverted, projected
from reconcile.statistics.sequential.observation import CondensedObservation
from reconcile.statistics.sequential.window import Window

# A combination of terms with less than this share of the best one's information is left out of the curve.
_MIN_INFORMATION_SHARE = 1e-10


class WrongTable(NamedTuple):
    """A capacity table that has been found wrong."""

    tank: str
    table: str  # as in `DipPair.table`
    raised_on: int
    first_day: int  # the first day in the window on which the table was used
    error_span: float  # the mass between the table's largest and smallest error, over the levels seen
    max_slope: float  # its steepest error, as a share of the change in stock


class _Curve(NamedTuple):
    """The terms from which a table's error is built, over the days on which the table was used."""

    tank: str
    table: str
    offsets: list[int]  # of those days, from the window's start
    stocks: Floats  # days by (opening, closing)
    terms: Floats  # days by (opening, closing) by terms

    @property
    def effects(self) -> dict[int, Floats]:
        """Return what each term adds to the tank's loss, by offset."""
        return dict(zip(self.offsets, self.terms[:, 0] - self.terms[:, 1], strict=True))

    def wrong_table(self, window: Window, coefficients: Floats) -> WrongTable | None:
        """Return the table that has this error; None if it is no more than sound tables have."""
        errors = self.terms[:, :, : len(coefficients)] @ coefficients
        if np.ptp(errors) < tuning.TABLE_MIN_ERROR_SHARE * self.stocks.max():
            return None
        changes = np.abs(np.diff(self.stocks)).ravel()
        slopes = np.abs(np.diff(errors)).ravel() / np.maximum(changes, np.median(changes[changes > 0]))
        days = window.today, window.prior.day + self.offsets[0]
        return WrongTable(self.tank, self.table, *days, float(np.ptp(errors)), float(slopes.max()))


def find_wrong_table(
    window: Window, faults: list[DetectedFault], tank: str, z_limit: float
) -> tuple[WrongTable, list[DetectedFault]] | None:
    """Return the tank's table and the faults that remain, if an error in the table fits better than its faults.

    The tank must have a pair of dips on the window's latest day.
    """
    curve = _curve(window, tank)
    best = curve and _best_curve(window, faults, tank, _signatures(window, tank, curve.effects), z_limit)
    wrong = curve and best and curve.wrong_table(window, best[0])
    return (wrong, best[1]) if wrong and best else None


def table_behind_scatter(window: Window, history: NodeHistory) -> WrongTable | None:
    """Return the tank's table if a curve explains nearly all that its budgets do not, or else None.

    Scatter that has been learned hides a gross table from `find_wrong_table`, so this test uses the budgets alone.
    """
    curve = _curve(window, history.node)
    if curve is None:
        return None
    effects, no_effect = curve.effects, np.zeros(curve.terms.shape[2])
    design = np.array([effects.get(offset, no_effect) for offset in history.offsets.tolist()])
    precision, _ = inverted(history.stated)
    scores = design.T @ precision @ history.losses
    coefficients = np.linalg.lstsq(design.T @ precision @ design, scores, rcond=_MIN_INFORMATION_SHARE)[0]
    chi_square = float(history.losses @ precision @ history.losses)
    # Against what one theft or leak would explain, so that a curve is never bent through a single large loss.
    patterns = history.set_aside(precision)[:, :1]
    left_by_fault = float(history.losses @ projected(precision, patterns) @ history.losses)
    left = chi_square - float(coefficients @ scores)
    is_explained = left < (1 - tuning.TABLE_SHARE_OF_SCATTER) * left_by_fault
    return curve.wrong_table(window, coefficients.astype(np.float64)) if is_explained else None


def _curve(window: Window, tank: str) -> _Curve | None:
    """Return the terms for the tank's present table, or None if its level has not moved enough to test it."""
    table = window.steps[-1].observation.dip_pairs[tank].table
    stocks_by_offset = {
        offset: (dips.opening_stock, dips.closing_stock)
        for offset, step in enumerate(window.steps)
        if (dips := step.observation.dip_pairs.get(tank)) and dips.table == table
    }
    stocks = np.array(list(stocks_by_offset.values()))
    change_count = int(
        np.count_nonzero(np.abs(np.diff(stocks)) > tuning.TABLE_MIN_CHANGE_SHARE * np.ptp(stocks))
    )
    supported_terms = (change_count - tuning.TABLE_SPARE_CHANGES) // tuning.TABLE_CHANGES_PER_TERM
    term_count = min(tuning.TABLE_MAX_TERMS, supported_terms)
    if term_count < 1 or not _moved_as_booked(window, tank, stocks_by_offset):
        return None
    half_range = float(np.ptp(stocks)) / 2
    # The constant term cancels in a loss, and is left out.
    terms = chebyshev.chebvander((stocks - stocks.min()) / half_range - 1, term_count)[:, :, 1:]
    return _Curve(tank, table, list(stocks_by_offset), stocks, terms)


def with_table_noise(observation: CondensedObservation, tables: Sequence[WrongTable]) -> CondensedObservation:
    """Return the observation with noise added for wrong tables, so that only a larger fault is raised there."""
    sds = np.zeros(len(observation.losses))
    for wrong in tables:
        dips = observation.dip_pairs.get(wrong.tank)
        if dips and dips.table == wrong.table:
            change = dips.closing_stock - dips.opening_stock
            sds[observation.nodes.index(wrong.tank)] = tuning.TABLE_SLOPE_FACTOR * wrong.max_slope * change
    if not sds.any():
        return observation
    return replace(observation, noise_covariance=observation.noise_covariance + np.diag(sds**2))


def _best_curve(
    window: Window, faults: list[DetectedFault], tank: str, signatures: Floats, z_limit: float
) -> tuple[Floats, list[DetectedFault]] | None:
    """Return the coefficients of a curve that beats the tank's faults, and the faults that remain; or None.

    The curve is tried in place of all the faults that affect the tank, and in place of those that affect it alone.
    """
    nodes_of = {fault.number: affected_nodes(window, fault) for fault in faults}
    cost_of_faults, winners = model_cost(window, faults, z_limit), []
    for numbers in {
        tuple(number for number, nodes in nodes_of.items() if tank not in nodes),
        tuple(number for number, nodes in nodes_of.items() if nodes != {tank}),
    }:
        remaining = [fault for fault in faults if fault.number in numbers]
        cost_of_remaining = model_cost(window, remaining, z_limit)
        removed, coefficients = _fit_curve(window, remaining, signatures)
        cost = (
            cost_of_remaining - removed + z_limit**2 + tuning.TABLE_TERM_CHI_SQUARE * (len(coefficients) - 1)
        )
        # No smooth curve follows a gross error closely enough to win on cost, but then faults pile up.
        piled_up = len(faults) - len(remaining) > len(coefficients) + 1
        removes_nearly_all = removed > tuning.TABLE_SHARE_OF_PILE * (cost_of_remaining - cost_of_faults)
        if cost + tuning.TABLE_MARGIN_CHI_SQUARE < cost_of_faults or (piled_up and removes_nearly_all):
            winners.append((cost, coefficients, remaining))
    return min(winners, key=lambda winner: winner[0])[1:] if winners else None


def _moved_as_booked(window: Window, tank: str, stocks_by_offset: dict[int, tuple[float, float]]) -> bool:
    """Return whether the dipped changes in stock follow the booked ones, without which the test proves nothing."""
    observations = [window.steps[offset].observation for offset in stocks_by_offset]
    dipped = np.array([closing - opening for opening, closing in stocks_by_offset.values()])
    booked = dipped + [each.losses[each.nodes.index(tank)] for each in observations]
    return bool(
        dipped @ booked > tuning.TABLE_MIN_CORRELATION * np.linalg.norm(dipped) * np.linalg.norm(booked)
    )


def _signatures(window: Window, tank: str, effects: dict[int, Floats]) -> Floats:
    """Return residuals by terms. `effects` gives each term's effect on the tank, by day from the window's start."""
    count, state = len(next(iter(effects.values()))), window.prior.state
    response = FaultResponse.zeros(len(state.sources), len(state.nodes), count)
    blocks = [np.zeros((window.row_bounds[0], count))]
    for offset, step in enumerate(window.steps):
        day_effects, no_later_effects = np.zeros((2, len(step.observation.nodes), count))
        if offset in effects:
            day_effects[step.observation.nodes.index(tank)] = effects[offset]
        signatures, response = step.forward(response, day_effects, no_later_effects)
        blocks.append(signatures)
    return np.vstack(blocks)


def _fit_curve(window: Window, others: Sequence[DetectedFault], signatures: Floats) -> tuple[float, Floats]:
    """Return the chi-square that the curve removes, and its coefficients, with as many terms as earn their cost."""
    basis = fault_basis(window, others)
    signatures = signatures - basis @ (basis.T @ signatures)
    gram, scores = signatures.T @ signatures, signatures.T @ window.residuals
    curves = [
        np.linalg.lstsq(gram[:n, :n], scores[:n], rcond=_MIN_INFORMATION_SHARE)[0]
        for n in range(1, len(scores) + 1)
    ]
    fits = [(float(curve @ scores[: len(curve)]), curve.astype(np.float64)) for curve in curves]
    return max(fits, key=lambda fit: fit[0] - tuning.TABLE_TERM_CHI_SQUARE * len(fit[1]))
