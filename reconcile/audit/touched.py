"""What the events after some position are about."""

from datetime import date

import polars as pl

from ledger.book import Snapshot
from ledger.closing import ADJUSTMENT_APPROVAL
from ledger.events.encoding import VOID
from ledger.events.measurements import KINDS
from ledger.events.site_history import SITE_CHANGE
from ledger.events.times import from_iso

col = pl.col

_ABOUT = pl.Struct(
    dict.fromkeys(("time", "holds_from", "author", "reason", "recorded_at"), pl.String)
    | dict.fromkeys(("replaces", "approves", "source"), pl.Int64)
)


def events_since(snapshot: Snapshot, after: int) -> pl.DataFrame:
    """Each event that can change a figure: who entered it, when it applies, and the position that it acts on."""
    kinds = [*KINDS, VOID, SITE_CHANGE, ADJUSTMENT_APPROVAL]
    empty = pl.DataFrame(
        schema={"position": pl.Int64, "kind": pl.String, "key": pl.String, "body": pl.String}
    )
    rows = pl.concat(
        page.with_columns(col("body").str.json_decode(_ABOUT)).unnest("body")
        for page in (empty, *snapshot.log.pages(after, snapshot.position, kinds))
    )
    return rows.with_columns(from_iso(col("time")), acts_on=pl.coalesce("replaces", "approves"))


def earliest_touched_us(snapshot: Snapshot, after: int) -> int | None:
    """The earliest time that anything recorded since is about, corrected versions included."""
    events = events_since(snapshot, after)
    times_us = events["time"].drop_nulls().sort().head(1).to_list()
    times_us += [
        snapshot.site.calendar.start_us(date.fromisoformat(day)) for day in events["holds_from"].drop_nulls()
    ]
    acted_on = [snapshot.log.event(position).get("time") for position in events["acts_on"].drop_nulls()]
    times_us += (
        pl.select(from_iso(pl.lit(pl.Series(acted_on, dtype=pl.String)))).to_series().drop_nulls().to_list()
    )
    return min(times_us, default=None)
