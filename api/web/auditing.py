"""For auditors: the event log, packs and replay, what changed between two dates, and whether history is intact."""

import json
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

from fastapi import APIRouter, Form, Query, Response
from fastapi.responses import FileResponse, JSONResponse
from starlette.background import BackgroundTask

from api.http import proofs
from api.http.models import Day
from api.http.queries import AtPosition
from api.service import LastVerification
from api.text import events as words
from api.text import replay as replay_words
from api.web.context import ROWS_ON_A_PAGE, Page, Period, see
from ledger.closed_periods import closes
from ledger.errors import NotFoundError, RefusedError
from ledger.events.administrative import ADMINISTRATIVE_KINDS, MeasurementVoided
from ledger.events.measurements import KINDS
from ledger.integrity.checkpoints import make_checkpoint
from ledger.integrity.signed_notes import NotProvenError, read_checkpoint
from ledger.integrity.verification import verify
from reconcile.audit.diff import diff
from reconcile.audit.event_log import LogFilter, old_and_new, search_log
from reconcile.audit.pack import write_pack
from reconcile.audit.replay import replay

router = APIRouter()

Words = Annotated[str, Query(max_length=200)]


@router.get("/audit")
def overview(
    page: Page,
    until: Annotated[int | None, Query(ge=1)] = None,
    kind: Annotated[str, Query(max_length=60, pattern=r"^\w*$")] = "",
    by: Words = "",
    text: Words = "",
    with_reason: bool = False,
    internals: bool = False,
) -> Response:
    """Show the last verification, and the events up to position `until` that pass the filter, latest first."""
    snapshot = page.snapshot
    wanted = LogFilter(kind, by.strip(), text.strip(), with_reason, () if internals else words.RUN_INTERNALS)
    events, after = search_log(snapshot, wanted, until or snapshot.position, ROWS_ON_A_PAGE // 4)
    closed = closes(snapshot.log, snapshot.position)[-1:]
    last = closed[0].last if closed else page.latest_day
    kinds = {*KINDS, *ADMINISTRATIVE_KINDS, *(each["kind"] for each in events), kind} - {""}
    return page.show(
        "audit",
        events=[
            event
            | {
                "summary": words.summary(event),
                "label": words.kind_label(event["kind"]),
                "is_new_measurement": event["kind"] in KINDS and not event.get("replaces"),
            }
            for event in events
        ],
        after=after,
        chosen={"kind": kind, "by": by, "text": text, "with_reason": with_reason, "internals": internals},
        kinds=sorted((words.kind_label(each), each) for each in kinds),
        first=closed[0].first if closed else last.replace(day=1),
        last=last,
        verification=page.service.last_verification,
        root_hash=snapshot.log.root_hash(snapshot.position).hex(),
    )


@router.get("/audit/pack")
def pack(page: Page, view: Period) -> Response:
    """Return the period's audit pack as a file."""
    book = page.service.book
    with ExitStack() as stack:
        path = Path(stack.enter_context(TemporaryDirectory(prefix="gaugebook-pack-")), "pack.zip")
        write_pack(book, book.at(page.snapshot.position, audit=True), view.first, view.last, path)
        cleanup = BackgroundTask(stack.pop_all().close)
    name = f"{view.first}-to-{view.last}-audit-pack.zip"
    return FileResponse(path, media_type="application/zip", filename=name, background=cleanup)


@router.post("/audit/replay")
def replay_now(
    page: Page, first: Annotated[Day, Form(alias="from")], last: Annotated[Day, Form(alias="to")]
) -> Response:
    """Replay the runs and closes of those days, and show the result. Any role may, since it records nothing."""
    view = page.view(first, last)
    result = replay(page.service.book.at(page.snapshot.position, audit=True), view.first, view.last)
    return page.show(
        "replay",
        first=first,
        last=last,
        result=result,
        outcome=replay_words.outcome(result),
        differences=replay_words.differences(result),
        corrections=replay_words.corrections(result),
    )


@router.post("/audit/verification")
def verify_now(page: Page, checkpoint: Annotated[str, Form()] = "") -> Response:
    """Verify the ledger, against a pasted checkpoint if there is one. Any role may, since it records nothing."""
    try:
        kept = (
            [read_checkpoint(checkpoint.replace("\r\n", "\n").strip() + "\n")] if checkpoint.strip() else []
        )
    except NotProvenError as error:
        raise RefusedError(f"That checkpoint cannot be trusted: {error}.") from error
    result = verify(page.service.book, kept)
    if not result.ok:
        page.service.forget()
    page.service.last_verification = LastVerification(result, page.user.name, page.service.book.store.clock())
    return see("/audit")


@router.get("/audit/checkpoint")
def checkpoint_to_keep(page: Page) -> Response:
    """Return a signed checkpoint of the position being looked at, as a file."""
    note = make_checkpoint(page.service.book, page.snapshot.position).note
    return Response(
        note,
        media_type="text/plain",
        headers={"Content-Disposition": f'attachment; filename="checkpoint-{page.snapshot.position}.txt"'},
    )


@router.get("/audit/events/{position}")
def event(page: Page, position: AtPosition) -> Response:
    """Show one event: in words, beside what it changed, and as it is stored."""
    if position > page.snapshot.position:
        raise NotFoundError(f"The ledger has no event at position {position}.")
    found = page.snapshot.log.event(position)
    voided = found["replaces"] if found["kind"] == MeasurementVoided.kind else None
    return page.show(
        "event",
        event=found,
        label=words.kind_label(found["kind"]),
        summary=words.summary(found),
        measurement=position if found["kind"] in KINDS else voided,
        values=old_and_new(page.snapshot, found),
        value_text=words.value_text,
        text=json.dumps(found, indent=1, ensure_ascii=False)[:200_000],
    )


@router.get("/audit/difference")
def difference(page: Page, view: Period, since: Annotated[str, Query(max_length=40)] = "") -> Response:
    """Show what has changed in the period since an earlier position or time."""
    found = None
    if since.strip():
        before = page.service.book.as_of(since.strip())
        found = view.once(("diff", before.position), lambda: diff(before, view.snapshot, view.periods))
    return page.show(
        "difference",
        view=view,
        since=since,
        found=found,
        part=page.paging(len(found["measurements"]) if found else 0),
    )


@router.get("/proofs/{position}")
def proof(page: Page, position: AtPosition) -> Response:
    """Return, as a file, the proof that one event is in the ledger."""
    document = proofs.proof(page.service, page.snapshot, position)
    return JSONResponse(
        document, headers={"Content-Disposition": f'attachment; filename="proof-{position}.json"'}
    )


router.get("/sources/{sha256}")(proofs.source)
