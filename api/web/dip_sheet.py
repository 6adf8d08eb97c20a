"""The dip sheet: one form for all the tanks, each beside its last reading."""

import re
from collections import defaultdict
from collections.abc import Mapping
from datetime import date, datetime, timedelta
from typing import Annotated, Any, NamedTuple

from fastapi import APIRouter, Query, Response

from api.http.dependencies import Recorder
from api.http.models import Day
from api.http.problems import problem_of
from api.text.remedies import on_entry_form
from api.web.context import Page, PageContext, see
from api.web.notation import Notation
from api.web.typed_entries import FormValues, is_question, record_typed
from ledger.book import Snapshot
from ledger.errors import Problem, RefusedError
from ledger.events.measurements import SPOT_TEMPERATURES, TANK_DIP
from ledger.events.times import to_us
from ledger.recording import amendment_from_options
from ledger.site.equipment import Tank
from ledger.site.history import SiteHistory
from ledger.site.site import Site
from reconcile.reports.movement_log import products_held

router = APIRouter()

Count = Annotated[int | None, Query(ge=0)]
Dip = dict[str, Any]
_GAUGES = ("level_mm", "ullage_mm", "volume_m3")
# Asked of a tank only if its last dip had them.
_EXTRAS = ("ambient_c", "vapour_temperature_c", "vapour_pressure_kpaa", "vapour_density_kg_m3")


class SheetRow(NamedTuple):
    """A tank's line: the fields to fill in, its dip `before` this round, and any that this round has `taken`."""

    tank: str
    product: str
    fields: list[str]
    before: Dip | None
    taken: Dip | None


def dipped_tanks(site: Site) -> dict[str, Tank]:
    """Return the tanks in order of name, without the yards of solids, whose stock is declared."""
    return {
        name: tank
        for name, tank in sorted(site.tanks.items())
        if tank.table or site.products[tank.product].family != "solid"
    }


def _last_dips(snapshot: Snapshot, until_us: int) -> dict[str, Dip]:
    """Return each tank's last dip up to an instant."""
    latest = "(tank, time) IN (SELECT (tank, max(time)) FROM tank_dip WHERE time <= $until GROUP BY tank)"
    return {dip["tank"]: dip for dip in snapshot.records.select(TANK_DIP, latest, until=until_us).to_dicts()}


def _fields(tank: Tank, last: Dip) -> list[str]:
    """Return what to ask of a tank: what its last dip gave, or else what its table is entered with."""

    def given(*names: str) -> list[str]:
        return [name for name in names if last.get(name) is not None]

    return [
        *(given(*_GAUGES)[:1] or [tank.table.gauge if tank.table else "volume_m3"]),
        *(given("temperature_c", *SPOT_TEMPERATURES) or ["temperature_c"]),
        *(given("water_m3") or ["water_mm"]),
        *(given("api_gravity", "density20_kg_m3")[:1] or ["density15_kg_m3"]),
        *given(*_EXTRAS),
    ]


def sheet_rows(snapshot: Snapshot, day: date) -> list[SheetRow]:
    """Return a row for each tank, for the round of dips that closes the day."""
    end_us = snapshot.site_history.calendar.end_us(day)
    site = snapshot.site_history.at(end_us)
    opens_us = end_us - site.settings.dip_window_us
    before, latest = (_last_dips(snapshot, us) for us in (opens_us - 1, end_us + site.settings.dip_window_us))
    rows, held = [], products_held(snapshot, end_us)
    for name, tank in dipped_tanks(site).items():
        last = latest.get(name, {})
        taken = last if last and last["time"] >= opens_us else None
        rows.append(SheetRow(name, held[name], _fields(tank, last), before.get(name), taken))
    return rows


def _due_day(page: PageContext) -> date:
    """Return the day whose closing dips are being taken, or were taken last."""
    history = page.snapshot.site_history
    soon_us = to_us(page.service.clock()) + history.latest.settings.dip_window_us
    return history.calendar.day_of(soon_us + 1) - timedelta(days=1)


def _sheet(
    page: PageContext, day: date, typed: Mapping[str, str], status: int = 200, **values: Any
) -> Response:
    history = page.snapshot.site_history
    rows = sheet_rows(page.snapshot, day)
    time = Notation(history).write("time", history.calendar.end_us(day))
    shown: dict[str, Any] = {
        "refusal": None,
        "faults": {},
        "questions": {},
        "recorded": None,
        "repeated": None,
    } | values
    return page.show(
        "dips", status, day=day, step=timedelta(days=1), rows=rows, typed={"time": time, **typed}, **shown
    )


@router.get("/enter/dips")
def dip_sheet(
    page: Page, _: Recorder, day: Day | None = None, recorded: Count = None, repeated: Count = None
) -> Response:
    """Show the sheet for the dips that close a day. The counts are those of the sheet that was just sent."""
    return _sheet(page, day or _due_day(page), {}, recorded=recorded, repeated=repeated)


def _filled_in(typed: Mapping[str, str], history: SiteHistory) -> dict[str, dict[str, str]]:
    """Return the values of each tank that has any. An input is named FIELD:TANK."""
    dips: dict[str, dict[str, str]] = defaultdict(dict)
    for key, value in typed.items():
        field, _, tank = key.partition(":")
        if tank and field in TANK_DIP.schema and value.strip():
            dips[tank][field] = value
    return {
        tank: dip
        | {"tank": tank, "time": _own_time(dip.get("time", "").strip(), typed.get("time", ""), history)}
        for tank, dip in dips.items()
    }


def _own_time(own: str, of_sheet: str, history: SiteHistory) -> str:
    """Return when a tank was dipped. A bare time of day is the one nearest to the sheet's, even over midnight."""
    if not (clock := re.fullmatch(r"([01]?[0-9]|2[0-3])[:.]([0-5][0-9])", own)):
        return own or of_sheet
    try:
        sheet = datetime.fromisoformat(Notation(history).read("time", of_sheet)).replace(tzinfo=None)
        same_day = sheet.replace(hour=int(clock[1]), minute=int(clock[2]), second=0, microsecond=0)
        return str(same_day + timedelta(days=round((sheet - same_day) / timedelta(days=1))))
    except (RefusedError, ValueError, OverflowError):
        return of_sheet  # which is then refused, for what is wrong with it


@router.post("/enter/dips")
def record_sheet(page: Page, _: Recorder, typed: FormValues, day: Day | None = None) -> Response:
    """Record the rows that are filled in, all or none; or show the sheet again with each fault at its tank."""
    day, dips = day or _due_day(page), _filled_in(typed, page.snapshot.site_history)
    tanks = list(dips)
    # A tick confirms the very values that were questioned, and lapses if one is changed.
    seals = {tank: "|".join(dip.values()) for tank, dip in dips.items()}
    trusted = [n for n, tank in enumerate(tanks, 1) if typed.get(f"trust:{tank}") == seals[tank]]
    try:
        if not dips:
            raise RefusedError("No tank is filled in, so nothing was recorded.")
        amend = amendment_from_options(False, typed.get("reason", "").strip())
        receipt = record_typed(page, TANK_DIP, list(dips.values()), amend, trusted)
    except RefusedError as error:
        faults: dict[str, list[Problem]] = defaultdict(list)
        for problem in error.problems:
            faults[tanks[problem.row - 1] if problem.row else ""].append(problem)
        asked = {tank for tank, found in faults.items() if tank and any(map(is_question, found))}
        questions = {tank: seals[tank] for tank in asked | {tanks[n - 1] for n in trusted}}
        refusal = problem_of(error, on_entry_form)
        return _sheet(page, day, typed, refusal.status, refusal=refusal, faults=faults, questions=questions)
    return see(
        page.link("/enter/dips", day=day, recorded=receipt.recorded, repeated=receipt.already_recorded)
    )
