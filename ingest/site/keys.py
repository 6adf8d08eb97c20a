"""The keys of the site file as people meet them in a form or a spreadsheet: labelled, and typed as text.

The keys and their types come from the site's models, so a new key can be set without a change here.
"""

import tomllib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal, get_args, get_origin

import polars as pl
import tomlkit
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from ingest.cells.numbers import parse_numbers
from ingest.cells.words import match_key
from ledger.errors import one_of
from ledger.site.equipment import Instrument, Lab, Meter, Scale, Tank
from ledger.site.products import Product
from ledger.site.site import FileConventions, Party, Settings, Unit
from ledger.uncertainty.budget_lines import BudgetLine

# A value of "toml" has parts, and is typed as it would be in the site file.
KeyType = Literal["text", "number", "choice", "switch", "names", "table", "toml"]


@dataclass(frozen=True)
class Section:
    """A section of the site file. `model` is that of an entry, and `usual` the keys that most sites fill in."""

    title: str
    noun: str
    model: type[BaseModel]
    usual: tuple[str, ...]


SECTIONS = {
    "products": Section(
        "Products", "product", Product, ("family", "density15_kg_m3", "price_per_t", "aliases")
    ),
    "parties": Section("Parties", "party", Party, ("role", "aliases")),
    "tanks": Section(
        "Tanks", "tank", Tank, ("product", "table", "budget", "safe_fill_m3", "heel_m3", "aliases")
    ),
    "units": Section("Process units", "unit", Unit, ("holdup_t", "aliases")),
    "meters": Section(
        "Meters", "meter", Meter, ("measures", "from", "to", "product", "factor", "unit", "budget", "aliases")
    ),
    "scales": Section("Scales", "scale", Scale, ("budget", "interval_kg", "aliases")),
    "labs": Section("Labs", "lab", Lab, ("budget", "density_method", "aliases")),
    "budgets": Section(
        "Budgets", "budget", BudgetLine, ("input", "systematic", "random", "drift", "over", "shared")
    ),
}
# These have keys of their own, and no entries.
SETTINGS = {
    "site": Section(
        "The site",
        "site",
        Settings,
        ("name", "day_starts", "currency", "dip_window", "approve_closes", "approve_adjustments"),
    ),
    "files": Section("How files are written", "files", FileConventions, tuple(FileConventions.model_fields)),
    "documents": Section("Documents", "documents", Instrument, ("budget",)),
}
# A time zone cannot change, and a contract's LNG tables come only with a site file.
_NOT_OFFERED = ("timezone", "density_tables")
_LABELS = {
    "aliases": "Other names",
    "approve_adjustments": "A second person approves adjustments",
    "approve_closes": "A second person approves closes",
    "budget": "Budget",
    "ccf_decimals": "Decimals of the CCF",
    "checks": "Checks the meter",
    "coverage": "Coverage factor, k",
    "density15_kg_m3": "Density at 15 °C, kg/m³",
    "factor": "Meter factor",
    "holdup_t": "Hold-up, t",
    "mpe_line": "OIML R 117 line",
    "oiml_class": "OIML class",
    "price_per_t": "Price per tonne",
    "table": "Capacity table",
    "tables": "Edition of the tables",
    "unit": "Register's unit",
}
_UNITS = {
    "_kg_m3": "kg/m³",
    "_mj_m3": "MJ/m³",
    "_mj_kg": "MJ/kg",
    "_kg_kmol": "kg/kmol",
    "_per_c": "per °C",
    "_m3": "m³",
    "_mm": "mm",
    "_kg": "kg",
    "_t": "t",
    "_c": "°C",
    "_pct": "%",
    "_kpaa": "kPa absolute",
    "_kpag": "kPa gauge",
}
_SWITCH = {"yes": True, "true": True, "no": False, "false": False}


@dataclass(frozen=True)
class Key:
    """A key of a section's entries. `default` is what holds where it is not given, as JSON."""

    name: str
    label: str
    type: KeyType
    choices: tuple[Any, ...]
    required: bool
    default: Any

    def shown(self, value: Any, decimal_mark: str | None = None) -> str:
        """Return a value of this key as the text that `parsed` reads back; blank for None."""
        if value is None or value in ([], {}):
            return ""
        if self.type == "table":
            return str(value["name"])
        if isinstance(value, bool):
            return "yes" if value else "no"
        if isinstance(value, float):
            return repr(value).removesuffix(".0").replace(".", decimal_mark or ".")
        if self.type == "names":
            return "; ".join(value)
        if isinstance(value, dict | list):
            holder = tomlkit.array()
            holder.append(value)
            return holder.as_string()[1:-1]
        return str(value)

    def parsed(self, text: str, decimal_mark: str | None = None) -> Any:
        """Return the value that a text stands for; None if it is blank. Raises ValueError with what was expected.

        A number that could be read in two ways, as 1,250 can, must be written with `decimal_mark`.
        """
        if not (text := text.strip()):
            return None
        if self.type == "number":
            return _number(text, decimal_mark)
        if self.type == "names":
            return [name.strip() for name in text.split(";") if name.strip()]
        if self.type in ("choice", "switch"):
            choices = _SWITCH if self.type == "switch" else {str(each): each for each in self.choices}
            meant = [each for each in choices if each == text or match_key(each) == match_key(text) != ""]
            if not meant:
                raise ValueError(f"expected one of the choices; {one_of(text, choices)}")
            return choices[meant[0]]
        if self.type == "toml" and text[0] in "{[":
            try:
                return tomllib.loads(f"value = {text}")["value"]
            except (ValueError, RecursionError):
                raise ValueError(
                    "expected it as in a site file, such as { key = 1.5, other = [1, 2] }"
                ) from None
        return text


def _number(text: str, decimal_mark: str | None) -> float:
    numbers = parse_numbers(pl.Series([text]))
    if numbers.suffixes is not None and numbers.suffixes[0]:
        raise ValueError("expected a number alone, in the unit that is asked for")
    if numbers.ambiguous[0] and not (decimal_mark and decimal_mark in text):
        raise ValueError(
            "this could be thousands or decimals; write thousands with no mark, or add a 0 to decimals"
        )
    value: float | None = numbers.values(decimal_mark)[0]
    if value is None:
        raise ValueError("expected a number")
    return value


def label_of(key: str) -> str:
    """Return a key in words, with its unit: "Safe fill, m³" for safe_fill_m3."""
    suffix = next((each for each in _UNITS if key.endswith(each)), "")
    words = key.removesuffix(suffix).replace("_", " ").capitalize()
    return _LABELS.get(key) or (f"{words}, {_UNITS[suffix]}" if suffix else words)


def _alternatives(annotation: Any) -> Iterator[Any]:
    """Yield the types that an annotation allows, without their constraints and without None."""
    if get_origin(annotation) in (None, Literal, tuple, dict):
        yield from [] if annotation is type(None) else [annotation]
    else:
        arguments = get_args(annotation)
        for each in arguments[:1] if hasattr(annotation, "__metadata__") else arguments:
            yield from _alternatives(each)


def _key(name: str, field: FieldInfo) -> Key:
    types = list(_alternatives(field.annotation))
    choices = tuple(choice for each in types if get_origin(each) is Literal for choice in get_args(each))
    kind: KeyType = "text"
    if name == "table":
        kind = "table"
    elif name in ("aliases", "methods", "default_units"):
        kind = "names"
    elif any(get_origin(each) in (tuple, dict) or hasattr(each, "model_fields") for each in types):
        kind = "toml"
    elif choices:
        kind = "choice"
    elif types in ([bool], [float]):
        kind = "switch" if types == [bool] else "number"
    default = None if field.is_required() else field.get_default(call_default_factory=True)
    default = list(default) if isinstance(default, tuple) else default
    return Key(name, label_of(name), kind, choices, field.is_required(), default)


@cache
def keys_of(section: str) -> dict[str, Key]:
    """Return the keys that can be set in a section, by name, with the usual ones first."""
    about = (SECTIONS | SETTINGS)[section]
    fields = {field.alias or name: field for name, field in about.model.model_fields.items()}
    names = dict.fromkeys([*about.usual, *fields])
    return {name: _key(name, fields[name]) for name in names if name not in _NOT_OFFERED}
