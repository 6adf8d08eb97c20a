"""The tables of ledger format 1. Every one of them only grows."""

from sqlalchemy import BigInteger, Column, Integer, LargeBinary, Text
from sqlmodel import Field, SQLModel


def _counter() -> Column[int]:
    # In SQLite only INTEGER makes the key the row id, which saves an index.
    kind = BigInteger().with_variant(Integer(), "sqlite")
    return Column(kind, primary_key=True, autoincrement=False)


def _in_byte_order() -> Text:
    # Ranges of keys must not depend on the server's locale.
    return Text().with_variant(Text(collation="C"), "postgresql")


class EventRow(SQLModel, table=True):
    """A stored event.

    `body` is its JSON, and the input of its leaf hash. `kind` and `key` repeat what it says, for look-ups.
    """

    __tablename__ = "events"

    position: int = Field(sa_column=_counter())
    kind: str = Field(sa_column=Column(Text, nullable=False))
    key: str = Field(sa_column=Column(_in_byte_order(), nullable=False, index=True))
    body: str = Field(sa_column=Column(Text, nullable=False))
    leaf_hash: bytes = Field(sa_column=Column(LargeBinary, nullable=False))


class Commit(SQLModel, table=True):
    """A transaction: the position of its last event, and the tree's root at that size."""

    __tablename__ = "commits"

    position: int = Field(sa_column=_counter())
    recorded_at_us: int = Field(sa_column=Column(BigInteger, nullable=False, index=True))
    root_hash: bytes = Field(sa_column=Column(LargeBinary, nullable=False))


class TreeNode(SQLModel, table=True):
    """The hash of the complete subtree of 2**level events that is `number` on its level, counted from 0."""

    __tablename__ = "tree_nodes"

    level: int = Field(sa_column=_counter())
    number: int = Field(sa_column=_counter())
    hash: bytes = Field(sa_column=Column(LargeBinary, nullable=False))


class FilePart(SQLModel, table=True):
    """A piece of a kept file, compressed by zlib. `position` is that of the first event to name the file."""

    __tablename__ = "files"

    sha256: str = Field(sa_column=Column(_in_byte_order(), primary_key=True))
    part: int = Field(sa_column=_counter())
    position: int = Field(sa_column=Column(BigInteger, nullable=False, index=True))
    content: bytes = Field(sa_column=Column(LargeBinary, nullable=False))


class LedgerFormat(SQLModel, table=True):
    """A format that the ledger has reached. The highest version is the ledger's."""

    __tablename__ = "ledger_format"

    version: int = Field(sa_column=_counter())


TABLES = {
    name: SQLModel.metadata.tables[name]
    for name in ("events", "commits", "tree_nodes", "files", "ledger_format")
}
