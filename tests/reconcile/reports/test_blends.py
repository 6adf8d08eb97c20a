"""Blends by component, against figures worked by hand. A millimetre in any tank is a cubic metre."""

from math import hypot

import openpyxl
import pytest

from tests.api.serving import serving

HELD = {"A": ("reformate", 800), "A2": ("reformate", 800), "B": ("naphtha", 700), "C": ("ether", 750)}
HELD |= {"P": ("petrol", 760)}
LOG = "transfer,started,time,from,to,movement\n"
TICKETS = "ticket,started,time,meter,from,to,product,mass_kg,movement\n"


def site(recipe=""):
    text = '[site]\nname = "Blender"\ntimezone = "UTC"\n[units.Header]\n[parties]\nBuyer = "customer"\n'
    for name, density in dict(HELD.values()).items():
        text += f'[products.{name}]\nfamily = "refined"\ndensity15_kg_m3 = {density}\n'
    text += recipe + "\n"
    for tank, (name, _) in HELD.items():
        text += f'[tanks.{tank}]\nproduct = "{name}"\ntable = "table.csv"\nbudget = "gauge"\n'
        text += f'[meters.M{tank}]\nmeasures = "mass"\nbudget = "meter"\n'
    budgets = (
        'gauge = [{ input = "level", random = "1 mm" }]\nmeter = [{ input = "reading", systematic = "1 %" }]'
    )
    return f"{text}[budgets]\n{budgets}\n"


def metered(*tickets):
    """Return a file of tickets, each as its start and end (day and hour), from, to, tonnes and movement."""
    lines = [
        f"{n},2026-03-{started}:00,2026-03-{ended}:00,M{source if source in HELD else 'P'},{source},{to},"
        f"{HELD.get(source, HELD['P'])[0]},{1000 * tonnes},{movement}"
        for n, (started, ended, source, to, tonnes, movement) in enumerate(tickets)
    ]
    return TICKETS + "\n".join(lines)


def logged_blend(desk, recipe="", movement=""):
    """A gives 3,000 m³ and B 1,000 m³ to P on 1 March. Only 3,900 m³ arrive."""
    desk.init(site(recipe))
    for tank, levels in {"A": (9000, 6000), "B": (9000, 8000), "P": (1000, 4900)}.items():
        desk.dips(tank, HELD[tank][1], d1=levels[0], d2=levels[1])
    desk.load(
        LOG + "".join(f"T{tank},2026-03-01 08:00,2026-03-01 16:00,{tank},P,{movement}\n" for tank in "AB")
    )
    return {row["component"]: row for row in desk.over("blends", 1)}


def masses_t(desk, first, last=None):
    found = {}
    for row in desk.over("blends", first, last):
        found.setdefault(row["blend"], {})[row["from"]] = row["mass_kg"] / 1e3
    return list(found.values())


@pytest.mark.parametrize("movement", ["", "B-17"])
@pytest.mark.long
def test_a_logged_blend_has_its_components_shares_and_density(desk, movement):
    rows = logged_blend(desk, movement=movement)
    main = rows["reformate"]
    assert (main["mass_kg"], rows["naphtha"]["mass_kg"], main["blend_mass_kg"]) == (2400e3, 700e3, 3100e3)
    assert (main["product"], main["to"], main["from"], main["refs"]) == ("petrol", ["P"], "A", ["TA"])
    assert (main["pct_of_mass"], main["pct_of_volume"]) == pytest.approx((2400 / 31, 75))
    assert (main["blend_density15_kg_m3"], main["recipe_pct"]) == (775, None)
    # Two dips of 1 mm each. A share of s errs by (1 - s) of its own error and s of the other's.
    u_pct = 100 * hypot(700 / 3100 * hypot(800, 800), 2400 / 3100 * hypot(700, 700)) / 3100e3
    assert (main["u_kg"], main["u_pct"]) == pytest.approx((hypot(800, 800), u_pct))
    assert main["blend"] == movement or main["blend"].startswith("P@2026-03-01")
    assert desk.over("blends", 2) == []


@pytest.mark.long
def test_a_recipe_is_set_against_the_actual_blend_on_every_way_in(desk):
    rows = logged_blend(
        desk, 'recipe_pct = { reformate = 70, naphtha = 25, ether = 5 }\nrecipe_basis = "volume"'
    )
    assert {name: (row["recipe_pct"], row["off_recipe_pct"]) for name, row in rows.items()} == {
        "reformate": (70, 5),
        "naphtha": (25, 0),
        "ether": (5, -5),
    }
    period = "--from", "2026-03-01", "--to", "2026-03-01"
    assert "-5.00" in desk.run("blends", *period).out
    assert desk.json("sql", "SELECT sum(mass_kg) AS kg FROM blends") == [{"kg": 3100e3}]
    desk.run("report", desk.folder / "day.xlsx", *period)
    sheet = openpyxl.load_workbook(desk.folder / "day.xlsx")["Blends"]
    assert [row[5:8] for row in sheet.values][1] == ("reformate", "A", 2400)
    with serving(desk) as running:
        assert "petrol into P" in running.signed_in("auditor")[0].get("/production/blends").text


@pytest.mark.parametrize(
    ("recipe", "message"),
    [("{ reformate = 70, naphtha = 20 }", "comes to 90"), ("{ reformat = 100 }", "did you mean reformate?")],
)
def test_a_wrong_recipe_is_refused(desk, recipe, message):
    desk.write("table.csv", "level_mm,volume_m3\n0,0\n10000,10000\n")
    assert message in desk.refused("init", desk.write("site.toml", site(f"recipe_pct = {recipe}")))


def test_a_header_blends_what_enters_it_and_is_no_process_unit(desk):
    flows = ("A", "Header", 600), ("B", "Header", 400), ("Header", "P", 995)
    desk.init(site()).load(metered(*(("01 08", "01 16", *each, "") for each in flows)))
    assert [
        (row["through"], row["to"], row["product"], row["pct_of_mass"]) for row in desk.over("blends", 1)
    ] == [
        ("Header", ["P"], "petrol", 60),
        ("Header", ["P"], "petrol", 40),
    ]
    assert {row["junction"] for row in desk.over("yields", 1)} == {True}


def test_a_unit_that_makes_two_products_is_no_blender(desk):
    flows = ("A", "Header", 600), ("B", "Header", 400), ("Header", "P", 900), ("Header", "C", 100)
    desk.init(site()).load(metered(*(("01 08", "01 16", *each, "") for each in flows)))
    assert desk.over("blends", 1) == []


def test_transfers_that_follow_each_other_are_no_blend_though_their_times_overlap(desk):
    desk.init(site()).load(
        metered(("01 02", "01 09", "A", "P", 600, ""), ("01 08", "01 16", "B", "P", 400, ""))
    )
    assert desk.over("blends", 1) == []


@pytest.mark.long
def test_a_component_with_no_figure_leaves_no_shares(desk):
    desk.init(site()).dips("A", d1=9000, d2=6000)
    desk.load(LOG + "".join(f"T{tank},2026-03-01 08:00,2026-03-01 16:00,{tank},P,\n" for tank in "AB"))
    main, lacking = desk.over("blends", 1)
    assert (main["mass_kg"], main["pct_of_mass"], main["blend_mass_kg"]) == (2400e3, None, None)
    assert (lacking["mass_kg"], lacking["incomplete_because"][:3]) == (None, "TB:")


@pytest.mark.long
def test_a_blend_over_several_days_with_a_change_of_tank_is_whole_on_its_last_day(desk):
    tickets = [
        ("01 20", "03 02", "A", "P", 500),
        ("03 02", "05 04", "A2", "P", 100),
        ("01 20", "05 06", "B", "P", 400),
    ]
    desk.init(site("recipe_pct = { reformate = 58, naphtha = 42 }")).load(
        metered(*((*each, "") for each in tickets))
    )
    assert (masses_t(desk, 1, 4), masses_t(desk, 5)) == ([], [{"A": 500, "B": 400, "A2": 100}])
    first = desk.over("blends", 5)[0]
    assert (first["started"], first["off_recipe_pct"]) == ("2026-03-01T20:00:00Z", pytest.approx(2))


@pytest.mark.long
def test_a_batch_id_joins_components_that_run_days_apart(desk):
    desk.init(site())
    for tank, levels in {"A": (9000, 6000, 6000), "B": (9000, 9000, 8000)}.items():
        desk.dips(tank, HELD[tank][1], d1=levels[0], d2=levels[1], d8=levels[1], d9=levels[2])
    desk.load(
        LOG + "TA,2026-03-01 08:00,2026-03-01 16:00,A,P,B-1\nTB,2026-03-08 08:00,2026-03-08 16:00,B,P,B-1"
    )
    assert (masses_t(desk, 1), masses_t(desk, 8)) == ([], [{"A": 2400, "B": 700}])
