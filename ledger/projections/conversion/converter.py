"""The step that every kind of reading shares: from an amount on some basis to booked integers and errors.

`Converter.find_density` gives `WithDensity`, whose `to_mass` gives `Converted`, whose `readings` is the frame.
`WithDensity.to_mass` is where every measured mass is made.
"""

from collections.abc import Callable, Mapping
from copy import copy

import numpy as np
import polars as pl

from ledger.book import Snapshot
from ledger.events.measurements import TANK_DIP, Kind
from ledger.frames import Numbers, Reasons, among, floats, groups, whole
from ledger.metrology.arrays import Floats
from ledger.projections.conversion.apply_budgets import Converted
from ledger.projections.conversion.calibrations import Calibrations
from ledger.projections.conversion.device_budgets import Budgets, NoBudgets
from ledger.projections.conversion.notices import Notices
from ledger.projections.conversion.samples import Samples, with_mixture
from ledger.projections.conversion.substances import substance
from ledger.projections.conversion.substances.base import ARRAYS, Conversion
from ledger.projections.movements.line_ups import LineUps
from ledger.projections.tank_products import TankProducts
from ledger.uncertainty.contributions import Contributions

col = pl.col


class Converter:
    """The site, samples, certificates and budgets that one projection converts with, and the errors so far."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.history = snapshot.site_history
        self.tank_products = TankProducts(snapshot)
        self.samples = Samples(snapshot, self.tank_products)
        self.calibrations = Calibrations(snapshot)
        self.budgets = Budgets(self.history)
        self.contributions = Contributions()
        # The movements that carry more than one product.
        self.mixed_movements: list[str] = []
        self.line_ups = LineUps.none()
        # By property, once it is known what the tanks held: the way to each reading's value, or NaN.
        self.mixed_values: Mapping[str, Callable[[pl.DataFrame, bool], Floats]] = {}

    def for_thread(self) -> "Converter":
        """Return a copy that collects its own contributions, so that it can work in another thread."""
        other = copy(self)
        other.contributions = Contributions()
        return other

    def without_errors(self) -> "Converter":
        """Return a copy that applies no budgets, for readings of which only the figures are wanted."""
        other = self.for_thread()
        other.budgets = NoBudgets(self.history)
        return other

    def would_mix(self, readings: pl.DataFrame, is_dip: bool) -> bool:
        """Return whether a tank's mixture serves any of these readings, which were converted without mixtures."""
        return not all(np.isnan(values(readings, is_dip)).all() for values in self.mixed_values.values())

    def convert(self, kind: Kind, rows: pl.DataFrame, device: str) -> Converted:
        """Return the readings with their mass, for rows that already have their `amount`."""
        return self.find_density(kind, rows, device).to_mass(floats(rows, "amount"))

    def find_density(self, kind: Kind, rows: pl.DataFrame, device: str) -> "WithDensity":
        """Return the readings with the density that serves each, and an error row reserved for each.

        `rows` has the kind's columns with `epoch` and `basis`, and perhaps `start`, `problem` and a notice.
        `device` is the kind of device whose budgets apply, such as "meter".
        """
        rows = rows.with_columns(
            kind.ref,
            kind.instrument_id,
            kind=pl.lit(kind.name),
            device=pl.concat_str(pl.lit(f"{device}:"), kind.instrument_id.fill_null("")),
            error_row=pl.Series(self.contributions.new_rows(rows.height)),
            start=col("start") if "start" in rows else col("time") - 1,
            certificate=col("certificate") if "certificate" in rows else pl.lit(None, pl.String),
            mixed=among("movement", self.mixed_movements).fill_null(False),
        )
        is_dip = kind is TANK_DIP
        if device == "meter" and rows["product"].has_nulls():
            in_tanks = (self.tank_products.of(rows, end) for end in ("from", "to"))
            rows = rows.with_columns(product=pl.coalesce("product", *in_tanks))
        rows = self.samples.serve(rows, is_dip).with_columns(mixed_density=False, mixed_water=False)
        # A ship's cargo is not what a shore tank holds at the time of the gauging, and a declared stock has no source.
        for name, values in self.mixed_values.items() if "from" in rows and device != "ship" else ():
            rows = with_mixture(rows, name, values(rows, is_dip))
        return WithDensity(self, rows)


class WithDensity:
    """Readings with the mass of one unit of each, in `conversion`, but no amount yet.

    This is a step of its own because the amount may depend on the density, as under a floating roof.
    """

    def __init__(self, converter: Converter, rows: pl.DataFrame) -> None:
        self._converter = converter
        self.rows = rows
        self.conversion = Conversion(rows.height)
        self.problems, self.notices = Reasons(rows, "problem"), Notices(rows)
        # Why the conversion failed. That is a problem only for a row whose amount is not zero.
        self._failures = Reasons(rows, "")
        self._standards = Reasons(rows, "")
        numbers = Numbers(rows)
        for (epoch, name, basis), index in groups(rows, "epoch", "product", "basis"):
            site = converter.history.epoch(epoch)
            if name not in site.products:
                self._failures.add(index, "the site gives it no product on that day")
                continue
            material = substance(site.products[name], site.settings, converter.samples.analyses)
            part = material.convert(numbers.at(index), basis)
            for method in part.methods:
                self._standards.add(index[method.broken], method.text)
            self._standards.add(index, material.method)
            self._take(part, index)

    def _take(self, part: Conversion, index: np.ndarray) -> None:
        """Copy the conversion of one product and basis into the rows `index` of the whole."""
        of_all, size = self.conversion, self.rows.height
        for array in ARRAYS:
            getattr(of_all, array)[index] = getattr(part, array)
        for key, per_unit in part.sensitivities.items():
            known = of_all.sensitivities.setdefault(key, {})
            for unit, values in per_unit.items():
                known[unit] = known[unit] if unit in known else np.zeros(size)
                known[unit][index] = values
        for source, values in part.model_errors.items():
            of_all.model_errors.setdefault(source, np.zeros(size))[index] = values
        failed = np.isnan(part.kg_per_unit)
        for limit in part.problems if failed.any() else ():
            self._failures.add(index[limit.broken & failed], limit.text)
        for limit in part.notices:
            self.notices.add(index[limit.broken & ~failed], limit.text)

    def to_mass(self, amount: Floats, added_kg: Floats | float = 0.0) -> Converted:
        """Return the readings with their mass: (amount × kg_per_unit + added_kg), less the water in it.

        `amount` is in kg or m³, on each row's basis. `added_kg` is mass that the amount leaves out, such as vapour;
        or, if negative, wrongly includes. Masses and volumes are rounded to integers here, once. A row with a
        problem gets nulls.
        """
        conversion, water = self.conversion, floats(self.rows, "water_pct", 0.0) / 100
        # Nothing weighs nothing, whatever else is unknown about it.
        self.problems.take(self._failures, amount != 0)
        kg_per_unit = np.where(amount == 0, np.nan_to_num(conversion.kg_per_unit), conversion.kg_per_unit)
        wet_mass_kg = amount * kg_per_unit + added_kg
        self.problems.add(
            np.flatnonzero(~((wet_mass_kg >= 0) & (wet_mass_kg < 1e12))), "it gives no plausible mass"
        )
        wet_mass_kg[self.problems.found] = kg_per_unit[self.problems.found] = np.nan
        mass_kg = wet_mass_kg * (1 - water)

        def booked(per_kg: Floats | float, name: str) -> pl.Series:
            return whole(np.where(mass_kg == 0, 0, mass_kg * per_kg), name)

        per_density = conversion.sensitivities.get(("density", ""), {}).get("kg/m3", 0.0)
        steps = ("density15_kg_m3", "vcf", "kg_per_unit", "gross_mj_kg")
        rows = self.rows.with_columns(
            booked(1e3, "mass_g"),
            booked(1e3 / conversion.mass_per_weight, "mass_air_g"),
            booked(1e6 * conversion.m3_per_kg, "volume15_ml"),
            booked(1e3 * conversion.gas_m3_per_kg, "gas15_l"),
            *(pl.Series(name, getattr(conversion, name), nan_to_null=True) for name in steps),
            amount=pl.Series(amount, nan_to_null=True),
            added_kg=pl.Series(added_kg + np.zeros(len(amount)), nan_to_null=True),
            water_ml=pl.lit(booked(1e6 * conversion.m3_per_kg * water / (1 - water), "")),
            kg_per_density=pl.Series(np.nan_to_num(per_density * amount * kg_per_unit * (1 - water))),
            kg_per_water=pl.Series(np.nan_to_num(-wet_mass_kg / 100)),
            standard=self._standards.texts,
            problem=self.problems.texts,
        )
        converter = self._converter
        converted = Converted(
            rows,
            mass_kg,
            kg_per_unit * (1 - water),
            self.notices,
            converter.budgets,
            converter.samples,
            converter.contributions,
        )
        converted.add_conversion_uncertainty(conversion, amount * converted.kg_per_unit)
        converted.add_uncertainty(
            "water", {"%": -wet_mass_kg * water, "points": -wet_mass_kg / 100 * (water > 0)}
        )
        return converted
