"""The posterior of one fault: which hypothesis explains it, when it began and ended, and how large it is.

Every possible episode of a hypothesis is fitted, with the other faults' signatures projected out so that their
sizes stay free. An episode then has an information I and a statistic z, and its size is estimated as z / sqrt(I)
with sd 1 / sqrt(I). If the size has the prior N(0, s²), the Bayes factor against no fault is

    log B = (z² q / (1 + q) - log(1 + q)) / 2,  where q = I s²

B is averaged over several scales s, and multiplied by the priors of the hypothesis, of the size's sign, and of the
episode's start and end. That is the episode's weight. A hypothesis's weight is the sum over its episodes, and its
probability is its share of the weight of all the hypotheses that are compared. The priors are in `tuning`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ledger.metrology.arrays import Flags, Floats, Ints
from reconcile.statistics.sequential import tuning
from reconcile.statistics.sequential.observation import TimeProfile
from reconcile.statistics.sequential.window import Window
from reconcile.statistics.sequential.window_prior import Episode

_SIZE_SCALES = np.array(tuning.SIZE_SCALES)
_SCALE_LOG_WEIGHTS = np.log(tuning.NARROWEST_SCALE_WEIGHT / _SIZE_SCALES)
# In an array of last days, an episode that has not ended.
_NOT_ENDED = np.iinfo(np.int64).max
# An episode's information is a difference of sums. Under this share of those sums, it is only rounding.
_MIN_INFORMATION_SHARE = 1e-10
# Log weights are tied within this share of their size, or of `_LEAST_LOG_WEIGHT`. Rounding grows with that size, which
# for a gross error is millions, and it differs between processors. It must not choose among equals.
_TIED_SHARE, _LEAST_LOG_WEIGHT = 1e-9, 1e3


@dataclass(frozen=True)
class FaultEstimate:
    """A fault's figures if one hypothesis is its cause. Their sds include the uncertainty of its start and end."""

    hypothesis: str
    probability: float  # that this hypothesis is the cause, among those compared
    first_day: int
    first_day_range: tuple[int, int]  # holds the start with at least 90 % probability
    last_day: int | None  # None until it has surely ended
    ended_probability: float
    size: float  # in the hypothesis's own unit: a mass, a mass a day, or a share of a meter's reading
    u_size: float
    total_mass: float  # size times the largest effect on any node, summed over its days; signed as the size
    u_total_mass: float
    site_loss: float  # what it has added to the sum of all nodes' losses
    mode_probability: float  # the figures assume this sign, and a start that is (or is not) before the window
    indistinguishable: bool = True  # it is the likeliest hypothesis, or the data cannot yet tell it from that


class StartUncertainty(NamedTuple):
    """The parts of `u_size` and `u_total_mass` that come from not knowing when a fault began."""

    u_size: float = 0.0
    u_total_mass: float = 0.0


class HypothesisFit(NamedTuple):
    """One hypothesis fitted to a fault."""

    estimate: FaultEstimate
    episode: Episode  # the likeliest one
    log_weight: float  # the log of its unnormalised posterior probability
    z: float  # of the likeliest episode
    start_uncertainty: StartUncertainty


class _Episodes(NamedTuple):
    """Possible episodes of one hypothesis, sorted by start. Each is a run of days, and perhaps a carried piece."""

    first_days: Ints
    last_days: Ints
    carried: Ints  # index in `DailySignatures.carried`, or -1
    log_priors: Floats

    def where(self, wanted: Flags) -> "_Episodes":
        """Return the wanted episodes."""
        return _Episodes(
            self.first_days[wanted], self.last_days[wanted], self.carried[wanted], self.log_priors[wanted]
        )


def rank_hypotheses(
    window: Window, others_basis: Floats, hypotheses: Sequence[str], earliest_day: int, latest_day: int
) -> list[HypothesisFit]:
    """Return the fits of the hypotheses that can be tested, likeliest first.

    The fault began within the window and between the two days or, if it is lasting, at the origin.
    `others_basis` is an orthonormal basis of the other faults' signatures.
    """
    starts = np.arange(max(earliest_day, window.prior.day), latest_day + 1)
    fits = []
    for name in (name for name in hypotheses if name in window.hypotheses):
        if window.hypotheses[name].profile is TimeProfile.LASTING:
            episodes = _lasting_episodes(window, name, np.union1d(starts, [window.prior.origin]))
        else:
            episodes = _Episodes(starts, starts, np.full(len(starts), -1), np.zeros(len(starts)))
        if (fit := _fit_hypothesis(window, others_basis, name, episodes)) is not None:
            fits.append(fit)
    if not fits:
        return []
    best = max(fit.log_weight for fit in fits)
    fits.sort(key=lambda fit: (round((best - fit.log_weight) / _tied_within(best)), fit.episode.hypothesis))
    odds = np.exp([fit.log_weight - fits[0].log_weight for fit in fits])
    signatures = window.signatures([fit.episode for fit in fits])
    signatures -= others_basis @ (others_basis.T @ signatures)
    signatures /= np.linalg.norm(signatures, axis=0)
    # Were the best hypothesis true, a rival's closest imitation of it would leave this chi-square.
    misfits = fits[0].z ** 2 * (1 - (signatures[:, 0] @ signatures) ** 2)
    are_close = (misfits < tuning.INDISTINGUISHABLE_CHI_SQUARE) | (odds > tuning.INDISTINGUISHABLE_ODDS)
    return [
        fit._replace(
            estimate=replace(fit.estimate, probability=float(share), indistinguishable=bool(is_close))
        )
        for fit, share, is_close in zip(fits, odds / odds.sum(), are_close, strict=True)
    ]


def refit_episode(window: Window, others_basis: Floats, episode: Episode) -> HypothesisFit | None:
    """Return a new fit of a fault whose hypothesis and start are settled, or None if it cannot be tested.

    The size is fitted again, and so is the end unless that lies before the window.
    """
    name, hypothesis = episode.hypothesis, window.hypotheses.get(episode.hypothesis)
    end_may_move = episode.last_day is None or episode.last_day >= window.prior.day
    first_days = np.array([episode.first_day])
    if hypothesis is not None and hypothesis.profile is TimeProfile.LASTING and end_may_move:
        return _fit_hypothesis(window, others_basis, name, _lasting_episodes(window, name, first_days))
    carried, begun = window.daily_signatures(name).carried, episode.as_seen_before(window.prior.day)
    last_day = _NOT_ENDED if episode.last_day is None else episode.last_day
    index = carried.index(begun) if begun in carried else -1
    episodes = _Episodes(first_days, np.array([last_day]), np.array([index]), np.zeros(1))
    return _fit_hypothesis(window, others_basis, name, episodes)


def _lasting_episodes(window: Window, hypothesis: str, starts: Ints) -> _Episodes:
    """Return every episode of a lasting hypothesis with one of these starts. Its length has a geometric prior.

    An episode runs for two days or more, since a single day is another hypothesis. It can end only where that
    would show in the residuals; otherwise the prior alone would mend an idle meter.
    """
    daily, window_start = window.daily_signatures(hypothesis), window.prior.day
    visible_days = window_start + np.flatnonzero(daily.columns[:, len(daily.carried) :].any(axis=0))
    ends = np.append(visible_days[visible_days > window_start] - 1, _NOT_ENDED)
    start_index, end_index = np.nonzero(starts[:, None] < ends)
    first_days, last_days = starts[start_index], ends[end_index]
    carried = np.full(len(first_days), -1)
    for index, episode in enumerate(daily.carried):
        if episode.last_day is None:
            carried[first_days == episode.first_day] = index
    days_survived = (
        np.searchsorted(visible_days, ends, "right")[end_index]
        - np.searchsorted(visible_days, starts, "right")[start_index]
    )
    has_ended, end_probability = last_days != _NOT_ENDED, tuning.DAILY_END_PROBABILITY
    log_priors = days_survived * np.log1p(-end_probability) + has_ended * np.log(end_probability)
    if len(starts) > 1:
        log_priors += ((first_days == window.prior.origin) & ~has_ended) * np.log(tuning.SINCE_ORIGIN_WEIGHT)
    return _Episodes(first_days, last_days, carried, log_priors)


@lru_cache(16)
def _cumulative_sums(carried_count: int, day_count: int) -> Floats:
    """Return a matrix over a hypothesis's pieces, such that every episode is the difference of two of its rows.

    The first rows negate each carried piece. The rest sum the first 0, 1, 2... days. Taking differences makes
    thousands of episodes cheap to fit.
    """
    return np.asarray(linalg.block_diag(-np.eye(carried_count), np.tri(day_count + 1, day_count, -1)))


def _fit_hypothesis(
    window: Window, others_basis: Floats, name: str, episodes: _Episodes
) -> HypothesisFit | None:
    """Return the hypothesis's fit, averaged over these episodes, or None if none of them can be tested."""
    daily, window_start = window.daily_signatures(name), window.prior.day
    carried_count = len(daily.carried)
    sums = _cumulative_sums(carried_count, len(window.steps))
    # Each episode is row `upper` of `sums` less row `lower`.
    upper = carried_count + np.clip(np.minimum(episodes.last_days, window.today) + 1 - window_start, 0, None)
    start_rows = carried_count + np.maximum(episodes.first_days - window_start, 0)
    lower = np.where(episodes.carried < 0, start_rows, episodes.carried)
    gram, overlap = daily.columns.T @ daily.columns, others_basis.T @ daily.columns
    projected = sums @ (gram - overlap.T @ overlap) @ sums.T
    unprojected = np.sum(sums @ gram * sums, axis=1)
    information = projected[upper, upper] + projected[lower, lower] - 2 * projected[upper, lower]
    testable = information > _MIN_INFORMATION_SHARE * (unprojected[upper] + unprojected[lower])
    scores = sums @ (daily.columns.T @ window.residuals - overlap.T @ (others_basis.T @ window.residuals))
    z = (scores[upper] - scores[lower]) / np.sqrt(np.where(testable, information, np.inf))
    hypothesis = window.hypotheses.get(name)
    if hypothesis is not None and hypothesis.max_size:
        testable &= np.abs(scores[upper] - scores[lower]) <= hypothesis.max_size * information
    if not testable.any():
        return None
    episodes, z, information = episodes.where(testable), z[testable], information[testable]
    summed_masses = sums @ daily.masses
    masses = (summed_masses[upper] - summed_masses[lower])[testable]

    one_day_information = np.diag(gram)[carried_count:]
    size_sd, priors = float(information.max()) ** -0.5, np.ones(len(z))
    if hypothesis is not None and one_day_information.any():
        is_lasting = hypothesis.profile is TimeProfile.LASTING
        sigmas = tuning.LASTING_SIZE_SIGMAS if is_lasting else tuning.ONE_DAY_SIZE_SIGMAS
        mean_information = one_day_information[one_day_information > 0].mean()
        size_sd = hypothesis.size_sd or sigmas / float(np.sqrt(mean_information))
        priors = hypothesis.prior_weight * np.where(z < 0, hypothesis.negative_odds, 1.0)
    log_weights = _log_bayes_factors(z, information, size_sd) + episodes.log_priors + np.log(priors)
    return _average_episodes(name, episodes, log_weights, z, information, masses)


def _log_bayes_factors(z: Floats, information: Floats, size_sd: float) -> Floats:
    """Return each episode's log B, averaged over the scales of the size's prior, of which `size_sd` is the least."""
    q = information * (size_sd * _SIZE_SCALES[:, None]) ** 2
    by_scale = _SCALE_LOG_WEIGHTS[:, None] + (z**2 * q / (1 + q) - np.log1p(q)) / 2
    largest = by_scale.max(axis=0)
    return np.asarray(largest + np.log(np.exp(by_scale - largest).sum(axis=0)))


def _average_episodes(
    name: str, episodes: _Episodes, log_weights: Floats, z: Floats, information: Floats, masses: Floats
) -> HypothesisFit:
    """Return the posterior means and sds over the episodes of the likeliest mode.

    A mode is a sign of the size, with a start either before the window or in it. A loss that began looks much like
    an old gain that ended, and an average of the two would describe neither.
    """
    weights = np.exp(log_weights - log_weights.max())
    log_weight = float(log_weights.max() + np.log(weights.sum()))
    modes = 2 * (episodes.carried >= 0) + (z > 0)
    mode_probabilities = np.bincount(modes, weights) / weights.sum()
    weights = np.where(modes == _first_likeliest(mode_probabilities, log_weight), weights, 0)
    weights /= weights.sum()

    has_ended = episodes.last_days != _NOT_ENDED
    ended_probability = min(float(weights[has_ended].sum()), 1.0)
    best = _first_likeliest(np.where(has_ended == (ended_probability > 0.5), weights, 0), log_weight)
    first_day = int(episodes.first_days[best])
    last_day = int(episodes.last_days[best]) if has_ended[best] else None
    earliest, latest = episodes.first_days[np.searchsorted(np.cumsum(weights), tuning.START_QUANTILES)]

    sds = information**-0.5
    sizes = z * sds
    totals = sizes * masses[:, 0]
    size, u_size = _mixture_moments(weights, sizes, sds)
    total_mass, u_total_mass = _mixture_moments(weights, totals, sds * masses[:, 0])
    estimate = FaultEstimate(
        hypothesis=name,
        probability=1.0,
        first_day=first_day,
        first_day_range=(min(int(earliest), first_day), max(int(latest), first_day)),
        last_day=last_day if ended_probability >= tuning.ENDED_PROBABILITY else None,
        ended_probability=ended_probability,
        size=size,
        u_size=u_size,
        total_mass=total_mass,
        u_total_mass=u_total_mass,
        site_loss=float(weights @ (sizes * masses[:, 1])),
        mode_probability=float(mode_probabilities.max()),
    )
    # Among episodes with the same end, the estimates differ only by the start.
    same_end = weights * (episodes.last_days == episodes.last_days[best])
    start_uncertainty = StartUncertainty(
        *(_mixture_moments(same_end / same_end.sum(), means, 0 * sds)[1] for means in (sizes, totals))
    )
    episode = Episode(name, first_day, last_day)
    return HypothesisFit(estimate, episode, log_weight, float(z[best]), start_uncertainty)


def _tied_within(log_weight: float) -> float:
    """Return the difference under which log weights of about this size are tied."""
    return _TIED_SHARE * max(abs(log_weight), _LEAST_LOG_WEIGHT)


def _first_likeliest(probabilities: Floats, log_weight: float) -> int:
    """Return the first index that is tied for the largest probability. They come from log weights of that size."""
    return int(np.argmax(probabilities >= probabilities.max() * np.exp(-_tied_within(log_weight))))


def _mixture_moments(weights: Floats, means: Floats, sds: Floats) -> tuple[float, float]:
    """Return the mean and sd of a mixture whose weights add up to 1."""
    mean = float(weights @ means)
    return mean, float(np.sqrt(weights @ (sds**2 + (means - mean) ** 2)))
