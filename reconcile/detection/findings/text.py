"""A fault in the words of the people who must act on it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any

from reconcile.detection.findings.types import FindingUpdate, mass, rounded, worth
from reconcile.detection.inputs.day import Day
from reconcile.detection.inputs.fault_hypotheses import (
    DIP,
    LEAK,
    LOSS,
    MOVED,
    SHIFT,
    TICKET,
    TOTAL,
    TWICE,
    Cause,
)
from reconcile.statistics.sequential.fault_posterior import Explanation

_MOST_EXPLANATIONS, _WORTH_A_WORD = 8, 0.1
_KINDS = {
    SHIFT: "meter_bias",
    DIP: "bad_reading",
    TOTAL: "bad_reading",
    TICKET: "ticket_error",
    TWICE: "doubled_ticket",
    MOVED: "wrong_tank",
}


@dataclass(frozen=True)
class Account:
    """One explanation, with the nodes that it touches and its effect on each."""

    day: Day
    fit: Explanation
    effect: Mapping[str, float]

    @property
    def cause(self) -> Cause:
        return Cause.named(self.fit.name)

    @property
    def node(self) -> str | None:
        """Where it shows. Of two ends a tank comes first, then the one that is short; a wider fault has none."""
        signs = {effect > 0 for effect in self.effect.values()}
        if len(self.effect) > len(signs):
            return None
        tanks = self.day.site.tanks
        return max(
            self.effect, key=lambda node: (node in tanks, self.effect[node] * self.fit.size), default=None
        )

    @property
    def loss_kg(self) -> float:
        """What it has added to the loss of its scope."""
        if self.node is None:
            return self.fit.site_loss
        return self.fit.total if self.effect[self.node] > 0 else -self.fit.total

    @property
    def u_kg(self) -> float:
        if self.node is None and self.fit.total:
            return self.fit.u_total * abs(self.fit.site_loss / self.fit.total)
        return self.fit.u_total

    @property
    def value(self) -> float | None:
        priced = self.node or max(self.effect, key=lambda node: abs(self.effect[node]), default=None)
        return self.day.value(priced, self.loss_kg)

    @property
    def kind(self) -> str:
        if self.cause.kind in (LEAK, LOSS):
            return self.cause.kind if self.fit.size > 0 else "gain"
        return _KINDS[self.cause.kind]

    @property
    def when(self) -> str:
        first, last = (day_text(day) for day in (self.fit.first_day, self.fit.last_day or self.fit.first_day))
        low, high = map(day_text, self.fit.first_day_range)
        if self.cause.kind not in (LEAK, SHIFT):
            return f"on {first}" if low == high else f"between {low} and {high}"
        about = first if low == high else f"about {first}"
        return f"since {about}" if self.fit.last_day is None else f"from {about} to {last}"

    @property
    def measurer(self) -> str:
        """A party, a tank or a ship gives figures too, but is no instrument."""
        subject, site = self.cause.subject, self.day.site
        if subject in site.parties:
            return f"the paperwork of {subject}"
        return f"the gauging of {subject}" if subject in site.tanks or subject in site.ships else subject

    def claim(self) -> str:
        kind, subject, source, destination, detail = self.cause
        fit, coverage, more = self.fit, self.day.site.settings.coverage, self.fit.size > 0
        size, route = (
            mass(fit.size, fit.u_size, coverage),
            f"from {source or 'nowhere'} to {destination or 'nowhere'}",
        )
        if kind == LEAK:
            verb = ("has been {}" if fit.last_day is None else "was {}").format(
                "losing" if more else "gaining"
            )
            return f"{subject} {verb} {size} a day {self.when}"
        if kind == SHIFT:
            verb = "has read" if fit.last_day is None else "read"
            share = f"{abs(fit.size):.2%} ±{coverage * fit.u_size:.2%}"
            return f"{self.measurer} {verb} {share} {'high' if more else 'low'} {self.when}"
        return {
            LOSS: f"{size} {'went missing from' if more else 'appeared in'} {subject} {self.when}",
            DIP: f"the closing dip of {subject} {self.when} is {size} too {'low' if more else 'high'}",
            TOTAL: f"the last totalizer reading of {subject} {self.when} is {size} too {'high' if more else 'low'}",
            TICKET: f"{self.measurer} booked {size} too {'much' if more else 'little'} {route} {self.when}",
            TWICE: f"tickets {detail} of {subject} book one load of {size} twice {self.when}",
            MOVED: f"{size} that the books have in {source} is in {destination}, {self.when}",
        }[kind]

    def check(self) -> str:
        """What would confirm it, or rule it out."""
        kind, subject, source, destination, _ = self.cause
        more, site = self.fit.size > 0, self.day.site
        if kind == LEAK:
            still = "hold it still between two dips, and " if subject in site.tanks else ""
            where = "drains and lines" if more else "valves for product passing in"
            return f"isolate {subject}, {still}inspect its {where}"
        if kind == SHIFT:
            verb = "prove" if subject in site.meters else "test" if subject in site.scales else "verify"
            return f"{verb} {self.measurer}"
        return {
            LOSS: f"look for a {'withdrawal from' if more else 'receipt into'} {subject} that has no ticket",
            DIP: f"compare the dip of {subject} with the gauger's sheet",
            TOTAL: f"compare the reading of {subject} with the log sheet",
            TICKET: f"look for a {'doubled' if more else 'missing'} or mistyped record of {subject} on that day",
            TWICE: "void one of the two if there was only one load",
            MOVED: f"look for a load booked to the wrong one of {source} and {destination}, or an unrecorded transfer",
        }[kind]

    def listed(self) -> dict[str, Any]:
        per = {SHIFT: "fraction of the reading", LEAK: "kg a day"}.get(self.cause.kind, "kg")
        return {
            "kind": self.kind,
            "suspect": self.cause.subject,
            "probability": round(self.fit.probability, 3),
            "indistinguishable": self.fit.alike,
            "size": rounded(self.fit.size, 5),
            "u_size": rounded(self.fit.u_size, 3),
            "unit": per,
            "first_day": day_text(self.fit.first_day),
            "text": _sentence(self.claim()),
            "check": _sentence(self.check()),
        }


def day_text(ordinal: int) -> str:
    return date.fromordinal(ordinal).isoformat()


def _sentence(clause: str) -> str:
    """Names keep their case."""
    plain = clause.split()[0] in (
        "the",
        "tickets",
        "isolate",
        "prove",
        "test",
        "verify",
        "look",
        "compare",
        "void",
    )
    return f"{clause[0].upper() + clause[1:] if plain else clause}."


def described(accounts: Sequence[Account], z: float, parts: Sequence[Account] = ()) -> FindingUpdate:
    """`accounts` are one fault's explanations, likeliest first. `parts` are further steps in its course."""
    leader, accounts = accounts[0], accounts[:_MOST_EXPLANATIONS]
    day, fit, settings = leader.day, leader.fit, leader.day.site.settings
    loss_kg = leader.loss_kg + sum(part.loss_kg for part in parts)
    u_kg = sum(each.u_kg**2 for each in (leader, *parts)) ** 0.5
    value = None if leader.value is None else round(leader.value + sum(part.value or 0 for part in parts), 2)
    place, total = leader.node or "the site", mass(loss_kg, u_kg, settings.coverage)
    text = _sentence(leader.claim())[:-1]
    if leader.cause.kind in (DIP, TOTAL):
        text += ", which the next reading undoes."
    elif leader.cause.kind in (LEAK, LOSS):
        lasts = leader.cause.kind == LEAK or parts
        text += (f": {total} in all" if lasts else "") + f"{worth(value, settings.currency)}."
    else:
        text += f". That shows as a {'loss' if loss_kg > 0 else 'gain'} of {total} at {place}"
        text += worth(value, settings.currency)
        text += "; the site's total is not affected." if len(leader.effect) == 2 and leader.node else "."
    if parts:
        text += (
            " The total includes changes in its course: "
            + "; ".join(part.claim() for part in parts[-3:])
            + "."
        )
    rivals = [each for each in accounts[1:] if each.fit.alike or each.fit.probability > _WORTH_A_WORD][:3]
    if rivals:
        claims = "; or ".join(
            f"{each.claim().replace(f' {leader.when}', '')} ({each.fit.probability:.0%})" for each in rivals
        )
        text += f" That is {fit.probability:.0%} likely; the readings also fit if {claims}."
    checks = list(dict.fromkeys(each.check() for each in (leader, *rivals)))
    text += f" To tell them apart: {'; '.join(checks)}." if len(checks) > 1 else f" {_sentence(checks[0])}"
    undone = leader.cause.kind in (DIP, TOTAL)
    names = (
        name
        for each in accounts
        for name in (each.cause.subject, each.cause.kind == MOVED and each.cause.destination)
    )
    return {
        "kind": leader.kind,
        "scope": day.scope(leader.node),
        "suspects": list(dict.fromkeys(name for name in names if name)),
        "first_day": day_text(min(each.fit.first_day for each in (leader, *parts))),
        "last_day": None if fit.last_day is None else day_text(fit.last_day),
        "loss_kg": None if undone else round(loss_kg, 3),
        "u_kg": None if undone else round(u_kg, 3),
        "value": None if undone else value,
        "text": text,
        "explanations": [each.listed() for each in accounts],
        "evidence": {
            "z": round(abs(z), 2),
            "first_day_range": list(map(day_text, fit.first_day_range)),
            "site_loss_kg": round(fit.site_loss + sum(part.fit.site_loss for part in parts), 3),
            "nodes": list(leader.effect),
        },
    }
