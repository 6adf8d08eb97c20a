"""The simulated sites, whose truth is known."""

from datetime import date
from pathlib import Path

import numpy as np
import pytest

from fixtures.simulation.instruments import Instruments
from fixtures.simulation.refinery import Refinery
from fixtures.simulation.spread import FIRST, LAST, scores
from fixtures.simulation.terminal import terminal
from fixtures.simulation.tidy_refinery import tidy_refinery
from tests.books import Desk, simulated_book

SITES = pytest.mark.parametrize("site", [tidy_refinery, terminal])


def texts(folder):
    return {str(path.relative_to(folder)): path.read_text("utf-8") for path in folder.rglob("*.*")}


@pytest.mark.parametrize(("site", "folder"), [(Refinery, "refinery"), (terminal, "terminal")])
@pytest.mark.long
def test_the_committed_files_are_what_the_simulator_writes(tmp_path, site, folder):
    site().write(tmp_path)
    written, committed = texts(tmp_path), texts(Path(__file__).parents[3] / "fixtures" / folder)
    assert [name for name in written | committed if written.get(name) != committed.get(name)] == []


@SITES
@pytest.mark.long
def test_with_faultless_instruments_the_books_hold_the_true_stock(tmp_path, monkeypatch, site):
    monkeypatch.setattr(Instruments, "_draw", lambda self, size, count: np.zeros(count))
    plant = site(FIRST, LAST, 0, faults=False)
    simulated_book(plant, tmp_path).close()
    rows = Desk(tmp_path).balance(FIRST, LAST)
    assert "unchecked" not in {row["verdict"] for row in rows.values()}
    # Left over: the rounding of readings and printed tables, and for LNG the density method's own error.
    tanks = [name for name, entry in plant.site["tanks"].items() if "table" in entry]
    ratios = [rows[f"tank:{t}"]["closing_kg"] / plant.stock_kg(t, plant.boundaries_us)[-1] for t in tanks]
    assert ratios == pytest.approx([ratios[0] if site is terminal else 1] * len(tanks), rel=1e-4)
    assert ratios[0] == pytest.approx(1, rel=4 * 0.0005)


@SITES
@pytest.mark.long
def test_a_sound_plant_shows_no_loss_far_beyond_its_uncertainty(site):
    z = scores(site(FIRST, LAST, 1, faults=False))["z"]
    # A tank whose readings size all its flow on a day has no loss and no uncertainty of its own.
    z = z.drop_nans()
    assert z.abs().max() < 4
    assert z.std() > 0.5


@SITES
@pytest.mark.parametrize(("last", "tonnes_a_day"), [(date(2024, 1, 2), 300), (date(2033, 12, 31), 1000)])
def test_no_tank_runs_dry_or_over_in_two_days_or_ten_years(site, last, tonnes_a_day):
    plant = site(date(2024, 1, 1), last, 0, tonnes_a_day)
    assert all(plant.stock_kg(tank, plant.shifts_us).min() > 0 for tank in plant.site["tanks"])
