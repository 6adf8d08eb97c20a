"""`flows` beside the nightly findings: one story, and no probability that contradicts theirs."""

import pytest

from tests.books import DEPOT, TANK_B

DAYS = 8


def trade(desk, lost_on=None):
    """Each day A takes in 800 t and gives out 800 t, while B rests. On the day `lost_on`, A loses 80 t."""
    days = range(1, DAYS + 2)
    desk.init(DEPOT + TANK_B)
    desk.dips(**{f"d{day}": 5000 - 100 * (day > (lost_on or 99)) for day in days})
    desk.dips("B", **{f"d{day}": 5000 for day in days})
    for meter in ("IN", "OUT"):
        desk.tickets(meter, **{f"d{day}_1200": 800_000 for day in days[:-1]})


def text(desk):
    return " ".join(desk.run("flows", "--from", "2026-03-01", "--to", f"2026-03-{DAYS:02}").out.split())


@pytest.mark.long
def test_a_reconciled_period_leads_with_its_finding_and_gives_its_probabilities(desk):
    trade(desk, lost_on=5)
    alone = desk.over("flows", 1, DAYS, "--faults")
    assert (alone["judged_nightly"], alone["findings"]) == (False, [])
    assert "rest on its totals alone" in text(desk)

    [finding] = [each for each in desk.findings(1, DAYS) if each["severity"] == "alarm"]
    found = desk.over("flows", 1, DAYS, "--faults")
    assert (found["judged_nightly"], found["findings"]) == (True, [finding])
    assert {group["finding"] for group in found["explanations"]} == {finding["id"]}

    def nightly(suspect, kinds=None):
        listed = [each for each in finding["explanations"] if each["suspect"] == suspect]
        return sum(each["probability"] for each in listed if not kinds or each["kind"] in kinds)

    faults = {each["suspect"]: each for group in found["explanations"] for each in group["alike"]}
    assert faults["A"]["probability"] == pytest.approx(nightly("A", ("loss", "leak")))
    assert faults["A"]["size_kg"] == pytest.approx(80_000)
    for row in desk.over("flows", 1, DAYS):
        assert (row["fault_probability"] or 0) == pytest.approx(nightly(row["stream"]))
    assert text(desk).startswith(f"- Alarm {finding['id']} (open): {finding['text']}")
    assert "likely: A" not in text(desk).removeprefix(f"- Alarm {finding['id']} (open): {finding['text']}")


def test_data_that_the_nightly_test_has_not_seen_are_searched_apart_from_its_findings(desk):
    trade(desk, lost_on=5)
    desk.findings(1, DAYS)
    late = "time,tank,level_mm,temperature_c,density15_kg_m3\n2026-03-09 00:00,B,4950,15,800"
    desk.load(late, options=("--amend", "--reason", "misread"))
    found = desk.over("flows", 1, DAYS, "--faults")
    own = [
        each["suspect"]
        for group in found["explanations"]
        if "finding" not in group
        for each in group["alike"]
    ]
    assert (found["judged_nightly"], own) == (False, ["B"])


def test_a_sound_reconciled_period_says_so(desk):
    trade(desk)
    assert desk.findings(1, DAYS) == []
    assert "has found no loss" in text(desk)
    assert desk.over("flows", 1, DAYS, "--faults")["explanations"] == []
