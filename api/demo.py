"""Build the book of a simulated sample site, through the same steps as any user's."""

from datetime import date
from pathlib import Path

from ingest.import_files import import_files
from ingest.site.site_file import read_site
from ledger.book import Book
from ledger.errors import NotFoundError
from ledger.events.measurements import TANK_DIP
from ledger.site_changes import apply_site
from reconcile.runs.daily_runs import reconcile


def sample_folder(name: str) -> Path:
    """Return the folder of a sample site's files: inside this package in a wheel, and in fixtures/ in a checkout."""
    packaged = Path(__file__).parent / "samples" / name
    return packaged if packaged.is_dir() else Path(__file__).parents[1] / "fixtures" / name


def build_demo(folder: Path, author: str, name: str = "refinery") -> tuple[Book, date, date]:
    """Build and reconcile the book, and return it open, with its last month's first and last day.

    A book that was built in that folder before is left unchanged.
    """
    files = sample_folder(name)
    site = read_site(files / "site.toml")
    book = (
        Book.open(folder) if _has_book_of(folder, site.settings.name) else Book.create(folder, site, author)
    )
    apply_later_sites(book, files, author)
    import_files(book, sorted(files.glob("*.csv")), author)
    snapshot = book.at()
    calendar = snapshot.site_history.calendar
    first_us, last_us = snapshot.records.span_us(TANK_DIP) or (0, 0)
    last = calendar.day_of(last_us)
    reconcile(book, calendar.day_of(first_us + 1), last, author)
    return book, last.replace(day=1), last


def apply_later_sites(book: Book, files: Path, author: str) -> None:
    """Record each site-DAY.toml in the folder `files` as a change to the site, holding from that day."""
    for path in sorted(files.glob("site-*.toml")):
        day = date.fromisoformat(path.stem.removeprefix("site-"))
        apply_site(book, read_site(path), day, author, "a tank was surveyed again")


def _has_book_of(folder: Path, site_name: str) -> bool:
    """Return whether the folder has a book, and it is that of the named site."""
    try:
        with Book.open(folder) as book:
            return book.at().site_history.latest.settings.name == site_name
    except NotFoundError:
        return False
