"""Drive the command line as a user would, with small sites and files written in the test."""

import contextlib
import io
import json
import os
from pathlib import Path
from textwrap import dedent
from typing import NamedTuple

from api.cli import main
from api.demo import apply_later_sites
from ingest.import_files import import_files
from ingest.site.site_file import read_site
from ledger.book import Book

# Multiplies the seeds of the property tests.
SCALE = int(os.environ.get("GAUGEBOOK_FUZZ_SCALE", 1))
HARBOUR = Path(__file__).parents[1] / "fixtures" / "harbour"
# A metre of level is 1,000 m³. At 15 °C and 800 kg/m³, a millimetre is 800 kg.
TABLE = "level_mm,volume_m3\n0,0\n10000,10000\n"
DEPOT = """
[site]
name = "Depot"
timezone = "UTC"
currency = "EUR"

[products.diesel]
family = "refined"
density15_kg_m3 = 800
price_per_t = 500

[products.petrol]
family = "refined"
density15_kg_m3 = 750
price_per_t = 700

[parties]
Seller = "supplier"
Buyer = "customer"

[tanks.A]
product = "diesel"
table = "table.csv"
budget = "gauge"

[meters.IN]
measures = "mass"
from = "Seller"
to = "A"
product = "diesel"
budget = "meter"

[meters.OUT]
measures = "mass"
from = "A"
to = "Buyer"
product = "diesel"
budget = "meter"

[scales.WB]

[labs.Lab]
budget = "exact"

[budgets]
gauge = [{ input = "level", random = "1 mm" }]
meter = [{ input = "reading", systematic = "0.1 %" }]
exact = []
"""
TANK_B = '\n[tanks.B]\nproduct = "diesel"\ntable = "table.csv"\nbudget = "gauge"\n'


class Result(NamedTuple):
    """A command's exit status, standard output and standard error."""

    status: int
    out: str
    err: str


def run(*arguments):
    """Run a command in this process, and return its result."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code or 0
    return Result(status, out.getvalue(), err.getvalue())


class Desk:
    """A folder with a book in it. A day given as a number is that day of March 2026."""

    def __init__(self, folder):
        self.folder = folder
        self.book = folder / "book"
        self._files = 0

    def write(self, name, text):
        """Write dedented text to a file in the folder, and return its path."""
        path = self.folder / name
        path.write_text(dedent(text).lstrip("\n"), encoding="utf-8")
        return path

    def csv(self, text):
        """Write a CSV file under a new name, and return its path."""
        self._files += 1
        return self.write(f"file{self._files}.csv", text)

    def run(self, *arguments):
        """Run a command on this book, and return its result."""
        return run(*arguments, "--book", self.book)

    def json(self, *arguments):
        """Return the JSON that a command prints. The command must succeed."""
        result = self.run(*arguments, "--json")
        assert result.status == 0, result.err
        return json.loads(result.out)

    def refused(self, *arguments):
        """Return the message of a refusal, which must have written nothing."""
        ledger = self.book / "ledger.sqlite"
        before = ledger.exists() and ledger.read_bytes()
        result = self.run(*arguments)
        assert result.status == 2, result
        assert (ledger.exists() and ledger.read_bytes()) == before
        return result.err

    def init(self, site=DEPOT, **tables):
        """Start the book from a site file's text, and return this desk. Each keyword gives the text of NAME.csv."""
        for name, text in ({"table": TABLE} | tables).items():
            self.write(f"{name}.csv", text)
        self.json("init", self.write("site.toml", site))
        return self

    def harbour(self):
        """Start the book with the two made-up days in fixtures/harbour, and return this desk."""
        self.json("init", HARBOUR / "site.toml")
        self.json(
            "import", *(path for path in sorted(HARBOUR.glob("*.csv")) if not path.name.startswith("T-"))
        )
        return self

    def apply(self, site, day):
        """Apply a site file's text from a day on, and return the command's JSON."""
        return self.json(
            "site", "apply", self.write("site.toml", site), "--from", _day(day), "--reason", "a test"
        )

    def load(self, *texts, options=()):
        """Import each text as a CSV file, and return the command's JSON."""
        return self.json("import", *map(self.csv, texts), *options)

    def dips(self, tank="A", density="800", **levels_mm):
        """Import dips at 15 °C. Each keyword is a day and hour of March 2026, such as d2_0600; d2 is its midnight."""
        lines = [f"{when(key)},{tank},{level},15,{density}" for key, level in levels_mm.items()]
        return self.load("\n".join(["time,tank,level_mm,temperature_c,density15_kg_m3", *lines]))

    def tickets(self, meter, **masses_kg):
        """Import tickets of a mass meter. Each keyword is a time, as for `dips`, and also the ticket number."""
        lines = [f"{key},{when(key)},{meter},{mass}" for key, mass in masses_kg.items()]
        return self.load("\n".join(["ticket,time,meter,mass_kg", *lines]))

    def totals(self, meter, **totals):
        """Import readings of a meter's totalizer. Each keyword is a time, as for `dips`."""
        lines = [f"{when(key)},{meter},{total}" for key, total in totals.items()]
        return self.load("\n".join(["time,meter,total", *lines]))

    def over(self, command, first, last=None, *options):
        """Return the JSON of a command for a period, which is one day if `last` is not given."""
        return self.json(command, "--from", _day(first), "--to", _day(last or first), *options)

    def balance(self, first, last=None, *options):
        """Return a period's balances, by scope."""
        return {row["scope"]: row for row in self.over("balance", first, last, *options)}

    def quantities(self, first=1, last=31, *options):
        """Return a period's converted measurements, by `ref`."""
        return {row["ref"]: row for row in self.over("quantities", first, last, *options)}

    def findings(self, first, last=None):
        """Reconcile a period, and return all findings."""
        self.over("reconcile", first, last)
        return self.json("findings")


def when(key):
    """Return the time that a key such as d2_0600 stands for."""
    day, _, clock = key.removeprefix("d").partition("_")
    clock = clock or "0000"
    return f"2026-03-{int(day):02} {clock[:2]}:{clock[2:]}"


def _day(day):
    return f"2026-03-{day:02}" if isinstance(day, int) else str(day)


def simulated_book(plant, folder):
    """Return the open book of a simulated plant, made from its files."""
    files = plant.write(folder)
    book = Book.create(folder / "book", read_site(folder / "site.toml"), "simulator")
    apply_later_sites(book, folder, "simulator")
    import_files(book, files, "simulator")
    return book
