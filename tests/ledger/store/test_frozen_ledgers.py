"""The frozen ledgers in fixtures/ were written once. If a test here fails, mend the code, never the ledger."""

import gzip
import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from api.access import Access
from ledger.book import Book
from ledger.events.administrative import ADMINISTRATIVE_KINDS
from ledger.events.measurements import KINDS
from ledger.store.formats import latest_format
from reconcile.runs.daily_runs import METHOD_VERSION
from tests.books import HARBOUR

FIXTURES = Path(__file__).parents[3] / "fixtures"
# Up to here, each holds the harbour depot's files and nothing else.
HARBOUR_POSITION = 32

METHOD_2 = FIXTURES / "method-2"
FEBRUARY = "2026-02-26", "2026-02-28"
# Its February, worked by hand. A millimetre is 800 kg in either tank, and B stands on 10 m³ of water.
#   A: 5,000 mm to 5,052. In: 800 t, with a certificate of 1.002. Out: 240 t by totalizer, 72 h at 1 t/h, 500 mm to B,
#      and a spill of 8 t.
#   B: 1,000 mm to 2,374. In: A's 500 mm, and 1,000 mm out of a ship. Out: 100 m³ at the ticket's own factor of 1.01,
#      and 20 t weighed in air.
#   A line was first declared to hold 16 t.
WEIGHED_KG = 20_000 * (1 - 1.2 / 8000) / (1 - 1.2 / 800)
SIGNED_KG = {
    "opening_kg": (5000 + 990) * 800,
    "purchases_kg": 801_600 + 800_000,
    "sales_kg": 240_000 + 101 * 800 + WEIGHED_KG,
    "own_use_kg": 72_000,
    "known_losses_kg": 8000,
    "recalibration_kg": 16_000,
    "closing_kg": (5052 + 2364) * 800 + 16_000,
    "loss_kg": 40_000 + 20_000 - WEIGHED_KG,
}


@pytest.fixture(params=range(1, latest_format() + 1))
def frozen(request):
    return FIXTURES / f"format-{request.param}"


def unpacked(frozen, folder):
    path = folder / "frozen.sqlite"
    path.write_bytes(gzip.decompress((frozen / "ledger.sqlite.gz").read_bytes()))
    return path


def test_it_opens_in_place_verifies_replays_and_takes_more(frozen, on_sqlite):
    desk = on_sqlite
    desk.book.mkdir()
    shutil.move(unpacked(frozen, desk.folder), desk.book / "ledger.sqlite")
    verify = "verify", "--checkpoint", frozen / "checkpoint.txt"
    assert desk.run(*verify).status == 0
    replayed = desk.json("replay")
    assert (replayed["runs"], replayed["closes"]) == (3, 2)

    desk.load("ticket,time,meter,mass_kg\nR-5007,2026-03-05 09:00,FM-2,20000")
    desk.over("reconcile", 4, 5)
    assert desk.run(*verify).status == 0


@pytest.mark.long
def test_it_restores_whole(frozen, desk):
    desk.json("restore", unpacked(frozen, desk.folder), "--checkpoint", frozen / "checkpoint.txt")
    signed = {row["scope"]: row for row in desk.over("statement", 2, 3)["rows"]}
    then = desk.balance(2, 3, "--as-of", HARBOUR_POSITION)
    for expected in json.loads((HARBOUR / "expected.json").read_text())["balances"][-3:]:
        assert then[expected["scope"]]["loss_kg"] == pytest.approx(expected["loss_kg"], abs=0.1)
    # These were signed before densities were mixed.
    signed_kg = [signed[scope]["loss_kg"] for scope in ("site", "tank:T-1", "tank:T-2")]
    assert signed_kg == pytest.approx([9331.8, 9357.8, -26.0], abs=0.1)

    later = desk.quantities(3, 4)
    assert (later["R-5005"]["mass_kg"], "R-5006" in later) == (21_000, False)
    site = desk.over("statement", 4)["rows"][0]
    corrected_kg = round(site["prior_out_kg"] - site["prior_method_out_kg"], 3)
    assert (corrected_kg, site["known_losses_kg"], site["recalibration_kg"]) == (40, 150, 12_000)
    assert "explained" in [row["status"] for row in desk.json("findings", "--all")]
    assert [layout["name"] for layout in desk.json("layout", "list")] == ["rounds"]
    with Book.open(desk.book) as book:
        # The first format's ledger was frozen before there were rates.
        assert {name for name, kind in KINDS.items() if not book.at().records.has(kind)} <= {"meter_rate"}
        assert Access(book).listed("token") == [{"name": "weighbridge", "role": "gauger"}]
        assert Access(book).sign_in("accounts", "the frozen ledger's", "127.0.0.1")


def test_each_kind_of_event_is_registered_and_in_some_frozen_ledger(tmp_path):
    kinds = set()
    for packed in FIXTURES.glob("*/ledger.sqlite.gz"):
        with closing(sqlite3.connect(unpacked(packed.parent, tmp_path))) as connection:
            kinds |= {json.loads(body)["kind"] for (body,) in connection.execute("SELECT body FROM events")}
    assert kinds == KINDS.keys() | ADMINISTRATIVE_KINDS.keys()


def test_each_method_version_has_a_frozen_ledger():
    for version in range(1, METHOD_VERSION + 1):
        assert (FIXTURES / f"method-{version}" / "ledger.sqlite.gz").exists()


def test_method_2_opens_in_place_verifies_and_takes_more(on_sqlite):
    desk = on_sqlite
    desk.book.mkdir()
    shutil.move(unpacked(METHOD_2, desk.folder), desk.book / "ledger.sqlite")
    desk.load("ticket,time,meter,mass_kg\nD-2,2026-03-02 09:00,DRUMS,200")
    assert desk.quantities(2, 2)["D-2"]["mass_kg"] == 200
    assert desk.run("verify", "--checkpoint", METHOD_2 / "checkpoint.txt").status == 0


@pytest.mark.parametrize(
    "on_each_database", ["sqlite", pytest.param("postgresql", marks=pytest.mark.long)], indirect=True
)
@pytest.mark.long
def test_method_2_restores_whole_and_replays(on_each_database):
    desk, checkpoint = on_each_database, ("--checkpoint", METHOD_2 / "checkpoint.txt")
    desk.json("restore", unpacked(METHOD_2, desk.folder), *checkpoint)
    assert desk.run("verify", *checkpoint).status == 0
    # Four days, of which one was run again; February twice, and 1 March.
    assert desk.json("replay") == {"ok": True, "runs": 5, "closes": 3, "differences": []}

    february = desk.over("statement", *FEBRUARY)
    signed = {row["scope"]: row for row in february["rows"]}
    assert {name: signed["site"][name] for name in SIGNED_KG} == pytest.approx(SIGNED_KG, abs=0.001)
    assert [alarm["status"] for alarm in february["alarms"]] == ["explained"]

    # After the close came a ticket of 500 kg out of A, and B became T-2.
    march = desk.over("statement", 1)
    assert [(each["ref"], each["mass_kg"]) for each in march["prior_period_entries"]] == [("D-1", 500)]
    assert (march["rows"][0]["prior_out_kg"], march["rows"][0]["loss_kg"]) == (500, 0)
    now = desk.balance(*FEBRUARY)
    assert now["site"]["loss_kg"] == pytest.approx(SIGNED_KG["loss_kg"] - 500, abs=0.001)
    assert signed["tank:B"]["closing_kg"] == now["tank:T-2"]["closing_kg"] == 2364 * 800

    assert [layout["name"] for layout in desk.json("layout", "list")] == ["bridge"]
    [weighed] = {each["sha256"] for each in desk.json("imports") if each["file"] == "bridge.csv"}
    desk.run("source", weighed, "--output", desk.folder / "kept.csv")
    assert (desk.folder / "kept.csv").read_text() == "No,When,Wt\n000731,2026-02-28 15:00,20\n"
    with Book.open(desk.book) as book:
        assert [rules["release"] for _, rules in book.at().site_history.zone_rules] == ["2025b", "2026f"]
        assert Access(book).listed("token") == [{"name": "weighbridge", "role": "gauger"}]
        assert Access(book).sign_in("accounts", "the frozen ledger's", "127.0.0.1")
