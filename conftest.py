import os

# Tests run one to a core, on tiny frames: thread pools would only fight each other.
for name in ("POLARS_MAX_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(name, "1")
