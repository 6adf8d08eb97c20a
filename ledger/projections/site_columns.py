"""Adds to rows what the site said at their time: its epoch, and a meter's settings and usual route.

An epoch is one version of the site's description, numbered from 0 in the order in which they took effect.
"""

import polars as pl

from ledger.site.history import SiteHistory

col = pl.col

_METER = {
    "epoch": pl.Int64,
    "meter": pl.String,
    "site_from": pl.String,
    "site_to": pl.String,
    "site_product": pl.String,
    "measures": pl.String,
    "factor": pl.Float64,
    "per_count": pl.Float64,
    "rollover": pl.Float64,
    "max_per_hour": pl.Float64,
    "flow_variation_pct": pl.Float64,
    "minimum_quantity": pl.Float64,
    "ccf_decimals": pl.Float64,
    "books": pl.String,
    "checks": pl.String,
}


def with_epoch(rows: pl.DataFrame, history: SiteHistory) -> pl.DataFrame:
    """Return the rows with `epoch`, the version of the site in force at each row's `time`."""
    return rows.with_columns(epoch=pl.Series(history.epoch_of(rows["time"].to_numpy()), dtype=pl.Int64))


def with_meter(rows: pl.DataFrame, history: SiteHistory) -> pl.DataFrame:
    """Return the rows with their epoch and their meter's settings, and with any blank in their route filled in.

    A row may say where its flow goes, and of what product; otherwise the meter's entry in the site does.
    """
    rows = with_epoch(rows, history)
    settings = list(_METER)[5:]
    meters = [
        (epoch, name, *history.epoch(epoch).route(name), *(getattr(meter, key) for key in settings))
        for epoch in rows["epoch"].unique()
        for name, meter in history.epoch(epoch).meters.items()
    ]
    rows = rows.join(
        pl.DataFrame(meters, schema=_METER, orient="row"),
        on=["epoch", "meter"],
        how="left",
        maintain_order="left",
    )
    route = ("from", "to", "product")
    return rows.with_columns(col(end).fill_null(col(f"site_{end}")) for end in route).drop(
        f"site_{end}" for end in route
    )


def meters_at(history: SiteHistory, place: str) -> list[str]:
    """Return the meters that have ever led to or from the place by default."""
    return sorted({name for site in history.epochs for name in site.meters if place in site.route(name)[:2]})
