"""Import measurement files: all of them or nothing, unless bad rows are to be left out."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import polars as pl

from ingest.cells.aliases import SiteIds
from ingest.cells.units import UNITS
from ingest.files.grid import MAX_ROWS, read_bytes
from ingest.idle_options import idle_options
from ingest.import_preview import ImportPreview, preview_of
from ingest.layouts.model import NO_LAYOUT, Layout, layout_of
from ingest.layouts.saved import layout_event, layout_named, saved_layouts
from ingest.read_file import FileReader, SheetPart, spare_columns, unused_columns
from ingest.rejected_rows import RejectedRows, file_to_mend, left_out_events, reasons_by_row
from ingest.repeats import Repeats, find_repeats
from ingest.sheets.sheet import ColumnProblem
from ingest.values.rows import ImportContext
from ledger.book import Book, Snapshot
from ledger.errors import ConflictError, Note, Problem, RefusedError
from ledger.events.administrative import AdministrativeEvent
from ledger.events.checks import MOST_LISTED, Batch, problems_in
from ledger.events.measurements import Kind
from ledger.recording import Amendment, Receipt, record
from ledger.remedies import Action, Remedy, Wording, as_keyword

_REFUSED = "The measurements were refused, and nothing was recorded."


@dataclass(frozen=True)
class Options:
    """What the user chose for an import.

    `layout` is a layout or a saved layout's name; without it, a saved layout that matches a file applies by itself.
    `from_options` holds the keys of a layout that were given singly, and overrides whichever layout applies.
    `trust` accepts readings that are possible but implausible. `dry_run` checks and counts, and records nothing.
    """

    kind: Kind | None = None
    amend: Amendment | None = None
    layout: str | Layout | None = None
    dry_run: bool = False
    skip_bad_rows: bool = False
    from_options: Layout = field(default_factory=Layout)
    trust: bool = False
    # The name under which to keep the layout that the files turn out to have.
    save_layout: str | None = None
    # How remedies are worded in the files of rejected rows.
    wording: Wording = as_keyword
    # Books rows that look like repeats of recorded ones.
    distinct: bool = False


@dataclass(frozen=True)
class Imported:
    """What an import recorded, or in a dry run would record, and how it read the files.

    `gaps` are cells that hold an instrument's error code, and so no reading. `left_out` has the bad rows that were
    skipped, by sheet.
    """

    receipt: Receipt
    notes: list[Note]
    previews: list[ImportPreview]
    gaps: list[Problem] = field(default_factory=list)
    left_out: list[RejectedRows] = field(default_factory=list)

    def as_document(self, wording: Wording = as_keyword) -> dict[str, Any]:
        """Return the import's JSON: the receipt's counts, and the notes and gaps if there are any."""
        gaps = [
            {name: value for name, value in asdict(gap).items() if name != "remedies"} for gap in self.gaps
        ]
        more = {"notes": [note.worded(wording) for note in self.notes], "gaps": gaps}
        return asdict(self.receipt) | {name: listed for name, listed in more.items() if listed}


class ImportRefusedError(RefusedError):
    """A refusal that also shows how the files were read, as far as they could be."""

    def __init__(self, problems: Iterable[Problem], previews: list[ImportPreview]) -> None:
        super().__init__(_REFUSED, problems)
        self.previews = previews


def import_files(book: Book, paths: Sequence[Path], author: str, options: Options | None = None) -> Imported:
    """Record the measurements in the files, and return what was recorded.

    Raises RefusedError with every problem found, and then records nothing.
    """
    files, problems = [], []
    for path in paths:
        try:
            files.append((path.name, read_bytes(path)))
        except RefusedError as error:
            problems += error.problems
    if problems:
        raise RefusedError(_REFUSED, problems)
    return import_contents(book, files, author, options)


def import_contents(
    book: Book, files: Sequence[tuple[str, bytes]], author: str, options: Options | None = None
) -> Imported:
    """Do as `import_files` does, for files that are each given as a name and its bytes."""
    options, snapshot = options or Options(), book.at()
    reader, digests = _new_reader(book, snapshot, options), {}
    for name, content in _with_distinct_names(files):
        try:
            reader.read(name, content)
        except RefusedError as error:
            reader.problems += error.problems
        digests[name] = hashlib.sha256(content).hexdigest()
    groups: dict[tuple[str | None, Kind], list[SheetPart]] = {}
    for part in reader.parts:
        groups.setdefault((part.batch.file, part.batch.kind), []).append(part)
    batches = [replace(parts[0].batch, rows=_concatenated(parts)) for parts in groups.values()]
    previews = [preview_of(parts, batch.rows) for parts, batch in zip(groups.values(), batches, strict=True)]
    if not reader.problems and any(batch.rows.height for batch in batches):
        idle, notes = idle_options(reader, options.from_options)
        reader.problems += idle
        reader.notes += notes
    problems = _all_problems(reader, snapshot) if reader.problems or options.skip_bad_rows else []
    if problems and not (
        options.skip_bad_rows and all(_is_of_one_row(problem, reader) for problem in problems)
    ):
        raise ImportRefusedError(problems, previews)
    batches = _without_rows(batches, problems) if problems else batches
    repeats = Repeats([], []) if options.distinct else find_repeats(snapshot, batches)
    reader.notes += repeats.notes
    if repeats.problems and not (options.skip_bad_rows and all(each.row for each in repeats.problems)):
        raise ConflictError(
            "Some rows repeat loads that are booked already, and nothing was recorded.", repeats.problems
        )
    if options.skip_bad_rows:
        problems += repeats.problems
        batches = _without_conflicts(book, _without_rows(batches, problems), problems, author, options)
    if emptied := list(_emptied_files(reader, batches, problems, options)):
        raise ImportRefusedError(emptied, previews)
    bad = {file: reasons_by_row(problems, file) for file in reader.sheets}
    events: list[AdministrativeEvent] = [
        event
        for file, sheet in reader.sheets.items()
        for event in left_out_events(
            sheet, digests[sheet.grid.file], bad[file], reasons_by_row(reader.gaps, file)
        )
    ]
    events += _layout_to_save(options.save_layout, previews, reader) if options.save_layout else ()
    try:
        receipt = record(book, batches, author, options.amend, options.dry_run, events, options.distinct)
    except RefusedError as error:
        if type(error) is RefusedError and error.problems:
            raise ImportRefusedError(_all_problems(reader, snapshot) or error.problems, previews) from error
        raise
    left_out = [
        file_to_mend(sheet, reasons_by_row(problems, file, options.wording))
        for file, sheet in reader.sheets.items()
        if bad[file]
    ]
    return Imported(receipt, _notes(reader), previews, reader.gaps, left_out)


def _emptied_files(
    reader: FileReader, batches: Sequence[Batch], problems: Sequence[Problem], options: Options
) -> Iterator[Problem]:
    """Yield a problem for each file that has rows, and gives no measurement at all; then the first of the causes.

    A saved layout's filter may rightly leave none, as on a day when every load was cancelled.
    """
    booked = {batch.provenance["file"] for batch in batches if batch.rows.height}
    sheets = [sheet for sheet in reader.sheets.values() if sheet.grid.file not in booked and len(sheet.rows)]
    for sheet in sheets:
        causes = [each for each in (*problems, *reader.gaps) if each.file == sheet.file]
        is_by_layout = any(part.context.layout.only or part.context.layout.unless for part in reader.parts)
        if causes or not is_by_layout or options.from_options.only or options.from_options.unless:
            why = "every one is bad, or is a gap" if causes else "every one was filtered out, or is blank"
            yield Problem(f"none of its {len(sheet.rows):,} rows would be booked: {why}", sheet.file)
            yield from causes[:MOST_LISTED]


def _layout_to_save(
    name: str, previews: Sequence[ImportPreview], reader: FileReader
) -> list[AdministrativeEvent]:
    """Return the event that saves the layout which the files turned out to have, unless it is saved already."""
    if len({each.layout_toml for each in previews}) != 1:
        raise RefusedError(
            "A layout is for one source; to save one, import files that have the same columns."
        )
    layout = layout_of(previews[0].layout_keys | {"name": name})
    return [] if reader.saved.get(name) == layout else [layout_event(name, layout)]


def _with_distinct_names(files: Sequence[tuple[str, bytes]]) -> Iterable[tuple[str, bytes]]:
    """Yield the files, numbering any repeated name: files from different folders must not share their row numbers."""
    seen: dict[str, int] = {}
    for name, content in files:
        seen[name] = seen.get(name, 0) + 1
        path = Path(name)
        yield (name if seen[name] == 1 else f"{path.stem} ({seen[name]}){path.suffix}"), content


def _new_reader(book: Book, snapshot: Snapshot, options: Options) -> FileReader:
    """Return a reader for the site as it stands in the snapshot, with the layouts that the options ask for."""
    history, saved = snapshot.site_history, saved_layouts(snapshot.log, snapshot.position)
    named = Layout() if options.layout == NO_LAYOUT else options.layout
    named = layout_named(named, saved) if isinstance(named, str) else named
    from_options = (
        options.from_options.model_copy(update={"kind": options.kind.name})
        if options.kind
        else options.from_options
    )
    import_context = ImportContext(SiteIds(history), history.calendar, book.store.clock())
    most = MAX_ROWS if options.skip_bad_rows else MOST_LISTED
    return FileReader(
        history.latest,
        import_context,
        None if options.trust else snapshot,
        saved,
        named,
        from_options,
        most,
    )


def _concatenated(parts: Sequence[SheetPart]) -> pl.DataFrame:
    return pl.concat(part.batch.rows.select("row", *part.batch.kind.schema) for part in parts)


def _all_problems(reader: FileReader, snapshot: Snapshot) -> list[Problem]:
    """Return the problems of reading and those of the ledger's checks, in order of file and row.

    The ledger's problems are put under the file's own headings. A cell that could not be read is not reported again
    as blank.
    """
    problems = list(reader.problems)
    for part in reader.parts:
        headings: dict[str | None, list[str]] = {}
        for column, name in part.mapping.used.items():
            headings.setdefault(name, []).append(column.text)
        for name in ("unit", "basis") if "quantity" in headings else ():
            headings.setdefault(name, headings["quantity"])
        unread = {(None if isinstance(p, ColumnProblem) else p.row, p.column) for p in part.context.problems}
        for problem in problems_in(part.batch, snapshot.site_history, reader.max_listed):
            own = headings.get(problem.column, [])
            if any((row, text) in unread for text in own for row in (None, problem.row)):
                continue
            if problem.column == "density_temperature_c" and not own:
                problem = replace(problem, remedies=_density_remedies(part))
            if (
                problem.column in ("time", "tank", "meter")
                and own
                and problem.value is None
                and part.context.sheet.rows[0] != problem.row
            ):
                problem = replace(
                    problem,
                    remedies=(Remedy(Action.FILL_DOWN, "if it is as in the row above", values=(own[0],)),),
                )
            if own and problem.column not in own:
                problem = replace(problem, column=f"{own[-1]} (as {problem.column})")
            problems.append(problem)
    return sorted(dict.fromkeys(problems), key=lambda problem: (problem.file or "", problem.row or 0))


def _density_remedies(part: SheetPart) -> tuple[Remedy, ...]:
    """Return the ways to say at what temperature a sheet's densities were read."""
    density, own = part.mapping.fields["density_kg_m3"], part.mapping.fields.get("temperature_c")
    spare = [column for column in unused_columns(part) if "temperature" in column.heading.concepts]
    at_base = (
        ("60 °F", "api_gravity") if density.heading.unit == UNITS["API"] else ("15 °C", "density15_kg_m3")
    )
    remedies = [Remedy(Action.COLUMNS, f"if it is at {at_base[0]}", density.text, at_base[1:])]
    remedies += (
        Remedy(Action.COLUMNS, "if it was read at this temperature", column.text, ("density_temperature_c",))
        for column in spare
    )
    if own:
        purpose = "if it was read at the product's temperature"
        remedies.append(Remedy(Action.SET, purpose, "density_temperature_c", (f"{{{own.text}}}",)))
    return tuple(remedies)


def _is_of_one_row(problem: Problem, reader: FileReader) -> bool:
    """Return whether leaving out one row would get past the problem."""
    read = any(part.batch.file == problem.file for part in reader.parts)
    return read and bool(problem.row) and not isinstance(problem, ColumnProblem)


def _without_rows(batches: Sequence[Batch], problems: Sequence[Problem]) -> list[Batch]:
    """Return the batches less the rows that have problems. A row that gives several events is left out whole."""
    bad = pl.DataFrame(
        [(p.file, p.row) for p in problems], {"file": pl.String, "row": pl.Int64}, orient="row"
    )
    return [
        replace(b, rows=b.rows.join(bad.filter(file=b.file), on="row", how="anti", maintain_order="left"))
        for b in batches
    ]


def _without_conflicts(
    book: Book, batches: list[Batch], problems: list[Problem], author: str, options: Options
) -> list[Batch]:
    """Return the batches less the rows that contradict the books, and add those rows to `problems`.

    A refusal lists only so many rows, so dry runs are repeated until one passes.
    """
    while True:
        try:
            record(book, batches, author, options.amend, dry_run=True, distinct=options.distinct)
        except ConflictError as error:
            if not (found := [problem for problem in error.problems if problem.row]):
                raise
            problems += found
            batches = _without_rows(batches, found)
        else:
            return batches


def _notes(reader: FileReader) -> list[Note]:
    """Return the reader's notes, with others on unused columns, empty sheets and the first 20 gaps."""
    notes = list(reader.notes)
    for file in reader.sheets:
        parts = [part for part in reader.parts if part.batch.file == file]
        if spare := [repr(column.text) for column, _ in spare_columns(parts)]:
            kinds = " or ".join(dict.fromkeys(part.batch.kind.name for part in parts))
            notes.append(Note(f"{file}: left out, as no part of a {kinds}: the column {', '.join(spare)}."))
        if parts and not any(part.batch.rows.height for part in parts):
            notes.append(Note(f"{file}: there is a header, and no row to book."))
    notes += [Note(f"{gap}.") for gap in reader.gaps[:20]]
    if len(reader.gaps) > 20:
        notes.append(Note(f"{len(reader.gaps) - 20:,} more cells hold an error code, and are no readings."))
    return list(dict.fromkeys(notes))
