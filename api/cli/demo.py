"""The command that builds a sample book."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from api.cli.options import AsJson, Author, NoBook, author_of
from api.cli.output import print_json, print_text, progress
from api.cli.reconciling import print_findings
from api.cli.serving import Port, run_server

if TYPE_CHECKING:
    from api.reports.period import PeriodView
    from ledger.book import Book

app = typer.Typer()


@app.command()
def demo(
    folder: Annotated[Path | None, typer.Argument(metavar="[DIR]", help="By default, demo-book.")] = None,
    site: Annotated[
        Literal["refinery", "terminal"], typer.Option(help="Which sample site. The terminal handles LNG.")
    ] = "refinery",
    serve: Annotated[
        bool, typer.Option("--serve", help="Then serve its pages, on this machine only.")
    ] = False,
    port: Port = 8000,
    book: NoBook = None,
    author: Author = None,
    as_json: AsJson = False,
) -> None:
    """Build the book of a simulated site, reconcile it, and show a month."""
    from api.cli.tables.balance import print_site_balance
    from api.demo import build_demo
    from api.reports.html import statement_report
    from api.reports.period import PeriodView
    from ledger.store.atomic_files import replace_file
    from reconcile.runs.findings import findings

    folder = folder or book or Path("demo-book" if site == "refinery" else f"demo-{site}")
    with progress(f"Building the simulated {site}'s book"):
        opened, first, last = build_demo(folder, author_of(author), site)
    with opened:
        month, report = PeriodView(opened.at(), first, last), folder / "statement.html"
        found = findings(month.snapshot)
        replace_file(report, statement_report(month).encode())
        if as_json:
            documents = [each.as_document() for each in found]
            print_json(
                {"book": str(folder), "report": str(report), "balances": month.rows, "findings": documents}
            )
        else:
            print_site_balance(month.whole)
            print_findings(found, ["alarm"])
            print_text(f"\nThe statement, with every product and tank, is in {report}. Try:")
            print_text(f"  gaugebook findings --book {folder}")
            for command in ("balance", "yields", "blends") if site == "refinery" else ("balance",):
                print_text(f"  gaugebook {command} --from {last} --to {last} --book {folder}")
        if serve:
            _serve(opened, month, port)


def _serve(book: "Book", month: "PeriodView", port: int) -> None:
    """Serve the sample book to an accountant and an auditor, who share a password that is made and printed here."""
    import secrets

    from api.service import Service
    from ledger.events.times import HOUR_US, to_datetime

    # The sample's data end, so for the pages and the nightly job it stays the morning after.
    morning = to_datetime(month.periods.end_us + 3 * HOUR_US)
    service, password = Service(book, lambda: morning), secrets.token_hex(6)
    for role in ("accountant", "auditor"):
        service.access.set_user(role, role, password)
    print_text(f"\nSign in as accountant, or as auditor, with the password {password}")
    run_server(service, "127.0.0.1", port, verbose=False)
