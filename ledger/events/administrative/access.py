"""Who was let in, and who was shut out. No secret, nor any hash of one, is ever part of these events."""

from dataclasses import dataclass
from typing import ClassVar

from ledger.events.administrative.base import AdministrativeEvent


@dataclass(frozen=True, kw_only=True)
class AccessEvent(AdministrativeEvent):
    """A change to the access of a person, whose `credential` is "password", or of a program, with "token"."""

    name: str
    credential: str
    role: str


@dataclass(frozen=True, kw_only=True)
class AccessGranted(AccessEvent):
    """A token was made, or a person was added or given another role or password. `role` holds from now on."""

    kind: ClassVar[str] = "access_granted"


@dataclass(frozen=True, kw_only=True)
class AccessRevoked(AccessEvent):
    """A token or a person's password was taken away. `role` is the one that it had."""

    kind: ClassVar[str] = "access_revoked"
