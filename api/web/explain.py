"""The way down from any figure to its measurements, and from each of those to its calculation."""

from functools import partial

from fastapi import APIRouter, Response

from api.http.queries import AtPosition
from api.web.context import Page, Period
from api.web.lists import Listing
from ledger.book import Snapshot
from ledger.projections.project import Quantities, project_days_of
from reconcile.audit import explain
from reconcile.balance.accounts import EQUATION
from reconcile.balance.scopes import scope_row

router = APIRouter()


@router.get("/explain")
def explain_balance(page: Page, view: Period, scope: str = "site", line: str | None = None) -> Response:
    """Show a scope's balance, its uncertainty budget and its measurements; or only those on one `line`."""
    row_index = scope_row(view.whole.rows, scope)
    lines = (line,) if line else EQUATION
    listed = view.once(
        ("lines", scope, lines), lambda: explain.line_measurements(view.itemised, scope, lines)
    )
    listing = Listing(page, listed, ["line", "kind", "product"])
    return listing.show(
        "explain",
        view=view,
        row=view.marked_rows[row_index],
        line=line,
        understated=page.understated(view.last, view.rows[row_index]["scope"]),
        budget=view.once(("budget", scope), lambda: explain.ranked_budget(view.whole.errors, row_index)),
        total_kg=listing.found["counted_kg"].sum(),
        drill=partial(page.link, from_=view.first, to=view.last),
    )


@router.get("/measurements/{position}")
def measurement(page: Page, position: AtPosition) -> Response:
    """Show one version of a measurement: its source, its calculation and its other versions."""

    def kept(snapshot: Snapshot, first_us: int, last_us: int) -> Quantities:
        first, last = map(snapshot.site_history.calendar.day_of, (first_us, last_us))
        if first != last:
            return project_days_of(snapshot, first_us, last_us)
        return page.service.view(snapshot, first, last).quantities

    explained = page.service.remember(
        page.snapshot, position, lambda: explain.explain_measurement(page.snapshot, position, kept)
    )
    return page.show("measurement", explained=explained)
