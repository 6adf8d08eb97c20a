"""A reading's uncertainty by source, as the books have it, and a Monte Carlo check on their linear sum."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import get_args

import numpy as np
import polars as pl

from ledger.calculator.readings import Reading, convert_or_refuse
from ledger.errors import RefusedError
from ledger.events.measurements import SPOT_TEMPERATURES
from ledger.frames import floats
from ledger.metrology.arrays import Floats
from ledger.metrology.propagation import Input, Simulation, monte_carlo
from ledger.projections.caveats import caveats
from ledger.projections.conversion.device_budgets import Budgets, SizedSource
from ledger.projections.project import Quantities
from ledger.uncertainty.budget_lines import Input as BudgetInput
from ledger.uncertainty.budget_lines import is_limit
from ledger.uncertainty.sources import Source

DRAWS = range(1000, 1_000_001)
# For each input that a method takes: its columns, of which the conversion reads the first that is given.
_COLUMNS = {
    "level": ("level_mm", "ullage_mm"),
    "temperature": ("temperature_c",),
    "pressure": ("pressure_kpag", "pressure_kpaa"),
    "density": ("density15_kg_m3", "density_kg_m3", "density20_kg_m3"),
    "molar_mass": ("molar_mass_kg_kmol",),
    "z": ("z",),
}


@dataclass(frozen=True)
class ContributionLine:
    """An error source's part in a mass's uncertainty: `u_kg` is standard, and `share` is of the variance.

    `stated` is the size as its budget gives it, where the source is a budget's line.
    """

    device: str
    input: str
    nature: str
    detail: str
    stated: str | None
    u_kg: float
    share: float


@dataclass(frozen=True)
class CrossCheck:
    """The result of a Monte Carlo simulation, in the result's unit.

    `low` to `high` is the coverage interval. Figures are None where too many draws left a method's range.
    """

    draws: int
    refused: int
    mean: float | None
    u: float | None
    low: float | None
    high: float | None

    @classmethod
    def of(cls, simulation: Simulation) -> "CrossCheck":
        """Return the simulation with None for NaN, as JSON needs."""
        figures = (None if math.isnan(each) else each for each in simulation[:4])
        return cls(simulation.draws, simulation.refused, *figures)


@dataclass(frozen=True)
class ReadingBudget:
    """A reading's mass, its standard uncertainty, and the sources of that, largest first.

    The Monte Carlo check draws the inputs named in `redrawn` and converts again; the other errors only scale the
    mass.
    """

    mass_kg: float
    u_kg: float
    coverage: float
    lines: list[ContributionLine]
    monte_carlo: CrossCheck | None
    redrawn: list[str]
    notes: list[str]


def check_draws(draws: int, seed: int) -> None:
    """Refuse a number of draws or a seed that a simulation cannot take."""
    if draws not in DRAWS or seed < 0:
        raise RefusedError(f"A simulation takes {DRAWS[0]:,} to {DRAWS[-1]:,} draws, and a seed from 0 up.")


def ranked_contributions(
    quantities: Quantities, error_row: int
) -> list[tuple[ContributionLine, SizedSource | None]]:
    """Return the error sources of one figure, largest first, each with its budget's term if it has one."""
    sources, budgets = quantities.errors.budget(error_row), Budgets(quantities.history)
    devices = {source.device for source, _ in sources} | {
        f"{section[:-1]}:{name}"
        for section in ("meters", "scales", "tanks")
        for name in quantities.history.ever(section)
    }
    terms = [
        term
        for device in sorted(devices)
        if not device.startswith(("shared:", "method:", "site:"))
        for input_ in get_args(BudgetInput)
        for term in budgets.sized_sources(device, 0, input_)
    ]
    variance = sum(u_kg**2 for _, u_kg in sources)
    return [
        (ContributionLine(*source, term and term.stated, u_kg, u_kg**2 / variance), term)
        for source, u_kg in sources
        for term in [_term_of(source, terms)]
    ]


def _term_of(source: Source, terms: list[SizedSource]) -> SizedSource | None:
    """Return the budget's term that a source comes from, if any.

    A source's detail is its line's, followed by the part of the reading, such as the tare.
    """
    fits = [
        term
        for term in terms
        if term.source[:3] == source[:3] and source.detail.startswith(term.source.detail)
    ]
    return max(fits, key=lambda term: len(term.source.detail), default=None)


def budget_of(reading: Reading, draws: int, seed: int) -> ReadingBudget:
    """Return a reading's uncertainty by source, checked by a simulation of so many draws."""
    check_draws(draws, seed)
    rows, quantities = convert_or_refuse(reading)
    mass_kg, lines = rows["mass_g"][0] / 1e3, ranked_contributions(quantities, rows["error_row"][0])
    shifts = [_shifts(reading, term) if term else {} for _, term in lines]

    def mass_of(drawn: Mapping[str, Floats]) -> Floats:
        variants, scaled_kg = reading.rows[np.zeros(draws, dtype=int)], np.zeros(draws)
        for (line, _), by_column, error in zip(lines, shifts, drawn.values(), strict=True):
            variants = variants.with_columns(pl.col(name) + error * u for name, u in by_column.items())
            scaled_kg += 0 if by_column else error * line.u_kg
        drawn_kg = floats(reading.convert(variants)[0], "mass_g") / 1e3 if any(shifts) else mass_kg
        return drawn_kg + scaled_kg * (drawn_kg / mass_kg if mass_kg else 1)

    inputs = [
        Input(str(n), 0, 1, "rectangular" if term and is_limit(term.stated) else "normal")
        for n, (_, term) in enumerate(lines)
    ]
    return ReadingBudget(
        mass_kg,
        math.hypot(*(line.u_kg for line, _ in lines)),
        reading.site.settings.coverage,
        [line for line, _ in lines],
        CrossCheck.of(monte_carlo(mass_of, inputs, seed=seed, draws=draws)) if inputs else None,
        sorted({line.input for (line, _), by_column in zip(lines, shifts, strict=True) if by_column}),
        caveats(quantities),
    )


def _shifts(reading: Reading, term: SizedSource) -> dict[str, float]:
    """Return how far one standard uncertainty of the term moves each column of the reading, in that column's unit.

    It is empty for a term that can only scale the mass.
    """
    row, input_ = reading.row, term.source.input
    names = [name for name in _COLUMNS.get(input_, ()) if row.get(name) is not None][:1]
    if input_ == "temperature":
        names = names or [name for name in SPOT_TEMPERATURES if row.get(name) is not None]
        # As in the books, one thermometer read both the volume's temperature and the density's.
        if row["density_temperature_c"] is not None and row["density_temperature_c"] == row["temperature_c"]:
            names.append("density_temperature_c")
    # Above a liquefied gas these lines serve a second thermometer and pressure gauge too.
    if input_ in ("temperature", "pressure") and row.get("vapour_pressure_kpaa") is not None:
        return {}
    return {name: term.size.u * (row[name] if term.size.unit == "%" else 1) for name in names}
