"""Signing in and out, and the one file that a stranger may fetch."""

import re
import secrets
from typing import Annotated

from fastapi import APIRouter, Form, Request, Response
from fastapi.responses import HTMLResponse

from api.access import TooManyAttemptsError
from api.http.dependencies import TheService
from api.http.middleware import SESSION_COOKIE
from api.reports.html import TEMPLATES, render
from api.web.context import same_secret, see

open_router, router = APIRouter(), APIRouter()

_FORM_COOKIE = "gaugebook_sign_in"
Text = Annotated[str, Form()]


@open_router.get("/style.css")
def style() -> Response:
    """Return the style sheet, which the sign-in page needs too."""
    return Response(
        b"\n".join(
            path.read_bytes() for path in (TEMPLATES / "style.css", *sorted(TEMPLATES.glob("styles/*.css")))
        ),
        media_type="text/css",
        headers={"Cache-Control": "max-age=300"},
    )


def _set_cookie(response: Response, request: Request, name: str, value: str) -> Response:
    response.set_cookie(name, value, httponly=True, samesite="lax", secure=request.url.scheme == "https")
    return response


def signed_in(request: Request, session: str, then: str) -> Response:
    """Return the redirect to a page of this site that gives the browser its session."""
    return _set_cookie(see(then), request, SESSION_COOKIE, session)


def address_of(request: Request) -> str:
    """Return the network address that a request came from."""
    return request.client.host if request.client else ""


def _form(request: Request, then: str, message: str | None = None, status: int = 200) -> Response:
    """Return the sign-in form. There is no session yet, so the form proves itself against a cookie of its own."""
    kept = request.cookies.get(_FORM_COOKIE, "")
    csrf = kept if re.fullmatch(r"[0-9a-f]{32}", kept) else secrets.token_hex(16)
    is_new = bool(request.app.state.invitation)
    page = render("pages/sign_in.html", None, csrf=csrf, then=then, message=message, is_new=is_new)
    return _set_cookie(HTMLResponse(page, status), request, _FORM_COOKIE, csrf)


@open_router.get("/sign-in")
def sign_in_form(request: Request, then: str = "/") -> Response:
    """Show the sign-in form. `then` is the page to go on to."""
    return _form(request, then)


@open_router.post("/sign-in")
def sign_in(
    request: Request,
    service: TheService,
    name: Text = "",
    password: Text = "",
    csrf: Text = "",
    then: Text = "/",
) -> Response:
    """Start a session and go on to `then`, if that is on this site; or show the form again with the reason."""
    if not csrf or not same_secret(request.cookies.get(_FORM_COOKIE), csrf):
        return _form(request, then, "This form had expired. Try again.", 403)
    try:
        session = service.access.sign_in(name, password, address_of(request))
    except TooManyAttemptsError as error:
        return _form(request, then, error.summary, 429)
    if not session:
        return _form(request, then, "That name and password do not match.", 401)
    within_this_site = re.fullmatch(r"/(?![/\\])[!-~]*", then)
    return signed_in(request, session, then if within_this_site else "/")


@router.post("/sign-out")
def sign_out(request: Request, service: TheService) -> Response:
    """End the session, on the server and in the browser."""
    service.access.sign_out(request.cookies.get(SESSION_COOKIE, ""))
    response = see("/sign-in")
    response.delete_cookie(SESSION_COOKIE)
    return response
