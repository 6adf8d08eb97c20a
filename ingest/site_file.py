"""Reads a site file, with the tables that it names."""

import tomllib
from pathlib import Path
from typing import Any, get_args

from ingest.sheets import as_text, read_bytes, unreadable
from ingest.tank_tables import read_lookup, read_table
from ledger.errors import Problem, RefusedError
from ledger.events.equipment import CargoTank
from ledger.events.facts import Lookup
from ledger.events.products import DensityTables
from ledger.events.site import Site
from ledger.events.site_rules import validated

# The keys whose value is a file.
_READERS = {"table": read_table} | {
    key: read_lookup
    for model in (CargoTank, DensityTables)
    for key, field in model.model_fields.items()
    if Lookup in (field.annotation, *get_args(field.annotation))
}


def read_site(path: Path) -> Site:
    try:
        description = tomllib.loads(as_text(read_bytes(path), path.name))
    except tomllib.TOMLDecodeError as error:
        raise unreadable(path.name, f"expected TOML: {error}") from error
    problems: list[Problem] = []
    _copy_tables(description, (), path, problems)
    return validated(description, path.name, problems)


def _copy_tables(entry: dict[str, Any], keys: tuple[str, ...], path: Path, problems: list[Problem]) -> None:
    """Replaces each file's name with its figures, at any depth."""
    for key, value in list(entry.items()):
        if len(keys) < 2 or key not in _READERS:
            if isinstance(value, dict):
                _copy_tables(value, (*keys, key), path, problems)
            continue
        del entry[key]
        if not isinstance(value, str):
            problems.append(Problem("expected a file's name", path.name, None, ".".join((*keys, key))))
            continue
        try:
            entry[key] = _READERS[key](path.parent / value)
        except RefusedError as error:
            problems += [problem for problem in error.problems if problem not in problems]
