"""Find rows that are a recorded load under another identity: lost zeros, a new series, or new numbers."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import polars as pl

from ledger.book import Snapshot
from ledger.errors import Note, Problem
from ledger.events.checks import MOST_LISTED, Batch
from ledger.events.fields import FIELDS
from ledger.events.measurements import CALIBRATION, DECLARED_STOCK, SAMPLE, TANK_DIP, Kind
from ledger.events.times import DAY_US, Calendar
from ledger.imports import imports
from ledger.remedies import Action, Remedy

col = pl.col

# A second copy of one of these books nothing.
_HARMLESS = (SAMPLE, CALIBRATION, TANK_DIP, DECLARED_STOCK)
# What makes a load the one that it is, besides its instrument and its time. Another export may add or drop the rest.
_SUBSTANCE = (
    *("from", "to", "tank", "stage", "gross_kg", "tare_kg", "net_kg", "mass_kg", "volume_m3", "volume15_m3"),
    *("volume20_m3", "volume60f_m3", "opening", "closing", "total", "quantity", "level_mm", "ullage_mm"),
)
# One load, or fewer than this among others that are new, can coincide where times are coarse.
_LEAST_RESENT = 3
_REMEDIES = (
    Remedy(Action.RUN, "if this file is to replace the other, to withdraw that first", "void import"),
    Remedy(Action.DISTINCT, "if they really are different loads"),
)


class Repeats(NamedTuple):
    """The rows that are surely repeats, and remarks on those that may be."""

    problems: list[Problem]
    notes: list[Note]


def find_repeats(snapshot: Snapshot, batches: Sequence[Batch]) -> Repeats:
    """Return the rows that repeat one in the books, or in an earlier batch, under another identity."""
    found = Repeats([], [])
    for number, batch in enumerate(batches):
        kind = batch.kind
        if kind in _HARMLESS or batch.rows.is_empty():
            continue
        sha256 = batch.provenance.get("sha256")
        earlier = [
            each for each in batches[:number] if each.kind is kind and each.provenance.get("sha256") != sha256
        ]
        others = pl.concat([_in_the_books(snapshot, batch), *(_labelled(each) for each in earlier)])
        if others.height:
            _compare(batch, others, snapshot.site_history.calendar, found)
    return found


def _columns(kind: Kind) -> list[str]:
    """Return the columns by which loads of a kind are compared."""
    named = (*kind.identity, "series", *(kind.instrument or ())[:1], "time", *_SUBSTANCE)
    return [name for name in dict.fromkeys((*named, *["started"] * kind.may_be_open)) if name in kind.schema]


def _labelled(batch: Batch) -> pl.DataFrame:
    return batch.rows.select(
        *_columns(batch.kind), found_in=pl.format("{}, row {}", pl.lit(batch.file), "row")
    )


def _in_the_books(snapshot: Snapshot, batch: Batch) -> pl.DataFrame:
    """Return the recorded rows around the batch's times, but for those of the very same file."""
    kind, times_us = batch.kind, batch.rows.select(batch.kind.placed_at).to_series().drop_nulls().to_numpy()
    # One probe of the ledger saves opening the cache for a kind's first import.
    if not len(times_us) or not snapshot.log.outermost_under(f"{kind.name}|", snapshot.position):
        return _labelled(batch).clear()
    same_file = imports(snapshot.log, snapshot.position, batch.provenance.get("sha256") or "none")
    rows = snapshot.records.select(
        kind,
        f"{kind.placed_at_sql} BETWEEN $low AND $high",
        low=int(times_us.min()) - DAY_US,
        high=int(times_us.max()) + DAY_US,
    )
    rows = rows.filter(~col("source").is_in([source for each in same_file for source in each.sources]))
    return rows.select(*_columns(kind), found_in=pl.format("the ledger, position {}", "position"))


def _compare(batch: Batch, others: pl.DataFrame, calendar: Calendar, found: Repeats) -> None:
    kind, identity = batch.kind, [*batch.kind.identity, "series"]
    rows = batch.rows.select("row", *_columns(kind))
    new = rows.join(others, on=identity, how="anti", nulls_equal=True, maintain_order="left")
    # A file that lists both numbers means two loads.
    others = others.join(rows, on=identity, how="anti", nulls_equal=True, maintain_order="left")
    if new.is_empty() or others.is_empty():
        return
    alike = [name for name in _columns(kind) if name not in (kind.number, "series")]
    shown = pl.format("{}{}", kind.ref, pl.format(" of series {}", "series").fill_null(""))
    new, others = (
        each.with_columns(shown=shown, at=kind.placed_at, bare=kind.ref.str.replace(r"(^|\D)0+(\d)", "$1$2"))
        for each in (new, others)
    )
    instrument = [name for name in kind.identity if name != kind.number and FIELDS[name].type == "text"]
    apart_us = (col("at") - col("at_other")).abs()
    renamed = _pairs(new, others, [*instrument, "bare"]).filter(
        (apart_us == 0) | ((apart_us < DAY_US) & col("series").eq_missing(col("series_other")))
    )
    timed = new.filter(~col("at").is_in(_bare_days_us(new["at"], calendar))).join(
        renamed, on="row", how="anti"
    )
    resent = _pairs(timed, others.unique(alike, maintain_order=True), alike)
    if resent.height >= _LEAST_RESENT or resent.height == new.height > 1:
        found.problems.extend(_problems(batch, resent, "has the time, route and figures of"))
    else:
        found.notes.extend(
            Note(f"{each.file}, row {each.row}: {each.message}. If it is the same load, void one of them.")
            for each in _problems(batch, resent, "has the time, route and figures of")
        )
    found.problems.extend(_problems(batch, renamed, "looks like"))


def _pairs(new: pl.DataFrame, others: pl.DataFrame, on: list[str]) -> pl.DataFrame:
    return new.join(others, on=on, nulls_equal=True, suffix="_other", maintain_order="left")


def _bare_days_us(times_us: pl.Series, calendar: Calendar) -> list[int]:
    """Return the instants that stand for a date with no time, on which equal loads are common."""
    days = {
        calendar.day_of(each * DAY_US + half)
        for each in (times_us // DAY_US).unique()
        for half in (0, DAY_US)
    }
    return [calendar.middle_us(day) for day in days]


def _problems(batch: Batch, pairs: pl.DataFrame, relation: str) -> Iterator[Problem]:
    pairs = pairs.unique("row", maintain_order=True)
    for row, own, other, place in (
        pairs.select("row", "shown", "shown_other", "found_in").head(MOST_LISTED).iter_rows()
    ):
        message = f"{batch.kind.name} {own} {relation} {other} in {place}, and would count again"
        yield Problem(message, batch.file, row, remedies=_REMEDIES)
    if pairs.height > MOST_LISTED:
        yield Problem(
            f"{pairs.height - MOST_LISTED:,} more rows are such repeats", batch.file, remedies=_REMEDIES
        )
