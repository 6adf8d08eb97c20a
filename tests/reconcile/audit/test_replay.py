"""Replay, in the book and from an audit pack."""

import json
import shutil
import zipfile

import pytest

from reconcile.balance import balances
from reconcile.runs import daily_runs
from tests.books import Desk, run
from tests.reconcile.closing.test_closing import close
from tests.reconcile.depots import trade

PERIOD = "--from", "2026-03-01", "--to", "2026-03-04"


@pytest.fixture(scope="module")
def history(tmp_path_factory):
    """Runs, a late ticket, reruns and a close; then one more day."""
    desk = Desk(tmp_path_factory.mktemp("history"))
    late = trade(desk, 6, left_out=["OUT3"])
    desk.findings(1, 3)
    desk.findings(4)
    desk.load(late)
    desk.findings(1, 4)
    close(desk, 1, 4)
    desk.json("pack", desk.folder / "pack.zip", *PERIOD)
    desk.write("kept.txt", desk.run("checkpoint", "--as-of", 20).out)
    desk.findings(5)
    return desk


@pytest.mark.long
def test_every_run_superseded_or_not_and_the_close_replay_without_the_cache(history):
    shutil.rmtree(history.book / "cache", ignore_errors=True)
    assert history.json("replay") == {"ok": True, "runs": 7, "closes": 1, "differences": []}
    assert history.json("replay", "--from", "2026-03-05")["runs"] == 1
    assert not (history.book / "cache").exists()
    assert history.json("verify")["checkpoints"] == 5


@pytest.mark.parametrize(
    ("versions_since", "cause", "status"),
    [(0, "unexplained", 1), (1, "unexplained", 1), (-1, "newer method", 1)],
)
@pytest.mark.long
def test_a_difference_is_reported_with_its_cause(history, monkeypatch, versions_since, cause, status):
    monkeypatch.setattr(balances, "ROUNDING_KG", -1e9)
    monkeypatch.setattr(daily_runs, "METHOD_VERSION", daily_runs.METHOD_VERSION + versions_since)
    result = history.run("replay", "--to", "2026-03-01", "--json")
    [of_run, of_close] = json.loads(result.out)["differences"]
    assert (result.status, of_run["cause"], of_close["cause"]) == (status, cause, cause)
    assert of_run["details"][0].startswith("verdict was recorded as ok, and recomputes as loss")


@pytest.mark.long
def test_a_pack_verifies_and_replays_with_no_book(history, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    trusted = "--key", history.json("key")["key"], "--checkpoint", history.folder / "kept.txt"
    found = json.loads(run("check-pack", history.folder / "pack.zip", *trusted, "--json").out)
    assert (found["ok"], found["sources"], found["proofs"]) == (True, 3, 5)
    assert found["replay"] == {"runs": 6, "closes": 1, "differences": []}
    assert found["statement"] == history.over("statement", 1, 4)
    assert list(tmp_path.iterdir()) == []
    assert "never replaces" in history.refused("pack", history.folder / "pack.zip", *PERIOD)


@pytest.mark.parametrize(
    ("member", "change", "fault"),
    [
        (
            "events.jsonl",
            lambda text: text.replace(b'"temperature_c":15.0', b'"temperature_c":16.0', 1),
            "do not bear out",
        ),
        ("events.jsonl", lambda text: text + text.splitlines(keepends=True)[-1], "do not bear out"),
        ("statement.json", lambda text: text.replace(b'"out_kg": ', b'"out_kg": 1', 1), "site out_kg"),
        ("statement.json", lambda text: b"[]", "damaged"),
        ("sources/", lambda text: text + b"\n", "not what the ledger vouches for"),
        ("sources/", lambda text: None, "is missing"),
        ("proofs/", lambda text: text.replace(b"author", b"writer"), "not in the ledger"),
    ],
)
@pytest.mark.long
def test_a_doctored_pack_fails(history, tmp_path, member, change, fault):
    with (
        zipfile.ZipFile(history.folder / "pack.zip") as honest,
        zipfile.ZipFile(tmp_path / "bad.zip", "w") as bad,
    ):
        target = next(name for name in honest.namelist() if name.startswith(member))
        for name in honest.namelist():
            if (content := change(honest.read(name)) if name == target else honest.read(name)) is not None:
                bad.writestr(name, content)
    result = run("check-pack", tmp_path / "bad.zip", "--json")
    assert result.status == 1
    assert fault in " ".join(json.loads(result.out)["faults"])


def test_a_pack_of_another_ledger_or_key_fails(history, depot):
    depot.write("other.txt", depot.run("checkpoint").out)
    for option in (("--checkpoint", depot.folder / "other.txt"), ("--key", depot.json("key")["key"])):
        assert run("check-pack", history.folder / "pack.zip", *option).status == 1
