"""The glossary page, and the links that lead to it."""

import re
from pathlib import Path

import pytest

from api.web import glossary
from reconcile.balance.scopes import Verdict
from reconcile.runs.findings import ANSWERS

ROOT = Path(__file__).parents[3]
SOURCE = (ROOT / "docs" / "glossary.md").read_text("utf-8")
DAYS = "from=2026-03-01&to=2026-03-06"


@pytest.fixture(scope="module")
def reader(traded):
    return traded.signed_in("accountant")[0]


def anchors(html):
    return set(re.findall(r'<h3 id="([^"]+)">', html))


def linked_terms(html):
    return set(re.findall(r'href="/glossary[^"#]*#([^"]+)"', html))


def test_the_page_has_every_term_of_the_manual_and_no_link_that_leads_nowhere(reader):
    html = reader.get("/glossary").text
    article = html.partition("<article>")[2].partition("</main>")[0]
    assert re.findall(r"<h3 [^>]*>(.*)</h3>", article) == re.findall(r"^### (.*)", SOURCE, re.M)
    assert set(re.findall(r'href="([^"]*)"', article)) == {f"#{anchor}" for anchor in anchors(article)}
    assert "books.md" in article
    assert "://" not in html


def test_every_verdict_and_status_is_defined():
    defined = {word for cell in re.findall(r"^\| ([a-z, ]+) \|", SOURCE, re.M) for word in cell.split(", ")}
    assert defined == {*Verdict, *ANSWERS, "cleared"}


def test_the_statement_finding_and_explain_pages_link_their_terms(traded, reader):
    [alarm] = [each for each in traded.desk.json("findings") if each["severity"] == "alarm"]
    defined = anchors(reader.get("/glossary").text)
    for address, expected in {
        f"/statement?{DAYS}": {"in-vacuum", "loss", "uncertainty", "coverage-factor", "verdict", "alarm"},
        f"/findings/{alarm['id']}": {"alarm", "run", "answer", "in-vacuum", "coverage-factor", "close"},
        f"/explain?{DAYS}&scope=site": {"in-vacuum", "recalibration", "verdict", "budget", "measurement"},
    }.items():
        html = reader.get(address).text
        assert expected <= linked_terms(html) <= defined, address
        assert '<a href="/glossary">Glossary</a>' in html


def test_every_term_that_a_template_names_is_defined():
    templates = "".join(path.read_text("utf-8") for path in (ROOT / "api" / "templates").rglob("*.html"))
    named = set(re.findall(r"\bterm\('([^']+)'", templates))
    assert {"notice", "position"} <= named <= set(glossary.render_glossary(SOURCE).anchors.values())


def test_a_link_from_the_past_stays_there_and_a_report_has_none(reader):
    assert 'href="/glossary?as_of=20#loss"' in reader.get(f"/statement?{DAYS}&as_of=20").text
    report = reader.get(f"/downloads/statement.html?{DAYS}").text
    assert "Tonnes in vacuum, net of water." in report
    assert "/glossary" not in report
