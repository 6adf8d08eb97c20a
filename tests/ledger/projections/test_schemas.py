"""The frames of a projection have the declared columns, and a code beside each problem and notice."""

import polars as pl
import pytest

from fixtures.simulation.spread import FIRST, LAST
from fixtures.simulation.terminal import terminal
from fixtures.simulation.tidy_refinery import tidy_refinery
from ledger.projections import schemas
from ledger.projections.movements.booked_figure import measuring_points
from ledger.projections.project import project
from tests.books import simulated_book


@pytest.fixture(scope="module", params=[tidy_refinery, terminal])
def projections(request, tmp_path_factory):
    """A site's quantities: ticket by ticket, as totals of tickets, and for a time before its first reading."""
    plant = request.param(FIRST, LAST, 3)
    span_us = plant.calendar.start_us(FIRST), plant.calendar.end_us(LAST)
    with simulated_book(plant, tmp_path_factory.mktemp("book")) as book:
        snapshot = book.at()
        return [project(snapshot, *span_us), project(snapshot, *span_us, span_us), project(snapshot, 0, 1)]


@pytest.mark.long
def test_frames_have_the_declared_columns(projections):
    for quantities in projections:
        assert dict(quantities.flows.schema) == schemas.FLOW
        assert dict(quantities.dips.schema) == schemas.DIP
        assert dict(quantities.ship_gauges.schema) == schemas.SHIP_TANK_GAUGE
        assert dict(measuring_points(quantities.flows, quantities.errors)[0].schema) == schemas.POINT_TOTAL


@pytest.mark.parametrize(
    ("text", "codes"), [("problem", schemas.ProblemCode), ("notice", schemas.NoticeCode)]
)
def test_a_text_and_its_code_go_together(projections, text, codes):
    for quantities in projections:
        for rows in (quantities.flows, quantities.dips, quantities.ship_gauges):
            assert rows[text].is_null().equals(rows[f"{text}_code"].is_null())
            assert set(rows[f"{text}_code"].drop_nulls()) <= set(codes)


def test_only_a_chosen_candidate_is_booked(projections):
    flows = projections[0].flows
    assert set(flows["booking_role"]) <= set(schemas.BookingRole)
    assert flows.filter("booked").select("chosen", "booking_role").unique().rows() == [(True, "candidate")]


def test_the_steps_of_a_reading_lead_to_its_mass(projections):
    gross_kg = pl.col("amount") * pl.col("kg_per_unit") + pl.col("added_kg")
    net_g = 1e3 * gross_kg * (1 - pl.col("water_pct").fill_null(0) / 100)
    for rows in (projections[0].flows, projections[0].dips):
        assert rows.select((net_g - pl.col("mass_g")).abs().max()).item() < 0.501
