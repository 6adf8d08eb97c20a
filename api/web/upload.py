"""The page for uploading files: a preview of how they are read, and then their recording."""

import secrets
from dataclasses import replace
from typing import Annotated, Literal

from fastapi import APIRouter, Form, Response, UploadFile

from api.http.dependencies import Recorder
from api.http.problems import ProblemDetails, problem_of
from api.text.remedies import on_upload_page
from api.web.context import Page
from ingest.import_files import Imported, Options, import_contents
from ingest.layouts.model import NO_LAYOUT, layout_of
from ingest.layouts.saved import saved_layouts
from ledger.errors import ConflictError, RefusedError
from ledger.events.measurements import KINDS, kind_named
from ledger.recording import amendment_from_options

router = APIRouter()

Text = Annotated[str, Form()]
Ticked = Annotated[bool, Form()]


def _upload_page(
    page: Page,
    imported: Imported | None = None,
    waiting: str | None = None,
    refusal: ProblemDetails | None = None,
) -> Response:
    """Return the page. `waiting` is the token of files that have been previewed and not yet recorded."""
    layouts = saved_layouts(page.snapshot.log, page.snapshot.position)
    choices = [(name, name) for name in (*layouts, NO_LAYOUT) if layouts]
    notes = [note.worded(on_upload_page) for note in imported.notes] if imported else []
    return page.show(
        "upload",
        refusal.status if refusal else 200,
        kinds=KINDS,
        layouts=choices,
        imported=imported,
        notes=notes,
        waiting=waiting,
        refusal=refusal,
    )


@router.get("/upload")
def upload_form(page: Page, _: Recorder) -> Response:
    """Show the empty form."""
    return _upload_page(page)


@router.post("/upload")
def preview(
    page: Page,
    user: Recorder,
    files: list[UploadFile],
    kind: Text = "",
    day_only: Annotated[Literal["opens", "closes"] | None, Form()] = None,
    layout: Text = "",
    date_order: Text = "",
    decimal_mark: Text = "",
    gallon: Text = "",
    amend: Ticked = False,
    reinstate: Ticked = False,
    trust: Ticked = False,
    distinct: Ticked = False,
    reason: Text = "",
) -> Response:
    """Show how the files would be read, and record nothing. They wait on the server until they are confirmed."""
    contents = [(file.filename or "upload", file.file.read()) for file in files]
    try:
        answers = {
            "date_order": date_order,
            "decimal_mark": decimal_mark,
            "gallon": gallon,
            "day_only": day_only,
        }
        options = Options(
            kind=kind_named(kind) if kind else None,
            amend=amendment_from_options(amend, reason, reinstate),
            trust=trust,
            distinct=distinct,
            layout=layout or None,
            from_options=layout_of({key: value for key, value in answers.items() if value}),
        )
        imported = import_contents(page.service.book, contents, user.name, replace(options, dry_run=True))
    except RefusedError as error:
        return _upload_page(page, refusal=problem_of(error, on_upload_page))
    if options.amend:
        options = replace(options, amend=replace(options.amend, as_of=imported.receipt.position))
    waiting = secrets.token_hex(16)
    page.service.uploads.get((user.name, waiting), lambda: (contents, options))
    return _upload_page(page, imported=imported, waiting=waiting)


@router.post("/upload/confirmation")
def confirm(page: Page, user: Recorder, waiting: Text) -> Response:
    """Record the files that were previewed. Nothing that was recorded since the preview is replaced."""

    def gone() -> tuple[list[tuple[str, bytes]], Options]:
        raise ConflictError("That preview has expired. Upload the file again.")

    contents, options = page.service.uploads.get((user.name, waiting), gone)
    imported = import_contents(page.service.book, contents, user.name, options)
    return _upload_page(page, imported=imported)
