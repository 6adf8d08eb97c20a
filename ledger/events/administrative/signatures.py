"""Events by which someone vouches for the books: closes and their reopening, approvals, and checkpoints."""

from dataclasses import dataclass, fields
from datetime import date

from ledger.events.administrative.base import AdministrativeEvent, JsonObject


@dataclass(frozen=True, kw_only=True)
class PeriodEvent(AdministrativeEvent):
    """A close, its approval or its reopening. All three are filed together, so that one read gives them in order."""

    @classmethod
    def key_prefix(cls) -> str:
        """Return the whole key, which all events about periods share."""
        return "period|"

    def members(self) -> JsonObject:
        """Return the stored members, without those that an older event lacks."""
        optional = {each.name for each in fields(self) if each.default is None}
        return {
            name: value
            for name, value in super().members().items()
            if value is not None or name not in optional
        }


@dataclass(frozen=True, kw_only=True)
class PeriodClosed(PeriodEvent):
    """The statement of the days from `first` to `last`, both included, as it was signed."""

    kind = "close"

    first: date
    last: date
    as_of: int  # the ledger position that the statement was made from
    method_version: int
    needs_approval: bool  # whether it takes force only once a second person approves it
    site: str  # the site's name
    fingerprint: str  # of the figures that the signer saw
    currency: str | None
    notes: list[str]
    rows: list[JsonObject]  # one for each scope
    # The earliest closes lack these two.
    alarms: list[JsonObject] | None = None
    prior_period_entries: list[JsonObject] | None = None


@dataclass(frozen=True, kw_only=True)
class CloseApproved(PeriodEvent):
    """A second person's signature on a close."""

    kind = "close_approval"

    approves: int  # the position of the close


@dataclass(frozen=True, kw_only=True)
class PeriodReopened(PeriodEvent):
    """The withdrawal of a close and of all later ones, which together covered `first` to `last`."""

    kind = "reopening"

    reopens: int  # the position of the earliest close withdrawn
    first: date
    last: date
    reason: str
    approves: int | None = None  # the position of the request, where it took a second person


@dataclass(frozen=True, kw_only=True)
class ReopeningRequested(AdministrativeEvent):
    """One person's wish to reopen the days from `first` to `last`. They stay closed until a second approves it."""

    kind = "reopening_request"

    reopens: int  # the position of the earliest close to withdraw
    first: date
    last: date
    reason: str


@dataclass(frozen=True, kw_only=True)
class BackDatingApproved(AdministrativeEvent):
    """A second person's signature on events that were dated in a closed period."""

    kind = "back_dating_approval"

    entries: list[int]  # their positions


@dataclass(frozen=True, kw_only=True)
class AdjustmentApproved(AdministrativeEvent):
    """A second person's signature on one version of an adjustment."""

    kind = "adjustment_approval"

    approves: int  # the position of that version


@dataclass(frozen=True, kw_only=True)
class CheckpointSigned(AdministrativeEvent):
    """The book's own signature on the Merkle root of its first `size` events."""

    kind = "checkpoint"

    size: int
    note: str  # the signed note, in full

    @property
    def key(self) -> str:
        """The kind and the size, padded so that the last key is the newest checkpoint's."""
        return f"{self.key_prefix()}{self.size:018}"
