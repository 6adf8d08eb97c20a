"""Every offset from UTC comes from one source, which a book keeps for itself."""

from datetime import UTC, date, datetime, timedelta

import polars as pl
import pytest

from ledger.book import Book
from ledger.events.times import to_us
from ledger.events.zones import Zone, installed_rules
from ledger.zone_updates import update_zone_rules
from tests.books import DEPOT, Desk

TICKET = "ticket,time,meter,mass_kg\n1,2026-12-03 05:30,OUT,1000"


def site_in(zone):
    return DEPOT.replace('timezone = "UTC"', f'timezone = "{zone}"\nday_starts = "06:00"')


@pytest.mark.parametrize(
    "zone", ["America/Edmonton", "America/Vancouver", "Africa/Casablanca", "America/Havana"]
)
def test_a_time_is_shown_as_it_was_written_and_counts_on_its_own_day(desk, zone):
    desk.init(site_in(zone)).load(TICKET)
    assert "2026-12-03 05:30" in desk.run("quantities", "--from", "2026-12-02", "--to", "2026-12-02").out


def test_columns_of_times_change_their_offset_on_the_hour_that_the_law_names():
    # Summer time in the EU runs from 01:00 UTC on 29 March to 01:00 UTC on 25 October 2026.
    def at(*fields):
        return to_us(datetime(2026, *fields, tzinfo=UTC))

    zone = Zone("Europe/Berlin")
    early, late = zone.instants_us(pl.Series([at(3, 29, 1, 59), at(3, 29, 2, 30), at(10, 25, 2, 30), None]))
    assert early.to_list() == [at(3, 29, 0, 59), None, at(10, 25, 0, 30), None]
    assert late.to_list() == [at(3, 29, 0, 59), None, at(10, 25, 1, 30), None]
    assert zone.wall_clocks(pl.Series([at(3, 29, 0, 59), at(3, 29, 1)])).dt.hour().to_list() == [1, 3]


def test_an_update_of_the_rules_moves_no_past_day_and_holds_from_then_on(desk, monkeypatch):
    desk.init(site_in("Europe/Berlin")).load(TICKET)
    before = desk.balance("2026-12-02")
    changed = installed_rules("Asia/Tokyo") | {"release": "2999a"}
    for module in ("ledger.events.zones", "ledger.zone_updates"):
        monkeypatch.setattr(f"{module}.installed_rules", lambda _: changed)
    assert desk.balance("2026-12-02") == before
    with Book.open(desk.book) as book:
        for _ in range(2):
            update_zone_rules(book)
        snapshot = book.at()
        calendar, later = snapshot.site_history.calendar, datetime.now(UTC).date() + timedelta(days=5)
    assert snapshot.position == 4
    assert calendar.start_us(date(2026, 12, 2)) == to_us(datetime(2026, 12, 2, 5, tzinfo=UTC))
    assert calendar.local(calendar.start_us(later)).utcoffset() == timedelta(hours=9)
    assert desk.balance("2026-12-02") == before


def test_a_book_under_the_wrong_zone_is_rebuilt_with_its_corrections(desk):
    desk.init(site_in("Europe/Berlin"))
    desk.load(
        "time,tank,level_mm,temperature_c\n2026-03-01 06:00,A,5000,15\n2026-03-02T06:00Z,A,4000,15\n"
        "2026-03-03 06:00,A,3000,15"
    )
    desk.findings(1)
    desk.load(
        "time,tank,level_mm,temperature_c\n2026-03-02 07:00,A,4100,15",
        options=("--amend", "--reason", "slip"),
    )
    desk.json("void", "tank_dip", "A@2026-03-03T06:00", "--reason", "r", "--author", "gauger")
    desk.load(TICKET)
    desk.json("void", "import", "file3.csv", "--reason", "r")
    token = desk.json("token", "create", "script", "--role", "auditor")
    (desk.folder / "new").mkdir()
    new = Desk(desk.folder / "new")
    counts = desk.json("rebuild", new.book, "--timezone", "Europe/London")
    assert (counts["measurements"], counts["moved"], bool(token)) == (5, 3, True)
    rows = new.over("quantities", "2026-02-01", "2026-12-20")
    assert {row["ref"]: row["mass_kg"] for row in rows} == {
        "A@2026-03-01T06:00:00Z": 4e6,
        "A@2026-03-02T06:00:00Z": 3.28e6,
    }
    assert new.json("history", "tank_dip", "A@2026-03-03T06:00")[-1]["author"] == "gauger"
    assert [row["voided"] for row in new.json("imports")] == [False, False, True]
    assert new.json("verify")["ok"]
    assert "script" in new.run("token", "list").out
    assert "already holds a book" in desk.refused("rebuild", new.book, "--timezone", "Europe/London")
