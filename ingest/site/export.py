"""Write a site back as the files that describe it: the site file, and a clean CSV file for each table."""

import csv
import io
import re
from typing import Any

import tomlkit

from ledger.site.site import Site
from ledger.site.types import Lookup, Table

SITE_FILE = "site.toml"


def site_files(site: Site) -> dict[str, str]:
    """Return the text of the site file and of each table that it names, by file name."""
    files = {SITE_FILE: ""}
    description = site.model_dump(mode="json", by_alias=True, exclude_defaults=True)
    # Such a site would read 1.250 as over a thousand.
    stated = {"decimal_mark": "."} if site.files.decimal_mark == "," else {}

    def written(value: Any, keys: tuple[str, ...]) -> Any:
        if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
            return int(value)
        if isinstance(value, list):
            return [written(each, keys) for each in value]
        if not isinstance(value, dict):
            return value
        if is_table(value):
            name = _add_file(files, value["name"], "-".join(keys[1:]), _table_text(value))
            return _inline({"file": name} | stated) if stated else name
        return {key: written(each, (*keys, key)) for key, each in value.items()}

    document = written(description, ())
    for name, lines in document.get("budgets", {}).items():
        document["budgets"][name] = listed = tomlkit.array().multiline(bool(lines))
        listed.extend(map(_inline, lines))
    for name, party in document.get("parties", {}).items():
        if party.keys() == {"role"}:
            document["parties"][name] = party["role"]
    return files | {SITE_FILE: tomlkit.dumps(document)}


def is_table(value: dict[str, Any]) -> bool:
    """Return whether part of a site's description is a printed table that was copied into it."""
    return value.keys() in (Table.model_fields.keys(), Lookup.model_fields.keys())


def _inline(keys: dict[str, Any]) -> Any:
    table = tomlkit.inline_table()
    table.update(keys)
    return table


def _table_text(table: dict[str, Any]) -> str:
    if "gauge" in table:
        header, rows = [table["gauge"], "volume_m3"], zip(table["gauge_mm"], table["volume_m3"], strict=True)
        lines = [list(row) for row in rows]
    else:
        header = [table["entry"], *table["columns"]]
        lines = [[entry, *cells] for entry, cells in zip(table["rows"], table["cells"], strict=True)]
    text = io.StringIO()
    figures = (["" if cell is None else repr(cell).removesuffix(".0") for cell in line] for line in lines)
    csv.writer(text, lineterminator="\n").writerows([header, *figures])
    return text.getvalue()


def _add_file(files: dict[str, str], source: str, owner: str, text: str) -> str:
    """Add a table to the files and return its name: that of its source if it can be, and else its owner's.

    Names differ in more than case, which some disks ignore.
    """
    stem = re.sub(r"[^\w-]+", "_", owner.removesuffix("-table"))[:60]
    names = [source] if re.fullmatch(r"\w[\w .-]{0,60}\.csv", source) else []
    names += [f"{stem}.csv", *(f"{stem}-{n}.csv" for n in range(2, len(files) + 2))]
    taken = {name.casefold() for name in files}
    name = next(name for name in names if files.get(name) == text or name.casefold() not in taken)
    files[name] = text
    return name
