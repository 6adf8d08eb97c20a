"""The pages that show how the site is set up, and the forms that change it. `setup_changes` takes those forms."""

import io
import zipfile
from datetime import date
from typing import Annotated, Any, NamedTuple

from fastapi import APIRouter, Query, Response

from api.http.models import Day
from api.http.problems import ProblemDetails
from api.web.context import Page
from ingest.site.entry_sheets import template_headings
from ingest.site.export import site_files
from ingest.site.keys import SECTIONS, SETTINGS, Key, keys_of
from ledger.errors import NotFoundError, one_of
from ledger.events.administrative import SiteChanged
from ledger.events.measurements import KINDS
from ledger.events.times import to_us
from ledger.site.history import FactPath, facts_of
from ledger.site.renames import RENAMABLE
from ledger.site.site import Site
from ledger.site.validation import REFERENCES
from ledger.uncertainty.default_budgets import CLASSES

router = APIRouter()

_SPARE_BUDGET_LINES = 3
_HINTS = {
    "aliases": "As files spell it. Put a semicolon between several.",
    "budget": "How well it measures. Blank is the built-in budget of its kind.",
    "density15_kg_m3": "Used only where no sample serves.",
    "price_per_t": "Gives losses in money.",
    "measures": "Volume as observed, volume already corrected to a base, or mass.",
    "from": "Blank if each ticket says.",
    "factor": "True over shown.",
    "unit": "m3, L, bbl or gal; for mass kg, t, lb or long_ton.",
    "holdup_t": "How far its undeclared contents wander. 0 for a junction.",
    "role": "A trader both supplies and buys.",
    "dip_window": "A dip this long after the day starts still closes the day before.",
    "default_units": "For columns that state none, such as kg; mm",
    "roof": "Such as { weight_in_air_kg = 52000, critical_zone_mm = [1500, 1800] }",
    "recipe_pct": "Such as { reformate = 60, alkylate = 40 }",
}


class Control(NamedTuple):
    """A key on a form: its text, what a blank stands for, and the values to choose from if they are few."""

    key: Key
    text: str
    blank: str
    choices: list[str] | None
    hint: str


def today(page: Page) -> date:
    """Return the accounting day that it is now."""
    return page.snapshot.site_history.calendar.day_of(to_us(page.service.clock()))


def known_section(section: str) -> str:
    """Return the name if it is that of a section which the pages can change, and otherwise refuse it."""
    if section not in SECTIONS | SETTINGS:
        raise NotFoundError(f"The set-up has no {section!r}; {one_of(section, SECTIONS | SETTINGS)}")
    return section


def fact_path(section: str, name: str, key: str) -> FactPath:
    """Return where a key's value is among the site's facts."""
    return (section, key) if section in SETTINGS else (section, name, key)


def shown_texts(site: Site, section: str, name: str) -> dict[str, str]:
    """Return the text of each of an entry's controls, by the control's name."""
    facts, keys, mark = facts_of(site), keys_of(section), site.files.decimal_mark
    if section == "budgets":
        lines = enumerate(facts.get((section, name), ()))
        return {
            f"{n}.{key}": keys[key].shown(value, mark) for n, line in lines for key, value in line.items()
        }
    return {key: keys[key].shown(facts.get(fact_path(section, name, key)), mark) for key in keys}


def price_texts(site: Site) -> dict[str, str]:
    """Return the text of each product's price, by the name of its control."""
    key = keys_of("products")["price_per_t"]
    return {
        f"price.{name}": key.shown(product.price_per_t, site.files.decimal_mark)
        for name, product in sorted(site.products.items())
    }


def _choices(site: Site, key: Key) -> list[str] | None:
    if key.name in REFERENCES:
        own = sorted(name for section in REFERENCES[key.name] for name in site.section(section))
        return own + sorted(CLASSES.keys() - own) if key.name == "budget" else own
    if key.type == "switch":
        return ["yes", "no"]
    return list(map(str, key.choices)) if key.type == "choice" else None


def _has_measurements(page: Page) -> bool:
    return any(map(page.snapshot.records.has, KINDS.values()))


def show(
    page: Page,
    template: str,
    on: date,
    typed: dict[str, str] | None = None,
    refusal: ProblemDetails | None = None,
    **values: Any,
) -> Response:
    """Return a page of set-up. After a refusal, `typed` has what its form held."""
    # Until there are measurements, there is no past to keep as it was.
    start = {"holds_from": str(on)} if _has_measurements(page) else {"reason": "first set-up"}
    return page.show(
        template,
        refusal.status if refusal else 200,
        on=on,
        sections=SECTIONS,
        refusal=refusal,
        typed={"holds_from": "", "reason": "", "seen": str(page.snapshot.position), "kept": ""}
        | start
        | (typed or {}),
        **values,
    )


def overview_page(
    page: Page, on: date, typed: dict[str, str] | None = None, refusal: ProblemDetails | None = None
) -> Response:
    """Return the first page of set-up, which takes spreadsheets too."""
    snapshot = page.snapshot
    return show(
        page,
        "setup",
        on,
        typed,
        refusal,
        site=snapshot.site_history.on(on),
        is_new=not _has_measurements(page),
        history=snapshot.log.read(SiteChanged, snapshot.position)[:-11:-1],
        earliest=date.min,
    )


def entry_page(
    page: Page,
    section: str,
    name: str,
    on: date,
    typed: dict[str, str] | None = None,
    refusal: ProblemDetails | None = None,
) -> Response:
    """Return the form of an entry, of a section of settings, or with no name of a new entry."""
    site, about = page.snapshot.site_history.on(on), (SECTIONS | SETTINGS)[known_section(section)]
    if name and (section in SETTINGS or name not in site.section(section)):
        raise NotFoundError(f"On {on} the site has no {about.noun} {name!r}.")
    texts = shown_texts(site, section, name) | (typed or {})

    def controls(prefix: str = "") -> list[Control]:
        return [
            Control(
                key,
                texts.get(prefix + key.name, ""),
                key.shown(key.default, site.files.decimal_mark),
                _choices(site, key),
                _HINTS.get(key.name, "As in a site file." * (key.type == "toml")),
            )
            for key in keys_of(section).values()
        ]

    filled = [
        int(line) for key, text in texts.items() if text and (line := key[:3].partition(".")[0]).isdecimal()
    ]
    lines = range(max(filled, default=-1) + 1 + _SPARE_BUDGET_LINES) if section == "budgets" else ()
    return show(
        page,
        "setup_entry",
        on,
        typed,
        refusal,
        section=section,
        about=about,
        name=name,
        can_be_renamed=section in RENAMABLE,
        is_settings=section in SETTINGS,
        fields=controls(),
        lines=[controls(f"{n}.") for n in lines],
        table=site.tanks[name].table if section == "tanks" and name else None,
    )


def prices_page(
    page: Page, on: date, typed: dict[str, str] | None = None, refusal: ProblemDetails | None = None
) -> Response:
    """Return the form of all the prices."""
    history = page.snapshot.site_history
    facts = [fact for fact in history.facts if fact.path[2:] == ("price_per_t",) and fact.holds_from <= on]
    since = {fact.path[1]: fact.holds_from for fact in facts}
    return show(
        page,
        "setup_prices",
        on,
        typed,
        refusal,
        prices=price_texts(history.on(on)),
        since={name: day for name, day in since.items() if day > date.min},
    )


def download(name: str, content: bytes, media_type: str = "text/csv") -> Response:
    """Return a file for the browser to save. `name` is of the product's own making, and needs no escaping."""
    return Response(
        content, media_type=media_type, headers={"Content-Disposition": f'attachment; filename="{name}"'}
    )


@router.get("/setup")
def overview(page: Page, on: Day | None = None) -> Response:
    """Show what the site has, what it still lacks, and its last changes."""
    return overview_page(page, on or today(page))


@router.get("/setup/list")
def entries(page: Page, section: str = "tanks", on: Day | None = None) -> Response:
    """Show a section's entries, with their usual keys."""
    on = on or today(page)
    if known_section(section) in SETTINGS:
        return entry_page(page, section, "", on)
    site = page.snapshot.site_history.on(on)
    facts, names = facts_of(site), sorted(site.section(section))
    keys = [keys_of(section)[name] for name in SECTIONS[section].usual]
    rows = (
        [(name, line) for name in names for line in facts[section, name] or [{}]]
        if section == "budgets"
        else [
            (name, {key.name: facts.get((section, name, key.name), key.default) for key in keys})
            for name in names
        ]
    )
    return show(page, "setup_list", on, section=section, keys=keys, rows=rows, mark=site.files.decimal_mark)


@router.get("/setup/entry")
def entry(
    page: Page, section: str = "tanks", name: Annotated[str, Query(alias="id")] = "", on: Day | None = None
) -> Response:
    """Show the form of an entry, or with no id that of a new one. An upload's link fills in part of it."""
    query = page.request.query_params
    typed = {key: query[key] for key in ("new_id", "role", "holds_from", "reason", "kept") if key in query}
    return entry_page(page, section, name, on or today(page), typed)


@router.get("/setup/prices")
def prices(page: Page, on: Day | None = None) -> Response:
    """Show every product's price, to be changed together."""
    return prices_page(page, on or today(page))


@router.get("/setup/template")
def template(section: str = "tanks") -> Response:
    """Return a blank spreadsheet for a section."""
    if section not in SECTIONS:
        raise NotFoundError(f"There is no template for {section!r}; {one_of(section, SECTIONS)}")
    header = ",".join(f'"{text}"' for text in template_headings(section))
    return download(f"{section}.csv", f"{header}\r\n".encode("utf-8-sig"))


@router.get("/setup/export")
def export(page: Page, on: Day | None = None) -> Response:
    """Return the site file and its tables, in a zip."""
    on, content = on or today(page), io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in site_files(page.snapshot.site_history.on(on)).items():
            archive.writestr(name, text)
    return download(f"site-{on}.zip", content.getvalue(), "application/zip")
