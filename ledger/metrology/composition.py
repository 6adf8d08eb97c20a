"""Gas and LNG analyses: arrays of mole fractions, one row per analysis, in the order of `COMPONENTS`."""

from collections.abc import Callable, Mapping

import numpy as np

from ledger.metrology.arrays import Floats, Limit
from ledger.metrology.tables import read_table

COMPONENTS, COMPONENT_TABLE = read_table("components.csv")
MOLAR_MASSES_KG_KMOL = COMPONENT_TABLE["M"]


def component_index(component: str) -> int:
    """Return the component's column. Raises ValueError for a name that is not in `COMPONENTS`."""
    if component not in COMPONENTS:
        raise ValueError(f"Unknown component {component!r}; the known ones are {', '.join(COMPONENTS)}.")
    return COMPONENTS.index(component)


def by_component(named: Mapping[str, Floats | float]) -> Floats:
    """Return columns given by name as an array of rows × components. Components that are not named are zero."""
    rows = max((np.size(column) for column in named.values()), default=1)
    laid_out = np.zeros((rows, len(COMPONENTS)))
    for component, column in named.items():
        laid_out[:, component_index(component)] = column
    return laid_out


def total_fraction(fractions: Floats, *components: str) -> Floats:
    """Return the summed mole fraction of these components in each analysis."""
    summed: Floats = fractions[:, [component_index(each) for each in components]].sum(axis=1)
    return summed


def weighted_sum(fractions: Floats, per_component: Floats) -> Floats:
    """Return Σ xᵢ·vᵢ for each analysis, skipping components without a value.

    The method's limits refuse the rows that hold such a component.
    """
    # Not a matrix product: BLAS may sum in another order on another machine, and a replay must not differ.
    summed = np.zeros(len(fractions))
    for i in np.flatnonzero(fractions.any(axis=0) & ~np.isnan(per_component)):
        summed += fractions[:, i] * per_component[i]
    return summed


def molar_mass_kg_kmol(fractions: Floats) -> Floats:
    """Return each analysis' molar mass, without applying `composition_limits`."""
    return weighted_sum(fractions, MOLAR_MASSES_KG_KMOL)


def composition_limits(fractions: Floats) -> list[Limit]:
    """Return the limits that any analysis must keep: no negative share, and a sum of 1."""
    return [
        Limit(np.asarray((fractions < 0).any(axis=1)), "an analysis with no negative share"),
        Limit(~(np.abs(fractions.sum(axis=1) - 1) <= 1e-6 + 1e-12), "an analysis that adds up to 100 mol %"),
    ]


def absent_limits(fractions: Floats, components: list[str], lacking: str) -> list[Limit]:
    """Return one limit for each component that a method cannot take."""
    return [
        Limit(
            fractions[:, component_index(each)] > 0,
            f"no {each.replace('_', ' ')}, for which it has no {lacking}",
        )
        for each in components
    ]


def normalise(amounts: Floats) -> Floats:
    """Return each analysis scaled to add up to 1.

    No method does this unasked, because it would hide a missing component.
    """
    sums = amounts.sum(axis=1, keepdims=True)
    fractions: Floats = amounts / np.where(sums > 0, sums, np.nan)
    return fractions


def fold(fractions: Floats, into: Mapping[str, str]) -> Floats:
    """Return the analyses with each key's share counted as its value's, as a contract may rule for traces.

    Rules do not chain.
    """
    folded = fractions.copy()
    folded[:, [component_index(source) for source in into]] = 0
    for source, target in into.items():
        folded[:, component_index(target)] += fractions[:, component_index(source)]
    return folded


def composition_contributions(
    unchecked: Callable[[Floats], Floats], fractions: Floats, u_raw: Floats
) -> Floats:
    """Return what one standard error in each raw fraction does to a property, signed, as rows × components.

    The analysis is normalised again after each nudge. The columns are therefore independent sources, and properties
    of one sample, such as density and calorific value, get their correlation from sharing them. A component that is
    absent from a row contributes nothing to it.
    """
    step = 1e-6
    u_present = np.where(fractions > 0, u_raw, 0)
    contributions = np.zeros_like(fractions)
    for i in np.flatnonzero(u_present.any(axis=0)):
        nudge = step * (np.arange(len(COMPONENTS)) == i)
        rise = unchecked(normalise(fractions + nudge)) - unchecked(normalise(fractions - nudge))
        contributions[:, i] = rise / (2 * step) * u_present[:, i]
    return contributions
