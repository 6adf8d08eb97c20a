"""A gauge that shows the very same level while product moves. Its dips are set aside until it moves again."""

from dataclasses import replace

import numpy as np

from reconcile.detection.findings.types import ALARM, CheckResult, mass
from reconcile.detection.inputs.day import Day
from reconcile.detection.inputs.observations import Term, with_terms
from reconcile.detection.inputs.shared_error_sources import Recurring
from reconcile.statistics.sequential.observation import Night

# So far beyond any limit that this test spends none of the budget for false alarms.
_SIGMAS = 6.0
# By tank: its doubted dip's source, how much that may be out, and the imbalance since the gauge stuck.
Stuck = dict[str, tuple[str, float, float]]


def without_stuck_gauges(day: Day, stuck: Stuck) -> tuple[Night, list[CheckResult]]:
    """Updates `stuck`. The balance from the last good dip to the next good one is still tested."""
    night, terms, signs = day.night, list[Term](), []
    u_kg = np.sqrt(night.errors.power(2).sum(axis=1))
    for tank in stuck.keys() - {*night.swings, *night.deferred}:
        del stuck[tank]
    for place, tank in enumerate(night.nodes):
        if tank not in night.swings:
            continue
        (opening, closing), earlier = day.dips[tank], stuck.pop(tank, None)
        loss_kg = float(night.losses[place])
        if earlier:
            terms.append((tank, earlier[0], earlier[1]))
        if closing.reading == opening.reading and (earlier or abs(loss_kg) > _SIGMAS * u_kg[place]):
            total_kg = loss_kg + (earlier[2] if earlier else 0.0)
            name = f"tank:{tank}\tstuck\trandom\t\t{closing.position}"
            stuck[tank] = name, float(30 * (abs(total_kg) + u_kg[place])), total_kg
            terms.append((tank, name, -stuck[tank][1]))
            text = (
                f"The gauge of {tank} shows exactly the same level as before, up to "
                f"{day.calendar.wall_clock(closing.time_us)}, while the books have {mass(total_kg)} more going "
                f"{'in than out' if total_kg > 0 else 'out than in'}. Dip the tank by hand: either the gauge is "
                "stuck, or those movements did not happen at this tank."
            )
            signs.append(CheckResult("stuck_gauge", tank, day.scope(tank), (tank,), text, ALARM))
    if not (terms or stuck):
        return night, signs
    assert isinstance(night.recurring, Recurring)
    recurring = replace(
        night.recurring, names=night.recurring.names | {name for name, _, _ in stuck.values()}
    )
    swings = {tank: each for tank, each in night.swings.items() if tank not in {node for node, _, _ in terms}}
    return replace(with_terms(night, terms), recurring=recurring, swings=swings), signs
