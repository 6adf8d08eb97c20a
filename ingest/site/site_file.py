"""Read a site file, with the tables that it names."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel, ValidationError

from ingest.cells.aliases import IdMatcher
from ingest.cells.units import unit_named
from ingest.cells.words import match_key
from ingest.files.encodings import known_encoding
from ingest.files.grid import read_bytes
from ingest.files.toml_files import read_toml
from ingest.layouts.model import known_unit, validation_problems
from ingest.site.tables.capacity import read_capacity
from ingest.site.tables.corrections import read_corrections
from ingest.site.tables.locate import TableFiles, TableSource
from ingest.values.context import keeping_remedies
from ledger.errors import Problem, RefusedError
from ledger.remedies import Action
from ledger.site.equipment import CargoTank
from ledger.site.products import DensityTables
from ledger.site.site import FileConventions, Site
from ledger.site.types import Lookup, SiteEntry
from ledger.site.validation import REFERENCES, validate_site

# The keys whose value is a file.
_TABLE_KEYS = {"table"} | {
    key
    for model in (CargoTank, DensityTables)
    for key, field in model.model_fields.items()
    if Lookup in (field.annotation, *get_args(field.annotation))
}
# A site file, or a table in it, as TOML gives it and before it is validated.
Description = dict[str, Any]


def read_site(path: Path, notes: list[str] | None = None) -> Site:
    """Return the site that the file describes, or raise RefusedError with every problem.

    What was assumed, and which sheets were used, is added to `notes`.
    """
    description = read_toml(read_bytes(path), path.name)
    # A key put right can bring its value to light.
    for _ in range(3):
        if not _mend_values(description):
            break
    _mend_references(description)
    table_files = TableFiles(path.parent, timezone=str(_section(description, "site").get("timezone")))
    problems = list(_load_conventions(description, table_files, path.name))
    _copy_tables(description, (), table_files, path.name, problems)
    site = validate_site(description, path.name, problems)
    if notes is not None:
        notes += map(str, dict.fromkeys(table_files.notes))
    return site


def _section(description: Description, key: str) -> Description:
    """Return the TOML table under the key; an empty one if it is missing or is no table."""
    return found if isinstance(found := description.get(key), dict) else {}


def _mend_values(description: Description) -> bool:
    """Put right what can mean only one thing, and return whether anything changed.

    Examples are a number in quotes, and a key or a keyword in capitals.
    """
    try:
        Site.model_validate(description)
    except ValidationError as error:
        return sum(_mend_value(description, fault["loc"], fault["type"]) for fault in error.errors()) > 0
    return False


def _mend_value(holder: Any, place: tuple[int | str, ...], fault: str) -> bool:
    """Put right the value at a path of keys, and return whether it changed. `fault` is Pydantic's type of error."""
    choices = {match_key(choice): choice for choice in _choices(Site, place)}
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
        elif fault == "literal_error" and match_key(value) and match_key(value) in choices:
            holder[key] = choices[match_key(value)]
        elif fault == "tuple_type":
            holder[key] = [value]
        elif fault == "value_error" and value != value.strip():
            holder[key] = value.strip()
        else:
            return False
        return True
    return False


def _choices(annotation: Any, place: tuple[int | str, ...]) -> Iterator[str]:
    """Yield the keywords that the type allows at a path of keys inside it."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Literal:
        yield from (choice for choice in arguments if isinstance(choice, str))
    elif origin is dict and place:
        yield from _choices(arguments[1], place[1:])
    elif origin is tuple and place:
        yield from _choices(arguments[0], place[1:])
    elif origin:
        # A union, or a type with constraints.
        for argument in arguments:
            yield from _choices(argument, place)
    elif place and isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            if (field.alias or name) == place[0]:
                yield from _choices(field.annotation, place[1:])


def _mend_references(description: Description) -> None:
    """Spell the ids that entries refer to, and the meters' units, as the site and the ledger spell them."""
    for key, sections in REFERENCES.items():
        known = IdMatcher(
            (name, SiteEntry()) for section in sections for name in _section(description, section)
        )
        for section in ("tanks", "meters", "scales", "labs", "ships"):
            for entry in _section(description, section).values():
                if isinstance(entry, dict) and isinstance(entry.get(key), str):
                    entry[key] = known.id_of(entry[key]) or entry[key]
    for meter in _section(description, "meters").values():
        if isinstance(meter, dict) and (unit := unit_named(str(meter.get("unit")))) and not unit.could_be:
            meter["unit"] = "gal" if unit.name == "US gal" else unit.name


def _load_conventions(description: Description, table_files: TableFiles, file: str) -> Iterator[Problem]:
    """Give `table_files` the site's conventions if they are sound, and yield an unknown unit or encoding in them.

    The site's own checks report any other fault.
    """
    try:
        conventions = FileConventions.model_validate(_section(description, "files"))
    except ValidationError:
        return
    checks = [("default_units", known_unit, unit) for unit in conventions.default_units]
    for key, check, value in checks + (
        [("encoding", known_encoding, conventions.encoding)] if conventions.encoding else []
    ):
        try:
            check(value)
        except ValueError as error:
            yield Problem(str(error), file, None, f"files.{key}", value)
            return
    table_files.conventions = conventions


def _copy_tables(
    entry: Description,
    keys: tuple[str, ...],
    table_files: TableFiles,
    file: str,
    problems: list[Problem],
    port_sign: int = -1,
) -> None:
    """Replace each table's file name with the table itself, at any depth, and add what fails to `problems`.

    `keys` is the path to `entry`, and `port_sign` the sign of a list to port in the ship's tables.
    """
    port_sign = 1 if entry.get("tables_starboard_list") == "negative" else port_sign
    for key, value in list(entry.items()):
        if len(keys) < 2 or key not in _TABLE_KEYS:
            if isinstance(value, dict) and len(keys) < 5:
                _copy_tables(value, (*keys, key), table_files, file, problems, port_sign)
            continue
        del entry[key]
        aliases = entry.get("aliases")
        names = [keys[-1], *map(str, aliases if isinstance(aliases, list) else ())]
        try:
            source = TableSource.model_validate(value if isinstance(value, dict) else {"file": value})
            entry[key] = (
                read_capacity(source, names, table_files)
                if key == "table"
                else read_corrections(key, source, names, table_files, port_sign)
            )
        except ValidationError as error:
            problems += validation_problems(error, TableSource, file, (*keys, key))
        except RefusedError as error:
            found = keeping_remedies(error.problems, Action.SITE_CONVENTION)
            problems += [problem for problem in found if problem not in problems]
