"""Reconciled flows in words, for tables and pages alike."""

from collections.abc import Iterator, Mapping
from typing import Any

from api.text.numbers import chance, listed, margin, tonnes
from reconcile.reports.reconciled_flows import SuspectedFault
from reconcile.runs.period_flows import PeriodFlows

_CLASS_NOTES = {
    "redundant": "",
    "nonredundant": "nothing checks it",
    "observable": "not measured; estimated from the balances",
    "unobservable": "not measured, and unobservable",
}
_MOST_EXPLANATIONS = 6


def stream_note(stream: Mapping[str, Any]) -> str:
    """Return the note beside a row of `Flows.streams`.

    It is empty for one that is measured, checked and not negative.
    """
    return "; ".join(
        filter(
            None, ["NEGATIVE once reconciled" if stream["negative"] else "", _CLASS_NOTES[stream["class"]]]
        )
    )


def finding_notes(period: PeriodFlows) -> Iterator[str]:
    """Yield what the nightly test has found in the period, in its own words."""
    for each in period.findings[:_MOST_EXPLANATIONS]:
        yield f"{each.severity.capitalize()} {each.id} ({each.status}): {each.text}"
    if more := period.findings[_MOST_EXPLANATIONS:]:
        yield f"See also {listed([each.id for each in more])}."
    if period.is_judged and not period.findings:
        yield "The nightly test has judged every day of this period, and has found no loss and no faulty figure."


def flow_notes(period: PeriodFlows, coverage: float) -> Iterator[str]:
    """Yield sentences on the global test, faults that no finding names, and what was left out. `coverage` is k."""
    flows = period.flows
    test = flows.global_test
    if test["p_value"] is None:
        yield "No balance here can be tested."
    else:
        share = "less than 0.1%" if test["p_value"] < 0.001 else f"{test['p_value']:.1%}"
        yield (
            f"Sound instruments on a tight plant would leave an imbalance this large in {share} of periods "
            f"(chi-square {test['chi_square']:,.1f}, {test['degrees_of_freedom']} degrees of freedom)."
        )
    if flows.evidence.contradicted.any():
        yield "Some figures that are stated as exact do not balance, so they are left as they are."
    if period.unconfirmed:
        claims = "; or ".join(_claim(fault, coverage) for fault in period.unconfirmed)
        yield (
            f"This period's totals alone would fit best if {claims}. The nightly test, which also knows the days "
            "before, has raised nothing on that."
        )
    own = [each for each in flows.explanations if "finding" not in each]
    if own:
        yield (
            "The nightly test has yet to judge all of this period's data. The chances below rest on its totals alone, "
            "and take the budgets as stated."
        )
    for explanation in own[:_MOST_EXPLANATIONS]:
        alike = explanation["alike"]
        claims = "; or ".join(_claim(fault, coverage) for fault in alike)
        checks = " This period's figures cannot tell those apart: " if len(alike) > 1 else " To check: "
        checks += "; ".join(dict.fromkeys(map(_check, alike)))
        yield f"{chance(explanation['probability']).capitalize()} likely: {claims}.{checks}."
    if not (flows.searched_whole or period.is_judged):
        yield "There seem to be more faults than the search allows for. Mend the likeliest, and look again."
    if flows.left_out:
        yield f"Left out, since their dips check nothing in this period: {listed(flows.left_out)}."


def _claim(fault: SuspectedFault, coverage: float) -> str:
    """Return a fault as a clause, such as "T-1 lost 20.000 ±3.000 t"."""
    size, more = f"{tonnes(abs(fault['size_kg']))} {margin(fault['u_kg'], coverage)} t", fault["size_kg"] > 0
    if fault["fault"] == "loss":
        others = f" (checked together with {listed(fault['checked_with'])})" if fault["checked_with"] else ""
        return f"{fault['suspect']}{others} {'lost' if more else 'gained'} {size}"
    route = " ".join(
        f"{end} {place}" for end, place in (("from", fault["from"]), ("to", fault["to"])) if place
    )
    return f"{fault['suspect']}{f' ({route})' if route else ''} reads {size} {'high' if more else 'low'}"


def _check(fault: SuspectedFault) -> str:
    """Return what someone should do to confirm the fault."""
    if fault["fault"] != "loss":
        return f"verify {fault['suspect']}"
    others = ", then those checked with it" if fault["checked_with"] else ""
    return f"isolate and inspect {fault['suspect']}{others}"
