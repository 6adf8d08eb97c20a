"""An orifice meter's design, as the site describes it."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from ledger.site.types import Number, Positive, StrictModel


class Orifice(StrictModel):
    """The conditions on the data sheet of an orifice or a like meter, which its control system assumes.

    `compensated` lists those that the control system replaces with measured ones. It has no default, because a
    wrong guess would compensate twice. A liquid's design has `density15_kg_m3`, and a gas's `molar_mass_kg_kmol`.
    """

    compensated: tuple[Literal["temperature", "pressure", "density", "molar_mass", "z"], ...]
    temperature_c: Annotated[Number, Field(gt=-273, le=1000)]
    density15_kg_m3: Annotated[Number, Field(ge=300, le=3000)] | None = None
    # Of the liquid as it flows. Without it, the product's tables give it.
    density_kg_m3: Annotated[Number, Field(ge=300, le=3000)] | None = None
    molar_mass_kg_kmol: Annotated[Number, Field(ge=1, le=500)] | None = None
    pressure_kpaa: Positive | None = None
    pressure_kpag: Annotated[Number, Field(gt=-55)] | None = None
    z: Annotated[Number, Field(ge=0.01, le=10)] | None = None
    # The indicated rate at the top of the transmitter's span, in the meter's unit.
    full_scale_per_hour: Positive | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.density15_kg_m3 is None) == (self.molar_mass_kg_kmol is None):
            raise ValueError(
                "expected either density15_kg_m3, for a liquid, or molar_mass_kg_kmol, for a gas"
            )
        pressures = sum(pressure is not None for pressure in (self.pressure_kpaa, self.pressure_kpag))
        if self.is_for_gas and pressures != 1:
            raise ValueError("a gas's design needs either pressure_kpaa or pressure_kpag")
        if self.is_for_gas and self.density_kg_m3:
            raise ValueError("density_kg_m3 is only for a liquid")
        if not self.is_for_gas and (pressures or self.z):
            raise ValueError("a design pressure and z are only for a gas")
        return self

    @property
    def is_for_gas(self) -> bool:
        """Whether it was designed for a gas, and not a liquid."""
        return self.molar_mass_kg_kmol is not None

    def compensates(self, input_: str) -> bool:
        """Return whether the control system compensates for an input. A gas's "density" is its molar mass."""
        return input_ in self.compensated or (input_ == "density" and "molar_mass" in self.compensated)

    def absolute_kpa(self, atmosphere_kpaa: float) -> float:
        """Return a gas's design pressure in kPa absolute."""
        return self.pressure_kpaa or (self.pressure_kpag or 0.0) + atmosphere_kpaa
