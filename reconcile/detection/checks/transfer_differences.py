"""Judges compared figures: one transfer that is out, and a pair of measurers that always differ a little."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

from reconcile.detection.findings.types import (
    ALARM,
    NOTICE,
    CheckResult,
    Evidence,
    Severity,
    in_words,
    mass,
    worth,
)
from reconcile.detection.inputs.day import Day
from reconcile.detection.inputs.transfer_figures import Comparison, Figure
from reconcile.statistics.thresholds import z_limit

_NOTICE_Z, _NOTICE_CHANCE = 3.0, 0.02
_MEMORY_DAYS = 60  # a comparison's weight falls to 1/e in this time
_FEWEST = 4
_FORGET_DAYS = 366


@dataclass
class Tally:
    """One pair of measurers on one route. The sums fade, so that a change is not drowned by a long sound past."""

    day: int
    count: int = 0
    difference_kg: float = 0.0
    base_kg: float = 0.0
    private_kg2: float = 0.0
    persistent_kg: dict[str, float] = field(default_factory=dict)
    # The latest run of outliers of one sign: its subject, how many comparisons ago it ended, and its sign.
    run: tuple[str, int, bool] | None = None

    def add(self, day: int, comparison: Comparison) -> None:
        kept, self.day = math.exp((self.day - day) / _MEMORY_DAYS), day
        self.count += 1
        self.difference_kg = kept * self.difference_kg + comparison.difference_kg
        self.base_kg = kept * self.base_kg + comparison.base.mass_kg
        self.private_kg2 = kept**2 * self.private_kg2 + comparison.private_kg**2
        self.persistent_kg = {name: kept * kg for name, kg in self.persistent_kg.items() if abs(kg) > 1e-3}
        for name, kg in comparison.persistent_kg:
            self.persistent_kg[name] = self.persistent_kg.get(name, 0.0) + kg

    @property
    def u_kg(self) -> float:
        return math.sqrt(self.private_kg2 + math.fsum(kg**2 for kg in self.persistent_kg.values()))


class Transfers:
    def __init__(self, state: dict[str, Any]) -> None:
        self._tallies = {pair: Tally(**fields) for pair, fields in state.items()}

    @property
    def state(self) -> dict[str, Any]:
        return {
            pair: dict(vars(tally), persistent_kg=dict(tally.persistent_kg))
            for pair, tally in self._tallies.items()
        }

    def judge(self, day: Day, chance: float) -> list[CheckResult]:
        """`chance` is tonight's share of the false alarms."""
        today, tests = day.day.toordinal(), 2 * len(day.comparisons)
        self._tallies = {
            pair: each for pair, each in self._tallies.items() if today - each.day < _FORGET_DAYS
        }
        alarm = z_limit(chance, tests)
        notice = min(alarm, max(_NOTICE_Z, z_limit(_NOTICE_CHANCE, tests // 2)))
        by_subject: dict[str, list[Comparison]] = defaultdict(list)
        for comparison in day.comparisons:
            by_subject[comparison.subject].append(comparison)
        signs, fresh = [], {}
        for compared in by_subject.values():
            worst = max(compared, key=lambda each: round(abs(each.difference_kg) / each.u_kg, 6))
            z = abs(worst.difference_kg) / worst.u_kg
            if z > notice:
                subject = self._continued(day, worst)
                signs.append(_mismatch(day, worst, compared, subject, ALARM if z > alarm else NOTICE))
            # One gross slip must not pass for a habit.
            for each in compared if z <= alarm else ():
                tally = self._tallies.setdefault(_pair(day, each), Tally(today))
                tally.add(today, each)
                if tally.run and not (each is worst and z > notice):
                    tally.run = tally.run[0], tally.run[1] + 1, tally.run[2]
                # Two documents of no stated kind come in no order, so their difference has no sign.
                if each.base.measurer != each.other.measurer:
                    fresh[_pair(day, each)] = each
        for pair, each in fresh.items():
            tally = self._tallies[pair]
            z = abs(tally.difference_kg) / tally.u_kg
            if tally.count >= _FEWEST and z > max(notice, alarm - 0.7):
                subject = self._continued(day, each, tally.difference_kg > 0)
                signs.append(_habit(day, each, tally, subject, ALARM if z > alarm else NOTICE))
        return signs

    def _continued(self, day: Day, comparison: Comparison, over: bool | None = None) -> str:
        """The matter's subject. Outliers of one sign in close succession are one fault."""
        pair = _pair(day, comparison)
        tally = self._tallies.setdefault(pair, Tally(day.day.toordinal()))
        patience = 2 if over is None else 30
        over = comparison.difference_kg > 0 if over is None else over
        goes_on = tally.run is not None and tally.run[1] <= patience and tally.run[2] == over
        tally.run = (
            (tally.run[0] if tally.run and goes_on else f"{pair}|{comparison.subject}|{day.day}"),
            0,
            over,
        )
        tally.day = day.day.toordinal()
        return tally.run[0]


def _party(day: Day, comparison: Comparison) -> str:
    return next((end for end in (comparison.source, comparison.destination) if end in day.site.parties), "")


def _pair(day: Day, comparison: Comparison) -> str:
    return "|".join((_party(day, comparison), comparison.base.measurer, comparison.other.measurer))


def _scope(day: Day, comparison: Comparison) -> str:
    scopes = (day.scope(end) for end in (comparison.destination, comparison.source))
    return next((scope for scope in scopes if scope != "site"), "site")


def _shortfall_kg(day: Day, comparison: Comparison, difference_kg: float) -> float:
    """Positive where the site got less than the other figure says, or gave more."""
    return -difference_kg if comparison.destination in day.site.parties else difference_kg


def _suspects(day: Day, comparison: Comparison, *figures: Figure) -> tuple[str, ...]:
    names = (name for figure in figures for name in figure.instruments)
    return tuple(dict.fromkeys(filter(None, (*names, _party(day, comparison)))))


def _mismatch(
    day: Day, worst: Comparison, compared: list[Comparison], subject: str, severity: Severity
) -> CheckResult:
    settings, (base, other) = day.site.settings, (worst.base, worst.other)
    figures = list(dict.fromkeys(figure for each in compared for figure in (each.base, each.other)))
    # Among three or more figures, the odd one is that farthest from the middle.
    middle_kg = sorted(figure.mass_kg for figure in figures)[len(figures) // 2]
    odd = max((base, other), key=lambda figure: abs(figure.mass_kg - middle_kg)) if len(figures) > 2 else None
    loss_kg = _shortfall_kg(day, worst, worst.difference_kg)
    value = day.value(f"product:{worst.product}", loss_kg)
    share = f" ({abs(worst.difference_kg) / base.mass_kg:.2%})" if base.mass_kg > 0 else ""
    text = (
        f"{f'Movement {worst.subject}' if worst.is_movement else f'On {day.day}'}, {worst.source} to "
        f"{worst.destination}: {other.label} gives {other.mass_kg / 1e3:,.3f} t, and {base.label} "
        f"{base.mass_kg / 1e3:,.3f} t. They differ by {mass(loss_kg, worst.u_kg, settings.coverage)}{share}"
        f"{worth(value, settings.currency)}. "
        + (f"The odd one out is {odd.label}. " if odd else "")
        + "Check both figures against their originals"
        + (
            f", then take it up with {_party(day, worst)}."
            if _party(day, worst)
            else ", then prove the instruments."
        )
    )
    evidence: Evidence = {"figures": [{"point": each.label, "mass_kg": each.mass_kg} for each in figures]}
    suspects = _suspects(day, worst, *filter(None, (odd, base, other)))
    refs = (worst.subject,) if worst.is_movement else ()
    return CheckResult(
        "transfer_difference",
        subject,
        _scope(day, worst),
        suspects,
        text,
        severity,
        loss_kg,
        worst.u_kg,
        value,
        refs,
        evidence,
    )


def _habit(day: Day, latest: Comparison, tally: Tally, subject: str, severity: Severity) -> CheckResult:
    share, margin = (kg / max(tally.base_kg, 1.0) for kg in (tally.difference_kg, tally.u_kg))
    party, instruments = _party(day, latest), (*latest.base.instruments, *latest.other.instruments)
    actions = [f"prove {in_words(dict.fromkeys(instruments))}"] * bool(instruments) + [
        f"ask {party} how it measures"
    ] * bool(party)
    text = (
        f"From {latest.source} to {latest.destination}, the figures of {latest.other.measurer} keep coming out "
        f"{abs(share):.2%} ±{day.site.settings.coverage * margin:.2%} {'above' if share > 0 else 'below'} those of "
        f"{latest.base.measurer}, which is {mass(share * 1e6)} in every 1,000 t. To settle it, "
        f"{in_words(actions) or 'compare the originals'}."
    )
    evidence: Evidence = {"comparisons": tally.count, "difference_pct": round(100 * share, 4)}
    suspects = _suspects(day, latest, latest.base, latest.other)
    return CheckResult(
        "transfer_bias", subject, _scope(day, latest), suspects, text, severity, evidence=evidence
    )
