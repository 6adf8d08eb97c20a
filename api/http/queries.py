"""Routes that read. Each takes `as_of`. Their docstrings are the descriptions in the OpenAPI specification."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from datetime import date
from typing import Annotated, Any
from urllib.parse import urlencode

import polars as pl
from fastapi import APIRouter, Depends, Path, Query, Request, Response
from fastapi.responses import StreamingResponse
from pydantic import TypeAdapter

from api.http import models
from api.http.dependencies import SnapshotAsOf, TheService
from api.http.models import Day, Page
from api.http.problems import naming
from api.reports.downloads import MEDIA_TYPES, Download, download
from api.reports.html import certificate
from api.reports.period import PeriodView
from api.text.json_text import json_pieces
from ledger.imports import Import, imports
from ledger.projections.chunks import projections
from ledger.projections.project import Quantities
from ledger.store.spool import Spool
from reconcile.audit import diff, explain
from reconcile.balance.accounts import EQUATION
from reconcile.reports.cargo import cargo_report
from reconcile.reports.listings import list_movements, list_quantities
from reconcile.reports.stock_report import daily_stocks
from reconcile.runs.daily_runs import Run, current_runs
from reconcile.runs.findings import Finding, finding

router = APIRouter()

First = Annotated[Day, Query(alias="from", description="The first accounting day.")]
Last = Annotated[Day, Query(alias="to", description="The last accounting day, included.")]
Limit = Annotated[int, Query(ge=1, le=10_000)]
AtPosition = Annotated[int, Path(ge=1, lt=2**62)]
Document = dict[str, Any]
_ANY: TypeAdapter[Any] = TypeAdapter(Any)


def _view(service: TheService, snapshot: SnapshotAsOf, first: First, last: Last) -> PeriodView:
    with naming("to"):
        return service.view(snapshot, first, last)


class _Paging:
    """The `limit` and `offset` of a request for a list."""

    def __init__(
        self,
        request: Request,
        snapshot: SnapshotAsOf,
        limit: Limit = 1000,
        offset: Annotated[int, Query(ge=0, lt=2**31)] = 0,
    ) -> None:
        self._request, self._position, self._start, self._end = (
            request,
            snapshot.position,
            offset,
            offset + limit,
        )

    def of(self, rows: Sequence[Any] | pl.DataFrame | Spool) -> Document:
        """Return the page of rows that was asked for. Its link to the next page holds the ledger's position."""
        part = rows[self._start : self._end]
        query = {**self._request.query_params, "as_of": self._position, "offset": self._end}
        return {
            "items": part.to_dicts() if isinstance(part, pl.DataFrame) else part,
            "next": f"{self._request.url.path}?{urlencode(query)}" if self._end < len(rows) else None,
            "position": self._position,
        }

    def of_documents(self, items: Sequence[Finding | Import | Run]) -> Document:
        """Return the page that was asked for, with each item as its JSON object."""
        page = self.of(items)
        return page | {"items": [each.as_document() for each in page["items"]]}


def _listing(
    view: PeriodView, name: str, listed: Callable[[Quantities], pl.DataFrame]
) -> pl.DataFrame | Spool:
    """Return a listing of the period, which the view keeps. A long one is made a chunk at a time."""
    if not view.is_long:
        return view.once(name, lambda: listed(view.quantities))
    chunks = projections(view.snapshot, *view.periods.boundaries_us)
    return view.once(("spooled", name), lambda: Spool(map(listed, chunks)))


def _streamed(document: Mapping[str, Any]) -> Response:
    """Return a JSON object that is sent a piece at a time, since a member of it may be a spool of rows."""
    pieces = json_pieces(document, lambda value: _ANY.dump_json(value).decode(), space="")
    return StreamingResponse(pieces, media_type="application/json")


View = Annotated[PeriodView, Depends(_view)]
Paging = Annotated[_Paging, Depends()]


@router.get("/events", response_model=Page[models.Event])
def events(
    request: Request,
    snapshot: SnapshotAsOf,
    after: Annotated[int, Query(ge=0, lt=2**62)] = 0,
    limit: Limit = 1000,
) -> Document:
    """The ledger as a feed. Positions have no gaps, so asking for those after the last one seen misses nothing."""
    last = min(after + limit, snapshot.position)
    items = [json.loads(body) for page in snapshot.log.pages(after, last) for body in page["body"]]
    following = f"{request.url.path}?{urlencode({**request.query_params, 'after': last})}"
    return {
        "items": items,
        "next": following if last < snapshot.position else None,
        "position": snapshot.position,
    }


@router.get("/imports", response_model=Page[models.Import])
def list_imports(snapshot: SnapshotAsOf, paging: Paging) -> Document:
    """The files that were imported, oldest first, and whether each was voided."""
    return paging.of_documents(imports(snapshot.log, snapshot.position))


@router.get("/quantities", response_model=Page[models.Quantity])
def quantities(view: View, paging: Paging) -> Document:
    """Every measurement in the period, converted."""
    return paging.of(_listing(view, "listed", list_quantities))


@router.get("/movements", response_model=Page[models.Movement])
def movements(view: View, paging: Paging) -> Document:
    """Each movement's figure at each measuring point."""
    return paging.of(_listing(view, "movements", list_movements))


@router.get("/balances", response_model=Page[models.Balance])
def balances(view: View, paging: Paging) -> Document:
    """The balances of the site and of each tank, unit and product, as known now or at `as_of`."""
    return paging.of(view.rows)


@router.get("/flows", response_model=Page[models.Flow])
def flows(view: View, paging: Paging) -> Document:
    """Every stream and stock, as measured and as reconciled."""
    return paging.of(view.flows.flows.streams)


@router.get("/faults", response_model=models.Row)
def faults(view: View) -> Document:
    """The period's global test, and what could explain its imbalances, likeliest first."""
    return view.flows.faults


@router.get("/losses", response_model=Page[models.Row])
def losses(view: View, paging: Paging) -> Document:
    """The imbalance as invoiced, split into convention, evaporation, instrument error and what is left."""
    return paging.of(view.paper_losses.rows)


@router.get("/yields", response_model=Page[models.Yield])
def yields(view: View, paging: Paging) -> Document:
    """Each unit's feeds and products in per cent of fresh feed: measured, reconciled, and for the month to date."""
    return paging.of(view.yields)


@router.get("/blends", response_model=Page[models.BlendComponent])
def blends(view: View, paging: Paging) -> Document:
    """Each component of each blend that ended in the period, with its share and its recipe's."""
    return paging.of(view.blends)


@router.get("/loss-statement", response_model=Page[models.LossLine])
def loss_statement(view: View, paging: Paging) -> Document:
    """The site's loss in per cent of intake, with flare and other identified losses apart from the rest."""
    return paging.of(view.loss_statement)


@router.get("/stocks", response_model=Page[models.Row])
def stocks(view: View, paging: Paging) -> Document:
    """Each tank's stock at the end of each day, with its heel and free space."""
    return paging.of(view.once("daily stocks", lambda: daily_stocks(view.daily)))


@router.get("/statement", response_model=models.Statement)
def statement(view: View) -> Document:
    """The signed figures of a closed period, or those that closing an open one would sign."""
    return view.statement.as_document()


@router.get("/findings", response_model=Page[models.Finding])
def findings(service: TheService, snapshot: SnapshotAsOf, paging: Paging) -> Document:
    """What the runs have found, with each finding's status."""
    return paging.of_documents(service.findings(snapshot))


@router.get("/findings/{id}", response_model=models.Finding)
def one_finding(snapshot: SnapshotAsOf, id: str) -> Document:
    """One finding, with its evidence and its answers."""
    return finding(snapshot, id).as_document()


@router.get("/runs", response_model=Page[models.Run])
def runs(
    snapshot: SnapshotAsOf,
    paging: Paging,
    first: Annotated[Day | None, Query(alias="from")] = None,
    last: Annotated[Day | None, Query(alias="to")] = None,
) -> Document:
    """Each day's current run."""
    return paging.of_documents(current_runs(snapshot, first or date.min, last or date.max))


@router.get("/explanations/balance", response_model=models.Row)
def explain_balance(view: View, scope: str = "site", line: str | None = None) -> Response:
    """A balance's measurements, line by line, and its uncertainty by source."""
    return _streamed(explain.explain_balance(view.snapshot, view.whole, scope, (line,) if line else EQUATION))


@router.get("/explanations/measurements/{position}", response_model=models.Row)
def explain_measurement(snapshot: SnapshotAsOf, position: AtPosition) -> Document:
    """A measurement's file and row, its versions, what was in force, each factor, and its budget."""
    return explain.explain_measurement(snapshot, position)


@router.get("/differences", response_model=models.Row)
def differences(
    service: TheService, snapshot: SnapshotAsOf, view: View, since: Annotated[str, Query(max_length=40)]
) -> Response:
    """What changed in the period since an earlier position or time, and which events did it."""
    with naming("since"):
        return _streamed(diff.diff(service.book.as_of(since), snapshot, view.periods))


@router.get("/cargo", response_model=models.Row)
def cargo(snapshot: SnapshotAsOf, movement: str) -> Document:
    """A ship's cargo: its tanks, quantity, energy, uncertainty and experience factor."""
    return asdict(cargo_report(snapshot, movement))


def attachment(content: bytes, name: str) -> Response:
    """Return the content as a file to download. `name` is not escaped, so it must never be a user's text."""
    return Response(
        content,
        media_type=MEDIA_TYPES[name.rpartition(".")[2]],
        headers={"Content-Disposition": f'attachment; filename="{name}"'},
    )


_FILE_RESPONSES: dict[int | str, Document] = {
    200: {"content": {media_type: {} for media_type in MEDIA_TYPES.values()}}
}


@router.get("/certificate", response_class=Response, responses=_FILE_RESPONSES)
def cargo_certificate(snapshot: SnapshotAsOf, movement: str) -> Response:
    """A cargo's quantity certificate, as one HTML file."""
    return attachment(certificate(snapshot, cargo_report(snapshot, movement)).encode(), "certificate.html")


@router.get("/reports/{name}", response_class=Response, responses=_FILE_RESPONSES)
def report(service: TheService, view: View, name: Download) -> Response:
    """The period's statement as a workbook, CSV or one HTML file; or its journal for the general ledger."""
    return attachment(download(service.book, view, name), f"{view.first}-to-{view.last}-{name}")
