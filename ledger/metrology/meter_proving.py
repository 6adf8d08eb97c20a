"""Proving a flowmeter against a scale or a master meter, following the method of ISO 21903:2020.

Arrays hold one value for each run.
"""

from typing import Literal, NamedTuple

import numpy as np

from ledger.metrology.arrays import Floats, Limit, within

TYPICAL_BODY_PCT_PER_KPA = 0.00004


class Proving(NamedTuple):
    """A summary of the runs at one flow rate. Readings are multiplied by `meter_factor`.

    `u_meter_factor` is the Type A standard uncertainty alone; the reference's own comes on top.
    """

    mean_error_pct: float
    meter_factor: float
    range_pct: float
    repeatability_sd_pct: float
    u_meter_factor: float
    degrees_of_freedom: int


def pipe_gain_kg(pipe_m3: Floats | float, start_kg_m3: Floats, end_kg_m3: Floats) -> Floats:
    """Return the mass that the pipe between the meter and its reference gained during the run; negative for a loss."""
    return (end_kg_m3 - start_kg_m3) * pipe_m3


def pipe_gain_by_temperature_kg(
    pipe_m3: Floats | float, mean_kg_m3: Floats, start_c: Floats, end_c: Floats, density_pct_per_c: Floats
) -> Floats:
    """Return the pipe's gain from its temperatures, where its densities were not measured (Formula 7).

    The slope is negative: about -0.3 % per °C for LNG.
    """
    gain_kg = (end_c - start_c) * density_pct_per_c / 100 * mean_kg_m3 * pipe_m3
    return within(gain_kg, pipe_gain_limits(density_pct_per_c))


def pipe_gain_limits(density_pct_per_c: Floats) -> list[Limit]:
    """Return the limits of `pipe_gain_by_temperature_kg`."""
    return [Limit(~(density_pct_per_c < 0), "a density that falls as the liquid warms: a negative slope")]


def scale_reference_kg(scale_gain_kg: Floats, vented_kg: Floats, pipe_gain_kg: Floats) -> Floats:
    """Return the mass that passed the meter: it is in the weighed tank, was vented from it, or is still in the pipe."""
    return scale_gain_kg + vented_kg + pipe_gain_kg


def master_reference_kg(
    master_reading: Floats,
    pipe_gain_kg: Floats,
    *,
    meter_upstream: bool,
    density_kg_m3: Floats | None = None,
) -> Floats:
    """Return the mass that passed the meter, from the master's corrected reading.

    That reading is in kg, or in m³ if the density at the master is given.

    `meter_upstream` says that the liquid passes the meter under test before the master.
    """
    master_kg = master_reading if density_kg_m3 is None else master_reading * density_kg_m3
    return master_kg + pipe_gain_kg if meter_upstream else master_kg - pipe_gain_kg


def flow_per_h(quantity: Floats, duration_s: Floats) -> Floats:
    """Return the mean flow rate, in the quantity's unit an hour; NaN unless the duration is positive."""
    return 3600 * quantity / np.where(duration_s > 0, duration_s, np.nan)


def meter_error_pct(indicated: Floats, reference: Floats) -> Floats:
    """Return the meter's error in per cent of the reference: positive where it reads high (Formula 6)."""
    reference = within(reference, run_limits(indicated, reference))
    return 100 * (indicated - reference) / reference


def run_limits(indicated: Floats, reference: Floats) -> list[Limit]:
    """Return the limits that a run must keep to give an error."""
    return [
        Limit(~(indicated > 0), "a meter reading that rose during the run"),
        Limit(~(reference > 0), "a reference quantity above zero"),
    ]


def summarise_runs(indicated: Floats, reference: Floats) -> Proving:
    """Return the mean error and meter factor of runs at one flow rate, with their spread.

    One bad run makes the figures NaN, rather than being dropped. A single run has no spread: NaN too.
    """
    errors_pct = meter_error_pct(indicated, reference)
    runs = len(errors_pct)
    if runs == 0:
        raise ValueError("A proving needs at least one run.")
    factors = 1 / (1 + errors_pct / 100)
    mean_error_pct, meter_factor = float(errors_pct.mean()), float(factors.mean())
    if runs == 1:
        return Proving(mean_error_pct, meter_factor, np.nan, np.nan, np.nan, 0)
    spread_pct, sd_pct = float(np.ptp(errors_pct)), float(errors_pct.std(ddof=1))
    u_factor = float(factors.std(ddof=1) / np.sqrt(runs))
    return Proving(mean_error_pct, meter_factor, spread_pct, sd_pct, u_factor, runs - 1)


def body_temperature_factor(
    operating_c: Floats, calibration_c: float, linear_per_c: float, *, linearised: bool = False
) -> Floats:
    """Return the factor on an ultrasonic meter's reading for its body's temperature (Formula 1, or 2 if `linearised`).

    The coefficient is the metal's mean between the two temperatures, not its value in the warm.
    """
    strain = linear_per_c * (operating_c - calibration_c)
    return 1 + 3 * strain if linearised else (1 + strain) ** 3


def body_pressure_factor(
    operating_kpa: Floats, calibration_kpa: float, pct_per_kpa: float = TYPICAL_BODY_PCT_PER_KPA
) -> Floats:
    """Return the factor on an ultrasonic meter's reading for the pressure in its body (Formula 3)."""
    return 1 + pct_per_kpa / 100 * (operating_kpa - calibration_kpa)


def bore_growth_pct_per_kpa(bore_m: float, wall_m: float, elastic_modulus_gpa: float) -> float:
    """Return how the body's cross-section grows with pressure (Formula 4), where the maker states no coefficient."""
    return 100 * (bore_m + wall_m) / wall_m / (elastic_modulus_gpa * 1e6)


def zero_verification(offsets: Floats, limit: float) -> Literal["ok", "adjust", "unstable"]:
    """Return the verdict on a Coriolis meter's offsets at no flow (Table 2).

    An unstable zero is measured again, not adjusted.

    The table leaves a result exactly at the limit open; here it fails.
    """
    if _spread_in_limits(offsets, limit, fewest=3) >= 1:
        return "unstable"
    return "adjust" if np.abs(offsets).max() >= limit else "ok"


def zero_adjustment(stored_zeros: Floats, limit: float) -> Literal["ok", "repeat"]:
    """Return the verdict on the zeros stored by successive adjustments (Table 3).

    An accepted one is then verified once more.
    """
    return "ok" if _spread_in_limits(stored_zeros, limit, fewest=2) <= 1 else "repeat"


def _spread_in_limits(zeros: Floats, limit: float, fewest: int) -> float:
    """Return the range of the zeros as a multiple of the limit."""
    if len(zeros) < fewest or not np.isfinite(zeros).all() or not 0 < limit < np.inf:
        raise ValueError(f"A verdict on a zero needs at least {fewest} readings and a limit above zero.")
    # Rounded so that a spread equal to the limit in decimal is seen as equal.
    return round(float(np.ptp(zeros)) / limit, 9)
