"""Compensates an orifice meter's readings, from the conditions that its control system assumes to the real ones.

The control system assumes the design value of each input that it does not compensate for itself. With ρ the flowing
density, mass = reading × kg in a unit as assumed × √(ρ ÷ ρ as assumed). So what it has compensated already cancels.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import polars as pl

from ledger.events.measurements import DENSITIES
from ledger.frames import Numbers, floats, groups
from ledger.metrology.arrays import Flags, Floats, Ints
from ledger.metrology.orifice import DENSITY_EXPONENT, mass_flow_factor, zero_error
from ledger.projections.conversion.apply_budgets import Converted
from ledger.projections.conversion.converter import Converter, WithDensity
from ledger.projections.conversion.device_budgets import SizedSource
from ledger.projections.conversion.notices import Notices
from ledger.projections.conversion.substances import substance, volume_correction
from ledger.projections.conversion.substances.base import Conversion, Substance
from ledger.site.history import SiteHistory
from ledger.site.orifice import Orifice
from ledger.uncertainty.sources import Source

col = pl.col

# How far a line is taken to run from its design where nothing measures it, as standard uncertainties.
_UNMEASURED_C, _UNMEASURED_PRESSURE_SHARE = 10.0, 0.1
_OF_DENSITY = ("density", "molar_mass", "composition")


def _orifice_rows(rows: pl.DataFrame, history: SiteHistory) -> Iterator[tuple[str, Orifice, Ints]]:
    """Yield each orifice meter's id and design, with the rows that hold the figure which it indicates."""
    if not any(meter.orifice for site in history.epochs for meter in site.meters.values()):
        return
    for (epoch, name, basis), index in groups(rows, "epoch", "meter", "basis"):
        meter = history.epoch(epoch).meters[name]
        # A ticket's figure on another basis is somebody's finished calculation.
        if meter.orifice and basis == meter.basis:
            yield name, meter.orifice, index


def with_design_conditions(rows: pl.DataFrame, history: SiteHistory) -> pl.DataFrame:
    """Return the rows with the design temperature, and a gas's design pressure, where an orifice's row has none.

    Where that bears on the mass, the row has a notice, and `assumed_temperature` or `assumed_pressure` is 1.
    """
    if not (orifices := list(_orifice_rows(rows, history))):
        return rows
    design = {name: np.full(rows.height, np.nan) for name in ("temperature_c", "pressure_kpaa")}
    assumed = {name: np.zeros(rows.height) for name in ("temperature", "pressure")}
    blank = {
        "temperature": rows["temperature_c"].is_null().to_numpy(),
        "pressure": (rows["pressure_kpag"].is_null() & rows["pressure_kpaa"].is_null()).to_numpy(),
    }
    notices = Notices(rows)
    for _, orifice, index in orifices:
        first = {name: rows[name][int(index[0])] for name in ("epoch", "basis")}
        values = {"temperature": ("temperature_c", orifice.temperature_c)}
        if orifice.is_for_gas:
            atmosphere_kpaa = history.epoch(first["epoch"]).settings.atmosphere_kpaa
            values["pressure"] = "pressure_kpaa", orifice.absolute_kpa(atmosphere_kpaa)
        for input_, (column, value) in values.items():
            lacking = index[blank[input_][index]]
            design[column][lacking] = value
            if not orifice.compensates(input_) or first["basis"] == "observed":
                assumed[input_][lacking] = 1
                notices.add(lacking, f"it has no {input_}, so the orifice's design {input_} was assumed")
    return rows.with_columns(
        *(col(name).fill_null(pl.Series(values, nan_to_null=True)) for name, values in design.items()),
        *(pl.Series(f"assumed_{name}", values) for name, values in assumed.items()),
        *notices.columns,
    )


def compensate(readings: WithDensity, converter: Converter) -> Floats:
    """Return the factor on each reading's amount: 1 but for an orifice.

    An orifice's rows get it as `compensation`, with F as `orifice_factor`, and their sensitivities become those of
    a root. The rows come from `with_design_conditions`.
    """
    rows = readings.rows
    if not (orifices := list(_orifice_rows(rows, converter.history))):
        return np.ones(rows.height)
    compensation, orifice_factor = np.full((2, rows.height), np.nan)
    numbers, flowed = Numbers(rows), floats(rows, "read") != 0
    keys = rows.select("epoch", "product", "basis")
    for meter, orifice, of_meter in orifices:
        for (epoch, name, basis), within in groups(keys[of_meter], *keys.columns):
            index, site = of_meter[within], converter.history.epoch(epoch)
            if not (product := site.products.get(name)):
                continue
            if not (product.family == "gas" if orifice.is_for_gas else volume_correction(product)):
                fluid = "gas" if orifice.is_for_gas else "liquid at 15 °C"
                readings.problems.add(
                    index[flowed[index]], f"its orifice is designed for a {fluid}, not {name}"
                )
                continue
            material = substance(product, site.settings, converter.samples.analyses)
            actual = _with_what_cancels(numbers.at(index), orifice)
            flowing = material.convert(actual, "observed")
            as_assumed = _as_assumed(actual, orifice, site.settings.atmosphere_kpaa)
            assumed_kg_m3, assumed_kg_per_unit = _assumed_densities(material, as_assumed, orifice, basis)
            orifice_factor[index] = mass_flow_factor(flowing.kg_per_unit, assumed_kg_m3)
            compensation[index] = (
                orifice_factor[index] * assumed_kg_per_unit / readings.conversion.kg_per_unit[index]
            )
            failed = np.isnan(compensation[index]) & flowed[index]
            for limit in flowing.problems if failed.any() else ():
                readings.problems.add(index[limit.broken & failed], limit.text)
            readings.problems.add(
                index[failed], f"the design conditions of its orifice give {name} no density"
            )
            # A standard volume that the control system has compensated is made a mass with the books' own density.
            keep_density = orifice.compensates("density") and basis != "vacuum"
            _take_root_sensitivities(readings.conversion, flowing, index, keep_density)
            _add_assumptions(readings.conversion, flowing, actual, index, meter)
    readings.rows = rows.with_columns(
        compensation=pl.Series(compensation, nan_to_null=True),
        orifice_factor=pl.Series(orifice_factor, nan_to_null=True),
    )
    return np.where(np.isnan(compensation), 1.0, compensation)


def _design_density(orifice: Orifice) -> tuple[str, float | None]:
    """Return the column that says what the fluid weighs, and its design value."""
    if orifice.is_for_gas:
        return "molar_mass_kg_kmol", orifice.molar_mass_kg_kmol
    return "density15_kg_m3", orifice.density15_kg_m3


def _with_what_cancels(rows: Numbers, orifice: Orifice) -> Numbers:
    """Return the rows with design values for unknowns that then drop out of F: Z, and a compensated density."""

    def lack(*columns: str) -> Flags:
        return np.asarray(
            np.isnan([floats(rows, name) for name in ("composition_sample", *columns)]).all(axis=0)
        )

    filled = {}
    if orifice.is_for_gas:
        filled["z"] = np.where(lack("z"), orifice.z or 1.0, floats(rows, "z"))
    if orifice.compensates("density"):
        column, value = _design_density(orifice)
        filled[column] = np.where(lack(*DENSITIES, column), value or np.nan, floats(rows, column))
    return rows.replacing(filled)


def _as_assumed(actual: Numbers, orifice: Orifice, atmosphere_kpaa: float) -> Numbers:
    """Return the rows as the control system sees them: at design, in all that it does not compensate."""
    design: dict[str, dict[str, float | None]] = {
        "temperature": {"temperature_c": orifice.temperature_c},
        "density": dict([_design_density(orifice)]),
    }
    if orifice.is_for_gas:
        design["pressure"] = {"pressure_kpag": None, "pressure_kpaa": orifice.absolute_kpa(atmosphere_kpaa)}
    if orifice.z:
        design["z"] = {"z": orifice.z}
    return actual.replacing(
        {
            column: np.full(actual.height, np.nan if value is None else value)
            for input_, values in design.items()
            if not orifice.compensates(input_)
            for column, value in values.items()
        }
    )


def _assumed_densities(
    material: Substance, as_assumed: Numbers, orifice: Orifice, basis: str
) -> tuple[Floats, Floats]:
    """Return the flowing density that the control system assumes, and the kg in one unit of what it indicates."""
    if orifice.density_kg_m3 and not (orifice.compensates("temperature") or orifice.compensates("density")):
        flowing_kg_m3 = np.full(as_assumed.height, orifice.density_kg_m3)
    else:
        flowing_kg_m3 = material.convert(as_assumed, "observed").kg_per_unit
    return flowing_kg_m3, flowing_kg_m3 if basis == "observed" else material.convert(
        as_assumed, basis
    ).kg_per_unit


def _take_root_sensitivities(whole: Conversion, flowing: Conversion, index: Ints, keep_density: bool) -> None:
    """Set the sensitivities of the rows `index` to those of the root of their flowing density.

    That holds whoever compensates, since the control system reads the same transmitters.
    """
    size = len(whole.kg_per_unit)
    for key in dict.fromkeys([*whole.sensitivities, *flowing.sensitivities]):
        if keep_density and key[0] in _OF_DENSITY:
            continue
        known, of_density = whole.sensitivities.setdefault(key, {}), flowing.sensitivities.get(key, {})
        for unit in dict.fromkeys([*known, *of_density]):
            known.setdefault(unit, np.zeros(size))[index] = DENSITY_EXPONENT * of_density.get(unit, 0.0)
    for source, relative in flowing.model_errors.items():
        whole.model_errors.setdefault(source, np.zeros(size))[index] = DENSITY_EXPONENT * relative


def _add_assumptions(whole: Conversion, flowing: Conversion, rows: Numbers, index: Ints, meter: str) -> None:
    """Add the errors of a temperature or pressure that was taken as designed, for want of a reading."""
    for input_, unit, size in (
        ("temperature", "C", _UNMEASURED_C),
        ("pressure", "%", _UNMEASURED_PRESSURE_SHARE),
    ):
        if (assumed := floats(rows, f"assumed_{input_}")).any():
            per_unit = next(
                (each[unit] for key, each in flowing.sensitivities.items() if key[0] == input_), 0.0
            )
            source = Source(f"meter:{meter}", f"assumed {input_}", "systematic")
            errors = whole.model_errors.setdefault(source, np.zeros(len(whole.kg_per_unit)))
            errors[index] = DENSITY_EXPONENT * per_unit * size * assumed


def add_transmitter_uncertainty(converted: Converted, per_hour: pl.Expr) -> None:
    """Record the errors of the differential-pressure transmitters. `per_hour` is the mean rate as indicated."""
    if "compensation" in converted.rows:
        rates = converted.rows.select(pl.coalesce("flow_per_hour", per_hour)).to_series().to_numpy()
        converted.add_uncertainty("differential", {"%": partial(_kg_per_span, converted, rates)})


def _kg_per_span(converted: Converted, rates: Floats, sized: SizedSource, index: Ints) -> Floats:
    """Return the kg for an error of the whole span, on the secant through the budget's size."""
    orifice, share = sized.instrument.orifice, sized.size.u
    if not (orifice and orifice.full_scale_per_hour and share):
        return np.zeros(len(index))
    return converted.mass_kg[index] * zero_error(rates[index], orifice.full_scale_per_hour, share) / share
