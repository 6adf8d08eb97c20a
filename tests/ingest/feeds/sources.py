"""A weighbridge's database, and ways to pull from it as a user would."""

import json
import sqlite3
from contextlib import closing
from datetime import UTC, datetime

from ledger.book import Book
from ledger.events.measurements import KINDS
from ledger.events.times import HOUR_US, to_us

MARCH = datetime(2026, 3, 1, tzinfo=UTC)
QUERY = """
SELECT no AS ticket, weighed AS time, 'WB' AS scale, 'A' AS "from", 'Buyer' AS "to", 'diesel' AS product,
  gross AS gross_kg, 10000 AS tare_kg
FROM loads WHERE weighed > :from AND weighed <= :to
"""


def settings(desk, text):
    (desk.book / "service.toml").write_text(text)


def sql_feed(url, name="bridge", more="", query=QUERY):
    return f"[feeds.{name}]\nkind = 'sql'\nurl = '{url}'\nquery = '''{query}'''\n{more}\n"


def pull(desk, *options, first=1, last=3, status=0):
    """Return the JSON of a pull of days in March 2026, with the first feed's own members too."""
    result = desk.run(
        "pull", "--from", f"2026-03-{first:02}", "--to", f"2026-03-{last:02}", "--json", *options
    )
    assert result.status == status, result
    document = json.loads(result.out)
    return document["feeds"][0] | document


def counts(pulled):
    return pulled["recorded"], pulled["amended"], pulled["already_recorded"]


def in_force(desk, kind):
    with Book.open(desk.book) as book:
        return book.at().records.select(KINDS[kind])


def readings(desk, kind, field):
    """Return one field of a kind's readings, by their hours since March 2026 began."""
    return {
        (us - to_us(MARCH)) / HOUR_US: value
        for us, value in in_force(desk, kind).select("time", field).iter_rows()
    }


def grosses(desk):
    return dict(in_force(desk, "weighing").select("ticket", "gross_kg").iter_rows())


class Bridge:
    """An SQLite database of loads, set up as the desk's feed."""

    def __init__(self, desk):
        self.desk, self.path = desk, desk.folder / "bridge.db"
        self.url = f"sqlite:///{self.path}"
        self.execute("CREATE TABLE loads (no TEXT, weighed TEXT, gross REAL)")
        settings(desk, sql_feed(self.url))

    def execute(self, statement, rows=None):
        with closing(sqlite3.connect(self.path)) as connection, connection:
            connection.executemany(statement, rows) if rows else connection.execute(statement)

    def weigh(self, count, day=1, first=1):
        """Add loads a minute apart from 08:00. Load n has a gross of 30,000 + n kg."""
        rows = [
            (f"W{first + n}", f"2026-03-{day:02} {8 + n // 60:02}:{n % 60:02}:00", 30_000 + first + n)
            for n in range(count)
        ]
        self.execute("INSERT INTO loads VALUES (?, ?, ?)", rows)
