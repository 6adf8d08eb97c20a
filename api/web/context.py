"""What every page shares: its frame, its links, its period, and the check on its forms."""

import calendar
import secrets
from datetime import date, datetime
from typing import Annotated, Any, NamedTuple
from urllib.parse import urlencode

from fastapi import Depends, HTTPException, Query, Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse

from api.access import User
from api.http.dependencies import SnapshotAsOf, TheService
from api.http.models import Day
from api.http.problems import ProblemDetails
from api.nightly.settings import read_settings
from api.reports.html import render
from api.reports.period import PeriodView
from api.text.labels import field_label
from api.text.scatter import understated
from api.web.notation import Notation
from ledger.events.measurements import METER_RATE, METER_TICKET, METER_TOTAL, TANK_DIP, WEIGHING
from reconcile.runs.daily_runs import last_finished_day, scatter_ratios

ROWS_ON_A_PAGE = 200
# A dip sheet has several for each tank.
_MOST_FORM_FIELDS = 20_000


class Paging(NamedTuple):
    """The rows from `start` up to `end` of a list of `total`, and the addresses of the pages before and after."""

    start: int
    end: int
    total: int
    earlier: str | None
    later: str | None


class PageContext:
    """What a page's route is given: the request, the service, the user, and the snapshot being looked at."""

    def __init__(self, request: Request, service: TheService, snapshot: SnapshotAsOf) -> None:
        self.request, self.service, self.snapshot = request, service, snapshot
        self.user: User = request.state.user
        self.as_of = request.query_params.get("as_of", "").strip() or None

    def link(self, path: str, **query: Any) -> str:
        """Return the address of a page, keeping `as_of` so that a view of the past stays there.

        Parameters that are None are left out, and a trailing underscore is dropped from a name, as in
        `from_`.
        """
        given = {
            name.rstrip("_"): value
            for name, value in ({"as_of": self.as_of} | query).items()
            if value is not None
        }
        return f"{path}?{urlencode(given)}" if given else path

    def show(self, template: str, status: int = 200, /, **values: Any) -> Response:
        """Return the named template of templates/pages, rendered with these values and those of the frame."""
        query = {name: value for name, value in self.request.query_params.items() if name != "as_of"}
        frame = {
            "user": self.user,
            "path": self.request.url.path,
            "query": query,
            "link": self.link,
            "as_of": self.as_of,
            "notation": Notation(self.snapshot.site_history),
            "field_label": field_label,
            # Nothing is entered from a view of the past.
            "may": lambda right: self.user.may(right) and not self.as_of,
            "known_at": self.as_of and self.snapshot.log.event(self.snapshot.position)["recorded_at"],
        }
        return HTMLResponse(render(f"pages/{template}.html", self.snapshot, **(frame | values)), status)

    def paging(self, count: int) -> Paging:
        """Return which of `count` rows this page shows, by the query's `skip`."""
        given = self.request.query_params.get("skip", "")
        start = min(int(given[:12]), count) if given.isdecimal() else 0
        end, query = min(start + ROWS_ON_A_PAGE, count), dict(self.request.query_params)

        def address(skip: int) -> str:
            return f"{self.request.url.path}?{urlencode(query | {'skip': skip})}"

        earlier = address(max(start - ROWS_ON_A_PAGE, 0)) if start > 0 else None
        return Paging(start, end, count, earlier, address(end) if end < count else None)

    @property
    def finished_day(self) -> date:
        """The last finished accounting day: by the clock, or in a view of the past by that position's time."""
        now = self.service.clock()
        if self.as_of:
            now = min(
                now, datetime.fromisoformat(self.snapshot.log.event(self.snapshot.position)["recorded_at"])
            )
        return last_finished_day(self.snapshot, now, read_settings(self.service.book.folder).wait_us)

    @property
    def latest_day(self) -> date:
        """The last finished day that has readings."""
        snapshot = self.snapshot
        span_us = self.service.remember(
            snapshot,
            "span",
            lambda: snapshot.records.span_us(TANK_DIP, METER_TOTAL, METER_RATE, METER_TICKET, WEIGHING),
        )
        if not span_us:
            return self.finished_day
        # Dips just after a boundary close the day before it.
        return min(
            self.finished_day,
            snapshot.site_history.calendar.day_of(
                span_us[1] - snapshot.site_history.latest.settings.dip_window_us
            ),
        )

    def understated(self, day: date, scope: str | None = None) -> list[str]:
        """Return a note if that day's run finds more scatter than the stated ± allows, anywhere or in `scope`."""
        ratios = self.service.remember(
            self.snapshot, ("scatter", day), lambda: scatter_ratios(self.snapshot, day)
        )
        return understated({name: ratio for name, ratio in ratios.items() if scope in (None, name)})

    def view(self, first: date, last: date) -> PeriodView:
        """Return the shared view of those days, at this page's position."""
        return self.service.view(self.snapshot, first, last)


Page = Annotated[PageContext, Depends()]


def period(
    page: Page,
    first: Annotated[Day | None, Query(alias="from")] = None,
    last: Annotated[Day | None, Query(alias="to")] = None,
) -> PeriodView:
    """Return the view of the days in the query; by default, the month so far."""
    last = last or page.latest_day
    return page.view(first or last.replace(day=1), last)


Period = Annotated[PeriodView, Depends(period)]


def month_end(day: date) -> date:
    """Return the last day of that day's month."""
    return day.replace(day=calendar.monthrange(day.year, day.month)[1])


def same_secret(sent: object, expected: str) -> bool:
    """Return whether what a form sent is the expected secret, compared in constant time."""
    return isinstance(sent, str) and secrets.compare_digest(sent.encode(errors="replace"), expected.encode())


async def check_form(request: Request) -> None:
    """Refuse a POST that lacks its session's secret, which another site's page cannot read."""
    user: User = request.state.user
    if request.method != "POST":
        return
    # The request keeps the form as it is parsed here, for the route.
    form = await request.form(max_fields=_MOST_FORM_FIELDS)
    if user.csrf and not same_secret(form.get("csrf"), user.csrf):
        raise HTTPException(
            403, "This form has expired. Go back, load the page again, and send it once more."
        )


def see(address: str) -> Response:
    """Return the redirect (303 See Other) that follows a form, so that a reload does not send it again."""
    return RedirectResponse(address, 303)


def refusal_page(request: Request, details: ProblemDetails) -> Response:
    """Return the page that says why a request was refused."""
    return HTMLResponse(render("pages/refused.html", None, details=details), details.status)
