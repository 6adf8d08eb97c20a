"""All that one day's data say. It is the same whether the day is projected alone or with others."""

import hashlib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ledger.book import Snapshot
from ledger.events.times import Calendar, days_between
from ledger.projections.chunks import day_stretches
from ledger.site.site import Site
from reconcile.balance.balances import Balances, balance
from reconcile.balance.periods import Periods
from reconcile.detection.checks import data_quality
from reconcile.detection.checks.missing_documents import Papers, papers
from reconcile.detection.findings.types import CheckResult, rounded
from reconcile.detection.inputs.dip_intervals import Dip
from reconcile.detection.inputs.observations import Nights, Row
from reconcile.detection.inputs.transfer_figures import Comparison, comparisons
from reconcile.statistics.sequential.observation import Night


class ScopeBalance(NamedTuple):
    """A scope's balance for the day, as a run records it."""

    scope: str
    loss_kg: float
    u_kg: float
    verdict: str

    def to_json(self) -> dict[str, Any]:
        """Return the stored form."""
        return self._asdict()


@dataclass(frozen=True)
class Day:
    day: date
    site: Site
    calendar: Calendar
    verdict: str
    balances: list[dict[str, Any]]
    night: Night
    dips: dict[str, tuple[Dip, Dip]]
    prices_per_t: dict[str, float]  # of what each node holds or is fed
    signs: list[CheckResult]
    comparisons: list[Comparison]
    papers: Papers

    @property
    def scope_balances(self) -> list[ScopeBalance]:
        return [ScopeBalance(**row) for row in self.balances]

    def scope(self, node: str | None) -> str:
        return (
            f"tank:{node}"
            if node in self.site.tanks
            else f"unit:{node}"
            if node in self.site.units
            else "site"
        )

    def value(self, node: str | None, loss_kg: float | None) -> float | None:
        price = self.prices_per_t.get(node or "")
        return None if price is None or loss_kg is None else round(loss_kg / 1e3 * price, 2)

    @cached_property
    def fingerprint(self) -> str:
        """Differs if anything that the day's run rests on does."""
        night, settings = self.night, self.site.settings
        facts = (
            (settings.false_alarms_per_year, settings.coverage, settings.currency),
            self.balances,
            (night.nodes, night.deferred, np.round(night.losses, 2).tolist()),
            [(name, name in night.recurring) for name in sorted(night.sources)],
            [
                (each.name, [(node, rounded(kg)) for node, kg in (*each.effect.items(), *each.later.items())])
                for each in night.suspects
            ],
            sorted(night.swings.items()),
            sorted(self.prices_per_t.items()),
            self.signs,
            self.comparisons,
            self.papers,
        )
        return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]


def project_days(snapshot: Snapshot, first: date, last: date) -> Iterator[Day]:
    for start, end in day_stretches(snapshot, first, last):
        balances = balance(snapshot, Periods.daily(snapshot.site_history.calendar, start, end))
        yield from _days_of(snapshot, balances, days_between(start, end))


days = project_days  # ALIAS days -> project_days


def _days_of(snapshot: Snapshot, balances: Balances, dates: list[date]) -> Iterator[Day]:
    history, nights = balances.quantities.history, Nights(balances)
    rows: dict[int, list[Row]] = defaultdict(list)
    wanted = ("period", "row", "scope", "node", "unchecked", "verdict", "loss_g", "u_kg", "in_g", "out_g")
    for row in balances.rows.select(wanted).iter_rows(named=True):
        rows[row["period"]].append(row)
    remarked, compared, filed = (
        data_quality.remarked(balances),
        comparisons(snapshot, balances),
        papers(balances),
    )
    for period, day in enumerate(dates):
        site = history.at(balances.periods.boundaries_us[period + 1])
        nodes = [row for row in rows[period] if row["node"] is not None]
        yield Day(
            day=day,
            site=site,
            calendar=history.calendar,
            verdict=rows[period][0]["verdict"],
            balances=[
                {
                    "scope": row["scope"],
                    "loss_kg": row["loss_g"] / 1e3,
                    "u_kg": rounded(round(row["u_kg"], 4)),
                    "verdict": row["verdict"],
                }
                for row in rows[period]
            ],
            night=nights.night(period, day, nodes, site),
            dips=nights.horizons.dips[period],
            prices_per_t=_prices(nights, period, site, history.prices_per_t(day)),
            signs=[*remarked[period], *data_quality.undipped(period, nodes, nights.horizons, site)],
            comparisons=compared[period],
            papers=filed[period],
        )


def _prices(nights: Nights, period: int, site: Site, of_products: dict[str, float]) -> dict[str, float]:
    """By node, and by product under "product:ID". A unit loses its feed: that of its largest supplying tank."""
    held = {tank: nights.products.get((period, tank), "") for tank in site.tanks}
    for route in sorted(nights.suspects.routes[period], key=lambda route: route.mass_kg):
        meter = site.meters.get(route.instrument)
        if route.destination in site.units and (fed := held.get(route.source) or (meter and meter.product)):
            held[route.destination] = fed
    held |= {f"product:{name}": name for name in of_products}
    return {node: of_products[product] for node, product in held.items() if product in of_products}
