"""Sites that once misled the test of the network, and its habits on a site of many days or many tanks."""

from datetime import date
from pathlib import Path

import pytest

from ledger.book import Book
from reconcile.detection.inputs.day import project_days
from reconcile.detection.inputs.fault_hypotheses import Cause, FaultKind
from reconcile.detection.inputs.partition import MAX_NODES_IN_PART, with_new_nodes
from reconcile.runs.daily_runs import DAYS_PER_COMMIT, current_runs, reconcile
from tests.books import DEPOT, TANK_B
from tests.reconcile.depots import NOISY, alarms, trade

CASES = Path(__file__).parents[3] / "fixtures" / "alarm-cases"


def findings_of(desk, case, first, last):
    desk.json("init", CASES / case / "site.toml")
    desk.json("import", *sorted((CASES / case).glob("*.csv")))
    desk.json("reconcile", "--from", first, "--to", last)
    return desk.json("findings")


def first_day(desk):
    with Book.open(desk.book) as book:
        return next(project_days(book.at(), date(2026, 3, 1), date(2026, 3, 1)))


@pytest.mark.long
def test_one_meter_that_reads_high_is_one_finding_and_hides_no_theft(desk):
    shift, theft = alarms(findings_of(desk, "both-meters-blamed", "2026-01-01", "2026-04-15"))
    assert set(shift["suspects"][:2]) == {"IN", "OUT"}
    assert abs(shift["explanations"][0]["size"]) == pytest.approx(0.01, abs=0.002)
    assert theft["raised_on"] == "2026-04-10"
    assert theft["loss_kg"] == pytest.approx(300_000, rel=0.02)


def test_an_orifice_that_drifts_within_its_budget_raises_no_alarm(desk):
    found = findings_of(desk, "orifice-drift", "2026-03-01", "2026-03-30")
    assert [row for row in found if row["severity"] == "alarm"] == []


def test_a_leak_shows_at_the_other_tank_for_as_long_as_its_readings_size_a_transfer(desk):
    desk.init(DEPOT + TANK_B)
    desk.dips(d1=5000, d1_0600=5000, d1_1200=4000, d2=4000)
    desk.dips("B", d1=1000, d2=2000)
    desk.load("transfer,started,time,from,to\nT1,2026-03-01 07:00,2026-03-01 11:00,A,B")
    effects = {each.name: each.effect for each in first_day(desk).observation.hypotheses}
    leaks = [effects[Cause(FaultKind.LEAK, tank).name] for tank in "AB"]
    # Either tank may be the one that sizes it: A for six hours, or B for the whole day.
    assert leaks in ([{"A": 0.75, "B": 0.25}, {"B": 1}], [{"A": 1}, {"A": 1}])


def test_a_large_site_is_divided_between_products(desk):
    products = "".join(f'[products.p{number}]\nfamily = "refined"\n' for number in range(3))
    tanks = "".join(f'[tanks.T{n:02}]\nproduct = "p{n % 3}"\ntable = "table.csv"\n' for n in range(54))
    desk.init(DEPOT + products + tanks).dips(d1=1000, d2=1000)
    day = first_day(desk)
    parts = with_new_nodes([], day.site, day.observation)
    assert sorted(node for part in parts for node in part) == sorted(day.site.tanks)
    assert max(map(len, parts)) <= MAX_NODES_IN_PART
    assert sum(len({day.site.tanks[tank].product for tank in part}) for part in parts) == 4


@pytest.mark.long
def test_a_reconcile_that_is_stopped_keeps_its_finished_days_and_goes_on_from_them(desk):
    def stop(day):
        if day.day == DAYS_PER_COMMIT + 2:
            raise KeyboardInterrupt

    trade(desk, DAYS_PER_COMMIT + 3, lost_kg={DAYS_PER_COMMIT + 1: 20_000})
    with Book.open(desk.book) as book:
        with pytest.raises(KeyboardInterrupt):
            reconcile(book, date(2026, 3, 1), date(2026, 3, DAYS_PER_COMMIT + 3), "test", stop)
        assert len(current_runs(book.at())) == DAYS_PER_COMMIT
    assert [row["kind"] for row in alarms(desk.findings(1, DAYS_PER_COMMIT + 3))] == ["loss"]
    assert desk.run("replay").status == 0


@pytest.mark.long
def test_a_balance_says_when_history_contradicts_it_and_a_run_says_that_it_is_learning(desk):
    trade(
        desk,
        16,
        NOISY.replace('"1 mm"', '"0.1 mm"').replace('"0.1 %"', '"0.01 %"').replace("0.02 %", "0.005 %"),
    )
    assert "still learning" in desk.run("reconcile", "--from", "2026-03-01", "--to", "2026-03-16").out
    assert desk.balance(16)["tank:A"]["scatter_ratio"] > 2
    shown = desk.run("balance", "--from", "2026-03-16", "--to", "2026-03-16").out
    assert "history contradicts the stated ±" in " ".join(shown.split())
