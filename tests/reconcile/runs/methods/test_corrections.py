"""Each correction reaches the scopes and days that it can change, and no others."""

from datetime import date

import pytest

from ledger.book import Book
from reconcile.runs.methods.corrections import FigureKind, Reach
from tests.books import DEPOT, TANK_B

SITE = DEPOT + TANK_B + TANK_B.replace("tanks.B", "tanks.C").replace("diesel", "petrol")
SUMS = {"site", "product:diesel"}
DIPS = "time,tank,level_mm,temperature_c,density15_kg_m3\n"


@pytest.fixture
def still(desk):
    """Three tanks, dipped with their density at each midnight from 1 to 5 March."""
    dips = [f"2026-03-0{day} 00:00,{tank},5000,15,800" for day in range(1, 6) for tank in "ABC"]
    desk.init(SITE).load(DIPS + "\n".join(dips))
    return desk


def touched(desk, figures=FigureKind.MASS, version=1):
    """Return the scopes that each correction reaches on each day, by its name and the day of March."""
    found = {}
    with Book.open(desk.book) as book:
        reach = Reach(book.at(), version, date(2026, 3, 1), date(2026, 3, 4))
        for day in (date(2026, 3, n) for n in range(1, 5)):
            for scope in ("site", "tank:A", "tank:B", "tank:C", "product:diesel", "product:petrol"):
                for correction in reach.of(day, day, scope, figures):
                    found.setdefault((correction.name, day.day), set()).add(scope)
    return found


@pytest.mark.long
def test_tickets_within_a_day_and_totals_read_at_its_end_are_untouched(still):
    still.load("ticket,started,time,meter,mass_kg\n1,2026-03-02 08:00,2026-03-02 16:00,IN,5000")
    still.totals("OUT", d1=0, d2=100, d3=200, d4=300, d5=400)
    assert touched(still) == touched(still, FigureKind.VERDICT) == {}


def test_a_ticket_over_midnight_touches_its_tank_on_both_days(still):
    still.load("ticket,started,time,meter,mass_kg\n1,2026-03-02 20:00,2026-03-03 04:00,IN,5000")
    assert touched(still) == {("day's end", day): {"tank:A", *SUMS} for day in (2, 3)}
    assert touched(still, version=2) == {}


def test_a_totalizer_touches_only_the_days_whose_end_falls_while_it_runs(still):
    still.totals("OUT", d1=0, d1_1200=100, d2_1200=200, d3_1200=200, d5=200)
    assert touched(still) == {("day's end", day): {"tank:A", *SUMS} for day in (1, 2)}


@pytest.mark.long
def test_a_log_entry_touches_its_two_ends_on_its_day(still):
    still.load("transfer,started,time,from,to\nT,2026-03-02 08:00,2026-03-02 16:00,A,B")
    ends = {"tank:A", "tank:B", *SUMS}
    assert touched(still) == {("movement log", 2): ends}
    assert touched(still, FigureKind.VERDICT) == {("movement log", 2): ends, ("envelopes", 2): ends}


def test_a_later_reading_within_the_window_touches_the_days_either_side(still):
    still.load(DIPS + "2026-03-03 01:00,C,5000,15,800\n2026-03-02 23:00,B,5000,15,800")
    assert touched(still) == {
        ("nearest reading", day): {"tank:C", "product:petrol", "site"} for day in (2, 3)
    }


def test_a_dip_that_cannot_be_converted_leaves_the_day_on_an_earlier_one(still):
    still.load("ticket,started,time,meter,mass_kg\n1,2026-03-01 20:00,2026-03-02 04:00,IN,5000")
    too_high = still.csv(DIPS + "2026-03-03 00:00,A,10001,15,800")
    still.json("import", too_high, "--amend", "--reason", "a test", "--trust")
    assert {day for _, day in touched(still)} == {1, 2, 3}


@pytest.mark.long
def test_mixing_touches_a_tank_from_its_filling_to_its_next_sample(desk):
    dips = [f"2026-03-0{day} 00:00,{tank},5000,15," for day in range(1, 6) for tank in "ABC"]
    desk.init(SITE).load(DIPS + "\n".join(dips), "ticket,time,meter,mass_kg\n1,2026-03-02 08:00,IN,5000")
    desk.load("sample,time,of,density15_kg_m3\n1,2026-03-01 00:00,A,800\n2,2026-03-03 12:00,A,805")
    assert touched(desk) == {("mixing", day): {"tank:A", *SUMS} for day in (2, 3)}


@pytest.mark.long
def test_mixing_touches_only_the_volume_of_a_stated_mass(still):
    still.tickets("IN", d2_0800=5000)
    assert touched(still) == {}
    assert touched(still, FigureKind.VOLUME) == {("mixing", 2): {"tank:A", *SUMS}}


def test_settling_touches_the_tanks_of_a_wet_product(still):
    still.load("sample,time,of,water_pct\n1,2026-03-01 00:00,C,0.5")
    assert touched(still) == {("mixing", day): {"tank:C", "product:petrol", "site"} for day in range(1, 5)}


@pytest.mark.long
def test_built_in_drift_touches_uncertainties_where_it_applies_and_no_mass(desk):
    built_in = SITE + '[tanks.D]\nproduct = "petrol"\ntable = "table.csv"\n'
    desk.init(built_in + '[meters.M]\nmeasures = "mass"\nfrom = "Seller"\nto = "B"\nproduct = "diesel"\n')
    desk.load(
        DIPS + "\n".join(f"2026-03-0{day} 00:00,{tank},5000,15,800" for day in range(1, 6) for tank in "ABCD")
    )
    desk.tickets("IN", d2_1200=5000)
    desk.tickets("M", d2_1200=5000)
    expected = {("drift and hold-up", day): {"site", "product:petrol"} for day in range(1, 5)}
    expected["drift and hold-up", 2] |= {"tank:B", "product:diesel"}
    assert touched(desk, FigureKind.UNCERTAINTY) == touched(desk, FigureKind.VERDICT) == expected
    assert touched(desk) == {}
