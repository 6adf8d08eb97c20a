"""The network in which movements are sized: parts of flows, joined by the balances that hold them.

A flow that takes time is cut into parts, at each day's end and at the readings of its tanks. Two kinds of balance
relate those parts. Over an `Interval` between two readings, a tank rises by what entered less what left. And the parts
of a measured flow add up to its `Total`.
"""

from dataclasses import dataclass, field
from math import sqrt
from typing import NamedTuple

from ledger.projections.movements.split_by_time import rate_variation_weights
from ledger.projections.schemas import Sizing

# Grams, millilitres at 15 °C and litres of gas, in the order of `AMOUNTS`. They are whole numbers, held as floats so
# that NaN can stand for a volume that is unknown.
Amounts = tuple[float, ...]
# A figure's error as a weighted sum of rows of the matrix of errors: the weight, by row. A row below zero stands for an
# amount that is undetermined: see `elimination`.
Weights = dict[int, float]

# Readings that put a part this many standard uncertainties outside what is possible are not believed.
IMPOSSIBLE_U = 6
NOTHING: Amounts = (0.0, 0.0, 0.0)


class Figure(NamedTuple):
    """An amount with its error. `variance_kg2` takes the terms of a sum as independent, and serves only for ranking."""

    amounts: Amounts
    weights: Weights
    variance_kg2: float

    @property
    def is_known(self) -> bool:
        """Whether it rests on no amount that is undetermined."""
        return min(self.weights, default=0) >= 0

    def plus(self, other: "Figure", sign: float = 1.0) -> "Figure":
        """Return this figure with `sign` times the other added. Errors that cancel are dropped."""
        weights = self.weights.copy()
        for row, weight in other.weights.items():
            if row not in weights:
                weights[row] = sign * weight
            elif abs(total := weights.pop(row) + sign * weight) > 1e-12:
                weights[row] = total
        mine, theirs = self.amounts, other.amounts
        amounts = mine[0] + sign * theirs[0], mine[1] + sign * theirs[1], mine[2] + sign * theirs[2]
        return Figure(amounts, weights, self.variance_kg2 + other.variance_kg2)

    def share(self, opens: float, closes: float) -> "Figure":
        """Return the share between two fractions. The running total is what is rounded, so shares add up exactly."""
        amounts = tuple([round(each * closes, 0) - round(each * opens, 0) for each in self.amounts])
        fraction = closes - opens
        weights = {row: weight * fraction for row, weight in self.weights.items()} if fraction else {}
        return Figure(amounts, weights, self.variance_kg2 * fraction**2)


ZERO = Figure(NOTHING, {}, 0.0)


@dataclass(frozen=True, slots=True)
class RateVariation:
    """How far a flow's rate may stray from steady: its first error row, and the size over the whole flow."""

    first_row: int
    size_kg: float

    def error(self, opens: float, closes: float) -> Figure:
        """Return the error of taking the rate as steady between two fractions of the flow, as a figure of nothing."""
        weights, variance = rate_variation_weights(opens, closes)
        rows = {self.first_row + mode: weight for mode, weight in enumerate(weights) if weight}
        return Figure(NOTHING, rows, variance * self.size_kg**2)


@dataclass(eq=False, slots=True)
class Interval:
    """The time between two readings of a tank, or one day of a unit, which is taken to hold nothing."""

    place: str
    opens_us: int
    closes_us: int
    is_unit: bool
    # Whether it opens and closes within one accounting day's readings.
    within_day: bool
    # The ledger positions of its two readings.
    positions: tuple[int | None, int | None]
    # The rise in stock, less the flows that need no sizing. None where one of those has no figure.
    unexplained: Figure | None = None
    # Each part in it, with +1 if it enters and -1 if it leaves.
    parts: list[tuple["Part", int]] = field(default_factory=list)
    # The parts that it sized. An interval that sized something checks nothing by itself.
    sized: list["Part"] = field(default_factory=list)

    @property
    def is_spare(self) -> bool:
        """Whether it has a figure, and has sized nothing."""
        return self.unexplained is not None and not self.sized

    @property
    def day(self) -> int:
        """The number of the accounting day in which most of its parts' time lies."""
        return max(
            (part for part, _ in self.parts), key=lambda part: (not part.rolls_stock, part.running_us)
        ).day

    def rest(self) -> Figure:
        """Return the rise that its parts leave unexplained, as far as they have figures."""
        rest = self.unexplained or ZERO
        for part, sign in self.parts:
            if part.figure:
                rest = rest.plus(part.figure, -sign)
        return rest


@dataclass(eq=False, slots=True)
class Total:
    """A measured flow's booked figure, to which its parts add up."""

    figure: Figure
    variation: RateVariation
    is_totalizer: bool
    parts: list["Part"] = field(default_factory=list)
    # The part that takes the remainder where there is a choice, because the meter's error matters least there.
    main: "Part | None" = None


@dataclass(eq=False, slots=True)
class Part:
    """What moved along one route between two consecutive cuts."""

    # The row of its flow, and the ledger position of the log entry that gives its times.
    flow: int
    entry: int | None
    route: tuple[str | None, str | None]
    start_us: int
    end_us: int
    # How much of that lies between the flow's stated times. A margin has none: it is there because a log may be off.
    running_us: int
    # The accounting day's number.
    day: int
    source: Interval | None
    destination: Interval | None
    # Whether it lies between a day's end and the reading that stands for that, so that it rolls the stock.
    rolls_stock: bool
    total: Total | None = None
    # The fractions of its total's running time at which it opens and closes.
    opens: float = 0.0
    closes: float = 1.0
    # The tank whose dips were taken for this movement, if any were.
    gauged_at: str | None = None
    figure: Figure | None = None
    sizing: Sizing | None = None
    sized_by: Interval | None = None
    # The intervals that hold it, at those of its ends that have one.
    intervals: list[Interval] = field(init=False)
    # Its share of its total by time alone, and the error of that guess, once they have been worked out.
    steady: Figure | None = None
    steady_error: Figure | None = None
    # Whether it lies wholly outside its flow's stated times.
    is_margin: bool = field(init=False)
    # Whether it is what a measured flow had run by the end of a day before its last.
    is_cut: bool = False

    def __post_init__(self) -> None:
        self.intervals = [interval for interval in (self.source, self.destination) if interval]
        self.is_margin = self.running_us == 0


def is_possible(figure: Figure, total: Total | None) -> bool:
    """Return whether the figure can be a part of the total. If not, something else is amiss in the tank."""
    if total is None:
        return True
    slack_g = IMPOSSIBLE_U * 1e3 * sqrt(figure.variance_kg2 + total.figure.variance_kg2) + 1e3
    return -slack_g <= figure.amounts[0] <= total.figure.amounts[0] + slack_g


def rank(variance_kg2: float) -> float:
    """Return the variance to seven figures, so that near ties fall the same way on every machine."""
    return float(f"{variance_kg2:.6e}")
