"""Read the numeric fields of a measurement from their columns."""

from dataclasses import replace

import polars as pl

from ingest.cells.aliases import SiteIds
from ingest.cells.units import UNITS, Unit, converted, stem_and_unit, unit_named
from ingest.mapping.fields import VOLUME_BASES, ColumnMapping, implied_basis
from ingest.sheets.sheet import Column
from ingest.values.context import SheetContext
from ingest.values.meter_fields import read_rates, read_register
from ingest.values.numeric_column import read_in_unit, read_numbers, read_unitless, refuse_unread
from ingest.values.unit_inference import (
    ExpectedQuantity,
    infer_unit,
    refuse_ambiguous_unit,
    refuse_missing_unit,
    unambiguous_unit,
    units_by_row,
)
from ledger.events.fields import FIELDS, KG_PER_UNIT, M3_PER_UNIT
from ledger.events.measurements import RATES
from ledger.remedies import Action, Remedy

_REGISTERS = ("total", "opening", "closing", "reset_to")
# The range of a lorry or a wagon, of a liquid, and of anything on a site. They only settle what is in doubt.
_USUAL_RANGES = {
    "gross_kg": (1500.0, 200_000.0),
    "tare_kg": (1500.0, 200_000.0),
    "net_kg": (1500.0, 200_000.0),
    "density": (300.0, 2500.0),
    "temperature": (-200.0, 400.0),
    "percent": (0.0, 100.0),
}
_CUSTOMARY_AT_60F = {"bbl", "gal", "US gal"}


def read_numeric_fields(
    mapping: ColumnMapping, instruments: pl.Series, names: SiteIds, context: SheetContext
) -> dict[str, pl.Series]:
    """Return each numeric field's values in the ledger's unit, with a quantity's `unit` and `basis`.

    `instruments` has the id of each row's tank, meter or scale.
    """
    numeric = {
        name: column
        for name, column in mapping.fields.items()
        if name not in FIELDS or FIELDS[name].type == "number"
    }
    context.decimal_marks |= {
        mark for column in numeric.values() if not column.origin for mark in column.numbers.decimal_marks
    }
    values_by_field: dict[str, pl.Series] = {}
    for name, column in numeric.items():
        if name == "quantity":
            values_by_field |= _read_quantity(column, mapping, context)
        elif name == "standard_volume":
            values_by_field |= _read_standard_volume(column, mapping, instruments, names, context)
        elif name == "stated_net_m3" and column.heading.meaning != name:
            values_by_field |= _read_stated_net(column, mapping, instruments, names, context)
        elif name in RATES:
            if name not in values_by_field:
                values_by_field |= read_rates(mapping, instruments, names, context)
        elif name in _REGISTERS:
            values_by_field[name] = read_register(column, instruments, names, context)
        elif expected := _expected_quantity(name, mapping, instruments, names):
            shared = list(numeric.values()).count(column) > 1 and not column.heading.unit
            values_by_field[name] = read_in_unit(column, expected, context, shared)
            for rest in mapping.inch_columns.get(name, ()):
                part_mm = _read_part_of_gauge(rest, expected, context)
                values_by_field[name] = (values_by_field[name] + part_mm.fill_null(0)).round(9)
        else:
            values_by_field[name] = read_unitless(column, context)
    if (first := mapping.fields.get("gross_kg")) and first.heading.meaning == "first_kg":
        weights = values_by_field["gross_kg"], values_by_field["tare_kg"]
        loaded_first = (weights[0] >= weights[1]).fill_null(True)
        values_by_field["gross_kg"], values_by_field["tare_kg"] = (
            a.zip_with(loaded_first, b) for a, b in (weights, weights[::-1])
        )
        context.describe(first, "as gross or tare, whichever of the two weighings is heavier")
    for column in numeric.values():
        if "nsv" in column.heading.concepts and not mapping.fields.keys() & {
            "water_pct",
            "volume_m3",
            "stated_net_m3",
        }:
            # Or a sample's water would be deducted from it again.
            values_by_field["water_pct"] = context.sheet.constant("0").cast(pl.Float64)
            context.describe(column, "as already net of water")
    if (density := mapping.fields.get("density_kg_m3")) and density.heading.at_c is not None:
        values_by_field["density_temperature_c"] = values_by_field["density_kg_m3"] * 0 + density.heading.at_c
    return values_by_field


def _read_part_of_gauge(column: Column, expected: ExpectedQuantity, context: SheetContext) -> pl.Series:
    """Return the mm that a further column adds to a gauge. With no unit, it holds fractions of an inch."""
    if column.heading.unit:
        return read_in_unit(column, expected, context)
    inches = replace(column, heading=replace(column.heading, unit=UNITS["in"]))
    part_mm = read_in_unit(inches, expected, context)
    say_which = Remedy(
        Action.UNITS, "if these count parts of an inch", column.text, ("eighths", "sixteenths")
    )
    too_large = (part_mm >= UNITS["in"].factor).fill_null(False)
    context.refuse_column(column, too_large, "expected a fraction of an inch, such as 3/8", say_which)
    return part_mm


def _read_stated_net(
    column: Column, mapping: ColumnMapping, instruments: pl.Series, names: SiteIds, context: SheetContext
) -> dict[str, pl.Series]:
    """Return the net volume that each ticket prints, and its basis."""
    if field := column.heading.meaning if column.heading.meaning in VOLUME_BASES else None:
        expected = ExpectedQuantity(
            replace(UNITS["m3"], basis=VOLUME_BASES[field]), None, tuple(mapping.used)
        )
        by_field = {field: read_in_unit(column, expected, context)}
    else:
        by_field = _read_standard_volume(column, mapping, instruments, names, context)
    context.describe(column, "to be checked, and not booked")
    none = context.sheet.constant(None)
    bases = (none.set(values.is_not_null(), VOLUME_BASES[name]) for name, values in by_field.items())
    return pl.select(
        stated_net_m3=pl.coalesce(none.cast(pl.Float64), *by_field.values()),
        stated_net_basis=pl.coalesce(none, *bases),
    ).to_dict()


def _expected_quantity(
    name: str, mapping: ColumnMapping, instruments: pl.Series, names: SiteIds
) -> ExpectedQuantity | None:
    """Return the unit and usual range of a field, or None if it has no unit. A gauge's range is its tanks' tables."""
    unit = stem_and_unit(name)[1]
    if not unit:
        return None
    default = _USUAL_RANGES.get(name) or _USUAL_RANGES.get(unit.dimension)
    if name in ("level_mm", "ullage_mm"):
        tanks = names.entries("tanks")
        tables = [tanks[tank].table for tank in instruments.unique() if tank in tanks]
        default = (0.0, max(max(table.gauge_mm) for table in tables)) if tables and all(tables) else None
    if name == "vapour_density_kg_m3":
        default = None
    neighbours = tuple(
        column
        for other, column in mapping.fields.items()
        if "trim_m" not in (name, other) and unit.dimension != "density" and not column.origin
    )
    return ExpectedQuantity(
        replace(unit, basis=VOLUME_BASES[name]) if name in VOLUME_BASES else unit, default, neighbours
    )


def _read_standard_volume(
    column: Column, mapping: ColumnMapping, instruments: pl.Series, names: SiteIds, context: SheetContext
) -> dict[str, pl.Series]:
    """Return a standard volume that names no temperature in m³, under the field of each row's temperature.

    That is its meter's own; failing that, 60 °F for barrels and US gallons, and otherwise 15 °C.
    """
    neighbours = tuple(mapping.fields.values())
    values = read_in_unit(column, ExpectedQuantity(UNITS["m3"], None, neighbours), context)
    default = "volume60f_m3" if context.units.get(column, set()) & _CUSTOMARY_AT_60F else "volume15_m3"
    own = {
        name: f"{meter.measures}_m3"
        for name, meter in names.entries("meters").items()
        if f"{meter.measures}_m3" in VOLUME_BASES
    }
    fields = instruments.replace_strict(own, default=default, return_dtype=pl.String).fill_null(default)
    context.note_assumption(
        column,
        f"as already corrected to {' or '.join(VOLUME_BASES[name] for name in fields.unique().sort())}",
    )
    return {name: values.set(fields != name, None) for name in fields.unique()}


def _read_quantity(column: Column, mapping: ColumnMapping, context: SheetContext) -> dict[str, pl.Series]:
    """Return `quantity`, `unit` and, unless a column gives it, `basis`.

    A document's figure keeps its unit, if the ledger has that unit.
    """
    numbers, stated = read_numbers(column, context), column.heading.unit
    refuse_unread(column, numbers, context)
    unit_texts = units_by_row(column, ("mass", "volume"), context)
    if unit_texts is None and "unit" in mapping.fields:
        unit_texts = mapping.fields["unit"].cells
    if unit_texts is None and not stated:
        dimension = (
            "volume"
            if "volume" in column.heading.concepts
            else "mass"
            if "mass" in column.heading.concepts
            else None
        )
        stated = (
            infer_unit(
                column, numbers, ExpectedQuantity(UNITS["m3" if dimension == "volume" else "kg"]), context
            )
            if dimension
            else None
        )
        if not stated:
            refuse_missing_unit(column, numbers.is_not_null(), dimension or "mass", context)
    unit_texts = context.sheet.constant(None) if unit_texts is None else unit_texts
    unit_texts = unit_texts.fill_null(stated.name) if stated else unit_texts
    units, bases = unit_texts, context.sheet.constant(implied_basis(column))
    for text in unit_texts.drop_nulls().unique(maintain_order=True).head(50):
        rows = (unit_texts == text).fill_null(False)
        if unit := _documents_unit(text, column, rows, context):
            name = _ledger_unit_name(unit)
            units = units.set(rows, name)
            numbers = converted(numbers, unit, UNITS["US gal" if name == "gal" else name]).zip_with(
                rows, numbers
            )
            bases = bases.set(rows, unit.basis) if unit.basis else bases
    if "basis" not in mapping.fields:
        message = "expected a basis: a column that says vacuum, air, 15C, 20C or 60F"
        for_all = Remedy(Action.SET, "or, for one basis in every row", "basis", ("vacuum",))
        context.refuse_column(column, bases.is_null() & numbers.is_not_null(), message, for_all)
        if implied_basis(column) == "vacuum" and column.text != "mass_kg" and not column.assigned:
            context.note_assumption(
                column, "as mass in vacuum", Remedy(Action.SET, "for weight in air", "basis", ("air",))
            )
    return {"quantity": numbers, "unit": units} | ({} if "basis" in mapping.fields else {"basis": bases})


def _documents_unit(text: str, column: Column, rows: pl.Series, context: SheetContext) -> Unit | None:
    """Return the unit of mass or volume that the text spells, or None. An ambiguous one refuses the column."""
    unit = unit_named(text)
    if not unit or unit.dimension not in ("mass", "volume"):
        return None
    # In the clean form, gal is the ledger's own name for the US gallon.
    if text == "gal" and column.heading.rank == 0 and not context.gallon:
        return UNITS["US gal"]
    if not (sure := unambiguous_unit(unit, column, context)):
        refuse_ambiguous_unit(column, rows, unit, context)
    return sure


def _ledger_unit_name(unit: Unit) -> str:
    """Return the ledger's name for the unit; or, if it has none, for the unit to convert to."""
    sizes = KG_PER_UNIT if unit.dimension == "mass" else M3_PER_UNIT
    return next((name for name, size in sizes.items() if size == unit.factor), next(iter(sizes)))
