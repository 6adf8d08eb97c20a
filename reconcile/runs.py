"""Reconciles day by day, and records each day's result as an event. A newer run supersedes an older one."""

from collections import defaultdict
from collections.abc import Callable
from datetime import date
from typing import Any

import polars as pl

from ledger.book import Book, Snapshot
from ledger.events.times import days_between
from ledger.projections.remarks import remarks
from reconcile.balances import balance
from reconcile.periods import Periods

col = pl.col

RUN = "run"
METHOD_VERSION = 1

Run = dict[str, Any]


def current_runs(snapshot: Snapshot, first: date = date.min, last: date = date.max) -> list[Run]:
    events = snapshot.log.events_between(f"{RUN}|{first}", f"{RUN}|{last}", snapshot.position)
    return [run for _, run in sorted({event["day"]: event for event in events}.items())]


def compute_runs(snapshot: Snapshot, first: date, last: date) -> list[Run]:
    calendar = snapshot.site.calendar
    balances = balance(snapshot, Periods.daily(calendar, first, last))
    days = days_between(first, last)
    raised: dict[date, list[dict[str, Any]]] = defaultdict(list)
    for row in balances.rows.filter(
        col("verdict").is_in(["loss", "gain"]) & col("node").is_not_null()
    ).iter_rows(named=True):
        loss_kg, u_kg = row["checked_loss_g"] / 1e3, round(row["checked_u_kg"], 3)
        text = f"{row['node']} shows a {row['verdict']} of {abs(loss_kg) / 1e3:,.3f} t."
        finding = {
            "kind": row["verdict"],
            "severity": "alarm",
            "scope": row["scope"],
            "suspects": [row["node"]],
        }
        figures = {"loss_kg": loss_kg, "u_kg": u_kg, "value": row["value"] and round(row["value"], 2)}
        raised[days[row["period"]]].append(finding | figures | {"text": text})
    for remark in remarks(balances.quantities):
        finding = {
            "kind": remark.kind,
            "severity": "notice",
            "scope": "site",
            "suspects": list(filter(None, [remark.suspect])),
        }
        raised[calendar.day_of(remark.time_us)].append(
            finding | dict.fromkeys(("loss_kg", "u_kg", "value")) | {"text": remark.text}
        )
    verdicts = balances.rows.filter(col("scope") == "site")["verdict"]
    return [
        {"day": str(day), "verdict": verdict, "findings": raised[day]}
        for day, verdict in zip(days, verdicts, strict=True)
    ]


def reconcile(
    book: Book, first: date, last: date, author: str, on_day: Callable[[date], None] | None = None
) -> list[Run]:
    """Records a run for each day whose result differs from its current one."""
    snapshot = book.at()
    runs = compute_runs(snapshot, first, last)
    current = {run["day"]: run for run in current_runs(snapshot, first, last)}
    with book.store.writing(author) as writer:
        for run in runs:
            if not run.items() <= current.get(run["day"], {}).items():
                writer.append(
                    RUN,
                    f"{RUN}|{run['day']}",
                    run | {"as_of": snapshot.position, "method_version": METHOD_VERSION},
                )
            if on_day:
                on_day(date.fromisoformat(run["day"]))
    return runs


def findings(snapshot: Snapshot) -> list[dict[str, Any]]:
    return [
        {
            "id": f"{run['day']}-{n + 1}",
            **finding,
            "raised_on": run["day"],
            "first_day": run["day"],
            "status": "open",
        }
        for run in current_runs(snapshot)
        for n, finding in enumerate(run["findings"])
    ]
