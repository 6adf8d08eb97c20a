"""Users name their scripts as Gaugebook names its inner packages. Each test starts a real interpreter."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import gaugebook

NAMES = ("api", "ingest", "ledger", "reconcile")
ROOT = Path(gaugebook.__file__).parents[1]


def python(folder, *arguments):
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    return subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True
    )


def crowd(desk):
    for name in NAMES:
        desk.write(f"{name}.py", f"raise SystemExit('the wrong {name} was run')")


@pytest.mark.parametrize("script", ["reconcile.py", "ledger.py", "nightly.py"])
@pytest.mark.long
def test_a_script_works_under_those_names_and_beside_them(depot, script):
    depot.dips(d1=1000, d2=990)
    crowd(depot)
    depot.write(
        script,
        """
        import sys
        path = list(sys.path)
        import gaugebook
        with gaugebook.open_book("book") as book:
            book.reconcile("2026-03-01", "2026-03-01")
            print(book.balances("2026-03-01", "2026-03-01")["loss_kg"][0], sys.path == path)
        """,
    )
    done = python(depot.folder, script)
    assert (done.stdout, done.stderr) == ("8000.0 True\n", "")


def test_the_command_works_beside_them(desk):
    crowd(desk)
    assert (
        python(desk.folder, "-m", "gaugebook", "--version").stdout == f"gaugebook {gaugebook.__version__}\n"
    )


@pytest.mark.parametrize(
    "script",
    [
        "import ledger, gaugebook",
        "import gaugebook, ledger; ledger.total()",
        "import gaugebook; from ledger import total",
    ],
)
def test_a_module_that_really_is_in_the_way_is_named(desk, script):
    own = desk.write("ledger.py", "def total(): ...")
    done = python(desk.folder, desk.write("main.py", script))
    assert done.stderr.splitlines()[-1].startswith(f"ImportError: {own} is in Gaugebook's way")


def test_an_inner_package_may_be_imported_first(desk):
    assert python(desk.folder, "-c", "import ledger.errors, api, gaugebook").stderr == ""
