"""The nightly job under a fake clock. Mail and webhooks go to servers that the tests start on loopback."""

import json
import os
import socket
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from email import message_from_bytes, policy
from http.server import BaseHTTPRequestHandler, HTTPServer
from itertools import pairwise

import pytest
from aiosmtpd.controller import Controller

from api.nightly import job
from api.nightly.schedule import scheduler_for
from ledger.book import Book
from tests.api.serving import serving
from tests.books import DEPOT
from tests.reconcile.depots import trade

TICKETS = "ticket,time,meter,mass_kg\n1,2026-03-01 12:00,IN,5\n"


@pytest.fixture(autouse=True)
def _short_reports(monkeypatch, request):
    """Drawing a report takes longer than the run. One test reads a real one."""
    if "report" not in request.node.name:
        monkeypatch.setattr(job, "_DAYS_OF_REPORTS", 0)


def night(desk, moment):
    now = datetime.fromisoformat(moment).replace(tzinfo=UTC) if isinstance(moment, str) else moment
    with Book.open(desk.book, lambda: now) as book:
        return job.run_nightly(book, now)


def runs(desk):
    return Counter(
        row["day"] for row in desk.json("sql", "SELECT body->>'day' AS day FROM events WHERE kind = 'run'")
    )


def settings(desk, text):
    (desk.book / "service.toml").write_text(text)


@pytest.mark.long
def test_three_days_of_downtime_are_made_up_once_each_and_a_late_ticket_reruns_only_what_it_touches(desk):
    trade(desk, 6)
    assert night(desk, "2026-03-02 02:29").days == []
    assert len(night(desk, "2026-03-02 02:30").days) == 1
    assert [day.day for day in night(desk, "2026-03-06 02:00").days] == [2, 3, 4]
    assert night(desk, "2026-03-06 02:05").days == []
    desk.tickets("OUT", d4_0900=10)
    assert [day.day for day in night(desk, "2026-03-06 02:10").days] == [4]
    assert runs(desk) == {"2026-03-01": 1, "2026-03-02": 1, "2026-03-03": 1, "2026-03-04": 2}


@pytest.mark.parametrize(
    ("first", "hours"), [("2026-03-27", [24, 24, 23, 24]), ("2026-10-23", [24, 24, 25, 24])]
)
@pytest.mark.long
def test_each_day_gets_one_run_across_a_clock_change(desk, first, hours):
    desk.init(DEPOT.replace('"UTC"', '"Europe/Berlin"'))
    start = datetime.fromisoformat(first)
    days = [f"{start + timedelta(days=n):%Y-%m-%d}" for n in range(5)]
    desk.load("\n".join(["time,tank,level_mm,temperature_c", *(f"{day} 00:00,A,1000,15" for day in days)]))
    wakings = [
        start.replace(tzinfo=UTC) + timedelta(hours=n, minutes=30)
        for n in range(3, 100)
        if n % 24 in (0, 1, 2, 23)
    ]
    ran = {str(day): now for now in wakings for day in night(desk, now).days}
    assert runs(desk) == dict.fromkeys(days[:4], 1)
    assert [(ran[b] - ran[a]) / timedelta(hours=1) for a, b in pairwise(days[:4])] == hours[1:]


def test_the_scheduler_wakes_at_even_intervals_through_both_clock_changes():
    [scheduled] = scheduler_for(print).get_jobs()
    for start in (datetime(2026, 3, 28, 22, tzinfo=UTC), datetime(2026, 10, 24, 22, tzinfo=UTC)):
        fired = [start]
        for _ in range(72):
            fired.append(scheduled.trigger.get_next_fire_time(fired[-1], fired[-1]))
        assert fired == [start + timedelta(minutes=5 * n) for n in range(73)]
    assert scheduled.misfire_grace_time is None


def test_a_server_catches_up_as_it_starts_and_writes_the_days_report(desk):
    desk.init().dips(d6=1000, d7=1000)
    with serving(desk, nightly=True) as site:
        for _ in range(600):
            if site.service.last_night:
                break
            time.sleep(0.1)
    [report] = site.service.last_night[1].reports
    assert runs(desk) == {"2026-03-06": 1}
    assert "The site balances" in report.read_text()


@pytest.fixture
def webhook():
    """Refuses as many posts as `refusals` says, and keeps the rest."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            server.refusals -= 1
            server.received += [body] * (server.refusals < 0)
            self.send_response(204 if server.refusals < 0 else 503)
            self.end_headers()

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.received, server.refusals = [], 0
        server.settings = f'[webhook]\nurl = "http://127.0.0.1:{server.server_port}/hook"\n'
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        yield server
        server.shutdown()
        thread.join()


def test_two_servers_make_one_run_a_day_and_send_one_alarm(desk, webhook):
    trade(desk, 4, lost_kg={3: 30_000})
    settings(desk, webhook.settings)
    with ThreadPoolExecutor(2) as pool:
        outcomes = list(pool.map(night, [desk, desk], ["2026-03-05 03:00"] * 2))
    assert [each.failures for each in outcomes] == [[], []]
    assert runs(desk) == {f"2026-03-0{day}": 1 for day in range(1, 5)}
    assert [(each["kind"], each["finding"]["scope"]) for each in webhook.received] == [("alarm", "tank:A")]


def test_a_message_is_retried_until_it_goes_and_an_overdue_run_is_told(desk, webhook):
    trade(desk, 4)
    settings(desk, webhook.settings)
    night(desk, "2026-03-02 03:00")
    webhook.refusals = 2
    sent = [night(desk, f"2026-03-05 03:{minute:02}") for minute in (0, 1, 5, 10, 15, 40)]
    assert [(each.sent, each.unsent) for each in sent] == [(0, 1)] * 4 + [(1, 0), (0, 0)]
    assert [each["subject"] for each in webhook.received] == ["Depot: the run for 2026-03-02 is overdue"]


def test_a_failed_run_is_told_and_the_command_says_so(depot, webhook):
    depot.dips(d1=1000, d2=1000)
    (depot.book / "signing-key.pem").write_text("not a key")
    settings(depot, webhook.settings)
    [failure] = night(depot, "2026-03-02 03:00").failures
    assert "not an Ed25519 private key" in failure
    assert [each["kind"] for each in webhook.received] == ["failed"]
    assert runs(depot) == {}


def test_the_inbox_takes_finished_files_and_a_refused_one_blocks_nothing_and_is_mailed(depot):
    class Mailbox(list):
        async def handle_DATA(self, server, session, envelope):  # noqa: N802
            self.append(envelope)
            return "250 OK"

    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    mailbox, inbox = Mailbox(), depot.book / "inbox"
    mail = f'[email]\nserver = "127.0.0.1"\nport = {port}\nsecurity = "none"\n'
    mail += 'from = "a@example.org"\nto = ["b@example.org"]'
    inbox.mkdir()
    bad = "a\nBcc: c@example.org\n.csv" if os.name == "posix" else "a.csv"
    for name, text in ((bad, TICKETS.replace("IN", "NO")), ("b.csv", TICKETS), ("c.csv.part", "ticket,ti")):
        (inbox / name).write_text(text)
    settings(depot, mail)
    assert night(depot, "2026-03-01 13:00").files == [], "they may still be being written"
    settings(depot, 'settle = "0 s"\n' + mail)
    server = Controller(mailbox, hostname="127.0.0.1", port=port, server_hostname="localhost")
    server.start()
    try:
        outcome = night(depot, "2026-03-01 13:00")
    finally:
        server.stop()
    assert [(each.name, each.recorded) for each in outcome.files] == [(bad, 0), ("b.csv", 1)]
    assert sorted(path.name for path in inbox.iterdir()) == ["c.csv.part", "done", "refused"]
    assert "row 2" in next((inbox / "refused").glob("*.report.txt")).read_text()
    [envelope] = mailbox
    message = message_from_bytes(envelope.content, policy=policy.default)
    assert (envelope.rcpt_tos, message["Bcc"]) == (["b@example.org"], None)
    assert message["Subject"].endswith("was refused")


def test_nightly_does_one_pass_for_cron(depot):
    today = datetime.now(UTC).date()
    depot.load(
        "\n".join(
            [
                "time,tank,level_mm,temperature_c",
                *(f"{today - timedelta(days=n)} 00:00,A,1000,15" for n in (3, 2)),
            ]
        )
    )
    assert depot.json("nightly")["days"][0] == str(today - timedelta(days=3))
    assert depot.json("nightly")["days"] == []
    settings(depot, "inbx = 1")
    assert "service.toml" in depot.refused("nightly")


def test_what_an_import_assumed_is_kept_beside_the_file(depot):
    (depot.book / "inbox").mkdir()
    (depot.book / "inbox" / "loads.csv").write_text(
        "ticket,time,meter,mass_kg,driver\n1,2026-03-01 12:00,IN,5,X\n"
    )
    settings(depot, 'settle = "0 min"')
    depot.json("nightly")
    [report] = (depot.book / "inbox" / "done").glob("*.report.txt")
    assert "the column 'driver'" in report.read_text()
