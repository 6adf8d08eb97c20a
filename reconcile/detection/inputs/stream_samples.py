"""What mass meters have delivered into tanks at the density of an ageing sample of their stream.

Such a meter's mass needs no density, but the tank's does: it is the gauged volume times the mixture's density.
"""

from collections import defaultdict

import polars as pl

from ledger.events.times import DAY_US
from ledger.frames import among
from reconcile.balance.balances import Balances
from reconcile.statistics.sequential import tuning

col = pl.col


def exposed_kg_by_period(balances: Balances) -> dict[int, dict[tuple[str, str], float]]:
    """Return, by period and by (meter, tank), the mass on which the wander of the stream's density falls.

    That is all that was delivered where samples are old or far between, and little of it where they are frequent. A
    fresh sample does not end it at once, because the tanks still hold what came before.
    """
    quantities, history = balances.quantities, balances.quantities.history
    meters = {
        name for site in history.epochs for name, each in site.meters.items() if each.measures == "mass"
    }
    columns = "instrument", "to", "time", "mass_g", "density_sample"
    parts = quantities.parts_with(columns).drop_nulls(columns)
    parts = parts.filter(among("instrument", meters), among("to", history.ever("tanks")))
    samples = quantities.samples.select("of", sampled="time", since_last=col("time").diff().over("of"))
    age_days = pl.max_horizontal(col("time") - col("sampled"), "since_last", 0) / DAY_US
    exposed = (
        parts.hstack(samples[parts["density_sample"]])
        .filter(col("of") == col("instrument"))
        .with_columns(
            period=pl.lit(pl.Series(balances.periods.boundaries_us)).search_sorted(col("time")).cast(int) - 1,
            exposed_g=(col("mass_g") * (1 - (-age_days / tuning.STREAM_DENSITY_DAYS).exp()).sqrt()).cast(int),
        )
        .group_by("period", "instrument", "to")
        .agg(col("exposed_g").sum())
    )
    by_period: dict[int, dict[tuple[str, str], float]] = defaultdict(dict)
    for period, meter, tank, exposed_g in exposed.sort(pl.all()).iter_rows():
        by_period[period][meter, tank] = exposed_g / 1e3
    return by_period
