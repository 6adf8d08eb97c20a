"""Commands that start a book, and change the description of its site."""

from dataclasses import asdict
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from api.cli.options import HERE, AsJson, AsOf, Author, BookFolder, Reason, author_of, open_book
from api.cli.output import print_json, print_table, print_text, print_warning, progress
from api.text.numbers import NONE, brief, counted

if TYPE_CHECKING:
    from ledger.book import Book
    from ledger.site.site import Site

app = typer.Typer()
site_app = typer.Typer(help="Change the site's description.", no_args_is_help=True)
app.add_typer(site_app, name="site")

DryRun = Annotated[bool, typer.Option("--dry-run", help="Show the changes, and record nothing.")]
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
    dry_run: DryRun = False,
    book: BookFolder = HERE,
    author: Author = None,
    as_json: AsJson = False,
) -> None:
    """Record what differs in a site file, holding from a given day."""
    from ledger.events.times import parse_day

    site, day = _read_site_file(site_file), parse_day(first)
    with open_book(book) as opened:
        _apply(opened, site, day, reason, author_of(author), dry_run, as_json)


@site_app.command("export")
def site_export(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write site.toml and its tables.")],
    on: Annotated[
        str | None, typer.Option(metavar="DAY", help="As they hold on that day, not today.")
    ] = None,
    as_of: AsOf = None,
    book: BookFolder = HERE,
    as_json: AsJson = False,
) -> None:
    """Write the site file and its tables, as they hold now."""
    from ingest.site.export import SITE_FILE, site_files
    from ingest.templates import write_new
    from ledger.events.times import parse_day, to_us

    with open_book(book) as opened:
        history = opened.as_of(as_of).site_history
        day = parse_day(on) if on else history.calendar.day_of(to_us(opened.store.clock()))
    written = write_new({folder / name: text for name, text in site_files(history.on(day)).items()})
    if later := [fact.holds_from for fact in history.facts if fact.holds_from > day]:
        print_warning(f"The site changes again on {min(later)}. That change is not in these files.")
    if as_json:
        print_json({"written": list(map(str, written)), "day": day.isoformat()})
    else:
        print_text(
            f"Wrote {folder / SITE_FILE} and {counted(len(written) - 1, 'table')}, as they hold on {day}."
        )


@site_app.command("rename")
def site_rename(
    old: Annotated[str, typer.Argument(help="The id of a tank, meter, product or other entry.")],
    new: str,
    reason: Reason,
    dry_run: DryRun = False,
    book: BookFolder = HERE,
    author: Author = None,
    as_json: AsJson = False,
) -> None:
    """Give an entry a new id. It keeps its stock and its history, and files may go on using the old one."""
    from ledger.site_changes import with_new_id

    with open_book(book) as opened:
        history = opened.at().site_history
        day = max(fact.holds_from for fact in history.facts)
        _apply(opened, with_new_id(history, old, new), day, reason, author_of(author), dry_run, as_json)


@app.command()
def rebuild(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The new book's folder.")],
    timezone: Annotated[str, typer.Option(help="The right time zone, such as Europe/London.")],
    entries_have_offsets: Annotated[
        bool,
        typer.Option(
            "--entries-have-offsets", help="Rows that came with no file gave their offset from UTC."
        ),
    ] = False,
    book: BookFolder = HERE,
    as_json: AsJson = False,
) -> None:
    """Carry a book that was started under the wrong time zone over into a new one."""
    from ingest import rebuild

    with open_book(book) as opened, progress("Rebuilding"):
        counts = rebuild.rebuild(opened, folder, timezone, entries_have_offsets)
    if as_json:
        return print_json(asdict(counts))
    entered = "kept their instants" if entries_have_offsets else "were taken as read on the site's clock"
    return print_text(
        f"Rebuilt the book under {timezone} in {folder.resolve()}, with {counted(counts.measurements, 'measurement')}, "
        f"of which {counts.moved:,} moved. "
        + f"The {counts.entered:,} that came from forms or programs {entered}. " * bool(counts.entered)
        + "Runs and closes stay in the old book, which is unchanged: reconcile the new one, and close it again."
    )


def _apply(
    book: "Book", site: "Site", day: date, reason: str, author: str, dry_run: bool, as_json: bool
) -> None:
    """Record the site from a day on, or only work out how it differs, and print the changes."""
    from ledger.site_changes import apply_site, changes_to, stock_left_behind

    seen = book.at()
    changes = changes_to(seen, site, day) if dry_run else apply_site(book, site, day, author, reason, seen)
    position, since = book.store.head(), f"from {day}" if day > date.min else "on every day"
    for warning in stock_left_behind(seen, changes):
        print_warning(warning)
    if as_json:
        print_json({"changes": list(map(asdict, changes)), "position": position})
    elif changes:
        print_table(
            f"{'Would record' if dry_run else 'Recorded'} {counted(len(changes), 'change')}, holding {since}",
            ["Key", "Was", "Is", "Until a later change on"],
            [[".".join(c.path), brief(c.before), brief(c.after), str(c.until or NONE)] for c in changes],
        )
    else:
        print_text(f"Nothing differs from the site as it stood on {day}.")
