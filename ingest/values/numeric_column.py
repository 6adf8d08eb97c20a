"""Read a column of numbers into the ledger's unit: settle its decimal mark, and then convert it row by row."""

import polars as pl

from ingest.cells.numbers import DECIMAL_MARKS, feet_and_inches_mm
from ingest.cells.units import VOLUME_RATE, Unit, converted, unit_named
from ingest.files.grid import as_written
from ingest.sheets.sheet import Column
from ingest.values.context import SheetContext, convention_remedies
from ingest.values.unit_inference import (
    ExpectedQuantity,
    infer_unit,
    refuse_ambiguous_unit,
    refuse_missing_unit,
    unambiguous_unit,
    units_by_row,
)
from ledger.remedies import Action

_MARK_NAMES = {".": "point", ",": "comma"}


def read_numbers(
    column: Column, context: SheetContext, expected: ExpectedQuantity | None = None
) -> pl.Series:
    """Return the numbers as written, ignoring any unit after them.

    A decimal mark that stays in doubt refuses the column.
    """
    parsed, stated_mark, mark = column.numbers, context.layout.decimal_mark, None
    if stated_mark and not column.origin:
        values = parsed.read_with(stated_mark)
    elif not parsed.ambiguous.any():
        values = parsed.values(".")
    else:
        values = parsed.values(mark := _decimal_mark(column, context, expected))
        if mark is None:
            message = "this mark could be a decimal one, or stand between thousands"
            context.refuse_column(
                column, parsed.ambiguous, message, *convention_remedies(Action.DECIMAL_MARK, *DECIMAL_MARKS)
            )
            return values.fill_null(parsed.with_point)
        context.describe(column, f"with a decimal {_MARK_NAMES[mark]}")
    if "," in (mark, "".join(parsed.decimal_marks)):
        context.describe(column, "with a decimal comma")
        context.inferred_keys["decimal_mark"] = ","
    return values


def _decimal_mark(column: Column, context: SheetContext, expected: ExpectedQuantity | None) -> str | None:
    """Return the column's decimal mark, or None if it stays in doubt.

    The evidence is, in order: its own cells, the usual range of its values, the file's separator, and the other
    columns with the site's convention.
    """
    parsed, usual = column.numbers, context.conventions.decimal_mark
    if parsed.decimal_marks:
        return next(iter(parsed.decimal_marks)) if len(parsed.decimal_marks) == 1 else None
    if possible := _only_plausible_mark(column, expected):
        return possible
    dotted = column.cells.filter(parsed.ambiguous).str.contains(".", literal=True).all()
    # Commas between the cells leave the point for decimals. That is the clean form, whatever the site's habit.
    commas_between = dotted and context.sheet.grid.separator == "," and "," not in context.decimal_marks
    if commas_between and (column.heading.rank == 0 or not usual):
        return "."
    shown = context.decimal_marks | ({usual} if usual else set())
    return shown.pop() if len(shown) == 1 else None


def _only_plausible_mark(column: Column, expected: ExpectedQuantity | None) -> str | None:
    """Return the decimal mark that alone puts the ambiguous cells in their usual range, or None.

    No lorry weighs 39.000 kg, and no oil has 835,000 kg/m³.
    """
    unit = column.heading.unit
    if (
        not expected
        or not expected.usual_range
        or not unit
        or unit.dimension == "length"
        or column.numbers.suffixes is not None
    ):
        return None
    inside = {
        mark: converted(
            column.numbers.read_with(mark).filter(column.numbers.ambiguous), unit, expected.unit
        ).is_between(*expected.usual_range)
        for mark in DECIMAL_MARKS
    }
    return next(
        (
            mark
            for mark, other in (DECIMAL_MARKS, DECIMAL_MARKS[::-1])
            if inside[mark].all() and not inside[other].any()
        ),
        None,
    )


def read_unitless(column: Column, context: SheetContext) -> pl.Series:
    """Return the numbers of a column that takes no unit. A cell with anything after its number is refused."""
    values = read_numbers(column, context)
    if column.numbers.suffixes is not None:
        values = values.set(column.numbers.suffixes.is_not_null(), None)
    refuse_unread(column, values, context)
    return values


def refuse_unread(column: Column, values: pl.Series, context: SheetContext) -> None:
    """Refuse the rows whose cell is filled and whose value is null."""
    mark = context.layout.decimal_mark or "."
    context.refuse_rows(
        column, column.numbers.cells.is_not_null() & values.is_null(), f"a number, such as 1234{mark}5"
    )


def read_in_unit(
    column: Column, expected: ExpectedQuantity, context: SheetContext, shared: bool = False
) -> pl.Series:
    """Return the column's values in `expected.unit`; null where a cell is blank or refused.

    A `shared` column holds both masses and volumes, and the rows of the other dimension are left null.
    """
    numbers, to = read_numbers(column, context, expected), expected.unit
    unit_texts = units_by_row(column, ("mass", "volume") if shared else (to.dimension,), context)
    if unit_texts is None and column.heading.unit == to:
        refuse_unread(column, numbers, context)
        return numbers
    values = _in_feet_and_inches(column, to) if to.dimension == "length" else numbers.clear(len(numbers))
    refuse_unread(column, numbers.fill_null(values), context)
    unconverted = numbers.is_not_null() & values.is_null()
    unit_texts = numbers.clear(len(numbers)).cast(pl.String) if unit_texts is None else unit_texts
    texts = unit_texts.filter(unconverted).unique(maintain_order=True)
    context.refuse_rows(
        column, unconverted & unit_texts.is_in(texts[50:].implode()).fill_null(False), "a number and a unit"
    )
    for text in texts[:50]:
        rows = unconverted & unit_texts.eq_missing(text)
        if (
            text is not None
            and shared
            and (other := unit_named(text))
            and other.dimension in {"mass", "volume"} - {to.dimension}
        ):
            continue
        if unit := _unit_of(column, text, rows, numbers, expected, context, mixed=len(texts) > 1):
            context.describe(column, f"in {unit.name}")
            context.units.setdefault(column, set()).add(unit.name)
            values = converted(numbers, unit, to, context.atmosphere_kpa).zip_with(rows, values)
    return values


def _unit_of(
    column: Column,
    text: str | None,
    rows: pl.Series,
    numbers: pl.Series,
    expected: ExpectedQuantity,
    context: SheetContext,
    mixed: bool,
) -> Unit | None:
    """Return the unit of the rows that give `text` as theirs, or that give none.

    If there is no usable unit, they are refused and None is returned. `mixed` says that other rows give another
    unit.
    """
    dimension, stated = expected.unit.dimension, column.heading.unit
    of_what = dimension.replace("_", " ")
    unit = stated if text is None else unit_named(text)
    if text is None and not unit:
        if mixed:
            context.refuse_rows(column, rows, "a unit, as the other rows have")
            return None
        if not (unit := infer_unit(column, numbers, expected, context)):
            refuse_missing_unit(column, rows, dimension, context)
            return None
    in_cell = column.numbers.suffixes is not None and column.numbers.suffixes.filter(rows).count()
    if not unit or unit.dimension != dimension:
        context.refuse_rows(
            column,
            rows,
            f"a number, and after it at most a unit of {of_what}"
            if in_cell
            else f"a unit of {of_what}, not {text or (unit and unit.name)}",
        )
    elif text is not None and stated and unit != stated and not in_cell and unit.factor != stated.factor:
        context.refuse_rows(column, rows, f"one unit, but the heading says {stated.name} and the row {text}")
    elif dimension in ("volume", VOLUME_RATE) and unit.basis not in (None, expected.unit.basis):
        context.refuse_rows(
            column, rows, f"this under a heading for volumes at {unit.basis}: it must not be corrected twice"
        )
    elif unit.name == "ft-in":
        context.refuse_rows(
            column, rows & (numbers % 1 != 0), "feet and inches, such as 12-6-1/2 or 12' 6.5\""
        )
        return unit
    elif not (sure := unambiguous_unit(unit, column, context)):
        refuse_ambiguous_unit(column, rows, unit, context)
    else:
        return sure
    return None


def _in_feet_and_inches(column: Column, to: Unit) -> pl.Series:
    """Return the cells that are written as feet and inches in the unit `to`; null for the others."""
    cells, unit = column.cells, column.heading.unit
    compound = cells.filter(
        cells.str.contains(r"""(?i)\d\s*(?:['’′"”″]|ft|feet|[-/ ]\s*\d)|[¼-¾⅛-⅞]""")
    ).unique()
    read = {text: feet_and_inches_mm(as_written(text), unit.name if unit else None) for text in compound}
    known = {text: mm / to.factor for text, mm in read.items() if mm is not None}
    return (
        cells.replace_strict(known, default=None, return_dtype=pl.Float64)
        if known
        else cells.clear(len(cells)).cast(pl.Float64)
    )
