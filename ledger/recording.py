"""Appends measurements and their corrections. A repeat is harmless, and a contradiction is refused."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import polars as pl

from ledger import conflicts
from ledger.book import Book, site_history
from ledger.closed_periods import closed_until
from ledger.errors import ConflictError, Problem, RefusedError
from ledger.events.administrative import (
    AdministrativeEvent,
    MeasurementsImported,
    MeasurementVoided,
    read_administrative,
)
from ledger.events.checks import Batch, problems_in
from ledger.events.encoding import decode, encode
from ledger.events.envelope import LINEAGE_MEMBERS
from ledger.events.measurements import METER_TICKET, STATED_NET, Kind
from ledger.events.times import MIN_TIME_US
from ledger.imports import Import, find_import, imports
from ledger.open_entries import endings, without_overtaken
from ledger.references import latest_version
from ledger.rereadings import earlier_readings, keys_in_force
from ledger.site.history import SiteHistory
from ledger.site.renames import replaced
from ledger.store.log import Writer
from ledger.store.source_files import keep
from ledger.withdrawing import Withdrawn, forgetting_withdrawn, withdraw

col = pl.col

# Of the rows that `_new_versions` returns. The ending of an open entry replaces a version too, but corrects nothing,
# and nor does a row that follows the withdrawal of its import.
_CORRECTS = col("replaces").is_not_null() & ~col("is_news")
_CONFLICTING = "Some rows conflict with the books, and nothing was recorded."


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
    found = [
        problem for batch in batches for problem in problems_in(_with_present_ids(batch, history), history)
    ]
    problems = [*earlier, *(p for p in found if (p.file, p.row, p.column) not in unread)]
    if problems:
        problems.sort(key=lambda problem: (problem.file or "", problem.row or 0))
        raise RefusedError("The measurements were refused, and nothing was recorded.", problems)


def _with_present_ids(batch: Batch, history: SiteHistory) -> Batch:
    return (
        replace(batch, rows=replaced(batch.rows, history.renames.to_present(batch.kind)))
        if history.renames
        else batch
    )


def record(
    book: Book,
    batches: Sequence[Batch],
    author: str,
    amend: Amendment | None = None,
    dry_run: bool = False,
    accompanying: Sequence[AdministrativeEvent] = (),
    distinct: bool = False,
) -> Receipt:
    """Record all batches in one transaction, or none, and return the counts.

    Raises RefusedError for malformed rows, and ConflictError for rows that contradict each other, the ledger or a
    closed period. `accompanying` are events that go with the import, such as which rows were left out; a mere
    repeat of one is not recorded. A dry run checks and counts, and appends nothing. `distinct` lets a file that was
    imported before be booked again, read another way.
    """
    with book.store.writing(author) as writer:
        receipt = append_batches(writer, batches, amend, dry_run, distinct)
        if dry_run:
            writer.discard()
        for event in () if dry_run else accompanying:
            _record_unless_repeated(writer, event)
        return replace(receipt, position=writer.position)


def append_batches(
    writer: Writer,
    batches: Sequence[Batch],
    amend: Amendment | None,
    dry_run: bool = False,
    distinct: bool = False,
) -> Receipt:
    """Do as `record` does, within a transaction. After a dry run, the caller discards that."""
    reason = required_reason(amend.reason) if amend else None
    history = site_history(writer, writer.position)
    refuse_malformed(batches, history)
    batches = [
        replace(each, rows=history.renames.as_stored(each.kind, _with_present_ids(each, history).rows))
        for each in batches
    ]
    if not distinct:
        _replace_earlier_readings(writer, batches, amend)
    new_rows: dict[int, pl.DataFrame] = {}
    problems: list[Problem] = []
    for kind in dict.fromkeys(batch.kind for batch in batches):
        rows = pl.concat(
            batch.rows.select(*kind.schema, "row", kind.key, batch=pl.lit(n))
            for n, batch in enumerate(batches)
            if batch.kind is kind
        )
        rows, found = _new_versions(writer, kind, rows, amend, batches)
        problems += found
        new_rows.update({n: part for (n,), part in rows.partition_by("batch", as_dict=True).items()})
    closed_us = _closed_until_us(writer, history)
    for n, rows in () if reason or closed_us == MIN_TIME_US else new_rows.items():
        problems += conflicts.with_closes(
            batches[n].kind, rows.filter(~_CORRECTS), batches[n].file, closed_us
        )
    if problems:
        raise ConflictError(_CONFLICTING, problems)
    for n, rows in () if dry_run else sorted(new_rows.items()):
        _append_batch(writer, batches[n], rows, reason, closed_us)
    new = sum(rows.height for rows in new_rows.values())
    amended = sum(rows.select(_CORRECTS.sum()).item() for rows in new_rows.values())
    repeats = sum(batch.rows.height for batch in batches) - new
    return Receipt(new - amended, repeats, amended, writer.position)


def _replace_earlier_readings(writer: Writer, batches: Sequence[Batch], amend: Amendment | None) -> None:
    """Withdraw each import that read the same file another way. Without an amendment, refuse to book both."""
    earlier = list(earlier_readings(writer, batches))
    if not (amend and amend.changes):
        if doubled := [each.problem for each in earlier if each.is_doubled]:
            raise ConflictError(_CONFLICTING, doubled)
        return
    for each in earlier:
        withdraw(writer, each.imported, amend.reason.strip())
        if corrected := keys_in_force(writer, each.stale["key"])["key"].to_list():
            message = "was corrected after this file's earlier import, and would count twice; void it first"
            raise ConflictError(
                _CONFLICTING,
                (Problem(f"{' '.join(key.split('|')).strip()} {message}", each.file) for key in corrected),
            )


def _record_unless_repeated(writer: Writer, event: AdministrativeEvent) -> None:
    """Append the event, unless the newest one under its key says the same."""
    earlier = writer.events_between(event.key, event.key, writer.position)
    if not (earlier and read_administrative(earlier[-1]) == event):
        writer.record(event)


def _closed_until_us(writer: Writer, history: SiteHistory) -> int:
    """Return the end of the last closed day, or MIN_TIME_US if none is closed."""
    day = closed_until(writer, writer.position)
    return history.calendar.end_us(day) if day else MIN_TIME_US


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
    writer: Writer, kind: Kind, rows: pl.DataFrame, amend: Amendment | None, batches: Sequence[Batch]
) -> tuple[pl.DataFrame, list[Problem]]:
    """Return the rows that the ledger lacks, and their conflicts.

    Each row has the position that it `replaces`, and says whether it `is_news` even so, and corrects nothing.
    """
    values, files = list(kind.schema), [batch.file for batch in batches]
    filed = writer.filed_under(rows["key"])
    newest = filed.unique("key", keep="last")
    latest = newest.select("key", replaces="position", last_body="body")
    if kind.may_be_open:
        rows = without_overtaken(kind, rows, rows)
    rows = rows.with_columns(is_news=False)
    if filed.height:
        remembered, vacant = forgetting_withdrawn(writer, filed)
        reinstating = amend is not None and amend.reinstate
        known = _versions_in(kind, newest if reinstating else remembered)
        rows = rows.join(known, on=values, how="anti", nulls_equal=True, maintain_order="left")
        if kind is METER_TICKET:
            # A ticket that was recorded without its printed net is the same ticket.
            bare, booked = (
                known.filter(col(STATED_NET[0]).is_null()),
                [n for n in values if n not in STATED_NET],
            )
            rows = rows.join(bare, on=booked, how="anti", nulls_equal=True, maintain_order="left")
        if kind.may_be_open:
            rows = rows if reinstating else without_overtaken(kind, rows, known)
            rows = rows.with_columns(is_news=endings(kind, rows, _versions_in(kind, newest)))
        rows = rows.with_columns(col("is_news") | col("key").is_in(vacant.implode()))
    problems: list[Problem] = []
    if rows["key"].n_unique() < rows.height:
        rows = rows.unique(values, keep="first", maintain_order=True)
        problems += conflicts.within_import(kind, rows.filter(col("key").is_duplicated()), files)
    rows = rows.join(latest, on="key", how="left", maintain_order="left")
    changed = rows.filter(_CORRECTS) if filed.height else rows.clear()
    if changed.is_empty():
        return rows, problems
    # A correction of the very version that its author looked at, or of the same file's, is no other load.
    is_reused = conflicts.reuses_number(kind, changed) & ~_is_of_same_file(writer, changed, batches)
    if is_reused.any() and not (amend and amend.as_of is not None):
        problems += conflicts.with_reused_numbers(kind, changed.filter(is_reused), files)
        changed = changed.filter(~is_reused)
    if not (amend and amend.changes):
        problems += conflicts.with_ledger(kind, changed, files, amending=False)
    elif amend.as_of is not None:
        problems += conflicts.with_ledger(
            kind, changed.filter(col("replaces") > amend.as_of), files, amending=True
        )
    return rows, problems


def _is_of_same_file(writer: Writer, changed: pl.DataFrame, batches: Sequence[Batch]) -> pl.Series:
    """Return which rows replace a version that came from one of the batches' own files."""
    hashes = set(filter(None, (batch.provenance.get("sha256") for batch in batches)))
    sources = [
        str(at)
        for sha256 in hashes
        for each in imports(writer, writer.position, sha256)
        for at in each.sources
    ]
    return changed["last_body"].str.json_path_match("$.source").is_in(sources).fill_null(False)


def _versions_in(kind: Kind, filed: pl.DataFrame) -> pl.DataFrame:
    """Return the measurements among filed events, decoded. Voids are left out."""
    return decode(kind, filed.filter(col("kind") != MeasurementVoided.kind)["body"])


def void(book: Book, position: int, author: str, reason: str) -> int:
    """Withdraw the measurement at `position`, which must be its latest version, and return the void's position."""
    reason = required_reason(reason)
    with book.store.writing(author) as writer:
        event = latest_version(writer, position)
        return writer.record(
            MeasurementVoided(measurement_key=event["key"], replaces=position, reason=reason)
        )


def void_import(
    book: Book, name: str, author: str, reason: str, dry_run: bool = False
) -> tuple[Import, Withdrawn]:
    """Withdraw the import that a number, a file's name or a hash names. Return it, and the counts."""
    reason = required_reason(reason)
    with book.store.writing(author) as writer:
        imported = find_import(writer, writer.position, name)
        return imported, withdraw(writer, imported, reason, dry_run)
