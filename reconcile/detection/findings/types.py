"""What a night has to report, and the words for its figures."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

ALARM, NOTICE = "alarm", "notice"
# A finding as one night leaves it: JSON, with a `key` that later nights use for the same matter.
FindingUpdate = dict[str, Any]


@dataclass(frozen=True)
class CheckResult:
    """Signs of one `kind` and `subject` on nearby days are one matter."""

    kind: str
    subject: str
    scope: str
    suspects: tuple[str, ...]
    text: str
    severity: str = NOTICE
    loss_kg: float | None = None
    u_kg: float | None = None
    value: float | None = None
    refs: tuple[str, ...] = ()
    evidence: dict[str, Any] = field(default_factory=dict)


def mass(kg: float, u_kg: float | None = None, coverage: float = 2.0) -> str:
    """Without its sign, and with no more digits than the uncertainty bears."""
    kg, margin_kg = abs(kg), coverage * (u_kg or 0.0)
    per, unit = (1.0, "kg") if max(kg, margin_kg) < 1000 else (1e3, "t")
    finest = margin_kg or kg / 10
    decimals = sum(finest < limit * per for limit in ((10, 1, 0.1) if unit == "t" else (1,)))
    margin = "" if u_kg is None else f" ±{margin_kg / per:,.{decimals}f}"
    return f"{kg / per:,.{decimals}f}{margin} {unit}"


def worth(value: float | None, currency: str | None) -> str:
    return f", worth {abs(value):,.0f} {currency or ''}".rstrip() if value else ""


def in_words(names: Iterable[str], joint: str = "and", most: int = 6) -> str:
    names = list(names)
    if len(names) > most:
        names = [*names[:most], f"{len(names) - most} more"]
    return f" {joint} ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def rounded(value: float | None, digits: int = 6) -> float | None:
    """To significant digits. Beyond them, a sum depends on the order of its terms."""
    return None if value is None else float(f"{value:.{digits}g}")
