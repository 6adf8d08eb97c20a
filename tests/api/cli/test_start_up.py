"""Loading code is most of a small balance's time, so it must not load what it has no use for."""

import subprocess
import sys


def test_a_balance_loads_neither_the_detector_nor_the_closing(depot):
    depot.dips(d1=1000, d2=1000)
    command = ("balance", "--from", "2026-03-01", "--to", "2026-03-01", "--book", str(depot.book))
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "api", *command],
        capture_output=True,
        text=True,
        check=True,
    )
    loaded = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "reconcile.balance.balances" in loaded
    assert not loaded & {"reconcile.detection", "reconcile.closing", "scipy.special", "scipy.optimize"}
