"""Reads one file: picks its layout, splits each sheet into parts of one kind, and types each part."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import polars as pl

from ingest.cells.words import squashed
from ingest.context import Context, clues_for
from ingest.files.detect_format import read_grids
from ingest.files.grid import Grid, unreadable
from ingest.layouts import apply
from ingest.layouts.model import Layout
from ingest.mapping import detect_kind, fields, historian_tags
from ingest.sheets.header_row import is_known
from ingest.sheets.sheet import Sheet, data_above_header, read_sheet
from ingest.sheets.total_rows import unlabelled_total, wrong_totals
from ingest.values.plausibility import LastLevels, check_sheet
from ingest.values.rows import Setting, typed_rows, without_gaps
from ingest.values.text_fields import with_instrument
from ledger.errors import Problem, RefusedError, one_of
from ledger.events.checks import MOST_LISTED, Batch
from ledger.events.measurements import KINDS, Kind
from ledger.site.site import Site


@dataclass(frozen=True)
class Part:
    """Rows of one kind from one sheet, and how they were read."""

    batch: Batch
    mapping: fields.Mapping
    context: Context


@dataclass
class Reader:
    """`told` is what the options say, and `named` a layout that was asked for. `trust` skips plausibility."""

    site: Site
    setting: Setting
    last_levels: LastLevels
    saved: Mapping[str, Layout]
    named: Layout | None
    told: Layout
    trust: bool = False
    most: int = MOST_LISTED
    parts: list[Part] = field(default_factory=list)
    sheets: dict[str, Sheet] = field(default_factory=dict)
    problems: list[Problem] = field(default_factory=list)
    gaps: list[Problem] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def read(self, file: str, content: bytes) -> None:
        chosen = self.named or self._only(
            [layout for layout in self.saved.values() if layout.names_file(file)], file
        )
        early = (chosen or Layout()).under(self.told)
        clues = clues_for(self.site.files, self.site.settings.timezone, self.setting.names.words, early)
        grids = _on_sheets(read_grids(content, file, clues, self.notes, early.separator), early.sheet)
        passed_over = []
        for grid in grids:
            sheet, layout = self._sheet_and_layout(grid, chosen)
            if len(grids) > 1 and not early.sheet and not self._holds_measurements(sheet, layout):
                passed_over.append(f"{grid.label}: this sheet holds no measurements, and was left out.")
                continue
            if layout.name and not self.named:
                self.notes.append(f"{grid.label}: read with the saved layout {layout.name}.")
            source = {
                "file": file,
                "sha256": hashlib.sha256(content).hexdigest(),
                "sheet": grid.sheet,
                "layout": layout.stated,
            }
            try:
                self._read_sheet(
                    sheet, layout, {key: value for key, value in source.items() if value}, content
                )
            except RefusedError as error:
                self.problems += error.problems
        if len(passed_over) == len(grids):
            names = ", ".join(str(grid.sheet) for grid in grids)
            raise unreadable(
                file, f"expected the columns of one of {', '.join(KINDS)} on one of the sheets {names}"
            )
        self.notes += passed_over

    @staticmethod
    def _only(layouts: Sequence[Layout], file: str) -> Layout | None:
        if len(layouts) > 1:
            names = " and ".join(str(layout.name) for layout in layouts)
            raise unreadable(file, f"the saved layouts {names} each fit this file; say which with --layout")
        return layouts[0] if layouts else None

    def _sheet_and_layout(self, grid: Grid, chosen: Layout | None) -> tuple[Sheet, Layout]:
        candidates = [chosen] if chosen else list(self.saved.values())
        words = {squashed(text) for layout in (*candidates, self.told) for text in layout.needs}

        def knows(text: str) -> bool:
            return (
                is_known(text)
                or squashed(text) in words
                or historian_tags.knows_tag(text, self.setting.names)
            )

        layout = (chosen or Layout()).under(self.told)
        sheet = read_sheet(grid, knows, layout.header_row)
        if not chosen:
            headings = [column.text for column in sheet.columns]
            fitting = self._only([layout for layout in candidates if layout.fits(headings)], grid.label)
            layout = (fitting or Layout()).under(self.told)
        return sheet, layout

    def _holds_measurements(self, sheet: Sheet, layout: Layout) -> bool:
        """Of several sheets, those that come near a kind. A summary or a list of names does not."""
        if layout.needs and all(map(sheet.named, layout.needs)):
            return True
        if any(True for _ in historian_tags.by_instrument(sheet, self.setting.names)):
            return True
        return detect_kind.comes_near(fields.with_times_told_apart(sheet))

    def _read_sheet(self, sheet: Sheet, layout: Layout, source: dict[str, object], content: bytes) -> None:
        self.sheets[sheet.file] = sheet
        self.problems += sheet.problems
        if layout.header_row is None and (above := data_above_header(sheet)):
            raise unreadable(
                sheet.file,
                f"row {above[0]} looks like a measurement, but the header is in row {sheet.header_row}. Put each table "
                f"in a file of its own; or, to leave out all above, give --header-row {sheet.header_row}",
            )
        booked = pl.repeat(False, len(sheet.rows), eager=True)
        names, rows = self.setting.names, sheet.rows
        sheet = historian_tags.widened(sheet, layout.columns, names)
        for recipe in layout.recipes:
            tags = [
                target
                for target in recipe.columns.values()
                if historian_tags.knows_tag(target, names) and not is_known(target)
            ]
            shaped = unlabelled_total(fields.with_times_told_apart(apply.renamed(sheet, recipe, tags)))
            wanted = apply.wanted_rows(shaped, recipe)
            self.problems += wrong_totals(shaped, wanted)
            booked |= rows.is_in(shaped.rows.filter(~wanted).implode()).not_()
            for kind, part in self._parts(apply.completed(shaped.where(wanted), recipe), recipe):
                self._read_part(part, kind, recipe, source, content)
        if not booked.all():
            self.notes.append(
                f"{sheet.file}: {(~booked).sum():,} rows were filtered out, as the layout or an option says."
            )
        self.notes += _passed_over(sheet)

    def _parts(self, sheet: Sheet, layout: Layout) -> Iterator[tuple[Kind | None, Sheet]]:
        if wide := list(historian_tags.by_instrument(sheet, self.setting.names)):
            read = {column.text for _, part in wide for column in part.columns}
            unread = [
                column.text
                for column in sheet.columns
                if column.text not in read and column.sample and column.heading != apply.IGNORED
            ]
            if unread:
                self.notes.append(
                    f"{sheet.file}: these columns name no tank or meter of the site, and were left "
                    f"out: {', '.join(unread)}."
                )
            yield from wide
        elif (
            (stated := sheet.named("kind"))
            and not layout.kind
            and any(text in KINDS for text in stated.sample)
        ):
            for name in stated.cells.fill_null("").unique(maintain_order=True):
                part = sheet.where(stated.cells.fill_null("") == name)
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
        self, sheet: Sheet, kind: Kind | None, layout: Layout, source: dict[str, object], content: bytes
    ) -> None:
        if not kind and not detect_kind.is_measurements(sheet):
            found = ", ".join(column.text for column in sheet.columns[:40])
            raise unreadable(
                sheet.file,
                f"expected the columns of one of {', '.join(KINDS)}; found {found}. Name them with "
                "--column 'HEADING=FIELD'",
            )
        mapping = fields.map_columns(sheet, kind) if kind else detect_kind.choose_kind(sheet)
        kind, settings = mapping.kind, self.site.settings
        sheet, gaps = without_gaps(with_instrument(sheet, mapping, self.setting.names, self.notes), mapping)
        mapping = fields.map_columns(sheet, kind)
        fields.check_columns(sheet, mapping)
        if layout.name and not self.named:
            apply.refuse_overruled(sheet, mapping, layout, self.told)
        context = Context(
            sheet, layout, self.site.files, settings.timezone, settings.atmosphere_kpaa, self.most
        )
        batch = Batch(kind, typed_rows(mapping, self.setting, context), sheet.file, source, content)
        if not self.trust:
            check_sheet(batch, mapping, self.setting.names, context, self.setting.now, self.last_levels)
        self.parts.append(Part(batch, mapping, context))
        self.problems += context.problems
        self.notes += context.notes
        self.gaps += gaps


def _on_sheets(grids: list[Grid], names: Sequence[str]) -> list[Grid]:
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


def _passed_over(sheet: Sheet) -> Iterator[str]:
    remarks = [row for row in sheet.remarks if row > sheet.header_row]
    for rows, what in (
        (list(sheet.totals), "totals, checked and not booked"),
        (remarks, "remarks, left out"),
    ):
        if rows:
            yield f"{sheet.file}: taken as {what}: row {', '.join(map(str, rows[:10]))}{', …' * (len(rows) > 10)}."
