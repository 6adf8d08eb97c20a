"""Split the text of a time into its date and its time of day, and parse the time of day."""

from datetime import datetime, timedelta

import polars as pl

from ingest.files.grid import TYPED_POINT
from ledger.events.times import DAY_US, HOUR_US
from ledger.events.zones import Zone

col = pl.col

_CLOCK_AT_END = r"(?:^|[\sT,_;@-]+)(?i)\d\d?(?::\d\d|h\d\d|\s?[ap]\.?m\b).*$|\s\d\d?\.\d\d(?:\.\d\d)?$"
_CLOCK = (
    r"(?i)^(?<hour>[0-9]{1,2})(?:[:h.](?<minute>[0-5][0-9])(?:[:.](?<second>[0-5][0-9](?:[.,][0-9]+)?))?)?"
    r"\s*(?:(?<half>[ap])\.?m\.?|h|hrs|uhr)?\s*(?<zone>[a-z]{1,5})?"
    r"\s*(?:(?<sign>[+-])(?<zone_hour>[01]?[0-9])(?::?(?<zone_minute>[0-5][0-9]))?)?(?:\[[\w/]+\])?$"
)


def day_and_clock(cells: pl.Series) -> pl.DataFrame:
    """Return the text columns `day` and `clock`, either of which may be null."""
    text = col("text")
    if cells.str.contains(r"^[0-9]{4}-[0-9]{2}-[0-9]{2}(?:[T ][0-9]{2}:|$)").all():
        parts = pl.DataFrame({"text": cells}).select(day=text.str.slice(0, 10), clock=text.str.slice(11))
    else:
        compact = r"^(\d{8}|\d{4}-\d\d-\d\d)[T _]?([0-2]\d)([0-5]\d)([0-5]\d)?(Z|[+-]\d{4})?$"
        tidy = text.str.normalize("NFKC").str.replace("^'", "").str.replace(compact, "$1 $2:$3:$4 $5")
        tidy = tidy.str.replace(": ", " ").str.replace(
            r"^(\d\d?:\d\d(?::\d\d)?),? (\d+[-./]\d+[-./]\d+)$", "$2 $1"
        )
        parts = pl.DataFrame({"text": cells}).select(tidy.str.strip_chars())
        parts = parts.select(
            day=text.str.replace(_CLOCK_AT_END, ""),
            clock=text.str.extract(_CLOCK_AT_END, 0).str.replace(r"^\D+", ""),
        )
    return parts.select(pl.when(pl.all() != "").then(pl.all()).name.keep())


def clock_column(cells: pl.Series) -> pl.Series:
    """Return a column of times of day with 930, 093000 and fractions of a day written out with colons."""
    text = cells.str.normalize("NFKC").str.replace(r"^(?:1899-12-3[01]|19(?:00|04|70)-01-01)[T ]", "")
    fraction = text.str.replace(f"[,{TYPED_POINT}]", ".").cast(pl.Float64, strict=False)
    if text.str.contains(rf"^0{TYPED_POINT}|^0[.,](?:\d{{3}}|\d$|[6-9])").any() and (fraction < 1).all():
        seconds = (fraction * 86_400).round().cast(pl.Int64, strict=False)
        written = (seconds * 1_000_000).cast(pl.Datetime("us")).dt.strftime("%H:%M:%S")
        return written.zip_with((fraction >= 0).fill_null(False), text)
    digits = text.str.contains(r"^[0-9]+$").fill_null(False)
    longest = int(text.filter(digits).str.len_bytes().to_numpy().max(initial=0))
    if longest < 3:
        return text
    written = text.str.zfill(4 if longest < 5 else 6).str.replace(r"^(\d\d)(\d\d)(\d\d)?$", "$1:$2:$3")
    return written.str.strip_suffix(":").zip_with(digits, text)


def _offsets_us(zone: Zone, year: int) -> dict[str, int]:
    """Return the offset from UTC of each zone abbreviation that is certain: those of UTC, and the site's own."""
    seasons = [datetime(year, month, 15, tzinfo=zone) for month in (1, 7)]
    own = {str(at.tzname()): (at.utcoffset() or timedelta()) // timedelta(microseconds=1) for at in seasons}
    return own | {"Z": 0, "UTC": 0, "GMT": 0}


def read_clocks(text: pl.Series, zone: Zone, year: int) -> pl.DataFrame:
    """Return `clock_us` since midnight, null where unreadable, and `offset_us` ahead of UTC where one is stated."""
    distinct = text.unique().drop_nulls().alias("text")
    parts = distinct.str.extract_groups(_CLOCK).struct.unnest().with_columns(distinct)

    def number(name: str) -> pl.Expr:
        return col(name).str.replace(",", ".").cast(pl.Float64).fill_null(0)

    half = col("half").str.to_lowercase()
    hour = pl.when(half.is_null()).then(number("hour")).otherwise(number("hour") % 12 + 12 * (half == "p"))
    clock_us = ((hour * 3600 + number("minute") * 60 + number("second")) * 1e6).round().cast(pl.Int64)
    named_us = col("zone").str.to_uppercase().replace_strict(_offsets_us(zone, year), default=None)
    size_us = ((number("zone_hour") + number("zone_minute") / 60) * HOUR_US).round().cast(pl.Int64)
    signed_us = pl.when(col("sign") == "-").then(-size_us).when(col("sign") == "+").then(size_us)
    valid = (
        (col("minute").is_not_null() | half.is_not_null())
        & (half.is_null() | (number("hour") <= 12) | (half == "p") & (number("hour") < 24))
        & (clock_us <= DAY_US)
        & (col("zone").is_null() | named_us.is_not_null())
    )
    read = parts.select(
        "text", clock_us=pl.when(valid).then(clock_us), offset_us=pl.coalesce(signed_us, named_us)
    )
    return text.alias("text").to_frame().join(read, on="text", how="left", maintain_order="left").drop("text")
