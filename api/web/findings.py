"""Findings, their evidence, and the answers to them."""

from datetime import timedelta
from typing import Annotated, Literal
from urllib.parse import quote

from fastapi import APIRouter, Form, Response

from api.http.dependencies import Accountant
from api.web.context import Page, see
from api.web.equipment import SECTIONS
from reconcile.runs.findings import answer, finding

router = APIRouter()

_CHART_LEAD = timedelta(days=14)


@router.get("/findings")
def listing(page: Page, show: Literal["waiting", "all"] = "waiting") -> Response:
    """List the findings that wait for an answer, or all of them: alarms first, and then latest first."""
    rows = [row for row in reversed(page.service.findings(page.snapshot)) if show == "all" or row.is_waiting]
    rows.sort(key=lambda row: not row.is_alarm)
    part = page.paging(len(rows))
    return page.show("findings", findings=rows[part.start : part.end], part=part, show=show)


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
    return page.show("finding", finding=found, scope=found.scope, suspects=suspects, **days)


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
