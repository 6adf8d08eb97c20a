"""Paper that is missing: a load with no document, a document with no load, a gap in ticket numbers."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ledger.events.measurements import DOCUMENT, METER_TICKET, WEIGHING
from ledger.frames import among, ints
from reconcile.balance.balances import Balances
from reconcile.detection.findings.types import CheckResult, in_words, mass

col = pl.col

# Only a habit can be broken: so many of a kind, and this share of them in order.
_FEWEST, _USUAL = 3, 0.8
_FEWEST_TICKETS, _LARGEST_GAP = 5, 20


class Load(NamedTuple):
    name: str
    source: str
    destination: str
    mass_kg: float
    measured: bool
    documented: bool


class Papers(NamedTuple):
    loads: list[Load]
    # By instrument and prefix: the day's ticket numbers, rising, and the digits that they are padded to.
    numbers: list[tuple[str, str, list[int], int]]


def papers(balances: Balances) -> dict[int, Papers]:
    """By period."""
    flows, edges_us = balances.quantities.flows, balances.periods.boundaries_us
    found: dict[int, Papers] = defaultdict(lambda: Papers([], []))

    def by_period(rows: pl.DataFrame) -> pl.DataFrame:
        rows = rows.with_columns(period=pl.Series(np.searchsorted(edges_us, ints(rows, "time")) - 1))
        return rows.filter(col("period").is_between(0, len(edges_us) - 2))

    is_paper = col("kind") == DOCUMENT.name
    loads = (
        flows.filter(col("movement").is_not_null() | is_paper)
        .group_by(name=pl.coalesce("movement", "ref"))
        .agg(
            col("time").filter("chosen").max(),
            col("from", "to").min().fill_null(""),
            col("mass_g").filter("chosen").sum() / 1e3,
            measured=(~is_paper).any(),
            documented=is_paper.any(),
        )
    )
    for name, _, *load, period in by_period(loads).sort("time", "name").iter_rows():
        found[period].loads.append(Load(name, *load))
    tickets = by_period(
        flows.filter(among("kind", (WEIGHING.name, METER_TICKET.name))).select("time", "instrument", "ref")
    )
    parts = col("ref").str.extract_groups(r"^(?<prefix>.*?)(?<number>[0-9]{1,12})$")
    series = tickets.with_columns(parts).unnest("ref").drop_nulls().group_by("period", "instrument", "prefix")
    for period, *numbered in (
        series.agg(col("number").cast(pl.Int64).unique().sort(), digits=col("number").str.len_chars().min())
        .sort("instrument", "prefix")
        .iter_rows()
    ):
        found[period].numbers.append(tuple(numbered))
    return found


class Paperwork:
    """Remembers each party's habit of documenting loads, and where each instrument's numbers have got to."""

    def __init__(self, state: dict[str, Any]) -> None:
        self._habits: dict[str, tuple[int, int]] = dict(state.get("habits", {}))
        self._series: dict[str, tuple[str, int, int, int]] = dict(state.get("series", {}))

    @property
    def state(self) -> dict[str, Any]:
        return {"habits": dict(self._habits), "series": dict(self._series)}

    def judge(self, filed: Papers, parties: set[str]) -> list[CheckResult]:
        return [*self._unmatched(filed.loads, parties), *self._gaps(filed.numbers)]

    def _unmatched(self, loads: list[Load], parties: set[str]) -> Iterator[CheckResult]:
        for load in sorted(loads, key=lambda load: not (load.measured and load.documented)):
            for party in sorted(parties & {load.source, load.destination}):
                matched, count = self._habits.get(party, (0, 0))
                both = load.measured and load.documented
                self._habits[party] = matched + both, count + 1
                if both or matched < max(_FEWEST, _USUAL * count):
                    continue
                what = f"{mass(load.mass_kg)} from {load.source} to {load.destination}"
                kind, text = (
                    "load_without_document",
                    (
                        f"Movement {load.name}, {what}, has no document, though those of {party} usually do. "
                        "Find its invoice or bill of lading, and import it with that movement."
                    ),
                )
                if load.documented:
                    kind, text = (
                        "document_without_load",
                        (
                            f"{load.name}, {what}, is booked on its document alone, though loads of {party} are "
                            "usually measured. Find its ticket and give both one movement, or it may be booked twice."
                        ),
                    )
                yield CheckResult(kind, party, "site", (party,), text, refs=(load.name,))

    def _gaps(self, numbers: list[tuple[str, str, list[int], int]]) -> Iterator[CheckResult]:
        # Instruments may draw on one series.
        issued: dict[str, set[int]] = defaultdict(set)
        for _, prefix, listed, _ in numbers:
            issued[prefix].update(listed)
        for instrument, prefix, listed, digits in numbers:
            known, last, in_turn, steps = self._series.get(instrument, (None, 0, 0, 0))
            listed = (
                [last, *(each for each in listed if each > last)]
                if known == prefix and listed[-1] > last
                else listed
            )
            pairs = list(pairwise(listed))
            in_turn, steps = in_turn + sum(b == a + 1 for a, b in pairs), steps + len(pairs)
            self._series[instrument] = prefix, listed[-1], in_turn, steps
            skipped = [n for a, b in pairs if b - a <= _LARGEST_GAP for n in range(a + 1, b)]
            shared = sum(each[1] == prefix for each in numbers) > 1 and in_turn < 0.98 * steps - 2
            missing = tuple(f"{prefix}{n:0{digits}}" for n in skipped if not (shared and n in issued[prefix]))
            if missing and in_turn >= max(_FEWEST_TICKETS, _USUAL * steps):
                text = (
                    f"The ticket numbers of {instrument} skip {in_words(missing)}. "
                    "Import what is missing, or confirm that it was cancelled."
                )
                yield CheckResult("ticket_gap", instrument, "site", (instrument,), text, refs=missing)
