"""Columns of text: ids, numbers of tickets, and words out of a fixed choice."""

import re
from collections.abc import Iterator
from dataclasses import replace
from difflib import get_close_matches

import polars as pl

from ingest.cells.headings import Heading
from ingest.cells.numbers import without_blanks
from ingest.cells.words import cell_words, notions, squashed, tokens_of
from ingest.context import Context
from ingest.files.encodings import SAY_ENCODING
from ingest.files.grid import POINT
from ingest.mapping.fields import Mapping
from ingest.mapping.historian_tags import quality_is_good
from ingest.sheets.sheet import Column, Sheet
from ingest.values.aliases import Names, Spellings
from ledger.events.fields import FIELDS
from ledger.events.measurements import SHIP_GAUGE, Kind

_PLACES = ("parties", "tanks", "units")
_SECTIONS = {
    "from": _PLACES,
    "to": _PLACES,
    "product": ("products",),
    "of": ("tanks", "meters", "scales", "ships", "products"),
}
SPREADSHEET_ERROR = r"^(?:#(?:[A-ZА-Я/0_ ]+[!?]|N/A|NV|Н/Д|FORMULA|ERROR|#+)|Err:\d+)$"


def spellings_for(name: str, kind: Kind, names: Names) -> Spellings | None:
    sections = kind.instrument[1:] if kind.instrument and kind.instrument[0] == name else _SECTIONS.get(name)
    return names.among(*sections) if sections else None


def read_texts(mapping: Mapping, names: Names, context: Context) -> dict[str, pl.Series]:
    texts = {}
    for name, column in mapping.fields.items():
        if name in FIELDS and FIELDS[name].type == "text" and name != "unit":
            texts[name] = _text(name, column, spellings_for(name, mapping.kind, names), context)
    if mapping.kind is SHIP_GAUGE:
        for ship in set(names.entries("ships")).intersection(texts["ship"].unique()):
            aboard = (texts["ship"] == ship).fill_null(False)
            texts["tank"] = names.cargo_tanks(ship).applied(texts["tank"]).zip_with(aboard, texts["tank"])
    return texts


def _text(name: str, column: Column, known: Spellings | None, context: Context) -> pl.Series:
    cells = column.cells
    if choices := FIELDS[name].choices:
        meant = {squashed(choice): choice for choice in choices} | {
            word: choice for word, choice in notions("choices").items() if choice in choices
        }
        cells = without_blanks(cells)
        return cells.replace(
            {text: meant.get(squashed(text), text) for text in cells.drop_nulls().unique().head(1000)}
        )
    if not cells.str.contains(r"^[!-~]{0,3}[0-9A-Za-z]-?[0-9A-Za-z][-\w]*$").all() or name not in (
        "ticket",
        *_SECTIONS,
    ):
        cells = _tidy(cells, name, column, context)
    if known:
        read = known.applied(cells)
        if not read.equals(cells):
            context.say(column, "with ids as the site spells them")
        cells = read
        if name == "of":
            context.notes += _near_misses(cells, known, context.sheet.file)
    if doubtful := context.sheet.grid.doubtful:
        unsure = cells.str.contains_any(sorted(doubtful)) & ~cells.is_in(known.ids if known else [])
        context.ask(
            column,
            unsure.fill_null(False),
            f"these letters differ from one code page to another; {SAY_ENCODING}",
        )
    return cells


def _near_misses(sampled: pl.Series, known: Spellings, file: str) -> Iterator[str]:
    """What is no id of the site may be a movement yet to come, so it cannot be refused."""
    ids = known.ids
    for text in sampled.filter(~sampled.is_in(ids)).drop_nulls().unique(maintain_order=True).head(200):
        for nearest in get_close_matches(text, ids, n=1, cutoff=0.65):
            yield f"{file}: {text!r} was taken as a movement. If {nearest} was meant, correct it, or it serves nothing."


def _tidy(cells: pl.Series, name: str, column: Column, context: Context) -> pl.Series:
    odd = cells.str.contains(r"[^!-~]|^['#]|^Err:|^-+$|\d[eE]\+\d|^(?i:n/a|null|none)$").fill_null(False)
    if not odd.any():
        return cells
    context.refuse(
        column, cells.str.contains(SPREADSHEET_ERROR).fill_null(False), "a value, not a spreadsheet's error"
    )
    cells = cells.str.replace(POINT, ".").str.replace_all(r"\s+", " ").str.replace(r"^'(\d+)$", "$1")
    if name != "note":
        shortened = cells.str.contains(r"^\d[.,]\d+[eE]\+\d+$").fill_null(False)
        context.refuse(
            column, shortened, "the whole number; a spreadsheet has rounded it, so save the column as text"
        )
    return cells.set(cells.str.contains("^(?:-+|—|(?i:n/a)|null|NULL)$").fill_null(False), None)


def refuse_unfinished(context: Context) -> None:
    """Whether a cancelled or pending row is to be booked is not for the reader to decide."""
    for column in context.sheet.meaning("status", "void"):
        unfinished = column.cells.is_in(_unfinished(column, context))
        for value in column.cells.filter(unfinished).unique(maintain_order=True).head(20):
            how = (
                f"leave such rows out with --unless '{column.text}={value}', or book them with --column "
                f"'{column.text}=ignore'"
            )
            context.refuse(column, (column.cells == value).fill_null(False), f"a finished entry; {how}")


def _unfinished(column: Column, context: Context) -> list[str]:
    """Of a status that is not known, it is enough that other rows have another."""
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
        context.assume(column, f"as saying that every entry is finished: {unknown[0]}")
    return stopped


def with_instrument(sheet: Sheet, mapping: Mapping, names: Names, notes: list[str]) -> Sheet:
    """Adds a missing column of instruments, if the titles or the sheet's name say which, or the site has only one."""
    name, *sections = mapping.kind.instrument or ("",)
    if (name,) not in mapping.missing:
        return sheet
    known = names.among(*sections)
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
        c.sample and not c.heading.meaning and name in c.heading.notions for c in sheet.columns
    ):
        cells, origin = sheet.constant(known.ids[0]), f"set to {known.ids[0]}, the only one that the site has"
    else:
        return sheet
    notes.append(f"{sheet.file}: no column names the {name}, so it was {'taken ' * bool(titled)}{origin}.")
    return replace(sheet, columns=[*sheet.columns, Column(name, Heading(name), cells, origin=origin)])


def _ids_in(cells: list[str], name: str, known: Spellings) -> set[str]:
    """A short id such as A or 1 counts only on its own, or after the word for what it is."""
    words = re.findall(r"[^\s:;,()=]+", " ".join(cells))[:40]
    found = {known.id_of(cell) for cell in cells if len(cells) == 1}
    for n, word in enumerate(words):
        labelled = (
            any(notions(section).get(squashed(words[n - 1])) == name for section in ("english", "foreign"))
            and n > 0
        )
        for text in (word, " ".join(words[n : n + 2])):
            if labelled or (re.search(r"\d", text) and re.search(r"[^\W\d]", text)):
                found.add(known.id_of(text))
    return set(filter(None, found))
