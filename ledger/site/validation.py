"""Checks a site description, and reports every problem at once."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import combinations
from typing import Any

from pydantic import ValidationError

from ledger.errors import Problem, RefusedError, one_of
from ledger.site.site import Site
from ledger.uncertainty.default_budgets import CLASSES

PLACES = ("parties", "tanks", "units")
SAMPLED = ("products", "tanks", "meters", "scales", "ships")
_INSTRUMENTS = ("tanks", "meters", "scales", "labs", "ships")
# Each key that names something else in the file, and the sections where that may stand.
REFERENCES = {
    "product": ("products",),
    "from": PLACES,
    "to": PLACES,
    "checks": ("meters",),
    "budget": ("budgets",),
}


def validate_site(description: Mapping[str, Any], file: str | None, earlier: list[Problem]) -> Site:
    """Return the site that a description gives.

    Raises RefusedError with the description's problems, after any `earlier` ones from reading it.
    """
    # References are checked on the raw description, so that they are listed even when a key is wrong too.
    found = [*_reference_problems(description), *_recipe_problems(description), *_name_clashes(description)]
    site = None
    try:
        site = Site.model_validate(description)
    except ValidationError as error:
        found += _key_problems(error)
    problems = earlier + [replace(problem, file=file) for problem in found]
    if problems or site is None:
        raise RefusedError("The site description was refused.", problems)
    return site


def _problem(key: str, value: str | None, message: str) -> Problem:
    return Problem(message, column=key, value=value)


def _key_problems(error: ValidationError) -> Iterator[Problem]:
    """Yield Pydantic's errors as problems, in the site file's own words. Items of a list count from 1."""
    for detail in error.errors():
        key = ".".join(str(part + 1 if isinstance(part, int) else part) for part in detail["loc"])
        value = None if isinstance(detail["input"], dict | list) else str(detail["input"])
        if detail["type"] == "extra_forbidden":
            yield _problem(
                key, None, f"not a key of the site file; {one_of(str(detail['loc'][-1]), _known_keys())}"
            )
        elif detail["type"] == "missing":
            yield _problem(key, None, "expected a value; this key is required")
        elif detail["type"] in ("model_type", "dict_type"):
            yield _problem(key, value, "expected a table of keys")
        else:
            message = detail["msg"].removeprefix("Value error, ")
            yield _problem(key, value, message.replace("Input should be", "expected"))


def _known_keys() -> set[str]:
    schema = Site.model_json_schema()
    return {key for model in (schema, *schema["$defs"].values()) for key in model.get("properties", ())}


def _entries(description: Mapping[str, Any], *sections: str) -> dict[str, Any]:
    """Return the entries of these sections by id, passing over a section that is not a table."""
    tables = [description.get(section) for section in sections]
    return {name: entry for table in tables if isinstance(table, dict) for name, entry in table.items()}


def _reference_problems(description: Mapping[str, Any]) -> Iterator[Problem]:
    """Yield a problem for each key that names something missing from the file, or unfit for that key."""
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
                yield _problem(f"{path}.{key}", name, expected)
        if "from" in entry and entry["from"] == entry.get("to"):
            yield _problem(f"{path}.to", str(entry["to"]), "expected a place other than `from`")
        checked = known["checks"].get(str(entry.get("checks")))
        if isinstance(checked, dict) and "checks" in checked:
            yield _problem(
                f"{path}.checks", entry["checks"], "expected a meter that is not itself a check meter"
            )


def _recipe_problems(description: Mapping[str, Any]) -> Iterator[Problem]:
    """Yield a problem for each component of a recipe that is not one of the products."""
    products = _entries(description, "products")
    for name, entry in products.items():
        recipe = entry.get("recipe_pct") if isinstance(entry, dict) else None
        for component in sorted(recipe.keys() - products.keys()) if isinstance(recipe, dict) else ():
            expected = f"expected one of the products; {one_of(component, products)}"
            yield _problem(f"products.{name}.recipe_pct", component, expected)


def _name_clashes(description: Mapping[str, Any]) -> Iterator[Problem]:
    """Yield a problem for each id that two sections share.

    A row's `from`, `to` and `of` give a bare name, which must mean one thing.
    """
    for first, second in (*combinations(PLACES, 2), *combinations(SAMPLED, 2)):
        for name in sorted(_entries(description, first).keys() & _entries(description, second).keys()):
            yield _problem(
                f"{second}.{name}", None, f"this name is also one of the {first}; expected its own"
            )
