"""Figures through time: a scope's loss with its running total, and an instrument against its checks."""

from collections.abc import Sequence
from datetime import date

import numpy as np
import polars as pl

from ledger.book import Snapshot
from ledger.frames import ints
from ledger.projections.project import project
from reconcile.balance.balances import Balances, balances_of
from reconcile.balance.periods import Periods
from reconcile.balance.scopes import scope_row
from reconcile.detection.inputs.transfer_figures import comparisons_by_period

col = pl.col


def loss_trend(daily: Balances, scope: str) -> pl.DataFrame:
    """Return, for each period in which the scope exists, its loss and its total so far, in kg.

    Positive is missing product. The margins are expanded uncertainties, and `checked` is false if any part
    was not. The total's uncertainty knows which errors the periods share.
    """
    scope_row(daily.rows, scope)  # refuses a scope that does not exist
    rows = daily.rows.filter(scope=scope)
    errors = daily.errors.of(ints(rows, "row")).matrix
    # The variance of a running total is the sum of a leading square of the days' covariance.
    covariance = (errors @ errors.T).toarray()
    total_u_kg = np.sqrt(np.maximum(covariance.cumsum(axis=0).cumsum(axis=1).diagonal(), 0))
    return rows.select(
        "period",
        loss_kg=col("loss_g") / 1e3,
        margin_kg=col("u_kg") * col("coverage"),
        checked=col("unchecked").is_null() & (col("unchecked_parts").list.len() == 0),
        total_kg=col("loss_g").cum_sum() / 1e3,
        total_margin_kg=pl.Series(total_u_kg) * col("coverage"),
    )


def balances_between(snapshot: Snapshot, firsts: Sequence[date], last: date) -> Balances:
    """Return the balances of consecutive periods that start on the days `firsts`, up to the end of `last`."""
    calendar = snapshot.site_history.calendar
    periods = Periods((*map(calendar.start_us, firsts), calendar.end_us(last)))
    return balances_of(project(snapshot, periods.start_us, periods.end_us, periods.boundaries_us), periods)


def against_checks(snapshot: Snapshot, daily: Balances, instrument: str) -> pl.DataFrame:
    """Return each comparison of an instrument's figure with another for the same product, as the runs make them.

    `difference_pct` is its own less the other, in per cent of the other, and `margin_pct` the expanded uncertainty of
    that. `against` names the two. Where both are its own, such as its tickets and its totalizer, the booked one is the
    other.
    """
    coverage, rows = snapshot.site_history.at(daily.periods.end_us).settings.coverage, []
    for period, comparisons in sorted(comparisons_by_period(snapshot, daily).items()):
        for each in comparisons:
            own, other = (
                (each.other, each.base) if instrument in each.other.instruments else (each.base, each.other)
            )
            if instrument in own.instruments and other.mass_kg:
                against = f"{own.measurer} against {other.measurer}"
                rows.append(
                    (period, each.subject, each.is_movement, against, own.mass_kg, other.mass_kg, each.u_kg)
                )
    schema = {"period": pl.Int64, "subject": pl.String, "is_movement": pl.Boolean, "against": pl.String}
    masses = dict.fromkeys(("own_kg", "other_kg", "u_kg"), pl.Float64)
    return pl.DataFrame(rows, schema | masses, orient="row").with_columns(
        difference_pct=100 * (col("own_kg") - col("other_kg")) / col("other_kg"),
        margin_pct=100 * coverage * col("u_kg") / col("other_kg").abs(),
    )
