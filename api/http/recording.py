"""Routes that append measurements. Each is safe to retry: a repeat is counted, and recorded once."""

import json
from dataclasses import asdict
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, Query, Request

from api.http import models
from api.http.dependencies import Recorder, TheService
from api.http.problems import naming
from api.text.remedies import over_http
from ingest.import_files import Options, import_contents
from ingest.layouts.model import Layout
from ingest.records import record_entries
from ledger import recording
from ledger.errors import RefusedError
from ledger.events.measurements import kind_named
from ledger.recording import Amendment, amendment_from_options

router = APIRouter()

_Short = Annotated[str | None, Query(max_length=200, pattern=r"^[^\x00]*$")]


def _amendment(
    _: Recorder,
    amend: Annotated[bool, Query(description="Accept changed measurements, as corrections.")] = False,
    reason: Annotated[
        str | None, Query(max_length=2000, description="Why they are corrected, or added to a closed period.")
    ] = None,
    reinstate: Annotated[
        bool, Query(description="With `amend`: also bring back values that were amended or voided.")
    ] = False,
) -> Amendment | None:
    """Return the leave to amend that the query gives, if any."""
    with naming("reason"):
        return amendment_from_options(amend, reason, reinstate)


async def _content(_: Recorder, request: Request) -> bytes:
    """Return the request's body, which is read only once the user's role is known to be right."""
    return await request.body()


Amending = Annotated[Amendment | None, Depends(_amendment)]
Content = Annotated[bytes, Depends(_content)]
Trust = Annotated[bool, Query(description="Accept readings that look implausible.")]


def _request_body(media_type: str, schema: dict[str, Any]) -> dict[str, Any]:
    """Return the OpenAPI description of a body that the route reads for itself."""
    return {"requestBody": {"required": True, "content": {media_type: {"schema": schema}}}}


@router.post(
    "/events",
    response_model=models.Receipt,
    openapi_extra=_request_body("application/json", models.measurements_schema()),
)
def append(
    service: TheService, user: Recorder, amend: Amending, content: Content, trust: Trust = False
) -> Any:
    """Append measurements, all or none. Errors count them from 1, in `row`."""
    try:
        entries = json.loads(content)
    except (ValueError, RecursionError):
        entries = None
    if not isinstance(entries, list):
        with naming("body"):
            raise RefusedError("Expected a JSON list of measurements, each with its kind.")
    return asdict(record_entries(service.book, entries, user.name, amend, trust))


@router.post(
    "/files",
    response_model=models.Receipt,
    openapi_extra=_request_body("application/octet-stream", {"type": "string", "format": "binary"}),
)
def upload(
    service: TheService,
    user: Recorder,
    amend: Amending,
    content: Content,
    name: Annotated[
        str, Query(min_length=1, max_length=200, pattern=r"^[^\x00-\x1f]*$", description="The file's name.")
    ],
    kind: _Short = None,
    layout: _Short = None,
    day_only: Literal["opens", "closes"] | None = None,
    dry_run: bool = False,
    trust: Trust = False,
) -> Any:
    """Import one file, sent as the whole body, as `gaugebook import` would."""
    with naming("kind"):
        options = Options(
            kind=kind_named(kind) if kind else None,
            amend=amend,
            from_options=Layout(day_only=day_only),
            trust=trust,
            layout=layout,
            dry_run=dry_run,
        )
    return import_contents(service.book, [(name, content)], user.name, options).as_document(over_http)


@router.post("/voids")
def void(service: TheService, user: Recorder, voiding: models.Voiding) -> models.Recorded:
    """Withdraw the measurement at a position, which must be its latest version."""
    return models.Recorded(position=recording.void(service.book, voiding.position, user.name, voiding.reason))
