"""What the upload page offers for mending: a file's columns beside its rows, and the names that the site lacks."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import date
from typing import Any, NamedTuple

from api.text.remedies import on_upload_page
from ingest.cells.aliases import SiteIds
from ingest.cells.units import UNITS
from ingest.cells.words import match_key
from ingest.files.detect_format import read_grids
from ingest.files.grid import Grid, as_written
from ingest.files.toml_files import read_toml
from ingest.import_files import Options
from ingest.import_preview import ImportPreview
from ingest.layouts.apply import IGNORE
from ingest.layouts.model import Layout, layout_of
from ingest.sheets.header_row import is_known_heading
from ingest.sheets.sheet import read_sheet
from ingest.values.context import encoding_hints
from ledger.book import Snapshot
from ledger.errors import Problem, RefusedError
from ledger.events.fields import FIELDS
from ledger.events.measurements import KINDS, kind_named
from ledger.events.times import to_us
from ledger.recording import amendment_from_options
from ledger.remedies import Action, Remedy
from ledger.site.validation import REFERENCES

Files = Sequence[tuple[str, bytes]]
_SAMPLE_ROWS, _MOST_COLUMNS, _MOST_NAMES = 3, 150, 30
_LAYOUT_CONTROLS = ("date_order", "decimal_mark", "gallon", "day_only", "header_row")
_SECTIONS_OF = {
    "from": REFERENCES["from"],
    "to": REFERENCES["to"],
    "product": ("products",),
    "tank": ("tanks",),
    "meter": ("meters",),
    "scale": ("scales",),
}
UNITS_BY_DIMENSION = {
    dimension: [unit.name for unit in UNITS.values() if unit.dimension == dimension and not unit.could_be]
    for dimension in dict.fromkeys(unit.dimension for unit in UNITS.values())
}


class ColumnChoice(NamedTuple):
    """A column with its first cells, the field that it was taken for, and the user's choices for it."""

    heading: str
    cells: list[str]
    taken_as: str | None
    field: str
    unit: str
    fields: dict[str, str]
    other_units: list[str]


class UnknownName(NamedTuple):
    """A name in a file that the site lacks, and the entries that it may stand for, by section."""

    name: str
    field: str
    known: dict[str, list[str]]


def grids_of(files: Files, snapshot: Snapshot, layout: Layout) -> list[Grid]:
    """Return the sheets of those files that can be read at all. The import says what is wrong with the others."""
    site, grids = snapshot.site_history.latest, []
    hints = encoding_hints(site.files, site.settings.timezone, SiteIds(snapshot.site_history).words, layout)
    for name, content in files:
        with suppress(RefusedError):
            grids += read_grids(content, name, hints, [], layout.separator)
    return grids


def chosen_for_columns(answers: Mapping[str, str], control: str) -> dict[str, str]:
    """Return what was chosen under `field` or `unit`, by the column's heading."""
    return {
        heading: chosen
        for name, heading in answers.items()
        if name.startswith("heading.") and (chosen := answers.get(name.replace("heading", control)))
    }


def options_of(answers: Mapping[str, str]) -> Options:
    """Return the options that the page's form asks for, or raise RefusedError."""
    keys: dict[str, Any] = {name: answers[name] for name in _LAYOUT_CONTROLS if answers.get(name)}
    keys |= {"columns": chosen_for_columns(answers, "field"), "units": chosen_for_columns(answers, "unit")}
    if bool(answers.get("set_field")) != bool(answers.get("set_value")):
        raise RefusedError("“One value in every row” needs both a field and its value.")
    if answers.get("set_field"):
        keys["set"] = {answers["set_field"]: answers["set_value"]}
    other = answers.get("other", "").strip()
    layout = (
        layout_of(read_toml(other.encode(), "Other instructions"), "Other instructions")
        if other
        else Layout()
    )
    return Options(
        kind=kind_named(answers["kind"]) if answers.get("kind") else None,
        amend=amendment_from_options(
            bool(answers.get("amend")), answers.get("reason"), bool(answers.get("reinstate"))
        ),
        layout=answers.get("layout") or None,
        skip_bad_rows=bool(answers.get("skip_bad_rows")),
        from_options=layout.overridden_by(layout_of(keys)),
        trust=bool(answers.get("trust")),
        save_layout=answers.get("save_layout", "").strip() or None,
        wording=on_upload_page,
        distinct=bool(answers.get("distinct")),
    )


def fields_to_choose(kind: str) -> dict[str, str]:
    """Return the fields of a kind, or of every kind, each with its meaning."""
    return {name: FIELDS[name].meaning for name in sorted(KINDS[kind].schema if kind in KINDS else FIELDS)}


def column_choices(
    grids: Sequence[Grid],
    answers: Mapping[str, str],
    layout: Layout,
    previews: Sequence[ImportPreview],
    remedies: Sequence[Remedy],
) -> list[ColumnChoice]:
    """Return each heading of the sheets once. Whatever a remedy suggests for a column is among its choices."""
    fields, units = chosen_for_columns(answers, "field"), chosen_for_columns(answers, "unit")
    taken = {column.heading: column.field for preview in previews for column in preview.columns}
    named = set(map(match_key, layout.required_headings))
    offered = {IGNORE: "leave it out", "date": "the day, where the hour has a column of its own"}
    offered |= fields_to_choose(answers.get("kind", ""))
    listed_units = {name for names in UNITS_BY_DIMENSION.values() for name in names}

    def suggested(action: Action, heading: str, chosen: Mapping[str, str]) -> list[str]:
        values = [
            value
            for each in remedies
            if (each.action, each.subject) == (action, heading)
            for value in each.values
        ]
        return [value for value in dict.fromkeys([*values, chosen.get(heading)]) if value and value != "UNIT"]

    choices: dict[str, ColumnChoice] = {}
    for grid in grids:
        with suppress(RefusedError):
            sheet = read_sheet(
                grid, lambda text: is_known_heading(text) or match_key(text) in named, layout.header_row
            )
            for column in (each for each in sheet.columns if each.sample and each.text not in choices):
                text = column.text
                choices[text] = ColumnChoice(
                    text,
                    [as_written(cell or "")[:40] for cell in column.cells.head(_SAMPLE_ROWS)],
                    taken.get(text),
                    fields.get(text, ""),
                    units.get(text, ""),
                    dict.fromkeys(suggested(Action.COLUMNS, text, fields), "") | offered,
                    [unit for unit in suggested(Action.UNITS, text, units) if unit not in listed_units],
                )
    return list(choices.values())[:_MOST_COLUMNS]


def unknown_names(problems: Sequence[Problem], snapshot: Snapshot) -> list[UnknownName]:
    """Return the names in the problems' cells that the site has never had."""
    ids, site, found = SiteIds(snapshot.site_history), snapshot.site_history.latest, {}
    for problem in problems:
        # Under a heading of the file's own, the field follows in brackets.
        field = re.sub(r".* \(as (\w+)\)$", r"\1", problem.column or "")
        if (
            (sections := _SECTIONS_OF.get(field))
            and problem.value
            and not ids.matcher_for(*sections).id_of(problem.value)
        ):
            known = {section: sorted(site.section(section)) for section in sections}
            found[problem.value, sections] = UnknownName(problem.value, field, known)
    return list(found.values())[:_MOST_NAMES]


def first_month(previews: Sequence[ImportPreview], snapshot: Snapshot) -> date | None:
    """Return the first day of the month in which the previewed rows begin; None if none has a time."""
    times = [
        time
        for each in previews
        if "time" in each.first_rows
        for time in each.first_rows["time"].drop_nulls()
    ]
    return snapshot.site_history.calendar.day_of(to_us(min(times))).replace(day=1) if times else None
