"""Errors that wander with time or level, held to the exponential covariance that they stand for."""

import math

import numpy as np
import pytest

from ledger.book import Book
from ledger.events.times import DAY_US, MAX_TIME_US
from ledger.projections.project import project
from ledger.uncertainty.contributions import Contributions
from ledger.uncertainty.drift import parse_over, recurs_until_us
from ledger.uncertainty.sources import Source, SourceId
from tests.books import DEPOT

METER = 'meter = [{ input = "reading", systematic = "0.1 %" }]'
GAUGE = 'gauge = [{ input = "level", random = "1 mm" }]'
MARCH_US = 20513 * DAY_US


def depot(meter="", gauge=""):
    return DEPOT.replace(METER, f"meter = [{meter}]").replace(GAUGE, f"gauge = [{gauge}]")


def unit_errors(over_text, places):
    over, contributions = parse_over(over_text), Contributions()
    source = Source("meter:M", "reading", over.nature, f"over {over_text}")
    contributions.add(source, contributions.new_rows(len(places)), np.ones(len(places)), over.steps(places))
    return contributions.errors()


def test_drift_in_time_has_nearly_the_exponential_covariance():
    days = np.arange(0, 240, 0.5)
    matrix = unit_errors("20 d", MARCH_US + days * DAY_US).matrix.toarray()
    covariance, exponential = matrix @ matrix.T, np.exp(-np.abs(days[:, None] - days) / 20)
    assert np.diag(covariance) == pytest.approx(1)
    assert np.abs(covariance - exponential).max() < 0.15
    for lag in range(0, 160, 4):
        assert np.diag(covariance, lag)[:270].mean() == pytest.approx(exponential[0, lag], abs=0.05)
    for count in (2, 14, 60, 184, 480):
        u, expected = (math.sqrt(each[:count, :count].sum()) for each in (covariance, exponential))
        assert u == pytest.approx(expected, rel=0.05)


def test_an_error_by_level_is_smooth_and_forgets():
    levels_mm = np.arange(0, 15000, 25.0)
    matrix = unit_errors("1.5 m", levels_mm).matrix.toarray()
    covariance = matrix @ matrix.T
    assert np.diag(covariance) == pytest.approx(1)
    assert np.diag(covariance, 1).min() > 0.999
    assert not np.diag(covariance, 150).any()
    # The area under exp(-|x| ÷ 1500 mm) is 3000 mm.
    assert covariance[150:450].sum(axis=1).mean() * 25 == pytest.approx(3000, rel=0.02)


def test_a_knot_recurs_until_the_last_time_that_uses_it():
    times_us = MARCH_US + np.arange(0, 200 * 8) * DAY_US // 8
    errors = unit_errors("20 d", times_us)
    used = errors.matrix.toarray() != 0
    for column, source_id in enumerate(errors.source_ids(np.arange(used.shape[1]))):
        assert not source_id.persists
        assert SourceId.parse(source_id.key) == source_id
        if not used[-1, column]:
            assert 0 < recurs_until_us(source_id) - times_us[used[:, column]].max() <= DAY_US // 8
    assert recurs_until_us(unit_errors("1.5 m", np.ones(1)).source_ids(np.arange(1))[0]) == MAX_TIME_US
    assert recurs_until_us(SourceId(Source("meter:M", "reading", "random"), 7)) is None


def test_a_month_of_tickets_averages_some_of_the_drift_out(desk):
    desk.init(depot('{ input = "reading", drift = "0.4 %", over = "3 d" }'))
    desk.dips(d1=1000, d31=4750)
    desk.tickets("IN", **{f"d{day}_{hour:02}00": 50_000 for day in range(1, 31) for hour in (6, 18)})
    days = np.arange(60) / 2
    expected = 200 * math.sqrt(np.exp(-np.abs(days[:, None] - days) / 3).sum())
    assert desk.quantities()["d2_0600"]["u_kg"] == pytest.approx(200)
    assert desk.balance(1, 30)["tank:A"]["u_kg"] == pytest.approx(expected, rel=0.03)


def test_one_long_interval_of_a_totalizer_averages_as_its_days_would(desk):
    desk.init(depot('{ input = "reading", drift = "0.4 %", over = "3 d" }'))
    desk.totals("IN", d1=0, d31=3_000_000)
    # The variance of an exponentially correlated error's mean over 10 of its times.
    expected = 12_000 * math.sqrt(2 * (10 - 1 + math.exp(-10)) / 10**2)
    assert [row["u_kg"] for row in desk.quantities().values()][-1] == pytest.approx(expected, rel=0.03)


def test_knots_are_the_same_in_every_projection_and_for_pooled_tickets(desk):
    desk.init(depot('{ input = "reading", drift = "0.4 %", over = "20 d" }'))
    desk.tickets("IN", **{f"d{day}_{hour:02}00": 1000 * hour for day in (1, 2, 3) for hour in range(1, 24)})

    def total(first, last, pooled=False):
        span = [MARCH_US + day * DAY_US for day in (first - 1, last)]
        quantities = project(Book.open(desk.book).at(), *span, span if pooled else ())
        flows = quantities.flows.filter(quantities.flows["time"].is_between(*span))
        kg = quantities.errors.of(flows["error_row"].to_numpy()).matrix.sum(axis=0)
        return flows.height, dict(
            zip(quantities.errors.source_ids(np.flatnonzero(kg)), kg[kg != 0], strict=True)
        )

    (count, whole), (pooled_count, pooled) = total(1, 3), total(1, 3, pooled=True)
    days = [total(day, day)[1] for day in (1, 2, 3)]
    assert pooled_count < count
    assert pooled == pytest.approx(whole)
    assert {key: sum(day.get(key, 0) for day in days) for key in whole} == pytest.approx(whole)


def test_a_shared_drift_cancels_between_two_meters(desk):
    desk.init(depot('{ input = "reading", drift = "0.4 %", over = "20 d", shared = "gas" }'))
    desk.dips(d1=1000, d2=1000)
    desk.tickets("IN", d1_1200=50_000)
    desk.tickets("OUT", d1_1200=40_000)
    assert desk.balance(1)["tank:A"]["u_kg"] == pytest.approx(40)


def test_a_table_s_error_cancels_at_one_level_and_not_between_two(desk):
    desk.init(depot(gauge='{ input = "table", drift = "0.1 %", over = "1.5 m" }'))
    desk.dips(d1=8000, d2=3000, d3=8000)
    # The stocks are 6,400 t and 2,400 t, and 5 m apart.
    assert desk.balance(1)["tank:A"]["u_kg"] == pytest.approx(math.hypot(6400, 2400))
    assert desk.balance(1, 2)["tank:A"]["u_kg"] == pytest.approx(0, abs=1e-6)
    explained = desk.run("explain", "tank:A", "--from", "2026-03-01", "--to", "2026-03-01")
    assert "tank A: table over 1.5 m" in explained.out
    assert "by level" in explained.out


def test_a_lab_s_drift_is_that_of_the_day_of_the_sample(desk):
    site = depot().replace("exact = []", 'exact = [{ input = "density", drift = "0.1 %", over = "1 d" }]')
    desk.init(site)
    desk.load("sample,time,of,lab,density15_kg_m3\nS1,2026-02-28 12:00,A,Lab,800")
    desk.dips(density="", d1=5000, d20=5000)
    assert desk.quantities(19, 19).popitem()[1]["u_kg"] == pytest.approx(4000, rel=1e-3)
    assert desk.balance(1, 19)["tank:A"]["u_kg"] == pytest.approx(0, abs=1e-6)


def test_a_mixture_keeps_the_drift_of_each_sample_apart(desk):
    site = depot().replace("exact = []", 'exact = [{ input = "density", drift = "0.1 %", over = "1 d" }]')
    desk.init(site.replace('measures = "mass"', 'measures = "volume15"'))
    desk.load(
        "sample,time,of,lab,density15_kg_m3\nS1,2026-02-28 12:00,A,Lab,800\nS2,2026-03-10 06:00,IN,Lab,840"
    )
    desk.load("ticket,time,meter,volume15_m3\n1,2026-03-10 12:00,IN,3000")
    desk.dips(density="", d1=4000, d12=7000)
    assert desk.quantities(11, 11).popitem()[1]["u_kg"] == pytest.approx(math.hypot(3200, 2520), rel=1e-3)


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ('input = "reading", drift = "0.4 %"', "drift and over go together"),
        ('input = "reading", random = "0.4 %", over = "2 d"', "drift and over go together"),
        ('input = "reading", drift = "0.4 %", over = "3 weeks"', "is not a time such as"),
        ('input = "reading", drift = "0.4 %", over = "0 d"', "more than zero"),
        ('input = "reading", drift = "0.4 %", over = "2 m"', "cannot change with level"),
        ('input = "temperature", drift = "0.4 %", over = "2 d"', "cannot be in %"),
    ],
)
def test_a_drift_that_makes_no_sense_is_refused(desk, line, said):
    desk.write("table.csv", "level_mm,volume_m3\n0,0\n10000,10000\n")
    assert said in desk.refused("init", desk.write("site.toml", depot(f"{{ {line} }}")))
