"""Entries of the site that have been given a new id.

The books show an entry's whole history under its present id. The ledger files its measurements under the first, for
good, so that a row is known again whichever of them a file uses.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import polars as pl

from ledger.events.administrative import Rename
from ledger.events.measurements import Kind
from ledger.site.validation import PLACES, REFERENCES, SAMPLED

RENAMABLE = (*PLACES, "products", "meters", "scales", "labs", "ships")
# The keys of an entry whose value is a table by product.
_BY_PRODUCT = ("recipe_pct", "invoice_basis")
# For each column of measurements, what to put in place of an id.
Replacements = Mapping[str, Mapping[str, str]]


class Renames:
    """All the renames up to some position."""

    def __init__(self, renames: Iterable[Rename] = ()) -> None:
        # By section: the present id of each former one, and the first id of each present one.
        self._present: dict[str, dict[str, str]] = {}
        self._first: dict[str, dict[str, str]] = {}
        for section, old, new in renames:
            present, first = self._present.setdefault(section, {}), self._first.setdefault(section, {})
            present.update({former: new for former, name in present.items() if name == old} | {old: new})
            present.pop(new, None)
            first[new] = first.pop(old, old)

    def __bool__(self) -> bool:
        return bool(self._present)

    def former_ids(self, section: str) -> Mapping[str, str]:
        """Return the present id of each id that an entry of the section once had."""
        return self._present.get(section, {})

    def present_id(self, sections: Iterable[str], name: str) -> str:
        """Return the id that an entry of one of these sections has now."""
        return _merged(self._present, sections).get(name, name)

    def to_present(self, kind: Kind) -> Replacements:
        """Return what turns the ids in stored rows of a kind into the present ones."""
        return dict(_by_column(self._present, kind))

    def as_stored(self, kind: Kind, rows: pl.DataFrame) -> pl.DataFrame:
        """Return rows that have present ids with those that they are filed under."""
        return replaced(rows, dict(_by_column(self._first, kind)))


def replaced(rows: pl.DataFrame, replacements: Replacements) -> pl.DataFrame:
    """Return the rows with the replacements made."""
    return rows.with_columns(pl.col(name).replace(ids) for name, ids in replacements.items() if name in rows)


def _merged(by_section: Replacements, sections: Iterable[str]) -> dict[str, str]:
    return {old: new for section in sections for old, new in by_section.get(section, {}).items()}


def _by_column(by_section: Replacements, kind: Kind) -> Iterator[tuple[str, dict[str, str]]]:
    sections: dict[str, Iterable[str]] = {
        "from": PLACES,
        "to": PLACES,
        "product": ["products"],
        "of": SAMPLED,
    }
    sections |= {kind.instrument[0]: kind.instrument[1:]} if kind.instrument else {}
    for column in sorted(sections.keys() & kind.schema.keys()):
        if ids := _merged(by_section, sections[column]):
            yield column, ids


def renamed_fact(path: tuple[str, ...], value: Any, rename: Rename) -> tuple[tuple[str, ...], Any]:
    """Return a fact of the site as it reads with the new id."""
    section, old, new = rename
    key = path[2] if len(path) > 2 else ""
    if section in REFERENCES.get(key, ()) and value == old:
        value = new
    if section == "products" and key in _BY_PRODUCT and isinstance(value, dict):
        value = {new if name == old else name: each for name, each in value.items()}
    return ((section, new, *path[2:]) if path[:2] == (section, old) else path), value
