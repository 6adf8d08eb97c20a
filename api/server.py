"""Put the server together: the API, the pages and the nightly job."""

import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from fastapi import Depends, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.security import HTTPBearer
from prometheus_client import CONTENT_TYPE_LATEST
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException

from api import web
from api.http import closing, proofs, queries, recording
from api.http.metrics import Metrics
from api.http.middleware import BODY_LIMITS, Gate, is_for_programs
from api.http.problems import MEDIA_TYPE, ProblemDetails, problem_of
from api.nightly.job import run_nightly
from api.nightly.schedule import scheduler_for
from api.service import LruCache, Service
from api.text.remedies import on_page
from api.web import first_admin
from api.web.ahead import Ahead
from api.web.context import refusal_page
from ledger.errors import RefusedError

log = logging.getLogger("gaugebook.nightly")

# Changes of set-up that have been previewed, and wait to be recorded.
_MOST_DRAFTS = 32
_PROBLEM_RESPONSES: dict[int | str, dict[str, Any]] = {
    status: {"description": meaning, "model": ProblemDetails}
    for status, meaning in {
        400: "The body could not be read.",
        401: "There is no valid token.",
        403: "The token's role may not do this.",
        404: "There is no such thing, at this position.",
        409: "It conflicts with what the ledger holds. Nothing was recorded.",
        413: f"The body is too large. Limits in bytes: {BODY_LIMITS}.",
        422: "The input was refused, and `errors` names each field. Nothing was recorded.",
        503: "The database failed. Nothing was recorded; it is safe to try again.",
    }.items()
}


def create_app(
    service: Service, nightly: bool = True, invitation: str | None = None, ahead: bool = True
) -> FastAPI:
    """Return the application that serves the API and the pages. With `nightly`, it also runs the nightly job.

    `invitation` is the secret of the link by which the first admin is made. With `ahead`, the usual pages are worked
    out before they are asked for.
    """

    def wake() -> None:
        if not service.access.has_book:
            return
        now = service.clock()
        service.last_night = now, (outcome := run_nightly(service.book, now))
        log.info(
            "woke",
            extra={"files": len(outcome.files), "days": len(outcome.days), "failures": outcome.failures},
        )

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        scheduler = scheduler_for(wake)
        scheduler.start(paused=not nightly)
        if ahead:
            app.state.ahead.start()
        yield
        await run_in_threadpool(app.state.ahead.stop)
        await run_in_threadpool(scheduler.shutdown)

    # The interactive documentation would load scripts from the internet.
    app = FastAPI(
        title="Gaugebook",
        version="1",
        openapi_url="/api/v1/openapi.json",
        docs_url=None,
        redoc_url=None,
        lifespan=lifespan,
    )
    app.state.service, metrics = service, Metrics(service)
    app.state.ahead = Ahead(service)
    app.state.invitation, app.state.drafts = invitation, LruCache(_MOST_DRAFTS)
    # The gate checks the token. This only declares it in the specification.
    token = [Depends(HTTPBearer(auto_error=False))]
    for module in (queries, proofs, recording, closing):
        app.include_router(module.router, prefix="/api/v1", dependencies=token, responses=_PROBLEM_RESPONSES)
    app.include_router(web.router, include_in_schema=False)
    app.include_router(first_admin.router, include_in_schema=False)

    @app.get("/healthz")
    async def health() -> dict[str, str]:
        """The process is alive."""
        return {"status": "ok"}

    @app.get("/readyz", responses={503: _PROBLEM_RESPONSES[503]})
    def readiness() -> dict[str, str]:
        """The ledger answers."""
        # `Gate` answers this itself, so that it waits for no thread. The route is here for the specification.
        return {"status": "ready"}

    @app.get(
        "/metrics",
        dependencies=token,
        response_class=Response,
        responses={200: {"content": {"text/plain": {}}}, 401: _PROBLEM_RESPONSES[401]},
    )
    def prometheus() -> Response:
        """Metrics, in Prometheus's text format."""
        return Response(metrics.text(), media_type=CONTENT_TYPE_LATEST)

    for kind in (RefusedError, RequestValidationError, HTTPException, Exception):
        app.add_exception_handler(kind, _answer_with_problem)
    app.add_middleware(Gate, service=service, metrics=metrics)
    _declare_problem_json(app)
    return app


def _answer_with_problem(request: Request, error: Exception) -> Response:
    """Return the response to an error: problem details for a program, and a page for a person."""
    if is_for_programs(request.url.path):
        return problem_of(error).response(dict(getattr(error, "headers", None) or {}))
    return refusal_page(request, problem_of(error, on_page))


def _declare_problem_json(app: FastAPI) -> None:
    """Make the specification say that errors are application/problem+json.

    FastAPI would file every model under application/json.
    """
    generate = app.openapi

    def specification() -> dict[str, Any]:
        document = generate()
        for operation in (each for path in document["paths"].values() for each in path.values()):
            for status, response in operation["responses"].items():
                if int(status) >= 400 and MEDIA_TYPE not in response["content"]:
                    response["content"] = {
                        MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/ProblemDetails"}}
                    }
        return document

    app.openapi = specification  # type: ignore[method-assign]
