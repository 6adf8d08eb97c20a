"""Feeds in the nightly job, under a fake clock, and their page."""

import itertools
import json
import shlex
from datetime import UTC, datetime

import pytest
from sqlmodel import select

from api.nightly import feed_step, job
from api.nightly.outbox import Message, Outbox
from api.service_tables import SideTables
from ledger.book import Book
from tests.api.serving import serving
from tests.ingest.feeds.sources import Bridge, grosses, pull, settings, sql_feed

# Messages are queued for it, and never sent.
WEBHOOK = "[webhook]\nurl = 'http://127.0.0.1/unused'\n"


@pytest.fixture
def bridge(depot, monkeypatch):
    monkeypatch.setattr(job, "_DAYS_OF_REPORTS", 0)
    monkeypatch.setattr(Outbox, "deliver", lambda *_: (0, 0))
    bridge = Bridge(depot)
    settings(depot, WEBHOOK + sql_feed(bridge.url, more="reread = '1 d'"))
    depot.dips(d1=5000)
    return bridge


def night(desk, moment):
    now = datetime.fromisoformat(f"2026-03-{moment}").replace(tzinfo=UTC)
    with Book.open(desk.book) as book:
        return job.run_nightly(book, now)


def told(desk, kind):
    with Book.open(desk.book) as book, SideTables(book, Message).reading() as session:
        bodies = [json.loads(each.body) for each in session.exec(select(Message))]
    return [each["text"] for each in bodies if each["kind"] == kind]


@pytest.mark.long
def test_a_feed_that_is_down_is_told_once_holds_its_day_and_catches_up(depot, bridge):
    bridge.weigh(1)
    assert [day.day for day in night(depot, "02 03:00").days] == [1]
    for day in range(2, 7):
        bridge.weigh(1, day, first=day)
    away = bridge.path.rename(bridge.path.with_name("away.db"))
    depot.dips(d3=5000)
    waiting = night(depot, "03 03:00")
    assert waiting.days == []
    assert "no database file" in waiting.failures[0]
    assert [day.day for day in night(depot, "03 09:00").days] == [2]
    away.rename(bridge.path)
    assert night(depot, "07 03:00").failures == []
    assert len(grosses(depot)) == 6
    assert len(told(depot, "feed-down")) == 1
    assert night(depot, "07 03:05").feeds[0].first == "2026-03-06"


def test_each_vanished_row_is_told_once_with_a_command_that_voids_it(depot, bridge):
    bridge.weigh(5)
    night(depot, "01 12:00")
    for minute, ticket in enumerate(["W2", "W2", "W4", "W4"]):
        bridge.execute(f"DELETE FROM loads WHERE no = '{ticket}'")
        night(depot, f"01 13:0{minute}")
    texts = sorted(told(depot, "feed-attention"))
    assert [("W2" in text, "W4" in text) for text in texts] == [(True, False), (False, True)]
    assert depot.run(*shlex.split(texts[0].partition("gaugebook ")[2])).status == 0
    assert "W2" not in grosses(depot)


def test_a_slow_feed_rests_until_a_day_is_due(depot, bridge, monkeypatch):
    seconds = itertools.count(step=600)
    monkeypatch.setattr(feed_step, "monotonic", lambda: next(seconds))
    assert [len(night(depot, moment).feeds) for moment in ("02 02:00", "02 02:20", "02 02:30")] == [1, 0, 1]


def test_the_page_shows_each_feeds_health_and_accepts_a_proposed_void(depot, bridge):
    bridge.weigh(3)
    bridge.execute("UPDATE loads SET no = '<b>W2' WHERE no = 'W2'")
    settings(depot, sql_feed(bridge.url) + sql_feed("sqlite:///missing.db", "lab"))
    with serving(depot) as site:
        client, csrf = site.signed_in("gauger")
        assert client.get("/feeds").text.count("never pulled") == 2
        pull(depot, status=1)
        bridge.execute("DELETE FROM loads WHERE no = '<b>W2'")
        [proposed] = pull(depot, status=1)["proposed_voids"]
        page, action = client.get("/feeds").text, f"/measurements/{proposed['position']}/void"
        for text in ("needs attention", "Down since", "no database file", "&lt;b&gt;W2", action):
            assert text in page
        assert action not in site.signed_in("auditor")[0].get("/feeds").text
        assert client.post(action, data={"csrf": csrf, "reason": "cancelled"}).status_code == 303
        assert "Proposed voids" not in client.get("/feeds").text
