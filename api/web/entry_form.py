"""The form for entering or correcting one reading, and the button that voids one."""

from collections.abc import Mapping, Sequence
from typing import Annotated, NamedTuple

from fastapi import APIRouter, Form, Query, Response

from api.http.dependencies import Recorder
from api.http.problems import problem_of
from api.http.queries import AtPosition
from api.text.remedies import on_entry_form
from api.web.context import Page, see
from api.web.notation import Notation
from api.web.typed_entries import FormValues, record_typed
from ledger import recording
from ledger.errors import ConflictError, RefusedError
from ledger.events.checks import names_in
from ledger.events.fields import FIELDS
from ledger.events.measurements import KINDS, WEIGHING, Kind, kind_named
from ledger.open_entries import is_open
from ledger.recording import amendment_from_options
from ledger.references import latest_version
from reconcile.audit.explain import as_read

router = APIRouter()

Text = Annotated[str, Form()]
Ticked = Annotated[bool, Form()]
# Shown at once where a kind has them. The other optional fields are folded away.
_USUAL_FIELDS = ("temperature_c", "density15_kg_m3", "water_mm", "movement", "lab")


class FormField(NamedTuple):
    """An input of the form. A `fixed` one is read-only, and a `folded` one is under "Other fields".

    A `signed` number may be negative, so a phone must offer more than its keypad, which may have no minus.
    """

    name: str
    meaning: str
    type: str
    choices: Sequence[str]
    required: bool
    fixed: bool
    folded: bool
    signed: bool
    value: str


def _form_page(
    page: Page, kind: Kind, values: Mapping[str, str], corrects: int | None, error: RefusedError | None = None
) -> Response:
    """Return the form for a kind, filled with `values`.

    `corrects` is the position of the reading that it replaces.
    """
    names = names_in(kind, page.snapshot.site_history.latest)
    unfolded = {
        *kind.required,
        *(group[0] for group in kind.alternatives),
        *_USUAL_FIELDS,
        *(kind.optional if kind.may_be_open else ()),
        *(name for name in values if values[name]),
    }
    fields = [
        FormField(
            name=name,
            meaning=FIELDS[name].meaning,
            type=FIELDS[name].type,
            choices=FIELDS[name].choices or (names[name][1] if name in names else ()),
            required=name in kind.required,
            # A reading is corrected under its own identity. With another, it would be a second reading.
            fixed=bool(corrects) and name in (*kind.identity, "series"),
            folded=name not in unfolded,
            signed=FIELDS[name].low < 0,
            value=values.get(name, ""),
        )
        for name in kind.schema
    ]
    refusal = error and problem_of(error, on_entry_form)
    return page.show(
        "enter",
        refusal.status if refusal else 200,
        kinds=KINDS,
        kind=kind.name,
        fields=fields,
        corrects=corrects,
        running=bool(corrects) and is_open(page.snapshot.log.event(corrects or 0)),
        reason=values.get("reason", ""),
        refusal=refusal,
        trusted="trust" in values,
    )


@router.get("/enter")
def entry_form(
    page: Page,
    _: Recorder,
    kind: str = WEIGHING.name,
    corrects: Annotated[int | None, Query(ge=1, lt=2**62)] = None,
) -> Response:
    """Show a form for the kind, filled from the query, or with the reading at the position `corrects`."""
    if corrects is None:
        return _form_page(
            page, kind_named(kind), {n: v for n, v in page.request.query_params.items() if n in FIELDS}, None
        )
    event, notation = latest_version(page.snapshot.log, corrects), Notation(page.snapshot.site_history)
    values = {name: notation.write(name, value) for name, value in as_read(event).items()}
    return _form_page(page, KINDS[event["kind"]], values, corrects)


@router.post("/enter")
def enter(
    page: Page,
    _: Recorder,
    given: FormValues,
    kind: Text,
    reason: Text = "",
    corrects: Annotated[int | None, Form(ge=1, lt=2**62)] = None,
    reinstate: Ticked = False,
    trust: Ticked = False,
) -> Response:
    """Record the reading and go to its page, or show the form again with the refusal."""
    book, chosen = page.service.book, kind_named(kind)
    try:
        running = corrects is not None and is_open(latest_version(book.store, corrects))
        # Without a reason, an open entry can only be given its end.
        replaces = (bool(corrects) and not (running and not reason.strip())) or reinstate
        receipt = record_typed(
            page, chosen, [given], amendment_from_options(replaces, reason, replaces), [1] if trust else []
        )
        if receipt.already_recorded:
            raise ConflictError(
                "The ledger has this reading already, with just these values."
                + " If it has since been voided or corrected, tick “Bring it back”." * (not replaces)
            )
    except RefusedError as error:
        return _form_page(page, chosen, given, corrects, error)
    return see(f"/measurements/{receipt.position}")


@router.post("/measurements/{position}/void")
def void(page: Page, user: Recorder, position: AtPosition, reason: Text = "") -> Response:
    """Withdraw the measurement at the position, and go back to its page."""
    recording.void(page.service.book, position, user.name, reason)
    return see(f"/measurements/{position}")
