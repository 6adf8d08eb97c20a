"""Gaugebook from Python: start or open a book, import measurements, reconcile, and read Polars frames.

    import gaugebook

    with gaugebook.create_book("depot", "site.toml") as book:
        book.import_files("dips.csv", "sales.csv")
        print(book.reconcile("2026-03-02", "2026-03-03"))
        print(book.balances("2026-03-02", "2026-03-03"))

The names in `__all__` are the whole public API. What a command would refuse raises `RefusedError`, and then nothing
has been written.
"""

from typing import TYPE_CHECKING

from gaugebook._packages import load_own_packages

load_own_packages()

from api.version import __version__  # noqa: E402
from ledger.errors import RefusedError  # noqa: E402

__all__ = ["Book", "ImportResult", "RefusedError", "__version__", "create_book", "open_book"]

if TYPE_CHECKING:
    from gaugebook._book import Book, ImportResult, create_book, open_book
else:

    def __getattr__(name: str) -> object:
        """Load the rest on first use. The command starts here too, and `--help` must not wait for Polars."""
        if name not in __all__:
            raise AttributeError(f"module 'gaugebook' has no attribute {name!r}")
        from gaugebook import _book

        return getattr(_book, name)

    def __dir__() -> list[str]:
        return __all__
