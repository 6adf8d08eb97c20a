"""Input that is past a stated limit is refused, in a process that may take 2 GB."""

import resource
import subprocess
import sys

import pytest

from api.nightly.settings import read_settings
from ledger.errors import RefusedError

HEADER, ROW = b"ticket,time,meter,mass_kg", b"1,2026-03-02 10:00,OUT,5"
# The start of each file, what is repeated and how often, and the limit that it breaks.
PAST_LIMITS = {
    "cells": (HEADER + b",c" * 996 + b"\n", ROW + b"," * 996 + b"\n", 100_001, "100,000,000 cells"),
    "quoted cells": (HEADER + b",c" * 996 + b"\n", b'"x"' + b"," * 999 + b"\n", 110_000, "100,000,000 cells"),
    "rows": (HEADER + b"\n", ROW + b"\n", 10_000_001, "10,000,000 rows"),
    "columns": (HEADER, b",c", 60_000_000, "2,000 columns"),
    "one wide row": (HEADER + b"," * 1900 + b"\n", ROW + b"\n", 9_000_000, "100,000,000 cells"),
    "JSON objects": (b"[", b'{"a":1},', 11_000_000, "objects and lists"),
    "JSON bytes": (b'[{"a":"', b"x" * 1024, 263_000, "bytes of JSON"),
}


@pytest.mark.long
@pytest.mark.parametrize("name", PAST_LIMITS)
def test_a_file_past_a_limit_is_refused_within_2_gb(depot, name):
    start, repeated, times, said = PAST_LIMITS[name]
    path = depot.folder / "large.csv"
    path.write_bytes(start + repeated * times)
    done = subprocess.run(
        [sys.executable, "-m", "api", "import", path, "--book", depot.book],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30)),
    )
    path.unlink()
    assert (done.returncode, said in done.stderr) == (2, True), done.stderr[-500:]


def test_settings_that_are_nested_without_end_are_refused(tmp_path):
    (tmp_path / "service.toml").write_text("a = " + "[" * 5000 + "]" * 5000)
    with pytest.raises(RefusedError, match="expected TOML"):
        read_settings(tmp_path)


def test_a_century_of_stock_starts_at_the_first_reading(depot):
    depot.dips(d2=5000)
    days = [row["day"] for row in depot.over("stock", "1926-03-01", "2126-03-01")]
    assert (days[0], len(days)) == ("2026-03-01", 367)
