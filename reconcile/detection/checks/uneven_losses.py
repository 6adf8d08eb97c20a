"""The check for product that goes missing again and again, on some days and not on others.

That is what loading without tickets looks like. It fits neither a leak nor a single loss, so the network's test would
raise each of its days afresh. Here it is one finding, and its swings are kept from that test.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import date
from typing import NamedTuple

import numpy as np

from ledger.uncertainty.sources import ONE_DAY, Source, SourceId
from reconcile.detection.checks.set_aside import NAMED, SetAside
from reconcile.detection.findings.formatting import format_mass, round_significant, worth_clause
from reconcile.detection.findings.types import Severity
from reconcile.detection.findings.updates import FindingDescribed, FindingMerged, FindingUpdate
from reconcile.detection.inputs.day import Day
from reconcile.statistics.sequential.observation import Observation
from reconcile.statistics.sequential.window import DailyLosses

# A day is short beyond this z, and sound within that one. The z is against the scatter of the node's gains, since an
# instrument's errors go both ways. That scatter counts as at least this share of the stated uncertainty.
_SHORT_Z, _SOUND_Z, _LEAST_RATIO = 3.5, 1.5, 0.5
# Its days scatter so many times as much as the gains do, of which there are at least so many. Under a steady leak that
# leaves as many gains, the ratio is below two.
_LEAST_SPREAD, _LEAST_GAINS = 2.5, 6
# It takes so many short days within so many, in so many runs with a sound day between each two. A steady leak has no
# sound days, and fewer thefts are better told one by one.
_LEAST_SHORT_DAYS, _LOOK_BACK_DAYS, _LEAST_RUNS = 7, 42, 4
# It is over after so many days without a short one. Trade can pause for a month or more.
_OVER_AFTER_DAYS = 60
# A day beyond so many times the root mean square of its days is no part of it, and is left to the network's test.
_MOST_RMS = 5.0
# The error that its days get in that test, whose limit is about four of them, so that the two limits meet.
_SET_ASIDE_RMS = _MOST_RMS / 4


class UnevenLoss(NamedTuple):
    """An uneven loss at one node, as far as it has gone. Days are ordinals."""

    key: str  # of its finding
    first_day: int
    last_short_day: int
    scatter_ratio: float  # of the node's gains to their stated uncertainty
    days: int = 0
    short_days: int = 0
    total_kg: float = 0.0
    square_kg2: float = 0.0
    largest_kg: float = 0.0
    random_kg2: float = 0.0
    systematic_kg: float = 0.0
    merged: tuple[str, ...] = ()  # the keys of the findings that it took over when it was raised

    @property
    def rms_kg(self) -> float:
        """The root mean square of its days' losses."""
        return math.sqrt(self.square_kg2 / self.days)

    def with_day(self, day: int, loss_kg: float, u_kg: float, systematic_kg: float = 0.0) -> "UnevenLoss":
        """Return it with one more day, whose uncertainty `u_kg` includes `systematic_kg`."""
        is_short = loss_kg > _SHORT_Z * self.scatter_ratio * u_kg
        return self._replace(
            last_short_day=day if is_short else self.last_short_day,
            days=self.days + 1,
            short_days=self.short_days + is_short,
            total_kg=round(self.total_kg + loss_kg),
            square_kg2=round(self.square_kg2 + loss_kg**2),
            largest_kg=max(self.largest_kg, round(loss_kg)),
            random_kg2=round(self.random_kg2 + u_kg**2 - systematic_kg**2),
            systematic_kg=round(self.systematic_kg + systematic_kg),
        )


class UnevenLossCheck:
    """Raises and follows uneven losses. For each day, call `follow` and then `take_over`.

    Attributes:
        losses: those that are going on, by node.
    """

    def __init__(self, losses: Mapping[str, UnevenLoss]) -> None:
        self.losses = dict(losses)

    def follow(self, day: Day, observation: Observation) -> tuple[Observation, list[FindingDescribed]]:
        """Return the observation with the uneven losses set aside, and their findings as they stand after the day."""
        today, set_aside, findings = day.day.toordinal(), SetAside(), []
        for node, loss in sorted(self.losses.items()):
            if node in observation.nodes:
                loss_kg, u_kg, systematic_kg = _loss_at(observation, node)
                # A day that a check has explained has an uncertainty as large as its fault.
                if max(abs(loss_kg), u_kg) <= _MOST_RMS * loss.rms_kg:
                    loss = self.losses[node] = loss.with_day(today, loss_kg, u_kg, systematic_kg)
                source = SourceId(Source(f"node:{node}", NAMED, "random", "uneven loss"), ONE_DAY)
                set_aside.shared(source, {node: _SET_ASIDE_RMS * loss.rms_kg}, recurs=False)
            is_over = today - loss.last_short_day > _OVER_AFTER_DAYS
            findings.append(_described(day, node, loss, is_over))
            if is_over:
                del self.losses[node]
        return set_aside.applied_to(observation), findings

    def take_over(
        self,
        day: Day,
        updates: Iterable[FindingUpdate],
        standing: Sequence[FindingDescribed],
        losses_at: Callable[[str], DailyLosses],
    ) -> Iterator[FindingUpdate]:
        """Yield any new uneven loss, and the network's updates with a merge in place of each that is part of one.

        `standing` are all the network's findings, changed or not. A new one needs their word that product is missing:
        a meter's error also comes and goes, with its flow.
        """
        alarms = [each for each in standing if each.severity is Severity.ALARM]
        short = {node for each in alarms if each.kind in ("leak", "loss") for node in _only_node(each)}
        metered = {node for each in alarms if each.kind == "meter_bias" for node in each.evidence["nodes"]}
        raised = []
        for node in sorted(short - metered - self.losses.keys()):
            if loss := _begun(node, losses_at(node), day.day.toordinal()):
                self.losses[node] = loss
                keys = tuple(each.key for each in standing if self._node_of(day, each) == node)
                self.losses[node] = loss._replace(merged=keys)
                raised.append(node)
                yield _described(day, node, loss, False)
                yield from (FindingMerged(key, loss.key) for key in keys)
        merged = {key for each in self.losses.values() for key in each.merged}
        for update in updates:
            if not isinstance(update, FindingDescribed):
                yield from [update] * (update.key not in merged)
            elif not (node := self._node_of(day, update)):
                yield update
            elif node not in raised:
                yield FindingMerged(update.key, self.losses[node].key)

    def _node_of(self, day: Day, finding: FindingDescribed) -> str:
        """Return the node of whose uneven loss a finding is a part; "" if there is none."""
        nodes, last_day = _only_node(finding), finding.last_day or day.day
        if not (nodes and finding.explanations and (loss := self.losses.get(nodes[0]))):
            return ""
        mass_kg = finding.loss_kg or finding.evidence.get("site_loss_kg", 0.0)
        daily_kg = abs(mass_kg) / ((last_day - finding.first_day).days + 1)
        is_part = last_day.toordinal() >= loss.first_day and daily_kg <= _MOST_RMS * loss.rms_kg
        return nodes[0] if is_part else ""


def _only_node(finding: FindingDescribed) -> list[str]:
    """Return the node at which a finding shows, as a list; an empty one if it shows at several."""
    nodes = finding.evidence.get("nodes", [])
    return nodes if len(nodes) == 1 else []


def _begun(node: str, history: DailyLosses, today: int) -> UnevenLoss | None:
    """Return the uneven loss that a node's recent days show; None if they show none."""
    recent = (history.days > today - _LOOK_BACK_DAYS) & (history.u_kg > 0)
    days, loss_kg, u_kg = (each[recent] for each in history)
    z = loss_kg / u_kg
    if (z < 0).sum() < _LEAST_GAINS:
        return None
    ratio = round(max(math.sqrt(np.mean(z[z < 0] ** 2)), _LEAST_RATIO), 2)
    is_short, is_sound = z > _SHORT_Z * ratio, z < _SOUND_Z * ratio
    runs = np.diff(is_short[is_short | is_sound].astype(int), prepend=0) > 0
    if is_short.sum() < _LEAST_SHORT_DAYS or runs.sum() < _LEAST_RUNS or z.std() < _LEAST_SPREAD * ratio:
        return None
    first = int(is_short.argmax())
    loss = UnevenLoss(f"uneven|{node}|{date.fromordinal(today)}", int(days[first]), today, ratio)
    # One gross loss among them keeps its own alarm.
    most_kg = _MOST_RMS * float(np.median(loss_kg[is_short]))
    for each in zip(days[first:].tolist(), loss_kg[first:].tolist(), u_kg[first:].tolist(), strict=True):
        loss = loss.with_day(*each) if max(abs(each[1]), each[2]) <= most_kg else loss
    return loss


def _loss_at(observation: Observation, node: str) -> tuple[float, float, float]:
    """Return a node's loss, its standard uncertainty, and the part of that which is the same on every day."""
    row = list(observation.nodes).index(node)
    errors = observation.errors[[row]].tocoo()
    persists = np.array([SourceId.parse(observation.sources[n]).persists for n in errors.col], dtype=bool)
    return float(observation.losses[row]), math.hypot(*errors.data), math.hypot(*errors.data[persists])


def _described(day: Day, node: str, loss: UnevenLoss, is_over: bool) -> FindingDescribed:
    settings = day.site.settings
    first_day, last_day = date.fromordinal(loss.first_day), date.fromordinal(loss.last_short_day)
    u_kg = round_significant(
        max(loss.scatter_ratio, 1) * math.sqrt(loss.random_kg2 + loss.systematic_kg**2), 4
    )
    value = day.value_at_node(node, loss.total_kg)
    when = (
        f"lost product from {first_day} to {last_day}"
        if is_over
        else f"has been losing product since {first_day}"
    )
    text = (
        f"{node} {when}, on some days and not on others: {format_mass(loss.total_kg, u_kg, settings.coverage)} in all"
        f"{worth_clause(value, settings.currency)}, or {format_mass(loss.total_kg / loss.days)} a day. It was clearly "
        f"short on {loss.short_days} of {loss.days} days, by up to {format_mass(loss.largest_kg)}, and last on "
        f"{last_day}. A leak would be steadier. Look for loading or another outflow that is not being recorded."
    )
    return FindingDescribed(
        key=loss.key,
        kind="leak",
        severity=Severity.ALARM,
        scope=day.scope_of(node),
        suspects=(node,),
        first_day=first_day,
        last_day=last_day if is_over else None,
        loss_kg=float(loss.total_kg),
        u_kg=u_kg,
        value=value,
        text=text,
        evidence={"nodes": [node], "times": loss.short_days, "kg_per_day": round(loss.total_kg / loss.days)},
    )
