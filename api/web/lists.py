"""Lists that filter, sort, page and download, all by the page's query. Their markup is in pages/lists.html."""

from collections.abc import Sequence
from typing import Any
from urllib.parse import urlencode

import polars as pl
from fastapi import Response

from api.http.queries import attachment
from api.reports.csv_text import as_csv
from api.web.context import PageContext
from ledger.errors import RefusedError, one_of
from ledger.events.zones import Zone

col = pl.col
_MOST_WORDS = 12


class Listing:
    """The rows that a query asks for.

    `q` has words that must all be in a row. `sort` names a column, with a minus before it for falling order.
    `only.COLUMN` asks for one value, and the columns `choices` get a menu for that.
    """

    def __init__(self, page: PageContext, rows: pl.DataFrame, choices: Sequence[str] = ()) -> None:
        self._page, self.query = page, dict(page.request.query_params)
        self.words, self.sort = self.query.get("q", ""), self.query.get("sort", "")
        self.whole_count = rows.height
        self.choices = {name: rows[name].drop_nulls().unique().sort().to_list() for name in choices}
        self.only = {
            name.removeprefix("only."): value
            for name, value in self.query.items()
            if name.startswith("only.") and value
        }
        plain = [name for name, dtype in rows.schema.items() if not dtype.is_nested()]
        for name in (*self.only, *filter(None, [self.sort.removeprefix("-")])):
            if name not in plain:
                raise RefusedError(f"This list has no column {name[:80]!r}; {one_of(name[:80], plain)}")
        for name, value in self.only.items():
            rows = rows.filter(col(name).cast(pl.String) == value)
        if words := self.words.lower().replace("_", " ").split()[:_MOST_WORDS]:
            text = _as_text(rows, page.snapshot.site_history.calendar.zone)
            rows = rows.filter(*(text.str.contains(word, literal=True) for word in words))
        if self.sort:
            falling = self.sort.startswith("-")
            rows = rows.sort(
                self.sort.removeprefix("-"), descending=falling, nulls_last=True, maintain_order=True
            )
        self.found, self.part = rows, page.paging(rows.height)

    @property
    def rows(self) -> list[dict[str, Any]]:
        """The rows on this page."""
        return self.found[self.part.start : self.part.end].to_dicts()

    @property
    def is_filtered(self) -> bool:
        """Whether the query asks for less than the whole list."""
        return bool(self.words.strip() or self.only)

    @property
    def filters(self) -> dict[str, str]:
        """The part of the query that filters, for a form that changes something else."""
        return {"q": self.words} | {f"only.{name}": value for name, value in self.only.items()}

    @property
    def kept(self) -> dict[str, str]:
        """The query without its filters and its place in the list."""
        return {
            name: value
            for name, value in self.query.items()
            if name not in ("q", "skip") and not name.startswith("only.")
        }

    def address(self, **changes: str) -> str:
        """Return the address of the list's first page, with these changes to the query."""
        query = {name: value for name, value in self.query.items() if name != "skip"} | changes
        return f"{self._page.request.url.path}?{urlencode(query)}"

    def show(self, template: str, /, **values: Any) -> Response:
        """Return the page, which gets `listing`; or with `download` in the query, all the rows found, as CSV."""
        if "download" in self.query:
            return attachment(as_csv(self.found).encode(), f"{template}.csv")
        return self._page.show(template, listing=self, **values)


def _as_text(rows: pl.DataFrame, zone: Zone) -> pl.Series:
    """Return each row's names, words and times as one text in lower case. Times are on the site's clock."""
    instants = rows.select(col(pl.Datetime("us", "UTC")))
    times = [pl.lit(zone.wall_clocks(column).dt.strftime("%Y-%m-%d %H:%M")) for column in instants]
    cells = col(pl.String), col(pl.Date).cast(pl.String), col(pl.List(pl.String)).list.join(" "), *times
    text = pl.concat_str(*cells, separator=" ", ignore_nulls=True)
    return rows.select(text.str.to_lowercase().str.replace_all("_", " ", literal=True)).to_series()
