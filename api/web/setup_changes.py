"""Take the forms that change the site: show what each would do, and then record it."""

import re
import secrets
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import date, timedelta
from functools import partial
from typing import Annotated, Any, NamedTuple, TypeVar

from fastapi import APIRouter, Form, HTTPException, Response
from pydantic import ValidationError

from api.http.dependencies import Accountant
from api.http.problems import problem_of
from api.reports.period import PeriodView
from api.text.remedies import on_page
from api.text.site_changes import ChangeLine, change_lines, place_of
from api.web import setup_pages
from api.web.context import Page, see
from api.web.sent_form import Sent, SentForm
from ingest.layouts.model import validation_problems
from ingest.site.edits import Edits, edited
from ingest.site.entry_sheets import Uploads, read_entries
from ingest.site.keys import SECTIONS, SETTINGS, Key, keys_of
from ingest.site.tables.capacity import read_capacity
from ingest.site.tables.locate import TableSource
from ledger.book import Snapshot
from ledger.closed_periods import closed_until
from ledger.errors import ConflictError, Note, NotFoundError, Problem, RefusedError
from ledger.events.measurements import KINDS
from ledger.events.times import parse_day
from ledger.recording import required_reason
from ledger.site.history import facts_of
from ledger.site.renames import RENAMABLE
from ledger.site.site import Site
from ledger.site_changes import (
    FactChange,
    apply_site,
    as_if_changed,
    changes_to,
    refuse_if_overtaken,
    stock_left_behind,
    with_new_id,
)

router = APIRouter()

T = TypeVar("T")
_DAYS_OF_EFFECT = 31
# How a table's reader ends a refusal that a choice of sheet, tank, column or units would mend.
_IN_THE_SITE_FILE = re.compile(r"in the site file,? as in \{.*\}")
_ON_THE_FORM = {
    True: "under “If the table's file leaves something open”",
    False: "on the tank's own page, under “If the table's file leaves something open”",
}
_FIGURES = ("closing_kg", "loss_kg", "u_kg", "value")


def keep_draft(page: Page, draft: object) -> str:
    """Keep a previewed change for its author, and return the token that confirms it."""
    token = secrets.token_hex(16)
    page.request.app.state.drafts.get((page.user.name, type(draft), token), lambda: draft)
    return token


def kept_draft(page: Page, kind: type[T], token: str) -> T:
    """Return the author's previewed change, or refuse a token that has expired."""

    def gone() -> T:
        raise ConflictError("That preview has expired. Make the change again.")

    draft: T = page.request.app.state.drafts.get((page.user.name, kind, token), gone)
    return draft


@dataclass
class _Draft:
    """A changed site that was previewed at a position, and the page to go on to once it is recorded."""

    site: Site
    holds_from: date
    reason: str
    position: int
    then: str
    is_recorded: bool = False
    lock: threading.Lock = field(default_factory=threading.Lock)


@dataclass
class _Reading:
    """Turns a form into edits. `shown` is the site that the form showed, and `base` the one that it changes."""

    sent: Sent
    shown: Site
    base: Site
    problems: list[Problem] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)

    def _value(self, key: Key, control: str, label: str | None = None) -> Any:
        text = self.sent.texts.get(control, "")
        try:
            return key.parsed(text, self.shown.files.decimal_mark or ".")
        except ValueError as error:
            self.problems.append(Problem(str(error), column=label or key.label, value=text))
            return None

    def _is_changed(self, control: str, shown: str) -> bool:
        return self.sent.texts.get(control, shown).strip() != shown

    def prices(self) -> Edits:
        key, edits = keys_of("products")["price_per_t"], Edits()
        for control, text in setup_pages.price_texts(self.shown).items():
            if self._is_changed(control, text):
                name = control.removeprefix("price.")
                edits |= self._carried_back("products", name)
                edits["products", name, key.name] = self._value(key, control, name)
        return edits

    def _carried_back(self, section: str, name: str) -> Edits:
        """Return the whole entry as it was shown, if the change holds from before the entry began."""
        if section in SETTINGS or name in self.base.section(section):
            return {}
        return {path: value for path, value in facts_of(self.shown).items() if path[:2] == (section, name)}

    def alias(self, entry: str, alias: str) -> Edits:
        section, _, name = entry.partition(":")
        if section not in SECTIONS or section == "budgets" or name not in self.shown.section(section):
            raise NotFoundError("Choose what that name stands for.")
        self.notes.append(Note("Another name serves files of any date, whichever day it is given on."))
        known = self.base.section(section).get(name) or self.shown.section(section)[name]
        return self._carried_back(section, name) | {
            (section, name, "aliases"): [*known.aliases, alias.strip()]
        }

    def entry(self, section: str, name: str) -> Edits:
        """Return only what was changed on the form, so that an earlier day takes over nothing else from it."""
        texts, edits = self.sent.texts, self._carried_back(section, name)
        shown = setup_pages.shown_texts(self.shown, section, name)
        if name and texts.get("remove"):
            return {(section, name): None}
        if section in SECTIONS and not name:
            if not (name := texts.get("new_id", "").strip()):
                raise RefusedError(f"The {SECTIONS[section].noun} needs a name.")
            if name in self.shown.section(section) or name in self.base.section(section):
                raise ConflictError(f"There is a {SECTIONS[section].noun} called {name} already.")
            edits[section, name] = {}
        if section == "budgets":
            return {(section, name): self._budget_lines()}
        for key in keys_of(section).values():
            path = setup_pages.fact_path(section, name, key.name)
            if key.type == "table":
                edits |= {path: self._table(name)} if self.sent.files else {}
            elif self._is_changed(key.name, shown[key.name]):
                edits[path] = self._value(key, key.name)
        return edits

    def _budget_lines(self) -> list[dict[str, Any]]:
        keys = keys_of("budgets")
        prefixes = [name.removesuffix("input") for name in self.sent.texts if name.endswith(".input")]
        lines = ({name: self._value(key, prefix + name) for name, key in keys.items()} for prefix in prefixes)
        filled = ({name: value for name, value in line.items() if value is not None} for line in lines)
        return [line for line in filled if line]

    def _table(self, tank: str) -> Any:
        texts, uploads = self.sent.texts, Uploads.of(self.sent.files[:1], self.base)
        units = [texts.get("table.level_unit"), texts.get("table.volume_unit")]
        if any(units) and not all(units):
            raise RefusedError("Choose both of the table's units, or neither.")
        stated = {key: texts.get(f"table.{key}", "").strip() for key in ("sheet", "tank", "volume", "gauge")}
        given = stated | {"file": self.sent.files[0][0], "units": all(units) and units}
        try:
            source = TableSource.model_validate({key: value for key, value in given.items() if value})
        except ValidationError as error:
            raise RefusedError(
                "The table was refused.", validation_problems(error, TableSource, None)
            ) from error
        aliases = keys_of("tanks")["aliases"].parsed(texts.get("aliases", "")) or []
        table = read_capacity(source, [tank, *aliases], uploads)
        self.notes += uploads.notes
        return table


class _Effect(NamedTuple):
    """The balances that a change alters over some days, each as its row before and after; either may be None."""

    first: date
    last: date
    is_cut_short: bool
    rows: list[tuple[dict[str, Any] | None, dict[str, Any] | None]]
    problem: str | None = None


def _effect(page: Page, changes: list[FactChange], holds_from: date) -> _Effect | None:
    """Return the effect on the last days that have readings, or None if the change reaches none of them."""
    snapshot = page.snapshot
    if not (span_us := snapshot.records.span_us(*KINDS.values())):
        return None
    last = page.latest_day
    began = snapshot.site_history.calendar.day_of(span_us[0] + 1)
    first = max(holds_from, began, last - timedelta(days=_DAYS_OF_EFFECT - 1))
    if first > last:
        return None
    effect = _Effect(first, last, first > max(holds_from, began), [])
    views = page.view(first, last), PeriodView(as_if_changed(snapshot, changes, holds_from), first, last)
    try:
        before, after = ({row["scope"]: row for row in view.rows} for view in views)
    except RefusedError as error:
        # This may be the very change that mends it.
        return effect._replace(problem=error.worded(on_page))

    def figures(row: dict[str, Any] | None) -> list[float]:
        return [round((row or {}).get(name) or 0) for name in _FIGURES]

    pairs = [(before.get(scope), after.get(scope)) for scope in before | after]
    return effect._replace(rows=[(was, now) for was, now in pairs if figures(was) != figures(now)])


def _seen(page: Page, text: str) -> Snapshot:
    """Return the book as the form's author saw it."""
    if not (text.isdecimal() and len(text) < 16):
        raise RefusedError("This form is incomplete. Load its page again.")
    return page.service.book.at(int(text))


def _renamed(seen: Snapshot, now: Snapshot, section: str, texts: dict[str, str]) -> Site:
    """Return the site with the form's entry under its new name."""
    old, new = texts.get("id", ""), texts.get("renamed_to", "").strip()
    if not new:
        raise RefusedError("Give the new name.")
    if section not in SECTIONS.keys() & RENAMABLE or old not in seen.site_history.latest.section(section):
        raise NotFoundError(f"The site has no {old[:80]!r} there that can be renamed.")
    return with_new_id(now.site_history, old, new)


def _lines(changes: list[FactChange], decimal_mark: str | None) -> list[ChangeLine]:
    renames = [
        ChangeLine(
            f"{SECTIONS[each.path[0]].noun.capitalize()} {each.after}", "Name", each.before, each.after, None
        )
        for each in changes
        if each.rename
    ]
    return renames + change_lines([each for each in changes if not each.rename], decimal_mark)


def _takes_two(snapshot: Snapshot) -> bool:
    settings = snapshot.site_history.latest.settings
    return settings.approve_closes or settings.approve_adjustments


def _preview(page: Page, sent: Sent, section: str, on: date) -> Response:
    texts, snapshot = sent.texts, page.snapshot
    holds_from = parse_day(texts["holds_from"]) if texts.get("holds_from") else date.min
    seen, base = _seen(page, texts.get("seen", "")), snapshot.site_history.on(holds_from)
    reading = _Reading(sent, seen.site_history.on(on), base)
    then = page.link("/setup/list", section=section) if section in SECTIONS else "/setup"
    renamed = None
    match texts.get("form"):
        case "rename":
            renamed, edits = _renamed(seen, snapshot, section, texts), Edits()
            holds_from = max(fact.holds_from for fact in snapshot.site_history.facts)
        case "sheet":
            edits = read_entries(sent.files, base, section if section in SECTIONS else None, reading.notes)
        case "prices":
            edits, then = reading.prices(), "/setup/prices"
        case "alias":
            edits = reading.alias(texts.get("entry", ""), texts.get("alias", ""))
        case _:
            edits = reading.entry(setup_pages.known_section(section), texts.get("id", ""))
    if reading.problems:
        raise RefusedError("The form was refused.", reading.problems)
    refuse_if_overtaken(seen, snapshot, edits)
    site = renamed or edited(base, edits)
    reason, changes = required_reason(texts.get("reason")), changes_to(snapshot, site, holds_from)
    if not changes:
        raise RefusedError(
            "That would change nothing. To make a value hold from an earlier day, show the set-up as on that day, "
            "and enter it there."
        )
    if not renamed and any(change.rename for change in changes):
        raise RefusedError("That would rename an entry. Do that with “Rename”, on the entry's own page.")
    if texts.get("kept"):
        then = page.link("/upload", kept=texts["kept"])
    closed = closed_until(snapshot.log, snapshot.position)
    return page.show(
        "setup_preview",
        lines=_lines(changes, site.files.decimal_mark),
        holds_from=holds_from if holds_from > date.min and not renamed else None,
        reason=reason,
        closed=closed if closed and holds_from <= closed else None,
        takes_two=_takes_two(snapshot),
        notes=[
            *stock_left_behind(snapshot, changes),
            *(note.worded(on_page) for note in dict.fromkeys(reading.notes)),
        ],
        renames=bool(renamed),
        effect=None if renamed else _effect(page, changes, holds_from),
        waiting=keep_draft(page, _Draft(site, holds_from, reason, snapshot.position, then)),
        then=then,
    )


@router.post("/setup/upload")
def preview(page: Page, user: Accountant, sent: SentForm) -> Response:
    """Show what a form would change, and record nothing. Every form comes here, since any may bring files."""
    texts = sent.texts
    section, on = (
        texts.get("section", ""),
        parse_day(texts["on"]) if texts.get("on") else setup_pages.today(page),
    )
    # Otherwise an accountant could switch off the approval of their own work.
    if section == "site" and not user.may("administer"):
        raise HTTPException(403, "Only an admin may change the site's own settings.")
    try:
        return _preview(page, sent, section, on)
    except RefusedError as error:
        forms: dict[str, Callable[..., Response]] = {
            "sheet": partial(setup_pages.overview_page, page),
            "prices": partial(setup_pages.prices_page, page),
            "entry": partial(setup_pages.entry_page, page, section, texts.get("id", "")),
        }
        forms["rename"] = forms["entry"]
        # After a conflict, what was typed must not be sent again over the colleague's change.
        if texts.get("form") not in forms or isinstance(error, ConflictError):
            raise
        refusal = problem_of(error, on_page)
        for fault in refusal.errors:
            fault.field = fault.field and place_of(fault.field)
            fault.message = _IN_THE_SITE_FILE.sub(_ON_THE_FORM[texts["form"] == "entry"], fault.message)
        return forms[texts["form"]](on, texts, refusal)


@router.post("/setup/confirmation")
def confirm(page: Page, user: Accountant, waiting: Annotated[str, Form()]) -> Response:
    """Record a previewed change, once, unless the site has been changed since the preview."""
    draft, book = kept_draft(page, _Draft, waiting), page.service.book
    with draft.lock:
        if not draft.is_recorded:
            apply_site(book, draft.site, draft.holds_from, user.name, draft.reason, book.at(draft.position))
            draft.is_recorded = True
    return see(f"{draft.then}{'&' if '?' in draft.then else '?'}recorded=1")
