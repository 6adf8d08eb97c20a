"""Checks that each density still comes from a sample that can speak for the product."""

from collections.abc import Iterator

import polars as pl

from ledger.events.times import DAY_US, HOUR_US
from ledger.frames import among
from ledger.projections.selection import LONGEST_LOAD_US
from ledger.site.types import duration_us
from reconcile.detection.checks.period_readings import PeriodReadings, TimedResult

col = pl.col

# A running receipt is cut at the gauge reading after its logged end, which may be so much later than its real end.
_END_KNOWN_TO_US = 3 * HOUR_US // 2


def old_samples(readings: PeriodReadings) -> Iterator[TimedResult]:
    """Yield a result for each day on which a sample older than the site's `sample_life` gave a density."""
    history, served = readings.quantities.history, _with_sample(readings)
    lives_us = pl.Series([duration_us(site.settings.sample_life) for site in history.epochs])
    old = served.filter(
        col("time") - col("sampled") > lives_us.gather(history.epoch_of(served["time"].to_numpy()))
    )
    for row in readings.first_each_day(old, "of").iter_rows(named=True):
        days = (row["time"] - row["sampled"]) // DAY_US
        text = f"The density of {row['of']} still comes from sample {row['sample']}, {days} days old. Sample it again."
        yield row["time"], readings.result("old_sample", row["of"], row["of"], text)


def samples_before_receipts(readings: PeriodReadings) -> Iterator[TimedResult]:
    """Yield a result for each day on which a tank's density came from a sample taken before a receipt of that day."""
    tanks = readings.quantities.history.ever("tanks")
    served = _with_sample(readings).filter(among("of", tanks))
    # A receipt whose density is known is mixed in, and so is one from another tank.
    is_unsampled = ~col("own_density").fill_null(False) & ~among("from", tanks).fill_null(False)
    receipts = readings.parts.filter(is_unsampled, col("mass_g") > 0).select(
        of="to", received="time", receipt="ref", is_timed=col("time") - col("start") > LONGEST_LOAD_US
    )
    # A tank is sampled once its receipt is over. So only the day's last counts, and not while it may still run.
    receipts = readings.with_day(receipts.sort("received", "receipt"), "received")
    grace_us = _END_KNOWN_TO_US * col("is_timed").any().over("of", "day").cast(pl.Int64)
    receipts = receipts.with_columns(over_by=col("received") - grace_us, until=col("received") + grace_us)
    receipts = receipts.unique(["of", "day"], keep="last", maintain_order=True)
    receipts = receipts.filter(col("day") == readings.with_day(receipts, "until")["day"])
    served = (
        readings.with_day(served, "time")
        .sort("time")
        .join_asof(
            receipts.sort("received", "receipt"),
            left_on="time",
            right_on="received",
            by=["of", "day"],
            allow_exact_matches=False,
            check_sortedness=False,
        )
    )
    outdated = served.filter(col("over_by") > col("sampled"))
    for row in readings.first_each_day(outdated, "of").iter_rows(named=True):
        text = (
            f"{row['of']} received product ({row['receipt']}) after sample {row['sample']}, "
            "which still gives its density. Sample it after each receipt."
        )
        yield row["time"], readings.result("sample_before_receipt", row["of"], row["of"], text)


def _with_sample(readings: PeriodReadings) -> pl.DataFrame:
    """Return the readings whose density came from a sample, with its id, what it is `of`, and when it was `sampled`.

    A sample of the reading's own movement never ages, so those are left out, as are readings of nothing.
    """
    served = readings.rows.drop_nulls("density_sample").select("time", "movement", "mass_g", "density_sample")
    sample = readings.quantities.samples.select("sample", "of", sampled="time")[served["density_sample"]]
    return served.hstack(sample).filter(col("of").ne_missing(col("movement")) & (col("mass_g") != 0))
