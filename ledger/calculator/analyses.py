"""What one analysis says of a gas, and of the same mixture as LNG."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ledger.errors import RefusedError, one_of
from ledger.events.fields import MOL_PCT
from ledger.metrology.arrays import Floats, Limit
from ledger.metrology.iso6976 import Iso6976, Property
from ledger.metrology.lng_density import ISO_6578_2017

_PROPERTIES: dict[Property, tuple[str, str]] = {
    "z": ("Compression factor", ""),
    "density_kg_m3": ("Density of the gas", "kg/m³"),
    "relative_density": ("Relative density", ""),
    "gross_kj_mol": ("Gross calorific value", "kJ/mol"),
    "gross_mj_kg": ("Gross calorific value", "MJ/kg"),
    "gross_mj_m3": ("Gross calorific value", "MJ/m³"),
    "net_kj_mol": ("Net calorific value", "kJ/mol"),
    "net_mj_kg": ("Net calorific value", "MJ/kg"),
    "net_mj_m3": ("Net calorific value", "MJ/m³"),
    "gross_wobbe_mj_m3": ("Gross Wobbe index", "MJ/m³"),
    "net_wobbe_mj_m3": ("Net Wobbe index", "MJ/m³"),
}


@dataclass(frozen=True)
class MixtureProperty:
    """A property of the gas or the liquid, in `unit`. `u` is standard, and None for a step on the way."""

    name: str
    label: str
    value: float
    u: float | None
    unit: str


@dataclass(frozen=True)
class Analysis:
    """The properties of one mixture, with the standards followed and any notes on their range."""

    figures: list[MixtureProperty]
    standards: list[str]
    notes: list[str]


def analyse(
    settings: Mapping[str, str], method: Iso6976, liquid_c: float | None, u_liquid_c: float
) -> Analysis:
    """Return a gas's properties, and with `liquid_c` its density as LNG at that temperature.

    `settings` has shares such as methane_mol_pct, and their standard uncertainties as u_methane_mol_pct.
    """
    known = [*MOL_PCT, *(f"u_{name}" for name in MOL_PCT)]
    shares = np.zeros((1, len(known)))
    for name, text in settings.items():
        if name not in known:
            raise RefusedError(f"{name} is not a component; {one_of(name, known)}")
        shares[0, known.index(name)] = _parse_mol_pct(name, text) / 100
    fractions, u_fractions = np.hsplit(shares, 2)
    _refuse_outside(method.name, method.limits(fractions))
    figures = [
        MixtureProperty(
            name,
            label,
            float(method.value(name, fractions)[0]),
            float(method.uncertainty(name, fractions, u_fractions)[0]),
            unit,
        )
        for name, (label, unit) in _PROPERTIES.items()
    ]
    notes = (
        [] if u_fractions.any() else ["No u_ was given for any component, so the analysis is taken as exact."]
    )
    if liquid_c is None:
        return Analysis(figures, [method.name], notes)
    if not 0 <= u_liquid_c < math.inf:
        raise RefusedError("The liquid temperature's uncertainty cannot be negative.")
    lng, at_c = ISO_6578_2017, np.array([liquid_c])
    _refuse_outside(lng.name, lng.limits(fractions, at_c))
    notes += [
        f"{lng.name} is meant for {each.text}." for each in lng.notices(fractions, at_c) if each.broken.any()
    ]
    u_kg_m3 = float(lng.uncertainty_kg_m3(fractions, at_c, u_liquid_c, u_fractions)[0])
    return Analysis(figures + _as_liquid(fractions, at_c, u_kg_m3), [method.name, lng.name], notes)


def _parse_mol_pct(name: str, text: str) -> float:
    try:
        if 0 <= (share := float(text)) <= 100:
            return share
    except ValueError:
        pass
    raise RefusedError(f"{name}: found {text!r}; expected a number from 0 to 100.")


def _refuse_outside(method: str, limits: list[Limit]) -> None:
    """Raise RefusedError, naming the first limit of the method that is broken, if any is."""
    if needed := [limit.text for limit in limits if limit.broken.any()]:
        raise RefusedError(f"{method} needs {needed[0]}.")


def _as_liquid(fractions: Floats, at_c: Floats, u_kg_m3: float) -> list[MixtureProperty]:
    """Return the steps to the density of LNG, and that density with its standard uncertainty."""
    molar_mass, ideal, k1, k2, density = (
        float(each[0]) for each in ISO_6578_2017.unchecked_steps(fractions, at_c)
    )
    return [
        MixtureProperty("molar_mass_kg_kmol", "Molar mass", molar_mass, None, "kg/kmol"),
        MixtureProperty("ideal_m3_kmol", "Molar volume of the liquid, unmixed", ideal, None, "m³/kmol"),
        MixtureProperty("k1_m3_kmol", "Shrinkage factor k1", k1, None, "m³/kmol"),
        MixtureProperty("k2_m3_kmol", "Shrinkage factor k2", k2, None, "m³/kmol"),
        MixtureProperty("liquid_density_kg_m3", "Density of the liquid", density, u_kg_m3, "kg/m³"),
    ]
