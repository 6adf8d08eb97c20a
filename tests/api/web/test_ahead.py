"""Figures that are worked out before they are asked for, and kept for as long as they are true."""

import time
from datetime import UTC, date, datetime

import pytest

from api.reports import period
from api.reports.period import PeriodView
from api.web.ahead import Ahead
from reconcile.audit.comparison import mismatches
from tests.api.serving import serving
from tests.api.web.test_morning import words
from tests.books import DEPOT
from tests.reconcile.closing.test_closing import LATE_TICKET, sound
from tests.reconcile.depots import alarms, trade


@pytest.mark.long
def test_the_usual_pages_convert_nothing_once_worked_out_and_show_a_late_ticket(desk, monkeypatch, caplog):
    converted, project = [], period.project
    monkeypatch.setattr(period, "project", lambda *given: converted.append(given) or project(*given))
    with serving(sound(desk)) as site:
        ahead, client, head = Ahead(site.service), site.client("auditor"), site.service.book.store.head
        before = head()
        ahead.catch_up()
        assert converted
        assert (ahead.is_up_to_date, head()) == (True, before)
        converted.clear()
        for page in ("/", "/statement", "/plots/losses", "/movements", "/close", "/sales", "/equipment"):
            assert client.get(page).status_code == 200
        assert converted == []
        was = words(client.get("/sales"))
        desk.load(LATE_TICKET)
        assert not ahead.is_up_to_date
        assert words(client.get("/sales")).partition("Times are")[0] != was.partition("Times are")[0]
    assert not [each for each in caplog.records if each.name == "gaugebook.ahead"]


@pytest.mark.long
def test_a_server_works_ahead_by_itself_even_on_a_book_with_no_readings(depot, caplog):
    with serving(depot, ahead=True) as site:
        deadline = time.monotonic() + 60
        while not site.app.state.ahead.is_up_to_date:
            assert time.monotonic() < deadline
            time.sleep(0.05)
    assert not [each for each in caplog.records if each.name == "gaugebook.ahead"]


@pytest.mark.long
def test_balances_outlive_runs_and_answers_and_what_rests_on_findings_does_not(desk):
    trade(desk, 6, lost_kg={4: 20_000})
    with serving(desk) as site:
        days, book = (date(2026, 3, 1), date(2026, 3, 6)), site.service.book

        def view():
            kept, fresh = site.service.view(book.at(), *days), PeriodView(book.at(), *days)
            assert (kept.marked_rows, kept.findings) == (fresh.marked_rows, fresh.findings)
            assert kept.paper_losses.of("site") == fresh.paper_losses.of("site")
            return kept

        first = view()
        (alarm,) = alarms(desk.findings(1, 6))
        assert view().marked_rows[0]["alarms"] == [alarm["id"]]
        desk.json("answer", alarm["id"], "dismissed", "--reason", "a test")
        assert view().marked_rows[0]["alarms"] == []
        assert view().whole is first.whole
        desk.apply(DEPOT.replace('"0.1 %"', '"0.5 %"'), 1)
        assert view().rows[0]["u_kg"] > 2 * first.rows[0]["u_kg"]


@pytest.mark.long
def test_any_recent_day_is_shown_without_converting_until_something_touches_it(desk, monkeypatch):
    trade(desk, 12, lost_kg={4: 20_000})
    converted, project = [], period.project
    monkeypatch.setattr(period, "project", lambda *given: converted.append(given) or project(*given))
    with serving(desk) as site:
        site.service.clock = lambda: datetime(2026, 3, 13, 12, tzinfo=UTC)
        Ahead(site.service).catch_up()

        def conversions_for(day):
            """Return how many the service needs for a day, whose figures must be those of a plain view."""
            snapshot, days = site.service.book.at(), [date(2026, 3, day)] * 2
            converted.clear()
            kept, count = site.service.view(snapshot, *days).rows, len(converted)
            for row, fresh in zip(kept, PeriodView(snapshot, *days).rows, strict=True):
                assert not list(mismatches(fresh, row))
            return count

        assert [conversions_for(day) for day in (4, 9)] == [0, 0]
        desk.load("ticket,time,meter,mass_kg\nlate,2026-03-08 12:00,OUT,500")
        assert [conversions_for(day) for day in (3, 8, 9)] == [0, 1, 1]
