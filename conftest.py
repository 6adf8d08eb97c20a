"""Settings that must be made before Polars and NumPy are loaded, and the summary of a run."""

import os
from collections import Counter

# Tests run one to a core, on tiny frames: thread pools would only fight each other.
for name in ("POLARS_MAX_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(name, "1")


def pytest_terminal_summary(terminalreporter):
    """Print one line for each reason to skip, where pytest would print one for each test."""
    skipped = terminalreporter.stats.get("skipped", ())
    reasons = Counter(report.longrepr[2].removeprefix("Skipped: ") for report in skipped)
    for reason, count in sorted(reasons.items()):
        terminalreporter.write_line(f"{count} skipped, {reason}")
