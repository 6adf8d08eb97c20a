"""Make one finding of a check that fails on nearby days.

A meter that is silent for a week fails its check on each day, yet is one thing to see to. So a result extends the
open finding on its topic, which is its kind and subject. A finding is over when some time passes with no result.
"""

import math
from collections.abc import Mapping
from datetime import date

from reconcile.detection.findings.formatting import format_mass, join_names, round_significant
from reconcile.detection.findings.types import CheckResult, Evidence, Severity
from reconcile.detection.findings.updates import FindingDescribed

# A finding that has had no result for longer than this is over, and another result would open a new one.
_MAX_GAP_DAYS = 14
# The same for slow problems, whose kinds begin with one of these.
_MAX_SLOW_GAP_DAYS = 92
_SLOW_KIND_PREFIXES = (
    "transfer_",
    "old_sample",
    "sample_before",
    "optimistic",
    "instrument_bias",
    "calibration",
    "meter_books",
)
_MAX_REFS = 50


class CheckFindings:
    """The findings that failed checks have opened, and may yet extend.

    Attributes:
        open_findings: each one's latest description, by topic.
    """

    def __init__(self, open_findings: Mapping[str, FindingDescribed]) -> None:
        self.open_findings = dict(open_findings)

    def update(self, day: date, results: list[CheckResult]) -> list[FindingDescribed]:
        """Return the findings that the day's results open or extend, each once."""
        self.open_findings = {
            topic: each for topic, each in self.open_findings.items() if _is_open(each, day)
        }
        changed = {}
        for result in results:
            topic = _topic(result)
            changed[topic] = self.open_findings[topic] = _with_result(
                self.open_findings.get(topic), result, day
            )
        return list(changed.values())


def _topic(result: CheckResult) -> str:
    """Return what a result shares with the others of its finding. The finding's key begins with this."""
    # A streak of odd transfers and a steady bias between the same two measurers are one finding.
    kind = "transfer" if result.kind in ("transfer_difference", "transfer_bias") else result.kind
    return f"{kind}|{result.subject}"


def _is_open(finding: FindingDescribed, day: date) -> bool:
    """Return whether a result on this day would still extend the finding."""
    max_gap_days = _MAX_SLOW_GAP_DAYS if finding.kind.startswith(_SLOW_KIND_PREFIXES) else _MAX_GAP_DAYS
    return finding.last_day is None or (day - finding.last_day).days <= max_gap_days


def _with_result(earlier: FindingDescribed | None, result: CheckResult, day: date) -> FindingDescribed:
    """Return the earlier finding extended by the result, or a new finding. Once an alarm, it stays one."""
    first_day = earlier.first_day if earlier else day
    earlier_refs, earlier_times = (
        (earlier.evidence["refs"], earlier.evidence["times"]) if earlier else ([], 0)
    )
    refs = list(dict.fromkeys([*earlier_refs, *result.refs]))[-_MAX_REFS:]
    loss_kg, u_kg, value = (earlier.loss_kg, earlier.u_kg, earlier.value) if earlier else (None, None, None)
    if result.loss_kg is not None:
        # The uncertainties add in full, since the same instruments gave every figure.
        loss_kg, u_kg, value = (
            _add(loss_kg, result.loss_kg),
            _add(u_kg, result.u_kg),
            _add(value, result.value),
        )
    text = result.text
    if other_refs := [ref for ref in refs if ref not in result.refs]:
        text += f" Likewise {join_names(other_refs)}."
    elif first_day != day:
        text += f" This first showed on {first_day}."
    if loss_kg is not None and earlier and earlier.loss_kg is not None:
        text += f" The transfers that stood out differ by {format_mass(loss_kg)} in all."
    evidence: Evidence = {**result.evidence, "times": earlier_times + 1, "refs": refs}
    if earlier and "loads" in evidence:
        evidence["loads"] += earlier.evidence.get("loads", 0)
        text = f"{result.text} That makes {evidence['loads']:,} loads since {first_day}."
    return FindingDescribed(
        key=earlier.key if earlier else f"{_topic(result)}|{day}",
        kind=result.kind,
        severity=Severity.ALARM if earlier and earlier.severity is Severity.ALARM else result.severity,
        scope=result.scope,
        suspects=result.suspects,
        first_day=first_day,
        last_day=day,
        loss_kg=loss_kg,
        u_kg=u_kg,
        value=value,
        text=text,
        evidence=evidence,
    )


def _add(*terms: float | None) -> float | None:
    """Return the sum of the terms that are given, or None if none is."""
    given = [term for term in terms if term is not None]
    return round_significant(math.fsum(given), 9) if given else None
