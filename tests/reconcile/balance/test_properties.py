"""What must hold for any plant. Each case is a seeded, simulated refinery."""

import random
import shutil
from datetime import date, timedelta
from itertools import pairwise

import polars as pl
import pytest

from fixtures.simulation import tidy_refinery as simulated
from fixtures.simulation.tidy_refinery import tidy_refinery
from tests.books import SCALE, Desk

FIRST, LAST = date(2026, 10, 20), date(2026, 10, 31)  # the clocks go back on the 25th
SEEDS = pytest.mark.parametrize("seed", range(2 * SCALE))


def started(folder, plant):
    files = plant.write(folder)
    desk = Desk(folder)
    desk.json("init", folder / "site.toml")
    return desk, files


def answers(desk):
    quantities = [row | {"position": None} for row in desk.over("quantities", FIRST, LAST)]
    return desk.over("balance", FIRST, LAST), desk.over("movements", FIRST, LAST), quantities


def same_answers(first, second):
    for ours, theirs in zip(first, second, strict=True):
        for row, other in zip(ours, theirs, strict=True):
            # Uncertainties are floats, and are summed in the order of the ledger.
            assert row == other | {
                name: pytest.approx(other[name], rel=1e-9)
                for name in other
                if name.endswith("u_kg") and other[name]
            }


@SEEDS
@pytest.mark.long
def test_import_order_and_repetition_change_nothing(tmp_path, seed):
    rng, plant = random.Random(seed), tidy_refinery(FIRST, LAST, seed, simple=True)
    tidy, files = started(tmp_path / "tidy", plant)
    recorded = tidy.json("import", *files)["recorded"]
    untidy, _ = started(tmp_path / "untidy", plant)
    exports = []
    for path in files:
        header, *rows = path.read_text().splitlines()
        rng.shuffle(rows)
        exports += [
            "\n".join([header, *part]) for part in (rows[: len(rows) * 2 // 3], rows[len(rows) // 3 :])
        ]
    rng.shuffle(exports)
    assert sum(untidy.load(text)["recorded"] for text in exports) == recorded
    position = untidy.load(exports[0])["position"]
    assert untidy.json("import", *files) == {
        "recorded": 0,
        "already_recorded": recorded,
        "amended": 0,
        "position": position,
    }
    same_answers(answers(untidy), answers(tidy))


@pytest.mark.long
def test_deleting_or_damaging_the_cache_changes_nothing(tmp_path):
    desk, files = started(tmp_path, tidy_refinery(FIRST, LAST, 0, simple=True))
    desk.json("import", *files)
    before = desk.balance(FIRST, LAST)
    segments = sorted((desk.book / "cache").rglob("*.parquet"))
    victim = random.Random(0).choice(segments)
    for damage in (
        victim.unlink,
        lambda: victim.write_bytes(b"torn"),
        lambda: shutil.rmtree(desk.book / "cache"),
    ):
        damage()
        assert desk.balance(FIRST, LAST) == before


@SEEDS
@pytest.mark.long
def test_periods_add_up_to_the_gram(tmp_path, seed):
    rng = random.Random(seed)
    desk, files = started(tmp_path, tidy_refinery(FIRST, LAST, seed, simple=True))
    # Lose half the dips and totals and shift the other dips, so that stocks are rolled and intervals split.
    for path in files:
        if path.stem in ("tank_dips", "meter_totals"):
            rows = pl.read_csv(path, infer_schema=False).sample(fraction=0.5, seed=seed)
            clocks = pl.Series([rng.choice(["05:41", "06:00", "07:13", "15:00"]) for _ in range(rows.height)])
            shifted = pl.col("time").str.head(11) + clocks
            (rows.with_columns(time=shifted) if path.stem == "tank_dips" else rows).write_csv(path)
    desk.json("import", *files)
    starts = [FIRST, *sorted(FIRST + timedelta(n) for n in rng.sample(range(1, 12), 4)), LAST + timedelta(1)]
    parts = [desk.balance(start, end - timedelta(1)) for start, end in pairwise(starts)]
    for scope, whole in desk.balance(FIRST, LAST).items():
        rows = [part[scope] for part in parts]
        assert [row["opening_kg"] for row in rows] == [
            whole["opening_kg"],
            *(row["closing_kg"] for row in rows[:-1]),
        ]
        # A refinery's volume is not conserved, so the site has no loss in volume.
        assert (whole["loss_volume15_m3"] is None) == (scope == "site")
        volume = "out_volume15_m3" if scope == "site" else "loss_volume15_m3"
        for name, per_unit in (("in_kg", 1e3), ("out_kg", 1e3), ("loss_kg", 1e3), (volume, 1e6)):
            assert sum(round(row[name] * per_unit) for row in rows) == round(whole[name] * per_unit)


@SEEDS
@pytest.mark.long
def test_with_perfect_instruments_mass_in_equals_mass_out(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(simulated, "BUDGETS", {name: [] for name in simulated.BUDGETS})
    plant = tidy_refinery(FIRST, LAST, seed, faults=False, simple=True)
    desk, files = started(tmp_path, plant)
    desk.json("import", *files)
    rows = desk.balance(FIRST, LAST)
    for row in rows.values():
        # What is left is the rounding of the readings: 0.1 mm, 0.01 °C, a litre, a kilogram.
        assert abs(row["loss_kg"]) <= 2e-5 * (row["opening_kg"] + row["in_kg"])
    for tank in plant.site["tanks"]:
        assert rows[f"tank:{tank}"]["closing_kg"] == pytest.approx(
            plant.stock_kg(tank, plant.boundaries_us)[-1], rel=3e-5
        )
    nodes = [row for scope, row in rows.items() if scope.startswith(("tank:", "unit:"))]
    assert sum(round(row["loss_kg"] * 1e3) for row in nodes) == round(rows["site"]["loss_kg"] * 1e3)
