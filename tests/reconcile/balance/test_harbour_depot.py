"""Two made-up days, against figures from a separate scalar implementation of the same rules."""

import json

import pytest

from tests.books import HARBOUR, Desk

EXPECTED = json.loads((HARBOUR / "expected.json").read_text())


@pytest.fixture(scope="module")
def harbour(tmp_path_factory):
    return Desk(tmp_path_factory.mktemp("harbour")).harbour()


def test_quantities(harbour):
    found = harbour.quantities(2, 3)
    assert found.keys() == {row["ref"] for row in EXPECTED["quantities"]}
    for expected in EXPECTED["quantities"]:
        row = found[expected["ref"]]
        assert row["kind"] == expected["kind"]
        assert row["mass_kg"] == pytest.approx(expected["mass_kg"], abs=0.1)
        assert row["volume15_m3"] == pytest.approx(expected["volume15_m3"], abs=1e-4)
        assert row["u_kg"] == pytest.approx(expected["u_kg"], rel=1e-3)


@pytest.mark.parametrize(
    "expected", EXPECTED["balances"], ids=lambda row: f"{row['scope']} {row['from']} {row['to']}"
)
@pytest.mark.long
def test_balances(harbour, expected):
    row = harbour.balance(expected["from"], expected["to"])[expected["scope"]]
    for name in ("opening_kg", "in_kg", "out_kg", "closing_kg", "loss_kg"):
        assert row[name] == pytest.approx(expected[name], abs=0.1)
    assert row["u_kg"] == pytest.approx(expected["u_kg"], rel=1e-3)
    assert row["verdict"] == expected["verdict"]


def test_the_train_is_booked_by_its_wagons_and_compared_with_its_bill(harbour):
    scale, bill = harbour.over("movements", 2)
    assert (scale["method"], scale["point"], scale["booked"]) == ("weighing", "WB-1", True)
    assert (bill["method"], bill["point"], bill["booked"]) == ("document", "BOL-88", False)
    assert scale["mass_kg"] == pytest.approx(54219.5 + 54099.3, abs=0.1)
    assert bill["difference_kg"] == pytest.approx(108390 - 108318.8, abs=0.1)


def test_the_missing_diesel_is_found(harbour):
    [alarm] = [row for row in harbour.findings(2, 3) if row["severity"] == "alarm"]
    assert (alarm["scope"], alarm["raised_on"], alarm["suspects"][0]) == ("tank:T-1", "2026-03-03", "T-1")
    assert alarm["loss_kg"] == pytest.approx(8633.5, abs=2 * 459.4)
    assert alarm["value"] == pytest.approx(alarm["loss_kg"] * 0.650, abs=0.01)


def test_people_get_tables(harbour):
    days = "--from", "2026-03-02", "--to", "2026-03-03"
    balance = harbour.run("balance", *days, "--volume").out
    assert "The site is short of 9.216 t ±2.240 t" in balance
    assert "By tank, m³ at 15 °C" in balance
    assert "sample S-104" in harbour.run("quantities", *days).out
    assert "Baltic-Oil → T-2" in harbour.run("movements", *days).out
