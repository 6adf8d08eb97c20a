"""Appends measurements and their corrections. A repeat is harmless, and a contradiction is refused."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from ledger.book import Book, site_history
from ledger.closed_periods import closed_until
from ledger.errors import ConflictError, Problem, RefusedError
from ledger.events.administrative import (
    AdministrativeEvent,
    MeasurementsImported,
    MeasurementVoided,
    read_administrative,
)
from ledger.events.checks import MOST_LISTED, Batch, problems_in
from ledger.events.encoding import decode, encode
from ledger.events.envelope import LINEAGE_MEMBERS
from ledger.events.fields import FIELDS
from ledger.events.measurements import Kind
from ledger.events.times import MIN_TIME_US, iso, to_datetime
from ledger.open_entries import endings, without_overtaken
from ledger.references import latest_version
from ledger.remedies import Action, Remedy
from ledger.site.history import SiteHistory
from ledger.store.log import Writer
from ledger.store.source_files import keep

col = pl.col

# Of the rows that `_new_versions` returns. The ending of an open entry replaces a version too, but corrects nothing.
_CORRECTS = col("replaces").is_not_null() & ~col("ends")


@dataclass(frozen=True)
class Receipt:
    """How many rows of an import were new, were repeats and were corrections; and the ledger's position after it.

    The ending of an open entry counts as new.
    """

    recorded: int
    already_recorded: int
    amended: int
    position: int


@dataclass(frozen=True)
class Amendment:
    """Permission to change what the books have said, with the reason.

    It always lets new rows into a closed period. `changes` lets rows differ from recorded ones, and `reinstate`
    extends that to values that the ledger held before and has since replaced. With `as_of`, the position that its
    author saw, nothing recorded later is replaced.
    """

    reason: str
    reinstate: bool = False
    changes: bool = True
    as_of: int | None = None


def required_reason(reason: str | None) -> str:
    """Return the reason without surrounding spaces. Refuses a blank one."""
    if not reason or not reason.strip():
        raise RefusedError("A change to the books needs a reason.")
    return reason.strip()


def amendment_from_options(amend: bool, reason: str | None, reinstate: bool = False) -> Amendment | None:
    """Return the amendment that the options of every way in ask for, or None.

    A reason alone lets new rows into a closed period.
    """
    if reinstate and not amend:
        raise RefusedError("Only an amendment can reinstate: give `amend` too.")
    return Amendment(required_reason(reason), reinstate, amend) if amend or reason else None


def refuse_malformed(batches: Sequence[Batch], history: SiteHistory, earlier: Sequence[Problem] = ()) -> None:
    """Raise RefusedError with every problem in the batches, and the `earlier` ones from reading them, if any.

    A cell that could not be read is not reported again as blank.
    """
    unread = {(problem.file, problem.row, problem.column) for problem in earlier}
    # Where one of several columns would do, the first is the one that is reported blank.
    groups = {group for batch in batches for group in batch.kind.alternatives}
    unread |= {(file, row, group[0]) for file, row, column in unread for group in groups if column in group}
    found = [problem for batch in batches for problem in problems_in(batch, history)]
    problems = [*earlier, *(p for p in found if (p.file, p.row, p.column) not in unread)]
    if problems:
        problems.sort(key=lambda problem: (problem.file or "", problem.row or 0))
        raise RefusedError("The measurements were refused, and nothing was recorded.", problems)


def record(
    book: Book,
    batches: Sequence[Batch],
    author: str,
    amend: Amendment | None = None,
    dry_run: bool = False,
    accompanying: Sequence[AdministrativeEvent] = (),
) -> Receipt:
    """Record all batches in one transaction, or none, and return the counts.

    Raises RefusedError for malformed rows, and ConflictError for rows that contradict each other, the ledger or a
    closed period. `accompanying` are events that go with the import, such as which rows were left out; a mere
    repeat of one is not recorded. A dry run checks and counts, and appends nothing.
    """
    reason = required_reason(amend.reason) if amend else None
    with book.store.writing(author) as writer:
        history = site_history(writer, writer.position)
        refuse_malformed(batches, history)
        new_rows: dict[int, pl.DataFrame] = {}
        conflicts: list[Problem] = []
        for kind in dict.fromkeys(batch.kind for batch in batches):
            rows = pl.concat(
                batch.rows.select(*kind.schema, "row", kind.key, batch=pl.lit(n))
                for n, batch in enumerate(batches)
                if batch.kind is kind
            )
            rows, problems = _new_versions(writer, kind, rows, amend, [batch.file for batch in batches])
            conflicts += problems
            new_rows.update({n: part for (n,), part in rows.partition_by("batch", as_dict=True).items()})
        closed_us = _closed_until_us(writer, history)
        conflicts += () if reason else _conflicts_with_closes(new_rows, batches, closed_us)
        if conflicts:
            raise ConflictError("Some rows conflict with the books, and nothing was recorded.", conflicts)
        for n, rows in () if dry_run else sorted(new_rows.items()):
            _append_batch(writer, batches[n], rows, reason, closed_us)
        for event in () if dry_run else accompanying:
            _record_unless_repeated(writer, event)
        new = sum(rows.height for rows in new_rows.values())
        amended = sum(rows.select(_CORRECTS.sum()).item() for rows in new_rows.values())
        repeats = sum(batch.rows.height for batch in batches) - new
        return Receipt(new - amended, repeats, amended, writer.position)


def _record_unless_repeated(writer: Writer, event: AdministrativeEvent) -> None:
    """Append the event, unless the newest one under its key says the same."""
    earlier = writer.events_between(event.key, event.key, writer.position)
    if not (earlier and read_administrative(earlier[-1]) == event):
        writer.record(event)


def _closed_until_us(writer: Writer, history: SiteHistory) -> int:
    """Return the end of the last closed day, or MIN_TIME_US if none is closed."""
    day = closed_until(writer, writer.position)
    return history.calendar.end_us(day) if day else MIN_TIME_US


def _conflicts_with_closes(
    new_rows: dict[int, pl.DataFrame], batches: Sequence[Batch], closed_us: int
) -> Iterator[Problem]:
    """Yield a problem for each new measurement in a closed period. `new_rows` is by the batch's index."""
    for n, rows in new_rows.items():
        late = rows.filter(batches[n].kind.placed_at <= closed_us, ~_CORRECTS)
        for row, end_us in late.select("row", "time").head(MOST_LISTED).iter_rows():
            yield Problem(
                "this falls in a closed period",
                batches[n].file,
                row,
                "started" if end_us is None else "time",
                remedies=(Remedy(Action.REASON, "to book it"),),
            )


def _append_batch(
    writer: Writer, batch: Batch, rows: pl.DataFrame, reason: str | None, closed_us: int
) -> None:
    """Append the batch's import event and then its new rows. Only corrections and late rows carry the reason."""
    imported = MeasurementsImported(
        **{"file": batch.file, **batch.provenance}, of_kind=batch.kind.name, events=rows.height
    )
    if batch.content is not None:
        imported = replace(imported, sha256=keep(writer, batch.content), kept_bytes=len(batch.content))
    source = writer.record(imported)
    rows = rows.with_columns(
        source=pl.lit(source),
        reason=pl.when(_CORRECTS | (batch.kind.placed_at <= closed_us)).then(pl.lit(reason, pl.String)),
    )
    fields = encode(rows, [*LINEAGE_MEMBERS, *batch.kind.schema])
    writer.append_many(rows, pl.lit(batch.kind.name), fields)


def _new_versions(
    writer: Writer, kind: Kind, rows: pl.DataFrame, amend: Amendment | None, files: list[str | None]
) -> tuple[pl.DataFrame, list[Problem]]:
    """Return the rows that the ledger lacks, and their conflicts.

    Each row has the position that it `replaces`, and says whether it only `ends` that version.
    """
    values = list(kind.schema)
    filed = writer.filed_under(rows["key"])
    newest = filed.unique("key", keep="last")
    latest = newest.select("key", replaces="position", last_body="body")
    if kind.may_be_open:
        rows = without_overtaken(kind, rows, rows)
    rows = rows.with_columns(ends=False)
    if filed.height:
        reinstating = amend is not None and amend.reinstate
        known = _versions_in(kind, newest if reinstating else filed)
        rows = rows.join(known, on=values, how="anti", nulls_equal=True, maintain_order="left")
        if kind.may_be_open:
            rows = rows if reinstating else without_overtaken(kind, rows, known)
            rows = rows.with_columns(ends=endings(kind, rows, _versions_in(kind, newest)))
    problems: list[Problem] = []
    if rows["key"].n_unique() < rows.height:
        rows = rows.unique(values, keep="first", maintain_order=True)
        problems += _conflicts_within_import(kind, rows.filter(col("key").is_duplicated()), files)
    rows = rows.join(latest, on="key", how="left", maintain_order="left")
    if not (amend and amend.changes):
        problems += _conflicts_with_ledger(kind, rows.filter(_CORRECTS), files, amending=False)
    elif amend.as_of is not None:
        problems += _conflicts_with_ledger(
            kind, rows.filter(_CORRECTS, col("replaces") > amend.as_of), files, amending=True
        )
    return rows, problems


def _versions_in(kind: Kind, filed: pl.DataFrame) -> pl.DataFrame:
    """Return the measurements among filed events, decoded. Voids are left out."""
    return decode(kind, filed.filter(col("kind") != MeasurementVoided.kind)["body"])


def _differences(kind: Kind, row: Mapping[str, Any], other: Mapping[str, Any]) -> tuple[str, str]:
    """Return the fields in which two rows differ, as text with the first's values and text with the other's."""

    def shown(name: str, value: Any) -> str:
        if value is None:
            return f"{name} blank"
        if FIELDS[name].type == "time":
            return f"{name} {iso(to_datetime(value))}"
        return f"{name} {value:.15g}" if isinstance(value, float) else f"{name} {value}"

    names = [name for name in kind.schema if row[name] != other[name]]
    here, there = (", ".join(shown(name, values[name]) for name in names) for values in (row, other))
    return here, there


def _conflicts_within_import(kind: Kind, rows: pl.DataFrame, files: list[str | None]) -> Iterator[Problem]:
    """Yield a problem for each row that has an earlier row's identity, and other values."""
    first: dict[str, dict[str, Any]] = {}
    for row in (
        rows.with_columns(kind.ref).sort("key", maintain_order=True).head(MOST_LISTED).iter_rows(named=True)
    ):
        other = first.setdefault(row["key"], row)
        if other is not row:
            here, there = _differences(kind, row, other)
            place = f"{files[other['batch']] or 'the request'}, row {other['row']}"
            message = f"{kind.name} {row['ref']} has {here} here, but {there} in {place}"
            yield Problem(message, files[row["batch"]], row["row"])


def _conflicts_with_ledger(
    kind: Kind, rows: pl.DataFrame, files: list[str | None], amending: bool
) -> Iterator[Problem]:
    """Yield a problem for each row that differs from its recorded version.

    With `amending`, these are versions recorded after the amendment's author last looked.
    """
    listed = rows.with_columns(kind.ref).head(MOST_LISTED)
    held = decode(kind, listed["last_body"])
    for row, other in zip(listed.iter_rows(named=True), held.iter_rows(named=True), strict=True):
        if json.loads(row["last_body"])["kind"] == MeasurementVoided.kind:
            state = f"was voided at position {row['replaces']}"
        else:
            here, there = _differences(kind, row, other)
            state = f"has {here} here, but {there} in the ledger (position {row['replaces']})"
        message, file = f"{kind.name} {row['ref']} {state}", files[row["batch"]]
        if amending:
            yield Problem(f"{message}; to correct it, look at it again", file, row["row"])
        else:
            yield Problem(message, file, row["row"], remedies=(Remedy(Action.AMEND, "to correct it"),))
    if rows.height > listed.height:
        yield Problem(f"{rows.height - listed.height:,} more {kind.name} rows differ from the ledger")


def void(book: Book, position: int, author: str, reason: str) -> int:
    """Withdraw the measurement at `position`, which must be its latest version, and return the void's position."""
    reason = required_reason(reason)
    with book.store.writing(author) as writer:
        event = latest_version(writer, position)
        return writer.record(
            MeasurementVoided(measurement_key=event["key"], replaces=position, reason=reason)
        )
