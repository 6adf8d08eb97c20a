"""Bad input: every problem listed, exit status 2, nothing written."""

import json

import pytest

from tests.books import DEPOT, TABLE


def test_every_problem_in_every_file_is_listed_by_row_and_column(depot):
    weighings = depot.write(
        "weighings.csv",
        """
        ticket,time,scale,from,to,product,gross_kg,tare_kg
        1,2026-03-01 10:00,WB,A,Buyer,diesel,39000,14000
        2,2026-02-30 10:00,WB,A,Buyer,deisel,heavy,14000

        3,2026-03-01 10:00,WB,A,Buyer,diesel,14000,39000
        ,2026-03-01 10:00,WB,A,A,diesel,NaN,-1
        """,
    )
    dips = depot.write("dips.csv", "time,tank,level_mm,temperature_c,density_kg_m3\n2026-03-01,Z,100,15,830")
    good = depot.csv("ticket,time,meter,mass_kg\n1,2026-03-01,IN,5")
    message = depot.refused("import", good, weighings, dips)
    assert "weighings.csv, row 3, product: found 'deisel'" in message
    assert "did you mean diesel?" in message
    problems = json.loads(depot.run("import", weighings, dips, "--json").out)["problems"]
    assert sorted((p["file"][0], p["row"], p["column"]) for p in problems) == [
        ("d", 2, "density_temperature_c"),
        ("d", 2, "tank"),
        ("d", 2, "time"),
        ("w", 3, "gross_kg"),
        ("w", 3, "product"),
        ("w", 3, "time"),
        ("w", 5, "gross_kg"),
        ("w", 6, "gross_kg"),
        ("w", 6, "tare_kg"),
        ("w", 6, "ticket"),
        ("w", 6, "to"),
    ]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("", "empty"),
        ("colour,shape\nred,round", "expected the columns of"),
        ("ticket,time,scale,from,to,product,gross_kg\n1,2026-03-01,WB,A,Buyer,diesel,9", "tare_kg"),
        ("time,tank,level_mm,level_mm,temperature_c\n2026-03-01 06:00,A,1,2,3", "level_mm"),
        ("time,tank,level_mm,temperature_c\n2026-03-01 06:00,A,1,2,3", "row 2"),
        ("time,tank,level_mm,temperature_c,watr_mm\n2026-03-01 06:00,A,9,2,3", "water_mm"),
        ("ticket,time,meter,volume_m3\n1,2026-03-01,IN,5", "temperature_c"),
        (
            "document,time,from,to,product,quantity,unit,basis\nD,2026-03-01,A,Buyer,diesel,5,t,15C",
            "vacuum or air",
        ),
    ],
)
def test_a_malformed_file(depot, text, said):
    assert said in depot.refused("import", depot.csv(text))


def test_a_missing_file_and_a_bad_period(depot):
    assert "absent.csv" in depot.refused("import", depot.folder / "absent.csv")
    assert "before it starts" in depot.refused("balance", "--from", "2026-03-02", "--to", "2026-03-01")
    assert "YYYY-MM-DD" in depot.refused("balance", "--from", "March", "--to", "2026-03-01")


def test_a_compensated_volume_is_not_compensated_again(desk):
    desk.init(DEPOT.replace('"mass"', '"volume15"'))
    assert "twice" in desk.refused(
        "import", desk.csv("ticket,time,meter,volume_m3,temperature_c\n1,2026-03-01,IN,5,25")
    )


def test_every_problem_in_a_site_file_is_listed(desk):
    desk.write("table.csv", TABLE + "11000,9000\n12000,x")
    site = (
        DEPOT.replace('"UTC"', '"Mars/Olympus"')
        .replace("price_per_t = 700", "price_per_tonne = 700")
        .replace('to = "A"', 'to = "AA"')
        .replace('budget = "gauge"', 'budget = "gage"')
        .replace("exact = []", 'exact = [{ input = "temperature", random = "1 %" }]')
    ) + "[units.Buyer]"
    message = desk.refused("init", desk.write("site.toml", site))
    for said in (
        "site.timezone: found 'Mars/Olympus'",
        "did you mean price_per_t?",
        "meters.IN.to: found 'AA'",
        "did you mean gauge?",
        "a temperature error cannot be in %",
        "units.Buyer",
        "table.csv, row 4",
        "table.csv, row 5",
    ):
        assert said in message
    assert not desk.book.exists()


@pytest.mark.parametrize(
    "site", ["[site", "", "tanks = 3\nsite = 1", '[tanks]\nA = "x"\n[meters.M]\nfrom = []']
)
def test_a_site_file_of_the_wrong_shape(desk, site):
    assert "site.toml" in desk.refused("init", desk.write("site.toml", site))
