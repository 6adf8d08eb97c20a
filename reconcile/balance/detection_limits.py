"""How small a loss each balance could have shown, and which instrument stands most in the way of a smaller one."""

import numpy as np
import polars as pl

from ledger.site.history import SiteHistory
from ledger.uncertainty.contributions import Errors, weight_matrix
from reconcile.balance.periods import Periods
from reconcile.balance.scopes import ROUNDING_KG
from reconcile.statistics.thresholds import POWER_95

col = pl.col


def with_detection_limits(
    rows: pl.DataFrame, errors: Errors, history: SiteHistory, periods: Periods
) -> pl.DataFrame:
    """Return the balance rows with `detectable_kg`, `inconclusive`, `upgrade` and `upgraded_u_kg`.

    The detectable loss is one that would exceed k × u with a chance of 95 %. A row is inconclusive if that is more
    than the site calls material: `material_loss_t`, or else `material_loss_pct` of the largest of its stocks and
    flows. `errors` are those of the part of each row that was checked. A row of which nothing was checked gets nulls.
    """
    devices, of_source = np.unique([source.device for source in errors.sources] or [""], return_inverse=True)
    columns = np.arange(len(errors.source_of))
    to_device = weight_matrix(
        columns, of_source[errors.source_of], np.ones(len(columns)), (len(columns), len(devices))
    )
    variances = (errors.matrix.power(2) @ to_device).toarray()
    # Rounded, so that the same one of two equal instruments is named on every machine.
    largest = (variances / np.maximum(variances.sum(axis=1, keepdims=True), 1e-300)).round(9).argmax(axis=1)
    other_variance = variances.sum(axis=1) - variances[np.arange(rows.height), largest]

    settings = [history.at(end_us).settings for end_us in periods.boundaries_us[1:]]
    share = pl.Series([each.material_loss_pct / 100 for each in settings]).gather(rows["period"])
    tonnes = pl.Series([each.material_loss_t for each in settings], dtype=pl.Float64).gather(rows["period"])
    handled_kg = pl.max_horizontal("opening_g", "in_g", "out_g", "closing_g") / 1e3
    checked = col("node").is_null() | col("unchecked").is_null()
    # A loss that goes into a flow's figure shows only in the envelope's balance.
    u_kg = pl.max_horizontal("checked_u_kg", pl.when(col("u_kg") < ROUNDING_KG).then("envelope_u_kg"))
    # A sum of which nothing was checked has no uncertainty, and could show no loss at all.
    is_blind = (u_kg == 0) & (
        col("unchecked").is_not_null() | (col("unchecked_parts").list.len() > 0).fill_null(False)
    )
    detectable_kg = pl.when(checked & ~is_blind).then((col("coverage") + POWER_95) * u_kg)
    uncertain = checked & (col("checked_u_kg") > 0)
    return rows.with_columns(
        detectable_kg=detectable_kg,
        inconclusive=(
            (detectable_kg > pl.coalesce(pl.lit(tonnes) * 1e3, pl.lit(share) * handled_kg)) & (handled_kg > 0)
        ).fill_null(False),
        upgrade=pl.when(uncertain).then(pl.lit(pl.Series(devices[largest].tolist(), dtype=pl.String))),
        upgraded_u_kg=pl.when(uncertain).then(pl.lit(pl.Series(np.sqrt(np.maximum(other_variance, 0))))),
    )
