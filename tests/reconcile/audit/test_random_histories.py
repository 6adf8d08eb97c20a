"""Whatever is recorded later, every earlier answer stands. A plain model of the tickets is kept beside the book."""

import random

import pytest

from ledger.book import Book
from reconcile.runs.findings import answer
from tests.books import DEPOT, SCALE

DAYS = 8


class History:
    def __init__(self, desk, seed):
        self.desk, self.rng = desk, random.Random(seed)
        self.tickets, self.factors, self.closed_to = {}, {1: 1.0}, 0
        desk.init(thin="level_mm,volume_m3\n0,0\n10000,9990").dips(
            **{f"d{day}": 1000 for day in range(1, DAYS + 2)}
        )

    def ticket(self, number):
        day, mass_kg = self.tickets[number] = self.rng.randint(1, DAYS), self.rng.randint(1, 10**6) / 1e3
        self.desk.load(
            f"ticket,time,meter,mass_kg\n{number},2026-03-0{day},OUT,{mass_kg}",
            options=("--amend", "--reason", "r"),
        )

    def late(self):
        self.ticket(self.rng.getrandbits(40))

    def amend(self):
        self.ticket(self.rng.choice(sorted(self.tickets)))

    def void(self):
        number = self.rng.choice(sorted(self.tickets))
        del self.tickets[number]
        self.desk.json("void", "meter_ticket", number, "--reason", "r")

    def change_site(self):
        day, factor = self.rng.randint(1, DAYS), 1 + self.rng.randint(1, 999) / 1e4
        self.factors[day] = factor
        site = DEPOT.replace("[meters.OUT]", f"[meters.OUT]\nfactor = {factor}")
        self.desk.apply(site.replace("table.csv", self.rng.choice(["table.csv", "thin.csv"])), day)

    def close(self):
        days = self.closed_to + 1, self.closed_to + 2
        with Book.open(self.desk.book) as book:
            for row in self.desk.findings(*days):
                if row["severity"] == "alarm" and row["status"] == "open":
                    answer(book, row["id"], "explained", "test", "r")
        self.desk.over("close", *days, "--seen", self.desk.over("statement", *days)["fingerprint"])
        self.closed_to += 2

    def sales_kg(self):
        return sum(
            mass_kg * self.factors[max(since for since in self.factors if since <= day)]
            for day, mass_kg in self.tickets.values()
        )

    def answers(self, *as_of):
        return (
            self.desk.over("balance", 1, DAYS, *as_of),
            self.desk.over("statement", 3, 4, *as_of),
            self.desk.json("findings", *as_of),
        )


@pytest.mark.parametrize("seed", range(2 * SCALE))
@pytest.mark.long
def test_every_earlier_answer_is_unchanged(desk, seed):
    history, earlier = History(desk, seed), {}
    steps = ["late", "amend", "void", "change_site", "close"] * 2
    history.rng.shuffle(steps)
    for step in ["late", "late", "late", *steps]:
        getattr(history, step)()
        with Book.open(desk.book) as book:
            earlier[book.store.head()] = answers = history.answers()
        assert answers[0][0]["sales_kg"] == pytest.approx(history.sales_kg(), abs=0.01)
    for position, answers in earlier.items():
        assert history.answers("--as-of", position) == answers
