"""Who may do what. Secrets are kept only as hashes, in tables beside the event log, and can be revoked."""

import hashlib
import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Literal, NamedTuple

from argon2 import PasswordHasher
from argon2.exceptions import VerificationError
from sqlalchemy import BigInteger, func
from sqlmodel import Field, Session, SQLModel, col, delete, select

from api.authors import author_of
from api.service_tables import SideTables
from ledger.book import Book
from ledger.errors import ConflictError, NotFoundError, RefusedError
from ledger.events.administrative.access import AccessGranted, AccessRevoked
from ledger.events.times import HOUR_US, to_us
from ledger.store.log import Writer

Role = Literal["gauger", "accountant", "auditor", "admin"]
Right = Literal["read", "record", "account", "administer"]
RIGHTS: dict[str, tuple[Right, ...]] = {
    "auditor": ("read",),
    "gauger": ("read", "record"),
    "accountant": ("read", "record", "account"),
    "admin": ("read", "record", "account", "administer"),
}
SHORTEST_PASSWORD = 12
SESSION_US = 12 * HOUR_US
# Sign-in is refused after this many failures within the window, for one name or from one address.
_MOST_FAILURES = {"name": 5, "address": 20}
FAILURE_WINDOW_US = HOUR_US // 4


class Credential(SQLModel, table=True):
    """A machine's token, a person's password, or a signed-in session. Revoking one deletes it."""

    __tablename__ = "credentials"

    secret_hash: str = Field(primary_key=True)
    kind: str
    name: str = Field(index=True)
    role: str
    created_us: int = Field(sa_type=BigInteger)


class SignInAttempt(SQLModel, table=True):
    """An attempt to sign in that has not succeeded. These are counted to limit the guessing of passwords."""

    __tablename__ = "sign_in_attempts"

    id: str = Field(primary_key=True)
    name: str
    address: str
    at_us: int = Field(sa_type=BigInteger)


class TooManyAttemptsError(RefusedError):
    """Signing in is refused for a while, after too many failures for one name or from one address."""

    code = "too-many-attempts"


@dataclass(frozen=True)
class User:
    """The person or program behind a request.

    `csrf` is set for a person who signed in: a browser sends their cookie unasked, so forms must prove more.
    """

    name: str
    role: str
    csrf: str | None = None

    def may(self, right: Right) -> bool:
        """Return whether the user's role has the right."""
        return right in RIGHTS[self.role]


def _digest(secret: str) -> str:
    """Return a secret's SHA-256 in hex. Tokens and sessions are 256 random bits, so a fast hash is enough."""
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


@cache
def _decoy_hash() -> str:
    """Return the hash of a password that nobody knows, to check against when a name is unknown."""
    return PasswordHasher().hash(secrets.token_hex())


def check_name(name: str) -> None:
    """Refuse a name that is not one short, trimmed line."""
    if not (0 < len(name) <= 100 and name.isprintable() and name == name.strip()):
        raise RefusedError("A name is one line of up to 100 characters, with no spaces around it.")


def password_hash(password: str) -> str:
    """Return what is kept of a password. One that is too short is refused."""
    if len(password) < SHORTEST_PASSWORD:
        raise RefusedError(f"A password needs at least {SHORTEST_PASSWORD} characters.")
    return PasswordHasher().hash(password)


class Grant(NamedTuple):
    """A person's role, and the hash of their new password; None keeps the one that they have."""

    name: str
    role: str
    secret_hash: str | None = None


class Access:
    """A book's tokens, passwords and sessions. Each grant and revocation is also an event in its ledger.

    Where no `author` is given, it is whoever runs the program.
    """

    def __init__(self, book: Book) -> None:
        self._book, self._clock, self._has_book = book, book.store.clock, False

    @property
    def has_book(self) -> bool:
        """Whether the book has been started. A server may run before it is."""
        self._has_book = self._has_book or self._book.store.exists()
        return self._has_book

    @cached_property
    def _tables(self) -> SideTables:
        if not self.has_book:
            raise NotFoundError("No book has been started here yet.")
        return SideTables(self._book, Credential, SignInAttempt)

    @property
    def _now_us(self) -> int:
        return to_us(self._clock())

    @contextmanager
    def _changing(self, author: str | None) -> Iterator[tuple[Session, Writer]]:
        """Yield a session and the ledger's writer, whose changes are committed together or not at all."""
        _ = self._tables  # They are made in a transaction of their own.
        with self._book.store.writing(author_of(author)) as writer, Session(writer.connection) as session:
            yield session, writer
            session.flush()

    def create_token(self, name: str, role: Role, author: str | None = None) -> str:
        """Make a token and return its secret, which cannot be had again. A name that has one is refused."""
        check_name(name)
        token = f"gb_{secrets.token_urlsafe(32)}"
        with self._changing(author) as (session, writer):
            if session.exec(select(Credential).filter_by(kind="token", name=name)).first():
                raise ConflictError(f"There is a token called {name} already. Revoke it first.")
            session.add(
                Credential(
                    secret_hash=_digest(token), kind="token", name=name, role=role, created_us=self._now_us
                )
            )
            writer.record(AccessGranted(name=name, credential="token", role=role))
        return token

    def set_user(self, name: str, role: Role, password: str, author: str | None = None) -> None:
        """Add a person, or replace their password and role. That signs them out everywhere."""
        self.grant([Grant(name, role, password_hash(password))], author)

    def grant(
        self, grants: Sequence[Grant], author: str | None, seen: dict[str, str | None] | None = None
    ) -> None:
        """Add or change these people, all or none, and sign them out everywhere.

        `seen` has the roles that the author saw, with None for nobody. The change is refused if one differs now.
        """
        with self._changing(author) as (session, writer):
            people = {each.name: each for each in session.exec(select(Credential).filter_by(kind="password"))}
            for name, role in (seen or {}).items():
                if role != (people[name].role if name in people else None):
                    raise ConflictError(f"The access of {name} was changed meanwhile. Look at it again.")
            for name, role, secret_hash in grants:
                check_name(name)
                if not secret_hash and name not in people:
                    raise NotFoundError(f"There is no user called {name}.")
                secret_hash = secret_hash or people[name].secret_hash
                session.exec(
                    delete(Credential).where(col(Credential.name) == name, col(Credential.kind) != "token")
                )
                session.add(
                    Credential(
                        secret_hash=secret_hash,
                        kind="password",
                        name=name,
                        role=role,
                        created_us=self._now_us,
                    )
                )
                writer.record(AccessGranted(name=name, credential="password", role=role))

    def revoke(self, kind: Literal["token", "password"], name: str, author: str | None = None) -> None:
        """Delete a token, or a person's password and sessions. An unknown name is refused."""
        check_name(name)
        kinds = ["token"] if kind == "token" else ["password", "session"]
        with self._changing(author) as (session, writer):
            if not (found := session.exec(select(Credential).filter_by(kind=kind, name=name)).first()):
                raise NotFoundError(f"There is no {'token' if kind == 'token' else 'user'} called {name}.")
            writer.record(AccessRevoked(name=name, credential=kind, role=found.role))
            session.exec(
                delete(Credential).where(col(Credential.name) == name, col(Credential.kind).in_(kinds))
            )

    def listed(self, kind: Literal["token", "password"]) -> list[dict[str, str]]:
        """Return the `name` and `role` of each token or each person, in order of name."""
        with self._tables.reading() as session:
            found = session.exec(select(Credential).filter_by(kind=kind).order_by(col(Credential.name)))
            return [{"name": each.name, "role": each.role} for each in found]

    def user_of(self, kind: Literal["token", "session"], secret: str) -> User | None:
        """Return whose token or session a secret is, or None if it is unknown, revoked or expired."""
        if not self.has_book:
            return None
        with self._tables.reading() as session:
            found = session.get(Credential, _digest(secret))
        if (
            not found
            or found.kind != kind
            or (kind == "session" and self._now_us > found.created_us + SESSION_US)
        ):
            return None
        return User(found.name, found.role, _digest(f"csrf {secret}") if kind == "session" else None)

    def sign_in(self, name: str, password: str, address: str) -> str | None:
        """Start a session and return its secret, or None for a wrong name or password.

        Raises TooManyAttemptsError after too many failures for that name, or from that network address.
        """
        name, now_us = name.strip().replace("\0", "")[:100], self._now_us
        # The attempt is counted before it is judged, so that many at once cannot outrun the limit.
        with self._tables.writing() as session:
            session.exec(delete(SignInAttempt).where(col(SignInAttempt.at_us) < now_us - FAILURE_WINDOW_US))
            for column, value in (("name", name), ("address", address)):
                count = select(func.count()).select_from(SignInAttempt).filter_by(**{column: value})
                if session.exec(count).one() >= _MOST_FAILURES[column]:
                    raise TooManyAttemptsError("Too many failed attempts. Wait a quarter of an hour.")
            session.add(SignInAttempt(id=secrets.token_hex(8), name=name, address=address, at_us=now_us))
            account = session.exec(select(Credential).filter_by(kind="password", name=name)).first()
        try:
            # An unknown name takes as long as a known one.
            PasswordHasher().verify(account.secret_hash if account else _decoy_hash(), password)
        except VerificationError:
            return None
        secret = secrets.token_urlsafe(32)
        with self._tables.writing() as session:
            if not account or not session.get(Credential, account.secret_hash):
                return None
            session.exec(delete(SignInAttempt).filter_by(name=name))
            session.exec(
                delete(Credential)
                .filter_by(kind="session")
                .where(col(Credential.created_us) < now_us - SESSION_US)
            )
            session.add(
                Credential(
                    secret_hash=_digest(secret),
                    kind="session",
                    name=name,
                    role=account.role,
                    created_us=now_us,
                )
            )
        return secret

    def sign_out(self, secret: str) -> None:
        """End the session with that secret, if there is one."""
        with self._tables.writing() as session:
            session.exec(delete(Credential).filter_by(kind="session", secret_hash=_digest(secret)))
