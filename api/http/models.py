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
    items: list[T]
    next: str | None = Field(
        description="The address of the next page, at the same ledger position; null on the last."
    )
    position: int = Field(description="The ledger position that the answer is as of.")


class Row(BaseModel):
    model_config = ConfigDict(extra="allow")


class Event(Row):
    position: int
    kind: str
    recorded_at: str
    author: str


class Quantity(Row):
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
    movement: str
    method: str
    point: str
    booked: bool
    mass_kg: float | None
    u_kg: float | None
    volume_m3: float | None
    energy_mj: float | None


class Balance(Row):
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
    stream: str
    measured_kg: float | None
    u_kg: float | None
    reconciled_kg: float | None
    u_reconciled_kg: float | None


class Finding(Row):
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
    day: date
    position: int
    as_of: int
    recorded_at: str
    author: str
    method_version: int
    verdict: str


class Statement(Row):
    site: str
    first: date
    last: date
    status: Literal["open", "awaiting approval", "closed"]
    position: int
    fingerprint: str
    rows: list[Balance]


class Receipt(Row):
    recorded: int
    already_recorded: int
    amended: int
    position: int


class Checkpoint(BaseModel):
    size: int
    root: str
    note: str = Field(description="The signed text, which `gaugebook verify --checkpoint` takes.")


class Proof(BaseModel):
    proof: str
    event: str
    path: list[str]
    checkpoint: str


class Recorded(BaseModel):
    position: int


class Body(BaseModel):
    model_config = ConfigDict(extra="forbid")


class Days(Body):
    first: Day = Field(alias="from")
    last: Day = Field(alias="to")


class Seen(Body):
    fingerprint: Text = Field(description="Of the statement that you looked at.")


class Closing(Days, Seen):
    pass


class Reopening(Body):
    first: Day = Field(alias="from")
    reason: Text


class Voiding(Body):
    position: Position
    reason: Text


class Answer(Body):
    status: Literal["acknowledged", "explained", "dismissed", "open"]
    reason: Text


def measurements_schema() -> dict[str, Any]:
    """From the same declarations that check files and requests."""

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
