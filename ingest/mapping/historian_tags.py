"""Split a process historian's export, with a column or a row for each tag, into a sheet for each instrument."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import polars as pl

from ingest.cells.aliases import SiteIds
from ingest.cells.headings import TIME_MEANINGS, Heading, parse_heading
from ingest.cells.units import MASS_RATE, VOLUME_RATE, unit_named
from ingest.cells.words import cell_words, match_key
from ingest.files.grid import MAX_COLUMNS, check_limit
from ingest.sheets.sheet import Column, Sheet
from ledger.events.measurements import METER_RATE, METER_TOTAL, RATES, TANK_DIP, Kind
from ledger.site.equipment import Meter

col = pl.col

_SECTIONS = ("tanks", "meters")
_BREAKS = re.compile(r"[\s._:/\\|,()\[\]-]+")
_SHARED_MEANINGS = (*TIME_MEANINGS, "zone", "quality", "status", "ambient_c")
_RATE_MEANINGS = ("rate", *RATES)
_REGISTER_MEANINGS = (
    "total_amount",
    "volume_m3",
    "volume15_m3",
    "standard_volume",
    "mass",
    "mass_kg",
    "quantity",
)


class Tag(NamedTuple):
    """What a tag names: an instrument, its section of the site ("tanks" or "meters"), and which reading of it."""

    section: str
    instrument: str
    heading: Heading


def tag_in(text: str, names: SiteIds) -> Tag | None:
    """Return the tag in a heading such as `T-1 level (mm)`, `Temp T-1` or `FM-1.PV`, or None.

    The longest id that the heading holds counts.
    """
    if parse_heading(text).rank == 0 or len(text) > 120:
        return None
    breaks = list(_BREAKS.finditer(text))[:12]
    starts, ends = [0, *(found.end() for found in breaks)], [*(found.start() for found in breaks), len(text)]
    spans = sorted(
        ((start, end) for start in starts for end in ends if start < end), key=lambda s: s[0] - s[1]
    )
    for start, end in spans:
        for section in _SECTIONS:
            if name := names.matcher_for(section).id_of(text[start:end]):
                rest = f"{text[:start]} {text[end:]}"
                heading = _reading_heading(section, parse_heading(rest), rest)
                # "Time in" is no reading of a meter that is called IN.
                return (
                    Tag(section, name, heading)
                    if heading and (heading.meaning or not parse_heading(text).meaning)
                    else None
                )
    return None


def _reading_heading(section: str, heading: Heading, rest: str) -> Heading | None:
    """Return what the `rest` of a tag means, or None if it is no reading.

    A bare tag is a tank's level or a meter's total.
    """
    if heading.meaning in (*TIME_MEANINGS, "ticket", "reference"):
        return None
    bare = not heading.meaning and not re.sub("pv|value|val", "", match_key(rest))
    if section == "meters" and (bare or heading.meaning in _REGISTER_MEANINGS):
        return replace(heading, meaning="total")
    return replace(heading, meaning="level_mm") if bare else heading


def is_known_tag(text: str, names: SiteIds) -> bool:
    """Return whether the text names an instrument of the site, and a known reading of it."""
    return bool((tag := tag_in(text, names)) and tag.heading.meaning)


def _tag_of(column: Column, names: SiteIds) -> Tag | None:
    """Return the column's tag, from the layout or else from its heading, or None."""
    if column.heading.tag and (tag := tag_in(column.heading.tag, names)):
        return tag._replace(heading=replace(tag.heading, unit=tag.heading.unit or column.heading.unit))
    if column.assigned or column.origin:
        return None
    tag = tag_in(column.text, names)
    return tag and tag._replace(
        heading=replace(
            tag.heading, unit=column.heading.unit if _unit_is_assigned(column) else tag.heading.unit
        )
    )


def _unit_is_assigned(column: Column) -> bool:
    return column.heading.unit != parse_heading(column.text).unit


def split_by_instrument(sheet: Sheet, names: SiteIds) -> Iterator[tuple[Kind, Sheet]]:
    """Yield a kind and a sheet for each instrument that the headings name; nothing if they name none."""
    if sheet.columns_meaning("tank", "meter", "scale", "ship", "ticket", "sample", "document"):
        return
    tags = {column: tag for column in sheet.columns if (tag := _tag_of(column, names))}
    shared = [
        column
        for column in sheet.columns
        if column not in tags and (column.heading.meaning in _SHARED_MEANINGS or column.origin)
    ]
    recognised = [tag for tag in tags.values() if tag.heading.meaning]
    for section, name in dict.fromkeys((tag.section, tag.instrument) for tag in recognised):
        own = [
            replace(column, heading=tag.heading) for column, tag in tags.items() if tag[:2] == (section, name)
        ]
        named = Column(
            name, Heading(section[:-1]), sheet.constant(name), True, "from the headings", from_tags=True
        )
        parts = (
            _meter_parts(own, names.entries("meters")[name])
            if section == "meters"
            else [(TANK_DIP, own, own)]
        )
        for kind, columns, needed in parts:
            filled = pl.select(
                pl.any_horizontal(column.cells.is_not_null() for column in needed if column.heading.meaning)
            )
            rows = pl.select(
                pl.coalesce(*(c.own_rows for c in columns if c.own_rows is not None), sheet.rows)
            ).to_series()
            part = replace(sheet, columns=[*shared, *columns, named], rows=rows)
            yield kind, part.filter_rows(filled.to_series())


def _meter_parts(own: list[Column], meter: Meter) -> list[tuple[Kind, list[Column], list[Column]]]:
    """Return each kind that a meter's tags give, with its columns and those of them that make a row a reading.

    Totals and rates share the tags of temperature and the like, each at its own times.
    """
    own = [
        replace(column, heading=replace(column.heading, meaning="rate"))
        if _is_bare_rate(column, meter)
        else column
        for column in own
    ]
    totals = [column for column in own if column.heading.meaning == "total"]
    rates = [
        column
        for column in own
        if column.heading.meaning in _RATE_MEANINGS
        # Beside a totalizer, a rate in no stated unit is left out.
        and (not totals or column.heading.unit or column.numbers.suffixes is not None)
    ]
    if not rates:
        return [(METER_TOTAL, own, own)]
    others = [column for column in own if column not in (*totals, *rates)]
    parts = ((METER_TOTAL, totals), (METER_RATE, rates))
    return [(kind, [*figures, *others], figures) for kind, figures in parts if figures]


def _is_bare_rate(column: Column, meter: Meter) -> bool:
    """Return whether a tag that does not say what it reads is a rate: by its unit, or by what the meter books."""
    heading, suffixes = column.heading, column.numbers.suffixes
    if heading.meaning != "total" or heading.concepts & {"total", "register", "reading"}:
        return False
    in_cells = [] if suffixes is None else suffixes.drop_nulls().unique().head(50).to_list()
    if units := list(filter(None, (heading.unit, *map(unit_named, in_cells)))):
        return any(unit.dimension in (MASS_RATE, VOLUME_RATE) for unit in units)
    return meter.books == "rates"


def pivot_tags(sheet: Sheet, targets: dict[str, str], names: SiteIds) -> Sheet:
    """Return a sheet of tag, time and value with a column for each tag. Any other sheet is returned as it is.

    `targets` are the tags that a layout explains. A value of bad quality becomes the word Bad.
    """
    values = [
        column for column in sheet.columns if match_key(column.text) in ("value", "val", "pv", "reading")
    ]
    times = sheet.columns_meaning("time")
    known = partial(is_known_tag, names=names)
    naming = [
        column
        for column in sheet.columns
        if column.heading.meaning in (None, "reference", "point", "instrument")
        and any(text in targets or known(text) for text in column.sample)
    ]
    if not (values and times and naming) or sheet.columns_meaning("tank", "meter", "ticket"):
        return sheet
    value = values[0].cells
    for unit in sheet.columns_meaning("unit")[:1]:
        has_unit = unit.cells.is_in([text for text in unit.cells.drop_nulls().unique() if unit_named(text)])
        value = (value + " " + unit.cells).zip_with(
            (has_unit & value.str.contains(r"\d$")).fill_null(False), value
        )
    for quality in sheet.columns_meaning("quality", "status"):
        value = value.set(
            ~quality_is_good(quality.cells).fill_null(False) & quality.cells.is_not_null(), "Bad"
        )
    keys = [f"time{n}" for n in range(len(times))]
    long = pl.DataFrame([*(column.cells.alias(key) for column, key in zip(times, keys, strict=True))])
    long = long.with_columns(tag=naming[0].cells.fill_null("no tag"), value=value, row=sheet.rows)
    # The hour that repeats gives a tag two values at one time.
    long = long.with_columns(occurrence=pl.int_range(pl.len()).over("tag", *keys))
    check_limit(sheet.file, long["tag"].n_unique(), MAX_COLUMNS, "tags")
    wide = long.group_by(*keys, "occurrence", maintain_order=True).agg(col("row").first())
    columns = [replace(column, cells=wide[key]) for column, key in zip(times, keys, strict=True)]
    for (tag,), rows in long.partition_by("tag", as_dict=True).items():
        cells = wide.join(rows, on=[*keys, "occurrence"], how="left", nulls_equal=True, maintain_order="left")
        columns.append(Column(str(tag), parse_heading(str(tag)), cells["value"], own_rows=cells["row_right"]))
    return replace(sheet, columns=columns, rows=wide["row"], totals={})


def quality_is_good(cells: pl.Series) -> pl.Series:
    """Return whether each quality flag is good; null where it is neither good nor bad.

    OPC's codes are good from 192 up.
    """
    text, code = cells.str.to_lowercase(), cells.cast(pl.Int64, strict=False)
    good = text.is_in(cell_words("good")) | text.str.starts_with("good")
    bad = text.is_in([*cell_words("bad"), "false", "no"]) | text.str.contains("^(?:bad|uncertain)")
    by_code = (code >= 192) if (code >= 192).any() else code.clear(len(code)).cast(pl.Boolean)
    return good.zip_with((good | bad).fill_null(False), by_code)
