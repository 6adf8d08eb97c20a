"""Links lead somewhere, a search finds what was voided, and a finding leads to its readings."""

import html
import re
from urllib.parse import parse_qs, urlsplit

import pytest

from api.web import context
from tests.api.web.test_morning import DAYS, words


def links(response):
    found = re.findall(r'(?:href|src|data-plot)="(/[^"#]*)', response.text)
    return list(map(html.unescape, found))


@pytest.mark.long
@pytest.mark.parametrize("role", ["auditor", "admin"])
def test_no_link_is_dead_or_forbidden(traded, role):
    """One link of each shape is followed: of each path, with each set of parameters."""
    person, _ = traded.signed_in(role)
    waiting, seen = [("/", None)], set()
    while waiting:
        address, on_page = waiting.pop(0)
        parts = urlsplit(address)
        query = parse_qs(parts.query)
        choices = [value for name in ("section", "show", "kind", "by") for value in query.get(name, [])]
        shape = re.sub(r"\d+", "N", parts.path), *sorted(query), *choices
        if shape not in seen:
            seen.add(shape)
            page = person.get(address)
            assert page.status_code == 200, (address, on_page)
            if page.headers["Content-Type"].startswith("text/html"):
                waiting += [(each, address) for each in links(page)]
    assert {"/setup/password", "/glossary", "/measurements/N"} < {shape[0] for shape in seen}


@pytest.mark.long
def test_a_finding_leads_to_the_dips_around_it_and_its_tank_says_that_it_has_an_alarm(traded):
    client = traded.client("auditor")
    (alarm,) = [each for each in traded.service.findings(traded.service.book.at()) if each.is_alarm]
    page = client.get(f"/findings/{alarm.id}")
    shown = re.findall(r'href="(/measurements/\d+)">Tank dip A, ([^<]*)<', page.text)
    assert [time for _, time in shown] == ["2026-03-04 00:00", "2026-03-05 00:00"]
    assert "Tank dip A, 2026-03-05 00:00" in words(client.get(shown[1][0]))
    for address in ("/explain?scope=tank:A", "/trends?scope=tank:A", "/?day=2026-03-04"):
        assert "alarm (balance " in words(client.get(address)), address
    assert "alarm (balance" not in words(client.get("/?day=2026-03-02"))


def test_pages_say_where_history_contradicts_the_stated_uncertainty(site, monkeypatch):
    site.desk.dips(d1=5000, d3=5000)
    monkeypatch.setattr(context, "scatter_ratios", lambda *_: {"tank:A": 2.14})
    client, note = site.client("auditor"), "scatter more than that at Tank A (2.1 times)"
    for address in ("/", f"/statement?{DAYS}", f"/explain?{DAYS}&scope=tank:A"):
        assert note in words(client.get(address)), address
    assert note not in words(client.get(f"/explain?{DAYS}"))


def test_a_search_gives_each_ticket_once_and_says_which_is_voided(site):
    def load(number, mass_kg, *options):
        site.desk.load(f"ticket,time,meter,mass_kg\n{number},2026-03-02 12:00,OUT,{mass_kg}", options=options)

    def found():
        page = words(site.client("auditor").get("/search?for=K-7"))
        return sorted(re.findall(r"K-7\d(?: voided)?", page))

    load("K-71", 100)
    load("K-72", 200)
    load("K-71", 150, "--amend", "--reason", "a slip")
    site.desk.json("void", "meter_ticket", "K-72", "--reason", "no load")
    assert found() == ["K-71", "K-72 voided"]
    load("K-72", 200, "--amend", "--reinstate", "--reason", "it did load")
    assert found() == ["K-71", "K-72"]
