"""The way down from any figure to its measurements, and from each of those to its calculation."""

from functools import partial

from fastapi import APIRouter, Response

from api.http.queries import AtPosition
from api.web.context import Page, Period
from api.web.lists import Listing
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
    explained = page.service.remember(
        page.snapshot, position, lambda: explain.explain_measurement(page.snapshot, position)
    )
    return page.show("measurement", explained=explained)
