"""Changes to single keys and entries of a site, as a form or a spreadsheet gives them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ingest.cells.aliases import IdMatcher
from ingest.cells.units import unit_named
from ledger.errors import Problem
from ledger.site.history import FactPath, description_of, facts_of
from ledger.site.site import Site
from ledger.site.types import SiteEntry
from ledger.site.validation import REFERENCES, validate_site

# New values by the path of their fact. None takes a key or an entry away, and {} makes an entry.
Edits = dict[FactPath, Any]


def edited(site: Site, edits: Mapping[FactPath, Any], earlier: Sequence[Problem] = ()) -> Site:
    """Return the site with the edits made and all else as it was. Raises RefusedError, listing `earlier` first."""
    facts = {path: value for path, value in (facts_of(site) | dict(edits)).items() if value is not None}
    for key, sections in REFERENCES.items():
        known = IdMatcher(_entries(facts, sections))
        for path in edits:
            if path[1:][-1:] == (key,) and isinstance(facts.get(path), str):
                facts[path] = known.id_of(facts[path]) or facts[path]
    for path, value in edits.items():
        if path[::2] == ("meters", "unit") and (unit := unit_named(value or "")) and not unit.could_be:
            facts[path] = "gal" if unit.name == "US gal" else unit.name
    return validate_site(description_of(facts), None, [*earlier, *_names_in_use(facts, edits, site)])


def _entries(facts: Mapping[FactPath, Any], sections: Sequence[str]) -> list[tuple[str, SiteEntry]]:
    return [
        (path[1], SiteEntry.model_construct(aliases=tuple(facts.get((*path, "aliases"), ()))))
        for path in facts
        if len(path) == 2 and path[0] in sections
    ]


def _names_in_use(
    facts: Mapping[FactPath, Any], edits: Mapping[FactPath, Any], site: Site
) -> Iterable[Problem]:
    """Yield a problem for each new id or alias that files could not tell from another entry's."""
    places = REFERENCES["from"]
    for path, value in edits.items():
        if path[2:] == ("aliases",):
            before = site.section(path[0]).get(path[1])
            names = [name for name in value or () if not (before and name in before.aliases)]
        elif len(path) == 2 and value == {} and path[1] not in site.section(path[0]):
            names = [path[1]]
        else:
            continue
        rivals = _entries(facts, places if path[0] in places else path[:1])
        others = IdMatcher(entry for entry in rivals if entry[0] != path[1])
        for name in names:
            if other := others.id_of(name):
                yield Problem(f"files use this name for {other} already", column=".".join(path), value=name)
