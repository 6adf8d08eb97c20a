"""What nobody is there to put right: odd files, choosy mail servers, chat webhooks and a clock set back."""

import base64
import json
import logging
import os
import socket
import sys
import threading
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest
from aiosmtpd.controller import Controller
from apscheduler.schedulers import base

from api.nightly import channels, inbox
from api.nightly.job import run_nightly
from api.nightly.outbox import Outbox
from api.nightly.schedule import scheduler_for
from api.nightly.settings import Email, ServiceSettings, Webhook
from ledger.book import Book
from ledger.events.times import DAY_US, HOUR_US

NOW_US = 20_000 * DAY_US


def drop(depot, *names):
    """Put a file of one ticket in the inbox under each name, and return the folder."""
    (folder := depot.book / "inbox").mkdir()
    (depot.book / "service.toml").write_text('settle = "0 s"')
    for number, name in enumerate(names):
        (folder / name).write_text(
            f"ticket,time,meter,mass_kg,x\n{number},2026-03-01 1{number}:00,IN,5{number},y\n"
        )
    return folder


def night(depot):
    now = datetime(2026, 3, 1, 20, tzinfo=UTC)
    with Book.open(depot.book, lambda: now) as book:
        return run_nightly(book, now)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems allow neither name")
def test_a_latin_1_name_and_the_longest_name_are_imported_and_moved(depot):
    long = "b" + "ü" * 125 + ".csv"
    folder = drop(depot, os.fsdecode("a-Lösch.csv".encode("latin-1")), long, "c.csv")
    outcome = night(depot)
    assert [(each.name, each.recorded) for each in outcome.files] == [
        ("a-Lösch.csv", 1),
        (long, 1),
        ("c.csv", 1),
    ]
    assert (outcome.failures, sorted(path.name for path in folder.iterdir())) == ([], ["done", "refused"])
    assert len(list(folder.glob("done/*.csv"))) == len(list(folder.glob("done/*.report.txt"))) == 3


def test_a_file_held_open_or_one_that_breaks_the_reader_is_told_and_blocks_no_other(depot, monkeypatch):
    folder, replace, read = drop(depot, "a.csv", "b.csv", "c.csv"), Path.replace, inbox.import_contents

    def as_on_windows(path, target):
        if path.name == "a.csv":
            raise PermissionError(13, "it is being used by another process")
        return replace(path, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", as_on_windows)
        patch.setattr(
            inbox, "import_contents", lambda *given: 1 / 0 if given[1][0][0] == "b.csv" else read(*given)
        )
        outcome = night(depot)
    assert [(each.name, each.recorded) for each in outcome.files] == [("a.csv", 1), ("c.csv", 1)]
    [failure] = outcome.failures
    assert "a.csv: was read, but cannot be moved: it is being used" in failure
    assert "b.csv: cannot be read" in failure
    assert [(each.name, each.recorded) for each in night(depot).files] == [("a.csv", 0), ("b.csv", 1)]
    assert sorted(path.name for path in folder.iterdir()) == ["done", "refused"]


@pytest.fixture
def book(depot):
    with Book.open(depot.book) as opened:
        yield opened


def queued(book, **settings):
    outbox = Outbox(book, ServiceSettings.model_validate(settings))
    outbox.queue("alarm:1", "Depot: alarm 1", "<!channel> *20 t* & more\nare missing", NOW_US)
    return outbox


class Relay:
    """Refuses those in `refusals`, and notes each delivery's recipients and greeting."""

    def __init__(self):
        self.refusals, self.delivered, self.greetings = {}, [], []

    async def handle_RCPT(self, server, session, envelope, address, options):  # noqa: N802
        if address not in self.refusals:
            envelope.rcpt_tos.append(address)
        return self.refusals.get(address, "250 OK")

    async def handle_DATA(self, server, session, envelope):  # noqa: N802
        self.delivered += envelope.rcpt_tos
        self.greetings.append(session.host_name)
        return "250 OK"


@pytest.fixture
def relay(monkeypatch):
    monkeypatch.setattr(socket, "getfqdn", lambda *_: "localhost")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    relay = Relay()
    relay.settings = {"server": "127.0.0.1", "port": port, "security": "none", "from": "g@example.org"}
    relay.settings["to"] = ["a@example.org", "Accounts <b@example.org>"]
    server = Controller(relay, hostname="127.0.0.1", port=port, server_hostname="localhost")
    server.start()
    yield relay
    server.stop()


def test_a_recipient_who_is_put_off_gets_the_mail_later_and_the_others_get_it_once(book, relay):
    relay.refusals, outbox = {"b@example.org": "450 greylisted"}, queued(book, email=relay.settings)
    assert [outbox.deliver(NOW_US), outbox.deliver(NOW_US + HOUR_US)] == [(0, 1), (0, 1)]
    relay.refusals = {}
    assert outbox.deliver(NOW_US + 2 * HOUR_US) == (1, 0)
    assert relay.delivered == ["a@example.org", "b@example.org"]


def test_mail_for_a_mistyped_address_arrives_once_that_is_put_right(book, relay):
    relay.refusals = {"b@example.org": "550 no such user"}
    assert queued(book, email=relay.settings).deliver(NOW_US) == (0, 1)
    mended = relay.settings | {"to": ["a@example.org", "c@example.org"]}
    assert queued(book, email=mended).deliver(NOW_US + HOUR_US) == (1, 0)
    assert relay.delivered == ["a@example.org", "c@example.org"]


@pytest.mark.parametrize(
    ("host", "hello", "greeting"),
    [
        ("localhost", None, "[127.0.0.1]"),
        ("books", None, "[127.0.0.1]"),
        ("books.example.org", None, "books.example.org"),
        ("books.example.org", "gate.example.org", "gate.example.org"),
    ],
)
def test_the_greeting_is_a_full_name_or_an_address(book, relay, monkeypatch, host, hello, greeting):
    monkeypatch.setattr(socket, "getfqdn", lambda *_: host)
    queued(book, email=relay.settings | {"hello": hello}).deliver(NOW_US)
    assert relay.greetings == [greeting]


def test_the_port_follows_the_kind_of_security():
    given = {"server": "mail", "from": "a@example.org", "to": ["b@example.org"]}
    choices = [{"security": "tls"}, {}, {"security": "tls", "port": 2465}]
    assert [channels.port_of(Email.model_validate(given | each)) for each in choices] == [465, 587, 2465]


@pytest.fixture
def hook():
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            server.received.append((self.headers["Authorization"], body))
            self.send_response(server.status)
            self.end_headers()

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.received, server.status, server.host = [], 204, f"127.0.0.1:{server.server_port}"
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        yield server
        server.shutdown()
        thread.join()


def test_slack_gets_one_text_that_stands_alone_and_rings_nobody(book, hook):
    queued(book, webhook={"url": f"http://{hook.host}/", "format": "slack"}).deliver(NOW_US)
    text = "Depot: alarm 1\n&lt;!channel&gt; *20 t* &amp; more\nare missing"
    assert hook.received == [(None, {"text": text, "mrkdwn": False})]


def test_teams_gets_a_card(book, hook):
    queued(book, webhook={"url": f"http://{hook.host}/", "format": "teams"}).deliver(NOW_US)
    [(_, body)] = hook.received
    [attachment] = body["attachments"]
    assert (body["type"], attachment["contentType"]) == ("message", "application/vnd.microsoft.card.adaptive")
    lines = [block["inlines"][0]["text"] for block in attachment["content"]["body"]]
    assert lines == ["Depot: alarm 1", "<!channel> *20 t* & more", "are missing"]


@pytest.mark.parametrize(
    ("host", "member"),
    [
        ("hooks.slack.com", "mrkdwn"),
        ("a.westeurope.logic.azure.com:443", "attachments"),
        ("example.org", "subject"),
    ],
)
def test_the_format_follows_the_host(host, member):
    assert member in channels.payload(Webhook(url=f"https://{host}/x"), {"subject": "a", "text": "b"})


def test_a_password_in_the_url_is_sent_as_basic_authentication_and_never_logged(book, hook, caplog):
    hook.status = 500
    with caplog.at_level(logging.WARNING):
        for hours, rest in enumerate(("/SECRET", "/a SECRET")):
            outbox = queued(book, webhook={"url": f"http://me:SECRET%401@{hook.host}{rest}"})
            assert outbox.deliver(NOW_US + hours * HOUR_US) == (0, 1)
    assert [each[0] for each in hook.received] == [f"Basic {base64.b64encode(b'me:SECRET@1').decode()}"]
    assert len(caplog.records) == 2
    assert not any("SECRET" in str(vars(each)) for each in caplog.records)


def test_a_message_is_still_retried_after_the_clock_is_set_back(book, hook):
    hook.status, outbox = 503, queued(book, webhook={"url": f"http://{hook.host}/"})
    assert outbox.deliver(NOW_US) == (0, 1)
    hook.status = 204
    assert outbox.deliver(NOW_US - DAY_US) == (1, 0)


def test_the_job_still_wakes_after_the_clock_is_set_back(monkeypatch):
    class SetBack(datetime):
        @classmethod
        def now(cls, tz=None):
            return datetime.now(tz) - timedelta(days=1)

    woke = threading.Semaphore(0)
    scheduler = scheduler_for(woke.release)
    scheduler.start()
    try:
        assert woke.acquire(timeout=10)
        assert not woke.acquire(timeout=0.2)
        monkeypatch.setattr(base, "datetime", SetBack)
        scheduler.wakeup()  # as it does by itself when its five minutes are up
        assert woke.acquire(timeout=10)
    finally:
        scheduler.shutdown()
