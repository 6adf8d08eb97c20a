"""Read a file: pick its layout, split each sheet into parts of one kind, and type each part's cells."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import polars as pl

from ingest.cells.words import match_key
from ingest.files.detect_format import read_grids
from ingest.files.grid import Grid, unreadable
from ingest.layouts import apply
from ingest.layouts.model import Layout
from ingest.mapping import detect_kind, fields, historian_tags
from ingest.mapping.check_columns import check_columns
from ingest.reshaping.carry_down import carried_down
from ingest.reshaping.nearest_time import NEAREST, joined_by_nearest_time
from ingest.reshaping.pivot import pivoted
from ingest.reshaping.shifts import with_shifts_apart
from ingest.reshaping.side_by_side import stacked_blocks
from ingest.reshaping.titles import with_values_from_titles
from ingest.reshaping.unpivot import OPENING, by_opening_and_closing, unpivoted, without_repeated_openings
from ingest.sheets.header_row import is_known_heading
from ingest.sheets.sheet import Column, Sheet, data_above_header, read_sheet
from ingest.sheets.total_rows import without_unlabelled_total, wrong_totals
from ingest.values.context import SheetContext, encoding_hints
from ingest.values.gaps import without_gaps
from ingest.values.movement_log import with_running_ends_blank
from ingest.values.plausibility import check_plausibility
from ingest.values.rows import ImportContext, typed_rows
from ingest.values.spare_columns import questions
from ingest.values.text_fields import with_columns_known_by_content, with_instrument
from ledger.book import Snapshot
from ledger.errors import Note, Problem, RefusedError, one_of
from ledger.events.administrative import Provenance
from ledger.events.checks import MOST_LISTED, Batch
from ledger.events.measurements import KINDS, TANK_DIP, Kind
from ledger.remedies import Action, Remedy
from ledger.site.site import Site
from ledger.site.types import duration_us


@dataclass(frozen=True)
class SheetPart:
    """The rows of one kind from one sheet, and how they were read."""

    batch: Batch
    mapping: fields.ColumnMapping
    context: SheetContext


@dataclass
class FileReader:
    """Reads the files of one import, and collects their parts, problems, gaps and notes.

    `named` is the layout that was asked for, if any, and `from_options` overrides it or a `saved` one. Readings are
    checked for plausibility against `snapshot`, unless that is None. `max_listed` is how many rows to list for any one
    fault.
    """

    site: Site
    import_context: ImportContext
    snapshot: Snapshot | None
    saved: Mapping[str, Layout]
    named: Layout | None
    from_options: Layout
    max_listed: int = MOST_LISTED
    parts: list[SheetPart] = field(default_factory=list)
    sheets: dict[str, Sheet] = field(default_factory=dict)
    problems: list[Problem] = field(default_factory=list)
    gaps: list[Problem] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)
    # The layout's keys that had an effect before any part was read, and the headings that served to reshape a sheet.
    applied: set[str] = field(default_factory=set)
    reshaped_headings: set[str] = field(default_factory=set)

    def read(self, file: str, content: bytes) -> None:
        """Add the file's sheets to what has been collected.

        A problem in one sheet does not stop the others. Raises RefusedError if the file as a whole cannot be read.
        """
        chosen = self.named or self._only_layout(
            [layout for layout in self.saved.values() if layout.matches_file_name(file)], file
        )
        early = (chosen or Layout()).overridden_by(self.from_options)
        hints = encoding_hints(
            self.site.files, self.site.settings.timezone, self.import_context.names.words, early
        )
        grids = _on_sheets(read_grids(content, file, hints, self.notes, early.separator), early.sheet)
        self.applied |= {"sheet"} if grids[0].sheet else set()
        passed_over = []
        for grid in grids:
            sheet, layout = self._sheet_and_layout(grid, chosen)
            if len(grids) > 1 and not early.sheet and not self._holds_measurements(sheet, layout):
                passed_over.append(Note(f"{grid.label}: this sheet holds no measurements, and was left out."))
                continue
            if layout.name and not self.named:
                self.notes.append(Note(f"{grid.label}: read with the saved layout {layout.name}."))
            try:
                self._read_sheet(sheet, layout, _provenance(grid, layout, content), content)
            except RefusedError as error:
                self.problems += error.problems
        if len(passed_over) == len(grids):
            names = ", ".join(str(grid.sheet) for grid in grids)
            raise unreadable(
                file, f"expected the columns of one of {', '.join(KINDS)} on one of the sheets {names}"
            )
        self.notes += passed_over

    @staticmethod
    def _only_layout(layouts: Sequence[Layout], file: str) -> Layout | None:
        """Return the one layout that fits, or None if none does. Several are refused."""
        if len(layouts) > 1:
            names = tuple(str(layout.name) for layout in layouts)
            say_which = Remedy(Action.LAYOUT, "to say which", values=names)
            raise unreadable(
                file, f"the saved layouts {' and '.join(names)} each fit this file", remedies=[say_which]
            )
        return layouts[0] if layouts else None

    def _sheet_and_layout(self, grid: Grid, chosen: Layout | None) -> tuple[Sheet, Layout]:
        """Return the grid as a sheet, and its layout: the chosen one, or else the saved one that its headings
        match.
        """
        candidates = [chosen] if chosen else list(self.saved.values())
        words = {
            match_key(text)
            for layout in (*candidates, self.from_options)
            for text in layout.required_headings
        }

        def is_heading(text: str) -> bool:
            return (
                is_known_heading(text)
                or match_key(text) in words
                or historian_tags.is_known_tag(text, self.import_context.names)
            )

        layout = (chosen or Layout()).overridden_by(self.from_options)
        sheet = read_sheet(grid, is_heading, layout.header_row)
        if not chosen:
            headings = [column.text for column in sheet.columns]
            fitting = self._only_layout(
                [layout for layout in candidates if layout.matches_headings(headings)], grid.label
            )
            layout = (fitting or Layout()).overridden_by(self.from_options)
        return sheet, layout

    def _holds_measurements(self, sheet: Sheet, layout: Layout) -> bool:
        """Return whether one of several sheets is to be read. A summary or a list of names is not."""
        if layout.required_headings and all(map(sheet.column_named, layout.required_headings)):
            return True
        if any(True for _ in historian_tags.split_by_instrument(sheet, self.import_context.names)):
            return True
        return detect_kind.resembles_a_kind(fields.with_times_identified(sheet))

    def _read_sheet(self, sheet: Sheet, layout: Layout, provenance: Provenance, content: bytes) -> None:
        """Read the sheet once for each of the layout's row rules, and check its totals."""
        self.sheets[sheet.file] = sheet
        self.problems += sheet.problems
        if layout.header_row is None and (above := data_above_header(sheet)):
            raise unreadable(
                sheet.file,
                f"row {above[0]} looks like a measurement, but the header is in row {sheet.header_row}. Put each table "
                "in a file of its own",
                remedies=[
                    Remedy(Action.HEADER_ROW, "or, to leave out all above", values=(str(sheet.header_row),))
                ],
            )
        names, rows, first_part = self.import_context.names, sheet.rows, len(self.parts)
        booked = pl.repeat(False, len(rows), eager=True)
        headings = {column.text for column in sheet.columns}
        sheet = unpivoted(stacked_blocks(apply.with_good_codes(sheet, layout), names), layout)
        sheet, layout = pivoted(sheet, layout, names)
        self.reshaped_headings |= headings - {column.text for column in sheet.columns}
        for rule in layout.row_rules:
            shaped = self._shaped(sheet, rule)
            wanted = apply.wanted_rows(shaped, rule)
            self.problems += wrong_totals(shaped, wanted)
            booked |= rows.is_in(shaped.rows.filter(~wanted).implode()).not_()
            shaped = apply.apply_values(shaped.filter_rows(wanted), rule)
            for edge, own in [(shaped, rule)] if layout.events else by_opening_and_closing(shaped, rule):
                for kind, part in self._parts(edge, own):
                    self._read_part(part, kind, own, provenance, content)
        for column, read in spare_columns(self.parts[first_part:]):
            self.problems += questions(column, read.mapping, read.context.sheet)
        if not booked.all():
            self.notes.append(
                Note(
                    f"{sheet.file}: {(~booked).sum():,} rows were filtered out, as the layout or an option says."
                )
            )
        self.notes += _notes_on_other_rows(sheet)

    def _shaped(self, sheet: Sheet, rule: Layout) -> Sheet:
        """Return the sheet with its columns named as the rule says, and with a date of its own in every row."""
        names = self.import_context.names
        tags = [
            target
            for target in rule.columns.values()
            if historian_tags.is_known_tag(target, names) and not is_known_heading(target)
        ]
        sheet = fields.with_times_identified(apply.apply_columns(sheet, rule, tags))
        sheet = without_unlabelled_total(with_columns_known_by_content(sheet, names))
        sheet = with_shifts_apart(carried_down(sheet, rule, self.notes), rule)
        return with_values_from_titles(sheet, rule, self.notes)

    def _parts(self, sheet: Sheet, layout: Layout) -> Iterator[tuple[Kind | None, Sheet]]:
        """Yield the sheet split by the instruments in its tags, or by its `kind` column, or else whole.

        The kind is None where it is still to be detected.
        """
        if wide := list(historian_tags.split_by_instrument(sheet, self.import_context.names)):
            read = {column.text for _, part in wide for column in part.columns}
            unread = [
                column.text
                for column in sheet.columns
                if column.text not in read and column.sample and column.heading != apply.IGNORED
            ]
            if unread:
                self.notes.append(
                    Note(
                        f"{sheet.file}: these columns name no tank or meter of the site, and were left "
                        f"out: {', '.join(unread)}."
                    )
                )
            yield from wide
        elif (
            (stated := sheet.column_named("kind"))
            and not layout.kind
            and any(text in KINDS for text in stated.sample)
        ):
            for name in stated.cells.fill_null("").unique(maintain_order=True):
                part = sheet.filter_rows(stated.cells.fill_null("") == name)
                if name not in KINDS:
                    raise unreadable(
                        sheet.file,
                        f"expected a kind of measurement, not {name!r}; {one_of(name, KINDS)}",
                        part.rows[0],
                    )
                yield (
                    KINDS[name],
                    replace(part, columns=[c for c in part.columns if c.sample and c.text != stated.text]),
                )
        else:
            yield KINDS.get(layout.kind or ""), sheet

    def _read_part(
        self, sheet: Sheet, kind: Kind | None, layout: Layout, provenance: Provenance, content: bytes
    ) -> None:
        """Map the columns to fields, type the cells, check their plausibility, and collect the result."""
        if not kind and not detect_kind.has_known_headings(sheet):
            found = ", ".join(column.text for column in sheet.columns[:40])
            raise unreadable(
                sheet.file,
                f"expected the columns of one of {', '.join(KINDS)}; found {found}",
                remedies=[Remedy(Action.COLUMNS, "to name them", "HEADING", ("FIELD",))],
            )
        mapping = fields.map_columns(sheet, kind) if kind else detect_kind.choose_kind(sheet)
        kind, settings = mapping.kind, self.site.settings
        sheet, gaps = without_gaps(
            with_instrument(sheet, mapping, self.import_context.names, self.notes), mapping
        )
        sheet = with_running_ends_blank(sheet, fields.map_columns(sheet, kind)) if kind.may_be_open else sheet
        mapping = fields.map_columns(sheet, kind)
        check_columns(sheet, mapping)
        if layout.name and not self.named:
            apply.refuse_overruled(sheet, mapping, layout, self.from_options)
        context = SheetContext(
            sheet, layout, self.site.files, settings.timezone, settings.atmosphere_kpaa, self.max_listed
        )
        batch = Batch(
            kind, typed_rows(mapping, self.import_context, context), sheet.file, provenance, content
        )
        if self.snapshot:
            names, now = self.import_context.names, self.import_context.now
            check_plausibility(batch, mapping, names, context, now, self.snapshot)
        if any(column.from_tags for column in sheet.columns):
            batch = replace(batch, rows=self._joined(batch, mapping, context, gaps))
        if kind is TANK_DIP and (batch.rows["series"] == OPENING).any():
            batch = replace(batch, rows=self._new_openings(batch))
        self.parts.append(SheetPart(batch, mapping, context))
        self.problems += context.problems
        self.notes += context.notes
        self.gaps += gaps

    def _joined(
        self, batch: Batch, mapping: fields.ColumnMapping, context: SheetContext, gaps: list[Problem]
    ) -> pl.DataFrame:
        """Return an instrument's readings, each with the nearest values of its other tags.

        A level with no temperature near it is a gap if the tags have gaps, and is otherwise refused.
        """
        within = context.layout.nearest or NEAREST
        rows = joined_by_nearest_time(batch.kind, batch.rows, duration_us(within))
        context.applied.add("nearest")
        if (
            batch.kind is not TANK_DIP
            or rows.height == batch.rows.height
            or "temperature_c" not in mapping.fields
        ):
            return rows
        is_alone, heading = pl.col("temperature_c").is_null(), mapping.fields["temperature_c"].text
        further = Remedy(Action.NEAREST, "to look further", values=("2 h",))
        alone = rows.filter(is_alone)["row"]
        if gaps:
            gaps += (
                Problem("not a reading: it has no temperature", batch.file, row, heading) for row in alone
            )
            return rows.filter(~is_alone)
        message = f"expected a temperature within {within} of this level"
        context.problems += (
            Problem(message, batch.file, row, heading, remedies=(further,))
            for row in alone.head(self.max_listed)
        )
        return rows

    def _new_openings(self, batch: Batch) -> pl.DataFrame:
        """Return the opening dips less those that repeat a closing one, and note any that contradicts one."""
        dips = (part.batch.rows for part in self.parts if part.batch.kind is TANK_DIP)
        closings = pl.concat([batch.rows.clear(), *dips], how="diagonal").filter(pl.col("series").is_null())
        kept, contrary = without_repeated_openings(batch.rows, closings)
        self.notes += (
            Note(
                f"{batch.file}, row {row}: {tank} opens at another level than it closed at. Void the dip that is wrong."
            )
            for row, tank in contrary.select("row", "tank").head(20).iter_rows()
        )
        return kept


def unused_columns(part: SheetPart) -> list[Column]:
    """Return the columns that hold something, gave no field, and were not left out on purpose."""
    return [
        column
        for column in part.context.sheet.columns
        if column.sample and column not in part.mapping.used and column not in part.context.descriptions
        if column.heading != apply.IGNORED and column.text != fields.REASON_COLUMN and not column.origin
        if column.heading.meaning not in ("quality", "status")
    ]


def spare_columns(parts: Sequence[SheetPart]) -> list[tuple[Column, SheetPart]]:
    """Return each column that none of a sheet's parts used, with the first part that has it."""
    used = {column.text for part in parts for column in (*part.mapping.used, *part.context.descriptions)}
    spare = {
        column.text: (column, part) for part in reversed(parts) for column in reversed(unused_columns(part))
    }
    return [each for text, each in reversed(spare.items()) if text not in used]


def _provenance(grid: Grid, layout: Layout, content: bytes) -> Provenance:
    """Return what the ledger records about where a sheet's rows came from."""
    provenance: Provenance = {"file": grid.file, "sha256": hashlib.sha256(content).hexdigest()}
    if grid.sheet:
        provenance["sheet"] = grid.sheet
    if layout.stated_keys:
        provenance["layout"] = layout.stated_keys
    return provenance


def _on_sheets(grids: list[Grid], names: Sequence[str]) -> list[Grid]:
    """Return the grids of the named sheets; or all, if none is named or the file has no sheets."""
    known = {(grid.sheet or "").casefold(): grid for grid in grids}
    if not names or "" in known:
        return grids
    for name in names:
        if name.casefold() not in known:
            raise unreadable(
                grids[0].file,
                f"expected a sheet {name!r} with something on it; {one_of(name, [str(g.sheet) for g in grids])}",
            )
    return [known[name.casefold()] for name in names]


def _notes_on_other_rows(sheet: Sheet) -> Iterator[Note]:
    """Yield notes on the rows under the header that were taken as totals or remarks."""
    remarks = [row for row in sheet.remarks if row > sheet.header_row]
    for rows, what in (
        (list(sheet.totals), "totals, checked and not booked"),
        (remarks, "remarks, left out"),
    ):
        if rows:
            listed = ", ".join(map(str, rows[:10])) + ", …" * (len(rows) > 10)
            yield Note(f"{sheet.file}: taken as {what}: row {listed}.")
