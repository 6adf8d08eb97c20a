"""Tanks, instruments and cargoes, each with its history."""

import polars as pl
from fastapi import APIRouter, Response

from api.http.queries import attachment
from api.reports.html import certificate
from api.web.context import Page, Period
from ledger.errors import NotFoundError
from ledger.history import equipment_history
from reconcile.reports.cargo import Cargo, cargo_report, voyages
from reconcile.reports.listings import list_quantities
from reconcile.reports.stock_report import daily_stocks

router = APIRouter()

SECTIONS = ("tanks", "meters", "scales", "ships", "units", "labs")


@router.get("/equipment")
def listing(page: Page) -> Response:
    """Show each tank's latest stock, and list the instruments and units."""
    view = page.view(page.latest_day, page.latest_day)
    stocks = view.once("stocks", lambda: daily_stocks(view.whole)).to_dicts()
    return page.show("equipment", day=view.last, stocks=stocks, site=page.snapshot.site_history.latest)


@router.get("/equipment/item")
def item(page: Page, view: Period, id: str) -> Response:
    """Show a tank, unit or instrument: its balance if it has one, its findings, its changes and its readings."""
    history = page.snapshot.site_history
    section = next((section for section in SECTIONS if id in history.ever(section)), None)
    if section is None:
        raise NotFoundError(f"The site has no tank, unit or instrument called {id}.")
    readings = view.once("listed", lambda: list_quantities(view.quantities))
    readings = readings.filter(pl.any_horizontal(pl.col("instrument", "from", "to") == id)).reverse()
    part, scope = page.paging(readings.height), f"{section[:-1]}:{id}"
    return page.show(
        "item",
        id=id,
        kind=section[:-1],
        view=view,
        row=next((row for row in view.rows if row["scope"] == scope), None),
        readings=readings[part.start : part.end].to_dicts(),
        part=part,
        changes=view.once(("changes", id), lambda: equipment_history(view.snapshot, id)),
        findings=[
            row for row in page.service.findings(page.snapshot) if id in row.suspects or row.scope == scope
        ][::-1],
    )


@router.get("/cargoes")
def cargoes(page: Page) -> Response:
    """List the ships' movements, latest first."""
    rows = page.service.remember(page.snapshot, "voyages", lambda: voyages(page.snapshot).reverse())
    part = page.paging(rows.height)
    return page.show("cargoes", voyages=rows[part.start : part.end].to_dicts(), part=part)


def _cargo(page: Page, movement: str) -> Cargo:
    return page.service.remember(
        page.snapshot, ("cargo", movement), lambda: cargo_report(page.snapshot, movement)
    )


@router.get("/cargoes/item")
def cargo(page: Page, movement: str) -> Response:
    """Show one cargo's report."""
    return page.show("cargo", cargo=_cargo(page, movement))


@router.get("/cargoes/certificate")
def cargo_certificate(page: Page, movement: str) -> Response:
    """Return a cargo's certificate of quantity as a file."""
    return attachment(certificate(page.snapshot, _cargo(page, movement)).encode(), "certificate.html")
