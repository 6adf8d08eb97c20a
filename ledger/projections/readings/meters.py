"""What a meter's tickets and its totalizer share: its corrections, and the errors of its reading."""

import numpy as np
import polars as pl

from ledger.events.measurements import Kind
from ledger.events.times import HOUR_US
from ledger.frames import floats, groups
from ledger.metrology import meter_proving
from ledger.metrology.arrays import Floats, Ints, round_half_even
from ledger.metrology.permissible_errors import R117_PCT, r117
from ledger.projections.conversion.apply_budgets import Converted, Sensitivity
from ledger.projections.conversion.converter import Converter
from ledger.projections.conversion.device_budgets import CERTIFICATE, Term
from ledger.projections.conversion.substances.base import gauge_pressure_kpa
from ledger.site.equipment import Body
from ledger.site.history import SiteHistory
from ledger.site.site import Settings
from ledger.uncertainty.contributions import Source

col = pl.col

BASIS_MEASURED = {
    "volume": "observed",
    "volume15": "15C",
    "volume20": "20C",
    "volume60f": "60F",
    "mass": "vacuum",
}


def counted(rise: pl.Expr, since: pl.Expr) -> pl.Expr:
    """What passed a register. Blank for a fall that no rollover explains."""
    wrapped, most = rise + col("rollover"), col("max_per_hour") * (col("time") - since) / HOUR_US
    rolled_over = (wrapped >= 0) & (wrapped < col("rollover") / 2) & (wrapped <= most).fill_null(True)
    return pl.when(rise >= 0).then(rise).when(rolled_over).then(wrapped)


def converted(kind: Kind, rows: pl.DataFrame, converter: Converter, per_hour: pl.Expr) -> Converted:
    """For rows with `read`, in kg or m³. `per_hour` is the mean rate, for rows that state none."""
    rate = rows.select(pl.coalesce("flow_per_hour", per_hour)).to_series().to_numpy()
    rows = converter.calibrations.applied(rows, "meter", {"factor": rate}, "per hour")
    rows = rows.with_columns(col("factor") * pl.Series(_body_factors(rows, converter.history)))
    assayed = converter.assay(kind, rows, "meter")
    factor = floats(rows, "factor")
    if rows["ccf_decimals"].count():
        vcf, per_step = assayed.conversion.vcf, 10 ** floats(rows, "ccf_decimals")
        as_ticketed = round_half_even(factor * vcf * per_step, 1) / per_step / vcf
        factor = np.where(np.isnan(as_ticketed), factor, as_ticketed)
        assayed.rows = assayed.rows.with_columns(factor=factor)
    return assayed.book(floats(rows, "read") * factor)


def _body_factors(rows: pl.DataFrame, history: SiteHistory) -> Floats:
    factors = np.ones(rows.height)
    if not any(meter.body for site in history.epochs for meter in site.meters.values()):
        return factors
    for (epoch, name), index in groups(rows, "epoch", "meter"):
        site = history.epoch(epoch)
        if body := site.meters[name].body:
            factors[index] = body_factor(body, rows[index], site.settings)
    return factors


def body_factor(body: Body, rows: pl.DataFrame, settings: Settings) -> Floats:
    """A temperature or pressure that a row leaves blank is taken as that of the calibration."""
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


def relative_errors(converted: Converted) -> dict[str, Sensitivity]:
    """The sensitivities to a meter's errors that grow with the quantity."""
    expose_certificates(converted)

    def permissible_kg(term: Term, index: Ints) -> Floats:
        rows = converted.rows[index]
        # R 117 counts in litres, or in kg.
        per_unit = np.where(rows["basis"] == "vacuum", 1.0, 1e3)
        quantity, minimum = floats(rows, "amount") * per_unit, float(floats(rows, "minimum_quantity")[0])
        grade = term.oiml_class if term.oiml_class in R117_PCT else 0.5
        alone = term.instrument.mpe_line == "B"
        limit = r117(np.maximum(quantity, max(minimum, 2.0)), grade, minimum, meter_only=alone)
        converted.notices.add(
            index[(quantity > 0) & (quantity < minimum)],
            f"the meter is approved from {minimum:g} litres or kg",
        )
        return np.asarray(limit / per_unit * converted.kg_per_unit[index] * (quantity > 0))

    return {"%": converted.mass_kg, "mpe": permissible_kg}


def expose_certificates(converted: Converted) -> None:
    if "certificate_u" not in converted.rows:
        return
    for (device, certificate), index in groups(converted.rows, "device", "certificate"):
        for column, input_ in (("certificate_u", "calibration"), ("off_curve_u", "calibration curve")):
            kg = floats(converted.rows, column)[index] * converted.mass_kg[index]
            source = Source(device, input_, "systematic", f"{CERTIFICATE}{certificate}")
            converted.contributions.add(source, converted.figures[index], kg)
