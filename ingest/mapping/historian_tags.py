"""Split a process historian's export, with a column or a row for each tag, into a sheet for each instrument."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import polars as pl

from ingest.cells.aliases import SiteIds
from ingest.cells.headings import TIME_MEANINGS, Heading, parse_heading
from ingest.cells.units import MASS_RATE, VOLUME_RATE, unit_named
from ingest.cells.words import match_key
from ingest.mapping.quality import judged_quality
from ingest.sheets.sheet import Column, Sheet
from ledger.events.measurements import METER_RATE, METER_TOTAL, RATES, TANK_DIP, Kind
from ledger.site.equipment import Meter

col = pl.col

_SECTIONS = ("tanks", "meters")
_BREAKS = re.compile(r"[\s._:/\\|,;=()\[\]-]+")
# What comes before the instrument in a tag's path, such as Plant/Farm/ or ns=2;s=.
_PATH = re.compile(r".*[/\\|.:=]")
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
    if parse_heading(text).rank == 0 or len(text) > 200:
        return None
    breaks = list(_BREAKS.finditer(text))[-16:]
    starts, ends = [0, *(found.end() for found in breaks)], [*(found.start() for found in breaks), len(text)]
    spans = sorted(
        ((start, end) for start in starts for end in ends if start < end), key=lambda s: s[0] - s[1]
    )
    for start, end in spans:
        for section in _SECTIONS:
            if name := names.matcher_for(section).id_of(text[start:end]):
                rest = f"{text[:start]} {text[end:]}"
                heading = _reading_heading(section, parse_heading(rest), rest)
                if not (heading and heading.meaning) and _PATH.fullmatch(text[:start]):
                    heading = _reading_heading(section, parse_heading(text[end:]), text[end:])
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
        parts = _meter_parts(own, names.entries("meters")[name]) if section == "meters" else [(TANK_DIP, own)]
        for kind, columns in parts:
            filled = pl.select(
                pl.any_horizontal(column.cells.is_not_null() for column in columns if column.heading.meaning)
            )
            rows = pl.select(
                pl.coalesce(*(c.own_rows for c in columns if c.own_rows is not None), sheet.rows)
            ).to_series()
            part = replace(sheet, columns=[*shared, *columns, named], rows=rows)
            yield kind, part.filter_rows(filled.to_series())


def _meter_parts(own: list[Column], meter: Meter) -> list[tuple[Kind, list[Column]]]:
    """Return each kind that a meter's tags give, with its columns.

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
        return [(METER_TOTAL, own)]
    others = [column for column in own if column not in (*totals, *rates)]
    parts = ((METER_TOTAL, totals), (METER_RATE, rates))
    return [(kind, [*figures, *others]) for kind, figures in parts if figures]


def _is_bare_rate(column: Column, meter: Meter) -> bool:
    """Return whether a tag that does not say what it reads is a rate: by its unit, or by what the meter books."""
    heading, suffixes = column.heading, column.numbers.suffixes
    if heading.meaning != "total" or heading.concepts & {"total", "register", "reading"}:
        return False
    in_cells = [] if suffixes is None else suffixes.drop_nulls().unique().head(50).to_list()
    if units := list(filter(None, (heading.unit, *map(unit_named, in_cells)))):
        return any(unit.dimension in (MASS_RATE, VOLUME_RATE) for unit in units)
    return meter.books == "rates"


def with_bad_values_marked(columns: list[Column], file: str) -> list[Column]:
    """Return the columns less those of quality, with the word Bad in place of each value that they condemn."""
    flags = [column for column in columns if column.heading.meaning in ("quality", "status")]
    others = [column for column in columns if column not in flags]
    for flag in flags:
        is_bad = ~judged_quality(flag, file).fill_null(False) & flag.cells.is_not_null()
        word = f"Bad ({flag.text} " + flag.cells + ")"
        others = [
            each
            if each.heading.meaning in TIME_MEANINGS
            else replace(each, cells=word.zip_with(is_bad, each.cells))
            for each in others
        ]
    return others
