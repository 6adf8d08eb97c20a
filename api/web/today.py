"""The page "This morning": the last day's balance, the findings that wait, and the night's run."""

from datetime import timedelta
from functools import partial

from fastapi import APIRouter, Response

from api.http.models import Day
from api.web.context import Page
from reconcile.runs.daily_runs import current_runs

router = APIRouter()


@router.get("/")
def morning(page: Page, day: Day | None = None) -> Response:
    """Show one day's balance, by default the latest, with whatever needs attention."""
    shown, finished = day or page.latest_day, page.finished_day
    view, trend_from = page.view(shown, shown), shown - timedelta(days=29)
    waiting = [row for row in page.service.findings(page.snapshot) if row.is_waiting]
    runs = page.service.remember(
        page.snapshot,
        ("run", day or finished),
        lambda: current_runs(page.snapshot, day or finished, day or finished),
    )
    return page.show(
        "morning",
        day=shown,
        due=day or finished,
        step=timedelta(days=1),
        trend_from=trend_from,
        rows=view.rows,
        remarks=view.remarks,
        drill=partial(page.link, from_=shown, to=shown),
        alarms=[row for row in reversed(waiting) if row.is_alarm],
        notices=[row for row in reversed(waiting) if not row.is_alarm],
        run=runs[0] if runs else None,
        night=page.service.last_night and page.service.last_night[1],
    )
