"""Differential-pressure meters, such as orifice plates: mass flow goes with the root of density times differential.

A control system turns the differential into a flow with a density that it assumes. The discharge coefficient and
the expansibility of ISO 5167 are taken to stay as designed.
"""

import numpy as np

from ledger.metrology.arrays import Floats

# The relative change in mass flow for a relative change in the flowing density.
DENSITY_EXPONENT = 0.5


def mass_flow_factor(flowing_kg_m3: Floats, assumed_kg_m3: Floats) -> Floats:
    """Return F, the true mass flow over that which the control system works out with the density it assumes."""
    return np.asarray((flowing_kg_m3 / assumed_kg_m3) ** DENSITY_EXPONENT)


def zero_error(flow: Floats, full_scale: float, share_of_span: float) -> Floats:
    """Return the relative error in a flow when the transmitter is off by a share of its differential span.

    It grows as the flow falls. It is 0 where nothing flows.
    """
    with np.errstate(all="ignore"):
        return np.where(flow > 0, np.sqrt(1 + share_of_span * (full_scale / flow) ** 2) - 1, 0.0)
