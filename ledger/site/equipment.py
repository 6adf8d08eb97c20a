"""Tanks, ships, meters, scales and labs, as the site describes them."""

from functools import cached_property
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ledger.events.fields import KG_PER_UNIT, M3_PER_UNIT
from ledger.metrology import ship_tank
from ledger.metrology.gravity import density_from_api
from ledger.metrology.shore_tank import LINEAR_EXPANSION_PER_C, FloatingRoof
from ledger.site.orifice import Orifice
from ledger.site.types import (
    Duration,
    Lookup,
    Name,
    NotNegative,
    Number,
    Positive,
    SiteEntry,
    StrictModel,
    Table,
    duration_us,
)

Expansion = Annotated[Number, Field(gt=0, lt=1e-4)]
Tapes = Annotated[tuple[tuple[Positive, Positive], ...], Field(min_length=2)]
Sign = Literal["positive", "negative"]
# The basis of a meter's reading, by what the site says that it `measures`.
BASIS_MEASURED = {
    "volume": "observed",
    "volume0": "0C",
    "volume15": "15C",
    "volume20": "20C",
    "volume60f": "60F",
    "mass": "vacuum",
}


class Instrument(SiteEntry):
    """Something that measures. `budget` names its uncertainty budget: one of the site's, or a default class."""

    budget: Name | None = None


class Lab(Instrument):
    """A laboratory. `density_method` says whether it reads a glass hydrometer or a digital density meter."""

    density_method: Literal["glass", "digital"] | None = None


class Scale(Instrument):
    """A weighbridge or a rail scale. `interval_kg` is its scale interval, on which its error limits rest."""

    interval_kg: Positive | None = None
    max_wagon_kg: Positive = 100_000.0


class Survey(StrictModel):
    """Reference tapes, each as [surveyed, calibrated] length, and the survey's other limits on the volume."""

    tapes_m: Tapes
    # Of tanks surveyed in the same way. They add to what is known of the scatter, not of this table's bias.
    other_tanks_tapes_m: tuple[Tapes, ...] = ()
    random_pct: tuple[NotNegative, ...] = ()
    systematic_pct: tuple[NotNegative, ...] = ()


class Roof(StrictModel):
    """A tank's floating roof. In `critical_zone_mm` it is neither on its legs nor fully afloat."""

    weight_in_air_kg: Positive
    critical_zone_mm: tuple[NotNegative, NotNegative]
    # Either says that the table already deducts the roof, for a liquid of that density.
    reference_kg_m3: Positive | None = None
    reference_api: Number | None = None
    m3_per_api: Positive | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        _ = self.floating
        return self

    @property
    def floating(self) -> FloatingRoof:
        """The roof in the form that corrects a volume."""
        reference = self.reference_kg_m3
        if self.reference_api is not None:
            reference = float(density_from_api(np.array(self.reference_api)))
        return FloatingRoof(self.weight_in_air_kg, self.critical_zone_mm, reference, self.m3_per_api)


class Tank(Instrument):
    """A shore tank: its usual product, its capacity table, and what corrects that table."""

    product: Name
    table: Table | None = None
    reference_height_mm: Positive | None = None
    survey: Survey | None = None
    shell: Literal["mild-steel", "stainless-304", "stainless-316"] | None = None
    shell_expansion_per_c: Expansion | None = None
    table_temperature_c: Number = 15.0
    insulated: bool = False
    roof: Roof | None = None
    total_volume_m3: Positive | None = None
    heel_m3: NotNegative = 0.0
    safe_fill_m3: Positive | None = None

    @property
    def expansion_per_c(self) -> float | None:
        """The shell's linear expansion: as stated, else its metal's. None means no shell correction."""
        return self.shell_expansion_per_c or LINEAR_EXPANSION_PER_C.get(self.shell or "")

    @property
    def calibration(self) -> str:
        """A text that changes whenever the same dip would give another volume."""
        shell = self.expansion_per_c and (self.expansion_per_c, self.table_temperature_c, self.insulated)
        table = self.table and self.table.version
        return repr((table, self.reference_height_mm, shell, self.roof, self.total_volume_m3))


class WedgeShape(StrictModel):
    """The dimensions that the wedge formula needs, for liquid that does not cover the bottom of a ship's tank."""

    between_perpendiculars_m: Positive
    tank_length_m: Positive
    tank_width_m: Positive
    gauge_height_m: Positive
    gauge_to_aft_bulkhead_m: NotNegative


class CargoTank(SiteEntry):
    """A ship's tank: its capacity, and the tables that correct it for trim, list, temperature and density."""

    table: Table | None = None
    volumes_by_trim: Lookup | None = None
    sphere_radius_m: Positive | None = None
    reference_height_mm: Positive | None = None
    trim_corrections: Lookup | None = None
    list_corrections: Lookup | None = None
    list_volumes: Lookup | None = None
    temperature_corrections: Lookup | None = None
    density_corrections: Lookup | None = None
    shell_factors: Lookup | None = None
    shell_expansion_per_c: Expansion | None = None
    table_temperature_c: Number = 20.0
    wedge: WedgeShape | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sum(map(bool, (self.table, self.volumes_by_trim, self.sphere_radius_m))) != 1:
            raise ValueError("expected one of table, volumes_by_trim and sphere_radius_m")
        for lookup in (self.volumes_by_trim, self.trim_corrections, self.list_corrections, self.list_volumes):
            if lookup and (lookup.entry != self.gauge or lookup.entry not in ("level_mm", "ullage_mm")):
                raise ValueError(
                    f"{lookup.name} needs the tank's gauge, level_mm or ullage_mm, as its first column"
                )
        self.tables(1, 1)
        return self

    @property
    def gauge(self) -> str:
        """The column by which the tank's tables are entered: level_mm or ullage_mm."""
        return (
            self.table.gauge
            if self.table
            else self.volumes_by_trim.entry
            if self.volumes_by_trim
            else "level_mm"
        )

    def tables(self, trim_sign: int, list_sign: int) -> ship_tank.ShipTank:
        """Return the tank's tables, to be entered with trim by the stern and list to starboard as positive.

        Each sign is -1 if the printed tables have it the other way, and else 1.
        """
        tape, expansion = self.temperature_corrections, self.shell_expansion_per_c
        by_trim = self.volumes_by_trim.grid(trim_sign) if self.volumes_by_trim else None
        shell = ship_tank.ShellExpansion(expansion, self.table_temperature_c) if expansion else None
        return ship_tank.ShipTank(
            self.table.capacity if self.table else by_trim or ship_tank.Sphere(self.sphere_radius_m or 0),
            self.trim_corrections.grid(trim_sign) if self.trim_corrections else None,
            self.list_corrections.grid(list_sign) if self.list_corrections else None,
            self.list_volumes.grid(list_sign) if self.list_volumes else None,
            (tape.grid() if len(tape.columns) > 1 else tape.curve()) if tape else None,
            self.density_corrections.curve() if self.density_corrections else None,
            self.shell_factors.curve() if self.shell_factors else shell,
        )


class Ship(Instrument):
    """A ship whose tanks are gauged. `experience_factor` is its usual figure over the shore's."""

    tanks: dict[Name, CargoTank] = Field(default_factory=dict)
    tables_stern_trim: Sign = "positive"
    tables_starboard_list: Sign = "positive"
    experience_factor: Annotated[Number, Field(ge=0.98, le=1.02)] = 1.0
    survey: Survey | None = None

    @cached_property
    def tables(self) -> dict[str, ship_tank.ShipTank]:
        """Each tank's tables by its id, with trim by the stern and list to starboard as positive."""
        signs = [
            1 if sign == "positive" else -1 for sign in (self.tables_stern_trim, self.tables_starboard_list)
        ]
        return {name: tank.tables(*signs) for name, tank in self.tanks.items()}

    @cached_property
    def calibration(self) -> int:
        """A number that changes with any tank's description. It is comparable only within one process."""
        return hash(tuple(self.tanks.items()))


class Body(StrictModel):
    """An ultrasonic meter's body, for one that does not correct itself."""

    expansion_per_c: Expansion
    linearised: bool = False
    calibration_c: Number = 20.0
    calibration_kpag: Number = 0.0
    pct_per_kpa: NotNegative | None = None
    bore_m: Positive | None = None
    wall_m: Positive | None = None
    elastic_modulus_gpa: Positive = 200.0


class Meter(Instrument):
    """A flowmeter: what it measures, its usual route, its register, and which of its figures are booked.

    `factor` multiplies its readings. `rollover`, `max_per_hour` and `cutoff_per_hour` are in the register's `unit`.
    `checks` names the meter that this one only checks.
    """

    measures: Literal["volume", "volume0", "volume15", "volume20", "volume60f", "mass"] = "volume"
    source: Name | None = Field(None, alias="from")
    destination: Name | None = Field(None, alias="to")
    product: Name | None = None
    factor: Annotated[Number, Field(ge=0.5, le=2)] = 1.0
    unit: str | None = None
    rollover: Positive | None = None
    max_per_hour: Positive | None = None
    flow_variation_pct: Annotated[Number, Field(ge=0, le=1000)] = 100.0
    # "nothing" is for a line with no meter, or a failed one: its flow is unknown, not zero.
    books: Literal["totals", "tickets", "rates", "nothing"] | None = None
    checks: Name | None = None
    # In litres, or kg for a mass meter.
    minimum_quantity: NotNegative = 0.0
    # Which error limit of OIML R 117 an "mpe" is: A for the whole measuring system, B for the meter alone.
    mpe_line: Literal["A", "B"] = "A"
    # Where tickets round the meter's factor times the volume correction, as API MPMS 12.2 does.
    ccf_decimals: Literal[4, 5] | None = None
    body: Body | None = None
    orifice: Orifice | None = None
    # Whether a rate is that of its instant, or the mean since the reading before, or until the next.
    rates: Literal["spot", "mean-since", "mean-until"] = "spot"
    # A lower rate counts as no flow.
    cutoff_per_hour: NotNegative = 0.0
    # A longer time between two rates is a gap.
    max_silence: Duration = "2 h"

    @model_validator(mode="after")
    def _unit_suits(self) -> Self:
        if self.unit is not None and self.unit not in self._units:
            raise ValueError(f"the unit of a {self.measures} meter is one of {', '.join(self._units)}")
        return self

    @property
    def _units(self) -> dict[str, float]:
        return KG_PER_UNIT if self.measures == "mass" else M3_PER_UNIT

    @property
    def basis(self) -> str:
        """What its readings stand for: "observed", "vacuum", or the base of a standard volume, such as "15C"."""
        return BASIS_MEASURED[self.measures]

    @property
    def standard_base(self) -> str | None:
        """The base to which it corrects its volumes, such as "15C"; None if it gives none."""
        return None if self.measures in ("volume", "mass") else self.basis

    @property
    def max_silence_us(self) -> int:
        """The longest time between two rates that is no gap, in microseconds."""
        return duration_us(self.max_silence)

    @property
    def per_count(self) -> float:
        """The m³ or kg in one count of the register."""
        return self._units[self.unit] if self.unit else 1.0
