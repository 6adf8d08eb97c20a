"""The event log: read by position or by key, and appended to under one lock."""

import base64
import json
import logging
import os
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from datetime import UTC, date, datetime
from typing import Any, TypeVar

import numpy as np
import polars as pl
from sqlalchemy import Connection, func, insert, select
from sqlmodel import col

from ledger.errors import NotFoundError, RefusedError
from ledger.events.administrative import AdministrativeEvent, RunEvent, read_administrative
from ledger.events.envelope import EVENT_VERSION, StoredEvent
from ledger.events.times import iso, to_datetime, to_us
from ledger.store import formats, merkle
from ledger.store.clock import next_stamp
from ledger.store.database import RUN_VERIFY, DamagedError, Database, most_variables
from ledger.store.schema import TABLES, Commit, EventRow, TreeNode
from ledger.threads import in_threads

# Subtrees of fewer than 2**8 leaves are rehashed from their leaves: storing them would double the rows.
LOWEST_STORED_LEVEL = 8

_PAGE = 50_000
_KEYS_PER_QUERY = 10_000
_ROW = {"position": pl.Int64, "kind": pl.String, "key": pl.String, "body": pl.String}
_SELECT_ROWS = select(col(EventRow.position), col(EventRow.kind), col(EventRow.key), col(EventRow.body))

Clock = Callable[[], datetime]
_Model = TypeVar("_Model", bound=AdministrativeEvent)
_Built = TypeVar("_Built")
_RunModel = TypeVar("_RunModel", bound=RunEvent)


def system_clock() -> datetime:
    """Return the present time in UTC."""
    return datetime.now(UTC)


def text_between(column: Any, first: str, last: str) -> Any:
    """Return the condition that a text column lies in an inclusive range.

    PostgreSQL does not parse BETWEEN with the collation that SQLAlchemy puts on these columns' bounds.
    """
    return (column >= first) & (column <= last)


class Log:
    """Reads a ledger. Frames have the columns position, kind, key and body, which is the event's JSON.

    A range given by `after` and `last` excludes the first position and includes the second.
    """

    def __init__(self, connect: Callable[[], AbstractContextManager[Connection]]) -> None:
        self.connect = connect
        # For each builder given to `built`: the bodies that it last had, and its result.
        self._built: dict[object, tuple[list[str], Any]] = {}

    def rows(self, query: Any) -> list[Any]:
        """Return every row of a query."""
        with self.connect() as connection:
            return list(connection.execute(query).all())

    def _frame(self, query: Any) -> pl.DataFrame:
        with self.connect() as connection:
            # Straight from the driver: wrapping each row would double the time of a long read.
            result = connection.execute(query)
            rows = result.cursor.fetchall()
            result.close()
        return pl.DataFrame(rows, schema=_ROW, orient="row")

    def head(self) -> int:
        """Return the position of the last event, or 0 if there is none."""
        return int(self.rows(select(func.max(EventRow.position)))[0][0] or 0)

    def position_at(self, moment: datetime) -> int:
        """Return the position of the last event committed by that time, or 0 if there was none."""
        earlier = select(col(Commit.position)).where(col(Commit.recorded_at_us) <= to_us(moment))
        rows = self.rows(earlier.order_by(col(Commit.position).desc()).limit(1))
        return int(rows[0][0]) if rows else 0

    def pages(self, after: int, last: int, kinds: Collection[str] | None = None) -> Iterator[pl.DataFrame]:
        """Yield the events in a range, in ledger order and in pages, because a long read would hold up a writer's
        commit.
        """
        query = _SELECT_ROWS if kinds is None else _SELECT_ROWS.where(col(EventRow.kind).in_(kinds))
        for start in range(after, last, _PAGE):
            page = col(EventRow.position).between(start + 1, min(start + _PAGE, last))
            yield self._frame(query.where(page).order_by(col(EventRow.position)))

    def lines(self, after: int, last: int, kinds: Collection[str]) -> Iterator[tuple[str, bytes]]:
        """Yield each kind in a range with its bodies as JSON Lines, in no set order.

        No row becomes a Python object.
        """
        in_range, kind = col(EventRow.position).between(after + 1, last), col(EventRow.kind)
        for (name,) in self.rows(select(kind).distinct().where(in_range, kind.in_(kinds))):
            joined = select(func.aggregate_strings(col(EventRow.body), "\n")).where(in_range, kind == name)
            yield name, self.rows(joined)[0][0].encode()

    def filed_under(self, keys: pl.Series) -> pl.DataFrame:
        """Return every version of each key, in ledger order."""
        found = [pl.DataFrame(schema=_ROW)]
        keys = keys.unique().sort() if len(keys) and self._holds_any_between(keys) else keys.clear()
        with self.connect() as connection:
            step = min(_KEYS_PER_QUERY, most_variables(connection))
        for start in range(0, len(keys), step):
            if self._holds_any_between(some := keys.slice(start, step)):
                found.append(self._frame(_SELECT_ROWS.where(col(EventRow.key).in_(some.to_list()))))
        return pl.concat(found).sort("position")

    def _holds_any_between(self, keys: pl.Series) -> bool:
        """Return whether any event's key lies between the least and the greatest of these.

        New tickets mostly lie beyond all old ones, and one probe then saves thousands.
        """
        span = text_between(col(EventRow.key), str(keys.min()), str(keys.max()))
        return bool(self.rows(select(col(EventRow.key)).where(span).limit(1)))

    def events_between(self, first_key: str, last_key: str, position: int) -> list[StoredEvent]:
        """Return the events up to `position` whose keys lie in an inclusive range, decoded, in ledger order."""
        return list(map(json.loads, self._bodies_between(first_key, last_key, position)))

    def _bodies_between(self, first_key: str, last_key: str, position: int) -> list[str]:
        query = select(col(EventRow.position), col(EventRow.body)).where(
            text_between(col(EventRow.key), first_key, last_key)
        )
        # Filtered and sorted here, so that the database keeps to the index on keys.
        return [body for at, body in sorted(self.rows(query)) if at <= position]

    def events_under(self, prefix: str, position: int) -> list[StoredEvent]:
        """Return the events up to `position` whose keys begin with a prefix, decoded, in ledger order."""
        return self.events_between(prefix, prefix + "\U0010ffff", position)

    def outermost_under(self, prefix: str, position: int, last: bool = True) -> StoredEvent | None:
        """Return the newest event up to `position` with the last key under a prefix, or with the first."""
        key, at = col(EventRow.key), col(EventRow.position)
        # Adding zero keeps the database to the index on keys.
        query = select(col(EventRow.body)).where(
            text_between(key, prefix, prefix + "\U0010ffff"), at + 0 <= position
        )
        rows = self.rows(query.order_by(key.desc() if last else key, at.desc()).limit(1))
        return dict(json.loads(rows[0][0])) if rows else None

    def read(self, model: type[_Model], position: int, key_suffix: str = "") -> list[_Model]:
        """Return the events of a model up to `position`, in ledger order.

        `key_suffix` keeps only those whose key, after the model's prefix, begins with it.
        """
        events = map(read_administrative, self.events_under(model.key_prefix() + key_suffix, position))
        return [event for event in events if isinstance(event, model)]

    def built(self, model: type[_Model], position: int, build: Callable[[list[_Model]], _Built]) -> _Built:
        """Return what `build` makes of a model's events up to `position`. It is shared, and must not be changed.

        The events are read every time, and the last result serves again only if they are the same to the byte.
        """
        bodies = self._bodies_between(model.key_prefix(), model.key_prefix() + "\U0010ffff", position)
        last = self._built.get(build)
        if last is None or last[0] != bodies:
            events = (read_administrative(json.loads(body)) for body in bodies)
            last = self._built[build] = bodies, build([event for event in events if isinstance(event, model)])
        result: _Built = last[1]
        return result

    def read_days(self, model: type[_RunModel], position: int, first: date, last: date) -> list[_RunModel]:
        """Return each day's newest event of a model up to `position`, by day, from `first` to `last` included."""
        events = self.events_between(model.key_for(first), model.key_for(last), position)
        newest = {event["key"]: event for event in events}
        return [model.from_stored(newest[key]) for key in sorted(newest)]

    def read_outermost(self, model: type[_Model], position: int, last: bool = True) -> _Model | None:
        """Return the newest event up to `position` under a model's last key, or its first; None if it has none."""
        stored = self.outermost_under(model.key_prefix(), position, last)
        return model.from_stored(stored) if stored else None

    def event(self, position: int) -> StoredEvent:
        """Return the event at a position, decoded. Raises NotFoundError if there is none."""
        return dict(json.loads(self.body(position)))

    def body(self, position: int) -> str:
        """Return the event exactly as it was hashed."""
        rows = self.rows(select(col(EventRow.body)).where(col(EventRow.position) == position))
        if not rows:
            raise NotFoundError(f"The ledger has no event at position {position}.")
        return str(rows[0][0])

    def leaf_hashes(self, after: int, last: int) -> list[bytes]:
        """Return the stored leaf hashes of the events in a range, in ledger order."""
        query = select(col(EventRow.leaf_hash)).where(col(EventRow.position).between(after + 1, last))
        return [bytes(row[0]) for row in self.rows(query.order_by(col(EventRow.position)))]

    def subtree(self, level: int, number: int) -> bytes:
        """Return the hash of the complete subtree of 2**level leaves that is `number` on its level, counted from 0."""
        if level >= LOWEST_STORED_LEVEL:
            node = select(col(TreeNode.hash)).where(
                col(TreeNode.level) == level, col(TreeNode.number) == number
            )
            hashes = [bytes(row[0]) for row in self.rows(node)]
        else:
            hashes = self.leaf_hashes(number << level, (number + 1) << level)
            for _ in range(level):
                hashes = merkle.level_above(hashes)
        if not hashes:
            raise DamagedError(
                f"The ledger lacks a hash for position {(number + 1) << level}.", remedies=[RUN_VERIFY]
            )
        return hashes[0]

    def root_hash(self, size: int) -> bytes:
        """Return the Merkle root of the first `size` events."""
        return merkle.range_hash(0, size, self.subtree)


class Writer(Log):
    """Appends within one transaction. Reads see what it has appended so far, and `position` is the last event's."""

    def __init__(self, database: Database, connection: Connection, author: str, now: datetime) -> None:
        super().__init__(lambda: nullcontext(connection))
        self._database = database
        self.connection = connection
        self._first = self.position = self.head()
        self._now_us, self._correction, self.clock_doubt = next_stamp(self, to_us(now))
        stamp = {"version": EVENT_VERSION, "recorded_at": iso(to_datetime(self._now_us)), "author": author}
        self._stamp = _json(stamp)[1:-1]

    @property
    def has_appended(self) -> bool:
        """Whether this transaction has appended any event."""
        return self.position > self._first

    def record(self, *events: AdministrativeEvent) -> int:
        """Append administrative events in the order given, and return the position of the last."""
        self.append_all([(event.kind, event.key, event.members()) for event in events])
        return self.position

    def append(self, kind: str, key: str, fields: Mapping[str, Any]) -> int:
        """Append an event that has no model, and return its position. The product's own go through `record`."""
        self.append_all([(kind, key, fields)])
        return self.position

    def append_all(self, events: Sequence[tuple[str, str, Mapping[str, Any]]]) -> None:
        """Append events, each given as a kind, a key and its members."""
        texts = [(kind, key, _json(fields)) for kind, key, fields in events]
        rows = pl.DataFrame(texts, ["kind", "key", "fields"], orient="row")
        self.append_many(rows, pl.col("kind"), pl.col("fields"))

    def append_many(self, rows: pl.DataFrame, kind: pl.Expr, fields: pl.Expr) -> None:
        """Append an event for each row, filed under its `key`. `fields` gives one JSON object, never an empty one."""
        size = self.position
        completes_any = (size + rows.height) >> LOWEST_STORED_LEVEL > size >> LOWEST_STORED_LEVEL
        tree = merkle.GrowingTree.resumed(size, self.subtree) if completes_any else None

        def prepared(start: int) -> tuple[Iterator[tuple[Any, ...]], dict[tuple[int, int], bytes]]:
            position = pl.int_range(pl.len()) + size + start + 1
            events, leaves = self._hashed(
                rows.slice(start, _PAGE).select("key", kind=kind, fields=fields, position=position)
            )
            return events, tree.extend(leaves, LOWEST_STORED_LEVEL) if tree else {}

        # One page is encoded and hashed while the one before is inserted. A single thread keeps them in order.
        for events, nodes in in_threads(prepared, range(0, rows.height, _PAGE), threads=1):
            self._database.insert(self.connection, TABLES["events"], events)
            if nodes:
                stored = ((*place, node) for place, node in nodes.items())
                self._database.insert(self.connection, TABLES["tree_nodes"], stored)
        self.position += rows.height

    def _hashed(self, page: pl.DataFrame) -> tuple[Iterator[tuple[Any, ...]], list[bytes]]:
        """Return a page's rows for the table of events, and their leaf hashes."""
        body = pl.concat_str(
            _envelope_start(),
            pl.lit(f',{self._stamp},"salt":"'),
            pl.lit(_salts(page.height)),
            pl.lit('",'),
            pl.col("fields").str.strip_prefix("{"),
        )
        *columns, bodies = (column.to_list() for column in page.select("position", "kind", "key", body=body))
        leaves = merkle.leaf_hashes(map(str.encode, bodies))
        return zip(*columns, bodies, leaves, strict=True), leaves

    def discard(self) -> None:
        """Take back all that this transaction has appended. Nothing more may be written in it."""
        self.connection.rollback()
        self.position = self._first

    def seal(self) -> None:
        """Record the transaction's time and the root after it, unless it has appended nothing."""
        if self.has_appended:
            if self._correction:
                self.record(self._correction)
            root_hash = self.root_hash(self.position)
            self.connection.execute(
                insert(Commit).values(
                    position=self.position, recorded_at_us=self._now_us, root_hash=root_hash
                )
            )


class Store(Log):
    """A ledger's log, with the means to write to it.

    `clock` gives the time that events are stamped with. `warn` is told of what should not pass unnoticed, such as a
    leap of that clock.
    """

    def __init__(self, database: Database, clock: Clock = system_clock) -> None:
        super().__init__(database.reading)
        self.database = database
        self.clock = clock
        self.warn: Callable[[str], None] = logging.getLogger("gaugebook").warning

    def exists(self) -> bool:
        """Return whether the database holds a ledger.

        One of an earlier format is migrated, and a later one refused.
        """
        if not self.database.may_exist():
            return False
        with self.database.reading() as connection:
            version = formats.format_of(self.database, connection)
        if version and version < formats.latest_format():
            formats.migrate(self.database)
        return version is not None

    @contextmanager
    def writing(self, author: str, create: bool = False) -> Iterator[Writer]:
        """Yield the only writer, and commit when the block ends without an error. `create` first makes the tables."""
        if not author.strip() or not author.isprintable():
            raise RefusedError("Every event needs an author: one line of text.")
        with self.database.writing() as connection:
            if create:
                formats.create_tables(self.database, connection)
            # Under the lock: another host may have migrated or moved the ledger since it was opened.
            elif formats.format_of(self.database, connection) is None:
                raise NotFoundError(f"There is no ledger in {self.database.name}.")
            writer = Writer(self.database, connection, author, self.clock())
            writer._built = self._built
            yield writer
            writer.seal()
        if writer.has_appended and writer.clock_doubt:
            self.warn(writer.clock_doubt)


def _envelope_start() -> pl.Expr:
    """Return how every body begins: with its row's own position, kind and key, so that the hash covers them."""
    return pl.struct("position", "kind", "key").struct.json_encode().str.strip_suffix("}")


def _salts(events: int) -> pl.Series:
    """Return 96 random bits for each event, as text.

    A proof shows its neighbour's hash, and without them a ticket could be guessed.
    """
    texts = np.frombuffer(base64.urlsafe_b64encode(os.urandom(12 * events)), dtype="S16")
    return pl.Series(texts.tolist(), dtype=pl.Binary).cast(pl.String)


def _json(fields: Mapping[str, Any]) -> str:
    return json.dumps(fields, ensure_ascii=False, allow_nan=False, separators=(",", ":"))
