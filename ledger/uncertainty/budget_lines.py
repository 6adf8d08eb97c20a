"""An instrument's error budget: lines that say how wrong each of its inputs may be.

An input is a quantity that goes into a mass, such as a level or a temperature. docs/uncertainty.md shows how a site
file states a budget.
"""

import math
import re
from functools import cache
from typing import Literal, NamedTuple, Self

from pydantic import model_validator

from ledger.site.types import StrictModel
from ledger.uncertainty.drift import parse_over
from ledger.uncertainty.sources import BY_LEVEL

Input = Literal[
    "reading",
    "level",
    "table",
    "temperature",
    "pressure",
    "density",
    "water",
    "vcf",
    "composition",
    "molar_mass",
    "z",
    "vapour",
    "differential",
]
Nature = Literal["systematic", "random", "drift"]

_UNITS_OF: dict[Input, tuple[str, ...]] = {
    # An "interval" is a scale's verification interval, and an "mpe" the error limit of its OIML class.
    "reading": ("%", "kg", "m3", "interval", "mpe"),
    "level": ("%", "mm"),
    "table": ("%", "m3"),
    # A per cent of a Celsius figure depends on where the scale happens to put its zero.
    "temperature": ("C",),
    "pressure": ("%", "kPa"),
    "density": ("%", "kg/m3"),
    "water": ("%", "points", "mm"),
    "vcf": ("%",),
    "composition": ("%",),
    "molar_mass": ("%",),
    "z": ("%",),
    "vapour": ("%",),
    # Of an orifice's transmitter, in per cent of its span.
    "differential": ("%",),
}
_OTHER_SPELLINGS = {
    "t": ("kg", 1000.0),
    "L": ("m3", 0.001),
    "m³": ("m3", 1.0),
    "cm": ("mm", 10.0),
    "°C": ("C", 1.0),
    "K": ("C", 1.0),
    "bar": ("kPa", 100.0),
    "kg/m³": ("kg/m3", 1.0),
}
_SIZE = re.compile(
    r"\s*±?\s*(?P<number>\d*\.?\d+(?:[eE][-+]?\d{1,2})?)\s*(?P<unit>[^\s\d.,]\S*)"
    r"(?:\s+(?:k\s*=\s*(?P<k>[1-9](?:\.\d+)?)|(?P<limit>limit)))?\s*"
)


class Size(NamedTuple):
    """The size of an error, as a standard uncertainty `u`. With the unit "%" it is a fraction, not a percentage."""

    u: float
    unit: str


@cache
def parse_size(text: str) -> Size:
    """Return the standard uncertainty that a text such as "0.15 %", "0.2 % k=2" or "2 mm limit" states.

    An expanded uncertainty is divided by its k. A limit is the half-width of a rectangular distribution, and is
    divided by √3. Raises ValueError for any other text.
    """
    match = _SIZE.fullmatch(text)
    if not match:
        raise ValueError(f'{text!r} is not a size such as "0.15 %", "0.2 % k=2" or "2 mm limit"')
    unit, scale = _OTHER_SPELLINGS.get(match["unit"], (match["unit"], 0.01 if match["unit"] == "%" else 1.0))
    divisor = math.sqrt(3) if match["limit"] else float(match["k"] or 1)
    return Size(float(match["number"]) * scale / divisor, unit)


def is_limit(text: str) -> bool:
    """Return whether a size is stated as a limit, and so stands for a rectangular distribution."""
    match = _SIZE.fullmatch(text)
    return bool(match and match["limit"])


class BudgetLine(StrictModel):
    """The errors of one input, as the site file states them.

    A `systematic` error is the same in every reading, and a `random` one is new in each. A `drift` wanders and returns
    in about the time, or the change of level, that `over` gives. Lines that give the same `shared` name for an input
    have one systematic error and one drift between them, even on different instruments. `oiml_class` is the accuracy
    class that a size in "mpe" (maximum permissible error) refers to.
    """

    input: Input
    systematic: str | None = None
    random: str | None = None
    drift: str | None = None
    over: str | None = None
    shared: str | None = None
    oiml_class: float | None = None

    @model_validator(mode="after")
    def _sizes_suit_the_input(self) -> Self:
        if not self.sizes:
            raise ValueError("expected a systematic size, a random size or a drift")
        if self.shared and not (self.systematic or self.drift):
            raise ValueError("only a systematic error or a drift can be shared")
        if (self.drift is None) != (self.over is None):
            raise ValueError('drift and over go together, as in drift = "0.4 %", over = "20 d"')
        if (
            self.over is not None
            and parse_over(self.over).nature == BY_LEVEL
            and self.input not in ("level", "table")
        ):
            raise ValueError(
                f'a {self.input} error cannot change with level; expected a time such as over = "20 d"'
            )
        for size in self.sizes.values():
            if size.unit not in _UNITS_OF[self.input]:
                units = " or ".join(_UNITS_OF[self.input])
                raise ValueError(f"a {self.input} error cannot be in {size.unit}; expected {units}")
        if self.oiml_class not in (None, 0.2, 0.3, 0.5, 1, 1.5, 2, 2.5):
            raise ValueError("oiml_class is one of R 106 (0.2, 0.5, 1, 2) or R 117 (0.3, 0.5, 1, 1.5, 2.5)")
        return self

    @property
    def sizes(self) -> dict[Nature, Size]:
        """The line's standard uncertainties by nature, for those that it states."""
        stated: dict[Nature, str | None] = {
            "systematic": self.systematic,
            "random": self.random,
            "drift": self.drift,
        }
        return {nature: parse_size(text) for nature, text in stated.items() if text is not None}
