"""What all administrative events share: how a model becomes stored members, and is read back from them."""

from collections.abc import Mapping
from dataclasses import MISSING, Field, dataclass, field, fields
from datetime import date
from typing import Any, ClassVar, Self

from ledger.events.envelope import Envelope, StoredEvent

# A part of an event whose shape belongs to the code that writes it. It is passed on as JSON decoded it, neither copied
# nor validated, because a run's balances and saved state are large.
JsonObject = dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class AdministrativeEvent:
    """An event that is not a measurement.

    A subclass's fields are its stored members, under their stored names and in their stored order, so neither may
    change. A field of type `date` is stored as ISO 8601 text.
    """

    kind: ClassVar[str]

    _envelope: Envelope | None = field(default=None, compare=False, repr=False)

    @property
    def envelope(self) -> Envelope:
        """The position, author and time of recording. Only an event that was read from a ledger has them."""
        if self._envelope is None:
            raise ValueError(f"This {self.kind} event was not read from a ledger, so it has no envelope.")
        return self._envelope

    @classmethod
    def key_prefix(cls) -> str:
        """Return the text with which the key of every event of this kind begins."""
        return f"{cls.kind}|"

    @property
    def key(self) -> str:
        """What the event is filed under. The ledger's only index besides position is on keys."""
        return self.key_prefix()

    def members(self) -> JsonObject:
        """Return what is stored after the envelope, as JSON values in their stored order."""
        return {
            each.name: getattr(self, each.name).isoformat() if each.type is date else getattr(self, each.name)
            for each in _member_fields(type(self))
        }

    def to_stored(self) -> StoredEvent:
        """Return the envelope and the members of a recorded event as one JSON object, in the present shape."""
        return vars(self.envelope) | self.members()

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> Self:
        """Return the model of a stored event of this kind, of any age. Members that it does not know are ignored."""
        if stored["kind"] != cls.kind:
            raise ValueError(
                f"The event at position {stored['position']} is a {stored['kind']}, not a {cls.kind}."
            )
        return cls(_envelope=Envelope.of(stored), **cls._field_values(cls.upgrade(stored)))

    @classmethod
    def upgrade(cls, stored: Mapping[str, Any]) -> Mapping[str, Any]:
        """Return a stored event in the shape that is written today, leaving `stored` itself unchanged.

        Events are never rewritten, so a kind whose shape has changed overrides this. It tells an older event by
        `stored["version"]`, or by the lack of a member that was added without raising the version.
        """
        return stored

    @classmethod
    def _field_values(cls, stored: Mapping[str, Any]) -> dict[str, Any]:
        """Return the constructor's arguments. Raises KeyError if a member that has no default is missing."""
        return {
            each.name: date.fromisoformat(stored[each.name]) if each.type is date else stored[each.name]
            for each in _member_fields(cls)
            if each.name in stored or each.default is MISSING
        }


# The metadata of a field that is no stored member.
NOT_A_MEMBER = {"member": False}


def _member_fields(model: type[AdministrativeEvent]) -> tuple["Field[Any]", ...]:
    return tuple(each for each in fields(model) if each.name != "_envelope" and each.metadata != NOT_A_MEMBER)
