"""What every request passes first: who is asking, how much they send, and the headers on the way out.

This runs before any body is read, so a stranger cannot make the server parse or store anything.
"""

import logging
import time
from urllib.parse import urlencode

from starlette.concurrency import run_in_threadpool
from starlette.datastructures import MutableHeaders
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from api.access import User
from api.http.metrics import Metrics
from api.http.problems import problem, problem_of
from api.http.readiness import Readiness
from api.service import Service
from ledger.errors import RefusedError

log = logging.getLogger("gaugebook.http")

SESSION_COOKIE = "gaugebook_session"
OPEN_PATHS = ("/healthz", "/readyz", "/sign-in", "/first-admin", "/style.css", "/api/v1/openapi.json")
MIB = 2**20
BODY_LIMITS = {
    "/api/v1/events": 10 * MIB,
    "/api/v1/files": 100 * MIB,
    "/upload": 100 * MIB,
    "/setup/upload": 20 * MIB,
    "/enter/dips": MIB,
}
OTHER_BODY_LIMIT = MIB // 16
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; connect-src 'self'; style-src 'self'; img-src 'self' data:; "
        "form-action 'self'; frame-ancestors 'none'; base-uri 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


def is_for_programs(path: str) -> bool:
    """Return whether the path belongs to the API or to monitoring, and so is answered with no page."""
    return path.startswith("/api/") or path in ("/metrics", "/healthz", "/readyz")


class Gate:
    """ASGI middleware that authenticates, limits the body, adds the security headers, and logs each request."""

    def __init__(self, app: ASGIApp, service: Service, metrics: Metrics) -> None:
        self._app, self._service, self._metrics = app, service, metrics
        self._readiness = Readiness(service.book.store)

    def _user(self, request: Request) -> User | None:
        """Return who the request's token or session cookie belongs to, or None."""
        scheme, _, token = request.headers.get("Authorization", "").partition(" ")
        if scheme.lower() == "bearer":
            return self._service.access.user_of("token", token.strip())
        # The API takes no cookie, so no other site can make a browser call it.
        secret = None if is_for_programs(request.scope["path"]) else request.cookies.get(SESSION_COOKIE)
        return self._service.access.user_of("session", secret) if secret else None

    async def _early_answer(self, request: Request, limit_bytes: int) -> Response | None:
        """Return the answer to a request that goes no further, or None. Sets `request.state.user`."""
        path = request.scope["path"]
        if (request.method, path) == ("GET", "/readyz"):
            # A route would first have to wait for one of the threads that all requests share.
            return await self._readiness.response()
        try:
            request.state.user = None if path in OPEN_PATHS else await run_in_threadpool(self._user, request)
        except RefusedError as error:
            return problem_of(error).response()
        if path not in OPEN_PATHS and not request.state.user:
            if is_for_programs(path) or "Authorization" in request.headers:
                return problem(401, "Send a valid token, as Authorization: Bearer TOKEN.").response(
                    {"WWW-Authenticate": "Bearer"}
                )
            wanted = f"{path}?{request.url.query}".rstrip("?") if request.method == "GET" else "/"
            return RedirectResponse(f"/sign-in?{urlencode({'then': wanted})}", 303)
        declared = request.headers.get("Content-Length", "")
        if declared.isdecimal() and int(declared) > limit_bytes:
            return problem(413, _too_large(limit_bytes)).response({"Connection": "close"})
        return None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        method = scope["method"]
        if method == "HEAD":
            # A copy, because the server leaves out the body by what its own says.
            scope = {**scope, "method": "GET"}
        request, started_s = Request(scope), time.perf_counter()
        limit_bytes, received_bytes, status = BODY_LIMITS.get(scope["path"], OTHER_BODY_LIMIT), 0, 500

        async def receive_counted() -> Message:
            nonlocal received_bytes
            message = await receive()
            received_bytes += len(message.get("body", b""))
            if received_bytes > limit_bytes:
                raise HTTPException(413, _too_large(limit_bytes))
            return message

        async def send_with_headers(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status, headers = message["status"], MutableHeaders(scope=message)
                for name, value in _HEADERS.items():
                    headers.setdefault(name, value)
                if status == 503:
                    headers.setdefault("Retry-After", "1")
            await send(message)

        try:
            await (await self._early_answer(request, limit_bytes) or self._app)(
                scope, receive_counted, send_with_headers
            )
        finally:
            took_s, user = time.perf_counter() - started_s, getattr(request.state, "user", None)
            unrouted = scope["path"] if scope["path"] == "/readyz" else "other"
            self._metrics.observe(str(getattr(scope.get("route"), "path", unrouted)), status, took_s)
            about = {
                "method": method,
                "path": scope["path"],
                "status": status,
                "ms": round(took_s * 1e3),
            }
            log.info("request", extra=about | {"user": user and user.name})
        return None


def _too_large(limit_bytes: int) -> str:
    return f"This address takes at most {limit_bytes:,} bytes."
