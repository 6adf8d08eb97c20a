"""Layouts: what a source's files do not say for themselves. They are kept in the ledger."""

import re
from collections.abc import Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, ValidationError

from ingest.cells.units import unit_named
from ingest.cells.words import squashed
from ingest.files.encodings import known_encoding
from ingest.files.grid import read_bytes
from ingest.files.toml_files import read_toml
from ledger.book import Book
from ledger.errors import NotFoundError, Problem, RefusedError, one_of
from ledger.events.measurements import KINDS
from ledger.recording import Aside
from ledger.site.site import TimeZone
from ledger.site.types import Fact, Name
from ledger.store.log import Log

LAYOUT = "layout"
# Asked for in place of a name, it keeps the saved layouts from applying.
NO_LAYOUT = "none"
PLACEHOLDER = re.compile(r"\{([^{}]+)\}")


def _kind(name: str) -> str:
    if name not in KINDS:
        raise ValueError(f"expected a kind of measurement; {one_of(name, KINDS)}")
    return name


def known_unit(name: str) -> str:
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


class Recipe(Fact):
    """How a row becomes an event."""

    kind: Annotated[str, AfterValidator(_kind)] | None = None
    columns: dict[str, str] = Field(default_factory=dict)
    units: dict[str, UnitName] = Field(default_factory=dict)
    values: dict[str, dict[str, Text]] = Field(default_factory=dict)
    constants: dict[str, Text] = Field(default_factory=dict, alias="set")
    only: dict[str, Texts] = Field(default_factory=dict)
    unless: dict[str, Texts] = Field(default_factory=dict)
    identity: Texts = ()
    day_only: Literal["opens", "closes"] | None = None

    def mentions(self) -> Iterator[str]:
        """The headings that a file must have for this to serve."""
        yield from (*self.columns, *self.values, *self.only, *self.unless, *self.identity)
        for template in self.constants.values():
            yield from PLACEHOLDER.findall(template)


class Layout(Recipe):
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
    events: tuple[Recipe, ...] = ()

    @property
    def stated(self) -> dict[str, Any]:
        return self.model_dump(mode="json", by_alias=True, exclude_defaults=True)

    @property
    def recipes(self) -> list["Layout"]:
        """Itself with each of its events laid over it."""
        own = self.model_copy(update={"events": ()})
        return [own.under(event) for event in self.events] or [own]

    @property
    def needs(self) -> list[str]:
        return [*self.headings, *(text for recipe in (self, *self.events) for text in recipe.mentions())]

    def under(self, other: Recipe) -> "Layout":
        stated = self.stated
        for key, value in other.model_dump(mode="json", by_alias=True, exclude_defaults=True).items():
            stated[key] = stated.get(key, {}) | value if isinstance(value, dict) else value
        return Layout.model_validate(stated)

    def names_file(self, file: str) -> bool:
        return any(fnmatchcase(file.casefold(), pattern.casefold()) for pattern in self.files)

    def fits(self, headings: Sequence[str]) -> bool:
        """Whether the headings alone show that a file is of this source."""
        needs = set(map(squashed, self.needs))
        telling = bool(self.headings) or (len(needs) > 1 and not self.files)
        return telling and needs <= set(map(squashed, headings))


def layout_of(description: Mapping[str, Any], file: str | None = None) -> Layout:
    try:
        return Layout.model_validate(description)
    except ValidationError as error:
        raise RefusedError("The layout was refused.", key_faults(error, Layout, file)) from error


def key_faults(
    error: ValidationError, model: type[Fact], file: str | None, above: Sequence[str] = ()
) -> Iterator[Problem]:
    keys = [field.alias or name for name, field in model.model_fields.items()]
    for fault in error.errors():
        message = fault["msg"].removeprefix("Value error, ").replace("Input should be", "expected")
        if fault["type"] == "extra_forbidden":
            message = f"not a key here; {one_of(str(fault['loc'][-1]), keys)}"
        value = None if isinstance(fault["input"], dict | list) else str(fault["input"])
        yield Problem(message, file, None, ".".join(map(str, (*above, *fault["loc"]))), value)


def read_layout(path: Path) -> Layout:
    return layout_of(read_toml(read_bytes(path), path.name), path.name)


def saved_layouts(log: Log, position: int) -> dict[str, Layout]:
    latest = {event["name"]: event["layout"] for event in log.events_under(f"{LAYOUT}|", position)}
    return {name: layout_of(stated) for name, stated in sorted(latest.items()) if stated is not None}


def layout_named(name: str, saved: Mapping[str, Layout]) -> Layout:
    if name not in saved:
        raise NotFoundError(f"There is no saved layout {name!r}; {one_of(name, saved)}")
    return saved[name]


def layout_event(name: str, layout: Layout | None) -> Aside:
    if name == NO_LAYOUT:
        raise RefusedError(f"A layout cannot be called {NO_LAYOUT!r}: that asks for no layout.")
    return Aside(LAYOUT, f"{LAYOUT}|{name}", {"name": name, "layout": layout.stated if layout else None})


def save_layout(book: Book, name: str, layout: Layout | None, author: str) -> int:
    """None withdraws it. Either way, the earlier versions stay in the ledger."""
    named = layout_of((layout.stated if layout else {}) | {"name": name})
    with book.store.writing(author) as writer:
        saved = saved_layouts(writer, writer.position)
        if layout is None:
            layout_named(name, saved)
        if layout is None or saved.get(name) != named:
            writer.append(*layout_event(name, named if layout else None))
        return writer.position
