import os
import subprocess
import sys


def test_output_is_utf8_under_a_schedulers_bare_locale(depot):
    depot.dips(d1=1000, d2=990)
    command = [sys.executable, "-m", "api", "balance", "--from", "2026-03-01", "--to", "2026-03-01"]
    bare = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    done = subprocess.run([*command, "--book", depot.book], env=bare, capture_output=True, check=True)
    assert "8.000 t ±" in done.stdout.decode()
