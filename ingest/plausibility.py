"""Readings that are well formed and yet can hardly be right, most often because their unit is not the heading's."""

from collections.abc import Callable
from datetime import datetime

import numpy as np
import polars as pl

from ingest.columns import Mapping
from ingest.context import Context
from ingest.names import Names
from ledger.events.facts import Table
from ledger.events.measurements import CALIBRATION, TANK_DIP, WEIGHING
from ledger.events.times import DAY_US, to_us
from ledger.frames import among

col = pl.col

_TRUST = "If it is right as it stands, use --trust"
# Liquid methane has 420 kg/m³, and sulphur 2,070.
_LIQUID_KG_M3 = (100, 3000)
LastLevels = Callable[[int], dict[str, float]]


def check_plausible(
    rows: pl.DataFrame,
    mapping: Mapping,
    names: Names,
    context: Context,
    now: datetime,
    last_levels: LastLevels,
) -> None:
    """`last_levels` gives each tank's last recorded level before an instant."""

    def where(condition: pl.Expr) -> pl.Series:
        return rows.select(condition.fill_null(False)).to_series()

    if mapping.kind is not CALIBRATION:
        # A day's grace, for a bare date that means the end of today and for a clock in another zone.
        future = where(col("time") > to_us(now) + DAY_US + DAY_US // 4)
        context.refuse(mapping.moments["time"][-1].day, future, f"a time that has passed. {_TRUST}")
    for name in mapping.fields.keys() & {"density15_kg_m3", "density20_kg_m3", "density_kg_m3"}:
        column = mapping.fields[name]
        odd = where((col(name) > 0) & ~col(name).is_between(*_LIQUID_KG_M3) & ~_may_be_gas(rows, names))
        expected = (
            "a liquid's density, about 400 to 1,100 kg/m3; if it is in kg/L or API, say so with --unit "
            f"'{column.text}=kg/L'"
        )
        context.refuse(column, odd, f"{expected}. {_TRUST}")
    if mapping.kind is WEIGHING:
        _check_weights(rows, mapping, context)
    if mapping.kind is TANK_DIP:
        for gauge in mapping.fields.keys() & {"level_mm", "ullage_mm"}:
            _check_gauges(rows, gauge, mapping, names, context, last_levels)


def _may_be_gas(rows: pl.DataFrame, names: Names) -> pl.Expr:
    gases = [name for name, product in names.entries("products").items() if product.family == "gas"]
    if not gases:
        return pl.lit(False)
    holders = {**names.entries("tanks"), **names.entries("meters")}
    liquid = [name for name, holder in holders.items() if holder.product and holder.product not in gases]
    liquid += [name for name in names.entries("products") if name not in gases]
    naming = [name for name in ("product", "of", "meter", "tank") if name in rows]
    return ~pl.coalesce(naming).is_in(liquid).fill_null(False)


def _check_weights(rows: pl.DataFrame, mapping: Mapping, context: Context) -> None:
    name = "gross_kg" if "gross_kg" in mapping.fields else "net_kg"
    column, weights_kg = mapping.fields[name], rows[name]
    if weights_kg.count() and (weights_kg < 150).all() and (weights_kg % 1 != 0).any():
        question = (
            f"these look like tonnes; if so, say so with --unit '{column.text}=t', and for each other weight"
        )
        context.ask(column, weights_kg.is_not_null(), f"{question}. {_TRUST}")
    if column.heading.unit and column.heading.unit.factor > 1:
        context.refuse(
            column, (weights_kg > 2e6).fill_null(False), f"tonnes, but this looks like kilograms. {_TRUST}"
        )


def _check_gauges(
    rows: pl.DataFrame, gauge: str, mapping: Mapping, names: Names, context: Context, last_levels: LastLevels
) -> None:
    """One low dip is a nearly empty tank. It takes the whole column to show a wrong unit."""
    tables: dict[str, Table] = {
        name: tank.table
        for name, tank in names.entries("tanks").items()
        if tank.table and tank.table.gauge == gauge
    }
    column = mapping.fields[gauge]
    dips = rows.filter(among("tank", tables), col(gauge) > 0).drop_nulls("time").sort("time")
    if dips.is_empty():
        return
    read_mm = dips[gauge].to_numpy()
    low_mm, top_mm = (
        dips["tank"].replace_strict({name: end(table.gauge_mm) for name, table in tables.items()}).to_numpy()
        for end in (min, max)
    )
    in_mm = not column.heading.unit or column.heading.unit.name == "mm"
    fractional, several = (read_mm % 1 != 0).any(), dips["tank"].n_unique() > 1
    meant = None
    if not in_mm and (read_mm > top_mm).all() and (read_mm <= 10 * top_mm).all():
        meant, why = "mm", "every reading is above the top of its tank's table"
    elif in_mm and (read_mm * 10 <= top_mm).all():
        if (read_mm * 1000 <= top_mm).all() and fractional:
            meant, why = "m", "no reading is more than a few millimetres"
        elif (read_mm < low_mm).all() and (read_mm * 10 >= low_mm).all() and len(read_mm) > 1:
            meant, why = "cm", "every reading is below the start of its tank's table"
        elif _volumes_fit_tenfold(dips, gauge, tables):
            meant, why = "cm", "the volumes beside them are those of ten times the reading"
        elif gauge == "level_mm" and (several or fractional) and _tenfold_fall(dips, last_levels):
            meant, why = "cm", "each tank stands at a tenth of its last recorded level"
        elif gauge == "level_mm" and several and fractional:
            meant, why = "cm", "every tank is in the bottom tenth of its table"
        elif gauge == "level_mm":
            context.notes.append(
                f"{context.sheet.file}: every {column.text!r} is in the bottom tenth of its tank; "
                "check that these are mm, not cm."
            )
    if meant:
        question = (
            f"these look like {meant}: {why}. If so, say so with --unit '{column.text}={meant}'. {_TRUST}"
        )
        context.ask(column, (rows[gauge] > 0).fill_null(False), question)


def _volumes_fit_tenfold(dips: pl.DataFrame, gauge: str, tables: dict[str, Table]) -> bool:
    both = dips.drop_nulls("volume_m3").partition_by("tank", as_dict=True).items()
    fits = [
        np.isclose(
            tables[str(tank)].capacity.volume_m3(part[gauge].to_numpy() * 10),
            part["volume_m3"].to_numpy(),
            rtol=0.02,
        ).all()
        for (tank,), part in both
    ]
    return bool(fits) and all(fits)


def _tenfold_fall(dips: pl.DataFrame, last_levels: LastLevels) -> bool:
    before_mm = last_levels(dips["time"][0])
    first = dips.unique("tank", keep="first").select("tank", "level_mm").iter_rows()
    return all(7 < before_mm.get(tank, 0) / level_mm < 14 for tank, level_mm in first)
