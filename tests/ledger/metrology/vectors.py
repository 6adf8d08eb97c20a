"""Reading reference cases, and comparing with them at their own tolerances."""

import json

import numpy as np
import pytest

from ledger.metrology.composition import by_component
from tests.outside import outside_file, outside_rows


def floats(*values):
    return np.array(values, float)


def broken(limits, row=0):
    return [limit.text for limit in limits if limit.broken[row if limit.broken.size > 1 else 0]]


def petroleum_rows(name):
    return outside_rows(f"reference/petroleum/{name}.csv")


def column(rows, name):
    return np.array([np.nan if row[name] == "error" else float(row[name]) for row in rows])


def assert_rows(results, rows, limits=None):
    """A row marked `error` must give NaN, and be the only kind that breaks a limit."""
    for i, (result, row) in enumerate(zip(results, rows, strict=True)):
        if row["expect"] == "error":
            assert np.isnan(result), row
        else:
            assert abs(result - float(row["expect"])) <= float(row["tolerance"]), (result, row)
        if limits is not None:
            assert bool(broken(limits, i)) == (row["expect"] == "error"), row


def as_printed(text):
    return pytest.approx(float(text), rel=0, abs=0.5 * 10 ** -len(text.partition(".")[2]))


def outside_json(name):
    return json.loads(outside_file(f"reference/{name}").read_text(encoding="utf-8"))


def lng_cases(function):
    cases = [case for case in outside_json("lng/vectors.json") if case["function"] == function]
    assert cases
    return cases


def assert_case(case, results):
    for key, expected in case["expected"].items():
        if key in case["tolerance"]:
            result = np.asarray(results[key]).item()
            assert abs(result - expected) <= case["tolerance"][key], (case["id"], key, result, expected)
        else:
            assert results[key] == expected, (case["id"], key)


def our_name(component):
    return component.replace("-", "_").replace(" ", "_")


def analysis(shares):
    return by_component({our_name(component): share for component, share in shares.items()})
