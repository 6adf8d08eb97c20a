"""Throw-away books on either database, for benchmarks and tests."""

import os
import shlex
import shutil
import subprocess
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest.mock import patch

import psycopg

from ledger.book import DATABASE_URL, Book, system_clock
from ledger.integrity.keys import KEY_FILE


@dataclass(frozen=True)
class Server:
    """A real PostgreSQL, reached by a socket in its own temporary folder."""

    socket_folder: str

    def url(self, database: str) -> str:
        """Return the address of one of the server's databases."""
        return f"postgresql://postgres@/{database}?host={self.socket_folder}"

    def execute(self, statement: str, *values: object) -> list[tuple]:
        """Run a statement as the administrator, and return its rows, if any."""
        with psycopg.connect(self.url("postgres"), autocommit=True) as connection:
            cursor = connection.execute(statement, values)
            return cursor.fetchall() if cursor.description else []

    @contextmanager
    def database(self) -> Iterator[str]:
        """Yield the address of a new, empty database, and drop it afterwards."""
        name = f"book_{uuid.uuid4().hex}"
        self.execute(f"CREATE DATABASE {name}")
        try:
            yield self.url(name)
        finally:
            self.execute(f"DROP DATABASE {name} WITH (FORCE)")

    def drop_connections(self, url: str) -> None:
        """End every connection to one of the server's databases, as a network failure would."""
        name = psycopg.conninfo.conninfo_to_dict(url)["dbname"]
        self.execute("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = %s", name)


class NoPostgresError(RuntimeError):
    """PostgreSQL's server programs are not installed."""


def _postgres_programs() -> Path:
    """Return the folder that holds PostgreSQL's server programs. Raises NoPostgresError.

    Debian keeps them off the PATH, in a folder for each major version. A client-only installation has `pg_config`
    but no server, so each folder is checked.
    """
    folders = [Path(initdb).resolve().parent] if (initdb := shutil.which("initdb")) else []
    if pg_config := shutil.which("pg_config"):
        named = subprocess.run([pg_config, "--bindir"], capture_output=True, text=True).stdout.strip()
        folders += [Path(named)] if named else []
    debian = Path("/usr/lib/postgresql").glob("[0-9]*/bin")
    folders += sorted(debian, key=lambda folder: float(folder.parent.name), reverse=True)
    for folder in folders:
        if all(shutil.which(name, path=folder) for name in ("initdb", "pg_ctl", "postgres")):
            return folder
    raise NoPostgresError("no PostgreSQL server: install it, and put its initdb or pg_config on the PATH")


def _server_account() -> dict[str, Any]:
    """Return the arguments with which `subprocess` runs a program as another user, since PostgreSQL refuses root."""
    if os.geteuid() != 0:
        return {}
    import pwd

    try:
        account = pwd.getpwnam("postgres")
    except KeyError:
        account = pwd.getpwnam("nobody")
    return {"user": account.pw_uid, "group": account.pw_gid, "extra_groups": []}


@contextmanager
def postgres_server() -> Iterator[Server]:
    """Yield a new server of the system's own PostgreSQL, and delete it afterwards. Raises NoPostgresError.

    It opens no port, only a socket in a folder that other users cannot enter. It is never shared between
    processes: one could delete it just as another joins.
    """
    if os.name != "posix":
        raise NoPostgresError("no PostgreSQL server: a throw-away one needs Unix sockets")
    programs, account = _postgres_programs(), _server_account()
    with tempfile.TemporaryDirectory(prefix="gaugebook-pg-") as folder:
        data, log = Path(folder, "data"), Path(folder, "server.log")
        if account:
            os.chown(folder, account["user"], account["group"])

        def run(program: str, *arguments: str) -> None:
            command = [programs / program, f"--pgdata={data}", *arguments]
            done = subprocess.run(command, cwd=folder, capture_output=True, text=True, **account)
            if done.returncode:
                raise RuntimeError(
                    f"{program} failed: {done.stderr}{log.read_text() if log.exists() else ''}"
                )

        run("initdb", "--username=postgres", "--auth=trust", "--encoding=UTF8", "--locale=C", "--no-sync")
        options = f"-h '' -k {shlex.quote(folder)}"
        run("pg_ctl", "start", "--wait", f"--log={log}", f"--options={options}")
        try:
            yield Server(folder)
        finally:
            run("pg_ctl", "stop", "--wait", "--mode=immediate")


@dataclass(frozen=True)
class Place:
    """A book's folder, and its database unless that is SQLite."""

    folder: Path
    url: str = ""

    def named(self):
        """Return a context in which the environment names this place, so that no real ledger or key is ever touched."""
        return patch.dict(os.environ, {DATABASE_URL: self.url, KEY_FILE: ""})

    @contextmanager
    def open(self, clock=system_clock) -> Iterator[Book]:
        """Yield the book in this place."""
        with self.named(), Book.open(self.folder, clock) as book:
            yield book


@contextmanager
def empty_place(server: Server | None, parent: Path | None = None) -> Iterator[Place]:
    """Yield a place with no book, on the server or else for SQLite, and delete it afterwards."""
    with tempfile.TemporaryDirectory(dir=parent) as folder:
        if server is None:
            yield Place(Path(folder))
        else:
            with server.database() as url:
                yield Place(Path(folder), url)
