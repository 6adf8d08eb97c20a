import hashlib

import pytest

from ledger.store import source_files
from tests.books import DEPOT

TICKET = "ticket,time,meter,mass_kg\n007,2026-03-01 12:00,IN,{}\n008,2026-03-01 13:00,IN,5"


def told(entries):
    return [(entry["action"], entry["author"], entry["reason"]) for entry in entries]


@pytest.mark.long
def test_a_measurement_has_its_versions_even_when_voided(depot):
    depot.load(TICKET.format(1000), options=("--author", "gauger"))
    amended = depot.load(TICKET.format(1100), options=("--amend", "--reason", "misread", "--author", "clerk"))
    depot.json("void", "meter_ticket", "007", "--reason", "a test load", "--author", "clerk")
    entries = depot.json("history", "meter_ticket", "007")
    assert told(entries) == [
        ("recorded", "gauger", None),
        ("amended", "clerk", "misread"),
        ("voided", "clerk", "a test load"),
    ]
    assert entries[1]["changes"] == [{"field": "mass_kg", "before": 1000, "after": 1100}]
    assert (entries[1]["file"], entries[1]["row"]) == ("file2.csv", 2)
    assert not any(entry["in_force"] for entry in entries)
    then = depot.json("history", "meter_ticket", "007", "--as-of", amended["position"])
    assert [entry["in_force"] for entry in then] == [False, True]
    assert "mass_kg: 1000 → 1100" in depot.run("history", "meter_ticket", "007").out
    assert depot.json("history", "IN")[1:] == entries
    assert [entry["action"] for entry in depot.json("history", "OUT")] == ["described"]
    depot.load(TICKET.format(1000), options=("--amend", "--reinstate", "--reason", "it was real"))
    assert depot.json("history", "meter_ticket", "007")[-1]["action"] == "reinstated"
    assert "holds no meter_ticket 7" in depot.refused("history", "meter_ticket", "7")


def test_equipment_has_its_site_changes_against_what_held_on_that_day(on_sqlite):
    depot = on_sqlite.init()
    for factor, day in ((1.002, 10), (1.001, 5)):
        depot.apply(DEPOT.replace("[meters.IN]", f"[meters.IN]\nfactor = {factor}"), day)
    depot.apply(DEPOT.replace("1 mm", "2 mm"), 20)
    changes = [
        (e["holds_from"], c["before"], c["after"])
        for e in depot.json("history", "IN")[1:]
        for c in e["changes"]
    ]
    assert changes == [("2026-03-10", None, 1.002), ("2026-03-05", None, 1.001), ("2026-03-20", 1.002, None)]
    depot.dips(d1_0600=1000, d2_0600=900)
    depot.json("void", "tank_dip", "A@2026-03-01T06:00", "--reason", "wrong tank")
    tank = depot.json("history", "A")
    assert [entry["action"] for entry in tank] == ["described", "changed", "recorded", "voided"]
    assert tank[1]["changes"][0]["field"] == "budgets.gauge"
    assert depot.json("history", "tank_dip", "A@2026-03-01T06:00") == tank[2:]
    assert "did you mean OUT" in depot.refused("history", "out")


def test_an_imported_file_comes_back_byte_for_byte(depot, monkeypatch):
    monkeypatch.setattr(source_files, "PART_BYTES", 16)
    content = b"\xef\xbb\xbf" + TICKET.format(1).replace("\n", "\r\n").encode()
    (file := depot.folder / "tickets.csv").write_bytes(content)
    depot.json("import", file)
    depot.json("void", "meter_ticket", "007", "--reason", "r")
    depot.json("import", file, "--amend", "--reinstate", "--reason", "r")
    digest, copy = hashlib.sha256(content).hexdigest(), depot.folder / "copy"
    assert depot.run("source", digest[:8], "--output", copy).status == 0
    assert copy.read_bytes() == content
    assert depot.json("verify")["files"] == 1
    assert "keeps no file" in depot.refused("source", digest, "--as-of", 1)
    depot.refused("import", depot.csv(TICKET.format(2)))
    assert depot.sql("SELECT DISTINCT sha256 FROM files") == [(digest,)]
    depot.tamper("DELETE FROM files WHERE part = 2")
    assert "does not match its hash" in depot.refused("source", digest)
