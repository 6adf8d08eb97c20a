"""Reference and field data whose licences keep them out of this repository."""

import csv
import os
from pathlib import Path

import pytest

FOLDER = Path(os.environ.get("GAUGEBOOK_TEST_DATA") or Path(__file__).parents[2] / "shared")


def outside_file(name):
    path = FOLDER / name
    if not path.exists():
        pytest.skip(f"{name} is not distributed with the project; GAUGEBOOK_TEST_DATA names its folder")
    return path


def outside_rows(name):
    with outside_file(name).open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert rows
    return rows
