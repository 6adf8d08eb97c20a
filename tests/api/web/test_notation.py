"""Numbers and times as a site writes them."""

from datetime import UTC, datetime

import pytest

from api.web.notation import Notation
from ledger.book import Book
from ledger.errors import RefusedError
from ledger.events.times import parse_moment
from tests.books import DEPOT, Desk

FILES = {
    "unsaid": "",
    "european": '[files]\ndate_order = "day-first"\ndecimal_mark = ","\n',
    "american": '[files]\ndate_order = "month-first"\ndecimal_mark = "."\n',
}


@pytest.fixture(scope="module")
def histories(tmp_path_factory):
    found = {}
    for name, files in FILES.items():
        desk = Desk(tmp_path_factory.mktemp(name)).init(DEPOT.replace("UTC", "Europe/Vilnius") + files)
        with Book.open(desk.book) as book:
            found[name] = book.at().site_history
    return found


@pytest.mark.parametrize(
    ("site", "field", "typed", "read"),
    [
        ("european", "level_mm", "1234,5", "1234.5"),
        ("european", "level_mm", "1.234,5", "1234.5"),
        ("european", "level_mm", "12 345", "12345"),
        ("european", "level_mm", "12,345", "12.345"),
        ("european", "temperature_c", "−3.5", "-3.5"),
        ("american", "mass_kg", "1,234,567.5", "1234567.5"),
        ("unsaid", "temperature_c", "15,5", "15.5"),
        ("european", "time", "2.3.2026 6.05", "2026-03-02 06:05"),
        ("american", "time", "2/3/2026 06:05", "2026-02-03 06:05"),
        ("american", "time", "2026-03-02T06:05+01:00", "2026-03-02T06:05+01:00"),
        ("unsaid", "time", "25/03/2026", "2026-03-25"),
        ("european", "ticket", " 1,5 ", "1,5"),
    ],
)
def test_what_can_mean_one_thing_is_read(histories, site, field, typed, read):
    assert Notation(histories[site]).read(field, typed) == read


@pytest.mark.parametrize(
    ("site", "field", "typed", "why"),
    [
        ("european", "level_mm", "1.234", "write 1234 or 1,234"),
        ("unsaid", "level_mm", "1,234", "write 1234 or 1.234"),
        ("unsaid", "time", "2/3/2026 06:00", "could be 2026-03-02 or 2026-02-03"),
        ("european", "time", "3/25/2026 06:00", "DD.MM.YYYY"),
        ("european", "time", "26-03-04 06:00", "year in full"),
    ],
)
def test_what_could_mean_two_is_refused(histories, site, field, typed, why):
    with pytest.raises(RefusedError, match=why):
        Notation(histories[site]).read(field, typed)


@pytest.mark.parametrize("site", FILES)
def test_a_recorded_value_survives_its_form(histories, site):
    notation, zone = Notation(histories[site]), histories[site].calendar.zone
    for value in (1.234, 1234.0, 0.00001, 123456789012.125):
        assert float(notation.read("total", notation.write("total", value))) == value
    # The clocks go back at 01:00 UTC, so the first two look alike on the wall.
    for clock in ((0, 30), (1, 30), (9, 5, 7), (9, 5, 7, 250)):
        moment = datetime(2026, 10, 25, *clock, tzinfo=UTC)
        read = notation.read("time", notation.write("time", moment.isoformat()))
        assert parse_moment(read, zone).astimezone(UTC) == moment
