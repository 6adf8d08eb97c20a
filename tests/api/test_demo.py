"""The sample refinery: its books against the truth, its planted faults, and each of its pages."""

import html
import re

import pytest

import gaugebook
from fixtures.simulation.refinery import FIRST_DAY, LAST_DAY, Refinery
from fixtures.simulation.refinery.layout import LEAK, METER_SHIFT, MISTYPED_DIP, THEFT
from tests.api.serving import serving
from tests.books import Desk


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    desk = Desk(tmp_path_factory.mktemp("demo"))
    desk.shown = desk.run("demo", desk.book).out
    return desk


@pytest.mark.long
def test_the_demos_json_has_the_books_findings(demo):
    assert demo.json("demo")["findings"] == demo.json("findings")


@pytest.mark.long
def test_the_months_loss_is_the_true_one_and_few_days_are_unchecked(demo):
    refinery, (meter, since, factor) = Refinery(), METER_SHIFT
    loads = refinery.truths[""].movements[meter]
    shifted_kg = sum(load.oil.kg for load in loads if load.ended_us > refinery.calendar.start_us(since))
    # The meter that reads high books sales that never left.
    expected_kg = refinery.true_loss_kg(FIRST_DAY, LAST_DAY) - (factor - 1) * shifted_kg
    site = demo.balance(FIRST_DAY, LAST_DAY)["site"]
    assert site["loss_kg"] == pytest.approx(expected_kg, abs=2 * site["u_kg"])
    assert site["u_kg"] < 0.001 * site["purchases_kg"]

    with gaugebook.open_book(demo.book) as book:
        days = book.balances(FIRST_DAY, LAST_DAY, daily=True)
    for scope, share in (("site", 0.02), ("tank:", 0.05)):
        verdicts = days.filter(days["scope"].str.starts_with(scope))["verdict"]
        assert (verdicts == "unchecked").mean() <= share


def alarms(demo):
    return [row for row in demo.json("findings") if row["severity"] == "alarm"]


@pytest.mark.long
def test_the_demo_names_and_sizes_the_planted_theft_leak_and_meter_shift(demo):
    found = {(row["kind"], row["suspects"][0], row["first_day"]): row for row in alarms(demo)}
    theft, leak, _ = (
        found[kind, name, str(day)]
        for kind, (name, day, _) in (("loss", THEFT), ("leak", LEAK), ("meter_bias", METER_SHIFT))
    )
    assert theft["loss_kg"] == pytest.approx(THEFT[2], abs=2 * theft["u_kg"])
    assert leak["loss_kg"] == pytest.approx(LEAK[2] * ((LAST_DAY - LEAK[1]).days + 1), abs=2 * leak["u_kg"])
    assert [row["kind"] for row in alarms(demo) if row["suspects"][0] == LEAK[0]] == ["leak"]
    assert "T-501 lost" in " ".join(demo.shown.split())
    assert "0.0 ±0.0 kg" not in " ".join(demo.shown.split())
    assert "T-501 lost" in (demo.book / "statement.html").read_text(encoding="utf-8")


@pytest.mark.long
def test_the_demo_names_the_four_planted_faults_and_nothing_else(demo):
    planted = {"loss": THEFT, "leak": LEAK, "meter_bias": METER_SHIFT, "bad_reading": MISTYPED_DIP}
    assert sorted((row["kind"], row["suspects"][0], row["first_day"]) for row in alarms(demo)) == sorted(
        (kind, name, str(day)) for kind, (name, day, _) in planted.items()
    )


@pytest.mark.long
def test_every_page_of_the_demo_answers(demo):
    with serving(demo) as site:
        person, _ = site.signed_in("accountant")
        month = "from=2026-10-01&to=2026-10-31"
        waiting, seen = (
            [f"/statement?{month}", "/?day=2026-10-14", f"/audit/difference?since=29700&{month}"],
            set(),
        )
        while waiting:
            address = waiting.pop(0)
            # One of each sort of page is enough.
            if (sort := re.sub(r"\?.*|(?<=/)(F?[0-9a-f]+)$", "", address)) not in seen:
                seen.add(sort)
                response = person.get(address)
                assert response.status_code == 200, address
                if "text/html" in response.headers["content-type"]:
                    waiting += map(html.unescape, re.findall(r'(?:href|src)="(/[^"]*)', response.text))
    assert {
        "/cargoes/certificate",
        "/measurements/",
        "/findings/",
        "/flows",
        "/downloads/statement.xlsx",
    } < seen
