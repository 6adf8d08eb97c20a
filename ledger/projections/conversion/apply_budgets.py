"""Applies budgets to converted readings: each line's size, times the reading's sensitivity to that input.

A sensitivity is the GUM's coefficient: the kg by which the mass moves for one unit of error in the input.
"""

from collections.abc import Callable, Mapping

import numpy as np
import polars as pl

from ledger.events.fields import MASS_BASES
from ledger.frames import floats, groups, ints
from ledger.metrology.arrays import Floats, Ints
from ledger.projections.conversion.device_budgets import Budgets, SizedSource
from ledger.projections.conversion.notices import Notices
from ledger.projections.conversion.samples import PROPERTIES, Samples
from ledger.projections.conversion.substances.base import Conversion
from ledger.projections.schemas import READING
from ledger.uncertainty.budget_lines import Input
from ledger.uncertainty.contributions import Contributions
from ledger.uncertainty.sources import BY_LEVEL

col = pl.col

# Each device, with its epoch and its certificate, and the rows that it gave.
Devices = list[tuple[tuple[str, int, str | None], Ints]]
# The kg for one unit of an error's size: for every row, or worked out for one device's rows.
Sensitivity = Floats | Callable[[SizedSource, Ints], Floats]


class Converted:
    """Readings that have their mass, while their uncertainty is being recorded.

    `Converter` has recorded the errors of density, temperature and water. The module for each kind of reading then
    adds those of the amount that it read, and calls `readings` for the finished frame. `mass_kg` and `kg_per_unit`
    are net of water, and NaN where a row has a problem.
    """

    def __init__(
        self,
        rows: pl.DataFrame,
        mass_kg: Floats,
        kg_per_unit: Floats,
        notices: Notices,
        budgets: Budgets,
        samples: Samples,
        contributions: Contributions,
    ) -> None:
        self.rows = rows
        self.mass_kg = mass_kg
        self.kg_per_unit = kg_per_unit
        self.notices = notices
        self.contributions = contributions
        self.error_rows = ints(rows, "error_row")
        self.events = ints(rows, "position")
        self._budgets = budgets
        self._samples = samples
        self._devices: Devices = list(groups(rows, "device", "epoch", "certificate"))
        self._measured_by: dict[str, tuple[Devices, Ints, pl.Series]] = {}

    def add_uncertainty(
        self,
        input_: Input,
        kg_per_error: Mapping[str, Sensitivity],
        events: Ints | None = None,
        part: str = "",
        error_rows: Ints | None = None,
        gauge_mm: Floats | None = None,
    ) -> None:
        """Record the errors that each device's budget gives for one input.

        `kg_per_error` has the sensitivity for each unit that a size may be in, such as "mm" or "%"; lines in other
        units are skipped. A random error is drawn once for each of `events` (by default the reading's own) and each
        `part`, such as gross and tare. With `error_rows`, the errors go to those rows in place of the readings'
        masses. `gauge_mm` places the readings for an error that changes with level.
        """
        if not any(callable(values) or values.any() for values in kg_per_error.values()):
            return
        devices, error_rows = self._devices, self.error_rows if error_rows is None else error_rows
        events = self.events if events is None else events
        sampled_us = None
        if input_ in PROPERTIES and "mm" not in kg_per_error:
            devices, events, sampled_us = self._devices_that_measured(input_)
        for (device, epoch, certificate), index in devices:
            for sized in self._budgets.sized_sources(device, epoch, input_, certificate):
                source, (size, unit) = sized.source, sized.size
                if (sensitivity := kg_per_error.get(unit)) is None:
                    continue
                kg = size * (sensitivity(sized, index) if callable(sensitivity) else sensitivity[index])
                # A scale errs differently at each load, and an analyser for each component.
                if source.nature == "random" or unit == "mpe" or input_ == "composition":
                    details = filter(None, (source.detail, part))
                    source = source._replace(detail=(", " if sized.over else " ").join(details))
                if sized.over is None:
                    own_events = events[index] if source.nature == "random" else None
                    self.contributions.add(source, error_rows[index], kg, own_events)
                elif source.nature == BY_LEVEL:
                    levels_mm = np.zeros(len(index)) if gauge_mm is None else gauge_mm[index]
                    self.contributions.add(source, error_rows[index], kg, sized.over.steps(levels_mm))
                else:
                    row, share, steps = sized.over.spread(*self._times_us(index, sampled_us))
                    self.contributions.add(source, error_rows[index][row], kg[row] * share, steps)

    def _times_us(self, index: Ints, sampled_us: pl.Series | None) -> tuple[Ints, Ints]:
        """Return when the measuring of each of these rows began and ended: at its sample, if that gave the input."""
        ends = [col(name) for name in ("start", "time") if name in self.rows]
        sampled = [] if sampled_us is None else [pl.lit(sampled_us)]
        times = self.rows.select(start=pl.coalesce(*sampled, *ends), time=pl.coalesce(*sampled, "time"))
        return ints(times, "start")[index], ints(times, "time")[index]

    def add_conversion_uncertainty(self, conversion: Conversion, converted_kg: Floats) -> None:
        """Record the errors of the conversion's inputs and method. `converted_kg` is the mass that they scale."""
        # Readings that were converted at one common temperature share its error.
        shared = ints(self.rows, "temperature_event") if "temperature_event" in self.rows else None
        for (input_, part), per_unit in conversion.sensitivities.items():
            kg_per_error = {unit: converted_kg * relative for unit, relative in per_unit.items()}
            self.add_uncertainty(input_, kg_per_error, shared if input_ == "temperature" else None, part)
        for source, relative in conversion.model_errors.items():
            self.contributions.add(source, self.error_rows, converted_kg * relative)

    def per_absolute_reading(self) -> dict[str, Floats]:
        """Return the kg of mass in one kg, and in one m³, of each reading: the sensitivities to absolute errors."""
        is_mass = self.rows["basis"].is_in(MASS_BASES).to_numpy()
        return {
            "kg": np.where(is_mass, self.kg_per_unit, np.isfinite(self.mass_kg)),
            "m3": np.where(
                is_mass, self.kg_per_unit * floats(self.rows, "density15_kg_m3"), self.kg_per_unit
            ),
        }

    def _devices_that_measured(self, name: str) -> tuple[Devices, Ints, pl.Series]:
        """Return the device that gave each row a property such as density, the event, and any sample's time.

        A sample's error is its lab's, and one for all the readings that it serves. A default's is the product's.
        A mixture has no one device, and `Mixtures` records its errors.
        """
        if name not in self._measured_by:
            serving = self._samples.rows.select("device", "epoch", "position", "time")[
                self.rows[f"{name}_sample"]
            ]
            measured = self.rows.select(
                device=pl.when(col(f"mixed_{name}") if f"mixed_{name}" in self.rows else False)
                .then(pl.lit(""))
                .when(f"default_{name}")
                .then(pl.concat_str(pl.lit("product:"), "product"))
                .otherwise(pl.coalesce(serving["device"], "device")),
                epoch=pl.coalesce(serving["epoch"], "epoch"),
                certificate=pl.lit(None, pl.String),
                event=pl.coalesce(serving["position"], "position"),
            )
            self._measured_by[name] = (
                [group for group in groups(measured, "device", "epoch", "certificate") if group[0][0]],
                ints(measured, "event"),
                serving["time"],
            )
        return self._measured_by[name]

    def readings(self, *more: str | pl.Expr, **named: pl.Expr) -> pl.DataFrame:
        """Return the finished frame: the columns of `READING`, and any further ones that are asked for."""
        built_in = np.zeros(self.rows.height, dtype=bool)
        for (device, epoch, _), index in self._devices:
            built_in[index] = self._budgets.is_built_in(device, epoch)
        rows = self.rows.with_columns(*self.notices.columns, built_in_budget=pl.Series(built_in))
        kept = (name if name in rows else pl.lit(None, dtype).alias(name) for name, dtype in READING.items())
        return rows.select(*kept, *more, **named)

    def flows(self, *more: str | pl.Expr, **named: pl.Expr) -> pl.DataFrame:
        """Return `readings` with the further columns that a flow has from its conversion and its line-up."""
        carried = (name for name in ("water_ml", "line_up", "usual_from", "usual_to") if name in self.rows)
        return self.readings(*carried, *more, **named)
