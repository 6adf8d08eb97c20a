"""A tank, meter or product with a new id keeps its stock and its history."""

import pytest

from tests.books import DEPOT

RENAMED = DEPOT.replace("[tanks.A]", '[tanks."TK\'1"]\naliases = ["A"]').replace('"A"\n', '"TK\'1"\n')


def trade(depot):
    depot.dips(d1=5000, d2=4900, d3=4900)
    depot.tickets("OUT", d1_1200=80_000)


def figures(row):
    return [
        row[name] for name in ("opening_kg", "out_kg", "recalibration_kg", "closing_kg", "loss_kg", "verdict")
    ]


def test_a_site_file_renames_a_tank_by_an_alias(depot):
    trade(depot)
    position = depot.apply(RENAMED, 3)["position"]
    depot.dips("A", d4=4900)
    assert figures(depot.balance(1, 3)["tank:TK'1"]) == [4e6, 80_000, 0, 3.92e6, 0, "ok"]
    assert "tank:A" not in depot.balance(1, 3)
    assert "tank:A" in depot.balance(1, 2, "--as-of", position - 1)
    assert depot.dips("TK'1", d2=4900)["already_recorded"] == 1
    assert len(depot.json("history", "tank_dip", "A@2026-03-02T00:00")) == 1
    assert depot.json("history", "TK'1")[-1]["changes"][0] == {"field": "id", "before": "A", "after": "TK'1"}
    site = depot.write("site.toml", RENAMED + '[tanks.A]\nproduct = "diesel"\n')
    assert "was renamed" in depot.refused("site", "apply", site, "--from", "2026-03-05", "--reason", "r")


@pytest.mark.long
def test_a_close_and_the_runs_go_on_after_a_meter_and_a_product_are_renamed(depot):
    trade(depot)
    depot.findings(1)
    depot.over("close", 1, 1, "--seen", depot.over("statement", 1)["fingerprint"])
    for old, new in (("OUT", "FM-9"), ("diesel", "gasoil"), ("FM-9", "FM-10")):
        depot.json("site", "rename", old, new, "--reason", "new names")
    assert depot.tickets("OUT", d1_1200=80_000)["already_recorded"] == 1
    assert depot.quantities()["d1_1200"]["instrument"] == "FM-10"
    rows = {row["scope"]: row for row in depot.over("statement", 2)["rows"]}
    assert [rows["product:gasoil"][name] for name in ("opening_kg", "prior_period_kg", "prior_out_kg")] == [
        3.92e6,
        0,
        0,
    ]
    assert depot.findings(2) == []
    assert depot.run("replay").status == 0


def test_removing_a_tank_that_holds_stock_is_warned_of(depot):
    depot.dips(d1=5000)
    site = depot.write("site.toml", DEPOT.replace("[tanks.A]", "[tanks.Z]").replace('"A"', '"Z"'))
    assert "held product" in depot.run("site", "apply", site, "--from", "2026-03-05", "--reason", "r").err


def test_an_explained_alarm_is_not_raised_again_after_a_renaming_but_a_new_loss_is(depot):
    depot.dips(**{f"d{day}": 5000 - 50 * (day > 4) for day in range(1, 9)})
    [alarm] = [each for each in depot.findings(1, 6) if each["severity"] == "alarm"]
    depot.json("answer", alarm["id"], "explained", "--reason", "stolen")
    depot.over("close", 1, 6, "--seen", depot.over("statement", 1, 6)["fingerprint"])
    depot.json("site", "rename", "A", "TK-1", "--reason", "new names")
    depot.dips("TK-1", d9=4950, d10=4890, d11=4890)
    depot.over("reconcile", 7, 10)
    alarms = [each for each in depot.json("findings") if each["severity"] == "alarm"]
    assert sorted((each["first_day"], each["scope"], each["status"]) for each in alarms) == [
        ("2026-03-04", "tank:TK-1", "explained"),
        ("2026-03-09", "tank:TK-1", "open"),
    ]
    assert alarm["id"] in [each["id"] for each in alarms]
