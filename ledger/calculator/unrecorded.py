"""Projects measurements that no ledger holds."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import UTC, date, datetime
from typing import Any

import polars as pl

from ledger.book import Snapshot
from ledger.errors import RefusedError
from ledger.events.checks import Batch, problems_in
from ledger.events.measurements import Kind
from ledger.events.times import DAY_US, to_us
from ledger.projections.project import Quantities, project
from ledger.site.history import DatedFact, SiteHistory, facts_of
from ledger.site.renames import Renames
from ledger.site.site import Site
from ledger.store.cache import Cache, Segment
from ledger.store.records import Records

# Without a ledger nothing depends on the date, but every measurement needs one.
NOON_US = to_us(datetime(2000, 1, 1, 12, tzinfo=UTC))


class _FramesAsCache(Cache):
    """Stands in for a cache, with no segments and all its rows in memory."""

    def __init__(self, tables: dict[str, pl.DataFrame]) -> None:
        self._tables = tables

    def cover(self, position: int) -> tuple[list[Segment], dict[str, pl.DataFrame]]:
        """Return no segments, and every row as the decoded rest."""
        return [], self._tables


class _UnrecordedSnapshot(Snapshot):
    """Stands in for a snapshot. It has no log, which only approvals of adjustments need."""

    def __init__(self, site: Site, tables: dict[str, pl.DataFrame]) -> None:
        self.position = sum(rows.height for rows in tables.values())
        self.site_history = history_of(site)
        self.records = Records(_FramesAsCache(tables), self.position, Renames())


def history_of(site: Site) -> SiteHistory:
    """Return a history in which the site has always been as it is."""
    return SiteHistory(DatedFact(date.min, path, value) for path, value in facts_of(site).items())


def checked_rows(kind: Kind, rows: Sequence[Mapping[str, Any]], site: Site) -> pl.DataFrame:
    """Return the rows as a frame, at NOON_US unless they give a time. Refuses whatever an import would refuse."""
    frame = pl.DataFrame([{"time": NOON_US, **row} for row in rows], schema=kind.schema).with_columns(row=0)
    if problems := problems_in(Batch(kind, frame), history_of(site)):
        distinct = dict.fromkeys(replace(problem, file=None, row=None) for problem in problems)
        raise RefusedError(f"The {kind.name.replace('_', ' ')} was refused.", distinct)
    return frame


def project_unrecorded(site: Site, measured: Mapping[Kind, pl.DataFrame]) -> Quantities:
    """Return the quantities that the books would make of these rows. Rows take their positions in the order given."""
    tables, last = {}, 0
    for kind, rows in measured.items():
        unlinked = pl.lit(None, pl.Int64)
        tables[kind.name] = rows.with_columns(
            position=pl.int_range(pl.len()) + last + 1, source=unlinked, row=unlinked, replaces=unlinked
        )
        last += rows.height
    return project(_UnrecordedSnapshot(site, tables), NOON_US - DAY_US // 2, NOON_US)
