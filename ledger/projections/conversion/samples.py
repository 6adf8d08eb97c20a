"""Which density and water content serve each reading: its own, a lab sample's, or the product's default."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from ledger.book import Snapshot
from ledger.events.fields import MOL_PCT
from ledger.events.measurements import (
    DENSITIES,
    METER_RATE,
    METER_TICKET,
    METER_TOTAL,
    SAMPLE,
    SHIP_GAUGE,
    WEIGHING,
)
from ledger.frames import among, groups
from ledger.metrology.arrays import Floats
from ledger.projections.conversion.substances import volume_correction
from ledger.projections.site_columns import with_epoch, with_meter
from ledger.projections.tank_products import TankProducts

col = pl.col

# For each property: the columns of which any one gives it, and those that come with them from the same row.
PROPERTIES: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "density": (DENSITIES, ("density_temperature_c", "glass")),
    "water": (("water_pct",), ()),
    "composition": (("analysed",), ()),
    "molar_mass": (("molar_mass_kg_kmol",), ()),
    "z": (("z",), ()),
}
_OF_GASES = ("composition", "molar_mass", "z")


def _gives(name: str) -> pl.Expr:
    """Return an expression that is true for rows that state the property."""
    return pl.any_horizontal(col(PROPERTIES[name][0]).is_not_null())


def with_mixture(rows: pl.DataFrame, name: str, values: Floats) -> pl.DataFrame:
    """Return served readings with a tank's mixed density at 15 °C, or its water, wherever `values` is not NaN."""
    mixed = pl.lit(pl.Series(values, nan_to_null=True))
    column, *others = (column for columns in PROPERTIES[name] for column in columns)
    return rows.with_columns(
        pl.coalesce(mixed, column).alias(column),
        *(pl.when(mixed.is_null()).then(other).alias(other) for other in (*others, f"{name}_sample")),
        col(f"default_{name}") & mixed.is_null(),
        mixed.is_not_null().alias(f"mixed_{name}"),
    )


class Samples:
    """The lab samples, and the rules by which they serve readings.

    `rows` has every sample in time order; `of` is what was sampled. `analyses` has the mole fractions of each of
    those rows, if the site has any gas.
    """

    def __init__(self, snapshot: Snapshot, tank_products: TankProducts) -> None:
        history = self._history = snapshot.site_history
        glass_labs = [
            f"{epoch} {name}"
            for epoch, site in enumerate(history.epochs)
            for name, lab in site.labs.items()
            if lab.density_method == "glass"
        ]
        self._has_gases = any(
            product.family in ("gas", "lng") for site in history.epochs for product in site.products.values()
        )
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
            analysed=pl.when(pl.any_horizontal(col(MOL_PCT).is_not_null())).then(1.0),
            glass=(col("density_method") == "glass").fill_null(
                among(pl.format("{} {}", "epoch", "lab"), glass_labs)
            ),
        )
        self.rows = self._with_instruments_product(snapshot, rows).sort("time", "sample", "series", "of")
        names = [name for name in PROPERTIES if self._has_gases or name not in _OF_GASES]
        offers = self.rows.with_row_index("serving").select(
            "of", "product", "time", "serving", *(_gives(name).alias(name) for name in names)
        )
        self._offers = {name: offers[:, :4].filter(offers[name]) for name in names}
        self._sampled = {name: set(offered["of"].unique()) for name, offered in self._offers.items()}
        self._liquids = {
            name
            for site in history.epochs
            for name, entry in site.products.items()
            if volume_correction(entry)
        }
        self._not_tanks = {*history.ever("parties"), *history.ever("units")}
        self.analyses = (
            self.rows.select(col(MOL_PCT).fill_null(0) / 100).to_numpy()
            if self._has_gases
            else np.zeros((0, 0))
        )

    def _with_instruments_product(self, snapshot: Snapshot, rows: pl.DataFrame) -> pl.DataFrame:
        """Return the samples with a product for those taken at an instrument that carries several.

        Such a sample is of the product in the reading nearest in time.
        """
        instruments = [
            name for section in ("meters", "scales", "ships") for name in self._history.ever(section)
        ]
        unsure = rows.filter(col("product").is_null() & among("of", instruments)).select(
            "position", "of", "time"
        )
        if unsure.is_empty():
            return rows
        readings = [
            f'SELECT {kind.instrument[0]} AS "of", time, product FROM {kind.name} WHERE product IS NOT NULL'
            for kind in (WEIGHING, METER_TICKET, METER_TOTAL, METER_RATE, SHIP_GAUGE)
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

    def offers(self, name: str) -> pl.DataFrame:
        """Return the samples that give a property, in time order: `of`, `product`, `time` and row (`serving`)."""
        return self._offers[name]

    def serve(self, rows: pl.DataFrame, is_dip: bool) -> pl.DataFrame:
        """Return the readings with each property that they lack filled in, and where it came from.

        NAME_sample is the number of the row of `self.rows` that gave it; default_NAME says that the product did.
        own_NAME says that it is the row's, its movement's or its instrument's, which no tank's mixture overrules.
        """
        lacking = (name for name in ("analysed", "molar_mass_kg_kmol", "z") if name not in rows)
        rows = rows.with_columns(
            *(pl.lit(None, pl.Float64).alias(name) for name in lacking),
            glass=col("density_method") == "glass",
        )
        subjects, served = self._subjects(rows, is_dip), list[pl.Expr | pl.Series]()
        for own in rows.select(_gives(name).alias(name) for name in self._offers):
            name, serving = own.name, pl.Series(dtype=pl.UInt32).clear(rows.height)
            offered = {} if own.all() else dict(self._candidates(rows, subjects, name, is_dip))
            of_flow = (offered[each].is_not_null() for each in ("movement", "instrument") if each in offered)
            served.append(pl.any_horizontal(pl.lit(own), *(() if is_dip else of_flow)).alias(f"own_{name}"))
            if offered:
                serving = pl.select(pl.when(~own).then(pl.coalesce(offered.values()))).to_series()
                served += (
                    rows[column].zip_with(own, self.rows[column].gather(serving))
                    for columns in PROPERTIES[name]
                    for column in columns
                )
            served += serving.alias(f"{name}_sample"), pl.lit(False).alias(f"default_{name}")
        return self._with_defaults(rows.with_columns(served))

    def _with_defaults(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Return the readings with the product's defaults filled in.

        They are the last resort, and for a gas serve only where nothing else says what it weighs.
        """
        unknown = ~_gives("density") & ~_gives("composition") & ~_gives("molar_mass")
        wanted = {"density": unknown}
        if self._has_gases:
            wanted = {"molar_mass": unknown, **wanted, "z": ~_gives("z")}
        for name, lacks in wanted.items():
            column = PROPERTIES[name][0][0]
            lacking = rows.select(lacks).to_series().to_numpy()
            if lacking.any():
                default = np.full(rows.height, np.nan)
                for (epoch, product), index in groups(rows, "epoch", "product"):
                    default[index] = (
                        getattr(self._history.epoch(epoch).products.get(product), column, None) or np.nan
                    )
                used = pl.Series(np.where(lacking, default, np.nan), nan_to_null=True)
                rows = rows.with_columns(
                    col(column).fill_null(used), used.is_not_null().alias(f"default_{name}")
                )
        return rows

    def _subjects(self, rows: pl.DataFrame, is_dip: bool) -> dict[str, set[str]]:
        """Return the columns that can lead to a sample, in order of preference, each with the ids that it holds."""
        # A dip reads all that the tank holds, which a sample of one parcel describes less well than its own.
        order = (
            ("tank", "movement", "product") if is_dip else ("movement", "instrument", "from", "to", "product")
        )
        return {
            column: set(rows[column].unique().to_list())
            - (self._not_tanks if column in ("from", "to") else set())
            for column in order
            if column in rows
        }

    def _candidates(
        self, rows: pl.DataFrame, subjects: dict[str, set[str]], name: str, is_dip: bool
    ) -> Iterator[tuple[str, pl.Series]]:
        """Yield each column of `subjects` with the sample that it offers each row for a property.

        That is the latest one by the reading's time. A dip may also use one taken within `dip_window` after it.
        """
        for column, named in subjects.items():
            if not (sampled := named & self._sampled[name]):
                continue
            offered = self._offers[name].filter(among("of", sampled))
            asked = rows.select("product", "time", of=column)
            if column == "movement":
                serving = _of_movement(asked, offered, rows["mixed"])
                yield column, serving.set(self._is_heel_known(rows, name), None) if is_dip else serving
                continue
            if column == "tank":
                windows_us = [site.settings.dip_window_us for site in self._history.epochs]
                window_us = pl.Series(windows_us).gather(with_epoch(asked, self._history)["epoch"])
                asked = asked.with_columns(col("time") + window_us)
            in_order = asked["time"].is_sorted()
            asked = asked if in_order else asked.with_row_index("row").sort("time")
            found = asked.join_asof(offered, on="time", by=["of", "product"], check_sortedness=False)
            yield column, (found if in_order else found.sort("row"))["serving"]

    def _is_heel_known(self, dips: pl.DataFrame, name: str) -> pl.Series:
        """Return which dips are of a receiving tank whose product has a value. The movement's is mixed into that."""
        valued = {
            name
            for site in self._history.epochs
            for name, entry in site.products.items()
            if entry.density15_kg_m3
        }
        is_valued = among("product", valued | self._sampled[name]) | (name == "water")
        is_liquid = among("product", self._liquids)
        return dips.select(((col("to") == col("tank")) & is_valued & is_liquid).fill_null(False)).to_series()


def _of_movement(asked: pl.DataFrame, offered: pl.DataFrame, mixed: pl.Series) -> pl.Series:
    """Return the latest sample of each row's movement, whenever it was taken.

    A sample that names no product serves only a movement of one product.
    """
    latest = offered.unique(["of", "product"], keep="last").drop("time")
    named = asked.join(latest, on=["of", "product"], how="left", maintain_order="left")["serving"]
    unnamed = latest.filter(col("product").is_null())
    any_product = asked.join(unnamed, on="of", how="left", maintain_order="left")["serving"].set(mixed, None)
    return pl.select(pl.max_horizontal(named, any_product)).to_series()
