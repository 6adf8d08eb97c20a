"""Turn a historian's rows of tag, time and value into a column for each tag."""

from dataclasses import replace

import polars as pl

from ingest.cells.aliases import SiteIds
from ingest.cells.headings import parse_heading
from ingest.cells.units import unit_named
from ingest.cells.words import match_key
from ingest.files.grid import MAX_COLUMNS, check_limit, check_size
from ingest.layouts import apply
from ingest.layouts.model import Layout
from ingest.mapping.historian_tags import is_known_tag, with_bad_values_marked
from ingest.sheets.sheet import Column, Sheet
from ledger.events.fields import FIELDS

col = pl.col

_OF_ROWS = ("columns", "only", "unless")


def pivoted(sheet: Sheet, layout: Layout, names: SiteIds) -> tuple[Sheet, Layout]:
    """Return a sheet of tag, time and value with a column for each tag, and what is left to apply of the layout.

    Any other sheet is returned as it is. A value of bad quality becomes the word Bad.
    """
    if _value_column(sheet) is None or _tags(sheet, layout, names) is None:
        return sheet, layout
    stated = {key: getattr(layout, key) for key in _OF_ROWS}
    own = {
        key: {text: value for text, value in each.items() if sheet.column_named(text)}
        for key, each in stated.items()
    }
    early = Layout.model_validate(own)
    long = apply.apply_columns(sheet, early)
    long = apply.apply_values(long.filter_rows(apply.wanted_rows(long, early)), early)
    value, tags = _value_column(long), _tags(long, layout, names)
    if value is None or tags is None or not long.columns_meaning("time"):
        return sheet, layout
    rest = {
        key: {text: value for text, value in each.items() if text not in own[key]}
        for key, each in stated.items()
    }
    return _with_a_column_for_each(long, tags, _values(long, value)), layout.model_copy(update=rest)


def _value_column(sheet: Sheet) -> Column | None:
    names = ("value", "val", "pv", "reading")
    return next((each for each in sheet.columns if match_key(each.text) in names and not each.assigned), None)


def _tags(sheet: Sheet, layout: Layout, names: SiteIds) -> pl.Series | None:
    """Return each row's tag: from one column, or from one of instruments and one of quantities. None if it has none."""
    if sheet.columns_meaning("ticket"):
        return None
    unclaimed = [
        each
        for each in sheet.columns
        if each.heading.meaning in (None, "reference", "point", "instrument", "quantity")
    ]
    ids = names.matcher_for("tanks", "meters")
    instruments = sheet.columns_meaning("tank", "meter") or [
        each for each in unclaimed if each.sample and all(map(ids.id_of, each.sample))
    ]
    quantities = [
        each for each in unclaimed if each not in instruments and any(map(_names_a_figure, each.sample))
    ]
    if instruments and quantities:
        return (
            pl.select(pl.coalesce(each.cells for each in instruments)).to_series() + " " + quantities[0].cells
        )
    if sheet.columns_meaning("tank", "meter"):
        return None
    tagged = (
        each
        for each in unclaimed
        if any(tag in layout.columns or is_known_tag(tag, names) for tag in each.sample)
    )
    return next((each.cells for each in tagged), None)


def _names_a_figure(text: str) -> bool:
    meaning = parse_heading(text).meaning
    return meaning in ("rate", "total_amount") or (meaning in FIELDS and FIELDS[meaning].type == "number")


def _values(sheet: Sheet, value: Column) -> pl.Series:
    """Return the values, each with its unit after it if a column gives one, or marked as bad."""
    cells = value.cells
    for unit in sheet.columns_meaning("unit")[:1]:
        # A unit that is not known stays too, so that its row is refused and not read in another.
        spelt = [
            text
            for text in unit.cells.drop_nulls().unique()
            if unit_named(text) or any(map(str.isalpha, text))
        ]
        has_unit = unit.cells.is_in(spelt) & cells.str.contains(r"\d$")
        cells = (cells + " " + unit.cells).zip_with(has_unit.fill_null(False), cells)
    if doubted := sheet.column_named("questionable"):
        cells = cells.set((doubted.cells.str.to_lowercase() == "true").fill_null(False), "Questionable")
    flagged = [replace(value, cells=cells), *sheet.columns_meaning("quality", "status")]
    return with_bad_values_marked(flagged, sheet.file)[0].cells


def _with_a_column_for_each(sheet: Sheet, tags: pl.Series, values: pl.Series) -> Sheet:
    times = sheet.columns_meaning("time")
    keys = [f"time{n}" for n in range(len(times))]
    long = pl.DataFrame([column.cells.alias(key) for column, key in zip(times, keys, strict=True)])
    long = long.with_columns(tag=tags.fill_null("no tag"), value=values, row=sheet.rows)
    # The hour that repeats gives a tag two values at one time.
    long = long.with_columns(occurrence=pl.int_range(pl.len()).over("tag", *keys))
    check_limit(sheet.file, long["tag"].n_unique(), MAX_COLUMNS, "tags")
    wide = long.group_by(*keys, "occurrence", maintain_order=True).agg(col("row").first())
    check_size(sheet.file, wide.height, long["tag"].n_unique())
    columns = [replace(column, cells=wide[key]) for column, key in zip(times, keys, strict=True)]
    for (tag,), rows in long.partition_by("tag", as_dict=True).items():
        cells = wide.join(rows, on=[*keys, "occurrence"], how="left", nulls_equal=True, maintain_order="left")
        columns.append(Column(str(tag), parse_heading(str(tag)), cells["value"], own_rows=cells["row_right"]))
    return replace(sheet, columns=columns, rows=wide["row"], totals={})
