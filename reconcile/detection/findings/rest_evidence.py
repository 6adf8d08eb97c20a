"""Weigh a leak against its rivals by what the tank did at rest, when no meter had a say."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import date

from reconcile.detection.at_rest.rates import RestRate
from reconcile.detection.findings.text import ExplainedFault
from reconcile.detection.inputs.fault_hypotheses import FaultKind
from reconcile.statistics.sequential import tuning

# Gives a tank's rate of loss at rest since a day, or None if it has not been seen at rest.
RateAtRest = Callable[[str, date], RestRate | None]


def weighed_at_rest(explanations: Sequence[ExplainedFault], rate_at_rest: RateAtRest) -> list[ExplainedFault]:
    """Return the explanations, likeliest first, with each leak's odds multiplied by the likelihood ratio at rest.

    A leak goes on at rest at its estimated rate. Under any other cause the tank loses nothing then.
    """
    weighed, log_weights = [], []
    for each in explanations:
        estimate, rate, log_ratio = each.estimate, None, 0.0
        if each.cause.kind is FaultKind.LEAK and estimate.last_day is None:
            rate = rate_at_rest(each.cause.subject, date.fromordinal(estimate.first_day))
        if rate:
            u_kg = math.hypot(rate.u_kg_per_day, estimate.u_size)
            misfit = (rate.kg_per_day - estimate.size) / u_kg
            log_ratio = (rate.z**2 - misfit**2) / 2 - math.log(u_kg / rate.u_kg_per_day)
            if abs(misfit) > tuning.RULED_OUT_AT_REST_Z > abs(rate.z):
                each = replace(each, estimate=replace(estimate, indistinguishable=False), contrary_rate=rate)
        weighed.append(each)
        log_weights.append(math.log(estimate.probability or math.ulp(0)) + log_ratio)
    if all(
        weight == math.log(each.estimate.probability or math.ulp(0))
        for weight, each in zip(log_weights, weighed, strict=True)
    ):
        return weighed
    odds = [math.exp(weight - max(log_weights)) for weight in log_weights]
    weighed = [
        replace(each, estimate=replace(each.estimate, probability=share / sum(odds)))
        for each, share in zip(weighed, odds, strict=True)
    ]
    return sorted(weighed, key=lambda each: -round(each.estimate.probability, 9))
