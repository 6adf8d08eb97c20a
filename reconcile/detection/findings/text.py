"""Describe the monitor's faults in the words of the people who must act on them.

A failed check words its own sentence, in its module under `checks`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date

from reconcile.detection.at_rest.rates import RestRate
from reconcile.detection.findings.formatting import format_mass, round_significant, worth_clause
from reconcile.detection.findings.types import Severity
from reconcile.detection.findings.updates import Explanation, FindingDescribed, MemberOrder
from reconcile.detection.inputs.day import Day
from reconcile.detection.inputs.fault_hypotheses import Cause, FaultKind
from reconcile.statistics.sequential.capacity_table_check import WrongTable
from reconcile.statistics.sequential.fault_posterior import FaultEstimate

_MAX_EXPLANATIONS = 8
# The text names a few rival explanations: any that the data cannot tell from the best, or that is this probable.
_MAX_RIVALS_IN_TEXT, _RIVAL_PROBABILITY = 3, 0.1
_MAX_CONTINUATIONS_IN_TEXT = 3
# The kind of finding that each kind of fault makes. A negative loss or leak makes a "gain".
_FINDING_KINDS = {
    FaultKind.LOSS: "loss",
    FaultKind.LEAK: "leak",
    FaultKind.METER_SHIFT: "meter_bias",
    FaultKind.WRONG_DIP: "bad_reading",
    FaultKind.WRONG_TOTALIZER: "bad_reading",
    FaultKind.WRONG_TICKET: "ticket_error",
    FaultKind.DOUBLED_TICKET: "doubled_ticket",
    FaultKind.WRONG_TANK: "wrong_tank",
}
_SIZE_UNITS = {FaultKind.METER_SHIFT: "fraction of the reading", FaultKind.LEAK: "kg a day"}


@dataclass(frozen=True)
class ExplainedFault:
    """A fault as one hypothesis explains it: where it shows, what it has cost, and how to say so."""

    day: Day
    estimate: FaultEstimate
    effect: Mapping[
        str, float
    ]  # by node: what the hypothesis at size 1 adds to the losses in the monitor's window
    contrary_rate: RestRate | None = None  # of a leak that the tank's hours at rest rule out

    @property
    def cause(self) -> Cause:
        """Return what the hypothesis says went wrong."""
        return Cause.parse(self.estimate.hypothesis)

    @property
    def node(self) -> str | None:
        """Return the node under which the fault is reported, or None if it belongs to the whole site.

        Of a movement's two ends, a tank comes first, then the one that is short. A wider fault has no node.
        """
        if self.cause.kind.is_physical:
            return self.cause.subject
        signs = {effect > 0 for effect in self.effect.values()}
        if len(self.effect) > len(signs):
            return None
        tanks, size = self.day.site.tanks, self.estimate.size
        return max(self.effect, key=lambda node: (node in tanks, self.effect[node] * size), default=None)

    @property
    def loss_kg(self) -> float:
        """Return what the fault has added to the loss of its node, or else of the site. Negative is a gain."""
        if self.node is None:
            return self.estimate.site_loss
        is_added = self.cause.kind.is_physical or self.effect[self.node] > 0
        return self.estimate.total_mass if is_added else -self.estimate.total_mass

    @property
    def u_kg(self) -> float:
        """Return the standard uncertainty of `loss_kg`."""
        estimate = self.estimate
        if self.node is None and estimate.total_mass:
            return estimate.u_total_mass * abs(estimate.site_loss / estimate.total_mass)
        return estimate.u_total_mass

    @property
    def value(self) -> float | None:
        """Return `loss_kg` in money, priced at its node or else at the node most affected; None with no price."""
        node = self.node or max(self.effect, key=lambda node: abs(self.effect[node]), default=None)
        return self.day.value_at_node(node, self.loss_kg)

    @property
    def finding_kind(self) -> str:
        """Return the kind of finding that this explanation makes, such as "meter_bias"."""
        kind = self.cause.kind
        return _FINDING_KINDS[kind] if self.estimate.size > 0 or not kind.is_physical else "gain"

    @property
    def when(self) -> str:
        """Return a phrase such as "on 2026-03-04" or "since about 2026-03-04"."""
        estimate = self.estimate
        first, last = map(date.fromordinal, (estimate.first_day, estimate.last_day or estimate.first_day))
        earliest, latest = map(date.fromordinal, estimate.first_day_range)
        if not self.cause.kind.is_lasting:
            return f"on {first}" if earliest == latest else f"between {earliest} and {latest}"
        start = str(first) if earliest == latest else f"about {first}"
        return f"since {start}" if estimate.last_day is None else f"from {start} to {last}"

    @property
    def measurer(self) -> str:
        """Return a phrase for what gave the figures. A party, a tank or a ship gives some, but is no instrument."""
        subject, site = self.cause.subject, self.day.site
        if subject in site.parties:
            return f"the paperwork of {subject}"
        return f"the gauging of {subject}" if subject in site.tanks or subject in site.ships else subject

    def claim(self) -> str:
        """Return a clause that says what happened, with its size and its time."""
        kind, subject, source, destination, detail = self.cause
        estimate, coverage, when = self.estimate, self.day.site.settings.coverage, self.when
        is_positive, is_ongoing = estimate.size > 0, estimate.last_day is None
        size = format_mass(estimate.size, estimate.u_size, coverage)
        match kind:
            case FaultKind.LOSS:
                return f"{size} {'went missing from' if is_positive else 'appeared in'} {subject} {when}"
            case FaultKind.LEAK:
                verb = f"{'has been' if is_ongoing else 'was'} {'losing' if is_positive else 'gaining'}"
                return f"{subject} {verb} {size} a day {when}"
            case FaultKind.METER_SHIFT:
                verb = "has read" if is_ongoing else "read"
                share = f"{abs(estimate.size):.2%} ±{coverage * estimate.u_size:.2%}"
                return f"{self.measurer} {verb} {share} {'high' if is_positive else 'low'} {when}"
            case FaultKind.WRONG_DIP:
                return f"the closing dip of {subject} {when} is {size} too {'low' if is_positive else 'high'}"
            case FaultKind.WRONG_TOTALIZER:
                direction = "high" if is_positive else "low"
                return f"the last totalizer reading of {subject} {when} is {size} too {direction}"
            case FaultKind.WRONG_TICKET:
                ends = ("from", source), ("to", destination)
                route = " ".join(f"{word} {end}" for word, end in ends if end) or "with no route"
                return (
                    f"{self.measurer} booked {size} too {'much' if is_positive else 'little'} {route} {when}"
                )
            case FaultKind.DOUBLED_TICKET:
                return f"tickets {detail} of {subject} book one load of {size} twice {when}"
            case FaultKind.WRONG_TANK:
                return f"{size} that the books have in {source} is in {destination}, {when}"

    def opening_claim(self) -> str:
        """Return the claim as the start of a sentence. A name that opens it keeps its case."""
        kind, subject = self.cause.kind, self.cause.subject
        opens_with_measurer = kind in (FaultKind.METER_SHIFT, FaultKind.WRONG_TICKET)
        opens_with_name = kind is FaultKind.LEAK or (opens_with_measurer and self.measurer == subject)
        return self.claim() if opens_with_name else _capitalised(self.claim())

    def action(self) -> str:
        """Return a clause, opening with a verb, that says what would confirm this explanation or rule it out."""
        kind, subject, source, destination, _ = self.cause
        is_positive, site = self.estimate.size > 0, self.day.site
        match kind:
            case FaultKind.LOSS:
                movement = "withdrawal from" if is_positive else "receipt into"
                return f"look for a {movement} {subject} that has no ticket"
            case FaultKind.LEAK:
                hold = "hold it still between two dips, and " if subject in site.tanks else ""
                where = "drains and lines" if is_positive else "valves for product passing in"
                return f"isolate {subject}, {hold}inspect its {where}"
            case FaultKind.METER_SHIFT:
                verb = "prove" if subject in site.meters else "test" if subject in site.scales else "verify"
                return f"{verb} {self.measurer}"
            case FaultKind.WRONG_DIP:
                return f"compare the dip of {subject} with the gauger's sheet"
            case FaultKind.WRONG_TOTALIZER:
                return f"compare the reading of {subject} with the log sheet"
            case FaultKind.WRONG_TICKET:
                slip = "doubled" if is_positive else "missing"
                return f"look for a {slip} or mistyped record of {subject} on that day"
            case FaultKind.DOUBLED_TICKET:
                return "void one of the two if there was only one load"
            case FaultKind.WRONG_TANK:
                tanks = f"{source} and {destination}"
                return f"look for a load booked to the wrong one of {tanks}, or an unrecorded transfer"

    def as_explanation(self) -> Explanation:
        """Return this explanation as a finding lists it."""
        return Explanation(
            kind=self.finding_kind,
            suspect=self.cause.subject,
            probability=round(self.estimate.probability, 3),
            indistinguishable=self.estimate.indistinguishable,
            size=round_significant(self.estimate.size, 5),
            u_size=round_significant(self.estimate.u_size, 3),
            unit=_SIZE_UNITS.get(self.cause.kind, "kg"),
            first_day=date.fromordinal(self.estimate.first_day),
            text=f"{self.opening_claim()}.",
            check=f"{_capitalised(self.action())}.",
        )


def describe_fault(
    key: str,
    explanations: Sequence[ExplainedFault],
    z: float,
    continuations: Sequence[ExplainedFault] = (),
    is_doubtful: bool = False,
) -> FindingDescribed:
    """Return the finding for a fault: an alarm, or a notice if excess scatter could account for it.

    `explanations` are the fault's own, likeliest first. `continuations` are the likeliest explanations of further
    faults in its course, such as a change in a leak's rate. Their masses are added to its own.
    """
    best, explanations = explanations[0], explanations[:_MAX_EXPLANATIONS]
    estimate, course = best.estimate, (best, *continuations)
    loss_kg = best.loss_kg + sum(each.loss_kg for each in continuations)
    u_kg = sum(each.u_kg**2 for each in course) ** 0.5
    value = (
        None if best.value is None else round(best.value + sum(each.value or 0 for each in continuations), 2)
    )
    site_loss_kg = estimate.site_loss + sum(each.estimate.site_loss for each in continuations)
    # Until a later reading has been taken, a wrong reading cannot be told from a fault that stays.
    has_rival = any(
        each.estimate.indistinguishable and not each.cause.kind.is_reversed for each in explanations
    )
    text = _what_happened(best, continuations, loss_kg, u_kg, value, has_rival) + _rivals_and_actions(
        explanations
    )
    text += _leak_ruled_out(explanations)
    if is_doubtful and not best.contrary_rate:
        text += (
            " It is no alarm yet: the scatter of the readings here, as far as it is known, could explain it."
        )
    is_reversed = best.cause.kind.is_reversed
    return FindingDescribed(
        key=key,
        kind=best.finding_kind,
        severity=Severity.NOTICE if is_doubtful else Severity.ALARM,
        scope=best.day.scope_of(best.node),
        suspects=tuple(dict.fromkeys(name for each in explanations for name in each.cause.suspects)),
        first_day=date.fromordinal(min(each.estimate.first_day for each in course)),
        last_day=None if estimate.last_day is None else date.fromordinal(estimate.last_day),
        loss_kg=None if is_reversed else round(loss_kg, 3),
        u_kg=None if is_reversed else round(u_kg, 3),
        value=None if is_reversed else value,
        text=text,
        explanations=tuple(each.as_explanation() for each in explanations),
        evidence={
            "z": round(abs(z), 2),
            "first_day_range": [str(date.fromordinal(day)) for day in estimate.first_day_range],
            "site_loss_kg": round(site_loss_kg, 3),
            "nodes": list(best.effect),
        },
        member_order=MemberOrder.FAULT,
    )


def describe_weak_fault(key: str, explanations: Sequence[ExplainedFault], z: float) -> FindingDescribed:
    """Return the notice for a fault that falls short of an alarm."""
    finding = describe_fault(key, explanations, z)
    text = f"A weak sign, which may be chance: {finding.text}"
    return replace(finding, severity=Severity.NOTICE, text=text, member_order=MemberOrder.WEAK_FAULT)


def describe_wrong_table(key: str, day: Day, table: WrongTable) -> FindingDescribed:
    """Return the alarm for a wrong capacity table. It has no mass, since no product is missing."""
    text = (
        f"The capacity table of {table.tank} is wrong: its imbalance follows the level, and comes back when the "
        f"level does. Across the levels seen, the error varies by {format_mass(table.error_span)}, and by up to "
        f"{table.max_slope:.1%} of a movement. That is not missing product, but it can hide a real loss. Have the "
        "tank calibrated, and apply the new table from the first day that it was wrong."
    )
    return FindingDescribed(
        key=key,
        kind="wrong_table",
        severity=Severity.ALARM,
        scope=day.scope_of(table.tank),
        suspects=(table.tank,),
        first_day=date.fromordinal(table.first_day),
        last_day=None,
        loss_kg=None,
        u_kg=None,
        value=None,
        text=text,
        evidence={"error_span_kg": round_significant(table.error_span, 3), "nodes": [table.tank]},
        member_order=MemberOrder.WRONG_TABLE,
    )


def _what_happened(
    best: ExplainedFault,
    continuations: Sequence[ExplainedFault],
    loss_kg: float,
    u_kg: float,
    value: float | None,
    has_rival: bool,
) -> str:
    """Return the sentences that give the likeliest cause, and the loss that the whole finding amounts to."""
    kind, settings = best.cause.kind, best.day.site.settings
    total, worth = format_mass(loss_kg, u_kg, settings.coverage), worth_clause(value, settings.currency)
    text = best.opening_claim()
    if kind.is_reversed:
        is_seen = best.estimate.first_day < best.day.day.toordinal() and not has_rival
        text += (
            ", and the next reading undoes that." if is_seen else ". If so, the next reading will undo it."
        )
    elif kind.is_physical:
        net = "" if (loss_kg > 0) == (best.loss_kg > 0) else f"a net {'loss' if loss_kg > 0 else 'gain'} of "
        text += f": {net}{total} in all{worth}." if kind.is_lasting or continuations else f"{worth}."
    elif not (loss_kg or u_kg):
        text += ". The site's total is not affected."
    else:
        text += f". That shows as a {'loss' if loss_kg > 0 else 'gain'} of {total} at {best.node or 'the site'}{worth}"
        text += "; the site's total is not affected." if len(best.effect) == 2 and best.node else "."
    if continuations:
        claims = "; ".join(each.claim() for each in continuations[-_MAX_CONTINUATIONS_IN_TEXT:])
        text += f" The total includes changes in its course: {claims}."
    return text


def _rivals_and_actions(explanations: Sequence[ExplainedFault]) -> str:
    """Return the sentences that name rivals to the likeliest cause and say what to do, each with a space before it."""
    best, text = explanations[0], ""
    rivals = [
        each
        for each in explanations[1:]
        if each.estimate.indistinguishable or each.estimate.probability > _RIVAL_PROBABILITY
    ][:_MAX_RIVALS_IN_TEXT]
    if rivals:
        # A rival's time is not repeated where it is that of the likeliest cause.
        claims = "; or ".join(
            f"{each.claim().replace(f' {best.when}', '')} ({each.estimate.probability:.0%})"
            for each in rivals
        )
        text += f" That is {best.estimate.probability:.0%} likely; the readings also fit if {claims}."
    actions = list(dict.fromkeys(each.action() for each in (best, *rivals)))
    if len(actions) > 1:
        return f"{text} To tell them apart: {'; '.join(actions)}."
    return f"{text} {_capitalised(actions[0])}."


def _leak_ruled_out(explanations: Sequence[ExplainedFault]) -> str:
    """Return a sentence, with a space before it, on the likeliest leak that hours at rest rule out; or nothing."""
    for each in explanations:
        if rate := each.contrary_rate:
            change = format_mass(rate.kg_per_day, rate.u_kg_per_day, each.day.site.settings.coverage)
            return (
                f" The readings at rest speak against a leak: in {rate.hours:,.0f} hours of standing still, "
                f"{each.cause.subject} {'lost' if rate.kg_per_day > 0 else 'gained'} only {change} a day."
            )
    return ""


def _capitalised(clause: str) -> str:
    """Return the clause with a capital first letter. Unlike `str.capitalize`, this leaves the rest alone."""
    return clause[0].upper() + clause[1:]
