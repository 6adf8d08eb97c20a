"""Find readings that are well formed yet can hardly be right, most often because their unit is not the heading's."""

from collections.abc import Callable, Iterator
from datetime import datetime
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import polars as pl

from ingest.cells.aliases import SiteIds
from ingest.cells.units import Unit
from ingest.mapping.fields import ColumnMapping
from ingest.values.context import SheetContext
from ingest.values.implausible_times import implausible_times
from ledger.book import Snapshot
from ledger.errors import Note, Problem
from ledger.events.checks import MOST_LISTED, Batch
from ledger.events.measurements import TANK_DIP, WEIGHING
from ledger.frames import among
from ledger.remedies import Action, Remedy
from ledger.site.types import Table

col = pl.col

# Liquid methane has 420 kg/m³, and sulphur 2,070.
_LIQUID_KG_M3 = (100, 3000)
_TRUST = Remedy(Action.TRUST, "if it is right as it stands")
# Each tank's last recorded level before an instant.
LastLevels = Callable[[int], dict[str, float]]
Units = dict[str, Unit | None]


class Implausibility(NamedTuple):
    """What is implausible in a field, and in which rows.

    `about` says whether that refuses those rows, refuses the whole column, or is only a remark. `likely_unit` is
    the unit in which the values would be plausible.
    """

    field: str
    rows: pl.Series
    text: str
    about: Literal["rows", "column", "remark"]
    likely_unit: str | None = None


def last_levels_mm(snapshot: Snapshot, before_us: int) -> dict[str, float]:
    """Return each tank's last recorded level before the instant."""
    if not snapshot.records.has(TANK_DIP):
        return {}
    sql = (
        "SELECT tank, arg_max(level_mm, time) FROM tank_dip WHERE time < $before AND level_mm IS NOT "
        "NULL GROUP BY tank"
    )
    return dict(snapshot.records.query(sql, before=before_us).iter_rows())


def check_plausibility(
    batch: Batch,
    mapping: ColumnMapping,
    names: SiteIds,
    context: SheetContext,
    now: datetime,
    snapshot: Snapshot,
) -> None:
    """Add to the context a problem, or a note, for whatever is implausible in a sheet's rows."""
    units = {name: column.heading.unit for name, column in mapping.fields.items()}
    for found in _implausibilities(batch, units, names, now, snapshot):
        times = mapping.times.get(found.field)
        column = times[-1].day if times else mapping.fields[found.field]
        name_unit = (
            [Remedy(Action.UNITS, f"if it is in {found.likely_unit}", column.text, (found.likely_unit,))]
            if found.likely_unit
            else []
        )
        if found.about == "remark":
            context.notes.append(Note(f"{context.sheet.file}: {column.text!r}: {found.text}."))
        else:
            refuse = context.refuse_rows if found.about == "rows" else context.refuse_column
            refuse(column, found.rows, found.text, *name_unit, _TRUST)


def implausible_entries(batch: Batch, snapshot: Snapshot, now: datetime) -> Iterator[Problem]:
    """Yield a problem for each implausible value in rows that came in the ledger's own units."""
    units: Units = {column.name: None for column in batch.rows if column.count()}
    for found in _implausibilities(batch, units, SiteIds(snapshot.site_history), now, snapshot):
        text = f"expected {found.text}" if found.about == "rows" else found.text
        for row in batch.rows["row"].filter(found.rows).head(MOST_LISTED * (found.about != "remark")):
            yield Problem(text, None, row, found.field, remedies=(_TRUST,))


def _implausibilities(
    batch: Batch, units: Units, names: SiteIds, now: datetime, snapshot: Snapshot
) -> Iterator[Implausibility]:
    """Yield the result of each check, which may cover no rows.

    `units` has the fields that were given, each with the unit that its heading states.
    """
    kind, rows = batch.kind, batch.rows

    def where(condition: pl.Expr) -> pl.Series:
        return rows.select(condition.fill_null(False)).to_series()

    for field, found, expected in implausible_times(kind, rows, snapshot, now):
        yield Implausibility(field, found, expected, "rows")
    for name in units.keys() & {"density15_kg_m3", "density20_kg_m3", "density_kg_m3"}:
        odd = where((col(name) > 0) & ~col(name).is_between(*_LIQUID_KG_M3) & ~_may_be_gas(rows, names))
        yield Implausibility(name, odd, "a liquid's density, about 400 to 1,100 kg/m3", "rows", "kg/L")
    if kind is WEIGHING:
        yield from _implausible_weights(rows, units)
    if kind is TANK_DIP:
        for gauge in units.keys() & {"level_mm", "ullage_mm"}:
            yield from _implausible_gauges(
                rows, gauge, units[gauge], names, partial(last_levels_mm, snapshot)
            )


def _may_be_gas(rows: pl.DataFrame, names: SiteIds) -> pl.Expr:
    """Return whether each row could be of a gas: the site has one, and the row names no liquid or holder of one."""
    gases = [name for name, product in names.entries("products").items() if product.family == "gas"]
    if not gases:
        return pl.lit(False)
    holders = {**names.entries("tanks"), **names.entries("meters")}
    liquid = [name for name, holder in holders.items() if holder.product and holder.product not in gases]
    liquid += [name for name in names.entries("products") if name not in gases]
    naming = [name for name in ("product", "of", "meter", "tank") if name in rows]
    return ~pl.coalesce(naming).is_in(liquid).fill_null(False)


def _implausible_weights(rows: pl.DataFrame, units: Units) -> Iterator[Implausibility]:
    """Yield weights that look like tonnes under kilograms, or the reverse."""
    name = "gross_kg" if "gross_kg" in units else "net_kg"
    weights_kg = rows[name]
    if weights_kg.count() and (weights_kg < 150).all() and (weights_kg % 1 != 0).any():
        yield Implausibility(
            name, weights_kg.is_not_null(), "these look like tonnes, as may the other weights", "column", "t"
        )
    if (unit := units.get(name)) and unit.factor > 1:
        yield Implausibility(
            name, (weights_kg > 2e6).fill_null(False), "tonnes, but this looks like kilograms", "rows", "kg"
        )


def _implausible_gauges(
    rows: pl.DataFrame, gauge: str, unit: Unit | None, names: SiteIds, last_levels: LastLevels
) -> Iterator[Implausibility]:
    """Yield the gauge's column if it looks to be in another unit of length.

    One low dip is a nearly empty tank, so it takes the whole column to show a wrong unit.
    """
    tables: dict[str, Table] = {
        name: tank.table
        for name, tank in names.entries("tanks").items()
        if tank.table and tank.table.gauge == gauge
    }
    given = (rows[gauge] > 0).fill_null(False)
    dips = rows.filter(among("tank", tables), col(gauge) > 0).drop_nulls("time").sort("time")
    if dips.is_empty():
        return
    read_mm = dips[gauge].to_numpy()
    low_mm, top_mm = (
        dips["tank"].replace_strict({name: end(table.gauge_mm) for name, table in tables.items()}).to_numpy()
        for end in (min, max)
    )
    in_mm = not unit or unit.name == "mm"
    fractional, several = (read_mm % 1 != 0).any(), dips["tank"].n_unique() > 1
    likely_unit = None
    if not in_mm and (read_mm > top_mm).all() and (read_mm <= 10 * top_mm).all():
        likely_unit, why = "mm", "every reading is above the top of its tank's table"
    elif in_mm and (read_mm * 10 <= top_mm).all():
        # A historian's export is checked tank by tank, and a tank may stand nearly empty for months.
        if gauge == "level_mm" and _as_last_recorded(dips, last_levels):
            return
        if (read_mm * 1000 <= top_mm).all() and fractional:
            likely_unit, why = "m", "no reading is more than a few millimetres"
        elif (read_mm < low_mm).all() and (read_mm * 10 >= low_mm).all() and len(read_mm) > 1:
            likely_unit, why = "cm", "every reading is below the start of its tank's table"
        elif _volumes_fit_tenfold(dips, gauge, tables):
            likely_unit, why = "cm", "the volumes beside them are those of ten times the reading"
        elif gauge == "level_mm" and (several or fractional) and _tenfold_fall(dips, last_levels):
            likely_unit, why = "cm", "each tank stands at a tenth of its last recorded level"
        elif gauge == "level_mm" and several and fractional:
            likely_unit, why = "cm", "every tank is in the bottom tenth of its table"
        elif gauge == "level_mm":
            remark = "every one is in the bottom tenth of its tank; check that these are mm, not cm"
            yield Implausibility(gauge, given, remark, "remark")
    if likely_unit:
        yield Implausibility(gauge, given, f"these look like {likely_unit}: {why}", "column", likely_unit)


def _volumes_fit_tenfold(dips: pl.DataFrame, gauge: str, tables: dict[str, Table]) -> bool:
    """Return whether the dips' own volumes are, within 2 %, what the tables give for ten times their readings."""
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


def _as_last_recorded(dips: pl.DataFrame, last_levels: LastLevels) -> bool:
    """Return whether every tank's first dip is near its last recorded level: within a fifth of it, and 10 mm."""
    before_mm = last_levels(dips["time"][0])
    first = dips.unique("tank", keep="first").select("tank", "level_mm").iter_rows()
    return all(
        tank in before_mm and abs(before_mm[tank] - level_mm) <= 0.2 * level_mm + 10
        for tank, level_mm in first
    )


def _tenfold_fall(dips: pl.DataFrame, last_levels: LastLevels) -> bool:
    """Return whether every tank's first dip is about a tenth of its last recorded level."""
    before_mm = last_levels(dips["time"][0])
    first = dips.unique("tank", keep="first").select("tank", "level_mm").iter_rows()
    return all(7 < before_mm.get(tank, 0) / level_mm < 14 for tank, level_mm in first)
