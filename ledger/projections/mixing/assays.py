"""The values that samples and products give for density and for water, with their errors."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterator
from math import fsum, isnan, nan, sqrt
from typing import Literal

import numpy as np

from ledger.frames import Numbers, among, floats
from ledger.metrology.arrays import Floats
from ledger.projections.conversion.converter import Converter
from ledger.projections.conversion.substances import substance, volume_correction
from ledger.projections.mixing.contents import Assay, Parcel
from ledger.uncertainty.sources import Source

Property = Literal["density", "water"]
MIXED: tuple[Property, ...] = ("density", "water")

# How far an unsampled inflow's density may be from its tank's last sample is judged from so many samples.
_SAMPLES_FOR_SCATTER = 20
# A tank's sample is of a mixture, so the inflows scatter more than the samples do.
_INFLOW_OVER_SAMPLE_SCATTER = 2.0
# The uncertainty of a product's default density stands in until there are samples, and counts as so many of them.
_WEIGHT_OF_DEFAULT = 0.25


class Assays:
    """Looks up one property for tanks, movements and products, at any time."""

    def __init__(self, name: Property, converter: Converter) -> None:
        self.name = name
        self._converter, self._history = converter, converter.history
        self._samples = converter.samples.rows
        self._numbers = Numbers(self._samples)
        self._origins = self._samples.select("device", "epoch", "position", "time")
        offers, tanks = converter.samples.offers(name), set(self._history.ever("tanks"))
        # By what was sampled and of which product: the times, and the rows of the samples.
        self._offers: dict[tuple[str, str | None], tuple[list[int], list[int]]] = {
            (of, product): (times_us, rows)
            for of, product, times_us, rows in offers.group_by("of", "product")
            .agg("time", "serving")
            .iter_rows()
        }
        of_tanks = offers.filter(among("of", tanks)).group_by("product").agg("serving")
        self._of_tanks: dict[str | None, list[int]] = defaultdict(list, of_tanks.iter_rows())
        self._subjects: dict[int, str] = dict(
            zip(offers["serving"].to_list(), offers["of"].to_list(), strict=True)
        )
        self.sampled = {of for of, _ in self._offers}
        self._values: dict[str, Floats] = {}
        self._assays: dict[tuple[int, str], Assay] = {}
        self._defaults: dict[tuple[str, int], Assay] = {}
        self._unsampled_u: dict[int, float] = {}
        self._changes = {
            tank: list(zip(*converter.tank_products.changes_of(tank), strict=True)) for tank in tanks
        }

    def subject_of(self, row: int) -> str | None:
        """Return what a row of the samples was drawn from."""
        return self._subjects.get(row)

    def product_in(self, tank: str, at_us: int) -> str:
        """Return the product that a tank holds at a time."""
        times_us, products = self._changes[tank]
        return str(products[bisect_left(times_us, at_us) - 1])

    def product_changes_us(self, tank: str) -> list[int]:
        """Return the times after which the tank holds another product."""
        return list(self._changes[tank][0][1:])

    def sample_times_us(self, tank: str) -> list[int]:
        """Return when the tank was sampled, in order."""
        products = set(self._changes[tank][1])
        return sorted(
            {at_us for product in products for at_us in self._offers.get((tank, product), ([], []))[0]}
        )

    def product_sample_times_us(self, product: str) -> list[int]:
        """Return when the product was sampled as such, in order."""
        return self._offers.get((product, product), ([], []))[0]

    def own(self, tank: str, at_us: int) -> Assay:
        """Return the tank's last sample of its product; or else the product's sample, or its default."""
        product = self.product_in(tank, at_us)
        if (row := self._latest(tank, product, at_us)) is not None:
            return self.of_sample(row, product)
        return self.of_product(product, at_us)._replace(of_product=product)

    def of_product(self, product: str, at_us: int) -> Assay:
        """Return the product's last sample, or else its default: for water, none."""
        if (row := self._latest(product, product, at_us)) is not None:
            return self.of_sample(row, product)
        if self.name == "water":
            return Assay(0.0)
        epoch = bisect_left(self._history.since_us, at_us) - 1
        if (product, epoch) not in self._defaults:
            entry = self._history.epoch(epoch).products.get(product)
            changes = self._history.changes("products", product, lambda each: each.density15_kg_m3)
            since = max((each for each in changes if each <= epoch), default=0)
            self._defaults[product, epoch] = Assay(
                (entry and entry.density15_kg_m3) or nan, f"product:{product}", since
            )
        return self._defaults[product, epoch]

    def of_movement(self, movement: str | None, product: str) -> Assay | None:
        """Return the last sample of a movement, whenever it was taken; None if there is none."""
        if movement not in self.sampled:
            return None
        rows = [
            row for each in (product, None) for row in self._offers.get((movement or "", each), ([], []))[1]
        ]
        return self.of_sample(max(rows), product) if rows else None

    def _latest(self, of: str, product: str, at_us: int) -> int | None:
        times_us, rows = self._offers.get((of, product), ([], []))
        index = bisect_right(times_us, at_us)
        return rows[index - 1] if index else None

    def of_sample(self, row: int, product: str) -> Assay:
        """Return the assay of a row of the samples. A density is at 15 °C, and NaN if the product cannot have it."""
        if (row, product) not in self._assays:
            device, epoch, position, time_us = self._origins.row(row)
            value = float(self._values_for(product)[row])
            # Assays are compared as tuples, in which NaN equals only the very same object.
            self._assays[row, product] = Assay(
                nan if isnan(value) else value, device, epoch, position, row, at_us=time_us
            )
        return self._assays[row, product]

    def _values_for(self, product: str) -> Floats:
        """Return the value of every sample that may be of this product."""
        if product not in self._values:
            values = floats(self._samples, "water_pct")
            site = next(site for site in reversed(self._history.epochs) if product in site.products)
            if self.name == "density":
                values = values * nan
                rows = (
                    self._samples["product"]
                    .fill_null(product)
                    .eq(product)
                    .arg_true()
                    .to_numpy()
                    .astype(np.int64)
                )
                if volume_correction(site.products[product]):
                    numbers = self._numbers.at(rows)
                    material = substance(
                        site.products[product], site.settings, self._converter.samples.analyses
                    )
                    values[rows] = material.convert(numbers, "15C").density15_kg_m3
            self._values[product] = values
        return self._values[product]

    def drifts(self, assay: Assay) -> bool:
        """Return whether any error of the assay depends on when it was measured."""
        return any(
            each.over for each in self._converter.budgets.sized_sources(assay.device, assay.epoch, self.name)
        )

    def errors(self, assay: Assay) -> Iterator[tuple[Source, int | None, float]]:
        """Yield each error of an assay: its source, any event or step in time, and its standard uncertainty."""
        if not assay.device.count(":"):
            return
        per_unit = {"%": assay.value, "kg/m3": 1.0} if self.name == "density" else {"%": assay.value}
        per_unit |= {"points": float(assay.value > 0)} if self.name == "water" else {}
        for sized in self._converter.budgets.sized_sources(assay.device, assay.epoch, self.name):
            is_random = sized.source.nature == "random"
            # The mean of several tickets' own values has no event, and their random errors average out.
            if sized.size.unit in per_unit and (assay.event or not is_random):
                step = int(sized.over.steps(np.array([assay.at_us]))[0]) if sized.over else None
                yield (
                    sized.source,
                    assay.event if is_random else step,
                    sized.size.u * per_unit[sized.size.unit],
                )

    def unsampled_error(self, parcel: Parcel) -> tuple[Source, int, float]:
        """Return the error of taking an inflow's density from its tank's last sample: source, event and kg/m³.

        It is one error for all that comes from one place until the next sample. Its size follows from how the samples
        of the product's tanks had scattered by then.
        """
        assert parcel.unsampled
        (tank, source), assay = parcel.unsampled, parcel.assay
        if assay.sample not in self._unsampled_u:
            product = self._samples["product"][assay.sample]
            rows, values = self._of_tanks[product], self._values_for(product)
            recent = values[rows[: bisect_right(rows, assay.sample)][-_SAMPLES_FOR_SCATTER:]].tolist()
            recent = [value for value in recent if not isnan(value)] or [0.0]
            mean = fsum(recent) / len(recent)
            scatter = fsum((_INFLOW_OVER_SAMPLE_SCATTER * (value - mean)) ** 2 for value in recent)
            default = fsum(
                u**2 for *_, u in self.errors(Assay(assay.value, f"product:{product}", assay.epoch))
            )
            variance = (_WEIGHT_OF_DEFAULT * default + scatter) / (_WEIGHT_OF_DEFAULT + len(recent) - 1)
            self._unsampled_u[assay.sample] = sqrt(variance)
        error = Source(
            f"tank:{tank}", "density of unsampled inflow", "random", f"from {source}" if source else ""
        )
        return error, assay.event, self._unsampled_u[assay.sample]
