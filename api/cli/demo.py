"""The command that builds a sample book."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from api.cli.options import Author, author_of
from api.cli.output import print_notes, progress
from api.figures import counted

app = typer.Typer()


@app.command()
def demo(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]")] = Path("demo-book"),
    site: Annotated[
        Literal["refinery", "terminal"], typer.Option(help="The terminal handles LNG.")
    ] = "refinery",
    author: Author = None,
) -> None:
    """Build the book of a simulated site, reconcile it, and show a month."""
    from api.cli.balance_tables import print_balances
    from api.demo import build_demo
    from reconcile.balances import balance
    from reconcile.findings import findings

    with progress(f"Building the simulated {site}'s book"):
        book, month = build_demo(folder, author_of(author), site)
    with book:
        snapshot = book.at()
        print_balances(balance(snapshot, month), snapshot.position)
        alarms = [row for row in findings(snapshot) if row["severity"] == "alarm"]
    print(f"\n{counted(len(alarms), 'alarm')}")
    print_notes(f"{row['raised_on']}: {row['text']}" for row in alarms)
