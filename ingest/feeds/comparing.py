"""Compare a feed's rows with the ledger's by key: what is new, what changed, and what the feed may not touch."""

import json
from collections.abc import Iterable
from enum import StrEnum, auto

import polars as pl
from sqlalchemy import select
from sqlmodel import col as column

from ledger.conflicts import reuses_number
from ledger.events.administrative import MeasurementsImported, MeasurementVoided
from ledger.events.encoding import decode
from ledger.events.measurements import Kind
from ledger.events.times import MIN_TIME_US
from ledger.imports import Withdrawals
from ledger.open_entries import endings
from ledger.store.log import Log
from ledger.store.schema import EventRow
from ledger.withdrawing import with_links

col = pl.col

_POSITIONS_PER_QUERY = 500


class Fate(StrEnum):
    """What becomes of a row that a feed gave."""

    NEW = auto()
    CHANGED = auto()
    KNOWN = auto()
    # The rest are held back.
    TWICE = auto()  # the reply has it again, with other values
    OVERRULED = auto()  # a person or another source has the last word on it
    WITHDRAWN = auto()  # its import was voided
    REUSED = auto()  # its number is that of another load
    CLOSED = auto()


def sources_of(log: Log, feed: str, sources: Iterable[int | None]) -> list[int]:
    """Return those of the positions that are imports by the feed."""
    wanted, found = sorted(set(filter(None, sources))), list[int]()
    for start in range(0, len(wanted), _POSITIONS_PER_QUERY):
        query = select(column(EventRow.position), column(EventRow.body)).where(
            column(EventRow.position).in_(wanted[start : start + _POSITIONS_PER_QUERY]),
            column(EventRow.kind) == MeasurementsImported.kind,
        )
        found += (at for at, body in log.rows(query) if json.loads(body).get("feed") == feed)
    return found


def with_fates(
    log: Log, feed: str, kind: Kind, rows: pl.DataFrame, closed_us: int = MIN_TIME_US, insist: bool = False
) -> pl.DataFrame:
    """Return the rows with their `fate`, and the `position` and `last_body` of the ledger's latest version.

    The rows have their `key`, and their ids as stored. Nothing up to `closed_us` changes and nothing withdrawn comes
    back, unless a person does `insist`.
    """
    values, filed = list(kind.schema), with_links(log.filed_under(rows["key"]))
    is_void = col("kind") == MeasurementVoided.kind
    versions = decode(kind, filed.filter(~is_void)["body"])
    own = sources_of(log, feed, filed["source"])
    latest = filed.unique("key", keep="last").select(
        "key",
        "position",
        last_body="body",
        is_void=is_void,
        is_own=col("source").is_in(own).fill_null(False),
        is_undone=Withdrawals(log, log.head()).made(col("position")),
    )
    in_force = versions.join(latest, on="position", how="semi")
    rows = rows.join(latest, on="key", how="left", maintain_order="left")
    rows = rows.join(
        in_force.select("position", was_at=kind.placed_at), on="position", how="left", maintain_order="left"
    )
    for name, known in (("is_in_force", in_force), ("was_held", versions)):
        marked = known.select(*values, pl.lit(True).alias(name)).unique()
        rows = rows.join(marked, on=values, how="left", nulls_equal=True, maintain_order="left")
    differing = rows.filter(col("is_own") & col("is_in_force").is_null())
    reused = differing.filter(reuses_number(kind, differing))["key"]
    ends = pl.lit(endings(kind, rows, in_force) if kind.may_be_open else False)
    is_vacant = col("is_void") & col("is_undone")
    may_replace = col("is_own") | is_vacant | ends
    is_closed = (pl.min_horizontal(kind.placed_at, "was_at") <= closed_us) & pl.lit(not insist)
    # The first that applies. A feed that goes back to its own earlier value is followed.
    cases = {
        Fate.TWICE: pl.struct(values).n_unique().over("key") > 1,
        Fate.KNOWN: col("is_in_force") | (col("was_held") & ~may_replace) | ~col("key").is_first_distinct(),
        Fate.OVERRULED: ~may_replace,
        Fate.WITHDRAWN: col("was_held") & col("is_undone") & pl.lit(not insist),
        Fate.REUSED: col("key").is_in(reused.implode()),
        Fate.CLOSED: is_closed,
        Fate.NEW: col("position").is_null() | is_vacant | ends,
        Fate.CHANGED: pl.lit(True),
    }
    cases[Fate.OVERRULED] &= col("position").is_not_null()
    fate = pl.coalesce(pl.when(applies).then(pl.lit(name.value)) for name, applies in cases.items())
    return rows.select("row", "key", *values, "position", "last_body", fate=fate)
