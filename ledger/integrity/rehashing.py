"""Rebuilds the tree from the events' bytes alone, a page at a time, and compares all that is stored beside them."""

import json
from collections.abc import Collection, Iterable
from datetime import datetime
from hashlib import sha256
from typing import Any

from sqlalchemy import Connection, func, select
from sqlmodel import col

from ledger.events.administrative import CheckpointSigned, ClockCorrected, MeasurementsImported
from ledger.events.envelope import StoredEvent
from ledger.events.times import to_us
from ledger.integrity.results import MOST_FAULTS, IntegrityFault, Verification
from ledger.integrity.signed_notes import NotProvenError, open_note
from ledger.integrity.stored_hashes import StoredHashes
from ledger.store import merkle, source_files
from ledger.store.database import DamagedError, Database
from ledger.store.log import LOWEST_STORED_LEVEL, Log
from ledger.store.schema import TABLES, Commit, EventRow, FilePart

_PAGE = 20_000
_READ_IN_FULL = {each.kind.encode() for each in (MeasurementsImported, CheckpointSigned, ClockCorrected)}
# JSON escapes these, so a row that has one is never spelt as its body is.
_QUOTE, _BACKSLASH = b'"\\'
# Begins no JSON member, so the first event is always parsed.
_NO_STAMP = b"\x00"


class _BadEventError(Exception):
    """An event is missing or does not match its row or its hash. The message says how."""


class Rehashing:
    """A pass over a whole ledger. It stops at the first bad event, since no later hash can then be judged."""

    def __init__(self, database: Database, log: Log, keys: Collection[str] = ()) -> None:
        self.verification = Verification()
        self.tree = merkle.GrowingTree()
        self.head = 0
        # Recomputed, for the sizes that were asked for.
        self.roots: dict[int, bytes] = {}
        self._database, self._log, self._keys = database, log, keys
        self._leaves: list[bytes] = []
        self._stored = StoredHashes(log, self.verification)
        self._files: set[str] = set()
        # The transaction in hand: its time, and how its events spell that.
        self._recorded_at_us: int | None = None
        self._stamp = _NO_STAMP
        self._fell_at: int | None = None  # where it began, while its time is too early and unexplained
        self._tail_is_cut = False
        # The size of the last recorded checkpoint that held.
        self._signed = 0

    def run(self, sizes: Iterable[int] = ()) -> None:
        """Check every event, filling in `verification`, and keep in `roots` the root at each of these sizes."""
        # One statement, so that a writer cannot commit between the figures.
        counted = ("commits", "tree_nodes", "files")
        figures = (func.min(EventRow.position), func.max(EventRow.position), func.max(Commit.position))
        [(first, head, committed, *counts)] = self._log.rows(
            select(
                *(select(figure).scalar_subquery() for figure in figures),
                *(select(func.count()).select_from(TABLES[name]).scalar_subquery() for name in counted),
            )
        )
        self.head = head = head or 0
        self._tail_is_cut = head == 0 or (isinstance(committed, int) and committed > head)
        if first is not None and first < 1:
            self.verification.add(
                IntegrityFault("events", f"there is a row at position {first}, before the first event", first)
            )
        stops = sorted(sizes)
        while self.tree.size < head:
            after = self.tree.size
            last = min(after + _PAGE, head, *(size for size in stops if size > after))
            if not self._check_page(after, last, head) or len(self.verification.faults) >= MOST_FAULTS:
                break
            if last in stops:
                self.roots[last] = self.tree.root
        else:
            self._check_end(head, committed or 0, dict(zip(counted, counts, strict=True)))
        self._stored.place_disagreements()
        self.verification.events = self.tree.size

    def _check_page(self, after: int, last: int, head: int) -> bool:
        """Check a page of events with their commits and nodes, and return whether all its events were good."""
        with self._log.connect() as connection:
            rows = self._stored_rows(connection, after, last)
            unindexed = self._database.first_unindexed(connection, after, last)
        if unindexed:
            self.verification.add(
                IntegrityFault("events", "the index of keys hides this event from look-ups", unindexed)
            )
        try:
            self._check_events(rows, after, last)
        except _BadEventError as error:
            self._grow()
            self.verification.add(
                IntegrityFault("events", f"{error}; nothing after it was checked", self.tree.size + 1)
            )
        self._grow()
        if self.tree.size == head and not self._tail_is_cut:
            self._end_transaction()
        # Whether a transaction ends with the page only shows on the next one.
        self._stored.compare_commits(after, self.tree.size if self.tree.size == head else self.tree.size - 1)
        self._stored.compare_nodes()
        return self.tree.size == last

    def _stored_rows(self, connection: Connection, after: int, last: int) -> list[Any]:
        """Return the rows of a range with their texts as bytes, so that even invalid UTF-8 is hashed as stored."""
        texts = ", ".join(map(self._database.text_bytes.format, ("kind", "key", "body")))
        result = connection.exec_driver_sql(
            f"SELECT position, {texts}, {self._database.binary_bytes.format('leaf_hash')} FROM events "
            f"WHERE position > {after:d} AND position <= {last:d} ORDER BY position"
        )
        with result:
            return list(result.cursor.fetchall())

    def _check_events(self, rows: list[Any], after: int, last: int) -> None:
        """Take the leaf of each event in turn. Raises _BadEventError at the first bad one."""
        for expected, (position, kind, key, body, leaf) in enumerate(rows, after + 1):
            if position != expected:
                raise _BadEventError("this event is missing")
            if body is None or kind is None or key is None:
                raise _BadEventError("a column of this event is not text")
            if sha256(b"\x00" + body).digest() != leaf:
                raise _BadEventError("this event does not match its hash")
            # Most events begin just as their row and the event before them predict, and need no parsing.
            if (
                not body.startswith(
                    b'{"position":%d,"kind":"%b","key":"%b",%b' % (position, kind, key, self._stamp)
                )
                or kind in _READ_IN_FULL
                or _QUOTE in (names := kind + key)
                or _BACKSLASH in names
            ):
                self._read_in_full(position, kind, key, body)
            self._leaves.append(leaf)
        if len(rows) < last - after:
            raise _BadEventError("this event is missing")

    def _read_in_full(self, position: int, kind: bytes, key: bytes, body: bytes) -> None:
        """Parse an event, compare it with its row, note a new transaction, and check a checkpoint or a kept file."""
        try:
            event = json.loads(body.decode())
            says = {
                "position": event["position"],
                "kind": event["kind"].encode(),
                "key": event["key"].encode(),
            }
            recorded_at_us = to_us(datetime.fromisoformat(event["recorded_at"]))
            stamp = f'"version":{event["version"]},"recorded_at":"{event["recorded_at"]}"'.encode()
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
            raise _BadEventError("this row's body is not an event") from None
        for name, value in (("position", position), ("kind", kind), ("key", key)):
            if says[name] != value:
                raise _BadEventError(
                    f"the event in this row gives its {name} as {event[name]!r}, and the row differs"
                )
        if self._recorded_at_us is not None and recorded_at_us != self._recorded_at_us:
            has_fallen = recorded_at_us < self._recorded_at_us
            self._end_transaction()
            self._fell_at = position if has_fallen else None
        self._recorded_at_us, self._stamp = recorded_at_us, stamp
        # Not through the models: an event that was tampered with can have any shape, and must still be reported.
        if event["kind"] == CheckpointSigned.kind:
            self._check_checkpoint(event)
        elif (
            event["kind"] == ClockCorrected.kind and self._fell_at and event.get("last") == self._fell_at - 1
        ):
            self.verification.clock_corrections.append(position)
            self._fell_at = None
        elif event["kind"] == MeasurementsImported.kind and "kept_bytes" in event:
            self._check_file(str(event.get("sha256")), position)

    def _grow(self) -> None:
        """Add the leaves taken so far to the tree."""
        self._stored.nodes |= self.tree.extend(self._leaves, LOWEST_STORED_LEVEL)
        self._leaves = []

    def _end_transaction(self) -> None:
        """Note the time and the root that the table of commits must hold at the present size."""
        self._grow()
        if self._fell_at:
            message = "this event says that it was recorded before the one that precedes it"
            self.verification.add(IntegrityFault("events", message, self._fell_at))
        self._stored.commits[self.tree.size] = (self._recorded_at_us or 0, self.tree.root)

    def _check_checkpoint(self, event: StoredEvent) -> None:
        """Count a recorded checkpoint if it signs the events before it, and else note a fault."""
        self._grow()
        position, signers = event["position"], self.verification.signers
        try:
            checkpoint = open_note(str(event.get("note")))
        except NotProvenError as error:
            return self.verification.add(IntegrityFault("checkpoint", str(error), position))
        if self._keys and checkpoint.key not in self._keys:
            return self.verification.add(
                IntegrityFault("checkpoint", f"it is signed by another key, {checkpoint.key}", position)
            )
        if (checkpoint.size, checkpoint.root) != (self.tree.size, self.tree.root):
            if any(
                fault.part == "checkpoint" and fault.position == self._signed + 1
                for fault in self.verification.faults
            ):
                return None  # every later checkpoint fails for the same reason
            message = (
                f"the events up to {self.tree.size} are not those that the checkpoint at {position} signed"
            )
            # Only a signature counts here: whoever rewrote the events could rewrite the stored roots too.
            return self.verification.add(IntegrityFault("checkpoint", message, self._signed + 1))
        self._signed = checkpoint.size
        self.verification.checkpoints += 1
        signers[checkpoint.key] = signers.get(checkpoint.key, 0) + 1
        return None

    def _check_file(self, digest: str, position: int) -> None:
        """Count a kept file if it matches its hash and belongs to the import that first names it, and else note a
        fault.
        """
        if digest in self._files:
            return None
        places = [
            at
            for (at,) in self._log.rows(select(col(FilePart.position)).where(col(FilePart.sha256) == digest))
        ]
        self._files.add(digest)
        self._stored.rows_seen["files"] += len(places)
        try:
            parts = sum(1 for _ in source_files.parts_of(self._log, digest))
        except DamagedError as error:
            return self.verification.add(IntegrityFault("files", error.summary, position))
        if places != [position] * parts:
            return self.verification.add(
                IntegrityFault("files", f"the rows of the kept file {digest} were altered", position)
            )
        self.verification.files += 1
        return None

    def _check_end(self, head: int, committed: Any, counts: dict[str, int]) -> None:
        """Note a fault if the last events were cut off, or if rows remain that belong to no event."""
        if self._tail_is_cut:
            self.verification.add(
                IntegrityFault(
                    "events", f"the events end at {head}, and commits run to {committed}", head + 1
                )
            )
        for part in ("commits", "tree_nodes", "files"):
            if (stray := counts[part] - self._stored.rows_seen[part]) > 0 and not self.verification.faults:
                self.verification.add(
                    IntegrityFault(part, f"{stray} of the rows in {part} belong to no event")
                )
