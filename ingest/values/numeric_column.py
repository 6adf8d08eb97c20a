"""A column of figures in the ledger's unit: settles its decimal mark, then converts it row by row."""

import polars as pl

from ingest.cells.numbers import MARKS, feet_and_inches_mm
from ingest.cells.units import Unit, converted, unit_named
from ingest.context import Context, option
from ingest.files.grid import as_written
from ingest.sheets.sheet import Column
from ingest.values.unit_inference import Expected, definite, no_unit, units_by_row, unstated_unit, which_of

_WORDS = {".": "point", ",": "comma"}


def plain_numbers(column: Column, context: Context, expected: Expected | None = None) -> pl.Series:
    """The figures as written, whatever follows them."""
    figures, told, mark = column.figures, context.layout.decimal_mark, None
    if told and not column.origin:
        values = figures.read_with(told)
    elif not figures.doubtful.any():
        values = figures.values(".")
    else:
        values = figures.values(mark := _decimal_mark(column, context, expected))
        if mark is None:
            how = option("decimal-mark", "'.' or ','")
            question = f"this mark could be a decimal one, or stand between thousands; {how}"
            context.ask(column, figures.doubtful, question)
            return values.fill_null(figures.with_point)
        context.say(column, f"with a decimal {_WORDS[mark]}")
    if "," in (mark, "".join(figures.marks)):
        context.say(column, "with a decimal comma")
        context.settled["decimal_mark"] = ","
    return values


def _decimal_mark(column: Column, context: Context, expected: Expected | None) -> str | None:
    figures, usual = column.figures, context.usual.decimal_mark
    if figures.marks:
        return next(iter(figures.marks)) if len(figures.marks) == 1 else None
    if possible := _only_possible(column, expected):
        return possible
    dotted = column.cells.filter(figures.doubtful).str.contains(".", literal=True).all()
    # Commas between the cells leave the point for decimals. That is the clean form, whatever the site's habit.
    commas_between = dotted and context.sheet.grid.separator == "," and "," not in context.marks
    if commas_between and (column.heading.rank == 0 or not usual):
        return "."
    shown = context.marks | ({usual} if usual else set())
    return shown.pop() if len(shown) == 1 else None


def _only_possible(column: Column, expected: Expected | None) -> str | None:
    """No lorry weighs 39.000 kg, and no oil has 835,000 kg/m³."""
    unit = column.heading.unit
    if (
        not expected
        or not expected.usual
        or not unit
        or unit.dimension == "length"
        or column.figures.after is not None
    ):
        return None
    inside = {
        mark: converted(
            column.figures.read_with(mark).filter(column.figures.doubtful), unit, expected.unit
        ).is_between(*expected.usual)
        for mark in MARKS
    }
    return next(
        (mark for mark, other in (MARKS, MARKS[::-1]) if inside[mark].all() and not inside[other].any()), None
    )


def unitless(column: Column, context: Context) -> pl.Series:
    values = plain_numbers(column, context)
    if column.figures.after is not None:
        values = values.set(column.figures.after.is_not_null(), None)
    refuse_unread(column, values, context)
    return values


def refuse_unread(column: Column, values: pl.Series, context: Context) -> None:
    mark = context.layout.decimal_mark or "."
    context.refuse(
        column, column.figures.cells.is_not_null() & values.is_null(), f"a number, such as 1234{mark}5"
    )


def measured(column: Column, expected: Expected, context: Context, shared: bool = False) -> pl.Series:
    """A `shared` column also holds rows in units of another dimension, which are left blank."""
    numbers, to = plain_numbers(column, context, expected), expected.unit
    spelt = units_by_row(column, ("mass", "volume") if shared else (to.dimension,), context)
    if spelt is None and column.heading.unit == to:
        refuse_unread(column, numbers, context)
        return numbers
    values = _in_feet_and_inches(column, to) if to.dimension == "length" else numbers.clear(len(numbers))
    refuse_unread(column, numbers.fill_null(values), context)
    open_rows = numbers.is_not_null() & values.is_null()
    spelt = numbers.clear(len(numbers)).cast(pl.String) if spelt is None else spelt
    texts = spelt.filter(open_rows).unique(maintain_order=True)
    context.refuse(
        column, open_rows & spelt.is_in(texts[50:].implode()).fill_null(False), "a number and a unit"
    )
    for text in texts[:50]:
        rows = open_rows & spelt.eq_missing(text)
        if (
            text is not None
            and shared
            and (other := unit_named(text))
            and other.dimension in {"mass", "volume"} - {to.dimension}
        ):
            continue
        if unit := _unit_of(column, text, rows, numbers, expected, context, mixed=len(texts) > 1):
            context.say(column, f"in {unit.name}")
            context.units.setdefault(column, set()).add(unit.name)
            values = converted(numbers, unit, to, context.atmosphere_kpa).zip_with(rows, values)
    return values


def _unit_of(
    column: Column,
    text: str | None,
    rows: pl.Series,
    numbers: pl.Series,
    expected: Expected,
    context: Context,
    mixed: bool,
) -> Unit | None:
    """Of the rows that give `text` as their unit, or give none. What is wrong with it is reported."""
    dimension, stated = expected.unit.dimension, column.heading.unit
    unit = stated if text is None else unit_named(text)
    if text is None and not unit:
        if mixed:
            context.refuse(column, rows, "a unit, as the other rows have")
            return None
        if not (unit := unstated_unit(column, numbers, expected, context)):
            context.ask(column, rows, no_unit(column, dimension))
            return None
    in_cell = column.figures.after is not None and column.figures.after.filter(rows).count()
    if not unit or unit.dimension != dimension:
        context.refuse(
            column,
            rows,
            f"a number, and after it at most a unit of {dimension}"
            if in_cell
            else f"a unit of {dimension}, not {text or (unit and unit.name)}",
        )
    elif text is not None and stated and unit != stated and not in_cell and unit.factor != stated.factor:
        context.refuse(column, rows, f"one unit, but the heading says {stated.name} and the row {text}")
    elif dimension == "volume" and unit.basis not in (None, expected.unit.basis):
        context.refuse(
            column, rows, f"this under a heading for volumes at {unit.basis}: it must not be corrected twice"
        )
    elif unit.name == "ft-in":
        context.refuse(column, rows & (numbers % 1 != 0), "feet and inches, such as 12-6-1/2 or 12' 6.5\"")
        return unit
    elif not (sure := definite(unit, column, context)):
        context.ask(column, rows, which_of(unit, column))
    else:
        return sure
    return None


def _in_feet_and_inches(column: Column, to: Unit) -> pl.Series:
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
