"""Which density and water content serve each reading: its own, a lab sample's, or the product's default."""

from collections.abc import Iterator

import polars as pl

from ledger.book import Snapshot
from ledger.events.measurements import METER_TICKET, METER_TOTAL, SAMPLE, WEIGHING
from ledger.frames import among
from ledger.projections.routes import with_epoch, with_meter
from ledger.projections.tank_products import TankProducts

col = pl.col

# The columns of a property come together, from one row or one sample.
PROPERTIES = {
    "density": ("density15_kg_m3", "density_kg_m3", "density_temperature_c"),
    "water": ("water_pct",),
}


def _gives(name: str) -> pl.Expr:
    return pl.any_horizontal(col(PROPERTIES[name][:2]).is_not_null())


class Samples:
    def __init__(self, snapshot: Snapshot, tank_products: TankProducts) -> None:
        history = self._history = snapshot.site
        rows = snapshot.records.select(SAMPLE)
        # A sample of a tank may name the movement too, and then serves both.
        rows = pl.concat([rows, rows.filter(col("movement") != col("of")).with_columns(of="movement")])
        rows = with_meter(
            rows.with_columns(meter="of", to=None, **{"from": None}).cast(
                {"to": pl.String, "from": pl.String}
            ),
            history,
        )
        rows = rows.with_columns(
            product=pl.coalesce(
                "product",
                tank_products.of(rows, "of"),
                pl.when(among("of", history.ever("products"))).then("of"),
            ),
            device=pl.concat_str(pl.lit("lab:"), col("lab").fill_null("")),
        )
        self.rows = self._with_instruments_product(snapshot, rows).sort("time", "sample", "series", "of")

    def _with_instruments_product(self, snapshot: Snapshot, rows: pl.DataFrame) -> pl.DataFrame:
        """At an instrument that carries several products, a sample is of the reading nearest in time."""
        instruments = self._history.ever("meters") + self._history.ever("scales")
        unsure = rows.filter(col("product").is_null() & among("of", instruments)).select(
            "position", "of", "time"
        )
        if unsure.is_empty():
            return rows
        readings = [
            f'SELECT {kind.instrument[0]} AS "of", time, product FROM {kind.name} WHERE product IS NOT NULL'
            for kind in (WEIGHING, METER_TICKET, METER_TOTAL)
            if kind.instrument and snapshot.records.has(kind)
        ]
        if not readings:
            return rows
        carried = snapshot.records.query(
            f'FROM ({" UNION ALL ".join(readings)}) SEMI JOIN unsure USING ("of")', unsure=unsure
        )
        nearest = unsure.sort("time").join_asof(
            carried.sort("time", "product"), on="time", by="of", strategy="nearest", check_sortedness=False
        )
        found = rows.join(nearest.drop("time"), on=["position", "of"], how="left", maintain_order="left")
        return found.with_columns(col("product").fill_null(col("product_right"))).drop("product_right")

    def serve(self, rows: pl.DataFrame, is_dip: bool) -> pl.DataFrame:
        """Fills in each property, and adds NAME_sample: the number of the row of `self.rows` that gave it."""
        for name, columns in PROPERTIES.items():
            samples = self.rows.with_row_index("serving").filter(_gives(name))
            own = rows.select(_gives(name)).to_series()
            serving = pl.repeat(None, rows.height, dtype=pl.UInt32, eager=True)
            if samples.height and not own.all():
                for found in self._candidates(rows, samples, is_dip):
                    serving = serving.fill_null(found)
                serving = serving.set(own, None)
                rows = rows.with_columns(
                    pl.when(own).then(column).otherwise(self.rows[column].gather(serving)).alias(column)
                    for column in columns
                )
            rows = rows.with_columns(serving.alias(f"{name}_sample"))
        return rows

    def _candidates(self, rows: pl.DataFrame, samples: pl.DataFrame, is_dip: bool) -> Iterator[pl.Series]:
        """For each step of the order of preference, the sample that it offers each row."""
        # A dip reads all that the tank holds, which a sample of one parcel describes less well than its own.
        order = (
            ("tank", "movement", "product") if is_dip else ("movement", "instrument", "from", "to", "product")
        )
        parties = self._history.ever("parties") + self._history.ever("units")
        for column in order:
            subjects = rows[column].unique().drop_nulls()
            offered = samples.filter(col("of").is_in(subjects.implode())).select(
                "of", "product", "time", "serving"
            )
            if column in ("from", "to"):
                offered = offered.filter(~among("of", parties))
            if offered.is_empty():
                continue
            asked = rows.select("product", "time", of=column)
            if column == "movement":
                yield _of_movement(asked, offered, rows["mixed"])
                continue
            if column == "tank":
                windows_us = [site.settings.dip_window_us for site in self._history.epochs]
                window_us = pl.Series(windows_us).gather(with_epoch(asked, self._history)["epoch"])
                asked = asked.with_columns(col("time") + window_us)
            found = (
                asked.with_row_index("row")
                .sort("time")
                .join_asof(offered, on="time", by=["of", "product"], check_sortedness=False)
            )
            yield found.sort("row")["serving"]


def _of_movement(asked: pl.DataFrame, offered: pl.DataFrame, mixed: pl.Series) -> pl.Series:
    """The latest, whenever it was taken. One that names no product serves only a movement of one product."""
    latest = offered.unique(["of", "product"], keep="last").drop("time")
    named = asked.join(latest, on=["of", "product"], how="left", maintain_order="left")["serving"]
    unnamed = latest.filter(col("product").is_null())
    any_product = asked.join(unnamed, on="of", how="left", maintain_order="left")["serving"].set(mixed, None)
    return pl.select(pl.max_horizontal(named, any_product)).to_series()
