"""The ledger's events, searched from the latest back; and the old and new values of one."""

import json
from collections.abc import Collection
from typing import Any, NamedTuple

import polars as pl

from ledger.book import Snapshot
from ledger.events.administrative import MeasurementVoided, SiteChanged
from ledger.events.envelope import StoredEvent
from ledger.events.measurements import KINDS
from ledger.history import Difference
from ledger.site.renames import renamed_fact

col = pl.col

_STEP = 5_000
# One request reads no more than this many events. The next goes on from there.
MOST_SEARCHED = 200_000


class LogFilter(NamedTuple):
    """Which events to show. A blank member lets all through; `text` may stand anywhere in an event, in any case."""

    kind: str = ""
    author: str = ""
    text: str = ""
    with_reason: bool = False
    hidden_kinds: Collection[str] = ()

    def matches(self) -> pl.Expr:
        """Return whether a row of the log passes."""
        body, tests = col("body"), [pl.lit(True)]
        if self.author:
            tests.append(body.str.json_path_match("$.author").str.to_lowercase() == self.author.lower())
        if self.text:
            wanted = json.dumps(self.text, ensure_ascii=False)[1:-1].lower()
            # The salt is random, and would match short numbers by chance.
            tests.append(
                body.str.replace(r'"salt":\s*"[^"]*"', "")
                .str.to_lowercase()
                .str.contains(wanted, literal=True)
            )
        if self.with_reason:
            tests.append(body.str.json_path_match("$.reason").is_not_null())
        tests.append(
            col("kind") == self.kind if self.kind else ~col("kind").is_in(list(self.hidden_kinds) or [""])
        )
        return pl.all_horizontal(tests)


def search_log(snapshot: Snapshot, wanted: LogFilter, until: int, most: int) -> tuple[list[StoredEvent], int]:
    """Return up to `most` events from position `until` back, and where to go on from; 0 at the ledger's start."""
    found: list[StoredEvent] = []
    last = min(until, snapshot.position)
    floor, step = max(last - MOST_SEARCHED, 0), 4 * most
    while last > floor:
        after = max(last - step, floor)
        pages = list(snapshot.log.pages(after, last, [wanted.kind] if wanted.kind else None))
        bodies = pl.concat(pages).filter(wanted.matches())["body"].reverse()
        found += map(json.loads, bodies.head(most - len(found)))
        if len(found) == most:
            return found, found[-1]["position"] - 1
        last, step = after, min(4 * step, _STEP)
    return found, last


def old_and_new(snapshot: Snapshot, event: StoredEvent) -> list[Difference]:
    """Return each value of a correction, a void or a site change beside the one before. Other events have none."""
    if event["kind"] == SiteChanged.kind and event["position"] > 1:
        change = SiteChanged.from_stored(event)
        held = snapshot.earlier(event["position"] - 1).site_history.facts_on(change.holds_from)
        for rename in change.renames:
            held = dict(renamed_fact(path, value, rename) for path, value in held.items())
        return [
            *(Difference(f"{section}: id", old, new) for section, old, new in change.renames),
            *(Difference(".".join(path), held.get(path), value) for path, value in change.facts),
        ]
    if not event.get("replaces") or event["kind"] not in (*KINDS, MeasurementVoided.kind):
        return []
    before: dict[str, Any] = snapshot.log.event(event["replaces"])
    names = KINDS[event["kind"] if event["kind"] in KINDS else before["kind"]].schema
    return [
        Difference(name, before.get(name), event.get(name))
        for name in names
        if name in before or name in event
    ]
