"""Tells how each file was read, and drafts a layout that would read it so again."""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from ingest.layouts.apply import IGNORED
from ingest.mapping.fields import REASON_COLUMN
from ingest.read_file import Part
from ingest.sheets.sheet import Column
from ledger.events.fields import FIELDS
from ledger.events.times import as_datetime


@dataclass(frozen=True)
class Understood:
    """How one file or sheet was read.

    Each of `columns` is a heading, its field if any, and a phrase. `layout` is TOML that would read it so again.
    """

    file: str
    kind: str
    rows: int
    columns: Sequence[tuple[str, str | None, str]]
    preview: pl.DataFrame
    layout: str = ""


def unused(part: Part) -> list[Column]:
    """The columns with something in them that nothing was made of, and that nobody said to leave out."""
    return [
        column
        for column in part.context.sheet.columns
        if column.sample and column not in part.mapping.used and column not in part.context.phrases
        if column.heading != IGNORED and column.text != REASON_COLUMN and not column.origin
        if column.heading.meaning not in ("quality", "status")
    ]


def understood(parts: Sequence[Part], rows: pl.DataFrame) -> Understood:
    """`parts` are of one sheet and kind, and `rows` are theirs."""
    first = parts[0]
    described = [line for part in parts for line in _described(part)]
    given = [name for name in first.batch.kind.schema if rows[name].count()]
    preview = (
        rows.select(given)
        .head()
        .with_columns(as_datetime(pl.col(name)) for name in given if FIELDS[name].type == "time")
    )
    return Understood(
        first.context.sheet.file,
        first.batch.kind.name,
        rows.height,
        list(dict.fromkeys(described)),
        preview,
        as_toml(_draft(first)),
    )


def _described(part: Part) -> Iterator[tuple[str, str | None, str]]:
    used = part.mapping.used
    for column in part.context.sheet.columns:
        phrases = [*filter(None, [column.origin]), *part.context.phrases.get(column, ())]
        if column in used or phrases or column.sample:
            yield (
                column.text,
                used.get(column),
                ", ".join(phrases) or ("as written" if column in used else "left out"),
            )


def _draft(part: Part) -> dict[str, Any]:
    context, sheet = part.context, part.context.sheet
    stated: dict[str, Any] = dict(part.batch.provenance.get("layout", {}))
    own = [column for column in sheet.columns if not column.origin]
    if not stated.get("files") and not stated.get("headings"):
        stated["headings"] = [column.text for column in own if column.sample and column.text != REASON_COLUMN]
    if "events" in stated or any(column.origin == "from the headings" for column in sheet.columns):
        return stated
    stated = context.settled | stated | {"units": context.inferred_units | stated.get("units", {})}
    stated["columns"] = {column.text: "ignore" for column in unused(part)} | stated.get("columns", {})
    return {"kind": part.batch.kind.name} | stated


def as_toml(stated: dict[str, Any]) -> str:
    def key(name: str) -> str:
        return name if re.fullmatch("[A-Za-z0-9_-]+", name) else value(name)

    def value(item: Any) -> str:
        if isinstance(item, dict):
            return "{ " + ", ".join(f"{key(name)} = {value(inner)}" for name, inner in item.items()) + " }"
        return json.dumps(item, ensure_ascii=False).replace("\x7f", "\\u007f")

    def lines(table: dict[str, Any]) -> list[str]:
        return [f"{key(name)} = {value(item)}" for name, item in table.items()]

    tables = {name: item for name, item in stated.items() if isinstance(item, dict)}
    text = lines({name: item for name, item in stated.items() if name not in tables and name != "events"})
    for name, table in tables.items():
        text += ["", f"[{name}]", *lines(table)] if table else []
    for event in stated.get("events", ()):
        text += ["", "[[events]]", *lines(event)]
    return "\n".join(text) + "\n"
