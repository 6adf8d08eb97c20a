"""Reads a site file, with the tables that it names."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, get_args

from pydantic import ValidationError

from ingest.cells.units import unit_named
from ingest.cells.words import squashed
from ingest.files.encodings import known_encoding
from ingest.files.grid import read_bytes
from ingest.files.toml_files import read_toml
from ingest.layouts.model import key_faults, known_unit
from ingest.site.tables.capacity import read_capacity
from ingest.site.tables.corrections import read_lookup
from ingest.site.tables.locate import Shelf, Source
from ingest.values.aliases import Spellings
from ledger.errors import Problem, RefusedError
from ledger.site.equipment import CargoTank
from ledger.site.products import DensityTables
from ledger.site.site import FileConventions, Site
from ledger.site.types import Entry, Lookup
from ledger.site.validation import REFERENCES, validated

# The keys whose value is a file.
_TABLES = {"table"} | {
    key
    for model in (CargoTank, DensityTables)
    for key, field in model.model_fields.items()
    if Lookup in (field.annotation, *get_args(field.annotation))
}
Description = dict[str, Any]


def read_site(path: Path, notes: list[str] | None = None) -> Site:
    """`notes` is given what was assumed, and which sheets were used."""
    description = read_toml(read_bytes(path), path.name)
    # A key put right can bring its value to light.
    for _ in range(3):
        if not _mend_values(description):
            break
    _mend_references(description)
    shelf = Shelf(path.parent, timezone=str(_table(description, "site").get("timezone")))
    problems = list(_convention_faults(description, shelf, path.name))
    _copy_tables(description, (), shelf, path.name, problems)
    site = validated(description, path.name, problems)
    if notes is not None:
        notes += dict.fromkeys(shelf.notes)
    return site


def _table(description: Description, key: str) -> Description:
    return found if isinstance(found := description.get(key), dict) else {}


def _mend_values(description: Description) -> bool:
    """Puts right what can mean only one thing: a number in quotes, a key or a keyword in capitals."""
    try:
        Site.model_validate(description)
    except ValidationError as error:
        return (
            sum(_mend(description, fault["loc"], fault["type"], fault["msg"]) for fault in error.errors()) > 0
        )
    return False


def _mend(holder: Any, place: tuple[int | str, ...], fault: str, message: str) -> bool:
    with suppress(KeyError, IndexError, TypeError):
        # A party's role may stand in place of its table.
        while len(place) > 1 and isinstance(holder[place[0]], dict | list):
            holder, place = holder[place[0]], place[1:]
        key, value = place[0], holder[place[0]]
        if fault == "extra_forbidden" and isinstance(key, str) and key.lower() not in holder:
            holder[key.lower()] = holder.pop(key)
        elif not isinstance(value, str):
            return False
        elif fault == "float_type" and re.fullmatch(r"\s*-?\d+(\.\d+)?([eE][-+]?\d+)?\s*", value):
            holder[key] = float(value)
        elif (
            fault == "literal_error"
            and squashed(value) in (choices := {squashed(c): c for c in re.findall("'(.+?)'", message)})
            and squashed(value)
        ):
            holder[key] = choices[squashed(value)]
        elif fault == "tuple_type":
            holder[key] = [value]
        elif fault == "value_error" and value != value.strip():
            holder[key] = value.strip()
        else:
            return False
        return True
    return False


def _mend_references(description: Description) -> None:
    for key, sections in REFERENCES.items():
        known = Spellings((name, Entry()) for section in sections for name in _table(description, section))
        for section in ("tanks", "meters", "scales", "labs", "ships"):
            for entry in _table(description, section).values():
                if isinstance(entry, dict) and isinstance(entry.get(key), str):
                    entry[key] = known.id_of(entry[key]) or entry[key]
    for meter in _table(description, "meters").values():
        if isinstance(meter, dict) and (unit := unit_named(str(meter.get("unit")))) and not unit.either:
            meter["unit"] = "gal" if unit.name == "US gal" else unit.name


def _convention_faults(description: Description, shelf: Shelf, file: str) -> Iterator[Problem]:
    """Gives the shelf the conventions, if they are sound. The site's own checks report the rest."""
    try:
        usual = FileConventions.model_validate(_table(description, "files"))
    except ValidationError:
        return
    told = [("default_units", known_unit, unit) for unit in usual.default_units]
    for key, check, value in told + (
        [("encoding", known_encoding, usual.encoding)] if usual.encoding else []
    ):
        try:
            check(value)
        except ValueError as error:
            yield Problem(str(error), file, None, f"files.{key}", value)
            return
    shelf.usual = usual


def _copy_tables(
    entry: Description,
    keys: tuple[str, ...],
    shelf: Shelf,
    file: str,
    problems: list[Problem],
    port_sign: int = -1,
) -> None:
    """Replaces each file's name with its figures, at any depth."""
    port_sign = 1 if entry.get("tables_starboard_list") == "negative" else port_sign
    for key, value in list(entry.items()):
        if len(keys) < 2 or key not in _TABLES:
            if isinstance(value, dict) and len(keys) < 5:
                _copy_tables(value, (*keys, key), shelf, file, problems, port_sign)
            continue
        del entry[key]
        aliases = entry.get("aliases")
        names = [keys[-1], *map(str, aliases if isinstance(aliases, list) else ())]
        try:
            source = Source.model_validate(value if isinstance(value, dict) else {"file": value})
            entry[key] = (
                read_capacity(source, names, shelf)
                if key == "table"
                else read_lookup(key, source, names, shelf, port_sign)
            )
        except ValidationError as error:
            problems += key_faults(error, Source, file, (*keys, key))
        except RefusedError as error:
            problems += [problem for problem in error.problems if problem not in problems]
