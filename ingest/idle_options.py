"""Options of an import that had no effect. Whoever gave one believes that the file was read otherwise than it was."""

from collections.abc import Iterator

from ingest.cells.words import match_key
from ingest.layouts.apply import IGNORE
from ingest.layouts.model import Layout
from ingest.read_file import FileReader
from ledger.errors import Note, Problem

# Each key that says how the file is to be read, with the reason why it can have had no effect.
_ASSERTIONS = {
    "sheet": "no file has sheets",
    "timezone": "every time states its offset, or is only a date",
    "day_only": "no dip, total or rate has only a date",
    "date_format": "no time is written that way",
    "shifts": "no row takes its time from a shift",
    "nearest": "no file has a historian's tags",
}
# These only settle a doubt if it arises, so a script may give them for every file.
_CONVENTIONS = {
    "date_order": "no date could be read both ways",
    "gallon": "no figure is in gallons",
    "overnight": "no row has two times under one date",
}
# Columns that steer the reading, and give no field.
_STEERING = ("status", "void", "quality")


def idle_options(reader: FileReader, options: Layout) -> tuple[list[Problem], list[Note]]:
    """Return a problem for each option that changed nothing in any file, and a note for each idle convention."""
    applied = reader.applied.union(*(part.context.applied for part in reader.parts))
    idle = [key for key in options.stated_keys if key not in applied]
    problems = [Problem(_text(key, _ASSERTIONS[key])) for key in idle if key in _ASSERTIONS]
    notes = [Note(f"{_text(key, _CONVENTIONS[key]).capitalize()}.") for key in idle if key in _CONVENTIONS]
    return [*problems, *_idle_columns(reader, options)], notes


def _text(key: str, why: str) -> str:
    return f"the option for the {key.replace('_', ' ')} had no effect: {why}"


def _idle_columns(reader: FileReader, options: Layout) -> Iterator[Problem]:
    """Yield a problem for each column that an option names, sets or gives a unit, and that gave nothing."""
    used, present = set(map(match_key, reader.reshaped_headings)), set()
    for part in reader.parts:
        for column in part.context.sheet.columns:
            serves = column in part.mapping.used or column in part.context.descriptions
            if serves or not column.sample or column.heading.meaning in _STEERING:
                used.add(match_key(column.text))
            present.add(match_key(column.text))
    present |= {match_key(column.text) for sheet in reader.sheets.values() for column in sheet.columns}
    kinds = " or ".join(dict.fromkeys(part.batch.kind.name for part in reader.parts))
    named = [text for text, target in options.columns.items() if target != IGNORE]
    for text in dict.fromkeys(
        [*named, *options.units, *options.constants, *["identity"] * bool(options.identity)]
    ):
        if match_key(text) in present - used:
            yield Problem(
                f"the option for this had no effect: nothing in a {kinds} is taken from it", column=text
            )
