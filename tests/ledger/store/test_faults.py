"""A short run of the fault harness. The seed fixes the delays; the scheduler decides where they fall."""

import pytest

from benchmarks.faults import OPERATIONS, BrokenPromiseError, Harness, write_tickets
from ingest.import_files import import_files


@pytest.mark.parametrize("database", ["sqlite", "postgresql"])
@pytest.mark.long
def test_faults_leave_all_or_nothing_and_racing_writers_lose_nothing(database, tmp_path, request):
    server = request.getfixturevalue("server") if database == "postgresql" else None
    harness = Harness(tmp_path, server, seed=1)
    for fault in ("kill", "drop" if server else "disk"):
        for operation in OPERATIONS:
            tally = harness.trials(fault, operation, 1)
            assert tally["all"] + tally["nothing"] == 1
    assert harness.race(writers=8, imports=2, rows=10)["tickets"] == 170


@pytest.mark.long
def test_the_harness_notices_half_an_import_and_a_lost_one(tmp_path):
    harness = Harness(tmp_path, None, seed=1)
    harness._rehearsed("import")
    with harness._fresh_book() as place:
        with pytest.raises(BrokenPromiseError, match="was lost"):
            harness._what_is_left("import", place, acknowledged=True)
        with place.open() as book:
            import_files(book, [write_tickets(tmp_path / "half.csv", 600)], "test")
        with pytest.raises(BrokenPromiseError, match="601 of the 1202 events"):
            harness._what_is_left("import", place, acknowledged=False)
