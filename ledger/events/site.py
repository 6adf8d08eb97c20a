"""The site as it stands on one day: its products, places, instruments and policy."""

import hashlib
import re
from datetime import time
from functools import cached_property
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import AfterValidator, Field, StringConstraints, model_validator

from ledger.events.budgets import BudgetLine, Fact
from ledger.events.fields import KG_PER_UNIT, LONGEST_TEXT, M3_PER_UNIT
from ledger.events.times import HOUR_US
from ledger.metrology.buoyancy import AirCorrection
from ledger.metrology.capacity import CapacityTable

Method = Literal["meter", "weighing", "tank", "ship", "document"]
Role = Literal["supplier", "customer", "trader", "own_use", "flare"]
METHODS: tuple[Method, ...] = ("meter", "weighing", "tank", "ship", "document")

_HOURS_PER = {"s": 1 / 3600, "min": 1 / 60, "h": 1.0, "d": 24.0}


def duration_us(text: str) -> int:
    match = re.fullmatch(r"\s*(\d{1,5}(?:\.\d+)?)\s*(s|min|h|d)\s*", text)
    if not match:
        raise ValueError('expected a duration such as "30 min", "2 h" or "7 d"')
    return round(float(match[1]) * _HOURS_PER[match[2]] * HOUR_US)


def _duration(text: str) -> str:
    duration_us(text)
    return text


def _zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError('expected a time zone such as "Europe/Vilnius" or "UTC"') from None
    return name


def _plain(text: str) -> str:
    if not text.isprintable() or text != text.strip():
        raise ValueError("expected a name with no control characters, and no spaces around it")
    return text


Name = Annotated[str, StringConstraints(min_length=1, max_length=LONGEST_TEXT), AfterValidator(_plain)]
Duration = Annotated[str, AfterValidator(_duration)]
Number = Annotated[float, Field(strict=True)]
Positive = Annotated[Number, Field(gt=0)]


class Settings(Fact):
    name: Name
    timezone: Annotated[str, AfterValidator(_zone)]
    day_starts: time = time(0)
    dip_window: Duration = "2 h"
    sample_life: Duration = "31 d"
    currency: Name | None = None
    coverage: Annotated[Number, Field(gt=0, le=10)] = 2.0
    false_alarms_per_year: Positive = 1.0
    methods: tuple[Method, ...] = METHODS

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.dip_window_us >= 24 * HOUR_US:
            raise ValueError("dip_window must be shorter than a day")
        if self.day_starts.tzinfo:
            raise ValueError('day_starts is a time on the site\'s own clock, such as "06:00"')
        return self

    @property
    def dip_window_us(self) -> int:
        return duration_us(self.dip_window)

    @property
    def method_order(self) -> list[Method]:
        return list(dict.fromkeys(self.methods + METHODS))


class Product(Fact):
    family: Literal["crude", "refined", "lube"]
    density15_kg_m3: Positive | None = None
    price_per_t: Annotated[Number, Field(ge=0)] | None = None
    tables: Literal["2004"] = "2004"
    air_correction: AirCorrection | None = None


class Party(Fact):
    role: Role

    @model_validator(mode="before")
    @classmethod
    def _from_bare_role(cls, value: Any) -> Any:
        return {"role": value} if isinstance(value, str) else value


class Table(Fact):
    """A capacity table, copied whole into the ledger."""

    name: str
    gauge: Literal["level_mm", "ullage_mm"]
    gauge_mm: tuple[float, ...]
    volume_m3: tuple[float, ...]

    @cached_property
    def capacity(self) -> CapacityTable:
        return CapacityTable(np.array(self.gauge_mm), np.array(self.volume_m3))

    @cached_property
    def version(self) -> str:
        """Follows the figures alone: a renamed file is no recalibration."""
        return hashlib.sha256(repr((self.gauge, self.gauge_mm, self.volume_m3)).encode()).hexdigest()[:8]


class Instrument(Fact):
    budget: Name | None = None


class Tank(Instrument):
    product: Name
    table: Table | None = None
    reference_height_mm: Positive | None = None

    @property
    def calibration(self) -> str:
        """Changes whenever the same dip would give another volume."""
        return f"{self.table and self.table.version} {self.reference_height_mm}"


class Meter(Instrument):
    measures: Literal["volume", "volume15", "mass"] = "volume"
    source: Name | None = Field(None, alias="from")
    destination: Name | None = Field(None, alias="to")
    product: Name | None = None
    factor: Annotated[Number, Field(ge=0.5, le=2)] = 1.0
    unit: str | None = None
    rollover: Positive | None = None
    max_per_hour: Positive | None = None
    flow_variation_pct: Annotated[Number, Field(ge=0, le=1000)] = 100.0
    books: Literal["totals", "tickets"] | None = None
    checks: Name | None = None

    @model_validator(mode="after")
    def _unit_suits(self) -> Self:
        if self.unit is not None and self.unit not in self._units:
            raise ValueError(f"the unit of a {self.measures} meter is one of {', '.join(self._units)}")
        return self

    @property
    def _units(self) -> dict[str, float]:
        return KG_PER_UNIT if self.measures == "mass" else M3_PER_UNIT

    @property
    def per_count(self) -> float:
        """The m³ or kg in one count of the totalizer."""
        return self._units[self.unit] if self.unit else 1.0


class Unit(Fact):
    """A process unit or junction."""


class Site(Fact):
    settings: Settings = Field(alias="site")
    products: dict[Name, Product] = Field(default_factory=dict)
    parties: dict[Name, Party] = Field(default_factory=dict)
    tanks: dict[Name, Tank] = Field(default_factory=dict)
    units: dict[Name, Unit] = Field(default_factory=dict)
    meters: dict[Name, Meter] = Field(default_factory=dict)
    scales: dict[Name, Instrument] = Field(default_factory=dict)
    labs: dict[Name, Instrument] = Field(default_factory=dict)
    documents: Instrument = Field(default_factory=Instrument)
    budgets: dict[Name, tuple[BudgetLine, ...]] = Field(default_factory=dict)

    def section(self, name: str) -> dict[str, Any]:
        entries: dict[str, Any] = getattr(self, name)
        return entries

    @property
    def places(self) -> list[str]:
        return [*self.parties, *self.tanks, *self.units]

    def route(self, meter_id: str) -> tuple[str | None, str | None, str | None]:
        """A meter's usual from, to and product. A check meter has those of the meter that it checks."""
        meter = self.meters[meter_id]
        main = self.meters[meter.checks] if meter.checks else meter
        return (
            meter.source or main.source,
            meter.destination or main.destination,
            meter.product or main.product,
        )
