"""Show how each file was read, and draft a layout that would read it so again."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import polars as pl
import tomlkit

from ingest.mapping.fields import REASON_COLUMN
from ingest.read_file import SheetPart, unused_columns
from ledger.events.fields import FIELDS
from ledger.events.times import as_datetime


class ColumnPreview(NamedTuple):
    """A column's heading, the field that it gives if any, and how it was read, in words."""

    heading: str
    field: str | None
    read: str


@dataclass(frozen=True)
class ImportPreview:
    """How the rows of one kind in one file or sheet were read.

    `rows` counts them, and `first_rows` has the first five as the ledger would keep them. `layout_keys` are those
    of a layout that would read the sheet this way again.
    """

    file: str
    kind: str
    rows: int
    columns: Sequence[ColumnPreview]
    first_rows: pl.DataFrame
    layout_keys: dict[str, Any]

    @property
    def layout_toml(self) -> str:
        """Return the text of a layout file that would read the sheet this way again."""
        return as_toml(self.layout_keys)


def preview_of(parts: Sequence[SheetPart], rows: pl.DataFrame) -> ImportPreview:
    """Return the preview of parts that share a sheet and a kind. `rows` are their typed rows together."""
    first = parts[0]
    described = [line for part in parts for line in _column_previews(part)]
    given = [name for name in first.batch.kind.schema if rows[name].count()]
    first_rows = (
        rows.select(given)
        .head()
        .with_columns(as_datetime(pl.col(name)) for name in given if FIELDS[name].type == "time")
    )
    return ImportPreview(
        first.context.sheet.file,
        first.batch.kind.name,
        rows.height,
        list(dict.fromkeys(described)),
        first_rows,
        _draft_layout(first),
    )


def _column_previews(part: SheetPart) -> Iterator[ColumnPreview]:
    used = part.mapping.used
    for column in part.context.sheet.columns:
        phrases = [*filter(None, [column.origin]), *part.context.descriptions.get(column, ())]
        if column in used or phrases or column.sample:
            yield ColumnPreview(
                column.text,
                used.get(column),
                ", ".join(phrases) or ("as written" if column in used else "left out"),
            )


def _draft_layout(part: SheetPart) -> dict[str, Any]:
    """Return the keys of the layout that was used, with what had to be inferred written out.

    A layout with several events to a row, or one for a historian's tags, gains only the headings.
    """
    context, sheet = part.context, part.context.sheet
    keys: dict[str, Any] = dict(part.batch.provenance.get("layout", {}))
    own = [column for column in sheet.columns if not column.origin]
    if not keys.get("files") and not keys.get("headings"):
        keys["headings"] = [column.text for column in own if column.sample and column.text != REASON_COLUMN]
    if "events" in keys or any(column.from_tags for column in sheet.columns):
        return keys
    keys = context.inferred_keys | keys | {"units": context.inferred_units | keys.get("units", {})}
    keys["columns"] = {column.text: "ignore" for column in unused_columns(part)} | keys.get("columns", {})
    return {"kind": part.batch.kind.name} | keys


def as_toml(keys: dict[str, Any]) -> str:
    """Return a layout's keys as the text of a layout file, without its empty tables."""
    return tomlkit.dumps({name: value for name, value in keys.items() if value != {}})
