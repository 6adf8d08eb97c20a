from datetime import UTC, datetime

import polars as pl
import pytest

from ingest.import_frame import import_frame
from ledger.errors import RefusedError


def tickets(**columns):
    return pl.DataFrame({"ticket": ["007"], "time": ["2026-03-01 12:00"], "meter": ["FM-2"]} | columns)


@pytest.mark.parametrize(
    "time",
    [
        pl.Series([datetime.fromisoformat("2026-03-01 12:00")]),
        pl.Series([datetime(2026, 3, 1, 11, tzinfo=UTC)]),
        pl.Series([datetime(2026, 3, 1, 11, tzinfo=UTC)]).dt.convert_time_zone("Asia/Kolkata"),
    ],
)
def test_a_frame_gives_the_events_of_the_same_file(own_bench, time):
    assert import_frame(own_bench.book, tickets(time=time, mass_kg=[1.125]), "test").receipt.recorded == 1
    again = own_bench.load("ticket,time,meter,mass_kg\n007,2026-03-01 12:00,FM-2,1.125")
    assert again.receipt.already_recorded == 1


def test_a_frame_passes_the_checks_of_a_file(own_bench):
    with pytest.raises(RefusedError, match=r"frame\.csv, row 2, meter: found 'FM-9'"):
        import_frame(own_bench.book, tickets(meter=["FM-9"], mass_kg=[5.0]), "test")


def test_a_frame_of_lists_is_refused(own_bench):
    with pytest.raises(RefusedError, match="Expected a frame of text"):
        import_frame(own_bench.book, tickets(mass_kg=[[5.0]]), "test")
