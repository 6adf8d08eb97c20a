"""Checks a site description, and reports every fault at once."""

from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import Any

from pydantic import ValidationError

from ledger.errors import Problem, RefusedError, one_of
from ledger.site.site import Site
from ledger.uncertainty.default_budgets import CLASSES

PLACES = ("parties", "tanks", "units")
_SAMPLED = ("products", "tanks", "meters", "scales", "ships")
_INSTRUMENTS = ("tanks", "meters", "scales", "labs", "ships")
# Each key that names something else in the file, and the sections where that may stand.
REFERENCES = {
    "product": ("products",),
    "from": PLACES,
    "to": PLACES,
    "checks": ("meters",),
    "budget": ("budgets",),
}


def validated(description: Mapping[str, Any], file: str | None, earlier: list[Problem]) -> Site:
    """Raises RefusedError with the description's problems, after any `earlier` ones from reading it."""
    # References are checked on the raw description, so that they are listed even when a key is wrong too.
    found = [*_references(description), *_clashes(description)]
    site = None
    try:
        site = Site.model_validate(description)
    except ValidationError as error:
        found += _key_faults(error)
    problems = earlier + [Problem(message, file, None, key, value) for key, value, message in found]
    if problems or site is None:
        raise RefusedError("The site description was refused.", problems)
    return site


Fault = tuple[str, str | None, str]


def _key_faults(error: ValidationError) -> Iterator[Fault]:
    for fault in error.errors():
        key = ".".join(str(part + 1 if isinstance(part, int) else part) for part in fault["loc"])
        value = None if isinstance(fault["input"], dict | list) else str(fault["input"])
        if fault["type"] == "extra_forbidden":
            yield key, None, f"not a key of the site file; {one_of(str(fault['loc'][-1]), _known_keys())}"
        elif fault["type"] == "missing":
            yield key, None, "expected a value; this key is required"
        elif fault["type"] in ("model_type", "dict_type"):
            yield key, value, "expected a table of keys"
        else:
            message = fault["msg"].removeprefix("Value error, ")
            yield key, value, message.replace("Input should be", "expected")


def _known_keys() -> set[str]:
    schema = Site.model_json_schema()
    return {key for model in (schema, *schema["$defs"].values()) for key in model.get("properties", ())}


def _entries(description: Mapping[str, Any], *sections: str) -> dict[str, Any]:
    tables = [description.get(section) for section in sections]
    return {name: entry for table in tables if isinstance(table, dict) for name, entry in table.items()}


def _references(description: Mapping[str, Any]) -> Iterator[Fault]:
    entries = {"documents": description.get("documents")} | {
        f"{section}.{name}": entry
        for section in _INSTRUMENTS
        for name, entry in _entries(description, section).items()
    }
    known = {key: _entries(description, *sections) for key, sections in REFERENCES.items()}
    known["budget"] |= CLASSES
    for path, entry in entries.items():
        if not isinstance(entry, dict):
            continue
        for key, sections in REFERENCES.items():
            name = entry.get(key)
            if isinstance(name, str) and name not in known[key]:
                expected = f"expected one of the {' or '.join(sections)}; {one_of(name, known[key])}"
                yield f"{path}.{key}", name, expected
        if "from" in entry and entry["from"] == entry.get("to"):
            yield f"{path}.to", str(entry["to"]), "expected a place other than `from`"
        checked = known["checks"].get(str(entry.get("checks")))
        if isinstance(checked, dict) and "checks" in checked:
            yield f"{path}.checks", entry["checks"], "expected a meter that is not itself a check meter"


def _clashes(description: Mapping[str, Any]) -> Iterator[Fault]:
    """A row's `from`, `to` and `of` give a bare name, which must mean one thing."""
    for first, second in (*combinations(PLACES, 2), *combinations(_SAMPLED, 2)):
        for name in sorted(_entries(description, first).keys() & _entries(description, second).keys()):
            yield f"{second}.{name}", None, f"this name is also one of the {first}; expected its own"
