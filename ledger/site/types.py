"""The base models, field types and printed tables that a site's description is made of."""

import hashlib
import re
from functools import cached_property
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, StringConstraints, model_validator

from ledger.events.fields import LONGEST_TEXT
from ledger.events.times import HOUR_US
from ledger.metrology.capacity import CapacityTable
from ledger.metrology.interpolation import Curve, Grid

_HOURS_PER = {"s": 1 / 3600, "min": 1 / 60, "h": 1.0, "d": 24.0}


def duration_us(text: str) -> int:
    """Return a duration such as "30 min" in microseconds. Raises ValueError for other text."""
    match = re.fullmatch(r"\s*(\d{1,5}(?:\.\d+)?)\s*(s|min|h|d)\s*", text)
    if not match:
        raise ValueError('expected a duration such as "30 min", "2 h" or "7 d"')
    return round(float(match[1]) * _HOURS_PER[match[2]] * HOUR_US)


def _check_duration(text: str) -> str:
    duration_us(text)
    return text


def _check_name(text: str) -> str:
    if not text.isprintable() or text != text.strip():
        raise ValueError("expected a name with no control characters, and no spaces around it")
    return text


Name = Annotated[str, StringConstraints(min_length=1, max_length=LONGEST_TEXT), AfterValidator(_check_name)]
Duration = Annotated[str, AfterValidator(_check_duration)]
Number = Annotated[float, Field(strict=True)]
Positive = Annotated[Number, Field(gt=0)]
NotNegative = Annotated[Number, Field(ge=0)]


class StrictModel(BaseModel):
    """The base of what users describe in TOML, such as a site: frozen, and with no unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


class SiteEntry(StrictModel):
    """Something with an id in the site file. Files may call it by any of its `aliases`."""

    aliases: tuple[Name, ...] = ()


class Table(StrictModel):
    """A capacity table, copied whole into the ledger."""

    name: str
    gauge: Literal["level_mm", "ullage_mm"]
    gauge_mm: tuple[float, ...]
    volume_m3: tuple[float, ...]

    @cached_property
    def capacity(self) -> CapacityTable:
        """The table in the form that interpolates it."""
        return CapacityTable(np.array(self.gauge_mm), np.array(self.volume_m3))

    @cached_property
    def version(self) -> str:
        """A short hash of the figures alone, since a renamed file is no recalibration."""
        return hashlib.sha256(repr((self.gauge, self.gauge_mm, self.volume_m3)).encode()).hexdigest()[:8]


class Lookup(StrictModel):
    """A printed table other than a capacity table, such as a ship's trim corrections.

    `entry` is the heading over its rows; a cell of None is blank.
    """

    name: str
    entry: str
    rows: tuple[float, ...]
    columns: tuple[str, ...]
    cells: tuple[tuple[float | None, ...], ...]

    @model_validator(mode="after")
    def _rows_differ(self) -> Self:
        if len(set(self.rows)) < max(len(self.rows), 2):
            raise ValueError(f"{self.name} needs at least two rows, each with a different {self.entry}")
        return self

    def curve(self, column: int = 0) -> Curve:
        """Return one column, by its index, against the rows' entries."""
        return Curve(np.array(self.rows), np.array(self.cells, dtype=float)[:, column])

    def grid(self, column_sign: int = 1, scale: float = 1.0) -> Grid:
        """Return the table for look-ups by row and column, with its headings times `column_sign` and its cells times
        `scale`.
        """
        try:
            columns = np.array(self.columns, dtype=float)
        except ValueError:
            raise ValueError(f"{self.name} needs a number over each column after the first") from None
        return Grid(
            np.array(self.rows), column_sign * columns + 0.0, scale * np.array(self.cells, dtype=float)
        )
