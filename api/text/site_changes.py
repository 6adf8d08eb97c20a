"""Changes to the site, in the words of the set-up pages."""

from collections.abc import Iterable
from datetime import date
from typing import Any, NamedTuple

from api.text.numbers import NONE, brief, counted, significant
from ingest.site.keys import SECTIONS, SETTINGS, keys_of, label_of
from ledger.site_changes import FactChange


class ChangeLine(NamedTuple):
    """What changes of which entry, its old and new value, and the day on which a later change takes over."""

    entry: str
    what: str
    before: str
    after: str
    until: date | None


def _entry_name(section: str, name: str) -> str:
    return SETTINGS[section].title if section in SETTINGS else f"{SECTIONS[section].noun.capitalize()} {name}"


def place_of(dotted: str) -> str:
    """Return a dotted key of the site file in words, such as "Tank T-1: Product". Other text is left as it is."""
    section, _, rest = dotted.partition(".")
    if not rest or section not in SECTIONS | SETTINGS:
        return dotted
    name, _, key = rest.rpartition(".")
    if key in keys_of(section):
        return f"{_entry_name(section, name)}: {label_of(key)}"
    return _entry_name(section, rest)


def _value(section: str, key: str, value: Any, decimal_mark: str | None) -> str:
    known = keys_of(section)[key]
    if known.type == "table" and value:
        gauge, gauges_mm = value["gauge"].removesuffix("_mm"), value["gauge_mm"]
        return (
            f"{value['name']}: {counted(len(gauges_mm), 'row')}, {gauge} {significant(gauges_mm[0])} to "
            f"{significant(gauges_mm[-1])} mm, up to {significant(max(value['volume_m3']))} m³"
        )
    return known.shown(known.default if value is None else value, decimal_mark) or NONE


def change_lines(changes: Iterable[FactChange], decimal_mark: str | None) -> list[ChangeLine]:
    """Return a line for each change. An entry that is removed has one line, and not one for each of its keys."""
    lines, removed, added = [], set[str](), set[str]()
    for change in changes:
        (section, name, *key), before, after = change.path, change.before, change.after
        entry = _entry_name(section, name)
        if section == "budgets":
            texts = (brief(each) if each != [] else "exact" for each in (before, after))
            lines.append(ChangeLine(entry, "Lines", next(texts), next(texts), change.until))
        elif section in SECTIONS and not key:
            (removed if after is None else added).add(entry)
            lines.append(ChangeLine(entry, "Removed" if after is None else "Added", "", "", change.until))
        elif entry not in removed:
            was, now = (_value(section, change.path[-1], each, decimal_mark) for each in (before, after))
            lines.append(
                ChangeLine(entry, label_of(change.path[-1]), was * (entry not in added), now, change.until)
            )
    return lines
