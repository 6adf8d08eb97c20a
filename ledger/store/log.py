"""The event log: read by position or by key, and appended to under one lock."""

import base64
import json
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
from ledger.store.database import DamagedError, Database
from ledger.store.schema import TABLES, Commit, Event, TreeNode
from ledger.threads import in_threads

# Subtrees of fewer than 2**8 leaves are rehashed from their leaves: storing them would double the rows.
LOWEST_STORED_LEVEL = 8

_PAGE = 50_000
_KEYS_PER_QUERY = 10_000
_ROW = {"position": pl.Int64, "kind": pl.String, "key": pl.String, "body": pl.String}
_SELECT_ROWS = select(col(Event.position), col(Event.kind), col(Event.key), col(Event.body))

Clock = Callable[[], datetime]
_Model = TypeVar("_Model", bound=AdministrativeEvent)
_RunModel = TypeVar("_RunModel", bound=RunEvent)


def system_clock() -> datetime:
    return datetime.now(UTC)


def within(column: Any, first: str, last: str) -> Any:
    """PostgreSQL does not parse BETWEEN with the collation that SQLAlchemy puts on these columns' bounds."""
    return (column >= first) & (column <= last)


class Log:
    """Reading. Frames have the columns position, kind, key and body."""

    def __init__(self, connect: Callable[[], AbstractContextManager[Connection]]) -> None:
        self.connect = connect

    def rows(self, query: Any) -> list[Any]:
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
        return int(self.rows(select(func.max(Event.position)))[0][0] or 0)

    def position_at(self, moment: datetime) -> int:
        """What the ledger held at that time."""
        earlier = select(col(Commit.position)).where(col(Commit.recorded_at_us) <= to_us(moment))
        rows = self.rows(earlier.order_by(col(Commit.recorded_at_us).desc()).limit(1))
        return int(rows[0][0]) if rows else 0

    def pages(self, after: int, last: int, kinds: Collection[str] | None = None) -> Iterator[pl.DataFrame]:
        """In pages, because a long read would hold up a writer's commit."""
        query = _SELECT_ROWS if kinds is None else _SELECT_ROWS.where(col(Event.kind).in_(kinds))
        for start in range(after, last, _PAGE):
            page = col(Event.position).between(start + 1, min(start + _PAGE, last))
            yield self._frame(query.where(page).order_by(col(Event.position)))

    def lines(self, after: int, last: int, kinds: Collection[str]) -> Iterator[tuple[str, bytes]]:
        """The bodies in a range as JSON Lines, kind by kind and in no set order. No row becomes a Python object."""
        in_range, kind = col(Event.position).between(after + 1, last), col(Event.kind)
        for (name,) in self.rows(select(kind).distinct().where(in_range, kind.in_(kinds))):
            joined = select(func.aggregate_strings(col(Event.body), "\n")).where(in_range, kind == name)
            yield name, self.rows(joined)[0][0].encode()

    def filed_under(self, keys: pl.Series) -> pl.DataFrame:
        """Every version of each key, in ledger order."""
        found = [pl.DataFrame(schema=_ROW)]
        keys = keys.unique().sort() if len(keys) and self._holds_any_between(keys) else keys.clear()
        for start in range(0, len(keys), _KEYS_PER_QUERY):
            if self._holds_any_between(some := keys.slice(start, _KEYS_PER_QUERY)):
                found.append(self._frame(_SELECT_ROWS.where(col(Event.key).in_(some.to_list()))))
        return pl.concat(found).sort("position")

    def _holds_any_between(self, keys: pl.Series) -> bool:
        """New tickets mostly lie beyond all old ones, and one probe then saves thousands."""
        span = within(col(Event.key), str(keys.min()), str(keys.max()))
        return bool(self.rows(select(col(Event.key)).where(span).limit(1)))

    def events_between(self, first_key: str, last_key: str, position: int) -> list[StoredEvent]:
        """The events up to `position` whose keys lie in an inclusive range, decoded, in ledger order."""
        query = select(col(Event.position), col(Event.body)).where(
            within(col(Event.key), first_key, last_key)
        )
        # Filtered and sorted here, so that the database keeps to the index on keys.
        return [json.loads(body) for at, body in sorted(self.rows(query)) if at <= position]

    def events_under(self, prefix: str, position: int) -> list[StoredEvent]:
        return self.events_between(prefix, prefix + "\U0010ffff", position)

    def outermost_under(self, prefix: str, position: int, last: bool = True) -> StoredEvent | None:
        """The newest event up to `position` with the last key under a prefix, or with the first."""
        key, at = col(Event.key), col(Event.position)
        # Adding zero keeps the database to the index on keys.
        query = select(col(Event.body)).where(within(key, prefix, prefix + "\U0010ffff"), at + 0 <= position)
        rows = self.rows(query.order_by(key.desc() if last else key, at.desc()).limit(1))
        return dict(json.loads(rows[0][0])) if rows else None

    def read(self, model: type[_Model], position: int, key_suffix: str = "") -> list[_Model]:
        """Return the events of a model up to `position`, in ledger order.

        `key_suffix` keeps only those whose key, after the model's prefix, begins with it.
        """
        events = map(read_administrative, self.events_under(model.key_prefix() + key_suffix, position))
        return [event for event in events if isinstance(event, model)]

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
        return dict(json.loads(self.body(position)))

    def body(self, position: int) -> str:
        """The event exactly as it was hashed."""
        rows = self.rows(select(col(Event.body)).where(col(Event.position) == position))
        if not rows:
            raise NotFoundError(f"The ledger has no event at position {position}.")
        return str(rows[0][0])

    def leaf_hashes(self, after: int, last: int) -> list[bytes]:
        query = select(col(Event.leaf_hash)).where(col(Event.position).between(after + 1, last))
        return [bytes(row[0]) for row in self.rows(query.order_by(col(Event.position)))]

    def subtree(self, level: int, number: int) -> bytes:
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
                f"The ledger lacks a hash for position {(number + 1) << level}. Run `gaugebook verify`."
            )
        return hashes[0]

    def root_hash(self, size: int) -> bytes:
        return merkle.range_hash(0, size, self.subtree)


class Writer(Log):
    """One transaction. Reads see what it has appended so far."""

    def __init__(self, database: Database, connection: Connection, author: str, now: datetime) -> None:
        super().__init__(lambda: nullcontext(connection))
        self._database = database
        self.connection = connection
        self._first = self.position = self.head()
        # Strictly rising, so that "as known at" is one position even if the clock is set back.
        previous_us = self.rows(select(func.max(Commit.recorded_at_us)))[0][0] or 0
        self._now_us = max(to_us(now), previous_us + 1)
        stamp = {"version": EVENT_VERSION, "recorded_at": iso(to_datetime(self._now_us)), "author": author}
        self._stamp = _json(stamp)[1:-1]

    @property
    def has_appended(self) -> bool:
        return self.position > self._first

    def record(self, *events: AdministrativeEvent) -> int:
        """Append administrative events in the order given, and return the position of the last."""
        self.append_all([(event.kind, event.key, event.members()) for event in events])
        return self.position

    def append(self, kind: str, key: str, fields: Mapping[str, Any]) -> int:
        self.append_all([(kind, key, fields)])
        return self.position

    def append_all(self, events: Sequence[tuple[str, str, Mapping[str, Any]]]) -> None:
        """Each is a kind, a key and its fields."""
        texts = [(kind, key, _json(fields)) for kind, key, fields in events]
        rows = pl.DataFrame(texts, ["kind", "key", "fields"], orient="row")
        self.append_many(rows, pl.col("kind"), pl.col("fields"))

    def append_many(self, rows: pl.DataFrame, kind: pl.Expr, fields: pl.Expr) -> None:
        """An event a row, filed under its `key`. `fields` gives one JSON object, never an empty one."""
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
        """The rows of the table, and their leaves."""
        body = pl.concat_str(
            envelope(),
            pl.lit(f',{self._stamp},"salt":"'),
            pl.lit(_salts(page.height)),
            pl.lit('",'),
            pl.col("fields").str.strip_prefix("{"),
        )
        *columns, bodies = (column.to_list() for column in page.select("position", "kind", "key", body=body))
        leaves = merkle.leaf_hashes(map(str.encode, bodies))
        return zip(*columns, bodies, leaves, strict=True), leaves

    def seal(self) -> None:
        if self.has_appended:
            root_hash = self.root_hash(self.position)
            self.connection.execute(
                insert(Commit).values(
                    position=self.position, recorded_at_us=self._now_us, root_hash=root_hash
                )
            )


class Store(Log):
    def __init__(self, database: Database, clock: Clock = system_clock) -> None:
        super().__init__(database.reading)
        self.database = database
        self.clock = clock

    def exists(self) -> bool:
        """Whether the database holds a ledger. One of an earlier format is migrated, and a later one refused."""
        if not self.database.may_exist():
            return False
        with self.database.reading() as connection:
            version = formats.format_of(self.database, connection)
        if version and version < formats.latest_format():
            formats.migrate(self.database)
        return version is not None

    @contextmanager
    def writing(self, author: str, create: bool = False) -> Iterator[Writer]:
        if not author.strip() or not author.isprintable():
            raise RefusedError("Every event needs an author: one line of text.")
        with self.database.writing() as connection:
            if create:
                formats.create_tables(self.database, connection)
            # Under the lock: another host may have migrated or moved the ledger since it was opened.
            elif formats.format_of(self.database, connection) is None:
                raise NotFoundError(f"There is no ledger in {self.database.name}.")
            writer = Writer(self.database, connection, author, self.clock())
            yield writer
            writer.seal()


def envelope() -> pl.Expr:
    """How every body begins: with its row's own position, kind and key, so that the hash covers them."""
    return pl.struct("position", "kind", "key").struct.json_encode().str.strip_suffix("}")


def _salts(events: int) -> pl.Series:
    """96 random bits an event. A proof shows its neighbour's hash, and without them a ticket could be guessed."""
    texts = np.frombuffer(base64.urlsafe_b64encode(os.urandom(12 * events)), dtype="S16")
    return pl.Series(texts.tolist(), dtype=pl.Binary).cast(pl.String)


def _json(fields: Mapping[str, Any]) -> str:
    return json.dumps(fields, ensure_ascii=False, allow_nan=False, separators=(",", ":"))
