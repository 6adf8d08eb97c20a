"""JSON and JSON Lines as a grid: one row an item, counted from 1, under a row of the members' names."""

import json
import re
from collections.abc import Iterator
from typing import Any

import polars as pl

from ingest.files.grid import (
    MAX_COLUMNS,
    MAX_JSON_BYTES,
    TYPED_POINT,
    Grid,
    Line,
    check_limit,
    check_size,
    frame_of,
    trimmed_rows,
    unreadable,
)


def looks_like_json(text: str) -> bool:
    """Return whether the text opens as JSON does, after any comments or a code fence."""
    return bool(
        re.match(r'(?:\s*(?:#|//)[^\n]*\n)*\s*(?:```\w*\s*)?(?:\{\s*["}]|\[\s*[\[\]{])', text[:10_000])
    )


def _unique_members(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Return an object's members, or raise ValueError if one is given twice."""
    members = dict(pairs)
    if len(members) < len(pairs):
        names = [name for name, _ in pairs]
        raise ValueError(f"the member {next(n for n in members if names.count(n) > 1)!r} is given twice")
    return members


_DECODER = json.JSONDecoder(
    parse_float=lambda text: text.replace(".", TYPED_POINT),
    parse_int=str,
    parse_constant=str,
    object_pairs_hook=_unique_members,
)
_BETWEEN = re.compile(r"(?:[\s,]|```\w*)*")


def read_json(text: str, file: str) -> list[Grid]:
    """Return a grid for each list of rows in the JSON, or one grid for JSON Lines."""
    check_limit(file, len(text), MAX_JSON_BYTES, "bytes of JSON")
    try:
        documents = list(_documents(text, file))
        if len(documents) > 1:
            return [_grid(file, None, [item for _, item in documents], {}, [row for row, _ in documents])]
        lists, shared = _row_lists(documents[0][1])
        return [_grid(file, name if len(lists) > 1 else None, items, shared) for name, items in lists.items()]
    except RecursionError:
        raise unreadable(file, "expected a list of rows, but this JSON is nested too deeply") from None
    except UnicodeError:
        raise unreadable(file, "expected text, but an escape in this JSON is half a character") from None


def _documents(text: str, file: str) -> Iterator[tuple[int, Any]]:
    """Yield the line on which each top-level value starts, and the value. Numbers stay text."""
    at, row = 0, 1
    while (gap := _BETWEEN.match(text, at)) and (start := gap.end()) < len(text):
        row += text.count("\n", at, start)
        try:
            document, at = _DECODER.raw_decode(text, start)
        except json.JSONDecodeError as error:
            raise unreadable(file, f"expected well-formed JSON ({error.msg})", error.lineno) from error
        except ValueError as error:
            raise unreadable(file, f"expected well-formed JSON ({error})", row) from error
        yield row, document
        row += text.count("\n", start, at)


def _row_lists(document: Any) -> tuple[dict[str, list[Any]], dict[str, Any]]:
    """Return the lists of rows in a document by name, and the members beside them, which hold for every row."""
    if isinstance(document, list):
        return {"": document}, {}
    shared = {name: value for name, value in document.items() if not isinstance(value, list | dict)}
    lists = {name: value for name, value in document.items() if isinstance(value, list)}
    if isinstance(lists.get("columns"), list) and (rows := lists.get("data") or lists.get("rows")):
        return {"": [lists["columns"], *rows]}, {}
    nested = {name: items for name, items in lists.items() if items and isinstance(items[0], dict | list)}
    if nested:
        return nested, shared
    if len(lists) > 1 and len({len(values) for values in lists.values()}) == 1:
        return {"": [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]}, shared
    inner = [value for value in document.values() if isinstance(value, dict)]
    holding = [value for value in inner if any(isinstance(member, list) for member in value.values())]
    if len(holding) == 1:
        lists, more = _row_lists(holding[0])
        return lists, shared | more
    return {"": [document]}, {}


def _grid(
    file: str, name: str | None, items: list[Any], shared: dict[str, Any], rows: list[int] | None = None
) -> Grid:
    """Return the items, all lists or all objects, as a grid. The objects' member names become row 0."""
    rows = rows or list(range(1, len(items) + 1))
    if any(map(_inner_lists, items)):
        items = [row for item in items for row in _unnested(item)]
        rows = list(range(1, len(items) + 1))
    lines: list[Line]
    if all(isinstance(item, list) for item in items):
        check_size(file, len(items), max(map(len, items), default=0))
        lines = [list(map(_cell, item)) for item in items]
    else:
        if odd := [row for row, item in zip(rows, items, strict=True) if not isinstance(item, dict)]:
            raise unreadable(file, "expected an object, with a member for each column", odd[0])
        flat = [dict(_flattened(shared | item, "")) for item in items]
        headings = list(dict.fromkeys(heading for item in flat for heading in item))
        check_limit(file, len(headings), MAX_COLUMNS, "columns")
        check_size(file, len(flat), len(headings))
        lines, rows = [list(headings), *([item.get(h) for h in headings] for item in flat)], [0, *rows]
    return Grid(file, *trimmed_rows(frame_of(lines), pl.Series(rows, dtype=pl.Int64)), sheet=name)


def _inner_lists(item: Any) -> list[str]:
    """Return the names of an object's members that are lists of objects."""
    members = item.items() if isinstance(item, dict) else ()
    return [
        name for name, value in members if isinstance(value, list) and value and isinstance(value[0], dict)
    ]


def _unnested(item: Any) -> Iterator[Any]:
    """Yield a row for each object in an item's one inner list, with the item's other members; or else the item.

    A historian lists its tags so, each with its values.
    """
    if len(lists := _inner_lists(item)) != 1:
        yield from [] if isinstance(item, dict) and [] in item.values() and not lists else [item]
        return
    outer = {name: value for name, value in item.items() if name != lists[0]}
    for inner in item[lists[0]]:
        yield from _unnested(outer | inner) if isinstance(inner, dict) and inner else [inner]


def _flattened(item: dict[str, Any], above: str) -> Iterator[tuple[str, str | None]]:
    """Yield each heading and cell of an object. A nested member is headed by its names, joined with spaces."""
    for name, value in item.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{above}{name} ")
        else:
            yield above + name, _cell(value)


def _cell(value: Any) -> str | None:
    return value if value is None or isinstance(value, str) else json.dumps(value, ensure_ascii=False)
