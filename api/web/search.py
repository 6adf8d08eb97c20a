"""One search for whatever has a name or a number, and the list of a period's readings."""

from typing import Annotated, NamedTuple

import polars as pl
from fastapi import APIRouter, Query, Response

from api.web.context import Page, PageContext, Period
from api.web.equipment import SECTIONS
from api.web.lists import Listing
from ledger.book import Snapshot
from ledger.events.measurements import KINDS
from ledger.events.times import as_datetime
from reconcile.reports.cargo import voyages
from reconcile.reports.listings import list_quantities

router = APIRouter()
col = pl.col

_MOST_FOUND = 1000
_SHOWN = ("from", "to", "product", "movement")


class Named(NamedTuple):
    """A part of the site, or a cargo, whose name fits the search."""

    name: str
    what: str
    address: str


def _named(page: PageContext, wanted: str) -> list[Named]:
    """Return the equipment, parties, products and cargoes whose names hold the text, an exact one first."""
    history = page.snapshot.site_history
    found = [
        Named(name, what, page.link("/equipment/item", id=name))
        for section, what in SECTIONS.items()
        for name in history.ever(section)
        if wanted in name.lower()
    ]
    found += [
        Named(name, "product", page.link("/measurements", **{"only.product": name}))
        for name in history.ever("products")
        if wanted in name.lower()
    ]
    found += [
        Named(movement, f"cargo of {ship}", page.link("/cargoes/item", movement=movement))
        for movement, ship, _ in voyages(page.snapshot).reverse().iter_rows()
        if wanted in movement.lower() or wanted in ship.lower()
    ]
    return sorted(found, key=lambda each: each.name.lower() != wanted)


def _numbered(snapshot: Snapshot, wanted: str) -> pl.DataFrame:
    """Return the measurements whose number or movement holds the text: exact numbers, then the latest.

    Each is its last version, and says whether that has been `voided`.
    """
    schema = {"kind": pl.String, "ref": pl.String, "instrument": pl.String, "time": pl.Int64}
    schema |= dict.fromkeys(_SHOWN, pl.String) | {"position": pl.Int64, "voided": pl.Boolean}
    selects, versions = [], snapshot.versions
    is_replaced = "position IN (SELECT replaces FROM corrections)" if versions.has_corrections else "false"
    for kind in filter(versions.has, KINDS.values()):
        instrument = f'"{kind.instrument[0]}"' if kind.instrument else "NULL::VARCHAR"
        number = f'"{kind.number}"' if kind.number else "NULL::VARCHAR"
        shown = ", ".join(
            f'"{name}"' if name in kind.schema else f'NULL::VARCHAR AS "{name}"' for name in _SHOWN
        )
        identity = ", ".join(f'"{name}"' for name in (*kind.identity, "series"))
        is_last = f"position IN (SELECT max(position) FROM {kind.name} GROUP BY {identity})"
        selects.append(
            f"SELECT '{kind.name}' AS kind, coalesce({number}, {instrument}) AS ref, {instrument} AS instrument, "
            f"{kind.placed_at_sql} AS time, {shown}, position, {is_replaced} AS voided FROM {kind.name} "
            f"WHERE (contains(lower({number}), $wanted) OR contains(lower(movement), $wanted)) "
            f"AND {is_last if versions.has_corrections else 'true'}"
        )
    rows = pl.DataFrame(schema=schema)
    if selects and wanted:
        order = f"ORDER BY lower(ref) = $wanted DESC, time DESC, position LIMIT {_MOST_FOUND}"
        rows = versions.query(f"SELECT * FROM ({' UNION ALL '.join(selects)}) {order}", wanted=wanted)
    return rows.with_columns(as_datetime(col("time")))


@router.get("/search")
def search(page: Page, text: Annotated[str, Query(alias="for", max_length=200)] = "") -> Response:
    """Show whatever has the text in its name or number, from any day."""
    wanted = text.strip().lower()
    findings = [
        each
        for each in reversed(page.service.findings(page.snapshot))
        if wanted
        and wanted in " ".join([each.id, each.kind.replace("_", " "), each.text, *each.suspects]).lower()
    ]
    return Listing(page, _numbered(page.snapshot, wanted), ["kind"]).show(
        "search",
        text=text.strip(),
        named=_named(page, wanted) if wanted else [],
        findings=findings,
        most=_MOST_FOUND,
    )


@router.get("/measurements")
def readings(page: Page, view: Period) -> Response:
    """List the period's readings, latest first."""
    rows = view.once("listed", lambda: list_quantities(view.quantities))
    return Listing(page, rows.reverse(), ["kind", "product", "instrument"]).show("readings", view=view)
