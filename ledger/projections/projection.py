"""The last step of projecting, which alone depends on where a period starts and ends."""

from collections.abc import Mapping
from dataclasses import replace

import polars as pl

from ledger.frames import stacked
from ledger.projections.conversion.converter import Converter
from ledger.projections.mixing.assays import Property
from ledger.projections.mixing.mixtures import Mixtures
from ledger.projections.movements import tank_figures
from ledger.projections.movements.sized_parts import sizing_spans
from ledger.projections.quantities import Booked, Quantities
from ledger.projections.schemas import FLOW, PART, ProblemCode

col = pl.col


class Projection:
    """All that was converted, booked and mixed for (start_us, end_us]."""

    def __init__(
        self,
        booked: Booked,
        converter: Converter,
        mixtures: Mapping[Property, Mixtures],
        start_us: int,
        end_us: int,
    ) -> None:
        self.start_us, self.end_us = start_us, end_us
        self._converter, self._mixtures = converter, mixtures
        self._sizing_spans = sizing_spans(booked.order)
        # The solved network is most of the memory, and nothing else reads it.
        self._booked = replace(booked, order=[])
        self._dips = _with_problem_codes(booked.readings.dips.sort("time", "instrument", maintain_order=True))

    def covers(self, start_us: int, end_us: int) -> bool:
        """Return whether a span lies within this one."""
        return self.start_us <= start_us and end_us <= self.end_us

    def within(self, start_us: int, end_us: int) -> Quantities:
        """Return the quantities of the whole span, or of some of its accounting days.

        The movements that tanks measure get their figures here, since one that is still running shows what it moved in
        the period.
        """
        booked, converter = self._booked, self._converter
        flows, errors, history = booked.flows, booked.errors, converter.history
        is_stand_in = col("is_open").is_not_null()
        if flows["is_open"].count():
            parts = booked.parts(tank_figures.PART_COLUMNS)
            figures, errors = tank_figures.tank_figures(
                flows.filter(is_stand_in),
                parts,
                booked.bounds,
                history.ever("tanks"),
                (start_us, end_us),
                errors,
            )
            # The stand-ins came last and keep their order, so each part's `flow` still points to its own.
            flows = stacked([flows.filter(~is_stand_in).select(list(FLOW)), figures.select(list(FLOW))])
        of_flows = flows.select("instrument", "point")[booked.cut_parts["flow"]]
        return Quantities(
            history,
            start_us,
            end_us,
            self._dips,
            _with_problem_codes(flows.select(list(FLOW))),
            _with_problem_codes(booked.cut_parts.with_columns(*of_flows).select(list(PART))),
            self._sizing_spans,
            _with_problem_codes(booked.ship_gauges),
            converter.samples.rows,
            errors,
            converter.tank_products,
            self._mixtures,
        )


def _with_problem_codes(rows: pl.DataFrame) -> pl.DataFrame:
    """Return the rows with a code for each problem that has none. Only a meter's gaps bring their own."""
    if not rows["problem"].count():
        return rows
    unconvertible = pl.when(col("problem").is_not_null()).then(ProblemCode.UNCONVERTIBLE.literal)
    return rows.with_columns(col("problem_code").fill_null(unconvertible))
