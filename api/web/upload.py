"""The pages for uploading files: a preview of how they are read, their mending, their recording and their undoing."""

import secrets
from dataclasses import dataclass, field, replace
from typing import Annotated

from fastapi import APIRouter, Form, Query, Response

from api.http.dependencies import Recorder
from api.http.problems import problem_of
from api.http.queries import AtPosition
from api.text.imports import withdrawal_text
from api.text.remedies import on_upload_page
from api.web import upload_mending as mending
from api.web.context import Page
from api.web.sent_form import SentForm
from api.web.setup_pages import download, today
from ingest.import_files import Imported, ImportRefusedError, Options, import_contents
from ingest.layouts.model import NO_LAYOUT, Layout
from ingest.layouts.saved import saved_layouts
from ingest.rejected_rows import RejectedRows
from ingest.site.keys import SECTIONS
from ingest.templates import template_columns
from ledger.closed_periods import closed_until
from ledger.errors import ConflictError, NotFoundError, RefusedError
from ledger.events.measurements import KINDS
from ledger.imports import find_import, imports
from ledger.recording import void_import

router = APIRouter()

Text = Annotated[str, Form()]


@dataclass
class _Upload:
    """Files that wait on the server, with the form's last answers.

    `previewed` has the token of the last preview, with the files and the options that confirming it records.
    """

    token: str
    files: mending.Files
    answers: dict[str, str] = field(default_factory=dict)
    previewed: tuple[str, mending.Files, Options] | None = None
    left_out: list[RejectedRows] = field(default_factory=list)


def _kept(page: Page, token: str) -> _Upload:
    def gone() -> _Upload:
        raise ConflictError("That preview has expired. Upload the file again.")

    return page.service.uploads.get((page.user.name, token), gone)


def _upload_page(
    page: Page, error: RefusedError | None = None, imported: Imported | None = None, **values: object
) -> Response:
    layouts = saved_layouts(page.snapshot.log, page.snapshot.position)
    refusal = problem_of(error, on_upload_page) if error else None
    blank: dict[str, object] = {
        "answers": {},
        "kept": None,
        "waiting": None,
        "is_recorded": False,
        "unknown": [],
    }
    return page.show(
        "upload",
        refusal.status if refusal else 200,
        kinds=KINDS,
        layouts=[(name, name) for name in (*layouts, NO_LAYOUT) if layouts],
        imported=imported,
        notes=[note.worded(on_upload_page) for note in imported.notes] if imported else [],
        refusal=refusal,
        **blank | values,
    )


def _attempt(page: Page, upload: _Upload) -> Response:
    """Return the preview of the files as the answers would have them read, or the refusal; either can be mended."""
    answers, snapshot, upload.previewed = upload.answers, page.snapshot, None
    options, imported, error, waiting = Options(), None, None, None
    try:
        options = mending.options_of(answers)
    except RefusedError as refused:
        error = refused
    layout: Layout = options.from_options
    grids = mending.grids_of(upload.files, snapshot, layout)
    files, read = upload.files, [grid for grid in grids if grid.label == answers.get("only")][:1]
    if read:
        files = [each for each in files if each[0] == read[0].file]
        layout = layout.model_copy(update={"sheet": (read[0].sheet,)}) if read[0].sheet else layout
    # A choice for a column that is no longer read, as in a file that was replaced, lapses.
    present = {column.heading for column in mending.column_choices(read or grids, answers, layout, [], [])}
    lapsed = {text for name, text in answers.items() if name.startswith("heading.")} - present
    stated = {"columns": layout.columns, "units": layout.units}
    layout = layout.model_copy(
        update={
            key: {text: each[text] for text in each if text not in lapsed} for key, each in stated.items()
        }
    )
    options = replace(options, from_options=layout)
    if not error:
        try:
            imported = import_contents(
                page.service.book, files, page.user.name, replace(options, dry_run=True)
            )
        except RefusedError as refused:
            error = refused
    if imported:
        if options.amend:
            options = replace(options, amend=replace(options.amend, as_of=imported.receipt.position))
        waiting = f"{upload.token}_{secrets.token_hex(8)}"
        upload.previewed, upload.left_out = (waiting, files, options), imported.left_out
    previews = (
        imported.previews if imported else error.previews if isinstance(error, ImportRefusedError) else []
    )
    problems = error.problems if error else []
    remedies = [
        remedy for each in (*problems, *(imported.notes if imported else ())) for remedy in each.remedies
    ]
    return _upload_page(
        page,
        error,
        imported,
        answers=answers,
        kept=upload.token,
        waiting=waiting,
        names=[name for name, _ in upload.files],
        sheets=[grid.label for grid in grids],
        columns=mending.column_choices(read or grids, answers, layout, previews, remedies),
        units=mending.UNITS_BY_DIMENSION,
        fields=mending.fields_to_choose(answers.get("kind", "")),
        unknown=mending.unknown_names(problems, snapshot),
        sections=SECTIONS,
        first_day=mending.first_month(previews, snapshot),
        today=today(page),
    )


@router.get("/upload")
def upload_form(page: Page, _: Recorder, kept: str = "") -> Response:
    """Show the empty form; or, on coming back from the set-up, try the files that wait once more."""
    return _attempt(page, _kept(page, kept)) if kept else _upload_page(page)


@router.post("/upload")
def preview(page: Page, user: Recorder, sent: SentForm) -> Response:
    """Show how the files would be read, and record nothing. They wait on the server, to be mended or confirmed."""
    if sent.files:
        new = _Upload(secrets.token_hex(16), sent.files)
        upload = page.service.uploads.get((user.name, new.token), lambda: new)
    elif sent.texts.get("kept"):
        upload = _kept(page, sent.texts["kept"])
    else:
        return _upload_page(page, RefusedError("Choose a file to upload."), answers=sent.texts)
    upload.answers = sent.texts
    return _attempt(page, upload)


@router.post("/upload/confirmation")
def confirm(page: Page, user: Recorder, waiting: Text) -> Response:
    """Record the files that were previewed. Nothing that was recorded since the preview is replaced."""
    upload = _kept(page, waiting.partition("_")[0])
    if not (previewed := upload.previewed) or previewed[0] != waiting:
        raise ConflictError("Those files were read another way after this preview. Confirm the later one.")
    imported = import_contents(page.service.book, previewed[1], user.name, previewed[2])
    upload.left_out = imported.left_out
    return _upload_page(page, imported=imported, is_recorded=True, kept=upload.token)


@router.get("/upload/left-out")
def left_out(page: Page, _: Recorder, kept: str = "", sheet: Annotated[int, Query(ge=0)] = 0) -> Response:
    """Return a sheet's bad rows with their reasons, as a file to mend and upload."""
    if sheet >= len(rejected := _kept(page, kept).left_out):
        raise NotFoundError("No rows of that sheet were left out.")
    return download("rows.left-out.csv", rejected[sheet].content)


@router.get("/upload/template")
def template(kind: str = "tank_dip") -> Response:
    """Return a blank file for a kind of measurement, or for a capacity table."""
    header = ",".join(template_columns(kind, every=False))
    return download(f"{kind if kind in KINDS else 'table'}.csv", f"{header}\r\n".encode())


@router.get("/upload/imports")
def list_imports(page: Page) -> Response:
    """Show each imported file, latest first."""
    listed = imports(page.snapshot.log, page.snapshot.position)[::-1]
    part = page.paging(len(listed))
    return page.show(
        "imports", rows=[each.as_document() for each in listed[part.start : part.end]], part=part
    )


@router.post("/upload/imports/{position}/void")
def undo(
    page: Page, user: Recorder, position: AtPosition, reason: Text = "", confirmed: Text = ""
) -> Response:
    """Show what undoing an import would do; once that is confirmed, do it."""
    book, snapshot = page.service.book, page.snapshot
    if position not in find_import(snapshot.log, snapshot.position, str(position)).sources:
        raise NotFoundError(f"There is no import {position}.")
    imported, counts = void_import(
        book, str(position), user.name, reason if confirmed else "a preview", not confirmed
    )
    return page.show(
        "import_undo",
        imported=imported,
        text=withdrawal_text(imported, counts, not confirmed),
        is_done=bool(confirmed),
        closed=closed_until(snapshot.log, snapshot.position),
    )
