"""A single reading, described by columns of a measurement file and keys of the site file."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, get_args

import polars as pl

from ledger.calculator.unrecorded import checked_rows, project_unrecorded
from ledger.errors import Problem, RefusedError, one_of
from ledger.events.fields import FIELDS, MOL_PCT
from ledger.events.measurements import DOCUMENT, METER_TICKET, METERED, SAMPLE, TANK_DIP, WEIGHING, Kind
from ledger.projections.project import Quantities
from ledger.remedies import Action, Remedy
from ledger.site.equipment import Meter, Scale, Tank
from ledger.site.products import Family, Product
from ledger.site.site import Site
from ledger.site.validation import validate_site

# Each kind, with the columns that give it away. The first that fits is taken.
_IDENTIFYING_COLUMNS = {
    WEIGHING: ("scale", "gross_kg", "tare_kg", "net_kg"),
    TANK_DIP: ("tank", "level_mm", "ullage_mm", "table"),
    DOCUMENT: ("quantity",),
    METER_TICKET: ("meter", *METERED),
}
_KEYS = {
    "site": ("coverage", "currency", "atmosphere_kpaa", "air_density_kg_m3"),
    "products": tuple(Product.model_fields),
    "scales": tuple(Scale.model_fields),
    "tanks": tuple(Tank.model_fields),
    "meters": tuple(Meter.model_fields),
    "documents": ("budget",),
}
_TEXT_KEYS = ("tables", "budget", "currency")
# What these columns say cannot change one reading's figure.
_IRRELEVANT_COLUMNS = (
    "time",
    "started",
    "from",
    "to",
    "movement",
    "stage",
    "point",
    "owner",
    "duty_status",
    "series",
)
SOURCE, DESTINATION = "(from)", "(to)"


@dataclass(frozen=True)
class Reading:
    """A single measurement, with a site made up around it.

    `rows` has the one row, and `analysis` the sample that gives its composition, if any.
    """

    site: Site
    kind: Kind
    rows: pl.DataFrame
    analysis: pl.DataFrame | None

    @property
    def row(self) -> dict[str, Any]:
        """The reading's columns by name."""
        return self.rows.row(0, named=True)

    @property
    def product(self) -> Product:
        """The product measured."""
        return self.site.products[self.row["product"]]

    def convert(self, rows: pl.DataFrame | None = None) -> tuple[pl.DataFrame, Quantities]:
        """Return the converted row of the reading, or those of its variants in order; and their quantities."""
        measured = {self.kind: self.rows if rows is None else rows}
        quantities = project_unrecorded(
            self.site, measured | ({} if self.analysis is None else {SAMPLE: self.analysis})
        )
        found = quantities.dips if self.kind is TANK_DIP else quantities.flows.filter(kind=self.kind.name)
        return found.sort("position"), quantities


def convert_or_refuse(reading: Reading) -> tuple[pl.DataFrame, Quantities]:
    """Return what `Reading.convert` does. Refuses a reading that gets no figure, and says why."""
    rows, quantities = reading.convert()
    if problem := rows["problem"][0]:
        raise RefusedError(f"The reading has no figure: {problem}.")
    return rows, quantities


def settings_of(pairs: Sequence[str]) -> dict[str, str]:
    """Return NAME=VALUE pairs as a mapping. Refuses a malformed pair, or a name given twice."""
    settings: dict[str, str] = {}
    for pair in pairs:
        name, _, value = (part.strip() for part in pair.partition("="))
        if not name or not value:
            raise RefusedError(f"{pair!r} is not NAME=VALUE, such as temperature_c=21.5.")
        if name in settings:
            raise RefusedError(f"{name} is given twice.")
        settings[name] = value
    return settings


def description_from(site: Site | None) -> dict[str, Any]:
    """Return a site's description to add to, with a place for product to come from and one to go to."""
    description: dict[str, Any] = (
        site.model_dump(mode="json", by_alias=True, exclude_defaults=True)
        if site
        else {"site": {"name": "calc", "timezone": "UTC"}}
    )
    description.setdefault("units", {}).update({SOURCE: {}, DESTINATION: {}})
    return description


def reading_of(settings: Mapping[str, str], site: Site | None, read_table: Callable[[str], Any]) -> Reading:
    """Return the reading that the settings describe.

    A name that is both a column and a key is the column. Keys replace those of `site`. `read_table` reads the
    capacity table that `table` names.
    """
    kind = next((kind for kind, names in _IDENTIFYING_COLUMNS.items() if settings.keys() & names), None)
    if kind is None:
        raise RefusedError(
            "Give a reading: net_kg or gross_kg for a weighing; level_mm or ullage_mm for a dip; "
            "volume_m3, volume15_m3 or mass_kg for a meter; or quantity, unit and basis for a document."
        )
    column, section = kind.instrument or ("", "documents")
    row, keys = _split_settings(settings, kind, section)
    if "table" in keys[section]:
        keys[section]["table"] = read_table(settings["table"])
    description = description_from(site)
    description["site"] |= keys["site"]
    entry = description.setdefault(section, {})
    if column:
        if site and column in row and row[column] not in entry:
            raise RefusedError(f"The site has no {column} {row[column]!r}; {one_of(row[column], entry)}")
        entry = entry.setdefault(row.setdefault(column, column), {})
    products = description.setdefault("products", {})
    if site and "product" in row and row["product"] not in products:
        raise RefusedError(f"The site has no product {row['product']!r}; {one_of(row['product'], products)}")
    name = row.setdefault("product", entry.get("product", "product"))
    products[name] = products.get(name, {}) | keys["products"]
    if "family" not in products[name]:
        families = ", ".join(get_args(Family))
        raise RefusedError(
            f"Say what the product is: family= one of {families}; or product= one of a site's.",
            remedies=[Remedy(Action.SITE, "to name a site")],
        )
    entry |= keys[section] | ({"product": name} if kind is TANK_DIP else {})
    site = validate_site(description, None, [])

    shares = {name: row.pop(name) for name in MOL_PCT if name in row}
    if kind is not TANK_DIP:
        row |= {"from": SOURCE, "to": DESTINATION, str(kind.number): "1"}
    sample = {"sample": "1", "of": name, **shares}
    return Reading(
        site, kind, checked_rows(kind, [row], site), checked_rows(SAMPLE, [sample], site) if shares else None
    )


def _split_settings(
    settings: Mapping[str, str], kind: Kind, section: str
) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    """Return the settings that are columns of the row, and those that are keys, by section of the site."""
    columns = [name for name in (*kind.schema, *MOL_PCT) if name not in _IRRELEVANT_COLUMNS]
    keys: dict[str, dict[str, Any]] = {name: {} for name in (section, "products", "site")}
    row: dict[str, Any] = {}
    problems = []
    for name, text in settings.items():
        if name in columns:
            row[name] = _number(text) if FIELDS[name].type == "number" else text
            if row[name] is None:
                problems.append(Problem("expected a number, such as 1234.5", None, None, name, text))
        elif owner := next((each for each in keys if name in _KEYS[each]), None):
            value = {"true": True, "false": False}.get(text, _number(text))
            keys[owner][name] = text if value is None or name in _TEXT_KEYS else value
        else:
            known = [*columns, *(key for each in keys for key in _KEYS[each])]
            problems.append(
                Problem(f"means nothing in a {kind.name}; {one_of(name, known)}", None, None, name)
            )
    if problems:
        raise RefusedError("The reading was refused.", problems)
    return row, keys


def _number(text: str) -> float | None:
    """Return the text as a finite number, or None if it is not one."""
    try:
        return value if math.isfinite(value := float(text)) else None
    except ValueError:
        return None
