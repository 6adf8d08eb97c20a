"""The step that every kind of reading shares: from an amount on some basis to booked integers and errors."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import cast

import numpy as np
import polars as pl

from ledger.book import Snapshot
from ledger.events.budgets import Input
from ledger.events.fields import MASS_BASES
from ledger.events.measurements import TANK_DIP, Kind
from ledger.frames import Faults, among, floats, groups, ints, whole
from ledger.metrology.arrays import Floats, Ints
from ledger.projections.budgets import Budgets
from ledger.projections.samples import PROPERTIES, Samples
from ledger.projections.sources import Contributions
from ledger.projections.substances import Conversion, substance
from ledger.projections.tank_products import TankProducts

col = pl.col

# Each device with its epoch, and the rows that it gave.
Devices = list[tuple[tuple[str, int], Ints]]

# What is kept of every reading. `figure` is its row in the matrix of errors; it covers (start, time].
READING = {
    "figure": pl.Int64,
    "position": pl.Int64,
    "kind": pl.String,
    "ref": pl.String,
    "instrument": pl.String,
    "start": pl.Int64,
    "time": pl.Int64,
    "from": pl.String,
    "to": pl.String,
    "product": pl.String,
    "movement": pl.String,
    "point": pl.String,
    "owner": pl.String,
    "duty_status": pl.String,
    "mass_g": pl.Int64,
    "mass_air_g": pl.Int64,
    "volume15_ml": pl.Int64,
    "amount": pl.Float64,
    "basis": pl.String,
    "density15_kg_m3": pl.Float64,
    "vcf": pl.Float64,
    "water_pct": pl.Float64,
    "density_sample": pl.UInt32,
    "water_sample": pl.UInt32,
    "default_density": pl.Boolean,
    "built_in_budget": pl.Boolean,
    "standard": pl.String,
    "problem": pl.String,
}

DIP = READING | {"stage": pl.String, "calibration": pl.Int64, "restated": pl.Boolean, "gauge_mm": pl.Float64}
FLOW = READING | {
    "method": pl.String,
    "standing": pl.String,
    "read_at": pl.Int64,
    # Of a totalizer's interval: whether it was passed over, and the first figure of its rate's wander.
    "suspect": pl.Boolean,
    "wander": pl.Int64,
    # Of a movement that a tank gauges.
    "sign": pl.Int32,
    "began": pl.Int64,
    "ended": pl.Int64,
    "began_position": pl.Int64,
    "ended_position": pl.Int64,
    "crowded": pl.Boolean,
}


class Converter:
    """What one projection shares between the kinds of reading."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.history = snapshot.site
        self.tank_products = TankProducts(snapshot)
        self.samples = Samples(snapshot, self.tank_products)
        self.budgets = Budgets(self.history)
        self.contributions = Contributions()
        self.mixed_movements: list[str] = []

    def convert(self, kind: Kind, rows: pl.DataFrame, device: str) -> "Converted":
        """`rows` has the kind's columns, with `epoch`, `amount`, `basis`, and perhaps `start` and `problem`."""
        rows = rows.with_columns(
            kind.ref,
            kind.instrument_id,
            kind=pl.lit(kind.name),
            device=pl.concat_str(pl.lit(f"{device}:"), kind.instrument_id.fill_null("")),
            figure=pl.Series(self.contributions.new_figures(rows.height)),
            start=col("start") if "start" in rows else col("time") - 1,
            mixed=among("movement", self.mixed_movements).fill_null(False),
        )
        rows = self._with_default_density(self.samples.serve(rows, is_dip=kind is TANK_DIP))
        conversion, faults, standard = self._by_product(rows)
        amount, water = floats(rows, "amount"), floats(rows, "water_pct", 0.0) / 100
        # Nothing weighs nothing, whatever else is unknown about it.
        gross_kg_per_unit = np.where(
            amount == 0, np.nan_to_num(conversion.kg_per_unit), conversion.kg_per_unit
        )
        faults.add(np.flatnonzero(~(np.abs(amount * gross_kg_per_unit) < 1e12)), "it gives no plausible mass")
        gross_kg_per_unit[faults.found] = np.nan
        mass_kg = amount * gross_kg_per_unit * (1 - water)
        rows = rows.with_columns(
            whole(mass_kg * 1e3, "mass_g"),
            whole(np.where(mass_kg == 0, 0, mass_kg / conversion.mass_per_weight * 1e3), "mass_air_g"),
            whole(np.where(mass_kg == 0, 0, mass_kg / conversion.density15_kg_m3 * 1e6), "volume15_ml"),
            density15_kg_m3=pl.Series(conversion.density15_kg_m3, nan_to_null=True),
            vcf=pl.Series(conversion.vcf, nan_to_null=True),
            standard=standard,
            problem=faults.reasons,
        )
        converted = Converted(
            self, rows, mass_kg, gross_kg_per_unit * (1 - water), list(groups(rows, "device", "epoch"))
        )
        for input_, per_unit in conversion.sensitivities.items():
            converted.expose(
                cast(Input, input_), {unit: mass_kg * relative for unit, relative in per_unit.items()}
            )
        gross_kg = amount * gross_kg_per_unit
        converted.expose("water", {"%": -gross_kg * water, "points": -gross_kg / 100 * (water > 0)})
        return converted

    def _with_default_density(self, rows: pl.DataFrame) -> pl.DataFrame:
        default = np.full(rows.height, np.nan)
        lacking = (rows["density15_kg_m3"].is_null() & rows["density_kg_m3"].is_null()).to_numpy()
        for (epoch, name), index in groups(rows, "epoch", "product") if lacking.any() else ():
            if product := self.history.epoch(epoch).products.get(name):
                default[index] = product.density15_kg_m3 or np.nan
        used = pl.Series(np.where(lacking, default, np.nan), nan_to_null=True)
        return rows.with_columns(col("density15_kg_m3").fill_null(used), default_density=used.is_not_null())

    def _by_product(self, rows: pl.DataFrame) -> tuple[Conversion, Faults, pl.Series]:
        arrays = ("kg_per_unit", "density15_kg_m3", "vcf", "mass_per_weight")
        joined = Conversion(
            **{array: np.full(rows.height, np.nan) for array in arrays}, sensitivities={}, faults=[]
        )
        faults = Faults(rows)
        standards: list[str | None] = [None]
        standard_of = np.zeros(rows.height, dtype=np.int64)
        numbers = rows.select(pl.selectors.numeric())
        for (epoch, name, basis), index in groups(rows, "epoch", "product", "basis"):
            site = self.history.epoch(epoch)
            if name not in site.products:
                faults.add(index, "the site gives it no product on that day")
                continue
            material = substance(site.products[name], site)
            some = numbers[index]
            part = material.convert(some, basis)
            for array in arrays:
                getattr(joined, array)[index] = getattr(part, array)
            for input_, per_unit in part.sensitivities.items():
                for unit, values in per_unit.items():
                    known = joined.sensitivities.setdefault(input_, {})
                    known.setdefault(unit, np.zeros(rows.height))[index] = values
            failed = np.isnan(part.kg_per_unit) & (floats(some, "amount") != 0)
            for limit in part.faults:
                faults.add(index[limit.broken & failed], limit.text)
            standard_of[index] = len(standards)
            standards.append(material.method)
        return joined, faults, pl.Series(standards, dtype=pl.String).gather(standard_of)


@dataclass
class Converted:
    """Readings with their mass. Each kind then adds the errors of the amount that it read."""

    converter: Converter
    rows: pl.DataFrame
    mass_kg: Floats
    kg_per_unit: Floats
    devices: Devices

    def expose(
        self, input_: Input, kg_per_error: Mapping[str, Floats], events: Ints | None = None, part: str = ""
    ) -> None:
        """Applies the budget's lines for one input, given its sensitivity for each unit of size.

        A random error is drawn once for each of `events` (by default the reading's own) and each `part`.
        """
        if not any(values.any() for values in kg_per_error.values()):
            return
        devices, figures = self.devices, ints(self.rows, "figure")
        events = ints(self.rows, "position") if events is None else events
        if input_ in PROPERTIES and "mm" not in kg_per_error:
            devices, events = self._assayed_by(input_, events)
        for (device, epoch), index in devices:
            for source, size in self.converter.budgets.terms(device, epoch, input_):
                if size.unit in kg_per_error:
                    kg = size.u * kg_per_error[size.unit][index]
                    if source.nature == "random":
                        source = source._replace(detail=f"{source.detail} {part}".strip())
                        self.converter.contributions.add(source, figures[index], kg, events[index])
                    else:
                        self.converter.contributions.add(source, figures[index], kg)

    def per_absolute_reading(self) -> dict[str, Floats]:
        """The mass in one kg, and in one m³, of the instrument's reading."""
        is_mass = self.rows["basis"].is_in(MASS_BASES).to_numpy()
        density15 = floats(self.rows, "density15_kg_m3")
        return {
            "kg": np.where(is_mass, self.kg_per_unit, self.kg_per_unit / density15),
            "m3": np.where(is_mass, self.kg_per_unit * density15, self.kg_per_unit),
        }

    def _assayed_by(self, name: str, events: Ints) -> tuple[Devices, Ints]:
        """A sample's error is its lab's, and one for all the readings that it serves."""
        samples, serving = self.converter.samples.rows, self.rows[f"{name}_sample"]
        guessed = col("default_density") & (name == "density")
        assayed = self.rows.select(
            device=pl.when(guessed)
            .then(pl.concat_str(pl.lit("product:"), "product"))
            .otherwise(pl.coalesce(samples["device"].gather(serving), "device")),
            epoch=pl.coalesce(samples["epoch"].gather(serving), "epoch"),
            event=pl.coalesce(samples["position"].gather(serving), pl.Series(events)),
        )
        return list(groups(assayed, "device", "epoch")), ints(assayed, "event")

    def readings(self, *more: str | pl.Expr, **named: pl.Expr) -> pl.DataFrame:
        built_in = np.zeros(self.rows.height, dtype=bool)
        for (device, epoch), index in self.devices:
            built_in[index] = self.converter.budgets.is_built_in(device, epoch)
        return self.rows.with_columns(built_in_budget=pl.Series(built_in)).select(*READING, *more, **named)
