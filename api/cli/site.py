"""Commands that start a book, and change the description of its site."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from api.cli.options import HERE, AsJson, Author, BookFolder, Reason, author_of, open_book
from api.cli.output import print_json, print_table, print_text, print_warning
from api.text.numbers import NONE, brief, counted

if TYPE_CHECKING:
    from ledger.site.site import Site

app = typer.Typer()
site_app = typer.Typer(help="Change the site's description.", no_args_is_help=True)
app.add_typer(site_app, name="site")

SiteFile = Annotated[Path, typer.Argument(metavar="SITE.toml")]


def _read_site_file(path: Path) -> "Site":
    """Return the site that a file describes, after printing what was assumed in reading it."""
    from ingest.site.site_file import read_site

    notes: list[str] = []
    site = read_site(path, notes)
    for note in notes:
        print_warning(note)
    return site


@app.command()
def init(
    site_file: SiteFile,
    template: Annotated[
        bool, typer.Option("--template", help="Only write a commented site file of that name, to edit.")
    ] = False,
    book: BookFolder = HERE,
    author: Author = None,
    as_json: AsJson = False,
) -> None:
    """Start a book from a site file."""
    from ingest.templates import write_site_template
    from ledger.book import Book

    if template:
        written = write_site_template(site_file)
        if as_json:
            print_json({"written": list(map(str, written))})
        else:
            print_text(
                f"Wrote {' and '.join(map(str, written))}. Edit them, then run `gaugebook init {site_file}`."
            )
        return
    site = _read_site_file(site_file)
    with Book.create(book, site, author_of(author)) as started:
        if as_json:
            print_json({"position": started.store.head()})
        else:
            print_text(f"Started the book of {site.settings.name} in {book.resolve()}.")


@site_app.command("apply")
def site_apply(
    site_file: SiteFile,
    first: Annotated[str, typer.Option("--from", metavar="DAY", help="The day from which the changes hold.")],
    reason: Reason,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Show the changes, and record nothing.")] = False,
    book: BookFolder = HERE,
    author: Author = None,
    as_json: AsJson = False,
) -> None:
    """Record what differs in a site file, holding from a given day."""
    from ledger.events.times import parse_day
    from ledger.site_changes import apply_site, changes_to

    site, day = _read_site_file(site_file), parse_day(first)
    with open_book(book) as opened:
        changes = (
            changes_to(opened.at(), site, day)
            if dry_run
            else apply_site(opened, site, day, author_of(author), reason)
        )
        position = opened.store.head()
    if as_json:
        print_json({"changes": list(map(asdict, changes)), "position": position})
    elif changes:
        print_table(
            f"{'Would record' if dry_run else 'Recorded'} {counted(len(changes), 'change')}, holding from {day}",
            ["Key", "Was", "Is", "Until a later change on"],
            [[".".join(c.path), brief(c.before), brief(c.after), str(c.until or NONE)] for c in changes],
        )
    else:
        print_text(f"Nothing differs from the site as it stood on {day}.")
