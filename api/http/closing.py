"""Routes for the accountant's decisions, and for the administrator."""

from typing import Any, Literal

from fastapi import APIRouter
from pydantic import Field

from api.http import models
from api.http.dependencies import Accountant, Admin, TheService
from api.http.problems import naming
from api.http.queries import AtPosition
from api.reports.period import PeriodView
from ledger.events.administrative import PeriodReopened
from reconcile.closing import close_period
from reconcile.runs.daily_runs import current_runs, reconcile
from reconcile.runs.findings import answer, finding

router = APIRouter()


@router.post("/findings/{id}/answers", response_model=models.Finding)
def answer_finding(service: TheService, user: Accountant, id: str, given: models.Answer) -> Any:
    """Acknowledge, explain or dismiss a finding."""
    answer(service.book, id, given.status, user.name, given.reason)
    return finding(service.book.at(), id).as_document()


@router.post("/runs", response_model=list[models.Run])
def run(service: TheService, user: Accountant, days: models.Days) -> Any:
    """Reconcile days now. A day whose result is unchanged records nothing."""
    with naming("to"):
        PeriodView(service.book.at(), days.first, days.last)
    reconcile(service.book, days.first, days.last, user.name)
    return [each.as_document() for each in current_runs(service.book.at(), days.first, days.last)]


@router.post("/closes", response_model=models.Statement)
def close(service: TheService, user: Accountant, closing: models.Closing) -> Any:
    """Sign off a period. Refused if its figures have changed since the statement that you saw."""
    return close_period.close_period(
        service.book, closing.first, closing.last, closing.fingerprint, user.name
    ).as_document()


@router.post("/closes/approval", response_model=models.Statement)
def approve_close(service: TheService, user: Accountant, seen: models.Seen) -> Any:
    """Approve the waiting close, as a second person."""
    return close_period.approve_close(service.book, seen.fingerprint, user.name).as_document()


@router.post("/adjustments/{position}/approval")
def approve_adjustment(service: TheService, user: Accountant, position: AtPosition) -> models.Recorded:
    """Approve a manual adjustment, as a second person."""
    return models.Recorded(position=close_period.approve_adjustment(service.book, position, user.name))


class Reopened(models.Recorded):
    """The position of a reopening; or of the request for one, if that awaits a second person."""

    status: Literal["reopened", "awaiting approval"]


class ReopeningAsked(models.Body):
    """The first day of the reopening that awaits approval."""

    first: models.Day = Field(alias="from")


@router.post("/reopenings")
def reopen(service: TheService, user: Accountant, reopening: models.Reopening) -> Reopened:
    """Reopen the closed period that holds a day, and those after it. Where approvals are on, this only asks."""
    position = close_period.reopen(service.book, reopening.first, user.name, reopening.reason)
    is_done = service.book.store.event(position)["kind"] == PeriodReopened.kind
    return Reopened(position=position, status="reopened" if is_done else "awaiting approval")


@router.post("/reopenings/approval")
def approve_reopening(service: TheService, user: Accountant, asked: ReopeningAsked) -> models.Recorded:
    """Approve the reopening that someone has asked for, as a second person."""
    return models.Recorded(position=close_period.approve_reopening(service.book, asked.first, user.name))


@router.post("/back-dated/{position}/approval")
def approve_back_dating(service: TheService, user: Accountant, position: AtPosition) -> models.Recorded:
    """Approve what others had dated in a closed period by `position`, that of the statement which you looked at."""
    return models.Recorded(position=close_period.approve_back_dating(service.book, position, user.name))


@router.get("/tokens")
def tokens(service: TheService, _: Admin) -> list[dict[str, str]]:
    """The name and role of each token."""
    return service.access.listed("token")


@router.delete("/tokens/{name}", status_code=204)
def revoke_token(service: TheService, user: Admin, name: str) -> None:
    """Revoke a token, with effect from the next request."""
    service.access.revoke("token", name, user.name)
