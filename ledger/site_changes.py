"""Records what differs between a site description and the ledger, from a given day on."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import date
from typing import Any

from ledger.book import Book, Snapshot
from ledger.errors import ConflictError, NotFoundError, Problem, RefusedError, one_of
from ledger.events.administrative import Rename, SiteChanged, SiteFact
from ledger.events.checks import names_in
from ledger.events.measurements import KINDS, TANK_DIP
from ledger.events.times import MAX_TIME_US
from ledger.recording import required_reason
from ledger.remedies import Action, Remedy
from ledger.site.history import DatedFact, FactPath, SiteHistory, description_of, facts_of
from ledger.site.renames import RENAMABLE, Renames, renamed_fact, replaced
from ledger.site.site import Site
from ledger.site.types import Lookup, Table
from ledger.site.validation import validate_site
from ledger.store.cache import decode_range
from ledger.store.log import Log


@dataclass(frozen=True)
class FactChange:
    """A key of the site file with its old and new value. None means that the key is absent.

    A rename is a change of the key `id`, and holds on every day.
    """

    path: FactPath
    before: Any
    after: Any
    # A later change to the same key, recorded earlier, still takes over on its own day.
    until: date | None

    @property
    def rename(self) -> Rename | None:
        """The rename that this is, if it is one."""
        return Rename(self.path[0], self.before, self.after) if self.path[2:] == ("id",) else None


def changes_to(snapshot: Snapshot, site: Site, holds_from: date) -> list[FactChange]:
    """Return how `site` differs from the site as the ledger has it on `holds_from`.

    An entry that is gone, and whose id is an alias of a new entry, has been renamed. Raises RefusedError if the site
    would be invalid on any day, or a recorded measurement would lose its meaning.
    """
    renames = list(_renames(snapshot.site_history, site, holds_from))
    history = _after(snapshot.site_history, renames)
    before, after = history.facts_on(holds_from), facts_of(site)
    later = {fact.path: fact.holds_from for fact in reversed(history.facts) if fact.holds_from > holds_from}
    changes = [
        FactChange(path, before.get(path), after.get(path), later.get(path))
        for path in sorted(before.keys() | after.keys())
        if _without_file_names(before.get(path)) != _without_file_names(after.get(path))
    ]
    if any(change.path == ("site", "timezone") for change in changes):
        raise RefusedError(
            "A book keeps its time zone: its recorded times were read in it.",
            remedies=[
                Remedy(Action.RUN, "to carry everything over into a book with the right one", "rebuild")
            ],
        )
    changes = [*(FactChange((at, new, "id"), old, new, None) for at, old, new in renames), *changes]
    changed = _changed(snapshot.site_history, changes, holds_from)
    for day in changed.epoch_days:
        if day > holds_from or renames:
            validate_site(description_of(changed.facts_on(day)), f"the site as it would stand on {day}", [])
    if any(change.after is None for change in changes) and (
        dangling := list(_dangling_names(snapshot, changed, Renames(renames)))
    ):
        raise RefusedError("The change removes what recorded measurements still name.", dangling)
    return changes


def _without_file_names(value: Any) -> Any:
    """Return a fact's value without its tables' file names: the same figures under another name are no change."""
    if not isinstance(value, dict):
        return value
    if value.keys() in (Table.model_fields.keys(), Lookup.model_fields.keys()):
        return value | {"name": None}
    return {key: _without_file_names(each) for key, each in value.items()}


def as_if_changed(snapshot: Snapshot, changes: list[FactChange], holds_from: date) -> Snapshot:
    """Return the snapshot as it would be with these changes, to work out their effect. None may be a rename."""
    assert not any(each.rename for each in changes)
    supposed, history = (
        snapshot.earlier(snapshot.position),
        _changed(snapshot.site_history, changes, holds_from),
    )
    history.renames = snapshot.site_history.renames
    supposed.site_history = history
    return supposed


def _renames(history: SiteHistory, site: Site, day: date) -> Iterator[Rename]:
    """Yield the entries that `site` renames. Refuses an id that another entry has given up."""
    for section in RENAMABLE:
        entries, former = site.section(section), history.renames.former_ids(section)
        gone = history.on(day).section(section).keys() - entries.keys()
        for name in sorted(entries.keys() - set(history.ever(section))):
            old = gone.intersection(entries[name].aliases)
            if name in former and old != {former[name]}:
                raise RefusedError(
                    f"{name} was renamed {former[name]}, and its measurements are still filed under {name}. "
                    "Use the new id, or give a new entry an id of its own."
                )
            if len(old) == 1:
                gone -= old
                yield Rename(section, old.pop(), name)


def _after(history: SiteHistory, renames: list[Rename]) -> SiteHistory:
    """Return the history with these further renames made in its facts."""
    facts = history.facts
    for rename in renames:
        facts = [DatedFact(each.holds_from, *renamed_fact(each.path, each.value, rename)) for each in facts]
    return SiteHistory(facts, zone_rules=history.zone_rules) if renames else history


def _changed(history: SiteHistory, changes: list[FactChange], holds_from: date) -> SiteHistory:
    renamed = _after(history, [each.rename for each in changes if each.rename])
    facts = [DatedFact(holds_from, each.path, each.after) for each in changes if not each.rename]
    return SiteHistory([*renamed.facts, *facts], zone_rules=history.zone_rules)


def with_new_id(history: SiteHistory, old: str, new: str) -> Site:
    """Return the latest site with an entry renamed. Its old id becomes an alias, so that files can go on using it."""
    day = max(fact.holds_from for fact in history.facts)
    site = history.on(day)
    sections = [section for section in RENAMABLE if old in site.section(section)]
    if not sections:
        known = [name for section in RENAMABLE for name in site.section(section)]
        raise NotFoundError(f"The site has no {old!r}; {one_of(old, known)}")
    if len(sections) > 1:
        raise RefusedError(
            f"{old} is one of the {' and one of the '.join(sections)}. Rename the one in the site file, and list "
            f"{old} among its aliases."
        )
    if new in history.ever(sections[0]):
        raise RefusedError(f"{new} is, or has been, another of the site's {sections[0]}.")
    rename, aliases = Rename(sections[0], old, new), site.section(sections[0])[old].aliases
    facts = dict(renamed_fact(path, value, rename) for path, value in facts_of(site).items())
    facts[rename.section, new, "aliases"] = [*(each for each in aliases if each != new), old]
    return validate_site(description_of(facts), None, [])


def apply_site(
    book: Book, site: Site, holds_from: date, author: str, reason: str, snapshot: Snapshot | None = None
) -> list[FactChange]:
    """Record how `site` differs from the ledger's, from a day on, and return those changes.

    `snapshot` is the book as the author saw it. The change is refused if the site has been changed since.
    """
    reason, snapshot = required_reason(reason), snapshot or book.at()
    changes = changes_to(snapshot, site, holds_from)
    if changes:
        with book.store.writing(author) as writer:
            _refuse_if_touched(writer, snapshot, writer.position, changes, holds_from)
            writer.record(
                SiteChanged(
                    holds_from=holds_from,
                    reason=reason,
                    facts=[SiteFact(each.path, each.after) for each in changes if not each.rename],
                    renames=tuple(each.rename for each in changes if each.rename),
                )
            )
    return changes


def refuse_if_overtaken(seen: Snapshot, now: Snapshot, edits: Mapping[FactPath, Any]) -> None:
    """Refuse edits to keys that were changed after their author looked. Removing an entry edits all of its keys."""
    removed = {path for path, value in edits.items() if value is None}
    for page in now.log.pages(seen.position, now.position, [SiteChanged.kind]):
        for event in (SiteChanged.from_stored(json.loads(body)) for body in page["body"]):
            paths = [tuple(fact.path) for fact in event.facts if fact.value is not None]
            clashes = [path for path in paths if path in edits or path[:2] in removed]
            gone = [tuple(fact.path) for fact in event.facts if fact.value is None]
            gone += [(each.section, each.old) for each in event.renames]
            clashes += [path for path in edits if path in gone or path[:2] in gone]
            if clashes:
                raise ConflictError(
                    f"{event.envelope.author} has changed {'.'.join(clashes[0])} meanwhile. Load the page again to see "
                    "that, and repeat yours if it is still needed."
                )


def _refuse_if_touched(
    log: Log, seen: Snapshot, head: int, changes: list[FactChange], holds_from: date
) -> None:
    """Refuse the changes if an event since they were checked has changed the site, or names what they remove."""
    for page in log.pages(seen.position, head, [SiteChanged.kind]):
        for event in map(json.loads, page["body"]):
            raise ConflictError(
                f"{event['author']} has changed the site meanwhile. Look at it again, and repeat yours."
            )
    removed = {each.path[1] for each in changes if each.after is None and len(each.path) == 2}
    since_us = seen.site_history.calendar.start_us(holds_from) if holds_from > date.min else -MAX_TIME_US
    for name, rows in decode_range(log, seen.position, head).items() if removed else ():
        if kind := KINDS.get(name):
            rows = replaced(rows, seen.site_history.renames.to_present(kind)).filter(
                kind.placed_at > since_us
            )
            named = {each for column in names_in(kind, seen.site_history.latest) for each in rows[column]}
            if named & removed:
                raise ConflictError(f"A {name} has just been recorded that names {min(named & removed)}.")


def stock_left_behind(snapshot: Snapshot, changes: list[FactChange]) -> Iterator[str]:
    """Yield a warning for each tank that the changes remove, and that was not empty at its last dip."""
    for tank in (each.path[1] for each in changes if each.after is None and each.path[:-1] == ("tanks",)):
        last = snapshot.records.select(TANK_DIP, "tank = $tank", tank=tank).tail(1)
        for dip in last.iter_rows(named=True):
            if dip["level_mm"] or dip["volume_m3"] or dip["ullage_mm"] is not None:
                yield (
                    f"{tank} is removed, but held product at its last dip. That stock leaves the books as "
                    f"recalibration. If the tank has only a new name, list {tank} among the new entry's aliases."
                )


def _dangling_names(snapshot: Snapshot, changed: SiteHistory, renames: Renames) -> Iterator[Problem]:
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
                for name, last_us in replaced(used, renames.to_present(kind)).iter_rows():
                    if name not in known:
                        day = changed.calendar.day_of(last_us)
                        yield Problem(
                            f"{name} is named by a {kind.name} on {day}; remove it from a later day"
                        )
