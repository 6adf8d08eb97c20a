"""Each day's balances of tanks and units, as the sequential monitor takes them."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np
import polars as pl
from scipy import sparse

from ledger.site.site import Site
from reconcile.balance.balances import ROUNDING_KG, Balances
from reconcile.detection.inputs.dip_intervals import Horizons
from reconcile.detection.inputs.fault_hypotheses import Suspects
from reconcile.detection.inputs.shared_error_sources import Recurrence, source_names
from reconcile.statistics.sequential.observation import Night, Swing

col = pl.col

Row = dict[str, Any]
# A node, a source and its contribution to the node's loss.
Term = tuple[str, str, float]

# What rounding alone leaves: of tickets' last digits, and of a five-figure volume correction.
_OF_FLOW, _OF_STOCK = 1e-5, 4e-6
_UNKNOWN_KG = 1e10
_NEGLIGIBLE_KG = 1e-6


class Nights:
    def __init__(self, balances: Balances) -> None:
        self._balances = balances
        self.horizons = Horizons(balances)
        self.suspects = Suspects(balances, self.horizons)
        self._recurrence = Recurrence(balances, self.horizons)
        holdings = balances.postings.holdings.unique(["period", "node"], keep="last")
        self.products = {(period, node): name for period, node, name in holdings.iter_rows()}

    def night(self, period: int, day: date, rows: Sequence[Row], site: Site) -> Night:
        """`rows` are the day's balances of nodes."""
        dips, errors = self.horizons.dips[period], self._balances.errors
        seen, deferred, blind = self._sorted(period, rows)
        matrix = errors.matrix[np.array([row["row"] for row in seen], dtype=np.int64)]
        matrix.data[np.abs(matrix.data) < _NEGLIGIBLE_KG] = 0
        matrix.eliminate_zeros()
        columns, places = np.unique(matrix.indices, return_inverse=True)
        starts = np.append(matrix.indptr, [matrix.nnz] * len(blind)).astype(np.int64)
        nodes = [*(row["node"] for row in seen), *blind]
        losses = np.array([*(row["loss_g"] / 1e3 for row in seen), *[0.0] * len(blind)])
        terms = [(node, f"node:{node}\tunknown\trandom\t\t-1", _UNKNOWN_KG) for node in blind]
        for place, row in enumerate(seen):
            node = row["node"]
            stock_kg = max(dip.mass_kg for dip in dips[node]) if node in dips else 0.0
            floor_kg = ROUNDING_KG + _OF_FLOW * max(row["in_g"], row["out_g"]) / 1e3 + _OF_STOCK * stock_kg
            terms.append((node, f"node:{node}\trounding\trandom\t\t-1", floor_kg))
            if allowed_kg := self._allowed_kg(period, node, site):
                # An allowance is a guess: the true evaporation may be from nothing to twice that, and varies by day.
                losses[place] -= allowed_kg
                terms.append((node, f"tank:{node}\tallowance\tsystematic\t\t0", allowed_kg / 2))
                terms.append((node, f"tank:{node}\tallowance\trandom\t\t-1", allowed_kg / 2))
        shaped = sparse.csr_array((matrix.data, places, starts), shape=(len(nodes), len(columns)))
        night = Night(day.toordinal(), nodes, losses, shaped, source_names(errors, columns), (), (), deferred)
        night = with_terms(night, terms)
        u_kg = np.sqrt(night.errors.power(2).sum(axis=1))
        counted = dict.fromkeys((*nodes, *deferred), True) | dict.fromkeys(blind, False)
        observed = {row["node"]: (float(losses[at]), float(u_kg[at])) for at, row in enumerate(seen)}
        return replace(
            night,
            recurring=self._recurrence.after(period, list(night.sources)),
            suspects=self.suspects.of(period, counted, observed),
            swings={
                tank: Swing(f"{tank}\t{closing.calibration}", opening.mass_kg, closing.mass_kg)
                for tank, (opening, closing) in dips.items()
                if tank in observed and opening.calibration == closing.calibration
            },
        )

    def _sorted(self, period: int, rows: Sequence[Row]) -> tuple[list[Row], list[str], list[str]]:
        """Those observed; those whose next observation will cover today; and those that start afresh at a dip."""
        horizons, seen, deferred, blind = self.horizons, [], [], []
        for row in rows:
            node = row["node"]
            opened_us, closed_us = horizons.us[horizons.places[node], period : period + 2]
            if row["unchecked"] is None and (row["u_kg"] or row["loss_g"] or row["in_g"]):
                seen.append(row)
            elif node in horizons.dips[period] and opened_us == closed_us:
                deferred.append(node)
            elif closed_us < horizons.edges_us[period + 1]:
                blind.append(node)
        return seen, deferred, blind

    def _allowed_kg(self, period: int, node: str, site: Site) -> float:
        product = site.products.get(self.products.get((period, node), ""))
        if not (product and product.loss_allowance_pct and node in site.tanks):
            return 0.0
        opened_us, closed_us = self.horizons.us[self.horizons.places[node], period : period + 2].tolist()
        between = (col("from") == node) & col("time").is_between(opened_us, closed_us, closed="right")
        return (
            int(self._balances.postings.legs.filter(between)["mass_g"].sum())
            * product.loss_allowance_pct
            / 1e5
        )


def with_terms(night: Night, terms: Iterable[Term]) -> Night:
    """The night with further sources, each new to it and touching one node."""
    terms, rows = list(terms), {node: place for place, node in enumerate(night.nodes)}
    places = np.array([rows[node] for node, _, _ in terms], dtype=np.int64), np.arange(len(terms))
    more = sparse.csr_array(([kg for _, _, kg in terms], places), shape=(len(rows), len(terms)))
    return replace(
        night,
        errors=sparse.hstack([night.errors, more], format="csr"),
        sources=[*night.sources, *(name for _, name, _ in terms)],
    )


def part_of(night: Night, nodes: set[str]) -> Night:
    """What the night says of some of its nodes."""
    rows = np.array([at for at, node in enumerate(night.nodes) if node in nodes], dtype=np.int64)
    errors = night.errors[rows]
    columns, places = np.unique(errors.indices, return_inverse=True)
    return replace(
        night,
        nodes=[night.nodes[at] for at in rows],
        losses=night.losses[rows],
        errors=sparse.csr_array((errors.data, places, errors.indptr), shape=(len(rows), len(columns))),
        sources=[night.sources[at] for at in columns],
        suspects=[each for each in night.suspects if not nodes.isdisjoint(each.whole)],
        deferred=[node for node in night.deferred if node in nodes],
    )
