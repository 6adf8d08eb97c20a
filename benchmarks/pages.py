"""Times the pages of a works of 60 tanks, as a browser would ask a real server for them.

    python -m benchmarks.pages [--book DIR]

Without `--book`, two trains of the simulated refinery run for a month, and its last week is reconciled. A given book
is copied, and left as it is. Each page is timed four ways:

    cold      the first request to a server that works nothing out ahead. Pages share figures, so the order matters.
    first     the first request to a server as `gaugebook serve` runs it, once it has worked out the usual pages
    again     the median of the next five
    answered  the first request after an event that changes no balance, such as an answer to a finding

After a reading that touches a page's days, that page is cold until the server has worked it out again.
The server runs in this process, so CPU time includes the client's. Exits with 1 if a page misses its target.
"""

import argparse
import shutil
import socket
import statistics
import sys
import threading
import time
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import NamedTuple

import httpx
import uvicorn

from api.server import create_app
from api.service import Service
from benchmarks.commands import timed
from benchmarks.scratch import Place, empty_place
from fixtures.simulation.refinery import FIRST_DAY, LAST_DAY, Refinery
from reconcile.runs.findings import answer, findings

FIRST_S, AGAIN_S = 1.0, 0.3


class Took(NamedTuple):
    wall_s: float
    cpu_s: float

    def __str__(self):
        return f"{1e3 * self.wall_s:7.0f} ({1e3 * self.cpu_s:5.0f})"


def took(work):
    wall_s, cpu_s = time.perf_counter(), time.process_time()
    work()
    return Took(time.perf_counter() - wall_s, time.process_time() - cpu_s)


def build(place):
    files = Refinery(trains=2).write(place.folder)
    timed(place, "init", place.folder / "site.toml")
    timed(place, "import", *files)
    timed(place, "reconcile", "--from", max(FIRST_DAY, LAST_DAY - timedelta(6)), "--to", LAST_DAY)


@contextmanager
def serving(book, ahead):
    """Yield the application, and a function that times a request to it."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        service = Service(book)
        token = service.access.create_token(f"benchmark-{time.time_ns()}", "accountant")
        app = create_app(service, nightly=False, ahead=ahead)
        server = uvicorn.Server(uvicorn.Config(app, log_config=None, ws="none"))
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        url, headers = f"http://127.0.0.1:{listener.getsockname()[1]}", {"Authorization": f"Bearer {token}"}
        try:
            with httpx.Client(base_url=url, headers=headers, timeout=300, trust_env=False) as client:
                client.get("/healthz")
                yield app, lambda page: took(lambda: client.get(page).raise_for_status())
        finally:
            server.should_exit = True
            thread.join()


def pages_of(snapshot):
    """Return the pages that the navigation leads to, with their charts; and some of those behind their figures."""
    dips = snapshot.records.query(
        "SELECT tank, time, position FROM tank_dip ORDER BY time DESC, tank LIMIT 1"
    )
    tank, time_us, position = dips.row(0)
    history = snapshot.site_history
    last = history.calendar.day_of(time_us - history.latest.settings.dip_window_us)
    earlier = last - timedelta(10)
    return [
        *("/", f"/plots/losses?from={last - timedelta(29)}&to={last}", "/enter/dips", "/enter", "/upload"),
        *("/movements", "/findings", *(f"/findings/{each.id}" for each in findings(snapshot)[-1:])),
        *("/statement", "/charts/waterfall.svg", "/charts/flows.svg", "/plots/losses", "/statement/months"),
        *("/explain", f"/explain?scope=tank:{tank}", "/flows", "/diagram", "/close", "/sales", "/trends"),
        *("/production", "/production/blends", "/production/loss-statement", "/cargoes", "/measurements"),
        *("/equipment", f"/equipment/item?id={tank}", f"/plots/levels?id={tank}", "/search?for=12"),
        *("/audit", "/setup", "/setup/list?section=tanks", "/feeds"),
        f"/measurements/{position}",
        # Nobody can foresee these.
        f"/?day={earlier}",
        *(
            f"{page}?from={earlier - timedelta(2 * back)}&to={earlier - timedelta(back)}"
            for back, page in enumerate(("/movements", "/statement", "/production", "/production/blends"), 1)
        ),
    ]


def wait_until_ready(app):
    while not app.state.ahead.is_up_to_date:
        time.sleep(0.2)


def measure(place):
    """Print the table, and return the pages that miss a target."""
    with place.open() as book:
        pages, tanks = pages_of(book.at()), len(book.at().site_history.latest.tanks)
        print(
            f"{tanks} tanks and yards, {book.at().position:,} events. Milliseconds of wall time (and of CPU)."
        )
        with serving(book, ahead=False) as (_, get):
            cold = {page: get(page) for page in pages}
    with place.open() as book, serving(book, ahead=True) as (app, get):
        print(f"Working out the usual pages, at start: {took(lambda: wait_until_ready(app))}", flush=True)
        first = {page: get(page) for page in pages}
        again = {
            page: Took(*map(statistics.median, zip(*(get(page) for _ in range(5)), strict=True)))
            for page in pages
        }
        # With nothing ahead of them, the next requests show what the event itself costs.
        app.state.ahead.stop()
        if waiting := [each for each in findings(book.at()) if each.status == "open"]:
            answer(book, waiting[0].id, "acknowledged", "benchmark", "Seen.")
        else:
            app.state.service.access.create_token("another", "auditor")
        answered = {page: get(page) for page in pages}
    missed = [page for page in pages if first[page].wall_s > FIRST_S or again[page].wall_s > AGAIN_S]
    print(f"{'':<46}{'cold':>15}{'first':>15}{'again':>15}{'answered':>15}")
    for page in pages:
        print(
            f"{page:<46}{cold[page]}{first[page]}{again[page]}{answered[page]}{'  MISSED' * (page in missed)}"
        )
    print(
        f"{len(pages) - len(missed)} of {len(pages)} answer within {FIRST_S:g} s first and {AGAIN_S:g} s again."
    )
    return missed


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--book", type=Path, metavar="DIR", help="a book on SQLite, with dips")
    given = parser.parse_args().book
    if given and not (given / "ledger.sqlite").is_file():
        parser.error(f"there is no ledger.sqlite in {given}")
    with empty_place(None) as place:
        if given:
            shutil.copytree(given, place.folder / "book")
        else:
            build(place)
        sys.exit(bool(measure(Place(place.folder / "book"))))


if __name__ == "__main__":
    main()
