"""Record measurements that come as named values, from a program or a form.

Nothing is inferred: the names and units are the ledger's own.
"""

import math
import re
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

import polars as pl

from ingest.values.plausibility import implausible_entries
from ledger.book import Book
from ledger.errors import Problem, RefusedError, one_of
from ledger.events.checks import MOST_LISTED, Batch
from ledger.events.fields import FIELDS
from ledger.events.measurements import KINDS, Kind
from ledger.events.times import Calendar, day_or_time, to_us
from ledger.recording import Amendment, Receipt, record, refuse_malformed

_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,3})?")


def record_entries(
    book: Book, entries: Sequence[Any], author: str, amend: Amendment | None = None, trust: bool = False
) -> Receipt:
    """Record all the entries or none, and return the receipt.

    An entry is a mapping of its `kind` and its fields. Problems count the entries from 1, as rows. `trust` accepts
    readings that look implausible.
    """
    snapshot = book.at()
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
        problems += implausible_entries(batch, snapshot, book.store.clock())
    if problems:
        refuse_malformed(batches, history, problems)
    return record(book, batches, author, amend)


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
