"""The command line. Commands import what they need when they run, so that `--help` answers at once."""

import gc
import io
import os
import sys
from collections.abc import Callable
from functools import cache

import typer

from api.cli import (
    backup,
    balance,
    calc,
    closing,
    demo,
    explain,
    history,
    importing,
    layouts,
    losses,
    meter_proving,
    reconciling,
    replaying,
    reporting,
    serving,
    site,
    stock,
    verify,
)
from api.cli.output import print_refusal
from ledger.errors import RefusedError

REFUSED = 2

app = typer.Typer(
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
    layouts,
    balance,
    stock,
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


@cache
def _parser() -> Callable[..., object]:
    """Typer would build it anew for every call."""
    return typer.main.get_command(app)


def main(arguments: list[str] | None = None) -> None:
    arguments = sys.argv[1:] if arguments is None else arguments
    try:
        _parser()(arguments, prog_name="gaugebook")
    except RefusedError as refusal:
        print_refusal(refusal, as_json="--json" in arguments)
        sys.exit(REFUSED)


def program() -> None:
    """The entry point. Loading the libraries makes a million lasting objects, which the collector need not visit."""
    gc.set_threshold(200_000, 30, 30)
    # The matrices are small, and threads cost more than they save.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # A scheduler's locale may have no ± or →, and JSON is UTF-8 in any case.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors=sys.stdout.errors)
    try:
        main()
    finally:
        gc.freeze()
