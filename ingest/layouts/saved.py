"""The layouts that are recorded in the ledger, by name."""

from collections.abc import Mapping

from ingest.layouts.model import NO_LAYOUT, Layout, layout_of
from ledger.book import Book
from ledger.errors import NotFoundError, RefusedError, one_of
from ledger.events.administrative import LayoutSaved
from ledger.store.log import Log


def saved_layouts(log: Log, position: int) -> dict[str, Layout]:
    """Return the newest version of each layout that is in use at the position, in order of name."""
    latest = {event.name: event.layout for event in log.read(LayoutSaved, position)}
    return {name: layout_of(keys) for name, keys in sorted(latest.items()) if keys is not None}


def layout_named(name: str, saved: Mapping[str, Layout]) -> Layout:
    """Return the saved layout, or raise NotFoundError with the nearest name."""
    if name not in saved:
        raise NotFoundError(f"There is no saved layout {name!r}; {one_of(name, saved)}")
    return saved[name]


def layout_event(name: str, layout: Layout | None) -> LayoutSaved:
    """Return the event that saves the layout under the name, or for None drops it."""
    if name == NO_LAYOUT:
        raise RefusedError(f"A layout cannot be called {NO_LAYOUT!r}: that asks for no layout.")
    return LayoutSaved(name=name, layout=layout.stated_keys if layout else None)


def save_layout(book: Book, name: str, layout: Layout | None, author: str) -> int:
    """Record the layout unless it is unchanged, and return the ledger's position.

    None drops the layout of that name. Either way, the earlier versions stay in the ledger.
    """
    named = layout_of((layout.stated_keys if layout else {}) | {"name": name})
    with book.store.writing(author) as writer:
        saved = saved_layouts(writer, writer.position)
        if layout is None:
            layout_named(name, saved)
        if layout is None or saved.get(name) != named:
            writer.record(layout_event(name, named if layout else None))
        return writer.position
