"""The models of administrative events, against the bytes that a frozen ledger holds."""

import gzip
import json
import sqlite3
from contextlib import closing
from dataclasses import FrozenInstanceError
from datetime import date
from pathlib import Path

import pytest

from ledger.book import Book
from ledger.events.administrative import (
    ADMINISTRATIVE_KINDS,
    CloseApproved,
    DayReconciled,
    FindingAnswered,
    MeasurementsImported,
    PeriodClosed,
    PeriodEvent,
    read_administrative,
)
from ledger.events.envelope import ENVELOPE_MEMBERS
from ledger.events.measurements import KINDS

ROOT = Path(__file__).parents[3]


@pytest.fixture
def frozen_book(tmp_path):
    packed = (ROOT / "fixtures/format-1/ledger.sqlite.gz").read_bytes()
    (tmp_path / "ledger.sqlite").write_bytes(gzip.decompress(packed))
    with Book.open(tmp_path) as book:
        yield book


@pytest.fixture
def bodies(frozen_book):
    with closing(sqlite3.connect(frozen_book.folder / "ledger.sqlite")) as connection:
        return [body for (body,) in connection.execute("SELECT body FROM events ORDER BY position")]


def after_envelope(body):
    return body.partition('"salt":"')[2].partition('",')[2]


def test_each_kind_in_the_frozen_ledger_has_a_model(bodies):
    kinds = {json.loads(body)["kind"] for body in bodies}
    assert kinds >= KINDS.keys() - {"meter_rate"}
    assert len(kinds & ADMINISTRATIVE_KINDS.keys()) == len(kinds - KINDS.keys()) == 14
    assert not KINDS.keys() & ADMINISTRATIVE_KINDS.keys()


def test_every_event_begins_with_the_envelope(bodies):
    assert {tuple(json.loads(body))[: len(ENVELOPE_MEMBERS)] for body in bodies} == {ENVELOPE_MEMBERS}


def test_writing_through_a_model_stores_the_same_key_and_bytes(frozen_book, bodies):
    for body in bodies:
        stored = json.loads(body)
        if event := read_administrative(stored):
            with frozen_book.store.writing("auditor") as writer:
                again = writer.body(writer.record(event))
            added = ',"loss_kg":null' if isinstance(event, FindingAnswered) else ""
            assert after_envelope(again) == after_envelope(body).removesuffix("}") + added + "}"
            assert (json.loads(again)["kind"], json.loads(again)["key"]) == (stored["kind"], stored["key"])


def test_an_import_stores_only_the_members_that_it_has():
    by_hand = MeasurementsImported(file=None, of_kind="sample", events=1)
    assert (by_hand.key, by_hand.members()) == ("import|", {"file": None, "of_kind": "sample", "events": 1})
    proving = MeasurementsImported(
        file="runs.csv", sha256="ab", proving={"meter": "M"}, of_kind="calibration", events=1, kept_bytes=9
    )
    assert list(proving.members()) == ["file", "proving", "of_kind", "events", "sha256", "kept_bytes"]


def test_an_answer_from_before_losses_were_kept_with_it_is_upgraded(frozen_book):
    stored = frozen_book.store.event(40)
    answer = FindingAnswered.from_stored(stored)
    assert "loss_kg" not in stored
    assert (answer.status, answer.loss_kg, answer.envelope.author) == ("explained", None, "accountant")
    assert FindingAnswered.from_stored(stored | {"loss_kg": 12.5}).loss_kg == 12.5


def test_members_and_kinds_added_later_are_tolerated(bodies):
    for stored in map(json.loads, bodies):
        assert read_administrative(stored | {"added_later": [1]}) == read_administrative(stored)
        assert read_administrative(stored | {"kind": "added_later"}) is None


def test_reading_does_not_copy_a_runs_large_members(frozen_book):
    stored = frozen_book.store.event(35)
    assert DayReconciled.from_stored(stored).balances is stored["balances"]


def test_a_model_is_frozen_reads_only_its_own_kind_and_has_an_envelope_only_once_recorded(frozen_book):
    approval = CloseApproved(approves=45)
    with pytest.raises(FrozenInstanceError):
        approval.approves = 46
    with pytest.raises(ValueError, match="no envelope"):
        _ = approval.envelope
    with pytest.raises(ValueError, match="adjustment_approval, not a close_approval"):
        CloseApproved.from_stored(frozen_book.store.event(72))


def test_the_log_reads_by_model_and_position(frozen_book):
    log, head = frozen_book.store, frozen_book.store.head()
    kinds = [event.kind for event in log.read(PeriodEvent, head)]
    assert kinds == ["close", "reopening", "close", "close_approval"]
    assert [close.envelope.position for close in log.read(PeriodClosed, 44)] == [41]
    (run,) = log.read_days(DayReconciled, head, date.min, date(2026, 3, 2))
    assert (run.day, run.envelope.position) == (date(2026, 3, 2), 35)
    assert log.read_outermost(DayReconciled, head, last=False) == run
    assert log.read_outermost(DayReconciled, 34) is None
