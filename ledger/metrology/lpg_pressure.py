"""Compressibility of LPG and NGL, following the method of API MPMS 11.2.2 and 11.2.2M."""

import numpy as np

from ledger.metrology.api2004 import KPA_PER_PSI
from ledger.metrology.arrays import Floats, Limit, outside


def compressibility_terms(relative_density60: Floats, temperature_c: Floats) -> tuple[Floats, Floats]:
    """Return A in kPa, and B: the liquid's secant bulk modulus is A + B × the pressure above equilibrium."""
    g, r = relative_density60, _rankine(temperature_c)
    a_psi = 1e5 * (
        (-0.95495939 + 9.1311491 * g)
        + r * (0.00795529 - 0.05110158 * g + 0.03645838 * g**2)
        + r**2 * (-2.1465891e-6 + 1.5774390e-5 * g**2 - 1.0502139e-5 * g**4)
        + r**3 * (7.2900662e-8 * g**2 - 2.7769343e-7 * g**4 + 2.8324481e-7 * g**6)
    )
    b = 1e5 * (-6.0357667e-10 * r**2 + 2.2112678e-6 * r * g**2 + 0.00088384 * g - 0.00204016 * g**2)
    return a_psi * KPA_PER_PSI, b


def unchecked_cpl(relative_density60: Floats, temperature_c: Floats, above_equilibrium_kpa: Floats) -> Floats:
    """Return the saturated volume per volume under pressure, unrounded and without applying `cpl_limits`."""
    with np.errstate(all="ignore"):
        a_kpa, b = compressibility_terms(relative_density60, temperature_c)
        return 1 / (1 - above_equilibrium_kpa / (a_kpa + b * above_equilibrium_kpa))


def cpl_limits(
    relative_density60: Floats, temperature_c: Floats, above_equilibrium_kpa: Floats
) -> list[Limit]:
    """Return the limits of the pressure correction.

    They are narrower than the range of the temperature tables, so they bind only the rows under pressure.
    """
    g, pressed = relative_density60, above_equilibrium_kpa > 0
    near_critical = _rankine(temperature_c) > 0.96 * (621.418 - 822.686 * g + 1737.86 * g**2)
    purpose = ", to correct for pressure"
    return [
        pressure_limit(above_equilibrium_kpa),
        Limit(pressed & outside(g, 0.35, 0.637), f"a relative density from 0.350 to 0.637{purpose}"),
        Limit(pressed & outside(1.8 * temperature_c + 32, -50, 140), f"-45.6 to 60 °C{purpose}"),
        Limit(pressed & near_critical, f"at most 96 % of the critical temperature in kelvin{purpose}"),
    ]


def pressure_limit(above_equilibrium_kpa: Floats) -> Limit:
    """Return the limit on the pressure above equilibrium, which an unknown pressure breaks too."""
    return Limit(
        outside(above_equilibrium_kpa / KPA_PER_PSI, 0, 2200),
        "a pressure from 0 to 15,168 kPa above a stated equilibrium vapour pressure",
    )


def _rankine(temperature_c: Floats) -> Floats:
    return 1.8 * temperature_c + 32 + 459.7  # the correlation was fitted with 459.7, not 459.67
