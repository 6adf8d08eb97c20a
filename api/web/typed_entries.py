"""Record what was typed into a form, after questioning any value that can hardly be right."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Annotated

from fastapi import Depends, Request

from api.text.numbers import significant
from api.web.context import PageContext
from api.web.notation import Notation
from ingest.records import record_entries
from ledger.errors import Problem, RefusedError
from ledger.events.measurements import SPOT_TEMPERATURES, TANK_DIP, Kind
from ledger.events.times import MAX_TIME_US, parse_moment, to_us
from ledger.recording import Amendment, Receipt
from ledger.remedies import Action, Remedy
from ledger.site.history import SiteHistory
from reconcile.reports.movement_log import products_held

TRUST = Remedy(Action.TRUST, "if it is right as it stands")
# Wide enough for any climate and for heated storage, so that only a slip of the finger falls outside.
_STORED_AT_C = {"lng": (-170, -140), "lpg": (-55, 60), "bitumen": (-50, 260), "special": (-170, 260)}
_USUALLY_STORED_AT_C = (-50, 130)


async def _form_values(request: Request) -> dict[str, str]:
    return {name: value for name, value in (await request.form()).items() if isinstance(value, str)}


FormValues = Annotated[dict[str, str], Depends(_form_values)]


def record_typed(
    page: PageContext,
    kind: Kind,
    rows: Sequence[Mapping[str, str]],
    amend: Amendment | None = None,
    trusted: Collection[int] = (),
) -> Receipt:
    """Record all the rows or none, and return the receipt.

    Problems count the rows from 1, and so does `trusted`, which has those whose odd values a person has confirmed.
    """
    book, history = page.service.book, page.snapshot.site_history
    notation, entries, problems = Notation(history), [], []
    held = products_held(page.snapshot, MAX_TIME_US) if kind is TANK_DIP else {}
    for number, row in enumerate(rows, 1):
        entry = {"kind": kind.name}
        for name in (name for name in kind.schema if name in row):
            try:
                entry[name] = notation.read(name, row[name])
            except RefusedError as error:
                problems.append(Problem(error.summary, None, number, name, row[name]))
        if kind is TANK_DIP and number not in trusted:
            problems += [
                Problem(doubt, None, number, name, row[name], (TRUST,))
                for name, doubt in _doubts_of_dip(entry, history, held)
            ]
        entries.append(entry)
    if problems:
        raise RefusedError("Some values need another look, and nothing was recorded.", problems)
    try:
        return record_entries(book, entries, page.user.name, amend)
    except RefusedError as error:
        error.problems, found = (
            [each for each in error.problems if not (each.row in trusted and is_question(each))],
            error.problems,
        )
        if error.problems or not found:
            raise
    return record_entries(book, entries, page.user.name, amend, trust=True)


def is_question(problem: Problem) -> bool:
    """Return whether a person may overrule the problem, having checked the value."""
    return any(remedy.action is Action.TRUST for remedy in problem.remedies)


def _doubts_of_dip(
    entry: Mapping[str, str], history: SiteHistory, held: Mapping[str, str]
) -> Iterator[tuple[str, str]]:
    """Yield each field whose value the tank or its product can hardly have, and why."""
    try:
        site = history.at(to_us(parse_moment(entry.get("time", ""), history.calendar.zone)))
    except RefusedError:
        site = history.latest
    if not (tank := site.tanks.get(entry.get("tank", ""))):
        return
    product = entry.get("product") or held[entry["tank"]]
    family = site.products[product].family if product in site.products else ""
    usual = f"what {product} is stored at", "°C", *_STORED_AT_C.get(family, _USUALLY_STORED_AT_C)
    ranges: dict[str, tuple[str, str, float, float]] = dict.fromkeys(
        ("temperature_c", *SPOT_TEMPERATURES), usual
    )
    if table := tank.table:
        low_mm, high_mm = min(table.gauge_mm), max(table.gauge_mm)
        ranges[table.gauge] = "the tank's table", "mm", low_mm, high_mm
        if height_mm := tank.reference_height_mm:
            other = "ullage_mm" if table.gauge == "level_mm" else "level_mm"
            ranges[other] = "the tank's table", "mm", height_mm - high_mm, height_mm - low_mm
    if full_m3 := tank.total_volume_m3 or (table and max(table.volume_m3)):
        ranges["volume_m3"] = "what the tank holds", "m³", 0, full_m3
    for name, (what, unit, low, high) in ranges.items():
        with suppress(ValueError):  # what is no number is refused later, as such
            if not low <= float(entry.get(name, "")) <= high:
                ends = (significant(end).replace(",", " ") or "0" for end in (low, high))
                yield name, f"this is outside {what}, {' to '.join(ends)} {unit}"
