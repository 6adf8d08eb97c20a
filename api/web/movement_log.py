"""The movement log as a timeline by tank, and the forms that start, end, swing and accept a movement."""

import hashlib
from collections import defaultdict
from collections.abc import Mapping
from datetime import date, datetime, timedelta
from typing import Annotated, Any, NamedTuple

import polars as pl
from fastapi import APIRouter, Query, Response

from api.http.dependencies import Recorder
from api.http.models import Day
from api.http.problems import problem_of
from api.http.queries import AtPosition
from api.reports.period import PeriodView
from api.reports.timeline import Bar, Timeline
from api.text.remedies import on_entry_form
from api.web.context import Page, PageContext, see
from api.web.lists import Listing
from api.web.notation import Notation
from api.web.typed_entries import FormValues, is_question, record_typed
from ledger.errors import ConflictError, NotFoundError, Problem, RefusedError
from ledger.events.measurements import TRANSFER
from ledger.events.times import MAX_TIME_US, as_datetime, day_or_time, to_us
from ledger.open_entries import is_open
from ledger.recording import amendment_from_options
from ledger.references import latest_version
from reconcile.audit.explain import as_read
from reconcile.reports.movement_log import log_entries, products_held, tank_levels
from reconcile.runs.findings import Finding, finding
from reconcile.runs.proposed_entries import proposed_entry

router = APIRouter()
col = pl.col

Row = dict[str, Any]
_FIELDS = ("from", "to", "meter", "started", "time")
_USUAL_DAYS, _LONGEST_DAYS = 3, 62


class Lane(NamedTuple):
    """A tank's line of the timeline. `levels` are the points of its level's line, and `balance` its row."""

    tank: str
    product: str
    bars: list[Bar]
    levels: str
    balance: Row | None


def is_entered(page: PageContext, found: Finding) -> bool:
    """Return whether the log has the entry that a finding proposes."""
    return page.snapshot.records.select(TRANSFER, "transfer = $id", id=found.id).height > 0


def _proposals(page: PageContext) -> list[Row]:
    """Return the missing movements that wait to be entered, as rows like those of `log_entries`."""
    rows = []
    for found in page.service.findings(page.snapshot):
        entry = found.evidence.get("entry")
        if entry and found.kind == "missing_movement" and found.is_waiting and not is_entered(page, found):
            started, time = (
                text and to_us(datetime.fromisoformat(text)) for text in (entry["started"], entry["time"])
            )
            rows.append(
                {**entry, "finding": found.id, "started": started, "time": time, "until": time or MAX_TIME_US}
            )
    return rows


def _lanes(
    page: PageContext, timeline: Timeline, entries: list[Row], view: PeriodView, every: bool
) -> list[Lane]:
    """Return a lane for each tank that the entries name, or for `every` tank; those with a proposal first."""
    tanks = page.snapshot.site_history.at(timeline.end_us).tanks
    of_tank: dict[str, list[Row]] = defaultdict(list, {name: [] for name in tanks if every})
    for entry in entries:
        for name in {entry["from"], entry["to"]} & tanks.keys():
            of_tank[name].append(entry)
    window_us = page.snapshot.site_history.latest.settings.dip_window_us
    levels = view.once(
        ("levels", timeline),
        lambda: {
            tank: timeline.level_line(dips)
            for (tank,), dips in tank_levels(
                page.snapshot, timeline.start_us - window_us, timeline.end_us + window_us
            )
            .partition_by("tank", as_dict=True)
            .items()
        },
    )
    held = view.once(("held", timeline), lambda: products_held(page.snapshot, timeline.end_us))
    balances = {row["scope"]: row for row in view.rows}
    return [
        Lane(
            name,
            held[name],
            timeline.bars(name, of_tank[name]),
            levels.get(name, ""),
            balances.get(f"tank:{name}"),
        )
        for name in sorted(
            of_tank, key=lambda name: (not any("finding" in each for each in of_tank[name]), name)
        )
    ]


def _changes(page: PageContext, view: PeriodView, since: int) -> list[tuple[Row, Row]]:
    """Return each balance whose loss or verdict is not what it was at a position: as it was, and as it is."""
    earlier = page.service.view(page.snapshot.earlier(since), view.first, view.last)
    before = {row["scope"]: row for row in earlier.rows}
    return [
        (was, row)
        for row in view.rows
        if (was := before.get(row["scope"]))
        and (abs(was["loss_kg"] - row["loss_kg"]) >= 0.5 or was["verdict"] != row["verdict"])
    ]


@router.get("/movements")
def timeline(
    page: Page,
    first: Annotated[Day | None, Query(alias="from")] = None,
    last: Annotated[Day | None, Query(alias="to")] = None,
    since: Annotated[int | None, Query(ge=1, lt=2**62)] = None,
    every: bool = False,
) -> Response:
    """Show the log of some days by tank, with levels and balances; and how those have changed `since` a position."""
    latest, calendar = page.latest_day, page.snapshot.site_history.calendar
    last = last or latest + timedelta(days=1)
    first = first or last - timedelta(days=_USUAL_DAYS - 1)
    if (last - first).days >= _LONGEST_DAYS:
        raise RefusedError(f"The timeline covers up to {_LONGEST_DAYS} days at a time.")
    # A day that is still being read has no balance worth showing, unless it is the only one.
    view = page.view(first, min(last, max(first, latest)))
    span, proposals = Timeline(calendar.start_us(first), calendar.end_us(last)), _proposals(page)
    # Whatever is running is listed, however late it started, so that it can be ended.
    entries = log_entries(page.snapshot, span.start_us, MAX_TIME_US).filter(
        (col("started") <= span.end_us) | col("running")
    )
    rows = entries.with_columns(as_datetime(col("started", "time"))).drop("until")
    listing = Listing(page, rows.sort("running", "started", descending=True), ["meter"])
    drawn = entries.filter(col("position").is_in(listing.found["position"].implode())).to_dicts()
    drawn += [] if listing.is_filtered else proposals
    drawn = [each for each in drawn if each["started"] <= span.end_us and each["until"] > span.start_us]
    return listing.show(
        "movements",
        first=first,
        last=last,
        span=timedelta(days=(last - first).days + 1),
        view=view,
        ticks=span.ticks(calendar),
        lanes=_lanes(page, span, drawn, view, every),
        every=every,
        proposals=proposals,
        since=since,
        changes=since and _changes(page, view, since),
    )


def _form(
    page: PageContext, action: str, typed: Mapping[str, str], error: RefusedError | None = None, **values: Any
) -> Response:
    refusal = error and problem_of(error, on_entry_form)
    return page.show(
        "movement",
        refusal.status if refusal else 200,
        action=action,
        typed=typed,
        refusal=refusal,
        questioned=bool(error and any(map(is_question, error.problems))) or "trust" in typed,
        site=page.snapshot.site_history.latest,
        held=products_held(page.snapshot, MAX_TIME_US),
        **values,
    )


def _now(page: PageContext) -> str:
    return Notation(page.snapshot.site_history).write(
        "time", to_us(page.service.clock().replace(second=0, microsecond=0))
    )


def _read(page: PageContext, field: str, typed: str) -> str:
    """Return the ledger's notation for a typed time, or the text itself if it is none, to be refused later."""
    try:
        return Notation(page.snapshot.site_history).read(field, typed)
    except RefusedError:
        return typed


def _numbered(page: PageContext, entry: Mapping[str, str]) -> dict[str, str]:
    """Return the entry with a number, if it has none. The same entry gets the same, so a double click records once."""
    facts = "\n".join(_read(page, name, entry.get(name, "")) for name in ("from", "to", "meter", "started"))
    number = "M" + hashlib.sha256(facts.encode(errors="replace")).hexdigest()[:8]
    return {**entry, "transfer": entry.get("transfer", "").strip() or number}


def _record(page: PageContext, entries: list[dict[str, str]], typed: Mapping[str, str]) -> Response:
    """Record the entries, and return the way to their days on the timeline, with what they did to the balances."""
    amend = amendment_from_options(False, typed.get("reason", "").strip())
    receipt = record_typed(
        page, TRANSFER, entries, amend, range(1, len(entries) + 1) if "trust" in typed else ()
    )
    if not receipt.recorded:
        raise ConflictError(
            "The log has had this entry already, so nothing more was recorded. "
            "If it has since been voided, bring it back on the page “Enter”."
        )
    calendar, days = page.snapshot.site_history.calendar, list[date]()
    for text in filter(
        None, (entry.get(name, "").strip() for entry in entries for name in ("started", "time"))
    ):
        moment = day_or_time(_read(page, "time", text), calendar)
        days.append(calendar.day_of(to_us(moment)) if isinstance(moment, datetime) else moment)
    last = max(days)
    if not entries[-1].get("time", "").strip():
        last = max(last, min(page.latest_day, last + timedelta(days=_USUAL_DAYS)))
    first = max(min(days), last - timedelta(days=_LONGEST_DAYS - 1))
    return see(page.link("/movements", from_=first, to=last, since=page.snapshot.position))


@router.get("/movements/new")
def start_form(page: Page, _: Recorder) -> Response:
    """Show the form for a movement that starts now, or one that has been left out."""
    return _form(page, "start", {"started": _now(page)})


@router.post("/movements/new")
def start(page: Page, _: Recorder, typed: FormValues) -> Response:
    """Record a new entry, which is running if it has no end."""
    entry = {name: typed.get(name, "") for name in (*_FIELDS, "transfer", "movement")}
    try:
        return _record(page, [_numbered(page, entry)], typed)
    except RefusedError as error:
        return _form(page, "start", typed, error)


@router.get("/movements/proposed/{id}")
def proposal_form(page: Page, _: Recorder, id: str) -> Response:
    """Show the entry that a finding proposes, to be checked and accepted."""
    found, notation = finding(page.snapshot, id), Notation(page.snapshot.site_history)
    proposed: Mapping[str, Any] = found.evidence.get("entry") or {}
    if not proposed:
        raise NotFoundError(f"Finding {found.id} proposes no movement.")
    return _form(
        page, "accept", {name: notation.write(name, proposed[name]) for name in _FIELDS}, finding=found
    )


@router.post("/movements/proposed/{id}")
def accept(page: Page, _: Recorder, id: str, typed: FormValues) -> Response:
    """Record the entry that a finding proposes, as the form has it."""
    found, given = finding(page.snapshot, id), {name: typed.get(name, "") for name in _FIELDS}
    try:
        number = proposed_entry(found, given)["transfer"]
        return _record(page, [given | {"transfer": str(number)}], typed)
    except RefusedError as error:
        return _form(page, "accept", typed, error, finding=found)


def _open_entry(page: PageContext, position: int) -> dict[str, str]:
    """Return the open entry at a position, as it would be typed."""
    event = page.snapshot.log.event(position)
    if not is_open(event):
        raise NotFoundError(f"There is no running movement at position {position}.")
    notation = Notation(page.snapshot.site_history)
    present = page.snapshot.site_history.renames.to_present(TRANSFER)
    return {
        name: notation.write(name, present.get(name, {}).get(value, value))
        for name, value in as_read(event).items()
    }


@router.get("/movements/{position}")
def ending_form(page: Page, _: Recorder, position: AtPosition) -> Response:
    """Show the form that ends or swings a running movement."""
    entry = _open_entry(page, position)
    latest_version(page.snapshot.log, position)  # refuses one that has been ended meanwhile
    typed = {"time": _now(page), "from": entry["from"], "to": entry["to"]}
    return _form(page, "end", typed, entry=entry, at=position)


@router.post("/movements/{position}")
def end_or_swing(page: Page, _: Recorder, position: AtPosition, typed: FormValues) -> Response:
    """End a running movement. A swing also starts the next at that instant, on the new route: both or neither."""
    entry, time = _open_entry(page, position), typed.get("time", "").strip()
    entries, route = [entry | {"time": time}], {end: typed.get(end, entry[end]) for end in ("from", "to")}
    is_swing, is_rerouted = "swing" in typed, any(route[end] != entry[end] for end in route)
    try:
        if len(_read(page, "time", time)) <= len("YYYY-MM-DD"):
            problem = Problem("expected a day and a time of day", column="time", value=time)
            raise RefusedError("Nothing was recorded.", [problem])
        if is_swing and not is_rerouted:
            raise RefusedError("A swing needs another source or another destination.")
        if is_rerouted and not is_swing:
            raise RefusedError("You chose another route. Press “Swing it”, or put the route back and end it.")
        if is_swing:
            entries.append(_numbered(page, entry | route | {"started": time, "transfer": ""}))
        return _record(page, entries, typed)
    except RefusedError as error:
        return _form(page, "end", typed, error, entry=entry, at=position)
