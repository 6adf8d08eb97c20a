"""The one-time link by which a visitor becomes the first admin, and starts the book if there is none."""

import threading
import zoneinfo
from functools import cache
from typing import Annotated

from fastapi import APIRouter, Form, HTTPException, Request, Response
from fastapi.responses import HTMLResponse
from pydantic import BaseModel

from api.access import SHORTEST_PASSWORD, Grant, check_name, password_hash
from api.http.dependencies import TheService
from api.http.problems import ProblemDetails, problem_of
from api.reports.html import render
from api.service import Service
from api.text.remedies import on_page
from api.web.context import same_secret
from api.web.signing_in import address_of, signed_in
from ledger.book import Book
from ledger.errors import RefusedError
from ledger.site.validation import validate_site

router = APIRouter()
_one_at_a_time = threading.Lock()


class Answers(BaseModel):
    """What the form asks. The site's keys are asked only where there is no book."""

    key: str = ""
    name: str = ""
    password: str = ""
    again: str = ""
    site_name: str = ""
    timezone: str = ""
    day_starts: str = "00:00"
    currency: str = ""


@cache
def _time_zones() -> list[str]:
    return sorted(name for name in zoneinfo.available_timezones() if "/" in name or name == "UTC")


def _check_key(request: Request, service: Service, key: str) -> None:
    """Refuse all but the link that was printed, and that too once anybody can sign in."""
    invitation, access = request.app.state.invitation, service.access
    if not invitation or not same_secret(key, invitation) or (access.has_book and access.listed("password")):
        raise HTTPException(403, "This link has been used, or is not the one that the server printed.")


def _form(service: Service, answers: Answers, refusal: ProblemDetails | None = None) -> Response:
    page = render(
        "pages/first_admin.html",
        None,
        answers=answers,
        refusal=refusal,
        zones=[] if service.access.has_book else _time_zones(),
        shortest=SHORTEST_PASSWORD,
    )
    return HTMLResponse(page, refusal.status if refusal else 200)


@router.get("/first-admin")
def form(request: Request, service: TheService, key: str = "") -> Response:
    """Show the form to whoever has the link."""
    _check_key(request, service, key)
    return _form(service, Answers(key=key))


@router.post("/first-admin")
def start(request: Request, service: TheService, answers: Annotated[Answers, Form()]) -> Response:
    """Start the book if need be, make the admin, and sign them in."""
    name, book = answers.name.strip(), service.book
    with _one_at_a_time:
        _check_key(request, service, answers.key)
        try:
            check_name(name)
            if answers.password != answers.again:
                raise RefusedError("The two passwords differ.")
            admin = Grant(name, "admin", password_hash(answers.password))
            if not service.access.has_book:
                given = answers.model_dump(include={"timezone", "day_starts", "currency"})
                given["name"] = answers.site_name
                settings = {key: text.strip() for key, text in given.items() if text.strip()}
                Book.create(
                    book.folder, validate_site({"site": settings}, None, []), name, book.store.clock
                ).close()
            service.access.grant([admin], name, {name: None})
        except RefusedError as error:
            return _form(service, answers, problem_of(error, on_page))
        request.app.state.invitation = None
    return signed_in(
        request, service.access.sign_in(name, answers.password, address_of(request)) or "", "/setup"
    )
