"""Each form in which a period can be taken away."""

from typing import Literal

from api.reports.csv_text import as_csv
from api.reports.html import statement_report
from api.reports.period import PeriodView
from api.reports.workbook import statement_table, statement_workbook
from ledger.book import Book
from ledger.integrity.checkpoints import make_checkpoint
from reconcile.closing.journal import by_month, journal

Download = Literal["statement.xlsx", "statement.csv", "statement.html", "journal.csv", "journal-monthly.csv"]
MEDIA_TYPES = {
    "xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
    "csv": "text/csv; charset=utf-8",
    "html": "text/html; charset=utf-8",
}


def download(book: Book, view: PeriodView, name: Download) -> bytes:
    """Return the bytes of the period's statement or journal, in the form that `name` gives."""
    if name == "statement.xlsx":
        return statement_workbook(view, make_checkpoint(book, view.statement.position).note)
    if name == "statement.html":
        return statement_report(view).encode()
    rows = (
        statement_table(view.statement)
        if name == "statement.csv"
        else view.once("journal", lambda: journal(view.snapshot, view.statement))
    )
    if name == "journal-monthly.csv":
        rows = by_month(rows, view.last)
    # The mark tells a spreadsheet that the text is UTF-8.
    return as_csv(rows).encode("utf-8-sig")
