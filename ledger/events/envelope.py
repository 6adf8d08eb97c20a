"""The members that begin every stored event, whatever its kind, and say how it was recorded."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

# The `version` that new events are stamped with. Raise it when a stored member changes its name or its meaning, and
# teach the kind's `upgrade` to read the older shape.
EVENT_VERSION = 1

# An event as JSON decodes it: the members of the envelope, then those of its kind.
StoredEvent = dict[str, Any]


@dataclass(frozen=True)
class Envelope:
    """Where an event stands in the ledger, and who recorded it when. The fields are in their stored order."""

    position: int  # counts from 1 in commit order, without gaps
    kind: str
    key: str  # what the event is filed under; all versions of one thing share it
    version: int  # the EVENT_VERSION that it was written with
    recorded_at: str  # ISO 8601 in UTC, the same for all events of one transaction
    author: str
    salt: str  # random, so that the event cannot be guessed from its hash

    @classmethod
    def of(cls, stored: Mapping[str, Any]) -> "Envelope":
        """Return the envelope of a stored event of any kind, a measurement included."""
        return cls(*(stored[name] for name in ENVELOPE_MEMBERS))


ENVELOPE_MEMBERS = tuple(field.name for field in fields(Envelope))
# What a measurement can carry between its envelope and its readings: the position of its import event, its row in
# the file, the position of the version that it corrects, and why it was corrected or booked late.
LINEAGE_MEMBERS = ("source", "row", "replaces", "reason")
