"""Products, and the contractual choices in how each is measured."""

from functools import cached_property
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from ledger.metrology.buoyancy import AirCorrection
from ledger.metrology.composition import component_index
from ledger.metrology.iso6976 import Combustion
from ledger.metrology.lng_density import ISO_6578_2017, MODEL_RELATIVE_U, KlosekMcKinley
from ledger.metrology.lng_energy import ENGINE_GAS_MJ_KG, VAPOUR_MJ_M3
from ledger.site.types import Lookup, Name, NotNegative, Number, Positive, SiteEntry, StrictModel

Family = Literal["crude", "refined", "lube", "special", "lpg", "bitumen", "lng", "gas", "solid"]

# Keys that mean something only in some families.
_FAMILIES_OF = {
    "tables": ("crude", "refined", "lube"),
    "expansion_per_c": ("special",),
    "expansion_rule": ("special",),
    "equilibrium_kpag": ("lpg",),
    "vapour_molar_mass_kg_kmol": ("lpg", "lng"),
    "vapour_z": ("lpg", "lng"),
    "z": ("gas",),
    "z_equation": ("gas",),
    "density_tables": ("lng",),
}


class DensityTables(StrictModel):
    """A contract's own Klosek-McKinley tables, by kelvin. k1 and k2 are as printed, in 0.001 m³/kmol."""

    molar_volumes: Lookup
    k1: Lookup
    k2: Lookup

    @cached_property
    def method(self) -> KlosekMcKinley:
        """The Klosek-McKinley method with these tables."""
        volumes = {name: self.molar_volumes.curve(n) for n, name in enumerate(self.molar_volumes.columns)}
        edition = f"tables of {self.molar_volumes.name}"
        return KlosekMcKinley(edition, volumes, self.k1.grid(scale=1e-3), self.k2.grid(scale=1e-3))


class Product(SiteEntry):
    """A product: its family, which chooses how volume becomes mass, and its defaults and contractual options."""

    family: Family
    density15_kg_m3: Positive | None = None
    price_per_t: NotNegative | None = None
    tables: Literal["2004", "2004-unrounded", "1980", "1980-unrounded"] = "2004"
    # Expected evaporation, as a share of what leaves each tank.
    loss_allowance_pct: Annotated[Number, Field(ge=0, le=10)] = 0.0
    air_correction: AirCorrection | None = None
    # What a blend of it should hold: per cent by component. It is only reported against, and books nothing.
    recipe_pct: dict[Name, Positive] = Field(default_factory=dict)
    recipe_basis: Literal["mass", "volume"] = "mass"

    expansion_per_c: Annotated[Number, Field(ge=0.000414, le=0.003)] | None = None
    expansion_rule: Literal["api", "linear"] = "api"
    # Pairs of temperature in °C and vapour pressure.
    equilibrium_kpag: Annotated[tuple[tuple[Number, Number], ...], Field(min_length=2)] | None = None
    vapour_molar_mass_kg_kmol: Positive | None = None
    vapour_z: Positive | None = None

    molar_mass_kg_kmol: Positive | None = None
    z: Positive | None = None
    z_base: Positive = 1.0
    z_equation: Literal["GERG-2008", "DETAIL"] = "GERG-2008"
    normalise_within_pct: Annotated[Number, Field(ge=0, le=5)] = 0.0
    count_as: dict[str, str] = Field(default_factory=dict)
    combustion: Combustion = "15C"
    density_tables: DensityTables | None = None
    density_model_pct: NotNegative = 100 * MODEL_RELATIVE_U
    vapour_mj_m3: Positive = VAPOUR_MJ_M3
    engine_gas_mj_kg: Positive = ENGINE_GAS_MJ_KG

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key, families in _FAMILIES_OF.items():
            if self.family not in families and getattr(self, key) != type(self).model_fields[key].default:
                raise ValueError(f"{key} is only for the families {', '.join(families)}")
        if self.expansion_rule == "api" and (self.expansion_per_c or 0) > 0.001674:
            raise ValueError("API MPMS 11.1 takes an expansion_per_c from 0.000414 to 0.001674")
        if self.equilibrium_kpag and len(dict(self.equilibrium_kpag)) < len(self.equilibrium_kpag):
            raise ValueError("equilibrium_kpag needs each temperature once")
        if self.recipe_pct and abs((total := sum(self.recipe_pct.values())) - 100) > 0.05:
            raise ValueError(f"recipe_pct must add up to 100, and comes to {total:g}")
        for component in (*self.count_as, *self.count_as.values()):
            component_index(component)
        _ = self.lng_density
        return self

    @property
    def air(self) -> AirCorrection:
        """How a weight in air becomes mass.

        By default gases have no correction: a sealed vessel displaces no air as it fills.
        """
        return self.air_correction or ("none" if self.family in ("lpg", "lng", "gas") else "oiml")

    @property
    def lng_density(self) -> KlosekMcKinley:
        """The method for the density of LNG: with the contract's own tables, or else those of ISO 6578."""
        return self.density_tables.method if self.density_tables else ISO_6578_2017
