import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from ledger.integrity.proofs import check_document

PERIOD = {"from": "2026-03-01", "to": "2026-03-06"}
TICKET = {
    "kind": "meter_ticket",
    "ticket": "007",
    "time": "2026-03-01T12:00:00Z",
    "meter": "IN",
    "mass_kg": 5000,
}


def test_a_retry_is_harmless_a_change_conflicts_and_a_correction_carries_its_author(site):
    gauger = site.client("gauger")
    receipts = [gauger.post("/api/v1/events", json=[TICKET]).json() for _ in range(2)]
    assert [(each["recorded"], each["already_recorded"], each["position"]) for each in receipts] == [
        (1, 0, 7),
        (0, 1, 7),
    ]
    assert site.desk.load("ticket,time,meter,mass_kg\n007,2026-03-01 12:00,IN,5000")["already_recorded"] == 1
    changed = [TICKET | {"mass_kg": 6000}]
    assert gauger.post("/api/v1/events", json=changed).status_code == 409
    assert gauger.post("/api/v1/events?amend=true", json=changed).json()["errors"][0]["field"] == "reason"
    assert gauger.post("/api/v1/events?amend=true&reason=misread", json=changed).json()["amended"] == 1
    [event] = gauger.get("/api/v1/events?after=8").json()["items"]
    assert (event["author"], event["reason"], event["replaces"], event["ticket"]) == (
        "gauger",
        "misread",
        7,
        "007",
    )
    masses = [
        gauger.get("/api/v1/quantities", params=PERIOD | {"as_of": at}).json()["items"][0]["mass_kg"]
        for at in (7, 9)
    ]
    assert masses == [5000, 6000]
    voids = [
        gauger.post("/api/v1/voids", json={"position": at, "reason": "no load"}).status_code
        for at in (1, 7, 9)
    ]
    assert voids == [404, 409, 200]


def test_every_fault_is_named_by_row_and_field_and_nothing_is_recorded(site):
    faults = [
        {"mass_kg": "1,5"},
        {"mass_kg": -1},
        {"mass_kg": True},
        {"meter": "INN"},
        {"time": "noon"},
        {"mas_kg": 1},
        {"kind": "dip"},
    ]
    response = site.client("gauger").post(
        "/api/v1/events", json=[TICKET, *(TICKET | each for each in faults), 5]
    )
    assert (response.status_code, response.headers["content-type"]) == (422, "application/problem+json")
    named = [(each["row"], each["field"]) for each in response.json()["errors"]]
    assert named == [*enumerate((next(iter(each)) for each in faults), 2), (9, "kind")]
    assert site.client("gauger").post("/api/v1/events", content=b'[{"mass_kg": NaN').status_code == 422
    assert site.service.book.store.head() == 5


def test_a_file_is_imported_and_kept_byte_for_byte(site):
    gauger, content = site.client("gauger"), b"ticket,time,meter,mass_kg\r\n1,2026-03-01 12:00,IN,5\r\n"
    assert gauger.post("/api/v1/files?name=a.csv&dry_run=true", content=content).json()["position"] == 5
    assert gauger.post("/api/v1/files?name=a.csv", content=content).json()["recorded"] == 1
    source = gauger.get("/api/v1/explanations/measurements/7").json()["source"]
    assert gauger.get(f"/api/v1/sources/{source['sha256']}").content == content


@pytest.mark.parametrize("name", ["balance", "flows", "quantities", "movements", "losses", "findings"])
@pytest.mark.long
def test_the_api_gives_the_command_lines_rows_page_by_page(traded, name):
    client, items = traded.client("auditor"), []
    address = f"/api/v1/{'balances' if name == 'balance' else name}?from=2026-03-01&to=2026-03-06&limit=3"
    while address:
        page = client.get(address).json()
        items, address = items + page["items"], page["next"]
    assert items == (traded.desk.json(name) if name == "findings" else traded.desk.over(name, 1, 6))


def test_the_feed_has_every_position_and_a_proof_checks(traded):
    client, positions, address = traded.client("auditor"), [], "/api/v1/events?limit=7"
    while address:
        page = client.get(address).json()
        positions, address = positions + [each["position"] for each in page["items"]], page["next"]
    assert positions == list(range(1, traded.service.book.store.head() + 1))
    assert check_document(client.get("/api/v1/proofs/3").json()).event["ticket"] == "IN1"
    assert 'gaugebook_open_findings{severity="alarm"} 1.0' in client.get("/metrics").text


def test_a_close_needs_its_alarms_answered(traded):
    client = traded.client("accountant")
    closing = PERIOD | {"fingerprint": client.get("/api/v1/statement", params=PERIOD).json()["fingerprint"]}
    assert "needs an explanation" in client.post("/api/v1/closes", json=closing).text
    [alarm] = client.get("/api/v1/findings").json()["items"]
    answered = client.post(
        f"/api/v1/findings/{alarm['id']}/answers", json={"status": "explained", "reason": "a spill"}
    )
    assert answered.json()["answers"][0]["author"] == "accountant"
    assert client.post("/api/v1/closes", json=closing | {"fingerprint": "0"}).status_code == 409
    assert client.post("/api/v1/closes", json=closing).json()["status"] == "closed"
    assert (
        client.post("/api/v1/reopenings", json={"from": "2026-03-01", "reason": "a test"}).status_code == 200
    )
    traded.desk.json("answer", alarm["id"], "open", "--reason", "a test")


def test_clients_at_once_and_the_command_line_lose_and_double_nothing(site):
    file = site.desk.csv("ticket,time,meter,mass_kg\nfile,2026-03-01 12:00,IN,1")
    command = subprocess.Popen([sys.executable, "-m", "api", "import", file, "--book", site.desk.book])

    def post(number):
        client = site.client("gauger")
        tickets = [TICKET | {"ticket": name, "mass_kg": 1} for name in (f"{number}a", "shared", f"{number}b")]
        return sum(client.post("/api/v1/events", json=[each]).json()["recorded"] for each in tickets)

    with ThreadPoolExecutor(16) as pool:
        assert sum(pool.map(post, range(16))) == 33
    assert command.wait() == 0
    assert site.client("auditor").get("/api/v1/balances", params=PERIOD).json()["items"][0]["in_kg"] == 34


@pytest.mark.parametrize(
    ("entry", "field"),
    [
        (TICKET | {"time": "2062-03-01T12:00Z"}, "time"),
        (TICKET | {"density15_kg_m3": 0.84}, "density15_kg_m3"),
        (
            {
                "kind": "tank_dip",
                "time": "2026-03-01T12:00Z",
                "tank": "A",
                "level_mm": 5.21,
                "temperature_c": 9,
            },
            "level_mm",
        ),
    ],
)
def test_an_implausible_entry_needs_trust(site, entry, field):
    gauger = site.client("gauger")
    refusal = gauger.post("/api/v1/events", json=[entry]).json()
    assert (refusal["status"], refusal["error"], refusal["errors"][0]["field"]) == (422, "refused", field)
    assert gauger.post("/api/v1/events?trust=true", json=[entry]).json()["recorded"] == 1


def test_a_mistaken_void_can_be_undone_by_the_api_and_on_the_page(site):
    gauger, (person, csrf) = site.client("gauger"), site.signed_in("gauger")
    position = gauger.post("/api/v1/events", json=[TICKET]).json()["position"]
    gauger.post("/api/v1/voids", json={"position": position, "reason": "twice"})
    back = gauger.post("/api/v1/events?amend=true&reinstate=true&reason=once", json=[TICKET]).json()
    assert list(site.desk.quantities()) == ["007"]
    gauger.post("/api/v1/voids", json={"position": back["position"], "reason": "twice"})
    form = TICKET | {"csrf": csrf, "reason": "once"}
    assert "Bring it back" in person.post("/enter", data=form).text
    assert site.desk.quantities() == {}
    assert person.post("/enter", data=form | {"reinstate": "true"}).status_code == 303
    assert list(site.desk.quantities()) == ["007"]
