"""Each run of a proving: what the meter counted and what its reference saw, both in kg."""

from dataclasses import dataclass, field
from typing import TypedDict

import numpy as np
import polars as pl

from ledger.errors import Problem, RefusedError, one_of
from ledger.events.checks import rule_violations
from ledger.events.fields import FIELDS
from ledger.events.measurements import Rule, needs
from ledger.frames import floats
from ledger.metrology import meter_proving
from ledger.metrology.arrays import Floats, Limit
from ledger.metrology.buoyancy import mass_per_weight
from ledger.projections.conversion.substances import substance, volume_correction
from ledger.projections.readings.meters import body_factor
from ledger.remedies import Action, Remedy
from ledger.site.products import Product
from ledger.site.site import Site

col = pl.col

_DENSITY, _TEMPERATURE, _PRESSURE = (
    (FIELDS[name].low, FIELDS[name].high) for name in ("density_kg_m3", "temperature_c", "pressure_kpag")
)
LABELS = ("run", "point")
# Each column of figures, with what is physically possible.
RANGES: dict[str, tuple[float, float]] = {
    "duration_s": (0.001, 1e7),
    **dict.fromkeys(("indicated", "opening", "closing"), (0, 1e15)),
    **dict.fromkeys(("net_kg", "gross_kg", "tare_kg", "vented_kg", "master_kg", "master_m3"), (0, 1e10)),
    "master_factor": (0.5, 2),
    **dict.fromkeys(("density_kg_m3", "density15_kg_m3", "master_density_kg_m3"), _DENSITY),
    **dict.fromkeys(("temperature_c", "master_temperature_c", "pipe_start_c", "pipe_end_c"), _TEMPERATURE),
    **dict.fromkeys(("pressure_kpag", "master_pressure_kpag"), _PRESSURE),
    **dict.fromkeys(("pipe_start_kg_m3", "pipe_end_kg_m3"), _DENSITY),
    "density_pct_per_c": (-5, 5),
}
_REFERENCES = ("net_kg", "gross_kg", "master_kg", "master_m3")


@dataclass(frozen=True)
class RunSheet:
    """A file of proving runs, read.

    `rows` has `row` and every column of LABELS and RANGES. `content` is the file, to be kept.
    """

    file: str
    rows: pl.DataFrame
    content: bytes = field(repr=False)


@dataclass(frozen=True)
class Rig:
    """How the meter was set up for the proving.

    `pipe_m3` lies between the meter and its reference. `product` replaces the meter's usual one. `master_upstream`
    says that the liquid passes the master meter first.
    """

    meter: str
    product: str | None = None
    pipe_m3: float = 0.0
    master_upstream: bool = False


class ProvingRun(TypedDict):
    """A row of `worked_runs`."""

    row: int  # in the file
    run: str
    point: str
    reference: str  # "scale" or "master meter"
    flow_per_hour: float  # in the meter's own unit
    body_factor: float
    meter_kg: float
    vented_kg: float
    pipe_gain_kg: float
    reference_kg: float
    error_pct: float  # positive where the meter reads high


def worked_runs(sheet: RunSheet, rig: Rig, site: Site) -> pl.DataFrame:
    """Return a row for each run, with the columns of `ProvingRun`.

    A run that cannot be worked out refuses the proving: none is dropped.
    """
    product = _product(rig, site)
    meter, rows = site.meters[rig.meter], sheet.rows
    if meter.orifice:
        raise RefusedError(
            f"{rig.meter} is an orifice, and runs are not compensated: a factor from them would correct it twice. "
            "Import its calibration instead."
        )
    _refuse(list(rule_violations(rows, _rules(rig, has_body=meter.body is not None), sheet.file)))
    limits: list[Limit] = []
    counted = rows.select(pl.coalesce("indicated", col("closing") - col("opening"))).to_series().to_numpy()
    body = body_factor(meter.body, rows, site.settings) if meter.body else np.ones(rows.height)
    meter_kg = counted * meter.per_count * body
    if meter.measures != "mass":
        rows = _with_default_density(rows, product)
        meter_kg = meter_kg * _kg_per_m3(rows, "", meter.basis, product, site, limits)
    pipe_kg = _pipe_gain_kg(rows, rig.pipe_m3, limits)
    by_scale = rows["master_kg"].is_null().all() and rows["master_m3"].is_null().all()
    if by_scale:
        weighed_kg = _weighed_kg(rows, product, site, limits)
        reference_kg = meter_proving.scale_reference_kg(weighed_kg, floats(rows, "vented_kg", 0), pipe_kg)
    else:
        by_volume = rows["master_kg"].is_null().all()
        reference_kg = meter_proving.master_reference_kg(
            floats(rows, "master_m3" if by_volume else "master_kg") * floats(rows, "master_factor", 1),
            pipe_kg,
            meter_upstream=not rig.master_upstream,
            density_kg_m3=_kg_per_m3(rows, "master_", "observed", product, site, limits)
            if by_volume
            else None,
        )
    # A missing density leaves no reference either, and is the cause worth naming.
    for group in (limits, meter_proving.run_limits(meter_kg, reference_kg)):
        rules = [Rule("run", pl.lit(pl.Series(limit.broken)), limit.text) for limit in group]
        _refuse(list(rule_violations(rows, rules, sheet.file)))
    return rows.select(
        "row",
        col("run").fill_null((pl.int_range(pl.len()) + 1).cast(pl.String)),
        "point",
        reference=pl.lit("scale" if by_scale else "master meter"),
        flow_per_hour=meter_proving.flow_per_h(counted, floats(rows, "duration_s")),
        body_factor=body,
        meter_kg=meter_kg,
        vented_kg=floats(rows, "vented_kg", 0),
        pipe_gain_kg=pipe_kg,
        reference_kg=reference_kg,
        error_pct=meter_proving.meter_error_pct(meter_kg, reference_kg),
    )


def _refuse(problems: list[Problem]) -> None:
    if problems:
        raise RefusedError("The proving runs were refused.", sorted(problems, key=lambda each: each.row or 0))


def _product(rig: Rig, site: Site) -> Product:
    """Return the product that ran through the meter. Refuses a rig that does not fit the site."""
    if rig.meter not in site.meters:
        raise RefusedError(f"The site has no meter {rig.meter!r}; {one_of(rig.meter, site.meters)}")
    if not 0 <= rig.pipe_m3 < np.inf:
        raise RefusedError("The connecting pipe's volume cannot be negative.")
    name = rig.product or site.route(rig.meter)[2]
    if name is None:
        raise RefusedError(
            f"The site gives {rig.meter} no usual product.",
            remedies=[Remedy(Action.PRODUCT, "to name the one used")],
        )
    if name not in site.products:
        raise RefusedError(f"The site has no product {name!r}; {one_of(name, site.products)}")
    return site.products[name]


def _rules(rig: Rig, has_body: bool) -> list[Rule]:
    """Return the rules that each run's row must keep."""

    def blank(*names: str) -> pl.Expr:
        return pl.all_horizontal(col(names).is_null())

    used = pl.sum_horizontal(
        ~blank(*names).all() for names in (("net_kg", "gross_kg"), ("master_kg",), ("master_m3",))
    )
    by_master, piped = ~blank("master_kg", "master_m3"), ~blank("pipe_start_kg_m3", "pipe_start_c")
    return [
        *(
            Rule(name, ~col(name).is_between(low, high), f"a number from {low:,g} to {high:,.0f}")
            for name, (low, high) in RANGES.items()
        ),
        Rule("duration_s", blank("duration_s"), "the run's length in seconds, for its flow rate"),
        Rule(
            "indicated", blank("indicated", "closing"), "what the meter counted, or its opening and closing"
        ),
        Rule("net_kg", blank(*_REFERENCES), f"the reference's figure, in {' or '.join(_REFERENCES)}"),
        Rule(
            "run",
            ~blank(*_REFERENCES) & (used > 1),
            "one reference for all runs: a scale or one master meter",
        ),
        Rule("point", blank("point") & ~blank("point").all(), "a point for every run, or for none"),
        Rule("vented_kg", by_master & (col("vented_kg") > 0), "no vented vapour beside a master meter"),
        Rule("temperature_c", blank("temperature_c") & has_body, "a value, for the meter's body correction"),
        Rule(
            "pipe_start_kg_m3", ~piped & (rig.pipe_m3 > 0), "the pipe's density or temperature at both ends"
        ),
        Rule(
            "run",
            piped & (rig.pipe_m3 == 0),
            "the pipe's volume, to go with its state",
            (Remedy(Action.PIPE_M3, "to state it"),),
        ),
        needs("closing", "opening"),
        needs("gross_kg", "tare_kg"),
        needs("pipe_start_kg_m3", "pipe_end_kg_m3"),
        needs("pipe_start_c", "pipe_end_c"),
    ]


def _with_default_density(rows: pl.DataFrame, product: Product) -> pl.DataFrame:
    """Return the rows with the product's default density where two volumes are compared and none is given.

    Between two volumes the density all but cancels. Against a mass, a default would become the factor.
    """
    two_volumes = col("master_m3").is_not_null() & pl.all_horizontal(
        col("density_kg_m3", "master_density_kg_m3").is_null()
    )
    default = pl.when(two_volumes).then(pl.lit(product.density15_kg_m3, pl.Float64))
    return rows.with_columns(col("density15_kg_m3").fill_null(default))


def _kg_per_m3(
    rows: pl.DataFrame, prefix: str, basis: str, product: Product, site: Site, limits: list[Limit]
) -> Floats:
    """Return the mass in each m³ counted: as stated, or else as the books would convert it.

    `prefix` is "" for the meter and "master_" for the master. Why a run has none is added to `limits`.
    """
    density = floats(rows, f"{prefix}density_kg_m3")
    wanted, ways = np.isnan(density), f"{prefix}density_kg_m3"
    if volume_correction(product):
        ways += f", or density15_kg_m3 with {prefix}temperature_c"
        state = rows.select(
            "density15_kg_m3", temperature_c=f"{prefix}temperature_c", pressure_kpag=f"{prefix}pressure_kpag"
        )
        usable = wanted & rows["density15_kg_m3"].is_not_null().to_numpy()
        converted = substance(product, site.settings, np.zeros((0, 0))).convert(state, basis)
        density = np.where(usable, converted.kg_per_unit, density)
        failed = usable & np.isnan(density)
        limits += [
            Limit(f.broken & failed, f"a volume that can be corrected, but {f.text}")
            for f in converted.problems
        ]
        wanted &= ~usable
    limits.append(Limit(wanted, f"{ways}, to turn the volume into mass"))
    return density


def _weighed_kg(rows: pl.DataFrame, product: Product, site: Site, limits: list[Limit]) -> Floats:
    """Return the mass in vacuum that the scale gained in each run. Why a run has none is added to `limits`."""
    weighed = rows.select(
        in_air_kg=pl.coalesce("net_kg", col("gross_kg") - col("tare_kg")),
        density=pl.coalesce("density15_kg_m3", "density_kg_m3", pl.lit(product.density15_kg_m3, pl.Float64)),
    )
    factor = mass_per_weight(product.air, floats(weighed, "density"), site.settings.air_kg_m3)
    limits.append(Limit(np.isnan(factor), "density15_kg_m3 or density_kg_m3, for the air correction"))
    return floats(weighed, "in_air_kg") * factor


def _pipe_gain_kg(rows: pl.DataFrame, pipe_m3: float, limits: list[Limit]) -> Floats:
    """Return what the connecting pipe gained in each run, from its densities or else its temperatures.

    Why a run has no figure is added to `limits`.
    """
    if not pipe_m3:
        return np.zeros(rows.height)
    gain_kg = meter_proving.pipe_gain_kg(
        pipe_m3, floats(rows, "pipe_start_kg_m3"), floats(rows, "pipe_end_kg_m3")
    )
    by_temperature = np.isnan(gain_kg)
    density, slope = floats(rows, "density_kg_m3"), floats(rows, "density_pct_per_c")
    for limit in (
        Limit(
            np.isnan(density + slope), "density_kg_m3 and density_pct_per_c, beside the pipe's temperatures"
        ),
        *(Limit(each.broken & ~np.isnan(slope), each.text) for each in meter_proving.pipe_gain_limits(slope)),
    ):
        limits.append(Limit(limit.broken & by_temperature, limit.text))
    ends_c = floats(rows, "pipe_start_c"), floats(rows, "pipe_end_c")
    return np.where(
        by_temperature, meter_proving.pipe_gain_by_temperature_kg(pipe_m3, density, *ends_c, slope), gain_kg
    )
