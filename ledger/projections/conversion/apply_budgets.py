"""Applies budgets to converted readings: each line's size, times the reading's sensitivity to that input."""

from collections.abc import Callable, Mapping

import numpy as np
import polars as pl

from ledger.events.fields import MASS_BASES
from ledger.frames import Reasons, floats, groups, ints
from ledger.metrology.arrays import Floats, Ints
from ledger.projections.conversion.device_budgets import Budgets, Term
from ledger.projections.conversion.samples import PROPERTIES, Samples
from ledger.projections.conversion.substances.base import Conversion
from ledger.projections.schemas import READING
from ledger.uncertainty.budget_lines import Input
from ledger.uncertainty.contributions import Contributions

col = pl.col

# Each device, with its epoch and its certificate, and the rows that it gave.
Devices = list[tuple[tuple[str, int, str | None], Ints]]
# The kg for one unit of an error's size: for every row, or worked out for one device's rows.
Sensitivity = Floats | Callable[[Term, Ints], Floats]


class Converted:
    """Readings with their mass. Each kind then adds the errors of the amount that it read."""

    def __init__(
        self,
        rows: pl.DataFrame,
        mass_kg: Floats,
        kg_per_unit: Floats,
        notices: Reasons,
        budgets: Budgets,
        samples: Samples,
        contributions: Contributions,
    ) -> None:
        self.rows = rows
        self.mass_kg = mass_kg
        self.kg_per_unit = kg_per_unit
        self.notices = notices
        self.contributions = contributions
        self.figures = ints(rows, "error_row")
        self.events = ints(rows, "position")
        self._budgets = budgets
        self._samples = samples
        self._devices: Devices = list(groups(rows, "device", "epoch", "certificate"))
        self._assayers: dict[str, tuple[Devices, Ints]] = {}

    def expose(
        self,
        input_: Input,
        kg_per_error: Mapping[str, Sensitivity],
        events: Ints | None = None,
        part: str = "",
        figures: Ints | None = None,
    ) -> None:
        """Applies the budget's lines for one input, given its sensitivity for each unit of size.

        A random error is drawn once for each of `events` (by default the reading's own) and each `part`.
        With `figures`, the errors go to those in place of the readings' masses.
        """
        if not any(callable(values) or values.any() for values in kg_per_error.values()):
            return
        devices, figures = self._devices, self.figures if figures is None else figures
        events = self.events if events is None else events
        if input_ in PROPERTIES and "mm" not in kg_per_error:
            devices, events = self._assayed_by(input_)
        for (device, epoch, certificate), index in devices:
            for term in self._budgets.terms(device, epoch, input_, certificate):
                source, (size, unit) = term.source, term.size
                if (sensitivity := kg_per_error.get(unit)) is None:
                    continue
                kg = size * (sensitivity(term, index) if callable(sensitivity) else sensitivity[index])
                # A scale errs differently at each load, and an analyser for each component.
                if source.nature == "random" or unit == "mpe" or input_ == "composition":
                    source = source._replace(detail=f"{source.detail} {part}".strip())
                self.contributions.add(
                    source, figures[index], kg, events[index] if source.nature == "random" else None
                )

    def expose_conversion(self, conversion: Conversion, converted_kg: Floats) -> None:
        # Readings that were converted at one common temperature share its error.
        shared = ints(self.rows, "temperature_event") if "temperature_event" in self.rows else None
        for (input_, part), per_unit in conversion.sensitivities.items():
            kg_per_error = {unit: converted_kg * relative for unit, relative in per_unit.items()}
            self.expose(input_, kg_per_error, shared if input_ == "temperature" else None, part)
        for source, relative in conversion.model_errors.items():
            self.contributions.add(source, self.figures, converted_kg * relative)

    def per_absolute_reading(self) -> dict[str, Floats]:
        """The mass in one kg, and in one m³, of the instrument's reading."""
        is_mass = self.rows["basis"].is_in(MASS_BASES).to_numpy()
        return {
            "kg": np.where(is_mass, self.kg_per_unit, np.isfinite(self.mass_kg)),
            "m3": np.where(
                is_mass, self.kg_per_unit * floats(self.rows, "density15_kg_m3"), self.kg_per_unit
            ),
        }

    def _assayed_by(self, name: str) -> tuple[Devices, Ints]:
        """A sample's error is its lab's, and one for all the readings that it serves."""
        if name not in self._assayers:
            serving = self._samples.rows.select("device", "epoch", "position")[self.rows[f"{name}_sample"]]
            assayed = self.rows.select(
                device=pl.when(f"default_{name}")
                .then(pl.concat_str(pl.lit("product:"), "product"))
                .otherwise(pl.coalesce(serving["device"], "device")),
                epoch=pl.coalesce(serving["epoch"], "epoch"),
                certificate=pl.lit(None, pl.String),
                event=pl.coalesce(serving["position"], "position"),
            )
            self._assayers[name] = (
                list(groups(assayed, "device", "epoch", "certificate")),
                ints(assayed, "event"),
            )
        return self._assayers[name]

    def readings(self, *more: str | pl.Expr, **named: pl.Expr) -> pl.DataFrame:
        built_in = np.zeros(self.rows.height, dtype=bool)
        for (device, epoch, _), index in self._devices:
            built_in[index] = self._budgets.is_built_in(device, epoch)
        rows = self.rows.with_columns(built_in_budget=pl.Series(built_in), notice=self.notices.texts)
        kept = (name if name in rows else pl.lit(None, dtype).alias(name) for name, dtype in READING.items())
        return rows.select(*kept, *more, **named)
