"""Read a meter's registers and rates, whose unit and basis depend on what the site says that it measures."""

import re
from dataclasses import replace

import polars as pl

from ingest.cells.aliases import SiteIds
from ingest.cells.units import UNITS, Unit
from ingest.mapping.fields import ColumnMapping
from ingest.sheets.sheet import Column
from ingest.values.context import SheetContext
from ingest.values.numeric_column import read_in_unit, read_numbers, read_unitless
from ingest.values.unit_inference import ExpectedQuantity, units_by_row
from ledger.events.measurements import RATES
from ledger.site.equipment import Meter


def read_register(column: Column, instruments: pl.Series, names: SiteIds, context: SheetContext) -> pl.Series:
    """Return a register's readings in each meter's own unit, as the ledger keeps them.

    A column that states no unit is taken to be in that unit already.
    """
    used, heading = _meters_among(instruments, names), column.heading
    if heading.meaning == "total" and not heading.concepts & {"total", "register", "reading"}:
        context.note_assumption(column, "as the meter's running total, not as a quantity for each row")
    _check_corrections(column, "register", used, instruments, context)
    if not heading.unit and units_by_row(column, ("mass", "volume"), context) is None:
        return read_unitless(column, context)
    values = column.cells.clear(len(column.cells)).cast(pl.Float64)
    for alike in _by_what_they_measure(used):
        rows, like = _rows_of(alike, instruments), next(iter(alike.values()))
        unit = UNITS["kg"] if like.measures == "mass" else replace(UNITS["m3"], basis=like.standard_base)
        per_count = instruments.replace_strict(
            {name: meter.per_count for name, meter in alike.items()}, default=None, return_dtype=pl.Float64
        )
        values = (
            (_read_rows(column, rows, unit, context) / per_count).round_sig_figs(13).zip_with(rows, values)
        )
    return values.fill_null(read_numbers(column, context).set(_rows_of(used, instruments), None))


def read_rates(
    mapping: ColumnMapping, instruments: pl.Series, names: SiteIds, context: SheetContext
) -> dict[str, pl.Series]:
    """Return each row's rate an hour, under the field for what its meter measures. A rate must state its unit."""
    used = _meters_among(instruments, names)
    any_column = next(mapping.fields[name] for name in RATES if name in mapping.fields)
    # The row of an unknown meter is refused for that, and should not be for a blank rate too.
    unknown = pl.select(pl.when(~_rows_of(used, instruments)).then(0.0)).to_series()
    rates = {"rate_m3_h": unknown, "rate_kg_h": unknown.clear(len(unknown))}
    for alike in _by_what_they_measure(used):
        rows, like = _rows_of(alike, instruments), next(iter(alike.values()))
        field = "rate_kg_h" if like.measures == "mass" else "rate_m3_h"
        unit = UNITS["kg/h"] if like.measures == "mass" else replace(UNITS["m3/h"], basis=like.standard_base)
        column = mapping.fields.get(field, any_column)
        suits = _check_corrections(column, "rate", alike, instruments, context)
        read = _read_rows(column, rows, unit, context) if suits else unknown.fill_null(0.0)
        rates[field] = read.zip_with(rows, rates[field])
    return rates


def _meters_among(instruments: pl.Series, names: SiteIds) -> dict[str, Meter]:
    meters = names.entries("meters")
    return {name: meters[name] for name in instruments.unique(maintain_order=True) if name in meters}


def _by_what_they_measure(meters: dict[str, Meter]) -> list[dict[str, Meter]]:
    kinds = dict.fromkeys(meter.measures for meter in meters.values())
    return [{name: meter for name, meter in meters.items() if meter.measures == kind} for kind in kinds]


def _rows_of(meters: dict[str, Meter], instruments: pl.Series) -> pl.Series:
    return instruments.is_in(list(meters)).fill_null(False)


def _read_rows(column: Column, rows: pl.Series, unit: Unit, context: SheetContext) -> pl.Series:
    """Return the column's values in a unit where `rows` is true, and null elsewhere."""
    if rows.all():
        return read_in_unit(column, ExpectedQuantity(unit), context)
    own = replace(column, cells=column.cells.set(~rows, None))
    in_part = replace(
        context,
        sheet=replace(context.sheet, columns=[own if c is column else c for c in context.sheet.columns]),
    )
    values = read_in_unit(own, ExpectedQuantity(unit), in_part)
    context.descriptions[column] = context.descriptions.pop(own, [])
    return values


def _check_corrections(
    column: Column, what: str, meters: dict[str, Meter], instruments: pl.Series, context: SheetContext
) -> bool:
    """Return whether the heading suits the meters. Refuse one that claims a correction which the books would repeat."""
    heading, suits = column.heading, True
    if not (heading.base or heading.concepts & {"standard", "corrected", "gsv", "nsv"}):
        return True
    for name, meter in sorted(meters.items()):
        compensated = bool(meter.orifice and meter.orifice.compensated)
        if meter.orifice and not compensated and re.search("(?i)(?<!un)compensated", column.text):
            claim = f"compensated, but the site says that the control system compensates nothing for {name}"
        elif (
            heading.base != meter.standard_base if heading.base else not (meter.standard_base or compensated)
        ):
            claim = f"corrected for temperature, but the site says that {name} measures {meter.measures}"
        else:
            continue
        rows = (instruments == name).fill_null(False) & column.cells.is_not_null()
        context.refuse_column(column, rows, f"this {what} is {claim}: it must not be corrected twice")
        suits &= not rows.any()
    return suits
