"""The server while data flows: shared commits, full queues, probes, and figures that outlive a new reading."""

import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import date

import pytest

from api import post_queue
from api.http import readiness
from api.reports.period import PeriodView
from api.service import Service
from ingest.records import Post, record_posts
from ledger.book import Book
from ledger.errors import ConflictError, RefusedError
from tests.books import DEPOT, TANK_B
from tests.reconcile.depots import trade


def ticket(number, **changes):
    return {
        "kind": "meter_ticket",
        "ticket": str(number),
        "time": "2026-03-01 12:00",
        "meter": "IN",
        "mass_kg": 5,
    } | changes


def until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.fixture
def outsider(site):
    """Another program's connection to the ledger."""
    with closing(sqlite3.connect(site.desk.book / "ledger.sqlite", isolation_level=None)) as connection:
        yield connection


def test_posts_that_share_a_commit_each_get_their_own_counts(depot):
    dip = {"kind": "tank_dip", "time": "2026-03-01 00:00", "tank": "A", "level_mm": 5000, "temperature_c": 15}
    posts = [[ticket(1)], [], [ticket(1), dip, ticket(2)], [ticket(2)], [ticket(3)]]
    with Book.open(depot.book) as book:
        receipts = record_posts(book, list(map(Post, posts)), "gate")
        assert len({book.store.event(at)["recorded_at"] for at in range(2, book.store.head() + 1)}) == 1
    assert [(each.recorded, each.already_recorded) for each in receipts] == [
        (1, 0),
        (0, 0),
        (2, 1),
        (0, 1),
        (1, 0),
    ]
    assert depot.json("verify")["ok"]


def test_a_refused_post_is_recorded_in_no_part_and_holds_up_no_other(depot):
    posts = [
        [ticket(1)],
        [ticket(2), ticket(3, meter="NO")],
        [ticket(4), ticket(1, mass_kg=6)],
        [5],
        [ticket(5)],
    ]
    with Book.open(depot.book) as book:
        first, unknown, conflict, unread, last = record_posts(book, list(map(Post, posts)), "gate")
    assert (first.recorded, last.recorded) == (1, 1)
    assert [(each.row, each.column) for each in unknown.problems] == [(2, "meter")]
    assert (type(conflict), type(unread)) == (ConflictError, RefusedError)
    assert sorted(depot.quantities()) == ["1", "5"]


def test_a_plausible_post_does_not_vouch_for_one_in_the_wrong_unit(depot):
    dip = {"kind": "tank_dip", "tank": "A", "temperature_c": 15}
    posts = [
        [dip | {"time": f"2026-03-0{day} 00:00", "level_mm": level}] for day, level in ((1, 5000), (2, 5.1))
    ]
    with Book.open(depot.book) as book:
        sound, in_metres = record_posts(book, list(map(Post, posts)), "gate")
    assert sound.recorded == 1
    assert "look like m" in str(in_metres)


def test_waiting_posts_are_acknowledged_only_once_committed_and_those_beyond_the_queue_get_503(
    site, outsider, monkeypatch
):
    monkeypatch.setattr(post_queue, "MOST_WAITING_POSTS", 45)
    clients = {role: site.client(role) for role in ("gauger", "accountant")}
    roles = [list(clients)[n % 2] for n in range(51)]

    def post(n):
        return clients[roles[n]].post("/api/v1/events", json=[ticket(n)])

    with ThreadPoolExecutor(51) as pool:
        outsider.execute("BEGIN IMMEDIATE")
        try:
            sent = [pool.submit(post, 0)]
            until(lambda: site.service.book.store.database.writers.count)
            sent += [pool.submit(post, n) for n in range(1, 51)]
            until(lambda: sum(each.done() for each in sent) == 5)
            assert site.client().get("/readyz").status_code == 200
            assert site.client("auditor").get("/api/v1/events").json()["position"] == 5
            early = [each.result() for each in sent if each.done()]
        finally:
            outsider.execute("ROLLBACK")
    assert [(each.status_code, each.headers["retry-after"]) for each in early] == [(503, "1")] * 5
    accepted = {(str(n), roles[n]) for n, each in enumerate(sent) if each.result().status_code == 200}
    stored = outsider.execute(
        "SELECT body->>'ticket', body->>'author' FROM events WHERE kind = 'meter_ticket'"
    )
    assert (sorted(stored), len(accepted)) == (sorted(accepted), 46)
    assert outsider.execute("SELECT count(*) FROM commits").fetchone() == (8,)


def test_other_writers_queue_too_and_leave_room_for_readers(site, outsider):
    gauger = site.client("gauger")
    with ThreadPoolExecutor(45) as pool:
        outsider.execute("BEGIN IMMEDIATE")
        try:
            sent = [
                pool.submit(gauger.post, "/api/v1/voids", json={"position": 1, "reason": "x"})
                for _ in range(45)
            ]
            until(lambda: sum(each.done() for each in sent) == 24)
            assert [gauger.get(path).status_code for path in ("/readyz", "/api/v1/events")] == [200, 200]
        finally:
            outsider.execute("ROLLBACK")
    assert sorted(each.result().status_code for each in sent) == [404] * 21 + [503] * 24


def test_readiness_is_answered_while_the_ledger_cannot_be_read(site, outsider, monkeypatch):
    if outsider.execute("PRAGMA journal_mode").fetchone() == ("wal",):
        pytest.skip("with a write-ahead log, no writer holds up a reader")
    client = site.client()
    with monkeypatch.context() as patch:
        patch.setattr(readiness, "WAIT_S", 0.1)
        outsider.execute("BEGIN EXCLUSIVE")
        statuses = [client.get(path).status_code for path in ("/readyz", "/readyz", "/healthz")]
        outsider.execute("ROLLBACK")
    assert statuses == [503, 503, 200]
    assert client.get("/readyz").json() == {"status": "ready"}


def test_probes_take_head_and_metrics_outlive_bad_settings(site):
    client = site.client("auditor")
    assert [(each.status_code, each.content) for each in map(client.head, ("/healthz", "/readyz"))] == [
        (200, b"")
    ] * 2
    assert "gaugebook_settings_valid 1.0" in client.get("/metrics").text
    (site.desk.book / "service.toml").write_text("inbx = ")
    lines = client.get("/metrics").text.splitlines()
    assert {"gaugebook_settings_valid 0.0", "gaugebook_ledger_position 5.0"} <= set(lines)


@pytest.fixture
def service(desk):
    trade(desk, 4, lost_kg={3: 30_000})
    with Book.open(desk.book) as book:
        yield Service(book)


def test_an_open_book_sees_a_change_that_another_program_makes_to_the_site(depot):
    dip = {"kind": "tank_dip", "time": "2026-03-02 12:00", "tank": "B", "level_mm": 5000, "temperature_c": 15}
    with Book.open(depot.book) as book:
        assert isinstance(record_posts(book, [Post([dip])], "gate")[0], RefusedError)
        depot.apply(DEPOT + TANK_B, 2)
        assert record_posts(book, [Post([dip])], "gate")[0].recorded == 1
        assert list(book.at(1).site_history.latest.tanks) == ["A"]


@pytest.mark.long
def test_figures_outlive_a_later_reading_and_no_event_that_touches_them(desk, service):
    days = date(2026, 3, 1), date(2026, 3, 2)

    def view():
        kept, fresh = service.view(service.book.at(), *days), PeriodView(service.book.at(), *days)
        assert (kept.rows, kept.remarks) == (fresh.rows, fresh.remarks)
        return kept

    first = view()
    assert first.statement.position == first.snapshot.position
    desk.tickets("OUT", d6_1200=10)
    later = view()
    assert later.whole is first.whole
    assert later.statement.position == service.book.store.head()
    desk.tickets("OUT", d2_1234=700)
    assert view().rows[0]["loss_kg"] == pytest.approx(first.rows[0]["loss_kg"] - 700)
    desk.json("void", "meter_ticket", "d2_1234", "--reason", "no load")
    assert view().rows == first.rows
    assert (
        service.view(service.book.at(first.snapshot.position), *days).snapshot.position
        == first.snapshot.position
    )


def test_findings_outlive_a_reading_but_not_a_run(desk, service):
    before = service.findings(empty := service.book.at())
    desk.tickets("OUT", d6_1200=10)
    assert service.findings(service.book.at()) is before
    found = [each["id"] for each in desk.findings(1, 3)]
    assert [each.id for each in service.findings(service.book.at())] == found != []
    assert service.findings(empty) == []
