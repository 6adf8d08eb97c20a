"""Settings of the whole process that suit a command. A program that uses the package keeps its own."""

import ctypes
import gc
import os
import platform
import sys

# glibc's names for the options of `mallopt`.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_MIB = 2**20


def tune_process() -> None:
    """Set up the collector, the threads and the allocators. It must run before NumPy and Polars are loaded."""
    # The libraries and a large site's network are millions of objects that last as long as a command does. Work on
    # a long period collects between its chunks.
    gc.set_threshold(3_000_000, 10, 10)
    # The matrices are small, and threads cost more than they save.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    _reuse_freed_memory()


def collect_in_short_pauses() -> None:
    """Set the collector for a server, in which a long pause would hold up a page."""
    gc.set_threshold(200_000, 30, 30)


def _reuse_freed_memory() -> None:
    """Let the allocators keep freed memory for a while. Taking it back from the system costs a fault for each page."""
    os.environ.setdefault("_RJEM_MALLOC_CONF", "dirty_decay_ms:10000,muzzy_decay_ms:0,narenas:1")
    if sys.platform == "linux" and platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 * _MIB)
        mallopt(_M_TRIM_THRESHOLD, 128 * _MIB)
        mallopt(_M_ARENA_MAX, 1)
