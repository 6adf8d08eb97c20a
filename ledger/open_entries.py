"""Entries of the movement log that are still running, and their endings.

An entry with no `time` is open. The same entry with a `time` is its ending: a new version, but no correction.
"""

import polars as pl

from ledger.events.envelope import StoredEvent
from ledger.events.measurements import KINDS, Kind

col = pl.col


def is_open(event: StoredEvent) -> bool:
    """Return whether a stored event is an entry that has no end yet."""
    return event["kind"] in KINDS and KINDS[event["kind"]].may_be_open and event.get("time") is None


def is_ending(before: StoredEvent, event: StoredEvent) -> bool:
    """Return whether a stored event gives its end to the version before it, and changes nothing else."""
    return (
        is_open(before)
        and event.get("time") is not None
        and all(before.get(name) == event.get(name) for name in _all_but_the_end(KINDS[before["kind"]]))
    )


def without_overtaken(kind: Kind, rows: pl.DataFrame, known: pl.DataFrame) -> pl.DataFrame:
    """Return the rows less each open one that is among the `known` with an end: it says nothing new."""
    ended = known.drop_nulls("time").with_columns(time=pl.lit(None, pl.Int64))
    return rows.join(ended, on=list(kind.schema), how="anti", nulls_equal=True, maintain_order="left")


def endings(kind: Kind, rows: pl.DataFrame, in_force: pl.DataFrame) -> pl.Series:
    """Return whether each row ends one of the versions `in_force`. Both have the kind's columns."""
    others = _all_but_the_end(kind)
    running = in_force.filter(col("time").is_null()).select(*others, running=True)
    matched = rows.join(running, on=others, how="left", nulls_equal=True, maintain_order="left")
    return matched["running"].is_not_null() & matched["time"].is_not_null()


def _all_but_the_end(kind: Kind) -> list[str]:
    return [name for name in kind.schema if name != "time"]
