"""Reference and field data whose licences keep them out of this repository."""

import csv
import os
from pathlib import Path

import pytest

# The same for every file, so that the summary of a run can count these tests on one line.
NO_OUTSIDE_DATA = "no outside data: set GAUGEBOOK_TEST_DATA to its folder"
FOLDER = Path(os.environ.get("GAUGEBOOK_TEST_DATA") or Path(__file__).parents[2] / "shared")


def outside_file(name):
    """Return the path of a file of outside data, or skip the test if it is absent."""
    path = FOLDER / name
    if not path.exists():
        pytest.skip(NO_OUTSIDE_DATA)
    return path


def outside_rows(name):
    """Return the rows of a CSV file of outside data, as dicts, or skip the test if it is absent."""
    with outside_file(name).open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert rows
    return rows
