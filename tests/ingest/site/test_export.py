"""`site export` writes files that describe the same site."""

import tomllib
from pathlib import Path

import pytest

from tests.books import DEPOT, TABLE

FIXTURES = Path(__file__).parents[3] / "fixtures"
SHIP = """
[ships."Au/rora"]
tables_starboard_list = "negative"
tanks.1P.table = "ullage.csv"
tanks.1P.trim_corrections = "trim.csv"
tanks.1P.list_corrections = "list.csv"
tanks.1P.shell_factors = "shell.csv"

[tanks."../B"]
product = "diesel"
table = "both.csv"
aliases = ["B"]
roof = { weight_in_air_kg = 9000, critical_zone_mm = [100, 300] }

[tanks.C]
product = "diesel"
table = "both.csv"
"""
TABLES = {
    "ullage": "Ullage (cm),Volume (L)\n0,900125\n50,450250\n100,1125\n",
    "trim": "ullage_mm,-1,0,1.125\n0,-1.25,0,2.5\n1000,,0,3.125\n",
    "list": "ullage_mm,1 P,0,1 S\n0,-4,0,4\n1000,-2,0,2\n",
    "shell": "temperature_c,factor\n-160,0.9951\n20,1.0\n",
    "both": "Tank,Level (m),Volume (bbl)\nB,0,0\nB,10,7000\nC,0,0\nC,10,9000\n",
}


def changes_on_applying_its_export(desk, folder):
    desk.json("site", "export", folder)
    return desk.json("site", "apply", folder / "site.toml", "--from", "2026-04-01", "--reason", "r")[
        "changes"
    ]


@pytest.mark.parametrize("site", ["harbour", "terminal", "refinery"])
def test_a_sample_site_comes_back_unchanged(desk, tmp_path, site):
    desk.json("init", FIXTURES / site / "site.toml")
    assert changes_on_applying_its_export(desk, tmp_path / "out") == []


@pytest.mark.parametrize("conventions", ["", '[files]\ndecimal_mark = ","\ndefault_units = ["L", "cm"]\n'])
def test_tables_in_other_units_and_shared_files_come_back_unchanged(desk, tmp_path, conventions):
    comma = {name: text.replace(",", ";").replace(".", ",") for name, text in TABLES.items()}
    desk.init(DEPOT + SHIP + conventions, **(comma if conventions else TABLES))
    assert changes_on_applying_its_export(desk, tmp_path / "out") == []
    assert (
        tmp_path / "out/ullage.csv"
    ).read_text() == "ullage_mm,volume_m3\n0,900.125\n500,450.25\n1000,1.125\n"
    assert len(list((tmp_path / "out").iterdir())) == 8


def test_it_is_the_site_of_today_and_replaces_no_file(depot, tmp_path):
    depot.apply(DEPOT.replace("price_per_t = 500", "price_per_t = 510"), 5)
    later = depot.write("later.toml", DEPOT.replace("price_per_t = 500", "price_per_t = 999"))
    depot.json("site", "apply", later, "--from", "2099-01-01", "--reason", "r")
    out = tmp_path / "out"
    assert "changes again on 2099-01-01" in depot.run("site", "export", out).err
    assert tomllib.loads((out / "site.toml").read_text())["products"]["diesel"]["price_per_t"] == 510
    assert (out / "table.csv").read_text() == TABLE
    assert "exists already" in depot.refused("site", "export", out, "--on", "2026-03-01")
