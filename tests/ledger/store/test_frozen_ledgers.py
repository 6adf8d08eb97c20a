"""The ledgers in fixtures/format-N were written once. If a test here fails, mend the code, never the ledger."""

import gzip
import json
import shutil
from pathlib import Path

import pytest

from api.access import Access
from ledger.book import Book
from ledger.events.measurements import KINDS
from ledger.store.formats import latest_format
from tests.books import HARBOUR

FIXTURES = Path(__file__).parents[3] / "fixtures"
# Up to here, each holds the harbour depot's files and nothing else.
HARBOUR_POSITION = 32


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
