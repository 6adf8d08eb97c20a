"""The books of the simulated refinery, against a truth that shares no physics with them."""

from datetime import date

import numpy as np
import polars as pl
import pytest

from fixtures.simulation.instruments import Instruments
from fixtures.simulation.refinery import Refinery
from fixtures.simulation.refinery.layout import HEAP, TANKS
from tests.books import Desk, simulated_book

FIRST, LAST = date(2026, 10, 3), date(2026, 10, 9)


@pytest.mark.long
def test_with_faultless_instruments_the_books_hold_the_true_stocks(tmp_path, monkeypatch):
    monkeypatch.setattr(Instruments, "_draw", lambda self, size, count: np.zeros(count))
    refinery = Refinery(FIRST, LAST, 2, faults=False)
    simulated_book(refinery, tmp_path).close()
    rows = Desk(tmp_path).balance(FIRST, LAST)
    tanks = [tank for tank in TANKS if tank != HEAP]
    # Left over: densities wander by 0.2 % between samples, and a tank holds only a part of what came since.
    assert {tank: rows[f"tank:{tank}"]["closing_kg"] for tank in tanks} == pytest.approx(
        {tank: refinery.true_stock_kg(tank, LAST) for tank in tanks}, rel=0.004
    )
    assert abs(rows["site"]["loss_kg"]) < rows["site"]["u_kg"]


def test_the_log_has_a_real_refinerys_habits():
    refinery = Refinery(FIRST, LAST, 2)
    log = refinery.rows()["transfer"]
    day_started, day_ended = (
        np.searchsorted(refinery.boundaries_us, log[name]) for name in ("started", "time")
    )
    unmetered = log.with_columns(overnight=day_started < day_ended).filter(pl.col("meter").is_null())
    assert unmetered.drop_nulls("time")["overnight"].any()
    assert unmetered.drop_nulls("movement")["movement"].value_counts()["count"].max() == 3
    assert log.filter(meter="FM-521")["to"].n_unique() == 2
    assert log["time"].has_nulls()


def test_each_train_has_names_of_its_own():
    refinery = Refinery(FIRST, FIRST, trains=2)
    assert len(refinery.site["tanks"]) == 2 * len(TANKS)
    assert refinery.site["meters"]["FM-102B"]["from"] == "T-104B"
    assert refinery.rows()["transfer"]["transfer"].is_unique().all()
