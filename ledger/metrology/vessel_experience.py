"""A ship's standing bias against the shore, following the method of API MPMS 17.9 (EI HM 49)."""

from typing import Literal, NamedTuple

import numpy as np

from ledger.metrology.arrays import Floats, Limit, outside
from ledger.metrology.rounding import round_half_away

VoyageStatus = Literal["qualifies", "too old", "no figure", "gross error", "too far from the mean"]

_LATEST_VOYAGES = 20
_FEWEST_VOYAGES = 5
_BAND = 0.003


class VesselExperience(NamedTuple):
    """A vessel experience factor, with each voyage's ratio of ship to shore and whether it counted.

    Divide a ship's figure by `factor`, which is NaN if the one limit is broken.

    `u` is the standard error of the qualifying ratios. The method itself states no uncertainty.
    """

    factor: float
    u: float
    ratios: Floats
    standings: list[VoyageStatus]
    limits: list[Limit]


def vessel_experience(ship: Floats, shore: Floats) -> VesselExperience:
    """Return a ship's factor from its earlier loadings, or its earlier discharges: oldest first, in one unit.

    The ship's figures are net of what was on board before, or remained after. NaN marks a missing figure. The
    caller leaves out the current voyage, and those before the tanks or their tables last changed.
    """
    recent = np.arange(len(ship)) >= len(ship) - _LATEST_VOYAGES
    ratios = round_half_away(ship / np.where(shore > 0, shore, np.nan), 1e-5)
    plausible = recent & ~outside(ratios, 0.98, 1.02)
    qualifies = plausible
    if plausible.any():
        # A ratio of totals, not a mean of ratios; and it is not taken again after the screening.
        mean = ship[plausible].sum() / shore[plausible].sum()
        qualifies = plausible & ~outside(ratios, mean * (1 - _BAND), mean * (1 + _BAND))
    standings: list[VoyageStatus] = ["qualifies"] * len(ship)
    for i in np.flatnonzero(~qualifies):
        if not recent[i]:
            standings[i] = "too old"
        elif np.isnan(ratios[i]):
            standings[i] = "no figure"
        else:
            standings[i] = "too far from the mean" if plausible[i] else "gross error"
    count = int(qualifies.sum())
    limits = [Limit(np.array([count < _FEWEST_VOYAGES]), "at least five qualifying voyages")]
    if count < _FEWEST_VOYAGES:
        return VesselExperience(np.nan, np.nan, ratios, standings, limits)
    ratio = np.array([ship[qualifies].sum() / shore[qualifies].sum()])
    factor = float(round_half_away(round_half_away(ratio, 1e-5), 1e-4)[0])
    u = float(ratios[qualifies].std(ddof=1) / np.sqrt(count))
    return VesselExperience(factor, u, ratios, standings, limits)
