"""Site facts as dated events, and the site that they give at any time.

A fact is one key of the site file. On a given day each key has the value with the latest `holds_from`; of two
from the same day, the one recorded later.
"""

from bisect import bisect_left
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from datetime import date, time
from functools import cached_property
from typing import Any

import numpy as np

from ledger.events.administrative import Rename, SiteChanged
from ledger.events.times import MIN_TIME_US, Calendar
from ledger.events.zones import Zone, ZoneRules
from ledger.metrology.arrays import Ints
from ledger.site.renames import Renames, renamed_fact
from ledger.site.site import Settings, Site

# A key of the site file, from its section down, such as ("tanks", "T-1", "product").
FactPath = tuple[str, ...]
# Each key of these sections is one fact. The other sections hold entries with an id, and a fact for each of their keys.
FLAT_SECTIONS = ("site", "files", "documents", "budgets")


def facts_of(site: Site) -> dict[FactPath, Any]:
    """Return the site as single facts. An entry's mere existence is a fact too, since it may have no keys."""
    facts: dict[FactPath, Any] = {}
    for section, entries in site.model_dump(mode="json", by_alias=True, exclude_defaults=True).items():
        for name, entry in entries.items():
            if section in FLAT_SECTIONS:
                facts[section, name] = entry
            else:
                facts[section, name] = {}
                facts.update({(section, name, key): value for key, value in entry.items()})
    return facts


def description_of(facts: Mapping[FactPath, Any]) -> dict[str, Any]:
    """Return facts nested as in a site file, undoing `facts_of`. Keys of an entry that is gone are dropped."""
    description: dict[str, Any] = {}
    for path in sorted(facts, key=len):
        section = description.setdefault(path[0], {})
        if len(path) == 2:
            section[path[1]] = facts[path] if path[0] in FLAT_SECTIONS else {}
        elif path[1] in section:
            section[path[1]][path[2]] = facts[path]
    return description


@dataclass(frozen=True)
class DatedFact:
    """A key's value from the start of an accounting day on. A value of None withdraws the key."""

    holds_from: date
    path: FactPath
    value: Any


class SiteHistory:
    """The site's description on every day.

    An epoch is a stretch of time in which only prices changed. Epoch i holds after `since_us[i]`.
    """

    def __init__(
        self,
        facts: Iterable[DatedFact],
        renames: Iterable[Rename] = (),
        zone_rules: Iterable[tuple[date, ZoneRules]] = (),
    ) -> None:
        """`facts` use the present ids. `zone_rules` each hold from a date; with none, the installed ones serve."""
        self.facts = sorted(facts, key=lambda fact: fact.holds_from)
        self.renames, self.zone_rules = Renames(renames), list(zone_rules)
        # Prices can change daily, and convert nothing.
        self.epoch_days = sorted({fact.holds_from for fact in self.facts if fact.path[-1] != "price_per_t"})
        self._sites: dict[date, Site] = {}

    @classmethod
    def from_events(cls, events: Iterable[SiteChanged]) -> "SiteHistory":
        """Return the history that site changes give. `events` are in ledger order."""
        facts: list[DatedFact] = []
        renames, zone_rules = list[Rename](), []
        for event in events:
            for rename in event.renames:
                facts = [
                    DatedFact(each.holds_from, *renamed_fact(each.path, each.value, rename)) for each in facts
                ]
            facts += (DatedFact(event.holds_from, fact.path, fact.value) for fact in event.facts)
            renames += event.renames
            zone_rules += [(event.holds_from, event.zone_rules)] if event.zone_rules else []
        return cls(facts, renames, zone_rules)

    def facts_on(self, day: date) -> dict[FactPath, Any]:
        """Return the value of each key that is set on that day."""
        latest = {fact.path: fact.value for fact in self.facts if fact.holds_from <= day}
        return {path: value for path, value in latest.items() if value is not None}

    def on(self, day: date) -> Site:
        """Return the site as it stands on that day, with that day's prices."""
        if day not in self._sites:
            self._sites[day] = Site.model_validate(description_of(self.facts_on(day)))
        return self._sites[day]

    def epoch(self, index: int) -> Site:
        """Return the site as it stood on the first day of an epoch."""
        return self.on(self.epoch_days[index])

    @property
    def epochs(self) -> list[Site]:
        """The site in each epoch, oldest first."""
        return [self.on(day) for day in self.epoch_days]

    @property
    def latest(self) -> Site:
        """The site in the last epoch, which may lie in the future."""
        return self.epoch(-1)

    def at(self, instant_us: int) -> Site:
        """Return the site in the epoch that holds the instant. For that day's prices, use `prices_per_t`."""
        return self.epoch(bisect_left(self.since_us, instant_us) - 1)

    def epoch_of(self, instants_us: Ints) -> Ints:
        """Return the index of the epoch that holds each instant."""
        return np.searchsorted(self.since_us, instants_us, side="left") - 1

    @cached_property
    def since_us(self) -> list[int]:
        """For each epoch, the instant after which it holds."""
        return [MIN_TIME_US, *map(self.calendar.start_us, self.epoch_days[1:])]

    @cached_property
    def calendar(self) -> Calendar:
        """The site's accounting days, through every change of the hour at which they start."""
        default: time = Settings.model_fields["day_starts"].default
        starts = [(date.min, default)] + [
            (fact.holds_from, time.fromisoformat(fact.value) if fact.value else default)
            for fact in self.facts
            if fact.path == ("site", "day_starts")
        ]
        return Calendar(Zone(self.epoch(0).settings.timezone, self.zone_rules), tuple(starts))

    def ever(self, section: str) -> list[str]:
        """Return every id that the section has held, sorted."""
        return sorted({name for site in self.epochs for name in site.section(section)})

    def changes(self, section: str, name: str, aspect: Callable[[Any], Hashable]) -> list[int]:
        """Return the epochs in which the entry first appears, or `aspect` of it takes a new value."""
        seen = [
            (index, aspect(site.section(section)[name]))
            for index, site in enumerate(self.epochs)
            if name in site.section(section)
        ]
        return [index for n, (index, value) in enumerate(seen) if n == 0 or value != seen[n - 1][1]]

    def prices_per_t(self, day: date) -> dict[str, float]:
        """Return each priced product's price on that day, in the site's currency a tonne."""
        return {path[1]: price for path, price in self.facts_on(day).items() if path[2:] == ("price_per_t",)}
