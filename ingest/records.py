"""Record measurements that come as named values, from a program or a form.

Nothing is inferred: the names and units are the ledger's own.
"""

import json
import math
import re
from bisect import bisect_left
from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import datetime
from itertools import accumulate
from typing import Any, NamedTuple

import polars as pl

from ingest.values.plausibility import implausible_entries
from ledger.book import Book, Snapshot
from ledger.errors import Problem, RefusedError, StorageError, one_of
from ledger.events.checks import MOST_LISTED, Batch
from ledger.events.fields import FIELDS
from ledger.events.measurements import KINDS, Kind
from ledger.events.times import Calendar, day_or_time, to_us
from ledger.recording import Amendment, Receipt, append_batches, record, refuse_malformed

_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,3})?")


class Post(NamedTuple):
    """Entries that were sent together, and whether those that look implausible are accepted."""

    entries: Sequence[Any]
    trust: bool = False


def record_entries(
    book: Book, entries: Sequence[Any], author: str, amend: Amendment | None = None, trust: bool = False
) -> Receipt:
    """Record all the entries or none, and return the receipt.

    An entry is a mapping of its `kind` and its fields. Problems count the entries from 1, as rows. `trust` accepts
    readings that look implausible.
    """
    return record(book, _batches_of(entries, book.at(), book.store.clock(), trust), author, amend)


def record_posts(book: Book, posts: Sequence[Post], author: str) -> list[Receipt | Exception]:
    """Record the posts in one transaction, and return each one's receipt, or else why it was not recorded.

    Each is all or none, and a refused one holds up no other. Together they cost little more than one does.
    """
    snapshot, now = book.at(), book.store.clock()
    outcomes: dict[int, Receipt | Exception] = {}
    checked = {}
    for number, post in enumerate(posts):
        try:
            # One by one, because what is plausible depends on the other rows that came with it.
            checked[number] = _batches_of(post.entries, snapshot, now, post.trust)
        except Exception as error:
            outcomes[number] = error
    outcomes |= zip(checked, _record_or_halve(book, list(checked.values()), author), strict=True)
    return [outcomes[number] for number in range(len(posts))]


def _record_or_halve(book: Book, posts: list[list[Batch]], author: str) -> list[Receipt | Exception]:
    """Return each post's outcome. If they fail together, each half is tried by itself."""
    try:
        return list(_record_together(book, posts, author)) if posts else []
    except Exception as error:
        if len(posts) == 1 or isinstance(error, StorageError):
            return [error] * len(posts)
    half = len(posts) // 2
    return _record_or_halve(book, posts[:half], author) + _record_or_halve(book, posts[half:], author)


def _record_together(book: Book, posts: list[list[Batch]], author: str) -> list[Receipt]:
    """Record the posts as one import, whose rows are numbered through, and return each one's receipt."""
    sizes = [sum(batch.rows.height for batch in post) for post in posts]
    last_rows = list(accumulate(sizes))
    parts: dict[Kind, list[pl.DataFrame]] = {}
    numbers: dict[Kind, list[int]] = {}
    for post, rows_before in zip(posts, [0, *last_rows], strict=False):
        for batch in post:
            parts.setdefault(batch.kind, []).append(batch.rows)
            numbers.setdefault(batch.kind, []).extend(rows_before + row for row in batch.rows["row"])
    batches = [
        Batch(kind, pl.concat(frames, rechunk=True).with_columns(row=pl.Series(numbers[kind])))
        for kind, frames in parts.items()
    ]
    with book.store.writing(author) as writer:
        before = writer.position
        append_batches(writer, batches, amend=None)
        new = Counter(
            bisect_left(last_rows, json.loads(body)["row"])
            for page in writer.pages(before, writer.position, list(KINDS))
            for body in page["body"]
        )
        return [Receipt(new[n], size - new[n], 0, writer.position) for n, size in enumerate(sizes)]


def _batches_of(entries: Sequence[Any], snapshot: Snapshot, now: datetime, trust: bool) -> list[Batch]:
    """Return the entries as a batch for each kind. Refuses them if any cannot be read, or is implausible."""
    history = snapshot.site_history
    rows: dict[Kind, list[dict[str, Any]]] = {}
    problems: list[Problem] = []
    for number, entry in enumerate(entries, 1):
        named = entry.get("kind") if isinstance(entry, Mapping) else None
        if isinstance(named, str) and named in KINDS:
            rows.setdefault(KINDS[named], []).append(
                _typed_row(KINDS[named], entry, number, history.calendar, problems)
            )
        else:
            problems.append(
                Problem(f"expected an object whose kind is one of {', '.join(KINDS)}", None, number, "kind")
            )
        if len(problems) > MOST_LISTED:
            break
    batches = [
        Batch(kind, pl.DataFrame(listed, {"row": pl.Int64, **kind.schema})) for kind, listed in rows.items()
    ]
    for batch in () if trust else batches:
        problems += implausible_entries(batch, snapshot, now)
    if problems:
        refuse_malformed(batches, history, problems)
    return batches


def _typed_row(
    kind: Kind, entry: Mapping[str, Any], number: int, calendar: Calendar, problems: list[Problem]
) -> dict[str, Any]:
    """Return the entry as row `number` of a batch.

    A value that cannot be read is left out, and added to `problems`.
    """
    row: dict[str, Any] = {"row": number}
    for name, given in entry.items():
        value = given.strip() if isinstance(given, str) else given
        if name == "kind" or (name in kind.schema and value in (None, "")):
            continue
        try:
            if name not in kind.schema:
                raise RefusedError(f"not a field of a {kind.name}; {one_of(name[:80], kind.schema)}")
            form = FIELDS[name].type
            row[name] = (
                _parse_number(value)
                if form == "number"
                else _parse_text(value)
                if form == "text"
                else _parse_time_us(_parse_text(value), kind, name, calendar)
            )
        except RefusedError as error:
            problems.append(Problem(error.summary, None, number, name[:80], str(value)[:80]))
    return row


def _parse_number(value: Any) -> float:
    """Return the value as a finite number. Text must have a decimal point, and no mark between thousands."""
    if (
        isinstance(value, str | int | float)
        and _NUMBER.fullmatch(str(value))
        and math.isfinite(float(str(value)))
    ):
        return float(str(value)) + 0.0  # adding zero turns -0 into 0
    raise RefusedError("expected a number, such as 1234.5")


def _parse_text(value: Any) -> str:
    """Return the value as text.

    A ticket's number may come as an integer; half a surrogate pair, which JSON can hold, is refused.
    """
    if type(value) not in (str, int) or re.search("[\ud800-\udfff]", str(value)):
        raise RefusedError("expected text")
    return str(value)


def _parse_time_us(text: str, kind: Kind, name: str, calendar: Calendar) -> int:
    """Return microseconds since 1970 UTC. A date alone serves only where the kind says which instant it means."""
    moment = day_or_time(text[:80], calendar)
    if isinstance(moment, datetime):
        return to_us(moment)
    instants = {"opens": calendar.start_us, "middle": calendar.middle_us, "closes": calendar.end_us}
    if not (which := kind.bare_day_of(name)):
        raise RefusedError("expected a time of day as well, such as 2026-03-02 06:00")
    return instants[which](moment)
