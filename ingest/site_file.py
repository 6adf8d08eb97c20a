"""Reads a site file, with the tables that it names."""

import tomllib
from pathlib import Path

from ingest.sheets import as_text, read_bytes, unreadable
from ingest.tank_tables import read_table
from ledger.errors import Problem, RefusedError
from ledger.events.site import Site
from ledger.events.site_rules import validated


def read_site(path: Path) -> Site:
    try:
        description = tomllib.loads(as_text(read_bytes(path), path.name))
    except tomllib.TOMLDecodeError as error:
        raise unreadable(path.name, f"expected TOML: {error}") from error
    problems: list[Problem] = []
    tanks = description.get("tanks")
    for name, tank in tanks.items() if isinstance(tanks, dict) else ():
        if isinstance(tank, dict) and (file := tank.pop("table", None)) is not None:
            if not isinstance(file, str):
                problems.append(Problem("expected a file's name", path.name, None, f"tanks.{name}.table"))
                continue
            try:
                tank["table"] = read_table(path.parent / file)
            except RefusedError as error:
                problems += [problem for problem in error.problems if problem not in problems]
    return validated(description, path.name, problems)
