"""Weighs the suspects for one fault over every start and end, with the other faults' sizes left free."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ledger.metrology.arrays import Flags, Floats, Ints
from reconcile.statistics.sequential.observation import Shape
from reconcile.statistics.sequential.window import Window
from reconcile.statistics.sequential.window_prior import Episode

MENDING_CHANCE = 0.02  # prior, for each day of a lasting fault
SURELY_ENDED = 0.99
ORIGIN_WEIGHT = 10  # "ever since the books began" counts as this many start days
# Sizes have a heavy-tailed prior, each tenfold scale a tenth as likely, so that gross slips rank fairly.
_SCALES = 10.0 ** np.arange(6)
_SCALE_WEIGHTS = np.log(0.9 / _SCALES)
_USUAL_SIGMAS = {Shape.ONCE: 6.0, Shape.REVERSED: 6.0, Shape.LASTING: 2.0}
_CLOSE_ODDS = 0.2  # against the leader
_OPEN = np.iinfo(np.int64).max


@dataclass(frozen=True)
class Explanation:
    """Figures hold if this suspect is the cause. Their sds include the doubt about its start and end."""

    name: str
    probability: float
    first_day: int
    first_day_range: tuple[int, int]  # holds the start with at least 90 % probability
    last_day: int | None  # None until it has surely ended
    ended_probability: float
    size: float  # in the suspect's own unit
    u_size: float
    total: float  # size times the largest effect on any node, summed over its days
    u_total: float
    site_loss: float  # what it has added to the sum of all nodes' losses
    course_probability: float  # the figures assume this sign, and a start that is (or is not) long ago
    alike: bool = True  # it is the leader, or the data cannot yet tell it from the leader


class Weighing(NamedTuple):
    explanation: Explanation
    episode: Episode  # the likeliest one
    log_weight: float
    z: float
    start_doubt: tuple[float, float]  # the parts of `u_size` and `u_total` due to not knowing the start


class _Options(NamedTuple):
    """Episodes of one suspect, each the sum of a run of its trace's columns and perhaps a carried one."""

    first: Ints
    last: Ints
    carried: Ints  # place in the trace, or -1
    log_prior: Floats

    def only(self, wanted: Flags) -> "_Options":
        return _Options(self.first[wanted], self.last[wanted], self.carried[wanted], self.log_prior[wanted])


def rank(window: Window, others: Floats, names: Sequence[str], earliest: int, latest: int) -> list[Weighing]:
    """The suspects that could have begun between two days, or on the first day of all; likeliest first.

    `others` is an orthonormal basis of the other faults' columns.
    """
    starts = np.arange(max(earliest, window.anchor.day), latest + 1)
    weighed = []
    for name in names:
        if name in window.suspects:
            if window.suspects[name].shape is Shape.LASTING:
                options = _runs(window, name, np.union1d(starts, [window.anchor.origin]))
            else:
                options = _Options(starts, starts, np.full(len(starts), -1), np.zeros(len(starts)))
            weighed.append(_weigh(window, others, name, options))
    found = [each for each in weighed if each is not None]
    if not found:
        return []
    found.sort(key=lambda each: (-round(each.log_weight, 6), each.episode.name))
    odds = np.exp([each.log_weight - found[0].log_weight for each in found])
    columns = window.columns([each.episode for each in found])
    columns -= others @ (others.T @ columns)
    columns /= np.linalg.norm(columns, axis=0)
    # Were the leader true, a rival's best imitation of it would miss by less than two standard deviations.
    alike = (found[0].z ** 2 * (1 - (columns[:, 0] @ columns) ** 2) < 4) | (odds > _CLOSE_ODDS)
    return [
        each._replace(explanation=replace(each.explanation, probability=float(share), alike=bool(same)))
        for each, share, same in zip(found, odds / odds.sum(), alike, strict=True)
    ]


def follow(window: Window, others: Floats, episode: Episode) -> Weighing | None:
    """Weighs only the size, and the end while that lies in the window, of a fault whose cause is settled."""
    suspect = window.suspects.get(episode.name)
    open_ended = episode.last is None or episode.last >= window.anchor.day
    if suspect is not None and suspect.shape is Shape.LASTING and open_ended:
        return _weigh(window, others, episode.name, _runs(window, episode.name, np.array([episode.first])))
    carried, begun = window.trace(episode.name).carried, episode.before(window.anchor.day)
    last = _OPEN if episode.last is None else episode.last
    place = carried.index(begun) if begun in carried else -1
    options = _Options(np.array([episode.first]), np.array([last]), np.array([place]), np.zeros(1))
    return _weigh(window, others, episode.name, options)


def _runs(window: Window, name: str, starts: Ints) -> _Options:
    """A lasting fault runs for two days or more; one day is a one-off.

    It can end only where that would show. Otherwise the prior alone would mend an idle meter.
    """
    trace = window.trace(name)
    showing = window.anchor.day + np.flatnonzero(trace.columns[:, len(trace.carried) :].any(axis=0))
    ends = np.append(showing[showing > window.anchor.day] - 1, _OPEN)
    start, end = np.nonzero(starts[:, None] < ends)
    first, last = starts[start], ends[end]
    carried = np.full(len(first), -1)
    for place, episode in enumerate(trace.carried):
        if episode.last is None:
            carried[first == episode.first] = place
    days = np.searchsorted(showing, ends, "right")[end] - np.searchsorted(showing, starts, "right")[start]
    log_prior = days * np.log1p(-MENDING_CHANCE) + (last != _OPEN) * np.log(MENDING_CHANCE)
    if len(starts) > 1:
        log_prior += ((first == window.anchor.origin) & (last == _OPEN)) * np.log(ORIGIN_WEIGHT)
    return _Options(first, last, carried, log_prior)


@lru_cache(16)
def _running_sums(carried: int, nights: int) -> Floats:
    """Every episode is the difference of two of these, which makes thousands of them cheap to fit."""
    return np.asarray(linalg.block_diag(-np.eye(carried), np.tri(nights + 1, nights, -1)))


def _weigh(window: Window, others: Floats, name: str, options: _Options) -> Weighing | None:
    trace = window.trace(name)
    carried, nights = len(trace.carried), len(window.steps)
    sums = _running_sums(carried, nights)
    upper = carried + np.clip(np.minimum(options.last, window.today) + 1 - window.anchor.day, 0, None)
    lower = np.where(
        options.carried < 0, carried + np.maximum(options.first - window.anchor.day, 0), options.carried
    )
    gram, overlap = trace.columns.T @ trace.columns, others.T @ trace.columns
    left = sums @ (gram - overlap.T @ overlap) @ sums.T
    gross = np.sum(sums @ gram * sums, axis=1)
    information = left[upper, upper] + left[lower, lower] - 2 * left[upper, lower]
    usable = information > 1e-10 * (gross[upper] + gross[lower])
    scores = sums @ (trace.columns.T @ window.residuals - overlap.T @ (others.T @ window.residuals))
    z = (scores[upper] - scores[lower]) / np.sqrt(np.where(usable, information, np.inf))
    if not usable.any():
        return None
    options, z, information = options.only(usable), z[usable], information[usable]
    amounts = sums @ trace.amounts

    suspect = window.suspects.get(name)
    single = np.diag(gram)[len(trace.carried) :]
    usual, prior = float(information.max()) ** -0.5, np.ones(len(z))
    if suspect is not None and single.any():
        usual = suspect.size_sd or _USUAL_SIGMAS[suspect.shape] / float(np.sqrt(single[single > 0].mean()))
        prior = suspect.prior * np.where(z < 0, suspect.reverse, 1.0)
    signal = information * (usual * _SCALES[:, None]) ** 2
    evidence = _SCALE_WEIGHTS[:, None] + (z**2 * signal / (1 + signal) - np.log1p(signal)) / 2
    top = evidence.max(axis=0)
    log_weights = top + np.log(np.exp(evidence - top).sum(axis=0)) + options.log_prior + np.log(prior)
    return _summarise(name, options, log_weights, z, information, (amounts[upper] - amounts[lower])[usable])


def _summarise(
    name: str, options: _Options, log_weights: Floats, z: Floats, information: Floats, amounts: Floats
) -> Weighing:
    weights = np.exp(log_weights - log_weights.max())
    log_weight = float(log_weights.max() + np.log(weights.sum()))
    # A loss that began looks much like an old gain that ended. An average of the two would describe neither.
    course = 2 * (options.carried >= 0) + (z > 0)
    shares = np.bincount(course, weights) / weights.sum()
    weights = np.where(course == shares.argmax(), weights, 0)
    weights /= weights.sum()
    over = options.last != _OPEN
    ended = min(float(weights[over].sum()), 1.0)
    best = int(np.argmax(np.where(over == (ended > 0.5), weights.round(9), -1)))
    first, last = int(options.first[best]), int(options.last[best]) if over[best] else None
    sds = information**-0.5
    size, u_size = _mixture(weights, z * sds, sds)
    totals = z * sds * amounts[:, 0]
    total, u_total = _mixture(weights, totals, sds * amounts[:, 0])
    same_end = weights * (options.last == options.last[best])
    low, high = options.first[np.searchsorted(np.cumsum(weights), [0.05, 0.95])]
    explanation = Explanation(
        name=name,
        probability=1.0,
        first_day=first,
        first_day_range=(min(int(low), first), max(int(high), first)),
        last_day=last if ended >= SURELY_ENDED else None,
        ended_probability=ended,
        size=size,
        u_size=u_size,
        total=total,
        u_total=u_total,
        site_loss=float(weights @ (z * sds * amounts[:, 1])),
        course_probability=float(shares.max()),
    )
    of_size, of_total = (
        _mixture(same_end / same_end.sum(), means, 0 * sds)[1] for means in (z * sds, totals)
    )
    return Weighing(explanation, Episode(name, first, last), log_weight, float(z[best]), (of_size, of_total))


def _mixture(weights: Floats, means: Floats, sds: Floats) -> tuple[float, float]:
    mean = float(weights @ means)
    return mean, float(np.sqrt(weights @ (sds**2 + (means - mean) ** 2)))
