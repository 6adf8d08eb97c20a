"""Records what differs between a site description and the ledger, from a given day on."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from typing import Any

from ledger.book import Book, Snapshot, append_site_facts
from ledger.errors import ConflictError, Problem, RefusedError
from ledger.events.checks import names_in
from ledger.events.measurements import KINDS
from ledger.events.times import MAX_TIME_US
from ledger.recording import required_reason
from ledger.site.history import DatedFact, FactPath, SiteHistory, description_of, facts_of
from ledger.site.site import Site
from ledger.site.validation import validate_site


@dataclass(frozen=True)
class FactChange:
    """A key of the site file with its old and new value. None means that the key is absent."""

    path: FactPath
    before: Any
    after: Any
    # A later change to the same key, recorded earlier, still takes over on its own day.
    until: date | None


def changes_to(snapshot: Snapshot, site: Site, holds_from: date) -> list[FactChange]:
    """Return how `site` differs from the site as the ledger has it on `holds_from`.

    Raises RefusedError if the site would be invalid on any day, or a recorded measurement would lose its meaning.
    """
    history = snapshot.site_history
    before, after = history.facts_on(holds_from), facts_of(site)
    later = {fact.path: fact.holds_from for fact in reversed(history.facts) if fact.holds_from > holds_from}
    changes = [
        FactChange(path, before.get(path), after.get(path), later.get(path))
        for path in sorted(before.keys() | after.keys())
        if before.get(path) != after.get(path)
    ]
    if any(change.path == ("site", "timezone") for change in changes):
        raise RefusedError(
            "A book keeps its time zone: its recorded times were read in it. Start a new book."
        )
    changed = SiteHistory([*history.facts, *(DatedFact(holds_from, c.path, c.after) for c in changes)])
    for day in changed.epoch_days:
        if day > holds_from:
            validate_site(description_of(changed.facts_on(day)), f"the site as it would stand on {day}", [])
    if any(change.after is None for change in changes) and (
        dangling := list(_dangling_names(snapshot, changed))
    ):
        raise RefusedError("The change removes what recorded measurements still name.", dangling)
    return changes


def apply_site(book: Book, site: Site, holds_from: date, author: str, reason: str) -> list[FactChange]:
    """Record how `site` differs from the ledger's, from a day on, and return those changes."""
    reason = required_reason(reason)
    snapshot = book.at()
    changes = changes_to(snapshot, site, holds_from)
    if changes:
        with book.store.writing(author) as writer:
            if writer.position != snapshot.position:
                raise ConflictError("The ledger grew while the change was being checked. Apply it again.")
            append_site_facts(writer, {change.path: change.after for change in changes}, holds_from, reason)
    return changes


def _dangling_names(snapshot: Snapshot, changed: SiteHistory) -> Iterator[Problem]:
    """Yield a problem for each name that a measurement uses and the changed site would lack on its day."""
    ends_us = [*changed.since_us[1:], MAX_TIME_US]
    for kind in filter(snapshot.records.has, KINDS.values()):
        for site, since_us, until_us in zip(changed.epochs, changed.since_us, ends_us, strict=True):
            for column, (_, known) in names_in(kind, site).items():
                used = snapshot.records.query(
                    f'SELECT "{column}", max({kind.placed_at_sql}) AS last FROM {kind.name} '
                    f"WHERE {kind.placed_at_sql} > $since AND {kind.placed_at_sql} <= $until "
                    f'AND "{column}" IS NOT NULL GROUP BY 1 ORDER BY 1',
                    since=since_us,
                    until=until_us,
                )
                for name, last_us in used.iter_rows():
                    if name not in known:
                        day = changed.calendar.day_of(last_us)
                        yield Problem(
                            f"{name} is named by a {kind.name} on {day}; remove it from a later day"
                        )
