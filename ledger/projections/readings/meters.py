"""What a meter's tickets and its totalizer share: its corrections, and the errors of its reading."""

import numpy as np
import polars as pl

from ledger.events.measurements import Kind
from ledger.events.times import HOUR_US
from ledger.frames import Numbers, floats, groups
from ledger.metrology import meter_proving
from ledger.metrology.arrays import Floats, Ints, round_half_even
from ledger.metrology.permissible_errors import R117_PCT, r117
from ledger.projections.conversion.apply_budgets import Converted, Sensitivity
from ledger.projections.conversion.converter import Converter
from ledger.projections.conversion.device_budgets import CERTIFICATE, SizedSource
from ledger.projections.conversion.substances.base import gauge_pressure_kpa
from ledger.projections.readings import orifices
from ledger.site.equipment import Body
from ledger.site.history import SiteHistory
from ledger.site.site import Settings
from ledger.uncertainty.sources import Source

col = pl.col


def counts_passed(rise: pl.Expr, since: pl.Expr) -> pl.Expr:
    """Return an expression for the counts that passed a register whose reading rose by `rise` after `since`.

    A fall is a rollover if that means less than half a turn, at a rate that the meter can pass. Any other fall is
    null.
    """
    wrapped, most = rise + col("rollover"), col("max_per_hour") * (col("time") - since) / HOUR_US
    rolled_over = (wrapped >= 0) & (wrapped < col("rollover") / 2) & (wrapped <= most).fill_null(True)
    return pl.when(rise >= 0).then(rise).when(rolled_over).then(wrapped)


def convert_metered(kind: Kind, rows: pl.DataFrame, converter: Converter, per_hour: pl.Expr) -> Converted:
    """Return meter readings with their mass, after the meter factor and the corrections for its body or orifice.

    The rows have `read`, in kg or m³. `per_hour` is the mean rate, at which a calibration curve is read for rows
    that state none. Where the meter has `ccf_decimals`, the combined correction factor is rounded as on its
    tickets.
    """
    rate = rows.select(pl.coalesce("flow_per_hour", per_hour)).to_series().to_numpy()
    rows = converter.calibrations.applied(rows, "meter", {"factor": rate}, "per hour")
    if "meter_factor" in rows:
        rows = rows.with_columns(factor=pl.coalesce("meter_factor", "factor"))
    rows = rows.with_columns(col("factor") * pl.Series(_body_factors(rows, converter.history)))
    with_density = converter.find_density(
        kind, orifices.with_design_conditions(rows, converter.history), "meter"
    )
    compensation = orifices.compensate(with_density, converter)
    factor = floats(rows, "factor")
    if rows["ccf_decimals"].count():
        vcf, per_step = with_density.conversion.vcf, 10 ** floats(rows, "ccf_decimals")
        as_ticketed = round_half_even(factor * vcf * per_step, 1) / per_step / vcf
        factor = np.where(np.isnan(as_ticketed), factor, as_ticketed)
        with_density.rows = with_density.rows.with_columns(factor=factor)
    converted = with_density.to_mass(floats(rows, "read") * factor * compensation)
    orifices.add_transmitter_uncertainty(converted, per_hour)
    add_certificate_uncertainty(converted)
    return converted


def _body_factors(rows: pl.DataFrame, history: SiteHistory) -> Floats:
    """Return `body_factor` for each row; 1 where the site describes no body for the meter."""
    factors = np.ones(rows.height)
    if not any(meter.body for site in history.epochs for meter in site.meters.values()):
        return factors
    for (epoch, name), index in groups(rows, "epoch", "meter"):
        site = history.epoch(epoch)
        if body := site.meters[name].body:
            factors[index] = body_factor(body, rows[index], site.settings)
    return factors


def body_factor(body: Body, rows: pl.DataFrame, settings: Settings) -> Floats:
    """Return the factor by which the meter's body has grown since calibration, with temperature and pressure.

    A temperature or pressure that a row leaves blank is taken as that of the calibration.
    """
    pct_per_kpa = meter_proving.TYPICAL_BODY_PCT_PER_KPA if body.pct_per_kpa is None else body.pct_per_kpa
    if body.pct_per_kpa is None and body.bore_m and body.wall_m:
        pct_per_kpa = meter_proving.bore_growth_pct_per_kpa(
            body.bore_m, body.wall_m, body.elastic_modulus_gpa
        )
    pressure_kpag = np.nan_to_num(gauge_pressure_kpa(rows, settings), nan=body.calibration_kpag)
    temperature_c = floats(rows, "temperature_c", body.calibration_c)
    by_temperature = meter_proving.body_temperature_factor(
        temperature_c, body.calibration_c, body.expansion_per_c, linearised=body.linearised
    )
    return by_temperature * meter_proving.body_pressure_factor(
        pressure_kpag, body.calibration_kpag, pct_per_kpa
    )


def relative_sensitivities(converted: Converted) -> dict[str, Sensitivity]:
    """Return the sensitivities to a meter's errors that grow with the quantity: "%", and "mpe" of OIML R 117."""

    def permissible_kg(sized: SizedSource, index: Ints) -> Floats:
        rows = converted.rows[index]
        # R 117 counts in litres, or in kg.
        per_unit = np.where(rows["basis"] == "vacuum", 1.0, 1e3)
        quantity, minimum = floats(rows, "amount") * per_unit, float(floats(rows, "minimum_quantity")[0])
        oiml_class = sized.oiml_class if sized.oiml_class in R117_PCT else 0.5
        alone = sized.instrument.mpe_line == "B"
        limit = r117(np.maximum(quantity, max(minimum, 2.0)), oiml_class, minimum, meter_only=alone)
        converted.notices.add(
            index[(quantity > 0) & (quantity < minimum)],
            f"the meter is approved from {minimum:g} litres or kg",
        )
        return np.asarray(limit / per_unit * converted.kg_per_unit[index] * (quantity > 0))

    return {"%": converted.mass_kg, "mpe": permissible_kg}


def add_certificate_uncertainty(converted: Converted) -> None:
    """Record the systematic errors that a certificate states, and those of readings off its curve."""
    if "certificate_u" not in converted.rows:
        return
    numbers = Numbers(converted.rows)
    for (device, certificate), index in groups(converted.rows, "device", "certificate"):
        for column, input_ in (("certificate_u", "calibration"), ("off_curve_u", "calibration curve")):
            kg = floats(numbers, column)[index] * converted.mass_kg[index]
            source = Source(device, input_, "systematic", f"{CERTIFICATE}{certificate}")
            converted.contributions.add(source, converted.error_rows[index], kg)
