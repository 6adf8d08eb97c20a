"""Events about what the books are told: the site's description, imports, and withdrawn measurements."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date
from typing import Any, NamedTuple, TypedDict

from ledger.events.administrative.base import NOT_A_MEMBER, AdministrativeEvent, JsonObject
from ledger.events.zones import ZoneRules


class SiteFact(NamedTuple):
    """A key of the site file, such as ("tanks", "T-1", "product"), with its JSON value. None withdraws the key."""

    path: tuple[str, ...]
    value: Any


class Rename(NamedTuple):
    """A new id for an entry of a section of the site, such as "tanks"."""

    section: str
    old: str
    new: str


@dataclass(frozen=True, kw_only=True)
class SiteChanged(AdministrativeEvent):
    """Facts about the site that hold from the start of an accounting day. A book's first event is one of these."""

    kind = "site_change"

    holds_from: date
    reason: str
    facts: list[SiteFact]
    renames: tuple[Rename, ...] = ()  # these hold on every day, and `facts` use the new ids
    zone_rules: ZoneRules | None = None

    @classmethod
    def key_prefix(cls) -> str:
        """Return the whole key, which all site changes share."""
        return cls.kind

    def members(self) -> JsonObject:
        """Return the stored members, with each fact and rename as an object. Blank ones are left out."""
        listed = {name: [each._asdict() for each in getattr(self, name)] for name in ("facts", "renames")}
        members = super().members() | listed
        return {name: value for name, value in members.items() if value or name in ("reason", "facts")}

    @classmethod
    def _field_values(cls, stored: Mapping[str, Any]) -> dict[str, Any]:
        facts = [SiteFact(tuple(fact["path"]), fact["value"]) for fact in stored["facts"]]
        renames = tuple(Rename(**each) for each in stored.get("renames", ()))
        return super()._field_values(stored) | {"facts": facts, "renames": renames}


class Provenance(TypedDict, total=False):
    """What the reader of a file knows about it: the members of `MeasurementsImported` that it supplies."""

    file: str
    sha256: str
    sheet: str
    layout: JsonObject
    proving: JsonObject
    feed: str


@dataclass(frozen=True, kw_only=True)
class MeasurementsImported(AdministrativeEvent):
    """The source of the measurements that follow it, each of which gives this event's position as its `source`."""

    kind = "import"

    file: str | None  # None for rows from a program or a form
    sha256: str | None = None  # of the whole file
    sheet: str | None = None
    layout: JsonObject | None = None  # how the file was read, as a layout file states it
    proving: JsonObject | None = None  # the rig and the criteria, where the rows come from a meter proving
    feed: str | None = None  # the name of the feed that gave the rows
    of_kind: str  # the kind of the measurements
    events: int  # how many of them follow
    kept_bytes: int | None = None  # the file's length, if the ledger keeps the file itself

    @property
    def key(self) -> str:
        """The kind and the file's hash, so that a file's imports can be found from its content."""
        return f"{self.key_prefix()}{self.sha256 or ''}"

    def members(self) -> JsonObject:
        """Return the stored members. Blank ones are left out, except `file`."""
        given = {
            name: value for name, value in super().members().items() if value is not None or name == "file"
        }
        if self.proving is not None:
            # A proving's event has these two members last.
            given |= {name: given.pop(name) for name in ("sha256", "kept_bytes") if name in given}
        return given


@dataclass(frozen=True, kw_only=True)
class ImportWithdrawn(AdministrativeEvent):
    """The withdrawal of an import. Its voids follow it, and the earlier versions of what the import corrected."""

    kind = "import_void"

    sources: list[int]  # the positions of the import's events
    reason: str
    events: int  # how many follow


@dataclass(frozen=True, kw_only=True)
class ClockCorrected(AdministrativeEvent):
    """Says that the events before its transaction were stamped by a clock that was ahead.

    Only there may stamps fall.
    """

    kind = "clock_correction"

    first: int
    last: int


@dataclass(frozen=True, kw_only=True)
class RowsLeftOut(AdministrativeEvent):
    """Rows of an imported file that were not recorded, so that nothing is dropped without trace."""

    kind = "left_out"

    file: str
    sheet: str | None
    sha256: str  # of the whole file
    why: str  # "bad rows" or "gaps"
    rows: list[int]  # numbered as a spreadsheet does
    reasons: list[str]  # in the order of `rows`; a long list is cut short

    @property
    def key(self) -> str:
        """The file's hash and a digest of which rows these are, so that a repeated import finds its earlier event."""
        digest = hashlib.sha256(json.dumps([self.why, self.sheet, self.rows]).encode()).hexdigest()[:16]
        return f"{self.key_prefix()}{self.sha256}|{digest}"


@dataclass(frozen=True, kw_only=True)
class LayoutSaved(AdministrativeEvent):
    """A named way of reading files. It supersedes any earlier layout of that name."""

    kind = "layout"

    name: str
    layout: JsonObject | None  # as a layout file states it; None withdraws the name

    @property
    def key(self) -> str:
        """The kind and the layout's name."""
        return f"{self.key_prefix()}{self.name}"


@dataclass(frozen=True, kw_only=True)
class MeasurementVoided(AdministrativeEvent):
    """The withdrawal of a measurement. It is filed under the measurement's key, as the last of its versions."""

    kind = "void"

    measurement_key: str = field(metadata=NOT_A_MEMBER)
    replaces: int  # the position of the version withdrawn
    reason: str

    @classmethod
    def key_prefix(cls) -> str:
        """Raise TypeError: voids have no keys of their own to search by."""
        raise TypeError("A void is filed under its measurement's key, so voids have no common prefix.")

    @property
    def key(self) -> str:
        """The key of the measurement withdrawn."""
        return self.measurement_key

    @classmethod
    def _field_values(cls, stored: Mapping[str, Any]) -> dict[str, Any]:
        return super()._field_values(stored) | {"measurement_key": stored["key"]}
