"""A simulated tank farm with hourly gauges, for tests that plant one fault. Times are hours from 1 March 2026."""

from datetime import UTC, date, datetime, timedelta

import numpy as np

from ledger.book import Book
from reconcile.detection.checks.stuck_gauges import StuckGaugeCheck
from reconcile.detection.checks.unexplained import History
from reconcile.detection.findings.from_checks import CheckFindings
from reconcile.detection.inputs.day import project_days
from reconcile.detection.screening import Screening
from reconcile.runs.findings_projection import FindingsProjection
from tests.books import DEPOT, TANK_B

SITE = (
    DEPOT
    + "".join(TANK_B.replace("tanks.B", f"tanks.{tank}") for tank in "BCD")
    + '[units.U]\n[meters.RUN]\nmeasures = "mass"\nfrom = "U"\nproduct = "diesel"\nbudget = "meter"\n'
)
PLAIN = SITE.partition("[units.U]")[0]


def at(hour):
    return f"{datetime(2026, 3, 1, tzinfo=UTC) + timedelta(hours=hour):%Y-%m-%d %H:%M}"


class Farm:
    """Four tanks of 4,000 t of diesel. A millimetre is 0.8 t, which is also the scatter of a reading."""

    def __init__(self, days, seed=1):
        self.days, self.hours = days, np.arange(24 * days + 1)
        rng = np.random.default_rng(seed)
        self.stock_t = {tank: 4000 + rng.normal(0, 0.8, len(self.hours)) for tank in "ABCD"}
        self.water_mm = {tank: np.zeros(len(self.hours)) for tank in "ABCD"}
        self.log, self.tickets = [], []

    def move(self, source, destination, start, end, mass_t, logged=False, meter=""):
        """Move product at a steady rate. An end that is no tank is outside."""
        moved_t = mass_t * np.clip((self.hours - start) / (end - start), 0, 1)
        for tank, sign in ((source, -1), (destination, 1)):
            if tank in self.stock_t:
                self.stock_t[tank] += sign * moved_t
        if logged:
            self.log.append(f"T{len(self.log)},{at(start)},{at(end)},{source},{destination},{meter}")
        return self

    def load(self, tank, hour, mass_t, ticketed=True, booked_at=None, reads=1.0):
        """Load a lorry through the meter OUT."""
        self.move(tank, None, hour - 0.01, hour, mass_t)
        if ticketed:
            number = f"L{len(self.tickets)}x"
            self.tickets.append(
                f"{number},{at(hour)},OUT,{booked_at or tank},Buyer,{mass_t * reads * 1e3:.0f}"
            )
        return self

    def write(self, desk, site=PLAIN, every=1, *more):
        """Start the desk's book with all this, and return the desk."""
        dips = [
            f"{at(hour)},{tank},{stock_t[hour] / 0.8:.1f},15,800,{self.water_mm[tank][hour]:.0f}"
            for tank, stock_t in self.stock_t.items()
            for hour in self.hours[::every].tolist()
        ]
        files = (
            ["time,tank,level_mm,temperature_c,density15_kg_m3,water_mm", *dips],
            ["transfer,started,time,from,to,meter", *self.log],
            ["ticket,time,meter,from,to,mass_kg", *self.tickets],
        )
        desk.init(site).load(*("\n".join(lines) for lines in files if len(lines) > 1), *more)
        return desk

    def screened(self, desk, site=PLAIN, every=1, *more):
        """Return the state of each finding that the screening alone makes of it."""
        screening, checks, found = Screening(StuckGaugeCheck({})), CheckFindings({}), FindingsProjection()
        for day in days_of(self.write(desk, site, every, *more), 1, self.days):
            screened = screening.screen(day, History({}, {}))
            found.apply({day.day: [*screened.updates, *checks.update(day.day, screened.results)]})
        return [state for _, state in found.findings()]


def days_of(desk, first, last):
    """Return the detector's input for these days of March."""
    with Book.open(desk.book) as book:
        return list(project_days(book.at(), date(2026, 3, first), date(2026, 3, last)))


def named(states):
    return [(each.description.kind, *each.description.suspects) for each in states if not each.is_merged]
