"""The movement log over a span of time, and the tanks' levels to draw it against."""

import polars as pl

from ledger.book import Snapshot
from ledger.events.measurements import TANK_DIP, TRANSFER
from ledger.events.times import MAX_TIME_US
from ledger.projections.tank_products import TankProducts

col = pl.col


def log_entries(snapshot: Snapshot, start_us: int, end_us: int) -> pl.DataFrame:
    """Return the entries that touch the span, in order of their start, with `until` and whether each is `running`.

    A line-up that was left open holds `until` its meter's next one starts, as it does in the books.
    """
    entries = snapshot.records.select(
        TRANSFER, "time IS NULL OR time > $start OR meter IS NOT NULL", start=start_us
    )
    following = pl.when(col("meter").is_not_null()).then(col("started").shift(-1).over("meter"))
    until = pl.coalesce("time", pl.when(following > col("started")).then(following))
    return (
        entries.sort("started", "time", "transfer", nulls_last=True)
        .with_columns(until=until.fill_null(MAX_TIME_US), running=until.is_null())
        .filter(col("until") > start_us, col("started") <= end_us)
        .select(
            "position", "transfer", "from", "to", "meter", "movement", "started", "time", "until", "running"
        )
    )


def tank_levels(snapshot: Snapshot, start_us: int, end_us: int) -> pl.DataFrame:
    """Return the `tank`, `time` and `height` of each dip in the span, in time order.

    `height` rises as the tank fills. It is the level, else minus the ullage, else the volume: whichever all of the
    tank's dips can be put as, or else most. `gauge` names that.
    """
    dips = snapshot.records.select(TANK_DIP, "time BETWEEN $start AND $end", start=start_us, end=end_us)
    tanks = snapshot.site_history.at(end_us).tanks
    heights_mm = {name: tank.reference_height_mm for name, tank in tanks.items()}
    height_mm = col("tank").replace_strict(heights_mm, default=None, return_dtype=pl.Float64)
    dips = dips.with_columns(col("level_mm").fill_null(height_mm - col("ullage_mm")))
    level, ullage, volume = (
        col(name).count().over("tank") for name in ("level_mm", "ullage_mm", "volume_m3")
    )
    by_level, by_ullage = (level >= ullage) & (level >= volume), ullage >= volume
    return dips.select(
        "tank",
        "time",
        "position",
        height=pl.when(by_level)
        .then("level_mm")
        .when(by_ullage)
        .then(-col("ullage_mm"))
        .otherwise("volume_m3"),
        gauge=pl.when(by_level)
        .then(pl.lit("level_mm"))
        .when(by_ullage)
        .then(pl.lit("ullage_mm"))
        .otherwise(pl.lit("volume_m3")),
    ).drop_nulls("height")


def products_held(snapshot: Snapshot, instant_us: int) -> dict[str, str]:
    """Return the product in each tank at an instant. A dip may have named another than the site file does."""
    changes = TankProducts(snapshot).changes.filter(col("since") < instant_us)
    return dict(changes.select("tank", "product").iter_rows())
