"""A cargo report's lines as people read them."""

import math
from collections.abc import Iterator

from api.text.numbers import counted, margin, number, tonnes
from reconcile.reports.cargo import Cargo

# Each figure's label, the unit in which it is shown, how many of its own unit make one, and its decimals.
_FIGURE_FORMATS = {
    "volume_m3": ("Observed volume of liquid", "m³", 1, 3),
    "volume15_m3": ("Standard volume", "m³ at 15 °C", 1, 3),
    "density_kg_m3": ("Density of the liquid", "kg/m³", 1, 2),
    "displaced_vapour_kg": ("Displaced vapour", "t", 1e3, 3),
    "engine_gas_kg": ("Engine gas", "t", 1e3, 3),
    "mass_kg": ("Net mass", "t in vacuum", 1e3, 3),
    "mass_air_kg": ("Net weight", "t in air", 1e3, 3),
    "gas_volume15_m3": ("Gas-equivalent volume", "m³ of gas at 15 °C", 1, 0),
    "gross_mj_kg": ("Gross calorific value", "MJ/kg", 1, 3),
    "gross_wobbe_mj_m3": ("Wobbe index", "MJ/m³", 1, 3),
    "energy_mj": ("Net energy", "MJ", 1, 0),
    "energy_kwh": ("Net energy", "kWh", 1, 0),
    "energy_mmbtu": ("Net energy", "MMBtu", 1, 0),
    "energy_mmbtu_60f": ("Net energy", "MMBtu at 60 °F", 1, 0),
}
_METHODS = {
    "meter": "meter",
    "weighing": "weighing on",
    "tank": "shore tank",
    "ship": "the gauges of",
    "document": "document",
}
_UNITS = {
    "15_kg_m3": "kg/m³ at 15 °C",
    "_kg_m3": "kg/m³",
    "_mol_pct": "mol %",
    "_pct": "%",
    "_kg_kmol": "kg/kmol",
    "_mm": "mm",
    "_m3": "m³",
    "_m": "m",
    "_c": "°C",
    "_deg": "°",
    "_kpaa": "kPa absolute",
    "_kpag": "kPa gauge",
    "_kg": "kg",
}
_ASSUMPTION_NOTES = {
    "shared sources": "what the books use",
    "tanks independent": "as if no error were shared",
    "fully correlated": "the conservative bound of Enagás",
}


def figure_lines(cargo: Cargo, coverage: float) -> Iterator[list[str]]:
    """Yield the cells of each figure that the cargo has: its label, value, ± and unit. `coverage` is k."""
    for name, (label, unit, per_unit, decimals) in _FIGURE_FORMATS.items():
        figure = cargo.figures.get(name)
        # A sealed vessel takes no air correction, and its weight would only repeat its mass.
        if figure and not (
            name == "mass_air_kg" and math.isclose(figure.value, cargo.figures["mass_kg"].value)
        ):
            yield [
                label,
                number(figure.value / per_unit, decimals),
                f"±{number(coverage * figure.u / per_unit, decimals)}",
                unit,
            ]


def uncertainty_lines(cargo: Cargo, coverage: float) -> Iterator[list[str]]:
    """Yield, for each assumption about the tanks' errors, its name, the volume's ± in m³ and in %, and a note."""
    volume_m3 = cargo.figures["volume_m3"].value
    for name, u_m3 in cargo.u_volume_m3.items():
        share = number(100 * coverage * u_m3 / volume_m3 if volume_m3 else None, 3)
        yield [name.capitalize(), number(coverage * u_m3, 3), share, _ASSUMPTION_NOTES[name]]


def cargo_notes(cargo: Cargo) -> Iterator[str]:
    """Yield sentences on any problem, what else was on board, the experience factor and the standards followed."""
    if cargo.problem:
        yield f"The ship gives no figure: {cargo.problem}."
    if cargo.on_board_m3 is not None:
        label = "On board before loading" if cargo.loading else "Remaining on board"
        yield f"{label}: {number(cargo.on_board_m3, 3)} m³."
    record = cargo.experience
    qualifying = sum(voyage["standing"] == "qualifies" for voyage in record["voyages"])
    if record["factor"]:
        yield f"Vessel experience factor: {record['factor']:.4f}, from {counted(qualifying, 'voyage')}."
    else:
        yield f"No vessel experience factor: it needs five qualifying voyages, and the ledger has {qualifying}."
    if record["in_use"] != 1:
        yield f"The ship's figures above are divided by its experience_factor in the site file, {record['in_use']:g}."
    for standard in cargo.standards:
        yield f"Follows the method of {standard}."


def booked_sentence(cargo: Cargo, coverage: float) -> str:
    """Return the sentence that gives the figure in the books, and says where it was measured."""
    booked = next((row for row in cargo.points if row["booked"]), None)
    if not booked or booked["mass_kg"] is None:
        why = f": {booked['problem']}" if booked and booked["problem"] else ""
        return f"The books have no figure for this cargo{why}."
    return (
        f"Booked quantity: {tonnes(booked['mass_kg'])} t in vacuum, {margin(booked['u_kg'], coverage)} t, "
        f"of {booked['product']}, by {_METHODS[booked['method']]} {booked['point'] or ''}".rstrip()
        + "."
    )


def field_label(name: str) -> str:
    """Return a field of a reading or an analysis in words, such as "Trim, m" for "trim_m"."""
    for ending, unit in _UNITS.items():
        if name.endswith(ending):
            return f"{name.removesuffix(ending).replace('_', ' ').capitalize()}, {unit}"
    return name.replace("_", " ").capitalize()


def reading_fields(cargo: Cargo) -> list[str]:
    """Return the fields that any of the ship's gauges gave."""
    return list(dict.fromkeys(name for tank in cargo.tanks for name in tank["as_read"]))
