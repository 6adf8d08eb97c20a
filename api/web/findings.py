"""Findings, their evidence, and the answers to them."""

from datetime import timedelta
from typing import Annotated, Literal
from urllib.parse import quote

import polars as pl
from fastapi import APIRouter, Form, Query, Response

from api.http.dependencies import Accountant
from api.web.context import Page, see
from api.web.equipment import SECTIONS
from api.web.finding_readings import readings_around, readings_named
from api.web.lists import Listing
from api.web.movement_log import is_entered
from ledger.projections.schemas import Schema
from reconcile.runs.findings import answer, answer_notices, finding

router = APIRouter()

_CHART_LEAD = timedelta(days=14)
_COLUMNS: Schema = {
    **dict.fromkeys(("id", "kind", "severity", "scope", "status", "text"), pl.String),
    "suspects": pl.List(pl.String),
    **dict.fromkeys(("raised_on", "first_day", "last_day"), pl.Date),
    **dict.fromkeys(("loss_kg", "u_kg", "value"), pl.Float64),
}


@router.get("/findings")
def listing(
    page: Page,
    show: Literal["waiting", "all"] = "waiting",
    answered: Annotated[int | None, Query(ge=0)] = None,
) -> Response:
    """List the findings that wait for an answer, or all of them: alarms first, and then latest first."""
    rows = [row for row in reversed(page.service.findings(page.snapshot)) if show == "all" or row.is_waiting]
    rows.sort(key=lambda row: not row.is_alarm)
    frame = pl.DataFrame(
        {name: [getattr(row, name) for row in rows] for name in _COLUMNS}, _COLUMNS, strict=False
    )
    found = Listing(page, frame, ["severity", "kind", "status"])
    found.query.pop("answered", None)  # it is said once, and no link of the list repeats it
    return found.show("findings", show=show, answered=answered)


@router.post("/findings")
def answer_many(
    page: Page,
    user: Accountant,
    status: Annotated[str, Form()],
    id: Annotated[list[str] | None, Form()] = None,
    reason: Annotated[str, Form()] = "",
) -> Response:
    """Record one answer to all the ticked notices."""
    return see(f"/findings?answered={answer_notices(page.service.book, id or [], status, user.name, reason)}")


@router.get("/findings/{id}")
def show_finding(page: Page, id: str) -> Response:
    """Show a finding with its evidence, its answers, and a chart of the days around it."""
    found = page.service.remember(page.snapshot, ("finding", id), lambda: finding(page.snapshot, id))
    first, last = found.days(page.latest_day)
    chart_to = max(last, min(last + _CHART_LEAD / 2, page.latest_day))
    chart_from = max(first - _CHART_LEAD, chart_to - timedelta(days=365))
    history = page.snapshot.site_history
    equipment = {name for section in SECTIONS for name in history.ever(section)}
    days = {"first": first, "last": last, "chart_from": chart_from, "chart_to": chart_to}
    suspects = [name for name in found.suspects if name in equipment]
    return page.show(
        "finding",
        finding=found,
        scope=found.scope,
        suspects=suspects,
        tanks=[name for name in suspects if name in history.ever("tanks")][:2],
        readings=page.service.remember(
            page.snapshot, ("named", id, last), lambda: readings_named(page.snapshot, found, first, last)
        ),
        around=[] if found.evidence.get("refs") else readings_around(page.snapshot, found, first, last),
        entered="entry" in found.evidence and is_entered(page, found),
        **days,
    )


@router.post("/findings/{id}")
def give_answer(
    page: Page,
    user: Accountant,
    id: str,
    status: Annotated[str, Form()],
    reason: Annotated[str, Form()] = "",
) -> Response:
    """Record an answer to a finding."""
    answer(page.service.book, id, status, user.name, reason)
    return see(f"/findings/{quote(id)}")
