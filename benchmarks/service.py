"""Times the pages of a real server on loopback, and posts to it from sixteen clients at once."""

import re
import statistics
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import httpx

from benchmarks.commands import environment, timed
from benchmarks.scratch import empty_place
from benchmarks.tidy_book import build_tidy_book

MONTH = "from=2026-10-01&to=2026-10-31"
PAGES = [
    *(
        "/",
        "/findings",
        "/equipment",
        "/cargoes",
        "/cargoes/item?movement=V-000009",
        "/measurements/5000",
        "/audit",
    ),
    *(f"/{page}?{MONTH}" for page in ("statement", "flows", "close", "explain")),
    *(f"/charts/{chart}.svg?{MONTH}" for chart in ("waterfall", "losses", "flows")),
    f"/equipment/item?id=T-401&{MONTH}",
]
CLIENTS, POSTS = 16, 50


def service(_):
    """The service, on the tidy refinery"""
    with empty_place(None) as place:
        build_tidy_book(place)
        token = timed(place, "token", "create", "benchmark", "--role", "accountant").printed.strip()
        command = [sys.executable, "-m", "api", "serve", "--port", "0", "--no-nightly"]
        with subprocess.Popen(
            command, env=environment(place), stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
        ) as server:
            try:
                url = re.search(r"http://\S+", server.stdout.readline())[0]
                with httpx.Client(
                    base_url=url, headers={"Authorization": f"Bearer {token}"}, timeout=120, trust_env=False
                ) as client:
                    _pages(client)
                    _posts(client)
            finally:
                server.terminate()


def _pages(client):
    client.get("/healthz")
    for number, page in enumerate(PAGES):
        took_ms = []
        for _ in range(8):
            began = time.perf_counter()
            client.get(page).raise_for_status()
            took_ms.append(1e3 * (time.perf_counter() - began))
        client.post(
            "/api/v1/events", json=[_ticket(f"P{number}", f"2026-11-03 18:{number:02}")]
        ).raise_for_status()
        began = time.perf_counter()
        client.get(page).raise_for_status()
        later_ms = 1e3 * (time.perf_counter() - began)
        name, warm_ms = page.partition("?")[0], statistics.median(took_ms[1:])
        print(
            f"  {name:<26} first {took_ms[0]:6.0f} ms, warm {warm_ms:4.0f} ms (target 300), "
            f"after a reading {later_ms:4.0f} ms"
        )


def _ticket(name, at):
    return {"kind": "meter_ticket", "ticket": name, "time": at, "meter": "FM-101", "mass_kg": 1}


def _posts(client):
    """Each ticket is sent by two clients."""

    def post(number):
        tickets = (_ticket(f"B{number // 2}-{n}", "2026-11-02 12:00") for n in range(POSTS))
        return sum(
            client.post("/api/v1/events", json=[each]).raise_for_status().json()["recorded"]
            for each in tickets
        )

    began = time.perf_counter()
    with ThreadPoolExecutor(CLIENTS) as pool:
        recorded = sum(pool.map(post, range(CLIENTS)))
    rate, expected = CLIENTS * POSTS / (time.perf_counter() - began), CLIENTS * POSTS // 2
    held = [
        row["ref"] for row in client.get("/api/v1/quantities?from=2026-11-02&to=2026-11-02").json()["items"]
    ]
    if not recorded == len(held) == len(set(held)) == expected:
        sys.exit(
            f"FAILED: {expected} tickets were sent, {recorded} acknowledged, and {len(held)} are in the books"
        )
    print(
        f"  {CLIENTS} clients sent {expected} tickets twice, {rate:.0f} posts a second (target 200): "
        "none lost or doubled"
    )
