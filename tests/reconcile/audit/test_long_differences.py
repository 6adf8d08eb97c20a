"""The changes in a long period are found in groups, and must be those that one comparison of the whole finds."""

import pytest

from tests.reconcile.audit.test_long_answers import as_if_long


@pytest.mark.long
def test_a_ticket_that_is_moved_to_another_chunk_is_one_amendment(depot, monkeypatch):
    tickets = {f"d{day}_{hour}00": 1000 for day in (1, 2, 3) for hour in (10, 11, 12, 13)}
    since = depot.tickets("OUT", **tickets)["position"]
    moved = "ticket,time,meter,mass_kg\nd1_1300,2026-03-02 09:00,OUT,900"
    depot.load(moved, options=("--amend", "--reason", "the wrong day"))
    depot.tickets("OUT", d1_0900=7, d3_0900=8)

    def answers():
        return [depot.over("diff", 1, 3, "--since", position) for position in (since, 1)]

    short = answers()
    as_if_long(monkeypatch)
    assert answers() == short
    assert [(row["change"], row["before_kg"], row["after_kg"]) for row in short[0]["measurements"]] == [
        ("added", None, 7),
        ("amended", 1000, 900),
        ("added", None, 8),
    ]
    assert [row["count"] for row in short[1]["events"]] == [12, 1, 2]
