"""Commands that look for losses, and list what was found."""

from typing import Any

import typer

from api.cli.options import HERE, AsJson, AsOf, Author, BookFolder, First, Last, author_of, open_book, reading
from api.cli.output import print_json, print_notes, progress
from api.figures import counted

app = typer.Typer()


@app.command()
def reconcile(
    first: First, last: Last, book: BookFolder = HERE, author: Author = None, as_json: AsJson = False
) -> None:
    """Run each day in turn, and record the runs and their findings."""
    from ledger.events.times import parse_day
    from reconcile import runs

    days = parse_day(first), parse_day(last)
    with open_book(book) as opened, progress("Reconciling", (days[1] - days[0]).days + 1) as advance:
        done = runs.reconcile(opened, *days, author_of(author), advance)
        found = [row for row in runs.findings(opened.at()) if first <= row["raised_on"] <= last]
    if as_json:
        return print_json({"days": len(done), "findings": found})
    print(f"Reconciled {counted(len(done), 'day')}.")
    return _print_findings(found)


@app.command()
def findings(as_of: AsOf = None, book: BookFolder = HERE, as_json: AsJson = False) -> None:
    """List what the runs have found."""
    from reconcile import runs

    with reading(book, as_of) as snapshot:
        found = runs.findings(snapshot)
    return print_json(found) if as_json else _print_findings(found)


def _print_findings(found: list[dict[str, Any]]) -> None:
    print(f"\n{counted(len(found), 'finding')}")
    print_notes(f"{row['raised_on']} {row['severity']}: {row['text']}" for row in found)
