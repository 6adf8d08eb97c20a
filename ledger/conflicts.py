"""Rows that contradict each other, the ledger or a closed period, in words."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import polars as pl

from ledger.errors import Problem
from ledger.events.administrative import MeasurementVoided
from ledger.events.checks import MOST_LISTED
from ledger.events.encoding import decode
from ledger.events.fields import FIELDS
from ledger.events.measurements import CALIBRATION, Kind
from ledger.events.times import DAY_US, HOUR_US, iso, to_datetime
from ledger.remedies import Action, Remedy

col = pl.col

Row = Mapping[str, Any]
Files = Sequence[str | None]  # by a row's `batch`

# No correction moves a load further than this, unless it mends the date alone.
_LONGEST_MOVE_US = 7 * DAY_US
_TIMES = ("time", "started")


def _differences(kind: Kind, row: Row, other: Row) -> tuple[str, str]:
    """Return the fields in which two rows differ, as text with the first's values and text with the other's."""

    def shown(name: str, value: Any) -> str:
        if value is None:
            return f"{name} blank"
        if FIELDS[name].type == "time":
            return f"{name} {iso(to_datetime(value))}"
        return f"{name} {value:.15g}" if isinstance(value, float) else f"{name} {value}"

    names = [name for name in kind.schema if row[name] != other[name]]
    here, there = (", ".join(shown(name, values[name]) for name in names) for values in (row, other))
    return here, there


def within_import(kind: Kind, rows: pl.DataFrame, files: Files) -> Iterator[Problem]:
    """Yield a problem for each row that has an earlier row's identity, and other values."""
    first: dict[str, Row] = {}
    listed = rows.with_columns(kind.ref).sort("key", maintain_order=True).head(MOST_LISTED)
    for row in listed.iter_rows(named=True):
        other = first.setdefault(row["key"], row)
        if other is not row:
            here, there = _differences(kind, row, other)
            place = f"{files[other['batch']] or 'the request'}, row {other['row']}"
            message = f"{kind.name} {row['ref']} has {here} here, but {there} in {place}"
            if kind.number and abs((row["time"] or 0) - (other["time"] or 0)) > _LONGEST_MOVE_US:
                message += "; if its counter restarted, the later rows need a `series` of their own"
            yield Problem(message, files[row["batch"]], row["row"])


def reuses_number(kind: Kind, rows: pl.DataFrame) -> pl.Series:
    """Return which rows are another load than the version in `last_body`, under the same number.

    They are a week apart, and differ in more than a mistyped date would.
    """
    if not kind.number or kind is CALIBRATION or rows.is_empty():
        return pl.repeat(False, rows.height, eager=True)
    held = decode(kind, rows["last_body"])
    moved_us = (rows.select(kind.placed_at).to_series() - held.select(kind.placed_at).to_series()).abs()
    # Summer time may come between.
    keeps_its_hour = (moved_us % DAY_US).is_in([0, HOUR_US, DAY_US - HOUR_US])
    others = [rows[name].ne_missing(held[name]) for name in kind.schema if name not in _TIMES]
    differs = ~keeps_its_hour | pl.select(pl.any_horizontal(others)).to_series()
    return ((moved_us > _LONGEST_MOVE_US) & differs).fill_null(False)


def with_reused_numbers(kind: Kind, rows: pl.DataFrame, files: Files) -> Iterator[Problem]:
    """Yield a problem for each row whose number the ledger holds for another load."""
    listed = rows.with_columns(kind.ref, at=kind.placed_at).head(MOST_LISTED)
    held_us = decode(kind, listed["last_body"]).select(kind.placed_at).to_series()
    series = _new_series(rows.select(kind.placed_at).to_series(), held_us)
    for row, at_us in zip(listed.iter_rows(named=True), held_us, strict=True):
        yield Problem(
            f"{kind.name} {row['ref']} is of {to_datetime(row['at']):%Y-%m-%d} here, but the ledger has that number "
            f"for one of {to_datetime(at_us):%Y-%m-%d} (position {row['replaces']}), which is not overwritten",
            files[row["batch"]],
            row["row"],
            remedies=(
                Remedy(Action.SET, "if the counter has restarted", "series", (series,)),
                Remedy(Action.RUN, "if the recorded one is wrong, to withdraw it first", "void"),
            ),
        )
    yield from _more(kind, rows)


def _new_series(new_us: pl.Series, held_us: pl.Series) -> str:
    """Return a name for the new run of numbers: its year, or its month or day if the old run shares that."""
    new, *held = (f"{to_datetime(us):%Y-%m-%d}" for us in (new_us.sort()[len(new_us) // 2], *held_us))
    return next((new[:end] for end in (4, 7) if all(each[:end] != new[:end] for each in held)), new)


def with_ledger(kind: Kind, rows: pl.DataFrame, files: Files, amending: bool) -> Iterator[Problem]:
    """Yield a problem for each row that differs from its recorded version.

    With `amending`, these are versions recorded after the amendment's author last looked.
    """
    listed = rows.with_columns(kind.ref).head(MOST_LISTED)
    held = decode(kind, listed["last_body"])
    for row, other in zip(listed.iter_rows(named=True), held.iter_rows(named=True), strict=True):
        if json.loads(row["last_body"])["kind"] == MeasurementVoided.kind:
            state = f"was voided at position {row['replaces']}"
        else:
            here, there = _differences(kind, row, other)
            state = f"has {here} here, but {there} in the ledger (position {row['replaces']})"
        message, file = f"{kind.name} {row['ref']} {state}", files[row["batch"]]
        if amending:
            yield Problem(f"{message}; to correct it, look at it again", file, row["row"])
        else:
            yield Problem(message, file, row["row"], remedies=(Remedy(Action.AMEND, "to correct it"),))
    yield from _more(kind, rows)


def _more(kind: Kind, rows: pl.DataFrame) -> Iterator[Problem]:
    if rows.height > MOST_LISTED:
        yield Problem(f"{rows.height - MOST_LISTED:,} more {kind.name} rows differ from the ledger")


def with_closes(kind: Kind, new_rows: pl.DataFrame, file: str | None, closed_us: int) -> Iterator[Problem]:
    """Yield a problem for each new measurement in a closed period."""
    late = new_rows.filter(kind.placed_at <= closed_us)
    for row, end_us in late.select("row", "time").head(MOST_LISTED).iter_rows():
        column, remedy = "started" if end_us is None else "time", Remedy(Action.REASON, "to book it")
        yield Problem("this falls in a closed period", file, row, column, remedies=(remedy,))
