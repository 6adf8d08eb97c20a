"""This morning, a period's statement, and the way down from any figure to its measurements."""

from datetime import timedelta
from functools import partial
from typing import Literal

from fastapi import APIRouter, Response

from api.http.models import Day
from api.http.queries import AtPosition, attachment
from api.reports.downloads import Download, download
from api.text.flows import flow_notes, remark
from api.web.context import Page, Period
from ledger.closed_periods import closes
from ledger.errors import RefusedError
from reconcile.audit import explain
from reconcile.balance.accounts import EQUATION
from reconcile.runs.daily_runs import current_runs

router = APIRouter()


@router.get("/")
def morning(page: Page, day: Day | None = None) -> Response:
    shown, finished = day or page.latest_day, page.finished_day
    view, trend_from = page.view(shown, shown), shown - timedelta(days=29)
    waiting = [row for row in page.service.findings(page.snapshot) if row.is_waiting]
    ran = page.service.remember(
        page.snapshot,
        ("run", day or finished),
        lambda: current_runs(page.snapshot, day or finished, day or finished),
    )
    return page.show(
        "morning",
        day=shown,
        due=day or finished,
        step=timedelta(days=1),
        trend_from=trend_from,
        rows=view.rows,
        remarks=view.remarks,
        drill=partial(page.link, from_=shown, to=shown),
        alarms=[row for row in reversed(waiting) if row.is_alarm],
        notices=[row for row in reversed(waiting) if not row.is_alarm],
        run=ran[0] if ran else None,
        night=page.service.last_night and page.service.last_night[1],
    )


@router.get("/statement")
def statement(page: Page, view: Period) -> Response:
    known = closes(page.snapshot.log, page.snapshot.position)
    try:
        found = view.statement
    except RefusedError:
        found = None  # The span straddles a close, so it has no statement; its balance as known now is shown.
    # A closed period's charts and links show the ledger as it was signed.
    as_of = found.position if found and found.status == "closed" else page.as_of
    drill = partial(page.link, from_=view.first, to=view.last, as_of=as_of)
    source = view.as_signed if found else view
    return page.show(
        "statement",
        view=view,
        statement=found,
        rows=found.rows if found else view.rows,
        periods=view.periods,
        closed=known[-12:],
        losses=source.paper_losses,
        findings=source.findings,
        drill=drill,
        chart=lambda name: drill(f"/charts/{name}.svg"),
    )


@router.get("/flows")
def flows(page: Page, view: Period) -> Response:
    coverage = view.rows[0]["coverage"]
    found = {"streams": view.flows.streams.to_dicts(), "notes": list(flow_notes(view.flows, coverage))}
    return page.show("flows", view=view, coverage=coverage, remark=remark, **found)


@router.get("/charts/{name}.svg")
def chart(view: Period, name: Literal["waterfall", "losses", "flows"], scope: str = "site") -> Response:
    # A chart styles itself, but may load and run nothing.
    policy = {"Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'; sandbox"}
    return Response(view.chart(name, scope), media_type="image/svg+xml", headers=policy)


@router.get("/downloads/{name}")
def take_away(page: Page, view: Period, name: Download) -> Response:
    return attachment(download(page.service.book, view, name), f"{view.first}-to-{view.last}-{name}")


@router.get("/explain")
def explain_balance(page: Page, view: Period, scope: str = "site", line: str | None = None) -> Response:
    number = explain.scope_number(view.whole, scope)
    lines = (line,) if line else EQUATION
    listed = view.once(
        ("lines", scope, lines), lambda: explain.line_measurements(view.itemised, scope, lines)
    )
    part = page.slice(listed.height)
    return page.show(
        "explain",
        view=view,
        row=view.rows[number],
        line=line,
        budget=view.once(("budget", scope), lambda: explain.ranked_budget(view.whole.errors, number)),
        measurements=listed[part["start"] : part["end"]].to_dicts(),
        total_kg=listed["counted_kg"].sum(),
        part=part,
        drill=partial(page.link, from_=view.first, to=view.last),
    )


@router.get("/measurements/{position}")
def measurement(page: Page, position: AtPosition) -> Response:
    explained = page.service.remember(
        page.snapshot, position, lambda: explain.explain_measurement(page.snapshot, position)
    )
    return page.show("measurement", explained=explained)
