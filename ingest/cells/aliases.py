"""The site's ids as files write them: in another case, with stray spaces, or by an alias."""

import re
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import polars as pl

from ingest.cells.words import folded
from ledger.site.history import SiteHistory
from ledger.site.types import SiteEntry

INSTRUMENTS = ("tanks", "meters", "scales", "ships")
SECTIONS = (*INSTRUMENTS, "products", "parties", "units", "labs")


def _loose_key(text: str) -> str:
    """Return an id without case, accents or punctuation.

    T-1, t1 and T 1 are one name; T-1-1 and T-11 are two, and so are 1 and 01.
    """
    return re.sub(r"(?<=\d)[\W_]+(?=\d)", "\0", folded(text)).translate(_PUNCTUATION).replace("\0", "-")


_PUNCTUATION = str.maketrans("", "", " \t-‐‑–—_./,'’")


class IdMatcher:
    """Finds the id that a spelling stands for, among some entries.

    A spelling that would fit two entries fits neither.
    """

    def __init__(self, entries: Iterable[tuple[str, SiteEntry]]) -> None:
        self._ids: set[str] = set()
        self._ids_by_key: tuple[dict[str, set[str]], ...] = ({}, {})
        for name, entry in entries:
            self._ids.add(name)
            for spelling in (name, *entry.aliases):
                self._ids_by_key[0].setdefault(spelling.casefold(), set()).add(name)
                self._ids_by_key[1].setdefault(_loose_key(spelling), set()).add(name)

    @property
    def ids(self) -> list[str]:
        """Return the ids as the site spells them, sorted."""
        return sorted(self._ids)

    def id_of(self, text: str) -> str | None:
        """Return the id that the text spells exactly, in another case, or loosely; None if not just one fits."""
        if text in self._ids:
            return text
        meant = self._ids_by_key[0].get(text.casefold()) or self._ids_by_key[1].get(
            _loose_key(text[:300]), set()
        )
        return next(iter(meant)) if len(meant) == 1 else None

    def with_ids(self, cells: pl.Series) -> pl.Series:
        """Return the cells with each spelling replaced by its id.

        What is not known stays, for the ledger's checks to name.
        """
        distinct = cells.drop_nulls().unique(maintain_order=True).head(10_000)
        changes = {text: name for text in distinct if (name := self.id_of(text)) and name != text}
        return cells.replace(changes) if changes else cells


class SiteIds:
    """Every id that a site has ever had, so that an alias given today also serves last month's files."""

    def __init__(self, history: SiteHistory) -> None:
        self._epochs, self._renames = history.epochs, history.renames
        self._matchers: dict[tuple[str, ...], IdMatcher] = {}

    def matcher_for(self, *sections: str) -> IdMatcher:
        """Return a matcher for the ids in these sections of the site, such as "tanks"."""
        if sections not in self._matchers:
            entries = [
                entry
                for site in self._epochs
                for section in sections
                for entry in site.section(section).items()
            ]
            entries += (
                (name, SiteEntry(aliases=(former,)))
                for section in sections
                for former, name in self._renames.former_ids(section).items()
            )
            self._matchers[sections] = IdMatcher(entries)
        return self._matchers[sections]

    def entries(self, section: str) -> Mapping[str, Any]:
        """Return the latest description of every entry that the section has ever had, by id."""
        return {name: entry for site in self._epochs for name, entry in site.section(section).items()}

    def cargo_tanks(self, ship: str) -> IdMatcher:
        """Return a matcher for the tanks of a ship."""
        ships = (site.ships[ship] for site in self._epochs if ship in site.ships)
        return IdMatcher(entry for known in ships for entry in known.tanks.items())

    @cached_property
    def words(self) -> list[str]:
        """Return every id and alias, as words by which to recognise a file's code page."""
        listed = (self.entries(section).items() for section in SECTIONS)
        return [word for entries in listed for name, entry in entries for word in (name, *entry.aliases)]
