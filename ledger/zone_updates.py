"""Keeps a book's copy of its time zone's rules. A change never reaches back, so no recorded day moves."""

from datetime import date, datetime, timedelta

from ledger.book import Book, site_history
from ledger.events.administrative import SiteChanged
from ledger.events.zones import installed_rules
from ledger.site.history import SiteHistory

AUTHOR = "Gaugebook"


def zone_update(history: SiteHistory, now: datetime) -> SiteChanged | None:
    """Return the event that takes in the installed rules, or None if they are no news.

    A book that was started without any gets them for all its days. Later ones hold from the day after tomorrow.
    """
    zone = history.calendar.zone
    installed = installed_rules(zone.key)
    if installed is None:
        return None
    since = date.min
    if history.zone_rules:
        held_from, held = history.zone_rules[-1]
        if installed["release"] <= held["release"] or installed["tzif"] == held["tzif"]:
            return None
        since = max(now.date() + timedelta(days=2), held_from)
    reason = f"the rules of {zone.key} were taken from release {installed['release']} of the IANA database"
    return SiteChanged(holds_from=since, reason=reason, facts=[], zone_rules=installed)


def update_zone_rules(book: Book) -> None:
    """Record the installed rules of the site's zone, if they are newer than the book's."""
    if zone_update(book.at().site_history, book.store.clock()):
        with book.store.writing(AUTHOR) as writer:
            if event := zone_update(site_history(writer, writer.position), book.store.clock()):
                writer.record(event)
