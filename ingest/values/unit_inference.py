"""Find the unit of a column: from its cells, a column of units, its heading, its neighbours, a title or the site."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import polars as pl

from ingest.cells.units import MASS_RATE, UNITS, VOLUME_RATE, Unit, converted, unit_named
from ingest.files.regions import in_metric_country
from ingest.sheets.sheet import Column
from ingest.values.context import SheetContext, convention_remedies
from ledger.remedies import Action, Remedy


class ExpectedQuantity(NamedTuple):
    """What a column should hold: the `unit` to convert to, and in it the range that real values keep to."""

    unit: Unit
    usual_range: tuple[float, float] | None = None
    # Columns of the same row that would be in the same unit.
    same_unit_columns: tuple[Column, ...] = ()


# What a column with no unit could be in. Its values may rule out all but one.
_CANDIDATES = {
    "mass": ("kg", "t", "lb", "short_ton"),
    "length": ("mm", "cm", "m", "in", "ft"),
    "density": ("kg/m3", "kg/L"),
}
_EXAMPLE_UNITS = {
    "mass": "kg, t or lb",
    "length": "mm, cm, m, in or ft",
    "volume": "L, m3, bbl or gal",
    MASS_RATE: "kg/h, t/h or t/d",
    VOLUME_RATE: "m3/h, L/min or bbl/d",
    "temperature": "C or F",
    "pressure": "kPa, bar or psi",
    "density": "kg/m3, kg/L or API",
}
# A word that may be a unit, as in "Weights in t" or "Units: kg".
_IN_TITLE = re.compile(r"(?i)(?:\bin |\bunits?\W+|\()((?:us |imperial |metric |cubic |deg )?[^\s(),;]+)")

# What stands where a unit would, at the end of a heading that was not understood.
_UNKNOWN_UNIT = re.compile(r"[(\[][^\W\d][^\s)\]]{0,7}[)\]]$")


def unambiguous_unit(unit: Unit, column: Column, context: SheetContext) -> Unit | None:
    """Return the unit, with gal or ton settled by the layout, the site or the heading's language; or else None."""
    if unit.name == "gal" and context.gallon:
        context.applied.add("gallon")
        return UNITS["US gal" if context.gallon == "US" else "imp gal"]
    if unit.name == "ton" and column.heading.is_foreign:
        return UNITS["t"]
    settled = [usual for usual in _site_units(context) if usual.name in unit.could_be]
    return unit if not unit.could_be else settled[0] if settled else None


def refuse_ambiguous_unit(column: Column, rows: pl.Series, unit: Unit, context: SheetContext) -> None:
    """Refuse the column, because its gallons or tons could be of more than one size."""
    if unit.name == "gal":
        remedies = convention_remedies(Action.GALLON, "US", "imperial")
        context.refuse_column(column, rows, "these could be US or imperial gallons", *remedies)
    else:
        message = f"these could be {', '.join(unit.could_be)}; write which in the cell"
        context.refuse_column(
            column, rows, message, Remedy(Action.UNITS, "or, for every row", column.text, ("t",))
        )


def _site_units(context: SheetContext) -> Iterator[Unit]:
    return filter(None, map(unit_named, context.conventions.default_units))


def unit_column(column: Column, dimensions: Iterable[str], context: SheetContext) -> Column | None:
    """Return the column of units that serves this one, or None: the one named after it, else the next to its right."""
    columns = context.sheet.columns
    at = columns.index(column) if column in columns else 0

    def distance(other: Column) -> tuple[int, bool, int]:
        about, there = other.heading.concepts - {"unit"}, columns.index(other)
        return (
            -len(about & column.heading.concepts) + len(about - column.heading.concepts),
            there < at,
            abs(there - at),
        )

    def serves(other: Column) -> bool:
        units = filter(None, map(unit_named, other.cells.drop_nulls().unique().head(200)))
        return any(unit.dimension in dimensions for unit in units)

    found = min(filter(serves, context.sheet.columns_meaning("unit")), key=distance, default=None)
    if found and column.heading.unit:
        # It speaks for the columns that state no unit, if there are any.
        before = columns[columns.index(found) - 1]
        if before is not column and not before.heading.unit and before.numbers.values(".").count():
            return None
    return found


def units_by_row(column: Column, dimensions: Iterable[str], context: SheetContext) -> pl.Series | None:
    """Return the unit that each row gives, in the cell or in a column of units; None if there is neither."""
    own, beside = column.numbers.suffixes, unit_column(column, dimensions, context)
    if beside:
        context.describe(beside, f"as the unit of {column.text}")
    return own if not beside else beside.cells if own is None else own.fill_null(beside.cells)


def infer_unit(
    column: Column, values: pl.Series, expected: ExpectedQuantity, context: SheetContext
) -> Unit | None:
    """Return the unit of a column whose heading and cells give none, and note why; None if nothing shows it."""
    dimension = expected.unit.dimension

    def only(units: Iterable[Unit | None]) -> Unit | None:
        found = {unit for unit in units if unit and unit.dimension == dimension}
        return found.pop() if len(found) == 1 else None

    named = column.heading.field_unit
    if named and _UNKNOWN_UNIT.search(column.text):
        return None
    found = {
        "as a title says": only(unit_named(word.rstrip(".")) for word in _IN_TITLE.findall(context.titles)),
        "like the columns beside it": only(other.heading.unit for other in expected.same_unit_columns),
        "as the site file says": only(_site_units(context)),
        "as the field that it was named is": (
            only([named]) if named and not _has_customary(_stated_units(context), context) else None
        ),
        "the only unit in which its values are possible": only(
            _plausible_units(column, values, expected, context)
        ),
        "as the sheet is metric": UNITS["°C"] if dimension == "temperature" and _is_metric(context) else None,
        "as usual": expected.unit if dimension in ("percent", "angle") else None,
    }
    for why, unit in found.items():
        if unit:
            context.note_assumption(column, f"in {unit.name}, {why}")
            if not column.origin:
                context.inferred_units[column.text] = unit.name
            return unit
    return None


def refuse_missing_unit(column: Column, rows: pl.Series, dimension: str, context: SheetContext) -> None:
    """Refuse the column, because nothing shows its unit."""
    context.refuse_column(
        column,
        rows,
        f"expected a unit, such as {_EXAMPLE_UNITS.get(dimension, '%')}; write it in the heading",
        Remedy(Action.UNITS, "or, to leave the file as it is", column.text, ("UNIT",)),
        Remedy(Action.SITE_CONVENTION, "or, to leave the file as it is", "default_units"),
    )


def _plausible_units(
    column: Column, values: pl.Series, expected: ExpectedQuantity, context: SheetContext
) -> Iterator[Unit]:
    """Yield the units in which enough of the values lie in their usual range.

    That is nine in ten, or half for a unit larger than the ledger's.
    """
    if expected.usual_range is None or not values.count():
        return
    # Pounds and inches are not written under a heading in French or Chinese, nor at a site in Poland.
    metric = column.heading.is_foreign or (
        in_metric_country(context.timezone) and not _has_customary(_stated_units(context), context)
    )
    for unit in (UNITS[name] for name in _CANDIDATES.get(expected.unit.dimension, ())):
        if not (metric and (unit.is_customary or unit.name == "short_ton")):
            inside = converted(values.drop_nulls(), unit, expected.unit).is_between(*expected.usual_range)
            if 10 * inside.sum() >= (9 if unit.factor <= 1 else 5) * len(inside):
                yield unit


def _stated_units(context: SheetContext) -> list[Unit]:
    """Return the units that the sheet's headings and cells state, and the site's default units."""
    sheet = context.sheet
    cells = [cell for column in sheet.columns_meaning("unit") for cell in column.sample]
    cells += [
        re.sub(r"^[\d\W]+", "", cell)
        for column in sheet.columns
        if column.heading.meaning
        for cell in column.sample[:3]
        if cell[0].isdigit()
    ]
    stated = [
        *(column.heading.unit for column in sheet.columns),
        *map(unit_named, cells),
        *_site_units(context),
    ]
    return [unit for unit in stated if unit and unit.dimension != "percent"]


def _has_customary(stated: list[Unit], context: SheetContext) -> bool:
    return context.gallon == "US" or any(unit.is_customary for unit in stated)


def _is_metric(context: SheetContext) -> bool:
    """Return whether the sheet states a unit or has a foreign heading, and shows no sign of customary units."""
    stated, foreign = (
        _stated_units(context),
        any(column.heading.is_foreign for column in context.sheet.columns),
    )
    return bool(foreign or stated) and not _has_customary(stated, context)
