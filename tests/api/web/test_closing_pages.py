"""The statement's, the close's and the auditor's routes, tried by every role."""

import io
import zipfile

import pytest

from api.access import RIGHTS
from api.text.events import summary
from ledger.book import Book
from tests.api.serving import serving
from tests.books import DEPOT
from tests.reconcile.closing.test_closing import LATE_TICKET, close, sound
from tests.reconcile.closing.test_what_is_signed import TWO_PEOPLE
from tests.reconcile.depots import alarms, trade

DAYS = {"from": "2026-03-01", "to": "2026-03-02"}


@pytest.mark.long
def test_every_role_reads_and_only_accountants_approve(desk):
    seen = close(sound(desk, TWO_PEOPLE), 1, 2, "--author", "first")["fingerprint"]
    desk.json("approve", "close", "--seen", seen, "--author", "second")
    late = desk.load(LATE_TICKET, options=("--reason", "<i>late</i>", "--author", "first"))["position"]
    asked = desk.json("reopen", "--from", "2026-03-01", "--reason", "audit", "--author", "first")["position"]
    with serving(desk) as site:
        people = {role: site.signed_in(role) for role in RIGHTS}
        assert site.client().get("/audit/pack", params=DAYS).status_code in (303, 401)
        for client, csrf in people.values():
            assert "Prior-period loss" in client.get("/statement/months").text
            assert "&lt;i&gt;late" in client.get("/close").text
            assert "Cost of sales" in client.get("/downloads/journal-monthly.csv", params=DAYS).text
            pack = zipfile.ZipFile(io.BytesIO(client.get("/audit/pack", params=DAYS).content))
            assert seen in pack.read("statement.json").decode()
            replayed = client.post("/audit/replay", data=DAYS | {"csrf": csrf})
            assert "2 runs and 1 close: all came out as recorded" in replayed.text
        head, day = site.service.book.store.head(), {"from": "2026-03-01"}
        for page, api in (
            (f"/close/back-dated/{late}/approval", f"/api/v1/back-dated/{late}/approval"),
            (f"/close/reopening/{asked}/approval", "/api/v1/reopenings/approval"),
        ):
            for role, (client, csrf) in people.items():
                statuses = (
                    client.post(page, data=day | {"csrf": csrf}).status_code,
                    site.client(role).post(api, json=day).status_code,
                )
                assert statuses == ((303, 200) if role in ("accountant", "admin") else (403, 403)), (
                    role,
                    page,
                )
        added = [
            site.service.book.store.event(at)["kind"]
            for at in range(head + 1, site.service.book.store.head() + 1)
        ]
        assert added == ["back_dating_approval", "reopening"]


@pytest.mark.long
def test_the_log_filters_and_a_change_shows_old_beside_new(desk):
    sound(desk)
    options = "--amend", "--reason", "misread", "--author", "night shift"
    amended = desk.load("ticket,time,meter,mass_kg\nd2_0800,2026-03-02 08:00,OUT,7000", options=options)[
        "position"
    ]
    desk.apply(DEPOT.replace("price_per_t = 500", "price_per_t = 600"), 2)
    with Book.open(desk.book) as book, book.store.writing("a later release") as writer:
        unknown = writer.append("berth_booked", "berth_booked|", {"berth": "North", "ships": [{"name": "A"}]})
    with serving(desk) as site:
        client, _ = site.signed_in("auditor")

        def log(**query):
            return client.get("/audit", params=query).text.partition("<tbody>")[2]

        assert "Reconciled 2026-03-01" not in log()
        assert "Reconciled 2026-03-01" in log(internals="true")
        assert "berth North, ships (1 item)" in log()
        assert log(by="Night Shift", with_reason="true").count("<tr>") == 1
        assert log(kind="tank_dip").count("<tr>") == 5
        assert log(text="D2_0800").count("<tr>") == 2
        for position, old, new in ((amended, 8000, 7000), (unknown - 1, 500, 600)):
            shown = " ".join(client.get(f"/audit/events/{position}").text.split())
            assert f"<td>{old}</td> <td><strong>{new}</strong>" in shown
        assert client.get(f"/audit/events/{unknown}").status_code == 200


SITE_CHANGE = {"kind": "site_change", "holds_from": "0001-01-01", "reason": "why", "facts": []}


@pytest.mark.parametrize(
    ("members", "said"),
    [
        (
            {"kind": "import_void", "sources": [2], "events": 3},
            "Withdrew the import at position 2, undoing 3 measurements",
        ),
        (
            {"kind": "clock_correction", "first": 4, "last": 8},
            "Events 4 to 8 were stamped by a clock that was ahead",
        ),
        (SITE_CHANGE | {"renames": [{"section": "tanks", "old": "A", "new": "B"}]}, "A renamed B"),
        (SITE_CHANGE | {"zone_rules": {}}, "Changed the rules of the time zone"),
    ],
)
def test_an_event_is_described_in_words(members, said):
    envelope = {"position": 9, "key": "", "author": "a", "recorded_at": "", "version": 1, "salt": ""}
    assert summary(envelope | members) == said


@pytest.mark.long
def test_the_close_mentions_a_notice_until_it_is_answered(desk):
    trade(desk, 2)
    desk.totals("OUT", d1=0, d2=1e6, d3=2e6)
    found = [each for each in desk.findings(1, 2) if each["status"] == "open"]
    notices = [each["id"] for each in found if each["severity"] == "notice"]
    for alarm in alarms(found):
        desk.json("answer", alarm["id"], "explained", "--reason", "a test")
    with serving(desk) as site:
        client = site.client("accountant")
        page = client.get("/close", params=DAYS).text
        assert "Sign off these figures" in page
        assert f">{len(notices)} notice" in page
        for notice in notices:
            desk.json("answer", notice, "dismissed", "--reason", "a test")
        assert "Not answered:" not in client.get("/close", params=DAYS).text
