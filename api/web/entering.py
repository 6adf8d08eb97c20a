"""Uploading a file, with a preview of how it was read; and entering, correcting or voiding one reading."""

import secrets
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, Form, Query, Request, Response, UploadFile

from api.http.problems import problem_of
from api.http.queries import AtPosition
from api.service import Recorder
from api.web.context import Page, see
from ingest.import_files import Options, import_contents
from ingest.layouts.model import NO_LAYOUT, layout_of, saved_layouts
from ingest.records import record_entries
from ledger import recording
from ledger.errors import ConflictError, RefusedError
from ledger.events.checks import names_in
from ledger.events.fields import FIELDS
from ledger.events.measurements import KINDS, WEIGHING, Kind, kind_named
from ledger.recording import amendment
from ledger.references import latest_version
from reconcile.audit.explain import as_read

router = APIRouter()

Text = Annotated[str, Form()]
Ticked = Annotated[bool, Form()]
# Shown at once where a kind has them. The other optional fields are folded away.
_USUAL = ("temperature_c", "density15_kg_m3", "water_mm", "movement", "lab")


def _upload_page(page: Page, status: int = 200, **shown: Any) -> Response:
    layouts = saved_layouts(page.snapshot.log, page.snapshot.position)
    choices = [(name, name) for name in (*layouts, NO_LAYOUT) if layouts]
    blank = dict.fromkeys(("imported", "refusal", "waiting"))
    return page.show(
        "upload",
        status,
        kinds=KINDS,
        layouts=choices,
        **blank | shown,
    )


@router.get("/upload")
def upload_form(page: Page, _: Recorder) -> Response:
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
    reason: Text = "",
) -> Response:
    """Records nothing. The files wait on the server until they are confirmed."""
    contents = [(file.filename or "upload", file.file.read()) for file in files]
    try:
        told = {
            "date_order": date_order,
            "decimal_mark": decimal_mark,
            "gallon": gallon,
            "day_only": day_only,
        }
        options = Options(
            kind=kind_named(kind) if kind else None,
            amend=amendment(amend, reason, reinstate),
            trust=trust,
            layout=layout or None,
            told=layout_of({key: value for key, value in told.items() if value}),
        )
        imported = import_contents(page.service.book, contents, user.name, replace(options, dry_run=True))
    except RefusedError as error:
        details = problem_of(error)
        return _upload_page(page, details.status, refusal=details)
    if options.amend:
        options = replace(options, amend=replace(options.amend, as_of=imported.receipt.position))
    waiting = secrets.token_hex(16)
    page.service.uploads.get((user.name, waiting), lambda: (contents, options))
    return _upload_page(page, imported=imported, waiting=waiting)


@router.post("/upload/confirmation")
def confirm(page: Page, user: Recorder, waiting: Text) -> Response:
    def gone() -> Any:
        raise ConflictError("That preview has expired. Upload the file again.")

    contents, options = page.service.uploads.get((user.name, waiting), gone)
    imported = import_contents(page.service.book, contents, user.name, options)
    return _upload_page(page, imported=imported)


def _form(
    page: Page, kind: Kind, values: Mapping[str, Any], corrects: int | None, error: RefusedError | None = None
) -> Response:
    names = names_in(kind, page.snapshot.site_history.latest)
    first = {
        *kind.required,
        *(group[0] for group in kind.alternatives),
        *_USUAL,
        *(name for name in values if values[name]),
    }
    fields = [
        {
            "name": name,
            "meaning": FIELDS[name].meaning,
            "type": FIELDS[name].type,
            "choices": FIELDS[name].choices or (names[name][1] if name in names else ()),
            "required": name in kind.required,
            # A reading is corrected under its own identity. With another, it would be a second reading.
            "fixed": bool(corrects) and name in (*kind.identity, "series"),
            "folded": name not in first,
            "value": values.get(name, ""),
        }
        for name in kind.schema
    ]
    refusal = error and problem_of(error)
    more = {
        "corrects": corrects,
        "reason": values.get("reason", ""),
        "refusal": refusal,
        "trusted": "trust" in values,
    }
    return page.show(
        "enter", refusal.status if refusal else 200, kinds=KINDS, kind=kind.name, fields=fields, **more
    )


@router.get("/enter")
def entry_form(
    page: Page,
    _: Recorder,
    kind: str = WEIGHING.name,
    corrects: Annotated[int | None, Query(ge=1, lt=2**62)] = None,
) -> Response:
    if corrects is None:
        return _form(page, kind_named(kind), {}, None)
    event, zone = latest_version(page.snapshot.log, corrects), page.snapshot.site_history.calendar.zone
    values = {
        name: datetime.fromisoformat(value).astimezone(zone).isoformat(" ")
        if FIELDS[name].type == "time"
        else str(value)
        for name, value in as_read(event).items()
    }
    return _form(page, KINDS[event["kind"]], values, corrects)


async def _fields(request: Request) -> dict[str, str]:
    return {name: value for name, value in (await request.form()).items() if isinstance(value, str)}


@router.post("/enter")
def enter(
    page: Page,
    user: Recorder,
    given: Annotated[dict[str, str], Depends(_fields)],
    kind: Text,
    reason: Text = "",
    corrects: Annotated[int | None, Form(ge=1, lt=2**62)] = None,
    reinstate: Ticked = False,
    trust: Ticked = False,
) -> Response:
    book, chosen = page.service.book, kind_named(kind)
    entry = {"kind": kind} | {name: given[name] for name in chosen.schema if name in given}
    try:
        if corrects:
            latest_version(book.store, corrects)
        replaces = bool(corrects) or reinstate
        receipt = record_entries(book, [entry], user.name, amendment(replaces, reason, replaces), trust)
        if receipt.already_recorded:
            raise ConflictError(
                "The ledger has this reading already, with just these values."
                + " If it has since been voided or corrected, tick “Bring it back”." * (not replaces)
            )
    except RefusedError as error:
        return _form(page, chosen, given, corrects, error)
    return see(f"/measurements/{receipt.position}")


@router.post("/measurements/{position}/void")
def void(page: Page, user: Recorder, position: AtPosition, reason: Text = "") -> Response:
    recording.void(page.service.book, position, user.name, reason)
    return see(f"/measurements/{position}")
