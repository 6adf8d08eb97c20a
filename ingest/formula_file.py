"""Reads the description of a formula and its inputs."""

import json
import tomllib
from pathlib import Path
from typing import Any

from ingest.files.grid import read_bytes, unreadable


def read_model(path: Path) -> dict[str, Any]:
    form, load = ("JSON", json.loads) if path.suffix.lower() == ".json" else ("TOML", tomllib.loads)
    try:
        document = load(read_bytes(path).decode("utf-8-sig"))
    except (ValueError, RecursionError) as error:
        raise unreadable(path.name, f"expected {form} in UTF-8: {error}") from error
    if not isinstance(document, dict):
        raise unreadable(path.name, "expected a table of keys, with model and inputs")
    return document
