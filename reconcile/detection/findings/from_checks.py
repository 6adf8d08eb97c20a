"""Turns signs into findings: one for each continuing matter, however many days it shows."""

import math
from datetime import date
from typing import Any

from reconcile.detection.findings.types import ALARM, CheckResult, FindingUpdate, in_words, mass, rounded

# A matter that has not shown for so many days is over, and would be a new finding.
_PATIENCE_DAYS = 14
_LONG_PATIENCE_DAYS = 92
_SLOW = (
    "transfer_",
    "old_sample",
    "sample_before",
    "optimistic",
    "instrument_bias",
    "calibration",
    "meter_books",
)
_MOST_REFS = 50


class Matters:
    def __init__(self, state: dict[str, FindingUpdate]) -> None:
        self.state = dict(state)

    def note(self, day: date, signs: list[CheckResult]) -> list[FindingUpdate]:
        self.state = {
            name: matter
            for name, matter in self.state.items()
            if (day - date.fromisoformat(matter["last_day"])).days
            <= (_LONG_PATIENCE_DAYS if matter["kind"].startswith(_SLOW) else _PATIENCE_DAYS)
        }
        touched = {}
        for sign in signs:
            # A run of odd transfers and a habit of the same pair are one matter.
            name = f"{'transfer' if sign.kind.startswith('transfer_') else sign.kind}|{sign.subject}"
            touched[name] = self.state[name] = _continued(self.state.get(name), sign, name, str(day))
        return list(touched.values())


def _continued(earlier: FindingUpdate | None, sign: CheckResult, name: str, day: str) -> FindingUpdate:
    earlier = earlier or {"key": f"{name}|{day}", "first_day": day, "evidence": {"times": 0, "refs": []}}
    refs = list(dict.fromkeys([*earlier["evidence"]["refs"], *sign.refs]))[-_MOST_REFS:]
    times = earlier["evidence"]["times"] + 1
    figures: dict[str, Any] = {key: earlier.get(key) for key in ("loss_kg", "u_kg", "value")}
    if sign.loss_kg is not None:
        # The uncertainties add in full, since the same instruments gave every figure.
        for key in figures:
            parts = [part for part in (figures[key], getattr(sign, key)) if part is not None]
            figures[key] = rounded(math.fsum(parts), 9) if parts else None
    text = sign.text
    if others := [ref for ref in refs if ref not in sign.refs]:
        text += f" Likewise {in_words(others)}."
    elif earlier["first_day"] != day:
        text += f" This first showed on {earlier['first_day']}."
    if figures["loss_kg"] is not None and earlier.get("loss_kg") is not None:
        text += f" The transfers that stood out differ by {mass(figures['loss_kg'])} in all."
    return {
        "key": earlier["key"],
        "kind": sign.kind,
        "severity": ALARM if earlier.get("severity") == ALARM else sign.severity,
        "scope": sign.scope,
        "suspects": list(sign.suspects),
        "first_day": earlier["first_day"],
        "last_day": day,
        **figures,
        "text": text,
        "explanations": [],
        "evidence": sign.evidence | {"times": times, "refs": refs},
    }
