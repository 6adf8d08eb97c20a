"""A period's sales, by customer, by duty status, or by both."""

from typing import Literal

from fastapi import APIRouter, Response

from api.web.context import Page, Period
from api.web.lists import Listing
from reconcile.reports.deliveries import sales
from reconcile.reports.listings import unknown_at_the_fence

router = APIRouter()

_TOTALLED_BY = {
    "customer": ["customer"],
    "duty_status": ["duty_status"],
    "both": ["customer", "duty_status"],
    "owner": ["owner"],
}


@router.get("/sales")
def listing(
    page: Page, view: Period, by: Literal["customer", "duty_status", "both", "owner"] = "customer"
) -> Response:
    """Show what went to customers and traders, for each product."""
    keys = _TOTALLED_BY[by]
    rows = view.once(("sales", by), lambda: sales(view.quantities, keys))
    found = Listing(page, rows, [*keys, "product"])
    return found.show(
        "sales",
        view=view,
        by=by,
        keys=keys,
        total_kg=found.found["mass_kg"].sum(),
        unknown=view.once("unknown", lambda: unknown_at_the_fence(view.quantities)),
    )
