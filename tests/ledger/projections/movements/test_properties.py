"""Random overlapping movements at unsteady rates, with exact readings, against the truth and against linear algebra."""

import random
from datetime import date, datetime, timedelta
from typing import NamedTuple

import numpy as np
import pytest

from ledger.book import Book
from reconcile.balance.balances import balance, summary_balance
from reconcile.balance.periods import Periods
from tests.books import DEPOT, SCALE

TANKS, DAYS, STEPS_A_DAY = "ABCDE", 4, 48
STEPS = DAYS * STEPS_A_DAY
FIRST, LAST = date(2026, 3, 1), date(2026, 3, DAYS)
SITE = (
    DEPOT.partition("[tanks.A]")[0].replace("[site]", '[site]\nlog_tolerance = "0 min"')
    + "".join(
        f'[tanks.{tank}]\nproduct = "diesel"\ntable = "table.csv"\nbudget = "gauge"\n' for tank in TANKS
    )
    + '[meters.FM]\nmeasures = "mass"\nproduct = "diesel"\nbudget = "meter"\n'
    + DEPOT[DEPOT.index("[budgets]") :]
)


class Movement(NamedTuple):
    source: str
    destination: str
    first_step: int
    millimetres: list[int]  # in each half hour
    is_metered: bool

    def steps(self):
        return range(self.first_step, self.first_step + len(self.millimetres))

    def moved_mm(self, first, end):
        return sum(mm for step, mm in zip(self.steps(), self.millimetres, strict=True) if first <= step < end)

    def inward(self, place):
        return (self.destination == place) - (self.source == place)


def clock(step):
    return f"{datetime(2026, 3, 1) + timedelta(minutes=30 * step):%Y-%m-%d %H:%M}"  # noqa: DTZ001


def random_plant(desk, dice, read_every):
    """Start the desk's book, and return its movements."""
    movements = []
    for _ in range(14):
        source, destination = dice.choice(
            [dice.sample(TANKS, 2)] * 3 + [["Seller", dice.choice(TANKS)], [dice.choice(TANKS), "Buyer"]]
        )
        length = dice.randint(3, 60)
        rates = [dice.randint(1, 12) * (1 + (step > length / 2)) for step in range(length)]
        movements.append(
            Movement(source, destination, dice.randrange(STEPS - length), rates, dice.random() < 0.25)
        )
    dips = ["time,tank,level_mm,temperature_c,density15_kg_m3"] + [
        f"{clock(step)},{tank},{5000 + sum(each.inward(tank) * each.moved_mm(0, step) for each in movements)},15,800"
        for step in range(0, STEPS + 1, read_every)
        for tank in TANKS
    ]
    log, tickets = ["transfer,started,time,from,to"], ["ticket,started,time,from,to,meter,mass_kg"]
    for number, each in enumerate(movements):
        row = f"M{number},{clock(each.steps().start)},{clock(each.steps().stop)},{each.source},{each.destination}"
        (tickets if each.is_metered else log).append(
            row + f",FM,{800 * sum(each.millimetres)}" * each.is_metered
        )
    desk.init(SITE).load(*("\n".join(rows) for rows in (dips, log, tickets) if len(rows) > 1))
    return movements


def determined_days(movements, read_every):
    """Return the (movement, day) whose quantity follows from the equations of the readings and tickets."""
    unknowns = sorted(
        {(number, step // read_every) for number, each in enumerate(movements) for step in each.steps()}
    )
    equations = [
        [movements[number].inward(tank) * (interval == wanted) for number, interval in unknowns]
        for tank in TANKS
        for wanted in range(STEPS // read_every)
    ]
    equations += [
        [number == own for number, _ in unknowns] for own, each in enumerate(movements) if each.is_metered
    ]
    _, sizes, directions = np.linalg.svd(np.array(equations, dtype=float))
    free = directions[(sizes > 1e-9).sum() :]
    return {
        (own, day)
        for own in range(len(movements))
        for day in range(DAYS)
        if np.allclose(
            free @ [number == own and at * read_every // STEPS_A_DAY == day for number, at in unknowns], 0
        )
    }


@pytest.mark.parametrize("read_every", [2, 16, STEPS_A_DAY], ids=["hourly", "by shift", "daily"])
@pytest.mark.parametrize("seed", range(2 * SCALE))
@pytest.mark.long
def test_nothing_is_lost_where_readings_determine_the_flows_and_elsewhere_the_books_say_so(
    desk, seed, read_every
):
    movements = random_plant(desk, random.Random(seed), read_every)
    determined = determined_days(movements, read_every)
    with Book.open(desk.book) as book:
        snapshot = book.at()
        calendar = snapshot.site_history.calendar
        days = balance(snapshot, Periods.daily(calendar, FIRST, LAST))
        whole = summary_balance(snapshot, Periods.spanning(calendar, FIRST, LAST)).rows
        third = summary_balance(snapshot, Periods.spanning(calendar, date(2026, 3, 3), date(2026, 3, 3))).rows
    parts = days.quantities.parts.select("from", "to", "time", "sizing", "problem", "error_row").rows()
    u_kg = days.quantities.errors.u_kg
    exact = 0
    for row in days.rows.filter(days.rows["node"].is_not_null() | (days.rows["scope"] == "site")).to_dicts():
        day, places = row["period"], [row["node"]] if row["node"] else list(TANKS)
        crossing = [(number, each) for number, each in enumerate(movements) if sum(map(each.inward, places))]
        true_g = [
            800_000
            * sum(
                each.moved_mm(day * STEPS_A_DAY, (day + 1) * STEPS_A_DAY)
                for _, each in crossing
                if sum(map(each.inward, places)) == sign
            )
            for sign in (1, -1)
        ]
        if all((number, day) in determined for number, _ in crossing):
            exact += 1
            assert [row["in_g"], row["out_g"], row["loss_g"]] == pytest.approx([*true_g, 0], abs=5), row[
                "scope"
            ]
        elif row["verdict"] != "unchecked":
            start_us, end_us = days.periods.boundaries_us[day : day + 2]
            own = [
                each
                for each in parts
                if start_us < each[2] <= end_us and (each[0] in places) != (each[1] in places)
            ]
            stated_g = 3e3 * sum(u_kg[each[-1]] for each in own)
            assert [row["in_g"], row["out_g"]] == pytest.approx(true_g, abs=stated_g + 5), row["scope"]
    assert exact

    lines = ["in_g", "out_g", "loss_g"]
    assert (
        days.rows["scope", *lines]
        .group_by("scope")
        .sum()
        .sort("scope")[lines]
        .equals(whole.sort("scope")[lines])
    )
    assert days.rows.filter(period=2)[[*lines, "verdict"]].equals(third[[*lines, "verdict"]])
