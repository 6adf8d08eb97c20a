"""A tag's value at an instant, from the samples that a historian recorded around it."""

from bisect import bisect_right
from collections.abc import Iterable
from typing import Literal, NamedTuple

from ledger.events.times import DAY_US, iso, to_datetime

# A tag that resumes with a step of up to this many of its usual ones had stood still.
_USUAL_STEPS = 1.5
NO_DATA = "Bad (no data)"

# A register only rises. A condition, such as a temperature, changes slowly and only corrects a figure.
Role = Literal["level", "register", "condition"]


class Sample(NamedTuple):
    """A recorded value at its source's time. `fault` names its quality, unless that is good."""

    time_us: int
    value: float
    fault: str | None = None

    def __str__(self) -> str:
        return f"{self.fault or self.value} at {iso(to_datetime(self.time_us))}"


class Value(NamedTuple):
    """A figure, or the words for a gap; and the samples that it rests on."""

    figure: float | str
    basis: tuple[Sample, ...] = ()


class TagHistory:
    """A tag's samples in a window, with those just outside it.

    `on_change` says that the historian records nothing while the value stands still. Samples no further apart than
    `line_us` are joined by a straight line, and a value stands for up to `hold_us` until the next. Of two samples at
    one time, the later given counts.
    """

    def __init__(
        self, samples: Iterable[Sample], on_change: bool, line_us: int, hold_us: int = 0, unit: str = ""
    ) -> None:
        self.samples = sorted({each.time_us: each for each in samples}.values())
        self.on_change, self.line_us, self.hold_us, self.unit = on_change, line_us, hold_us, unit
        self._times_us = [each.time_us for each in self.samples]

    def at(self, time_us: int, role: Role) -> Value:
        """Return the value at an instant. A silence is a gap, unless what follows it shows that nothing changed."""
        following = bisect_right(self._times_us, time_us)
        if not following:
            return Value(NO_DATA)
        before = self.samples[following - 1]
        if before.fault or before.time_us == time_us:
            return Value(f"Bad ({before.fault})" if before.fault else before.value, (before,))
        good = next((n for n in range(following, len(self.samples)) if not self.samples[n].fault), None)
        after = None if good is None else self.samples[good]
        if after and after.value == before.value:
            return Value(before.value, (before, after))
        if after and good == following and not (role == "register" and after.value < before.value):
            span_us = after.time_us - before.time_us
            is_slow = role == "condition"
            if span_us <= self.line_us or (is_slow and not self.on_change and span_us <= DAY_US):
                share = (time_us - before.time_us) / span_us
                return Value(round(before.value + share * (after.value - before.value), 6), (before, after))
            if span_us <= self.hold_us or (self.on_change and (is_slow or self._resumes_gently(following))):
                return Value(before.value, (before, after))
        if role == "condition" and time_us - before.time_us <= self.line_us:
            return Value(before.value, (before,))
        return Value(NO_DATA, (before,))

    def _resumes_gently(self, resumed: int) -> bool:
        """Return whether the step over a silence is like a quick one beside it. After an outage, it is a leap."""
        before, after = self.samples[resumed - 1 : resumed + 1]
        beside = (self.samples[max(resumed - 2, 0) : resumed], self.samples[resumed : resumed + 2])
        return any(
            abs(after.value - before.value) <= _USUAL_STEPS * abs(pair[1].value - pair[0].value)
            and pair[1].time_us - pair[0].time_us <= self.line_us
            for pair in beside
            if len(pair) == 2 and not (pair[0].fault or pair[1].fault)
        )
