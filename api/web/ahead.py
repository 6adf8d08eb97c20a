"""Works out the usual pages before anyone asks: when the server starts, and after the ledger or the day changes."""

import logging
import threading
import time
from collections.abc import Callable
from datetime import date, timedelta

from fastapi import Request

from api.access import User
from api.reports.period import PeriodView
from api.service import Service
from api.web import closing, equipment, movement_log, plots, production, search, statement, today
from api.web.context import PageContext, period
from ledger.errors import RefusedError

log = logging.getLogger("gaugebook.ahead")

_LOOK_EVERY_S = 2.0
# Other days that people look at push the usual ones out of the service's cache. What is still there costs nothing.
_AGAIN_AFTER_S = 300.0


def _statement_charts(page: PageContext) -> None:
    view = period(page)
    for name in ("waterfall", "flows"):
        view.chart(name)
    plots.daily_losses(page, view)


def _recent_days(page: PageContext) -> None:
    # The projection gets a snapshot of its own, since other threads will use it.
    page.service.recent.keep(page.snapshot.earlier(page.snapshot.position), page.latest_day)


def _trend(page: PageContext) -> PeriodView:
    return page.view(page.latest_day - timedelta(days=today.TREND_DAYS - 1), page.latest_day)


# In the order in which a morning needs them. The pages that are not here share these pages' figures, or need none.
_USUAL: tuple[Callable[[PageContext], object], ...] = (
    today.morning,
    _recent_days,
    lambda page: plots.daily_losses(page, _trend(page)),
    movement_log.timeline,
    lambda page: statement.statement(page, period(page)),
    _statement_charts,
    closing.overview,
    production.yields,
    equipment.listing,
    equipment.cargoes,
    lambda page: search.readings(page, period(page)),
    lambda page: statement.flows(page, period(page)),
    plots.trends,
    statement.months,
    lambda page: production.blends(page, period(page)),
)


class Ahead:
    """A thread that shows the usual pages to nobody, so that the service keeps their figures. It records nothing."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._done: tuple[int, date] | None = None
        self._done_at_s = 0.0
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="ahead", daemon=True)

    def start(self) -> None:
        """Start working, in the background."""
        self._thread.start()

    def stop(self) -> None:
        """Return once the page in hand, if any, is finished."""
        self._stopping.set()
        if self._thread.is_alive():
            self._thread.join()

    @property
    def is_up_to_date(self) -> bool:
        """Whether the usual pages have been worked out for today, on the ledger as it stands."""
        return self._done == self._state()

    def _page(self) -> PageContext:
        nobody = {"user": User("nobody", "auditor")}
        scope = {"type": "http", "path": "/", "query_string": b"", "headers": [], "state": nobody}
        return PageContext(Request(scope), self._service, self._service.book.at())

    def _state(self) -> tuple[int, date]:
        page = self._page()
        return page.snapshot.position, page.finished_day

    def catch_up(self) -> None:
        """Work out the usual pages, unless that has just been done."""
        if not self._service.access.has_book:
            return
        state = self._state()
        if state == self._done and time.monotonic() < self._done_at_s + _AGAIN_AFTER_S:
            return
        for show in _USUAL:
            if self._stopping.is_set():
                return
            try:
                show(self._page())
            except RefusedError:
                pass  # The page says why to whoever opens it.
            except Exception:
                log.exception("a page could not be worked out")
        self._done, self._done_at_s = state, time.monotonic()

    def _run(self) -> None:
        rest_s = 0.0
        while not self._stopping.wait(rest_s):
            began_s = time.monotonic()
            try:
                self.catch_up()
            except RefusedError as error:
                # The database is away, or the settings are wrong. Requests and /readyz report both.
                log.debug("waiting", extra={"because": str(error)})
            except Exception:
                log.exception("the ledger could not be read")
            # Resting as long as it worked leaves half the time to requests, however often readings come.
            rest_s = max(_LOOK_EVERY_S, time.monotonic() - began_s)
