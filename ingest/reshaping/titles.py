"""Take a value that stands once, in a title or as the sheet's name, for the rows below it."""

import re
from dataclasses import replace

import polars as pl

from ingest.cells.dates import parse_date
from ingest.cells.headings import TIME_MEANINGS, Heading, parse_heading
from ingest.cells.time_of_day import day_and_clock
from ingest.cells.words import cell_words, match_key, tokens_of
from ingest.files.grid import as_written, unreadable
from ingest.layouts.model import Layout
from ingest.mapping.time_columns import clocks_among
from ingest.sheets.sheet import Column, Sheet
from ledger.errors import Note, one_of
from ledger.events.fields import FIELDS
from ledger.remedies import Action, Remedy

# In place of a label, it asks for the sheet's name.
SHEET_NAME = "sheet"
_DAY = r"\d\d?(?:st|nd|rd|th)?"
_DATE = re.compile(
    rf"(?i)(?<![\w./-])(?P<day>\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{{4}}|\d\d)|"
    rf"{_DAY}\.?[ -]+[^\W\d]{{3,10}}\.?,?[ -]+(?:\d{{4}}|\d\d(?!:))|[^\W\d]{{3,10}}\.? +{_DAY},? +\d{{4}})(?![\d/])"
    r"(?:[ T,]+(?:at )?(?P<clock>\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?))?"
)


def with_values_from_titles(sheet: Sheet, layout: Layout, notes: list[Note]) -> Sheet:
    """Return the sheet with a column for each of the layout's `from_title`, and for dates if it lacks them."""
    for field, label in layout.from_title.items():
        if not (heading := parse_heading(field)).meaning:
            raise unreadable(
                sheet.file, f"expected a field to take from a title, not {field!r}; {one_of(field, FIELDS)}"
            )
        values = _labelled(sheet, label, is_time=heading.meaning in TIME_MEANINGS)
        sheet = _with_column(sheet, field, heading, values, f"from {label!r}")
    times = sheet.columns_meaning(*TIME_MEANINGS)
    is_set = any(parse_heading(field).meaning in TIME_MEANINGS for field in layout.constants)
    if is_set or len(clocks_among(times)) < len(times) or sheet.rows.is_empty():
        return sheet
    sheet = _with_lone_dates_as_titles(sheet)
    if not (dates := _dates(sheet, with_clock=not times)):
        return sheet
    origin = "from the titles" if min(dates) else "from the sheet's name"
    notes.append(
        Note(f"{sheet.file}: no column gives the date, so it was taken {origin}: {dates[min(dates)]}.")
    )
    return _with_column(sheet, "date", Heading("time"), dates, origin, assigned=False)


def _with_column(
    sheet: Sheet, text: str, heading: Heading, by_row: dict[int, str], origin: str, assigned: bool = True
) -> Sheet:
    """Return the sheet with a column in which each row has the last of the values that stand above it."""
    rows = sorted(by_row)
    above = pl.Series(rows, dtype=pl.Int64).search_sorted(sheet.rows)
    cells = pl.Series([None, *map(by_row.get, rows)], dtype=pl.String).gather(above)
    return replace(sheet, columns=[*sheet.columns, Column(text, heading, cells, assigned, origin)])


def _dates_in(text: str) -> list[re.Match[str]]:
    return [found for found in _DATE.finditer(" ".join(text.split())[:500]) if any(parse_date(found["day"]))]


def _labelled(sheet: Sheet, label: str, is_time: bool) -> dict[int, str]:
    """Return what follows a label in each title that has it, by row. The sheet's name counts as row 0."""
    values = {}
    if match_key(label) == SHEET_NAME and sheet.grid.sheet:
        values[0] = sheet.grid.sheet
    for row, cells in () if values else sheet.remarks.items():
        if found := re.search(
            rf"(?i)(?<!\w){re.escape(label.strip(' :'))}[\s:=]+([^\t]+)(.*)", "\t".join(cells)
        ):
            values[row] = found[1] + found[2] * is_time
    if is_time:
        values = {row: dates[0][0] for row, text in values.items() if (dates := _dates_in(text))}
    if not values:
        raise unreadable(
            sheet.file, f"expected a title with {label!r} and a value, as the layout or an option says"
        )
    return values


def _with_lone_dates_as_titles(sheet: Sheet) -> Sheet:
    """Return the sheet with each row that holds nothing but a date moved to its remarks."""
    cells = [column.cells for column in sheet.columns]
    only = pl.select(
        pl.when(pl.sum_horizontal(each.is_not_null() for each in cells) == 1).then(pl.coalesce(cells))
    )
    lone = only.to_series()
    titles = {
        row: [as_written(text)]
        for row, text in zip(sheet.rows.filter(lone.is_not_null()), lone.drop_nulls(), strict=True)
        if _dates_in(as_written(text))
    }
    is_title = sheet.rows.is_in(list(titles))
    return replace(sheet, remarks=dict(sorted((sheet.remarks | titles).items()))).filter_rows(~is_title)


def _dates(sheet: Sheet, with_clock: bool) -> dict[int, str]:
    """Return the date in each title above the last row, or else that in the sheet's name as row 0.

    Refuses the sheet if its first rows could be of more than one. When a report was printed does not count.
    """
    found = [
        (row, date)
        for row, cells in {0: [sheet.grid.sheet or ""], **sheet.remarks}.items()
        if row < sheet.rows[-1]
        for date in _dates_in(" ".join(cells))
        if not set(tokens_of(date.string[: date.start()])[-3:]) & set(cell_words("bookkeeping"))
    ]
    opening = [date for row, date in found if row < sheet.rows[0]]
    if opening and not set.intersection(*(set(filter(None, parse_date(date["day"]))) for date in opening)):
        labels = [words[-1].strip(":") for date in opening if (words := date.string[: date.start()].split())]
        choices = tuple(dict.fromkeys([*filter(None, labels), *[SHEET_NAME] * (found[0][0] == 0)]))
        raise unreadable(
            sheet.file,
            f"no column gives the date, and it could be {' or '.join(date['day'] for date in opening)}",
            remedies=[
                Remedy(Action.FROM_TITLE, "to say by the word before it", "time", choices or ("LABEL",))
            ],
        )
    texts = {row: date[0] if with_clock else date["day"] for row, date in found}
    readable = day_and_clock(pl.Series(list(texts.values()), dtype=pl.String))["day"].is_not_null()
    return {
        row: text for (row, text), is_readable in zip(texts.items(), readable, strict=True) if is_readable
    }
