"""The sample refinery: its planted faults, and each of its pages."""

import html
import re

import pytest

from fixtures.simulation.tidy_refinery import LEAK, METER_SHIFT, MISTYPED_DIP, THEFT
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
def test_the_demo_names_the_planted_faults_and_nothing_else_and_every_page_answers(demo):
    found = {row["kind"]: row for row in demo.json("findings") if row["severity"] == "alarm"}
    planted = {"loss": THEFT, "leak": LEAK, "meter_bias": METER_SHIFT, "bad_reading": MISTYPED_DIP}
    assert {kind: (row["suspects"][0], row["first_day"]) for kind, row in found.items()} == {
        kind: (name, str(day)) for kind, (name, day, _) in planted.items()
    }
    assert found["loss"]["loss_kg"] == pytest.approx(THEFT[2], abs=2 * found["loss"]["u_kg"])
    assert "4 alarms" in demo.shown
    assert "went missing from T-501" in (demo.book / "statement.html").read_text(encoding="utf-8")

    with serving(demo) as site:
        person, _ = site.signed_in("accountant")
        month = "from=2026-10-01&to=2026-10-31"
        waiting, seen = (
            [f"/statement?{month}", "/?day=2026-10-14", f"/audit/difference?since=9000&{month}"],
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
