"""Each day's loads and ticket numbers, for the check of missing documents."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import polars as pl

from ledger.events.measurements import DOCUMENT, METER_TICKET, WEIGHING
from ledger.frames import among, ints
from reconcile.balance.balances import Balances

col = pl.col


class Load(NamedTuple):
    """A named movement, or a document that belongs to none."""

    name: str
    source: str
    destination: str
    mass_kg: float  # the figure chosen for booking
    is_measured: bool
    is_documented: bool

    @property
    def is_matched(self) -> bool:
        """Return whether the load has both a measurement and a document."""
        return self.is_measured and self.is_documented


class TicketNumbers(NamedTuple):
    """One instrument's tickets on one day, among those whose references are one prefix and then a number."""

    instrument: str
    prefix: str
    numbers: list[int]  # rising
    digits: int  # the width that they are padded to


class Paperwork(NamedTuple):
    """One day's loads, in order of time, and its ticket numbers, by instrument and prefix."""

    loads: list[Load]
    ticket_numbers: list[TicketNumbers]


def paperwork_by_period(balances: Balances) -> dict[int, Paperwork]:
    """Return each period's paperwork. Looking up a period that has none gives empty lists."""
    flows, boundaries_us = balances.quantities.flows, balances.periods.boundaries_us
    paperwork: dict[int, Paperwork] = defaultdict(lambda: Paperwork([], []))

    def with_period(rows: pl.DataFrame) -> pl.DataFrame:
        rows = rows.with_columns(period=pl.Series(np.searchsorted(boundaries_us, ints(rows, "time")) - 1))
        return rows.filter(col("period").is_between(0, len(boundaries_us) - 2))

    is_document = col("kind") == DOCUMENT.name
    has_no_end = (col("is_open") & col("chosen")).any().over("movement")
    loads = (
        flows.filter(col("movement").is_not_null() | is_document, ~has_no_end)
        .group_by(name=pl.coalesce("movement", "ref"))
        .agg(
            col("time").filter("chosen").max(),
            col("from", "to").min().fill_null(""),
            col("mass_g").filter("chosen").sum() / 1e3,
            is_measured=(~is_document).any(),
            is_documented=is_document.any(),
        )
    )
    for name, _, *fields, period in with_period(loads).sort("time", "name").iter_rows():
        paperwork[period].loads.append(Load(name, *fields))
    tickets = with_period(
        flows.filter(among("kind", (WEIGHING.name, METER_TICKET.name))).select("time", "instrument", "ref")
    )
    prefix_and_number = col("ref").str.extract_groups(r"^(?<prefix>.*?)(?<number>[0-9]{1,12})$")
    series = (
        tickets.with_columns(prefix_and_number)
        .unnest("ref")
        .drop_nulls()
        .group_by("period", "instrument", "prefix")
        .agg(col("number").cast(pl.Int64).unique().sort(), digits=col("number").str.len_chars().min())
    )
    for period, *fields in series.sort("instrument", "prefix").iter_rows():
        paperwork[period].ticket_numbers.append(TicketNumbers(*fields))
    return paperwork
