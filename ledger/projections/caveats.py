"""What a period's figures assume, in sentences to print beneath them."""

from collections.abc import Iterator
from typing import NamedTuple

import polars as pl

from ledger.events.measurements import ADJUSTMENT, METER_RATE, METER_TOTAL
from ledger.frames import among, selected
from ledger.projections.project import Quantities
from ledger.projections.schemas import NoticeCode

col = pl.col


class DoubledEstimate(NamedTuple):
    """An adjustment, `ref`, that stands in for a meter whose totals or rates book the same time."""

    ref: str
    meter: str
    time_us: int

    @property
    def text(self) -> str:
        """The warning to give, with its remedy."""
        return (
            f"Adjustment {self.ref} stands in for {self.meter}, whose own readings book that time too. "
            "If it kept counting, the flow is booked twice: void the adjustment."
        )


def caveats(quantities: Quantities) -> list[str]:
    """Return a sentence for each assumption: estimates booked twice, default densities, vapour, built-in budgets."""
    in_period = col("time").is_between(quantities.start_us, quantities.end_us)
    columns = ("instrument", "product", "default_density", "built_in_budget", "density_sample", "notice_code")
    rows = pl.concat(
        selected(part, in_period & (col("mass_g") != 0), columns).unique()
        for part in (quantities.flows, quantities.dips, quantities.ship_gauges)
    )
    labs = quantities.samples[rows["density_sample"].drop_nulls().unique()]
    unbudgeted = {*rows.filter("built_in_budget")["instrument"].fill_null("documents")} | {
        f"lab {lab}" if lab else "samples that name no lab"
        for lab, epoch in labs.select("lab", "epoch").unique().iter_rows()
        if not lab or not quantities.history.epoch(epoch).labs[lab].budget
    }
    notes = [estimate.text for estimate in doubled_estimates(quantities)]
    if guessed := sorted(rows.filter("default_density")["product"].unique()):
        notes.append(f"With no sample to go by, the default density was used for {', '.join(guessed)}.")
    if vapourless := sorted(
        rows.filter(col("notice_code") == NoticeCode.VAPOUR_NOT_COUNTED)["instrument"].unique()
    ):
        notes.append(
            f"Vapour is not counted at {', '.join(vapourless)}: the readings give no vapour pressure or density."
        )
    if unbudgeted:
        notes.append(f"Built-in error budgets were used for {', '.join(sorted(unbudgeted))}.")
    return notes


def doubled_estimates(quantities: Quantities) -> Iterator[DoubledEstimate]:
    """Return the period's adjustments that a totalizer's interval covers too, in time order.

    A totalizer that was only left unread has counted all along, which shows once it is read again.
    """
    flows = quantities.flows.lazy().filter(
        (col("mass_g") > 0) & col("booked") & (col("time") > quantities.start_us)
    )
    estimates = flows.filter(col("time") <= quantities.end_us, kind=ADJUSTMENT.name).select(
        "ref", "instrument", "time"
    )
    intervals = flows.filter(among("kind", (METER_TOTAL.name, METER_RATE.name))).select(
        "instrument", "start", read="time"
    )
    both = estimates.join(intervals, on="instrument").filter(
        col("time").is_between("start", "read", closed="right")
    )
    return map(
        DoubledEstimate._make, both.select("ref", "instrument", "time").sort("time", "ref").collect().rows()
    )
