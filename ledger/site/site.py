"""The site as it stands on one day: its products, places, instruments and policy."""

from datetime import time
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from ledger.errors import one_of
from ledger.events.times import HOUR_US
from ledger.events.zones import Zone
from ledger.metrology.buoyancy import CONVENTIONAL_AIR_KG_M3, air_density_kg_m3
from ledger.metrology.gas import ATMOSPHERE_KPA
from ledger.site.equipment import Instrument, Lab, Meter, Scale, Ship, Tank
from ledger.site.products import Product
from ledger.site.types import (
    Duration,
    Name,
    NotNegative,
    Number,
    Positive,
    SiteEntry,
    StrictModel,
    duration_us,
)
from ledger.uncertainty.budget_lines import BudgetLine

Method = Literal["meter", "weighing", "tank", "ship", "document"]
Role = Literal["supplier", "customer", "trader", "own_use", "flare"]
InvoiceBasis = Literal["vacuum", "air", "closed-vessel", "15C", "20C", "60F", "observed"]
METHODS: tuple[Method, ...] = ("meter", "weighing", "tank", "ship", "document")
ACCOUNTS = (
    *(
        "Stock",
        "Purchases",
        "Cost of sales",
        "Own use",
        "Work in process",
        "Regrades",
        "Recalibration",
        "Revaluation",
    ),
    *("Known losses", "Stock losses", "Process losses", "Suspense"),
    *("Prior-period receipts", "Prior-period deliveries", "Prior-period losses", "Prior-period adjustments"),
)


def _check_zone(name: str) -> str:
    try:
        Zone(name)
    except (KeyError, ValueError, OSError):
        raise ValueError('expected a time zone such as "Europe/Vilnius" or "UTC"') from None
    return name


def _check_accounts(codes: dict[str, str]) -> dict[str, str]:
    for name in codes:
        if name not in ACCOUNTS and name.partition(": ")[0] not in ("Stock", "Process losses"):
            raise ValueError(f"the journal has no account {name!r}; {one_of(name, ACCOUNTS)}")
    return codes


TimeZone = Annotated[str, AfterValidator(_check_zone)]


class Weather(StrictModel):
    """The usual air at the site, from which its density is worked out for weighings."""

    temperature_c: Annotated[Number, Field(ge=-60, le=60)]
    humidity_pct: Annotated[Number, Field(ge=0, le=100)] = 50.0


class Settings(StrictModel):
    """The [site] section: the site's clock, its currency, and the policy by which its books are judged."""

    name: Name
    timezone: TimeZone
    day_starts: time = time(0)
    dip_window: Duration = "2 h"
    log_tolerance: Duration = "15 min"
    sample_life: Duration = "31 d"
    dip_overdue: Duration = "7 d"
    currency: Name | None = None
    coverage: Annotated[Number, Field(gt=0, le=10)] = 2.0
    false_alarms_per_year: Positive = 1.0
    # The loss that matters: of a scope's throughput or stock, whichever is larger, unless it is given in tonnes.
    material_loss_pct: Annotated[Number, Field(gt=0, le=100)] = 0.5
    material_loss_t: Positive | None = None
    methods: tuple[Method, ...] = METHODS
    approve_closes: bool = False
    approve_adjustments: bool = False
    atmosphere_kpaa: Annotated[Number, Field(ge=55, le=110)] = ATMOSPHERE_KPA
    air_density_kg_m3: Annotated[Number, Field(ge=0.6, le=1.7)] | None = None
    air: Weather | None = None
    # The general ledger's code for each account of the journal. "Stock" serves for any "Stock: PRODUCT" not given.
    accounts: Annotated[dict[Name, Name], AfterValidator(_check_accounts)] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.dip_window_us >= 24 * HOUR_US:
            raise ValueError("dip_window must be shorter than a day")
        if self.log_tolerance_us >= 24 * HOUR_US:
            raise ValueError("log_tolerance must be shorter than a day")
        if self.day_starts.tzinfo:
            raise ValueError('day_starts is a time on the site\'s own clock, such as "06:00"')
        return self

    @property
    def dip_window_us(self) -> int:
        """How far from a boundary a dip may lie and still be taken as the nearest, in microseconds."""
        return duration_us(self.dip_window)

    @property
    def log_tolerance_us(self) -> int:
        """How far the times in the movement log may be off, in microseconds."""
        return duration_us(self.log_tolerance)

    @property
    def air_kg_m3(self) -> float:
        """The density of air for weighings: as stated, else from the weather, else the conventional 1.2."""
        if self.air and not self.air_density_kg_m3:
            return air_density_kg_m3(self.air.temperature_c, self.atmosphere_kpaa, self.air.humidity_pct)
        return self.air_density_kg_m3 or CONVENTIONAL_AIR_KG_M3

    @property
    def method_order(self) -> list[Method]:
        """Every method of measuring a transfer, the one preferred for booking first."""
        return list(dict.fromkeys(self.methods + METHODS))


class FileConventions(StrictModel):
    """How this site's files are written, where their values alone leave it open."""

    date_order: Literal["day-first", "month-first"] | None = None
    decimal_mark: Literal[".", ","] | None = None
    encoding: str | None = None
    gallon: Literal["US", "imperial"] | None = None
    # For a column that states none, such as ["kg", "mm"].
    default_units: tuple[Name, ...] = ()


class Party(SiteEntry):
    """A place outside the site's balance that product comes from or goes to, such as a customer or the flare."""

    role: Role
    # One for all that it trades, or one for each product.
    invoice_basis: InvoiceBasis | dict[Name, InvoiceBasis] = "vacuum"
    invoice_tables: Literal["2004", "1980"] | None = None

    def basis_of(self, product: str) -> InvoiceBasis:
        """Return the basis on which the party is invoiced for a product; by default, mass in vacuum."""
        basis = self.invoice_basis
        return basis.get(product, "vacuum") if isinstance(basis, dict) else basis

    @model_validator(mode="before")
    @classmethod
    def _from_bare_role(cls, value: Any) -> Any:
        return {"role": value} if isinstance(value, str) else value


class Unit(SiteEntry):
    """A process unit or junction. `holdup_t` is how far its undeclared contents wander, as a standard deviation."""

    holdup_t: NotNegative | None = None


class Site(StrictModel):
    """A whole site file, validated. Each section maps ids to entries, but for `settings`, `files` and `documents`."""

    settings: Settings = Field(alias="site")
    products: dict[Name, Product] = Field(default_factory=dict)
    parties: dict[Name, Party] = Field(default_factory=dict)
    tanks: dict[Name, Tank] = Field(default_factory=dict)
    units: dict[Name, Unit] = Field(default_factory=dict)
    meters: dict[Name, Meter] = Field(default_factory=dict)
    scales: dict[Name, Scale] = Field(default_factory=dict)
    labs: dict[Name, Lab] = Field(default_factory=dict)
    ships: dict[Name, Ship] = Field(default_factory=dict)
    files: FileConventions = Field(default_factory=FileConventions)
    documents: Instrument = Field(default_factory=Instrument)
    budgets: dict[Name, tuple[BudgetLine, ...]] = Field(default_factory=dict)

    def section(self, name: str) -> dict[str, Any]:
        """Return the entries of a section, such as "tanks", by id."""
        entries: dict[str, Any] = getattr(self, name)
        return entries

    @property
    def places(self) -> list[str]:
        """The ids that can stand in a row's `from` or `to`."""
        return [*self.parties, *self.tanks, *self.units]

    def route(self, meter_id: str) -> tuple[str | None, str | None, str | None]:
        """Return a meter's usual from, to and product. A check meter has those of the meter that it checks."""
        meter = self.meters[meter_id]
        main = self.meters[meter.checks] if meter.checks else meter
        return (
            meter.source or main.source,
            meter.destination or main.destination,
            meter.product or main.product,
        )
