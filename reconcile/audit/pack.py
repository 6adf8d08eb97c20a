"""An audit pack: one zip file from which a period can be verified and replayed on a machine that has no book.

It holds every event up to its checkpoint, since a balance rests on earlier stocks, samples and site facts.
"""

import hashlib
import json
import re
import tempfile
import zlib
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from datetime import date
from itertools import islice
from pathlib import Path
from typing import Any
from zipfile import ZIP_DEFLATED, BadZipFile, ZipFile

import polars as pl

from ledger.book import Book, Snapshot
from ledger.errors import RefusedError, StorageError
from ledger.events.administrative import DayReconciled, MeasurementsImported
from ledger.events.measurements import KINDS
from ledger.integrity.checkpoints import make_checkpoint
from ledger.integrity.proofs import check_document, inclusion_document
from ledger.integrity.signed_notes import Checkpoint, NotProvenError, read_checkpoint
from ledger.store import formats, merkle
from ledger.store.atomic_files import new_file
from ledger.store.cache import Cache
from ledger.store.log import Store
from ledger.store.schema import TABLES
from ledger.store.source_files import parts_of
from ledger.store.sqlite import Sqlite
from reconcile.audit.comparison import by_scope, mismatches
from reconcile.audit.old_figures import OldFigures
from reconcile.audit.replay import Replay, replay
from reconcile.balance.periods import Periods
from reconcile.closing.statements import Statement, statement
from reconcile.runs.daily_runs import current_runs

EVENTS, STATEMENT, CHECKPOINT = "events.jsonl", "statement.json", "checkpoint.txt"
_CARRIED = ("alarms", "prior_period_entries")
_EVENTS_PER_PAGE = 20_000
_LONGEST_MEMBER_BYTES = 64 << 20


@dataclass
class PackCheck:
    """What checking a pack showed. `sources` and `proofs` count those that were found right."""

    checkpoint: Checkpoint | None = None
    statement: Statement | None = None
    sources: int = 0
    proofs: int = 0
    replay: Replay = field(default_factory=Replay)
    faults: list[str] = field(default_factory=list)

    @property
    def ok(self) -> bool:
        """Whether the pack has no faults, and its runs and closes replay."""
        return not self.faults and self.replay.ok


def write_pack(book: Book, snapshot: Snapshot, first: date, last: date, path: Path) -> Checkpoint:
    """Write the period's audit pack to a new file, and return the checkpoint that signs it.

    The pack of a closed period ends at its close, and so shows nothing that came later.
    """
    found = statement(snapshot, first, last)
    if found.status == "closed":
        snapshot = snapshot.earlier(found.signatures[-1]["position"])
    checkpoint, log = make_checkpoint(book, snapshot.position), snapshot.log
    proven = [run.position for run in current_runs(snapshot, first, last)] + [
        each["position"] for each in found.signatures
    ]
    if path.exists():
        raise RefusedError(f"{path} exists, and a pack never replaces a file.")
    try:
        with new_file(path) as draft, ZipFile(draft, "w", ZIP_DEFLATED) as pack:
            with pack.open(EVENTS, "w", force_zip64=True) as lines:
                for page in log.pages(0, snapshot.position):
                    lines.write("".join(page["body"] + "\n").encode())
            for name, digest in _source_files(snapshot, first, last).items():
                with pack.open(name, "w", force_zip64=True) as source:
                    source.writelines(parts_of(log, digest))
            pack.writestr(STATEMENT, json.dumps(found.as_document(), indent=1, ensure_ascii=False))
            pack.writestr(CHECKPOINT, checkpoint.note)
            for position in proven:
                proof = inclusion_document(log, position, checkpoint)
                pack.writestr(f"proofs/{position}.json", json.dumps(proof))
    except OSError as error:
        raise StorageError(f"Cannot write {path}: {error.strerror}.") from error
    return checkpoint


def _source_files(snapshot: Snapshot, first: date, last: date) -> dict[str, str]:
    """Return, by its name in the pack, the SHA-256 of each kept file that gave the period a reading.

    Readings that were later amended or voided count too.
    """
    periods, records = Periods.spanning(snapshot.site_history.calendar, first, last), snapshot.versions
    span = {
        "low": periods.start_us,
        "high": periods.end_us + snapshot.site_history.at(periods.end_us).settings.dip_window_us,
    }
    positions = {
        position
        for kind in filter(records.has, KINDS.values())
        for position in records.query(
            f"SELECT DISTINCT source FROM {kind.name} WHERE {kind.placed_at_sql} BETWEEN $low AND $high",
            **span,
        ).to_series()
    }
    files = {}
    for position in sorted(positions):
        event = MeasurementsImported.from_stored(snapshot.log.event(position))
        if event.kept_bytes is not None and event.sha256:
            safe_name = re.sub(r"[^A-Za-z0-9._-]", "_", event.file or "")[-100:]
            files[f"sources/{event.sha256[:12]}-{safe_name}"] = event.sha256
    return files


def check_pack(path: Path, kept: Sequence[Checkpoint] = (), keys: Collection[str] = ()) -> PackCheck:
    """Return the result of verifying and replaying a pack. A damaged pack gives faults, and raises nothing.

    `kept` are checkpoints from elsewhere, which the pack's ledger must have grown from. If `keys` are given,
    one of them must have signed it.
    """
    result = PackCheck()
    try:
        with (
            ZipFile(path) as pack,
            tempfile.TemporaryDirectory() as name,
            closing(Sqlite(Path(name, "ledger"))) as database,
        ):
            if len(set(pack.namelist())) < len(pack.namelist()):
                raise NotProvenError("two of its files have one name")
            checkpoint = read_checkpoint(_read_member(pack, CHECKPOINT).decode())
            if keys and checkpoint.key not in keys:
                raise NotProvenError(f"its checkpoint is signed by another key, {checkpoint.key}")
            _verify_and_load(pack, database, checkpoint, kept)
            result.checkpoint, store = checkpoint, Store(database)
            _check_period(pack, Snapshot(store, Cache(Path(name, "cache"), store), checkpoint.size), result)
    except OSError as error:
        raise RefusedError(f"Cannot read {path}: {error.strerror}.") from error
    except NotProvenError as error:
        result.faults.append(str(error))
    except (BadZipFile, zlib.error, EOFError, NotImplementedError, KeyError, ValueError, TypeError) as error:
        result.faults.append(f"it is damaged, or no audit pack ({error})")
    return result


def _read_member(pack: ZipFile, name: str) -> bytes:
    with pack.open(name) as member:
        return member.read(_LONGEST_MEMBER_BYTES)


def _event_pages(pack: ZipFile) -> Iterator[list[bytes]]:
    """Yield the pack's events a page at a time, each as the bytes that were hashed."""
    with pack.open(EVENTS) as member:
        lines = iter(lambda: member.readline(_LONGEST_MEMBER_BYTES), b"")
        while page := [line.removesuffix(b"\n") for line in islice(lines, _EVENTS_PER_PAGE)]:
            yield page


def _verify_and_load(
    pack: ZipFile, database: Sqlite, checkpoint: Checkpoint, kept: Sequence[Checkpoint]
) -> None:
    """Check the pack's events against the checkpoints, and then load them into an empty database.

    No event is parsed until all of them have been shown to be those that the checkpoint signs.
    """
    leaves = [merkle.leaf_hash(body) for page in _event_pages(pack) for body in page]
    for each in (checkpoint, *kept):
        tree = merkle.GrowingTree()
        tree.extend(leaves[: each.size], lowest_level=64)
        if tree.root != each.root or (each is checkpoint and each.size != len(leaves)):
            which = "its own checkpoint" if each is checkpoint else f"your checkpoint of {each.size} events"
            raise NotProvenError(f"its {len(leaves)} events do not bear out {which}")
    envelope, done = pl.Struct({"position": pl.Int64, "kind": pl.String, "key": pl.String}), 0
    with database.writing() as connection:
        formats.create_tables(database, connection)
        for page in _event_pages(pack):
            bodies = pl.Series(page).cast(pl.String)
            rows = bodies.str.json_decode(envelope).struct.unnest().iter_rows()
            hashes = leaves[done : done + len(page)]
            database.insert(
                connection,
                TABLES["events"],
                ((*row, *rest) for row, *rest in zip(rows, bodies, hashes, strict=True)),
            )
            done += len(page)


def _check_statement(given: dict[str, Any], found: Statement, snapshot: Snapshot, result: PackCheck) -> None:
    """Compare the pack's statement with the one that its events give.

    That of an open period was worked out by the release that wrote the pack, so under an older method it is judged
    as an old close is. It cannot claim a method older than that of the last day's run.
    """
    given = {"method_version": 1, **given, "rows": by_scope(given["rows"])}
    expected = found.as_document() | {"rows": by_scope(found.rows)}
    # The packs of earlier releases lack these, but a close that has stored them must show them.
    if not (found.status == "closed" and found.close and found.close.signed.alarms is not None):
        given = {name: expected[name] for name in _CARRIED} | given
    run = snapshot.log.read_outermost(DayReconciled, snapshot.position, last=True)
    version = max(given["method_version"], run.method_version if run else 1)
    if version < found.method_version:
        old = OldFigures.of_statement(given["rows"], snapshot, version, (found.first, found.last))
        differing = list(mismatches(given["rows"], expected["rows"]))
        result.replay.compare("the pack's statement", snapshot.position, version, differing, old)
        given |= {
            name: expected[name] for name in ("method_version", "rows", "notes", "fingerprint", *_CARRIED)
        }
    wrong = islice(mismatches(given, expected), 5)
    result.faults += [f"{STATEMENT} is not what the events give: {each}" for each in wrong]


def _check_period(pack: ZipFile, snapshot: Snapshot, result: PackCheck) -> None:
    """Check the pack's statement, source files and proofs against its events, replay them, and fill in `result`."""
    given = json.loads(_read_member(pack, STATEMENT))
    first, last = date.fromisoformat(given["first"]), date.fromisoformat(given["last"])
    result.statement = statement(snapshot, first, last)
    result.replay = replay(snapshot, first, last)
    _check_statement(given, result.statement, snapshot, result)
    expected = _source_files(snapshot, first, last)
    result.faults += [f"{name} is missing" for name in expected.keys() - set(pack.namelist())]
    for name in sorted(set(pack.namelist()) - {EVENTS, STATEMENT, CHECKPOINT}):
        if name in expected:
            with pack.open(name) as source:
                is_sound = hashlib.file_digest(source, "sha256").hexdigest() == expected[name]  # type: ignore[call-overload]
            result.sources += is_sound
        elif is_sound := name.startswith("proofs/") and name.endswith(".json"):
            is_sound = check_document(json.loads(_read_member(pack, name))).checkpoint == result.checkpoint
            result.proofs += is_sound
        if not (is_sound or name.endswith("/")):
            result.faults.append(f"{name} is not what the ledger vouches for")
