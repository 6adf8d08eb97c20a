"""Find what a feed once gave and gives no more. A few such rows were withdrawn; many are a purge or an outage."""

from typing import NamedTuple

import polars as pl

from ingest.feeds.comparing import sources_of
from ingest.feeds.reading import ReadTable
from ingest.feeds.replies import Window
from ledger.book import Snapshot
from ledger.events.measurements import KINDS

col = pl.col

# More rows than this, at either end of the reply or above this share of the feed's own, were not withdrawn one by one.
_FEW, _MOST_SHARE = 3, 0.2
_BOOKED = {
    **dict.fromkeys(("kind", "key", "ref", "instrument", "series"), pl.String),
    **dict.fromkeys(("at_us", "position", "source"), pl.Int64),
}


class Vanished(NamedTuple):
    """The rows whose void is proposed, and those that went in bulk. Both have the columns of `booked_by`."""

    proposed: pl.DataFrame
    in_bulk: pl.DataFrame


def booked_by(snapshot: Snapshot, feed: str, window: Window) -> pl.DataFrame:
    """Return the window's measurements whose version in force came from the feed."""
    found = [pl.DataFrame(schema=_BOOKED)]
    for kind in filter(snapshot.records.has, KINDS.values()):
        within = f"{kind.placed_at_sql} > $after AND {kind.placed_at_sql} <= $until"
        rows = snapshot.records.select(kind, within, after=window.after_us, until=window.until_us)
        rows = rows.with_columns(
            kind.key, kind.ref, kind.instrument_id, kind=pl.lit(kind.name), at_us=kind.placed_at
        )
        found.append(rows.select(*_BOOKED))
    booked = pl.concat(found)
    return booked.filter(col("source").is_in(sources_of(snapshot.log, feed, booked["source"].unique())))


def vanished_from(read: ReadTable, booked: pl.DataFrame, window: Window) -> Vanished:
    """Return the booked rows that the table should have, and lacks. A row that came but was refused is not one."""
    if read.table.instrument:
        booked = booked.filter(instrument=read.table.instrument)
    else:
        # Whether the last instant is included is up to the query.
        booked = booked.filter(col("at_us") < window.until_us)
    given = pl.concat(
        [
            booked.select("key", "at_us").clear(),
            *(each.rows.select(each.kind.key, at_us=each.kind.placed_at) for each in read.batches),
        ]
    )
    gone = booked.join(given, on="key", how="anti", maintain_order="left")
    if not given["at_us"].count():
        return Vanished(gone.clear(), gone)
    at_ends = (col("at_us") < given["at_us"].min(), col("at_us") > given["at_us"].max())
    in_bulk = pl.any_horizontal(end & (end.sum() > _FEW) for end in at_ends)
    in_bulk |= (~in_bulk).sum() > max(_FEW, _MOST_SHARE * booked.height)
    return Vanished(gone.filter(~in_bulk), gone.filter(in_bulk))
