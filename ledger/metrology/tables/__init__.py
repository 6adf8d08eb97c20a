"""Constant tables that ship with the package. Each file opens with its credit."""

import csv
from importlib.resources import files

import numpy as np

from ledger.metrology.arrays import Floats


def read_table(name: str) -> tuple[tuple[str, ...], dict[str, Floats]]:
    """Return the labels in the first column, and every other numeric column by its heading. A blank is NaN."""
    lines = files(__name__).joinpath(name).read_text(encoding="utf-8").splitlines()
    header, *rows = csv.reader(line for line in lines if not line.startswith("#"))
    columns = {
        heading: np.array([float(row[i] or "nan") for row in rows])
        for i, heading in enumerate(header)
        if i > 0 and heading != "unit"
    }
    return tuple(row[0] for row in rows), columns
