"""`--help` is whole at 80 columns, grouped, and quick."""

import subprocess
import sys

import pytest
import typer

from api.cli import app
from api.cli.help import COMMANDS_BY_USER
from tests.books import run

TOP = typer.main.get_command(app)


def commands_under(command, *path):
    yield pytest.param(path, command, id=" ".join(path) or "top")
    for name, each in getattr(command, "commands", {}).items():
        yield from commands_under(each, *path, name)


@pytest.mark.parametrize(("path", "command"), list(commands_under(TOP)))
def test_nothing_is_cut_off_at_80_columns(path, command, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    result = run(*path, "--help")
    assert result.status == 0
    assert max(map(len, result.out.splitlines())) <= 80
    texts = [command.help, *(getattr(each, "help", None) or "" for each in command.params)]
    texts += [each.help.split(". ")[0].split("\n")[0] for each in getattr(command, "commands", {}).values()]
    for text in texts:
        assert "".join(text.split()) in "".join(result.out.split())


def test_every_command_is_listed_once_under_its_user():
    assert sorted(" ".join(COMMANDS_BY_USER.values()).split()) == sorted(TOP.commands)
    shown = run("--help").out
    assert shown.index("For the accountant:") < shown.index("  balance ") < shown.index("For the auditor:")


def test_help_loads_no_heavy_library():
    script = (
        "import sys, gaugebook.__main__ as m\ntry: m.program()\nfinally: print(*sys.modules, file=sys.stderr)"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, "--help"], capture_output=True, text=True, check=True
    )
    assert not {"polars", "numpy", "pydantic", "sqlalchemy", "duckdb", "rich"} & set(done.stderr.split())
