"""Times whole commands, each in a process of its own, as a user would run them."""

import os
import statistics
import subprocess
import sys
from typing import NamedTuple

from ledger.book import DATABASE_URL
from ledger.integrity.keys import KEY_FILE

# A child's peak memory starts at its parent's, so a small process starts it and does the measuring.
_MEASURE = """
import os, sys, time
began = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawn(sys.executable, [sys.executable, "-m", "api", *sys.argv[1:]], os.environ), 0)
print(time.perf_counter() - began, usage.ru_maxrss / 1024, os.waitstatus_to_exitcode(status), file=sys.stderr)
"""


class Timing(NamedTuple):
    seconds: float
    peak_mb: float
    printed: str


def environment(place):
    """An installed program has its bytecode, so a checkout may keep its own too."""
    return os.environ | {
        "PYTHONDONTWRITEBYTECODE": "",
        DATABASE_URL: place.url,
        KEY_FILE: "",
        "GAUGEBOOK_BOOK": str(place.folder / "book"),
    }


def timed(place, *arguments):
    result = subprocess.run(
        [sys.executable, "-S", "-c", _MEASURE, *map(str, arguments)],
        env=environment(place),
        capture_output=True,
        text=True,
    )
    seconds, peak_mb, status = result.stderr.split()[-3:]
    if status != "0":
        sys.exit(f"gaugebook {arguments[0]} failed:\n{result.stdout[-2000:]}{result.stderr[-2000:]}")
    return Timing(float(seconds), float(peak_mb), result.stdout)


def median_of(timings):
    timings = list(timings)
    return Timing(
        statistics.median(each.seconds for each in timings),
        max(each.peak_mb for each in timings),
        timings[-1].printed,
    )


def report(label, timing, remark=""):
    print(f"  {label:<50}{timing.seconds:8.2f} s {timing.peak_mb:6.0f} MB  {remark}", flush=True)
    return timing
