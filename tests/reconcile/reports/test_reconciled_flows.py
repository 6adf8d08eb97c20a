"""Reconciled flows, from the site file to the command's answer."""

import pytest

from tests.books import DEPOT, TANK_B
from tests.reconcile.statistics.published import read_network

HEAD = """
[site]
name = "Net"
timezone = "UTC"
[products.oil]
family = "refined"
density15_kg_m3 = 800
[parties]
ENV = "trader"
"""


def network(desk, streams):
    """Each stream is an id, its ends, a measured value in tonnes or None, and its standard uncertainty."""
    units = sorted({end for _, *ends, _, _ in streams for end in ends} - {"ENV"})
    site = HEAD + "".join(f'[units."{unit}"]\n' for unit in units)
    for name, source, destination, value, _ in streams:
        site += f'[meters."{name}"]\nmeasures = "mass"\nfrom = "{source}"\nto = "{destination}"\n'
        site += f'product = "oil"\nbudget = "{name}"\n'
        site += 'books = "nothing"\n' * (value is None)
    site += "[budgets]\n" + "".join(
        f'"{name}" = [{{ input = "reading", random = "{1e3 * u:f} kg" }}]\n' for name, *_, u in streams
    )
    tickets = [
        f"1,2026-03-01 12:00,{name},{1e3 * value}" for name, _, _, value, _ in streams if value is not None
    ]
    desk.init(site).load("\n".join(["ticket,time,meter,mass_kg", *tickets]))
    return {row["stream"]: row for row in desk.over("flows", 1)}


def test_two_meters_in_series_give_their_weighted_mean_and_the_books_keep_the_readings(desk):
    flows = network(desk, [("a", "ENV", "J", 100, 1), ("b", "J", "ENV", 105, 2)])
    for row in flows.values():
        assert (row["reconciled_kg"], row["u_reconciled_kg"]) == pytest.approx((101_000, 1e3 * 0.8**0.5))
    assert (flows["b"]["measured_kg"], flows["b"]["u_kg"], flows["b"]["from"]) == (105_000, 2_000, "J")
    assert [flows[name]["detectability"] for name in "ab"] == pytest.approx([0.2**0.5, 0.8**0.5])
    assert desk.balance(1)["unit:J"]["loss_kg"] == -5_000


def test_unmetered_lines_are_estimated_where_they_can_be_and_a_negative_one_is_flagged(desk):
    streams = [("in", "ENV", "J", 100, 1), ("out", "J", "ENV", 103, 1), ("spill", "J", "K", None, 1)]
    flows = network(desk, [*streams, ("left", "K", "ENV", None, 1), ("right", "K", "ENV", None, 1)])
    assert (flows["spill"]["class"], flows["spill"]["measured_kg"], flows["spill"]["negative"]) == (
        "observable",
        None,
        True,
    )
    assert (flows["spill"]["reconciled_kg"], flows["spill"]["u_reconciled_kg"]) == pytest.approx(
        (-3_000, 1e3 * 2**0.5)
    )
    assert (flows["left"]["class"], flows["left"]["reconciled_kg"]) == ("unobservable", None)
    assert flows["in"]["class"] == "nonredundant"
    assert desk.balance(1)["unit:J"]["verdict"] == "unchecked"
    assert desk.findings(1) == []
    assert "NEGATIVE" in desk.run("flows", "--from", "2026-03-01", "--to", "2026-03-01").out


def test_a_tanks_stocks_are_reconciled_with_its_flows(depot):
    depot.dips(d1=1000, d2=1000)
    depot.tickets("IN", d1_1200=803_000)
    depot.tickets("OUT", d1_1300=800_000)
    flows = {row["stream"]: row["reconciled_kg"] for row in depot.over("flows", 1)}
    share = 3_000 / (803**2 + 3 * 800**2)
    assert flows == pytest.approx(
        {"IN": 803_000 - share * 803**2, "A opening stock": 800_000 - share * 800**2}
        | dict.fromkeys(("OUT", "A closing stock"), 800_000 + share * 800**2)
    )


def test_a_silent_totalizer_is_estimated_from_the_dips_and_an_undipped_tank_checks_nothing(depot):
    depot.dips(d1=1000, d2=900, d3=800)
    depot.totals("OUT", d1=0, d2=80_000)
    [gap] = [row for row in depot.over("flows", 2) if row["stream"] == "OUT"]
    assert (gap["measured_kg"], gap["reconciled_kg"]) == (None, pytest.approx(80_000))
    [gap] = [row for row in depot.over("flows", 3) if row["stream"] == "OUT"]
    assert gap["class"] == "unobservable"


def test_a_period_with_nothing_in_it(desk):
    assert desk.init(DEPOT).over("flows", 1) == []
    assert desk.over("flows", 1, 1, "--faults")["p_value"] is None


def test_the_faulty_meter_leads_and_faults_that_look_alike_are_shown_together(desk):
    network(
        desk,
        [
            ("a", "ENV", "J", 100, 0.5),
            ("b", "J", "K", 110, 0.5),
            ("c", "K", "L", 100, 0.5),
            ("d", "L", "ENV", 92, 0.5),
        ],
    )
    found = desk.over("flows", 1, 1, "--faults")
    groups = {
        frozenset(fault["suspect"] for fault in each["alike"]): each
        for each in found["explanations"]
        if each["probability"] > 0.5
    }
    assert set(groups) == {frozenset("b"), frozenset(("L", "d"))}
    assert groups[frozenset("b")]["alike"][0]["size_kg"] == pytest.approx(10_000)
    assert found["p_value"] < 1e-9


@pytest.mark.parametrize("name", ["narasimhan_bypass", "rosenberg_recycle", "serth_heenan_steam"])
def test_a_published_network_as_a_site_gives_its_listed_flows(desk, name):
    file = read_network(name)[0]
    case = [each for each in file["cases"] if "x" in each["expect"]][-1]
    measured = case.get("measured") or [each["measured"] for each in file["streams"]]
    streams = [
        (each["id"], each["from"], each["to"], value, each["sigma"])
        for each, value in zip(file["streams"], measured, strict=True)
    ]
    flows = network(desk, streams)
    expected = [
        None if value is None else pytest.approx(1e3 * value, abs=1e3 * case["tolerance"])
        for value in case["expect"]["x"]
    ]
    assert [flows[stream[0]]["reconciled_kg"] for stream in streams] == expected


def test_a_stated_hold_up_takes_its_share_of_the_imbalance(desk):
    site = HEAD + "[units.J]\nholdup_t = 2\n"
    for name, source, destination in (("a", "ENV", "J"), ("b", "J", "ENV")):
        site += f'[meters.{name}]\nmeasures = "mass"\nfrom = "{source}"\nto = "{destination}"\n'
        site += 'product = "oil"\nbudget = "m"\n'
    desk.init(site + '[budgets]\nm = [{ input = "reading", random = "1 t" }]\n')
    desk.tickets("a", d1_1200=100_000)
    desk.tickets("b", d1_1200=105_000)
    flows = {row["stream"]: row for row in desk.over("flows", 1)}
    # The variances are 1, 1 and 2 × 2² t², and share the 5 t between them.
    assert {name: row["reconciled_kg"] for name, row in flows.items()} == pytest.approx(
        {"a": 100_500, "b": 104_500, "J rise in hold-up": -4_000}
    )
    assert not flows["J rise in hold-up"]["negative"]
    assert desk.over("flows", 1, 1, "--faults")["chi_square"] == pytest.approx(25 / 10)


def test_a_built_in_hold_up_widens_the_test_as_it_does_the_verdict(desk):
    flows = network(desk, [("a", "ENV", "J", 10_000, 1), ("b", "J", "ENV", 9_970, 1)])
    assert [row["reconciled_kg"] for row in flows.values()] == pytest.approx([9_985_000] * 2)
    found = desk.over("flows", 1, 1, "--faults")
    assert (found["chi_square"], found["explanations"]) == (pytest.approx(30**2 / (2 + 2 * 20**2)), [])


def test_a_loss_in_a_tank_that_sizes_a_flow_is_put_to_its_envelope(desk):
    desk.init(DEPOT + TANK_B)
    desk.dips(d1=5000, d2=3900)
    desk.dips("B", d1=1000, d2=2000)
    desk.load("transfer,started,time,from,to\nT1,2026-03-01 08:00,2026-03-01 14:00,A,B")
    found = desk.over("flows", 1, 1, "--faults")
    [group] = found["explanations"]
    for fault in group["alike"]:
        assert {fault["suspect"], *fault["checked_with"]} == {"A", "B"}
        assert (fault["fault"], fault["size_kg"]) == ("loss", pytest.approx(80_000))
    # Four dips of 800 kg each, in one balance.
    assert (found["degrees_of_freedom"], found["chi_square"]) == (1, pytest.approx(50**2))


def test_a_meter_lined_up_to_two_tanks_is_one_suspect(desk):
    desk.init(DEPOT + TANK_B)
    desk.dips(d1=1000, d2=2000)
    desk.dips("B", d1=1000, d2=3000)
    desk.load("ticket,time,meter,to,mass_kg\n1,2026-03-01 08:00,IN,A,816000\n2,2026-03-01 16:00,IN,B,1632000")
    [fault] = desk.over("flows", 1, 1, "--faults")["explanations"][0]["alike"]
    assert (fault["suspect"], fault["from"], fault["to"]) == ("IN", "Seller", None)
    assert fault["size_kg"] == pytest.approx(48_000)
