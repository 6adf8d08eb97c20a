"""The ledger in PostgreSQL, shared by several hosts."""

import re
from collections.abc import Iterable, Sequence
from contextlib import closing
from typing import Any

from sqlalchemy import URL, Connection, Table, create_engine, func, make_url, select
from sqlalchemy.exc import ArgumentError

from ledger.errors import RefusedError, StorageError
from ledger.store.database import APPEND_ONLY, WAIT_FOR_LOCK_S, DamagedError, Database, differing_names
from ledger.store.schema import TABLES

# An advisory lock, unlike a table's, can be taken before the tables exist, and never holds up vacuum.
_WRITE_LOCK = int.from_bytes(b"gaugebk")
_UNDEFINED_TABLE_OR_COLUMN = ("42P01", "42703")
# A server that has vanished, or a connection that a firewall has dropped, is noticed within a minute.
_UNLESS_GIVEN = {
    "connect_timeout": 20,
    "keepalives": 1,
    "keepalives_idle": 30,
    "keepalives_interval": 10,
    "keepalives_count": 3,
}
_SEVERAL_HOSTS = re.compile(r"(?P<before>[\w+]+://(?:[^@/]*@)?)(?P<hosts>[^@/?]*,[^@/?]*)(?P<after>[/?].*)?")
_HOST_AND_PORT = re.compile(r"(?:\[(?P<ipv6>[0-9A-Fa-f:.]+)\]|(?P<name>[\w.-]+))(?::(?P<port>[0-9]+))?")

_RAISE = f"RAISE integrity_constraint_violation USING MESSAGE = '{APPEND_ONLY}';"
_FUNCTIONS = {
    "gaugebook_refuse": f"BEGIN {_RAISE} END",
    # Once for each statement, so that COPY stays fast. The primary key already refuses an overwrite.
    "gaugebook_no_gap": "DECLARE low bigint; high bigint; n bigint; BEGIN "
    "SELECT min(position), max(position), count(*) INTO low, high, n FROM added; "
    "IF n > 0 AND (high - low + 1 != n OR low != 1 AND NOT EXISTS (SELECT FROM events WHERE position = low - 1)) "
    f"THEN {_RAISE} END IF; RETURN NULL; END",
}
# For each trigger: when it fires, the same as the bits of pg_trigger.tgtype, and its function.
_TRIGGERS = {
    **{
        f"{name}_append_only": (f"BEFORE UPDATE OR DELETE OR TRUNCATE ON {name}", 58, "gaugebook_refuse")
        for name in TABLES
    },
    "events_no_gap": ("AFTER INSERT ON events REFERENCING NEW TABLE AS added", 4, "gaugebook_no_gap"),
}


class Postgres(Database):
    """A database on a server, given by its URL. No password appears in its name or its errors."""

    text_bytes = "convert_to({0}, 'UTF8')"
    binary_bytes = "{0}"
    _begin_snapshot = "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY"

    def __init__(self, address: str) -> None:
        url = _parsed(address)
        given = (url.password, *(url.query.get(name) for name in ("password", "sslpassword")))
        self._secrets = [secret for secret in given if isinstance(secret, str) and secret]
        try:
            engine = create_engine(
                url.set(drivername="postgresql+psycopg"),
                # A writer must see what was committed while it waited for the lock, whatever the server's default.
                isolation_level="READ COMMITTED",
                pool_pre_ping=True,
                # A prepared statement lives in one session, and PgBouncer gives each transaction another.
                connect_args={"client_encoding": "utf8", "prepare_threshold": None}
                | {name: value for name, value in _UNLESS_GIVEN.items() if name not in url.query},
            )
        except ImportError:
            raise RefusedError("PostgreSQL needs its driver: pip install 'gaugebook[postgres]'.") from None
        except ArgumentError:
            raise _not_an_address() from None
        host = url.host or url.query.get("host") or "this host"
        super().__init__(f"the PostgreSQL database {url.database or url.username} on {host}", engine)

    def _failure(self, error: BaseException) -> StorageError:
        text = str(error).strip().partition("\n")[0]
        for secret in self._secrets:
            text = text.replace(secret, "***")
        if getattr(error, "sqlstate", None) in _UNDEFINED_TABLE_OR_COLUMN:
            return DamagedError(f"The ledger in {self.name} is damaged: {text}")
        return StorageError(f"The ledger in {self.name} failed: {text}")

    def _begin_writing(self, connection: Connection) -> None:
        # Each lasts for the transaction alone, which is all that a pooler promises.
        for statement in (
            f"SET LOCAL lock_timeout = '{WAIT_FOR_LOCK_S}s'",
            "SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off'",
            f"SELECT pg_advisory_xact_lock({_WRITE_LOCK})",
        ):
            connection.exec_driver_sql(statement)

    def may_exist(self) -> bool:
        """Return True: connecting never creates a database."""
        return True

    def insert(self, connection: Connection, table: Table, rows: Iterable[Sequence[Any]]) -> None:
        """Insert rows by a binary COPY."""
        types = [
            {int: "int8", str: "text", bytes: "bytea"}[column.type.python_type] for column in table.columns
        ]
        with (
            closing(connection.connection.cursor()) as cursor,
            cursor.copy(f"COPY {table.name} FROM STDIN (FORMAT BINARY)") as copy,
        ):
            copy.set_types(types)
            for row in rows:
                copy.write_row(row)

    def guard(self, connection: Connection) -> None:
        """Add triggers against updates, deletions, truncation and gaps. Refuses a database that is not in UTF-8."""
        if (encoding := connection.exec_driver_sql("SHOW server_encoding").scalar()) != "UTF8":
            raise RefusedError(
                f"A ledger needs a database with ENCODING 'UTF8', and {self.name} has {encoding}."
            )
        for name, source in _FUNCTIONS.items():
            connection.exec_driver_sql(
                f"CREATE OR REPLACE FUNCTION {name}() RETURNS trigger LANGUAGE plpgsql AS $${source}$$"
            )
        for name, (when, _, function) in _TRIGGERS.items():
            connection.exec_driver_sql(
                f"CREATE TRIGGER {name} {when} FOR EACH STATEMENT EXECUTE FUNCTION {function}()"
            )

    def wrong_guards(self, connection: Connection) -> list[str]:
        """Return the names of triggers whose timing, function or state is not what `guard` set."""
        rows = connection.exec_driver_sql(
            "SELECT tgname, tgtype, prosrc, tgenabled IN ('O', 'A') AND tgqual IS NULL AND tgattr::text = '' "
            "FROM pg_trigger JOIN pg_proc ON pg_proc.oid = tgfoid "
            "WHERE NOT tgisinternal AND tgrelid = ANY(%(tables)s::text[]::regclass[])",
            {"tables": list(TABLES)},
        )
        expected = {
            name: [bits, _FUNCTIONS[function], True] for name, (_, bits, function) in _TRIGGERS.items()
        }
        return differing_names(expected, {name: rest for name, *rest in rows})

    def first_unindexed(self, connection: Connection, after: int, last: int) -> int | None:
        """Return None: SQL cannot hold PostgreSQL to one index, and its own pg_amcheck examines them."""
        return None

    def resume_numbering(self, connection: Connection, table: Table) -> None:
        """Set the table's sequence to its highest id."""
        if (column := table.autoincrement_column) is not None:
            name = connection.dialect.identifier_preparer.format_table(table)
            connection.execute(
                select(func.setval(func.pg_get_serial_sequence(name, column.name), func.max(column)))
            )


def _parsed(address: str) -> URL:
    try:
        url = (
            _with_several_hosts(found) if (found := _SEVERAL_HOSTS.fullmatch(address)) else make_url(address)
        )
    except (ArgumentError, ValueError):
        raise _not_an_address() from None
    # A bare @ in a password would leave the rest of it in the host's name, which messages show.
    if url.get_backend_name() not in ("postgres", "postgresql") or "@" in f"{url.host}{url.database}":
        raise _not_an_address()
    return url


def _with_several_hosts(address: re.Match[str]) -> URL:
    """Return libpq's form HOST:PORT,HOST:PORT as SQLAlchemy takes it.

    Of those hosts, the one that can write is used.
    """
    hosts = [found for each in address["hosts"].split(",") if (found := _HOST_AND_PORT.fullmatch(each))]
    if len(hosts) <= address["hosts"].count(",") or "@" in (address["after"] or "").partition("?")[0]:
        raise _not_an_address()
    url = make_url(address["before"] + (address["after"] or "/"))
    return url.update_query_dict(
        {
            "target_session_attrs": "read-write",
            **url.query,
            "host": ",".join(each["ipv6"] or each["name"] for each in hosts),
            "port": ",".join(each["port"] or "5432" for each in hosts),
        }
    )


def _not_an_address() -> RefusedError:
    return RefusedError(
        "GAUGEBOOK_DATABASE_URL is not of the form postgresql://USER:PASSWORD@HOST:PORT/DATABASE. "
        "Write an @ in the password as %40."
    )
