import os
from contextlib import suppress
from pathlib import Path

import pytest

# Tests run one to a core, on tiny frames: thread pools would only fight each other.
for name in ("POLARS_MAX_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(name, "1")

CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []


@pytest.fixture(scope="module", autouse=True)
def _on_one_core(request):
    """Polars hands each call to its own thread, which is quicker on the same core. Races and servers get them all."""
    if CORES and (worker := os.environ.get("PYTEST_XDIST_WORKER")):
        own = [CORES[int(worker.removeprefix("gw")) % len(CORES)]]
        cores = CORES if request.path.parent.name in ("store", "service") else own
        for thread in Path("/proc/self/task").glob("*"):
            with suppress(ProcessLookupError):
                os.sched_setaffinity(int(thread.name), cores)
