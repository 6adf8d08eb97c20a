"""A period's statement, its reconciled flows, and its charts and downloads."""

from functools import partial
from typing import Annotated, Literal

from fastapi import APIRouter, Query, Response

from api.http.models import Day
from api.http.queries import attachment
from api.reports.downloads import Download, download
from api.reports.months import twelve_months
from api.text.flows import finding_notes, flow_notes, stream_note
from api.web.context import Page, Period
from ledger.closed_periods import closes
from ledger.errors import RefusedError

router = APIRouter()


@router.get("/statement")
def statement(page: Page, view: Period) -> Response:
    """Show the period's statement; or, if it overlaps a closed period, its balance as known now."""
    all_closes = closes(page.snapshot.log, page.snapshot.position)
    try:
        found = view.statement
    except RefusedError:
        found = None  # The span straddles a close, so it has no statement; its balance as known now is shown.
    # A closed period's charts and links show the ledger as it was signed.
    as_of = found.position if found and found.status == "closed" else page.as_of
    drill = partial(page.link, from_=view.first, to=view.last, as_of=as_of)
    is_earlier = found and found.position < page.snapshot.position
    # Its charts ask the service for this same view.
    shown_view = (
        page.service.view(page.snapshot.earlier(found.position), view.first, view.last)
        if found and is_earlier
        else view
    )
    return page.show(
        "statement",
        view=view,
        statement=found,
        rows=found.marked_rows if found else view.marked_rows,
        alarms=found.alarms if found else view.alarms,
        periods=view.periods,
        understated=[] if is_earlier else page.understated(view.last),
        closed=all_closes[-12:],
        losses=shown_view.paper_losses,
        findings=shown_view.findings,
        drill=drill,
        chart=lambda name: drill(f"/charts/{name}.svg"),
    )


@router.get("/statement/months")
def months(page: Page, last: Annotated[Day | None, Query(alias="to")] = None) -> Response:
    """Show the site's account for each of the twelve months up to a day."""
    last = last or page.latest_day
    found = page.service.remember(
        page.snapshot, ("twelve months", last), lambda: twelve_months(page.snapshot, last, page.view)
    )
    products = sorted({name for each in found for name in each.product_losses_kg})
    return page.show("months", last=last, months=found, products=products)


@router.get("/flows")
def flows(page: Page, view: Period) -> Response:
    """Show each stream as measured and as reconciled."""
    coverage = view.rows[0]["coverage"]
    notes = [*finding_notes(view.flows), *flow_notes(view.flows, coverage)]
    found = {"streams": view.flows.flows.streams.to_dicts(), "notes": notes}
    return page.show("flows", view=view, coverage=coverage, stream_note=stream_note, **found)


@router.get("/charts/{name}.svg")
def chart(view: Period, name: Literal["waterfall", "losses", "flows"], scope: str = "site") -> Response:
    """Return one of the period's charts as SVG."""
    # A chart styles itself, but may load and run nothing.
    policy = {"Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'; sandbox"}
    return Response(view.chart(name, scope), media_type="image/svg+xml", headers=policy)


@router.get("/downloads/{name}")
def download_file(page: Page, view: Period, name: Download) -> Response:
    """Return the period's statement or journal as a file."""
    return attachment(download(page.service.book, view, name), f"{view.first}-to-{view.last}-{name}")
