"""Small invented sites whose data are at fault, from the files to the findings."""

from pathlib import Path

import pytest

from tests.reconcile.depots import alarms

CASES = Path(__file__).parents[4] / "fixtures" / "alarm-cases"


def findings(desk, case, files, first, last):
    desk.json("init", CASES / case / "site.toml")
    desk.json("import", *(CASES / case / f"{name}.csv" for name in files.split()))
    return desk.findings(first, last)


@pytest.mark.long
def test_a_forgotten_weighbridge_file_is_one_finding_and_importing_it_clears_that(desk):
    [found] = alarms(findings(desk, "forgotten-file", "s d m", "2026-11-01", "2026-11-30"))
    assert (found["kind"], found["suspects"][0]) == ("missing_data", "WB-1")
    assert (found["first_day"], found["last_day"]) == ("2026-11-01", "2026-11-30")
    desk.json("import", CASES / "forgotten-file" / "w.csv")
    assert alarms(desk.findings("2026-11-01", "2026-11-30")) == []


def test_an_alarm_on_the_last_day_cites_no_later_reading(desk):
    [found] = alarms(findings(desk, "extra-ticket", "s d m w extra", "2026-11-01", "2026-11-10"))
    assert found["raised_on"] == "2026-11-10"
    assert "next reading undoes" not in found["text"]


def test_dips_given_as_volumes_show_both_thefts(desk):
    found = alarms(findings(desk, "volume-dips", "dips tickets", "2026-01-01", "2026-01-20"))
    assert [each["kind"] for each in found] == ["loss", "loss"]
    assert [each["loss_kg"] for each in found] == pytest.approx([16_700, 41_750], rel=0.03)


def test_sixty_loads_on_the_wrong_tanks_are_one_finding_and_no_loss(desk):
    [found] = alarms(findings(desk, "wrong-tanks", "dips samples tickets", 1, 30))
    assert (found["kind"], found["evidence"]["loads"], found["loss_kg"]) == ("wrong_tank", 60, None)
    assert desk.balance(1, 30)["site"]["verdict"] == "ok"
