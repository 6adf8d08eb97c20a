"""The page "Close", and the accountant's forms: signing off, approving, reopening and reconciling."""

from typing import Annotated

from fastapi import APIRouter, Form, Query, Response

from api.http.dependencies import Accountant
from api.http.models import Day
from api.http.queries import AtPosition
from api.text.events import summary
from api.web.context import Page, month_end, see
from ledger.closed_periods import closes, requested_reopening
from reconcile.closing import close_period as closing
from reconcile.closing.open_days import days_left_unsigned, first_day_to_close
from reconcile.runs.daily_runs import first_due_day, reconcile

router = APIRouter()

First = Annotated[Day, Form(alias="from")]
Last = Annotated[Day, Form(alias="to")]
Text = Annotated[str, Form()]


@router.get("/close")
def overview(
    page: Page,
    first: Annotated[Day | None, Query(alias="from")] = None,
    last: Annotated[Day | None, Query(alias="to")] = None,
) -> Response:
    """Show a period's figures and what prevents closing it.

    By default it is the close that awaits approval, else the earliest month that is open.
    """
    snapshot = page.snapshot
    all_closes = closes(snapshot.log, snapshot.position)
    if all_closes and not all_closes[-1].in_force:
        first, last = first or all_closes[-1].first, last or all_closes[-1].last
    earliest = page.service.remember(snapshot, "first day to close", lambda: first_day_to_close(snapshot))
    first = first or earliest or page.latest_day.replace(day=1)
    view = page.view(first, last or month_end(first))
    return page.show(
        "close",
        statement=view.statement,
        obstacles=view.once(
            ("obstacles", page.finished_day),
            lambda: list(closing.obstacles(page.service.book, view.snapshot, view.first, view.last)),
        ),
        adjustments=view.once("unapproved", lambda: closing.unapproved_adjustments(view.snapshot)),
        back_dated=view.once("back-dated", lambda: closing.unapproved_back_dating(view.snapshot)),
        notices=[each for each in view.findings if each.is_waiting and not each.is_alarm],
        summary=summary,
        seen_position=view.snapshot.position,
        reopening=requested_reopening(snapshot.log, snapshot.position),
        earliest=earliest,
        left_unsigned=view.once("left unsigned", lambda: days_left_unsigned(view.snapshot, view.first)),
        closed=all_closes[::-1],
    )


@router.post("/close")
def sign_off(page: Page, user: Accountant, first: First, last: Last, fingerprint: Text) -> Response:
    """Close the period, provided that its figures are still those that the form showed."""
    closing.close_period(page.service.book, first, last, fingerprint, user.name)
    return see(page.link("/close", from_=first, to=last))


@router.post("/close/approval")
def approve(page: Page, user: Accountant, fingerprint: Text) -> Response:
    """Approve the waiting close, as a second person."""
    closed = closing.approve_close(page.service.book, fingerprint, user.name)
    return see(page.link("/close", from_=closed.first, to=closed.last))


@router.post("/close/reopening")
def reopen(page: Page, user: Accountant, first: First, reason: Text = "") -> Response:
    """Reopen the closed period that holds a day, and those after it; or ask to, where approvals are on."""
    closing.reopen(page.service.book, first, user.name, reason)
    return see("/close")


@router.post("/close/reopening/{position}/approval")
def approve_reopening(page: Page, user: Accountant, position: AtPosition, first: First) -> Response:
    """Approve the request to reopen that is at a position, as a second person."""
    closing.approve_reopening(page.service.book, first, user.name, position)
    return see("/close")


@router.post("/close/back-dated/{position}/approval")
def approve_back_dating(page: Page, user: Accountant, position: AtPosition) -> Response:
    """Approve what others had back-dated by a position, as a second person."""
    closing.approve_back_dating(page.service.book, position, user.name)
    return see("/close")


@router.post("/adjustments/{position}/approval")
def approve_adjustment(page: Page, user: Accountant, position: AtPosition) -> Response:
    """Approve a manual adjustment, as a second person."""
    closing.approve_adjustment(page.service.book, position, user.name)
    return see("/close")


@router.post("/runs")
def run_now(page: Page, user: Accountant) -> Response:
    """Reconcile the days that are due, as the nightly job would at its next waking."""
    last = page.latest_day
    if first := first_due_day(page.snapshot, last):
        reconcile(page.service.book, first, last, user.name)
    return see("/")
