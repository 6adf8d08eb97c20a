"""Read the file that describes a formula and its inputs, for the uncertainty calculator."""

import json
import tomllib
from pathlib import Path
from typing import Any

from ingest.files.grid import read_bytes, unreadable


def read_model(path: Path) -> dict[str, Any]:
    """Return the file's keys, not yet validated. A file named .json is read as JSON, and any other as TOML."""
    form, load = ("JSON", json.loads) if path.suffix.lower() == ".json" else ("TOML", tomllib.loads)
    try:
        document = load(read_bytes(path).decode("utf-8-sig"))
    except (ValueError, RecursionError) as error:
        raise unreadable(path.name, f"expected {form} in UTF-8: {error}") from error
    if not isinstance(document, dict):
        raise unreadable(path.name, "expected a table of keys, with model and inputs")
    return document
