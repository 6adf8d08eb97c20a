"""The command line. Commands import what they need when they run, so that `--help` answers at once."""

import gc
import io
import sys
from functools import cache
from typing import Annotated

import typer
from typer.core import TyperGroup

from api.cli import (
    backup,
    balance,
    calc,
    cargo,
    closing,
    demo,
    explain,
    history,
    importing,
    layouts,
    losses,
    meter_proving,
    production,
    pull,
    reconciling,
    replaying,
    reporting,
    serving,
    site,
    stock,
    verify,
    void,
)
from api.cli.help import CommandsByUser, keep_summaries_whole
from api.cli.output import REFUSED, print_refusal
from api.cli.process import tune_process
from api.version import __version__
from ledger.errors import RefusedError

app = typer.Typer(
    cls=CommandsByUser,
    epilog="`gaugebook COMMAND --help` lists a command's options.",
    help="A ledger of measurements, and whether product is missing by more than the instruments can explain.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for commands in (
    demo,
    site,
    importing,
    pull,
    layouts,
    void,
    balance,
    stock,
    production,
    cargo,
    meter_proving,
    calc,
    reconciling,
    losses,
    closing,
    explain,
    history,
    verify,
    replaying,
    reporting,
    backup,
    serving,
):
    app.add_typer(commands.app)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"gaugebook {__version__}")
        raise typer.Exit


@app.callback()
def _top_level_options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit."),
    ] = False,
) -> None:
    """Declare the options that come before a command."""


@cache
def _parser() -> TyperGroup:
    """Return the tree of commands. It is cached, since Typer would build it anew for every call."""
    commands = typer.main.get_group(app)
    keep_summaries_whole(commands)
    return commands


def main(arguments: list[str] | None = None) -> None:
    """Run one command, by default that of `sys.argv`, and exit with its status: 2 if the input was refused."""
    arguments = sys.argv[1:] if arguments is None else arguments
    try:
        _parser()(arguments, prog_name="gaugebook")
    except RefusedError as refusal:
        print_refusal(refusal, as_json="--json" in arguments)
        sys.exit(REFUSED)


def program() -> None:
    """Set the process up for a short run, and run the command. This is the entry point."""
    tune_process()
    # A scheduler's locale may have no ± or →, and JSON is UTF-8 in any case.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors=sys.stdout.errors)
    try:
        main()
    finally:
        gc.freeze()
