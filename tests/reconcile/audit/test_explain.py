import hashlib
import math

import polars as pl
import pytest

from tests.books import DEPOT, HARBOUR, Desk

DAYS = "--from", "2026-03-02", "--to", "2026-03-03"


@pytest.fixture(scope="module")
def harbour(tmp_path_factory):
    return Desk(tmp_path_factory.mktemp("harbour")).harbour()


@pytest.mark.parametrize("scope", ["site", "tank:T-2", "product:diesel"])
@pytest.mark.long
def test_a_balances_measurements_add_up_to_its_lines_and_its_sources_to_its_uncertainty(harbour, scope):
    explained = harbour.over("explain", 2, 2, scope)
    for line in ("opening", "in", "out", "closing"):
        counted_kg = sum(row["counted_kg"] for row in explained["measurements"] if row["line"] == line)
        assert counted_kg == pytest.approx(explained["balance"][f"{line}_kg"], abs=0.002)
    sizes = [row["u_kg"] for row in explained["budget"]]
    assert sizes == sorted(sizes, reverse=True)
    assert math.hypot(*sizes) == pytest.approx(explained["balance"]["u_kg"])


def test_a_stock_shows_the_load_that_was_rolled_back_into_it(harbour):
    closing = harbour.over("explain", 2, 2, "tank:T-2", "--line", "closing")["measurements"]
    assert [(row["ref"], round(row["counted_kg"], 1)) for row in closing] == [
        ("R-5003", 26413.9),
        ("T-2@2026-03-03T04:20:00Z", 412140.2),
    ]


@pytest.mark.long
def test_a_measurement_leads_to_its_file_row_sample_table_and_factors(harbour):
    dip = harbour.json("explain", "tank_dip", "T-1@2026-03-03T04:00:00Z")
    assert (
        dip["source"].items()
        >= {
            "file": "tank_dips.csv",
            "row": 4,
            "sha256": hashlib.sha256((HARBOUR / "tank_dips.csv").read_bytes()).hexdigest(),
        }.items()
    )
    in_force = {row["what"]: row for row in dip["in_force"]}
    assert in_force["table"]["which"].startswith("T-1.csv")
    # The last hour of FM-1's twelve came in after the sample: 35.1 m³ of 2,489.
    sampled, metered = (row for row in dip["in_force"] if row["what"] == "density")
    assert harbour.json("explain", sampled["position"])["ref"] == "S-103"
    assert metered["which"] == "1.41% by volume: 836.4, as stated by FM-1"
    steps = {row["step"]: row["value"] for row in dip["steps"]}
    assert steps["Product, without free water"] * steps["Volume correction factor"] * steps[
        "Density at 15 °C"
    ] == pytest.approx(2072740.9, abs=0.1)
    assert (dip["budget"][0]["input"], dip["quantity"]["u_kg"]) == ("table", pytest.approx(2491.48, rel=1e-3))
    assert "Meter factor" in harbour.run("explain", "meter_total", "FM-1@2026-03-02 18:00").out


@pytest.mark.long
def test_a_finding_leads_to_its_balance(harbour):
    [alarm] = [row for row in harbour.findings(2, 3) if row["severity"] == "alarm"]
    assert "000734" in harbour.run("explain", alarm["id"]).out
    assert "tank:T-1" in harbour.refused("explain", "tank:T1", *DAYS)


def test_a_replaced_version_is_explained_as_it_stood(depot):
    first = depot.tickets("IN", d1_1200=1000)["position"]
    depot.load(
        "ticket,time,meter,mass_kg\nd1_1200,2026-03-01 12:00,IN,1100",
        options=("--amend", "--reason", "misread", "--author", "gauger-1"),
    )
    old = depot.json("explain", first)
    assert (old["quantity"]["mass_kg"], old["replaced_at"] > first) == (1000, True)
    assert [(each["as_read"]["mass_kg"], each["reason"]) for each in old["versions"]] == [
        (1000, None),
        (1100, "misread"),
    ]


def test_diff_names_the_events_that_changed_a_period_and_no_others(depot):
    depot.dips(density="", d1=1000, d2=990)
    since = depot.tickets("OUT", d1_0800=4000, d1_0900=4000)["position"]
    depot.json("void", "meter_ticket", "d1_0900", "--reason", "a test load", "--author", "gauger-1")
    depot.load("sample,time,of,density15_kg_m3\nS,2026-03-01 23:00,A,801", options=("--author", "lab-1"))
    depot.tickets("OUT", d20_0800=1)
    depot.apply(DEPOT.replace("= 500", "= 600"), 20)
    found = depot.over("diff", 1, 1, "--since", since)
    changes = {(row["scope"], row["figure"]): (row["before"], row["after"]) for row in found["balances"]}
    assert changes["tank:A", "out_kg"] == (8000, 4000)
    assert changes["site", "closing_kg"] == (792_000, 792_990)
    assert ("site", "opening_kg") not in changes
    assert [row["change"] for row in found["measurements"]] == ["removed", "recomputed"]
    assert [(row["kind"], row["author"], row["reason"]) for row in found["events"]] == [
        ("void", "gauger-1", "a test load"),
        ("sample", "lab-1", None),
    ]
    assert (
        "a test load" in depot.run("diff", "--from", "2026-03-01", "--to", "2026-03-01", "--since", since).out
    )


def test_diff_tells_apart_tickets_of_one_number_in_two_series(depot):
    rows = [
        "ticket,series,time,meter,mass_kg",
        "7,old,2026-03-01 08:00,OUT,100",
        "7,new,2026-03-01 09:00,OUT,200",
    ]
    since = depot.load("\n".join(rows))["position"]
    depot.json("void", "meter_ticket", "7", "--series", "old", "--reason", "a test load")
    changed = depot.over("diff", 1, 1, "--since", since)["measurements"]
    assert [(row["change"], row["before_kg"]) for row in changed] == [("removed", 100)]


@pytest.mark.long
def test_sql_over_each_view(harbour):
    harbour.findings(2, 3)
    assert harbour.json(
        "sql", "SELECT count(*) AS n FROM events WHERE kind = 'weighing' AND body->>'scale' = 'WB-1'"
    ) == [{"n": 5}]
    [row] = harbour.json(
        "sql", "SELECT sum(mass_kg) AS kg FROM quantities WHERE booked AND \"to\" = 'Hauliers'", *DAYS
    )
    assert row["kg"] == pytest.approx(203_157.6, abs=0.1)
    joined = "SELECT day, round(b.loss_kg) AS kg FROM balances b JOIN findings f "
    joined += "ON b.scope = f.scope AND day = raised_on WHERE severity = 'alarm'"
    assert harbour.json("sql", joined) == [{"day": "2026-03-03", "kg": 8633}]
    assert "RAIL-7" in harbour.run("sql", "FROM movements").out


@pytest.mark.parametrize(
    "statement", ["DELETE FROM events", "SELECT 1; SELECT 2", "FROM read_csv('{}')", "FROM nowhere", "SELEC"]
)
def test_sql_reads_the_books_and_nothing_else(harbour, statement):
    assert harbour.refused("sql", statement.format(HARBOUR / "T-1.csv"))


def test_sql_to_files_keeps_text_as_text(harbour):
    select = "SELECT '=1+1' AS note, -2 AS n, [1] AS list"
    for name in ("out.csv", "out.parquet"):
        assert harbour.run("sql", select, "--output", harbour.folder / name).status == 0
    assert (harbour.folder / "out.csv").read_text() == "note,n,list\n'=1+1,-2,[1]\n"
    assert pl.read_parquet(harbour.folder / "out.parquet").row(0) == ("=1+1", -2, [1])


def test_a_line_that_a_tank_does_not_have_is_refused(depot):
    day = "--from", "2026-03-01", "--to", "2026-03-01"
    assert "has no line 'sales'" in depot.refused("explain", "tank:A", *day, "--line", "sales")


def test_sql_with_no_days_reaches_the_last_reading_of_any_kind(depot):
    depot.dips(d1=1000, d2=1000)
    depot.load(
        "document,time,from,to,product,quantity,unit,basis\nD,2026-03-09 12:00,A,Buyer,diesel,5,t,vacuum"
    )
    assert depot.json("sql", "SELECT max(time) AS last FROM quantities") == [{"last": "2026-03-09T12:00:00Z"}]
