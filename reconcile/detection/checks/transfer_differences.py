"""The check of two figures for one transfer: a single transfer that is out, or two measurers that always differ.

Each comparison is tested by z = difference / u. The comparisons between one pair of measurers, for one party, are
also summed with weights that fade, and the sum is tested in the same way. In that sum random errors add in
quadrature and so average out, while each persistent error adds in full. Each z is then lessened by what the party's
earlier comparisons show of their real scatter (see `difference_scatter`).
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from ledger.uncertainty.sources import SourceId
from reconcile.balance.scopes import SITE, Scope
from reconcile.detection.checks.difference_scatter import NO_EVIDENCE, normal_z, with_residual
from reconcile.detection.findings.formatting import format_mass, join_names, worth_clause
from reconcile.detection.findings.types import CheckResult, Severity
from reconcile.detection.inputs.day import Day
from reconcile.detection.inputs.transfer_figures import Comparison, TransferFigure
from reconcile.statistics.thresholds import sidak_limit

# A notice needs this z at least, the usual limit of a control chart; and more on a day with so many comparisons that
# one would pass with this chance, which is a false notice about every other month.
_MIN_NOTICE_Z, _NOTICE_CHANCE = 3.0, 0.02
# That z is by the budgets. The difference must also be unusual by the real scatter: about one in a hundred.
_UNUSUAL_Z = 2.5
# A bias is reported after so many comparisons, and no sooner than its z is within this gap of the alarm's limit.
_MIN_BIAS_COMPARISONS, _BIAS_NOTICE_GAP_Z = 4, 0.7
# No history can show how large a persistent error ought to be, and budgets are often out by this factor. So a bias is
# an alarm only if it would be one with those errors that much larger.
_WARY_FACTOR = 2.0
# A comparison's weight falls to 1/e in this time, so that a change is not drowned by a long sound past.
_FADING_DAYS = 60
# A pair's history is dropped after so long with no comparison, and one of its errors when it has faded to this.
_FORGET_DAYS, _NEGLIGIBLE_KG = 366, 1e-3
# A streak is continued by an outlier, or by a bias, after at most so many ordinary comparisons.
_OUTLIER_STREAK_GAP, _BIAS_STREAK_GAP = 2, 30
# A comparison on the streak's side is ordinary within this z, the usual margin.
_LEANING_Z = 2.0


class OutlierStreak(NamedTuple):
    """A pair's latest series of results with one sign. Coming in close succession, they are one finding."""

    subject: str  # the `CheckResult.subject` that they share
    comparisons_since: int
    is_positive: bool


@dataclass
class PairHistory:
    """The fading sums of the comparisons between one pair of measurers, for one party."""

    day: int  # the ordinal of the day on which it was last brought up to date
    count: int = 0
    difference_kg: float = 0.0  # the other measurer's figures less the base's
    base_kg: float = 0.0
    random_variance_kg2: float = 0.0
    persistent_kg: dict[SourceId, float] = field(default_factory=dict)  # each error's part in the difference
    streak: OutlierStreak | None = None

    def add(self, day: int, comparison: Comparison) -> None:
        """Fade the sums to this day, and add the comparison to them."""
        weight, self.day = math.exp((self.day - day) / _FADING_DAYS), day
        self.count += 1
        self.difference_kg = weight * self.difference_kg + comparison.difference_kg
        self.base_kg = weight * self.base_kg + comparison.base.mass_kg
        self.random_variance_kg2 = weight**2 * self.random_variance_kg2 + comparison.random_u_kg**2
        self.persistent_kg = {
            source: weight * kg for source, kg in self.persistent_kg.items() if abs(kg) > _NEGLIGIBLE_KG
        }
        for source, kg in comparison.persistent_kg:
            self.persistent_kg[source] = self.persistent_kg.get(source, 0.0) + kg

    @property
    def persistent_u_kg(self) -> float:
        """Return the standard uncertainty of `difference_kg` from the errors that persist."""
        return math.hypot(*self.persistent_kg.values())

    @property
    def u_kg(self) -> float:
        """Return the standard uncertainty of `difference_kg`."""
        return math.sqrt(self.random_variance_kg2 + self.persistent_u_kg**2)

    def residual_z(self, comparison: Comparison) -> float | None:
        """Return how far a new comparison is from the pair's usual share, in its random errors; None for a first."""
        if self.base_kg <= 0:
            return None
        share = comparison.base.mass_kg / self.base_kg
        variance_kg2 = comparison.random_u_kg**2 + share**2 * self.random_variance_kg2
        return (comparison.difference_kg - share * self.difference_kg) / math.sqrt(variance_kg2)


class TransferCheck:
    """Tests each day's comparisons, and keeps the history of each pair of measurers.

    Attributes:
        scatter: the evidence on the real scatter, for each party and pair of methods.
    """

    def __init__(self, histories: Mapping[str, PairHistory], scatter: Mapping[str, Sequence[float]]) -> None:
        self._histories = _copied(histories)
        self.scatter = dict(scatter)

    @property
    def histories(self) -> dict[str, PairHistory]:
        """Return a copy of each pair's history, by the pair's key."""
        return _copied(self._histories)

    def check(self, day: Day, alarm_chance: float) -> list[CheckResult]:
        """Return a result for each transfer that is out, then for each biased pair; and add the day to the histories.

        `alarm_chance` is the chance allowed for a false alarm from any of the day's tests.
        """
        today, count = day.day.toordinal(), len(day.comparisons)
        self._histories = {
            pair: each for pair, each in self._histories.items() if today - each.day < _FORGET_DAYS
        }
        # Each comparison is tested twice: alone, and in its pair's sum.
        alarm_z = sidak_limit(alarm_chance, 2 * count)
        notice_z = min(alarm_z, max(_MIN_NOTICE_Z, sidak_limit(_NOTICE_CHANCE, count)))
        by_subject: dict[str, list[Comparison]] = defaultdict(list)
        for comparison in day.comparisons:
            by_subject[comparison.subject].append(comparison)
        results, latest_by_pair = [], {}
        for comparisons in by_subject.values():
            worst = max(comparisons, key=lambda each: round(abs(each.difference_kg) / each.u_kg, 6))
            z = self._z(day, worst, worst.difference_kg, worst.random_u_kg, worst.persistent_u_kg)
            stands_out = abs(worst.difference_kg) / worst.u_kg > notice_z and z > min(_UNUSUAL_Z, notice_z)
            if stands_out:
                subject = self._extend_streak(day, worst, worst.difference_kg > 0, _OUTLIER_STREAK_GAP)
                severity = Severity.ALARM if z > alarm_z else Severity.NOTICE
                results.append(_difference_result(day, worst, comparisons, subject, severity))
            # One gross slip must not pass for a bias.
            for each in comparisons if z <= alarm_z else ():
                history = self._histories.setdefault(_pair_key(day, each), PairHistory(today))
                if (residual_z := history.residual_z(each)) is not None:
                    key = _methods_key(day, each)
                    self.scatter[key] = with_residual(self.scatter.get(key, NO_EVIDENCE), residual_z)
                history.add(today, each)
                if history.streak and not (each is worst and stands_out) and not _leans(each, history.streak):
                    history.streak = history.streak._replace(
                        comparisons_since=history.streak.comparisons_since + 1
                    )
                # Two documents of no stated kind come in no order, so their difference has no sign.
                if each.base.measurer != each.other.measurer:
                    latest_by_pair[_pair_key(day, each)] = each
        for pair, latest in latest_by_pair.items():
            history = self._histories[pair]
            u_kg = math.sqrt(history.random_variance_kg2), history.persistent_u_kg
            z = self._z(day, latest, history.difference_kg, *u_kg, history.count)
            if history.count >= _MIN_BIAS_COMPARISONS and z > max(notice_z, alarm_z - _BIAS_NOTICE_GAP_Z):
                subject = self._extend_streak(day, latest, history.difference_kg > 0, _BIAS_STREAK_GAP)
                wary_z = self._z(
                    day, latest, history.difference_kg, u_kg[0], _WARY_FACTOR * u_kg[1], history.count
                )
                severity = Severity.ALARM if wary_z > alarm_z else Severity.NOTICE
                results.append(_bias_result(day, latest, history, subject, severity))
        return results

    def _z(
        self,
        day: Day,
        like: Comparison,
        difference_kg: float,
        random_kg: float,
        persistent_kg: float,
        count: int = 1,
    ) -> float:
        """Return the size of a difference as a normal z, given the scatter of comparisons like this one."""
        evidence = self.scatter.get(_methods_key(day, like), NO_EVIDENCE)
        return normal_z(evidence, difference_kg, random_kg, persistent_kg, count)

    def _extend_streak(self, day: Day, comparison: Comparison, is_positive: bool, max_gap: int) -> str:
        """Continue the pair's streak if it is recent and of this sign, or else start one. Return its subject."""
        pair, today = _pair_key(day, comparison), day.day.toordinal()
        history = self._histories.setdefault(pair, PairHistory(today))
        streak, subject = history.streak, f"{pair}|{comparison.subject}|{day.day}"
        if streak and streak.comparisons_since <= max_gap and streak.is_positive == is_positive:
            subject = streak.subject
        history.streak, history.day = OutlierStreak(subject, 0, is_positive), today
        return subject


def _leans(comparison: Comparison, streak: OutlierStreak) -> bool:
    """Return whether the comparison is so far out on the streak's side that it is no ordinary one."""
    return (1 if streak.is_positive else -1) * comparison.difference_kg > _LEANING_Z * comparison.u_kg


def _copied(histories: Mapping[str, PairHistory]) -> dict[str, PairHistory]:
    return {pair: replace(each, persistent_kg=dict(each.persistent_kg)) for pair, each in histories.items()}


def _party(day: Day, comparison: Comparison) -> str:
    """Return the party at either end of the transfer, or "" for one inside the site."""
    return next((end for end in (comparison.source, comparison.destination) if end in day.site.parties), "")


def _pair_key(day: Day, comparison: Comparison) -> str:
    """Return the name of the comparison's party and two measurers. Findings' keys hold it, so its form is fixed."""
    return "|".join((_party(day, comparison), comparison.base.measurer, comparison.other.measurer))


def _methods_key(day: Day, comparison: Comparison) -> str:
    """Return the name of the comparison's party and two methods."""
    return "|".join((_party(day, comparison), comparison.base.method, comparison.other.method))


def _scope(day: Day, comparison: Comparison) -> Scope:
    """Return the tank or unit that received the transfer, else the one that sent it, else the site."""
    scopes = (day.scope_of(end) for end in (comparison.destination, comparison.source))
    return next((scope for scope in scopes if scope != SITE), SITE)


def _shortfall_kg(day: Day, comparison: Comparison) -> float:
    """Return the difference, positive where the site got less than the other figure says, or gave more."""
    return (
        -comparison.difference_kg if comparison.destination in day.site.parties else comparison.difference_kg
    )


def _suspects(day: Day, comparison: Comparison, *figures: TransferFigure) -> tuple[str, ...]:
    """Return the figures' instruments and then the party, each once."""
    instruments = (name for figure in figures for name in figure.instruments)
    return tuple(dict.fromkeys(filter(None, (*instruments, _party(day, comparison)))))


def _difference_result(
    day: Day, worst: Comparison, comparisons: list[Comparison], subject: str, severity: Severity
) -> CheckResult:
    """Return the result for one transfer. `comparisons` are all of that transfer's, and `worst` has the largest z."""
    settings, party, base, other = day.site.settings, _party(day, worst), worst.base, worst.other
    figures = list(dict.fromkeys(figure for each in comparisons for figure in (each.base, each.other)))
    # Among three or more figures, the odd one is that farthest from the middle.
    median_kg = sorted(figure.mass_kg for figure in figures)[len(figures) // 2]
    odd = max((base, other), key=lambda figure: abs(figure.mass_kg - median_kg)) if len(figures) > 2 else None
    loss_kg = _shortfall_kg(day, worst)
    value = day.value_of_product(worst.product, loss_kg)
    share = f" ({abs(worst.difference_kg) / base.mass_kg:.2%})" if base.mass_kg > 0 else ""
    opening = f"Movement {worst.subject}" if worst.is_movement else f"On {day.day}"
    odd_one_out = f"The odd one out is {odd.label}. " if odd else ""
    next_step = f"take it up with {party}" if party else "prove the instruments"
    text = (
        f"{opening}, {worst.source} to {worst.destination}: {other.label} gives {other.mass_kg / 1e3:,.3f} t, and "
        f"{base.label} {base.mass_kg / 1e3:,.3f} t. They differ by "
        f"{format_mass(loss_kg, worst.u_kg, settings.coverage)}{share}{worth_clause(value, settings.currency)}. "
        f"{odd_one_out}Check both figures against their originals, then {next_step}."
    )
    return CheckResult(
        kind="transfer_difference",
        subject=subject,
        scope=_scope(day, worst),
        suspects=_suspects(day, worst, *filter(None, (odd, base, other))),
        text=text,
        severity=severity,
        loss_kg=loss_kg,
        u_kg=worst.u_kg,
        value=value,
        refs=(worst.subject,) if worst.is_movement else (),
        evidence={"figures": [{"point": each.label, "mass_kg": each.mass_kg} for each in figures]},
    )


def _bias_result(
    day: Day, latest: Comparison, history: PairHistory, subject: str, severity: Severity
) -> CheckResult:
    """Return the result for two measurers that keep differing, of whose comparisons `latest` is the newest."""
    share, u_share = (kg / max(history.base_kg, 1.0) for kg in (history.difference_kg, history.u_kg))
    actions = []
    if instruments := dict.fromkeys((*latest.base.instruments, *latest.other.instruments)):
        actions.append(f"prove {join_names(instruments)}")
    if party := _party(day, latest):
        actions.append(f"ask {party} how it measures")
    text = (
        f"From {latest.source} to {latest.destination}, the figures of {latest.other.measurer} keep coming out "
        f"{abs(share):.2%} ±{day.site.settings.coverage * u_share:.2%} {'above' if share > 0 else 'below'} those of "
        f"{latest.base.measurer}, which is {format_mass(share * 1e6)} in every 1,000 t. To settle it, "
        f"{join_names(actions) or 'compare the originals'}."
    )
    return CheckResult(
        kind="transfer_bias",
        subject=subject,
        scope=_scope(day, latest),
        suspects=_suspects(day, latest, latest.base, latest.other),
        text=text,
        severity=severity,
        evidence={"comparisons": history.count, "difference_pct": round(100 * share, 4)},
    )
