"""Books that were run and signed under method version 1.

In fixtures/method-1, a millimetre is 800 kg. Tank A takes a cargo of 3,200 t from 18:00 on 28 February to 06:00 on
1 March, and is dipped half way, at midnight. Tank B sells 79.9 t a day by a mass meter, and loses 0.1 t. The days
from 26 February to 1 March were run, and those of February closed.
"""

import gzip
import json
import zipfile
from dataclasses import replace
from datetime import date
from pathlib import Path

import openpyxl
import pytest

from ledger.book import Book
from ledger.events.administrative import DayReconciled, PeriodClosed
from tests.api.serving import serving
from tests.books import run

FROZEN = Path(__file__).parents[3] / "fixtures" / "method-1"
FEBRUARY = "2026-02-26", "2026-02-28"
QUIET_DAY, CARGO_DAY = date(2026, 2, 26), date(2026, 2, 28)


@pytest.fixture
def old(desk):
    desk.book.mkdir()
    (desk.book / "ledger.sqlite").write_bytes(gzip.decompress((FROZEN / "ledger.sqlite.gz").read_bytes()))
    return desk


def replayed(desk):
    result = desk.run("replay", "--json")
    return result.status, json.loads(result.out)["differences"]


def unexplained(differences):
    return [each["path"] for record in differences for each in record["figures"] if not each["corrections"]]


def record_again(desk, kind, member, changes, day=None):
    """Append a copy of an old run or close in which some figures are wrong, as a faulty release might have."""
    with Book.open(desk.book) as book, book.store.writing("a test") as writer:
        [event] = [each for each in writer.read(kind, writer.position) if getattr(each, "day", None) == day]
        rows = [dict(row) for row in getattr(event, member)]
        for row in rows:
            for name, change in changes.get(row["scope"], {}).items():
                row[name] = change if isinstance(change, str) else row[name] + change
        later = {"as_of": writer.position, "afresh": True} if day else {}
        writer.record(replace(event, **later, **{member: rows}))


@pytest.mark.long
def test_replay_names_the_correction_for_each_figure_and_the_rest_come_out_exactly(old):
    status, differences = replayed(old)
    assert (status, {each["cause"] for each in differences}) == (0, {"corrected method"})
    losses = {
        (record["what"], each["path"][0]): (each["recorded"], each["recomputed"], each["corrections"])
        for record in differences
        for each in record["figures"]
        if each["path"][-1] == "loss_kg"
    }
    assert losses["the run for 2026-02-28", "tank:A"] == (-1600e3, 0, ["day's end"])
    assert losses["the run for 2026-03-01", "tank:A"] == (1600e3, 0, ["day's end"])
    assert losses["the close of 2026-02-26 to 2026-02-28", "site"] == (-1599.7e3, 300, ["day's end"])
    assert {scope for _, scope in losses} == {"site", "tank:A", "product:crude"}
    assert "day's end (version 2): movements that take time are cut" in old.run("replay").out


@pytest.mark.parametrize(
    ("day", "changes", "paths"),
    [
        # On this day no correction touches any of the plant.
        (QUIET_DAY, {"tank:A": {"loss_kg": 0.001}}, [["tank:A", "loss_kg"]]),
        (QUIET_DAY, {"site": {"verdict": "loss"}}, [["site", "verdict"]]),
        # On this one the cargo touches tank A, its product and the site, and nothing else.
        (CARGO_DAY, {"tank:B": {"loss_kg": 5}, "site": {"loss_kg": 5}}, [["tank:B", "loss_kg"]]),
        (CARGO_DAY, {"product:diesel": {"u_kg": 5}}, [["product:diesel", "u_kg"]]),
        (CARGO_DAY, {"site": {"loss_kg": 5}}, [["site", "loss_kg"]]),
    ],
)
@pytest.mark.long
def test_a_wrong_figure_that_no_correction_touches_fails_the_replay(old, day, changes, paths):
    record_again(old, DayReconciled, "balances", changes, day)
    status, differences = replayed(old)
    [fault] = [each for each in differences if each["cause"] == "unexplained"]
    assert (status, unexplained([fault])) == (1, paths)
    first_listed = " ".join(old.run("replay").out.split("\n- ")[1].split())
    assert "which no correction of the method touches." in first_listed


@pytest.mark.long
def test_a_wrong_figure_in_an_untouched_scope_of_a_close_fails_the_replay(old):
    record_again(old, PeriodClosed, "rows", {"tank:B": {"out_kg": 1}})
    status, differences = replayed(old)
    assert (status, unexplained(differences)) == (1, [["tank:B", "out_kg"]])


@pytest.mark.long
def test_the_signed_statement_stays_and_the_next_shows_the_change_of_method(old):
    signed = old.over("statement", *FEBRUARY)
    assert (signed["fingerprint"], signed["method_version"]) == ("bf33dbeb7c60", 1)
    assert (signed["rows"][0]["purchases_kg"], signed["rows"][0]["loss_kg"]) == (0, -1599.7e3)

    march = old.over("statement", 1)
    rows = {row["scope"]: row for row in march["rows"]}
    names = ("opening_kg", "purchases_kg", "loss_kg", "prior_period_kg", "prior_in_kg", "prior_loss_kg")
    assert [rows["site"][name] for name in names] == [9360e3, 1600e3, 100, 0, 1600e3, 1600e3]
    changed = {scope: row["prior_method_loss_kg"] for scope, row in rows.items() if row["prior_method_in_kg"]}
    assert changed == {"site": 1600e3, "tank:A": 1600e3, "product:crude": 1600e3}
    assert "signed under method version 1" in march["notes"][0]
    assert march["notes"][0].endswith("What applies: movements that take time are cut at the day's end.")

    period, line = ("--from", "2026-03-01", "--to", "2026-03-01"), "Prior-period loss, by change of method"
    assert line in old.run("statement", *period).out
    old.run("report", old.folder / "march.xlsx", *period)
    assert {row[0]: row[1] for row in openpyxl.load_workbook(old.folder / "march.xlsx")["Site"].values}[
        line
    ] == 1600
    assert (
        old.run("report", old.folder / "february.xlsx", "--from", FEBRUARY[0], "--to", FEBRUARY[1]).status
        == 0
    )
    with serving(old) as site:
        assert line in site.signed_in("auditor")[0].get("/statement?from=2026-03-01&to=2026-03-01").text


@pytest.mark.long
def test_a_late_ticket_is_kept_apart_from_the_change_of_method(old):
    old.load("ticket,time,meter,mass_kg\n9,2026-02-27 15:00,OUT,250", options=("--reason", "found late"))
    site = old.over("statement", 1)["rows"][0]
    assert (site["prior_out_kg"], site["prior_method_out_kg"]) == (250, 0)
    assert (site["prior_loss_kg"], site["prior_method_loss_kg"]) == (1600e3 - 250, 1600e3)


@pytest.mark.long
def test_the_change_is_signed_once_and_the_books_go_on(old):
    old.over("reconcile", 1)
    seen = old.over("statement", 1)["fingerprint"]
    closed = old.over("close", 1, 1, "--seen", seen)
    assert (closed["method_version"], closed["rows"][0]["prior_method_loss_kg"]) == (2, 1600e3)
    old.over("reconcile", 2)
    following = old.over("statement", 2)
    assert (following["rows"][0]["prior_loss_kg"], "Change of method" in str(following["notes"])) == (
        0,
        False,
    )
    status, differences = replayed(old)
    assert status == 0
    assert max(each["position"] for each in differences) <= 33


@pytest.mark.long
def test_an_old_pack_of_an_open_period_passes_unless_an_untouched_figure_is_wrong(tmp_path):
    honest = FROZEN / "open-period-pack.zip"
    assert run("check-pack", honest).status == 0
    with zipfile.ZipFile(honest) as source, zipfile.ZipFile(tmp_path / "bad.zip", "w") as bad:
        statement = json.loads(source.read("statement.json"))
        next(row for row in statement["rows"] if row["scope"] == "tank:B")["out_kg"] += 1
        for name in source.namelist():
            bad.writestr(name, json.dumps(statement) if name == "statement.json" else source.read(name))
    result = run("check-pack", tmp_path / "bad.zip", "--json")
    assert (result.status, unexplained(json.loads(result.out)["replay"]["differences"])) == (
        1,
        [["tank:B", "out_kg"]],
    )
