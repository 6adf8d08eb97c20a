"""The numeric fields of a measurement, from their columns."""

from dataclasses import replace

import polars as pl

from ingest.cells.units import UNITS, Unit, converted, stem_and_unit, unit_named
from ingest.context import Context
from ingest.mapping.fields import Mapping
from ingest.sheets.sheet import Column
from ingest.values.aliases import Names
from ingest.values.numeric_column import measured, plain_numbers, refuse_unread, unitless
from ingest.values.unit_inference import Expected, definite, no_unit, units_by_row, unstated_unit, which_of
from ledger.events.fields import FIELDS, KG_PER_UNIT, M3_PER_UNIT
from ledger.site.equipment import Meter

_REGISTERS = ("total", "opening", "closing", "reset_to")
_BASES = {"volume15_m3": "15C", "volume20_m3": "20C", "volume60f_m3": "60F"}
_IMPLIED_BASES = _BASES | {"mass_kg": "vacuum", "mass_air": "air"}
# The range of a lorry or a wagon, of a liquid, and of anything on a site. They only settle what is in doubt.
_USUAL = {
    "gross_kg": (1500.0, 200_000.0),
    "tare_kg": (1500.0, 200_000.0),
    "net_kg": (1500.0, 200_000.0),
    "density": (300.0, 2500.0),
    "temperature": (-200.0, 400.0),
    "percent": (0.0, 100.0),
}
_CUSTOMARY_AT_60F = {"bbl", "gal", "US gal"}


def read_figures(
    mapping: Mapping, instruments: pl.Series, names: Names, context: Context
) -> dict[str, pl.Series]:
    numeric = {
        name: column
        for name, column in mapping.fields.items()
        if name not in FIELDS or FIELDS[name].type == "number"
    }
    context.marks |= {
        mark for column in numeric.values() if not column.origin for mark in column.figures.marks
    }
    figures: dict[str, pl.Series] = {}
    for name, column in numeric.items():
        if name == "quantity":
            figures |= _quantity(column, mapping, context)
        elif name == "standard_volume":
            figures |= _standard_volume(column, mapping, instruments, names, context)
        elif name in _REGISTERS:
            figures[name] = _register(column, mapping, instruments, names, context)
        elif expected := _expected(name, mapping, instruments, names):
            shared = list(numeric.values()).count(column) > 1 and not column.heading.unit
            figures[name] = measured(column, expected, context, shared)
            for rest in mapping.remainders.get(name, ()):
                inches = replace(rest, heading=replace(rest.heading, unit=UNITS["in"]))
                figures[name] = (figures[name] + measured(inches, expected, context).fill_null(0)).round(9)
        else:
            figures[name] = unitless(column, context)
    if (first := mapping.fields.get("gross_kg")) and first.heading.meaning == "first_kg":
        weights = figures["gross_kg"], figures["tare_kg"]
        loaded_first = (weights[0] >= weights[1]).fill_null(True)
        figures["gross_kg"], figures["tare_kg"] = (
            a.zip_with(loaded_first, b) for a, b in (weights, weights[::-1])
        )
        context.say(first, "as gross or tare, whichever of the two weighings is heavier")
    for column in numeric.values():
        if "nsv" in column.heading.notions and not mapping.fields.keys() & {"water_pct", "volume_m3"}:
            # Or a sample's water would be deducted from it again.
            figures["water_pct"] = context.sheet.constant("0").cast(pl.Float64)
            context.say(column, "as already net of water")
    if (density := mapping.fields.get("density_kg_m3")) and density.heading.at_c is not None:
        figures["density_temperature_c"] = figures["density_kg_m3"] * 0 + density.heading.at_c
    return figures


def _expected(name: str, mapping: Mapping, instruments: pl.Series, names: Names) -> Expected | None:
    unit = stem_and_unit(name)[1]
    if not unit:
        return None
    usual = _USUAL.get(name) or _USUAL.get(unit.dimension)
    if name in ("level_mm", "ullage_mm"):
        tanks = names.entries("tanks")
        tables = [tanks[tank].table for tank in instruments.unique() if tank in tanks]
        usual = (0.0, max(max(table.gauge_mm) for table in tables)) if tables and all(tables) else None
    if name == "vapour_density_kg_m3":
        usual = None
    alike = tuple(
        column
        for other, column in mapping.fields.items()
        if "trim_m" not in (name, other) and unit.dimension != "density" and not column.origin
    )
    return Expected(replace(unit, basis=_BASES[name]) if name in _BASES else unit, usual, alike)


def _standard_volume(
    column: Column, mapping: Mapping, instruments: pl.Series, names: Names, context: Context
) -> dict[str, pl.Series]:
    """One that names no temperature is at its meter's own; failing that, at the one that goes with its unit."""
    alike = tuple(mapping.fields.values())
    values = measured(column, Expected(UNITS["m3"], None, alike), context)
    usual = "volume60f_m3" if context.units.get(column, set()) & _CUSTOMARY_AT_60F else "volume15_m3"
    own = {
        name: f"{meter.measures}_m3"
        for name, meter in names.entries("meters").items()
        if f"{meter.measures}_m3" in _BASES
    }
    fields = instruments.replace_strict(own, default=usual, return_dtype=pl.String).fill_null(usual)
    context.assume(
        column, f"as already corrected to {' or '.join(_BASES[name] for name in fields.unique().sort())}"
    )
    return {name: values.set(fields != name, None) for name in fields.unique()}


def _register(
    column: Column, mapping: Mapping, instruments: pl.Series, names: Names, context: Context
) -> pl.Series:
    """The ledger keeps a register in its meter's own unit, which a column that states none is taken to be in."""
    meters = names.entries("meters")
    used = {name: meters[name] for name in instruments.unique() if name in meters}
    _check_register(column, used, instruments, context)
    if not column.heading.unit and units_by_row(column, ("mass", "volume"), context) is None:
        return unitless(column, context)
    values = column.cells.clear(len(column.cells)).cast(pl.Float64)
    for measures in {meter.measures for meter in used.values()}:
        counts = {name: meter.per_count for name, meter in used.items() if meter.measures == measures}
        rows = instruments.is_in(list(counts)).fill_null(False)
        own = replace(column, cells=column.cells.set(~rows, None))
        unit = UNITS["kg"] if measures == "mass" else replace(UNITS["m3"], basis=_BASES.get(f"{measures}_m3"))
        in_part = replace(
            context,
            sheet=replace(context.sheet, columns=[own if c is column else c for c in context.sheet.columns]),
        )
        read = measured(own, Expected(unit), in_part) / instruments.replace_strict(
            counts, default=None, return_dtype=pl.Float64
        )
        values = read.round_sig_figs(13).zip_with(rows, values)
        context.phrases[column] = context.phrases.pop(own, [])
    return values.fill_null(
        plain_numbers(column, context).set(instruments.is_in(list(used)).fill_null(False), None)
    )


def _check_register(
    column: Column, meters: dict[str, Meter], instruments: pl.Series, context: Context
) -> None:
    heading = column.heading
    if heading.meaning == "total" and not heading.notions & {"total", "register", "reading"}:
        context.assume(column, "as the meter's running total, not as a quantity for each row")
    if heading.base or heading.notions & {"standard", "corrected", "gsv", "nsv"}:
        for name, meter in sorted(meters.items()):
            own = _BASES.get(f"{meter.measures}_m3")
            if not own or heading.base not in (None, own):
                context.ask(
                    column,
                    (instruments == name).fill_null(False) & column.cells.is_not_null(),
                    f"this register is corrected for temperature, but the site says that {name} measures "
                    f"{meter.measures}: it must not be corrected twice",
                )


def implied_basis(column: Column) -> str | None:
    """What the heading of a document's figure says that it stands for."""
    return _IMPLIED_BASES.get(column.heading.meaning or "")


def _quantity(column: Column, mapping: Mapping, context: Context) -> dict[str, pl.Series]:
    """A document's figure keeps its unit, if the ledger has it."""
    numbers, stated = plain_numbers(column, context), column.heading.unit
    refuse_unread(column, numbers, context)
    spelt = units_by_row(column, ("mass", "volume"), context)
    if spelt is None and "unit" in mapping.fields:
        spelt = mapping.fields["unit"].cells
    if spelt is None and not stated:
        dimension = (
            "volume"
            if "volume" in column.heading.notions
            else "mass"
            if "mass" in column.heading.notions
            else None
        )
        stated = (
            unstated_unit(column, numbers, Expected(UNITS["m3" if dimension == "volume" else "kg"]), context)
            if dimension
            else None
        )
        if not stated:
            context.ask(column, numbers.is_not_null(), no_unit(column, dimension or "mass"))
    spelt = context.sheet.constant(None) if spelt is None else spelt
    spelt = spelt.fill_null(stated.name) if stated else spelt
    units, bases = spelt, context.sheet.constant(implied_basis(column))
    for text in spelt.drop_nulls().unique(maintain_order=True).head(50):
        rows = (spelt == text).fill_null(False)
        if unit := _documents_unit(text, column, rows, context):
            name = _kept_as(unit)
            units = units.set(rows, name)
            numbers = converted(numbers, unit, UNITS["US gal" if name == "gal" else name]).zip_with(
                rows, numbers
            )
            bases = bases.set(rows, unit.basis) if unit.basis else bases
    if "basis" not in mapping.fields:
        question = "expected a basis: a column, or --set basis=vacuum (or air, 15C, 20C, 60F) for every row"
        context.ask(column, bases.is_null() & numbers.is_not_null(), question)
        if implied_basis(column) == "vacuum" and column.text != "mass_kg" and not column.told:
            context.assume(column, "as mass in vacuum; for weight in air, give --set basis=air")
    return {"quantity": numbers, "unit": units} | ({} if "basis" in mapping.fields else {"basis": bases})


def _documents_unit(text: str, column: Column, rows: pl.Series, context: Context) -> Unit | None:
    unit = unit_named(text)
    if not unit or unit.dimension not in ("mass", "volume"):
        return None
    # In the clean form, gal is the ledger's own name for the US gallon.
    if text == "gal" and column.heading.rank == 0 and not context.gallon:
        return UNITS["US gal"]
    if not (sure := definite(unit, column, context)):
        context.ask(column, rows, which_of(unit, column))
    return sure


def _kept_as(unit: Unit) -> str:
    sizes = KG_PER_UNIT if unit.dimension == "mass" else M3_PER_UNIT
    return next((name for name, size in sizes.items() if size == unit.factor), next(iter(sizes)))
