"""The nightly job's pulls: which days are due from each feed, and whom to tell what."""

import hashlib
import json
import logging
import re
import shlex
from collections.abc import Callable, Mapping
from datetime import date, datetime, timedelta
from time import monotonic
from typing import Any

from api.nightly.feed_health import FeedHealth, HealthRecords
from api.text.remedies import in_inbox, on_command_line
from ingest.feeds.pull import Pulled, PullOptions, pull
from ingest.feeds.settings import Feed
from ledger.book import Book, Snapshot
from ledger.closed_periods import closed_until
from ledger.events.measurements import READINGS
from ledger.events.times import to_datetime, to_us
from ledger.remedies import Action, Instruction, Remedy
from ledger.site.types import duration_us
from reconcile.runs.daily_runs import last_finished_day

log = logging.getLogger("gaugebook.nightly")

# A pull that takes longer than this is a load on its source, which then gets a rest of so many times as long.
_SLOW_S, _REST = 15, 20
_MOST_TOLD = 30

# Queues a message, given its key, subject and text.
Notify = Callable[[str, str, str], None]


def for_a_feed(remedy: Remedy) -> Instruction:
    """Return the remedy for a feed's rows: a key of its layout, or an option of `pull`."""
    if remedy.action in (Action.TRUST, Action.REASON):
        return Instruction("run", f"`gaugebook pull` for that day with {on_command_line(remedy).rest}")
    if key := re.fullmatch(r"a layout that has (.*), and this file's name in `files`", in_inbox(remedy).rest):
        return Instruction("give", f"the feed a `layout` that has {key[1]}")
    if remedy.action is Action.DISTINCT:
        return Instruction("import", "the rows from a file with --distinct")
    return on_command_line(remedy)


def void_command(proposed: Mapping[str, Any]) -> str:
    """Return the command that accepts a proposed void."""
    words = ["gaugebook", "void", proposed["kind"], proposed["ref"]]
    if proposed["instrument"] and not proposed["ref"].startswith(f"{proposed['instrument']}@"):
        words += ["--instrument", proposed["instrument"]]
    words += ["--series", proposed["series"]] if proposed["series"] else []
    return shlex.join([*words, "--reason", "withdrawn at its source"])


def due_days(snapshot: Snapshot, feed: Feed, caught_up_us: int | None, now_us: int) -> tuple[date, date]:
    """Return the first and last day to pull: the open period, as far back as `reread` before the last whole pull."""
    calendar, reread_us = snapshot.site_history.calendar, duration_us(feed.reread)
    today, closed = calendar.day_of(now_us + 1), closed_until(snapshot.log, snapshot.position)
    limits = [feed.since, closed and closed + timedelta(days=1)]
    if not any(limits):
        span_us = snapshot.records.span_us(*READINGS)
        limits.append(calendar.day_of(span_us[0] + 1 if span_us else (caught_up_us or now_us) - reread_us))
    if caught_up_us:
        limits.append(calendar.day_of(min(caught_up_us, now_us) - reread_us))
    first = max(filter(None, limits))
    return first, max(first, today)


class FeedStep:
    """Pulls each feed in turn. `down` then has the health of those that failed."""

    def __init__(self, book: Book, now: datetime, wait_us: int, author: str, notify: Notify) -> None:
        self._book, self._now, self._wait_us, self._author, self._notify = book, now, wait_us, author, notify
        self._records = HealthRecords(book)
        self.down: list[FeedHealth] = []

    def pull(self, name: str, feed: Feed) -> Pulled | None:
        """Return the outcome of pulling the feed's due days, or None if it is resting. Sends word of what is new."""
        snapshot, now_us, started_s = self._book.at(), to_us(self._now), monotonic()
        health = self._records.of(name)
        if health and self._is_resting(snapshot, health):
            return None
        days = due_days(snapshot, feed, health.caught_up_us if health else None, now_us)
        pulled = pull(self._book, name, feed, days, self._author, self._now, PullOptions(wording=for_a_feed))
        health = self._records.note(pulled, now_us, monotonic() - started_s)
        if health.failing_since_us:
            self.down.append(health)
            log.warning("a feed failed", extra={"feed": name, "cause": pulled.failures})
            text = [
                *pulled.failures[:_MOST_TOLD],
                "It is tried again at every pass, and catches up by itself.",
            ]
            self._notify(
                f"feed-down:{name}:{health.failing_since_us}", f"the feed {name} is down", "\n".join(text)
            )
        self._tell_new_matters(health, pulled)
        return pulled

    def last_day_read(self, snapshot: Snapshot, health: FeedHealth) -> date:
        """Return the last day that was finished when the feed was last read whole."""
        if not health.caught_up_us:
            return date.min
        return last_finished_day(snapshot, to_datetime(health.caught_up_us), self._wait_us)

    def _is_resting(self, snapshot: Snapshot, health: FeedHealth) -> bool:
        if health.failing_since_us or not health.caught_up_us or health.took_s < _SLOW_S:
            return False
        is_day_due = self.last_day_read(snapshot, health) < last_finished_day(
            snapshot, self._now, self._wait_us
        )
        return not is_day_due and 0 <= (to_us(self._now) - health.caught_up_us) / 1e6 < _REST * health.took_s

    def _tell_new_matters(self, health: FeedHealth, pulled: Pulled) -> None:
        # A warning is the same matter though its count has changed.
        matters = {re.sub(r" [\d,]+ of ", " ", each): each for each in pulled.warnings}
        matters |= {each: f"Not booked: {each}" for each in pulled.held_back}
        matters |= {
            str(
                each["position"]
            ): f"{each['kind']} {each['ref']} is gone from its source. To void it: {void_command(each)}"
            for each in pulled.proposed_voids
        }
        by_digest = {_digest(key): text for key, text in matters.items()}
        told = set(json.loads(health.told))
        if new := [digest for digest in by_digest if digest not in told]:
            lines = [by_digest[digest] for digest in new[:_MOST_TOLD]]
            lines += [f"And {len(new) - _MOST_TOLD:,} more, on the page “Feeds”."] * (len(new) > _MOST_TOLD)
            key = f"feed-attention:{health.feed}:{_digest(pulled.last + ''.join(new))}"
            self._notify(key, f"the feed {health.feed} needs attention", "\n".join(lines))
        # What a failed pull does not mention may still be so.
        if (standing := set(by_digest) | (told if pulled.failures else set())) != told:
            self._records.note_told(health.feed, sorted(standing))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
