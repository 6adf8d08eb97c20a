"""For auditors: the event log, what changed between two dates, and whether history is intact."""

import json
from typing import Annotated

from fastapi import APIRouter, Form, Query, Response
from fastapi.responses import JSONResponse

from api.http import proofs
from api.http.queries import AtPosition
from api.service import LastVerification
from api.web.context import ROWS_ON_A_PAGE, Page, Period, see
from ledger.errors import NotFoundError, RefusedError
from ledger.events.envelope import ENVELOPE_MEMBERS, LINEAGE_MEMBERS, StoredEvent
from ledger.events.measurements import KINDS
from ledger.integrity.checkpoints import make_checkpoint
from ledger.integrity.signed_notes import NotProvenError, read_checkpoint
from ledger.integrity.verification import verify
from reconcile.audit.diff import diff

router = APIRouter()

_LONGEST_SUMMARY = 150
# What an event replaces is the one thing that a void has to say, so that stays in.
_NOT_SUMMARISED = {*ENVELOPE_MEMBERS, *LINEAGE_MEMBERS} - {"replaces"}


def _summary(event: StoredEvent) -> str:
    """Return an event's plain members as one short line."""
    plain = (
        f"{name} {value}"
        for name, value in event.items()
        if name not in _NOT_SUMMARISED and not isinstance(value, dict | list)
    )
    text = ", ".join(plain)
    return text if len(text) <= _LONGEST_SUMMARY else text[:_LONGEST_SUMMARY] + "…"


@router.get("/audit")
def overview(page: Page, until: Annotated[int | None, Query(ge=1)] = None) -> Response:
    """Show the last verification, and the events up to position `until`, latest first."""
    last = min(until or page.snapshot.position, page.snapshot.position)
    after = max(last - ROWS_ON_A_PAGE // 4, 0)
    events = [json.loads(body) for part in page.snapshot.log.pages(after, last) for body in part["body"]]
    return page.show(
        "audit",
        events=[
            event | {"summary": _summary(event), "is_measurement": event["kind"] in KINDS}
            for event in reversed(events)
        ],
        after=after,
        verification=page.service.last_verification,
        root_hash=page.snapshot.log.root_hash(page.snapshot.position).hex(),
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
    """Show one event as it is stored."""
    if position > page.snapshot.position:
        raise NotFoundError(f"The ledger has no event at position {position}.")
    found = page.snapshot.log.event(position)
    return page.show("event", event=found, text=json.dumps(found, indent=1, ensure_ascii=False)[:200_000])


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
