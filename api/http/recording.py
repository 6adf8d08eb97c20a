"""Routes that append measurements. Each is safe to retry: a repeat is counted, and recorded once."""

import asyncio
import json
from dataclasses import asdict
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, Path, Query, Request
from starlette.concurrency import run_in_threadpool

from api.http import models
from api.http.dependencies import Recorder, TheService
from api.http.problems import naming
from api.text.remedies import over_http
from ingest.import_files import Options, import_contents
from ingest.layouts.model import Layout
from ingest.records import Post, record_entries
from ledger import recording
from ledger.errors import NotFoundError, RefusedError
from ledger.events.measurements import kind_named
from ledger.imports import imports
from ledger.recording import Amendment, amendment_from_options

router = APIRouter()

# A larger post gains nothing from sharing a transaction, and would hold up those that do.
_LARGEST_SHARING_BYTES = 2**16

_Short = Annotated[str | None, Query(max_length=200, pattern=r"^[^\x00]*$")]


async def _amendment(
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
async def append(
    service: TheService, user: Recorder, amend: Amending, content: Content, trust: Trust = False
) -> Any:
    """Append measurements, all or none. Errors count them from 1, in `row`."""
    if amend or len(content) > _LARGEST_SHARING_BYTES:
        entries = await run_in_threadpool(_entries, content)
        return asdict(await run_in_threadpool(record_entries, service.book, entries, user.name, amend, trust))
    return asdict(await asyncio.wrap_future(service.posts.submit(Post(_entries(content), trust), user.name)))


def _entries(content: bytes) -> list[Any]:
    """Return the list in a body of JSON. Refuses any other body."""
    try:
        entries = json.loads(content)
    except (ValueError, RecursionError):
        entries = None
    if not isinstance(entries, list):
        with naming("body"):
            raise RefusedError("Expected a JSON list of measurements, each with its kind.")
    return entries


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
    distinct: Annotated[
        bool, Query(description="Book rows that look like repeats of recorded ones.")
    ] = False,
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
            distinct=distinct,
        )
    return import_contents(service.book, [(name, content)], user.name, options).as_document(over_http)


@router.post("/voids")
def void(service: TheService, user: Recorder, voiding: models.Voiding) -> models.Recorded:
    """Withdraw the measurement at a position, which must be its latest version."""
    return models.Recorded(position=recording.void(service.book, voiding.position, user.name, voiding.reason))


@router.post("/imports/{number}/void", response_model=models.ImportVoided)
def void_import(
    service: TheService,
    user: Recorder,
    number: Annotated[int, Path(ge=1, lt=2**62, description="Its `import` in the list of imports.")],
    voiding: models.ImportVoiding,
    dry_run: bool = False,
) -> Any:
    """Withdraw a whole import: its measurements are voided, and those that it corrected are restored."""
    book = service.book
    # A file may be called by a number too, and must not be withdrawn in its place.
    if not any(number in each.sources for each in imports(book.store, book.store.head())):
        raise NotFoundError(f"There is no import {number}.")
    imported, counts = recording.void_import(book, str(number), user.name, voiding.reason, dry_run)
    return {"import": imported.id, "file": imported.file, **asdict(counts), "position": book.store.head()}
