"""Replace guesses with readings wherever a balance that is left over determines them.

The solver sizes one part at a time, and guesses where no balance has a single unknown. Some of those parts follow all
the same, from several balances together. So a guess is carried as a symbol. A balance that sized nothing, and
whose imbalance still holds a symbol, is then solved for it: Gaussian elimination, in whole grams.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import count
from math import inf

from ledger.projections.movements.network import Figure, Interval, Part, Weights, is_possible, rank
from ledger.projections.schemas import Sizing


class Symbols:
    """Stands a symbol, which is an error row below zero, for the error of each guessed or unknown part."""

    def __init__(self) -> None:
        self._numbers = count(-1, -1)
        self._parts: dict[int, Part] = {}
        self._guesses: dict[int, Figure] = {}

    def guess(self, part: Part, figure: Figure) -> Figure:
        """Return a guess for the part with a symbol in place of its error."""
        symbol = next(self._numbers)
        self._parts[symbol], self._guesses[symbol] = part, self._written_out(figure)
        return Figure(figure.amounts, {symbol: 1.0}, figure.variance_kg2)

    def unknown(self, part: Part) -> Figure:
        """Return a figure for a part that nothing determines. Its symbol stays in all that rests on it."""
        symbol = next(self._numbers)
        self._parts[symbol] = part
        return Figure((0.0, 0.0, 0.0), {symbol: 1.0}, 0.0)

    def eliminate(self, order: list[Part]) -> None:
        """Solve for every symbol that readings determine, and write out the errors of the guesses that remain.

        A day's guesses are settled by that day's readings. After that, the day on which a ticket ends may settle how it
        was cut, which may leave one more guess to its own day. It stops there, so that a day's figures still rest on a
        few days' readings.
        """
        having: dict[int, set[Part]] = defaultdict(set)
        affected = [part for part in order if part.figure and not part.figure.is_known]
        for part in affected:
            for symbol in _symbols(part.figure):
                having[symbol].add(part)
        spare = sorted(
            {
                each
                for part in affected
                for each in part.intervals
                if each.is_spare and each.within_day and not each.is_unit
            },
            key=lambda each: (
                rank(each.unexplained.variance_kg2 if each.unexplained else 0),
                each.opens_us,
                each.place,
            ),
        )
        for reaches_back in (False, True, False):
            for interval in [
                each for each in spare if each.is_spare and self._may_settle(each, reaches_back)
            ]:
                self._solve(interval, having, order)
        for part in affected:
            part.figure = part.figure and self._written_out(part.figure)

    def _may_settle(self, interval: Interval, reaches_back: bool) -> bool:
        """Return whether all the symbols in the interval's imbalance are of its own day.

        If it `reaches_back`, they may also be cuts of tickets that end on that day, and none may be a cut of another.
        """
        parts, day = [self._parts[symbol] for symbol in _symbols(interval.rest())], interval.day
        if not reaches_back:
            return all(part.day == day for part in parts)
        return all(
            not part.total.is_totalizer and part.total.main is not None and part.total.main.day == day
            if part.total
            else part.day == day
            for part in parts
        )

    def _solve(self, interval: Interval, having: dict[int, set[Part]], order: list[Part]) -> None:
        """Let the interval's imbalance correct the least certain symbol in it, and all that rests on that."""
        rest = interval.rest()
        symbols = [symbol for symbol in _symbols(rest) if abs(rest.weights[symbol]) == 1]
        if not (symbols and interval.unexplained):
            return
        symbol = max(symbols, key=lambda each: (rank(self._variance_kg2(each)), self._parts[each].start_us))
        sized, sign = self._parts[symbol], rest.weights[symbol]
        if self._variance_kg2(symbol) <= interval.unexplained.variance_kg2 or sized.figure is None:
            return
        if not is_possible(sized.figure.plus(rest, -sign), sized.total):
            return
        for part in having.pop(symbol):
            if part.figure and (weight := part.figure.weights.get(symbol)):
                part.figure = part.figure.plus(rest, -weight * sign)
                for other in _symbols(part.figure):
                    having[other].add(part)
        sized.sizing, sized.sized_by, interval.sized = Sizing.READINGS, interval, [sized]
        order.append(sized)

    def _variance_kg2(self, symbol: int) -> float:
        return self._guesses[symbol].variance_kg2 if symbol in self._guesses else inf

    def _written_out(self, figure: Figure) -> Figure:
        """Return the figure with the symbol of each guess replaced by that guess's errors."""
        weights: Weights = defaultdict(float)
        for row, weight in figure.weights.items():
            for each, share in self._guesses[row].weights.items() if row in self._guesses else [(row, 1.0)]:
                weights[each] += weight * share
        kept = {row: weight for row, weight in weights.items() if abs(weight) > 1e-12}
        return Figure(figure.amounts, kept, figure.variance_kg2)


def _symbols(figure: Figure | None) -> Sequence[int]:
    return [row for row in figure.weights if row < 0] if figure else []
