"""What a Python user would otherwise pick, on the same meter tickets. Each function returns items a second.

They are timed inside this process and spared all validation, while Gaugebook is timed as a whole command.
"""

import csv
import hashlib
import json
import sqlite3
import time
from contextlib import closing
from itertools import islice

from eventsourcing.application import Application
from eventsourcing.domain import Aggregate, event
from uncertainties import ufloat, umath

BATCH = 10_000


class Meter(Aggregate):
    """A meter as an aggregate of the eventsourcing library."""

    @event("Started")
    def __init__(self):
        self.total_m3 = 0.0

    @event("Ticketed")
    def ticket(self, ticket, time, meter, volume_m3, temperature_c):
        """Add a ticket's volume to the meter's total."""
        self.total_m3 += volume_m3


def tickets(path, count):
    """Yield a file's first `count` tickets, each as number, time, meter, volume in m³ and temperature in °C."""
    with path.open(encoding="utf-8") as file:
        for row in islice(csv.DictReader(file), count):
            yield (
                row["ticket"],
                row["time"],
                row["meter"],
                float(row["volume_m3"]),
                float(row["temperature_c"]),
            )


def event_sourcing(path, count, folder):
    """Return the events a second that eventsourcing appends to SQLite, ten thousand to a transaction, and replays."""
    application = Application(
        {"PERSISTENCE_MODULE": "eventsourcing.sqlite", "SQLITE_DBNAME": str(folder / "peer.sqlite")}
    )
    began, meter = time.perf_counter(), Meter()
    for done, ticket in enumerate(tickets(path, count), 1):
        meter.ticket(*ticket)
        if done % BATCH == 0:
            application.save(meter)
    application.save(meter)
    appended = time.perf_counter()
    if application.repository.get(meter.id).total_m3 != meter.total_m3:
        raise ValueError("the peer's replay is wrong")
    replayed = time.perf_counter()
    application.close()
    return done / (appended - began), done / (replayed - appended)


def propagation(path, count):
    """Return the tickets a second that the uncertainties library turns into mass, with shared and random errors.

    Mass comes from volume, temperature and density by the equation of Table 54B.
    """
    listed = list(tickets(path, count))
    began, shared, masses = time.perf_counter(), {}, []
    for _, moment, meter, volume_m3, temperature_c in listed:
        if meter not in shared:
            shared[meter] = ufloat(1, 6e-4), ufloat(0, 0.12), ufloat(0, 0.1)
        if (meter, moment[:10]) not in shared:
            shared[meter, moment[:10]] = ufloat(835, 0.1)
        factor, offset_c, lab = shared[meter]
        density = shared[meter, moment[:10]] + lab
        warming = (186.9696 / density**2 + 0.4862 / density) * (ufloat(temperature_c, 0.05) + offset_c - 15)
        masses.append(
            ufloat(volume_m3, 3e-4 * volume_m3) * factor * density * umath.exp(-warming * (1 + 0.8 * warming))
        )
    if not sum(masses).std_dev > 0:
        raise ValueError("the peer's uncertainty is wrong")
    return len(listed) / (time.perf_counter() - began)


def bare_insertion(path, count, folder):
    """Return the tickets a second that can be parsed, hashed and inserted with no index and no check: the floor."""
    began = time.perf_counter()
    with closing(sqlite3.connect(folder / "floor.sqlite")) as connection, connection:
        connection.execute("CREATE TABLE events (position INTEGER PRIMARY KEY, body TEXT, hash BLOB)")
        bodies = map(json.dumps, tickets(path, count))
        rows = ((body, hashlib.sha256(body.encode()).digest()) for body in bodies)
        done = connection.executemany("INSERT INTO events (body, hash) VALUES (?, ?)", rows).rowcount
    return done / (time.perf_counter() - began)
