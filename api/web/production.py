"""The yield accountant's pages: charge and yield, blends, and the loss statement."""

from collections.abc import Sequence
from typing import Annotated

from fastapi import APIRouter, Query, Response

from api.http.models import Day
from api.reports.period import PeriodView
from api.text import production
from api.text.production import Table
from api.web.context import Page, Period

router = APIRouter(prefix="/production")


def _show(
    page: Page,
    view: PeriodView,
    title: str,
    basis: str,
    tables: Sequence[Table],
    notes: Sequence[str] = (),
    warning: str | None = None,
) -> Response:
    part = page.paging(len(tables))
    shown = tables[part.start : part.end]
    return page.show(
        "production",
        view=view,
        title=title,
        basis=basis,
        tables=shown,
        notes=notes,
        warning=warning,
        part=part,
    )


@router.get("")
def yields(
    page: Page,
    first: Annotated[Day | None, Query(alias="from")] = None,
    last: Annotated[Day | None, Query(alias="to")] = None,
) -> Response:
    """Show each unit's charge and yield; by default, of the latest day."""
    last = last or page.latest_day
    view = page.view(first or last, last)
    rows, coverage = view.yields.to_dicts(), view.coverage
    notes = production.junctions_left_out(rows) if rows else ["Nothing entered or left a unit."]
    basis, tables = production.yields_basis(rows, coverage), production.yield_tables(rows, coverage)
    return _show(page, view, "Charge and yield", basis, tables, notes, production.yields_warning(rows))


@router.get("/blends")
def blends(page: Page, view: Period) -> Response:
    """Show each blend by component."""
    tables = production.blend_tables(
        view.blends.to_dicts(), view.coverage, page.snapshot.site_history.calendar
    )
    notes = [] if tables else ["No blend ended on these days."]
    return _show(page, view, "Blends", production.blends_basis(view.coverage), tables, notes)


@router.get("/loss-statement")
def loss_statement(page: Page, view: Period) -> Response:
    """Show the site's loss in per cent of intake."""
    table = production.loss_table(view.loss_statement.to_dicts(), view.coverage)
    return _show(page, view, "Loss statement", production.loss_basis(view.coverage), [table])
