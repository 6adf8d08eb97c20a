"""Apply a layout to a sheet: its columns, units, filters, translations, constants and identity."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import polars as pl

from ingest.cells.headings import Heading, parse_heading
from ingest.cells.units import stem_and_unit, unit_named
from ingest.cells.words import cell_words, match_key
from ingest.files.grid import TYPED_POINT, unreadable
from ingest.layouts.model import NO_LAYOUT, PLACEHOLDER, Layout
from ingest.mapping.fields import ColumnMapping, map_columns
from ingest.sheets.sheet import Column, Sheet
from ledger.errors import one_of
from ledger.events.fields import FIELDS
from ledger.remedies import Action, Remedy

IGNORE = "ignore"
# The meaning of a column that is left out on purpose.
IGNORED = Heading(IGNORE)


def find_column(sheet: Sheet, text: str) -> Column:
    """Return the column with this heading, or else one with the same meaning. Refuses the file if there is none."""
    column = sheet.column_named(text) or next(
        iter(sheet.columns_meaning(parse_heading(text).meaning or "")), None
    )
    if column is None:
        known = [column.text for column in sheet.columns]
        raise unreadable(
            sheet.file,
            f"expected the column {text!r}, which the layout or an option names; {one_of(text, known)}",
        )
    return column


def _with_column(sheet: Sheet, old: Column, new: Column) -> Sheet:
    return replace(sheet, columns=[new if column is old else column for column in sheet.columns])


def read_as(target: str, own: Heading) -> Heading:
    """Return the heading of a column that is to be read as `target`.

    A field's name says what the column is, and not what unit it is in.
    """
    heading = IGNORED if target == IGNORE else parse_heading(target)
    if heading.unit and heading.rank == 0 and not (own.unit and own.unit.dimension == heading.unit.dimension):
        return (
            heading
            if heading.meaning == "api_gravity"
            else replace(heading, unit=None, field_unit=heading.unit)
        )
    return (
        replace(heading, unit=own.unit) if own.unit and (not heading.unit or heading.rank == 0) else heading
    )


def _refuse_other_dimension(column: Column, target: str, file: str) -> None:
    """Refuse to read a column as a field whose unit is of another dimension than the one that its heading states."""
    own, wanted = column.heading.unit, parse_heading(target).unit
    if own and wanted and own.dimension != wanted.dimension:
        raise unreadable(
            file,
            f"{column.text!r} is in {own.name}, but {target} needs a unit of {wanted.dimension.replace('_', ' ')}",
            remedies=[Remedy(Action.UNITS, "if that is not its unit", column.text, ("UNIT",))],
        )


def apply_columns(sheet: Sheet, layout: Layout, tags: Iterable[str] = ()) -> Sheet:
    """Return the sheet with the layout's `columns` and `units` applied to its headings.

    `tags` are the targets that name an instrument, which `ingest.mapping.historian_tags` reads.
    """
    for text, target in layout.columns.items():
        column = find_column(sheet, text)
        heading = read_as(target, column.heading)
        if target in tags:
            heading = Heading(tag=target, unit=column.heading.unit)
        elif not heading.meaning:
            expected = f"expected a field or {IGNORE!r} for the column {text!r}, not {target!r}"
            raise unreadable(sheet.file, f"{expected}; {one_of(target, FIELDS)}")
        elif text not in layout.units:
            _refuse_other_dimension(column, target, sheet.file)
        sheet = _with_column(sheet, column, replace(column, heading=heading, assigned=True))
    for text, name in layout.units.items():
        if text not in layout.constants:
            column = find_column(sheet, text)
            sheet = _with_column(sheet, column, replace(column, heading=_in_unit(column, name, sheet.file)))
    return sheet


def _in_unit(column: Column, name: str, file: str) -> Heading:
    """Return the column's heading in the named unit, which may change its meaning."""
    heading, unit = column.heading, unit_named(name)
    own = stem_and_unit(heading.meaning or "")[1]
    if own and unit and own.dimension != unit.dimension:
        # "Fuel level" in litres is a volume.
        heading = parse_heading(f"{column.text} ({name})")
        if not heading.meaning or column.assigned:
            raise unreadable(
                file, f"expected a unit of {own.dimension} for the column {column.text!r}, not {name}"
            )
    return replace(heading, unit=unit)


def _comparable(cells: pl.Series) -> pl.Series:
    return cells.str.replace(TYPED_POINT, ".", literal=True).str.to_lowercase()


def _matches(column: Column, wanted: Sequence[str]) -> pl.Series:
    """Return which cells hold one of the wanted values. `*` is any value, "" is a blank, and 0 is also 0.00."""
    found = _comparable(column.cells).fill_null("").is_in([text.strip().lower() for text in wanted])
    numbers = pl.Series(wanted, dtype=pl.String).cast(pl.Float64, strict=False).drop_nulls()
    if len(numbers):
        found |= column.numbers.values(".").is_in(numbers.implode()).fill_null(False)
    return found | column.cells.is_not_null() if "*" in wanted else found


def with_good_codes(sheet: Sheet, layout: Layout) -> Sheet:
    """Return the sheet with the codes in each of the layout's `good` columns turned into the words Good and Bad."""
    for text, codes in layout.good.items():
        column = find_column(sheet, text)
        cells = ("Bad, " + column.cells).set(_matches(column, codes), "Good")
        sheet = _with_column(sheet, column, replace(column, heading=Heading("quality"), cells=cells))
    return sheet


def wanted_rows(sheet: Sheet, layout: Layout) -> pl.Series:
    """Return which rows pass the layout's `only` and `unless`."""
    keep = pl.repeat(True, len(sheet.rows), eager=True)
    for text, wanted in layout.only.items():
        keep &= _matches(find_column(sheet, text), wanted)
    for text, unwanted in layout.unless.items():
        keep &= ~_matches(find_column(sheet, text), unwanted)
    return keep


def apply_values(sheet: Sheet, layout: Layout) -> Sheet:
    """Return the sheet with the layout's `values` translated, and columns added for its `set` and `identity`.

    A status or unknown column that a filter names has served its purpose, and is marked as ignored.
    """
    for text, table in layout.values.items():
        column = find_column(sheet, text)
        meant = {written.strip().lower(): value for written, value in table.items()}
        cells = (
            _comparable(column.cells)
            .fill_null("")
            .replace_strict(meant, default=column.cells, return_dtype=pl.String)
        )
        sheet = _with_column(sheet, column, replace(column, cells=cells.replace("", None)))
    for text in (*layout.only, *layout.unless):
        column = find_column(sheet, text)
        # Where `unless` misspells a word, the rows that it meant are still there, and still need an answer.
        is_missed = text not in layout.only and _comparable(column.cells).is_in(cell_words("unbooked")).any()
        if column.heading.meaning in ("status", "quality", "void", None) and not (
            is_missed and column.heading.meaning
        ):
            sheet = _with_column(sheet, column, replace(column, heading=IGNORED))
    added = [
        _constant_column(sheet, target, template, layout) for target, template in layout.constants.items()
    ]
    if layout.identity:
        parts = [
            find_column(sheet, text).cells.str.replace(TYPED_POINT, ".").fill_null("")
            for text in layout.identity
        ]
        joined = pl.select(pl.concat_str(parts, separator="/")).to_series() if len(sheet.rows) else parts[0]
        origin = f"made of {', '.join(layout.identity)}"
        added.append(Column("identity", Heading("reference"), joined, True, origin))
    return replace(sheet, columns=sheet.columns + added)


def _constant_column(sheet: Sheet, target: str, template: str, layout: Layout) -> Column:
    """Return the column that `set` gives a field. In the template, {HEADING} stands for that cell of the row."""
    heading, pieces = parse_heading(target), PLACEHOLDER.split(template)
    if not heading.meaning:
        raise unreadable(sheet.file, f"expected a field to set, not {target!r}; {one_of(target, FIELDS)}")
    sources = [find_column(sheet, text) for text in pieces[1::2]]
    if len(sources) == 1 and not pieces[0] and not pieces[2]:
        column = Column(
            target, read_as(target, sources[0].heading), sources[0].cells, True, f"as {sources[0].text}"
        )
    else:
        is_number = heading.meaning in FIELDS and FIELDS[heading.meaning].type == "number"
        pieces[0] = pieces[0].replace(".", TYPED_POINT) if is_number and not sources else pieces[0]
        parts = [sources[n // 2].cells if n % 2 else sheet.constant(text) for n, text in enumerate(pieces)]
        cells = pl.select(pl.concat_str(parts)).to_series().replace("", None)
        column = Column(target, heading, cells, True, f"set to {template}")
    if target in layout.units:
        return replace(column, heading=_in_unit(column, layout.units[target], sheet.file))
    return column


def refuse_overruled(sheet: Sheet, mapping: ColumnMapping, layout: Layout, from_options: Layout) -> None:
    """Refuse the sheet if the layout sets a field that a column, unknown to the layout, gives otherwise.

    A layout that applies by itself may be meant for another source's files.
    """
    foreseen = set(map(match_key, layout.required_headings))
    unforeseen = [
        column for column in sheet.columns if not column.origin and match_key(column.text) not in foreseen
    ]
    for name, own in map_columns(replace(sheet, columns=unforeseen), mapping.kind).fields.items():
        used = mapping.fields.get(name, own)
        if (
            used.origin
            and used.text not in from_options.constants
            and (_comparable(own.cells) != _comparable(used.cells)).any()
        ):
            raise unreadable(
                sheet.file,
                f"the saved layout {layout.name} sets {used.text}, but the column {own.text!r} says otherwise",
                remedies=[
                    Remedy(Action.LAYOUT, "to overrule the column", values=(str(layout.name),)),
                    Remedy(Action.LAYOUT, "to read it", values=(NO_LAYOUT,)),
                ],
            )
