"""A period's reconciled flows, made to tell the same story as the nightly findings.

The nightly test knows on which day a fault began, what went before, and more kinds of fault than one period's totals
can show. So where it has spoken, its probabilities stand and those of the period's own search are not given.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import polars as pl

from ledger.book import Snapshot
from reconcile.balance.balances import Balances
from reconcile.reports.reconciled_flows import FaultGroup, Flows, SuspectedFault, reconciled_flows
from reconcile.runs.daily_runs import current_runs, last_run_day
from reconcile.runs.earliest_affected_day import earliest_affected_day
from reconcile.runs.findings import Finding, findings, findings_within

col = pl.col

# The kinds of a finding's explanation in which product is really lost or gained at its suspect.
_PHYSICAL = ("loss", "leak", "gain")


@dataclass(frozen=True)
class PeriodFlows:
    """The flows, and the standing findings that bear on their imbalances, alarms first.

    `is_judged` says that every day has a run, and that nothing recorded since can have changed it. Then
    `unconfirmed` are the faults that the period's totals point to most, and that no finding accounts for.
    """

    flows: Flows
    findings: list[Finding]
    is_judged: bool
    unconfirmed: list[SuspectedFault]

    @property
    def faults(self) -> dict[str, Any]:
        """The global test, the explanations and the findings, as JSON."""
        return self.flows.global_test | {
            "explanations": self.flows.explanations,
            "findings": [each.as_document() for each in self.findings],
            "judged_nightly": self.is_judged,
        }


def period_flows(snapshot: Snapshot, balances: Balances) -> PeriodFlows:
    """Return the reconciled flows of one period's balances, with explanations that defer to the findings."""
    calendar, periods = snapshot.site_history.calendar, balances.periods
    first, last = calendar.day_of(periods.start_us + 1), calendar.day_of(periods.end_us)
    flows, is_judged = reconciled_flows(balances), _is_judged(snapshot, first, last)
    standing = [
        each
        for each in findings_within(findings(snapshot), first, last)
        if each.explanations or each.loss_kg is not None
    ]
    if not (standing or is_judged):
        return PeriodFlows(flows, [], False, [])

    named = {name for each in standing for name in (*each.suspects, *each.evidence.get("nodes", ()))}
    named |= {each.scope.partition(":")[2] for each in standing}
    # A meter is a rival of any fault at one of its ends.
    at_named = flows.streams.filter(col("from").is_in(named) | col("to").is_in(named))
    named |= set(at_named["stream"])
    apart = [
        group
        for group in flows.explanations
        if all(named.isdisjoint([each["suspect"], *each["checked_with"]]) for each in group["alike"])
    ]
    nightly = [group for each in standing for group in _groups_of(each, flows.tested)]
    probabilities: dict[str, float] = {}
    for fault in (each for group in nightly for each in group["alike"] if each["fault"] == "reads_high"):
        probabilities[fault["suspect"]] = max(fault["probability"], probabilities.get(fault["suspect"], 0))
    own = pl.when(pl.lit(not is_judged) & ~col("stream").is_in(named)).then("fault_probability")
    found = col("stream").replace_strict(probabilities, default=None, return_dtype=pl.Float64)
    flows = replace(
        flows,
        streams=flows.streams.with_columns(fault_probability=pl.coalesce(found, own)),
        explanations=sorted(nightly + ([] if is_judged else apart), key=lambda group: -group["probability"]),
    )
    likely = [group for group in apart if is_judged and group["probability"] > 0.5]
    return PeriodFlows(flows, standing, is_judged, likely[0]["alike"] if likely else [])


def _is_judged(snapshot: Snapshot, first: date, last: date) -> bool:
    """Return whether each of the days has a run that no later event can have put out of date."""
    newest_day = last_run_day(snapshot)
    if newest_day is None or len(current_runs(snapshot, first, last)) <= (last - first).days:
        return False
    (newest,) = current_runs(snapshot, newest_day, newest_day)
    return (earliest_affected_day(snapshot, newest.as_of) or date.max) > last


def _groups_of(finding: Finding, tested: Sequence[SuspectedFault]) -> Iterator[FaultGroup]:
    """Yield a finding's explanations as faults of this period: with its probabilities, and this period's sizes.

    One that this period cannot test, such as a wrong dip, is left to the finding's own words.
    """
    by_suspect: dict[tuple[str, str], SuspectedFault] = {
        (each["fault"], each["suspect"]): each for each in reversed(tested)
    }
    # Explanations that differ only in how or when are one fault here.
    probabilities: dict[tuple[str, str], float] = {}
    leading = set()
    for each in finding.explanations:
        key = "loss" if each.kind in _PHYSICAL else "reads_high", each.suspect
        if key in by_suspect:
            probabilities[key] = probabilities.get(key, 0) + each.probability
            leading |= {key} if each.indistinguishable else set()
    together = [key for key in probabilities if key in leading]
    for keys in filter(None, (together, *([key] for key in probabilities if key not in leading))):
        alike = [by_suspect[key].copy() for key in keys]
        for fault, key in zip(alike, keys, strict=True):
            fault["probability"] = min(probabilities[key], 1)
        total = min(sum(fault["probability"] for fault in alike), 1)
        yield {"probability": total, "alike": alike, "finding": finding.id}
