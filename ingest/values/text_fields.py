"""Read the text fields of a measurement: ids, tickets' numbers, and words out of a fixed choice."""

import re
from collections.abc import Iterator
from dataclasses import replace
from difflib import get_close_matches

import polars as pl

from ingest.cells.aliases import IdMatcher, SiteIds
from ingest.cells.headings import Heading
from ingest.cells.numbers import without_blanks
from ingest.cells.units import unit_named
from ingest.cells.words import cell_words, concepts, match_key, tokens_of
from ingest.files.encodings import ENCODING_REMEDIES
from ingest.files.grid import TYPED_POINT
from ingest.mapping.fields import ColumnMapping
from ingest.mapping.quality import quality_is_good
from ingest.sheets.sheet import Column, Sheet
from ingest.values.context import SheetContext
from ledger.errors import Note
from ledger.events.fields import FIELDS
from ledger.events.measurements import SHIP_GAUGE, Kind
from ledger.remedies import Action, Remedy

_PLACES = ("parties", "tanks", "units")
_SECTIONS = {
    "from": _PLACES,
    "to": _PLACES,
    "product": ("products",),
    "of": ("tanks", "meters", "scales", "ships", "products"),
}
SPREADSHEET_ERROR = r"^(?:#(?:[A-ZА-Я/0_ ]+[!?]|N/A|NV|Н/Д|FORMULA|ERROR|#+)|Err:\d+)$"


def _matcher_for_field(name: str, kind: Kind, names: SiteIds) -> IdMatcher | None:
    """Return a matcher for the ids that the field may hold, or None if it names nothing of the site."""
    sections = kind.instrument[1:] if kind.instrument and kind.instrument[0] == name else _SECTIONS.get(name)
    return names.matcher_for(*sections) if sections else None


def read_text_fields(mapping: ColumnMapping, names: SiteIds, context: SheetContext) -> dict[str, pl.Series]:
    """Return each text field's cells, with ids and choices spelt as the ledger spells them."""
    texts = {}
    for name, column in mapping.fields.items():
        if name in FIELDS and FIELDS[name].type == "text" and name != "unit":
            texts[name] = _read_text(name, column, _matcher_for_field(name, mapping.kind, names), context)
    if mapping.kind is SHIP_GAUGE:
        for ship in set(names.entries("ships")).intersection(texts["ship"].unique()):
            aboard = (texts["ship"] == ship).fill_null(False)
            texts["tank"] = names.cargo_tanks(ship).with_ids(texts["tank"]).zip_with(aboard, texts["tank"])
    return texts


def _read_text(name: str, column: Column, known: IdMatcher | None, context: SheetContext) -> pl.Series:
    """Return one field's cells.

    Letters that depend on an uncertain code page refuse the column, except in a known id.
    """
    cells = column.cells
    if choices := FIELDS[name].choices:
        meant = {match_key(choice): choice for choice in choices} | {
            word: choice for word, choice in concepts("choices").items() if choice in choices
        }
        cells = without_blanks(cells)
        return cells.replace(
            {text: meant.get(match_key(text), text) for text in cells.drop_nulls().unique().head(1000)}
        )
    if not cells.str.contains(r"^[!-~]{0,3}[0-9A-Za-z]-?[0-9A-Za-z][-\w]*$").all() or name not in (
        "ticket",
        *_SECTIONS,
    ):
        cells = _clean_text(cells, name, column, context)
    if known:
        read = known.with_ids(cells)
        if not read.equals(cells):
            context.describe(column, "with ids as the site spells them")
        cells = read
        if name == "of":
            context.notes += _near_misses(cells, known, context.sheet.file)
    if ambiguous := context.sheet.grid.ambiguous:
        unsure = cells.str.contains_any(sorted(ambiguous)) & ~cells.is_in(known.ids if known else [])
        context.refuse_column(
            column,
            unsure.fill_null(False),
            "these letters differ from one code page to another; save the file as UTF-8",
            *ENCODING_REMEDIES,
        )
    return cells


def _near_misses(sampled: pl.Series, known: IdMatcher, file: str) -> Iterator[Note]:
    """Yield a note for each sampled thing that is nearly an id of the site.

    It may be a movement yet to come, so it cannot be refused.
    """
    ids = known.ids
    for text in sampled.filter(~sampled.is_in(ids)).drop_nulls().unique(maintain_order=True).head(200):
        for nearest in get_close_matches(text, ids, n=1, cutoff=0.65):
            yield Note(
                f"{file}: {text!r} was taken as a movement. If {nearest} was meant, correct it, or it serves nothing."
            )


def _clean_text(cells: pl.Series, name: str, column: Column, context: SheetContext) -> pl.Series:
    """Return the cells with single spaces, and with dashes and n/a as null.

    A spreadsheet's error, or a long number that it has rounded, is refused.
    """
    odd = cells.str.contains(r"[^!-~]|^['#]|^Err:|^-+$|\d[eE]\+\d|^(?i:n/a|null|none)$").fill_null(False)
    if not odd.any():
        return cells
    context.refuse_rows(
        column, cells.str.contains(SPREADSHEET_ERROR).fill_null(False), "a value, not a spreadsheet's error"
    )
    cells = cells.str.replace(TYPED_POINT, ".").str.replace_all(r"\s+", " ").str.replace(r"^'(\d+)$", "$1")
    if name != "note":
        shortened = cells.str.contains(r"^\d[.,]\d+[eE]\+\d+$").fill_null(False)
        context.refuse_rows(
            column, shortened, "the whole number; a spreadsheet has rounded it, so save the column as text"
        )
    return cells.set(cells.str.contains("^(?:-+|—|(?i:n/a)|null|NULL)$").fill_null(False), None)


def refuse_unfinished(context: SheetContext, running: pl.Series) -> None:
    """Refuse the rows marked cancelled or pending: whether to book them is for the user to say.

    `running` marks the open entries of a movement log, whose status may say so.
    """
    for whole in context.sheet.columns_meaning("status", "void"):
        excused = whole.heading.meaning == "status" and running.any()
        column = replace(whole, cells=whole.cells.set(running, None)) if excused else whole
        unfinished = column.cells.is_in(_unfinished_statuses(column, context))
        for value in column.cells.filter(unfinished).unique(maintain_order=True).head(20):
            context.refuse_rows(
                column,
                (column.cells == value).fill_null(False),
                "a finished entry",
                Remedy(Action.UNLESS, "to leave such rows out", column.text, (value,)),
                Remedy(Action.COLUMNS, "to book them", column.text, ("ignore",)),
            )


def _unfinished_statuses(column: Column, context: SheetContext) -> list[str]:
    """Return the values of a status or void column that mark a row as unfinished.

    For a status that is not known, it is enough that other rows have another.
    """
    words = {
        text: " ".join(tokens_of(text))
        for text in column.cells.drop_nulls().unique(maintain_order=True).head(1000)
        if text.lower() not in cell_words("blank")
    }
    if column.heading.meaning == "void":
        return [text for text in words if words[text] not in cell_words("no")]
    finished = {*cell_words("finished"), *cell_words("good")}
    unknown = [text for text in words if words[text] not in finished]
    if quality_is_good(column.cells).fill_null(column.cells.is_null()).all():
        return []
    if len(set(words.values())) > 1:
        return unknown
    stopped = [
        text for text in unknown if any(f" {word} " in f" {words[text]} " for word in cell_words("unbooked"))
    ]
    if unknown and not stopped:
        context.note_assumption(column, f"as saying that every entry is finished: {unknown[0]}")
    return stopped


def with_columns_known_by_content(sheet: Sheet, names: SiteIds) -> Sheet:
    """Return the sheet with a meaning for each unknown column that holds only tanks, only meters, or only units.

    Ids count only where no column names an instrument or a route, and where they are more than digits.
    """
    is_named = sheet.columns_meaning("tank", "meter", "scale", "instrument", "ship", "of", "from", "to")

    def known(column: Column) -> Column:
        if (
            column.heading.meaning
            or column.heading.tag
            or not column.sample
            or column.numbers.with_point.count()
        ):
            return column
        meanings = [
            name[:-1]
            for name in ("tanks", "meters")
            if all(map(names.matcher_for(name).id_of, column.sample))
        ]
        if len(meanings) == 1 and not is_named:
            return replace(column, heading=Heading(meanings[0], rank=2))
        is_units = all(len(cell) > 1 and unit_named(cell) for cell in column.sample)
        return replace(column, heading=Heading("unit", rank=2)) if is_units else column

    return replace(sheet, columns=list(map(known, sheet.columns)))


def with_instrument(sheet: Sheet, mapping: ColumnMapping, names: SiteIds, notes: list[Note]) -> Sheet:
    """Return the sheet with a missing column of instruments added, where it can be inferred, and note that.

    The titles or the sheet's name may say which instrument it is, or the site may have only one.
    """
    name, *sections = mapping.kind.instrument or ("",)
    if (name,) not in mapping.missing:
        return sheet
    known = names.matcher_for(*sections)
    titled = {
        row: ids.pop() for row, cells in sheet.remarks.items() if len(ids := _ids_in(cells, name, known)) == 1
    }
    by_name = _ids_in([sheet.grid.sheet or ""], name, known)
    if titled and len(sheet.rows) and min(titled) < sheet.rows[0]:
        above = pl.Series(sorted(titled)).search_sorted(sheet.rows).cast(pl.Int64) - 1
        cells, origin = pl.Series([titled[row] for row in sorted(titled)]).gather(above), "from the titles"
    elif len(by_name) == 1:
        cells, origin = sheet.constant(only := by_name.pop()), f"set to {only}, as the sheet is called"
    elif len(known.ids) == 1 and not any(
        c.sample and not c.heading.meaning and name in c.heading.concepts for c in sheet.columns
    ):
        cells, origin = sheet.constant(known.ids[0]), f"set to {known.ids[0]}, the only one that the site has"
    else:
        return sheet
    notes.append(
        Note(f"{sheet.file}: no column names the {name}, so it was {'taken ' * bool(titled)}{origin}.")
    )
    return replace(sheet, columns=[*sheet.columns, Column(name, Heading(name), cells, origin=origin)])


def _ids_in(cells: list[str], name: str, known: IdMatcher) -> set[str]:
    """Return the ids that a title mentions.

    A short id such as A or 1 counts only on its own, or after the word for what it is.
    """
    words = re.findall(r"[^\s:;,()=]+", " ".join(cells))[:40]
    found = {known.id_of(cell) for cell in cells if len(cells) == 1}
    for n, word in enumerate(words):
        labelled = (
            any(concepts(section).get(match_key(words[n - 1])) == name for section in ("english", "foreign"))
            and n > 0
        )
        for text in (word, " ".join(words[n : n + 2])):
            if labelled or (re.search(r"\d", text) and re.search(r"[^\W\d]", text)):
                found.add(known.id_of(text))
    return set(filter(None, found))
