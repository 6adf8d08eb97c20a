"""A script starts a book, fills it and reconciles it."""

from datetime import datetime

import polars as pl
import pytest

import gaugebook
from tests.books import DEPOT, TABLE

DIPS = "time,tank,level_mm,temperature_c\n2026-03-01 00:00,A,1000,15\n2026-03-02 00:00,A,900,15\n"
DAY = "2026-03-01", "2026-03-01"


def sale(mass_kg):
    return pl.DataFrame(
        {
            "ticket": "1",
            "time": datetime.fromisoformat("2026-03-01 12:00"),
            "meter": "OUT",
            "mass_kg": mass_kg,
        }
    )


def site_loss_kg(book):
    return book.balances(*DAY).filter(scope="site")["loss_kg"].item()


@pytest.fixture
def book(desk):
    """The depot, whose tank falls by 100 mm, or 80 t, on its first day."""
    desk.write("table.csv", TABLE)
    with gaugebook.create_book(desk.book, desk.write("site.toml", DEPOT), author="Ona") as created:
        assert created.import_files(desk.csv(DIPS)).recorded == 2
        yield created


@pytest.mark.long
def test_a_loss_is_found_and_a_corrected_ticket_clears_it(book):
    assert book.import_frame(sale(50_000)).position == book.position
    assert site_loss_kg(book) == 30_000
    assert book.reconcile(*DAY).filter(severity="alarm")["scope"].to_list() == ["tank:A"]

    with pytest.raises(gaugebook.RefusedError, match="conflict with the books"):
        book.import_frame(sale(80_000))
    assert book.import_frame(sale(80_000), amend=True, reason="misread").amended == 1
    assert site_loss_kg(book) == 0
    assert book.reconcile(*DAY).filter(severity="alarm").is_empty()
    assert book.sql("SELECT DISTINCT author FROM events")["author"].to_list() == ["Ona"]


def test_a_repeat_and_a_dry_run_record_nothing(book, desk):
    position = book.position
    assert book.import_files(desk.folder / "file1.csv").already_recorded == 2
    assert book.import_frame(sale(1_000), dry_run=True).recorded == 1
    assert book.position == position


def test_a_load_that_looks_like_a_repeat_is_booked_once_it_is_said_to_be_distinct(book):
    load = pl.DataFrame({"ticket": ["0071"], "time": ["2026-03-05 10:00"], "meter": ["IN"], "mass_kg": [900]})
    book.import_frame(load)
    again = load.with_columns(ticket=pl.lit("71"))
    with pytest.raises(gaugebook.RefusedError):
        book.import_frame(again)
    assert book.import_frame(again, distinct=True).recorded == 1


def test_a_layouts_keys_are_keyword_arguments(book, desk):
    export = desk.csv("ticket,time,meter,mass\n1,01/03/2026 12:00,OUT,50")
    with pytest.raises(gaugebook.RefusedError, match="did you mean date_order"):
        book.import_files(export, date_ordre="day-first")
    book.import_files(str(export), date_order="day-first", units={"mass": "t"})
    assert site_loss_kg(book) == 30_000


def test_reads_do_not_move_with_what_others_record(book, desk):
    desk.tickets("OUT", d1_1200=50_000)
    assert site_loss_kg(book) == 80_000


def test_what_cannot_be_done_is_refused(book, desk):
    with (
        gaugebook.open_book(desk.book, as_of=1) as past,
        pytest.raises(gaugebook.RefusedError, match="read only"),
    ):
        past.reconcile(*DAY)
    with pytest.raises(gaugebook.RefusedError, match="already"):
        gaugebook.create_book(desk.book, desk.folder / "site.toml")
    with pytest.raises(gaugebook.RefusedError, match="at least one file"):
        book.import_files()
    with pytest.raises(TypeError, match="lazy frame"):
        book.import_frame(sale(1).lazy())


def test_every_public_name_is_there_and_documented():
    assert all(getattr(gaugebook, name).__doc__ for name in dir(gaugebook))
    assert not hasattr(gaugebook, "Snapshot")
