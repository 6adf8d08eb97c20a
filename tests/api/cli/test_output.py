"""What commands print fits the terminal, and loses no figure in doing so."""

import re
from collections import Counter

import pytest
from rich.cells import cell_len

from api.cli.output import print_table
from tests.books import Desk

DAYS = "--from 2026-03-02 --to 2026-03-03"
PERIOD_COMMANDS = "balance quantities movements stock deliveries flows losses sensitivity statement reconcile"
READING = "family=refined volume_m3=100 temperature_c=25 density15_kg_m3=835"
COMMANDS = [
    *(f"{command} {DAYS}" for command in PERIOD_COMMANDS.split()),
    f"balance --volume {DAYS}",
    f"quantities --base 60F {DAYS}",
    f"explain site {DAYS}",
    f"diff --since 1 {DAYS}",
    "explain document INV-412",
    "history document INV-412",
    "history T-1",
    "findings --all",
    "verify",
    "replay",
    f"calc convert {READING}",
    f"calc budget {READING} --draws 1000",
    "calc compare --volume-m3 500 --diameter-m 20 --density15-kg-m3 835",
    "calc table",
    "balance --from never --to 2026-03-03",
]


@pytest.fixture(scope="module")
def harbour(tmp_path_factory):
    desk = Desk(tmp_path_factory.mktemp("harbour")).harbour()
    desk.findings(2, 3)
    return desk


def figures_in(text):
    return Counter(re.findall(r"[-±]?\d[\d,]*(?:\.\d+)?", text))


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.long
def test_a_command_fits_80_columns_with_every_figure(harbour, command, monkeypatch):
    wide = harbour.run(*command.split())
    assert wide.status == (2 if "never" in command else 0), wide.err
    monkeypatch.setenv("COLUMNS", "80")
    narrow = harbour.run(*command.split())
    assert [line for line in (narrow.out + narrow.err).splitlines() if cell_len(line) > 80] == []
    assert figures_in(wide.out) <= figures_in(narrow.out)


@pytest.fixture
def printed(monkeypatch, capsys):
    def lines_at(width, *table, **options):
        monkeypatch.setenv("COLUMNS", str(width))
        print_table("Title", *table, **options)
        return [line for line in capsys.readouterr().out.splitlines()[2:] if "─" not in line]

    return lines_at


def test_headings_wrap_first_and_then_panels_repeat_the_key_and_keep_a_margin_by_its_figure(printed):
    table = ["Tank", ">Opening stock", ">Loss", ">±"], [["T-1", "1,000.000", "12.500", "±3.000"]]
    assert printed(40, *table) == [
        "Tank  Opening stock    Loss       ±",
        "T-1       1,000.000  12.500  ±3.000",
    ]
    assert printed(31, *table) == [
        "        Opening",
        "Tank      stock    Loss       ±",
        "T-1   1,000.000  12.500  ±3.000",
    ]
    assert printed(30, *table) == [
        "Tank  Opening stock",
        "T-1       1,000.000",
        "",
        "Tank    Loss       ±",
        "T-1   12.500  ±3.000",
    ]


def test_text_wraps_between_words(printed):
    rows = [["T-1", "the gauge has not moved for 1,200.5 hours"]]
    assert printed(36, ["Tank", "Note"], rows) == [
        "Tank  Note",
        "T-1   the gauge has not moved for",
        "      1,200.5 hours",
    ]


def test_rows_that_nothing_tells_apart_are_numbered_and_a_long_table_is_paged(printed):
    lines = printed(20, [">In", ">Out"], [["1,000,000.0", "2,000,000.0"]] * 41)
    assert lines[-5:] == ["Row           In", " 41  1,000,000.0", "", "Row          Out", " 41  2,000,000.0"]


@pytest.mark.parametrize("rows", [[], [["油槽" * 30, "x" * 200, "1.5"], None, ["", "", "2.5"]]])
def test_odd_tables_fit_too(printed, rows):
    lines = printed(40, ["Name of the tank " * 3, "Note", ">Loss"], rows)
    assert max(map(cell_len, lines)) <= 40
    assert "".join(lines).count("x") == 200 * bool(rows)
