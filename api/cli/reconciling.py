"""Commands that look for losses, list what was found, and answer it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from api.cli.options import (
    HERE,
    AsJson,
    AsOf,
    Author,
    BookFolder,
    First,
    Last,
    Reason,
    author_of,
    open_book,
    reading,
)
from api.cli.output import print_json, print_notes, print_text, progress
from api.text.numbers import counted

if TYPE_CHECKING:
    from reconcile.runs.findings import Finding

app = typer.Typer()


@app.command()
def reconcile(
    first: First, last: Last, book: BookFolder = HERE, author: Author = None, as_json: AsJson = False
) -> None:
    """Run each day in turn, and record the runs and their findings."""
    from ledger.events.times import parse_day
    from reconcile.runs import daily_runs
    from reconcile.runs.findings import findings, findings_within
    from reconcile.statistics.sequential.tuning import LEARNING_DAYS

    days = parse_day(first), parse_day(last)
    with open_book(book) as opened, progress("Reconciling", (days[1] - days[0]).days + 1) as advance:
        done = daily_runs.reconcile(opened, *days, author_of(author), advance)
        found = findings_within(findings(opened.at()), *days)
    if as_json:
        return print_json({"days": len(done), "findings": [each.as_document() for each in found]})
    print_text(
        f"{counted(len(done), 'day')} of the period {'has' if len(done) == 1 else 'have'} a run on the present data."
    )
    if done and done[-1].is_learning:
        print_text(
            f"The test is still learning how these readings scatter, which takes {LEARNING_DAYS} days. Until then a "
            "fault must be larger to raise an alarm."
        )
    return print_findings(found)


@app.command("findings")
def list_findings(
    everything: Annotated[
        bool, typer.Option("--all", help="Show the cleared ones too. --json always has them.")
    ] = False,
    as_of: AsOf = None,
    book: BookFolder = HERE,
    as_json: AsJson = False,
) -> None:
    """List what the runs have found."""
    from reconcile.runs.findings import findings

    with reading(book, as_of) as snapshot:
        found = findings(snapshot)
    if as_json:
        return print_json([each.as_document() for each in found])
    return print_findings([row for row in found if everything or not row.is_cleared])


@app.command()
def answer(
    finding: Annotated[str, typer.Argument(metavar="ID")],
    status: Annotated[Literal["acknowledged", "explained", "dismissed", "open"], typer.Argument()],
    reason: Reason,
    book: BookFolder = HERE,
    author: Author = None,
    as_json: AsJson = False,
) -> None:
    """Acknowledge, explain or dismiss a finding, or open it again."""
    from reconcile.runs import findings

    with open_book(book) as opened:
        found = findings.answer(opened, finding, status, author_of(author), reason)
    return (
        print_json(found.as_document()) if as_json else print_text(f"Finding {found.id} is {found.status}.")
    )


@app.command()
def accept(
    finding: Annotated[str, typer.Argument(metavar="ID")],
    source: Annotated[str | None, typer.Option(help="Where it came from, if not as proposed.")] = None,
    destination: Annotated[str | None, typer.Option(help="Where it went, if not as proposed.")] = None,
    started: Annotated[
        str | None, typer.Option(metavar="TIME", help="When it began, if known better.")
    ] = None,
    ended: Annotated[str | None, typer.Option(metavar="TIME", help="When it ended, if known better.")] = None,
    book: BookFolder = HERE,
    author: Author = None,
    as_json: AsJson = False,
) -> None:
    """Enter a missing movement in the log, as a finding proposes it."""
    from ingest.records import record_entries
    from reconcile.runs import findings
    from reconcile.runs.proposed_entries import proposed_entry

    corrections = {"from": source, "to": destination, "started": started, "time": ended}
    with open_book(book) as opened:
        entry = proposed_entry(findings.finding(opened.at(), finding), corrections)
        receipt = record_entries(opened, [entry], author_of(author))
    if as_json:
        return print_json({"entry": entry, "recorded": receipt.recorded, "position": receipt.position})
    still_running = "" if entry["time"] else " It has no end yet: give it one when the movement stops."
    return print_text(
        f"Entry {entry['transfer']}, from {entry['from']} to {entry['to']}, is in the movement log.{still_running} "
        "The next run of its days sizes it, and clears the finding."
    )


def print_findings(found: Sequence["Finding"], severities: Sequence[str] = ("alarm", "notice")) -> None:
    """Print, for each severity, how many findings there are and then a paragraph for each."""
    for severity in severities:
        shown = [each for each in found if each.severity == severity]
        cleared = sum(each.is_cleared for each in shown)
        print_text(
            f"\n{counted(len(shown) - cleared, severity)}" + f", and {cleared:,} cleared" * bool(cleared)
        )
        print_notes(
            f"{each.id}, raised {each.raised_on}, {_status_text(each)}. {each.text}" for each in shown
        )


def _status_text(finding: "Finding") -> str:
    if finding.is_cleared:
        return f"cleared because {finding.cleared_because}"
    if finding.status == "open":
        return "open"
    return f"{finding.status} by {finding.answers[-1].author} ({finding.answers[-1].reason})"
