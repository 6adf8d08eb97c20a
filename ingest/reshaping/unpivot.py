"""Make several rows of one that holds several readings: columns that a layout lists, or opening and closing dips."""

import re
from collections.abc import Iterator
from dataclasses import replace

import polars as pl

from ingest.cells.headings import TIME_MEANINGS, Heading, parse_heading
from ingest.cells.time_zones import DayEnd
from ingest.cells.words import concepts, match_key
from ingest.files.grid import check_size, unreadable
from ingest.layouts.apply import find_column, read_as
from ingest.layouts.model import Layout
from ingest.mapping.time_columns import TimeColumns, clocks_among
from ingest.sheets.sheet import Column, Sheet

# The series of an opening dip with no time of its own. The day before may close at that instant, with other figures.
OPENING = "opening"
_GAUGES = ("level_mm", "ullage_mm")
_EDGES: dict[str, DayEnd] = {"end": "closes", "start": "opens"}


def unpivoted(sheet: Sheet, layout: Layout) -> Sheet:
    """Return the sheet with a row for each filled cell of the layout's `unpivot` columns."""
    if not (wanted := layout.unpivot):
        return sheet
    listed = [find_column(sheet, text) for text in wanted.columns]
    if len({column.heading.unit for column in listed}) > 1:
        raise unreadable(sheet.file, "expected the columns to unpivot to be in one unit")
    check_size(sheet.file, len(sheet.rows) * len(listed), len(sheet.columns) - len(listed) + 2)
    names = pl.concat(sheet.constant(text) for text in wanted.columns)
    values = pl.concat(column.cells.alias("") for column in listed)
    columns = [
        *(
            replace(each, cells=pl.concat([each.cells] * len(listed)))
            for each in sheet.columns
            if each not in listed
        ),
        Column(wanted.names, parse_heading(wanted.names), names, True, "from the headings"),
        Column(wanted.values, read_as(wanted.values, listed[0].heading), values, True, "unpivoted"),
    ]
    rows = pl.concat([sheet.rows] * len(listed))
    return replace(sheet, columns=columns, rows=rows, totals={}).filter_rows(values.is_not_null())


def _edge_of(column: Column) -> tuple[DayEnd | None, Heading]:
    """Return whether a heading says opening or closing, and what it means without that word."""
    for word in re.findall(r"[^\W\d_]{3,}", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", column.text)):
        concept = concepts("english").get(match_key(word)) or concepts("foreign").get(match_key(word))
        if concept in _EDGES:
            rest = column.heading if column.assigned else parse_heading(column.text.replace(word, " ", 1))
            return _EDGES[concept], replace(rest, unit=column.heading.unit or rest.unit)
    return None, column.heading


def by_opening_and_closing(sheet: Sheet, layout: Layout) -> Iterator[tuple[Sheet, Layout]]:
    """Yield a tank sheet's closing dips and then its opening ones, each with the layout that says which they are.

    Any other sheet is yielded as it is.
    """
    edges = {column: _edge_of(column) for column in sheet.columns if not column.origin}
    is_of_tanks = sheet.columns_meaning("tank") and not sheet.columns_meaning("meter", "ticket", "from", "to")
    gauges = (*_GAUGES, "volume_m3") if is_of_tanks else _GAUGES
    present = {
        edge for column, (edge, heading) in edges.items() if heading.meaning in gauges and column.sample
    }
    own_times = {edge for edge, heading in edges.values() if edge and heading.meaning in TIME_MEANINGS}
    times = sheet.columns_meaning("time")
    shares_a_time = clocks_among(times) or any(TimeColumns(column).is_timed for column in times)
    if (
        not present
        or None in present
        or (shares_a_time and len(own_times) < 2)
        or sheet.columns_meaning("ship")
    ):
        yield sheet, layout
        return
    for wanted in (edge for edge in _EDGES.values() if edge in present):
        columns = [
            replace(column, heading=edges[column][1]) if column in edges and edges[column][0] else column
            for column in sheet.columns
            if column not in edges or edges[column][0] in (None, wanted)
        ]
        if sheet.columns_meaning("movement"):
            stage = "before" if wanted == "opens" else "after"
            columns.append(
                Column("stage", Heading("stage"), sheet.constant(stage), origin="from the headings")
            )
        elif wanted == "opens" and len(present) > 1:
            columns.append(
                Column("series", Heading("series"), sheet.constant(OPENING), origin="from the headings")
            )
        # A day that was not dipped leaves its cell blank.
        dipped = pl.any_horizontal(
            each.cells.is_not_null() for each in columns if each.heading.meaning in gauges
        )
        part = replace(sheet, columns=columns).filter_rows(pl.select(dipped).to_series())
        day_only = wanted if len(present) > 1 else layout.day_only or wanted
        yield part, layout.model_copy(update={"day_only": day_only})


def without_repeated_openings(
    openings: pl.DataFrame, closings: pl.DataFrame
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return the opening dips that do not merely repeat a closing one, and those of them that contradict one."""
    on = ["tank", "time"]
    kept = openings.join(
        closings, on=[*on, *_GAUGES, "volume_m3"], how="anti", nulls_equal=True, maintain_order="left"
    )
    return kept, kept.join(closings, on=on, how="semi", maintain_order="left")
