"""The names of error sources: what is uncertain (`Source`), and which single error of it is meant (`SourceId`)."""

from typing import NamedTuple

# The `event` of an error that belongs to no single measurement, such as a meter's calibration.
PERSISTENT = 0
# The `event` of an error that belongs to one day's balance and to no measurement, such as its rounding.
ONE_DAY = -1
# The natures of an error that wanders with time, and of one that changes with a tank's level.
DRIFT, BY_LEVEL = "drift", "by level"
# The input of the error that stands for a unit's undeclared contents.
HOLD_UP = "hold-up"


class Source(NamedTuple):
    """A cause of error: one line of a device's uncertainty budget.

    `device` is such as "meter:FM-1". `input` is what the error affects, such as "level". `nature` is "systematic"
    (the same in every reading), "random" (new in each), `DRIFT` or `BY_LEVEL`. `detail` tells apart the device's
    calibrations, and lines of its budget that are otherwise alike.
    """

    device: str
    input: str
    nature: str
    detail: str = ""

    def __str__(self) -> str:
        return " ".join(filter(None, self))


class SourceId(NamedTuple):
    """The id of one independent error, which is one column of `Errors.matrix`.

    A random source makes a separate error for each measurement, so `event` is that measurement's position in the
    ledger. Below `ONE_DAY`, it numbers a knot of an error that wanders, or is a hold-up's time with its sign changed.
    Otherwise it is `PERSISTENT` or `ONE_DAY`. Unlike a column's number, an id holds from one projection to the next.
    """

    source: Source
    event: int = PERSISTENT

    @classmethod
    def parse(cls, key: str) -> "SourceId":
        """Return the id whose `key` this is."""
        device, input_name, nature, rest = key.split("\t", 3)
        detail, _, event = rest.rpartition("\t")
        return cls(Source(device, input_name, nature, detail), int(event))

    @property
    def key(self) -> str:
        """The five fields joined by tabs. Nightly runs store this form, so it must not change."""
        return "\t".join((*self.source, str(self.event)))

    @property
    def persists(self) -> bool:
        """Whether the error belongs to no single measurement or day, and so recurs whenever its device is used."""
        return self.event == PERSISTENT
