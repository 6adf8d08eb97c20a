"""Import measurements from a Polars frame, through the same checks as a file."""

from dataclasses import replace

import polars as pl

from ingest.import_files import Imported, Options, import_contents
from ingest.layouts.model import NO_LAYOUT, Layout
from ledger.book import Book
from ledger.errors import RefusedError

# What is known of the CSV that Polars writes, so that none of it has to be inferred.
_AS_WRITTEN = Layout(header_row=1, separator=",", decimal_mark=".")


def import_frame(
    book: Book, frame: pl.DataFrame, author: str, options: Options | None = None, name: str = "frame.csv"
) -> Imported:
    """Record the frame's rows, all or none, and return what was recorded.

    Columns are named as a file's are, at best by their fields (`ticket`, `time`, `mass_kg`). A time with no zone is
    on the site's clock. The frame is kept in the ledger as a CSV file called `name`, and problems give rows of that
    file: the first measurement is row 2. A saved layout applies only if `options` names it.
    """
    options = options or Options()
    try:
        content = frame.write_csv().encode()
    except pl.exceptions.PolarsError as error:
        raise RefusedError(f"Expected a frame of text, numbers, dates and times ({error}).") from error
    options = replace(
        options,
        layout=options.layout or NO_LAYOUT,
        from_options=options.from_options.overridden_by(_AS_WRITTEN),
    )
    return import_contents(book, [(name, content)], author, options)
