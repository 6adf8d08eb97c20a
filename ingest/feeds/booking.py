"""Book what is new or changed in a feed's table, and say why any other row is held back."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import polars as pl

from ingest.feeds.comparing import Fate, with_fates
from ingest.feeds.reading import ReadTable
from ingest.feeds.replies import FIRST_ROW, Table
from ledger.book import Snapshot
from ledger.errors import Problem
from ledger.events.checks import Batch
from ledger.events.fields import FIELDS
from ledger.events.measurements import Kind
from ledger.events.times import iso, to_datetime
from ledger.recording import Amendment, Receipt, append_batches
from ledger.remedies import Action, Remedy
from ledger.store.log import Writer

col = pl.col

Compared = list[tuple[Batch, pl.DataFrame]]

_BOOKED = [Fate.NEW.value, Fate.CHANGED.value]
_WHY_HELD = {
    Fate.TWICE: Problem("the reply has it more than once, with different values"),
    Fate.OVERRULED: Problem("a person or another source entered, corrected or voided it, and that stands"),
    Fate.WITHDRAWN: Problem("its import was voided", remedies=(Remedy(Action.REASON, "to book it again"),)),
    Fate.REUSED: Problem(
        "the ledger has that number for another load, over a week apart",
        remedies=(Remedy(Action.SET, "if the counter has restarted", "series", ("NAME",)),),
    ),
    Fate.CLOSED: Problem("it would change a closed period", remedies=(Remedy(Action.REASON, "to book it"),)),
}


@dataclass
class Booked:
    """A table's counts, its rows that were held back, and in a dry run each row that would be booked.

    A row that was held back is named by its content, since its number changes from one pull to the next.
    """

    receipt: Receipt
    held_back: list[Problem] = field(default_factory=list)
    would_book: list[dict[str, Any]] = field(default_factory=list)


def compare_table(snapshot: Snapshot, feed: str, read: ReadTable) -> Compared:
    """Return each batch with the fates of its sound rows.

    It needs no lock. Most rows of a pull are known, and writers need not wait while that is found out.
    """
    # Whoever booked an implausible reading has vouched for it.
    bad = [each.row for each in read.problems if all(r.action is not Action.TRUST for r in each.remedies)]
    compared = []
    for batch in read.batches:
        kind = batch.kind
        rows = snapshot.site_history.renames.as_stored(kind, batch.rows.filter(~col("row").is_in(bad)))
        compared.append((batch, with_fates(snapshot.log, feed, kind, rows.with_columns(kind.key))))
    return compared


def book_table(
    writer: Writer,
    feed: str,
    read: ReadTable,
    earlier: Compared,
    closed_us: int,
    reason: str | None,
    dry_run: bool,
) -> Booked:
    """Append the table's new and changed rows, and return the outcome. A `reason` is a person's word to insist.

    Rows that were not known in the `earlier` comparison are compared again, now that nobody else can write.
    """
    is_known, compared = col("fate") == Fate.KNOWN.value, []
    for batch, rows in earlier:
        rest = rows.filter(~is_known).select("row", "key", *batch.kind.schema)
        judged = with_fates(writer, feed, batch.kind, rest, closed_us, bool(reason))
        compared.append((batch, pl.concat([rows.filter(is_known), judged])))
    known = {row for _, rows in compared for row in rows.filter(is_known)["row"]}
    known -= {row for _, rows in compared for row in rows.filter(~is_known)["row"]}
    problems = [each for each in read.problems if each.row not in known]
    refused = [each.row for each in problems]
    compared = [(batch, rows.filter(~col("row").is_in(refused))) for batch, rows in compared]
    news = [(batch, rows.filter(col("fate").is_in(_BOOKED))) for batch, rows in compared]
    batches = _with_kept_file(feed, read.table, known, [(b, rows) for b, rows in news if rows.height])
    amend = Amendment(reason or f"changed in the feed {feed}", reinstate=True)
    receipt = append_batches(writer, batches, amend, dry_run, distinct=True)
    repeats = sum(rows.filter(is_known).height for _, rows in compared)
    held_back = [_by_content(read.table, each) for each in problems]
    held_back += (each for batch, rows in compared for each in _held_back(batch.kind, rows))
    return Booked(
        replace(receipt, already_recorded=receipt.already_recorded + repeats),
        list(dict.fromkeys(held_back)),
        [each for batch, rows in news if dry_run for each in _described(batch.kind, rows)],
    )


def _with_kept_file(feed: str, table: Table, known: set[int], news: Compared) -> list[Batch]:
    """Return the batches with the file to keep: the table, less the rows that the ledger has already.

    Otherwise every pull would store the open period again.
    """
    if not news:
        return []
    kept = [row for row in range(FIRST_ROW, FIRST_ROW + len(table.lines)) if row not in known]
    content = replace(table, lines=[table.lines[row - FIRST_ROW] for row in kept]).as_csv()
    renumbered = col("row").replace_strict(kept, list(range(FIRST_ROW, FIRST_ROW + len(kept))))
    batches = []
    for batch, rows in news:
        provenance = {**batch.provenance, "feed": feed, "sha256": hashlib.sha256(content).hexdigest()}
        rows = rows.select(renumbered, *batch.kind.schema)
        batches.append(replace(batch, rows=rows, provenance=provenance, content=content))
    return batches


def _by_content(table: Table, problem: Problem) -> Problem:
    line = table.lines[max((problem.row or 0) - FIRST_ROW, 0)]
    return replace(problem, file=f"the row “{', '.join(line)[:120]}”", row=None)


def _described(kind: Kind, rows: pl.DataFrame) -> Iterator[dict[str, Any]]:
    """Yield each row's reference and values, with what the ledger has for those that differ."""
    for row in rows.with_columns(kind.ref).iter_rows(named=True):
        held = json.loads(row["last_body"] or "{}")
        values = {name: _as_stored(name, row[name]) for name in kind.schema}
        yield {
            "kind": kind.name,
            "ref": row["ref"],
            "change": row["fate"],
            "values": {name: value for name, value in values.items() if value is not None},
            "was": _differing(values, held) if held.get("kind") == kind.name else {},
        }


def _as_stored(name: str, value: Any) -> Any:
    return iso(to_datetime(value)) if value is not None and FIELDS[name].type == "time" else value


def _differing(values: Mapping[str, Any], held: Mapping[str, Any]) -> dict[str, Any]:
    return {name: held.get(name) for name, value in values.items() if held.get(name) != value}


def differences(row: Mapping[str, Any]) -> str:
    """Return in words how a row that would be booked, or was held back, differs from the ledger's."""
    return "; ".join(
        f"{name} {row['values'].get(name, 'blank')} where the ledger has {'none' if was is None else was}"
        for name, was in row["was"].items()
    )


def _held_back(kind: Kind, rows: pl.DataFrame) -> Iterator[Problem]:
    for row in _described(kind, rows.filter(col("fate").is_in([fate.value for fate in _WHY_HELD]))):
        changed = differences(row)
        yield replace(
            _WHY_HELD[row["change"]], file=f"{kind.name} {row['ref']}" + f" ({changed})" * bool(changed)
        )
