"""Read a site's entries from spreadsheets that list them, one to a row, and capacity tables from uploaded files."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePath
from typing import Any

import polars as pl

from ingest.cells.aliases import IdMatcher
from ingest.cells.numbers import parse_numbers
from ingest.cells.words import match_key
from ingest.files.detect_format import read_grids
from ingest.files.grid import TYPED_POINT, Grid, as_written, check_limit, unreadable
from ingest.layouts.model import Layout
from ingest.site.edits import Edits
from ingest.site.keys import SECTIONS, Key, keys_of
from ingest.site.tables.capacity import CapacityDescription, read_capacity
from ingest.site.tables.locate import TableFiles, TableSource
from ingest.values.context import encoding_hints
from ledger.errors import Note, Problem, RefusedError, one_of
from ledger.site.site import Site
from ledger.site.types import SiteEntry

Files = Sequence[tuple[str, bytes]]
MOST_ROWS = 5000
_ID = "id"
# Other headings that people give the keys. A figure's heading must state its unit, as its label does.
_HEADINGS = {
    "aliases": ("alias", "other name", "also known as"),
    "price_per_t": ("price per ton", "price/t", "price/tonne"),
    "density15_kg_m3": ("density 15 kg/m3", "density kg/m3 at 15 °C", "d15 kg/m3"),
    "table": ("strapping table", "calibration table"),
    "product": ("grade",),
    "role": ("type",),
}


@dataclass
class Uploads(TableFiles):
    """Uploaded files, each parsed once. No name that they hold can reach the disk."""

    sheets: dict[str, list[Grid]] = field(default_factory=dict)

    @classmethod
    def of(cls, files: Files, site: Site) -> "Uploads":
        """Return the files as read by the site's conventions. Raises RefusedError for one that cannot be read."""
        uploads = cls(Path(), site.files, site.settings.timezone)
        hints = encoding_hints(site.files, site.settings.timezone, [*site.places, *site.products], Layout())
        for name, content in files:
            if name in uploads.sheets:
                raise unreadable(name, "two of the files have this name")
            uploads.sheets[name] = read_grids(content, name, hints, uploads.notes)
        return uploads

    def grids(self, file: str, names: Sequence[str]) -> list[Grid]:
        """Return the sheets of an uploaded file."""
        return self.sheets[file]

    @property
    def every_grid(self) -> list[Grid]:
        """The sheets of all the files."""
        return [grid for grids in self.sheets.values() for grid in grids]


def name_of(grid: Grid) -> str:
    """Return what a sheet is called: its own name, or else its file's without the ending."""
    return grid.sheet or PurePath(grid.file).stem


def listed_rows(
    grid: Grid, headings: Mapping[str, str], notes: list[Note]
) -> Iterator[tuple[int, dict[str, str]]]:
    """Yield the number of each row under the header, and its filled cells by key.

    `headings` gives the key of each heading's `match_key`. The header is the first row with two of them.
    """
    check_limit(grid.label, len(grid.row), MOST_ROWS, "rows")
    lines = grid.lines(len(grid.row))
    keyed = [[headings.get(match_key(cell or "")) for cell in line] for line in lines[:30]]
    counts = [len(set(filter(None, keys))) for keys in keyed]
    if not any(counts):
        raise unreadable(grid.label, f"expected a header with {', '.join(dict.fromkeys(headings.values()))}")
    start = next((n for n, count in enumerate(counts) if count > 1), None)
    start = counts.index(1) if start is None else start
    keys = keyed[start]
    if twice := [key for key in keys if key and keys.count(key) > 1]:
        raise unreadable(grid.label, f"two columns give the {twice[0]}", grid.row[start])
    if spare := [repr(cell) for cell, key in zip(lines[start], keys, strict=True) if cell and not key]:
        notes.append(Note(f"{grid.label}: left out, as no heading of the template: {', '.join(spare)}."))
    for row, line in zip(grid.row[start + 1 :], lines[start + 1 :], strict=True):
        if any(cell and not heading for cell, heading in zip(line, lines[start], strict=True)):
            raise unreadable(grid.label, "a cell lies under no heading; a decimal comma needs quotes", row)
        if grid.ambiguous.intersection("".join(filter(None, line))):
            raise unreadable(grid.label, "these letters depend on the code page; save the file as UTF-8", row)
        if cells := {key: cell for key, cell in zip(keys, line, strict=True) if key and cell}:
            yield row, cells


def template_headings(section: str) -> list[str]:
    """Return the header of a blank spreadsheet for a section."""
    return [
        SECTIONS[section].noun.capitalize(),
        *(keys_of(section)[key].label for key in SECTIONS[section].usual),
    ]


def _headings(section: str) -> dict[str, str]:
    noun = SECTIONS[section].noun
    ids = (_ID, "name", noun, f"{noun} id", f"{noun} name", f"{noun} no")
    return {match_key(text): _ID for text in ids} | {
        match_key(text): key.name
        for key in keys_of(section).values()
        for text in (key.name, key.label, *_HEADINGS.get(key.name, ()))
    }


def _section_named(grid: Grid) -> str | None:
    name = match_key(name_of(grid))
    if name == "prices":
        return "products"
    return next((key for key, each in SECTIONS.items() if name in (key, match_key(each.title))), None)


@dataclass
class _Reader:
    """Collects the edits and the problems of one upload. `spare` are the sheets that are no list."""

    site: Site
    uploads: Uploads
    spare: list[Grid]
    edits: Edits = field(default_factory=dict)
    problems: list[Problem] = field(default_factory=list)
    # What was left out, which matters more than how each table was read.
    notes: list[Note] = field(default_factory=list)
    used: set[str] = field(default_factory=set)

    def read_list(self, section: str, grid: Grid) -> None:
        rows, keys = list(listed_rows(grid, _headings(section), self.notes)), keys_of(section)
        known = self.site.section(section)
        ids = IdMatcher((name, SiteEntry() if section == "budgets" else each) for name, each in known.items())
        mark, seen, name = self._decimal_mark(grid, rows, keys), set(), ""
        for row, cells in rows:
            given = as_written(cells.pop(_ID, ""))
            # A budget's name may stand only beside its first line.
            name = ids.id_of(given) or given or (name if section == "budgets" else "")
            if not name or (name in seen and section != "budgets"):
                expected = f"expected each {SECTIONS[section].noun} once, by its name"
                self.problems.append(Problem(expected, grid.label, row, value=given or None))
                continue
            seen.add(name)
            values = {}
            for key, cell in cells.items():
                try:
                    values[key] = keys[key].parsed(as_written(cell), "." if TYPED_POINT in cell else mark)
                except ValueError as error:
                    self.problems.append(
                        Problem(str(error), grid.label, row, keys[key].label, as_written(cell))
                    )
            if section == "budgets":
                self.edits.setdefault((section, name), []).append(values)
                continue
            if "aliases" in values and name in known:
                values["aliases"] = list(dict.fromkeys([*known[name].aliases, *values["aliases"]]))
            if "table" in values:
                values["table"] = self._named_table(values["table"], name, grid, row)
            self.edits[section, name] = {}
            self.edits |= {(section, name, key): value for key, value in values.items()}

    def _decimal_mark(
        self, grid: Grid, rows: list[tuple[int, dict[str, str]]], keys: dict[str, Key]
    ) -> str | None:
        """Return the mark that the sheet's numbers show, or else the site's, or else a point between commas."""
        numbers = [
            cell
            for _, cells in rows
            for key, cell in cells.items()
            if key in keys and keys[key].type == "number" and TYPED_POINT not in cell
        ]
        shown = parse_numbers(pl.Series(numbers, dtype=pl.String)).decimal_marks if numbers else set()
        if shown:
            return min(shown) if len(shown) == 1 else None
        return self.site.files.decimal_mark or ("." if grid.separator == "," else None)

    def _named_table(self, text: str, tank: str, listing: Grid, row: int) -> CapacityDescription | None:
        """Return the table in the file or on the sheet that a cell names."""
        wanted = text.casefold()
        sources = [TableSource(file=name) for name in self.uploads.sheets if name.casefold() == wanted] or [
            TableSource(file=grid.file, sheet=grid.sheet)
            for grid in self.spare
            if name_of(grid).casefold() == wanted
        ]
        if len(sources) == 1:
            return self._table(sources[0], tank)
        expected = (
            f"expected one uploaded file or sheet of this name; {one_of(text, map(name_of, self.spare))}"
        )
        self.problems.append(Problem(expected, listing.label, row, "Capacity table", text))
        return None

    def _table(self, source: TableSource, tank: str) -> CapacityDescription | None:
        aliases = self.site.tanks[tank].aliases if tank in self.site.tanks else ()
        self.used |= {
            grid.label for grid in self.uploads.sheets[source.file] if source.sheet in (None, grid.sheet)
        }
        try:
            return read_capacity(source, [tank, *aliases], self.uploads)
        except RefusedError as error:
            self.problems += error.problems
            return None

    def read_tables_by_name(self) -> None:
        """Give each tank that names no table the one on the sheet that bears its name."""
        new = {path[1]: SiteEntry() for path in self.edits if path[:-1] == ("tanks",)}
        tanks, named = IdMatcher((new | self.site.tanks).items()), set(self.used)
        for grid in (each for each in self.spare if each.label not in named):
            if not (tank := tanks.id_of(name_of(grid))):
                self.notes.append(Note(f"{grid.label}: left out, as it is named after no list and no tank."))
            elif ("tanks", tank, "table") in self.edits:
                self.problems.append(Problem(f"this is a second table for {tank}", grid.label))
            else:
                self.edits["tanks", tank, "table"] = self._table(
                    TableSource(file=grid.file, sheet=grid.sheet), tank
                )


def read_entries(files: Files, site: Site, section: str | None, notes: list[Note]) -> Edits:
    """Return the edits that spreadsheets make to a site, or raise RefusedError. A blank cell changes nothing.

    A sheet is a list of the section that it is named after, or the capacity table of the tank that it is named after.
    With `section`, the first sheet is that section's list unless one is named so.
    """
    uploads = Uploads.of(files, site)
    grids = uploads.every_grid
    sections: list[Any] = [_section_named(grid) for grid in grids]
    if section and section not in sections and None in sections:
        sections[sections.index(None)] = section
    reader = _Reader(site, uploads, [grid for grid, name in zip(grids, sections, strict=True) if not name])
    for grid, name in zip(grids, sections, strict=True):
        if name:
            reader.read_list(name, grid)
    reader.read_tables_by_name()
    if reader.problems:
        raise RefusedError("The spreadsheet was refused.", dict.fromkeys(reader.problems))
    if not reader.edits:
        raise RefusedError(
            f"Nothing was found to set up. Name each sheet after its list ({', '.join(SECTIONS)}) or its tank, or "
            "say what the first sheet lists."
        )
    notes += reader.notes + uploads.notes
    return reader.edits
