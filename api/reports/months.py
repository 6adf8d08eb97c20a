"""The site's account for twelve months, a column for each."""

import calendar
from collections.abc import Callable, Iterator
from datetime import date, timedelta
from typing import Any, NamedTuple

from api.reports.period import PeriodView
from api.text.statement import SITE_ACCOUNT, scopes_of
from ledger.book import Snapshot
from ledger.closed_periods import closes
from reconcile.balance.scopes import Scope, with_present_scopes
from reconcile.closing.alarms import traced_losses
from reconcile.closing.open_days import first_day_to_close

_DAY = timedelta(days=1)


class Month(NamedTuple):
    """One column: a closed period, or the open days of one month. `site` is the site's row of its statement."""

    name: str
    first: date
    last: date
    status: str
    site: dict[str, Any]
    located_kg: float
    product_losses_kg: dict[str, float]


def _month_end(day: date) -> date:
    return day.replace(day=calendar.monthrange(day.year, day.month)[1])


def _spans(snapshot: Snapshot, last: date) -> Iterator[tuple[date, date]]:
    """Yield the closed periods that reach into the twelve months up to `last`, and then the open days by month."""
    year, month = divmod(max(last.year * 12 + last.month - 12, 12), 12)
    start = date(year, month + 1, 1)
    for close in closes(snapshot.log, snapshot.position):
        if close.in_force and close.last >= start and close.first <= last:
            yield close.first, close.last
    first = max(first_day_to_close(snapshot) or date.max, start)
    while first <= last:
        yield first, min(_month_end(first), last)
        first = _month_end(first) + _DAY


def twelve_months(snapshot: Snapshot, last: date, view_of: Callable[[date, date], PeriodView]) -> list[Month]:
    """Return the columns up to the day `last`, oldest first."""
    months = []
    for first, until in _spans(snapshot, last):
        found = view_of(first, until).statement
        rows = with_present_scopes(found.marked_rows, snapshot.site_history.renames)
        is_whole = first.day == 1 and until == _month_end(first)
        months.append(
            Month(
                f"{first:%b %Y}" if is_whole else f"{first.day} {first:%b} – {until.day} {until:%b %Y}",
                first,
                until,
                found.status,
                {f"{line.name}_kg": 0.0 for line in SITE_ACCOUNT} | rows[0],
                sum(each.mass_kg for each in traced_losses(found.alarms) if each.part == "located"),
                {Scope.parse(row["scope"]).id: row["loss_kg"] for row in scopes_of(rows, "product")},
            )
        )
    return months
