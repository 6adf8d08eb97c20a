"""The keys of a layout, which says what a source's files do not say for themselves. See docs/files.md."""

import re
from collections.abc import Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, ValidationError

from ingest.cells.units import unit_named
from ingest.cells.words import match_key
from ingest.files.encodings import known_encoding
from ingest.files.grid import read_bytes
from ingest.files.toml_files import read_toml
from ledger.errors import Problem, RefusedError, one_of
from ledger.events.measurements import KINDS
from ledger.site.site import TimeZone
from ledger.site.types import Duration, Name, StrictModel

# Asked for in place of a name, it keeps the saved layouts from applying.
NO_LAYOUT = "none"
PLACEHOLDER = re.compile(r"\{([^{}]+)\}")


def _known_kind(name: str) -> str:
    if name not in KINDS:
        raise ValueError(f"expected a kind of measurement; {one_of(name, KINDS)}")
    return name


def known_unit(name: str) -> str:
    """Return the name if it spells a unit, and otherwise raise ValueError for Pydantic to report."""
    if not unit_named(name):
        raise ValueError(
            "expected a unit such as kg, t, lb, L, m3, bbl, US gal, mm, cm, ft-in, F, kg/L or bar"
        )
    return name


Text = Annotated[str, BeforeValidator(lambda value: str(value) if type(value) in (int, float) else value)]
Texts = Annotated[
    tuple[Text, ...], BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value])
]
UnitName = Annotated[str, AfterValidator(known_unit)]


class RowRule(StrictModel):
    """How a row becomes an event: which rows count, and where each field comes from."""

    kind: Annotated[str, AfterValidator(_known_kind)] | None = None
    columns: dict[str, str] = Field(default_factory=dict)
    units: dict[str, UnitName] = Field(default_factory=dict)
    values: dict[str, dict[str, Text]] = Field(default_factory=dict)
    constants: dict[str, Text] = Field(default_factory=dict, alias="set")
    only: dict[str, Texts] = Field(default_factory=dict)
    unless: dict[str, Texts] = Field(default_factory=dict)
    identity: Texts = ()
    day_only: Literal["opens", "closes"] | None = None

    def named_headings(self) -> Iterator[str]:
        """Yield the headings that a file must have for the rule to apply."""
        yield from (*self.columns, *self.values, *self.only, *self.unless, *self.identity)
        for template in self.constants.values():
            yield from PLACEHOLDER.findall(template)


class Unpivot(StrictModel):
    """Columns that each hold a reading of one field, `values`. Their headings give another field, `names`."""

    columns: Annotated[Texts, Field(min_length=1)]
    names: str
    values: str


def _shift_hours(text: str) -> str:
    found = re.fullmatch(r"\s*((?:[01]?\d|2[0-4]):[0-5]\d)\s*[-–]\s*((?:[01]?\d|2[0-4]):[0-5]\d)\s*", text)
    if not found:
        raise ValueError('expected the hours of a shift, such as "06:00-18:00"')
    return f"{found[1]}-{found[2]}"


class Layout(RowRule):
    """A row rule, with which files it is for and how they are written. `events` makes several events of each row."""

    name: Name | None = None
    files: Texts = ()
    headings: Texts = ()
    sheet: Texts = ()
    header_row: Annotated[int, Field(ge=0, le=100_000)] | None = None
    encoding: Annotated[str, AfterValidator(known_encoding)] | None = None
    separator: Annotated[str, Field(pattern=r'^[^\w"\n\r]$')] | None = None
    date_order: Literal["day-first", "month-first"] | None = None
    date_format: str | None = None
    timezone: TimeZone | None = None
    overnight: Literal["date-in", "date-out"] | None = None
    decimal_mark: Literal[".", ","] | None = None
    gallon: Literal["US", "imperial"] | None = None
    good: dict[str, Texts] = Field(default_factory=dict)
    fill_down: Texts = ()
    from_title: dict[str, str] = Field(default_factory=dict)
    shifts: dict[str, Annotated[str, AfterValidator(_shift_hours)]] = Field(default_factory=dict)
    unpivot: Unpivot | None = None
    nearest: Duration | None = None
    events: tuple[RowRule, ...] = ()

    @property
    def stated_keys(self) -> dict[str, Any]:
        """Return the keys that differ from their defaults, as the ledger stores them."""
        return self.model_dump(mode="json", by_alias=True, exclude_defaults=True)

    @property
    def row_rules(self) -> list["Layout"]:
        """Return a layout for each event that a row gives: this one, overridden by that event's keys."""
        own = self.model_copy(update={"events": ()})
        return [own.overridden_by(event) for event in self.events] or [own]

    @property
    def required_headings(self) -> list[str]:
        """Return every heading that the layout or one of its events names, with repeats."""
        of_steps = (*self.good, *self.fill_down, *(self.unpivot.columns if self.unpivot else ()))
        return [
            *self.headings,
            *of_steps,
            *(text for rule in (self, *self.events) for text in rule.named_headings()),
        ]

    def overridden_by(self, other: RowRule) -> "Layout":
        """Return this layout with the other's stated keys in place of its own. Tables are merged key by key."""
        stated = self.stated_keys
        for key, value in other.model_dump(mode="json", by_alias=True, exclude_defaults=True).items():
            stated[key] = stated.get(key, {}) | value if isinstance(value, dict) else value
        return Layout.model_validate(stated)

    def matches_file_name(self, file: str) -> bool:
        """Return whether the name matches a pattern in `files`, ignoring case."""
        return any(fnmatchcase(file.casefold(), pattern.casefold()) for pattern in self.files)

    def matches_headings(self, headings: Sequence[str]) -> bool:
        """Return whether the headings alone show that a file is from this layout's source."""
        required_headings = set(map(match_key, self.required_headings))
        distinctive = bool(self.headings) or (len(required_headings) > 1 and not self.files)
        return distinctive and required_headings <= set(map(match_key, headings))


def layout_of(description: Mapping[str, Any], file: str | None = None) -> Layout:
    """Return the layout with these keys, or raise RefusedError. `file` is named in its problems."""
    try:
        return Layout.model_validate(description)
    except ValidationError as error:
        raise RefusedError("The layout was refused.", validation_problems(error, Layout, file)) from error


def validation_problems(
    error: ValidationError, model: type[StrictModel], file: str | None, above: Sequence[str] = ()
) -> Iterator[Problem]:
    """Yield Pydantic's errors as problems, each under its dotted key. `above` is the path of keys to the model."""
    keys = [field.alias or name for name, field in model.model_fields.items()]
    for fault in error.errors():
        message = fault["msg"].removeprefix("Value error, ").replace("Input should be", "expected")
        if fault["type"] == "extra_forbidden":
            message = f"not a key here; {one_of(str(fault['loc'][-1]), keys)}"
        value = None if isinstance(fault["input"], dict | list) else str(fault["input"])
        yield Problem(message, file, None, ".".join(map(str, (*above, *fault["loc"]))), value)


def read_layout(path: Path) -> Layout:
    """Return the layout in a TOML file, or raise RefusedError."""
    return layout_of(read_toml(read_bytes(path), path.name), path.name)
