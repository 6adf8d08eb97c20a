"""Small invented plants, one for each habit of a real refinery. A millimetre of level is 0.8 t in all of them."""

import math
from pathlib import Path

import pytest

from tests.books import DEPOT, TANK_B, Desk

CASES = Path(__file__).parents[4] / "fixtures" / "movement-cases"


class Case:
    """A case's book, with each day's balances in tonnes, its booked movements, and all its findings."""

    def __init__(self, folder, name, last_day):
        self.desk = desk = Desk(folder)
        desk.json("init", CASES / name / "site.toml")
        desk.json("import", *sorted((CASES / name).glob("*.csv")))
        span = "--from", "2026-03-01", "--to", f"2026-03-{last_day:02}"
        self.rows = desk.json("sql", "SELECT * FROM balances ORDER BY day", *span)
        self.booked_t = {
            row["movement"]: row["mass_kg"] / 1e3 for row in desk.json("movements", *span) if row["booked"]
        }
        desk.json("reconcile", *span)
        self.findings = desk.json("findings", "--all")
        self.alarms = [row for row in self.findings if row["severity"] == "alarm"]

    def daily(self, scope, member):
        return [row[member] for row in self.rows if row["scope"] == scope]

    def daily_t(self, scope, line):
        return [round(kg / 1e3, 2) for kg in self.daily(scope, f"{line}_kg")]


SOUND = {
    "hourly-gauge": (2, {("tank:A", "in"): [0, 1600], ("tank:A", "closing"): [800, 2400]}),
    "line-up": (3, {("tank:A", "in"): [2400, 800, 0], ("tank:B", "in"): [0, 1600, 2400]}),
    "line-up-header": (3, {("tank:A", "in"): [2400, 800, 0], ("unit:H", "out"): [2400] * 3}),
    "line-up-not-named": (3, {("tank:A", "in"): [2400, 800, 0], ("site", "purchases"): [2400] * 3}),
    "chain": (
        1,
        {("tank:B", "in"): [480], ("tank:C", "in"): [400], ("tank:D", "in"): [320], ("tank:E", "in"): [240]},
    ),
    "log-time-off": (1, {("tank:A", "out"): [1600], ("tank:C", "in"): [800]}),
    "logged-transfer": (1, {("tank:B", "in"): [800]}),
    "open-movement": (2, {("tank:B", "in"): [0, 800]}),
    "overlapping-log": (1, {("site", "purchases"): [640], ("tank:C", "in"): [320]}),
    "settling-water": (3, {("tank:A", "closing"): [12_736] * 3}),
    "ship-over-midnight": (2, {("site", "purchases"): [4000, 4000]}),
    "stale-density": (4, {("tank:A", "closing"): [4000, 8100, 8100, 8100]}),
    "ticket-over-midnight": (3, {("site", "purchases"): [0, 4000, 4000]}),
    "transfer-over-midnight": (2, {("tank:A", "out"): [800, 800]}),
    "unit-feed-for-days": (3, {("site", "feed"): [800] * 3}),
}
ENVELOPES = {
    "chain": ["tank:B", "tank:C", "tank:D", "tank:E"],
    "logged-transfer": ["tank:B"],
    "transfer-over-midnight": ["tank:B"],
    "unit-feed-for-days": ["unit:U"],
}


@pytest.mark.parametrize("name", SOUND)
@pytest.mark.long
def test_a_sound_plant_loses_nothing_on_any_day(tmp_path, name):
    last_day, expected_t = SOUND[name]
    case = Case(tmp_path, name, last_day)
    assert {line: case.daily_t(*line) for line in expected_t} == expected_t
    assert {(round(row["loss_kg"] / 10), row["verdict"]) for row in case.rows} == {(0, "ok")}
    if name in ENVELOPES:
        assert case.daily("tank:A", "checked_with") == [ENVELOPES[name]] * last_day
    if name == "logged-transfer":
        # The gauges give 2,800 kg. The tables' errors by level, worked out by hand, give 1,611 kg at A and 330 at B.
        assert 2 * case.daily("site", "u_kg")[0] == pytest.approx(2 * math.hypot(2800, 1611, 330), abs=50)
    if name == "open-movement":
        assert case.booked_t == {"T1": 800}
    told = [(row["kind"], row["suspects"]) for row in case.findings]
    assert told == [("unnamed_line_up", ["FM"])] * (name == "line-up-not-named")


@pytest.mark.parametrize("name", ["blend", "running-gauge"])
@pytest.mark.long
def test_a_loss_among_unmetered_movements_is_the_envelopes(tmp_path, name):
    case = Case(tmp_path, name, 1)
    assert (case.daily_t("site", "loss"), case.daily("site", "verdict")) == ([80], ["loss"])
    tanks = [row for row in case.rows if row["scope"].startswith("tank:")]
    assert {
        (row["envelope_loss_kg"], row["envelope_verdict"], len(row["checked_with"])) for row in tanks
    } == {(80_000, "loss", len(tanks) - 1)}
    [alarm] = case.alarms
    assert alarm["loss_kg"] == pytest.approx(80_000, abs=1000)
    shown = case.desk.run("balance", "--from", "2026-03-01", "--to", "2026-03-01").out
    assert shown.count("loss in envelope") == len(tanks) - 1


@pytest.mark.long
def test_a_cargo_does_not_rest_on_a_guess_about_the_feed(tmp_path):
    case = Case(tmp_path, "line-up-inflates-cargo", 1)
    assert (case.daily_t("site", "purchases"), case.daily_t("site", "loss")) == ([8000], [0])
    [note] = [row for row in case.findings if row["kind"] == "tank_figure_passed_over"]
    assert "BL1" in note["text"]


@pytest.mark.long
def test_explain_names_the_readings_that_sized_each_part(tmp_path):
    desk = Case(tmp_path, "transfer-over-midnight", 2).desk
    parts = desk.json("explain", "transfer", "T1")["parts"]
    assert [(row["mass_kg"], row["reading_before"][8:13], row["reading_after"][8:13]) for row in parts] == [
        (800_000, "01T17", "02T00"),
        (800_000, "02T00", "02T07"),
    ]
    assert (
        desk.json("explain", parts[0]["reading_after_position"])["ref"]
        == f"{parts[0]['sized_at']}@2026-03-02T00:00:00Z"
    )
    shown = " ".join(desk.run("explain", "tank:A", "--from", "2026-03-01", "--to", "2026-03-01").out.split())
    assert "readings at 2026-03-01" in shown
    assert "Judged together" in shown


def test_the_manuals_worked_day(desk):
    tanks = "".join(TANK_B.replace("B]", f"{name}]") for name in "BC")
    desk.init(
        DEPOT
        + tanks
        + '[meters.FM]\nmeasures = "mass"\nfrom = "Seller"\nproduct = "diesel"\nbudget = "meter"'
    )
    for tank, levels_mm in (
        ("A", {"d2": 5000, "d3": 8000}),
        ("B", {"d2": 1000, "d2_1200": 1900, "d3": 1400}),
        ("C", {"d2": 2000, "d3": 4590}),
    ):
        desk.dips(tank, density="", **levels_mm)
    desk.totals("FM", d2=0, d3=2_400_000)
    desk.load(
        "sample,time,of,density15_kg_m3\nS,2026-03-01 00:00,diesel,800",
        "ticket,started,time,meter,mass_kg,density15_kg_m3\n1,2026-03-02 18:00,2026-03-03 06:00,IN,8200000,820",
        """
        transfer,started,time,from,to,meter
        1,2026-03-02 00:00,2026-03-02 08:00,Seller,B,FM
        2,2026-03-02 08:00,,Seller,C,FM
        3,2026-03-02 14:00,2026-03-02 18:00,B,C,
        """,
    )
    day = desk.balance(2)
    manual = (CASES.parents[1] / "docs" / "books.md").read_text(encoding="utf-8")
    for label, scope in (("A", "tank:A"), ("B", "tank:B"), ("C", "tank:C"), ("Site", "site")):
        lines = ("opening", "in", "out", "closing", "loss")
        assert (
            " | ".join([f"| {label}", *(f"{round(day[scope][f'{line}_kg'] / 1e3):,}" for line in lines)])
            + " |"
            in manual
        )
    assert day["tank:B"]["checked_with"] == ["tank:C"]
