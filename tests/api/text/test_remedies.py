"""Each way in words a remedy by what it really offers."""

import ast
import json
import re
import shlex
import tomllib
from pathlib import Path

import pytest
import typer

from api.cli import importing
from api.nightly.inbox import empty_inbox
from api.text.remedies import in_inbox, on_command_line, on_entry_form, on_page, on_upload_page, over_http
from ingest.layouts.model import layout_of
from ledger.book import Book
from ledger.errors import Problem, RefusedError
from ledger.remedies import Action, Remedy, as_keyword, with_remedies

ROOT = Path(__file__).parents[3]
UNIT = Remedy(Action.UNITS, "if it is in t", "Gross", ("t",))
TRUST = Remedy(Action.TRUST, "if it is right")
ORDER = Remedy(Action.DATE_ORDER, "to say which", values=("day-first", "month-first"))
FINDINGS = Remedy(Action.RUN, "to list them", "findings")
IMPORT_ACTIONS = list(Action)[: list(Action).index(Action.SITE_CONVENTION)]
NO_UNIT = "Ticket,Time,Meter,Volume\n1,2026-03-01 12:00,IN,5"


def strings_in(path):
    nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
    return [node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str)]


@pytest.mark.parametrize("package", ["ingest", "ledger"])
def test_no_string_below_the_api_names_a_flag_or_a_command(package):
    found = [
        (path.name, text)
        for path in (ROOT / package).rglob("*.py")
        for text in strings_in(path)
        if re.search(r"(?<![\w-])--[a-z{]|--$|`gaugebook [a-z]", text)
    ]
    assert found == []


@pytest.mark.parametrize(
    ("wording", "remedy", "words"),
    [
        (on_command_line, UNIT, "give --unit 'Gross=t'"),
        (on_command_line, ORDER, "give --date-order day-first or month-first"),
        (on_command_line, TRUST, "give --trust"),
        (on_command_line, FINDINGS, "run `gaugebook findings`"),
        (as_keyword, UNIT, "give units={'Gross': 't'}"),
        (as_keyword, TRUST, "give trust=True"),
        (over_http, UNIT, 'name in `layout` a saved layout that has `units = { "Gross" = "t" }`'),
        (over_http, TRUST, "send `trust=true` in the query"),
        (over_http, FINDINGS, "get /api/v1/findings"),
        (on_upload_page, ORDER, "choose under “Date order”"),
        (on_upload_page, TRUST, "tick “Accept implausible readings”"),
        (on_entry_form, TRUST, "tick “Trust it”"),
        (on_page, FINDINGS, "open the page “Findings”"),
        (in_inbox, TRUST, "run `gaugebook import` on the file with --trust"),
    ],
)
def test_a_remedy_in_the_words_of_each_way_in(wording, remedy, words):
    assert " ".join(wording(remedy)) == words


def test_remedies_with_one_purpose_are_alternatives():
    remedies = [ORDER, Remedy(Action.SITE_CONVENTION, "to say which", "date_order"), TRUST]
    assert with_remedies("it is unclear", remedies, on_upload_page) == (
        "it is unclear. To say which, choose under “Date order”; or set the date order in Set-up, under How "
        "files are written. If it is right, tick “Accept implausible readings”."
    )


def test_an_exception_names_keyword_arguments():
    error = RefusedError("Refused.", [Problem("too light", "a.csv", 2, "Gross", "24.5", (UNIT,))])
    assert str(error) == (
        "Refused.\n  a.csv, row 2, Gross: found '24.5'; too light. If it is in t, give units={'Gross': 't'}."
    )


def test_every_flag_that_is_named_for_an_import_exists():
    flags = {flag for parameter in typer.main.get_command(importing.app).params for flag in parameter.opts}
    for action in IMPORT_ACTIONS:
        assert on_command_line(Remedy(action, "")).rest.split()[0] in flags


@pytest.mark.parametrize(
    ("wording", "template", "actions"),
    [
        (on_upload_page, "upload", IMPORT_ACTIONS),
        (on_entry_form, "enter", [Action.TRUST, Action.AMEND, Action.REASON]),
    ],
)
def test_every_control_that_is_named_is_on_its_page(wording, template, actions):
    page = (ROOT / f"api/templates/pages/{template}.html").read_text(encoding="utf-8")
    for action in actions:
        rest = wording(Remedy(action, "")).rest
        assert "--" not in rest
        for label in re.findall("“(.+?)”", rest):
            assert f">{label}</label>" in page or f"'{label}'" in page


def test_an_awkward_heading_survives_the_shell_and_a_layout():
    heading = 'Driver\'s "net"'
    remedy = Remedy(Action.UNITS, "", heading, ("t",))
    assert shlex.split(on_command_line(remedy).rest) == ["--unit", f"{heading}=t"]
    line = in_inbox(remedy).rest.split("`")[1]
    assert layout_of(tomllib.loads(line)).units == {heading: "t"}


def test_a_commands_json_has_the_remedy_as_data(depot):
    problem = json.loads(depot.run("import", depot.csv(NO_UNIT), "--json").out)["problems"][0]
    assert "--unit 'Volume=UNIT'" in problem["message"]
    assert [(each["action"], each["subject"]) for each in problem["remedies"]] == [
        ("units", "Volume"),
        ("site_convention", "default_units"),
    ]


def test_a_request_is_told_of_a_saved_layout_and_an_upload_of_its_own_page(site):
    fault = site.client("gauger").post("/api/v1/files?name=a.csv", content=NO_UNIT).json()["errors"][0]
    assert "a saved layout that has `units" in fault["message"]
    assert (fault["remedies"][0]["action"], fault["remedies"][0]["subject"]) == ("units", "Volume")

    person, csrf = site.signed_in("gauger")
    page = person.post("/upload", data={"csrf": csrf}, files={"files": ("a.csv", NO_UNIT)}).text
    assert "choose its unit beside the column &#39;Volume&#39;" in page
    assert "--unit" not in page


def test_the_inbox_is_told_of_a_saved_layout(depot, tmp_path):
    inbox = tmp_path / "inbox"
    inbox.mkdir()
    (inbox / "a.csv").write_text(NO_UNIT)
    with Book.open(depot.book) as book:
        (arrival,) = empty_inbox(book, inbox, float("inf"), "test")
    assert 'save a layout that has `units = { "Volume" = "UNIT" }`' in arrival.refusal
