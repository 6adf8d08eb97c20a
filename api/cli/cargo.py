"""The command that reports a ship's cargo."""

from dataclasses import asdict
from typing import Annotated

import typer

from api.cli.options import HERE, AsJson, AsOf, BookFolder, reading
from api.cli.output import print_json

app = typer.Typer()


@app.command()
def cargo(
    movement: Annotated[str, typer.Argument(help="The `movement` of the ship's gauges.")],
    as_of: AsOf = None,
    book: BookFolder = HERE,
    as_json: AsJson = False,
) -> None:
    """Report a ship's cargo: its tanks, quantity, energy, uncertainty and experience factor."""
    from api.cli.tables.cargo import print_cargo
    from reconcile.reports.cargo import cargo_report

    with reading(book, as_of) as snapshot:
        report = cargo_report(snapshot, movement)
    if as_json:
        print_json(asdict(report))
    else:
        print_cargo(report, snapshot.site_history)
