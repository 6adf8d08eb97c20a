"""The tables of ledger format 1. Every one of them only grows."""

from sqlalchemy import BigInteger, Column, Connection, Integer, LargeBinary, Text
from sqlmodel import Field, SQLModel

FORMAT_VERSION = 1


def _counter() -> Column[int]:
    # In SQLite only INTEGER makes the key the row id, which saves an index.
    kind = BigInteger().with_variant(Integer(), "sqlite")
    return Column(kind, primary_key=True, autoincrement=False)


class Event(SQLModel, table=True):
    """`body` is the event, and the leaf's input. `kind` and `key` repeat what it says, for look-ups."""

    __tablename__ = "events"

    position: int = Field(sa_column=_counter())
    kind: str = Field(sa_column=Column(Text, nullable=False))
    key: str = Field(
        sa_column=Column(Text().with_variant(Text(collation="C"), "postgresql"), nullable=False, index=True)
    )
    body: str = Field(sa_column=Column(Text, nullable=False))
    leaf_hash: bytes = Field(sa_column=Column(LargeBinary, nullable=False))


class Commit(SQLModel, table=True):
    """One transaction: the position of its last event, and the tree's root at that size."""

    __tablename__ = "commits"

    position: int = Field(sa_column=_counter())
    recorded_at_us: int = Field(sa_column=Column(BigInteger, nullable=False, index=True))
    root_hash: bytes = Field(sa_column=Column(LargeBinary, nullable=False))


class TreeNode(SQLModel, table=True):
    __tablename__ = "tree_nodes"

    level: int = Field(sa_column=_counter())
    number: int = Field(sa_column=_counter())
    hash: bytes = Field(sa_column=Column(LargeBinary, nullable=False))


class LedgerFormat(SQLModel, table=True):
    """The highest version is the ledger's."""

    __tablename__ = "ledger_format"

    version: int = Field(sa_column=_counter())


# For each table, when a new row would overwrite an old one or leave a gap.
_MISPLACED = {
    "events": "NEW.position != COALESCE((SELECT MAX(position) FROM events), 0) + 1",
    "commits": "NEW.position <= (SELECT MAX(position) FROM commits)",
    "tree_nodes": "EXISTS (SELECT 1 FROM tree_nodes WHERE level = NEW.level AND number = NEW.number)",
    "ledger_format": "NEW.version <= (SELECT MAX(version) FROM ledger_format)",
}


def create_tables(connection: Connection) -> None:
    SQLModel.metadata.create_all(connection, [SQLModel.metadata.tables[name] for name in _MISPLACED])
    refuse = "BEGIN SELECT RAISE(ABORT, 'the ledger is append-only'); END"
    for table, misplaced in _MISPLACED.items():
        # INSERT OR REPLACE slips past a delete trigger, so inserts are guarded too.
        for action, condition in (("UPDATE", "1"), ("DELETE", "1"), ("INSERT", misplaced)):
            connection.exec_driver_sql(
                f"CREATE TRIGGER {table}_{action.lower()} BEFORE {action} ON {table} WHEN {condition} {refuse}"
            )
    connection.exec_driver_sql(f"INSERT INTO ledger_format VALUES ({FORMAT_VERSION})")
