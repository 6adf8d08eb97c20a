"""Tanks, instruments and cargoes, each with its history."""

from collections.abc import Sequence
from functools import partial
from typing import Literal

import polars as pl
from fastapi import APIRouter, Response

from api.http.queries import attachment
from api.reports.html import certificate
from api.web.context import Page, Period
from api.web.lists import Listing
from api.web.setup_pages import today
from ingest.site.keys import SECTIONS as SET_UP_SECTIONS
from ledger.errors import NotFoundError
from ledger.events.times import as_datetime
from ledger.history import equipment_history
from reconcile.reports.cargo import Cargo, cargo_report, voyages
from reconcile.reports.listings import list_quantities
from reconcile.reports.stock_report import daily_stocks
from reconcile.runs.findings import findings_within

router = APIRouter()

# The sections of the site whose entries have a page, each with the word for one entry.
SECTIONS = {
    "tanks": "tank",
    "meters": "meter",
    "scales": "scale",
    "ships": "ship",
    "units": "unit",
    "labs": "lab",
    "parties": "party",
}


@router.get("/equipment")
def listing(page: Page, show: Literal["tanks", "meters", "others"] = "tanks") -> Response:
    """List the tanks with their latest stocks, or the meters, or all else that the site has."""
    site, day = page.snapshot.site_history.latest, page.latest_day
    if show == "tanks":
        view = page.view(day, day)
        rows = view.once("stocks", lambda: daily_stocks(view.whole))
    elif show == "meters":
        rows = _texts(
            ("meter", "from", "to", "product", "measures", "budget"),
            [
                (name, *site.route(name), each.measures, each.budget or "built in")
                for name, each in sorted(site.meters.items())
            ],
        )
    else:
        others: list[tuple[str | None, ...]] = [
            (name, SECTIONS[section], each.budget or "built in")
            for section in ("scales", "ships", "labs")
            for name, each in sorted(site.section(section).items())
        ]
        others += [(name, "unit", None) for name in sorted(site.units)]
        others += [(name, party.role, None) for name, party in sorted(site.parties.items())]
        rows = _texts(("name", "kind", "budget"), others)
    return Listing(page, rows, ["kind" if show == "others" else "product"]).show(
        "equipment", day=day, show=show
    )


def _texts(columns: Sequence[str], rows: Sequence[Sequence[str | None]]) -> pl.DataFrame:
    return pl.DataFrame(rows, dict.fromkeys(columns, pl.String), orient="row")


@router.get("/equipment/item")
def item(page: Page, view: Period, id: str) -> Response:
    """Show a tank, unit, instrument or party: its balance if it has one, its findings, its changes and its readings."""
    history = page.snapshot.site_history
    section = next((section for section in SECTIONS if id in history.ever(section)), None)
    if section is None:
        raise NotFoundError(f"The site has no tank, unit, instrument or party called {id}.")
    readings = view.once("listed", lambda: list_quantities(view.quantities))
    readings = readings.filter(pl.any_horizontal(pl.col("instrument", "from", "to") == id)).reverse()
    is_set_up = section in SET_UP_SECTIONS and id in history.on(today(page)).section(section)
    scope = f"{SECTIONS[section]}:{id}"
    return Listing(page, readings, ["kind", "product"]).show(
        "item",
        id=id,
        kind=SECTIONS[section],
        section=section if is_set_up else None,
        view=view,
        row=next((row for row in view.rows if row["scope"] == scope), None),
        alarms=[
            each
            for each in findings_within(page.service.findings(page.snapshot), view.first, view.last)
            if each.is_alarm and each.scope == scope and each.status != "dismissed"
        ],
        changes=view.once(("changes", id), lambda: equipment_history(view.snapshot, id)),
        findings=[
            row for row in page.service.findings(page.snapshot) if id in row.suspects or row.scope == scope
        ][::-1],
    )


@router.get("/cargoes")
def cargoes(page: Page) -> Response:
    """List the ships' movements, latest first."""
    rows = page.service.remember(page.snapshot, "voyages", lambda: voyages(page.snapshot).reverse())
    return Listing(page, rows.with_columns(as_datetime(pl.col("time"))), ["ship"]).show("cargoes")


def _cargo(page: Page, movement: str) -> Cargo:
    kept = partial(page.service.recent.quantities, page.snapshot)
    return page.service.remember(
        page.snapshot, ("cargo", movement), lambda: cargo_report(page.snapshot, movement, kept)
    )


@router.get("/cargoes/item")
def cargo(page: Page, movement: str) -> Response:
    """Show one cargo's report."""
    return page.show("cargo", cargo=_cargo(page, movement))


@router.get("/cargoes/certificate")
def cargo_certificate(page: Page, movement: str) -> Response:
    """Return a cargo's certificate of quantity as a file."""
    return attachment(certificate(page.snapshot, _cargo(page, movement)).encode(), "certificate.html")
