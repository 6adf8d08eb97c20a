"""The shapes of the API. Rows may gain fields; those named here stay."""

from datetime import date, datetime
from typing import Annotated, Any, Generic, Literal, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from ledger.events.fields import FIELDS, LONGEST_TEXT
from ledger.events.measurements import KINDS
from ledger.events.times import parse_day

T = TypeVar("T")

Day = Annotated[date, AfterValidator(lambda day: parse_day(day.isoformat()))]
Text = Annotated[str, Field(min_length=1, max_length=2000, pattern=r"^[^\x00]*$")]
Position = Annotated[int, Field(ge=1, lt=2**62)]


class Page(BaseModel, Generic[T]):
    """A part of a long list."""

    items: list[T]
    next: str | None = Field(
        description="The address of the next page, at the same ledger position; null on the last."
    )
    position: int = Field(description="The ledger position that the answer is as of.")


class Row(BaseModel):
    """An object that may have more members than are named here."""

    model_config = ConfigDict(extra="allow")


class Event(Row):
    """An event as the ledger stores it. Its other members depend on its `kind`."""

    position: int
    kind: str
    recorded_at: str
    author: str


class Quantity(Row):
    """A measurement, converted to mass and volume. `problem` says why it has no figure."""

    kind: str
    ref: str
    time: datetime
    instrument: str | None
    mass_kg: float | None = Field(
        description="In vacuum, net of sediment and water. Null if there is no figure."
    )
    mass_air_kg: float | None
    volume15_m3: float | None
    density15_kg_m3: float | None
    u_kg: float | None = Field(description="A standard uncertainty.")
    problem: str | None
    position: int


class Movement(Row):
    """A movement's figure at one measuring point. Only one point of a movement is `booked`."""

    movement: str
    method: str
    point: str
    booked: bool
    mass_kg: float | None
    u_kg: float | None
    volume_m3: float | None
    energy_mj: float | None


class Balance(Row):
    """A scope's account: loss = opening + in - out + recalibration - closing. `u_kg` is a standard uncertainty."""

    scope: str
    opening_kg: float
    in_kg: float
    out_kg: float
    recalibration_kg: float
    closing_kg: float
    loss_kg: float = Field(description="Positive is missing product.")
    u_kg: float
    verdict: Literal["ok", "loss", "gain", "unchecked"]


class Flow(Row):
    """A flow or a stock, as measured and as adjusted so that every balance closes."""

    stream: str
    measured_kg: float | None
    u_kg: float | None
    reconciled_kg: float | None
    u_reconciled_kg: float | None


class Yield(Row):
    """A unit's fresh feed, or its make, of one product."""

    unit: str
    product: str | None
    direction: Literal["feed", "product"]
    mass_kg: float
    u_kg: float | None
    pct_of_feed: float | None = Field(description="Null if there was no feed, or a flow has no figure.")


class BlendComponent(Row):
    """What one source gave to a blend."""

    blend: str
    component: str | None
    mass_kg: float | None
    u_kg: float | None
    pct_of_mass: float | None


class LossLine(Row):
    """A line of the loss statement."""

    line: str
    label: str
    mass_kg: float
    u_kg: float | None
    pct_of_intake: float | None = Field(description="Null if nothing was taken in.")


class Finding(Row):
    """A continuing problem that the runs have found. A positive `loss_kg` is missing product."""

    id: str
    kind: str
    severity: Literal["alarm", "notice"]
    scope: str
    suspects: list[str]
    raised_on: date
    first_day: date | None
    loss_kg: float | None
    u_kg: float | None
    value: float | None
    status: str
    text: str


class Run(BaseModel):
    """The recorded reconciliation of a day. `position` is its own, and `as_of` the one that it was computed from."""

    day: date
    position: int
    as_of: int
    recorded_at: str
    author: str
    method_version: int
    verdict: str


class Statement(Row):
    """A period's balances, as they were signed or would be. A close must name the `fingerprint`."""

    site: str
    first: date
    last: date
    status: Literal["open", "awaiting approval", "closed"]
    position: int
    fingerprint: str
    rows: list[Balance]


class Receipt(Row):
    """How many measurements were new, known or amended, and the ledger's position afterwards."""

    recorded: int
    already_recorded: int
    amended: int
    position: int


class Checkpoint(BaseModel):
    """The ledger's number of events and its Merkle root in hexadecimal, signed."""

    size: int
    root: str
    note: str = Field(description="The signed text, which `gaugebook verify --checkpoint` takes.")


class Proof(BaseModel):
    """An event, and the hashes that lead from it to a signed checkpoint."""

    proof: str
    event: str
    path: list[str]
    checkpoint: str


class Recorded(BaseModel):
    """The position of the event that the request recorded."""

    position: int


class Body(BaseModel):
    """A request's body. An unknown member is refused."""

    model_config = ConfigDict(extra="forbid")


class Days(Body):
    """Accounting days, both included."""

    first: Day = Field(alias="from")
    last: Day = Field(alias="to")


class Seen(Body):
    """The figures that are being signed."""

    fingerprint: Text = Field(description="Of the statement that you looked at.")


class Closing(Days, Seen):
    """The period to close, and the figures that are being signed."""


class Reopening(Body):
    """Any day of the earliest closed period to reopen, and why."""

    first: Day = Field(alias="from")
    reason: Text


class Voiding(Body):
    """The position of the measurement to withdraw, and why."""

    position: Position
    reason: Text


class ImportVoiding(Body):
    """Why the import is withdrawn."""

    reason: Text


class Import(BaseModel):
    """What one file gave. `reason` is why it was voided, if it was."""

    number: int = Field(alias="import")
    file: str | None
    sha256: str | None
    recorded: int
    kinds: list[str]
    recorded_at: str
    author: str
    layout: Any
    voided: bool
    reason: str | None


class ImportVoided(BaseModel):
    """How many of an import's measurements were voided, went back to an earlier version, or had been changed since."""

    number: int = Field(alias="import")
    file: str | None
    voided: int
    restored: int
    changed_since: int
    position: int


class Answer(Body):
    """What you make of a finding, and why."""

    status: Literal["acknowledged", "explained", "dismissed", "open"]
    reason: Text


def measurements_schema() -> dict[str, Any]:
    """Return the JSON schema of a list of measurements, from the declarations that check files and requests."""

    def member(name: str) -> dict[str, Any]:
        rule = FIELDS[name]
        shapes: dict[str, dict[str, Any]] = {
            "number": {"type": "number", "minimum": rule.low, "maximum": rule.high},
            "time": {"type": "string", "examples": ["2026-03-02T06:00:00Z"]},
            "text": {"enum": list(rule.choices)}
            if rule.choices
            else {"type": "string", "maxLength": LONGEST_TEXT},
        }
        return {"description": rule.meaning, **shapes[rule.type]}

    kinds = [
        {
            "title": name,
            "type": "object",
            "required": ["kind", *kind.required],
            "properties": {"kind": {"const": name}, **{column: member(column) for column in kind.schema}},
        }
        for name, kind in KINDS.items()
    ]
    return {"type": "array", "items": {"oneOf": kinds}}
