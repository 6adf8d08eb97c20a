"""The uncertainty budget of one result, following the method of JCGM 100 (the GUM), with a Monte Carlo check.

A model takes an equally long array for each input's name, and returns an array of results. It should be unrounded,
since a rounded factor has no slope.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import ndtr, stdtrit

from ledger.metrology.arrays import Floats

Model = Callable[[Mapping[str, Floats]], Floats]
Correlations = Mapping[tuple[str, str], float]

_STEPS = np.array([-2.0, -1.0, 0.0, 1.0, 2.0])
# Cutting this share off one tail of a normal distribution lowers its standard deviation by about 0.5 %.
_TOLERATED_REFUSALS = 0.001


@dataclass(frozen=True)
class Input:
    """An estimate with its standard uncertainty. Only the Monte Carlo check uses the distribution."""

    name: str
    value: float
    u: float
    distribution: Literal["normal", "rectangular"] = "normal"
    degrees_of_freedom: float = math.inf

    def __post_init__(self) -> None:
        if not (math.isfinite(self.value) and 0 <= self.u < math.inf and self.degrees_of_freedom > 0):
            raise ValueError(
                f"{self.name} needs a finite value, an uncertainty that is not negative,"
                " and degrees of freedom above zero."
            )

    @classmethod
    def from_limit(
        cls, name: str, value: float, half_width: float, degrees_of_freedom: float = math.inf
    ) -> "Input":
        """Return an input that lies anywhere within ± `half_width` of its value: a rectangular distribution."""
        return cls(name, value, half_width / math.sqrt(3), "rectangular", degrees_of_freedom)


class Contribution(NamedTuple):
    """An input's part in a result's uncertainty.

    `u` is signed, in the result's unit. Shares of the variance sum to 1; a correlated one may be < 0.
    """

    name: str
    sensitivity: float
    u: float
    share: float


class Budget(NamedTuple):
    """A result with its standard uncertainty `u`, and what each input contributes to that.

    Contributions come largest first. All figures are NaN where the model refuses the estimates.

    The degrees of freedom are Welch-Satterthwaite's, or NaN where that formula does not hold: for an input that has
    finitely many and is correlated with another.
    """

    value: float
    u: float
    contributions: list[Contribution]
    degrees_of_freedom: float


class Simulation(NamedTuple):
    """The mean, standard deviation and coverage interval of simulated results.

    `low` to `high` leaves equal tails. The figures are NaN if the model refused over 0.1 % of draws.
    """

    mean: float
    u: float
    low: float
    high: float
    draws: int
    refused: int


def type_a(observations: Mapping[str, Floats]) -> tuple[list[Input], dict[tuple[str, str], float]]:
    """Return the means of quantities that were read together several times, and the correlations between them."""
    counts = {len(each) for each in observations.values()}
    if len(counts) != 1 or (count := counts.pop()) < 2:
        raise ValueError(
            "A Type A evaluation needs the same number of readings of each quantity, two or more."
        )
    inputs = [
        Input(name, float(each.mean()), float(each.std(ddof=1)) / math.sqrt(count), "normal", count - 1)
        for name, each in observations.items()
    ]
    varying = [each.name for each in inputs if each.u > 0]
    correlations = {
        (a, b): float(np.corrcoef(observations[a], observations[b])[0, 1])
        for a, b in combinations(varying, 2)
    }
    return inputs, correlations


def propagate(model: Model, inputs: Sequence[Input], correlations: Correlations | None = None) -> Budget:
    """Return the model's result and budget by first-order propagation, in one call of the model.

    Pairs that are not named are uncorrelated.
    """
    names = [each.name for each in inputs]
    matrix = _correlation_matrix(names, correlations)
    value, sensitivities = _linearise(model, inputs)
    u_inputs = np.array([each.u for each in inputs])
    parts = np.where(u_inputs > 0, sensitivities * u_inputs, 0)
    variances = parts * (matrix * parts).sum(axis=1)
    variance = float(np.maximum(variances.sum(), 0)) if math.isfinite(value) else math.nan
    shares = variances / variance if variance else np.zeros_like(parts)
    contributions = [
        Contribution(name, float(sensitivities[i]), float(parts[i]), float(shares[i]))
        for i, name in enumerate(names)
    ]
    contributions.sort(key=lambda each: -abs(each.u))
    degrees = np.array([each.degrees_of_freedom for each in inputs], float)
    correlated = np.count_nonzero(matrix * np.outer(parts, parts), axis=1) > 1
    weighted_fourths = float((parts**4 / degrees).sum())
    effective = variance**2 / weighted_fourths if weighted_fourths else math.inf
    if (correlated & np.isfinite(degrees)).any():
        effective = math.nan
    return Budget(value, math.sqrt(variance), contributions, effective)


def correlation_between(first: Budget, second: Budget, correlations: Correlations | None = None) -> float:
    """Return the correlation coefficient of two results; NaN if either has no uncertainty.

    It arises through the inputs of the same name, and the correlations given to `propagate`.
    """
    parts = [{each.name: each.u for each in budget.contributions} for budget in (first, second)]
    names = sorted(parts[0].keys() | parts[1].keys())
    a, b = (np.array([each.get(name, 0.0) for name in names]) for each in parts)
    covariance = float((np.outer(a, b) * _correlation_matrix(names, correlations)).sum())
    return covariance / (first.u * second.u) if first.u and second.u else math.nan


def coverage_factor(degrees_of_freedom: float, probability: float = 0.95) -> float:
    """Return the factor k that gives this coverage probability, from Student's t.

    Effective degrees of freedom are rounded down, as the GUM does.
    """
    whole = np.maximum(np.floor(np.round(degrees_of_freedom, 9)), 1)
    return float(stdtrit(whole, (1 + probability) / 2))


def monte_carlo(
    model: Model,
    inputs: Sequence[Input],
    correlations: Correlations | None = None,
    *,
    seed: int = 0,
    draws: int = 200_000,
    probability: float = 0.95,
) -> Simulation:
    """Return the result and its uncertainty by drawing the inputs, which shows what the first order misses.

    Every input keeps its stated standard uncertainty, whatever its degrees of freedom, so that the two methods can
    be compared. Correlations act on the normal draws behind a rectangular input, and come out weaker by at most
    0.03.
    """
    if draws < 2 or not 0 < probability < 1:
        raise ValueError("A simulation needs at least two draws, and a probability between 0 and 1.")
    matrix = _correlation_matrix([each.name for each in inputs], correlations)
    # The symmetric root is unique, and unlike Cholesky's it exists for fully correlated inputs.
    scales, axes = np.linalg.eigh(matrix)
    root = (axes * np.sqrt(np.where(scales > 1e-12, scales, 0))) @ axes.T
    normals = root @ np.random.default_rng(seed).standard_normal((len(inputs), draws))
    drawn = {}
    for each, normal in zip(inputs, normals, strict=True):
        standard = normal if each.distribution == "normal" else math.sqrt(3) * (2 * ndtr(normal) - 1)
        drawn[each.name] = each.value + each.u * standard
    results = model(drawn)
    results = results[np.isfinite(results)]
    refused = draws - len(results)
    if refused > _TOLERATED_REFUSALS * draws:
        return Simulation(math.nan, math.nan, math.nan, math.nan, draws, refused)
    low, high = np.quantile(results, [(1 - probability) / 2, (1 + probability) / 2])
    return Simulation(
        float(results.mean()), float(results.std(ddof=1)), float(low), float(high), draws, refused
    )


def _linearise(model: Model, inputs: Sequence[Input]) -> tuple[float, Floats]:
    """Return the result and its slopes, each the median over four short steps around the estimate.

    On a smooth model that is the central difference. It also ignores a jump between two bands of a table, and at
    the edge of a method's range uses the side that exists.
    """
    points = {each.name: np.full((len(inputs), len(_STEPS)), float(each.value)) for each in inputs}
    for i, each in enumerate(inputs):
        step = max(each.u / 100, abs(each.value) * 1e-9) if each.u else max(abs(each.value), 1) * 1e-6
        points[each.name][i] += step * _STEPS
    results = model({name: grid.ravel() for name, grid in points.items()}).reshape(len(inputs), len(_STEPS))
    results = np.where(np.isfinite(results), results, np.nan)
    sensitivities = np.full(len(inputs), np.nan)
    for i, each in enumerate(inputs):
        slopes = np.diff(results[i]) / np.diff(points[each.name][i])
        if not np.isnan(slopes[1:3]).all():
            sensitivities[i] = np.nanmedian(slopes)
    return float(results[0, 2]), sensitivities


def _correlation_matrix(names: list[str], correlations: Correlations | None) -> Floats:
    """Return the inputs' correlation matrix. Raises ValueError for names or coefficients that cannot form one."""
    if not names or len(set(names)) != len(names):
        raise ValueError("A budget needs at least one input, and a different name for each.")
    matrix = np.eye(len(names))
    pairs = correlations or {}
    for (a, b), r in pairs.items():
        if a == b or a not in names or b not in names:
            raise ValueError(f"The correlation of {a} with {b} must name two different inputs.")
        if not -1 <= r <= 1 or pairs.get((b, a), r) != r:
            raise ValueError(f"The correlation of {a} with {b} must be one figure from -1 to 1.")
        matrix[names.index(a), names.index(b)] = matrix[names.index(b), names.index(a)] = r
    if np.linalg.eigvalsh(matrix)[0] < -1e-9:
        raise ValueError("These correlations contradict each other: no inputs can have them all.")
    return matrix
