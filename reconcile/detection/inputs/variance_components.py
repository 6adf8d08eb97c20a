"""The ways in which real instruments scatter beyond their budgets, and what each would do to a day's balances.

The monitor learns each one's size. The units are those of a budget line, so a size can be offered as one.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from enum import StrEnum
from typing import NamedTuple

from ledger.site.site import Site
from reconcile.detection.inputs.dip_intervals import Dip
from reconcile.detection.inputs.fault_hypotheses import Cause, FaultKind
from reconcile.detection.inputs.loss_paths import LossPaths, Shown
from reconcile.statistics.sequential import tuning
from reconcile.statistics.sequential.observation import FaultHypothesis, VarianceComponent

# Petroleum's expansion for each °C, near enough for any product. It only sets the unit of a learned size.
_EXPANSION_PER_C = 1e-3
# A tank at rest moves along its table by less than this share of a knot, through heat and its gauge's noise.
_NEGLIGIBLE_SHARE = 0.01


class ScatterKind(StrEnum):
    """What scatters, and the unit of its size. The values are stored in the components' names."""

    READING = "reading"  # % of a meter's or a scale's total for a day, new each day
    DRIFT = "drift"  # % of its readings, wandering over weeks
    DENSITY = "density"  # % by which a stream's density has moved since its sample
    LEVEL = "level"  # mm in a tank's closing dip
    VOLUME = "volume"  # the same in m³, for a tank with no table
    TABLE = "table"  # mm by which a table's error varies from one level to another
    TEMPERATURE = "temperature"  # °C by which a tank's thermometer wanders from its mean temperature
    HOLD_UP = "hold-up"  # t in a unit, which come back in a day or two
    SLOW_HOLD_UP = "slow hold-up"  # t in a unit, which come back over weeks
    IMBALANCE = "imbalance"  # t a day at a node, of no known cause


_IN_STOCK = {
    ScatterKind.LEVEL,
    ScatterKind.VOLUME,
    ScatterKind.TEMPERATURE,
    ScatterKind.HOLD_UP,
    ScatterKind.SLOW_HOLD_UP,
}
_USUAL_SDS = {ScatterKind.TABLE: tuning.USUAL_TABLE_MM, ScatterKind.TEMPERATURE: tuning.USUAL_WANDER_C}


class Scatter(NamedTuple):
    """A kind of scatter at one instrument, tank or unit. The monitor knows it only by its `name`."""

    kind: ScatterKind
    subject: str

    @staticmethod
    def parse(name: str) -> "Scatter":
        """Return the scatter whose `name` this is."""
        kind, subject = name.split("\t")
        return Scatter(ScatterKind(kind), subject)

    @property
    def name(self) -> str:
        """Return the two fields joined by a tab."""
        return "\t".join(self)


def _component(
    kind: ScatterKind, subject: str, family: str, effect: Mapping[str, float], scale: float, days: float = 0
) -> VarianceComponent:
    """Return a component with `scale` times this effect, whose errors are forgotten in about `days`."""
    return VarianceComponent(
        name=Scatter(kind, subject).name,
        family=f"{kind}\t{family}",
        effect={node: weight * scale for node, weight in effect.items()},
        persistence=math.exp(-1 / days) if days else 0.0,
        returns=kind in _IN_STOCK,
        usual_sd=_USUAL_SDS.get(kind, 0.0),
    )


def of_instruments(
    hypotheses: Sequence[FaultHypothesis], site: Site, systematic_kg: Mapping[str, float]
) -> Iterator[VarianceComponent]:
    """Yield the components of each meter and scale, which act where a shift in it would.

    `systematic_kg` is the most that each meter's stated systematic error adds to a loss today. It leaves out a meter
    whose budget states drift.
    """
    for hypothesis in hypotheses:
        kind, name, *_ = Cause.parse(hypothesis.name)
        instrument = site.meters.get(name) or site.scales.get(name)
        if kind is not FaultKind.METER_SHIFT or instrument is None or not hypothesis.effect:
            continue
        family, effect = instrument.budget or "", hypothesis.effect
        yield _component(ScatterKind.READING, name, family, effect, 0.01)
        systematic_pct = round(100 * systematic_kg.get(name, 0.0) / max(map(abs, effect.values())), 2)
        is_coarse = systematic_pct >= tuning.COARSE_METER_PCT
        drift = _component(ScatterKind.DRIFT, name, family, effect, 0.01, tuning.DRIFT_DAYS)
        yield drift._replace(
            least_sd=is_coarse * tuning.METER_DRIFT_SHARE * systematic_pct,
            most_sd=max(systematic_pct, tuning.MOST_DRIFT_PCT),
            likely_sd=None if is_coarse else tuning.METER_DRIFT_SHARE * systematic_pct,
        )


def of_streams(
    exposed_kg: Mapping[tuple[str, str], float], period: int, paths: LossPaths
) -> Iterator[VarianceComponent]:
    """Yield a component for each mass meter whose sample gives a density to the tanks that it fills.

    It has no memory: each sample of a tank gives back what had built up there, on a day of its own.
    """
    effects: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    for (meter, tank), mass_kg in exposed_kg.items():
        for node, share in paths.shares(tank, period).items():
            effects[meter][node] += share * mass_kg
    for meter, effect in effects.items():
        component = _component(ScatterKind.DENSITY, meter, "", effect, 0.01)
        yield component._replace(least_sd=tuning.STREAM_DENSITY_PCT, most_sd=tuning.MOST_DRIFT_PCT)


def of_unit(unit: str, period: int, paths: LossPaths) -> Iterator[VarianceComponent]:
    """Yield a unit's components. No two units are alike, so each is its own family."""
    shares = paths.shares(unit, period)
    yield _component(ScatterKind.IMBALANCE, unit, unit, shares, 1e3)
    yield _component(ScatterKind.HOLD_UP, unit, unit, shares, 1e3, tuning.HOLD_UP_DAYS)
    yield _component(ScatterKind.SLOW_HOLD_UP, unit, unit, shares, 1e3, tuning.DRIFT_DAYS)


def of_tank(
    tank: str,
    dips: tuple[Dip, Dip],
    density_kg_m3: float,
    period: int,
    site: Site,
    paths: LossPaths,
    gauges_mm: Mapping[tuple[str, int], float],
) -> Iterator[VarianceComponent]:
    """Yield the components of a tank that has had a new dip. `gauges_mm` has the readings, by tank and time."""
    (opening, closing), table, family = dips, site.tanks[tank].table, site.tanks[tank].budget or ""
    own, spans = {tank: 1.0}, [span for span, _ in paths.spans_in(tank, period)]
    steady = paths.shares(tank, period)
    yield _component(ScatterKind.IMBALANCE, tank, tank, steady, 1e3)
    kg_per_c = closing.mass_kg * _EXPANSION_PER_C
    yield _component(ScatterKind.TEMPERATURE, tank, family, steady, kg_per_c, tuning.DRIFT_DAYS)
    # A dip that ends a span sizes a part, and its error is among that span's.
    dipped = {} if any(span.end_us == closing.time_us for span in spans) else own
    if table is None:
        yield _component(ScatterKind.VOLUME, tank, family, dipped, density_kg_m3)
        return
    height_mm = table.gauge_mm[-1] - table.gauge_mm[0]
    kg_per_mm = density_kg_m3 * abs(table.volume_m3[-1] - table.volume_m3[0]) / height_mm
    yield _component(ScatterKind.LEVEL, tank, family, dipped, kg_per_mm)
    stretches = [(opening.time_us, closing.time_us, own)]
    for span in (each for each in spans if opening.time_us < each.end_us <= closing.time_us):
        shown = Shown({(tank, False): -1.0}).add(paths.through(span, period), 1.0)
        stretches.append((span.start_us, span.end_us, shown.split()[0]))
    # The table's error is a straight line from knot to knot. A stretch loses that at its start, less that at its end.
    by_knot: dict[int, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    for start_us, end_us, effect in stretches:
        if (tank, start_us) in gauges_mm and (tank, end_us) in gauges_mm:
            for at_us, sign in ((start_us, 1), (end_us, -1)):
                knot, rest = divmod(gauges_mm[tank, at_us] / tuning.TABLE_ERROR_MM, 1)
                for node, share in effect.items():
                    by_knot[int(knot)][node] += sign * share * (1 - rest)
                    by_knot[int(knot) + 1][node] += sign * share * rest
    for knot, shares in sorted(by_knot.items()):
        if effect := {node: share for node, share in shares.items() if abs(share) > _NEGLIGIBLE_SHARE}:
            component = _component(
                ScatterKind.TABLE, tank, family, effect, kg_per_mm, tuning.TABLE_ERROR_DAYS
            )
            yield component._replace(piece=knot)
