"""Envelopes: tanks and units that can be judged only together, because the readings of one sized a flow to another.

Product lost in such a tank goes into the flow's figure, and shows as a loss at the flow's other end. The sum of their
losses is free of that.
"""

import numpy as np
import polars as pl

from ledger.frames import ints
from ledger.projections.movements.place_times import at_both_ends, connected
from ledger.projections.quantities import Quantities
from ledger.projections.schemas import Sizing
from ledger.uncertainty.contributions import Errors, weight_matrix
from reconcile.balance.periods import Periods

col = pl.col


def envelope_links(quantities: Quantities, periods: Periods) -> pl.DataFrame:
    """Return each `period`, place that sized a part (`sized_at`), and `place` at which a loss there would show."""
    parts = quantities.cut_parts.filter(col("problem").is_null())
    period = np.searchsorted(periods.boundaries_us, ints(parts, "time")) - 1
    parts = parts.with_columns(period=pl.Series(period)).filter(col("period").is_between(0, len(periods) - 1))
    ends = at_both_ends(parts, "period", "flow", "sizing", "sized_at")
    direct = ends.drop_nulls("sized_at")
    remainders = ends.filter(col("sizing") == Sizing.REMAINDER).select("period", "flow", "place")
    through_total = (
        direct.select("period", "flow", "sized_at").unique().join(remainders, on=["period", "flow"])
    )
    # An end that has both the sized part and the remainder, such as a line-up's unit, sees only their sum.
    keys = ["period", "flow", "sized_at", "place"]
    links = pl.concat([direct.select(keys).unique(), through_total.select(keys).unique()])
    nodes = quantities.history.ever("tanks") + quantities.history.ever("units")
    is_link = pl.struct(keys).is_unique() & (col("place") != col("sized_at")) & col("place").is_in(nodes)
    return links.filter(is_link).drop("flow").unique().sort(pl.all())


def with_envelopes(rows: pl.DataFrame, errors: Errors, links: pl.DataFrame) -> pl.DataFrame:
    """Return the balance rows with `checked_with`, and their envelope's `envelope_loss_g` and `envelope_u_kg`.

    Those two are null for a scope that stands alone, and where a member of the envelope has a flow with no figure.
    """
    labels = connected(((period, one), (period, other)) for period, one, other in links.iter_rows())
    envelope = pl.Series(
        [labels.get(key) for key in rows.select("period", "node").iter_rows()], dtype=pl.Int64
    )
    rows = rows.with_columns(envelope=envelope)
    members = rows.drop_nulls("envelope")
    shape = max(labels.values(), default=0) + 1, errors.count
    weights = weight_matrix(ints(members, "envelope"), ints(members, "row"), np.ones(members.height), shape)
    sums = members.group_by("envelope").agg(
        members=col("scope"), envelope_loss_g=pl.when(~col("is_left_out").any()).then(col("loss_g").sum())
    )
    u_kg = pl.Series(errors.combined(weights).u_kg).gather(sums["envelope"])
    sums = sums.with_columns(envelope_u_kg=pl.when(col("envelope_loss_g").is_not_null()).then(u_kg))
    rows = rows.join(sums, on="envelope", how="left", maintain_order="left")
    others = col("members").list.set_difference(pl.concat_list("scope")).list.sort().fill_null([])
    return rows.with_columns(checked_with=others).drop("envelope", "members")
